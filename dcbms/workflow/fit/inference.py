"""From a fit's statistics to its inference. It runs on the driver, but for the subsets' selections.

The steps are: compare the subsets; solve for any shrunken and absorbed terms; fit the full model to
the near subsets; settle on the standard errors; select and estimate; and then look at the residuals
of the answer.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dcbms.arrays import Bools, Ints
from dcbms.engine.base import Engine
from dcbms.notices import without_repeats
from dcbms.result.inference import Diagnostics, Inference
from dcbms.result.statistics import Statistics, expanded_terms
from dcbms.settings import Settings
from dcbms.stats.block import LinearPredictor
from dcbms.stats.combine.combination import combine
from dcbms.stats.combine.estimate import CombinedEstimate, Folds, HeldOutAccuracy, cross_validate
from dcbms.stats.families.selection import Scoring, refine_estimate
from dcbms.stats.moments import Moments, merged_except
from dcbms.stats.regression import Regression
from dcbms.stats.select.chains import SamplerOptions
from dcbms.stats.select.evidence import Criterion
from dcbms.stats.select.method import ClosedForm, Method
from dcbms.stats.select.models import solve_models
from dcbms.stats.select.stepwise import stepwise_search
from dcbms.terms.averages import effects_about_averages, term_effects
from dcbms.terms.design import Design
from dcbms.workflow.fit import covariance, diagnostics
from dcbms.workflow.fit.compared_subsets import (
    ComparedSubsets,
    find_far_subsets,
    with_dispersion,
    with_estimable_terms,
)
from dcbms.workflow.fit.essentials import Essentials
from dcbms.workflow.fit.for_predicting import prepare_to_predict
from dcbms.workflow.fit.full_model import FullModel, fit_full_model
from dcbms.workflow.fit.pool import Pool
from dcbms.workflow.fit.scans import Scan
from dcbms.workflow.fit.sensitivity import TermTests
from dcbms.workflow.fit.separation import find_separating_terms
from dcbms.workflow.fit.support import SupportTests

_REMEASUREMENTS = 2  # of the sandwich, since right errors can change the selection
_BRIEF_RUN = SamplerOptions(warmup=10, draws=30, quiet=True)


class _Smallest(NamedTuple):
    """What `method="smallest"` has found, if it must solve again without some shrunken terms."""

    supported: Bools
    essential: Bools


def infer(
    statistics: Statistics,
    earlier: Diagnostics,
    settings: Settings,
    scan: Scan | None,
    engine: Engine | None,
) -> Inference:
    """Select and estimate. What the rows of `scan` show is added to the `earlier` diagnostics."""
    subsets = find_far_subsets(statistics, settings, scan, engine)
    pool = Pool.of(statistics, earlier, settings, scan, subsets.comparison.far)
    return _infer_from(pool, subsets, earlier, settings, engine)


def _infer_from(
    pool: Pool,
    compared: ComparedSubsets,
    stored: Diagnostics,
    settings: Settings,
    engine: Engine | None,
    smallest: _Smallest | None = None,
) -> Inference:
    statistics, rows, earlier = pool.reduced, pool.rows, pool.carry_over(stored)
    plan, design = statistics.plan, statistics.plan.design
    quadratic, far = design.family.quadratic, compared.comparison.far
    subsets = with_estimable_terms(compared, pool, settings, engine)
    about = None
    for remeasurements_left in range(_REMEASUREMENTS, -1, -1):
        space = subsets.method.space
        full = fit_full_model(statistics, earlier, settings, space, pool.moments, rows, about)
        if not quadratic:  # only now is the dispersion known that the subsets select with
            subsets = with_dispersion(subsets, statistics, settings, full.dispersion, engine)
        method, measured, errors = subsets.method, full.measured, full.errors
        scoring = (
            errors.scoring_moments(full.corrected_moments) if errors else full.corrected_moments
        )
        # The errors must be right for the model that is reported.
        may_remeasure = rows and remeasurements_left
        if may_remeasure and quadratic and not settings.classical:
            preview = _preview_selection(method, scoring, first=about is None)
            wanted = _columns_to_measure_about(preview, about, design, full, scoring)
            if wanted is not None:
                about = wanted
                continue
        settled = smallest.essential if smallest else None
        essentials = Essentials(statistics, earlier, settings, far, full, pool.whole_rows, settled)
        estimate = _estimate(pool, subsets, full, scoring, essentials)
        if not may_remeasure:
            break
        about = _columns_to_measure_about(estimate.selected, about, design, full, scoring)
        if about is None:
            break

    supported = estimate.selected
    if smallest:
        supported = smallest.supported
    elif method.rule == "smallest":  # the subsets' method does not reduce
        supported = method.choose_model(estimate.selection, estimate.regression)
        essential = essentials.essential(supported, estimate.selection)
        supported = supported | pool.level_terms
        if (pool.level_terms & ~essential).any():
            smallest = _Smallest(supported, essential)
            return _infer_from(
                pool.keeping(essential), compared, stored, settings, engine, smallest
            )
    sampled = essentials.sampled_moments(supported)

    # What predictions need: the residuals of the answer, and what a row must have.
    predictor, _ = estimate.posterior.linear_predictor(design.model_columns, plan.centring.origin)
    residuals = earlier.residuals
    if rows and measured.sandwich and quadratic:
        residuals = covariance.add_residuals(residuals, plan, rows, estimate, predictor, full.fit)
    is_current = covariance.is_current(residuals, predictor, full.fit, pool.names)
    current = residuals if is_current else None
    row_moments = estimate.regression.moments
    if pool.names:
        row_moments = pool.terms.moments.take(design.model_columns)
    if sampled:
        row_moments = sampled.plain.take(design.model_columns)
    slopes = estimate.posterior.average.slopes(len(design.term_of))
    effects = term_effects(design, row_moments, slopes)
    used_moments = merged_except(statistics.moments, estimate.rejected)
    if earlier.measures_residuals:  # a fit of format 1 goes on predicting as it always did
        posterior = prepare_to_predict(estimate, pool, current, effects, used_moments, settings)
        estimate = replace(estimate, posterior=posterior)

    # What the user should be told.
    residual_squares = _selected_residual_squares(estimate)
    tests = TermTests(
        design, method.space, estimate, scoring, None if quadratic else full.dispersion, settings
    )
    intraclass = measured.intraclass
    if rows:
        intraclass = tests.name_cluster_columns(intraclass, plan, full.fit, rows)
    tested = estimate.selected & method.space.free & (not settings.classical)
    support = SupportTests(
        plan=plan,
        moments=pool.moments if pool.names else used_moments,
        selected=estimate.selected,
        tested=tested & (not estimate.regression.is_rounding(residual_squares)),
        intercept=method.space.intercept,
        dispersion=tests.dispersion,
    )
    sampled_support = support.of_sample(rows) if rows else earlier.thin_support
    thin_support = sampled_support | support.of_rare_levels(statistics.counts)

    binned = earlier.binned if current else diagnostics.without_residuals(earlier.binned)
    advice, whole_rows, whole = [], pool.whole_rows, pool.completed(predictor)
    if whole_rows and whole_rows.moments.rows >= pool.terms.moments.rows:  # none are from earlier
        sample = diagnostics.ResidualSample.of(pool.statistics.plan, whole_rows.sample, whole)
        binned = diagnostics.describe_variables(sample, effects * estimate.selected)
        if not estimate.regression.is_rounding(residual_squares):
            advice = diagnostics.advise(sample)

    notices = [*earlier.notices, *statistics.notices, *measured.notices, *advice]
    separating = find_separating_terms(
        design, earlier, full.likelihood, method.space, estimate.selected
    )

    metrics = diagnostics.sample_metrics(plan, whole_rows.sample, whole) if whole_rows else None
    held_out, held_out_metrics = _held_out(pool, subsets, estimate, predictor, residual_squares)
    return Inference(
        statistics=pool.statistics,
        diagnostics=Diagnostics(
            levels=pool.described_at(predictor),
            measures_residuals=earlier.measures_residuals,
            sandwich=measured.sandwich,
            residuals=residuals,
            intraclass=intraclass,
            thin_support=sampled_support,
            binned=binned,
            deviance=diagnostics.add_deviance(earlier.deviance, plan, whole_rows, whole),
            sampled=sampled,
            wald_corrections=full.wald_corrections,
            one_outcome_columns=full.one_outcome_columns,
            separating_terms=separating,
            notices=without_repeats(notices),
        ),
        settings=settings,
        method=method,
        subset_moments=subsets.moments,
        used_moments=used_moments,
        row_moments=row_moments,
        votes=subsets.votes,
        estimate=pool.joined_to(estimate),
        reduced_from=supported if method.rule == "smallest" else None,
        predictor=predictor,
        robust_errors=errors,
        current_residuals=current,
        effects=effects_about_averages(design, row_moments, slopes),
        residual_squares=residual_squares,
        dispersion=full.dispersion,
        pearson_dispersion=full.pearson,
        held_out=held_out,
        held_out_metrics=held_out_metrics,
        sample_metrics=metrics,
        prior_sensitive=tests.prior_sensitive(residual_squares),
        leaks=essentials.find_leaks(supported),
        overturned=tests.overturned_by(intraclass),
        thin_support={
            term.name: thin_support[term.name]
            for term, free in zip(design.terms, tested, strict=True)
            if free and term.name in thin_support
        },
    )


def _preview_selection(method: Method, scoring: Moments | None, *, first: bool) -> Bools | None:
    """Return roughly the model that a sampler would select, or None if there is no run to spare.

    A run is wasted if its model has the sandwich measured again, which a rough model shows as well.
    The `first` is found by steps, since most fits measure only once. A later one is by a short run.
    """
    if scoring is None or not isinstance(method, ClosedForm) or method.rule == "smallest":
        return None
    data = Regression.of(scoring, method.space)
    if not method.samples(data):
        return None
    if first:
        return np.asarray(stepwise_search(method.evidence(data)).models[0])
    brief = replace(method, sampler_options=_BRIEF_RUN)
    return method.choose_model(brief.select(data, method.rng(0), average=False), data)


def _columns_to_measure_about(
    model: Bools | None,
    about: Ints | None,
    design: Design,
    full: FullModel,
    scoring: Moments | None,
) -> Ints | None:
    """Return a model's scanned columns, or None if the sandwich `about` others serves it too."""
    if model is None or not (full.errors and scoring):
        return None
    columns = design.model_columns[model[design.term_of]]
    if about is None:
        serves = not full.errors.misleads_about(replace(full.fit, columns=columns), scoring)
    else:
        serves = np.array_equal(about, columns)
    return None if serves else columns


def _estimate(
    pool: Pool,
    subsets: ComparedSubsets,
    full: FullModel,
    scoring: Moments | None,
    essentials: Essentials,
) -> CombinedEstimate:
    """Combine the subsets into one posterior. Models are scored on `scoring`, if that is given."""
    selections = [vote.selection for vote in subsets.votes]
    method = subsets.method
    if method.rule == "smallest":
        method = replace(method, reduce=essentials.reduce)
    pooled = Regression.of(pool.moments.take(pool.design.model_columns), method.space)
    estimate = combine(method, subsets.moments, selections, subsets.comparison, scoring, pooled)
    if full.likelihood and full.corrected_moments:
        scored = Scoring(
            classical=full.corrected_moments,
            robust=scoring if full.errors else None,
            expanded=expanded_terms(pool.design, pool.statistics.irls),
        )
        estimate = refine_estimate(estimate, method, full.likelihood, scored)
    if full.errors:
        estimate = replace(estimate, posterior=full.errors.applied_to(estimate.posterior))
    return estimate


def _selected_residual_squares(estimate: CombinedEstimate) -> float:
    [fit] = solve_models(Criterion(estimate.regression, "bic"), estimate.selected[None])
    return float(fit.residual[0])


def _held_out(
    pool: Pool,
    subsets: ComparedSubsets,
    estimate: CombinedEstimate,
    predictor: LinearPredictor,
    residual_squares: float,
) -> tuple[HeldOutAccuracy | None, dict[str, Any] | None]:
    """Return the held-out accuracy of a linear fit, or else the metrics of any other."""
    plan, rows, pooled = pool.statistics.plan, pool.rows, estimate.regression.moments
    if pool.names and plan.family.quadratic:
        return pool.held_out_accuracy(estimate, residual_squares), None
    if pool.names:
        reduction = rows.reduction if rows else None
        return None, diagnostics.left_out_metrics(reduction, predictor) if reduction else None
    folds = Folds.of(subsets.method, subsets.moments, estimate)
    if not (folds and _clusters_stay_in_subsets(pool.terms.settings)):
        return None, None
    if plan.family.quadratic:
        return cross_validate(folds, pooled), None
    return None, diagnostics.held_out_metrics(
        plan, rows, predictor, folds, pooled
    ) if rows else None


def _clusters_stay_in_subsets(settings: Settings) -> bool:
    """Whether no cluster has rows in two subsets, so that a subset can be held out."""
    return settings.cluster_by in ((), (settings.split_by,))

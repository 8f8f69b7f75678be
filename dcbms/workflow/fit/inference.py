"""From a fit's statistics to its inference. It runs on the driver, but for the subsets' selections.

The steps are: compare the subsets; fit the full model to the near ones; settle on the standard
errors; select and estimate; and then look at the residuals of the answer.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.engine.base import Engine, apply_to_each
from dcbms.errors import DcbmsError
from dcbms.notices import without_repeats
from dcbms.passes.scan import Vote, select_in_subset
from dcbms.progress import log
from dcbms.result.inference import Diagnostics, Inference, Residuals
from dcbms.result.statistics import Statistics, expanded_terms
from dcbms.settings import Settings
from dcbms.stats.block import LinearPredictor
from dcbms.stats.combine.combination import combine
from dcbms.stats.combine.estimate import CombinedEstimate, Folds, HeldOutAccuracy, cross_validate
from dcbms.stats.combine.outlying import SubsetComparison, compare_subsets, compare_within_periods
from dcbms.stats.families.selection import Scoring, refine_estimate
from dcbms.stats.moments import Moments, merged_except
from dcbms.stats.posterior import Posterior
from dcbms.stats.regression import FEWEST_ROWS, Regression
from dcbms.stats.select.chains import SamplerOptions
from dcbms.stats.select.evidence import Criterion
from dcbms.stats.select.method import ClosedForm, Method
from dcbms.stats.select.models import solve_models
from dcbms.stats.select.stepwise import stepwise_search
from dcbms.terms.averages import effects_about_averages, term_effects
from dcbms.terms.design import Design
from dcbms.text import listed
from dcbms.workflow.fit import covariance, diagnostics
from dcbms.workflow.fit.essentials import Essentials
from dcbms.workflow.fit.full_model import FullModel, fit_full_model
from dcbms.workflow.fit.irls import compare_working_subsets
from dcbms.workflow.fit.pool import Pool, far_as_summed
from dcbms.workflow.fit.scans import Scan
from dcbms.workflow.fit.sensitivity import TermTests
from dcbms.workflow.fit.separation import find_separating_terms
from dcbms.workflow.fit.support import SupportTests
from dcbms.workflow.plan.method import make_method
from dcbms.workflow.plan.subsets import may_reject_subsets

_NEGLIGIBLE_EFFECT = 0.05  # in sigmas, or on the scale of a log or logit link
_REMEASUREMENTS = 2  # of the sandwich, since right errors can change the selection
_BRIEF_RUN = SamplerOptions(warmup=10, draws=30, quiet=True)
_ETA_MARGIN = float(np.log(3))  # a prediction may pass the range of the fit's own by this factor


@dataclass(frozen=True)
class _Subsets:
    """The subsets, each with its own selection, and how far each is from the others."""

    method: Method  # without the terms that the near subsets cannot estimate
    moments: list[Moments]  # over the model's columns
    votes: Sequence[Vote]
    comparison: SubsetComparison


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
    subsets = _compare_subsets(statistics, settings, scan, engine)
    pool = Pool.of(statistics, earlier, settings, scan, subsets.comparison.far)
    return _infer_from(pool, subsets, earlier, settings, engine)


def _infer_from(
    pool: Pool,
    compared: _Subsets,
    stored: Diagnostics,
    settings: Settings,
    engine: Engine | None,
    smallest: _Smallest | None = None,
) -> Inference:
    statistics, rows, earlier = pool.reduced, pool.rows, pool.carry_over(stored)
    plan, design = statistics.plan, statistics.plan.design
    quadratic, far = design.family.quadratic, compared.comparison.far
    subsets = _with_estimable_terms(compared, pool, settings, engine)
    about = None
    for remeasurements_left in range(_REMEASUREMENTS, -1, -1):
        space = subsets.method.space
        full = fit_full_model(statistics, earlier, settings, space, pool.moments, rows, about)
        if not quadratic:  # only now is the dispersion known that the subsets select with
            subsets = _with_dispersion(subsets, statistics, settings, full.dispersion, engine)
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
        posterior = _prepare_to_predict(estimate, pool, current, effects, used_moments, settings)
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
        sample_metrics=diagnostics.sample_metrics(plan, whole_rows.sample, whole)
        if whole_rows
        else None,
        prior_sensitive=tests.prior_sensitive(residual_squares),
        leaks=essentials.find_leaks(supported),
        overturned=tests.overturned_by(intraclass),
        thin_support={
            term.name: thin_support[term.name]
            for term, free in zip(design.terms, tested, strict=True)
            if free and term.name in thin_support
        },
    )


def _compare_subsets(
    statistics: Statistics, settings: Settings, scan: Scan | None, engine: Engine | None
) -> _Subsets:
    """Find the subsets that are far from the others. Those of a linear fit need their votes.

    They have no sums by level, so they are compared without the effects of any factors.
    """
    design, votes = statistics.plan.design, scan.votes if scan else []
    if design.family.quadratic:  # which decides anew what it shrinks
        design = design.with_shrunken(())
        statistics = replace(statistics, plan=replace(statistics.plan, design=design))
    method = make_method(design, settings)
    moments = [part.take(design.model_columns) for part in statistics.moments]
    log.info("Combining the subsets")
    if design.family.quadratic:
        votes = votes or _select_in_each_subset(statistics, method, engine)
        selections = [vote.selection for vote in votes]
        comparison = compare_within_periods(
            lambda own: compare_subsets(method, moments[own], selections[own]),
            moments,
            statistics.plan.partitioner.changes,
        )
    else:
        comparison = compare_working_subsets(statistics.plan, method, moments)
    comparison = replace(comparison, binding=may_reject_subsets(statistics.plan, settings))
    if statistics.level_sums:
        comparison = replace(comparison, settled=far_as_summed(statistics, comparison.far, scan))
    return _Subsets(method, moments, votes, comparison)


def _with_estimable_terms(
    subsets: _Subsets, pool: Pool, settings: Settings, engine: Engine | None
) -> _Subsets:
    """Leave to the search just the terms that have columns which the near subsets can estimate."""
    statistics, columns = pool.statistics, pool.design.model_columns
    method, moments, votes = subsets.method, subsets.moments, subsets.votes
    if not np.array_equal(method.space.term_of, pool.design.term_of):
        method = make_method(pool.design, settings)
        moments = [part.take(columns) for part in statistics.moments]
    near = Regression.of(pool.moments.take(columns), method.space)
    _require_something_to_fit(near, pool, settings)
    if not near.widths.all():
        space = pool.with_slopes_forced(method.space.without(near.widths == 0))
        method = replace(method, space=space)
        if settings.combine != "pooled":  # the medians are of the votes themselves
            votes = _select_in_each_subset(statistics, method, engine)
    return _Subsets(method, moments, votes, subsets.comparison)


def _with_dispersion(
    subsets: _Subsets,
    statistics: Statistics,
    settings: Settings,
    dispersion: float,
    engine: Engine | None,
) -> _Subsets:
    """Let the subsets of a likelihood that is not quadratic select, at this dispersion."""
    method = make_method(statistics.plan.design, settings, dispersion)
    method = replace(method, space=subsets.method.space)
    return replace(subsets, method=method, votes=_select_in_each_subset(statistics, method, engine))


def _select_in_each_subset(
    statistics: Statistics, method: Method, engine: Engine | None
) -> list[Vote]:
    log.info("Selecting in each subset")
    select = partial(select_in_subset, statistics.plan, method)
    subsets = list(enumerate(statistics.moments))
    if engine is None or engine.name == "local":
        return list(map(select, subsets))
    return apply_to_each(engine, select, subsets)


def _require_something_to_fit(regression: Regression, pool: Pool, settings: Settings) -> None:
    absorbed = [term.name for term in pool.design.level_terms if term.absorbed]
    if absorbed and (regression.total <= regression.floor or regression.rows < FEWEST_ROWS):
        raise DcbmsError(
            f"The levels of {listed(absorbed)} fit {settings.target!r} exactly, and leave nothing"
            " to explain. Take a column out of `absorb`."
        )
    if regression.total <= regression.floor and not pool.names:
        raise DcbmsError(
            f"The target {settings.target!r} is constant in the rows that are left after missing, "
            "screened and rejected ones. If its few other values are real, set row_screen='off'."
        )
    if not regression.widths.any() and not pool.levels:
        raise DcbmsError(
            "Every feature is constant in the rows used, so there is nothing to select."
        )
    forced = int(regression.widths[regression.space.always].sum())
    if forced > regression.room:
        raise DcbmsError(
            f"The terms of `always` have {forced} columns, too many for"
            f" {regression.moments.rows:,.0f} rows."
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
    subsets: _Subsets,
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


def _prepare_to_predict(
    estimate: CombinedEstimate,
    pool: Pool,
    residuals: Residuals | None,
    effects: Floats,
    used: Moments,
    settings: Settings,
) -> Posterior:
    """Give the posterior its residual quantiles, and say what a row must have to be predicted.

    A row may lack a term that is not selected and has next to no effect. It may not have a level,
    or a cell of levels, of which the fit used no row.
    """
    design = pool.design
    can_run_away = design.multiplicative and not settings.classical
    quantiles = residuals.quantiles if residuals else None
    if not (quantiles and quantiles.non_normal and covariance.may_depart_from_classical(settings)):
        quantiles = None
    unit = np.sqrt(estimate.posterior.average.residual_variance) if design.family.quadratic else 1
    dispensable = (effects < _NEGLIGIBLE_EFFECT * unit) & ~estimate.selected & ~pool.level_terms
    of_levels = np.zeros(design.width, bool)
    for term in design.terms:
        categorical = all(variable.categorical for variable in term.variables)
        of_levels[design.span(term)] = categorical and not term.by_level
    return replace(
        estimate.posterior,
        residual_quantiles=quantiles,
        eta_range=_eta_range(pool, estimate.selected) if can_run_away else None,
        dispensable=tuple(np.flatnonzero(dispensable).tolist()),
        empty_columns=tuple(np.flatnonzero(of_levels & (used.mean[:-1] == 0)).tolist()),
    )


def _eta_range(pool: Pool, selected: Bools) -> tuple[float, float]:
    """Return the range that predictions are held in: near the fit's own, and its highest target.

    The scan measured the range of the model whose mode it was at. That says nothing of a model in
    which other terms are `selected`, and only the targets are then a guide. Nor has it an end
    where separated rows were on their way to infinity.
    """
    statistics, design, irls = pool.statistics, pool.design, pool.statistics.irls
    lowest, highest, highest_target = statistics.counts.reach
    other_levels = design.factors and set(pool.names) != set(statistics.plan.predictor.levels)
    if (selected & ~expanded_terms(design, irls)).any() or other_levels or not irls.converged:
        lowest, highest = -np.inf, np.inf
    if irls.separated and design.family.bounded:
        certain = np.log(statistics.counts.totals.kept)  # odds of the whole table to one
        lowest = -np.inf if lowest < -certain else lowest
        highest = np.inf if highest > certain else highest
    elif irls.separated:
        lowest = -np.inf
    highest = min(highest, highest_target)
    return min(lowest, highest) - _ETA_MARGIN, highest + _ETA_MARGIN


def _held_out(
    pool: Pool,
    subsets: _Subsets,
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

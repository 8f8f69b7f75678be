"""From a fit's statistics to its inference. It runs on the driver, but for the subsets' selections.

The steps are: compare the subsets; fit the full model to the near ones; settle on the standard
errors; select and estimate; and then look at the residuals of the answer.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dcbms.arrays import Floats
from dcbms.engine.base import Engine, apply_to_each
from dcbms.errors import DcbmsError
from dcbms.notices import without_repeats
from dcbms.passes.scan import Vote, select_in_subset
from dcbms.progress import log
from dcbms.result.inference import Diagnostics, Inference, Residuals
from dcbms.result.statistics import Statistics
from dcbms.settings import Settings
from dcbms.stats.combine.combination import combine, pool_near_subsets
from dcbms.stats.combine.estimate import CombinedEstimate, cross_validate
from dcbms.stats.combine.outlying import SubsetComparison, compare_subsets
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.covariance.sandwich import RobustErrors
from dcbms.stats.families.likelihood import Likelihood
from dcbms.stats.families.selection import (
    compare_newton_steps,
    refine_estimate,
    wald_corrections,
    with_residual_variance,
    with_scaled_slopes,
)
from dcbms.stats.moments import Moments, merged_except
from dcbms.stats.posterior import Posterior
from dcbms.stats.regression import Regression
from dcbms.stats.select.evidence import Criterion
from dcbms.stats.select.method import Method
from dcbms.stats.select.models import solve_models
from dcbms.terms.design import Design
from dcbms.workflow.fit import covariance, diagnostics
from dcbms.workflow.fit.irls import likelihood_at
from dcbms.workflow.fit.scans import Scan, UsedRows
from dcbms.workflow.fit.sensitivity import TermTests
from dcbms.workflow.plan.method import make_method

_NEGLIGIBLE_EFFECT = 0.05  # in sigmas


@dataclass(frozen=True)
class _Subsets:
    """The subsets, each with its own selection, and how far each is from the others."""

    method: Method  # without the terms that the near subsets cannot estimate
    moments: list[Moments]  # over the model's columns
    votes: Sequence[Vote]
    comparison: SubsetComparison


@dataclass(frozen=True)
class _FullModel:
    """The model with every candidate, fitted to the near subsets.

    The fields with defaults correct the approximation of a likelihood that is not quadratic.
    """

    fit: FullFit
    likelihood: Likelihood | None = None  # None too if no rows were just scanned
    wald_corrections: dict[str, float] = field(default_factory=dict)
    corrected_moments: Moments | None = None


def infer(
    statistics: Statistics,
    earlier: Diagnostics,
    settings: Settings,
    scan: Scan | None,
    engine: Engine | None,
) -> Inference:
    """Select and estimate. What the rows of `scan` show is added to the `earlier` diagnostics."""
    plan, design = statistics.plan, statistics.plan.design
    subsets = _compare_subsets(statistics, settings, scan.votes if scan else (), engine)
    method = subsets.method
    rows = scan.used_rows(subsets.comparison.far) if scan else None
    full = _fit_full_model(statistics, earlier, subsets, rows)

    # The standard errors come first, since robust ones also change how models are scored.
    measured = covariance.measure_sandwich(earlier, plan, rows, full.fit, settings)
    errors = covariance.choose_errors(earlier, measured.sandwich, full.fit, settings)
    scoring = errors.scoring_moments(full.corrected_moments) if errors else full.corrected_moments
    estimate = _estimate(subsets, full, errors, scoring)

    # What predictions need: the residuals of the answer, and what a row must have.
    predictor, _ = estimate.posterior.linear_predictor(design.model_columns, plan.centring.origin)
    residuals = earlier.residuals
    if rows and measured.sandwich and design.family.quadratic:
        residuals = covariance.add_residuals(residuals, plan, rows, estimate, predictor, full.fit)
    current = residuals if covariance.is_current(residuals, predictor, full.fit) else None
    effects = _term_effects(estimate)
    used_moments = merged_except(statistics.moments, estimate.rejected)
    if earlier.measures_residuals:  # a fit of format 1 goes on predicting as it always did
        posterior = _prepare_to_predict(estimate, design, current, effects, used_moments, settings)
        estimate = replace(estimate, posterior=posterior)

    # What the user should be told.
    residual_squares = _selected_residual_squares(estimate)
    tests = TermTests(design, method.space, estimate, scoring, settings)
    intraclass = measured.intraclass
    if rows:
        intraclass = tests.name_cluster_columns(intraclass, rows.table)

    binned = earlier.binned if current else diagnostics.without_residuals(earlier.binned)
    advice = []
    if rows and rows.moments.rows >= estimate.regression.moments.rows:  # none are from earlier
        sample = diagnostics.ResidualSample.of(plan, rows.sample, predictor)
        binned = diagnostics.describe_variables(sample, effects * estimate.selected)
        if not estimate.regression.is_rounding(residual_squares):
            advice = diagnostics.advise(sample)

    notices = [*earlier.notices, *statistics.notices, *measured.notices, *advice]
    can_hold_out = design.family.quadratic and _clusters_stay_in_subsets(settings)
    return Inference(
        statistics=statistics,
        diagnostics=Diagnostics(
            measures_residuals=earlier.measures_residuals,
            sandwich=measured.sandwich,
            residuals=residuals,
            intraclass=intraclass,
            binned=binned,
            wald_corrections=full.wald_corrections,
            notices=without_repeats(notices),
        ),
        settings=settings,
        method=method,
        subset_moments=subsets.moments,
        used_moments=used_moments,
        votes=subsets.votes,
        estimate=estimate,
        predictor=predictor,
        robust_errors=errors,
        current_residuals=current,
        effects=effects,
        residual_squares=residual_squares,
        held_out=cross_validate(method, subsets.moments, estimate) if can_hold_out else None,
        sample_metrics=diagnostics.sample_metrics(plan, rows.sample, predictor) if rows else None,
        prior_sensitive=tests.prior_sensitive(residual_squares),
        overturned=tests.overturned_by(intraclass),
    )


def _compare_subsets(
    statistics: Statistics, settings: Settings, votes: Sequence[Vote], engine: Engine | None
) -> _Subsets:
    """Find the subsets that are far from the others. Without their `votes`, they select first."""
    design = statistics.plan.design
    method = make_method(design, settings)
    moments = [part.take(design.model_columns) for part in statistics.moments]
    votes = votes or _select_in_each_subset(statistics, method, engine)
    log.info("Combining the subsets")
    if design.family.quadratic:
        comparison = compare_subsets(method, moments, [vote.selection for vote in votes])
    else:
        comparison = compare_newton_steps(method, moments)

    near = pool_near_subsets(method, moments, comparison)
    _require_something_to_fit(near, settings)
    if not near.widths.all():
        method = replace(method, space=method.space.without(near.widths == 0))
        if settings.combine != "pooled":  # the medians are of the votes themselves
            votes = _select_in_each_subset(statistics, method, engine)
    return _Subsets(method, moments, votes, comparison)


def _select_in_each_subset(
    statistics: Statistics, method: Method, engine: Engine | None
) -> list[Vote]:
    log.info("Selecting in each subset")
    select = partial(select_in_subset, statistics.plan, method)
    subsets = list(enumerate(statistics.moments))
    if engine is None or engine.name == "local":
        return list(map(select, subsets))
    return apply_to_each(engine, select, subsets)


def _require_something_to_fit(regression: Regression, settings: Settings) -> None:
    if regression.total <= regression.floor:
        raise DcbmsError(
            f"The target {settings.target!r} is constant in the rows that are left after missing, "
            "screened and rejected ones. If its few other values are real, set row_screen='off'."
        )
    if not regression.widths.any():
        raise DcbmsError(
            "Every feature is constant in the rows used, so there is nothing to select."
        )
    forced = int(regression.widths[regression.space.always].sum())
    if forced > regression.rows - 3:
        raise DcbmsError(
            f"The terms of `always` have {forced} columns, too many for"
            f" {regression.moments.rows:,.0f} rows."
        )


def _fit_full_model(
    statistics: Statistics, earlier: Diagnostics, subsets: _Subsets, rows: UsedRows | None
) -> _FullModel:
    plan, design, space = statistics.plan, statistics.plan.design, subsets.method.space
    near = merged_except(statistics.moments, subsets.comparison.far)
    fit = FullFit(near, design.model_columns, space.intercept)
    if design.family.quadratic:
        return _FullModel(fit)

    fit = replace(fit, scanned=with_residual_variance(fit))
    likelihood = likelihood_at(plan, fit, rows) if rows else None
    corrections = earlier.wald_corrections
    # An update that has moved the mode keeps those of the first fit, as a refit does.
    if likelihood and not statistics.irls.drift:
        factors = zip(design.terms, wald_corrections(likelihood, space).tolist(), strict=True)
        corrections = {term.name: factor for term, factor in factors if factor != 1}
    by_term = np.array([corrections.get(term.name, 1.0) for term in design.terms])
    corrected = with_scaled_slopes(fit, by_term[design.term_of])
    return _FullModel(fit, likelihood, corrections, corrected)


def _estimate(
    subsets: _Subsets, full: _FullModel, errors: RobustErrors | None, scoring: Moments | None
) -> CombinedEstimate:
    """Combine the subsets into one posterior. Models are scored on `scoring`, if that is given."""
    selections = [vote.selection for vote in subsets.votes]
    estimate = combine(subsets.method, subsets.moments, selections, subsets.comparison, scoring)
    if full.likelihood:
        # A sandwich's scores are Wald statistics, which the likelihood cannot correct.
        rescoring = None if errors else scoring
        estimate = refine_estimate(estimate, subsets.method, full.likelihood, rescoring)
    if errors:
        estimate = replace(estimate, posterior=errors.applied_to(estimate.posterior))
    return estimate


def _term_effects(estimate: CombinedEstimate) -> Floats:
    """Return the standard deviation of each term's part of the linear predictor."""
    space, moments = estimate.regression.space, estimate.regression.moments
    slopes = estimate.posterior.average.slopes(len(space.term_of))
    squares = []
    for term in range(space.terms):
        own = np.flatnonzero(space.term_of == term)
        squares.append(slopes[own] @ moments.cross[np.ix_(own, own)] @ slopes[own])
    return np.sqrt(np.maximum(squares, 0) / moments.weight)


def _selected_residual_squares(estimate: CombinedEstimate) -> float:
    [fit] = solve_models(Criterion(estimate.regression, "bic"), estimate.selected[None])
    return float(fit.residual[0])


def _prepare_to_predict(
    estimate: CombinedEstimate,
    design: Design,
    residuals: Residuals | None,
    effects: Floats,
    used: Moments,
    settings: Settings,
) -> Posterior:
    """Give the posterior its residual quantiles, and say what a row must have to be predicted.

    A row may lack a term that is not selected and has next to no effect. It may not have a level,
    or a cell of levels, of which the fit used no row.
    """
    quantiles = residuals.quantiles if residuals else None
    if not (quantiles and quantiles.non_normal and covariance.may_depart_from_classical(settings)):
        quantiles = None
    sigma = np.sqrt(estimate.posterior.average.residual_variance)
    dispensable = (effects < _NEGLIGIBLE_EFFECT * sigma) & ~estimate.selected
    of_levels = np.zeros(design.width, bool)
    for term in design.terms:
        of_levels[design.span(term)] = all(variable.categorical for variable in term.variables)
    return replace(
        estimate.posterior,
        residual_quantiles=quantiles,
        dispensable=tuple(np.flatnonzero(dispensable).tolist()),
        empty_columns=tuple(np.flatnonzero(of_levels & (used.mean[:-1] == 0)).tolist()),
    )


def _clusters_stay_in_subsets(settings: Settings) -> bool:
    """Whether no cluster has rows in two subsets, so that a subset can be held out."""
    return settings.cluster_by in ((), (settings.split_by,))

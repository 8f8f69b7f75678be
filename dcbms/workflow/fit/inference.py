"""From a scan to a finished fit: compare the subsets, settle the errors, select, and describe."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from dcbms.arrays import Floats
from dcbms.engine.base import Engine, Table, apply_to_each
from dcbms.errors import DcbmsError, QualityGateError
from dcbms.passes.plan import ScanPlan
from dcbms.passes.scan import Vote, vote
from dcbms.present.warnings import all_warnings
from dcbms.progress import log
from dcbms.result.expansion import IrlsState
from dcbms.result.fit_result import FitResult, Statistics
from dcbms.result.inference import Inference
from dcbms.result.noise import MeasuredNoise
from dcbms.result.tables import describe
from dcbms.settings import Settings
from dcbms.stats.combine.answer import combine, compare_subsets, pooled_near
from dcbms.stats.combine.holdout import held_out
from dcbms.stats.combine.outlying import SubsetComparison
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.accuracy import figures as family_figures
from dcbms.stats.families.likelihood import Likelihood
from dcbms.stats.families.selection import corrected, refined, wald_corrections, with_dispersion
from dcbms.stats.moments import Moments, merged
from dcbms.stats.regression import FEWEST_ROWS, Regression
from dcbms.stats.select.method import Method
from dcbms.terms.design import Design
from dcbms.workflow.fit.clusters import likely_groups
from dcbms.workflow.fit.covariance import (
    NewRows,
    UsedRows,
    allows_for_noise,
    is_current,
    robust_errors,
    with_residuals,
    with_sandwich,
)
from dcbms.workflow.fit.diagnostics import with_shapes
from dcbms.workflow.fit.irls import compare_in_family, likelihood_of, method_for
from dcbms.workflow.plan.levels import with_baselines
from dcbms.workflow.plan.planner import too_few_rows

_NEGLIGIBLE_EFFECT = 0.05  # in sigmas


def build_result(
    scanned: Statistics,
    settings: Settings,
    engine: Engine | None,
    votes: Sequence[Vote] | None = None,
    new: NewRows | None = None,
) -> FitResult:
    """Combine the subsets. Without their `votes`, the selections are run first.

    The noise is measured in the `new` rows, and added to what `scanned` has of it.
    """
    counts = scanned.counts
    read, missing, screened = counts.totals
    if read - missing - screened < FEWEST_ROWS:
        raise too_few_rows(read - missing - screened, read, dict(counts.missing))
    design = with_baselines(
        scanned.plan.design, settings, counts.complete_by_column - counts.screened_by_column
    )
    scanned = replace(scanned, plan=replace(scanned.plan, design=design))
    method = method_for(design, settings)
    moments = [part.take(design.model_columns) for part in scanned.moments]

    # On small matrices, BLAS threads spend more time waiting for each other than they save.
    with threadpool_limits(1 if len(design.model_columns) < 500 else None):
        votes = votes or _select_all(scanned.plan, method, scanned.moments, engine)
        log.info("Combining the subsets")
        if design.family:
            comparison = compare_in_family(method, moments)
        else:
            comparison = compare_subsets(method, moments, [each.selection for each in votes])
        data = pooled_near(method, moments, comparison)
        _require_support(data, settings)
        if not data.widths.all():
            method = replace(method, space=method.space.without(data.widths == 0))
            if method.combination.name != "pooled":
                votes = _select_all(scanned.plan, method, scanned.moments, engine)
        rows = new.used(scanned.plan, comparison.far) if new else None
        outcome = _outcome(scanned, settings, method, moments, votes, comparison, rows)
        outcome = with_shapes(_ready_to_predict(outcome), rows)
        if rows and outcome.overturned:
            outcome = _with_likely_groups(outcome, rows.table)
        record = describe(outcome, outcome.scanned.notes + all_warnings(outcome))
    _check_gates(record)
    return record


def _outcome(
    scanned: Statistics,
    settings: Settings,
    method: Method,
    moments: list[Moments],
    votes: Sequence[Vote],
    comparison: SubsetComparison,
    rows: UsedRows | None,
) -> Inference:
    design, noise, notes = scanned.plan.design, scanned.noise, [*scanned.notes]
    near = merged(p for p, far in zip(scanned.moments, comparison.far, strict=True) if not far)
    full, scoring, likelihood = FullFit(near, design.model_columns, settings.intercept), None, None
    if design.family and scanned.expansion:
        full = replace(full, scanned=with_dispersion(full))
        likelihood = likelihood_of(design.family, rows, full) if rows else None
        scanned = replace(
            scanned, expansion=_measured(scanned.expansion, design, method, likelihood)
        )
        scoring = corrected(full, _by_column(scanned.expansion, design))
    if noise and rows:
        noise = with_sandwich(noise, rows, full, settings, notes)
    if errors := robust_errors(noise, full, settings):
        scoring = errors.scoring_moments(scoring)
    answer = combine(method, moments, [each.selection for each in votes], comparison, scoring)
    if likelihood:
        answer = refined(answer, method, likelihood, None if errors else scoring)
    if errors:
        answer = replace(answer, posterior=errors.applied_to(answer.posterior))

    line = answer.posterior.linear_predictor(design.model_columns, scanned.plan.centring.origin)[
        0
    ].vector
    if noise:
        columns = int(answer.regression.widths @ answer.selected) + settings.intercept
        noise = with_residuals(noise, rows, line, full, columns)
    residuals = noise.residuals if noise and is_current(noise.residuals, line, full) else None
    unseen = not design.family and not _shares_groups(settings)
    accuracy = held_out(method, moments, answer) if unseen else None
    figures = None
    if design.family and rows:
        eta = rows.sample.dot(line[:-1]) + line[-1]
        figures = family_figures(design.family, design.family.observations(rows.sample), eta)
    scanned = replace(scanned, noise=noise, notes=list(dict.fromkeys(notes)))
    return Inference(
        scanned, settings, method, moments, votes, answer, accuracy, errors, scoring, residuals,
        figures,
    )  # fmt: skip


def _measured(
    expansion: IrlsState, design: Design, method: Method, likelihood: Likelihood | None
) -> IrlsState:
    """With the terms' Wald corrections. A refit or an update keeps those of the first fit."""
    if likelihood is None or expansion.drift:
        return expansion
    mode = likelihood.maximum(np.arange(len(design.model_columns)))
    factors = wald_corrections(likelihood, method.space, mode).tolist()
    named = {term.name: f for term, f in zip(design.terms, factors, strict=True) if f != 1}
    return replace(expansion, wald_corrections=named)


def _by_column(expansion: IrlsState | None, design: Design) -> Floats:
    known = expansion.wald_corrections if expansion else {}
    return np.array([known.get(term.name, 1.0) for term in design.terms])[design.term_of]


def _shares_groups(settings: Settings) -> bool:
    """Whether a subset's clusters have rows in other subsets, so that it cannot be held out."""
    return settings.cluster_by not in ((), (settings.split_by,))


def _ready_to_predict(outcome: Inference) -> Inference:
    """Give the posterior its bands, and say what a row must have to be predicted."""
    answer, design = outcome.answer, outcome.scanned.plan.design
    if outcome.scanned.noise is None:  # such a fit predicts as the release that began it did
        return outcome
    bands = outcome.residuals and outcome.residuals.bands
    slight = outcome.effects < _NEGLIGIBLE_EFFECT * np.sqrt(
        answer.posterior.average.residual_variance
    )
    levels = [t for t in design.terms if all(variable.categorical for variable in t.variables)]
    empty = np.flatnonzero(outcome.used.mean[:-1] == 0).tolist()
    spans = [design.span(term) for term in levels]
    posterior = replace(
        answer.posterior,
        residual_quantiles=bands
        if bands and bands.needed and allows_for_noise(outcome.settings)
        else None,
        dispensable=tuple(np.flatnonzero(slight & ~answer.selected).tolist()),
        empty_columns=tuple(c for c in empty if any(s.start <= c < s.stop for s in spans)),
    )
    return replace(outcome, answer=replace(answer, posterior=posterior))


def _with_likely_groups(outcome: Inference, table: Table) -> Inference:
    scanned, names = outcome.scanned, {each.variable for each in outcome.overturned.values()}
    variables = [variable for variable in scanned.plan.design.variables if variable.name in names]
    likely, noise = (
        likely_groups(table, variables, outcome.settings.seed),
        scanned.noise or MeasuredNoise(),
    )
    shared = {
        t: replace(s, column=likely.get(s.variable, s.column)) for t, s in noise.shared.items()
    }
    return replace(outcome, scanned=replace(scanned, noise=replace(noise, shared=shared)))


def _select_all(
    plan: ScanPlan, method: Method, moments: Sequence[Moments], engine: Engine | None
) -> list[Vote]:
    log.info("Selecting in each subset")
    select = partial(vote, plan, method)
    if engine is None or engine.name == "local":
        return list(map(select, enumerate(moments)))
    return apply_to_each(engine, select, list(enumerate(moments)))


def _require_support(data: Regression, settings: Settings) -> None:
    if data.total <= data.floor:
        raise DcbmsError(
            f"The target {settings.target!r} is constant in the rows that are left after missing, "
            "screened and rejected ones. If its few other values are real, set row_screen='off'."
        )
    if not data.widths.any():
        raise DcbmsError(
            "Every feature is constant in the rows used, so there is nothing to select."
        )
    forced = int(data.widths[data.space.always].sum())
    if forced > data.rows - 3:
        raise DcbmsError(
            f"The terms of `always` have {forced} columns, too many for {data.moments.rows:,.0f}"
            " rows."
        )


def _check_gates(record: FitResult) -> None:
    settings, rows, failures = record.settings, record.summary["rows"], []
    share = 1 - rows["used"] / rows["read"]
    if settings.max_discarded is not None and np.round(share, 15) > settings.max_discarded:
        failures.append(
            f"{share:.3%} of the rows were discarded ({rows['missing']:,} missing,"
            f" {rows['screened']:,} screened, {rows['rejected']:,} rejected), and `max_discarded`"
            f" is {settings.max_discarded:g}"
        )
    if settings.min_rows is not None and rows["used"] < settings.min_rows:
        failures.append(f"{rows['used']:,} rows were used, and `min_rows` is {settings.min_rows:,}")
    convergence = record.summary["convergence"]
    if settings.require_converged and convergence and not convergence["converged"]:
        failures.append(
            f"the chains did not converge (R-hat {convergence['r_hat']:.3f}); raise `draws`"
        )
    expansion = record.statistics.expansion
    if settings.require_converged and expansion and not expansion.converged:
        failures.append(f"Newton's method did not settle in {expansion.scans} scans")
    if failures:
        raise QualityGateError(f"A quality gate failed: {'; '.join(failures)}.")

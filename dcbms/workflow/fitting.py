"""A fit from a table, and a fit from moments that were scanned earlier."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dcbms.engine.base import Engine, Table, apply_to_each
from dcbms.errors import DcbmsError, QualityGateError
from dcbms.passes.moments import Vote, vote
from dcbms.passes.plan import ScanPlan
from dcbms.present.warnings import all_warnings
from dcbms.progress import log
from dcbms.result.noise import MeasuredNoise
from dcbms.result.outcome import Outcome
from dcbms.result.record import Record, Scanned
from dcbms.result.tables import describe
from dcbms.settings import REFITTABLE, Settings
from dcbms.stats.combine.answer import combine, compare_subsets, pooled_near
from dcbms.stats.combine.holdout import held_out
from dcbms.stats.moments import Moments, merged
from dcbms.stats.noise.full_fit import FullFit
from dcbms.stats.regression import FEWEST_ROWS, Regression
from dcbms.stats.select.method import Method
from dcbms.terms.design import Design, Term
from dcbms.workflow.column_names import changed_settings, spelled_as
from dcbms.workflow.levels import with_baselines
from dcbms.workflow.likely_groups import likely_groups
from dcbms.workflow.method import make_method
from dcbms.workflow.model_space import aliases, terms_named
from dcbms.workflow.new_files import provenance_of
from dcbms.workflow.noise import (
    NewRows,
    allows_for_noise,
    is_current,
    robust_errors,
    with_residuals,
    with_sandwich,
)
from dcbms.workflow.opening import Opener
from dcbms.workflow.planning import too_few_rows
from dcbms.workflow.scanning import scan_table
from dcbms.workflow.workspace import Workspace

_NEGLIGIBLE_EFFECT = 0.05  # in sigmas


def fit_table(workspace: Workspace, data: object, settings: Settings) -> Record:
    """Open the table, scan it, and combine its subsets."""
    table = Opener(workspace, settings).open(data)
    settings = spelled_as(table.schema.names, settings)
    scanned, votes, new = scan_table(table, settings, provenance_of(workspace, data, table))
    return build_result(scanned, settings, table.engine, votes, new)


def refit(record: Record, changes: Mapping[str, Any]) -> Record:
    """The fit that changed settings give on the same moments."""
    old, settings = record.settings, changed_settings(record, changes)
    for name in changes:
        if name not in REFITTABLE and getattr(settings, name) != getattr(old, name):
            raise DcbmsError(
                f"`{name}` shaped the scan, so a refit cannot change it. Fit the table again."
            )
    plan = record.scanned.plan
    if changes.keys() & {"features", "exclude", "always"}:
        design = replace(plan.design, excluded=_set_aside(plan.design, settings, old))
        plan = replace(plan, design=design)
    return build_result(replace(record.scanned, plan=plan), settings, None)


def _set_aside(design: Design, settings: Settings, old: Settings) -> tuple[str, ...]:
    """The scanned terms that these settings no longer make candidates."""

    asked = {*(["*"] if settings.features is None else settings.features), *settings.always}
    named = list(terms_named(design.scanned, sorted(asked - {"*"}), "features"))
    named += [t for t in design.scanned if "*" in asked or (settings.curves and _bends(t, named))]
    wanted = {each.key for term in named for each in (term, *term.ancestors())}
    never_scanned = set(old.exclude).difference(*map(aliases, design.scanned))
    unwanted = terms_named(design.scanned, sorted(set(settings.exclude) - never_scanned), "exclude")
    wanted -= {term.key for term in unwanted}
    aside = tuple(
        term.name
        for term in design.scanned
        if not wanted.issuperset(each.key for each in (term, *term.ancestors()))
    )
    if len(aside) == len(design.scanned):
        raise DcbmsError("`features` and `exclude` leave no term to select from.")
    return aside


def _bends(term: Term, lines: list[Term]) -> bool:
    """Whether a term is a curve of one of these."""
    return len(term.variables) == 1 and Term((term.variables[0].line,)) in lines


def build_result(
    scanned: Scanned,
    settings: Settings,
    engine: Engine | None,
    votes: Sequence[Vote] | None = None,
    new: NewRows | None = None,
) -> Record:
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
    method = make_method(design, settings)
    moments = [part.take(design.model_columns) for part in scanned.moments]

    # On small matrices, BLAS threads spend more time waiting for each other than they save.
    with threadpool_limits(1 if len(design.model_columns) < 500 else None):
        votes = votes or _select_all(scanned.plan, method, scanned.moments, engine)
        log.info("Combining the subsets")
        comparison = compare_subsets(method, moments, [each.selection for each in votes])
        data = pooled_near(method, moments, comparison)
        _require_support(data, settings)
        if not data.widths.all():
            method = replace(method, space=method.space.without(data.widths == 0))
            if method.combination.name != "pooled":
                votes = _select_all(scanned.plan, method, scanned.moments, engine)
        selections = [each.selection for each in votes]
        near = merged(p for p, far in zip(scanned.moments, comparison.far, strict=True) if not far)
        full = FullFit(near, design.model_columns, settings.intercept)
        rows, noise, notes = (
            new.used(scanned.plan, comparison.far) if new else None,
            scanned.noise,
            [*scanned.notes],
        )
        if noise and rows:
            noise = with_sandwich(noise, rows, full, settings, notes)
        errors = robust_errors(noise, full, settings)
        scoring = errors.scoring_moments() if errors else None
        answer = combine(method, moments, selections, comparison, scoring)
        if errors:
            answer = replace(answer, posterior=errors.applied_to(answer.posterior))
        line = answer.posterior.in_block(design.model_columns, scanned.plan.centring.origin)[0]
        if noise:
            columns = int(data.widths @ answer.selected) + settings.intercept
            noise = with_residuals(noise, rows, line, full, columns)
        scanned = replace(scanned, noise=noise, notes=list(dict.fromkeys(notes)))
        accuracy = None if _shares_groups(settings) else held_out(method, moments, answer)
        residuals = noise.residuals if noise and is_current(noise.residuals, line, full) else None
        outcome = Outcome(
            scanned, settings, method, moments, votes, answer, accuracy, errors, scoring, residuals
        )
        outcome = _ready_to_predict(outcome)
        if rows and outcome.overturned:
            outcome = _with_likely_groups(outcome, rows.table)
        record = describe(outcome, scanned.notes + all_warnings(outcome))
    _check_gates(record)
    return record


def _shares_groups(settings: Settings) -> bool:
    """Whether a subset's clusters have rows in other subsets, so that it cannot be held out."""
    return settings.cluster_by not in ((), (settings.split_by,))


def _ready_to_predict(outcome: Outcome) -> Outcome:
    """Give the posterior its bands, and say what a row must have to be predicted."""
    answer, design = outcome.answer, outcome.scanned.plan.design
    if outcome.scanned.noise is None:  # such a fit predicts as the release that began it did
        return outcome
    bands = outcome.residuals and outcome.residuals.bands
    slight = outcome.effects < _NEGLIGIBLE_EFFECT * np.sqrt(answer.posterior.average.noise)
    levels = [t for t in design.terms if all(variable.categorical for variable in t.variables)]
    empty = np.flatnonzero(outcome.used.mean[:-1] == 0).tolist()
    spans = [design.span(term) for term in levels]
    posterior = replace(
        answer.posterior,
        bands=bands if bands and bands.needed and allows_for_noise(outcome.settings) else None,
        dispensable=tuple(np.flatnonzero(slight & ~answer.selected).tolist()),
        empty_columns=tuple(c for c in empty if any(s.start <= c < s.stop for s in spans)),
    )
    return replace(outcome, answer=replace(answer, posterior=posterior))


def _with_likely_groups(outcome: Outcome, table: Table) -> Outcome:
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


def _check_gates(record: Record) -> None:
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
    if failures:
        raise QualityGateError(f"A quality gate failed: {'; '.join(failures)}.")

"""A fit from a table, and a fit from moments that were scanned earlier."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dcbms.engine.base import Engine, apply_to_each
from dcbms.errors import DcbmsError, QualityGateError
from dcbms.passes.moments import Vote, vote
from dcbms.passes.plan import ScanPlan
from dcbms.present.warnings import all_warnings
from dcbms.progress import log
from dcbms.result.record import Record, Scanned
from dcbms.result.tables import Outcome, describe
from dcbms.settings import REFITTABLE, Settings
from dcbms.stats.combine.answer import combine, compare_subsets, pooled_near
from dcbms.stats.combine.holdout import held_out
from dcbms.stats.moments import Moments
from dcbms.stats.regression import FEWEST_ROWS, Regression
from dcbms.stats.select.method import Method
from dcbms.terms.design import Design, Term
from dcbms.workflow.column_names import changed_settings, spelled_as
from dcbms.workflow.levels import with_baselines
from dcbms.workflow.method import make_method, terms_named
from dcbms.workflow.new_files import provenance_of
from dcbms.workflow.opening import Opener
from dcbms.workflow.planning import too_few_rows
from dcbms.workflow.scanning import scan_table
from dcbms.workflow.workspace import Workspace


def fit_table(workspace: Workspace, data: object, settings: Settings) -> Record:
    """Open the table, scan it, and combine its subsets."""
    table = Opener(workspace, settings).open(data)
    settings = spelled_as(table.schema.names, settings)
    scanned, votes = scan_table(table, settings, provenance_of(workspace, data, table))
    return build_result(scanned, settings, table.engine, votes)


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

    def with_parents(term: Term) -> set[str]:
        return {term.name, *(variable.name for variable in term.variables)}

    asked = {*(["*"] if settings.features is None else settings.features), *settings.always}
    named = list(terms_named(design.scanned, sorted(asked - {"*"}), "features"))
    wanted = set().union(*map(with_parents, design.scanned if "*" in asked else named))
    never_scanned = set(old.exclude) - design.starts.keys()
    unwanted = terms_named(design.scanned, sorted(set(settings.exclude) - never_scanned), "exclude")
    wanted -= {term.name for term in unwanted}
    aside = tuple(term.name for term in design.scanned if not with_parents(term) <= wanted)
    if len(aside) == len(design.scanned):
        raise DcbmsError("`features` and `exclude` leave no term to select from.")
    return aside


def build_result(
    scanned: Scanned, settings: Settings, engine: Engine | None, votes: Sequence[Vote] | None = None
) -> Record:
    """Combine the subsets. Without their `votes`, the selections are run first."""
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
        answer = combine(method, moments, [each.selection for each in votes], comparison)
        outcome = Outcome(
            scanned, settings, method, moments, votes, answer, held_out(method, moments, answer)
        )
        record = describe(outcome, scanned.notes + all_warnings(outcome))
    _check_gates(record)
    return record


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

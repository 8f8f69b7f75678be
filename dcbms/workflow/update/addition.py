"""An update that adds the files which a stored fit has not seen.

Moments add, so the new files are scanned by the fit's own plan and their moments are merged in.
First all stored sums are widened, if the new rows bring new levels or groups.
"""

from dataclasses import replace

import numpy as np

from dcbms.engine.base import Table
from dcbms.notices import OF_ONE_RUN, Notice
from dcbms.passes.counts import RowCounts
from dcbms.passes.plan import ScanPlan
from dcbms.result.fit_result import FitResult
from dcbms.result.inference import Diagnostics
from dcbms.result.statistics import IrlsState, Provenance, Statistics
from dcbms.result.summary import count_rows, list_notices, time_now
from dcbms.result.tables import files_table
from dcbms.settings import Settings
from dcbms.stats.column_map import ColumnMap
from dcbms.stats.moments import merged
from dcbms.workflow.fit.batches import with_change_between_subsets
from dcbms.workflow.fit.irls import Irls, with_measured_drift
from dcbms.workflow.fit.penalised_irls import PenalisedIrls
from dcbms.workflow.fit.result import build_result
from dcbms.workflow.fit.scans import run_scan, scan_until_settled
from dcbms.workflow.inputs.opener import open_new_rows, opener_for, provenance_of
from dcbms.workflow.inputs.workspace import Workspace
from dcbms.workflow.plan.screen import update_screen_notices
from dcbms.workflow.update.planning import (
    about_new_columns,
    about_outgrown_knots,
    match_columns,
    plan_update,
)
from dcbms.workflow.update.trial import Run, Trial, try_new_files


def add_new_files(
    workspace: Workspace, result: FitResult, data: object, settings: Settings
) -> Run | None:
    """Add the table's new files, but for far batches. Return None if nothing in it is new."""
    old = result.statistics
    table = open_new_rows(opener_for(workspace, result.design, settings), data, old.provenance)
    if table and table.count() != 0:
        match_columns(old.plan, table)
    trial = try_new_files(result, table, settings)
    if not trial.tried and len(trial.log) == len(old.batches):
        return None

    left_out = {file.name for file in trial.log.left_out_files}
    if table is None:
        provenance = replace(old.provenance, left_out=())
    else:
        if left_out:
            table = table.only({file.name for file in table.files} - left_out)
        provenance = provenance_of(workspace, data, table, old.provenance, left_out)
        if table.files and table.count() != 0:
            return _add_rows(result, table, trial, provenance, settings)
    statistics = replace(old, provenance=provenance, batches=trial.log.latest(), notices=())
    notices = (*trial.notices, *trial.about_real_change, *(table.notes if table else ()))
    return trial.run(_with_no_new_rows(result, statistics, notices, settings), trial.counts)


def _add_rows(
    result: FitResult, table: Table, trial: Trial, provenance: Provenance, settings: Settings
) -> Run:
    """Scan the files that have passed, unless the trial's scan was of just those, and infer."""
    old = result.statistics
    if trial.scanned and trial.tried == {file.name for file in table.files}:
        update, scan = trial.scanned
    else:  # the plan must not keep the levels and the bounds of batches that are left out
        update = plan_update(result, table, settings)
        scan = run_scan(table, update.plan)
    scan = replace(scan, plan=with_change_between_subsets(scan.plan, trial.log, trial.lasting))
    irls: Irls | PenalisedIrls = Irls(settings, update.earlier, old.irls.terms)
    if scan.plan.design.level_terms:
        irls = PenalisedIrls(
            settings,
            IrlsState(terms=old.irls.terms, weighty_dispersion=old.irls.weighty_dispersion),
            update.earlier,
            update.earlier_sums,
            update.column_map.widen(old.counts.kept_by_column),
        )
    scan = scan_until_settled(scan, [irls])

    plan, column_map, added = scan.plan, update.column_map, scan.counts.totals
    notices = (
        *trial.notices,
        *trial.about_real_change,
        *plan.notices,
        *update_screen_notices(plan, scan.counts),
        *about_outgrown_knots(update, result.summary["selected"]),
        *about_new_columns(old, table, settings),
    )
    scan.counts.absorb(_widen_counts(old.counts, plan, column_map))
    start = column_map.widen_predictor(old.irls.mean_predictor or old.plan.predictor)
    marginal = old.irls.marginal
    if marginal:
        marginal = marginal._replace(predictor=column_map.widen_predictor(marginal.predictor))
    statistics = Statistics(
        plan=plan,
        moments=[before + new for before, new in zip(update.earlier, scan.moments, strict=True)],
        counts=scan.counts,
        provenance=provenance,
        irls=with_measured_drift(
            replace(irls.state, mean_predictor=start, scatter=old.irls.scatter, marginal=marginal),
            plan.predictor,
            merged(update.earlier),
            merged(scan.moments),
        ),
        level_sums=update.earlier_sums,
        batches=trial.log.latest(),
        notices=notices,
    )
    diagnostics = _widen_diagnostics(_lasting_part(result.diagnostics), plan, column_map)
    updated = build_result(statistics, diagnostics, settings, table.engine, scan)
    rejected = updated.tables["subsets"]["rejected"].to_numpy()
    run = trial.run(updated, added, int(rejected @ [part.rows for part in scan.moments]))
    return replace(run, files=len({*trial.tried, *table.file_times()}))  # with any taken back in


def _with_no_new_rows(
    result: FitResult, statistics: Statistics, notices: tuple[Notice, ...], settings: Settings
) -> FitResult:
    """Keep a fit's answer as it is, with this run's notices and its count of left-out rows."""
    summary, diagnostics = result.summary, _lasting_part(result.diagnostics)
    lasting = [
        Notice(each["code"], each["text"], each["severity"] == "serious")
        for each in summary["notices"]
        if each["code"] not in OF_ONE_RUN
    ]
    provenance = statistics.provenance
    return replace(
        result,
        settings=settings,
        statistics=statistics,
        diagnostics=replace(diagnostics, notices=(*notices, *diagnostics.notices)),
        tables={**result.tables, "files": files_table(statistics)},
        summary={
            **summary,
            **list_notices([*notices, *lasting]),
            **provenance.summary(),
            "rows": count_rows(statistics, result.tables["subsets"]["rejected"].to_numpy()),
            "created": time_now(),
        },
    )


def _lasting_part(diagnostics: Diagnostics) -> Diagnostics:
    """Drop the notices that were about the last run's files. The history has them."""
    notices = tuple(each for each in diagnostics.notices if each.code not in OF_ONE_RUN)
    return replace(diagnostics, notices=notices)


def _widen_counts(counts: RowCounts, plan: ScanPlan, column_map: ColumnMap) -> RowCounts:
    """Give the counts room for the plan's new groups and columns."""
    new_groups = len(plan.partitioner.groups) + 1 - counts.groups.shape[1]
    screened = counts.screened_moments
    return replace(
        counts,
        groups=np.insert(counts.groups, [-1] * new_groups, 0, axis=1),
        complete_by_column=column_map.widen(counts.complete_by_column),
        screened_by_column=column_map.widen(counts.screened_by_column),
        screened_moments=column_map.widen_moments(screened, plan.centring) if screened else None,
    )


def _widen_diagnostics(
    diagnostics: Diagnostics, plan: ScanPlan, column_map: ColumnMap
) -> Diagnostics:
    sandwich, residuals = diagnostics.sandwich, diagnostics.residuals
    if sandwich:
        sandwich = replace(sandwich, meats=tuple(map(column_map.widen_meat, sandwich.meats)))
    if residuals:
        residuals = replace(residuals, predictor=column_map.widen_predictor(residuals.predictor))
    sampled = diagnostics.sampled and diagnostics.sampled.widened(column_map, plan.centring)
    return replace(diagnostics, sandwich=sandwich, residuals=residuals, sampled=sampled)

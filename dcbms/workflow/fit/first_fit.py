"""A fit from a table: plan, scan, infer, and describe."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dcbms.engine.base import Table
from dcbms.io.batch_names import splitting_column
from dcbms.notices import Notice
from dcbms.passes.plan import ScanPlan
from dcbms.present.notices.batches import BatchNotices
from dcbms.result.batches import BatchLog
from dcbms.result.fit_result import FitResult
from dcbms.result.history import history_row, history_table
from dcbms.result.inference import Diagnostics
from dcbms.result.statistics import MarginalFit, Provenance, Statistics
from dcbms.settings import Settings
from dcbms.text import counted
from dcbms.workflow.fit.batches import (
    Findings,
    compare_batches,
    with_batches,
    with_change_between_subsets,
)
from dcbms.workflow.fit.irls import Irls
from dcbms.workflow.fit.penalised_irls import PenalisedIrls
from dcbms.workflow.fit.result import build_result
from dcbms.workflow.fit.scans import Revision, Scan, run_scan, scan_until_settled
from dcbms.workflow.gates import check_fit
from dcbms.workflow.inputs.opener import Opener, provenance_of
from dcbms.workflow.inputs.workspace import Workspace
from dcbms.workflow.plan.features import Candidates, choose_candidates
from dcbms.workflow.plan.missing import overlooked_missing_values
from dcbms.workflow.plan.planner import make_plan
from dcbms.workflow.plan.screen import better_cutoff, misled_screen
from dcbms.workflow.plan.term_names import spelled_as


def fit_table(workspace: Workspace, data: object, settings: Settings) -> FitResult:
    """Open the table that `data` and the settings name, and fit it."""
    table = Opener(workspace, settings).open(data)
    result = fit_rows(table, provenance_of(workspace, data, table), settings, BatchLog())
    history = history_table([history_row(result.summary, "fit", result.summary["rows"])])
    return check_fit(replace(result, tables={**result.tables, "history": history}))


def fit_rows(
    table: Table,
    provenance: Provenance,
    settings: Settings,
    left_out: BatchLog,
    notices: tuple[Notice, ...] = (),
) -> FitResult:
    """Fit an open table. An update that rescans it gives the batches it has `left_out`, and why."""
    settings = spelled_as(table.schema.names, settings)
    candidates = choose_candidates(table, settings)
    plan = _plan_scan(table, candidates, settings)

    irls = Irls(settings)
    revisions: list[Revision] = [
        partial(_plan_from_every_row, candidates, settings),
        partial(_revise_cutoff, settings),
        _spare_far_levels,
        partial(_split_at_a_change, settings),
        irls,
    ]
    scan = scan_until_settled(run_scan(table, plan, settings), revisions, settings)
    findings, state = compare_batches(scan, settings), irls.state
    if findings and scan.plan.design.factors and not scan.plan.family.quadratic:
        state = replace(state, marginal=MarginalFit(scan.plan.predictor, findings.variance))
    penalised = PenalisedIrls(settings, state)
    scan = scan_until_settled(replace(scan, plan=replace(scan.plan, batches=None)), [penalised])
    batches = left_out
    if findings:
        batches = findings.log.followed_by(left_out.with_columns(findings.log.columns))
        batches = batches.take(batches.order_in_time())
        notices += tuple(_about_batches(findings, scan, settings))
    statistics = Statistics(
        plan=scan.plan,
        moments=scan.moments,
        counts=scan.counts,
        provenance=provenance,
        irls=penalised.state,
        batches=batches,
        notices=(*notices, *scan.plan.notices),
    )
    return build_result(statistics, Diagnostics(), settings, table.engine, scan)


def _plan_scan(
    table: Table, candidates: Candidates, settings: Settings, *, every_row: bool = False
) -> ScanPlan:
    plan = make_plan(table, candidates, settings, every_row=every_row)
    return plan if settings.classical else with_batches(plan, table)


def _about_batches(findings: Findings, scan: Scan, settings: Settings) -> Iterator[Notice]:
    """Name a change, and the far batches, unless `split_by` already judges just those."""
    log, columns = findings.log, scan.table.schema.names
    words = BatchNotices(
        log, findings.scales, scan.plan.design, findings.used, scan.counts, columns
    )
    yield from words.about_change(findings.lasting)
    splitting = (splitting_column(record.name, columns) for record in log.records)
    if log.is_far.any() and settings.split_by not in ("file", *splitting):
        yield from words.about_far_batches(log.is_far)


def _spare_far_levels(scan: Scan) -> ScanPlan | None:
    """Scan again, once, if the screen took the effects of some factor's levels for damage."""
    plan, spared = scan.plan, {}
    if plan.screen.spared or scan.level_sums is None:
        return None
    for factor, screened in zip(plan.design.factors, scan.screened_levels, strict=False):
        if screened and len(real := screened.real(scan.level_sums.terms[factor.name].rows)):
            spared[factor.name] = real
    if not spared:
        return None
    which = " and ".join(
        f"{counted(len(own), 'level')} of {name!r}" for name, own in spared.items()
    )
    notice = Notice(
        "far-levels",
        f"Kept the rows of {which}, whose targets are mostly far from all others. The fit takes"
        " that for their effect. If it is damage, find them with `effect`, and leave them out by"
        " `where`.",
    )
    return replace(
        plan, screen=replace(plan.screen, spared=spared), notices=(*plan.notices, notice)
    )


def _split_at_a_change(settings: Settings, scan: Scan) -> ScanPlan | None:
    """Keep `split_by` from calling the groups on either side of a real change damage."""
    findings = compare_batches(scan, settings) if scan.plan.partitioner.grouped else None
    if findings is None:
        return None
    plan = with_change_between_subsets(scan.plan, findings.log, findings.lasting)
    return None if plan is scan.plan else plan


def _plan_from_every_row(candidates: Candidates, settings: Settings, scan: Scan) -> ScanPlan | None:
    """Plan again, if the scan's counts show that a quick sample was unlike the table."""
    if not scan.plan.from_quick_sample:
        return None
    why = overlooked_missing_values(scan.plan.design, scan.counts, settings)
    if why is None and settings.row_screen != "off":
        why = misled_screen(scan.plan, scan.counts)
    if why is None:
        return None
    plan = _plan_scan(scan.table, candidates, settings, every_row=True)
    text = f"Scanned again with a pilot drawn from every row, because {why}."
    return replace(plan, notices=(*plan.notices, Notice("planned-again", text)))


def _revise_cutoff(settings: Settings, scan: Scan) -> ScanPlan | None:
    """Move the screen's cutoff, once, if the residuals of all rows show a better one."""
    plan, screen = scan.plan, scan.plan.screen
    if settings.row_screen != "auto" or not np.isfinite(screen.cutoff):
        return None
    cutoff = better_cutoff(screen, scan.counts.histogram)
    if cutoff is None:
        return None
    notice = Notice(
        "cutoff-revised",
        f"Scanned again with the screen's cutoff at {cutoff:.3g} and not {screen.cutoff:.3g}, "
        "because the residuals of all rows showed what the pilot's had not.",
    )
    screen = replace(screen, cutoff=cutoff, settled=True)
    return replace(plan, screen=screen, notices=(*plan.notices, notice))

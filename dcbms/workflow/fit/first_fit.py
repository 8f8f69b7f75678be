"""A fit from a table: plan, scan, infer, and describe."""

from dataclasses import replace
from functools import partial

import numpy as np

from dcbms.notices import Notice
from dcbms.passes.plan import ScanPlan
from dcbms.result.fit_result import FitResult
from dcbms.result.inference import Diagnostics
from dcbms.result.statistics import Statistics
from dcbms.settings import Settings
from dcbms.workflow.fit.irls import Irls
from dcbms.workflow.fit.result import build_result
from dcbms.workflow.fit.scans import Revision, Scan, scan_until_settled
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
    settings = spelled_as(table.schema.names, settings)
    provenance = provenance_of(workspace, data, table)
    candidates = choose_candidates(table, settings)
    plan = make_plan(table, candidates, settings)

    irls = Irls(settings)
    revisions: list[Revision] = [
        partial(_plan_from_every_row, candidates, settings),
        partial(_revise_cutoff, settings),
        irls,
    ]
    scan = scan_until_settled(table, plan, revisions, voting=settings)
    statistics = Statistics(
        plan=scan.plan,
        moments=scan.moments,
        counts=scan.counts,
        provenance=provenance,
        irls=irls.state,
        notices=scan.plan.notices,
    )
    return build_result(statistics, Diagnostics(), settings, table.engine, scan)


def _plan_from_every_row(candidates: Candidates, settings: Settings, scan: Scan) -> ScanPlan | None:
    """Plan again, if the scan's counts show that a quick sample was unlike the table."""
    if not scan.plan.from_quick_sample:
        return None
    why = overlooked_missing_values(scan.plan.design, scan.counts, settings)
    if why is None and settings.row_screen != "off":
        why = misled_screen(scan.plan, scan.counts)
    if why is None:
        return None
    plan = make_plan(scan.table, candidates, settings, every_row=True)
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

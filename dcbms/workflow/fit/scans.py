"""Running the scan, and checking afterwards that the pilot did not mislead it."""

from dataclasses import replace

import numpy as np

from dcbms.engine.base import Table
from dcbms.passes.counts import RowCounts
from dcbms.passes.plan import ScanPlan
from dcbms.passes.sample import Sample
from dcbms.passes.scan import ScanPass, Vote
from dcbms.progress import log
from dcbms.result.fit_result import Statistics
from dcbms.result.noise import MeasuredNoise
from dcbms.result.statistics import Provenance
from dcbms.settings import Settings
from dcbms.stats.select.method import Method
from dcbms.text import counted
from dcbms.workflow.fit.covariance import NewRows
from dcbms.workflow.fit.irls import method_for, to_the_mode
from dcbms.workflow.plan.features import choose_candidates
from dcbms.workflow.plan.missing import missed_gaps
from dcbms.workflow.plan.planner import Planned, make_plan
from dcbms.workflow.plan.screen import better_cutoff, why_misled


def run_scan(
    table: Table, plan: ScanPlan, method: Method | None, expected: int | None = None
) -> tuple[NewRows, list[Vote], RowCounts]:
    """The subsets' moments and a sample, each subset's own selection, and the counts of rows."""
    rows = table.count()
    log.info(
        "Scanning %s into %s",
        "the table" if rows is None else counted(rows, "row"),
        counted(plan.partitioner.subsets, "subset"),
    )
    results = table.run(ScanPass(plan, method, expected))
    [counts] = [result for result in results if isinstance(result, RowCounts)]
    subsets = [result for result in results if isinstance(result, tuple)]
    sample = next((result for result in results if isinstance(result, Sample)), None)
    return (
        NewRows(table, [moments for moments, _ in subsets], sample),
        [vote for _, vote in subsets],
        counts,
    )


def scan_table(
    table: Table, settings: Settings, provenance: Provenance
) -> tuple[Statistics, list[Vote], NewRows]:
    """One scan, unless its own counts show that the screen was wrong."""
    candidates = choose_candidates(table, settings)
    planned = make_plan(table, candidates, settings)

    def scan(plan: ScanPlan) -> tuple[Statistics, list[Vote], NewRows]:
        method = method_for(plan.design, settings)
        # In a family, the subsets select later, on their moments at the mode.
        new, votes, counts = run_scan(
            table, plan, None if plan.design.family else method, planned.complete_rows
        )
        notes = planned.notes + again
        return Statistics(plan, new.subsets, counts, provenance, notes, MeasuredNoise()), votes, new

    again: list[str] = []
    done, votes, new = scan(planned.plan)
    if not planned.thorough and (why := _why_plan_again(planned, done.counts, settings)):
        again.append(f"Scanned again with a pilot drawn from every row, because {why}.")
        planned = make_plan(table, candidates, settings, thorough=True)
        done, votes, new = scan(planned.plan)
    screen = planned.plan.screen
    judged = settings.row_screen == "auto" and np.isfinite(screen.cutoff)
    if judged and (cutoff := better_cutoff(screen, done.counts.histogram)):
        again.append(
            f"Scanned again with the screen's cutoff at {cutoff:.3g} and not {screen.cutoff:.3g}, "
            "because the residuals of all rows showed what the pilot's had not."
        )
        done, votes, new = scan(replace(planned.plan, screen=replace(screen, cutoff=cutoff)))
    if done.plan.design.family is None:
        return done, votes, new
    notes = list(done.notes)

    def rescan(plan: ScanPlan) -> NewRows:
        return run_scan(table, plan, None, planned.complete_rows)[0]

    plan, new, expansion = to_the_mode(done.plan, new, rescan, settings, notes)
    return replace(done, plan=plan, moments=new.subsets, notes=notes, expansion=expansion), [], new


def _why_plan_again(planned: Planned, counts: RowCounts, settings: Settings) -> str | None:
    if why := missed_gaps(planned.plan.design, counts, settings):
        return why
    screened = settings.row_screen != "off"
    return why_misled(planned.plan, planned.expected_share, counts) if screened else None

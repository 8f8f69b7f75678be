"""Running the scan, and checking afterwards that the pilot did not mislead it."""

from dataclasses import replace

from dcbms.engine.base import Table
from dcbms.errors import counted
from dcbms.passes.counts import RowCounts
from dcbms.passes.moments import MomentsPass, Vote
from dcbms.passes.plan import ScanPlan
from dcbms.progress import log
from dcbms.result.provenance import Provenance
from dcbms.result.record import Scanned
from dcbms.settings import Settings
from dcbms.stats.moments import Moments
from dcbms.stats.select.method import Method
from dcbms.workflow.candidates import choose_candidates
from dcbms.workflow.method import make_method
from dcbms.workflow.planning import make_plan
from dcbms.workflow.screening import better_cutoff, why_misled


def run_scan(
    table: Table, plan: ScanPlan, method: Method | None
) -> tuple[list[Moments], list[Vote], RowCounts]:
    """Each subset's moments and its own selection, and the counts of the rows."""
    rows = table.count()
    log.info(
        "Scanning %s into %s",
        "the table" if rows is None else counted(rows, "row"),
        counted(plan.dealer.subsets, "subset"),
    )
    results = table.run(MomentsPass(plan, method))
    [counts] = [result for result in results if isinstance(result, RowCounts)]
    subsets = [result for result in results if isinstance(result, tuple)]
    return [moments for moments, _ in subsets], [vote for _, vote in subsets], counts


def scan_table(
    table: Table, settings: Settings, provenance: Provenance
) -> tuple[Scanned, list[Vote]]:
    """One scan, unless its own counts show that the screen was wrong."""
    candidates = choose_candidates(table, settings)
    planned = make_plan(table, candidates, settings)

    def scan(plan: ScanPlan) -> tuple[Scanned, list[Vote]]:
        moments, votes, counts = run_scan(table, plan, make_method(plan.design, settings))
        return Scanned(plan, moments, counts, provenance, planned.notes + again), votes

    again: list[str] = []
    done, votes = scan(planned.plan)
    glimpsed = settings.row_screen != "off" and not planned.thorough
    if glimpsed and (why := why_misled(planned.plan, planned.expected_share, done.counts)):
        again.append(f"Scanned again with a pilot drawn from every row, because {why}.")
        planned = make_plan(table, candidates, settings, thorough=True)
        done, votes = scan(planned.plan)
    screen = planned.plan.screen
    if settings.row_screen == "auto" and (cutoff := better_cutoff(screen, done.counts.histogram)):
        again.append(
            f"Scanned again with the screen's cutoff at {cutoff:.3g} and not {screen.cutoff:.3g}, "
            "because the residuals of all rows showed what the pilot's had not."
        )
        done, votes = scan(replace(planned.plan, screen=replace(screen, cutoff=cutoff)))
    return done, votes

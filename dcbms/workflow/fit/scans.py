"""The loop of scans, which a first fit and an update share.

A scan's own results can show that its plan should have been another: the pilot misled it, or IRLS
has a step left to take. Each such reason is a `Revision`. Most fits need none, and scan once.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol

from dcbms.arrays import Bools, Ints
from dcbms.engine.base import Table
from dcbms.limits import LIMITS
from dcbms.passes.accumulators import RowSample
from dcbms.passes.batches import ScannedBatches
from dcbms.passes.counts import Reach, RowCounts
from dcbms.passes.level_sample import LevelRows
from dcbms.passes.level_sums import LevelSumAccumulator
from dcbms.passes.plan import KeptRows, ScanPlan
from dcbms.passes.scan import ScanPass, Vote
from dcbms.passes.screened_levels import ScreenedLevels
from dcbms.progress import log
from dcbms.settings import Settings
from dcbms.stats.block import Block
from dcbms.stats.families.level_sample import LevelSample
from dcbms.stats.levels.fit import LevelFit
from dcbms.stats.levels.sums import LevelSums
from dcbms.stats.moments import Moments, merged_except
from dcbms.text import counted
from dcbms.workflow.fit.reduction import Reduction
from dcbms.workflow.plan.method import make_method


@dataclass(frozen=True, kw_only=True)
class Scan:
    """What one scan of a table gathered."""

    table: Table
    plan: ScanPlan
    moments: list[Moments]  # by subset
    counts: RowCounts
    sample: RowSample | None
    levels: LevelRows | None
    batches: ScannedBatches | None
    votes: list[Vote]  # empty if the subsets did not select
    level_sums: LevelSums | None  # of the design's factors, in all subsets
    screened_levels: list[ScreenedLevels | None]  # of each factor; none if the scan repeats one

    @property
    def may_be_screened(self) -> bool:
        """Whether the screen could discard any row, if the table is read again by this plan."""
        return not self.table.repeatable or self.counts.totals.screened > 0

    def kept_rows(self, rejected: Bools) -> KeptRows:
        """Describe its rows outside the `rejected` subsets, for another pass to read."""
        return KeptRows(self.plan, rejected, self.may_be_screened)

    def used_rows(self, rejected: Bools) -> "UsedRows | None":
        """Return its rows that are in none of the `rejected` subsets; None if none is sampled."""
        if self.sample is None:
            return None
        sample = self.sample.take(~rejected[self.sample.subsets])
        if not len(sample.block):
            return None
        return UsedRows(
            self.table,
            self.kept_rows(rejected),
            merged_except(self.moments, rejected),
            sample.block,
            sample.subsets,
            sample.clusters,
            self.levels.outside(rejected) if self.levels else None,
        )


@dataclass(frozen=True)
class UsedRows:
    """The rows of a scan that the fit uses: where they are, their moments, and a sample of them."""

    table: Table
    kept: KeptRows
    moments: Moments
    sample: Block
    sample_subsets: Ints  # (sampled rows,)
    sample_clusters: Ints  # (columns of `cluster_by`, sampled rows)
    levels: LevelSample | None
    reduction: Reduction | None = None  # if the moments and the sample are of reduced rows

    @property
    def whole_sample(self) -> Block:
        """The sampled rows as the table has them."""
        return self.reduction.sample if self.reduction else self.sample

    def reduced_by(self, levels: LevelFit) -> "UsedRows":
        """Take shrunken and absorbed terms out of the rows, and of as many sampled ones as fit."""
        own = slice(LIMITS.reduced_cells // (levels.dense_columns + 2))
        reduction = Reduction(self.kept.plan, levels, self.sample.take(own))
        moments = levels.moments.scaled(self.moments.weight / levels.moments.weight)
        return replace(
            self,
            moments=replace(moments, rows=self.moments.rows),
            sample=reduction.reduce(reduction.sample),
            sample_subsets=self.sample_subsets[own],
            sample_clusters=self.sample_clusters[:, own],
            levels=None,
            reduction=reduction,
        )


class Revision(Protocol):
    """A reason to scan again."""

    def __call__(self, scan: Scan) -> ScanPlan | None:
        """Return a better plan, or None if this scan can stand."""


def scan_until_settled(
    scan: Scan, revisions: Iterable[Revision], voting: Settings | None = None
) -> Scan:
    """After a first scan, scan again for each revision in turn until it has no better plan."""
    for revise in revisions:
        while (better := revise(scan)) is not None:
            scan = run_scan(scan.table, better, voting, scan)
    return scan


def run_scan(
    table: Table, plan: ScanPlan, voting: Settings | None = None, earlier: Scan | None = None
) -> Scan:
    """Read the table once. With the settings for `voting`, each subset also makes its selection.

    If an `earlier` scan kept the same rows, its counts and samples are not gathered again.
    """
    # It is made for every family, so that settings which it refuses fail before any row is read.
    method = make_method(plan.design, voting) if voting else None
    if not plan.family.quadratic:
        method = None  # the subsets select later, once their moments are those at the mode
    rows = table.count()
    log.info(
        "Scanning %s into %s",
        "the table" if rows is None else counted(rows, "row"),
        counted(plan.partitioner.subsets, "subset"),
    )
    known = None
    if earlier and table.repeatable and plan.keeps_the_rows_of(earlier.plan):
        known = earlier
    screens = known is None or known.may_be_screened
    job = ScanPass(plan, method, repeats=known is not None, screens=screens)
    results = table.run(job)

    def gathered(accumulator: str) -> Any:
        return next(iter(job.gather(results, accumulator)), None)

    by_level = job.gather(results, "level sums")
    counts = known.counts if known else gathered("counts")
    return Scan(
        table=table,
        plan=plan,
        moments=job.gather(results, "moments"),
        counts=replace(counts, reach=gathered("reach") or Reach()),
        sample=known.sample if known else gathered("sample"),
        levels=known.levels if known else gathered("levels"),
        batches=gathered("batches"),
        votes=job.votes(results),
        level_sums=LevelSumAccumulator(plan).level_sums(by_level) if by_level else None,
        screened_levels=job.gather(results, "screened levels"),
    )

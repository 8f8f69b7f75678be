"""The work of the scan on each block of rows."""

from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.io.source import Batch
from dcbms.passes.counts import FARTHEST_KEPT, WORST_ROWS, DiscardedRow, KeptRow, RowCounts
from dcbms.passes.plan import ScanPlan
from dcbms.stats.block import Block, Sums
from dcbms.stats.screen import tails
from dcbms.stats.screen.rule import ScreenResult, group_counts


@dataclass(frozen=True)
class Prepared:
    """Rows that are ready to be summed."""

    block: Block  # in subset order, with the dropped rows blank
    ends: Ints  # (subsets,): where each subset's run of rows ends
    order: Ints  # (rows,): each row's place among the batches that it came from


class Scanner:
    """Turns one task's batches into blocks that are ready to be summed. Runs on an executor.

    It counts the rows that are read, missing and screened, by file, group, level and cause.
    """

    def __init__(self, plan: ScanPlan) -> None:
        self._plan = plan
        self._counts = RowCounts.empty(len(plan.partitioner.groups), len(plan.design.scanned_names))
        self._screened: Sums | None = None

    def prepare(self, batches: list[Batch]) -> Prepared:
        """Encode, deal and screen these batches, and count their rows."""
        plan, counts = self._plan, self._counts
        subsets, groups = zip(*map(plan.partitioner.assign, batches), strict=True)
        subset = np.concatenate(subsets)
        narrow = subset.astype(
            np.min_scalar_type(plan.partitioner.subsets)
        )  # sorted a byte at a time
        order = np.argsort(narrow, kind="stable")
        encoded = plan.design.encode([b.data for b in batches], plan.centring.origin, order)
        block, missing = encoded.block, encoded.incomplete()
        for name, rows in (*encoded.missing.items(), *encoded.unseen.items()):
            counts.missing[name] += int(np.count_nonzero(rows))

        verdict = plan.screen.apply(block)
        screened = verdict.discarded & ~missing
        judged = ~(missing | verdict.out_of_bounds) & (block.target != plan.screen.common)
        counts.histogram += tails.histogram(
            verdict.scaled_residuals if judged.all() else verdict.scaled_residuals[judged]
        )
        counts.complete_by_column += group_counts(block, plan.screen.sparse_columns, ~missing)
        read, dropped = [len(b.data) for b in batches], (order[missing], order[screened])
        ends = np.cumsum(read)
        lost = [
            np.bincount(ends.searchsorted(rows, "right"), minlength=len(read)) for rows in dropped
        ]
        for batch, own in zip(batches, np.column_stack([read, *lost]), strict=True):
            counts.count(batch.file, own)
        if plan.partitioner.grouped:
            group = np.concatenate(groups)
            for by_group, which in zip(counts.groups, (order, *dropped), strict=True):
                by_group += np.bincount(group[which], minlength=len(by_group))
        if screened.any():
            self._count_screened(*_whereabouts(batches, dropped[1]), block, verdict, screened)
        if not plan.partitioner.grouped:
            far, sizes = self._farthest(block, verdict, missing)
            targets = block.target[far] + plan.centring.origin[-1]
            fields = sizes, *_whereabouts(batches, order[far]), targets, subset[order[far]]
            counts.note_kept(list(map(KeptRow, *(field.tolist() for field in fields))))
        block.blank(np.flatnonzero(missing | screened))
        plan.centring.prepare(block)
        last = np.arange(plan.partitioner.subsets, dtype=subset.dtype)
        return Prepared(block, subset.searchsorted(last, "right", order), order)

    def _farthest(self, block: Block, verdict: ScreenResult, missing: Bools) -> tuple[Ints, Floats]:
        """The few kept rows that are farthest from the fit, whatever their group, and how far."""
        screen, misses = self._plan.screen, np.abs(verdict.residuals)
        if block.weights is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                misses *= block.root_weight
        rows = np.flatnonzero(misses > screen.lowest_cutoff * screen.scale)
        rows = rows[~(missing[rows] | verdict.discarded[rows])]
        rows = rows[np.argsort(misses[rows])[-FARTHEST_KEPT:]]
        return rows, misses[rows] / screen.scale

    def _count_screened(
        self,
        files: np.ndarray,
        positions: Ints,
        block: Block,
        verdict: ScreenResult,
        screened: Bools,
    ) -> None:
        plan, counts, rows = self._plan, self._counts, np.flatnonzero(screened)
        bad = block.take(rows)
        counts.screened_by_column += group_counts(
            bad, plan.screen.sparse_columns, np.ones(len(rows), bool)
        )
        outside = bad.outside(plan.screen.low, plan.screen.high)
        names = [*plan.design.scanned_names[: len(outside)], plan.design.target.name]
        cause = np.vstack([outside, np.ones(len(rows), bool)]).argmax(axis=0)
        counts.causes.update({names[i]: int(n) for i, n in enumerate(np.bincount(cause)) if n})
        sizes = np.nan_to_num(verdict.scaled_residuals[rows], nan=np.finfo(float).max)
        counts.note_worst(
            [
                DiscardedRow(
                    float(sizes[i]),
                    files[i],
                    int(positions[i]),
                    float(bad.target[i] + plan.centring.origin[-1]),
                    float(np.nan_to_num(verdict.residuals[rows[i]])),
                    names[cause[i]],
                )
                for i in np.lexsort((positions, sizes))[-WORST_ROWS:]
            ]
        )
        bad.blank(np.flatnonzero(bad.too_large()))
        plan.centring.prepare(bad)
        self._screened = self._screened or Sums(1, bad)
        self._screened.add(bad)

    def finish(self) -> RowCounts:
        """The counts of all the rows that were prepared."""
        screened = self._plan.centring.moments(self._screened) if self._screened else None
        return replace(self._counts, screened_moments=screened)


def _whereabouts(batches: list[Batch], rows: Ints) -> tuple[np.ndarray, Ints]:
    """The files of these rows, which are numbered through the batches, and their places there."""
    if not len(rows):
        return np.empty(0, object), rows
    ends = np.cumsum([len(batch.data) for batch in batches])
    files = np.array([batch.file for batch in batches], object)[ends.searchsorted(rows, "right")]
    return files, np.concatenate([batch.positions for batch in batches])[rows]

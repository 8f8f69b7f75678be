"""What the scan gathers from the rows: their counts, a sample, and each subset's moments.

Each is one `Accumulator`. To gather something more, write another and name it in the scan's set.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from dcbms.arrays import Bools, Ints
from dcbms.limits import LIMITS
from dcbms.passes.counts import FARTHEST_KEPT, WORST_ROWS, DiscardedRow, KeptRow, Reach, RowCounts
from dcbms.passes.plan import PreparedRows, ScanPlan
from dcbms.passes.reservoir import Reservoir
from dcbms.stats.block import Block, join_blocks
from dcbms.stats.groups import group_counts
from dcbms.stats.moments import Moments
from dcbms.stats.screen import tails
from dcbms.stats.sums import Sums
from dcbms.terms.columns import ColumnReader
from dcbms.terms.design import Design
from dcbms.terms.labels import group_ids

Part = TypeVar("Part")
Result = TypeVar("Result")


class Accumulator(ABC, Generic[Part, Result]):
    """One thing that the scan gathers. Each task has an instance of its own, and adds its rows.

    A task hands on parts, each under one of the accumulator's keys. The parts of a key are merged,
    in any order, and then give that key's result. Merging uses none of an instance's own sums.
    """

    def __init__(self, plan: ScanPlan) -> None:
        self.plan = plan

    @property
    def keys(self) -> int:
        """The number of its results."""
        return 1

    @abstractmethod
    def add(self, rows: PreparedRows) -> Iterable[tuple[int, Part]]:
        """Take in some rows. Return any parts that are too large to hold until the task ends."""

    @abstractmethod
    def parts(self) -> Iterable[tuple[int, Part]]:
        """Return the parts that it holds when the task ends."""

    @abstractmethod
    def merge(self, first: Part, second: Part) -> Part:
        """Join two parts of one key. This may change `first`."""

    @abstractmethod
    def result(self, merged: Part | None) -> Result:
        """Finish a key. `merged` is None if no task had a part for it."""


class CountAccumulator(Accumulator[RowCounts, RowCounts]):
    """Counts the rows that are read, missing and screened, by file, group, level and cause."""

    def __init__(self, plan: ScanPlan) -> None:
        super().__init__(plan)
        self._counts = self.result(None)
        self._screened_sums: Sums | None = None

    def add(self, rows: PreparedRows) -> Iterable[tuple[int, RowCounts]]:
        counts, screen, block = self._counts, self.plan.screen, rows.block
        for name, lacking in (*rows.encoded.missing.items(), *rows.encoded.unknown_levels.items()):
            counts.missing[name] += int(np.count_nonzero(lacking))
        for name, undefined in rows.encoded.undefined.items():
            counts.undefined[name] += int(np.count_nonzero(undefined))
        counts.complete_by_column += group_counts(block, screen.sparse_columns, ~rows.missing)

        sizes, judged = rows.screen_result.sizes, rows.screen_result.judged & ~rows.missing
        counts.histogram += tails.histogram(sizes if judged.all() else sizes[judged])

        missing, screened = np.flatnonzero(rows.missing), np.flatnonzero(rows.screened)
        self._count_by_file(rows, missing, screened)
        if len(screened):
            self._describe_screened(rows, screened)
        if rows.groups is None:
            self._note_farthest_kept(rows)
        else:
            groups = rows.order.apply(rows.groups)
            kinds = groups, groups[missing], groups[screened]
            for by_group, own in zip(counts.groups, kinds, strict=True):
                by_group += np.bincount(own, minlength=len(by_group))
        return ()

    def parts(self) -> Iterator[tuple[int, RowCounts]]:
        if self._screened_sums:
            self._counts.screened_moments = self.plan.centring.moments(self._screened_sums)
        yield 0, self._counts

    def merge(self, first: RowCounts, second: RowCounts) -> RowCounts:
        first.absorb(second)
        return first

    def result(self, merged: RowCounts | None) -> RowCounts:
        return merged or RowCounts.empty(len(self.plan.partitioner.groups), self.plan.design.width)

    def _count_by_file(self, rows: PreparedRows, missing: Ints, screened: Ints) -> None:
        by_batch = np.array([(len(batch.data), 0, 0) for batch in rows.batches])
        for column, own in (1, missing), (2, screened):
            if len(own):
                by_batch[:, column] = np.bincount(rows.batches_of(own), minlength=len(by_batch))
        for batch, own in zip(rows.batches, by_batch, strict=True):
            self._counts.add_to_file(batch.file, own)

    def _describe_screened(self, rows: PreparedRows, screened: Ints) -> None:
        """Count the screened rows by level and by cause, note the worst, and sum them all."""
        plan, counts = self.plan, self._counts
        block = rows.block.take(screened)
        every_row = np.ones(len(block), bool)
        counts.screened_by_column += group_counts(block, plan.screen.sparse_columns, every_row)

        # A row's cause is its first feature out of bounds, or else the target.
        outside = block.outside(plan.screen.low, plan.screen.high)
        names = [*plan.design.scanned_names[: len(outside)], plan.design.target.name]
        causes = np.vstack([outside, every_row]).argmax(axis=0)
        counts.causes.update({names[i]: int(n) for i, n in enumerate(np.bincount(causes)) if n})

        sizes = rows.screen_result.sizes[screened]
        with np.errstate(over="ignore", invalid="ignore"):
            residuals = np.nan_to_num(plan.screen.residuals(block))
        sizes = np.nan_to_num(sizes, nan=np.finfo(float).max)
        targets = block.target + plan.target_origin if block.response is None else block.response[0]
        files, positions = rows.locate(screened)
        counts.add_discarded(
            [
                DiscardedRow(
                    size=float(sizes[i]),
                    file=files[i],
                    row=int(positions[i]),
                    target=float(targets[i]),
                    residual=float(residuals[i]),
                    cause=names[causes[i]],
                )
                for i in np.lexsort((positions, sizes))[-WORST_ROWS:]
            ]
        )

        block.blank(np.flatnonzero(block.too_large()))
        plan.centring.prepare(block)
        self._screened_sums = self._screened_sums or Sums(1, block)
        self._screened_sums.add(block)

    def _note_farthest_kept(self, rows: PreparedRows) -> None:
        """Note the few kept rows that are farthest from the screen's fit, whatever their level."""
        screen, block = self.plan.screen, rows.block
        distances = rows.screen_result.plain_sizes
        far = np.flatnonzero(distances > screen.lowest_cutoff)
        far = far[~(rows.missing[far] | rows.screened[far])]
        if len(self._counts.farthest_kept) == FARTHEST_KEPT:
            far = far[distances[far] >= self._counts.farthest_kept[-1].size]
        if not len(far):
            return
        far = far[np.argsort(distances[far])[-FARTHEST_KEPT:]]
        files, positions = rows.locate(far)
        self._counts.add_kept(
            [
                KeptRow(
                    size=float(distances[row]),
                    file=file,
                    row=int(position),
                    target=float(block.target[row] + self.plan.target_origin),
                    subset=int(subset),
                )
                for row, file, position, subset in zip(
                    far, files, positions, rows.subsets_of(far), strict=True
                )
            ]
        )


class ReachAccumulator(Accumulator[Reach, Reach]):
    """Measures how far the kept rows reach, for a fit whose predictions could run away."""

    def __init__(self, plan: ScanPlan) -> None:
        super().__init__(plan)
        self._reach = Reach()

    def add(self, rows: PreparedRows) -> Iterable[tuple[int, Reach]]:
        dropped = rows.missing | rows.screened
        if not dropped.all():
            kept = ~dropped if dropped.any() else slice(None)
            self._reach = self._reach.joined(self._measure(rows.block, kept))
        return ()

    def parts(self) -> Iterator[tuple[int, Reach]]:
        yield 0, self._reach

    def merge(self, first: Reach, second: Reach) -> Reach:
        return first.joined(second)

    def result(self, merged: Reach | None) -> Reach:
        return merged or Reach()

    def _measure(self, block: Block, kept: Bools | slice) -> Reach:
        plan = self.plan
        if plan.family.quadratic:  # it has no predictor yet, so its logged targets must do
            targets = block.target[kept] + plan.target_origin
            return Reach(float(targets.min()), float(targets.max()), float(targets.max()))
        with np.errstate(all="ignore"):
            eta, highest = plan.predictor.eta(block)[kept], np.inf
            if not plan.family.bounded:
                observed = plan.observations(block)
                rates = observed.response
                if observed.offset.any():
                    rates = rates / np.exp(observed.offset)
                highest = float(plan.family.link(rates[kept].max()))
        return Reach(float(eta.min()), float(eta.max()), highest)


@dataclass(frozen=True)
class RowSample:
    """A uniform sample of the kept rows, in random order."""

    block: Block
    subsets: Ints  # (rows,)
    clusters: Ints  # (columns of `cluster_by`, rows)

    @classmethod
    def of(cls, plan: ScanPlan, rows: PreparedRows, chosen: Ints) -> "RowSample":
        """Copy the rows at these places of a prepared block."""
        reader = ColumnReader(*(batch.data for batch in rows.batches))
        clusters = np.empty((len(plan.design.clusters), len(chosen)), np.int64)
        for ids, name in zip(clusters, plan.design.clusters, strict=True):
            ids[:] = group_ids(reader.column(name).take(rows.order.places[chosen]))
        return cls(rows.block.take(chosen), rows.subsets_of(chosen), clusters)

    def take(self, rows: Ints | Bools) -> "RowSample":
        return RowSample(self.block.take(rows), self.subsets[rows], self.clusters[:, rows])

    @staticmethod
    def join(samples: Sequence["RowSample"]) -> "RowSample":
        subsets = np.concatenate([sample.subsets for sample in samples])
        clusters = np.hstack([sample.clusters for sample in samples])
        return RowSample(join_blocks([sample.block for sample in samples]), subsets, clusters)


def sample_size(design: Design) -> int:
    """Return how many rows the scan samples: as many as take about 12 MB."""
    numbers = sum(1 if term.categorical else term.width for term in design.scanned)
    affordable = LIMITS.sample_cells // numbers
    return int(np.clip(affordable, LIMITS.fewest_sample_rows, LIMITS.sample_rows))


class SampleAccumulator(Accumulator[Reservoir[RowSample], RowSample | None]):
    """Samples the kept rows, for the diagnostics and for a likelihood that is not quadratic."""

    _MARGIN = 1.5  # on the share of the rows that is wanted, since some will be dropped
    _HELD_SAMPLES = 2  # the candidates are thinned when they are this many times the sample

    def __init__(self, plan: ScanPlan) -> None:
        super().__init__(plan)
        size = sample_size(plan.design)
        threshold = self._MARGIN * size / (plan.expected_rows or 1)
        self._reservoir = Reservoir(size, RowSample.join, threshold)

    def add(self, rows: PreparedRows) -> Iterable[tuple[int, Reservoir[RowSample]]]:
        reservoir, keys = self._reservoir, rows.random_keys("sample")
        chosen = np.flatnonzero(keys <= reservoir.threshold)
        chosen = chosen[~(rows.missing[chosen] | rows.screened[chosen])]
        reservoir.add(RowSample.of(self.plan, rows, chosen), keys[chosen])
        self._thin_if_full(reservoir)
        return ()

    def parts(self) -> Iterator[tuple[int, Reservoir[RowSample]]]:
        if self._reservoir.held > self._reservoir.size:
            self._reservoir.thin()
        yield 0, self._reservoir

    def merge(
        self, first: Reservoir[RowSample], second: Reservoir[RowSample]
    ) -> Reservoir[RowSample]:
        first.absorb(second)
        self._thin_if_full(first)
        return first

    def result(self, merged: Reservoir[RowSample] | None) -> RowSample | None:
        if merged is None:
            return None
        merged.thin()
        return merged.sample

    def _thin_if_full(self, reservoir: Reservoir[RowSample]) -> None:
        if reservoir.held > self._HELD_SAMPLES * reservoir.size:
            reservoir.thin()


class MomentAccumulator(Accumulator[Moments, Moments]):
    """Sums each subset's moments in every task, so that only moments are shuffled."""

    def __init__(self, plan: ScanPlan) -> None:
        super().__init__(plan)
        self._sums: Sums | None = None

    @property
    def keys(self) -> int:
        return self.plan.partitioner.subsets

    def add(self, rows: PreparedRows) -> Iterable[tuple[int, Moments]]:
        block = rows.working
        self._sums = self._sums or Sums(self.keys, block)
        self._sums.add(block, rows.subset_ends)
        return ()

    def parts(self) -> Iterator[tuple[int, Moments]]:
        if self._sums:
            for subset in np.flatnonzero(self._sums.rows).tolist():
                yield subset, self.plan.centring.moments(self._sums, subset)

    def merge(self, first: Moments, second: Moments) -> Moments:
        return first + second

    def result(self, merged: Moments | None) -> Moments:
        return merged or self.plan.centring.no_moments


class ShuffledMomentAccumulator(Accumulator[Block | Sums, Moments]):
    """Gives the same moments where a task cannot hold those of every subset.

    The rows themselves are shuffled, and each subset is summed where its rows arrive.
    """

    @property
    def keys(self) -> int:
        return self.plan.partitioner.subsets

    def add(self, rows: PreparedRows) -> Iterator[tuple[int, Block]]:
        block = rows.working
        for subset, own in enumerate(np.split(np.arange(len(block)), rows.subset_ends[:-1])):
            if len(own):
                yield subset, block.take(own)

    def parts(self) -> Iterable[tuple[int, Block]]:
        return ()

    def merge(self, first: Block | Sums, second: Block | Sums) -> Sums:
        if isinstance(second, Sums):
            raise TypeError("shuffled rows are summed in one place, as they arrive")
        sums = self._sum(first)
        sums.add(second)
        return sums

    def result(self, merged: Block | Sums | None) -> Moments:
        if merged is None:
            return self.plan.centring.no_moments
        return self.plan.centring.moments(self._sum(merged))

    @staticmethod
    def _sum(rows: Block | Sums) -> Sums:
        return rows if isinstance(rows, Sums) else Sums.of(rows)

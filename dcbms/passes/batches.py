"""How a scan gathers the sums of `stats.batches.sums`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcbms.arrays import Ints
from dcbms.io.batch_names import batch_of
from dcbms.passes.accumulators import Accumulator
from dcbms.passes.plan import BatchPlan, PreparedRows, ScanPlan
from dcbms.stats.batches.sums import BatchSums
from dcbms.stats.block import Block, join_blocks

_NONE = -1  # the place of a row that is not summed, or of a file that Spark did not list
_MOST_PARTS = 200  # that are held before they are joined, which takes a pass over them all
_SUMMED_AT_ONCE = 8192  # rows; with fewer, NumPy's calls cost more than their arithmetic
_FEWEST_SUBSETS = 10  # with fewer, whole subsets are too coarse a share


@dataclass(frozen=True)
class ScannedBatches:
    """The sums of every batch of a plan."""

    sums: BatchSums
    last_subsets: Ints  # (batches,): the highest subset that has any of a batch's rows


class _BatchPart(NamedTuple):
    """The sums of some batches. It is a few arrays, which are quicker to send than many objects."""

    places: Ints
    sums: BatchSums
    last_subsets: Ints


class _ChosenRows(NamedTuple):
    """Some working rows that are yet to be summed."""

    block: Block
    places: Ints  # (rows,): of each one's batch
    subsets: Ints  # (rows,)


def _joined(parts: Sequence[_BatchPart]) -> _BatchPart:
    """Add up the sums that are of one batch, and drop those of none."""
    all_places = np.concatenate([part.places for part in parts])
    places, codes = np.unique(all_places, return_inverse=True)
    sums = BatchSums.added_up([part.sums for part in parts], codes, len(places))
    last_subsets = np.zeros(len(places), int)
    np.maximum.at(last_subsets, codes, np.concatenate([part.last_subsets for part in parts]))
    kept = np.flatnonzero(places != _NONE)
    return _BatchPart(places[kept], sums.take(kept), last_subsets[kept])


class BatchAccumulator(Accumulator[list[_BatchPart], ScannedBatches]):
    """Sums each batch's working rows. A task holds only the batches that it has met."""

    def __init__(self, plan: ScanPlan, batches: BatchPlan) -> None:
        super().__init__(plan)
        self._batches = batches
        self._waiting: list[_ChosenRows] = []
        self._held: list[_BatchPart] = []

    def add(self, rows: PreparedRows) -> Iterable[tuple[int, list[_BatchPart]]]:
        places = [self._batches.places.get(batch_of(each.file), _NONE) for each in rows.batches]
        chosen, place_of_row = self._choose_rows(rows, np.array(places))
        if not len(place_of_row):
            return ()
        block, subsets = rows.working.take(chosen), np.zeros(len(place_of_row), int)
        if self.plan.partitioner.grouped:
            subsets = rows.subsets_of(np.arange(len(rows.block))[chosen])
        waiting = len(block) + sum(len(each.block) for each in self._waiting)
        if len(places) == 1 and waiting < _SUMMED_AT_ONCE:  # a large file gives few rows at a time
            self._waiting.append(_ChosenRows(join_blocks([block]), place_of_row, subsets))  # a copy
        else:
            self._waiting.append(_ChosenRows(block, place_of_row, subsets))
            self._sum_waiting_rows()
        return ()

    def _sum_waiting_rows(self) -> None:
        blocks, places, subsets = zip(*self._waiting, strict=True)
        self._waiting = []
        block = join_blocks(blocks) if len(blocks) > 1 else blocks[0]
        place_of_row = np.concatenate(places)
        present = np.flatnonzero(np.bincount(place_of_row - _NONE)) + _NONE
        codes = np.searchsorted(present, place_of_row)

        reference, centring = self.plan.predictor, self.plan.centring
        with np.errstate(over="ignore", invalid="ignore"):
            eta = block.dot(reference.coef)
            fitted = block.dot(reference.coef - centring.anchor) if centring.close_fit else eta
            fitted = reference.with_levels(block, fitted)
            residuals = block.target - fitted + float(centring.origin[-1] - reference.intercept)
            sums = BatchSums.of(block, eta, residuals, codes)
        last_subsets = np.zeros(len(present), int)
        if self.plan.partitioner.grouped:
            np.maximum.at(last_subsets, codes, np.concatenate(subsets))
        self._held = self.merge(self._held, [_BatchPart(present, sums, last_subsets)])

    def _choose_rows(self, rows: PreparedRows, places: Ints) -> tuple[Ints | slice, Ints]:
        """Choose each batch's share of the rows. Return those, with the place of each one's batch.

        The first few random subsets are such a share, and need no copy. A row among them that its
        own batch does not want has no place.
        """
        partitioner, shares = self.plan.partitioner, self._batches.shares[places]
        if partitioner.grouped or partitioner.subsets < _FEWEST_SUBSETS:
            sources = rows.batches_of(np.arange(len(rows.block)))
            chosen = np.flatnonzero(rows.random_keys("batches") < shares[sources])
            return chosen, places[sources[chosen]]
        ends = rows.subset_ends[np.ceil(shares * partitioner.subsets).astype(int) - 1]
        sources = rows.batches_of(np.arange(ends.max()))
        wanted = np.arange(len(sources)) < ends[sources]
        return slice(len(sources)), np.where(wanted, places[sources], _NONE)

    def parts(self) -> Iterator[tuple[int, list[_BatchPart]]]:
        if self._waiting:
            self._sum_waiting_rows()
        if self._held:
            yield 0, [_joined(self._held)]

    def merge(self, first: list[_BatchPart], second: list[_BatchPart]) -> list[_BatchPart]:
        parts = first + second
        return [_joined(parts)] if len(parts) > _MOST_PARTS else parts

    def result(self, merged: list[_BatchPart] | None) -> ScannedBatches:
        count = len(self._batches.names)
        sums = BatchSums.zeros(count, self.plan.design.width)
        blank = _BatchPart(np.arange(count), sums, np.zeros(count, int))
        whole = _joined([blank, *(merged or [])])
        return ScannedBatches(whole.sums, whole.last_subsets)

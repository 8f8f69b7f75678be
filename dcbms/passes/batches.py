"""How a scan gathers the sums of `stats.batches.sums`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Ints
from dcbms.io.batch_names import batch_of
from dcbms.passes.accumulators import Accumulator
from dcbms.passes.partition import random_keys
from dcbms.passes.plan import BatchPlan, PreparedRows, ScanPlan
from dcbms.stats.batches.sums import BatchSums

_NONE = -1  # the place of a row that is not summed, or of a file that Spark did not list
_FEWEST_SUBSETS = 10  # with fewer, whole subsets are too coarse a share


@dataclass(frozen=True)
class ScannedBatches:
    """The sums of every batch of a plan."""

    sums: BatchSums
    last_subsets: Ints  # (batches,): the highest subset that has any of a batch's rows


_ByBatch = dict[int, tuple[BatchSums, int]]


class BatchAccumulator(Accumulator[_ByBatch, ScannedBatches]):
    """Sums each batch's working rows. A task holds only the batches that it has met."""

    def __init__(self, plan: ScanPlan, batches: BatchPlan) -> None:
        super().__init__(plan)
        self._batches = batches
        self._held: _ByBatch = {}

    def add(self, rows: PreparedRows) -> Iterable[tuple[int, _ByBatch]]:
        plan = self.plan
        places = [self._batches.places.get(batch_of(each.file), _NONE) for each in rows.batches]
        chosen, place_of_row = self._choose_rows(rows, np.array(places))
        if not len(place_of_row):
            return ()
        block, present = rows.working.take(chosen), np.unique([*places, place_of_row.min()])
        codes = np.searchsorted(present, place_of_row)
        present = present[: codes.max() + 1]

        reference, centring = plan.predictor, plan.centring
        with np.errstate(over="ignore", invalid="ignore"):
            eta = block.dot(reference.coef)
            fitted = block.dot(reference.coef - centring.anchor) if centring.close_fit else eta
            residuals = block.target - fitted + float(centring.origin[-1] - reference.intercept)
            sums = BatchSums.of(block, eta, residuals, codes)
        last_subsets = np.zeros(len(present), int)
        if plan.partitioner.grouped:
            np.maximum.at(last_subsets, codes, rows.subsets_of(np.arange(len(rows.block))[chosen]))
        added = {
            place: (sums.take(code), int(last_subsets[code]))
            for code, place in enumerate(present.tolist())
            if place != _NONE
        }
        self.merge(self._held, added)
        return ()

    def _choose_rows(self, rows: PreparedRows, places: Ints) -> tuple[Ints | slice, Ints]:
        """Choose each batch's share of the rows. Return those, with the place of each one's batch.

        The first few random subsets are such a share, and need no copy. A row among them that its
        own batch does not want has no place.
        """
        partitioner, shares = self.plan.partitioner, self._batches.shares[places]
        if partitioner.grouped or partitioner.subsets < _FEWEST_SUBSETS:
            keys = [random_keys(each, partitioner.seed, "batches") for each in rows.batches]
            wanted = np.concatenate([own < share for own, share in zip(keys, shares, strict=True)])
            chosen = np.flatnonzero(wanted[rows.order])
            return chosen, places[rows.batches_of(chosen)]
        ends = rows.subset_ends[np.ceil(shares * partitioner.subsets).astype(int) - 1]
        sources = rows.batches_of(np.arange(ends.max()))
        wanted = np.arange(len(sources)) < ends[sources]
        return slice(len(sources)), np.where(wanted, places[sources], _NONE)

    def parts(self) -> Iterator[tuple[int, _ByBatch]]:
        yield 0, self._held

    def merge(self, first: _ByBatch, second: _ByBatch) -> _ByBatch:
        for place, (sums, last_subset) in second.items():
            if place in first:
                other_sums, other_last = first[place]
                first[place] = other_sums + sums, max(other_last, last_subset)
            else:
                first[place] = sums, last_subset
        return first

    def result(self, merged: _ByBatch | None) -> ScannedBatches:
        count = len(self._batches.names)
        whole, last_subsets = BatchSums.zeros(count, self.plan.design.width), np.zeros(count, int)
        for place, (sums, last_subset) in (merged or {}).items():
            whole.totals[place], whole.products[place] = sums.totals, sums.products
            last_subsets[place] = last_subset
        return ScannedBatches(whole, last_subsets)

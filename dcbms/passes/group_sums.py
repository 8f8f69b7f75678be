"""Sums by group, for a task that may meet millions of groups."""

from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Floats, Ints, add_at
from dcbms.passes.partition import splitmix
from dcbms.stats.block import Block

_CACHED_CELLS = 50_000  # sums that are fetched, added to and put back in one go


@dataclass(frozen=True)
class GroupSums:
    """The sum of the scores of each of some groups."""

    ids: Ints  # (groups,)
    sums: Floats  # (groups, 1 + columns), with the intercept first


class RunningSums:
    """Sums that are added to in place. Its memory is only touched as groups arrive.

    The hash table is its own, since those of pandas and Arrow cannot grow from batch to batch.
    """

    def __init__(self, width: int, most_groups: int) -> None:
        self._count = 0
        self._ids = np.empty(most_groups + 1, np.int64)  # place 0 stands for an empty slot
        self._sums = np.zeros((most_groups + 1, width))
        self._slots = np.zeros(2 << most_groups.bit_length(), np.int32)

    @property
    def total(self) -> GroupSums:
        """The sums so far, as views."""
        return GroupSums(self._ids[1 : self._count + 1], self._sums[1 : self._count + 1])

    @property
    def room(self) -> int:
        """How many more groups it can take."""
        return len(self._ids) - 1 - self._count

    def _places(self, ids: Ints) -> Ints:
        """Find the place of each of these distinct ids, by linear probing. New ids get new ones."""
        places = np.empty(len(ids), int)
        waiting = np.arange(len(ids))  # the ids whose slot so far holds another id
        slots = splitmix(ids, 2)
        while len(waiting):
            slots &= len(self._slots) - 1
            found = self._slots[slots]
            new = np.flatnonzero(found == 0)
            if len(new):
                self._slots[slots[new]] = new  # of the ids that want one slot, the last gets it
                won = new[self._slots[slots[new]] == new]
                taken = self._count + 1 + np.arange(len(won))
                self._slots[slots[won]] = taken
                self._ids[taken] = ids[won]
                self._count += len(won)
                found[new] = self._slots[slots[new]]
            places[waiting] = found
            others = np.flatnonzero(self._ids[found] != ids)
            waiting, ids, slots = waiting[others], ids[others], slots[others] + 1
        return places

    def _add(self, places: Ints, sums: Floats) -> None:
        """Add to the first columns of these distinct places."""
        count = sums.shape[1]
        step = max(_CACHED_CELLS // count, 1)
        as_one = f"V{8 * count}"  # NumPy moves a row much faster as one item
        rows = self._sums[:, :count].view(as_one)[:, 0]
        for start in range(0, len(places), step):
            own = places[start : start + step]
            known = rows[own]
            known.view(float).reshape(-1, count)[:] += sums[start : start + step]
            rows[own] = known

    def add_sums(self, part: GroupSums) -> None:
        """Add sums that were taken elsewhere."""
        self._add(self._places(part.ids), part.sums)

    def add_rows(self, ids: Ints, block: Block, factors: Floats) -> None:
        """Add each row's [1 x], times its factor, to the sum of the group with its id."""
        from pandas import factorize
        from scipy.sparse import csc_array

        codes, distinct = factorize(ids)
        places = self._places(distinct)
        by_group = csc_array((factors, codes, np.arange(len(ids) + 1)), (len(distinct), len(ids)))
        dense = np.empty((len(ids), len(block.numeric) + 1))
        dense[:, 0], dense[:, 1:] = 1, block.numeric.T
        self._add(places, np.asarray(by_group @ dense))
        for start, part in zip(block.starts, block.indicators, strict=False):
            cells = places[codes] * self._sums.shape[1] + 1 + start + part.codes
            add_at(self._sums, cells, part.times(factors))


def merge_group_sums(parts: list[GroupSums]) -> GroupSums:
    """Add up sums whose groups may overlap."""
    if len(parts) == 1:
        return parts[0]
    running = RunningSums(parts[0].sums.shape[1], sum(len(part.ids) for part in parts))
    for part in parts:
        running.add_sums(part)
    return running.total

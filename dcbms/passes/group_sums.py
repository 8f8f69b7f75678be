"""Sums by group, for a task that may meet millions of groups.

A group has a sum for the intercept and for every numeric column, but only for those levels that its
rows fill. So the sums of the levels are a sparse matrix, which never has more cells than the rows
have filled, however many levels there are.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dcbms.arrays import Floats, Ints, add_at
from dcbms.passes.partition import splitmix
from dcbms.stats.block import Block

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_CACHED_CELLS = 50_000  # sums that are fetched, added to and put back in one go
_DENSE_CELLS = 1_000_000  # of the levels' sums, which are written out in full at one time
_SPARSE_COST = 100  # of one product in a sparse matrix, over that of one in a dense matrix
_MOSTLY_DISTINCT = 0.75  # groups for each row; with more, summing by group first does not pay


@dataclass(frozen=True)
class GroupSums:
    """The sum of the scores of each of some groups."""

    ids: Ints  # (groups,)
    sums: Floats  # (groups, 1 + numeric columns), with the intercept first
    levels: "csr_array"  # (groups, the other columns)

    @property
    def cells(self) -> int:
        """The number of sums that it holds."""
        return int(self.sums.size + self.levels.nnz)

    def take(self, groups: Ints) -> "GroupSums":
        """Copy the groups at these places."""
        return GroupSums(self.ids[groups], self.sums.take(groups, axis=0), self.levels[groups])

    def products(self) -> Floats:
        """Return the sum of the outer products of the groups' sums, with the intercept first."""
        groups, width = self.levels.shape
        sparse_products = np.square(np.diff(self.levels.indptr), dtype=float).sum()
        if _SPARSE_COST * sparse_products <= groups * width**2:
            among_levels = (self.levels.T @ self.levels).toarray()
        else:
            among_levels, step = np.zeros((width, width)), max(_DENSE_CELLS // width, 1)
            for start in range(0, groups, step):
                part = self.levels[start : start + step].toarray()
                among_levels += part.T @ part
        mixed = self.levels.T @ self.sums
        return np.block([[self.sums.T @ self.sums, mixed.T], [mixed, among_levels]])


class _LevelSums:
    """The sums of the levels' columns, by the place of each group.

    The first groups have a cell for every level, since that is quickest where they are all that
    there are. The values of later groups wait in a list until they outnumber the sparse sums.
    """

    def __init__(self, width: int, places: int) -> None:
        from scipy.sparse import csr_array

        self._first = np.zeros((min(_DENSE_CELLS // max(width, 1), places), width))
        self._later = csr_array((0, width))
        self._waiting: list[tuple[Floats, Ints, Ints]] = []
        self._waiting_cells = 0

    @property
    def cells(self) -> int:
        """The number of values that it holds for the later groups."""
        return int(self._later.nnz + self._waiting_cells)

    def add(self, places: Ints, columns: Ints, values: Floats) -> None:
        """Add each value to its cell. Cells may repeat."""
        first, width = self._first.shape
        later = places >= first
        if later.any():
            rows = (places[later] - first).astype(np.int32)
            self._waiting.append((values[later], rows, columns[later].astype(np.int32)))
            self._waiting_cells += len(rows)
            if self._waiting_cells > max(self._later.nnz, _DENSE_CELLS):
                self._sum_waiting()
            early = np.flatnonzero(~later)
            places, columns, values = places[early], columns[early], values[early]
        add_at(self._first, places * width + columns, values)

    def _sum_waiting(self) -> None:
        from scipy.sparse import csr_array

        values, rows, columns = map(np.concatenate, zip(*self._waiting, strict=True))
        self._waiting, self._waiting_cells = [], 0
        shape = max(self._later.shape[0], int(rows.max()) + 1), self._later.shape[1]
        self._later = _lengthen(self._later, shape[0]) + csr_array((values, (rows, columns)), shape)

    def total(self, groups: int) -> "csr_array":
        """Return the sums so far: (groups, width)."""
        from scipy.sparse import csr_array, vstack

        if self._waiting:
            self._sum_waiting()
        parts = [csr_array(self._first[:groups]), self._later]
        return _lengthen(csr_array(vstack(parts, format="csr")), groups)


def _lengthen(matrix: "csr_array", rows: int) -> "csr_array":
    """Add empty rows, until there are so many."""
    from scipy.sparse import csr_array

    starts = np.pad(matrix.indptr, (0, rows - matrix.shape[0]), "edge")
    return csr_array((matrix.data, matrix.indices, starts), (rows, matrix.shape[1]))


class RunningSums:
    """Sums that are added to in place. Its memory is only touched as groups arrive.

    The hash table is its own, since those of pandas and Arrow cannot grow from batch to batch.
    """

    def __init__(self, numeric: int, levels: int, most_groups: int) -> None:
        self._count = 0
        self._ids = np.empty(most_groups + 1, np.int64)  # place 0 stands for an empty slot
        self._sums = np.zeros((most_groups + 1, 1 + numeric))
        self._levels = _LevelSums(levels, most_groups)
        self._slots = np.zeros(2 << most_groups.bit_length(), np.int32)
        self._chosen_row = np.empty(most_groups + 1, np.int32)  # one of each group's latest rows
        self._distinct_share = 0.0  # the groups among the latest rows, as a share of those rows

    @property
    def total(self) -> GroupSums:
        """The sums so far, of which the dense ones are views."""
        own = slice(1, self._count + 1)
        return GroupSums(self._ids[own], self._sums[own], self._levels.total(self._count))

    @property
    def room(self) -> int:
        """How many more groups it can take."""
        return len(self._ids) - 1 - self._count

    @property
    def sparse_cells(self) -> int:
        """How many sparse sums of levels it holds, which `room` does not limit."""
        return self._levels.cells

    def _places(self, ids: Ints) -> Ints:
        """Find the place of each of these ids, by linear probing. New ids get new ones."""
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
        """Add to the dense sums of these places. Only place 0, which is no group's, may repeat."""
        as_one = f"V{8 * sums.shape[1]}"  # NumPy moves a row much faster as one item
        rows = self._sums.view(as_one)[:, 0]
        for own in self._stretches(len(places)):
            known = self._sums.take(places[own], axis=0)
            known += sums[own]
            rows.put(places[own], known.view(as_one))

    def _stretches(self, rows: int) -> list[slice]:
        """Cut so many rows of dense sums into parts that stay in the cache."""
        step = max(_CACHED_CELLS // self._sums.shape[1], 1)
        return [slice(start, start + step) for start in range(0, rows, step)]

    def add_sums(self, part: GroupSums) -> None:
        """Add sums that were taken elsewhere."""
        places = self._places(part.ids)
        self._add(places, part.sums)
        if part.levels.nnz:
            by_cell = np.repeat(places - 1, np.diff(part.levels.indptr))
            self._levels.add(by_cell, part.levels.indices, part.levels.data)

    def add_rows(self, ids: Ints, block: Block, factors: Floats) -> None:
        """Add each row's [1 x], times its factor, to the sum of the group with its id."""
        add = self._add_singly if self._distinct_share > _MOSTLY_DISTINCT else self._add_by_group
        places, groups = add(ids, block.numeric, factors)
        self._distinct_share = groups / max(len(ids), 1)
        for start, part in block.indicator_at.items():
            columns = start - len(block.numeric) + part.codes
            self._levels.add(places - 1, columns, part.times(factors))

    def _add_by_group(self, ids: Ints, numeric: Floats, factors: Floats) -> tuple[Ints, int]:
        """Add the dense sums of each group. Return the rows' places, and the number of groups."""
        from pandas import factorize
        from scipy.sparse import csc_array

        codes, distinct = factorize(ids)
        places = self._places(distinct)
        by_group = csc_array((factors, codes, np.arange(len(ids) + 1)), (len(distinct), len(ids)))
        self._add(places, np.asarray(by_group @ _with_intercept(numeric)))
        return places[codes], len(distinct)

    def _add_singly(self, ids: Ints, numeric: Floats, factors: Floats) -> tuple[Ints, int]:
        """Do the same in half the time where few rows share a group, by summing only those."""
        places, rows = self._places(ids), np.arange(len(ids), dtype=np.int32)
        self._chosen_row[places] = rows
        repeats = np.flatnonzero(self._chosen_row[places] != rows)
        self._add_by_group(ids[repeats], numeric[:, repeats], factors[repeats])
        others = places.copy()
        others[repeats] = 0  # whose sums are never read
        for own in self._stretches(len(ids)):
            self._add(others[own], _with_intercept(numeric[:, own] * factors[own], factors[own]))
        return places, len(ids) - len(repeats)


def _with_intercept(columns: Floats, intercept: Floats | float = 1) -> Floats:
    """Lay out columns (any, rows) by row, after the intercept's: (rows, 1 + any)."""
    rows = np.empty((columns.shape[1], 1 + len(columns)))
    rows[:, 0], rows[:, 1:] = intercept, columns.T
    return rows


def merge_group_sums(parts: list[GroupSums]) -> GroupSums:
    """Add up sums whose groups may overlap."""
    if len(parts) == 1:
        return parts[0]
    numeric, levels = parts[0].sums.shape[1] - 1, parts[0].levels.shape[1]
    running = RunningSums(numeric, levels, sum(len(part.ids) for part in parts))
    for part in parts:
        running.add_sums(part)
    return running.total

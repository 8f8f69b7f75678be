"""Which subset a row belongs to, and the random numbers that are fixed for each row.

Both depend only on the seed, the row's file and its position there. So a fit is the same on every
engine and with any number of tasks, and a task that is run again does the same work.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.lib.stride_tricks import sliding_window_view

from dcbms.arrays import Floats, Ints
from dcbms.io.source import Batch
from dcbms.terms.labels import labels
from dcbms.terms.row_order import RowOrder, Stretch

NO_GROUP = "(missing)"

_SPARSE_POSITIONS = 16  # with rows farther apart, assigning the positions between would not pay
_ONLY_RUN = np.zeros(1, int)


def _hash_text(seed: int, text: str) -> int:
    digest = hashlib.blake2b(f"{seed}/{text}".encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, "little")


def splitmix(positions: Ints, stream: int) -> Ints:
    """Return 53 random bits for each of these positions in one stream of SplitMix64."""
    bits = np.asarray(positions, np.int64).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits += np.uint64(stream)
    shifted = np.empty_like(bits)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits ^= np.right_shift(bits, np.uint64(shift), out=shifted)
        bits *= np.uint64(factor)
    bits ^= np.right_shift(bits, np.uint64(31), out=shifted)
    bits >>= np.uint64(11)
    return np.asarray(bits.view(np.int64))


def random_keys(batch: Batch, seed: int, purpose: str) -> Floats:
    """Return a uniform number in [0, 1) for each row. Each purpose has independent ones."""
    return splitmix(batch.positions, _hash_text(seed, f"{purpose}/{batch.file}")) * 2.0**-53


def _are_consecutive(positions: Ints) -> bool:
    spans_its_rows = len(positions) and positions[-1] - positions[0] == len(positions) - 1
    return bool(spans_its_rows and (positions[1:] > positions[:-1]).all())


class Arrangement(NamedTuple):
    """Some rows, sorted by their subsets."""

    order: RowOrder  # of the rows of the batches
    subset_ends: Ints  # (subsets,): where each subset's rows end
    groups: Ints | None  # the group of `split_by`, in the batches' order


@dataclass(frozen=True)
class Partitioner:
    """Assigns rows to subsets: at random, or by the groups of `split_by`."""

    subsets: int
    seed: int
    column: str | None = None  # each value of this column is a group
    by_file: bool = False  # each file is a group
    groups: tuple[str, ...] = ()  # all groups, unless they are too many to list
    subset_of_group: tuple[int, ...] = ()
    changes: tuple[int, ...] = ()  # the subsets with which a lasting change in the table begins
    run_length: int = 1  # so many adjacent rows are dealt together, unless rows are grouped

    @property
    def grouped(self) -> bool:
        """Whether the rows of a group stay together."""
        return self.by_file or self.column is not None

    def groups_by_subset(self) -> list[list[str]]:
        """List the names of the groups in each subset."""
        groups: list[list[str]] = [[] for _ in range(self.subsets)]
        for group, subset in zip(self.groups, self.subset_of_group, strict=True):
            groups[subset].append(group)
        return groups

    def arrange(self, batches: Sequence[Batch]) -> Arrangement:
        """Put the rows of some batches in the order of their subsets, and else as they came."""
        if len(batches) == 1 and not self.grouped and _are_consecutive(batches[0].positions):
            return self._arrange_consecutive(batches[0])  # as in large files, and with no sort
        subsets, groups = zip(*map(self.assign, batches), strict=True)
        subset = np.concatenate(subsets)
        # The narrowest type makes the stable sort a radix sort of a byte or two.
        order = np.argsort(subset.astype(np.min_scalar_type(self.subsets)), kind="stable")
        ends = subset.searchsorted(np.arange(self.subsets, dtype=subset.dtype), "right", order)
        group = np.concatenate(groups) if self.grouped else None
        return Arrangement(RowOrder.of(order), ends, group)

    def assign(self, batch: Batch) -> tuple[Ints, Ints | None]:
        """Return each row's subset and, if rows are grouped, its group's place in `groups`.

        A group that is not listed has the place after the last, and a subset by its name's hash.
        """
        if not self.grouped:
            return self._assign_at_random(batch), None
        if self.column is None:
            codes, names = np.zeros(len(batch.positions), int), pa.array([batch.file])
        else:
            codes, names = labels(batch.data.column(self.column))
        names = names.fill_null(NO_GROUP)
        group = pc.index_in(names, self._group_array).fill_null(len(self.groups)).to_numpy()
        subset = np.append(self.subset_of_group, 0).astype(np.int16)[group]
        present = np.bincount(codes, minlength=len(names)) > 0
        unlisted = np.flatnonzero(present & (group == len(self.groups)))
        subset[unlisted] = [
            _hash_text(self.seed, name) % self.subsets for name in names.take(unlisted).to_pylist()
        ]
        return subset[codes], group[codes]

    @cached_property
    def _group_array(self) -> pa.Array:
        return pa.array(self.groups, pa.string())

    def _assign_at_random(self, batch: Batch) -> Ints:
        """Send each round of R consecutive runs to the R subsets, starting from a random one.

        So subsets are equal in size and alike on a sorted table, and no period can line up with R.
        """
        runs, count = batch.positions // self.run_length, self.subsets
        low, high = int(runs.min()), int(runs.max())
        if high - low > _SPARSE_POSITIONS * len(runs):
            starts = splitmix(runs // count, _hash_text(self.seed, batch.file))
            return ((starts + runs) % count).astype(np.int16)
        starts = self._first_subsets(batch.file, low, high)  # one random number for each round
        subsets = self._rotations[starts].ravel()
        return np.asarray(subsets.take(runs - (low - low % count)))

    def _first_subsets(self, file: str, low: int, high: int) -> Ints:
        """Return the subset at which each round starts, from that of run `low` to `high`'s."""
        rounds = np.arange(low // self.subsets, high // self.subsets + 1)
        return splitmix(rounds, _hash_text(self.seed, file)) % self.subsets

    @cached_property
    def _rotations(self) -> Ints:
        """The subsets in each cyclic order (R, R). Row i starts from subset i."""
        return sliding_window_view(
            np.tile(np.arange(self.subsets, dtype=np.int16), 2), self.subsets
        )

    def _sort_runs(self, file: str, low: int, high: int) -> tuple[Ints, Ints]:
        """Sort the runs from `low` to `high` by subset, which each round's rotation tells.

        Return the runs, counted from `low`, and where each subset's share of them ends.
        """
        count, starts = self.subsets, self._first_subsets(file, low, high)
        first_runs = np.arange(len(starts)) * count - low % count
        runs = np.add(self._rotations[-starts % count].T, first_runs, order="C")  # (R, rounds)
        present = np.ones(runs.shape, bool)
        for end in 0, -1:  # only these rounds can be cut short
            present[:, end] = (runs[:, end] >= 0) & (runs[:, end] <= high - low)
        return runs[present], np.count_nonzero(present, axis=1).cumsum()

    def _arrange_consecutive(self, batch: Batch) -> Arrangement:
        """Arrange rows without gaps by whole runs. The first run and the last may be cut short."""
        length, rows = self.run_length, len(batch.positions)
        low, skipped = divmod(int(batch.positions[0]), length)
        high = int(batch.positions[-1]) // length
        runs, run_ends = self._sort_runs(batch.file, low, high)

        head = min(-skipped % length, rows)
        tail = (rows - head) % length
        whole, short = slice(head, rows - tail), {}
        if head:
            runs -= 1  # so that the whole runs count from 0
            short[int(runs.argmin())] = Stretch(slice(head), head, _ONLY_RUN)
        if tail:
            short[int(runs.argmax())] = Stretch(slice(rows - tail, rows), tail, _ONLY_RUN)

        stretches, start, ends = [], 0, run_ends * length
        for place, stretch in sorted(short.items()):
            stretches += [Stretch(whole, length, runs[start:place]), stretch]
            ends[run_ends > place] -= length - stretch.run_length
            start = place + 1
        stretches.append(Stretch(whole, length, runs[start:]))
        order = RowOrder([stretch for stretch in stretches if len(stretch.runs)])
        return Arrangement(order, ends, None)

"""Which subset a row belongs to."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.lib.stride_tricks import sliding_window_view

from dcbms.arrays import Floats, Ints
from dcbms.io.source import Batch
from dcbms.terms.labels import labels

NO_GROUP = "(missing)"

_SPARSE = 16  # with wider gaps between the rows, dealing the rows between them would not pay


def _key(seed: int, text: str) -> int:
    digest = hashlib.blake2b(f"{seed}/{text}".encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, "little")


def mixed(values: Ints, key: int) -> Ints:
    """The SplitMix64 generator's output at these positions of the stream `key`: 53 random bits."""
    bits = np.asarray(values, np.int64).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits += np.uint64(key)
    shifted = np.empty_like(bits)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits ^= np.right_shift(bits, np.uint64(shift), out=shifted)
        bits *= np.uint64(factor)
    bits ^= np.right_shift(bits, np.uint64(31), out=shifted)
    bits >>= np.uint64(11)
    return np.asarray(bits.view(np.int64))


def random_keys(batch: Batch, seed: int, purpose: str = "pilot") -> Floats:
    """A number in [0, 1) for each row, fixed by the seed and the row's place."""
    return mixed(batch.positions, _key(seed, f"{purpose}/{batch.file}")) * 2.0**-53


@dataclass(frozen=True)
class Partitioner:
    """Assigns rows to subsets: at random, or by the groups of `split_by`."""

    subsets: int
    seed: int
    column: str | None = None  # keep each value of this column within one subset
    by_file: bool = False
    groups: tuple[str, ...] = ()  # all groups, unless they are too many to list
    subset_of_group: tuple[int, ...] = ()  # the subset of each

    @property
    def grouped(self) -> bool:
        return self.by_file or self.column is not None

    @cached_property
    def _known(self) -> pa.Array:
        return pa.array(self.groups, pa.string())

    def assign(self, batch: Batch) -> tuple[Ints, Ints | None]:
        """Each row's subset, and its place in `groups`: past their end if it is not listed."""
        if not self.grouped:
            return self._at_random(batch), None
        if self.column is None:
            codes, names = np.zeros(len(batch.positions), int), pa.array([batch.file])
        else:
            codes, names = labels(batch.data.column(self.column))
        names = names.fill_null(NO_GROUP)
        group = pc.index_in(names, self._known).fill_null(len(self.groups)).to_numpy()
        home = np.append(self.subset_of_group, 0).astype(np.int16)[group]
        used = np.bincount(codes, minlength=len(names)) > 0
        unlisted = np.flatnonzero(used & (group == len(self.groups)))
        home[unlisted] = [
            _key(self.seed, n) % self.subsets for n in names.take(unlisted).to_pylist()
        ]
        return home[codes], group[codes]

    def _at_random(self, batch: Batch) -> Ints:
        """Each R consecutive rows go to the R subsets, starting from a random one.

        So subsets are equal in size and alike on a sorted table, and no period can line up with R.
        """
        positions, count, key = batch.positions, self.subsets, _key(self.seed, batch.file)
        low, high = int(positions.min()), int(positions.max())
        if high - low > _SPARSE * len(positions):
            return ((mixed(positions // count, key) + positions) % count).astype(np.int16)
        starts = mixed(np.arange(low // count, high // count + 1), key) % count
        turns = sliding_window_view(np.arange(2 * count, dtype=np.int16) % count, count)
        return np.asarray(turns[starts].ravel().take(positions - (low - low % count)))

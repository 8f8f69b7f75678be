"""A look at the table before the scan: its levels, and a pilot sample."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from dcbms.arrays import Bools, Floats, Ints
from dcbms.io import arrow_types
from dcbms.io.source import Batch
from dcbms.limits import LIMITS
from dcbms.passes.base import Pass
from dcbms.passes.partition import random_keys
from dcbms.terms.labels import labels
from dcbms.terms.variable import Values, Variable

_ROWS_A_GROUP = 20
_MOST_GROUPS = 2000  # of one column, for which the sample keeps extra rows


@dataclass
class ColumnProfile:
    """`levels` counts each categorical's values, null included; None where there are too many."""

    rows: int = 0
    file_rows: Counter[str] = field(default_factory=Counter)
    levels: dict[str, Counter[str | None] | None] = field(default_factory=dict)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)  # of finite values
    gaps: Counter[str] = field(default_factory=Counter)  # the numbers' other values
    samples: list[tuple[pa.RecordBatch, Floats]] = field(default_factory=list)  # with random keys

    @property
    def sample(self) -> pa.RecordBatch:
        """The sampled rows of a finished survey, in the order of their keys."""
        return self.samples[0][0]

    def count(self, column: str, more: Counter[str | None] | None) -> None:
        known = self.levels.setdefault(column, Counter())
        if known is not None and more is not None:
            known.update(more)
        if known is None or more is None or len(known) > LIMITS.counted_levels:
            self.levels[column] = None

    def has_gaps(self, variable: Variable) -> bool:
        """Whether any surveyed row lacks a variable."""
        name = variable.line.name
        return bool(self.gaps[name] or None in (self.levels.get(name) or ()))

    def stretch(self, name: str, low: float, high: float) -> None:
        """Widen a variable's range to hold these values."""
        known = self.ranges.get(name, (low, high))
        self.ranges[name] = min(low, known[0]), max(high, known[1])


@dataclass(frozen=True)
class ProfilePass(Pass[Batch, ColumnProfile, ColumnProfile]):
    """The sample is the rows with the lowest random keys, and the lowest few of every group.

    That makes it the same whatever the tasks, the batches and the order in which they are merged.
    """

    numbers: tuple[Variable, ...]
    categoricals: tuple[Variable, ...]
    sample_rows: int  # 0: only count levels
    seed: int
    share: float = 1.0  # rows whose key is above this are known not to be among the lowest
    also: tuple[str, ...] = ()  # more columns for the sample to hold
    light = True

    @property
    def columns(self) -> list[str]:
        own = (variable.column for variable in (*self.numbers, *self.categoricals))
        return list(dict.fromkeys([*self.also, *own]))

    def emit(self, task: int, items: Iterable[Batch]) -> Iterator[tuple[int, ColumnProfile]]:
        found, share = ColumnProfile(), self.share
        for batch in items:
            found.rows += len(batch.data)
            found.file_rows[batch.file] += len(batch.data)
            values = Values(batch.data)
            for variable in self.categoricals:
                if found.levels.get(variable.name, True) is not None:
                    found.count(variable.name, _counted(values.of_categorical(variable)))
            if not self.sample_rows:
                continue
            for variable in self.numbers:
                finite = values(variable)
                if not np.isfinite([finite.min(), finite.max()]).all():
                    finite = finite[np.isfinite(finite)]
                    found.gaps[variable.name] += len(batch.data) - len(finite)
                if len(finite):
                    found.stretch(variable.name, float(finite.min()), float(finite.max()))
            numbers = random_keys(batch, self.seed)
            kept = (numbers <= share) | self._extras(batch.data, numbers, found, share)
            found.samples.append((arrow_types.decoded(batch.data.filter(kept)), numbers[kept]))
            if sum(len(numbers) for _, numbers in found.samples) > 5 * self.sample_rows:
                share = min(share, float(self._thin(found)[1][: self.sample_rows][-1]))
        self._thin(found)
        yield 0, found

    def finish(self, key: int, merged: ColumnProfile | None) -> ColumnProfile:
        return merged or ColumnProfile()

    def merge(self, first: ColumnProfile, second: ColumnProfile) -> ColumnProfile:
        found, other = first, second
        found.rows += other.rows
        found.file_rows.update(other.file_rows)
        found.gaps.update(other.gaps)
        for column, counts in other.levels.items():
            found.count(column, counts)
        for name, (low, high) in other.ranges.items():
            found.stretch(name, low, high)
        found.samples += other.samples
        self._thin(found)
        return found

    def _thin(self, found: ColumnProfile) -> tuple[pa.RecordBatch | None, Floats]:
        """Leave one sample, in the order of its keys."""
        if not found.samples:
            return None, np.empty(0)
        data = _joined([data for data, _ in found.samples])
        numbers = np.concatenate([numbers for _, numbers in found.samples])
        order = np.argsort(numbers)
        if len(order) > self.sample_rows:
            share = float(numbers[order[self.sample_rows - 1]])
            order = order[((numbers <= share) | self._extras(data, numbers, found, share))[order]]
        found.samples = [(data.take(order), numbers[order])]
        return found.samples[0]

    def _extras(
        self, data: pa.RecordBatch, numbers: Floats, found: ColumnProfile, share: float
    ) -> Bools:
        """The first rows of each level, and of each magnitude of a number with zeros or gaps."""
        extra = np.zeros(len(data), bool)
        if share >= 1:
            return extra
        order, values = np.argsort(numbers), Values(data)
        for variable in self.numbers:
            if not values(variable).all() or found.gaps[variable.name]:
                sizes = (values(variable).view(np.int64) >> 54).astype(np.int16)  # sign and scale
                extra[order[_first_of_each(sizes[order])]] = True
        for variable in self.categoricals:
            if len(found.levels[variable.name] or range(_MOST_GROUPS + 1)) <= _MOST_GROUPS:
                codes = labels(values.of_categorical(variable))[0][order]
                extra[order[_first_of_each(codes)]] = True
        return extra


def _joined(parts: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    if len(parts) == 1:
        return parts[0]
    columns = [pa.concat_arrays(pieces) for pieces in zip(*(p.columns for p in parts), strict=True)]
    return pa.RecordBatch.from_arrays(columns, parts[0].schema.names)


def _first_of_each(codes: Ints) -> Ints:
    grouped = np.argsort(codes, kind="stable")
    ordered, early = codes[grouped], np.ones(len(codes), bool)
    early[_ROWS_A_GROUP:] = ordered[_ROWS_A_GROUP:] != ordered[:-_ROWS_A_GROUP]
    return grouped[early]


def _counted(values: pa.Array) -> Counter[str | None]:
    codes, names = labels(values)
    times = np.bincount(codes, minlength=len(names))
    used = np.flatnonzero(times)
    counts: Counter[str | None] = Counter()
    for name, count in zip(names.take(used).to_pylist(), times[used].tolist(), strict=True):
        counts[name] += count
    return counts

"""The pass that profiles a table before the scan: its levels, ranges and a pilot sample."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa

from dcbms.arrays import Bools, Floats, Ints
from dcbms.io import arrow_types
from dcbms.io.source import Batch, enlargement_for
from dcbms.limits import LIMITS
from dcbms.passes.base import Pass
from dcbms.passes.partition import random_keys
from dcbms.passes.reservoir import Reservoir
from dcbms.terms.bases import Categorical, Variable
from dcbms.terms.columns import ColumnReader
from dcbms.terms.labels import labels

_ROWS_A_STRATUM = 20
_MOST_STRATA = 2000  # of one categorical, for which the sample keeps extra rows
_HELD_SAMPLES = 5  # a task thins its candidates when they are this many times the sample


def _join_batches(batches: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    if len(batches) == 1:
        return batches[0]
    by_column = zip(*(batch.columns for batch in batches), strict=True)
    columns = [pa.concat_arrays(pieces) for pieces in by_column]
    return pa.RecordBatch.from_arrays(columns, batches[0].schema.names)


@dataclass
class ColumnProfile:
    """What a profile found. All but `file_rows` is by the name of a variable."""

    rows: int = 0
    file_rows: Counter[str] = field(default_factory=Counter)
    # The rows of each of a categorical's values, null included; None where there are too many.
    levels: dict[str, Counter[str | None] | None] = field(default_factory=dict)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)  # of finite values
    missing: Counter[str] = field(default_factory=Counter)  # a number's other values
    reservoir: Reservoir[pa.RecordBatch] = field(
        default_factory=lambda: Reservoir(0, _join_batches)
    )

    @property
    def sample(self) -> pa.RecordBatch:
        """The uniform sample in random order, and then the extra rows of rare strata."""
        return self.reservoir.sample

    def has_missing(self, variable: Variable) -> bool:
        """Whether any profiled row lacks a variable."""
        if variable.by_level and not isinstance(variable, Categorical):
            return False
        name = variable.base.name
        return self.missing[name] > 0 or None in (self.levels.get(name) or ())

    def is_empty(self, variable: Variable) -> bool:
        """Whether every profiled row lacks a variable."""
        base = variable.base
        if base.by_level:  # whose levels another pass lists
            return False
        if not base.categorical:
            return base.name not in self.ranges
        counts = self.levels[base.name]
        return counts is not None and set(counts) <= {None}

    def add_levels(self, name: str, counts: Counter[str | None] | None) -> None:
        """Add to the counts of a categorical's values, and give up once they are too many."""
        known = self.levels.setdefault(name, Counter())
        if known is not None and counts is not None:
            known.update(counts)
        if known is None or counts is None or len(known) > LIMITS.counted_levels:
            self.levels[name] = None

    def add_range(self, name: str, low: float, high: float) -> None:
        """Widen a number's range to hold these values."""
        known_low, known_high = self.ranges.get(name, (low, high))
        self.ranges[name] = min(low, known_low), max(high, known_high)


class _Tally:
    """Counts one categorical's rows by their codes, for as long as batches share their labels."""

    def __init__(self, name: str, profile: ColumnProfile) -> None:
        self._name, self._profile = name, profile
        self._labels: pa.Array | None = None
        self._rows = np.zeros(0, int)

    def add(self, codes: Ints, names: pa.Array) -> None:
        """Count a batch, whose codes index these labels."""
        if self._labels is None or not self._labels.equals(names):
            self.flush()
            self._labels, self._rows = names, np.zeros(len(names), int)
        self._rows += np.bincount(codes, minlength=len(names))

    def flush(self) -> None:
        """Move the counts so far into the profile."""
        if self._labels is None:
            return
        present = np.flatnonzero(self._rows)
        names, rows = self._labels.take(present).to_pylist(), self._rows[present].tolist()
        counts: Counter[str | None] = Counter()
        for name, count in zip(names, rows, strict=True):
            counts[name] += count  # several codes may share a label
        self._profile.add_levels(self._name, counts)
        self._labels = None


@dataclass(frozen=True)
class ProfilePass(Pass[Batch, ColumnProfile, ColumnProfile]):
    """Counts the levels of categoricals, and samples the rows.

    Besides its uniform part, the sample has the first few rows of every stratum, so that the screen
    sees rare ones. A stratum is a level, or one magnitude of a number with zeros or missing values.
    It also has the rows with the least and the greatest value of each number.
    """

    numbers: tuple[Variable, ...]
    categoricals: tuple[Categorical, ...]
    sample_rows: int  # with 0, only the levels are counted
    seed: int
    threshold: float = 1.0  # a row with a higher key is known not to be in the uniform sample
    other_columns: tuple[str, ...] = ()  # which the sample must hold too
    light = True

    @property
    def columns(self) -> list[str]:
        own = [variable.column for variable in (*self.numbers, *self.categoricals)]
        return list(dict.fromkeys([*self.other_columns, *own]))

    @property
    def enlargement(self) -> int:
        return 1 if self.sample_rows else enlargement_for(len(self.columns))

    def emit(self, task: int, items: Iterable[Batch]) -> Iterator[tuple[int, ColumnProfile]]:
        reservoir = Reservoir(self.sample_rows, _join_batches, self.threshold)
        profile = ColumnProfile(reservoir=reservoir)
        tallies = {variable.name: _Tally(variable.name, profile) for variable in self.categoricals}
        for batch in items:
            profile.rows += len(batch.data)
            profile.file_rows[batch.file] += len(batch.data)
            reader = ColumnReader(batch.data)
            for variable in self.categoricals:
                if profile.levels.get(variable.name, Counter()) is not None:
                    tallies[variable.name].add(*labels(variable.read_labels(reader)))
            if self.sample_rows:
                for tally in tallies.values():  # the sample needs to know how many levels there are
                    tally.flush()
                self._measure_numbers(reader, profile)
                self._sample(batch, profile)
        for tally in tallies.values():
            tally.flush()
        self._thin(profile)
        yield 0, profile

    def merge(self, first: ColumnProfile, second: ColumnProfile) -> ColumnProfile:
        first.rows += second.rows
        first.file_rows.update(second.file_rows)
        first.missing.update(second.missing)
        for name, counts in second.levels.items():
            first.add_levels(name, counts)
        for name, (low, high) in second.ranges.items():
            first.add_range(name, low, high)
        first.reservoir.absorb(second.reservoir)
        self._thin(first)
        return first

    def finish(self, key: int, merged: ColumnProfile | None) -> ColumnProfile:
        return merged or ColumnProfile()

    def _measure_numbers(self, reader: ColumnReader, profile: ColumnProfile) -> None:
        for variable in self.numbers:
            values = variable.read(reader)
            low, high = values.min(), values.max()
            if not np.isfinite([low, high]).all():
                finite = np.isfinite(values)
                profile.missing[variable.name] += int(np.count_nonzero(~finite))
                values = values[finite]
                low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
            if len(values):
                profile.add_range(variable.name, float(low), float(high))

    def _sample(self, batch: Batch, profile: ColumnProfile) -> None:
        reservoir = profile.reservoir
        keys = random_keys(batch, self.seed, "pilot")
        kept = keys <= reservoir.threshold
        if reservoir.threshold < 1:
            kept |= self._first_of_strata(profile, batch.data, keys)
        reservoir.add(arrow_types.decode_batch(batch.data.filter(kept)), keys[kept])
        if reservoir.held > _HELD_SAMPLES * self.sample_rows:
            self._thin(profile)

    def _thin(self, profile: ColumnProfile) -> None:
        profile.reservoir.thin(also_keep=partial(self._first_of_strata, profile))

    def _first_of_strata(self, profile: ColumnProfile, data: pa.RecordBatch, keys: Floats) -> Bools:
        """Mark the rows with the lowest few keys in each stratum."""
        reader, order = ColumnReader(data), np.argsort(keys)
        first = np.zeros(len(data), bool)
        for variable in self.numbers:
            values = variable.read(reader)
            finite = np.isfinite(values)
            for signed in values, -values:
                known = signed if finite.all() else np.where(finite, signed, -np.inf)
                first[np.argmax(known)] = True
            if not values.all() or profile.missing[variable.name]:
                # The top ten bits of a double are its sign and its exponent in steps of 16 times.
                magnitudes = (values.view(np.int64) >> 54).astype(np.int16)
                first[order[_first_of_each(magnitudes[order])]] = True
        for categorical in self.categoricals:
            counts = profile.levels[categorical.name]
            if counts and len(counts) <= _MOST_STRATA:
                codes, _ = labels(categorical.read_labels(reader))
                first[order[_first_of_each(codes[order])]] = True
        return first


def _first_of_each(codes: Ints) -> Ints:
    """Return the places of the first few occurrences of each code."""
    if codes.max(initial=0) < 2**15:
        codes = codes.astype(np.int16)  # which NumPy sorts by radix, many times faster
    by_code = np.argsort(codes, kind="stable")
    ordered = codes[by_code]
    early = np.ones(len(codes), bool)
    early[_ROWS_A_STRATUM:] = ordered[_ROWS_A_STRATUM:] != ordered[:-_ROWS_A_STRATUM]
    return by_code[early]

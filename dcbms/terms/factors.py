"""Factors: categoricals that are summed by level, and so may have millions of levels.

A factor has no columns in X. Its levels are whole numbers where all can be, and else text. They
are matched as those of any categorical are, so 7, 7.0 and " 7" are one level.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dcbms.arrays import Bools, Floats, Ints
from dcbms.io.arrow_types import numbers, plain
from dcbms.terms.bases import MISSING_CODE, MISSING_LEVEL, UNKNOWN_CODE, Variable
from dcbms.terms.columns import ColumnReader, kind_of
from dcbms.terms.labels import (
    RecentDictionaries,
    distinct_values,
    labels,
    labels_of,
    level_keys,
    number_labels,
)

_WHOLE = r"^(0|-?[1-9]\d{0,17})$"
_LOOKUP_SPREAD = 8  # numbers that span at most this many times their count are found by position


def _are_small_integers(kind: pa.DataType) -> bool:
    return bool(types.is_integer(kind) and kind != pa.uint64())


def _whole_numbers(values: pa.Array) -> pa.Array | None:
    """Return a column's values as integers, if that is plain from their type or their values."""
    if _are_small_integers(plain(values.type)):
        return values.cast(plain(values.type)).cast(pa.int64())
    if not types.is_floating(values.type):
        return None
    floats = numbers(values)
    missing = np.isnan(floats)
    if not (missing | ((np.abs(floats) < 2**53) & (floats == np.rint(floats)))).all():
        return None
    return pa.array(np.where(missing, 0, floats).astype(np.int64), mask=missing)


class _Lookup:
    """Finds values among some distinct ones. It is whole once made, so threads may share it."""

    def __init__(self, known: Any) -> None:
        self._table: Ints | None = None
        if known.dtype == np.int64 and len(known):
            self._low, self._high = int(known.min()), int(known.max())
            if self._high - self._low <= _LOOKUP_SPREAD * len(known):
                self._table = np.full(self._high - self._low + 1, -1, np.int32)
                self._table[known - self._low] = np.arange(len(known))
                return
        import pandas as pd

        self._index = pd.Index(known, dtype=known.dtype)
        self._index.get_indexer(self._index[:1])  # which builds its hash table

    def places(self, values: Any) -> Ints:
        """Return each value's place, or -1."""
        if self._table is None:
            import pandas as pd

            return np.asarray(self._index.get_indexer(pd.Index(values, dtype=values.dtype)))
        places: Ints = self._table.take(values - self._low, mode="clip").astype(np.intp)
        places[(values < self._low) | (values > self._high)] = -1
        return places


def _as_objects(text: pa.Array) -> Any:
    return text.to_numpy(zero_copy_only=False)


@dataclass(frozen=True, eq=False)
class LevelList:
    """A factor's levels. Later ones are added at the end, so each keeps its place."""

    values: pa.Array = field(default_factory=lambda: pa.array([], pa.int64()))  # or text

    def __len__(self) -> int:
        return len(self.values)

    def __getstate__(self) -> dict[str, pa.Array]:
        """Leave the look-ups out of a pickle, since a task can make them as quickly."""
        return {"values": self.values}

    @property
    def is_text(self) -> bool:
        return bool(types.is_string(self.values.type))

    @cached_property
    def _lookup(self) -> _Lookup:
        return _Lookup(_as_objects(level_keys(self.values) if self.is_text else self.values))

    @cached_property
    def _by_number(self) -> pa.Array:
        return number_labels(self.values)

    @cached_property
    def _recent(self) -> RecentDictionaries:
        return RecentDictionaries()

    def codes(self, column: pa.Array) -> Ints:
        """Return each row's place among the levels, or else MISSING_CODE or UNKNOWN_CODE."""
        whole = None if self.is_text else _whole_numbers(column)
        if whole is not None:
            return self._codes_of_integers(whole)
        codes, distinct = distinct_values(column)
        return np.asarray(self._recent.get(distinct, self._codes_of_distinct).take(codes))

    def _codes_of_integers(self, whole: pa.Array) -> Ints:
        places = self._lookup.places(whole.fill_null(0).to_numpy())
        places[places < 0] = UNKNOWN_CODE
        if whole.null_count:
            places[_as_objects(whole.is_null())] = MISSING_CODE
        return places

    def _codes_of_distinct(self, distinct: pa.Array) -> Ints:
        """Return the code of each of a column's distinct values, and then that of a null."""
        names = labels_of(distinct)
        missing = _as_objects(names.is_null())
        if self.is_text:
            places = self._places_of_text(names.fill_null(""), kind_of(distinct.type) == "number")
        else:
            keys = pc.replace_substring_regex(level_keys(names), r"^(-?)0+(\d)", r"\1\2")
            whole = pc.if_else(pc.match_substring_regex(keys, _WHOLE), keys, None)
            places = self._codes_of_integers(whole.cast(pa.int64()))
        return np.where(missing, MISSING_CODE, np.where(places < 0, UNKNOWN_CODE, places))

    def _places_of_text(self, names: pa.Array, numeric: bool) -> Ints:
        """Most labels are their own keys. If they are of `numeric` values, 7 is also "007"."""
        places = self._lookup.places(_as_objects(names))
        others = np.flatnonzero(places < 0)
        places[others] = self._lookup.places(_as_objects(level_keys(names.take(others))))
        others = np.flatnonzero(places[:-1] < 0)
        if numeric and len(others):
            found = pc.index_in(names.take(others), self._by_number, skip_nulls=True)
            places[others] = found.fill_null(-1).to_numpy()
        return places

    def extended(self, distinct: pa.Array) -> "LevelList":
        """Add those of a column's distinct values that are not yet levels, in sorted order."""
        new = distinct.filter(self.codes(distinct) == UNKNOWN_CODE)
        if not len(new):
            return self
        whole = _whole_numbers(new)
        if whole is None:
            codes, names = labels(new)
            text = pc.utf8_trim_whitespace(names.take(codes)).sort()
            keys = level_keys(text)
            if not self.is_text and pc.all(pc.match_substring_regex(keys, _WHOLE)).as_py():
                whole = keys.cast(pa.int64())
            else:  # of several spellings, the first stands for all
                text = text.take(pc.index_in(pc.unique(keys), keys))
                return LevelList(pa.concat_arrays([self.values.cast(pa.string()), text]))
        added = pa.array(np.unique(whole.to_numpy())).cast(self.values.type)
        return LevelList(pa.concat_arrays([self.values, added]))


@dataclass(frozen=True, kw_only=True)
class Factor(Variable):
    """A categorical without columns. With a `missing_indicator`, place 0 is that of a null."""

    categorical = True

    levels: LevelList = field(default_factory=LevelList)  # empty until they have been listed
    absorbed: bool = False  # if not, it is shrunken

    @property
    def labelled(self) -> bool:
        return True

    @property
    def by_level(self) -> bool:
        return True

    @property
    def column_names(self) -> list[str]:
        return []

    @property
    def size(self) -> int:
        """The number of its levels, with any for missing values."""
        return len(self.levels) + self.missing_indicator

    @property
    def cells(self) -> Sequence[Any]:
        """Each level's value, or with one for missing values, its label."""
        values = self.levels.values
        if self.missing_indicator:
            values = pa.concat_arrays([pa.array([MISSING_LEVEL]), values.cast(pa.string())])
        cells: Sequence[Any] = _as_objects(values)
        return cells

    def encode(self, columns: Floats, missing: Bools | None) -> None:
        raise TypeError("a factor has no columns")

    def with_missing_indicator(self, sample: ColumnReader) -> Self:
        return replace(self, missing_indicator=True)

    def codes(self, reader: ColumnReader) -> Ints:
        """Return each row's place in `cells`, or else MISSING_CODE or UNKNOWN_CODE."""
        codes = self.levels.codes(reader.column(self.column))
        if self.missing_indicator:
            codes += codes != UNKNOWN_CODE
        return codes

"""The kinds of variable, each with its basis: the columns of X that it gives.

A variable is a column of the table, an element of a vector column, or a function of either. It has
one value in each row: a number, or for a categorical the place of its level. The scan, predictions
and plots of effects all get its columns from the classes here.
"""

import unicodedata
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcbms.arrays import Bools, Floats, Ints
from dcbms.io.arrow_types import numbers
from dcbms.terms.columns import ColumnReader, Kind, kind_of
from dcbms.terms.curves import Curve
from dcbms.terms.functions import apply_function
from dcbms.terms.labels import (
    RecentDictionaries,
    distinct_values,
    labels,
    labels_of,
    level_keys,
    number_labels,
    outcome_key,
)

OTHER_LEVEL = "(other)"
MISSING_LEVEL = "(missing)"

MISSING_CODE = -1
UNKNOWN_CODE = -2


@dataclass(frozen=True)
class Variable(ABC):
    """Where a variable's values come from, and the methods that every kind has."""

    categorical: ClassVar[bool] = False
    nonlinear: ClassVar[bool] = False

    name: str
    column: str
    _: KW_ONLY
    element: tuple[int, int] | None = None  # its index in a vector column, and the vector's length
    kind: Kind | None = None  # what the column held in the fit; None if that is not known
    function: str | None = None  # applied to each value
    time_zone: str = "UTC"  # in which `function` takes the parts of a time
    missing_indicator: bool = False  # whether a row without a value is kept, and marked

    @property
    def base(self) -> "Variable":
        """The variable that a curve is of. Any other variable is its own base."""
        return self

    @property
    def labelled(self) -> bool:
        """Whether the column's values are only ever labels, so that it can be read as text."""
        return False

    @property
    def by_level(self) -> bool:
        """Whether it is shrunken or absorbed, so that no model has columns for it."""
        return False

    @property
    @abstractmethod
    def column_names(self) -> list[str]:
        """The names of its columns, a baseline's included."""

    @property
    def column_keys(self) -> list[Hashable]:
        """What identifies each of its columns, before and after an update adds more."""
        return list(self.column_names)

    @property
    def baseline_column(self) -> int | None:
        """The place of the column that models leave out, if there is one."""
        return None

    def read(self, reader: ColumnReader) -> Floats:
        """Read its numbers (rows,), which are not finite where they are missing."""
        if self.element:
            values = reader.element(self.column, *self.element)
        else:
            values = reader.numbers(self.column)
        if self.function:
            # A date is a day of the local calendar already.
            is_date = self.kind == "time" and pa.types.is_date(reader.type_of(self.column))
            return apply_function(self.function, values, "UTC" if is_date else self.time_zone)
        return values

    @abstractmethod
    def encode(self, columns: Floats, missing: Bools | None) -> None:
        """Fill in `columns` (columns, rows), whose first row holds the values on entry.

        `missing` marks the rows without a value, and is None if there are none.
        """

    def at(self, values: Floats) -> Floats:
        """Return its columns (columns, points) at these values, of which NaN is a missing one."""
        columns = np.empty((len(self.column_names), len(values)))
        columns[0] = values
        self.encode(columns, ~np.isfinite(values))
        return columns

    @abstractmethod
    def with_missing_indicator(self, sample: ColumnReader) -> Self:
        """Extend it so that it keeps the rows without a value, given a sample of the table."""


@dataclass(frozen=True, kw_only=True)
class Numeric(Variable):
    """A number or a time. It gives one column, and a second that marks any missing values."""

    fill: float = 0.0  # stands in for a missing value

    @cached_property
    def column_names(self) -> list[str]:
        if self.missing_indicator:
            return [self.name, f"{self.name}[{MISSING_LEVEL}]"]
        return [self.name]

    def encode(self, columns: Floats, missing: Bools | None) -> None:
        if missing is not None:
            columns[0][missing] = self.fill
        if self.missing_indicator:
            columns[1] = 0 if missing is None else missing

    def with_missing_indicator(self, sample: ColumnReader) -> Self:
        """Fill missing values with the sample's median."""
        values = self.read(sample)
        values = values[np.isfinite(values)]
        fill = float(np.quantile(values, 0.5, method="lower")) if len(values) else 0.0
        return replace(self, missing_indicator=True, fill=fill)


@dataclass(frozen=True, kw_only=True)
class Categorical(Variable):
    """A variable with levels. It gives an indicator for each, and one for any missing values.

    The scan never forms those columns. It keeps each row's `codes`, the place of its one 1.
    """

    categorical = True

    levels: tuple[str, ...] = ()  # empty until the table has been profiled
    pooled: bool = False  # whether the last level stands for all that are not listed
    baseline: str | None = None  # the level that models leave out; None if they have every level
    shrunken: bool = False

    @property
    def by_level(self) -> bool:
        return self.shrunken

    @property
    def size(self) -> int:
        """The number of its levels, with any for missing values."""
        return len(self.cells)

    @property
    def labelled(self) -> bool:
        return self.function is None

    @cached_property
    def cells(self) -> tuple[str, ...]:
        """The levels, and then any for missing values, which is spelled unlike all of them."""
        if not self.missing_indicator:
            return self.levels
        missing = MISSING_LEVEL
        while missing in self.levels:
            missing = f"({missing})"
        return (*self.levels, missing)

    @cached_property
    def column_names(self) -> list[str]:
        return [f"{self.name}[{cell}]" for cell in self.cells]

    @property
    def column_keys(self) -> list[Hashable]:
        # A new real level may take the spelling of the missing values' level.
        return [*self.levels, None] if self.missing_indicator else [*self.levels]

    @property
    def baseline_column(self) -> int | None:
        return self.cells.index(self.baseline) if self.baseline in self.cells else None

    def encode(self, columns: Floats, missing: Bools | None) -> None:
        columns[:] = np.arange(len(columns))[:, None] == columns[0]

    def with_missing_indicator(self, sample: ColumnReader) -> Self:
        return replace(self, missing_indicator=True)

    def read_labels(self, reader: ColumnReader) -> pa.Array:
        """Read the values that its levels are the labels of."""
        return pa.array(self.read(reader)) if self.function else reader.column(self.column)

    def codes(self, reader: ColumnReader) -> Ints:
        """Return each row's place in `cells`, or else MISSING_CODE or UNKNOWN_CODE."""
        codes, distinct = distinct_values(self.read_labels(reader))
        places = self._recent.get(distinct, self._places_in_cells)
        return np.asarray(places.take(codes, mode="wrap"))  # "raise" is slower

    def _places_in_cells(self, distinct: pa.Array) -> Ints:
        """Return the code of each of a column's distinct values, and then that of a null."""
        names = labels_of(distinct)
        found = numbers(self._places(names, numeric=kind_of(distinct.type) == "number"))
        unlisted = len(self.levels) - 1 if self.pooled else UNKNOWN_CODE
        places = np.where(np.isnan(found), unlisted, found).astype(np.intp)
        is_missing = names.is_null().to_numpy(zero_copy_only=False)
        places[is_missing] = len(self.levels) if self.missing_indicator else MISSING_CODE
        return places

    @cached_property
    def _recent(self) -> RecentDictionaries:
        return RecentDictionaries()

    def level_named(self, label: str) -> str | None:
        """Find the level that a label from the settings stands for."""
        place = self._places(pa.array([label]))[0].as_py()
        return None if place is None else str(self.levels[place])

    def new_levels(self, counts: Counter[str | None]) -> Counter[str]:
        """Count the rows of each level that it lacks. Spellings of one level count as the first."""
        names = pa.array(sorted(name for name in counts if name is not None), pa.string())
        names = names.filter(self._places(names).is_null())
        level_of_key: dict[str, str] = {}
        rows: Counter[str] = Counter()
        for name, key in zip(names.to_pylist(), level_keys(names).to_pylist(), strict=True):
            level = level_of_key.setdefault(key, unicodedata.normalize("NFC", name.strip()))
            rows[level] += counts[name]
        return rows

    @cached_property
    def _level_array(self) -> pa.Array:
        return pa.array(self.levels, pa.string())

    def _places(self, names: pa.Array, *, numeric: bool = False) -> pa.Array:
        """Return each label's place in `levels`, or null. Exact matches are tried first.

        If the labels are of `numeric` values, or the levels were, 7 is the same as "007".
        """
        levels = self._level_array
        places = pc.index_in(names, levels)
        if places.null_count > names.null_count:
            places = pc.coalesce(places, pc.index_in(level_keys(names), level_keys(levels)))
        if places.null_count > names.null_count and (numeric or self.kind == "number"):
            by_number = pc.index_in(number_labels(names), number_labels(levels), skip_nulls=True)
            places = pc.coalesce(places, by_number)
        return places


@dataclass(frozen=True, kw_only=True)
class Nonlinear(Variable):
    """A spline or a polynomial of another variable. It gives what that adds to a straight line."""

    nonlinear = True

    argument: Variable
    curve: Curve

    @classmethod
    def of(cls, argument: Variable, name: str, curve: Curve) -> Self:
        """Make the variable with this name, which reads the same values as its argument."""
        return cls(
            name,
            argument.column,
            element=argument.element,
            kind=argument.kind,
            function=argument.function,
            time_zone=argument.time_zone,
            missing_indicator=argument.missing_indicator,
            argument=argument,
            curve=curve,
        )

    @property
    def base(self) -> Variable:
        return self.argument

    @cached_property
    def column_names(self) -> list[str]:
        return [f"{self.name}[{index + 1}]" for index in range(self.curve.columns)]

    def encode(self, columns: Floats, missing: Bools | None) -> None:
        values = columns[0] if missing is None else self.argument.at(columns[0])[0]
        columns[:] = self.curve.basis(values)

    def with_missing_indicator(self, sample: ColumnReader) -> Self:
        """Fill missing values as the argument does, whose own column marks them."""
        return self.of(self.argument.with_missing_indicator(sample), self.name, self.curve)


@dataclass(frozen=True, kw_only=True)
class Binary(Numeric):
    """A yes-or-no target, whose two labels are read as 0 and 1."""

    outcomes: tuple[str, str]

    @property
    def labelled(self) -> bool:
        return self.kind == "text"

    @cached_property
    def as_levels(self) -> Categorical:
        """The same column as a categorical, whose levels are the outcomes."""
        return Categorical(self.name, self.column, kind=self.kind, levels=self.outcomes)

    def outcome_named(self, label: str) -> int | None:
        """Return 0 or 1 for a label that spells just one of the outcomes, and otherwise None."""
        level = self.as_levels.level_named(label)
        return self._spelled_otherwise(label) if level is None else self.outcomes.index(level)

    def _spelled_otherwise(self, label: str) -> int | None:
        matches = [outcome_key(outcome) == outcome_key(label) for outcome in self.outcomes]
        return matches.index(True) if sum(matches) == 1 else None

    def read(self, reader: ColumnReader) -> Floats:
        """Read any third label as 2, which the family then finds impossible."""
        if self.outcomes == ("0", "1") and kind_of(reader.type_of(self.column)) == "number":
            values = reader.numbers(self.column)
            if ((values == 0) | (values == 1) | np.isnan(values)).all():
                return values  # which spares hashing every row
        places = self.as_levels.codes(reader)
        values = np.where(places == MISSING_CODE, np.nan, places)
        unknown = places == UNKNOWN_CODE
        if unknown.any():
            codes, names = labels(reader.column(self.column).filter(unknown))
            outcomes = [name and self._spelled_otherwise(name) for name in names.to_pylist()]
            values[unknown] = np.array([each if each in (0, 1) else 2 for each in outcomes])[codes]
        return values

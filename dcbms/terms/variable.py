"""A variable, and its values in some batches."""

import unicodedata
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcbms.arrays import Floats, Ints
from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.io.csv.cells import UnreadableValueError
from dcbms.io.csv.dates import iso_times
from dcbms.terms import functions
from dcbms.terms.curves import Curve
from dcbms.terms.labels import labels, level_keys, number_labels
from dcbms.terms.vectors import matrix

OTHER, GAP = "(other)", "(missing)"
MISSING_CODE, UNSEEN_CODE = -1, -2


Kind = Literal["text", "time", "duration", "number"]


def kind_of(column: pa.DataType) -> Kind | None:
    """What a column of this type holds; None if it cannot be a variable."""
    column = arrow_types.plain(column)
    if arrow_types.is_time(column):
        return "duration" if pa.types.is_duration(column) else "time"
    if arrow_types.is_text(column):
        return "text"
    return "number" if arrow_types.is_number(column) else None


@dataclass(frozen=True)
class Variable:
    """A column of the table, an element of a vector column, or a function of either."""

    name: str
    column: str
    element: tuple[int, int] | None = None  # its index, and the vector's length
    levels: tuple[str, ...] | None = None  # None for a number
    pooled: bool = False  # the last level stands for all that are not listed
    baseline: str | None = None  # the level without a column; None if every level has one
    kind: Kind | None = None  # what the column held in the fit; None if that is not known
    flagged: bool = False  # a gap has a level or a flag of its own, and keeps its row
    fill: float = 0.0  # stands in for a flagged number's gaps
    function: str | None = None  # applied to each value
    time_zone: str = "UTC"  # in which `function` takes the parts of a time
    curve: Curve | None = None  # its columns are what this curve adds to `line`
    outcomes: tuple[str, str] | None = None  # a yes-or-no target's labels for 0 and 1

    @property
    def categorical(self) -> bool:
        return self.levels is not None

    @property
    def line(self) -> "Variable":
        """The variable that a curve bends; any other is its own."""
        call = functions.Call.parse(self.name)
        return replace(self, name=call.argument, curve=None) if self.curve and call else self

    @cached_property
    def cells(self) -> tuple[str, ...]:
        """The levels, and then the gap's, which is spelled unlike any of them."""
        gap = GAP
        while gap in (self.levels or ()):
            gap = f"({gap})"
        return (*(self.levels or ()), *[gap] * self.flagged)

    @cached_property
    def column_names(self) -> list[str]:
        if self.categorical:
            return [f"{self.name}[{cell}]" for cell in self.cells]
        if self.curve:
            return [f"{self.name}[{index + 1}]" for index in range(self.curve.columns)]
        return [self.name, *[f"{self.name}[{GAP}]"] * self.flagged]

    @cached_property
    def _known(self) -> pa.Array:
        return pa.array(self.levels, pa.string())

    def places(self, names: pa.Array, *, numeric: bool = False) -> pa.Array:
        """Each label's place in `levels`, or null.

        If the labels are of `numeric` values, or the levels were, 7 is the same as "007".
        """
        places = pc.index_in(names, self._known)
        if places.null_count > names.null_count:
            places = pc.coalesce(places, pc.index_in(level_keys(names), level_keys(self._known)))
        if places.null_count > names.null_count and (numeric or self.kind == "number"):
            as_numbers = number_labels(names), number_labels(self._known)
            places = pc.coalesce(places, pc.index_in(*as_numbers, skip_nulls=True))
        return places

    def new_levels(self, counts: Counter[str | None]) -> Counter[str]:
        """The rows of each level that this lacks. Spellings of one level count as the first."""
        names = pa.array(sorted(name for name in counts if name is not None), pa.string())
        names = names.filter(self.places(names).is_null())
        spellings: dict[str, str] = {}
        levels: Counter[str] = Counter()
        for name, key in zip(names.to_pylist(), level_keys(names).to_pylist(), strict=True):
            level = spellings.setdefault(key, unicodedata.normalize("NFC", name.strip()))
            levels[level] += counts[name]
        return levels

    def codes(self, values: pa.Array) -> Ints:
        """Each value's place in `cells`, or else MISSING_CODE or UNSEEN_CODE."""
        codes, names = labels(values)
        unlisted = len(self._known) - 1 if self.pooled else UNSEEN_CODE
        gap = len(self._known) if self.flagged else MISSING_CODE
        places = self.places(names, numeric=kind_of(values.type) == "number")
        places = pc.if_else(names.is_null(), gap, places.fill_null(unlisted))
        return np.asarray(places.to_numpy().astype(np.intp)[codes])


class Values:
    """The values of the variables in some batches. A vector column is unpacked once."""

    def __init__(self, *parts: pa.RecordBatch) -> None:
        self._parts = parts
        self._matrices: dict[str, Floats] = {}

    def column(self, name: str) -> pa.Array:
        """Joined only when asked for, so that the copy is still in the cache when it is used."""
        pieces = [part.column(name) for part in self._parts]
        return pa.concat_arrays(pieces) if len(pieces) > 1 else pieces[0]

    def __call__(self, variable: Variable) -> Floats:
        """The variable's numbers, which are not finite in its gaps."""
        if variable.outcomes:  # any third label is 2, which no such target can be
            codes = replace(variable, levels=variable.outcomes).codes(self.column(variable.column))
            return np.array([0, 1, 2, np.nan])[codes]
        values = self._numbers(variable)
        if variable.function:
            return functions.applied(variable.function, values, variable.time_zone)
        return values

    def of_categorical(self, variable: Variable) -> pa.Array:
        """The values that a categorical takes its labels from."""
        return pa.array(self(variable)) if variable.function else self.column(variable.column)

    def _numbers(self, variable: Variable) -> Floats:
        name = variable.column
        if variable.element is None:
            values = self.column(name)
            text = not pa.types.is_float64(values.type) and arrow_types.is_text(values.type)
            return _days(values, name) if text else arrow_types.numbers(values)
        index, length = variable.element
        if name not in self._matrices:
            self._matrices[name] = matrix(self.column(name), length, name)
        return np.asarray(self._matrices[name][index])


def _days(text: pa.Array, column: str) -> Floats:
    codes, names = labels(text)
    try:
        return np.asarray(arrow_types.numbers(iso_times(pc.utf8_trim_whitespace(names)))[codes])
    except UnreadableValueError as error:
        raise DcbmsError(
            f"Column {column!r} is read as dates, but {error.value!r} is not one written as"
            " YYYY-MM-DD. Mend it, or fit with the column under `categorical` or `exclude`."
        ) from None

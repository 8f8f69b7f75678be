"""A condition on rows that Arrow can judge exactly as Spark would, and the pieces that apply it.

As in SQL, a test of a null is unknown, and an unknown row is left out. As in Spark, NaN equals
itself and is above every other number. There is no NOT: a translator turns it into opposite tests.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcbms.io.source import Batch, Piece

_FUNCTIONS = {
    "=": pc.equal,
    "!=": pc.not_equal,
    "<": pc.less,
    "<=": pc.less_equal,
    ">": pc.greater,
    ">=": pc.greater_equal,
}
OPPOSITE = {"=": "!=", "!=": "=", "<": ">=", "<=": ">", ">": "<=", ">=": "<"}
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


@dataclass(frozen=True)
class Extent:
    """What a file's statistics tell of a column in some of its rows."""

    ends: pa.Array | None  # the least and the greatest value, NaN apart; None if they are unknown
    has_nulls: bool = True
    has_values: bool = True


class Condition(Protocol):
    """A test of rows, in SQL's logic of true, false and unknown."""

    @property
    def columns(self) -> set[str]:
        """The names of the columns that are tested."""

    def holds(self, data: pa.RecordBatch) -> pa.Array:
        """Return true, false, or null for unknown, for each row."""

    def may_hold(self, extents: Mapping[str, Extent]) -> bool:
        """Return False only if no row within these extents can meet the condition."""


def _compare(operator: str, left: pa.Array, right: pa.Array | pa.Scalar) -> pa.Array:
    """Compare as Spark does, for which NaN equals itself and is above every other number."""
    is_float, is_constant = pa.types.is_floating(left.type), isinstance(right, pa.Scalar)
    if is_float and is_constant and operator[0] == ">":  # NaN fails the opposite test
        return pc.invert(_FUNCTIONS[OPPOSITE[operator]](left, right))
    result = _FUNCTIONS[operator](left, right)
    if is_constant or not is_float:  # a constant is never NaN
        return result
    left_nan, right_nan = pc.is_nan(left), pc.is_nan(right)
    return pc.if_else(
        pc.or_(left_nan, right_nan), _FUNCTIONS[operator](left_nan, right_nan), result
    )


def _equals(flags: pa.Array, wanted: bool) -> pa.Array:
    """Compare booleans with a constant, many times faster than `pc.equal` does."""
    return flags if wanted else pc.invert(flags)


def _cast(values: pa.Array, kind: pa.DataType) -> pa.Array:
    return values if values.type == kind else values.cast(kind, safe=False)


@dataclass(frozen=True)
class ConstantComparison:
    """A comparison of a column with a constant, which is made in the constant's type."""

    column: str
    operator: str
    value: pa.Scalar

    @property
    def columns(self) -> set[str]:
        return {self.column}

    def holds(self, data: pa.RecordBatch) -> pa.Array:
        return self._compare_with_value(data.column(self.column), self.operator)

    def _compare_with_value(self, values: pa.Array, operator: str) -> pa.Array:
        return _compare(operator, _cast(values, self.value.type), self.value)

    def may_hold(self, extents: Mapping[str, Extent]) -> bool:
        extent = extents.get(self.column, Extent(None))
        if extent.ends is None:
            return extent.has_values
        if self.operator == "=":
            return all(
                self._compare_with_value(extent.ends, side).true_count for side in ("<=", ">=")
            )
        # Statistics leave NaN out, and it would meet any test for a greater or another value.
        nan_would = pa.types.is_floating(extent.ends.type) and self.operator[0] != "<"
        return bool(nan_would or self._compare_with_value(extent.ends, self.operator).true_count)


@dataclass(frozen=True)
class ColumnComparison:
    """A comparison of two columns, which is made in the type `kind`."""

    left: str
    operator: str
    right: str
    kind: pa.DataType

    @property
    def columns(self) -> set[str]:
        return {self.left, self.right}

    def holds(self, data: pa.RecordBatch) -> pa.Array:
        left, right = (_cast(data.column(name), self.kind) for name in (self.left, self.right))
        return _compare(self.operator, left, right)

    def may_hold(self, extents: Mapping[str, Extent]) -> bool:
        return True


@dataclass(frozen=True)
class Membership:
    """The test IN, or NOT IN unless it is `wanted`, for a list of constants without nulls."""

    column: str
    values: pa.Array
    wanted: bool

    @property
    def columns(self) -> set[str]:
        return {self.column}

    def holds(self, data: pa.RecordBatch) -> pa.Array:
        own = _cast(data.column(self.column), self.values.type)
        return pc.and_(_equals(pc.is_in(own, self.values), self.wanted), own.is_valid())

    def may_hold(self, extents: Mapping[str, Extent]) -> bool:
        extent = extents.get(self.column, Extent(None))
        if extent.ends is None or not self.wanted:
            return extent.has_values
        low, high = _cast(extent.ends, self.values.type)
        within = pc.and_(pc.greater_equal(self.values, low), pc.less_equal(self.values, high))
        return bool(within.true_count)


@dataclass(frozen=True)
class NullTest:
    """The test IS NULL, or IS NOT NULL unless it is `wanted`."""

    column: str
    wanted: bool

    @property
    def columns(self) -> set[str]:
        return {self.column}

    def holds(self, data: pa.RecordBatch) -> pa.Array:
        return _equals(data.column(self.column).is_null(), self.wanted)

    def may_hold(self, extents: Mapping[str, Extent]) -> bool:
        extent = extents.get(self.column, Extent(None))
        return extent.has_nulls if self.wanted else extent.has_values


@dataclass(frozen=True)
class Junction:
    """The AND of some conditions if `every` one must hold, and otherwise their OR."""

    parts: tuple[Condition, ...]
    every: bool

    @property
    def columns(self) -> set[str]:
        return {name for part in self.parts for name in part.columns}

    def holds(self, data: pa.RecordBatch) -> pa.Array:
        join = pc.and_kleene if self.every else pc.or_kleene
        return reduce(join, (part.holds(data) for part in self.parts))

    def may_hold(self, extents: Mapping[str, Extent]) -> bool:
        possible = (part.may_hold(extents) for part in self.parts)
        return all(possible) if self.every else any(possible)


@dataclass(frozen=True)
class MatchingRows:
    """The rows of a piece that meet a condition. They keep their positions in their file."""

    piece: Piece
    condition: Condition
    tested: pa.Schema  # the condition's columns
    size: int

    @property
    def file_name(self) -> str:
        return self.piece.file_name

    def read(
        self, schema: pa.Schema, quick_sample: int | None = None, enlargement: int = 1
    ) -> Iterator[Batch]:
        only_tested = [field for field in self.tested if field.name not in schema.names]
        rows_left = quick_sample
        for batch in self._read_candidates(pa.schema([*schema, *only_tested]), enlargement):
            rows = pc.indices_nonzero(self.condition.holds(batch.data))[:rows_left]
            data, positions = batch.data.select(schema.names), batch.positions
            if 0 < len(rows) < len(positions):
                # A check of the bounds, made anew for each column, would double the cost.
                data = pc.take(data, rows, boundscheck=False)
                positions = positions[rows.to_numpy().view(np.int64)]
            if len(rows):
                yield Batch(data, batch.file, positions)
            if rows_left is not None:
                rows_left -= len(rows)
                if not rows_left:
                    return

    def count(self) -> int:
        """Count the matching rows, for which only the condition's columns are read."""
        batches = self._read_candidates(self.tested)
        return sum(self.condition.holds(batch.data).true_count for batch in batches)

    def _read_candidates(self, schema: pa.Schema, enlargement: int = 1) -> Iterator[Batch]:
        """Read the piece, without the parts that its statistics rule out if it has any."""
        pieces = [self.piece]
        if hasattr(self.piece, "skip_row_groups"):
            pieces = self.piece.skip_row_groups(self.condition, self.tested)
        for piece in pieces:
            yield from piece.read(schema, None, enlargement)

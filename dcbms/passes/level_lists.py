"""The pass that lists the distinct values of columns that may have millions of them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from dcbms.io.arrow_types import plain
from dcbms.io.source import Batch, enlargement_for
from dcbms.limits import LIMITS
from dcbms.passes.base import Pass

_FEWEST_WAITING = 1_000_000


@dataclass
class DistinctValues:
    """One column's values. Those of later batches wait until they outnumber the earlier ones."""

    parts: list[pa.Array] = field(default_factory=list)
    rows: int = 0  # that have a value
    nulls: int = 0
    too_many: bool = False

    def add(self, other: "DistinctValues") -> None:
        """Take in the values of other rows."""
        self.rows += other.rows
        self.nulls += other.nulls
        self.too_many |= other.too_many
        self.parts = [] if self.too_many else self.parts + other.parts
        if self.parts and sum(map(len, self.parts[1:])) > 2 * len(self.parts[0]) + _FEWEST_WAITING:
            self.join()

    def join(self) -> "DistinctValues":
        """Leave one part without repeats, or none if the values are too many."""
        if self.parts:
            self.parts = [pc.unique(pa.chunked_array(self.parts))]
            if len(self.parts[0]) > LIMITS.levels:
                self.parts, self.too_many = [], True
        return self


@dataclass(frozen=True)
class LevelListPass(Pass[Batch, DistinctValues, DistinctValues]):
    """Its results are those of `names`, in their order. Each has one part, or none."""

    names: tuple[str, ...]
    light = True

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names

    @property
    def keys(self) -> int:
        return len(self.names)

    @property
    def enlargement(self) -> int:
        return enlargement_for(len(self.names))

    def emit(self, task: int, items: Iterable[Batch]) -> Iterator[tuple[int, DistinctValues]]:
        found = [DistinctValues() for _ in self.names]
        for batch in items:
            for name, own in zip(self.names, found, strict=True):
                own.add(_values_of(batch.data.column(name)))
        for key, own in enumerate(found):
            yield key, own.join()

    def merge(self, first: DistinctValues, second: DistinctValues) -> DistinctValues:
        first.add(second)
        return first

    def finish(self, key: int, merged: DistinctValues | None) -> DistinctValues:
        return (merged or DistinctValues()).join()


def _values_of(column: pa.Array) -> DistinctValues:
    kind = plain(column.type)
    if pa.types.is_float16(kind):
        column, kind = column.cast(pa.float32()), pa.float32()
    nulls = column.is_null(nan_is_null=pa.types.is_floating(kind))
    if nulls.true_count:
        column = column.filter(pc.invert(nulls))
    values = pc.unique(column) if pa.types.is_dictionary(column.type) else column
    parts = [values.cast(kind)] if len(values) else []
    return DistinctValues(parts, len(column), nulls.true_count)

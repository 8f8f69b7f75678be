"""What every reader gives: a schema, and pieces that tasks can read by themselves."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

import pyarrow as pa

from dcbms.arrays import Ints
from dcbms.limits import LIMITS
from dcbms.notices import Notice

PROBLEM = b"dcbms.problem"
"""Key of a field's metadata: why the column cannot be used. It matters only if it is used."""

CATEGORICAL = b"dcbms.categorical"
"""Key of a field's metadata: the table's maker declared its values to be levels."""

ELEMENT_NAMES = b"dcbms.elements"
"""Key of a field's metadata: the names of a vector column's elements, as JSON."""


@dataclass(frozen=True)
class Batch:
    """Some rows, and their place: the file within the table, and their positions in it."""

    data: pa.RecordBatch
    file: str
    positions: Ints


class Piece(Protocol):
    @property
    def size(self) -> int:
        """Rows, or an estimate of them."""

    def read(self, schema: pa.Schema, quick_sample: int | None = None) -> Iterator[Batch]:
        """These columns of every row, or of about `glimpse` rows that are cheap to reach."""


@dataclass(frozen=True)
class FileRecord:
    """Enough about a file to tell later whether it has changed."""

    name: str
    size: int
    modified: int  # milliseconds since 1970
    digest: str = ""  # of the Parquet footer, where the direct reader saw it


@dataclass(frozen=True)
class TableVersion:
    """One version of a Delta or Iceberg table."""

    format: str  # "delta" or "iceberg"
    table_id: str
    number: int  # Delta's version, or Iceberg's snapshot ID
    columns: dict[str, str]  # what identifies each column, whatever it is renamed to
    files: list[FileRecord]  # the live ones, each with a digest of its deleted rows

    def __str__(self) -> str:
        noun = "Delta version" if self.format == "delta" else "Iceberg snapshot"
        return f"{noun} {self.number}"


@dataclass(frozen=True)
class Source:
    reader: str
    schema: pa.Schema
    pieces: list[Piece]
    rows: int | None  # None where only reading everything would tell
    files: list[FileRecord] = field(default_factory=list)
    notes: list[Notice] = field(default_factory=list)


def batch_rows(columns: int) -> int:
    """Few enough that a column stays in the cache and a block in about 100 MB."""
    return min(LIMITS.batch_rows, max(2048, LIMITS.batch_cells // max(columns, 1)))


def bundles(batches: Iterable[Batch]) -> Iterator[list[Batch]]:
    """Small batches, such as small files give, gathered so that they share each NumPy call."""
    bundle: list[Batch] = []
    for batch in batches:
        if bundle and not batch.data.schema.equals(bundle[0].data.schema):
            yield bundle
            bundle = []
        bundle.append(batch)
        if sum(len(part.data) for part in bundle) > 0.75 * batch_rows(batch.data.num_columns):
            yield bundle
            bundle = []
    if bundle:
        yield bundle


def with_problem(name: str, problem: str) -> pa.Field:
    return pa.field(name, pa.null(), metadata={PROBLEM: problem})


def speller(columns: Iterable[str]) -> Callable[[str], str]:
    """Like Spark, take a name that differs from just one column's in upper and lower case."""
    spellings: dict[str, list[str]] = {}
    for column in columns:
        spellings.setdefault(column.lower(), []).append(column)
    return lambda name: alike[0] if len(alike := spellings.get(name.lower(), [])) == 1 else name

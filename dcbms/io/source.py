"""What every reader gives: a schema, and pieces that tasks can read by themselves.

A reader plans on the driver and returns a `Source`. Each `Piece` of it is sent to a task, where it
yields `Batch`es of Arrow columns. What a reader has learnt about a column travels in the metadata
of that column's field, under the keys below.
"""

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

MISSING_FROM = b"dcbms.missing_from"
"""Key of a field's metadata: a note on the files that lack the column."""


@dataclass(frozen=True)
class Batch:
    """Some rows, and their place: the file within the table, and their positions in it."""

    data: pa.RecordBatch
    file: str
    positions: Ints


class Piece(Protocol):
    """A part of a table that one task can read by itself."""

    @property
    def size(self) -> int:
        """The number of rows, or an estimate of it."""

    @property
    def file_name(self) -> str:
        """The name of its file within the table, or an empty text if it has none."""

    def read(
        self, schema: pa.Schema, quick_sample: int | None = None, enlargement: int = 1
    ) -> Iterator[Batch]:
        """Yield these columns of every row, or of about `quick_sample` rows that come cheaply.

        A batch may have up to `enlargement` times the usual rows.
        """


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
    """A table as a reader has planned it: its schema and its pieces, in order."""

    reader: str
    schema: pa.Schema
    pieces: list[Piece]
    rows: int | None  # None where only reading everything would tell
    files: list[FileRecord] = field(default_factory=list)
    notes: list[Notice] = field(default_factory=list)
    written: dict[str, int] = field(default_factory=dict)  # files' times, where a log gives them


def batch_rows(columns: int) -> int:
    """Return the number of rows in a batch of this many columns.

    They are few enough that a column stays in the cache, and a block within about 100 MB.
    """
    return min(LIMITS.batch_rows, max(2048, LIMITS.batch_cells // max(columns, 1)))


def enlargement_for(width: int) -> int:
    """Return how many times the usual rows a batch may have, if a row becomes so many numbers.

    Each NumPy call has a fixed cost, and threads wait for each other between calls.
    """
    return next((times for times in (4, 2) if times * width <= LIMITS.enlarged_batch_width), 1)


def bundles(batches: Iterable[Batch], enlargement: int) -> Iterator[list[Batch]]:
    """Gather small batches, such as small files give, so that they share each NumPy call."""
    bundle: list[Batch] = []
    for batch in batches:
        if bundle and not batch.data.schema.equals(bundle[0].data.schema):
            yield bundle
            bundle = []
        bundle.append(batch)
        full = enlargement * batch_rows(batch.data.num_columns)
        if sum(len(part.data) for part in bundle) > 0.75 * full:
            yield bundle
            bundle = []
    if bundle:
        yield bundle


def with_problem(name: str, problem: str) -> pa.Field:
    """Return the field of a column that cannot be used, with the reason in its metadata."""
    return pa.field(name, pa.null(), metadata={PROBLEM: problem})


def speller(columns: Iterable[str]) -> Callable[[str], str]:
    """Return a function that gives a name the spelling of the column that it stands for.

    As in Spark, a name may differ in upper and lower case, if just one column then matches it.
    """
    spellings: dict[str, list[str]] = {}
    for column in columns:
        spellings.setdefault(column.lower(), []).append(column)

    def spell(name: str) -> str:
        alike = spellings.get(name.lower(), [])
        return alike[0] if len(alike) == 1 else name

    return spell

"""One version of a Delta or Iceberg table, in terms that both formats share, and how it is read.

The table's log says which Parquet files are live, which of their rows have been deleted, and which
stored field holds each of today's columns. A `Snapshot` reads the log on the driver. Tasks get only
`LiveRows`, which decode the files with pyarrow and need neither format's library.
"""

import hashlib
import zlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Self, cast

import numpy as np
import pyarrow as pa
from pyarrow import types

from dcbms.arrays import Ints
from dcbms.errors import DcbmsError, NeedsRescanError
from dcbms.io import arrow_types
from dcbms.io.allow_list import Doubt
from dcbms.io.condition import Condition
from dcbms.io.listing import DataFile, Listing
from dcbms.io.parquet import ParquetFooter, RowGroups, parquet_source
from dcbms.io.source import Batch, FileRecord, Piece, Source, TableVersion, with_problem
from dcbms.io.storage import ArrowStorage, redact, scheme

FIELD_ID = b"PARQUET:field_id"
"""Key of a field's metadata: its ID, which stays when it is renamed."""

Fields = Sequence[pa.Field]

_ABSENT = "dcbms: absent "  # starts a name that no file has, so that a cast fills it with nulls


class UnreadableTableError(DcbmsError):
    """The table cannot be read without Spark's own reader of its format."""


@dataclass(frozen=True)
class DeletedRows:
    """Positions of rows, as a compressed bitmap, so that very many fit on the driver."""

    bitmap: bytes

    @classmethod
    def at(cls, positions: Ints) -> Self | None:
        """Return the bitmap of these positions, or None if there are none."""
        if not len(positions):
            return None
        mask = np.zeros(positions.max() + 1, bool)
        mask[positions] = True
        return cls(zlib.compress(np.packbits(mask).tobytes(), 1))

    def positions(self) -> Ints:
        """Return the positions in rising order."""
        return np.flatnonzero(np.unpackbits(np.frombuffer(zlib.decompress(self.bitmap), np.uint8)))

    def digest(self) -> str:
        """Return a hash that tells whether the same rows are deleted as before."""
        return hashlib.sha256(zlib.decompress(self.bitmap)).hexdigest()[:16]


@dataclass(frozen=True)
class LiveFile(DataFile):
    """A data file with what the log says of it. Its partition values override its columns."""

    deleted: DeletedRows | None = None
    bounds: dict[str, tuple[pa.Scalar, pa.Scalar]] = field(default_factory=dict)  # inclusive
    must_store: tuple[str, ...] = ()  # partition columns whose values in the log are not exact

    def record(self, digest: str = "") -> FileRecord:
        """Data files never change, so only deletes can make one differ from an earlier record."""
        deletes = self.deleted.digest() if self.deleted else ""
        return FileRecord(redact(self.name), self.entry.size, 0, deletes)


class Snapshot(ABC):
    """One version of a table, as its log describes it. It stays on the driver."""

    format: str
    table_id: str
    number: int
    schema: pa.Schema  # today's names and types, with the metadata that `stored_fields` needs
    defaults: dict[str, pa.Scalar]  # of columns in files that were written before them
    files: list[LiveFile]
    doubts: Sequence[Doubt] = ()  # what its schema has that is not on the allow-list

    @abstractmethod
    def column_key(self, column: pa.Field) -> str:
        """Return what stays the same when a column is renamed, and differs if it is added anew."""

    @abstractmethod
    def stored_fields(self, columns: Fields, stored: Fields) -> list[pa.Field | None]:
        """Find which of a file's fields holds each column, or each field of a struct."""

    @abstractmethod
    def appended_since(self, number: int, unread: Callable[[str], bool]) -> list[LiveFile]:
        """List the files that appends wrote after that version, even those since compacted.

        Rows may have been deleted or overwritten only in the files whose names `unread` accepts.
        """

    def version(self, files: Sequence[LiveFile]) -> TableVersion:
        """Return the record of a fit that has read the rows of these live files."""
        columns = {column.name: self.column_key(column) for column in self.schema}
        records = [file.record() for file in files]
        return TableVersion(self.format, self.table_id, self.number, columns, records)


def field_id(column: pa.Field, key: bytes = FIELD_ID) -> int | None:
    """Return the ID in a field's metadata, or None if it has none."""
    found = (column.metadata or {}).get(key)
    return None if found is None else int(found)


def location_of(path: str) -> str:
    """Turn a local file's URI into a plain path. Nothing is unescaped."""
    return "/" + path.partition(":")[2].lstrip("/") if scheme(path) == "file" else path


def rows_changed_error(change: str) -> DcbmsError:
    """Return the error of an update that finds a change other than an append."""
    return NeedsRescanError(
        f"Rows of the table were deleted or overwritten since the fit read it, by {change}.",
        "An update can only add rows, so fit the table again.",
    )


def history_lost_error(version: str) -> DcbmsError:
    """Return the error of an update that cannot follow the log back to the fit's version."""
    return NeedsRescanError(
        f"Files that the fit has read are no longer in the table, and the table's history does not"
        f" lead back to {version}, so new rows cannot be told from old."
    )


@dataclass(frozen=True)
class LiveRows:
    """Some row groups of a file, read with today's columns and without the deleted rows.

    Both dictionaries are keyed by a column's name in lower case.
    """

    groups: RowGroups
    stored: dict[str, pa.Field]  # the column's names in this file, with today's types
    constants: dict[str, pa.Scalar]  # partition values and defaults
    deleted: DeletedRows | None  # counted from the first row of these groups
    size: int

    @property
    def file_name(self) -> str:
        return self.groups.file_name

    def skip_row_groups(self, condition: Condition, tested: pa.Schema) -> list["LiveRows"]:
        """Leave out the row groups whose statistics rule a condition out, if no row is deleted."""
        same = [f for f in tested if self.stored.get(f.name.lower(), pa.field("", "null")) == f]
        if self.deleted or not same:
            return [self]
        runs = self.groups.skip_row_groups(condition, pa.schema(same))
        return [replace(self, groups=run, size=run.size) for run in runs]

    def read(
        self, schema: pa.Schema, quick_sample: int | None = None, enlargement: int = 1
    ) -> Iterator[Batch]:
        keys = (name.lower() for name in schema.names)
        wanted = pa.schema(self.stored[key] for key in keys if key in self.stored)
        live = np.ones(self.groups.size if self.deleted else 0, bool)
        if self.deleted:
            live[self.deleted.positions()] = False
        given = 0
        for batch in self.groups.read(wanted, None if self.deleted else quick_sample, enlargement):
            data, positions = batch.data, batch.positions
            if not wanted.equals(schema):
                columns = [self._column(batch, f.name.lower(), f.type) for f in schema]
                data = pa.RecordBatch.from_arrays(columns, schema.names)
            if self.deleted:
                kept = live[positions - self.groups.first_row]
                data, positions = data.filter(kept), positions[kept]
            if len(positions):
                yield Batch(data, batch.file, positions)
            given += len(positions)
            if quick_sample and given >= quick_sample:
                return

    def _column(self, batch: Batch, key: str, kind: pa.DataType) -> pa.Array:
        if key in self.stored:
            values = batch.data.column(self.stored[key].name)
            renamed_within = types.is_nested(kind) and values.type != kind
            return values.view(kind) if renamed_within else values
        if key in self.constants:
            return pa.repeat(self.constants[key].cast(kind), len(batch.positions))
        return pa.nulls(len(batch.positions), kind)


def live_source(
    storage: ArrowStorage,
    snapshot: Snapshot,
    files: Sequence[LiveFile],
    footers: Sequence[ParquetFooter],
) -> Source:
    """Plan the reading of these files of a snapshot, from a footer for each."""
    without_partitions = [DataFile(file.entry, file.name, file.base) for file in files]
    bare = Listing(without_partitions, pa.schema([]), [])
    all_groups = cast(list[RowGroups], parquet_source(storage, bare, footers).pieces)
    described = {file.name: (file, footer) for file, footer in zip(files, footers, strict=True)}
    layouts: dict[object, dict[str, pa.Field]] = {}
    pieces: list[Piece] = []
    for name, own_groups in groupby(all_groups, lambda groups: groups.file.name):
        file, footer = described[name]
        layout = footer.schema, tuple(file.partition), file.must_store
        if layout not in layouts:
            layouts[layout] = _stored_columns(snapshot, file, footer)
        constants = {key.lower(): v for key, v in (snapshot.defaults | file.partition).items()}
        deleted = file.deleted.positions() if file.deleted else None
        for groups in own_groups:
            own, size = None, groups.size
            if deleted is not None:
                start, stop = np.searchsorted(deleted, [groups.first_row, groups.first_row + size])
                own = DeletedRows.at(deleted[start:stop] - groups.first_row)
                size -= int(stop - start)
            if size:
                pieces.append(LiveRows(groups, layouts[layout], constants, own, size))
    rows = sum(piece.size for piece in pieces)
    records = [file.record() for file in files]
    written = {
        record.name: file.entry.modified for record, file in zip(records, files, strict=True)
    }
    return Source("pyarrow", _table_schema(snapshot), pieces, rows, records, written=written)


def _table_schema(snapshot: Snapshot) -> pa.Schema:
    uses = Counter(name.lower() for name in snapshot.schema.names)
    problem = "the table has two columns of this name, but for upper and lower case"
    fields = []
    for column in snapshot.schema:
        if uses[column.name.lower()] > 1:
            fields.append(with_problem(column.name, problem))
        else:
            fields.append(pa.field(column.name, _type_as_stored(snapshot, column.type, None)))
    return pa.schema(fields)


def _stored_columns(
    snapshot: Snapshot, file: LiveFile, footer: ParquetFooter
) -> dict[str, pa.Field]:
    """Return the field to read from a file for each column that it has, by name in lower case."""
    columns = [column for column in snapshot.schema if column.name not in file.partition]
    stored = snapshot.stored_fields(columns, list(footer.fields()))
    for column, own in zip(columns, stored, strict=True):
        if own is None and column.name in file.must_store:
            raise UnreadableTableError(
                f"Only its manifests hold the doubles of {column.name!r}, which `pyiceberg` rounds."
            )
    return {
        column.name.lower(): pa.field(own.name, _type_as_stored(snapshot, column.type, own.type))
        for column, own in zip(columns, stored, strict=True)
        if own is not None
    }


def _type_as_stored(
    snapshot: Snapshot, kind: pa.DataType, stored: pa.DataType | None
) -> pa.DataType:
    """Return today's type in its plainest form. Nested fields take the names in `stored`."""

    def within(part: str) -> pa.DataType:
        return _type_as_stored(snapshot, getattr(kind, part), getattr(stored, part, None))

    if types.is_map(kind):
        return pa.map_(within("key_type"), within("item_type"))
    if types.is_list(kind) or types.is_large_list(kind):
        return pa.list_(within("value_type"))
    if not types.is_struct(kind):
        return pa.binary() if types.is_large_binary(kind) else arrow_types.plain(kind)
    if stored is None:
        return pa.struct((part.name, _type_as_stored(snapshot, part.type, None)) for part in kind)
    parts = []
    for part, own in zip(kind, snapshot.stored_fields(list(kind), list(stored)), strict=True):
        if own is None:
            parts.append((_ABSENT + part.name, _type_as_stored(snapshot, part.type, None)))
        else:
            parts.append((own.name, _type_as_stored(snapshot, part.type, own.type)))
    return pa.struct(parts)

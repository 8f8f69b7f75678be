"""Reading a Delta or Iceberg table's Parquet files: today's columns, without the deleted rows."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import cast

import numpy as np
import pyarrow as pa
from pyarrow import types

from dcbms.io import arrow_types
from dcbms.io.condition import Condition
from dcbms.io.listing import DataFile, Listing
from dcbms.io.parquet.reader import Footer, RowGroups, parquet_source
from dcbms.io.snapshot import DeletedRows, LiveFile, Snapshot
from dcbms.io.source import Batch, Piece, Source, with_problem
from dcbms.io.storage import ArrowStorage

_ABSENT = "dcbms: absent "  # starts a name that no file has, so that a cast fills it with nulls


@dataclass(frozen=True)
class LiveRows:
    """Some row groups of a file. Both dictionaries are keyed by a column's name in lower case."""

    groups: RowGroups
    stored: dict[str, pa.Field]  # the column's names in this file, with today's types
    constants: dict[str, pa.Scalar]  # partition values and defaults
    deleted: DeletedRows | None  # counted from the first row of these groups
    size: int

    def narrowed(self, condition: Condition, tested: pa.Schema) -> list["LiveRows"]:
        """Without the row groups whose statistics rule a condition out, if no row is deleted."""
        same = [f for f in tested if self.stored.get(f.name.lower(), pa.field("", "null")) == f]
        if self.deleted or not same:
            return [self]
        runs = self.groups.narrowed(condition, pa.schema(same))
        return [replace(self, groups=run, size=run.size) for run in runs]

    def read(self, schema: pa.Schema, quick_sample: int | None = None) -> Iterator[Batch]:
        keys = (name.lower() for name in schema.names)
        wanted = pa.schema(self.stored[key] for key in keys if key in self.stored)
        live, given = np.ones(self.groups.size if self.deleted else 0, bool), 0
        if self.deleted:
            live[self.deleted.positions()] = False
        for batch in self.groups.read(wanted, None if self.deleted else quick_sample):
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
    storage: ArrowStorage, snapshot: Snapshot, files: Sequence[LiveFile], footers: Sequence[Footer]
) -> Source:
    """The rows of these files of a snapshot."""
    bare = Listing(
        [DataFile(file.entry, file.name, file.base) for file in files], pa.schema([]), []
    )
    all_groups = cast(list[RowGroups], parquet_source(storage, bare, footers).pieces)
    described = {file.name: (file, footer) for file, footer in zip(files, footers, strict=True)}
    layouts: dict[tuple[bytes, tuple[str, ...]], dict[str, pa.Field]] = {}
    pieces: list[Piece] = []
    for name, own_groups in groupby(all_groups, lambda groups: groups.file.name):
        file, footer = described[name]
        if (layout := (footer.schema, tuple(file.partition))) not in layouts:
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
    rows, records = sum(piece.size for piece in pieces), [file.record() for file in files]
    return Source("pyarrow", _table_schema(snapshot), pieces, rows, records)


def _table_schema(snapshot: Snapshot) -> pa.Schema:
    uses = Counter(name.lower() for name in snapshot.schema.names)
    problem = "the table has two columns of this name, but for upper and lower case"
    return pa.schema(
        with_problem(column.name, problem)
        if uses[column.name.lower()] > 1
        else pa.field(column.name, _type_as_stored(snapshot, column.type, None))
        for column in snapshot.schema
    )


def _stored_columns(snapshot: Snapshot, file: LiveFile, footer: Footer) -> dict[str, pa.Field]:
    columns = [column for column in snapshot.schema if column.name not in file.partition]
    stored = snapshot.stored_fields(columns, list(footer.fields()))
    return {
        column.name.lower(): pa.field(own.name, _type_as_stored(snapshot, column.type, own.type))
        for column, own in zip(columns, stored, strict=True)
        if own is not None
    }


def _type_as_stored(
    snapshot: Snapshot, kind: pa.DataType, stored: pa.DataType | None
) -> pa.DataType:
    """Today's type in its plainest form. Nested fields are named as in `stored`, if it is given."""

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
    return pa.struct(
        (_ABSENT + part.name, _type_as_stored(snapshot, part.type, None))
        if own is None
        else (own.name, _type_as_stored(snapshot, part.type, own.type))
        for part, own in zip(kind, snapshot.stored_fields(list(kind), list(stored)), strict=True)
    )

"""The direct reader: tasks decode Parquet row groups with pyarrow."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.io.condition import Condition, Extent
from dcbms.io.listing import DataFile, Listing
from dcbms.io.parquet.footer_outline import outline_of
from dcbms.io.parquet.spark_types import shared_special_fields, stored_schema, with_special_fields
from dcbms.io.parquet.statistics import extents_of
from dcbms.io.source import Batch, Piece, Source, batch_rows, with_problem
from dcbms.io.storage import ArrowStorage, file_errors, redacted
from dcbms.limits import LIMITS
from dcbms.text import counted, listed

MAGIC = b"PAR1"
MISSING_FROM = b"dcbms.missing_from"
"""Key of a field's metadata: a note on the files that lack the column."""


# A buffered stream reads page by page, so memory does not grow with the row group. Before Arrow 23
# it could fail or overrun its buffer (GH-43949, GH-48311), so there whole column chunks are read.
_BUFFER = 1 << 16 if int(pa.__version__.partition(".")[0]) >= 23 else 0
_SMALL_FILE = 4 * 2**20  # bytes; fetched in one call, which costs less than one for each column
_USUAL_FOOTER = 2**14  # bytes; a longer one takes a second read

_SCHEMAS: dict[bytes, bytes] = {}  # of footers parsed earlier, by the bytes that decide them
_MOST_SCHEMAS = 32


@dataclass(frozen=True)
class Footer:
    schema: bytes  # serialised, so that equal schemas are cheap to recognise
    row_groups: tuple[int, ...]
    digest: str

    def fields(self) -> pa.Schema:
        return pa.ipc.read_schema(pa.py_buffer(self.schema))


@contextmanager
def _as_listed(storage: ArrowStorage, file: DataFile) -> Iterator[pa.NativeFile]:
    location = file.entry.location
    with file_errors("read", location):
        try:
            handle = storage.open(location)
        except FileNotFoundError:
            raise DcbmsError(
                f"{redacted(location)!r} vanished while it was being read, or is not on a file"
                " system that all machines share. Run the job again, or move the table."
            ) from None
        with handle:
            if handle.size() != file.entry.size:
                raise _changed(file)
            yield handle


def _changed(file: DataFile) -> DcbmsError:
    shown = redacted(file.entry.location)
    return DcbmsError(f"{shown!r} changed while it was being read. Run the job again.")


def _digest(footer: bytes) -> str:
    return hashlib.sha256(footer).hexdigest()[:16]


def read_footer(storage: ArrowStorage, file: DataFile) -> Footer:
    footer = _footer_bytes(storage, file)
    digest, (types, only_rows) = _digest(footer), outline_of(footer)
    if known := _SCHEMAS.get(types):
        return Footer(known, (only_rows,), digest)
    with file_errors("read", file.entry.location):
        parquet = _open(pa.BufferReader(MAGIC + footer + len(footer).to_bytes(4, "little") + MAGIC))
        metadata = parquet.metadata
        rows = tuple(metadata.row_group(i).num_rows for i in range(metadata.num_row_groups))
        schema = stored_schema(parquet).serialize().to_pybytes()
    if types and rows == (only_rows,):
        if len(_SCHEMAS) >= _MOST_SCHEMAS:
            _SCHEMAS.clear()
        _SCHEMAS[types] = schema
    return Footer(schema, rows, digest)


def _footer_bytes(storage: ArrowStorage, file: DataFile) -> bytes:
    tail = storage.tail(file.entry, _USUAL_FOOTER)
    length = int.from_bytes(tail[-8:-4], "little")
    if tail[-4:] != MAGIC or length > file.entry.size - 12:
        with _as_listed(storage, file) as handle:
            cut = handle.read(4) == MAGIC
        cause = "is truncated: its Parquet footer is missing" if cut else "is not a Parquet file"
        advice = "Write it again" if cut else "Set `format`, name the files with a glob"
        raise DcbmsError(
            f"{redacted(file.entry.location)!r} {cause}. {advice}, or move it out of the table."
        )
    if length + 8 > len(tail):
        tail = storage.tail(file.entry, length + 8)
    return tail[-8 - length : -8]


def _open(handle: pa.NativeFile, **options: object) -> pq.ParquetFile:
    buffer = 0 if isinstance(handle, pa.BufferReader) else _BUFFER
    return pq.ParquetFile(
        handle, coerce_int96_timestamp_unit="us", pre_buffer=False, buffer_size=buffer, **options
    )


@dataclass(frozen=True)
class RowGroups:
    storage: ArrowStorage
    file: DataFile
    names: dict[str, str]  # of the file's columns, by their lower case
    groups: range
    first_row: int
    size: int
    digest: str = ""  # of the footer, when the scan was planned

    def _metadata(self, handle: pa.NativeFile) -> pq.FileMetaData:
        """The footer, which must be the one that the scan was planned from."""
        end = self.file.entry.size - 8
        tail = handle.read_at(8, end)
        length = min(int.from_bytes(tail[:4], "little"), end)
        footer = handle.read_at(length, end - length)
        if self.digest and _digest(footer) != self.digest:
            raise _changed(self.file)
        return _open(pa.BufferReader(MAGIC + footer + tail)).metadata

    def narrowed(self, condition: Condition, tested: pa.Schema) -> list["RowGroups"]:
        """The runs of these row groups whose partition and statistics allow a row to meet it."""
        known = {
            name: Extent(pa.repeat(v, 2) if v.is_valid else None, not v.is_valid, v.is_valid)
            for name, v in self.file.partition.items()
        }
        if not condition.may_hold(known):
            return []
        with _as_listed(self.storage, self.file) as handle:
            metadata = self._metadata(handle)
        kinds = {f.name: arrow_types.plain(f.type) for f in metadata.schema.to_arrow_schema()}
        names = {
            own: field.name
            for field in tested
            if (own := self.names.get(field.name.lower())) and field.name not in known
            if kinds[own] == arrow_types.plain(field.type)
        }
        runs, row = list[RowGroups](), self.first_row
        for index in self.groups:
            group = metadata.row_group(index)
            stored = extents_of(group, {own: kinds[own] for own in names})
            extents = known | {names[own]: extent for own, extent in stored.items()}
            if group.num_rows and condition.may_hold(extents):
                if not runs or runs[-1].groups.stop != index:
                    runs.append(replace(self, groups=range(index, index), first_row=row, size=0))
                groups, size = range(runs[-1].groups.start, index + 1), runs[-1].size
                runs[-1] = replace(runs[-1], groups=groups, size=size + group.num_rows)
            row += group.num_rows
        return runs

    def read(self, schema: pa.Schema, quick_sample: int | None = None) -> Iterator[Batch]:
        position = self.first_row
        with _as_listed(self.storage, self.file) as file:
            handle = pa.BufferReader(file.read_buffer()) if file.size() <= _SMALL_FILE else file
            parquet = _open(handle, metadata=self._metadata(handle))
            stored = {
                name: self.names[name.lower()]
                for name in schema.names
                if name.lower() in self.names and name not in self.file.partition
            }
            if pa.string() in schema.types:
                text = [
                    stored[f.name] for f in schema if f.name in stored and f.type == pa.string()
                ]
                coded = _dictionary_coded(parquet.metadata.row_group(self.groups[0]), text)
                parquet = _open(handle, metadata=parquet.metadata, read_dictionary=coded)
            rows = min(quick_sample or self.size, batch_rows(len(schema)))
            for data in parquet.iter_batches(
                rows, self.groups, list(stored.values()), use_threads=False
            ):
                if not data.schema.equals(schema):
                    own_columns = {
                        f.name: arrow_types.conformed(data.column(stored[f.name]), f.type)
                        for f in schema
                        if f.name in stored
                    }
                    data = completed(self.file, schema, own_columns, len(data))
                yield Batch(data, self.file.name, np.arange(position, position + len(data)))
                position += len(data)
                if quick_sample and position - self.first_row >= quick_sample:
                    return


def _dictionary_coded(group: pq.RowGroupMetaData, names: Sequence[str]) -> list[str]:
    """Text columns with few distinct values. Reading others as dictionaries would hoard memory."""
    chunks = (group.column(index) for index in range(group.num_columns))
    return [
        chunk.path_in_schema
        for chunk in chunks
        if chunk.path_in_schema in names
        and not any(encoding.startswith("DELTA") for encoding in chunk.encodings)  # pyarrow cannot
        and chunk.total_uncompressed_size < 3 * group.num_rows + 10**5
    ]


def completed(
    file: DataFile, schema: pa.Schema, stored: dict[str, pa.Array], rows: int
) -> pa.RecordBatch:
    """The stored columns, with the file's partition values, and nulls for what it lacks."""
    columns = {
        name: pa.repeat(file.partition[name], rows) for name in file.partition.keys() & schema.names
    } | stored
    filled = [columns[f.name] if f.name in columns else pa.nulls(rows, f.type) for f in schema]
    return pa.RecordBatch.from_arrays(filled, schema.names)


def parquet_source(storage: ArrowStorage, listing: Listing, footers: Sequence[Footer]) -> Source:
    holders: dict[bytes, list[str]] = {}
    for file, footer in zip(listing.files, footers, strict=True):
        holders.setdefault(footer.schema, []).append(file.name)
    schemas = {raw: pa.ipc.read_schema(pa.py_buffer(raw)) for raw in holders}
    names = {raw: {n.lower(): n for n in schema.names} for raw, schema in schemas.items()}
    pieces: list[Piece] = []
    for file, footer in zip(listing.files, footers, strict=True):
        start = first_row = rows = 0
        for index, count in enumerate(footer.row_groups, 1):
            rows += count
            if rows >= LIMITS.parquet_piece_rows or (rows and index == len(footer.row_groups)):
                own, groups = names[footer.schema], range(start, index)
                pieces.append(RowGroups(storage, file, own, groups, first_row, rows, footer.digest))
                start, first_row, rows = index, first_row + rows, 0
    return Source(
        "pyarrow",
        merged_schema(
            [(schemas[raw], files) for raw, files in holders.items()], listing.partitions
        ),
        pieces,
        sum(piece.size for piece in pieces),
        [file.record(footer.digest) for file, footer in zip(listing.files, footers, strict=True)],
        listing.notes,
    )


def merged_schema(
    schemas: Sequence[tuple[pa.Schema, list[str]]], partitions: pa.Schema
) -> pa.Schema:
    """Columns matched without regard to case, and widened. Each schema comes with its files."""
    fields: dict[str, pa.Field] = {}
    holders: dict[str, list[int]] = {}
    for index, (schema, files) in enumerate(schemas):
        for field in schema:
            key = field.name.lower()
            known, having = fields.get(key, field), holders.setdefault(key, [])
            kind = arrow_types.widened(known.type, field.type)
            if index in having:
                problem = (
                    f"{files[0]!r} has two columns named {field.name!r}, but for upper and lower"
                    " case"
                )
                fields[key] = with_problem(known.name, problem)
            elif kind is None:
                first = schemas[having[0]][1][0]
                other = arrow_types.plain(field.type)
                problem = f"it is {known.type} in {first!r} but {other} in {files[0]!r}"
                fields[key] = with_problem(known.name, problem)
            elif not (having and known.metadata):
                fields[key] = pa.field(known.name, kind)
            having.append(index)
    for key, having in holders.items():
        lacking = [
            name for i, (_, files) in enumerate(schemas) if i not in having for name in files
        ]
        if lacking and not fields[key].metadata:
            note = f"{counted(len(lacking), 'file')} ({listed(lacking)})"
            fields[key] = fields[key].with_metadata({MISSING_FROM: note})
    fields.update({field.name.lower(): field for field in partitions})
    special = shared_special_fields([schema for schema, _ in schemas])
    return with_special_fields(pa.schema(fields.values()), special)

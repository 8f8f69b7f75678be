"""The direct reader of Parquet, in which tasks decode row groups with pyarrow.

The scan is planned from the files' footers, which give the schemas and the sizes of the row groups.
A piece is a run of row groups of one file. It checks that the footer is still the one that it was
planned from, verifies the pages that have checksums, and can skip the row groups whose statistics
rule a condition out.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.io.allow_list import Doubt, Stake
from dcbms.io.condition import Condition, Extent
from dcbms.io.listing import DataFile, Listing, complete_batch
from dcbms.io.parquet_schema import find_doubts, merge_schemas, stored_schema
from dcbms.io.source import Batch, Piece, Source, batch_rows
from dcbms.io.storage import (
    ArrowStorage,
    changed_file_error,
    file_errors,
    redact,
    vanished_file_error,
)
from dcbms.limits import LIMITS

MAGIC = b"PAR1"
"""The first and the last four bytes of a Parquet file."""

# A buffered stream reads page by page, so memory does not grow with the row group. Before Arrow 23
# it could fail or overrun its buffer (GH-43949, GH-48311), so there whole column chunks are read.
_BUFFER = 1 << 16 if int(pa.__version__.partition(".")[0]) >= 23 else 0
_SMALL_FILE = 4 * 2**20  # bytes; fetched in one call, which costs less than one for each column
_USUAL_FOOTER = 2**14  # bytes; a longer one takes a second read

_PARSED: dict[bytes, "ParquetFooter"] = {}  # earlier footers, by the bytes that decide their types
_MOST_PARSED = 32

# The end of the schema, then field 3 (the rows, as a varint), then the header of field 4's list.
_AFTER_SCHEMA = re.compile(rb"\x00\x16([\x80-\xff]{0,9}[\x00-\x7f])\x19(.)", re.DOTALL)
_LIST_OF_ONE_STRUCT = b"\x1c"
# The end of the row groups, then the header of field 5's list of structs, then that of a key.
_KEYS_AND_VALUES = re.compile(rb"\x00\x19(?:[\x1c-\xec]|\xfc[\x80-\xff]*[\x00-\x7f])\x18")

# Before these, Spark 2's calendar and time zones differ from those of Arrow and later Sparks.
_FIRST_AGREED_DATE, _FIRST_AGREED_TIME = np.datetime64("1582-10-15"), np.datetime64("1900-01-01")

_UNIT_NAMES = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


@dataclass(frozen=True)
class ParquetFooter:
    """What the plan of a scan needs from a file's footer."""

    schema: bytes  # serialised, so that equal schemas are cheap to recognise
    row_groups: tuple[int, ...]  # the number of rows in each
    digest: str
    doubts: tuple[Doubt, ...]  # what it has that is not on the allow-list

    def fields(self) -> pa.Schema:
        """Return the file's columns."""
        return pa.ipc.read_schema(pa.py_buffer(self.schema))


def read_footer(storage: ArrowStorage, file: DataFile) -> ParquetFooter:
    """Read a file's footer. It is parsed only if no earlier footer had the same types."""
    footer = _read_footer_bytes(storage, file)
    digest = _digest(footer)
    type_bytes, file_rows = _outline_footer(footer)
    known = _PARSED.get(type_bytes)
    if known:
        return ParquetFooter(known.schema, (file_rows,), digest, known.doubts)
    with file_errors("read", file.entry.location):
        parquet = _open(pa.BufferReader(MAGIC + footer + len(footer).to_bytes(4, "little") + MAGIC))
        metadata = parquet.metadata
        rows = tuple(metadata.row_group(i).num_rows for i in range(metadata.num_row_groups))
        schema = stored_schema(parquet).serialize().to_pybytes()
    parsed = ParquetFooter(schema, rows, digest, find_doubts(parquet))
    if type_bytes and rows == (file_rows,):
        if len(_PARSED) >= _MOST_PARSED:
            _PARSED.clear()
        _PARSED[type_bytes] = parsed
    return parsed


def doubts_of(footers: Iterable[ParquetFooter]) -> list[Doubt]:
    """List what any of these footers has that is not on the allow-list."""
    return list(dict.fromkeys(doubt for footer in footers for doubt in footer.doubts))


def _read_footer_bytes(storage: ArrowStorage, file: DataFile) -> bytes:
    """Read the footer, which is followed by four bytes for its length and then by `MAGIC`."""
    tail = storage.tail(file.entry, _USUAL_FOOTER)
    length = int.from_bytes(tail[-8:-4], "little")
    if tail[-4:] != MAGIC or length > file.entry.size - 12:
        with _open_as_listed(storage, file) as handle:
            cut = handle.read(4) == MAGIC
        cause = "is truncated: its Parquet footer is missing" if cut else "is not a Parquet file"
        advice = "Write it again" if cut else "Set `format`, name the files with a glob"
        raise DcbmsError(
            f"{redact(file.entry.location)!r} {cause}. {advice}, or move it out of the table."
        )
    if length + 8 > len(tail):
        tail = storage.tail(file.entry, length + 8)
    return tail[-8 - length : -8]


def _outline_footer(footer: bytes) -> tuple[bytes, int]:
    """Return all the bytes of a footer that decide the columns' types, and the number of rows.

    This does not parse the footer, which spares most of the cost of small files. A footer is a
    Thrift struct that holds, in this order: the schema, the number of rows, the row groups, and the
    writer's own metadata. Files of one table seldom differ in the first or the last.

    The bytes are empty unless the file has just one row group.
    """
    found = _AFTER_SCHEMA.search(footer)
    if not found:
        return b"", 0
    varint, list_header = found.groups()
    if list_header != _LIST_OF_ONE_STRUCT:
        return b"", 0
    zigzag = 0
    for byte in reversed(varint):
        zigzag = (zigzag << 7) | (byte & 0x7F)
    metadata = _KEYS_AND_VALUES.search(footer, found.end())  # too early a match only costs time
    metadata_start = metadata.start() if metadata else len(footer)
    return footer[: found.start()] + footer[metadata_start:], zigzag // 2


def _digest(footer: bytes) -> str:
    return hashlib.sha256(footer).hexdigest()[:16]


@contextmanager
def _open_as_listed(storage: ArrowStorage, file: DataFile) -> Iterator[pa.NativeFile]:
    """Open a file, which must still be there and have the size that it was listed with."""
    location = file.entry.location
    with file_errors("read", location):
        try:
            handle = storage.open(location)
        except FileNotFoundError:
            raise vanished_file_error(location) from None
        with handle:
            if handle.size() != file.entry.size:
                raise changed_file_error(location)
            yield handle


def _open(handle: pa.NativeFile, **options: object) -> pq.ParquetFile:
    buffer = 0 if isinstance(handle, pa.BufferReader) else _BUFFER
    return pq.ParquetFile(
        handle,
        coerce_int96_timestamp_unit="us",
        pre_buffer=False,
        buffer_size=buffer,
        page_checksum_verification=True,
        **options,
    )


@dataclass(frozen=True)
class RowGroups:
    """The piece of a table that is a run of consecutive row groups of one file."""

    storage: ArrowStorage
    file: DataFile
    names: dict[str, str]  # of the file's columns, by their lower case
    groups: range
    first_row: int  # within the file
    size: int
    digest: str  # of the footer, when the scan was planned
    old_calendar: bool  # whether the file counts days as Spark 2 did

    @property
    def file_name(self) -> str:
        return self.file.name

    def read(
        self, schema: pa.Schema, quick_sample: int | None = None, enlargement: int = 1
    ) -> Iterator[Batch]:
        stored = {  # the file's own spelling of each column that is read from it
            name: self.names[name.lower()]
            for name in schema.names
            if name.lower() in self.names and name not in self.file.partition
        }
        fields = [field for field in schema if field.name in stored]
        position = self.first_row
        with _open_as_listed(self.storage, self.file) as file:
            if file.size() <= _SMALL_FILE:
                handle = pa.BufferReader(file.read_buffer())
                self._read_footer(handle)  # only to refuse a file that has changed
                parquet = _open(handle)
            else:
                handle, parquet = file, _open(file, metadata=self._read_metadata(file))
            if pa.string() in schema.types:
                text = [stored[field.name] for field in fields if field.type == pa.string()]
                coded = _dictionary_columns(parquet.metadata.row_group(self.groups[0]), text)
                parquet = _open(handle, metadata=parquet.metadata, read_dictionary=coded)
            rows = min(quick_sample or self.size, enlargement * batch_rows(len(schema)))
            columns = list(stored.values())
            for data in parquet.iter_batches(rows, self.groups, columns, use_threads=False):
                if self.old_calendar:
                    _refuse_old_times(self.file, data)
                if not data.schema.equals(schema):
                    cast = {
                        f.name: arrow_types.cast_values(data.column(stored[f.name]), f.type)
                        for f in fields
                    }
                    data = complete_batch(self.file, schema, cast, len(data))
                yield Batch(data, self.file.name, np.arange(position, position + len(data)))
                position += len(data)
                if quick_sample and position - self.first_row >= quick_sample:
                    return

    def skip_row_groups(self, condition: Condition, tested: pa.Schema) -> list["RowGroups"]:
        """Return the runs of row groups whose partition and statistics allow a matching row.

        `tested` has the columns whose statistics may be used, with their types in the table.
        """
        known = {name: _constant_extent(value) for name, value in self.file.partition.items()}
        if not condition.may_hold(known):
            return []
        if self.old_calendar:  # in which its statistics are too
            tested = pa.schema(field for field in tested if not arrow_types.is_time(field.type))
        with _open_as_listed(self.storage, self.file) as handle:
            metadata = self._read_metadata(handle)

        # Statistics are used only where the file stores a column in the table's own type.
        stored_types = {
            f.name: arrow_types.plain(f.type) for f in metadata.schema.to_arrow_schema()
        }
        table_names = {}
        for field in tested:
            own = self.names.get(field.name.lower())
            if not own or field.name in known:
                continue
            if stored_types[own] == arrow_types.plain(field.type):
                table_names[own] = field.name
        kinds = {own: stored_types[own] for own in table_names}

        runs: list[RowGroups] = []
        row = self.first_row
        for index in self.groups:
            group = metadata.row_group(index)
            stored = {table_names[own]: extent for own, extent in _extents(group, kinds).items()}
            if group.num_rows and condition.may_hold(known | stored):
                if runs and runs[-1].groups.stop == index:
                    run = runs.pop()
                else:
                    run = replace(self, groups=range(index, index), first_row=row, size=0)
                groups = range(run.groups.start, index + 1)
                runs.append(replace(run, groups=groups, size=run.size + group.num_rows))
            row += group.num_rows
        return runs

    def _read_footer(self, handle: pa.NativeFile) -> bytes:
        """Read the file from its footer on, which must be the one that the scan was planned on."""
        end = self.file.entry.size - 8
        tail = handle.read_at(8, end)
        length = min(int.from_bytes(tail[:4], "little"), end)
        footer = handle.read_at(length, end - length)
        if _digest(footer) != self.digest:
            raise changed_file_error(self.file.entry.location)
        return bytes(footer + tail)

    def _read_metadata(self, handle: pa.NativeFile) -> pq.FileMetaData:
        return _open(pa.BufferReader(MAGIC + self._read_footer(handle))).metadata


def _refuse_old_times(file: DataFile, data: pa.RecordBatch) -> None:
    """Raise an error for a date or time that Spark would move from the old calendar to today's."""
    for name, values in zip(data.schema.names, data.columns, strict=True):
        is_date = pa.types.is_date(values.type)
        if is_date or pa.types.is_timestamp(values.type):
            first = _FIRST_AGREED_DATE if is_date else _FIRST_AGREED_TIME
            if (arrow_types.numbers(values) < first.astype(int)).any():
                raise DcbmsError(
                    f"Column {name!r} of {redact(file.entry.location)!r} has a value before"
                    f" {first} in the calendar of Spark 2, which only Spark converts. Set"
                    " reader='spark', or leave the column out."
                )


def _dictionary_columns(group: pq.RowGroupMetaData, names: Sequence[str]) -> list[str]:
    """Choose the text columns to read as dictionaries: those with few distinct values.

    Reading others in that way would hoard memory.
    """
    chunks = (group.column(index) for index in range(group.num_columns))
    return [
        chunk.path_in_schema
        for chunk in chunks
        if chunk.path_in_schema in names
        and not any(encoding.startswith("DELTA") for encoding in chunk.encodings)  # pyarrow cannot
        and chunk.total_uncompressed_size < 3 * group.num_rows + 10**5
    ]


def _constant_extent(value: pa.Scalar) -> Extent:
    if value.is_valid:
        return Extent(pa.repeat(value, 2), has_nulls=False, has_values=True)
    return Extent(None, has_nulls=True, has_values=False)


def _extents(group: pq.RowGroupMetaData, kinds: dict[str, pa.DataType]) -> dict[str, Extent]:
    """Return the extents in a row group of those of these stored columns that have statistics."""
    chunks = (group.column(index) for index in range(group.num_columns))
    found = [(c.path_in_schema, c.statistics) for c in chunks if c.path_in_schema in kinds]
    names = [name for name, _ in found]  # a nested field's path can spell another column's name
    return {
        name: _extent(statistics, kinds[name], group.num_rows)
        for name, statistics in found
        if statistics is not None and names.count(name) == 1
    }


def _extent(statistics: pq.Statistics, kind: pa.DataType, rows: int) -> Extent:
    ends = None
    # A writer may have cut a text's bound in the middle of a character, or stored a NaN.
    with suppress(ValueError, TypeError, OverflowError, pa.ArrowException):
        if statistics.has_min_max and not pa.types.is_timestamp(kind):
            ends = pa.array([statistics.min, statistics.max], kind)
        elif statistics.has_min_max and _is_in_unit(statistics, kind.unit):
            ends = pa.array([statistics.min_raw, statistics.max_raw], kind)
        if ends is not None and pa.types.is_floating(kind) and pc.is_nan(ends).true_count:
            ends = None
    if not statistics.has_null_count:
        return Extent(ends)
    nulls = statistics.null_count
    return Extent(ends, has_nulls=nulls > 0, has_values=nulls < rows)


def _is_in_unit(statistics: pq.Statistics, unit: str) -> bool:
    return unit in _UNIT_NAMES and _UNIT_NAMES[unit] in str(statistics.logical_type)


def parquet_source(
    storage: ArrowStorage, listing: Listing, footers: Sequence[ParquetFooter]
) -> Source:
    """Plan the reading of the listed files, from a footer for each.

    Consecutive row groups of a file make one piece, until it has `LIMITS.parquet_piece_rows` rows.
    """
    file_names: dict[bytes, list[str]] = {}  # by serialised schema, as are the next two
    schemas: dict[bytes, pa.Schema] = {}
    column_names: dict[bytes, dict[str, str]] = {}
    pieces: list[Piece] = []
    records = []
    for file, footer in zip(listing.files, footers, strict=True):
        key = footer.schema
        if key not in schemas:
            schemas[key] = footer.fields()
            column_names[key] = {name.lower(): name for name in schemas[key].names}
        file_names.setdefault(key, []).append(file.name)
        records.append(file.record(footer.digest))

        old_calendar = any(doubt.stake is Stake.OLD_TIMES for doubt in footer.doubts)
        start = first_row = rows = 0
        for stop, count in enumerate(footer.row_groups, 1):
            rows += count
            if rows >= LIMITS.parquet_piece_rows or (rows and stop == len(footer.row_groups)):
                names, groups = column_names[key], range(start, stop)
                place = storage, file, names, groups, first_row, rows
                pieces.append(RowGroups(*place, footer.digest, old_calendar))
                start, first_row, rows = stop, first_row + rows, 0
    schema = merge_schemas([(schemas[key], file_names[key]) for key in schemas], listing.partitions)
    total_rows = sum(piece.size for piece in pieces)
    return Source("pyarrow", schema, pieces, total_rows, records, listing.notes)

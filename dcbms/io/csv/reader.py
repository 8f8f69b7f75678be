"""CSV and TSV files as a source. Each file is one piece, which a task reads as a stream.

Each file has a layout of its own, but a column has one format in all of them, which is judged from
the first rows of every file. Columns are matched by their key: the name in lower case and in
Unicode's composed form.
"""

import io
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcbms.errors import DcbmsError
from dcbms.io.csv.column_formats import (
    ColumnFormat,
    ColumnSample,
    find_date_orders,
    infer_format,
    infer_locale,
)
from dcbms.io.csv.content import encoding_error, open_bytes
from dcbms.io.csv.headers_and_footers import drop_footer
from dcbms.io.csv.layout import Layout, detect_layout, layout_notices
from dcbms.io.csv.rows import Row, parse_block, read_blocks
from dcbms.io.csv.stamp import FileStamp
from dcbms.io.csv.values import (
    DEFAULT_NA_VALUES,
    DateStyle,
    UnreadableValueError,
    is_iso_time,
    look_like_dates,
)
from dcbms.io.listing import DataFile, Listing, complete_batch
from dcbms.io.source import CATEGORICAL, MISSING_FROM, PROBLEM, Batch, Piece, Source
from dcbms.io.storage import ArrowStorage
from dcbms.limits import LIMITS
from dcbms.notices import Notice
from dcbms.text import counted, listed

READ_AS_MISSING = b"dcbms.read_as_missing"
"""Key of a text field's metadata: words in it that were taken for missing values."""

_FEWEST_SAMPLED_ROWS = 5  # of each file
_MOST_LATER_VALUES = 5000  # sampled from a column whose first rows are empty
_MOST_UNNAMED_NOTICES = 20


@dataclass(frozen=True)
class CsvOptions:
    """What the settings and an earlier fit say about CSV files. What is None is detected."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    na_values: tuple[str, ...] | None = None
    text_columns: frozenset[str] = frozenset()  # never parsed as numbers or times
    typed_columns: frozenset[str] | None = None  # if given, all others pass through as text
    number_columns: frozenset[str] = frozenset()  # never codes, whatever their leading zeros
    excluded_columns: frozenset[str] = frozenset()  # not worth a notice, or a look past the sample
    dates: DateStyle = field(default_factory=DateStyle)

    @property
    def missing(self) -> frozenset[str]:
        """The words for a missing value. An empty field always is one."""
        if self.na_values is None:
            return frozenset(DEFAULT_NA_VALUES)
        return frozenset(["", *self.na_values])


def _column_key(name: str) -> str:
    return unicodedata.normalize("NFC", name).lower()


def _column_keys(names: Iterable[str]) -> set[str]:
    return {_column_key(name) for name in names}


@dataclass(frozen=True)
class CsvFile:
    """One file whose layout is known, so that its columns can be read as text."""

    storage: ArrowStorage
    file: DataFile
    layout: Layout
    stamp: FileStamp

    def column_positions(self) -> dict[str, int]:
        """Map each column's key to its position in a row."""
        return {_column_key(name): index for index, name in enumerate(self.layout.header.names)}

    def read_text(self, positions: list[int]) -> Iterator[pa.RecordBatch]:
        """Read the trimmed text of the columns at these positions, each named by its position."""
        layout = self.layout
        location = self.file.entry.location
        width = len(layout.header.names)
        with open_bytes(self.storage, location) as stream:
            try:
                text = io.TextIOWrapper(
                    stream, layout.encoding.name, layout.encoding.errors, newline=""
                )
                for _ in range(layout.header.lines):
                    text.readline()
                blocks = read_blocks(text, layout.delimiter, layout.longest_line, location)
                for block in drop_footer(blocks, layout.footer, layout.delimiter, width, location):
                    yield from parse_block(block, layout.delimiter, width, positions, location)
            except UnicodeError as error:
                where = "past its first lines"
                raise encoding_error(location, layout.encoding.name, where) from error


@dataclass(frozen=True)
class CsvPiece:
    """One file together with the table's column formats, which is all that a task needs."""

    csv: CsvFile
    formats: dict[str, ColumnFormat]  # by key; a column without one passes through as it is
    missing: frozenset[str]

    @property
    def file_name(self) -> str:
        return self.csv.file.name

    @property
    def size(self) -> int:
        """A rough count of the file's rows."""
        return self.csv.file.entry.size // self.csv.layout.longest_line + 1

    def read(
        self, schema: pa.Schema, quick_sample: int | None = None, enlargement: int = 1
    ) -> Iterator[Batch]:
        """Read the schema's columns of every row, or of at least the first `quick_sample`."""
        file = self.csv.file
        in_file = self.csv.column_positions()
        positions = {
            name: in_file[_column_key(name)]
            for name in schema.names
            if _column_key(name) in in_file and name not in file.partition
        }
        start = 0
        with self.csv.stamp.unchanged():
            for text in self.csv.read_text(list(positions.values())):
                columns = {
                    name: self._parse_column(text[str(position)], name, start)
                    for name, position in positions.items()
                }
                data = complete_batch(file, schema, columns, len(text))
                yield Batch(data, file.name, np.arange(start, start + len(text)))
                start += len(text)
                if quick_sample and start >= quick_sample:
                    return

    def _parse_column(self, values: pa.Array, name: str, start: int) -> pa.Array:
        """Parse a batch of one column. `start` counts the file's rows before it."""
        column_format = self.formats.get(_column_key(name))
        if column_format is None:
            return ColumnFormat("text").parse(values, missing=[""])
        try:
            return column_format.parse(values, self.missing)
        except UnreadableValueError as error:
            why = "unlike the values above it"
            setting = "decimal"
            if column_format.kind == "time":
                setting = "date_format"
                first = column_format.date_style.first
                if first and look_like_dates([error.value])[0]:
                    why = f"which is not a possible time with the {first} first"
                elif is_iso_time(error.value):
                    why = "which is not a possible time"
            raise DcbmsError(
                f"Column {name!r} has {error.value[:100]!r} in data row"
                f" {start + error.row + 1:,} of {self.csv.file.name!r}, {why}. Add that to"
                f" `na_values` if it marks a missing value, check `{setting}`, or list the column"
                " under `categorical` or `exclude`."
            ) from None


@dataclass
class _CsvSample:
    """The first rows of every file, gathered by column. The dictionaries are by column key."""

    files: list[CsvFile] = field(default_factory=list)
    names: dict[str, str] = field(default_factory=dict)  # as the first file writes them
    values: dict[str, list[str]] = field(default_factory=dict)  # the missing ones too
    problems: dict[str, str] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
    complete: bool = True  # the table has no other rows

    def add(self, csv: CsvFile, rows: list[Row]) -> None:
        """Take in one more file and its first rows."""
        self.files.append(csv)
        file = csv.file.name
        names = csv.layout.header.names
        counts = Counter(_column_key(name) for name in names)
        for position, name in enumerate(names):
            key = _column_key(name)
            values = [row[position] for row in rows]
            if key:
                self.names.setdefault(key, unicodedata.normalize("NFC", name))
                self.values.setdefault(key, []).extend(values)
                if counts[key] > 1:
                    self.problems[key] = f"{file!r} has {counts[key]} columns of this name"
            elif any(values) and len(self.notices) < _MOST_UNNAMED_NOTICES:
                text = f"Left out column {position + 1} of {file!r}, which has no name."
                self.notices.append(Notice("csv-unnamed-column", text))


def csv_source(storage: ArrowStorage, listing: Listing, options: CsvOptions) -> Source:
    """Open the listed files as one table, with its schema inferred from a sample of each."""
    sample = _sample_files(storage, listing, options)
    formats = _infer_formats(sample, options)
    fields = _schema_fields(sample, formats, options.missing)
    for partition in listing.partitions:
        fields[_column_key(partition.name)] = partition

    layouts = {csv.file.name: csv.layout for csv in sample.files}
    notices = [*listing.notes, *layout_notices(layouts), *sample.notices]
    excluded = _column_keys(options.excluded_columns)
    for key, name in sample.names.items():
        if key in formats and formats[key].assumption and key not in excluded:
            text = f"Column {name!r} {formats[key].assumption}."
            notices.append(Notice("csv-column-format", text))

    pieces: list[Piece] = [CsvPiece(csv, formats, options.missing) for csv in sample.files]
    records = [file.record() for file in listing.files]
    return Source("csv", pa.schema(fields.values()), pieces, None, records, notices)


def _sample_files(storage: ArrowStorage, listing: Listing, options: CsvOptions) -> _CsvSample:
    """Detect each file's layout and keep its first rows. The files share the limits equally."""
    sample = _CsvSample()
    file_count = len(listing.files)
    for file in listing.files:
        stamp = FileStamp.take(storage, file.entry)
        with stamp.unchanged():
            layout, first = detect_layout(
                storage,
                file.entry.location,
                given_encoding=options.encoding,
                given_delimiter=options.delimiter,
                header_line=options.header_line,
                missing=options.missing,
                lookahead_bytes=LIMITS.csv_lookahead_bytes // file_count,
                earlier=sample.files[-1].layout if sample.files else None,
                sample_cells=LIMITS.csv_sample_cells // file_count,
            )
        share = LIMITS.csv_sample_cells // len(layout.header.names) // file_count
        most_rows = max(share, _FEWEST_SAMPLED_ROWS)
        sample.add(CsvFile(storage, file, layout, stamp), first.rows[:most_rows])
        if not first.complete or len(first.rows) > most_rows:
            sample.complete = False
    return sample


def _infer_formats(sample: _CsvSample, options: CsvOptions) -> dict[str, ColumnFormat]:
    """Return the format of each column by its key, except of those that only pass through."""
    missing = options.missing
    text_keys = _column_keys(options.text_columns)
    number_keys = _column_keys(options.number_columns)
    typed_keys = sample.names.keys() - text_keys
    if options.typed_columns is not None:
        typed_keys &= _column_keys(options.typed_columns)
        number_keys |= _column_keys(options.typed_columns)

    columns = {}
    for key, name in sample.names.items():
        values = [value for value in sample.values[key] if value not in missing]
        columns[key] = ColumnSample(name, values, needed_as_number=key in number_keys)
    if not sample.complete:
        used_keys = typed_keys - _column_keys(options.excluded_columns)
        with suppress(DcbmsError):  # the scan will meet the fault too, and in its proper order
            _sample_further(columns, used_keys, sample.files, options)

    delimiter = sample.files[0].layout.delimiter
    locale = infer_locale(columns.values(), delimiter, options.decimal, options.dates)
    formats = {key: infer_format(columns[key], locale) for key in typed_keys}
    return formats | dict.fromkeys(text_keys, ColumnFormat("text"))


def _sample_further(
    columns: dict[str, ColumnSample], keys: set[str], files: list[CsvFile], options: CsvOptions
) -> None:
    """Read on, up to a limit, while any column among `keys` is undecided, and update `columns`.

    A column is undecided if it is empty so far, or if its dates could be read either way.
    """

    def is_undecided(column: ColumnSample) -> bool:
        if not column.values:
            return True
        return bool(column.year_last_dates) and not column.date_orders and not options.dates.first

    undecided = {key for key in keys if is_undecided(columns[key])}
    characters_read = 0
    for csv in files:
        positions = {
            key: index for key, index in csv.column_positions().items() if key in undecided
        }
        if not positions:
            continue
        for text in csv.read_text(list(positions.values())):
            for key in undecided & positions.keys():
                later = text[str(positions[key])]
                columns[key] = _add_later_values(columns[key], later, options.missing)
                if not is_undecided(columns[key]):
                    undecided.remove(key)
            characters_read += len(text) * csv.layout.longest_line
            if characters_read > LIMITS.csv_lookahead_bytes or not undecided:
                return


def _add_later_values(
    column: ColumnSample, later: pa.Array, missing: frozenset[str]
) -> ColumnSample:
    """Add the values that show the order of day and month, and any values to an empty sample."""
    is_missing = pc.is_in(later, pa.array(list(missing), pa.string()))
    distinct = pc.unique(later.filter(pc.invert(is_missing))).to_pylist()
    added = list(find_date_orders(distinct).values())
    if not column.values:
        added += distinct[:_MOST_LATER_VALUES]
    if not added:
        return column
    return replace(column, values=[*column.values, *added])


def _schema_fields(
    sample: _CsvSample, formats: dict[str, ColumnFormat], missing: frozenset[str]
) -> dict[str, pa.Field]:
    """Make each column's field, by its key. Its metadata has what matters only if it is used."""
    keys_by_file = [(csv.file.name, csv.column_positions()) for csv in sample.files]
    fields = {}
    for key, name in sample.names.items():
        column_format = formats.get(key, ColumnFormat("text"))
        metadata = {}
        problem = sample.problems.get(key, column_format.problem)
        if problem:
            metadata[PROBLEM] = problem
        lacking = [file for file, keys in keys_by_file if key not in keys]
        if lacking:
            metadata[MISSING_FROM] = f"{counted(len(lacking), 'file')} ({listed(lacking)})"
        if column_format.kind == "code":
            metadata[CATEGORICAL] = ""
        missing_words = sorted(missing.intersection(sample.values[key]) - {""})
        if missing_words and column_format.kind == "text" and key in formats:
            metadata[READ_AS_MISSING] = listed(missing_words)
        fields[key] = pa.field(name, column_format.arrow_type, metadata=metadata or None)
    return fields

"""CSV and TSV files as a source. Each file is one piece, read as a stream."""

import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dcbms.errors import DcbmsError, counted, listed
from dcbms.io.csv import cells
from dcbms.io.csv.cells import Spelling
from dcbms.io.csv.layout import CsvOptions, Layout, detect_layout, encoding_error, open_bytes
from dcbms.io.listing import DataFile, Listing
from dcbms.io.parquet.reader import MISSING_FROM, completed
from dcbms.io.source import PROBLEM, Batch, Piece, Source
from dcbms.io.storage import ArrowStorage, redacted

READ_AS_MISSING = b"dcbms.read_as_missing"
"""Key of a text field's metadata: words in it that were taken for missing values."""

_SAMPLE_CELLS = 400_000
_TOTAL = re.compile(r"(?i)(grand |sub)?totals?:?|sum(me)?:?|gesamt:?")


@dataclass(frozen=True)
class CsvFile:
    storage: ArrowStorage
    file: DataFile
    layout: Layout
    kinds: dict[str, str]
    missing: tuple[str, ...]

    @property
    def size(self) -> int:
        return self.file.entry.size // self.layout.longest_line + 1

    def read(self, schema: pa.Schema, glimpse: int | None = None) -> Iterator[Batch]:
        places = {_key(name): str(index) for index, name in enumerate(self.layout.names)}
        stored = {
            name: places[_key(name)]
            for name in schema.names
            if _key(name) in places and name not in self.file.partition
        }
        position = 0
        for data in self._text(list(dict.fromkeys(["0", *stored.values()]))):
            parsed = {name: self._parse(data[at], name, position) for name, at in stored.items()}
            positions = np.arange(position, position + len(data))
            yield Batch(completed(self.file, schema, parsed, len(data)), self.file.name, positions)
            position += len(data)
            if glimpse and position >= glimpse:
                return

    def _parse(self, values: pa.Array, name: str, position: int) -> pa.Array:
        try:
            return cells.parsed(values, self.kinds[name], self.missing)
        except cells.UnreadableValueError as error:
            raise DcbmsError(
                f"Column {name!r} has {error.value!r} in data row {position + error.row + 1:,} of"
                f" {self.file.name!r}, unlike the values above it. Add that to `na_values` if it"
                " marks a missing value, check `decimal`, or list the column under `categorical`"
                " or `exclude`."
            ) from None

    def _text(self, wanted: list[str]) -> Iterator[pa.RecordBatch]:
        """Trimmed strings, without the empty rows."""
        layout, location = self.layout, self.file.entry.location
        ragged: list[csv.InvalidRow] = []

        def on_ragged(row: csv.InvalidRow) -> str:
            if not row.text.strip(layout.delimiter + ' \t"\x1a\0'):
                return "skip"
            ragged.append(row)
            return "error"

        every = [str(index) for index in range(len(layout.names))]
        kept = wanted if len(every) > 1000 else every  # all of them tell an empty row from a gap
        with open_bytes(self.storage, location) as stream:
            try:
                body = _Utf8(stream, layout)
                if not body.peek(1):
                    return
                reader = csv.open_csv(
                    body,
                    csv.ReadOptions(
                        use_threads=False,
                        block_size=max(1 << 22, 8 * layout.longest_line),
                        column_names=every,
                    ),
                    csv.ParseOptions(
                        delimiter=layout.delimiter,
                        newlines_in_values=True,
                        invalid_row_handler=on_ragged,
                    ),
                    csv.ConvertOptions(
                        column_types=dict.fromkeys(kept, pa.string()), include_columns=kept
                    ),
                )
                for data in reader:
                    columns = {name: cells.trimmed(data.column(name)) for name in wanted}
                    text = pa.RecordBatch.from_pydict(columns)
                    if pc.any(pc.equal(columns["0"], "")).as_py():
                        filled = (pc.not_equal(cells.trimmed(c), "") for c in data.columns)
                        text = text.filter(reduce(pc.or_, filled))
                    if len(text):
                        yield text
            except UnicodeError as error:
                raise encoding_error(location, layout.encoding, "past its first lines") from error
            except pa.ArrowInvalid:
                if not ragged:
                    raise
                row = ragged[0]
                raise DcbmsError(
                    f"A row of {redacted(location)!r} has {counted(row.actual_columns, 'field')} "
                    f"where the header has {row.expected_columns}: {row.text[:120]!r}. Remove the "
                    "line if it is a note, put quotes around values that hold "
                    f"{layout.delimiter!r}, or set `delimiter` or `header_line`."
                ) from None


class _Utf8(io.BufferedReader):
    """What follows the header, as UTF-8."""

    def __init__(self, stream: IO[bytes], layout: Layout) -> None:
        text = io.TextIOWrapper(stream, layout.encoding, newline="")
        for _ in range(layout.header_lines):
            text.readline()

        class Encoder(io.RawIOBase):
            def readable(self) -> bool:
                return True

            def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
                content = text.read(len(buffer) // 4).encode()
                buffer[: len(content)] = content
                return len(content)

        super().__init__(Encoder(), 1 << 20)


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).lower()


def csv_source(storage: ArrowStorage, listing: Listing, options: CsvOptions) -> Source:
    missing = cells.MISSING if options.na_values is None else ("", *options.na_values)
    notes, layouts, absent = list(listing.notes), [], set(missing)
    names: dict[str, str] = {}
    samples: dict[str, list[str]] = {}
    problems: dict[str, str] = {}
    for file in listing.files:
        layout, rows = detect_layout(storage, file.entry.location, options)
        layouts.append(layout)
        rows = [row for row in rows if len(row) == len(layout.names)]
        _refuse_totals(rows, file)
        rows = rows[: max(_SAMPLE_CELLS // len(layout.names) // len(listing.files), 5)]
        times = Counter(map(_key, layout.names))
        for index, name in enumerate(layout.names):
            if name:
                names.setdefault(_key(name), unicodedata.normalize("NFC", name))
                samples.setdefault(_key(name), []).extend(row[index] for row in rows)
                if times[_key(name)] > 1:
                    problems[_key(name)] = (
                        f"{file.name!r} has {times[_key(name)]} columns of this name"
                    )
            elif any(row[index] for row in rows) and len(notes) < 20:
                notes.append(f"Left out column {index + 1} of {file.name!r}, which has no name.")

    present = {key: [v for v in values if v not in absent] for key, values in samples.items()}
    marks = {key: cells.decimal_marks(values) for key, values in present.items()}
    usual = _usual_decimal(list(marks.values()), options, layouts[0].delimiter)
    as_text = set(map(_key, options.text_columns))
    if options.typed_columns is not None:
        as_text |= names.keys() - set(map(_key, options.typed_columns))
    held = [set(map(_key, layout.names)) for layout in layouts]
    fields, kinds = {}, {}
    for key, name in names.items():
        found = Spelling("text")
        if key not in as_text:
            found = cells.spelling(present[key], marks[key], usual, options.decimal is not None)
        metadata = {}
        if problem := problems.get(key, found.problem):
            metadata[PROBLEM] = problem
        if lacking := [
            f.name for f, has in zip(listing.files, held, strict=True) if key not in has
        ]:
            metadata[MISSING_FROM] = f"{counted(len(lacking), 'file')} ({listed(lacking)})"
        if found.kind == "text" and (words := sorted(absent.intersection(samples[key]) - {""})):
            metadata[READ_AS_MISSING] = listed(words)
        fields[key], kinds[name] = pa.field(name, found.type, metadata=metadata or None), found.kind
    fields.update({_key(field.name): field for field in listing.partitions})
    pieces: list[Piece] = [
        CsvFile(storage, file, layout, kinds, missing)
        for file, layout in zip(listing.files, layouts, strict=True)
    ]
    records = [file.record() for file in listing.files]
    return Source("csv", pa.schema(fields.values()), pieces, None, records, notes)


def _usual_decimal(marks: list[list[set[str]]], options: CsvOptions, delimiter: str) -> set[str]:
    """The marks that the numeric columns settle. "?" is a point that nothing has confirmed."""
    if options.decimal:
        return {options.decimal}
    settled = [set.intersection(*column) for column in marks if column]
    usual = set().union(*(possible for possible in settled if len(possible) == 1))
    return usual or (set() if delimiter == ";" else {"?"})


def _refuse_totals(rows: list[list[str]], file: DataFile) -> None:
    for index, cell in enumerate(rows[-1] if len(rows) > 2 else []):
        if _TOTAL.fullmatch(cell) and all(row[index] != cell for row in rows[:-1]):
            raise DcbmsError(
                f"The last row of {file.name!r} is marked {cell!r}, so it is a sum and not data."
                " Remove it."
            )

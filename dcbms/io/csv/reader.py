"""CSV and TSV files as a source. Each file is one piece, read as a stream."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcbms.errors import DcbmsError
from dcbms.io.csv import cells, dates
from dcbms.io.csv.layout import detect_layout
from dcbms.io.csv.notes import layout_notes
from dcbms.io.csv.options import CsvOptions
from dcbms.io.csv.rows import TextRows
from dcbms.io.csv.spelling import Column, Habits, Spelling, date_evidence, spelling
from dcbms.io.listing import DataFile, Listing
from dcbms.io.parquet.reader import MISSING_FROM, completed
from dcbms.io.source import CATEGORICAL, PROBLEM, Batch, Piece, Source
from dcbms.io.storage import ArrowStorage
from dcbms.limits import LIMITS
from dcbms.notices import Notice
from dcbms.text import counted, listed

READ_AS_MISSING = b"dcbms.read_as_missing"
"""Key of a text field's metadata: words in it that were taken for missing values."""

_LATER_VALUES = 5000


@dataclass(frozen=True)
class CsvFile:
    file: DataFile
    text: TextRows
    spellings: dict[str, Spelling]  # by `_key`; a column without one passes through as it is
    missing: frozenset[str]

    @property
    def size(self) -> int:
        return self.file.entry.size // self.text.layout.longest_line + 1

    def read(self, schema: pa.Schema, quick_sample: int | None = None) -> Iterator[Batch]:
        places = _places(self.text)
        stored = {
            name: places[_key(name)]
            for name in schema.names
            if _key(name) in places and name not in self.file.partition
        }
        position = 0
        for data in self.text.read(list(stored.values())):
            parsed = {n: self._parse(data[str(at)], n, position) for n, at in stored.items()}
            positions = np.arange(position, position + len(data))
            yield Batch(completed(self.file, schema, parsed, len(data)), self.file.name, positions)
            position += len(data)
            if quick_sample and position >= quick_sample:
                return

    def _parse(self, values: pa.Array, name: str, position: int) -> pa.Array:
        if (found := self.spellings.get(_key(name))) is None:
            return Spelling("text").parsed(values, [""])
        try:
            return found.parsed(values, self.missing)
        except cells.UnreadableValueError as error:
            why, setting = "unlike the values above it", "decimal"
            if found.kind == "time":
                setting = "date_format"
                if found.style.first and dates.shaped([error.value])[0]:
                    why = f"which is not a possible time with the {found.style.first} first"
                elif dates.is_iso_time(error.value):
                    why = "which is not a possible time"
            raise DcbmsError(
                f"Column {name!r} has {error.value[:100]!r} in data row"
                f" {position + error.row + 1:,} of {self.file.name!r}, {why}. Add that to"
                f" `na_values` if it marks a missing value, check `{setting}`, or list the column"
                " under `categorical` or `exclude`."
            ) from None


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).lower()


def _keys(names: Iterable[str]) -> set[str]:
    return set(map(_key, names))


def _places(text: TextRows) -> dict[str, int]:
    return {_key(name): index for index, name in enumerate(text.layout.names)}


class _Samples:
    """The layout of each file, and the first values of each column, by `_key`."""

    def __init__(self, storage: ArrowStorage, listing: Listing, options: CsvOptions) -> None:
        self.texts: list[TextRows] = []
        self.names: dict[str, str] = {}
        self.values: dict[str, list[str]] = {}
        self.problems: dict[str, str] = {}
        self.notes: list[Notice] = []
        self.whole = True
        count = len(listing.files)
        for file in listing.files:
            layout, sample = detect_layout(
                storage, file.entry.location, options, LIMITS.csv_lookahead_bytes // count
            )
            self.texts.append(TextRows(storage, file.entry.location, layout))
            rows = sample.rows[: max(LIMITS.csv_sample_cells // len(layout.names) // count, 5)]
            self.whole &= sample.whole and len(rows) == len(sample.rows)
            self._add(file.name, layout.names, rows)

    def _add(self, file: str, names: tuple[str, ...], rows: list[list[str]]) -> None:
        times = Counter(map(_key, names))
        for index, name in enumerate(names):
            if key := _key(name):
                self.names.setdefault(key, unicodedata.normalize("NFC", name))
                self.values.setdefault(key, []).extend(row[index] for row in rows)
                if times[key] > 1:
                    self.problems[key] = f"{file!r} has {times[key]} columns of this name"
            elif any(row[index] for row in rows) and len(self.notes) < 20:
                self.notes.append(
                    Notice(
                        "csv-unnamed-column",
                        f"Left out column {index + 1} of {file!r}, which has no name.",
                    )
                )


def csv_source(storage: ArrowStorage, listing: Listing, options: CsvOptions) -> Source:
    samples = _Samples(storage, listing, options)
    files = list(zip(listing.files, samples.texts, strict=True))
    notes = [*listing.notes, *layout_notes({f.name: text.layout for f, text in files})]
    notes += samples.notes
    spellings, excluded = _spellings(samples, options), _keys(options.excluded_columns)
    held = [(file.name, _keys(text.layout.names)) for file, text in files]
    fields = {}
    for key, name in samples.names.items():
        found, metadata = spellings.get(key, Spelling("text")), {}
        if problem := samples.problems.get(key, found.problem):
            metadata[PROBLEM] = problem
        if lacking := [file for file, has in held if key not in has]:
            metadata[MISSING_FROM] = f"{counted(len(lacking), 'file')} ({listed(lacking)})"
        if found.kind == "code":
            metadata[CATEGORICAL] = ""
        words = sorted(options.missing.intersection(samples.values[key]) - {""})
        if words and found.kind == "text" and key in spellings:
            metadata[READ_AS_MISSING] = listed(words)
        if found.assumed and key not in excluded:
            notes.append(Notice("csv-column-format", f"Column {name!r} {found.assumed}."))
        fields[key] = pa.field(name, found.type, metadata=metadata or None)
    fields.update({_key(field.name): field for field in listing.partitions})
    pieces: list[Piece] = [CsvFile(f, text, spellings, options.missing) for f, text in files]
    records = [file.record() for file in listing.files]
    return Source("csv", pa.schema(fields.values()), pieces, None, records, notes)


def _spellings(samples: _Samples, options: CsvOptions) -> dict[str, Spelling]:
    """For each column but those that only pass through."""
    missing, as_text = options.missing, _keys(options.text_columns)
    numeric = _keys(options.number_columns | (options.typed_columns or frozenset()))
    columns = {
        key: Column(name, [v for v in samples.values[key] if v not in missing], key in numeric)
        for key, name in samples.names.items()
    }
    typed = columns.keys() - as_text
    if options.typed_columns is not None:
        typed &= _keys(options.typed_columns)
    if not samples.whole:
        used = typed - _keys(options.excluded_columns)
        columns |= _with_later_values({key: columns[key] for key in used}, samples.texts, options)
    habits = Habits(
        _usual_decimal(columns.values(), options, samples.texts[0].layout.delimiter),
        options.decimal is not None,
        options.dates,
        {first for column in columns.values() for first in column.firsts},
    )
    spellings = {key: spelling(columns[key], habits) for key in typed}
    return spellings | dict.fromkeys(as_text, Spelling("text"))


def _with_later_values(
    columns: dict[str, Column], texts: list[TextRows], options: CsvOptions
) -> dict[str, Column]:
    """Reads on for the columns that are empty so far, or whose dates could be read either way."""

    def is_open(column: Column) -> bool:
        unsettled = column.year_last and not column.firsts and not options.dates.first
        return not column.values or bool(unsettled)

    missing = pa.array(list(options.missing), pa.string())
    waiting = {key for key, column in columns.items() if is_open(column)}
    with suppress(DcbmsError):  # the scan will meet it too, and in its proper order
        for later in _later_batches(texts, waiting):
            for key, values in later.items():
                column = columns[key]
                found = pc.unique(values.filter(pc.invert(pc.is_in(values, missing)))).to_pylist()
                telling = date_evidence(found).values()
                added = [*telling, *(found[:_LATER_VALUES] if not column.values else [])]
                columns[key] = replace(column, values=[*column.values, *added]) if added else column
                if not is_open(columns[key]):
                    waiting.discard(key)
    return columns


def _later_batches(texts: list[TextRows], waiting: set[str]) -> Iterator[dict[str, pa.Array]]:
    """The table's text up to a limit, in the columns that the caller has left in `waiting`."""
    read = 0
    for text in texts:
        places = {key: at for key, at in _places(text).items() if key in waiting}
        for data in text.read(list(places.values())) if places else ():
            yield {key: data[str(at)] for key, at in places.items() if key in waiting}
            read += len(data) * text.layout.longest_line
            if read > LIMITS.csv_lookahead_bytes or not waiting:
                return


def _usual_decimal(columns: Iterable[Column], options: CsvOptions, delimiter: str) -> set[str]:
    """The marks that the numeric columns settle. "?" is a point that nothing has confirmed."""
    if options.decimal:
        return {options.decimal}
    settled = [set.intersection(*column.marks) for column in columns if column.marks]
    usual = set().union(*(possible for possible in settled if len(possible) == 1))
    return usual or (set() if delimiter == ";" else {"?"})

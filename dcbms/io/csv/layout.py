"""How a CSV file was saved: its compression, encoding, delimiter and header line."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

import pyarrow as pa

from dcbms.errors import DcbmsError
from dcbms.io.storage import ArrowStorage, file_errors, redacted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"ARROW1\0\0": "a Feather file",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"SQLite format 3\0": "an SQLite database",
    b"\x89HDF": "an HDF5 file",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "a pickle",
}
_DELIMITERS = "\t;|,"
_SAMPLE_BYTES, _SAMPLE_LINES = 1 << 20, 5000
_LOOKS_NUMERIC = re.compile(r"\s*[+-]?[\d.,]*\d([eE][+-]?\d+)?\s*")


@dataclass(frozen=True)
class CsvOptions:
    """What the user settled. None leaves it to be detected."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    na_values: tuple[str, ...] | None = None
    text_columns: frozenset[str] = frozenset()
    typed_columns: frozenset[str] | None = None  # if given, all others are text


@dataclass(frozen=True)
class Layout:
    encoding: str
    delimiter: str
    header_lines: int  # up to and including the header
    names: tuple[str, ...]  # of every field in a row; empty for one without a name
    longest_line: int


@contextmanager
def open_bytes(storage: ArrowStorage, location: str) -> Iterator[IO[bytes]]:
    """The file's content, decompressed according to its first bytes."""
    with file_errors("read", location), ExitStack() as stack:
        stream: Any = stack.enter_context(storage.open(location))
        start = stream.read_at(16, 0)
        for mark, what in _OTHER_FORMATS.items():
            if start.startswith(mark):
                raise DcbmsError(
                    f"{redacted(location)!r} is {what}. Save the table as Parquet or CSV."
                )
        magic = start[:4]
        stream.seek(0)
        try:
            if magic == b"PK\x03\x04":
                archive = zipfile.ZipFile(stream)
                inside = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/", n)]
                if len(inside) != 1:
                    what = (
                        "a spreadsheet"
                        if "[Content_Types].xml" in inside
                        else "a zip of several files"
                    )
                    raise DcbmsError(
                        f"{redacted(location)!r} is {what}. Save the table as one CSV file."
                    )
                stream = archive.open(inside[0])
            elif magic == b"\x28\xb5\x2f\xfd":
                stream = pa.CompressedInputStream(stream, "zstd")
            for start, reader in (
                (b"\x1f\x8b", gzip.open),
                (b"BZh", bz2.open),
                (b"\xfd7zX", lzma.open),
            ):
                if magic.startswith(start):
                    stream = reader(stream)
            yield stream
        except (zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise OSError(f"it is truncated or damaged ({error})") from error


def encoding_error(location: str, encoding: str, where: str) -> DcbmsError:
    return DcbmsError(
        f"{redacted(location)!r} is not valid {encoding.removesuffix('-sig').upper()} ({where}). "
        "Set `encoding` to the one it was saved in: cp1252 for most Western Windows programs."
    )


def detect_layout(
    storage: ArrowStorage, location: str, options: CsvOptions
) -> tuple[Layout, list[list[str]]]:
    """The layout, and the first rows below the header."""
    with open_bytes(storage, location) as stream:
        head = more = stream.read(_SAMPLE_BYTES)
        while (
            more and head.count(b"\n") + head.count(b"\r") < 10 and len(head) < 64 * _SAMPLE_BYTES
        ):
            head += (more := stream.read(len(head)))
        whole = not stream.read(1)
    encoding = _encoding(head, options)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(head, final=whole)
    except UnicodeDecodeError as error:
        line = head.count(b"\n", 0, error.start) + 1
        raise encoding_error(
            location, encoding, f"line {line}, byte 0x{head[error.start]:02X}"
        ) from None
    if "\0" in text[:-1].rstrip("\0"):
        raise DcbmsError(
            f"{redacted(location)!r} is not Parquet, and holds NUL bytes, which CSV text does not."
            " Set `format` or `encoding`."
        )
    lines = list(islice(io.StringIO(text, newline=""), _SAMPLE_LINES + 1))
    if not whole or len(lines) > _SAMPLE_LINES:
        lines.pop()  # it may be cut short
    declared = re.fullmatch(r"\"?sep=(.)\"?[\r\n]*", lines[0]) if lines else None
    if declared:
        lines[0] = "\n"
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(lines, location))
    records = [(end, row) for end, row in _records(lines, delimiter, location) if any(row)]
    if not records:
        raise DcbmsError(f"The table at {redacted(location)!r} is empty: it has no header line.")

    at = _header(records, options, location)
    end, names = records[at]
    rows = [row for _, row in records[at + 1 :]]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else len(names)
    if width == len(names) + 1 and any(row[-1] for row in rows):
        if all(row[0] == str(number) for number, row in enumerate(rows, 1)):  # R's row names
            names = ["", *names]
    elif not any(names[width:]) and not any(any(row[len(names) :]) for row in rows):
        names = (names + [""] * width)[:width]  # a delimiter ends the header or the rows, not both
    return Layout(encoding, delimiter, end, tuple(names), max(map(len, lines))), rows


def _encoding(head: bytes, options: CsvOptions) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if options.encoding:
        return options.encoding
    even, odd = head[:1000:2].count(0), head[1:1000:2].count(0)
    if max(even, odd) > len(head[:1000]) / 5:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _records(lines: list[str], delimiter: str, location: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's trimmed fields, with the number of its last line."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, [cell.strip().strip("\ufeff\u200b\x1a") for cell in row]
    except csv.Error as error:
        raise DcbmsError(
            f"Cannot split line {reader.line_num} of {redacted(location)!r} ({error}). Look for a "
            "quote that is never closed, or set `delimiter`."
        ) from None


def _delimiter(lines: list[str], location: str) -> str:
    """The one that gives the most rows, the header among them, the same number of fields."""

    def agreement(delimiter: str) -> tuple[bool, int]:
        try:
            rows = [row for _, row in _records(lines[:200], delimiter, location) if any(row)]
        except DcbmsError:
            return False, 0
        width, times = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        return width > 1, times

    best = max(_DELIMITERS, key=agreement)
    if (
        not agreement(best)[0]
        and sum(len(line.split()) > 1 for line in lines[:200]) > len(lines[:200]) / 2
    ):
        raise DcbmsError(
            f"No comma, semicolon, tab or bar separates the columns of {redacted(location)!r}. "
            "Set `delimiter` to the character that does."
        )
    return best


def _header(records: list[tuple[int, list[str]]], options: CsvOptions, location: str) -> int:
    """The first row that fills most of the table's width. Titles and notes above it fill less."""
    if options.header_line is not None:
        for index, (line, _) in enumerate(records):
            if line >= options.header_line:
                return index
        raise DcbmsError(
            f"{redacted(location)!r} has nothing at or after `header_line` {options.header_line}."
        )

    def numeric(row: list[str]) -> int:
        return sum(bool(_LOOKS_NUMERIC.fullmatch(cell)) for cell in row)

    filled = [sum(map(bool, row)) for _, row in records[:200]]
    usual = sorted(filled)[len(filled) // 2]
    at = next(i for i, count in enumerate(filled) if count > usual / 2)
    # A note with delimiters in it can be as wide: the header is the fullest line above the numbers.
    first_data = next(
        (i for i, (_, row) in enumerate(records[:200]) if i > at and numeric(row)), at + 1
    )
    above = [
        i for i in range(at, min(first_data, at + 20)) if not records[i][1][0].startswith("# ")
    ]
    at = max(above or [at], key=lambda i: min(filled[i], usual))
    line, names = records[at]
    counting = names[: len(names) - 1] == [str(i) for i in range(len(names) - 1)]
    if (
        not counting
        and at + 1 < len(records)
        and numeric(names) >= max(numeric(records[at + 1][1]), 1)
    ):
        raise DcbmsError(
            f"Line {line} of {redacted(location)!r} holds numbers where column names should be. "
            "Add a header line, or set `header_line` to the line that has the names."
        )
    return at

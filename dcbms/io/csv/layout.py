"""How a CSV file was saved: its encoding and delimiter, and the lines that are not data."""

import codecs
import io
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice

from dcbms.errors import DcbmsError
from dcbms.io.csv import content
from dcbms.io.csv.encodings import Encoding, detect_encoding, encoding_error
from dcbms.io.csv.margins import Body, Footer, Row, find_footer
from dcbms.io.csv.options import CsvOptions
from dcbms.io.csv.quoting import Quoting, split_lines
from dcbms.io.storage import ArrowStorage, redacted
from dcbms.limits import LIMITS

_DELIMITERS = "\t;|,"
_TAIL_LINES = 200
_LOOKS_NUMERIC = re.compile(r"\s*[+-]?[\d.,]*\d([eE][+-]?\d+)?\s*")
_CONTROL = re.compile("[\0-\x08\x0e-\x19]")


@dataclass(frozen=True)
class Layout:
    encoding: Encoding
    delimiter: str
    header_lines: int  # all before the first row of data
    names: tuple[str, ...]  # of every field in a row; empty for one without a name
    longest_line: int
    footer: Footer | None = None  # None if the end of the file was out of reach
    title: str = ""  # the first of the lines above the header
    units: str = ""  # the row below the header, if that is not data
    total_on_top: str = ""


@dataclass(frozen=True)
class Sample:
    """The first rows of data."""

    rows: list[Row]
    whole: bool


def detect_layout(
    storage: ArrowStorage, location: str, options: CsvOptions, reach: int
) -> tuple[Layout, Sample]:
    """Up to `reach` bytes are searched for another encoding, and decompressed to find the end."""
    seen = content.excerpts(storage, location, reach)
    encoding = detect_encoding(seen, options.encoding)
    lines, whole = _first_lines(seen, encoding, location)
    declared = re.fullmatch(r"\"?sep=([\t -!#-~])\"?[\r\n]*", lines[0]) if lines else None
    if declared:
        lines[0] = " \n"
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(lines, location))
    quoting = Quoting(delimiter)
    records = quoting.records(lines)
    if not records:
        raise DcbmsError(f"The table at {redacted(location)!r} is empty: it has no header line.")

    at = _header(records, options, location)
    names = _names(records[at][1], [row for _, row in records[at + 1 :]])
    layout = Layout(encoding, delimiter, records[at][0], names, max(map(len, lines)))
    if at and options.header_line is None:
        layout = replace(layout, title=_shown(records[0][1]))
    below = records[at + 1 :]
    if below and not any(below[0][1][len(names) :]):
        rest = Body([row for _, row in below[1:] if len(row) == len(names)], options.missing)
        end, first = below[0][0], (below[0][1] + [""] * len(names))[: len(names)]
        if rest.is_units(first):
            layout = replace(layout, header_lines=end, units=_shown(first))
        elif rest.label(first) is not None and replace(rest, complete=whole).is_total(first):
            layout = replace(layout, header_lines=end, total_on_top=_shown(first))

    body = lines[layout.header_lines :]
    rows = [row for end, row in below if end > layout.header_lines and len(row) == len(names)]
    footer = None
    if whole:
        footer = find_footer(body, quoting, len(names), Body([], options.missing, complete=True))
        if footer.characters:
            kept = quoting.records(["".join(body)[: -footer.characters]])
            rows = [row for _, row in kept if len(row) == len(names)]
    elif seen.tail is not None:
        last = split_lines(_tail_text(seen.tail, encoding))[1:][-_TAIL_LINES:]
        footer = find_footer(
            last, quoting, len(names), Body(rows[: len(rows) // 2], options.missing)
        )
        if footer.characters:  # a file that is barely longer than the sample has some of it there
            skipped = [row for _, row in quoting.records(["".join(last)[-footer.characters :]])]
            rows = [row for row in rows if row not in skipped]
    return replace(layout, footer=footer), Sample(rows, whole)


def _first_lines(
    seen: content.Excerpts, encoding: Encoding, location: str
) -> tuple[list[str], bool]:
    """The lines that are sampled, and whether they are all that the file has."""
    decoder = codecs.getincrementaldecoder(encoding.name)(encoding.errors)
    try:
        text = decoder.decode(seen.head, final=seen.whole).removeprefix("\ufeff")
    except UnicodeError as error:
        line = seen.head.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise encoding_error(location, encoding.name, f"line {line}") from None
    start = re.sub('\0+(?=[\r\n\t;|,"]|$)', "", text[:4000])
    if len(_CONTROL.findall(start)) > len(start) / 100:
        raise DcbmsError(
            f"{redacted(location)!r} is not Parquet, and holds NUL or control bytes, which CSV text"
            " does not. Set `format` or `encoding`."
        )
    lines = list(islice(io.StringIO(text, newline=""), LIMITS.csv_sample_lines + 1))
    if max(map(len, lines), default=0) > LIMITS.csv_line_bytes or (
        len(lines) == 1 and not seen.whole
    ):
        raise content.long_line_error(location)
    whole = seen.whole and len(lines) <= LIMITS.csv_sample_lines
    return (lines if whole else lines[:-1]), whole  # the last may be cut short


def _tail_text(tail: bytes, encoding: Encoding) -> str:
    """Its first character may be cut in two."""
    try:
        return tail.decode(encoding.name, encoding.errors)
    except UnicodeError:
        return tail.decode(encoding.name, "replace")


def _shown(row: Row) -> str:
    return ", ".join(filter(None, row))[:60]


def _names(header: Row, rows: list[Row]) -> tuple[str, ...]:
    """A name, or an empty one, for each field of the rows."""
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else len(header)
    if width == len(header) + 1 and any(row[-1] for row in rows):
        if all(row[0] == str(number) for number, row in enumerate(rows, 1)):  # R's row names
            return ("", *header)
    elif not any(header[width:]) and not any(any(row[len(header) :]) for row in rows):
        return (*header, *[""] * width)[:width]  # a delimiter ends the header or the rows, not both
    return tuple(header)


def _delimiter(lines: list[str], location: str) -> str:
    """The one that gives the most rows, the header among them, the same number of fields."""

    def agreement(delimiter: str) -> tuple[bool, int]:
        rows = [row for _, row in Quoting(delimiter).records(lines[:200])]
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

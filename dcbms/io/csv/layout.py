"""How a CSV file was saved: its encoding, its delimiter, its header and its footer.

The layout is detected once, from the start and the end of the file, and then serves every reading
of its rows. Whatever was assumed or skipped on the way becomes a notice. A file that is like the
one before it is only checked (`same_layout`).
"""

import codecs
import io
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

from dcbms.errors import DcbmsError
from dcbms.io.csv.content import Encoding, Excerpts, detect_encoding, encoding_error, read_excerpts
from dcbms.io.csv.headers_and_footers import (
    CsvFooter,
    CsvHeader,
    DataRows,
    find_footer,
    find_header,
)
from dcbms.io.csv.rows import Row, long_line_error, parse_numbered_rows, parse_rows, split_lines
from dcbms.io.csv.same_layout import ends_in_data, rows_under_same_header
from dcbms.io.storage import ArrowStorage, redact
from dcbms.limits import LIMITS
from dcbms.notices import Code, Notice
from dcbms.text import counted, listed

_DELIMITERS = "\t;|,"  # the first wins a tie
_DELIMITER_SAMPLE_LINES = 200
_TAIL_LINES = 200
_SEP_LINE = re.compile(r"\"?sep=([\t -!#-~])\"?[\r\n]*")  # Excel's way to declare a delimiter
_CONTROL_CHARACTER = re.compile("[\0-\x08\x0e-\x19]")


@dataclass(frozen=True)
class Layout:
    """All that is needed to split one file into rows of data."""

    encoding: Encoding
    delimiter: str
    header: CsvHeader
    footer: CsvFooter | None  # None if the end of the file was out of reach
    longest_line: int  # in characters, among the sampled lines


@dataclass(frozen=True)
class FirstRows:
    """The rows of data among a file's sampled lines."""

    rows: list[Row]
    complete: bool  # the file has no others


def detect_layout(
    storage: ArrowStorage,
    location: str,
    *,
    given_encoding: str | None,
    given_delimiter: str | None,
    header_line: int | None,
    missing: frozenset[str],
    lookahead_bytes: int,
    earlier: Layout | None,
    sample_cells: int,
) -> tuple[Layout, FirstRows]:
    """Detect what the user has not given of a file's layout, and sample its first rows.

    `missing` has the words for a missing value. Up to `lookahead_bytes` are searched for text that
    is not UTF-8, and decompressed in order to reach the footer. Of a file that is laid out like an
    `earlier` one, little more than `sample_cells` is sampled.
    """
    excerpts = read_excerpts(storage, location, lookahead_bytes)
    encoding = detect_encoding(excerpts, given_encoding)
    lines, complete = _decode_first_lines(excerpts, encoding, location)

    delimiter = given_delimiter
    sep_line = _SEP_LINE.fullmatch(lines[0]) if lines else None
    if sep_line:
        delimiter = delimiter or sep_line[1]
        lines[0] = " \n"  # a blank line in its place keeps the numbers of the others
    longest_line = max(map(len, lines), default=0)
    if earlier and delimiter in (None, earlier.delimiter) and excerpts.tail is not None:
        known, wanted = earlier.header, sample_cells // len(earlier.header.names)
        same = rows_under_same_header(lines, earlier.delimiter, known, wanted, header_line, missing)
        if same:
            header, rows, all_rows = same
            end = lines[header.lines :] if complete else _decode_last_lines(excerpts.tail, encoding)
            above = rows[: len(rows) // 2]
            if ends_in_data(end, earlier.delimiter, above, missing, complete=complete):
                layout = Layout(encoding, earlier.delimiter, header, CsvFooter(), longest_line)
                return layout, FirstRows(rows, complete and all_rows)
    if not delimiter:
        delimiter = _detect_delimiter(lines[:_DELIMITER_SAMPLE_LINES], location)

    numbered = parse_numbered_rows("".join(lines), delimiter)
    if not numbered:
        raise DcbmsError(f"The table at {redact(location)!r} is empty: it has no header line.")
    header = find_header(numbered, header_line, missing, complete, location)
    width = len(header.names)
    rows = [row.fields for row in numbered if row.line > header.lines and len(row.fields) == width]

    footer = None
    if complete:
        body = lines[header.lines :]
        footer = find_footer(body, delimiter, width, DataRows([], missing, complete=True))
        if footer.characters:
            data = "".join(body)[: -footer.characters]
            rows = [row for row in parse_rows(data, delimiter) if len(row) == width]
    elif excerpts.tail is not None:
        last_lines = _decode_last_lines(excerpts.tail, encoding)
        first_half = DataRows(rows[: len(rows) // 2], missing)
        footer = find_footer(last_lines, delimiter, width, first_half)
        if footer.characters:  # a file that is barely longer than the sample has some of it there
            footer_rows = parse_rows("".join(last_lines)[-footer.characters :], delimiter)
            rows = [row for row in rows if row not in footer_rows]

    return Layout(encoding, delimiter, header, footer, longest_line), FirstRows(rows, complete)


def _decode_first_lines(
    excerpts: Excerpts, encoding: Encoding, location: str
) -> tuple[list[str], bool]:
    """Return the lines that are sampled, and whether they are all that the file has."""
    decoder = codecs.getincrementaldecoder(encoding.name)(encoding.errors)
    try:
        text = decoder.decode(excerpts.head, final=excerpts.complete).removeprefix("\ufeff")
    except UnicodeError as error:
        line = excerpts.head.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise encoding_error(location, encoding.name, f"line {line}") from None

    start = re.sub('\0+(?=[\r\n\t;|,"]|$)', "", text[:4000])  # NULs may pad the end of a value
    if len(_CONTROL_CHARACTER.findall(start)) > len(start) / 100:
        raise DcbmsError(
            f"{redact(location)!r} is not Parquet, and holds NUL or control bytes, which CSV text"
            " does not. Set `format` or `encoding`."
        )

    lines = list(islice(io.StringIO(text, newline=""), LIMITS.csv_sample_lines + 1))
    first_line_is_cut = len(lines) == 1 and not excerpts.complete
    if first_line_is_cut or max(map(len, lines), default=0) > LIMITS.csv_line_bytes:
        raise long_line_error(location)
    if excerpts.complete and len(lines) <= LIMITS.csv_sample_lines:
        return lines, True
    return lines[:-1], False  # the last may be cut short


def _decode_last_lines(tail: bytes, encoding: Encoding) -> list[str]:
    """Return the last whole lines of a file. The tail may start in the middle of a character."""
    try:
        text = tail.decode(encoding.name, encoding.errors)
    except UnicodeError:
        text = tail.decode(encoding.name, "replace")
    whole_lines = split_lines(text)[1:]
    return whole_lines[-_TAIL_LINES:]


def _detect_delimiter(lines: list[str], location: str) -> str:
    """Choose the delimiter that gives the most rows, the header among them, one width above 1."""
    agreeing_rows = {}
    splits = {}
    for delimiter in _DELIMITERS:
        widths = Counter(len(row) for row in parse_rows("".join(lines), delimiter))
        usual_width, count = widths.most_common(1)[0] if widths else (0, 0)
        agreeing_rows[delimiter] = count
        splits[delimiter] = usual_width > 1
    best = max(_DELIMITERS, key=lambda delimiter: (splits[delimiter], agreeing_rows[delimiter]))

    # A table may have one column, but not if most of its lines have several words.
    lines_with_spaces = sum(len(line.split()) > 1 for line in lines)
    if not splits[best] and lines_with_spaces > len(lines) / 2:
        raise DcbmsError(
            f"No comma, semicolon, tab or bar separates the columns of {redact(location)!r}. "
            "Set `delimiter` to the character that does."
        )
    return best


def layout_notices(layouts: Mapping[str, Layout]) -> list[Notice]:
    """Tell the user what was assumed or skipped in the files, whose names are the keys.

    There is one notice of each kind, with an example from the first file that it is true of.
    """
    examples: dict[tuple[Code, str], list[tuple[str, str]]] = {}
    for file, layout in layouts.items():
        for code, template, example in _notice_templates(layout):
            examples.setdefault((code, template), []).append((file, example))
    notices = []
    for (code, template), cases in examples.items():
        first_file, example = cases[0]
        files = repr(first_file)
        if len(cases) > 1:
            files += f" and {counted(len(cases) - 1, 'more file')}"
        notices.append(Notice(code, template.format(files=files, example=example)))
    return notices


def _notice_templates(layout: Layout) -> Iterator[tuple[Code, str, str]]:
    """Yield the code, the template and the example of each notice that one file calls for."""
    header = layout.header
    footer = layout.footer or CsvFooter()
    if layout.encoding.example:
        yield (
            "csv-encoding",
            f"Assumed the encoding {layout.encoding.description} for {{files}}, which gives text"
            " such as {example}. Set `encoding` if that is wrong.",
            repr(layout.encoding.example),
        )
    if header.title:
        yield (
            "csv-title",
            "Skipped what is above the header of {files}, from {example} on. Set `header_line` if"
            " the header is elsewhere.",
            repr(header.title),
        )
    if header.units:
        yield (
            "csv-units",
            "Skipped a row of units below the header of {files}: {example}.",
            repr(header.units),
        )
    totals = (header.total, *footer.totals) if header.total else footer.totals
    if totals:
        yield "csv-totals", "Skipped the totals in {files}: {example}.", listed(totals, 2)
    if footer.notes:
        yield (
            "csv-footnotes",
            "Skipped the notes at the end of {files}: {example}.",
            listed(footer.notes, 2),
        )
    if footer.doubtful_total:
        yield (
            "csv-doubtful-total",
            "The last row of {files}, {example}, is marked as a total but does not add up the"
            " others, so it was read as data. Remove it if it is not.",
            repr(footer.doubtful_total),
        )

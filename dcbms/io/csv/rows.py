"""Text split into rows and fields.

Two parsers do the splitting. Python's `csv` reads the sampled lines, whose rows may have any width.
Arrow reads the data, a block of whole rows at a time.

Both expect standard quotes, so quotes as other programs write them are rewritten first. Spark puts
a backslash before a quote inside a value, where the standard doubles the quote. People put spaces
before an opening quote, and fixed-width exports put NULs after a value. Every function here takes
text that begins at the start of a row.
"""

import csv
import io
import re
from collections.abc import Iterator
from functools import reduce
from typing import IO, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from dcbms.errors import DcbmsError
from dcbms.io.storage import redact
from dcbms.limits import LIMITS
from dcbms.text import counted

Row = list[str]

# Patterns for what lies between a field's quotes, under the two ways of escaping a quote.
_DOUBLED = r'(?:[^"]++|"")*+'
_BACKSLASHED = r'(?:[^"\\]++|\\.)*+'
_WIDE_TABLE_COLUMNS = 1000  # past this, only the columns that are asked for are converted


class NumberedRow(NamedTuple):
    """A row's fields, and the number of its last line, counted from 1."""

    line: int
    fields: Row


def split_lines(text: str) -> list[str]:
    """Split text into lines with their ends. `str.splitlines` would split at form feeds too."""
    return list(io.StringIO(text, newline=""))


def parse_numbered_rows(text: str, delimiter: str) -> list[NumberedRow]:
    """Split a sample of text into rows of trimmed fields, and leave out the empty rows."""
    reader = csv.reader(split_lines(standardise_quotes(text, delimiter)), delimiter=delimiter)
    rows = []
    previous_limit = csv.field_size_limit(4 * LIMITS.csv_line_bytes)
    try:
        for untrimmed in reader:
            fields = [field.strip().strip("\ufeff\u200b\x1a") for field in untrimmed]
            if any(fields):
                rows.append(NumberedRow(reader.line_num, fields))
    finally:
        csv.field_size_limit(previous_limit)
    return rows


def parse_rows(text: str, delimiter: str) -> list[Row]:
    """Return the rows of `parse_numbered_rows` without their numbers."""
    return [row.fields for row in parse_numbered_rows(text, delimiter)]


def standardise_quotes(text: str, delimiter: str) -> str:
    """Double the quotes that backslashes escape, and drop the padding around values."""
    if "\0" in text:
        text = re.sub(f'(?<!\0)\0++(?![^{_field_ends(delimiter)}"])', "", text)
    if '"' not in text:
        return text
    if _detect_escaping(text, delimiter) == _BACKSLASHED:
        return _quoted_field(delimiter, _BACKSLASHED).sub(_double_escaped_quotes, text)
    if any(space + '"' in text for space in _spaces(delimiter)):
        return _quoted_field(delimiter, _DOUBLED).sub(r'"\1"', text)
    return text


def _spaces(delimiter: str) -> str:
    """Return the characters that may pad a field."""
    return " \t".replace(delimiter, "")


def _field_ends(delimiter: str) -> str:
    """Return the characters that end a field, for use in a pattern's square brackets."""
    return rf"{re.escape(delimiter)}\r\n"


def _opening_quote(delimiter: str) -> str:
    """Return the pattern of a quote at the start of a field."""
    return f'(?<![^{_field_ends(delimiter)}])[{_spaces(delimiter)}]*+"'


def _quoted_field(delimiter: str, escaping: str) -> re.Pattern[str]:
    """Return the pattern of a well-formed quoted field. Its one group is what the quotes hold."""
    closing_quote = rf'"[{_spaces(delimiter)}\0]*+(?![^{_field_ends(delimiter)}])'
    return re.compile(f"{_opening_quote(delimiter)}({escaping}){closing_quote}", re.DOTALL)


def _detect_escaping(text: str, delimiter: str) -> str:
    """Take backslashes for escapes only where that leaves fewer quotes unexplained."""
    if '\\"' not in text:
        return _DOUBLED

    def count_unexplained(escaping: str) -> int:
        return _quoted_field(delimiter, escaping).sub("", text).count('"')

    return min(_DOUBLED, _BACKSLASHED, key=count_unexplained)


def _double_escaped_quotes(field: re.Match[str]) -> str:
    value = re.sub(r'\\(["\\])', r"\1", field[1])
    return '"' + value.replace('"', '""') + '"'


def _find_unclosed_quote(text: str, delimiter: str) -> str | None:
    """Return the start of a quoted value that is still open at the end of the text, if any is."""
    if '"' not in text or (text.count('"') % 2 == 0 and '\\"' not in text):
        return None
    escaping = _detect_escaping(text, delimiter)
    unquoted = _quoted_field(delimiter, escaping).sub("", text)
    unclosed = re.search(rf"{_opening_quote(delimiter)}{escaping}\Z", unquoted, re.DOTALL)
    return unclosed[0][:60] if unclosed else None


def read_blocks(text: IO[str], delimiter: str, longest_line: int, location: str) -> Iterator[str]:
    """Read a stream in blocks that end where a row does, and so never inside quotes.

    A table of very long lines gets larger blocks, of up to eight times the usual size.
    """

    def read_whole_lines(characters: int) -> str:
        start = text.read(characters)
        rest_of_line = text.readline(LIMITS.csv_line_bytes)
        if len(rest_of_line) == LIMITS.csv_line_bytes:
            raise long_line_error(location)
        return start + rest_of_line

    usual_size = LIMITS.csv_block_characters
    size = max(usual_size, 8 * min(longest_line, usual_size))
    while block := read_whole_lines(size):
        added = 0
        while open_value := _find_unclosed_quote(block, delimiter):
            more = read_whole_lines(3 * added) if added <= LIMITS.csv_line_bytes else ""
            if not more:
                raise DcbmsError(
                    f"{redact(location)!r} has a quote that is never closed, at"
                    f" {open_value!r}. Close it, or check that the file is complete."
                )
            block += more
            added += len(more)
        yield block


def parse_block(
    block: str, delimiter: str, width: int, positions: list[int], location: str
) -> Iterator[pa.RecordBatch]:
    """Split a block, whose rows have `width` fields, into columns of trimmed text.

    The batches have the first column and those at `positions`, each named by its position. Empty
    rows are left out.
    """
    if not block.strip("\r\n\ufeff\0"):
        return
    names = [str(position) for position in range(width)]
    wanted = list(dict.fromkeys(str(position) for position in [0, *positions]))
    # It takes every column to tell an empty row from one in which the wanted values are missing.
    converted = wanted if width > _WIDE_TABLE_COLUMNS else names
    block = standardise_quotes(block, delimiter)
    for batch in _parse_with_arrow(block, delimiter, names, converted, location).to_batches():
        trimmed = pa.record_batch({name: pc.utf8_trim_whitespace(batch[name]) for name in wanted})
        if pc.any(pc.equal(trimmed["0"], "")).as_py():
            filled = (pc.not_equal(pc.utf8_trim_whitespace(column), "") for column in batch.columns)
            trimmed = trimmed.filter(reduce(pc.or_, filled))
        if len(trimmed):
            yield trimmed


def _parse_with_arrow(
    block: str, delimiter: str, names: list[str], converted: list[str], location: str
) -> pa.Table:
    """Read the `converted` columns as text. A row of another width is an error, unless blank."""
    ragged_rows = []

    def handle_ragged_row(row: arrow_csv.InvalidRow) -> str:
        if not row.text.replace(delimiter, "").strip(' \t"\x1a\0\u00a0'):
            return "skip"
        ragged_rows.append(row)
        return "error"

    encoded = block.encode()
    read_options = arrow_csv.ReadOptions(
        use_threads=False, block_size=len(encoded) + 4, column_names=names
    )
    parse_options = arrow_csv.ParseOptions(
        delimiter=delimiter, newlines_in_values=True, invalid_row_handler=handle_ragged_row
    )
    convert_options = arrow_csv.ConvertOptions(
        column_types=dict.fromkeys(converted, pa.string()), include_columns=converted
    )
    try:
        return arrow_csv.read_csv(
            pa.BufferReader(encoded), read_options, parse_options, convert_options
        )
    except pa.ArrowInvalid:
        if not ragged_rows:
            raise
        row = ragged_rows[0]
        raise DcbmsError(
            f"A row of {redact(location)!r} has {counted(row.actual_columns, 'field')} "
            f"where the header has {row.expected_columns}: {row.text[:120]!r}. Remove the "
            f"line if it is a note, put quotes around values that hold {delimiter!r}, or set "
            "`delimiter` or `header_line`."
        ) from None


def long_line_error(location: str) -> DcbmsError:
    """Make the error for a line that is too long to be held in memory."""
    return DcbmsError(
        f"{redact(location)!r} has a line longer than the limit of"
        f" {LIMITS.csv_line_bytes >> 20} MB. Check that it is a CSV file with a line for each row,"
        " or save the table as Parquet."
    )

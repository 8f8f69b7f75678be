"""The lines around a CSV file's data: titles, column names and units above, totals and notes below.

Reports and spreadsheets add such lines, and a row of totals that was read as data would be a gross
outlier. Yet a row of data must not be lost because it looks like one. So a row is judged against
the rows of data near it (`DataRows`), and whatever is skipped is recorded for the user to be told.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from dcbms.errors import DcbmsError
from dcbms.io.csv.rows import NumberedRow, Row, parse_rows, split_lines, standardise_quotes
from dcbms.io.csv.values import decimal_marks, decimal_marks_of_each, look_like_dates, parse_number
from dcbms.io.storage import redact
from dcbms.limits import LIMITS

_TOTAL_LABEL = re.compile(
    r"(?i)((grand|sub|overall)[ -]?)?(totals?|totale|totaal|totalt|totaux|sum|summe|summa|suma|som"
    r"|gesamt(summe|ergebnis)?|insgesamt|razem|celkem|average|mean|mittelwert|moyenne|итого|всего"
    r"|合計|合计|总计)( (général|general|\d{4}|\(.*\)))? ?:?"
)
_PROSE = re.compile(r"```|[#*©(].*|(?>.*[^\W\d](: | [^\W\d])).*|-{3,}")
_LOOKS_NUMERIC = re.compile(r"\s*[+-]?[\d.,]*\d([eE][+-]?\d+)?\s*")
_HEADER_SEARCH_ROWS = 200
_MOST_FOOTER_LINES = 30
_FOOTER_SEARCH_CHARACTERS = 1 << 16  # of a file whose end is first seen when its rows are read
_TYPE_SAMPLE_ROWS = 50  # enough to tell a column of numbers from one of text
_FEWEST_SUMMED_ROWS = 10  # among fewer, one may be the sum of the others by chance, as in 1, 2, 3
_SUM_TO_LARGEST = 10  # the sum of thousands of rows is over this many times the largest of them
_QUOTED_CHARACTERS = 60  # of a skipped line, in a notice


@dataclass(frozen=True)
class CsvHeader:
    """The lines before the first row of data. A text is empty if the file has no such line."""

    lines: int
    names: tuple[str, ...]  # of every field in a row; empty for one without a name
    title: str = ""  # the first of the lines above the names
    units: str = ""  # a row of units below the names
    total: str = ""  # a row of totals below the names


@dataclass(frozen=True)
class CsvFooter:
    """The lines after the last row of data."""

    characters: int = 0
    totals: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    doubtful_total: str = ""  # a last row that is labelled as a total, but does not add up


@dataclass(frozen=True)
class DataRows:
    """Rows of data, all of one width, against which another row is judged."""

    rows: Sequence[Row]
    missing: frozenset[str]  # the words for a missing value
    complete: bool = False  # these are all of the file's rows

    def values(self, column: int) -> list[str]:
        """Return the values of a column that are not missing."""
        return [row[column] for row in self.rows if row[column] not in self.missing]

    @cached_property
    def holds_numbers_or_dates(self) -> list[bool]:
        """For each column, whether its first values are all numbers or dates."""
        first_rows = DataRows(self.rows[:_TYPE_SAMPLE_ROWS], self.missing)
        columns = [first_rows.values(column) for column in range(len(self.rows[0]))]
        return [bool(values) and _are_numbers_or_dates(values) for values in columns]

    def is_units(self, row: Row) -> bool:
        """Tell whether a row has a word over some numbers or dates, and no value of any column."""
        filled = {column: text for column, text in enumerate(row) if text not in self.missing}
        if not self.rows or any(decimal_marks(text) for text in filled.values()):
            return False
        if not any(self.holds_numbers_or_dates[column] for column in filled):
            return False
        return not any(
            _are_numbers_or_dates([text]) or text in self.values(column)
            for column, text in filled.items()
        )

    def find_total_label(self, row: Row) -> int | None:
        """Return the column in which a row is called a total, as no row of data is."""
        for column, text in enumerate(row):
            if _TOTAL_LABEL.fullmatch(text) and text not in self.values(column):
                return column
        return None

    def is_total(self, row: Row) -> bool:
        """Tell whether a row holds the totals or the means of the data.

        A label needs one more sign, since a firm may be called Total: it stands among numbers or
        dates, or the row is blank where the data never are, or one of its numbers adds up. A row
        without a label needs two signs, and all of its numbers must be sums.
        """
        if len(self.rows) < 2:
            return False
        numbers = {column: text for column, text in enumerate(row) if decimal_marks(text)}
        has_unusual_blank = any(
            text in self.missing and len(self.values(column)) == len(self.rows)
            for column, text in enumerate(row)
        )
        label = self.find_total_label(row)
        if label is not None:
            if self.holds_numbers_or_dates[label] or has_unusual_blank:
                return True
            return any(
                self._is_sum(column, text) or self._is_mean(column, text)
                for column, text in numbers.items()
            )

        # Sums that cannot be checked against every row count as one sign between them.
        signs = len(numbers) if self.complete else min(len(numbers), 1)
        if has_unusual_blank:
            signs += 1
        if signs < 2 or len(self.rows) < _FEWEST_SUMMED_ROWS:
            return False
        if any(text in self.values(column) for column, text in enumerate(row)):
            return False
        return all(self._is_sum(column, text) for column, text in numbers.items())

    def is_note(self, row: Row) -> bool:
        """Tell whether a row has prose in its first field and nothing else.

        A spreadsheet pads a note to the width of the table, so that it may pass for a row with
        missing values. Then it must stand under numbers or dates, or have a colon.
        """
        width = len(self.rows[0])
        if width < 2 or not _is_only_prose(row):
            return False
        return len(row) != width or self.holds_numbers_or_dates[0] or ": " in row[0]

    def _is_sum(self, column: int, text: str) -> bool:
        """Compare a number with its column's sum, or with its largest value if rows are unseen."""
        for value, data in self._parse_with_column(column, text):
            if self.complete:
                if math.isclose(value, sum(data), rel_tol=1e-3):
                    return True
            elif abs(value) > _SUM_TO_LARGEST * max(map(abs, data)):
                return True
        return False

    def _is_mean(self, column: int, text: str) -> bool:
        if not self.complete:
            return False
        return any(
            math.isclose(value, sum(data) / len(data), rel_tol=1e-3) and value not in data
            for value, data in self._parse_with_column(column, text)
        )

    def _parse_with_column(self, column: int, text: str) -> list[tuple[float, list[float]]]:
        """Parse a number and its column's finite ones, under each decimal mark that reads them all.

        A zero is no evidence of a total, and nor is a column with under two numbers besides zeros.
        """
        readings = []
        for decimal in ".,":
            value = parse_number(text, decimal)
            if not value:
                continue
            parsed = [parse_number(other, decimal) for other in self.values(column)]
            if None in parsed:
                continue
            data = [number for number in parsed if number is not None and math.isfinite(number)]
            if sum(number != 0 for number in data) > 1:
                readings.append((value, data))
        return readings


def _are_numbers_or_dates(values: list[str]) -> bool:
    marks = decimal_marks_of_each(values)
    words = [value for value, possible in zip(values, marks, strict=True) if not possible]
    if not words:
        return True
    return bool(re.search(r"\d", words[0])) and bool(look_like_dates(words).all())


def _is_only_prose(row: Row) -> bool:
    if any(row[1:]) or not _PROSE.fullmatch(row[0][:200]):
        return False
    return not _are_numbers_or_dates([row[0]])


def _pad_or_cut(row: Row, width: int) -> Row:
    return (row + [""] * width)[:width]


def _quote_row(row: Row) -> str:
    return ", ".join(text for text in row if text)[:_QUOTED_CHARACTERS]


# The header


def find_header(
    rows: list[NumberedRow],
    header_line: int | None,
    missing: frozenset[str],
    complete: bool,
    location: str,
) -> CsvHeader:
    """Find the header among the first rows of a file, which are all of them if `complete`.

    The names are at or after `header_line`, if the user has given that.
    """
    title = ""
    if header_line is None:
        index = _detect_row_of_names(rows)
        _require_names(rows, index, location)
        if index > 0:
            title = _quote_row(rows[0].fields)
    else:
        index = sum(row.line < header_line for row in rows)
        if index == len(rows):
            raise DcbmsError(
                f"{redact(location)!r} has nothing at or after `header_line` {header_line}."
            )
    below = rows[index + 1 :]
    names = _align_names(rows[index].fields, [row.fields for row in below])
    header = CsvHeader(rows[index].line, names, title)

    width = len(names)
    if not below or any(below[0].fields[width:]):
        return header
    first = _pad_or_cut(below[0].fields, width)
    others = [row.fields for row in below[1:] if len(row.fields) == width]
    data = DataRows(others, missing, complete)
    if data.is_units(first):
        return replace(header, lines=below[0].line, units=_quote_row(first))
    if data.find_total_label(first) is not None and data.is_total(first):
        return replace(header, lines=below[0].line, total=_quote_row(first))
    return header


def _detect_row_of_names(rows: list[NumberedRow]) -> int:
    """Return the index of the fullest row above the numbers.

    The search starts at the first row that fills over half of the usual number of fields, since
    titles and notes fill fewer. It goes on from there, as a note with delimiters can be as wide.
    """
    searched = [row.fields for row in rows[:_HEADER_SEARCH_ROWS]]
    filled = [sum(map(bool, row)) for row in searched]
    usual = sorted(filled)[len(filled) // 2]
    start = next(index for index, count in enumerate(filled) if count > usual / 2)
    end = start + 1
    for index in range(start + 1, len(searched)):
        if _count_numbers(searched[index]):
            end = min(index, start + 20)
            break
    candidates = [index for index in range(start, end) if not searched[index][0].startswith("# ")]
    return max(candidates, key=lambda index: min(filled[index], usual), default=start)


def _count_numbers(row: Row) -> int:
    return sum(bool(_LOOKS_NUMERIC.fullmatch(text)) for text in row)


def _require_names(rows: list[NumberedRow], index: int, location: str) -> None:
    """Refuse a header with as many numbers as the next row, unless they count 0, 1, 2 and so on."""
    line, names = rows[index]
    is_counting = all(name == str(position) for position, name in enumerate(names[:-1]))
    if is_counting or index + 1 == len(rows):
        return
    if _count_numbers(names) >= max(_count_numbers(rows[index + 1].fields), 1):
        raise DcbmsError(
            f"Line {line} of {redact(location)!r} holds numbers where column names should be. "
            "Add a header line, or set `header_line` to the line that has the names."
        )


def _align_names(names: Row, rows: list[Row]) -> tuple[str, ...]:
    """Return a name, or an empty one, for each field of the rows."""
    if not rows:
        return tuple(names)
    [(width, _)] = Counter(map(len, rows)).most_common(1)
    if width == len(names) + 1 and any(row[-1] for row in rows):
        has_r_row_names = all(row[0] == str(number) for number, row in enumerate(rows, 1))
        return ("", *names) if has_r_row_names else tuple(names)
    if any(names[width:]) or any(any(row[len(names) :]) for row in rows):
        return tuple(names)
    return tuple(_pad_or_cut(names, width))  # a delimiter may end the header or the rows alone


# The footer


def find_footer(lines: list[str], delimiter: str, width: int, earlier: DataRows) -> CsvFooter:
    """Find the totals and notes among the `lines` that end a file.

    `earlier` has rows from before those lines. If the lines hold all of the data, it is empty and
    `complete`.
    """

    def data_above(index: int) -> DataRows:
        rows = parse_rows("".join(lines[:index]), delimiter)
        return replace(earlier, rows=[*earlier.rows, *(row for row in rows if len(row) == width)])

    last_rows = _last_rows(lines, delimiter)
    suspects = [index for index, row in last_rows if may_be_footer(row)]
    # No suspect counts as data when another is judged, or a total would spoil the mean below it.
    above_suspects = data_above(min(suspects, default=0))
    footer = CsvFooter()
    for index, row in last_rows:
        is_suspect = index in suspects
        data = above_suspects if is_suspect else data_above(index)
        padded = _pad_or_cut(row, width)
        text = lines[index].strip()[:_QUOTED_CHARACTERS]
        characters = sum(map(len, lines[index:]))
        if data.rows and data.is_note(row):
            footer = replace(footer, characters=characters, notes=(text, *footer.notes))
        elif (len(row) == width or is_suspect) and data.is_total(padded):
            footer = replace(footer, characters=characters, totals=(text, *footer.totals))
        elif len(data.rows) > 1 and data.find_total_label(padded) is not None:
            return replace(footer, doubtful_total=text)
        else:
            break
    return footer


def _last_rows(lines: list[str], delimiter: str) -> list[tuple[int, Row]]:
    """List rows with their lines' indices, from the end up to the first that looks like data."""
    last_rows: list[tuple[int, Row]] = []
    for index in reversed(range(len(lines))):
        ends_multiline_value = standardise_quotes(lines[index], delimiter).count('"') % 2 == 1
        if ends_multiline_value or len(last_rows) == _MOST_FOOTER_LINES:
            break
        rows = parse_rows(lines[index], delimiter)
        last_rows += [(index, row) for row in rows]
        if rows and not may_be_footer(rows[-1]):
            break
    return last_rows


def may_be_footer(row: Row) -> bool:
    """Tell whether a row is labelled as a total, or has nothing but prose."""
    return any(_TOTAL_LABEL.fullmatch(text) for text in row) or _is_only_prose(row)


def drop_footer(
    blocks: Iterator[str], footer: CsvFooter | None, delimiter: str, width: int, location: str
) -> Iterator[str]:
    """Pass on a file's blocks of text, holding back the last so as to cut the footer from it.

    `footer` is None if the end of the file was out of reach when its layout was detected. It is too
    late by now for a notice, so a row of totals there is an error.
    """
    footer_characters = footer.characters if footer else 0
    held = ""
    for block in blocks:
        if len(block) < max(LIMITS.csv_block_characters, footer_characters):
            held += block  # a short block is the last, and the footer may begin before it
        else:
            yield held
            held = block
    if footer is None:
        lines = split_lines(held[-_FOOTER_SEARCH_CHARACTERS:])[1:]
        totals = find_footer(lines, delimiter, width, DataRows([], frozenset([""]))).totals
        if totals:
            raise DcbmsError(
                f"{redact(location)!r} ends in a row of totals, {totals[0]!r}. Remove the"
                " row, or decompress the file, which lets dcbms find the row and skip it."
            )
    yield held[: len(held) - footer_characters]

"""Rows around the data that are not data: units under the header; totals and notes at the end."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from dcbms.io.csv import cells, dates
from dcbms.io.csv.quoting import Quoting

Row = list[str]

_TOTAL = re.compile(
    r"(?i)((grand|sub|overall)[ -]?)?(totals?|totale|totaal|totalt|totaux|sum|summe|summa|suma|som"
    r"|gesamt(summe|ergebnis)?|insgesamt|razem|celkem|average|mean|mittelwert|moyenne|итого|всего"
    r"|合計|合计|总计)( (général|general|\d{4}|\(.*\)))? ?:?"
)
_NOTE = re.compile(r"```|[#*©(].*|.*[^\W\d](: | [^\W\d]).*|-{3,}")
_JUDGED_ROWS = 50  # enough to tell a column of numbers from one of text
_MOST_FOOTER_LINES = 30
_FEWEST_SUMMED = 10  # among fewer rows, one may be the sum of the others by chance, as in 1, 2, 3
_FAR_BEYOND = 10  # the sum of thousands of rows is over this many times the largest of them


@dataclass(frozen=True)
class Footer:
    """The lines at the end of a file that are not data."""

    characters: int = 0
    totals: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    doubtful: str = ""  # a last row that is marked as a total, but whose numbers are not


@dataclass(frozen=True)
class Body:
    """Rows of data, against which another row is judged."""

    rows: Sequence[Row]
    missing: frozenset[str]
    complete: bool = False  # these are all of the file's rows

    def values(self, column: int) -> list[str]:
        return [row[column] for row in self.rows if row[column] not in self.missing]

    @cached_property
    def typed(self) -> list[bool]:
        """For each column, whether its first values are all numbers or dates."""
        first = Body(self.rows[:_JUDGED_ROWS], self.missing)
        columns = map(first.values, range(len(self.rows[0])))
        return [bool(values) and _all_typed(values) for values in columns]

    def is_units(self, row: Row) -> bool:
        """Whether the row has words over every column of numbers, and no value of any column."""
        filled = [(at, cell) for at, cell in enumerate(row) if cell not in self.missing]
        if not self.rows or any(cells.decimal_marks([cell])[0] for _, cell in filled):
            return False
        return any(self.typed[at] for at, _ in filled) and not any(
            _all_typed([cell]) or cell in self.values(at) for at, cell in filled
        )

    def label(self, row: Row) -> int | None:
        """The column in which the row is called a total, as no row of data is."""
        marked = (at for at, cell in enumerate(row) if _TOTAL.fullmatch(cell))
        return next((at for at in marked if row[at] not in self.values(at)), None)

    def is_total(self, row: Row) -> bool:
        """A label needs one more sign, as a firm may be called Total. Without one, all must sum."""
        if len(self.rows) < 2:
            return False
        numbers = [at for at, marks in enumerate(cells.decimal_marks(row)) if marks]
        blank = any(
            cell in self.missing and len(self.values(at)) == len(self.rows)
            for at, cell in enumerate(row)
        )
        if (label := self.label(row)) is not None:
            return (
                self.typed[label]
                or blank
                or any(self._sums(at, row[at]) or self._averages(at, row[at]) for at in numbers)
            )
        signs = len(numbers) + blank if self.complete else min(len(numbers), 1) + blank
        return (
            signs >= 2
            and len(self.rows) >= _FEWEST_SUMMED
            and not any(cell in self.values(at) for at, cell in enumerate(row))
            and all(self._sums(at, row[at]) for at in numbers)
        )

    def _amounts(self, column: int, cell: str) -> list[tuple[float, list[float]]]:
        """The cell and the column's finite numbers, under each decimal mark that reads them all."""
        readings = []
        for mark in ".,":
            value = cells.amount(cell, mark)
            above = [cells.amount(text, mark) for text in self.values(column)] if value else []
            if value and above and None not in above:
                readings.append((value, [x for x in above if x is not None and math.isfinite(x)]))
        return [(value, above) for value, above in readings if sum(map(bool, above)) > 1]

    def _sums(self, column: int, cell: str) -> bool:
        return any(
            math.isclose(value, sum(above), rel_tol=1e-3)
            if self.complete
            else abs(value) > _FAR_BEYOND * max(map(abs, above))
            for value, above in self._amounts(column, cell)
        )

    def _averages(self, column: int, cell: str) -> bool:
        return self.complete and any(
            math.isclose(value, sum(above) / len(above), rel_tol=1e-3) and value not in above
            for value, above in self._amounts(column, cell)
        )


def _all_typed(values: list[str]) -> bool:
    words = [v for v, marks in zip(values, cells.decimal_marks(values), strict=True) if not marks]
    return not words or (bool(re.search(r"\d", words[0])) and bool(dates.shaped(words).all()))


def find_footer(lines: list[str], quoting: Quoting, width: int, earlier: Body) -> Footer:
    """`lines` end the file. `earlier` has rows from before them, or is empty and `complete`."""
    last: list[tuple[int, Row]] = []  # from the end: the place and fields of each doubtful line
    for at in range(len(lines) - 1, -1, -1):
        if quoting.standard(lines[at]).count('"') % 2 or len(last) == _MOST_FOOTER_LINES:
            break  # the end of a value that spans lines
        for _, row in quoting.records([lines[at]]):
            last.append((at, row))
        if last and last[-1][0] == at and not _suspect(last[-1][1]):
            break

    def above(at: int) -> Body:
        rows = [row for _, row in quoting.records(lines[:at]) if len(row) == width]
        return Body([*earlier.rows, *rows], earlier.missing, earlier.complete)

    suspects = [at for at, row in last if _suspect(row)]
    body, footer = above(min(suspects)) if suspects else None, Footer()
    for at, row in last:
        text, size = lines[at].strip()[:60], sum(map(len, lines[at:]))
        padded = (row + [""] * width)[:width]
        against = body if body and at in suspects else above(at)
        if against.rows and _is_note(row, width, against):
            footer = Footer(size, footer.totals, (text, *footer.notes))
        elif (len(row) == width or at in suspects) and against.is_total(padded):
            footer = Footer(size, (text, *footer.totals), footer.notes)
        else:
            marked = len(against.rows) > 1 and against.label(padded) is not None
            return Footer(footer.characters, footer.totals, footer.notes, text * marked)
    return footer


def _suspect(row: Row) -> bool:
    return any(map(_TOTAL.fullmatch, row)) or (not any(row[1:]) and _is_prose(row[0]))


def _is_prose(text: str) -> bool:
    return bool(_NOTE.fullmatch(text[:200])) and not _all_typed([text])


def _is_note(row: Row, width: int, body: Body) -> bool:
    """Words in the first field alone. A spreadsheet pads them to the width of the table."""
    if width < 2 or any(row[1:]) or not _is_prose(row[0]):
        return False
    return len(row) != width or body.typed[0] or ": " in row[0]

"""What a CSV column holds, judged from a sample of its values: text, codes, numbers or times."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from dcbms.io.csv import cells, dates
from dcbms.io.csv.dates import DateStyle

_KEEP_TEXT = "list the column under `categorical` or `exclude`"
_CALENDAR_NAME = re.compile(
    r"(.*[\W_])?(year|yr|yy|month|mon|mo|mm|week|wk|day|dd|doy|hour|hr|hh|minute|min|second|sec"
    r"|time|hhmm(ss)?)s?([\W_](of.*|no|num|number))?"
)
_CLOCK = re.compile(r"([01]\d|2[0-4])[0-5]\d")
_WITH_UNIT = re.compile(r"(.*\d)\s?([^\d\s.,+-][^\d]{0,9})")
_FEW_LEVELS = 20  # "10 mg", "20 mg" and "50 mg" are levels; more than this many are amounts
_YEAR_LAST = re.compile(r"(\d\d?)([-/]|\. ?)\d\d?(?:[-/]|\. ?)(\d{4}|\d\d)(?!\d)")
_SHORT_YEAR = re.compile(r"\d\d?[-/. ]*(\d\d?[-/. ]+|[^\W\d]+[-/. ]*)\d\d(?![\d/.-])")


@dataclass(frozen=True)
class Spelling:
    """How a column is read: as "text", "code", "boolean", "time", or with decimal "." or ","."""

    kind: str
    problem: str = ""
    assumed: str = ""  # the rest of a sentence that starts with the column's name
    unit: str = ""
    style: DateStyle = field(default_factory=DateStyle)

    @property
    def type(self) -> pa.DataType:
        if self.kind in ("text", "code"):
            return pa.string()
        return {"boolean": pa.bool_(), "time": pa.timestamp("us")}.get(self.kind, pa.float64())

    def parsed(self, values: pa.Array, missing: Collection[str]) -> pa.Array:
        """Trimmed text as values of this kind, or else UnreadableValueError."""
        values = pc.if_else(pc.is_in(values, pa.array(list(missing), pa.string())), None, values)
        if self.kind in ("text", "code"):
            return values
        if self.kind == "boolean":
            return cells.booleans(values)
        if self.kind == "time":
            return dates.times(values, self.style)
        return cells.numbers(values, self.kind, self.unit)


@dataclass(frozen=True)
class Habits:
    """What the settings, or the table's other columns, say where a column itself does not."""

    decimals: set[str]  # the marks that some column settles; "?" is a point that none confirms
    decimal_given: bool
    given_dates: DateStyle
    firsts: set[str]  # what comes first in the dates of the columns that settle it


@dataclass(frozen=True)
class Column:
    """A sample of a column's values, none of them missing."""

    name: str
    values: Sequence[str]
    numeric: bool = False  # it is needed as a number, so leading zeros do not make it a code

    @cached_property
    def unit(self) -> str:
        """What follows every number, as in 12.5 kg."""
        first = _WITH_UNIT.fullmatch(self.values[0][:100]) if self.values else None
        if not first or not all(value.endswith(first[2]) for value in self.values):
            return ""
        if not self.numeric and len(set(self.values)) <= _FEW_LEVELS:
            return ""
        bare = [value.removesuffix(first[2]).rstrip() for value in self.values]
        is_unit = not cells.decimal_marks([first[0]])[0] and all(cells.decimal_marks(bare))
        return first[2] if is_unit else ""

    @cached_property
    def marks(self) -> list[set[str]]:
        """For each value, the decimal marks under which it is a number."""
        return cells.decimal_marks([v.removesuffix(self.unit).rstrip() for v in self.values])

    @cached_property
    def non_dates(self) -> list[str] | None:
        """The values that do not look like dates; None if most do not."""
        if 2 * sum(map(bool, self.marks)) >= len(self.values):
            return None
        odd = [
            v for v, fits in zip(self.values, dates.shaped(self.values), strict=True) if not fits
        ]
        if 2 * len(odd) >= len(self.values):
            return None
        # Codes such as the sort code 20-45-67 have the shape of dates, but few are possible ones.
        either = [v for v in self.values[:200] if _YEAR_LAST.match(v) and not v.startswith("00")]
        possible = dates.readable(either, DateStyle("day")) | dates.readable(
            either, DateStyle("month")
        )
        possible |= dates.readable([f"20{value}" for value in either], DateStyle())
        return odd if 2 * possible.sum() >= len(either) else None

    @cached_property
    def year_last(self) -> list[str]:
        """The dates of the form 01/02/2026."""
        return [] if self.non_dates is None else list(filter(_YEAR_LAST.match, self.values))

    @cached_property
    def firsts(self) -> dict[str, str]:
        """For "day" and "month", a date that is possible only if that comes first, if any is."""
        return date_evidence(self.year_last)


def date_evidence(values: Sequence[str]) -> dict[str, str]:
    """For "day" and "month", a value that is a date only if that comes first, if any is."""
    if not values:
        return {}
    day, month = (dates.readable(values, DateStyle(first)) for first in ("day", "month"))
    only = {"day": day & ~month, "month": month & ~day}
    return {first: values[int(which.argmax())] for first, which in only.items() if which.any()}


def spelling(column: Column, habits: Habits) -> Spelling:
    values, given = column.values, habits.given_dates
    if values and all(value.lower() in ("true", "false") for value in values):
        return Spelling("boolean")
    if given.format and _in_format(column, given.format):
        return Spelling("time", style=given)
    if column.non_dates is not None:
        return _as_dates(column, habits)
    if not column.numeric and _is_code(column):
        return Spelling("code")
    numbers = sum(map(bool, column.marks))
    if numbers < len(values) / 2:
        return Spelling("text")
    if numbers < len(values):
        stray = next(value for value, found in zip(values, column.marks, strict=True) if not found)
        return _stray("numbers", stray)
    return _as_numbers(column, habits)


def _stray(held: str, word: str) -> Spelling:
    return Spelling(
        "text",
        f"it holds {held} and also {word[:100]!r}. Add that to `na_values` if it marks a missing"
        f" value, or {_KEEP_TEXT}",
    )


def _in_format(column: Column, date_format: str) -> bool:
    """Most of the values must fit, and of a column of numbers all."""
    fits = [dates.in_format(value, date_format) is not None for value in column.values[:200]]
    return any(fits) and (all(fits) if all(column.marks) else 2 * sum(fits) > len(fits))


def _is_code(column: Column) -> bool:
    """Digits padded with zeros, such as postcodes. Months, hours and clock times are numbers."""
    values = column.values
    padded = [value for value in values if len(value) > 1 and value[0] == "0"]
    if not padded or not all(value.isascii() and value.isdigit() for value in values):
        return False
    widths = set(map(len, values))
    if len(widths) > 1 and (min(widths) < min(map(len, padded)) or 10 * len(padded) < len(values)):
        return False  # amounts, of which a few were typed with a zero
    words = re.sub("(?<=[a-z])(?=[A-Z])", "_", column.name).lower()
    if max(widths) <= 6 and _CALENDAR_NAME.fullmatch(words):
        return False
    return not (len(set(values)) > _FEW_LEVELS and all(map(_CLOCK.fullmatch, values)))


def _as_dates(column: Column, habits: Habits) -> Spelling:
    if column.non_dates:
        return _stray("dates", column.non_dates[0])
    first, assumed = habits.given_dates.first, []
    if column.year_last and first is None:
        example = column.year_last[0]
        if len(column.firsts) == 2:
            return Spelling(
                "text",
                f"{column.firsts['day']!r} has the day first, and {column.firsts['month']!r} the"
                f" month. Write the dates in one way, or {_KEEP_TEXT}",
            )
        if _may_start_with_year(column.year_last):
            return _doubtful(example, "the year first or last", "'%y-%m-%d' or '%d-%m-%y'")
        if column.firsts:
            [first] = column.firsts
        elif len(habits.firsts) == 1:
            [first] = habits.firsts
            assumed.append(f"the {first} first, like the other dates in the table")
        elif all(re.match(r"\d\d\.\d\d\.|\d\d?\. ?\d\d?\. ?\d{4}", v) for v in column.year_last):
            first = "day"
            assumed.append("the day first, as is usual with dots")
        else:
            return _doubtful(example, "the day or the month first", "'%d/%m/%Y' or '%m/%d/%Y'")
    short = next(filter(_SHORT_YEAR.match, column.values), None)
    if short and not habits.given_dates.first:
        assumed.append("a year of two digits last, from 1969 to 2068")
    note = assumed and (
        f"has dates such as {short or column.year_last[0]!r}, which were read with"
        f" {', and '.join(assumed)}. Set `date_format` if that is wrong"
    )
    return Spelling("time", assumed=note or "", style=DateStyle(first))


def _doubtful(example: str, doubt: str, formats: str) -> Spelling:
    return Spelling(
        "text",
        f"a date such as {example!r} could have {doubt}. Set `date_format`, such as {formats}, or"
        f" {_KEEP_TEXT}",
    )


def _may_start_with_year(values: list[str]) -> bool:
    """In 24-12-31, 24-12-30 and so on, the last number varies as days do and not as years do."""
    parts = [found for found in map(_YEAR_LAST.match, values) if found]
    starts, ends = {found[1] for found in parts}, {found[3] for found in parts}
    if any(len(text) != 2 for text in starts | ends) or len(starts) >= len(ends):
        return False
    return bool(dates.readable([f"20{value}" for value in values], DateStyle()).all())


def _as_numbers(column: Column, habits: Habits) -> Spelling:
    values, marks, usual = column.values, column.marks, habits.decimals
    possible = set.intersection({".", ","}, *marks)
    if habits.decimal_given or not possible:
        possible &= usual
    if not possible or not all(possible & found for found in marks):
        misfits = [
            next((v for v, found in zip(values, marks, strict=True) if m not in found), "")
            for m in ".,"
        ]
        shown = " and ".join(repr(value) for value in misfits if value)
        return Spelling(
            "text",
            f"no one decimal mark fits {shown}. Mend the values, check `decimal`, or {_KEEP_TEXT}",
        )
    if len(possible) == 2:
        doubtful = next((value for value in values if "." in value or "," in value), None)
        if doubtful is not None and (len(usual) != 1 or ("," in doubtful and usual == {"?"})):
            return Spelling(
                "text",
                f"{doubtful!r} could have a decimal mark or a thousands separator. Set `decimal` to"
                " '.' or ','",
            )
        possible = {","} if usual == {","} else {"."}
    note = column.unit and f"was read as numbers, without the {column.unit!r} after each"
    return Spelling(possible.pop(), assumed=note, unit=column.unit)

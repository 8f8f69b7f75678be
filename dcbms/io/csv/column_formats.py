"""What a CSV column holds, judged from a sample of it: text, codes, booleans, times or numbers.

Some values can be read in two ways, such as 1,234 and 01/02/2026. The settings decide first, then
the column's other values, and then the table's other columns (`Locale`). A column that is still in
doubt is not guessed at. It stays text and carries a problem, which is an error if it is used.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from dcbms.io.csv.codes import are_codes
from dcbms.io.csv.values import (
    DateStyle,
    are_valid_dates,
    decimal_marks,
    decimal_marks_of_each,
    look_like_dates,
    parse_booleans,
    parse_numbers,
    parse_times,
    parse_with_format,
)

_KEEP_AS_TEXT = "list the column under `categorical` or `exclude`"
_FEW_LEVELS = 20  # "10 mg", "20 mg" and "50 mg" are levels; more than this many are amounts
_CALENDAR_NAME = re.compile(
    r"(.*[\W_])?(year|yr|yy|month|mon|mo|mm|week|wk|day|dd|doy|hour|hr|hh|minute|min|second|sec"
    r"|time|hhmm(ss)?)s?([\W_](of.*|no|num|number))?"
)
_WHOLE_NUMBER = re.compile(r"-?[0-9]{1,18}")
_HHMM = re.compile(r"([01]\d|2[0-4])[0-5]\d")
_WITH_UNIT = re.compile(r".*\d\s?(?P<unit>[^\d\s.,+-][^\d]{0,9})")
_YEAR_LAST = re.compile(r"(?P<start>\d\d?)(?:[-/]|\. ?)\d\d?(?:[-/]|\. ?)(?P<end>\d{4}|\d\d)(?!\d)")
_DOTTED_DATE = re.compile(r"\d\d\.\d\d\.|\d\d?\. ?\d\d?\. ?\d{4}")
_SHORT_YEAR = re.compile(r"\d\d?[-/. ]*(\d\d?[-/. ]+|[^\W\d]+[-/. ]*)\d\d(?![\d/.-])")
_ARROW_TYPES = {
    "text": pa.string(),
    "code": pa.string(),
    "boolean": pa.bool_(),
    "time": pa.timestamp("us"),
    "number": pa.float64(),
}


@dataclass(frozen=True)
class ColumnFormat:
    """How a column's text becomes values. A code is made of digits but is a level, like 01234."""

    kind: Literal["text", "code", "boolean", "time", "number"]
    decimal: str = "."
    unit: str = ""  # what follows each number
    date_style: DateStyle = field(default_factory=DateStyle)
    problem: str = ""  # why the column cannot be used
    assumption: str = ""  # the rest of a notice that starts with the column's name

    @property
    def arrow_type(self) -> pa.DataType:
        """The type of the arrays that `parse` returns."""
        return _ARROW_TYPES[self.kind]

    def parse(self, values: pa.Array, missing: Collection[str]) -> pa.Array:
        """Parse trimmed text, or raise UnreadableValueError. The `missing` words give null."""
        is_missing = pc.is_in(values, pa.array(list(missing), pa.string()))
        values = pc.if_else(is_missing, None, values)
        if self.kind == "boolean":
            return parse_booleans(values)
        if self.kind == "time":
            return parse_times(values, self.date_style)
        if self.kind == "number":
            return parse_numbers(values, self.decimal, self.unit)
        return values


@dataclass(frozen=True)
class ColumnSample:
    """Some of a column's values, none of them missing, and what they show of its format."""

    name: str
    values: Sequence[str]
    needed_as_number: bool = False  # then leading zeros do not make it a code

    @cached_property
    def unit(self) -> str:
        """The text that follows every number, as in 12.5 kg. It is empty if there is none."""
        first = _WITH_UNIT.fullmatch(self.values[0][:100]) if self.values else None
        if not first:
            return ""
        unit = first["unit"]
        if not all(value.endswith(unit) for value in self.values):
            return ""
        if not self.needed_as_number and len(set(self.values)) <= _FEW_LEVELS:
            return ""
        if decimal_marks(first.group()):
            return ""  # it is part of the number, like a percent sign
        numbers = [value.removesuffix(unit).rstrip() for value in self.values]
        return unit if all(decimal_marks_of_each(numbers)) else ""

    @cached_property
    def marks(self) -> list[set[str]]:
        """For each value, the decimal marks under which it is a number."""
        numbers = [value.removesuffix(self.unit).rstrip() for value in self.values]
        return decimal_marks_of_each(numbers)

    @cached_property
    def common_marks(self) -> set[str]:
        """The decimal marks under which every value is a number."""
        return {".", ","}.intersection(*self.marks)

    @cached_property
    def non_numbers(self) -> list[str]:
        """The values that are not numbers under either decimal mark."""
        return [value for value, marks in zip(self.values, self.marks, strict=True) if not marks]

    @cached_property
    def non_dates(self) -> list[str]:
        """The values that do not have the form of a date."""
        is_date = look_like_dates(self.values)
        return [value for value, fits in zip(self.values, is_date, strict=True) if not fits]

    @cached_property
    def holds_dates(self) -> bool:
        """Whether most of the values are dates."""
        half = len(self.values) / 2
        if len(self.non_numbers) <= half or len(self.non_dates) >= half:
            return False
        # Codes such as the sort code 20-45-67 have the form of dates, but few are possible ones.
        triples = [
            value
            for value in self.values[:200]
            if _YEAR_LAST.match(value) and not value.startswith("00")
        ]
        possible = are_valid_dates(triples, DateStyle("day"))
        possible |= are_valid_dates(triples, DateStyle("month"))
        possible |= are_valid_dates([f"20{value}" for value in triples], DateStyle())
        return bool(possible.sum() >= len(triples) / 2)

    @cached_property
    def year_last_dates(self) -> list[str]:
        """The dates of the form 01/02/2026, if this is a column of dates."""
        if not self.holds_dates:
            return []
        return [value for value in self.values if _YEAR_LAST.match(value)]

    @cached_property
    def date_orders(self) -> dict[str, str]:
        """The result of `find_date_orders` for this column."""
        return find_date_orders(self.year_last_dates)


def find_date_orders(values: Sequence[str]) -> dict[str, str]:
    """Map "day" and "month" each to a value that is a date only if that comes first, if any is."""
    if not values:
        return {}
    day_first = are_valid_dates(values, DateStyle("day"))
    month_first = are_valid_dates(values, DateStyle("month"))
    examples = {}
    for first, proves in ("day", day_first & ~month_first), ("month", month_first & ~day_first):
        if proves.any():
            examples[first] = values[int(proves.argmax())]
    return examples


@dataclass(frozen=True)
class Locale:
    """How the table writes numbers and dates, for a column that does not show it by itself."""

    given_decimal: str | None
    given_date_style: DateStyle
    decimals: set[str]  # the given mark, or else each that is the only one to fit some column
    presume_point: bool  # nothing shows the mark, and no semicolon hints at a decimal comma
    date_orders: set[str]  # "day" or "month", for each that some column shows to come first


def infer_locale(
    columns: Collection[ColumnSample],
    delimiter: str,
    given_decimal: str | None,
    given_date_style: DateStyle,
) -> Locale:
    """Gather what the settings and all of a table's columns say about numbers and dates."""
    decimals = set()
    date_orders: set[str] = set()
    for column in columns:
        if len(column.common_marks) == 1:
            decimals |= column.common_marks
        date_orders.update(column.date_orders)
    if given_decimal:
        decimals = {given_decimal}
    return Locale(
        given_decimal=given_decimal,
        given_date_style=given_date_style,
        decimals=decimals,
        presume_point=not decimals and delimiter != ";",
        date_orders=date_orders,
    )


def infer_format(column: ColumnSample, locale: Locale) -> ColumnFormat:
    """Judge how a column is to be read. One without any values is taken to hold numbers."""
    values = column.values
    if values and all(value.lower() in ("true", "false") for value in values):
        return ColumnFormat("boolean")
    given_style = locale.given_date_style
    if given_style.format and _fits_date_format(column, given_style.format):
        return ColumnFormat("time", date_style=given_style)
    if column.holds_dates:
        return _infer_date_format(column, locale)
    if not column.needed_as_number and _holds_codes(column):
        return ColumnFormat("code")
    if len(column.non_numbers) > len(values) / 2:
        return ColumnFormat("text")
    if not column.needed_as_number and _holds_codes_with_words(column):
        return ColumnFormat("text")
    return _infer_number_format(column, locale)


def _fits_date_format(column: ColumnSample, date_format: str) -> bool:
    """Tell whether most values fit the format. Of a column that could be numbers, all must."""
    fits = [parse_with_format(value, date_format) is not None for value in column.values[:200]]
    if column.non_numbers:
        return sum(fits) > len(fits) / 2
    return bool(fits) and all(fits)


def _holds_codes(column: ColumnSample) -> bool:
    """Tell whether the values are digits padded with zeros, such as postcodes.

    Months, hours and times of day are padded too, but are numbers.
    """
    values = column.values
    padded = [value for value in values if len(value) > 1 and value[0] == "0"]
    if not padded or not all(value.isascii() and value.isdigit() for value in values):
        return False
    widths = set(map(len, values))
    some_lack_padding = min(widths) < min(map(len, padded))
    few_are_padded = 10 * len(padded) < len(values)
    if len(widths) > 1 and (some_lack_padding or few_are_padded):
        return False  # these are amounts, of which a few were typed with a zero
    snake_case_name = re.sub("(?<=[a-z])(?=[A-Z])", "_", column.name).lower()
    if max(widths) <= 6 and _CALENDAR_NAME.fullmatch(snake_case_name):
        return False
    holds_times_of_day = len(set(values)) > _FEW_LEVELS and all(map(_HHMM.fullmatch, values))
    return not holds_times_of_day


def _holds_codes_with_words(column: ColumnSample) -> bool:
    """Tell whether the values are plain digits and a few words, such as the grades K, 1 and 2."""
    words = set(column.non_numbers)
    others = set(column.values) - words
    if not words or not all(_WHOLE_NUMBER.fullmatch(value) for value in others):
        return False
    return are_codes([float(value) for value in others], words, len(column.values))


def _infer_date_format(column: ColumnSample, locale: Locale) -> ColumnFormat:
    """Settle whether the day or the month comes first, and record what had to be assumed."""
    if column.non_dates:
        return _refuse_stray_value("dates", column.non_dates[0])
    first = locale.given_date_style.first
    if first:
        return ColumnFormat("time", date_style=DateStyle(first))

    dates = column.year_last_dates
    assumptions = []
    if dates:
        if len(column.date_orders) == 2:
            return _refuse_column(
                f"{column.date_orders['day']!r} has the day first, and"
                f" {column.date_orders['month']!r} the month. Write the dates in one way, or"
                f" {_KEEP_AS_TEXT}"
            )
        if _may_start_with_year(dates):
            return _refuse_ambiguous_date(
                dates[0], "the year first or last", "'%y-%m-%d' or '%d-%m-%y'"
            )
        if column.date_orders:
            [first] = column.date_orders
        elif len(locale.date_orders) == 1:
            [first] = locale.date_orders
            assumptions.append(f"the {first} first, like the other dates in the table")
        elif all(_DOTTED_DATE.match(date) for date in dates):
            first = "day"
            assumptions.append("the day first, as is usual with dots")
        else:
            return _refuse_ambiguous_date(
                dates[0], "the day or the month first", "'%d/%m/%Y' or '%m/%d/%Y'"
            )

    with_short_year = next(filter(_SHORT_YEAR.match, column.values), None)
    if with_short_year:
        assumptions.append("a year of two digits last, from 1969 to 2068")
    assumption = ""
    if assumptions:
        assumption = (
            f"has dates such as {with_short_year or dates[0]!r}, which were read with"
            f" {', and '.join(assumptions)}. Set `date_format` if that is wrong"
        )
    return ColumnFormat("time", date_style=DateStyle(first), assumption=assumption)


def _may_start_with_year(dates: list[str]) -> bool:
    """In 24-12-31, 24-12-30 and so on, the last number varies as days do and not as years do."""
    matches = [match for match in map(_YEAR_LAST.match, dates) if match]
    starts = {match["start"] for match in matches}
    ends = {match["end"] for match in matches}
    if any(len(number) != 2 for number in starts | ends) or len(starts) >= len(ends):
        return False
    return bool(are_valid_dates([f"20{date}" for date in dates], DateStyle()).all())


def _infer_number_format(column: ColumnSample, locale: Locale) -> ColumnFormat:
    """Settle the decimal mark of a column in which at least half of the values are numbers."""
    if column.non_numbers:
        return _refuse_stray_value("numbers", column.non_numbers[0])
    possible = column.common_marks
    if locale.given_decimal:
        possible = possible & {locale.given_decimal}
    if not possible:
        return _refuse_mixed_decimals(column)

    if len(possible) == 1:
        [decimal] = possible
    elif len(locale.decimals) == 1:
        [decimal] = locale.decimals
    else:
        decimal = "."
        ambiguous = next((value for value in column.values if "." in value or "," in value), None)
        if ambiguous is not None and ("," in ambiguous or not locale.presume_point):
            return _refuse_column(
                f"{ambiguous!r} could have a decimal mark or a thousands separator. Set `decimal`"
                " to '.' or ','"
            )
    assumption = ""
    if column.unit:
        assumption = f"was read as numbers, without the {column.unit!r} after each"
    return ColumnFormat("number", decimal=decimal, unit=column.unit, assumption=assumption)


def _refuse_column(problem: str) -> ColumnFormat:
    return ColumnFormat("text", problem=problem)


def _refuse_stray_value(usual_values: str, stray: str) -> ColumnFormat:
    return _refuse_column(
        f"it holds {usual_values} and also {stray[:100]!r}. Add that to `na_values` if it marks a"
        f" missing value, or {_KEEP_AS_TEXT}"
    )


def _refuse_ambiguous_date(example: str, doubt: str, formats: str) -> ColumnFormat:
    return _refuse_column(
        f"a date such as {example!r} could have {doubt}. Set `date_format`, such as {formats}, or"
        f" {_KEEP_AS_TEXT}"
    )


def _refuse_mixed_decimals(column: ColumnSample) -> ColumnFormat:
    """Name the first value that a decimal point does not fit, and the first for a comma."""
    examples = []
    for decimal in ".,":
        for value, marks in zip(column.values, column.marks, strict=True):
            if decimal not in marks:
                examples.append(repr(value))
                break
    return _refuse_column(
        f"no one decimal mark fits {' and '.join(examples)}. Mend the values, check `decimal`, or"
        f" {_KEEP_AS_TEXT}"
    )

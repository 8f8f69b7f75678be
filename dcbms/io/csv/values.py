"""The value that a field's text stands for: a number, a boolean or a time, as people write them.

Numbers may have thousands separators, a currency sign, a percent sign or an accountant's minus.
Dates may have month names in seven languages, and a time with an offset becomes UTC.

Nothing here guesses. The caller says which decimal mark a column has and whether its dates begin
with the day or the month, as `column_formats` has judged. The `parse_` functions that take an Arrow
array of trimmed text raise `UnreadableValueError` for the first value that does not fit.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcbms.arrays import Bools, Ints

DEFAULT_NA_VALUES = (
    *("", "NA", "N/A", "n/a", "na", "N.A.", "n.a.", "NaN", "nan", "NAN", "-nan", "<NA>", "NaT"),
    *("null", "NULL", "Null", "(null)", "None", "\\N", "-", "--", "\u2013", "\u2014", "?", "."),
    *("#N/A", "#NA", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!"),
)


class UnreadableValueError(ValueError):
    """The value at `row` of an array is not of the kind that was asked for."""

    def __init__(self, row: int, value: str) -> None:
        super().__init__(row, value)
        self.row = row
        self.value = value


def _require_all(readable: pa.Array, values: pa.Array) -> None:
    """Raise an error for the first of the values at which `readable` is false."""
    row = pc.index(readable, False).as_py()
    if row >= 0:
        raise UnreadableValueError(row, values[row].as_py())


def parse_booleans(values: pa.Array) -> pa.Array:
    """Parse "true" and "false", in upper or lower case."""
    _require_all(pc.match_substring_regex(values, "^(?i:true|false)$"), values)
    return pc.equal(pc.utf8_lower(values), "true")


# Numbers

_LONGEST_NUMBER = 400  # characters: the largest double has 309 digits
_SPACES_AND_APOSTROPHES = " '\u00a0\u202f\u2009\u2019"
_THOUSANDS_SEPARATOR = {  # a pattern for each decimal mark
    ".": f"[,{_SPACES_AND_APOSTROPHES}]",
    ",": f"[.{_SPACES_AND_APOSTROPHES}]",
}
_FROM_FULL_WIDTH = {code + 0xFEE0: code for code in b"0123456789.,+-%"}  # East Asian forms
_DIGITS_TO_ONE = str.maketrans("23456789", "1" * 8)
_NUMBER_REWRITES = (
    ("\u2212", "-"),
    ("[ \u00a0]?[$\u20ac\u00a3\u00a5\u20b9][ \u00a0]?", ""),  # a currency sign
    (r"^\((.*\d.*)\)$", r"-\1"),  # an accountant's negative
    (r"^(\d.*)-$", r"-\1"),
    ("(\\d)[ \u00a0\u202f]?%$", r"\1e-2"),
)


def _number_pattern(decimal: str) -> str:
    in_thousands = rf"[1-9]\d{{0,2}}({_THOUSANDS_SEPARATOR[decimal]}\d{{3}})+"
    in_lakhs = r"[1-9]\d?(,\d\d)+,\d{3}"  # as in India: 12,34,567
    grouped = f"{in_thousands}|{in_lakhs}" if decimal == "." else in_thousands
    integer = rf"(\d+|{grouped})"
    finite = rf"({integer}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?"
    return rf"^[+-]?({finite}|(?i:inf|infinity))$"


_NUMBER = {decimal: re.compile(_number_pattern(decimal), re.ASCII) for decimal in ".,"}


def _normalise_number(value: str) -> str:
    value = value.translate(_FROM_FULL_WIDTH)
    for pattern, replacement in _NUMBER_REWRITES:
        value = re.sub(pattern, replacement, value)
    return value


def decimal_marks(value: str) -> set[str]:
    """Return the decimal marks under which a value is a number: both for 1,234, none for a word."""
    if len(value) > _LONGEST_NUMBER:
        return set()
    text = _normalise_number(value)
    return {mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)}


def decimal_marks_of_each(values: Sequence[str]) -> list[set[str]]:
    """Return `decimal_marks` for each of many values.

    All digits but a leading zero act alike, so a column has few shapes, and each is tried once.
    """
    joined = "\0".join(values).translate(_DIGITS_TO_ONE)  # one call is far quicker than many
    shapes = joined.replace("100", "111").replace("10", "11").split("\0")
    if len(shapes) != len(values):  # a value holds the separator
        shapes = [value.translate(_DIGITS_TO_ONE) for value in values]
    marks = {shape: decimal_marks(shape) for shape in set(shapes)}
    return [marks[shape] for shape in shapes]


def parse_number(value: str, decimal: str) -> float | None:
    """Parse one value, or return None if it is not a number under this decimal mark."""
    if len(value) > _LONGEST_NUMBER:
        return None
    text = _normalise_number(value)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(re.sub(_THOUSANDS_SEPARATOR[decimal], "", text).replace(",", "."))


def parse_numbers(values: pa.Array, decimal: str, unit: str = "") -> pa.Array:
    """Parse text as doubles. Each value may end in `unit`."""
    if decimal == ".":
        with suppress(pa.ArrowInvalid):  # Arrow's cast is fast, but takes only plain numbers
            return values.cast(pa.float64())
    text = values
    if pc.any(pc.match_substring_regex(text, "[\uff05-\uff19]")).as_py():
        for wide, narrow in _FROM_FULL_WIDTH.items():
            text = pc.replace_substring(text, chr(wide), chr(narrow))
    if unit:
        without_unit = pc.utf8_rtrim_whitespace(pc.utf8_slice_codeunits(text, 0, -len(unit)))
        text = pc.if_else(pc.ends_with(text, unit), without_unit, text)
    for pattern, replacement in _NUMBER_REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    _require_all(pc.match_substring_regex(text, _NUMBER[decimal].pattern), values)
    text = pc.replace_substring_regex(text, _THOUSANDS_SEPARATOR[decimal], "")
    return pc.replace_substring(text, ",", ".").cast(pa.float64())


# Dates and times

_MONTH_NAMES = (  # English, German, French, Spanish, Italian, Dutch and Portuguese
    "january januar jänner janvier enero gennaio januari janeiro",
    "february februar février febrero febbraio februari fevereiro",
    "march märz mrz mars marzo maart mrt março",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"  # the start of both juin and juillet
}
_MONTH = f"(?P<month>{'|'.join(_MONTHS)})"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_TIME_OF_DAY = (
    r"(?:(?:,? +|t|:| at )(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})\d*)?)?"
    "(?:[ \u202f]?(?P<am_pm>[ap])\\.?m\\.?)?"
    r" ?(?:z|utc|gmt)?"
    r"(?:(?P<sign>[+-])(?P<offset_hours>\d\d):?(?P<offset_minutes>\d\d)?)?)?"
)
_YEAR_FIRST = r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)"
_WITH_MONTH_NAME = (
    rf"{_WEEKDAY}{_DAY}(?:[-/ ]|\. ?| de )?{_MONTH}\.?(?:[-/ ]|, | de )?{_YEAR}",
    rf"{_WEEKDAY}{_MONTH}\.?[-/ ]+{_DAY}(?:[-/ ]|, ?){_YEAR}",
    rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}",
)
_YEAR_LAST = {  # by what comes first
    "day": rf"(?P<day>\d\d?)(?:[-/]|\. ?)(?P<month>\d\d?)(?:[-/]|\. ?){_YEAR}",
    "month": rf"(?P<month>\d\d?)(?:[-/]|\. ?)(?P<day>\d\d?)(?:[-/]|\. ?){_YEAR}",
}
_ZERO_DATE = r"^(0000[-/.]00[-/.]00|00[-/.]00[-/.]0000)([ t]00:00(:00(\.0+)?)?)?$"
_ISO = re.compile(
    r"\d{4}[-/]\d\d[-/]\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?( ?(Z|UTC|[+-]\d\d(:?\d\d)?))?)?", re.ASCII
)
_YEAR_LAST_FORMAT = re.compile(r"%[dm][-/.]%[dm][-/.]%[Yy]( %H:%M(:%S)?)?")
_FIRST_SHORT_YEAR = 69  # as in POSIX, two digits stand for 1969 to 2068
_TIMESTAMP = pa.timestamp("us")


@dataclass(frozen=True)
class DateStyle:
    """What a date does not show by itself. ISO dates and month names are read under any style."""

    first: str | None = None  # "day" or "month": what comes first in 01/02/2026
    format: str | None = None  # for `strptime`, which is tried before the usual forms

    @classmethod
    def of_format(cls, text: str) -> "DateStyle":
        """Make the style of a `strptime` format, or raise ValueError if it cannot be read back.

        Of a usual format such as %d/%m/%Y only the order is kept, since the usual forms cover it.
        """
        example = datetime(2001, 2, 3, tzinfo=UTC)
        text = text.replace("%-", "%")  # `strptime` needs no leading zeros anyway
        if not re.search("%[YyGcx]", text):
            raise ValueError("it has no year")
        try:
            datetime.strptime(example.strftime(text), text)
        except re.error:
            raise ValueError("it has a code twice") from None
        first = {"%d": "day", "%m": "month"}.get(text[:2])
        return cls(first, None if _YEAR_LAST_FORMAT.fullmatch(text) else text)


class _ParsedTimes(NamedTuple):
    """Three arrays with an element for each value."""

    microseconds: Ints  # since 1970
    valid: Bools  # the calendar and the clock have such a moment
    recognised: Bools  # the value has the form of a date, possible or not


def is_iso_time(text: str) -> bool:
    """Tell whether the text has the form of 2026-01-31, with or without a time and an offset."""
    return bool(_ISO.fullmatch(text.strip()))


def look_like_dates(values: Sequence[str]) -> Bools:
    """Tell which values have the form of a date, whether or not it is a possible one."""
    return _match_times(pa.array(values, pa.string()), DateStyle("day")).recognised


def are_valid_dates(values: Sequence[str], style: DateStyle) -> Bools:
    """Tell which values are possible dates under a style."""
    return _match_times(pa.array(values, pa.string()), style).valid


def parse_iso_times(values: pa.Array) -> pa.Array:
    """Parse untrimmed text under the default style. Empty text gives null."""
    text = pc.utf8_trim_whitespace(values.cast(pa.string()))
    return parse_times(pc.if_else(pc.equal(text, ""), None, text), DateStyle())


def parse_times(values: pa.Array, style: DateStyle) -> pa.Array:
    """Parse text as timestamps in microseconds.

    MySQL's zero date gives null. Any other impossible date is an error.
    """
    if style.format is None:
        with suppress(pa.ArrowInvalid):  # Arrow's cast is fast, but takes only ISO times
            return values.cast(_TIMESTAMP)
    encoded = values.dictionary_encode()  # so that each distinct value is parsed once
    times = _match_times(encoded.dictionary, style)
    is_zero = _matches(pc.utf8_lower(encoded.dictionary), _ZERO_DATE)
    _require_all(pa.array(times.valid | is_zero).take(encoded.indices), values)
    return pa.array(times.microseconds, _TIMESTAMP, mask=is_zero).take(encoded.indices)


def parse_with_format(value: str, date_format: str) -> datetime | None:
    """Parse one value with `strptime`, or return None if it does not fit the format.

    Digits alone must fill the format exactly, or `%Y%m%d` would take the amount 202411.
    """
    try:
        moment = datetime.strptime(value, date_format)
        if value.isdigit() and moment.strftime(date_format) != value:
            return None
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        return None


def _matches(text: pa.Array, pattern: str) -> Bools:
    return np.asarray(pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False))


def _match_times(values: pa.Array, style: DateStyle) -> _ParsedTimes:
    """Read each value by the style's format, or else by the first usual form that it matches."""
    microseconds = np.zeros(len(values), np.int64)
    valid = np.zeros(len(values), bool)
    if style.format:
        moments = [parse_with_format(text, style.format) for text in values.to_pylist()]
        timestamps = pa.array(moments, _TIMESTAMP)
        microseconds[:] = timestamps.cast(pa.int64()).fill_null(0).to_numpy()
        valid[:] = timestamps.is_valid().to_numpy(zero_copy_only=False)

    forms = [_YEAR_FIRST]
    if style.first:
        forms.append(_YEAR_LAST[style.first])
    forms += _WITH_MONTH_NAME
    recognised = valid.copy()
    lower = pc.utf8_lower(values)
    for form in forms:
        remaining = np.flatnonzero(~recognised)
        if not len(remaining):
            break
        pattern = f"^{form}{_TIME_OF_DAY}$"
        rows = remaining[_matches(lower.take(remaining), pattern)]
        if len(rows):
            parts = pc.extract_regex(lower.take(rows), pattern)
            microseconds[rows], valid[rows] = _assemble_times(parts)
            recognised[rows] = True
    return _ParsedTimes(microseconds, valid, recognised)


def _assemble_times(parts: pa.StructArray) -> tuple[Ints, Bools]:
    """Turn a pattern's groups into microseconds since 1970, and tell which moments exist."""
    days, valid_date = _days_since_1970(parts)
    hour = _integers(parts.field("hour"))
    minute = _integers(parts.field("minute"))
    second = _integers(parts.field("second"))
    microsecond = _integers(pc.utf8_rpad(parts.field("fraction"), 6, "0"))
    twelve_hour = _matches(parts.field("am_pm"), ".")
    afternoon = _matches(parts.field("am_pm"), "p")
    valid_time = (hour <= np.where(twelve_hour, 12, 23)) & (minute < 60) & (second < 60)
    hour = np.where(twelve_hour, hour % 12 + 12 * afternoon, hour)

    offset_hours = _integers(parts.field("offset_hours"))
    offset_minutes = _integers(parts.field("offset_minutes"))
    valid_offset = (offset_hours < 24) & (offset_minutes < 60)
    sign = np.where(_matches(parts.field("sign"), "-"), -1, 1)
    offset = sign * (60 * offset_hours + offset_minutes)

    seconds = ((days * 24 + hour) * 60 + minute - offset) * 60 + second
    return seconds * 10**6 + microsecond, valid_date & valid_time & valid_offset


def _days_since_1970(parts: pa.StructArray) -> tuple[Ints, Bools]:
    """Turn the year, month and day into a count of days, and tell which dates exist."""
    year = _integers(parts.field("year"))
    century = np.where(year < _FIRST_SHORT_YEAR, 2000, 1900)
    year = np.where(_matches(parts.field("year"), "^..$"), century + year, year)
    encoded = parts.field("month").dictionary_encode()
    months = np.array([_MONTHS.get(text) or int(text) for text in encoded.dictionary.to_pylist()])
    month = months[encoded.indices.to_numpy()]
    day = _integers(parts.field("day"))

    month_start = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    date = month_start.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    within_month = date.astype("datetime64[M]") == month_start
    return date.astype(np.int64), (month >= 1) & (month <= 12) & within_month


def _integers(digits: pa.Array) -> Ints:
    """Parse digits. An optional group that did not match is empty, and gives 0."""
    return np.asarray(pc.utf8_lpad(digits, 1, "0").cast(pa.int64()).to_numpy())

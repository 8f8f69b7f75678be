"""Dates and times as people write them. A time with an offset becomes UTC."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcbms.arrays import Bools, Ints
from dcbms.io.csv.cells import UnreadableValueError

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
_CLOCK = (
    r"(?:(?:,? +|t|:| at )(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})\d*)?)?"
    "(?:[ \u202f]?(?P<half>[ap])\\.?m\\.?)?"
    r" ?(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?"
)
_YEAR_FIRST = r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)"
_NAMED = (
    rf"{_WEEKDAY}{_DAY}(?:[-/ ]|\. ?| de )?{_MONTH}\.?(?:[-/ ]|, | de )?{_YEAR}",
    rf"{_WEEKDAY}{_MONTH}\.?[-/ ]+{_DAY}(?:[-/ ]|, ?){_YEAR}",
    rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}",
)
_YEAR_LAST = {
    "day": rf"(?P<day>\d\d?)(?:[-/]|\. ?)(?P<month>\d\d?)(?:[-/]|\. ?){_YEAR}",
    "month": rf"(?P<month>\d\d?)(?:[-/]|\. ?)(?P<day>\d\d?)(?:[-/]|\. ?){_YEAR}",
}
_ZERO_DATE = r"^(0000[-/.]00[-/.]00|00[-/.]00[-/.]0000)([ t]00:00(:00(\.0+)?)?)?$"
_ISO = re.compile(
    r"\d{4}[-/]\d\d[-/]\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?( ?(Z|UTC|[+-]\d\d(:?\d\d)?))?)?", re.ASCII
)
_PLAIN_FORMAT = re.compile(r"%[dm][-/.]%[dm][-/.]%[Yy]( %H:%M(:%S)?)?")
_FIRST_SHORT_YEAR = 69  # as in POSIX, two digits stand for 1969 to 2068
_TIME = pa.timestamp("us")


@dataclass(frozen=True)
class DateStyle:
    """What a date does not show by itself. ISO dates and month names are read under any style."""

    first: str | None = None  # "day" or "month": what comes first in 01/02/2026
    format: str | None = None  # for `strptime`, which is tried before the usual forms

    @classmethod
    def of_format(cls, text: str) -> "DateStyle":
        """Raises ValueError unless a date written in this format can be read back."""
        example = datetime(2001, 2, 3, tzinfo=UTC)
        text = text.replace("%-", "%")  # `strptime` needs no leading zeros anyway
        if not re.search("%[YyGcx]", text):
            raise ValueError("it has no year")
        try:
            datetime.strptime(example.strftime(text), text)
        except re.error:
            raise ValueError("it has a code twice") from None
        first = {"%d": "day", "%m": "month"}.get(text[:2])
        return cls(first, None if _PLAIN_FORMAT.fullmatch(text) else text)


def is_iso_time(text: str) -> bool:
    """Whether the text has the shape of 2026-01-31, with or without a time and an offset."""
    return bool(_ISO.fullmatch(text.strip()))


def iso_times(values: pa.Array) -> pa.Array:
    """Text as timestamps in microseconds. Null, empty text and MySQL's zero date give null.

    Raises UnreadableValueError for the first value that is not a date, or is an impossible one.
    """
    text = pc.utf8_trim_whitespace(values.cast(pa.string()))
    return times(pc.if_else(pc.equal(text, ""), None, text), DateStyle())


def times(values: pa.Array, style: DateStyle) -> pa.Array:
    """Trimmed text as timestamps in microseconds, or else UnreadableValueError."""
    if style.format is None:
        with suppress(pa.ArrowInvalid):
            return values.cast(_TIME)
    encoded = values.dictionary_encode()
    ticks, valid, _ = _read(encoded.dictionary, style)
    zero = _matches(pc.utf8_lower(encoded.dictionary), _ZERO_DATE)
    row = pc.index(pa.array(valid | zero).take(encoded.indices), False).as_py()
    if row >= 0:
        raise UnreadableValueError(row, values[row].as_py())
    return pa.array(ticks, _TIME, mask=zero).take(encoded.indices)


def shaped(values: Sequence[str]) -> Bools:
    """Which values look like dates, possible or not."""
    return _read(pa.array(values, pa.string()), DateStyle("day"))[2]


def readable(values: Sequence[str], style: DateStyle) -> Bools:
    """Which values are real dates under a style."""
    return _read(pa.array(values, pa.string()), style)[1]


def in_format(value: str, date_format: str) -> datetime | None:
    """Digits alone must fill the format exactly, or `%Y%m%d` would take the amount 202411."""
    try:
        moment = datetime.strptime(value, date_format)
        if value.isdigit() and moment.strftime(date_format) != value:
            return None
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        return None


def _matches(text: pa.Array, pattern: str) -> Bools:
    return np.asarray(pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False))


def _read(values: pa.Array, style: DateStyle) -> tuple[Ints, Bools, Bools]:
    """Microseconds since 1970, which of them are real times, and which values have a known form."""
    ticks, valid = np.zeros(len(values), np.int64), np.zeros(len(values), bool)
    if style.format:
        moments = pa.array([in_format(text, style.format) for text in values.to_pylist()], _TIME)
        ticks[:] = moments.cast(pa.int64()).fill_null(0).to_numpy()
        valid[:] = moments.is_valid().to_numpy(zero_copy_only=False)
    known, lower = valid.copy(), pc.utf8_lower(values)
    for form in (_YEAR_FIRST, *([_YEAR_LAST[style.first]] if style.first else []), *_NAMED):
        pattern, rest = f"^{form}{_CLOCK}$", np.flatnonzero(~known)
        rows = rest[_matches(lower.take(rest), pattern)] if len(rest) else rest
        if len(rows):
            ticks[rows], valid[rows] = _from_parts(pc.extract_regex(lower.take(rows), pattern))
            known[rows] = True
    return ticks, valid, known


def _from_parts(parts: pa.StructArray) -> tuple[Ints, Bools]:
    """Microseconds since 1970, and whether the calendar and the clock have such a moment."""

    def number(digits: pa.Array) -> Ints:
        return np.asarray(pc.utf8_lpad(digits, 1, "0").cast(pa.int64()).to_numpy())

    year, day, hour, minute, second, hours, minutes = (
        number(parts.field(name))
        for name in ("year", "day", "hour", "minute", "second", "hours", "minutes")
    )
    names = parts.field("month").dictionary_encode()
    month = np.array([_MONTHS.get(name) or int(name) for name in names.dictionary.to_pylist()])
    month = month[names.indices.to_numpy()]
    short = _matches(parts.field("year"), "^..$")
    year = year + short * np.where(year < _FIRST_SHORT_YEAR, 2000, 1900)
    start = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    date = start.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    half, afternoon = _matches(parts.field("half"), "."), _matches(parts.field("half"), "p")
    valid = (month >= 1) & (month <= 12) & (date.astype("datetime64[M]") == start)
    valid &= (hour <= np.where(half, 12, 23)) & (minute < 60) & (second < 60)
    valid &= (hours < 24) & (minutes < 60)
    hour = np.where(half, hour % 12 + 12 * afternoon, hour)
    offset = np.where(_matches(parts.field("sign"), "-"), -1, 1) * (60 * hours + minutes)
    seconds = ((date.astype(np.int64) * 24 + hour) * 60 + minute - offset) * 60 + second
    return seconds * 10**6 + number(pc.utf8_rpad(parts.field("fraction"), 6, "0")), valid

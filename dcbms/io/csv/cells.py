"""What the text in a CSV column means: numbers as people spell them, and missing values."""

import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

MISSING = (
    *("", "NA", "N/A", "n/a", "na", "N.A.", "n.a.", "NaN", "nan", "NAN", "-nan", "<NA>", "NaT"),
    *("null", "NULL", "Null", "(null)", "None", "\\N", "-", "--", "\u2013", "\u2014", "?", "."),
    *("#N/A", "#NA", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!"),
)

_LONGEST_NUMBER = 400  # characters: the largest double has 309 digits
_GAPS = " '\u00a0\u202f\u2009\u2019"
_NARROW = {code + 0xFEE0: code for code in b"0123456789.,+-%"}  # from East Asian full-width forms
_SAME_SHAPE = str.maketrans("23456789", "1" * 8)  # a column has few shapes, and each is tried once
_REWRITES = (
    ("\u2212", "-"),
    ("[ \u00a0]?[$\u20ac\u00a3\u00a5\u20b9][ \u00a0]?", ""),
    (r"^\((.*\d.*)\)$", r"-\1"),  # an accountant's negative
    (r"^(\d.*)-$", r"-\1"),
    ("(\\d)[ \u00a0\u202f]?%$", r"\1e-2"),
)


def _thousands(decimal: str) -> str:
    return "[" + ".,".replace(decimal, "") + _GAPS + "]"


def _number_pattern(decimal: str) -> str:
    thousands = _thousands(decimal)
    whole = rf"(\d+|[1-9]\d{{0,2}}({thousands}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"
    return rf"^[+-]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?|(?i:inf|infinity))$"


_NUMBER = {decimal: re.compile(_number_pattern(decimal), re.ASCII) for decimal in ".,"}


def _tidy(value: str) -> str:
    value = value.translate(_NARROW)
    for pattern, replacement in _REWRITES:
        value = re.sub(pattern, replacement, value)
    return value


def decimal_marks(values: Sequence[str]) -> list[set[str]]:
    """For each value, the decimal marks under which it is a number."""
    shapes = [value.translate(_SAME_SHAPE) for value in values]
    marks = {shape: _marks(shape) for shape in set(shapes)}
    return [marks[shape] for shape in shapes]


def _marks(value: str) -> set[str]:
    if len(value) > _LONGEST_NUMBER:
        return set()
    text = _tidy(value)
    return {mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)}


def amount(value: str, decimal: str) -> float | None:
    """One value as a number, if it is one under this decimal mark."""
    if len(value) > _LONGEST_NUMBER or not _NUMBER[decimal].fullmatch(text := _tidy(value)):
        return None
    return float(re.sub(_thousands(decimal), "", text).replace(",", "."))


class UnreadableValueError(ValueError):
    """The value at `row` of an array is not of the kind that was asked for."""

    def __init__(self, row: int, value: str) -> None:
        super().__init__(row, value)
        self.row, self.value = row, value


def booleans(values: pa.Array) -> pa.Array:
    _require(values, values, "^(?i:true|false)$")
    return pc.equal(pc.utf8_lower(values), "true")


def numbers(values: pa.Array, decimal: str, unit: str = "") -> pa.Array:
    """Trimmed text as doubles. Each value may end in `unit`."""
    if decimal == ".":
        try:
            return values.cast(pa.float64())
        except pa.ArrowInvalid:
            pass  # not all plain: take the slow way
    text = values
    if pc.any(pc.match_substring_regex(text, "[\uff05-\uff19]")).as_py():
        for wide, narrow in _NARROW.items():
            text = pc.replace_substring(text, chr(wide), chr(narrow))
    if unit:
        bare = pc.utf8_rtrim_whitespace(pc.utf8_slice_codeunits(text, 0, -len(unit)))
        text = pc.if_else(pc.ends_with(text, unit), bare, text)
    for pattern, replacement in _REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    _require(text, values, _NUMBER[decimal].pattern)
    text = pc.replace_substring_regex(text, _thousands(decimal), "")
    return pc.replace_substring(text, ",", ".").cast(pa.float64())


def _require(text: pa.Array, original: pa.Array, pattern: str) -> None:
    row = pc.index(pc.match_substring_regex(text, pattern), False).as_py()
    if row >= 0:
        raise UnreadableValueError(row, original[row].as_py())

"""What the text in a CSV column means: numbers as people spell them, dates, and missing values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

MISSING = (
    *("", "NA", "N/A", "n/a", "na", "N.A.", "n.a.", "NaN", "nan", "NAN", "-nan", "<NA>", "NaT"),
    *("null", "NULL", "Null", "(null)", "None", "\\N", "-", "--", "\u2013", "\u2014", "?", "."),
    *("#N/A", "#NA", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!"),
)

_GAPS = " '\u00a0\u202f\u2009\u2019"
_REWRITES = (
    ("\u2212", "-"),
    ("[ \u00a0]?[$\u20ac\u00a3\u00a5\u20b9][ \u00a0]?", ""),
    (r"^\((.*\d.*)\)$", r"-\1"),  # an accountant's negative
    (r"^(\d.*)-$", r"-\1"),
    ("(\\d)[ \u00a0\u202f]?%$", r"\1e-2"),
)


def _number_pattern(decimal: str) -> str:
    thousands = "[" + ".,".replace(decimal, "") + _GAPS + "]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({thousands}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"
    return rf"^[+-]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?|(?i:inf|infinity))$"


_NUMBER = {decimal: re.compile(_number_pattern(decimal), re.ASCII) for decimal in ".,"}
_ISO_TIME = re.compile(
    r"\d{4}[-/]\d\d[-/]\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?"
)
_OTHER_DATE = re.compile(
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}|\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[- ]\w{3,9}[-"
    r" ,]+\d{2,4}|\w{3,9} \d\d?, \d{4})([ T].*)?"
)


@dataclass(frozen=True)
class Spelling:
    """How a column is read: as "text", "boolean", "time", or a number with decimal "." or ","."""

    kind: str
    problem: str = ""

    @property
    def type(self) -> pa.DataType:
        kinds = {"text": pa.string(), "boolean": pa.bool_(), "time": pa.timestamp("us")}
        return kinds.get(self.kind, pa.float64())


def _tidy(value: str) -> str:
    for pattern, replacement in _REWRITES:
        value = re.sub(pattern, replacement, value)
    return value


def decimal_marks(values: Sequence[str]) -> list[set[str]]:
    """For each value, the decimal marks under which it is a number."""
    marks = []
    for value in values:
        found = {mark for mark, pattern in _NUMBER.items() if pattern.match(value)}
        marks.append(
            found or {mark for mark, pattern in _NUMBER.items() if pattern.match(_tidy(value))}
        )
    return marks


def spelling(
    values: Sequence[str], marks: list[set[str]], usual: set[str], fixed: bool
) -> Spelling:
    """From a sample of a column's values, none missing. `usual` is the file's decimal marks."""
    keep_text = "list the column under `categorical` or `exclude`"
    if values and all(value.lower() in ("true", "false") for value in values):
        return Spelling("boolean")
    if values and all(_ISO_TIME.fullmatch(value) for value in values):
        return Spelling("time")
    numbers = sum(map(bool, marks))
    if numbers < len(values):
        dates = [value for value in values if _OTHER_DATE.fullmatch(value)]
        if len(dates) > len(values) / 2:
            odd = next(value for value in values if not _ISO_TIME.fullmatch(value))
            return Spelling(
                "text",
                f"it holds dates, but {odd!r} is not written as YYYY-MM-DD. Rewrite them, or"
                f" {keep_text}",
            )
        if numbers < len(values) / 2:
            return Spelling("text")
        stray = next(value for value, found in zip(values, marks, strict=True) if not found)
        return Spelling(
            "text",
            f"it holds numbers and also {stray!r}. Add that to `na_values` if it marks a missing"
            f" value, or {keep_text}",
        )

    possible = set.intersection({".", ","}, *marks)
    if fixed or not possible:
        possible &= usual
    if not possible:
        misfits = [
            next((v for v, found in zip(values, marks, strict=True) if m not in found), "")
            for m in ".,"
        ]
        shown = " and ".join(repr(value) for value in misfits if value)
        return Spelling(
            "text",
            f"no one decimal mark fits {shown}. Mend the values, check `decimal`, or {keep_text}",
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
    return Spelling(possible.pop())


class UnreadableValueError(ValueError):
    def __init__(self, row: int, value: str) -> None:
        super().__init__(row, value)
        self.row, self.value = row, value


def trimmed(values: pa.Array) -> pa.Array:
    """Without the spaces around each value, or the quotes that such spaces hid from the parser."""
    values = pc.utf8_trim_whitespace(values)
    if pc.any(pc.starts_with(values, '"')).as_py():
        values = pc.replace_substring_regex(values, r'^"\s*(.*?)\s*"$', r"\1")
    return values


def parsed(values: pa.Array, kind: str, missing: Sequence[str]) -> pa.Array:
    """Trimmed text as values of a `Spelling`'s kind."""
    values = pc.if_else(pc.is_in(values, pa.array(missing, pa.string())), None, values)
    if kind == "text":
        return values
    if kind == "boolean":
        _require(values, values, "^(?i:true|false)$")
        return pc.equal(pc.utf8_lower(values), "true")
    if kind == "time":
        _require(values, values, f"^{_ISO_TIME.pattern}$")
        text = pc.replace_substring_regex(
            pc.replace_substring(values, "/", "-"), r"^(.{10})$", r"\1 00:00"
        )
        text = pc.replace_substring_regex(text, r"(\.\d{6})\d+", r"\1")
        text = pc.replace_substring_regex(text, r"^(.{11}[\d:.]+)$", r"\1Z")
        return text.cast(pa.timestamp("us", "UTC")).cast(pa.timestamp("us"))
    if kind == ".":
        try:
            return values.cast(pa.float64())
        except pa.ArrowInvalid:
            pass  # not all plain: take the slow way
    text = values
    for pattern, replacement in _REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    _require(text, values, _NUMBER[kind].pattern)
    text = pc.replace_substring_regex(text, "[" + ".,".replace(kind, "") + _GAPS + "]", "")
    return pc.replace_substring(text, ",", ".").cast(pa.float64())


def _require(text: pa.Array, original: pa.Array, pattern: str) -> None:
    row = pc.index(pc.match_substring_regex(text, pattern), False).as_py()
    if row >= 0:
        raise UnreadableValueError(row, original[row].as_py())

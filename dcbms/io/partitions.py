"""Hive partition folders (`day=2026-01-31`), with the values and types that Spark gives them."""

import re
from collections.abc import Sequence
from datetime import date, datetime
from decimal import Decimal

import pyarrow as pa

_NULL = "__HIVE_DEFAULT_PARTITION__"
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DOUBLE = re.compile(rf"[+-]?(NaN|Infinity)|{_DECIMAL.pattern}[dDfF]?", re.ASCII)
_TIME = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d)?)?", re.ASCII)


def unescaped(text: str) -> str:
    """Hive escapes single characters as %XX. A plus sign is a plus sign."""
    return re.sub("%([0-9A-Fa-f]{2})", lambda found: chr(int(found[1], 16)), text)


def split(folders: Sequence[str]) -> tuple[tuple[str, ...], dict[str, str | None]]:
    """The folders above the partitions, and the still escaped values of their deepest run."""
    values: dict[str, str | None] = {}
    depth = len(folders)
    while depth and ("=" in folders[depth - 1] or not values):
        depth -= 1
        name, equals, value = folders[depth].partition("=")
        if equals:
            values = {unescaped(name): None if value == _NULL else value, **values}
    return tuple(folders[:depth]), values


def typed(escaped: Sequence[str | None], infer_type: bool = True) -> pa.Array:
    """A partition column from its folder names."""
    texts = [text and unescaped(text) for text in escaped]
    kinds = {_kind(text) if infer_type else "string" for text in set(escaped) if text is not None}
    if not kinds:
        return pa.nulls(len(texts))
    for allowed, kind, parse in (
        ({"int"}, pa.int32(), int),
        ({"int", "long"}, pa.int64(), int),
        ({"int", "long", "decimal"}, pa.decimal128(38, 0), Decimal),
        ({"int", "double"}, pa.float64(), lambda text: float(text.strip().rstrip("dDfF"))),
        ({"date"}, pa.date32(), date.fromisoformat),
        ({"date", "timestamp"}, pa.timestamp("us"), datetime.fromisoformat),
    ):
        if kinds <= allowed:
            return pa.array([None if text is None else parse(text) for text in texts], kind)
    return pa.array(texts, pa.string())


def _kind(text: str) -> str:
    """Spark looks for numbers in the name as it is, and for times in the unescaped name."""
    if re.fullmatch(r"[+-]?\d+", text, re.ASCII) and -(2**63) <= (value := int(text)) < 2**63:
        return "int" if -(2**31) <= value < 2**31 else "long"
    if _DOUBLE.fullmatch(text.strip()):
        # Spark takes a whole number with an exponent, like 1e3, for a decimal.
        number = Decimal(text) if _DECIMAL.fullmatch(text) else None
        if number is not None and int(number.as_tuple().exponent) >= 0 and number.adjusted() < 38:
            return "decimal"
        return "double"
    if _TIME.fullmatch(text := unescaped(text)):
        try:
            datetime.fromisoformat(text)
        except ValueError:
            return "string"
        return "timestamp" if " " in text else "date"
    return "string"

"""Hive partition folders (`day=2026-01-31`), with the values and types that Spark gives them."""

import re
from collections.abc import Sequence
from datetime import date, datetime
from decimal import Decimal

import pyarrow as pa

_NULL = "__HIVE_DEFAULT_PARTITION__"
_DOUBLE = re.compile(r"[+-]?(NaN|Infinity|(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?[dDfF]?)", re.ASCII)
_TIME = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d)?)?", re.ASCII)


def unescaped(text: str) -> str:
    """Hive escapes single characters as %XX. A plus sign is a plus sign."""
    return re.sub("%([0-9A-Fa-f]{2})", lambda found: chr(int(found[1], 16)), text)


def split(folders: Sequence[str]) -> tuple[tuple[str, ...], dict[str, str | None]]:
    """The folders above the partitions, and the partition values of the deepest run of them."""
    values: dict[str, str | None] = {}
    depth = len(folders)
    while depth and ("=" in folders[depth - 1] or not values):
        depth -= 1
        name, equals, value = folders[depth].partition("=")
        if equals:
            values = {unescaped(name): None if value == _NULL else unescaped(value), **values}
    return tuple(folders[:depth]), values


def typed(texts: Sequence[str | None]) -> pa.Array:
    """A partition column from its folder names."""
    kinds = {_kind(text) for text in set(texts) if text is not None}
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
    if re.fullmatch(r"[+-]?\d{1,38}", text, re.ASCII):
        value = int(text)
        return "int" if -(2**31) <= value < 2**31 else "long" if abs(value) < 2**63 else "decimal"
    if _DOUBLE.fullmatch(text.strip()):
        # Spark takes a whole number with an exponent, like 1e3, for a decimal.
        whole = text[-1].isdigit() and -38 < -int(Decimal(text).as_tuple().exponent) <= 0
        return "decimal" if whole else "double"
    if _TIME.fullmatch(text):
        try:
            datetime.fromisoformat(text)
        except ValueError:
            return "string"
        return "timestamp" if " " in text else "date"
    return "string"

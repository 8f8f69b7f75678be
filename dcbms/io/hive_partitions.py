"""The columns that folders such as `day=2026-01-31` give, with Spark's values and types."""

import re
from collections.abc import Callable, Sequence
from datetime import date, datetime
from decimal import Decimal

import pyarrow as pa

from dcbms.errors import DcbmsError
from dcbms.text import listed

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DOUBLE = re.compile(rf"[+-]?(NaN|Infinity)|{_DECIMAL.pattern}[dDfF]?", re.ASCII)
_TIME = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d)?)?", re.ASCII)


def partition_columns(
    values: dict[str, dict[str, str | None]], infer_types: bool
) -> dict[str, pa.Array]:
    """Return the partition columns, with a value for each of these files."""
    layouts = {tuple(name.lower() for name in own): file for file, own in values.items()}
    if len(layouts) > 1:
        raise DcbmsError(
            "Files of one table must have the same partition columns, but these differ: "
            f"{listed(layouts.values())}."
        )
    texts = zip(*(own.values() for own in values.values()), strict=True)
    return {
        name: _parse_partition_column(column, infer_types)
        for name, column in zip(next(iter(values.values())), texts, strict=True)
    }


def _unescape(text: str) -> str:
    """Undo Hive's escapes of single characters as %XX. A plus sign is a plus sign."""
    return re.sub("%([0-9A-Fa-f]{2})", lambda found: chr(int(found[1], 16)), text)


def split_partitions(folders: Sequence[str]) -> tuple[tuple[str, ...], dict[str, str | None]]:
    """Return the folders above the deepest run of partitions, and that run's escaped values."""
    values: dict[str, str | None] = {}
    depth = len(folders)
    while depth and ("=" in folders[depth - 1] or not values):
        depth -= 1
        name, equals, value = folders[depth].partition("=")
        if equals:
            values = {_unescape(name): None if value == _NULL_PARTITION else value, **values}
    return tuple(folders[:depth]), values


def _parse_double(text: str) -> float:
    return float(text.strip().rstrip("dDfF"))


# The first of these types that allows the kinds of all its values is a partition column's type.
_PARTITION_TYPES: list[tuple[set[str], pa.DataType, Callable[[str], object]]] = [
    ({"int"}, pa.int32(), int),
    ({"int", "long"}, pa.int64(), int),
    ({"int", "long", "decimal"}, pa.decimal128(38, 0), Decimal),
    ({"int", "double"}, pa.float64(), _parse_double),
    ({"date"}, pa.date32(), date.fromisoformat),
    ({"date", "timestamp"}, pa.timestamp("us"), datetime.fromisoformat),
]


def _parse_partition_column(escaped: Sequence[str | None], infer_type: bool) -> pa.Array:
    """Convert the values in the names of folders to a column, of the type that Spark infers."""
    distinct = {text for text in escaped if text is not None}
    if not distinct:
        return pa.nulls(len(escaped))
    texts = [None if text is None else _unescape(text) for text in escaped]
    if infer_type:
        kinds = set(map(_infer_kind, distinct))
        for allowed, kind, parse in _PARTITION_TYPES:
            if kinds <= allowed:
                if pa.types.is_decimal(kind):  # a hash of the row depends on the precision
                    kind = pa.decimal128(max(map(_decimal_digits, distinct)))
                return pa.array([None if text is None else parse(text) for text in texts], kind)
    return pa.array(texts, pa.string())


def _decimal_digits(text: str) -> int:
    """Count the digits that Spark allows a whole number, in a column of decimals."""
    return {"int": 10, "long": 20}.get(_infer_kind(text), Decimal(text).adjusted() + 1)


def _infer_kind(escaped: str) -> str:
    """Name the type that Spark infers for one partition value.

    Spark looks for numbers in the text as it is, and for times in the unescaped text.
    """
    if re.fullmatch(r"[+-]?\d+", escaped, re.ASCII):
        if -(2**31) <= int(escaped) < 2**31:
            return "int"
        if -(2**63) <= int(escaped) < 2**63:
            return "long"
    if _DECIMAL.fullmatch(escaped):
        # Spark takes a whole number with an exponent, like 1e3, for a decimal.
        number = Decimal(escaped)
        if int(number.as_tuple().exponent) >= 0 and number.adjusted() < 38:
            return "decimal"
    if _DOUBLE.fullmatch(escaped.strip()):
        return "double"
    text = _unescape(escaped)
    if not _TIME.fullmatch(text):
        return "string"
    try:
        datetime.fromisoformat(text)
    except ValueError:
        return "string"
    return "timestamp" if " " in text else "date"

"""From the text of a Spark SQL condition to one that Arrow applies, if its meaning is certain."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import pyarrow as pa
import sqlglot
from pyarrow import types
from sqlglot import exp

from dcbms.io import arrow_types
from dcbms.io.condition import (
    ColumnComparison,
    Comparison,
    Condition,
    Junction,
    Membership,
    NullTest,
)
from dcbms.io.parquet.spark_types import special_fields
from dcbms.io.source import PROBLEM
from dcbms.text import nearest

_OPERATORS: dict[type, str] = {
    exp.EQ: "=",
    exp.NEQ: "!=",
    exp.LT: "<",
    exp.LTE: "<=",
    exp.GT: ">",
    exp.GTE: ">=",
}
_OPPOSITE = {"=": "!=", "!=": "=", "<": ">=", "<=": ">", ">": "<=", ">=": "<"}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_INTEGER_BITS = {"TINYINT": 8, "SMALLINT": 16, "INT": 32, "BIGINT": 64}
_DAY = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_TIME = re.compile(
    rf"{_DAY.pattern}([ T]\d\d:\d\d(:\d\d(\.\d{{1,6}})?(Z|[+-](0\d|1[0-4]):[0-5]\d)?)?)?", re.ASCII
)
_UNSURE_TEXT = re.compile(r"""\\|\$\{|''|""|;""")  # escapes, variables, and several statements
_FIRST_YEAR = 1900  # before it, Spark's calendars differ
_AGREED_ZONE_YEARS = range(1971, 2037)  # in which Java's and Python's zone rules are the same
_MOST_DIGITS = 38  # of Spark's decimals, past which it rounds
_EXACT_FLOAT32 = 2**24


class NeedsSparkError(Exception):
    """Only Spark can apply a condition. The message says why."""


class UnknownColumnError(NeedsSparkError):
    """A condition has a name that is not one of these columns."""


def parsed(
    where: str, schema: pa.Schema, zone: str | None = None, qualifiers: Collection[str] = ()
) -> Condition:
    """`zone` is the session's time zone, and `qualifiers` may stand before a column's name."""
    if found := _UNSURE_TEXT.search(re.sub(r"""(?<=[\s=<>(,])''(?!')""", "", where)):
        raise NeedsSparkError(f"it has {found[0]}")
    try:
        tree = sqlglot.parse_one(where, dialect="spark", into=exp.Condition)
        return _Parser(schema, zone, qualifiers).condition(tree, wanted=True)
    except (sqlglot.errors.SqlglotError, RecursionError):
        raise NeedsSparkError("it is not a plain condition") from None


def _unsure(node: exp.Expr) -> NeedsSparkError:
    text = node.sql(dialect="spark", unsupported_level=sqlglot.ErrorLevel.IGNORE)
    return NeedsSparkError(f"of {text}")


@dataclass(frozen=True)
class _Parser:
    schema: pa.Schema
    zone: str | None
    qualifiers: Collection[str]

    def condition(self, node: exp.Expr, wanted: bool) -> Condition:
        """The rows for which `node` is true or, if that is not `wanted`, false."""
        given = {key for key, value in node.args.items() if value}
        match node:
            case exp.Paren() | exp.Not():
                return self.condition(node.this, wanted != isinstance(node, exp.Not))
            case exp.And() | exp.Or():
                parts = tuple(self.condition(part, wanted) for part in node.flatten(unnest=False))
                return Junction(parts, isinstance(node, exp.And) == wanted)
            case exp.Is(expression=exp.Null()) if given == {"this", "expression"}:
                return NullTest(self._field(node.this).name, wanted)
            case exp.Between() if given == {"this", "low", "high"}:
                ends = (">=", node.args["low"]), ("<=", node.args["high"])
                tests = tuple(self._comparison(node.this, *end, wanted) for end in ends)
                return Junction(tests, wanted)
            case exp.In() if given == {"this", "expressions"}:
                return self._membership(node, wanted)
            case exp.Column():
                return self._comparison(node, "=", exp.true(), wanted)
        if type(node) not in _OPERATORS:
            raise _unsure(node)
        return self._comparison(node.this, _OPERATORS[type(node)], node.expression, wanted)

    def _field(self, node: exp.Expr) -> pa.Field:
        if not isinstance(node, exp.Column):
            raise _unsure(node)
        *above, name = (part.name for part in node.parts)
        if above and ".".join(above) not in self.qualifiers:
            raise _unsure(node)
        alike = [own for own in self.schema.names if own.lower() == name.lower()]
        if not alike:
            hint = nearest(name, self.schema.names).rstrip(".")
            raise UnknownColumnError(f"{name!r} is not a column{'.' + hint if hint else ''}")
        field = self.schema.field(alike[0]) if len(alike) == 1 else None
        special = name.lower() in special_fields(self.schema)
        if field is None or special or PROBLEM in (field.metadata or {}):
            raise _unsure(node)
        return field.with_type(arrow_types.plain(field.type))

    def _comparison(
        self, left: exp.Expr, operator: str, right: exp.Expr, wanted: bool
    ) -> Condition:
        operator = operator if wanted else _OPPOSITE[operator]
        if isinstance(right, exp.Column) and not isinstance(left, exp.Column):
            left, operator, right = right, _MIRRORED.get(operator, operator), left
        field = self._field(left)
        if not isinstance(right, exp.Column):
            return Comparison(field.name, operator, self._constant(right, field))
        other = self._field(right)
        if (kind := _shared_type(field.type, other.type)) is None:
            raise NeedsSparkError(f"{field.name!r} and {other.name!r} differ in type")
        return ColumnComparison(field.name, operator, other.name, kind)

    def _membership(self, node: exp.In, wanted: bool) -> Condition:
        field = self._field(node.this)
        values = [self._constant(item, field) for item in node.expressions]
        kind = values[0].type
        # Spark may compare a list's times as text, and its long lists tell 0.0 from -0.0.
        zero = types.is_floating(kind) and any(value.as_py() == 0 for value in values)
        if zero or types.is_timestamp(kind) or any(value.type != kind for value in values):
            raise _unsure(node)
        return Membership(field.name, pa.array(values, kind), wanted)

    def _constant(self, node: exp.Expr, field: pa.Field) -> pa.Scalar:
        """A literal, in the type in which Spark compares it with this column."""
        kind, value = field.type, None
        if types.is_boolean(kind) and isinstance(node, exp.Boolean):
            value = pa.scalar(node.this)
        elif types.is_string(kind) and node.is_string:
            value = pa.scalar(node.name, pa.string())
        elif types.is_date32(kind) or types.is_timestamp(kind):
            value = self._time(node, kind)
        elif (number := _number(node)) is not None:
            value = _number_for(number, kind)
        if value is None:
            raise NeedsSparkError(f"{_unsure(node)}, which is compared with {field.name!r}")
        return value

    def _time(self, node: exp.Expr, kind: pa.DataType) -> pa.Scalar | None:
        own = "DATE" if types.is_date(kind) else "TIMESTAMPTZ" if kind.tz else "TIMESTAMPNTZ"
        stated, text = _typed(node)
        pattern = _DAY if "DATE" in (own, stated) else _TIME
        if stated not in (None, own, "DATE") or not (
            text.is_string and pattern.fullmatch(text.name)
        ):
            return None
        try:
            time = datetime.fromisoformat(text.name)
        except ValueError:
            return None
        if time.year < _FIRST_YEAR or (time.tzinfo and own != "TIMESTAMPTZ"):
            return None
        if own == "DATE":
            return pa.scalar(date(time.year, time.month, time.day))
        if own == "TIMESTAMPNTZ":
            return pa.scalar(time, pa.timestamp("us"))
        return pa.scalar(time if time.tzinfo else self._instant(time), pa.timestamp("us", "UTC"))

    def _instant(self, time: datetime) -> datetime:
        """A time on the session's clock, unless that clock skips it or shows it twice."""
        if self.zone in ("UTC", "Etc/UTC", "GMT", "Z"):
            return time.replace(tzinfo=UTC)
        if self.zone and "/" in self.zone and time.year in _AGREED_ZONE_YEARS:
            try:
                first, second = (time.replace(tzinfo=ZoneInfo(self.zone), fold=n) for n in (0, 1))
                if first.utcoffset() == second.utcoffset():
                    return first.astimezone(UTC)
            except (KeyError, ValueError):
                pass
        raise NeedsSparkError(
            f"'{time}' depends on Spark's time zone; '{time}Z' or '{time}+01:00' would not"
        )


def _typed(node: exp.Expr) -> tuple[str | None, exp.Expr]:
    """The type that a cast or a typed literal states, if any, and what it is applied to."""
    if type(node) in (exp.Cast, exp.TryCast):
        return node.args["to"].this.name, node.this
    return None, node


def _number(node: exp.Expr) -> Decimal | float | None:
    """A literal's value: a float where Spark takes it for a double, and else exact."""
    if isinstance(node, exp.Neg):
        return None if (inner := _number(node.this)) is None else -1 * inner
    stated, text = _typed(node)
    if not (isinstance(text, exp.Literal) and text.is_number):
        return None
    digits = re.fullmatch(r"(\d{0,19}(\.\d{0,9})?)|([\d.]+[eE][+-]?\d{1,2})", text.name, re.ASCII)
    if stated == "DOUBLE" and re.fullmatch(r"[\d.]{1,30}([eE][+-]?\d{1,2})?", text.name, re.ASCII):
        return float(text.name)
    if not digits:
        return None
    if stated is None:
        return float(text.name) if digits[3] else Decimal(text.name)
    fits = text.name.isdigit() and int(text.name) < 2 ** (_INTEGER_BITS.get(stated, 0) - 1)
    return Decimal(text.name) if fits and stated in _INTEGER_BITS else None


def _number_for(number: Decimal | float, kind: pa.DataType) -> pa.Scalar | None:
    whole = isinstance(number, Decimal) and number.as_tuple().exponent == 0
    if types.is_float32(kind) and whole and abs(int(number)) > _EXACT_FLOAT32:
        return None  # whether Spark rounds the number to a float depends on its ANSI mode
    is_float = types.is_float32(kind) or types.is_float64(kind)
    if is_float or (isinstance(number, float) and types.is_signed_integer(kind)):
        return pa.scalar(float(number))
    if isinstance(number, float):
        return None
    if types.is_integer(kind) and kind != pa.uint64() and whole and abs(number) < 2**63:
        return pa.scalar(int(number), pa.int64())
    if types.is_integer(kind):
        return pa.scalar(number, pa.decimal128(_MOST_DIGITS, 9))
    if types.is_decimal128(kind) and max(kind.precision - kind.scale, 20) + kind.scale <= 29:
        return pa.scalar(number, pa.decimal128(_MOST_DIGITS, 9))
    return None


def _shared_type(first: pa.DataType, second: pa.DataType) -> pa.DataType | None:
    """The type in which Spark compares two columns, where that does not depend on its mode."""
    both = first, second
    if all(types.is_signed_integer(kind) for kind in both):
        return pa.int64()
    numbers = all(types.is_signed_integer(k) or k in (pa.float32(), pa.float64()) for k in both)
    if numbers and (pa.float64() in both or first == second):
        return pa.float64()
    if all(map(types.is_timestamp, both)) and bool(first.tz) == bool(second.tz):
        return pa.timestamp("us", "UTC" if first.tz else None)
    return first if first == second and first in (pa.string(), pa.date32()) else None

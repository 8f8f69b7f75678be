"""`where` without a classic session to resolve it: in process, and over Spark Connect.

`parse_condition` turns sqlglot's tree of a Spark SQL condition into one that Arrow applies, but
only if it is certain to keep the rows that Spark would keep. Anything else raises
`NeedsSparkError`, and Spark applies the text as it was written.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import pyarrow as pa
import sqlglot
from pyarrow import types
from sqlglot import exp

from dcbms.io import arrow_types
from dcbms.io.allow_list import NeedsSparkError
from dcbms.io.condition import (
    MIRRORED,
    OPPOSITE,
    ColumnComparison,
    Condition,
    ConstantComparison,
    Junction,
    Membership,
    NullTest,
)
from dcbms.io.parquet_schema import special_fields
from dcbms.io.source import PROBLEM
from dcbms.text import nearest
from dcbms.workflow.inputs.condition_text import parse_tree

_OPERATORS: dict[type, str] = {
    exp.EQ: "=",
    exp.NEQ: "!=",
    exp.LT: "<",
    exp.LTE: "<=",
    exp.GT: ">",
    exp.GTE: ">=",
}
_INTEGER_BITS = {"TINYINT": 8, "SMALLINT": 16, "INT": 32, "BIGINT": 64}
_EXACT_LITERAL = re.compile(r"\d{0,19}(\.\d{0,9})?", re.ASCII)
_EXPONENT_LITERAL = re.compile(r"[\d.]+[eE][+-]?\d{1,2}", re.ASCII)
_DOUBLE_LITERAL = re.compile(r"[\d.]{1,30}([eE][+-]?\d{1,2})?", re.ASCII)
_DAY = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_TIME = re.compile(
    rf"{_DAY.pattern}([ T]\d\d:\d\d(:\d\d(\.\d{{1,6}})?(Z|[+-](0\d|1[0-4]):[0-5]\d)?)?)?", re.ASCII
)
_UNSURE_TEXT = re.compile(r"""\\|\$\{|''|""|;""")  # escapes, variables, and several statements
_EMPTY_STRING = re.compile(r"""(?<=[\s=<>(,])''(?!')""")
_FIRST_YEAR = 1900  # before it, Spark's calendars differ
_AGREED_ZONE_YEARS = range(1971, 2037)  # in which Java's and Python's zone rules are the same
_MOST_DIGITS = 38  # of Spark's decimals, past which it rounds
_EXACT_FLOAT32 = 2**24


class UnknownColumnError(NeedsSparkError):
    """A condition has a name that is not one of these columns."""


def parse_condition(where: str, schema: pa.Schema, zone: str | None = None) -> Condition:
    """Return the condition that Arrow applies for `where`, or raise `NeedsSparkError`.

    `zone` is the session's time zone.
    """
    unsure = _UNSURE_TEXT.search(_EMPTY_STRING.sub("", where))
    if unsure:
        raise NeedsSparkError(f"it has {unsure[0]}")
    tree = parse_tree(where)
    if tree is not None:
        with suppress(sqlglot.errors.SqlglotError, RecursionError):
            return _Translator(schema, zone).condition(tree, wanted=True)
    raise NeedsSparkError("it is not a plain condition")


def _unsure_error(node: exp.Expr) -> NeedsSparkError:
    text = node.sql(dialect="spark", unsupported_level=sqlglot.ErrorLevel.IGNORE)
    return NeedsSparkError(f"of {text}")


@dataclass(frozen=True)
class _Translator:
    """Turns sqlglot's tree into a `Condition` on the columns of a schema."""

    schema: pa.Schema
    zone: str | None

    def condition(self, node: exp.Expr, wanted: bool) -> Condition:
        """Return the test that `node` is true, or that it is false if true is not `wanted`."""
        given = {key for key, value in node.args.items() if value}
        match node:
            case exp.Paren():
                return self.condition(node.this, wanted)
            case exp.Not():
                return self.condition(node.this, not wanted)
            case exp.And() | exp.Or():
                parts = tuple(self.condition(part, wanted) for part in node.flatten(unnest=False))
                every = wanted if isinstance(node, exp.And) else not wanted  # De Morgan's laws
                return Junction(parts, every)
            case exp.Is(expression=exp.Null()) if given == {"this", "expression"}:
                return NullTest(self._field(node.this).name, wanted)
            case exp.Between() if given == {"this", "low", "high"}:
                above = self._comparison(node.this, ">=", node.args["low"], wanted)
                below = self._comparison(node.this, "<=", node.args["high"], wanted)
                return Junction((above, below), every=wanted)
            case exp.In() if given == {"this", "expressions"}:
                return self._membership(node, wanted)
            case exp.Column():
                return self._comparison(node, "=", exp.true(), wanted)
        if type(node) not in _OPERATORS:
            raise _unsure_error(node)
        return self._comparison(node.this, _OPERATORS[type(node)], node.expression, wanted)

    def _field(self, node: exp.Expr) -> pa.Field:
        """Return the column that a node names, if Arrow and Spark see the same values in it."""
        if not isinstance(node, exp.Column) or node.table:
            raise _unsure_error(node)
        name = node.name
        alike = [own for own in self.schema.names if own.lower() == name.lower()]
        if not alike:
            hint = nearest(name, self.schema.names).rstrip(".")
            raise UnknownColumnError(f"{name!r} is not a column{'.' + hint if hint else ''}")
        if len(alike) > 1 or name.lower() in special_fields(self.schema):
            raise _unsure_error(node)
        field = self.schema.field(alike[0])
        if PROBLEM in (field.metadata or {}):
            raise _unsure_error(node)
        return field.with_type(arrow_types.plain(field.type))

    def _comparison(
        self, left: exp.Expr, operator: str, right: exp.Expr, wanted: bool
    ) -> Condition:
        if not wanted:
            operator = OPPOSITE[operator]
        if isinstance(right, exp.Column) and not isinstance(left, exp.Column):
            left, operator, right = right, MIRRORED.get(operator, operator), left
        field = self._field(left)
        if not isinstance(right, exp.Column):
            return ConstantComparison(field.name, operator, self._constant(right, field))
        other = self._field(right)
        kind = _shared_type(field.type, other.type)
        if kind is None:
            raise NeedsSparkError(f"{field.name!r} and {other.name!r} differ in type")
        return ColumnComparison(field.name, operator, other.name, kind)

    def _membership(self, node: exp.In, wanted: bool) -> Condition:
        field = self._field(node.this)
        values = [self._constant(item, field) for item in node.expressions]
        kind = values[0].type
        # Spark may compare a list's times as text, and its long lists tell 0.0 from -0.0.
        zero = types.is_floating(kind) and any(value.as_py() == 0 for value in values)
        if zero or types.is_timestamp(kind) or any(value.type != kind for value in values):
            raise _unsure_error(node)
        return Membership(field.name, pa.array(values, kind), wanted)

    def _constant(self, node: exp.Expr, field: pa.Field) -> pa.Scalar:
        """Return a literal in the type in which Spark compares it with this column."""
        kind, value = field.type, None
        if types.is_boolean(kind) and isinstance(node, exp.Boolean):
            value = pa.scalar(node.this)
        elif types.is_string(kind) and node.is_string:
            value = pa.scalar(node.name, pa.string())
        elif types.is_date32(kind) or types.is_timestamp(kind):
            value = self._time(node, kind)
        else:
            number = _parse_number(node)
            value = None if number is None else _number_scalar(number, kind)
        if value is None:
            raise NeedsSparkError(f"{_unsure_error(node)}, which is compared with {field.name!r}")
        return value

    def _time(self, node: exp.Expr, kind: pa.DataType) -> pa.Scalar | None:
        """Return a literal for a column of dates or timestamps, or None if it is in doubt."""
        if types.is_date(kind):
            own = "DATE"
        elif kind.tz:
            own = "TIMESTAMPTZ"
        else:
            own = "TIMESTAMPNTZ"
        stated, text = _split_cast(node)
        if stated not in (None, own, "DATE"):
            return None
        pattern = _DAY if "DATE" in (own, stated) else _TIME
        if not text.is_string or not pattern.fullmatch(text.name):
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
        """Place a time on the session's clock, unless that clock skips it or shows it twice."""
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


def _split_cast(node: exp.Expr) -> tuple[str | None, exp.Expr]:
    """Return the type that a cast or a typed literal states, if any, and what it applies to."""
    if type(node) in (exp.Cast, exp.TryCast):
        return node.args["to"].this.name, node.this
    return None, node


def _parse_number(node: exp.Expr) -> Decimal | float | None:
    """Return a literal's value: a float where Spark takes it for a double, and else exact."""
    if isinstance(node, exp.Neg):
        inner = _parse_number(node.this)
        return None if inner is None else -1 * inner
    stated, text = _split_cast(node)
    if not (isinstance(text, exp.Literal) and text.is_number):
        return None
    digits = text.name
    if stated == "DOUBLE":
        return float(digits) if _DOUBLE_LITERAL.fullmatch(digits) else None
    if stated is None and _EXPONENT_LITERAL.fullmatch(digits):
        return float(digits)
    if not _EXACT_LITERAL.fullmatch(digits):
        return None
    if stated is None:
        return Decimal(digits)
    if stated in _INTEGER_BITS and digits.isdigit():
        return Decimal(digits) if int(digits) < 2 ** (_INTEGER_BITS[stated] - 1) else None
    return None


def _number_scalar(number: Decimal | float, kind: pa.DataType) -> pa.Scalar | None:
    """Return a number in the type in which Spark compares it with a column, or None if in doubt."""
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
    """Return the type in which Spark compares two columns, unless that depends on its mode."""
    both = first, second
    if all(types.is_signed_integer(kind) for kind in both):
        return pa.int64()
    numbers = all(types.is_signed_integer(k) or k in (pa.float32(), pa.float64()) for k in both)
    if numbers and (pa.float64() in both or first == second):
        return pa.float64()
    if all(map(types.is_timestamp, both)) and bool(first.tz) == bool(second.tz):
        return pa.timestamp("us", "UTC" if first.tz else None)
    return first if first == second and first in (pa.string(), pa.date32()) else None

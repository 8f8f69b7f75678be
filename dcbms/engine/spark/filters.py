"""From a condition that Spark has resolved to one that Arrow applies.

Spark has already bound the names, chosen the type of each comparison, and worked out the constants
in the session's own time zone. So this only copies the tree, and takes each constant as a typed
value. A node that is not on the allow-list raises `NeedsSparkError`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dcbms.engine.spark.jvm import SQL, Values, class_name, method, to_arrow
from dcbms.io import allow_list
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
from dcbms.io.source import speller

_EXPRESSIONS = "catalyst.expressions."


def translate_filters(filters: Sequence[Any], columns: Sequence[str]) -> Condition | None:
    """Return the test that all of Catalyst's expressions hold, or None if there are none."""
    translator = _Translator(speller(columns))
    parts = tuple(translator.condition(node, wanted=True) for node in filters)
    return Junction(parts, every=True) if parts else None


def _kind(node: Any) -> str:
    return class_name(node).removeprefix(_EXPRESSIONS)


def _type(node: Any) -> pa.DataType:
    return allow_list.simple_type(node.dataType().simpleString())


def _unlisted_error(node: Any) -> NeedsSparkError:
    return NeedsSparkError(f"it has the operation `{node.prettyName()}`")


@dataclass(frozen=True)
class _Translator:
    spell: Callable[[str], str]  # gives a column's name as the table has it

    def condition(self, node: Any, wanted: bool) -> Condition:
        """Return the test that `node` is true, or that it is false if true is not `wanted`."""
        kind = _kind(node)
        if kind == "Not":
            return self.condition(node.child(), not wanted)
        if kind in ("And", "Or"):
            parts = tuple(self.condition(part, wanted) for part in _operands(node, kind))
            return Junction(parts, every=(kind == "And") == wanted)  # De Morgan's laws
        if kind in ("IsNull", "IsNotNull"):
            return NullTest(self._column(node.child()), (kind == "IsNull") == wanted)
        if kind in ("In", "InSet"):
            return self._membership(node, kind, wanted)
        if kind == "AttributeReference":
            return ConstantComparison(self._column(node), "=", pa.scalar(wanted))
        if kind not in allow_list.COMPARISONS:
            raise _unlisted_error(node)
        operator = allow_list.COMPARISONS[kind]
        return self._comparison(
            node.left(), operator if wanted else OPPOSITE[operator], node.right()
        )

    def _column(self, node: Any) -> str:
        """Name the column that a node reads, perhaps through casts that Arrow makes alike."""
        while _kind(node) == "Cast":
            source, target = node.child().dataType(), node.dataType()
            if not allow_list.casts_alike(_type(node.child()), _type(node)):
                raise NeedsSparkError(
                    f"it casts {source.simpleString()} to {target.simpleString()}"
                )
            node = node.child()
        if _kind(node) != "AttributeReference":
            raise _unlisted_error(node)
        return self.spell(node.name())

    def _comparison(self, left: Any, operator: str, right: Any) -> Condition:
        if _kind(left) == "Literal":
            left, operator, right = right, MIRRORED.get(operator, operator), left
        column, kind = self._column(left), _type(left)
        if _kind(right) != "Literal":
            return ColumnComparison(column, operator, self._column(right), kind)
        [value] = _checked_constants(to_arrow([right.value()], kind))
        return ConstantComparison(column, operator, value)

    def _membership(self, node: Any, kind: str, wanted: bool) -> Condition:
        if kind == "InSet":
            tested, listed = node.child(), Values(node.hset())
        else:
            tested, listed = node.value(), _literal_values(node.list())
        column, values = self._column(tested), _checked_constants(listed.to_arrow(_type(tested)))
        if pa.types.is_floating(values.type) and pc.equal(values, 0).true_count:
            raise NeedsSparkError("it lists a zero, which Spark may tell from -0.0")
        return Membership(column, values, wanted)


def _operands(node: Any, kind: str) -> list[Any]:
    """List the parts that a chain of AND, or of OR, joins."""
    parts, pending = [], [node]
    while pending:
        node = pending.pop()
        if _kind(node) == kind:
            pending += [node.right(), node.left()]
        else:
            parts.append(node)
    return parts


def _literal_values(nodes: Any) -> Values:
    classes = Values(nodes).map(method("java.lang.Object", "getClass")).texts()
    literal = f"{SQL}{_EXPRESSIONS}Literal"
    if set(classes) != {f"class {literal}"}:
        raise NeedsSparkError("it lists something other than constants")
    return Values(nodes).map(method(literal, "value"))


def _checked_constants(values: pa.Array) -> pa.Array:
    """Return constants, none of which may be null, NaN, or text that is not Unicode."""
    is_broken = values.type == pa.string() and pc.match_substring(values, "\ufffd").true_count
    if values.is_null(nan_is_null=True).true_count or is_broken:
        raise NeedsSparkError("one of its constants is null, NaN or broken text")
    return values

"""Fetching many values from a classic session's JVM in a few calls.

A call from Python takes far longer than the listing of a file. So the JVM maps each getter over a
whole collection, and returns the results as one string.
"""

import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import pyarrow as pa
from py4j.java_gateway import JavaClass
from pyarrow import types
from pyspark import SparkContext

SQL = "org.apache.spark.sql."


def java_class(name: str) -> Any:
    """Return a class of the JVM, whose constructors and static methods can be called."""
    gateway: Any = SparkContext._gateway
    return JavaClass(name, gateway._gateway_client)


def class_name(value: Any) -> str:
    """Name an object's class, without the start that all of Spark SQL's classes share."""
    return str(value.getClass().getName()).removeprefix(SQL)


def elements(collection: Any) -> Iterator[Any]:
    """Yield the elements of a small Scala collection, one call at a time."""
    iterator = collection.iterator()
    while iterator.hasNext():
        yield iterator.next()


def method(owner: str, name: str, parameter: str | None = None) -> Any:
    """Return the handle of a public method that takes at most one argument."""
    gateway: Any = SparkContext._gateway
    parameters = gateway.new_array(java_class("java.lang.Class"), 1 if parameter else 0)
    if parameter:
        parameters[0] = java_class(parameter)._java_lang_class
    found = java_class(owner)._java_lang_class.getMethod(name, parameters)
    return java_class("java.lang.invoke.MethodHandles").publicLookup().unreflect(found)


@dataclass(frozen=True)
class Values:
    """A Scala collection in the JVM. Its methods take handles of functions of one element."""

    collection: Any

    @classmethod
    def of_array(cls, array: Any) -> "Values":
        """Wrap a Java array."""
        return cls(java_class("scala.Predef").genericWrapArray(array))

    def map(self, handle: Any) -> "Values":
        """Apply a function to each element."""
        return Values(self.collection.iterator().map(_function(handle)).toVector())

    def flat_map(self, handle: Any) -> "Values":
        """Apply a function that gives a collection to each element, and join the results."""
        return Values(self.collection.iterator().flatMap(_function(handle)).toVector())

    def texts(self) -> list[str]:
        """Fetch each element as Java writes it."""
        separator = uuid.uuid4().hex  # which no value holds
        joined = str(self.collection.mkString("", separator, separator))
        return joined.split(separator)[:-1] if self.collection.nonEmpty() else []

    def to_arrow(self, kind: pa.DataType) -> pa.Array:
        """Fetch Spark SQL's internal values of one type, which may be null."""
        options = self.map(method("scala.Option", "apply", "java.lang.Object")).texts()
        texts = [None if text == "None" else text[len("Some(") : -1] for text in options]
        return to_arrow(texts, kind)


def _function(handle: Any) -> Any:
    interface = java_class("scala.Function1")._java_lang_class
    return java_class("java.lang.invoke.MethodHandleProxies").asInterfaceInstance(interface, handle)


def to_arrow(values: Iterable[object], kind: pa.DataType) -> pa.Array:
    """Convert Spark SQL's internal values, or their texts.

    Dates and times are whole numbers there, so no time zone or calendar enters.
    """
    return pa.array([None if value is None else _parse(str(value), kind) for value in values], kind)


def _parse(text: str, kind: pa.DataType) -> object:
    if types.is_string(kind):
        return text
    if types.is_boolean(kind):
        return text.lower() == "true"
    if types.is_floating(kind):
        return float(text)
    return Decimal(text) if types.is_decimal(kind) else int(text)

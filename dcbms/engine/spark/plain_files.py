"""Proving that a classic session's DataFrame is only some columns and rows of Parquet files.

dcbms's own reader can then take those files, and spare the transfer from the JVM. The proof reads
Spark's query plans through the JVM. Anything that it does not know is a doubt, and a DataFrame in
doubt is left to Spark's reader.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql.types import StringType, StructType

from dcbms.engine.spark.base import SparkEngine

_LOGICAL_PLANS = "org.apache.spark.sql.catalyst.plans.logical."
_SOURCES = "org.apache.spark.sql.execution.datasources."
_HARMLESS_OPTIONS = {"path", "paths", "mergeschema"}
_HARMLESS_EXTENSIONS = {  # others may enforce access control
    "",
    "io.delta.sql.DeltaSparkSessionExtension",
    "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",
}
_MUST_BE_OFF = (
    "spark.sql.files.ignoreCorruptFiles",
    "spark.sql.files.ignoreMissingFiles",
    "spark.sql.parquet.int96TimestampConversion",
    "spark.sql.parquet.fieldId.read.enabled",
)


@dataclass(frozen=True)
class PlainFiles:
    """The Parquet files that a DataFrame reads, and the condition that it puts on their rows."""

    roots: list[str]  # the URIs that it was made from
    files: list[str]  # the URIs of the files that Spark would read
    where: str | None
    tested: set[str]  # the columns of `where`
    qualifiers: set[str]  # the table names that stand before those
    types: dict[str, Any]  # Spark's types of all the table's columns


class _InDoubtError(Exception):
    """A plan holds something that may change the rows."""


def find_plain_files(engine: SparkEngine, frame: DataFrame) -> PlainFiles | None:
    """Return what a DataFrame reads, or None if there is any doubt that it reads only that."""
    extensions = {name.strip() for name in engine.setting("spark.sql.extensions", "").split(",")}
    if not extensions <= _HARMLESS_EXTENSIONS:
        return None
    if any(engine.setting(key, "false") != "false" for key in _MUST_BE_OFF):
        return None
    try:
        return _read_plans(engine, frame)
    except (_InDoubtError, Py4JError, PySparkException, TypeError):  # or Spark is built otherwise
        return None


def _read_plans(engine: SparkEngine, frame: DataFrame) -> PlainFiles:
    execution = frame._jdf.queryExecution()
    *_, leaf = _list_nodes(execution.withCachedData())  # in which views and caches still show
    relation = leaf.relation()
    _require(_class_name(relation) == _SOURCES + "HadoopFsRelation")
    _require(_class_name(relation.fileFormat()) == _SOURCES + "parquet.ParquetFileFormat")
    _require({key.lower() for key in _iterate(relation.options().keys())} <= _HARMLESS_OPTIONS)
    index = relation.location()
    if _class_name(index) == _SOURCES + "CatalogFileIndex":
        _require_usual_folders(engine, index.table())
    else:
        _require(_class_name(index) == _SOURCES + "InMemoryFileIndex")
    fields = StructType.fromJson(json.loads(relation.schema().json()))
    for field in fields:
        _require(field.metadata.keys() <= {"comment"})
        if isinstance(field.dataType, StringType):
            _require(field.dataType == StringType())  # with no collation

    nodes = _list_nodes(execution.optimizedPlan())  # in which constants have been worked out
    conditions = [node.condition() for node in nodes if node.nodeName() == "Filter"]
    columns = [column for condition in conditions for column in _iterate(condition.references())]
    return PlainFiles(
        roots=[root.toString() for root in _iterate(index.rootPaths())],
        files=engine.input_files(frame),
        where=" AND ".join(f"({condition.sql()})" for condition in conditions) or None,
        tested={column.name() for column in columns},
        qualifiers={column.qualifier().mkString(".") for column in columns},
        types={field.name: field.dataType for field in fields},
    )


def _list_nodes(node: Any) -> list[Any]:
    """List a plan's nodes from the top. They may only choose columns and rows of one relation."""
    nodes = [node]
    while (name := _class_name(node)) != _SOURCES + "LogicalRelation":
        kind = name.removeprefix(_LOGICAL_PLANS)
        _require(kind in ("Project", "Filter", "SubqueryAlias"))
        if kind == "Project":  # each output is one of the inputs, with nothing computed or renamed
            _require(node.outputSet().subsetOf(node.child().outputSet()))
            _require(" AS " not in node.projectList().mkString(", "))
        node = node.child()
        nodes.append(node)
    return nodes


def _require_usual_folders(engine: SparkEngine, table: Any) -> None:
    """Require each partition of a catalog's table to be in the folder that its values name.

    A catalog may keep a partition anywhere, whereas dcbms takes its values from its folder.
    """
    jvm: Any = engine.session._jvm
    path = jvm.org.apache.hadoop.fs.Path
    folder_of = jvm.org.apache.spark.sql.catalyst.catalog.ExternalCatalogUtils.generatePartitionPath
    catalog = engine.session._jsparkSession.sessionState().catalog()
    names = table.partitionColumnNames()
    root = path(table.location())
    for partition in _iterate(catalog.listPartitions(table.identifier(), jvm.scala.Option.empty())):
        _require(folder_of(partition.spec(), names, root).equals(path(partition.location())))


def _iterate(collection: Any) -> Iterator[Any]:
    """Yield the elements of a Scala collection."""
    iterator = collection.iterator()
    while iterator.hasNext():
        yield iterator.next()


def _class_name(value: Any) -> str:
    return str(value.getClass().getName())


def _require(holds: bool) -> None:
    if not holds:
        raise _InDoubtError

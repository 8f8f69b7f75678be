"""Whether a DataFrame of a classic session is provably only some columns and rows of Parquet files.

This reads Spark's query plans through the JVM. Anything that it does not know is a doubt, and a
DataFrame in doubt is left to Spark's reader.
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

_CATALYST, _SOURCES = (
    "org.apache.spark.sql.catalyst.",
    "org.apache.spark.sql.execution.datasources.",
)
_OPTIONS = {"path", "paths", "mergeschema"}
_EXTENSIONS = {  # others may enforce access control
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
    """What such a DataFrame reads."""

    roots: list[str]  # the URIs that it was made from
    files: list[str]  # the URIs of the files that Spark would read
    where: str | None
    tested: set[str]  # the columns of `where`
    qualifiers: set[str]  # the table names that stand before those
    types: dict[str, Any]  # Spark's types of all the table's columns


class _InDoubtError(Exception):
    pass


def plain_files(engine: SparkEngine, frame: DataFrame) -> PlainFiles | None:
    """None if there is any doubt."""
    extensions = {name.strip() for name in engine.setting("spark.sql.extensions", "").split(",")}
    if extensions - _EXTENSIONS or any(engine.setting(k, "false") != "false" for k in _MUST_BE_OFF):
        return None
    try:
        return _plain_files(engine, frame)
    except (_InDoubtError, Py4JError, PySparkException, TypeError):  # or Spark is built otherwise
        return None


def _plain_files(engine: SparkEngine, frame: DataFrame) -> PlainFiles:
    execution = frame._jdf.queryExecution()
    *_, leaf = _steps(execution.withCachedData())  # in which views and caches still show
    relation = leaf.relation()
    _require(_kind(relation) == _SOURCES + "HadoopFsRelation")
    _require(_kind(relation.fileFormat()) == _SOURCES + "parquet.ParquetFileFormat")
    _require({key.lower() for key in _items(relation.options().keys())} <= _OPTIONS)
    index = relation.location()
    if _kind(index) == _SOURCES + "CatalogFileIndex":
        _require_usual_folders(engine, index.table())
    else:
        _require(_kind(index) == _SOURCES + "InMemoryFileIndex")
    fields = StructType.fromJson(json.loads(relation.schema().json()))
    _require(all(field.metadata.keys() <= {"comment"} for field in fields))
    _require(all(f.dataType == StringType() for f in fields if isinstance(f.dataType, StringType)))

    steps = _steps(execution.optimizedPlan())  # in which constants have been worked out
    conditions = [step.condition() for step in steps if step.nodeName() == "Filter"]
    columns = [column for each in conditions for column in _items(each.references())]
    return PlainFiles(
        [root.toString() for root in _items(index.rootPaths())],
        engine.input_files(frame),
        " AND ".join(f"({each.sql()})" for each in conditions) or None,
        {column.name() for column in columns},
        {column.qualifier().mkString(".") for column in columns},
        {field.name: field.dataType for field in fields},
    )


def _steps(node: Any) -> list[Any]:
    """A plan's nodes from the top, if they only choose columns and rows of one relation."""
    steps = [node]
    while (kind := _kind(node)) != _SOURCES + "LogicalRelation":
        name = kind.removeprefix(_CATALYST + "plans.logical.")
        _require(name in ("Project", "Filter", "SubqueryAlias"))
        if name == "Project":  # each output is one of the inputs, with nothing computed or renamed
            _require(node.outputSet().subsetOf(node.child().outputSet()))
            _require(" AS " not in node.projectList().mkString(", "))
        steps.append(node := node.child())
    return steps


def _require_usual_folders(engine: SparkEngine, table: Any) -> None:
    """A catalog may keep a partition anywhere, whereas dcbms takes its values from its folder."""
    jvm: Any = engine.session._jvm
    path = jvm.org.apache.hadoop.fs.Path
    folder_of = jvm.org.apache.spark.sql.catalyst.catalog.ExternalCatalogUtils.generatePartitionPath
    catalog = engine.session._jsparkSession.sessionState().catalog()
    names, root = table.partitionColumnNames(), path(table.location())
    for part in _items(catalog.listPartitions(table.identifier(), jvm.scala.Option.empty())):
        _require(folder_of(part.spec(), names, root).equals(path(part.location())))


def _items(collection: Any) -> Iterator[Any]:
    iterator = collection.iterator()
    while iterator.hasNext():
        yield iterator.next()


def _kind(value: Any) -> str:
    return str(value.getClass().getName())


def _require(holds: bool) -> None:
    if not holds:
        raise _InDoubtError

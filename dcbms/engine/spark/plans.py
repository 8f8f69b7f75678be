"""What a classic session has planned: the files that it will scan, and the filter on their rows.

Everything is taken from the physical plan, in which views, caches and pruned partitions have had
their effect. Whatever is not on the allow-list raises `NeedsSparkError`.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.types import StructType

from dcbms.engine.spark.base import spark_path
from dcbms.engine.spark.classic import unlimited
from dcbms.engine.spark.column_types import table_fields
from dcbms.engine.spark.errors import first_line, spark_errors
from dcbms.engine.spark.filters import translate_filters
from dcbms.engine.spark.jvm import SQL, Values, class_name, elements, java_class, method
from dcbms.io import allow_list
from dcbms.io.allow_list import NeedsSparkError
from dcbms.io.condition import Condition
from dcbms.io.listing import DataFile, Listing
from dcbms.io.storage import Entry, is_remote

_SOURCES = SQL + "execution.datasources."
_STAND_IN = "execution.RDDScanExec"
_FOLDERS_WITHOUT_A_JOB = "spark.sql.sources.parallelPartitionDiscovery.threshold"


@dataclass(frozen=True)
class PlannedScan:
    """The Parquet files that a DataFrame reads, and the condition that it puts on their rows."""

    listing: Listing  # whose files are located and named by Hadoop's URIs, which are not escaped
    condition: Condition | None  # without the parts that the partitions have already met
    types: dict[str, str]  # Spark's, of the columns that are read


@contextmanager
def _reading_plans() -> Iterator[None]:
    """Leave to Spark what it cannot plan, and any plan that is built otherwise than we know."""
    with spark_errors():  # for a lost connection
        try:
            yield
        except (Py4JError, PySparkException, TypeError, RecursionError) as error:
            raise NeedsSparkError(f"Spark gives no plain plan ({first_line(error)})") from error


@_reading_plans()
def plan_scan(frame: DataFrame) -> PlannedScan:
    """Return what a DataFrame reads, if it only chooses rows and columns of Parquet files."""
    filters, scan = _filters_and_leaf(frame, allow_list.FILE_SCAN)
    relation = scan.relation()
    if class_name(relation.fileFormat()) != allow_list.FILE_FORMAT:
        raise NeedsSparkError(f"the files are {relation.fileFormat().toString()}, not Parquet")
    if class_name(relation.location()) not in allow_list.FILE_INDEXES:
        raise NeedsSparkError(f"the files are listed by {class_name(relation.location())}")
    if scan.optionalBucketSet().isDefined():
        raise NeedsSparkError("Spark skips some of the table's buckets")
    for option in Values(relation.options().keys()).texts():
        if option.lower() not in allow_list.READ_OPTIONS:
            raise NeedsSparkError(f"the DataFrame has the read option {option!r}")
    schema = scan.schema()
    for doubt in allow_list.field_doubts(json.loads(schema.json())["fields"]):
        raise NeedsSparkError(doubt.reason)
    types = _types_by_name(schema)
    try:
        condition = translate_filters(filters, list(types))
    except NeedsSparkError as why:
        raise NeedsSparkError(f"Arrow cannot apply the condition, because {why}") from None
    listing = _list_files(relation, scan.partitionFilters(), scan.dataFilters())
    return PlannedScan(listing, condition, types)


@_reading_plans()
def resolve_condition(session: SparkSession, where: str, schema: pa.Schema) -> Condition | None:
    """Have Spark resolve `where` on a table's columns. Return None if it holds for every row."""
    fields = StructType(table_fields(schema))
    stand_in = session.createDataFrame(session.sparkContext.emptyRDD(), fields)
    filters, _ = _filters_and_leaf(stand_in.where(sql.expr(where)), _STAND_IN)
    return translate_filters(filters, fields.names)


@_reading_plans()
def list_paths(session: SparkSession, paths: Sequence[str]) -> Listing:
    """Return the files that Spark reads at these paths, as `PlannedScan` has them."""
    reader = session.read.format("parquet").schema("`dcbms: any` int")  # so that no file is opened
    # Past 32 folders, Spark starts a task for each. On a disk that takes 20 times as long.
    with nullcontext() if is_remote(paths[0]) else unlimited(session, _FOLDERS_WITHOUT_A_JOB):
        frame = reader.load(list(map(spark_path, paths)))
    no_filters = java_class("scala.Option").empty().toList()
    return _list_files(frame._jdf.queryExecution().analyzed().relation(), no_filters, no_filters)


def _filters_and_leaf(frame: DataFrame, leaf: str) -> tuple[list[Any], Any]:
    """Walk down a plan whose steps only choose columns and rows, to a leaf of this class."""
    # A frame keeps its first plan, which knows nothing of a cache that was made since.
    node = frame.select("*")._jdf.queryExecution().sparkPlan()
    filters = []
    while (name := class_name(node)) != leaf:
        if name not in allow_list.PLAN_STEPS:
            raise NeedsSparkError(f"Spark's plan has the step {node.nodeName()}")
        if node.nodeName() == "Filter":
            filters.append(node.condition())
        elif not node.projectList().equals(node.output()):
            raise NeedsSparkError("Spark's plan computes, renames or pads a column")
        node = node.child()
    return filters, node


def _types_by_name(schema: Any) -> dict[str, str]:
    fields, struct_field = Values(schema), SQL + "types.StructField"
    names = fields.map(method(struct_field, "name"))
    types = fields.map(method(struct_field, "dataType"))
    types = types.map(method(SQL + "types.DataType", "catalogString"))
    return dict(zip(names.texts(), types.texts(), strict=True))


def _list_files(relation: Any, partition_filters: Any, data_filters: Any) -> Listing:
    """List a relation's files as its scan does, with their repeats and their partition values."""
    folders = Values(relation.location().listFiles(partition_filters, data_filters))
    files_of = method(_SOURCES + "PartitionDirectory", "files")
    counts = folders.map(files_of).map(method("scala.collection.Seq", "size")).texts()
    statuses = folders.flat_map(files_of)
    paths, sizes, times = (
        statuses.map(method(_SOURCES + "FileStatusWithMetadata", getter)).texts()
        for getter in ("getPath", "getLen", "getModificationTime")
    )
    columns = _partition_columns(folders, relation.partitionSchema())
    partitions = []
    for index, count in enumerate(counts):
        partitions += [{name: values[index] for name, values in columns.items()}] * int(count)
    files = [
        DataFile(Entry(path, False, int(size), int(time)), path, "", partition)
        for path, size, time, partition in zip(paths, sizes, times, partitions, strict=True)
    ]
    files.sort(key=lambda file: file.name)
    return Listing(files, pa.schema((name, values.type) for name, values in columns.items()), [])


def _partition_columns(folders: Values, schema: Any) -> dict[str, pa.Array]:
    """Return the partition columns, with a value for each folder."""
    rows = folders.map(method(_SOURCES + "PartitionDirectory", "values"))
    reference = SQL + "catalyst.expressions.BoundReference"
    columns = {}
    for index, field in enumerate(elements(schema)):
        kind = allow_list.simple_type(field.dataType().simpleString())
        value_of = method(reference, "eval", SQL + "catalyst.InternalRow")
        value_of = value_of.bindTo(java_class(reference)(index, field.dataType(), True))
        columns[field.name()] = rows.map(value_of).to_arrow(kind)
    return columns

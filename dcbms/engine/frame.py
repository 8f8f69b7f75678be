"""Spark's reader: any DataFrame, brought to Python as Arrow batches by `mapInArrow`."""

import json
import pickle
import re
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import RDD, TaskContext
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sql
from pyspark.sql import types as sql_types
from pyspark.sql.pandas.types import to_arrow_type

from dcbms.engine.base import Table
from dcbms.engine.spark import SparkEngine, spark_errors
from dcbms.engine.tasks import in_task
from dcbms.table.scan import ScanJob, SubsetResult
from dcbms.table.source import ELEMENT_NAMES, Batch, FileRecord, batch_rows, with_problem
from dcbms.table.storage import common_folder
from dcbms.table.survey import Findings, Survey
from dcbms.table.tally import Tally

FILE, ROW = "__dcbms_file", "__dcbms_row"
"""Columns that hold a row's place, where the DataFrame's maker knows it."""

_BATCH_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"
_BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_SETTING = threading.Lock()


def column(name: str) -> Column:
    """The column of exactly this name, whatever dots or backticks it holds."""
    return sql.col("`" + name.replace("`", "``") + "`")


def is_ml_vector(field: sql_types.StructField) -> bool:
    return type(field.dataType).__name__ == "VectorUDT"


def arrow_schema(frame: DataFrame) -> pa.Schema:
    fields, times = {}, Counter(name.lower() for name in frame.columns)
    sensitive = frame.sparkSession.conf.get("spark.sql.caseSensitive") == "true"
    for field in frame.schema:
        if field.name in (FILE, ROW):
            continue
        if field.name in fields or (times[field.name.lower()] > 1 and not sensitive):
            fields[field.name] = with_problem(
                field.name, "the DataFrame has two columns of this name"
            )
        elif is_ml_vector(field):
            kinds = field.metadata.get("ml_attr", {}).get("attrs", {}).values()
            names = {str(a["idx"]): a["name"] for kind in kinds for a in kind if "name" in a}
            metadata = {ELEMENT_NAMES: json.dumps(names)}
            fields[field.name] = pa.field(field.name, pa.list_(pa.float64()), metadata=metadata)
        else:
            fields[field.name] = pa.field(field.name, _arrow_type(field.dataType))
    return pa.schema(fields.values())


def _arrow_type(kind: sql_types.DataType) -> pa.DataType:
    """Binary stands for every type that cannot be a feature."""
    if isinstance(kind, sql_types.TimestampType):
        return pa.timestamp("us", "UTC")
    if isinstance(kind, sql_types.ArrayType):
        return pa.list_(_arrow_type(kind.elementType))
    if isinstance(kind, sql_types.AtomicType | sql_types.NullType):
        with suppress(TypeError):
            return to_arrow_type(kind)
    return pa.binary()


def transferable(frame: DataFrame, name: str) -> Column:
    if not is_ml_vector(frame.schema[name]):
        return column(name)
    from pyspark.ml.functions import vector_to_array

    return sql.when(column(name).isNotNull(), vector_to_array(column(name)))


def with_place(frame: DataFrame) -> DataFrame:
    """With each row's file and position, where Spark reads it straight from Parquet."""
    if FILE in frame.columns or not _reads_parquet_only(frame):
        return frame
    try:
        place = {FILE: sql.col("_metadata.file_path"), ROW: sql.col("_metadata.row_index")}
        return frame.withColumns(place)
    except AnalysisException:
        return frame


def _reads_parquet_only(frame: DataFrame) -> bool:
    """Asking a cached frame for its files would bypass the cache, and a join repeats places."""
    plan = frame._jdf.queryExecution().withCachedData().treeString()
    nodes = re.findall(r"^[ :+-]*(\w+)", plan, re.MULTILINE)
    return (
        "Relation" in nodes
        and set(nodes) <= {"Project", "Filter", "SubqueryAlias", "Relation"}
        and "parquet" in plan.lower()
    )


@contextmanager
def _unmeasured(frame: DataFrame, width: int) -> Iterator[None]:
    """RDDs made within have their Arrow batches limited by rows alone, where that is safe.

    To keep to a limit in bytes, Spark 4 measures every column after every row, which doubles the
    cost of the transfer. An RDD keeps the settings that it was made under, so the session's can be
    put back at once. The limit stays if the user set it, or for the frame's own Python steps.
    """
    conf = frame.sparkSession.conf
    plan = frame._jdf.queryExecution().optimizedPlan().treeString()
    with _SETTING:
        safe = (
            conf.get(_BATCH_BYTES, None) is None
            and 0 < int(conf.get(_BATCH_ROWS) or 0) <= batch_rows(width)
            and not re.search("Python|Pandas|Arrow", plan)
        )
        if safe:
            conf.set(_BATCH_BYTES, str(2**31 - 1))  # Spark's mark for no limit
        try:
            yield
        finally:
            if safe:
                conf.unset(_BATCH_BYTES)


@dataclass(frozen=True)
class _Unpacker:
    """Runs a function on a partition's batches, and returns its results as one binary column."""

    function: Callable[[Iterable[Batch]], Iterable[Any]]
    names: list[str]
    root: str  # the part of a file's path that is above the table

    def __call__(self, incoming: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        with in_task():
            for result in self.function(self._batches(incoming)):
                yield pa.record_batch([pa.array([pickle.dumps(result)], pa.binary())], ["result"])

    def _batches(self, incoming: Iterable[pa.RecordBatch]) -> Iterator[Batch]:
        context, position, count = TaskContext.get(), 0, len(self.names)
        for raw in filter(len, incoming):
            data = pa.RecordBatch.from_arrays(raw.columns[:count], self.names)
            if raw.num_columns == count:
                name = f"partition {context.partitionId() if context else 0}"
                yield Batch(data, name, np.arange(position, position + len(data)))
                position += len(data)
                continue
            runs, rows, start = (
                pc.run_end_encode(raw.column(count)),
                raw.column(count + 1).to_numpy(),
                0,
            )
            for path, end in zip(runs.values.to_pylist(), runs.run_ends.to_pylist(), strict=True):
                yield Batch(data.slice(start, end - start), self._name(path), rows[start:end])
                start = end

    def _name(self, path: str) -> str:
        return bare_path(path).removeprefix(self.root) if self.root else path


def bare_path(uri: str) -> str:
    """The path within one of the URIs that Spark reports."""
    return unquote(re.sub(r"^[\w+.-]+:(//[^/]*)?", "", uri))


class FrameTable(Table):
    """`root` is cut from the files' paths to name them; empty if FILE holds their names already."""

    reader = "mapInArrow"
    engine: SparkEngine

    def __init__(
        self,
        frame: DataFrame,
        engine: SparkEngine,
        *,
        root: str | None = None,
        schema: pa.Schema | None = None,
        files: Sequence[FileRecord] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self.engine, self.files, self.notes = engine, list(files), list(notes)
        with spark_errors():
            self.frame, self.schema = frame, arrow_schema(frame) if schema is None else schema
            self._placed = with_place(frame)
            if root is None and FILE in self._placed.columns:
                root = _common_folder(frame)
        self._root = root or ""
        self._rows: int | None = None

    @property
    def knows_files(self) -> bool:
        return FILE in self._placed.columns

    def count(self) -> int:
        if self._rows is None:
            with self.engine.watched():
                self._rows = self.frame.count()
        return self._rows

    def head(self, name: str) -> pa.Array:
        with spark_errors():
            values = self.frame.select(transferable(self.frame, name).alias("v")).dropna().head(20)
        return pa.array([row[0] for row in values], self.schema.field(name).type)

    def survey(self, columns: Sequence[str], survey: Survey, *, glimpse: bool = False) -> Findings:
        frame = self._placed
        if glimpse:
            share = min(survey.sample_rows / self.count(), 1.0)
            if self.knows_files:  # unlike `sample`, the same rows however the files are split
                frame = frame.where(sql.abs(sql.hash(ROW, sql.lit(survey.seed)) / 2**31) < share)
            else:
                frame = frame.sample(share, survey.seed)
        return self.engine.merge(self._run(frame, columns, partial(_one, survey.run)), survey)

    def scan(self, job: ScanJob) -> list[SubsetResult | Tally]:
        with spark_errors(), _unmeasured(self._placed, len(job.plan.design.variables)):
            parts = self._run(self._placed, job.plan.table_columns, job.emit)
        return self.engine.select(parts, job)

    def _run(
        self,
        frame: DataFrame,
        columns: Sequence[str],
        function: Callable[[Iterable[Batch]], Iterable[Any]],
    ) -> "RDD[Any]":
        with spark_errors():
            # mapInArrow looks its columns up by unquoted name, so they get plain ones.
            chosen = [transferable(frame, name).alias(f"c{i}") for i, name in enumerate(columns)]
            frame = frame.select(*chosen, *([FILE, ROW] if self.knows_files else []))
            results = frame.mapInArrow(
                _Unpacker(function, list(columns), self._root), "result binary"
            )
            return results.rdd.map(_unpickled)


def _one(function: Callable[[Iterable[Batch]], Any], batches: Iterable[Batch]) -> list[Any]:
    return [function(batches)]


def _unpickled(row: Any) -> Any:
    return pickle.loads(row[0])


def _common_folder(frame: DataFrame) -> str:
    """The table's folder: above all of its files, and above their partition folders."""
    folder = common_folder(map(bare_path, frame.inputFiles()))
    return re.sub(r"([^/]*=[^/]*/)*$", "", folder) or "/"

"""Spark's reader: any DataFrame, brought to Python as Arrow batches by `mapInArrow`."""

import json
import pickle
import re
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import TaskContext
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sql
from pyspark.sql import types as sql_types
from pyspark.sql.pandas.types import to_arrow_type

from dcbms.engine.base import Glimpse, Table
from dcbms.engine.spark.classic import SparkEngine
from dcbms.engine.spark.errors import spark_errors
from dcbms.engine.spark.tasks import in_task
from dcbms.io.source import ELEMENT_NAMES, Batch, FileRecord, batch_rows, with_problem
from dcbms.io.storage import common_folder
from dcbms.passes.base import Pass, Result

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
def _without_byte_limit(frame: DataFrame, width: int) -> Iterator[None]:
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
    """Runs a pass on a partition's batches, and returns its keyed parts as one binary column."""

    job: Pass[Batch, Any, Any]
    root: str  # the part of a file's path that is above the table

    def __call__(self, incoming: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        with in_task():
            task = context.partitionId() if (context := TaskContext.get()) else 0
            for result in self.job.emit(task, self._batches(task, incoming)):
                yield pa.record_batch([pa.array([pickle.dumps(result)], pa.binary())], ["result"])

    def _batches(self, task: int, incoming: Iterable[pa.RecordBatch]) -> Iterator[Batch]:
        names = list(self.job.columns)
        position, count = 0, len(names)
        for raw in filter(len, incoming):
            data = pa.RecordBatch.from_arrays(raw.columns[:count], names)
            if raw.num_columns == count:
                name = f"partition {task}"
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
        self._lengths: dict[str, int] = {}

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

    def run(self, job: Pass[Batch, Any, Result], glimpse: Glimpse | None = None) -> list[Result]:
        frame = self._placed if glimpse is None else self._sampled(glimpse)
        with spark_errors():
            # mapInArrow looks its columns up by unquoted name, so they get plain ones.
            chosen = [transferable(frame, n).alias(f"c{i}") for i, n in enumerate(job.columns)]
            selected = frame.select(*chosen, *([FILE, ROW] if self.knows_files else []))
            with _without_byte_limit(frame, self._width(job.columns)):
                parts = selected.mapInArrow(_Unpacker(job, self._root), "result binary").rdd
        return self.engine.finish(job, parts.map(_unpickled))

    def _sampled(self, glimpse: Glimpse) -> DataFrame:
        share = min(glimpse.rows / self.count(), 1.0)
        if not self.knows_files:
            return self._placed.sample(share, glimpse.seed)
        # Unlike `sample`, this gives the same rows however the files are split.
        return self._placed.where(sql.abs(sql.hash(ROW, sql.lit(glimpse.seed)) / 2**31) < share)

    def _width(self, columns: Sequence[str]) -> int:
        """The numbers in a row of these columns, which counts each element of a vector."""
        for name in set(columns) - self._lengths.keys():
            vector = pa.types.is_list(self.schema.field(name).type)
            self._lengths[name] = max(map(len, self.head(name)), default=1) if vector else 1
        return sum(self._lengths[name] for name in columns)


def _unpickled(row: Any) -> Any:
    return pickle.loads(row[0])


def _common_folder(frame: DataFrame) -> str:
    """The table's folder: above all of its files, and above their partition folders."""
    folder = common_folder(map(bare_path, frame.inputFiles()))
    return re.sub(r"([^/]*=[^/]*/)*$", "", folder) or "/"

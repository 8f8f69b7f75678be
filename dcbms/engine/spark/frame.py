"""Spark's reader: any DataFrame, brought to Python as Arrow batches by `mapInArrow`."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as sql
from pyspark.sql import types as sql_types
from pyspark.sql.pandas.types import to_arrow_type

from dcbms.engine.base import QuickSample, Table
from dcbms.engine.spark.base import SparkEngine
from dcbms.engine.spark.errors import spark_errors, unlogged_queries
from dcbms.io.source import ELEMENT_NAMES, Batch, FileRecord, with_problem
from dcbms.io.storage import common_folder
from dcbms.notices import Notice
from dcbms.passes.base import Pass, Result

FILE, ROW = "__dcbms_file", "__dcbms_row"
"""Columns that hold a row's place, where the DataFrame's maker knows it."""


def column(name: str) -> Column:
    """The column of exactly this name, whatever dots or backticks it holds."""
    return sql.col("`" + name.replace("`", "``") + "`")


def is_ml_vector(field: sql_types.StructField) -> bool:
    return type(field.dataType).__name__ == "VectorUDT"


def arrow_schema(engine: SparkEngine, frame: DataFrame) -> pa.Schema:
    fields, times = {}, Counter(name.lower() for name in frame.columns)
    sensitive = engine.setting("spark.sql.caseSensitive", "false").lower() == "true"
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
    if isinstance(kind, sql_types.YearMonthIntervalType):
        return pa.int32()
    if isinstance(kind, sql_types.ArrayType):
        return pa.list_(_arrow_type(kind.elementType))
    if isinstance(kind, sql_types.AtomicType | sql_types.NullType):
        with suppress(TypeError, PySparkException):
            return to_arrow_type(kind)
    return pa.binary()


def transferable(frame: DataFrame, name: str) -> Column:
    """A column in a form that Arrow carries. Years and months are months, as in Parquet."""
    field = frame.schema[name]
    if isinstance(field.dataType, sql_types.YearMonthIntervalType):
        return column(name).cast("interval month").cast("int")
    if not is_ml_vector(field):
        return column(name)
    from pyspark.ml.functions import vector_to_array

    return sql.when(column(name).isNotNull(), vector_to_array(column(name)))


def with_place(engine: SparkEngine, frame: DataFrame) -> DataFrame:
    """With each row's file and position, where Spark reads it straight from Parquet."""
    if FILE in frame.columns or frame.isStreaming or not _reads_parquet_only(engine.plan(frame)):
        return frame
    return placed(frame)


def placed(frame: DataFrame) -> DataFrame:
    """With FILE and ROW from a reader of Parquet, unless the service hides `_metadata`."""
    with suppress(Exception), unlogged_queries():
        place = {FILE: sql.col("_metadata.file_path"), ROW: sql.col("_metadata.row_index")}
        return analysed(frame.withColumns(place))
    return frame


def analysed(frame: DataFrame) -> DataFrame:
    """Spark Connect finds the errors of a frame only when it is used. This raises them now."""
    _ = frame.select("*").schema  # a filtered frame only repeats its parent's schema
    return frame


def _reads_parquet_only(plan: str) -> bool:
    """Asking a cached frame for its files would bypass the cache, and a join repeats places."""
    nodes = re.findall(r"^[ :+-]*(\w+)", plan, re.MULTILINE)
    return (
        "Relation" in nodes
        and set(nodes) <= {"Project", "Filter", "SubqueryAlias", "Relation"}
        and "parquet" in plan.lower()
    )


@dataclass(frozen=True)
class _Unpacker:
    """Turns a partition's Arrow batches into batches that know their place."""

    names: list[str]
    root: str  # the part of a file's path that is above the table

    def __call__(self, task: int, incoming: Iterable[pa.RecordBatch]) -> Iterator[Batch]:
        names = self.names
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


def _place_in_partition() -> Column:
    return sql.monotonically_increasing_id().bitwiseAND(2**33 - 1)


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
        notes: Sequence[Notice] = (),
    ) -> None:
        self.engine, self.files, self.notes = engine, list(files), list(notes)
        with spark_errors():
            self.frame = frame
            self.schema = arrow_schema(engine, frame) if schema is None else schema
        self._given_root = root
        self._rows: int | None = None
        self._lengths: dict[str, int] = {}

    @cached_property
    def _placed(self) -> DataFrame:
        with spark_errors():
            return with_place(self.engine, self.frame)

    @cached_property
    def _root(self) -> str:
        if self._given_root is not None or not self.knows_files:
            return self._given_root or ""
        folder = common_folder(map(bare_path, self.engine.input_files(self.frame)))
        return re.sub(r"([^/]*=[^/]*/)*$", "", folder) or "/"  # above the partition folders too

    @property
    def knows_files(self) -> bool:
        return FILE in self._placed.columns

    def having(self, columns: Sequence[str]) -> DataFrame:
        """The rows, with at least these columns, and with their place where that is known."""
        return self._placed

    def count(self) -> int:
        if self._rows is None:
            with self.engine.watched():
                self._rows = self.having([]).count()
        return self._rows

    def head(self, name: str) -> pa.Array:
        with spark_errors():
            frame = self.having([name])
            values = frame.select(transferable(frame, name).alias("v")).dropna().limit(20)
            vector = is_ml_vector(frame.schema[name])
            kind = pa.list_(pa.float64()) if vector else self.schema.field(name).type
            found = [row[0] for row in self.engine.rows(values)]
        return pa.array([v.asDict() if isinstance(v, Row) else v for v in found], kind)

    def run(
        self, job: Pass[Batch, Any, Result], quick_sample: QuickSample | None = None
    ) -> list[Result]:
        with spark_errors():
            frame = self.having(job.columns)
            frame = frame if quick_sample is None else self._sampled(frame, quick_sample)
            # mapInArrow looks its columns up by unquoted name, so they get plain ones.
            chosen = [transferable(frame, n).alias(f"c{i}") for i, n in enumerate(job.columns)]
            place: list[Any] = [FILE, ROW] if self.knows_files else []
            if job.task_rows:  # fewer tasks must still deal each row as its own partition would
                partition = sql.concat(sql.lit("partition "), sql.spark_partition_id())
                place = place or [partition.alias(FILE), _place_in_partition().alias(ROW)]
            selected = frame.select(*chosen, *place)
            if job.task_rows:
                selected = selected.coalesce(max(self.count() // job.task_rows, 1))
        unpack = _Unpacker(list(job.columns), self._root)
        return self.engine.run_frame(job, selected, unpack, self._width(job.columns))

    def _sampled(self, frame: DataFrame, quick_sample: QuickSample) -> DataFrame:
        share = min(quick_sample.rows / self.count(), 1.0)
        if share < 1 and (heads := self.engine.heads(frame, quick_sample.rows)) is not None:
            return heads
        if not self.knows_files:
            return frame.sample(share, quick_sample.seed)
        # Unlike `sample`, this gives the same rows however the files are split.
        return frame.where(sql.abs(sql.hash(ROW, sql.lit(quick_sample.seed)) / 2**31) < share)

    def _width(self, columns: Sequence[str]) -> int:
        """The numbers in a row of these columns, which counts each element of a vector."""
        for name in set(columns) - self._lengths.keys():
            vector = pa.types.is_list(self.schema.field(name).type)
            self._lengths[name] = max(map(len, self.head(name)), default=1) if vector else 1
        return sum(self._lengths[name] for name in columns)

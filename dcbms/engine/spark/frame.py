"""Bringing the rows of any DataFrame to Python, to run a pass on them.

`FrameTable` runs a pass on Arrow batches from `mapInArrow`. Rows are assigned to subsets by their
place, which is their file and their position in it. Where Spark can tell the place, the subsets are
those that every other reader makes. Elsewhere a row's partition stands for its file.
"""

import copy
import json
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as sql
from pyspark.sql import types as sql_types
from pyspark.sql.pandas.types import to_arrow_type

from dcbms.engine.base import QuickSample, Table
from dcbms.engine.spark.base import SparkEngine, decode_path, plan_nodes
from dcbms.engine.spark.errors import analyse_frame, spark_errors, unlogged_queries
from dcbms.io.source import ELEMENT_NAMES, Batch, FileRecord, with_problem
from dcbms.io.storage import common_folder
from dcbms.notices import Notice
from dcbms.passes.base import Pass, Result

FILE, ROW = "__dcbms_file", "__dcbms_row"
"""The columns that hold a row's place, where the DataFrame's maker knows it."""


def column(name: str) -> Column:
    """Return the column of exactly this name, whatever dots or backticks it holds."""
    return sql.col("`" + name.replace("`", "``") + "`")


def _is_ml_vector(field: sql_types.StructField) -> bool:
    return type(field.dataType).__name__ == "VectorUDT"


def arrow_schema(engine: SparkEngine, frame: DataFrame) -> pa.Schema:
    """Return a frame's columns as Arrow's fields. A name that Spark finds ambiguous is marked."""
    occurrences = Counter(name.lower() for name in frame.columns)
    case_sensitive = engine.is_case_sensitive
    fields = {}
    for field in frame.schema:
        name = field.name
        if name in (FILE, ROW):
            continue
        if name in fields or (occurrences[name.lower()] > 1 and not case_sensitive):
            fields[name] = with_problem(name, "the DataFrame has two columns of this name")
        elif _is_ml_vector(field):
            metadata = {ELEMENT_NAMES: json.dumps(_element_names(field))}
            fields[name] = pa.field(name, pa.list_(pa.float64()), metadata=metadata)
        else:
            fields[name] = pa.field(name, _arrow_type(field.dataType))
    return pa.schema(fields.values())


def _element_names(vector: sql_types.StructField) -> dict[str, str]:
    """Return the names that Spark ML has recorded for a vector's elements, by their index."""
    names = {}
    for attributes in vector.metadata.get("ml_attr", {}).get("attrs", {}).values():
        for attribute in attributes:
            if "name" in attribute:
                names[str(attribute["idx"])] = attribute["name"]
    return names


def _arrow_type(kind: sql_types.DataType) -> pa.DataType:
    """Return Arrow's type for Spark's. Binary stands for every type that cannot be a feature."""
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


def cast_for_arrow(frame: DataFrame, name: str) -> Column:
    """Return a column in a form that Arrow carries. Years and months are months, as in Parquet."""
    field = frame.schema[name]
    if isinstance(field.dataType, sql_types.YearMonthIntervalType):
        return column(name).cast("interval month").cast("int")
    if not _is_ml_vector(field):
        return column(name)
    from pyspark.ml.functions import vector_to_array

    return sql.when(column(name).isNotNull(), vector_to_array(column(name)))


def add_place(frame: DataFrame) -> DataFrame:
    """Add FILE and ROW to a frame that reads Parquet, unless the service hides `_metadata`."""
    with suppress(Exception), unlogged_queries():
        place = {FILE: sql.col("_metadata.file_path"), ROW: sql.col("_metadata.row_index")}
        return analyse_frame(frame.withColumns(place))
    return frame


def _reads_parquet_only(plan: str) -> bool:
    """Return whether a plan only chooses rows and columns of Parquet files.

    Asking a cached frame for its files would bypass the cache, and a join repeats places.
    """
    nodes = plan_nodes(plan)
    return (
        "Relation" in nodes
        and nodes <= {"Project", "Filter", "SubqueryAlias", "Relation"}
        and "parquet" in plan.lower()
    )


def folder_above(paths: Iterable[str]) -> str:
    """Return the start of a DataFrame's paths that is above its files and partition folders."""
    return re.sub(r"(?<![^/])([^/=]*=[^/]*/)*$", "", common_folder(paths)) or "/"


def _file_name(path: str, root: str) -> str:
    """Name a file within its table, given a value of FILE."""
    return decode_path(path).removeprefix(root) if root else path


@dataclass(frozen=True)
class _Unpacker:
    """A function that turns a partition's Arrow batches into batches that know their place.

    The incoming columns are those of `names`, and then FILE and ROW if the frame has them.
    """

    names: list[str]
    root: str  # the part of a file's path that is above the table
    files: frozenset[str] | None  # if given, the rows of all others are skipped

    def __call__(self, task: int, incoming: Iterable[pa.RecordBatch]) -> Iterator[Batch]:
        width = len(self.names)
        position = 0
        for raw in incoming:
            if not len(raw):
                continue
            data = pa.RecordBatch.from_arrays(raw.columns[:width], self.names)
            if raw.num_columns == width:
                yield Batch(data, f"partition {task}", np.arange(position, position + len(data)))
                position += len(data)
            else:
                paths, positions = raw.columns[width:]
                yield from self._split_by_file(data, paths, positions.to_numpy())

    def _split_by_file(
        self, data: pa.RecordBatch, paths: pa.Array, positions: Any
    ) -> Iterator[Batch]:
        runs = pc.run_end_encode(paths)
        start = 0
        for path, end in zip(runs.values.to_pylist(), runs.run_ends.to_pylist(), strict=True):
            name = _file_name(path, self.root)
            if self.files is None or name in self.files:
                yield Batch(data.slice(start, end - start), name, positions[start:end])
            start = end


class FrameTable(Table):
    """A table whose rows Spark's own reader brings to the tasks.

    `root` is cut from the files' paths to name them. It is empty if FILE holds their names already,
    and None if it is to be found from the paths.
    """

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
        self.frame = frame
        self.engine = engine
        self.files = list(files)
        self.notes = list(notes)
        with spark_errors():
            self.schema = arrow_schema(engine, frame) if schema is None else schema
        self._given_root = root
        self._only: frozenset[str] | None = None
        self._rows: int | None = None
        self._widths: dict[str, int] = {}

    @cached_property
    def _frame_with_place(self) -> DataFrame:
        """The frame, with FILE and ROW added where Spark reads it straight from Parquet."""
        frame = self.frame
        with spark_errors():
            if FILE in frame.columns or frame.isStreaming:
                return frame
            return add_place(frame) if _reads_parquet_only(self.engine.plan(frame)) else frame

    @cached_property
    def _paths(self) -> list[str]:
        return list(map(decode_path, self.engine.input_files(self.frame)))

    @cached_property
    def _root(self) -> str:
        if self._given_root is not None:
            return self._given_root
        if not self.knows_files:
            return ""
        return folder_above(self._paths)

    @property
    def knows_files(self) -> bool:
        return FILE in self._frame_with_place.columns

    def file_times(self) -> dict[str, int]:
        if not self.knows_files:
            return {}
        if self.files:
            return {file.name: file.modified for file in self.files}
        names = (path.removeprefix(self._root) for path in self._paths)
        return {name: 0 for name in names if self._only is None or name in self._only}

    def only(self, files: Collection[str]) -> Self:
        """Spark still reads the other files, whose rows the tasks then skip."""
        table = copy.copy(self)
        table.files = [file for file in self.files if file.name in files]
        table._only, table._rows = frozenset(files), None
        return table

    def frame_with(self, columns: Sequence[str]) -> DataFrame:
        """Return the rows with at least these columns, and with their place where that is known."""
        return self._frame_with_place

    def count(self) -> int:
        if self._rows is None:
            with self.engine.track_jobs():
                self._rows = self._count_rows(self.frame_with([]))
        return self._rows

    def _count_rows(self, frame: DataFrame) -> int:
        if self._only is None:
            return frame.count()
        by_file = self.engine.rows(frame.groupBy(FILE).count())
        return sum(rows for path, rows in by_file if _file_name(path, self._root) in self._only)

    def head(self, name: str) -> pa.Array:
        with spark_errors():
            frame = self.frame_with([name])
            first = frame.select(cast_for_arrow(frame, name).alias("v")).dropna().limit(20)
            is_vector = _is_ml_vector(frame.schema[name])
            kind = pa.list_(pa.float64()) if is_vector else self.schema.field(name).type
            rows = self.engine.rows(first)
        values = [value.asDict() if isinstance(value, Row) else value for (value,) in rows]
        return pa.array(values, kind)

    def run(
        self, job: Pass[Batch, Any, Result], quick_sample: QuickSample | None = None
    ) -> list[Result]:
        with spark_errors():
            frame = self.frame_with(job.columns)
            if quick_sample is not None:
                frame = self._sample_rows(frame, quick_sample)
            # mapInArrow looks its columns up by unquoted name, so they get plain ones.
            columns: list[Column | str] = [
                cast_for_arrow(frame, name).alias(f"c{index}")
                for index, name in enumerate(job.columns)
            ]
            if self.knows_files:
                columns += [FILE, ROW]
            elif job.task_rows:  # fewer tasks must still assign each row as its partition would
                columns += _place_in_partition()
            frame = frame.select(*columns)
            if job.task_rows:
                frame = frame.coalesce(max(self.count() // job.task_rows, 1))
        unpack = _Unpacker(list(job.columns), self._root, self._only)
        return self.engine.run_frame(job, frame, unpack, self._width(job.columns))

    def _sample_rows(self, frame: DataFrame, quick_sample: QuickSample) -> DataFrame:
        share = min(quick_sample.rows / self.count(), 1.0)
        if share < 1:
            heads = self.engine.heads(frame, quick_sample.rows)
            if heads is not None:
                return heads
        if not self.knows_files:
            return frame.sample(share, quick_sample.seed)
        # Unlike `sample`, this gives the same rows however the files are split.
        uniform = sql.abs(sql.hash(ROW, sql.lit(quick_sample.seed)) / 2**31)
        return frame.where(uniform < share)

    def _width(self, columns: Sequence[str]) -> int:
        """Count the numbers in a row of these columns, including each element of a vector."""
        for name in set(columns) - self._widths.keys():
            is_vector = pa.types.is_list(self.schema.field(name).type)
            self._widths[name] = max(map(len, self.head(name)), default=1) if is_vector else 1
        return sum(self._widths[name] for name in columns)


def _place_in_partition() -> list[Column]:
    """Return FILE and ROW as `_Unpacker` would make them from a row's present partition."""
    partition = sql.concat(sql.lit("partition "), sql.spark_partition_id())
    position = sql.monotonically_increasing_id().bitwiseAND(2**33 - 1)  # the id's lower 33 bits
    return [partition.alias(FILE), position.alias(ROW)]

"""New columns of a lazy Spark DataFrame, such as predictions."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import types
from pyspark.accumulators import Accumulator, AccumulatorParam
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sql
from pyspark.sql.pandas.functions import pandas_udf
from pyspark.sql.pandas.types import from_arrow_schema

from dcbms.engine.spark.base import SparkEngine
from dcbms.engine.spark.errors import spark_errors
from dcbms.engine.spark.frame import FrameTable, analysed, arrow_schema, transferable
from dcbms.engine.spark.session import is_connect
from dcbms.engine.spark.tasks import in_task
from dcbms.engine.spark.to_frame import as_uri, spark_path
from dcbms.passes.base import CountNew, NewColumns

_RESULT = "__dcbms_result"


Listener = Callable[[Counter[str]], None]


class _Counts(AccumulatorParam[Counter[str]]):
    """A lazy DataFrame has counts only once computed, so a listener hears them as tasks report."""

    def __init__(self, listener: Listener | None) -> None:
        self.listener = listener

    def __reduce__(self) -> tuple[Any, ...]:
        return _Counts, (None,)  # executors only count

    def zero(self, value: Counter[str]) -> Counter[str]:
        return Counter()

    def addInPlace(self, value1: Counter[str], value2: Counter[str]) -> Counter[str]:  # noqa: N802
        value1.update(value2)
        if self.listener:
            self.listener(value1)
        return value1


def with_columns(
    engine: SparkEngine, frame: DataFrame, new: NewColumns, listener: Listener | None = None
) -> DataFrame:
    """The frame with its new columns. Spark Connect has no way to tell `listener` their counts."""
    return _with_columns(engine, frame, new, _accumulator(engine, listener))


def write_frame(
    engine: SparkEngine, frame: DataFrame, new: NewColumns, folder: str
) -> Counter[str]:
    """Write the frame with its new columns as Parquet, and return their counts."""
    counts = _accumulator(engine, None)
    with engine.watched():
        _with_columns(engine, frame, new, counts).write.parquet(as_uri(folder))
        if counts is not None:
            return counts.value
        written = engine.session.read.parquet(spark_path(folder))
    # Without accumulators, the rows that were written are read again, which cannot miscount.
    return FrameTable(written, engine).run(CountNew(new))[0]


def _accumulator(
    engine: SparkEngine, listener: Listener | None
) -> "Accumulator[Counter[str]] | None":
    if is_connect(engine.session):
        return None
    return engine.session.sparkContext.accumulator(Counter[str](), _Counts(listener))


def _with_columns(
    engine: SparkEngine,
    frame: DataFrame,
    new: NewColumns,
    counts: "Accumulator[Counter[str]] | None",
) -> DataFrame:
    """Only the columns that the new ones need go through Python; the others stay as they are."""
    with spark_errors():
        schema, shared = arrow_schema(engine, frame), engine.share(new)
        fields = [schema.field(name) for name in new.columns]
        inputs = [part for field in fields for part in _for_pandas(frame, field)]

        def compute(*columns: pd.Series) -> pd.DataFrame:
            with in_task():
                parts, found = iter(columns), Counter[str]()
                arrays = [_from_pandas(parts, field.type) for field in fields]
                data = pa.table(arrays or [pa.nulls(len(columns[0]))], names or [_RESULT])
                values = shared.value.compute(data.combine_chunks().to_batches()[0], found)
                if counts is not None:
                    counts.add(found)
                return pa.record_batch(values, schema=shared.value.fields).to_pandas()  # type: ignore[no-any-return]

        names = list(new.columns)
        function: Any = pandas_udf(compute, from_arrow_schema(new.fields))  # type: ignore[call-overload]
        frame = frame.withColumn(_RESULT, function(*(inputs or [sql.lit(0)])))
        added = {name: sql.col(_RESULT).getField(name) for name in new.fields.names}
        return analysed(frame.withColumns(added).drop(_RESULT))


def _travels_as_integer(kind: pa.DataType) -> bool:
    """pandas would round large integers beside a null, shift instants, and refuse far dates."""
    return bool(kind == pa.int64() or types.is_timestamp(kind) or types.is_date(kind))


def _for_pandas(frame: DataFrame, field: pa.Field) -> list[Column]:
    """A column in a form that pandas keeps: as it is, or as integers and where it is null."""
    values = transferable(frame, field.name)
    if not _travels_as_integer(field.type):
        return [values]
    integers = values
    if types.is_date(field.type):
        integers = sql.unix_date(values)
    elif types.is_timestamp(field.type) and field.type.tz:
        integers = sql.unix_micros(values)
    elif types.is_timestamp(field.type):  # from its parts, which no time zone can shift
        days = sql.unix_date(values.cast("date")).cast("long")
        minutes = (days * 24 + sql.hour(values)) * 60 + sql.minute(values)
        seconds = sql.date_part(sql.lit("second"), values)
        integers = minutes * 60_000_000 + (seconds * 1_000_000).cast("long")
    return [sql.coalesce(integers, sql.lit(0)), values.isNull()]


def _from_pandas(parts: Iterator["pd.Series[Any]"], kind: pa.DataType) -> pa.Array:
    """The next column that `_for_pandas` made."""
    if not _travels_as_integer(kind):
        return pa.array(next(parts), from_pandas=True)
    return pa.array(next(parts).to_numpy(), mask=next(parts).to_numpy(bool)).cast(kind)

"""Adding columns, such as predictions, to a DataFrame through a pandas UDF.

The DataFrame stays lazy, and only the columns that the new ones need go through Python.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from pyspark.accumulators import Accumulator, AccumulatorParam
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sql
from pyspark.sql.pandas.functions import pandas_udf
from pyspark.sql.pandas.types import from_arrow_schema

from dcbms.engine.spark.base import SparkEngine, as_uri, spark_path
from dcbms.engine.spark.errors import analyse_frame, spark_errors
from dcbms.engine.spark.frame import FrameTable, arrow_schema, cast_for_arrow
from dcbms.engine.spark.session import is_connect
from dcbms.engine.spark.tasks import in_task
from dcbms.passes.base import CountNew, NewColumns

if TYPE_CHECKING:
    import pandas as pd

_RESULT = "__dcbms_result"

CountListener = Callable[[Counter[str]], None]


def with_columns(
    engine: SparkEngine, frame: DataFrame, new: NewColumns, listener: CountListener | None = None
) -> DataFrame:
    """Add new columns to a lazy frame. Spark Connect has no way to tell `listener` their counts."""
    return _add_columns(engine, frame, new, _make_accumulator(engine, listener))


def write_frame(
    engine: SparkEngine, frame: DataFrame, new: NewColumns, folder: str
) -> Counter[str]:
    """Write the frame with its new columns as Parquet, and return their counts."""
    counts = _make_accumulator(engine, None)
    with engine.track_jobs():
        _add_columns(engine, frame, new, counts).write.parquet(as_uri(folder))
        if counts is not None:
            return counts.value
        written = engine.session.read.parquet(spark_path(folder))
    # Without accumulators, the rows that were written are read again, which cannot miscount.
    [recounted] = FrameTable(written, engine).run(CountNew(new))
    return recounted


class _CounterSum(AccumulatorParam[Counter[str]]):
    """The rule by which Spark adds up the tasks' counts.

    A lazy DataFrame has counts only once it is computed, so a listener hears them as tasks report.
    """

    def __init__(self, listener: CountListener | None) -> None:
        self.listener = listener

    def __reduce__(self) -> tuple[Any, ...]:
        return _CounterSum, (None,)  # executors only count

    def zero(self, value: Counter[str]) -> Counter[str]:
        return Counter()

    def addInPlace(self, value1: Counter[str], value2: Counter[str]) -> Counter[str]:  # noqa: N802
        value1.update(value2)
        if self.listener:
            self.listener(value1)
        return value1


def _make_accumulator(
    engine: SparkEngine, listener: CountListener | None
) -> "Accumulator[Counter[str]] | None":
    if is_connect(engine.session):
        return None
    return engine.session.sparkContext.accumulator(Counter[str](), _CounterSum(listener))


def _add_columns(
    engine: SparkEngine,
    frame: DataFrame,
    new: NewColumns,
    counts: "Accumulator[Counter[str]] | None",
) -> DataFrame:
    import pandas as pd  # PySpark reads the kind of a UDF from its annotations

    with spark_errors():
        schema = arrow_schema(engine, frame)
        shared = engine.share(new)
        fields = [schema.field(name) for name in new.columns]
        inputs = [part for field in fields for part in _encode_for_pandas(frame, field)]
        if not inputs:  # a UDF needs an argument, by which it counts the rows
            inputs = [sql.lit(0)]

        def compute(*columns: pd.Series) -> pd.DataFrame:
            with in_task():
                found: Counter[str] = Counter()
                values = shared.value.compute(_decode_from_pandas(columns, fields), found)
                if counts is not None:
                    counts.add(found)
                batch = pa.record_batch(values, schema=shared.value.fields)
                return batch.to_pandas()  # type: ignore[no-any-return]

        function: Any = pandas_udf(compute, from_arrow_schema(new.fields))  # type: ignore[call-overload]
        frame = frame.withColumn(_RESULT, function(*inputs))
        added = {name: sql.col(_RESULT).getField(name) for name in new.fields.names}
        return analyse_frame(frame.withColumns(added).drop(_RESULT))


def _travels_as_integer(kind: pa.DataType) -> bool:
    """pandas would round large integers beside a null, shift instants, and refuse far dates."""
    return bool(kind == pa.int64() or pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def _encode_for_pandas(frame: DataFrame, field: pa.Field) -> list[Column]:
    """Return a column in a form that pandas keeps: as it is, or as integers and a mask of nulls."""
    values = cast_for_arrow(frame, field.name)
    if not _travels_as_integer(field.type):
        return [values]
    integers = values
    if pa.types.is_date(field.type):
        integers = sql.unix_date(values)
    elif pa.types.is_timestamp(field.type) and field.type.tz:
        integers = sql.unix_micros(values)
    elif pa.types.is_timestamp(field.type):  # from its parts, which no time zone can shift
        days = sql.unix_date(values.cast("date")).cast("long")
        minutes = (days * 24 + sql.hour(values)) * 60 + sql.minute(values)
        seconds = sql.date_part(sql.lit("second"), values)
        integers = minutes * 60_000_000 + (seconds * 1_000_000).cast("long")
    return [sql.coalesce(integers, sql.lit(0)), values.isNull()]


def _decode_from_pandas(
    columns: Sequence["pd.Series[Any]"], fields: Sequence[pa.Field]
) -> pa.RecordBatch:
    """Make a batch of these fields from the columns that `_encode_for_pandas` gave for them."""
    remaining = iter(columns)
    arrays = []
    for field in fields:
        values = next(remaining)
        if _travels_as_integer(field.type):
            is_null = next(remaining).to_numpy(bool)
            arrays.append(pa.array(values.to_numpy(), mask=is_null).cast(field.type))
        else:
            arrays.append(pa.array(values, from_pandas=True))
    if arrays:
        table = pa.table(arrays, [field.name for field in fields])
    else:
        table = pa.table([pa.nulls(len(columns[0]))], [_RESULT])
    return table.combine_chunks().to_batches()[0]

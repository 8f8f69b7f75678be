"""New columns of a lazy Spark DataFrame, such as predictions."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark import Accumulator, AccumulatorParam
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql
from pyspark.sql.pandas.functions import pandas_udf
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import TimestampType

from dcbms.engine.spark.classic import SparkEngine
from dcbms.engine.spark.errors import spark_errors
from dcbms.engine.spark.frame import column, transferable
from dcbms.engine.spark.tasks import in_task
from dcbms.engine.spark.to_frame import as_uri
from dcbms.passes.base import NewColumns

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
    frame: DataFrame, new: NewColumns, listener: Listener | None = None
) -> tuple[DataFrame, "Accumulator[Counter[str]]"]:
    """Only the columns that the new ones need go through Python; the others stay as they are."""
    names = list(new.columns)
    # pandas would shift instants into the session's time zone, so they travel as microseconds.
    instants = {name for name in names if isinstance(frame.schema[name].dataType, TimestampType)}
    counts = frame.sparkSession.sparkContext.accumulator(Counter[str](), _Counts(listener))

    def compute(*columns: pd.Series) -> pd.DataFrame:
        with in_task():
            arrays = [pa.array(values, from_pandas=True) for values in columns]
            for index, name in enumerate(names):
                if name in instants:
                    arrays[index] = arrays[index].cast(pa.int64()).cast(pa.timestamp("us"))
            data = pa.table(arrays, names or [_RESULT]).combine_chunks().to_batches()[0]
            found: Counter[str] = Counter()
            result = pa.record_batch(new.compute(data, found), schema=new.fields)
            counts.add(found)
            return result.to_pandas()  # type: ignore[no-any-return]

    with spark_errors():
        inputs = [
            sql.unix_micros(column(n)) if n in instants else transferable(frame, n) for n in names
        ]
        function: Any = pandas_udf(compute, from_arrow_schema(new.fields))  # type: ignore[call-overload]
        frame = frame.withColumn(_RESULT, function(*(inputs or [sql.lit(0)])))
        added = {name: sql.col(_RESULT).getField(name) for name in new.fields.names}
        return frame.withColumns(added).drop(_RESULT), counts


def write_frame(
    engine: SparkEngine, frame: DataFrame, new: NewColumns, folder: str
) -> Counter[str]:
    """Write the frame with its new columns as Parquet, and return their counts."""
    frame, counts = with_columns(frame, new)
    with engine.watched():
        frame.write.parquet(as_uri(folder))
    return counts.value

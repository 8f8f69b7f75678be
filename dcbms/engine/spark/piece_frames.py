"""DataFrames of the rows that dcbms's own readers decode on the executors.

They serve what Spark cannot read by itself, such as CSV files in any layout, pandas frames and
Parquet with unusual types.
"""

from collections.abc import Callable, Iterator

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.types import StructField, StructType

from dcbms.engine.base import PieceTable, Task
from dcbms.engine.spark.base import SparkEngine
from dcbms.engine.spark.column_types import portable_fields, portable_type, spark_type
from dcbms.engine.spark.errors import spark_errors
from dcbms.engine.spark.frame import FILE, ROW
from dcbms.io.source import Source


def piece_frame(
    engine: SparkEngine, source: Source, wanted: Callable[[str], bool] = lambda _: True
) -> DataFrame:
    """Make a frame of a source's wanted columns, with FILE and ROW, which its pieces decode."""
    portable = list(portable_fields(source.schema))
    fields = [field for field in portable if wanted(field.name)]
    if not fields:  # a reader needs a column to count rows by
        fields = portable[:1]
    schema = StructType([StructField(field.name, spark_type(field.type)) for field in fields])
    tasks = PieceTable(source, engine).tasks([field.name for field in fields])
    with spark_errors():
        schema = schema.add(FILE, "string").add(ROW, "long")
        return engine.make_frame(_read_portable_batches, tasks, schema)


def _read_portable_batches(_: int, task: Task) -> Iterator[pa.RecordBatch]:
    """Read a task's batches in portable types, and add FILE and ROW to them."""
    for batch in task:
        columns = []
        for values in batch.data.columns:
            plain = getattr(values, "storage", values)  # of an extension type
            columns.append(plain.cast(portable_type(plain.type), safe=False))
        columns.append(pa.repeat(batch.file, len(batch.data)))
        columns.append(pa.array(batch.positions, pa.int64()))
        yield pa.record_batch(columns, [*task.schema.names, FILE, ROW])

"""Making DataFrames of files and tables, for the work that only Spark SQL can do."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import pyarrow as pa
from pyarrow import types
from pyspark import Broadcast
from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_type
from pyspark.sql.types import DataType, StructField, StructType

from dcbms.engine.spark.classic import SparkEngine
from dcbms.engine.spark.errors import spark_errors, unlogged_queries
from dcbms.engine.spark.frame import FILE, ROW, column
from dcbms.engine.spark.session import first_line
from dcbms.engine.spark.tasks import in_task
from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.io.listing import DataFile, Listing
from dcbms.io.parquet.reader import Footer
from dcbms.io.source import PROBLEM, Piece, Source
from dcbms.io.storage import scheme


def spark_path(location: str) -> str:
    """As a URI in which no character is a wildcard."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", as_uri(location))


def as_uri(location: str) -> str:
    return location if scheme(location) else "file://" + location


def table_root(file: DataFile) -> str:
    """What to cut from Spark's path of a file to leave its name within the table."""
    return re.sub(r"^[\w+.-]+:(//[^/]*)?", "", file.entry.location).removesuffix(file.name)


def filtered(frame: DataFrame, where: str | None) -> DataFrame:
    if where is None:
        return frame
    try:
        with unlogged_queries():
            return frame.where(sql.expr(where))
    except (AnalysisException, ParseException) as error:
        raise DcbmsError(f"`where` is not a condition on this table: {first_line(error)}") from None


def pruned(engine: SparkEngine, listing: Listing, where: str) -> Listing | None:
    """The files that meet a condition on partition columns; None if it needs more than those."""
    if not len(listing.partitions):
        return None
    # Values go as text, which Spark casts as it would the folder names.
    rows = [
        (index, *(v.cast(pa.string()).as_py() for v in file.partition.values()))
        for index, file in enumerate(listing.files)
    ]
    kinds = [_spark_type(field.type) for field in listing.partitions]
    with spark_errors():
        names = ", ".join(f"c{i} string" for i in range(len(kinds)))
        frame = engine.session.createDataFrame(rows, f"{ROW} long, {names}")
        casts = [
            sql.col(f"c{i}").cast(k).alias(n)
            for i, (n, k) in enumerate(zip(listing.partitions.names, kinds, strict=True))
        ]
        try:
            frame = frame.select(ROW, *casts).where(sql.expr(where))
        except (AnalysisException, ParseException):
            return None
        if not frame._jdf.queryExecution().analyzed().deterministic():
            return None
        return listing.only(
            [listing.files[i] for i in sorted(r[0] for r in frame.select(ROW).collect())]
        )


def _carrier(kind: pa.DataType) -> pa.DataType | None:
    """A type that Spark has and that keeps the values' meaning; None for what dcbms cannot use."""
    kind = arrow_types.plain(kind)
    if types.is_null(kind):
        return pa.string()
    if types.is_unsigned_integer(kind):
        return {8: pa.int16(), 16: pa.int32(), 32: pa.int64()}.get(
            kind.bit_width, pa.decimal128(20)
        )
    if types.is_float16(kind) or types.is_decimal256(kind):
        return pa.float64()
    if types.is_timestamp(kind):
        return pa.timestamp("us", "UTC" if kind.tz else None)
    if types.is_date(kind) or types.is_duration(kind):
        return pa.date32() if types.is_date(kind) else pa.duration("us")
    if arrow_types.is_vector(kind) and not types.is_struct(kind):
        return pa.list_(pa.float64())
    try:
        from_arrow_type(kind)
    except TypeError:
        return None
    return kind


def _spark_type(kind: pa.DataType) -> DataType:
    return from_arrow_type(_carrier(kind), prefer_timestamp_ntz=True)


def carried(schema: pa.Schema) -> pa.Schema:
    """The columns that can travel in a DataFrame."""
    usable = (
        f for f in schema if PROBLEM not in (f.metadata or {}) and _carrier(f.type) is not None
    )
    return pa.schema(usable)


def spark_reads(footer: Footer) -> bool:
    """Whether every supported Spark can decode all of a file's numbers and times."""
    kinds = [arrow_types.plain(field.type) for field in footer.fields()]
    return not any(
        types.is_float16(k) or types.is_duration(k) or types.is_decimal256(k) or types.is_null(k)
        or (types.is_timestamp(k) and k.unit == "ns")
        for k in kinds
    )  # fmt: skip


def parquet_frame(
    engine: SparkEngine, listing: Listing, footers: Sequence[Footer], schema: pa.Schema
) -> DataFrame:
    """Spark's own reader. It cannot merge types that drift, so each schema is read by itself."""
    alike: dict[tuple[bytes, str], tuple[Footer, list[DataFile]]] = {}
    for file, footer in zip(listing.files, footers, strict=True):
        alike.setdefault((footer.schema, file.base), (footer, []))[1].append(file)
    wanted, frames = carried(schema), []
    keys = {name.lower() for name in wanted.names} - {
        name.lower() for name in listing.partitions.names
    }
    with spark_errors():
        for (_, base), (footer, files) in alike.items():
            stored = [field for field in footer.fields() if field.name.lower() in keys]
            fields = [
                StructField(f.name, _stored_type(f.type)) for f in (*stored, *listing.partitions)
            ]
            reader = engine.session.read.schema(StructType(fields)).option("basePath", as_uri(base))
            frame = reader.parquet(*(spark_path(file.entry.location) for file in files))
            own = {field.name.lower(): column(field.name) for field in fields}
            casts = [
                own.get(f.name.lower(), sql.lit(None)).cast(_stored_type(f.type)).alias(f.name)
                for f in wanted
            ]
            place = (
                sql.col("_metadata.file_path").alias(FILE),
                sql.col("_metadata.row_index").alias(ROW),
            )
            frames.append(frame.select(*casts, *place))
        return reduce(DataFrame.unionAll, frames) if len(frames) > 1 else frames[0]


def _stored_type(kind: pa.DataType) -> DataType:
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return from_arrow_type(pa.list_(kind.value_type))
    return _spark_type(kind)


@dataclass(frozen=True)
class _PieceReader:
    pieces: "Broadcast[list[Piece]]"
    schema: pa.Schema

    def __call__(self, numbers: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        with in_task():
            for number in (n for batch in numbers for n in batch.column(0).to_pylist()):
                for batch in self.pieces.value[number].read(self.schema):
                    columns = [
                        arrow_types.conformed(values, _carrier(field.type)).cast(
                            _carrier(field.type)
                        )
                        for values, field in zip(batch.data.columns, self.schema, strict=True)
                    ]
                    place = [pa.repeat(batch.file, len(batch.data)), pa.array(batch.positions)]
                    yield pa.record_batch([*columns, *place], [*self.schema.names, FILE, ROW])


def piece_frame(engine: SparkEngine, source: Source) -> DataFrame:
    """Rows that dcbms's own readers decode on the executors: CSV, pandas, unusual Parquet types."""
    schema, count = carried(source.schema), len(source.pieces)
    fields = [StructField(field.name, _spark_type(field.type)) for field in schema]
    result = StructType(fields).add(FILE, "string").add(ROW, "long")
    with spark_errors():
        numbers = engine.session.range(count, numPartitions=max(min(count, 4 * engine.cores), 1))
        return numbers.mapInArrow(
            _PieceReader(engine.context.broadcast(source.pieces), schema), result
        )


def generic_frame(
    engine: SparkEngine, kind: str, locations: Sequence[str], base: str | None = None
) -> DataFrame:
    """Any format that Spark has a reader for."""
    reader = engine.session.read.format("csv" if kind == "tsv" else kind)
    if kind == "parquet":
        reader = reader.option("mergeSchema", True)
    elif kind in ("csv", "tsv"):
        reader = reader.options(header=True, inferSchema=True, sep="\t" if kind == "tsv" else ",")
    if base:
        reader = reader.option("basePath", as_uri(base))
    with spark_errors():
        return reader.load(locations[0] if len(locations) == 1 else list(locations))


def catalog_frame(engine: SparkEngine, table: str | None, query: str | None) -> DataFrame:
    with spark_errors():
        if table:
            return engine.session.table(table)
        # Spark runs a command as soon as it is given one, so only a query may get that far.
        engine.session._jsparkSession.sessionState().sqlParser().parseQuery(
            str(query).rstrip("; \n")
        )
        return engine.session.sql(str(query))

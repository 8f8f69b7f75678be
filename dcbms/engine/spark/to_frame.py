"""Making DataFrames of files and tables, for the work that only Spark SQL can do."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial, reduce

import pyarrow as pa
from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, DataFrameReader
from pyspark.sql import functions as sql
from pyspark.sql.types import StructField, StructType

from dcbms.engine.base import PieceTable, Task
from dcbms.engine.spark.base import SparkEngine
from dcbms.engine.spark.carriers import (
    carried,
    spark_decodes,
    spark_type,
    special_field,
    to_carrier,
)
from dcbms.engine.spark.errors import spark_errors, unlogged_queries
from dcbms.engine.spark.frame import FILE, ROW, FrameTable, analysed, bare_path, column, placed
from dcbms.engine.spark.session import first_line
from dcbms.errors import DcbmsError
from dcbms.io.listing import DataFile, Listing
from dcbms.io.parquet.reader import Footer
from dcbms.io.parquet.spark_types import special_fields
from dcbms.io.source import Source
from dcbms.io.storage import scheme

_FEW_FILES = 32  # given more paths than this, Spark starts a job with a task for each


def spark_path(location: str) -> str:
    """As a URI in which no character is a wildcard."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", as_uri(location))


def as_uri(location: str) -> str:
    return location if scheme(location) else "file://" + location


def without_scheme(location: str) -> str:
    """The path within a URI."""
    return re.sub(r"^[\w+.-]+:(//[^/]*)?", "", location)


def table_root(file: DataFile) -> str:
    """What to cut from Spark's path of a file to leave its name within the table."""
    return without_scheme(file.entry.location).removesuffix(file.name)


def filtered(frame: DataFrame, where: str | None) -> DataFrame:
    if where is None:
        return frame
    with spark_errors():
        analysed(frame)
        try:
            return analysed(frame.where(sql.expr(where)))
        except (AnalysisException, ParseException) as error:
            cause = first_line(error)
            raise DcbmsError(f"`where` is not a condition on this table: {cause}") from None


def pruned(engine: SparkEngine, listing: Listing, where: str) -> Listing | None:
    """The files that meet a condition on partition columns; None if it needs more than those."""
    # Values go as text, which Spark casts as it would the folder names.
    keys = [tuple(file.partition.values()) for file in listing.files]
    distinct = list(dict.fromkeys(keys))
    rows = [(i, *(v.cast(pa.string()).as_py() for v in key)) for i, key in enumerate(distinct)]
    with spark_errors():
        names = ", ".join(f"c{i} string" for i in range(len(listing.partitions)))
        casts = [
            sql.col(f"c{i}").cast(spark_type(field.type)).alias(field.name)
            for i, field in enumerate(listing.partitions)
        ]
        frame = engine.session.createDataFrame(rows, f"{ROW} long, {names}").select(ROW, *casts)
        try:
            analysed(frame.agg(sql.max(sql.expr(where))))  # which refuses a random condition
            frame = analysed(frame.where(sql.expr(where)))
        except (AnalysisException, ParseException):
            return None
        kept = {distinct[index] for (index,) in engine.rows(frame.select(ROW))}
    return listing.only([f for f, key in zip(listing.files, keys, strict=True) if key in kept])


def mentions(where: str, name: str) -> bool:
    """Whether a condition might use a column."""
    every = re.search(r"[(,.]\s*\*|\*\s*[,)]", where)  # as in hash(*)
    return bool(every) or name.lower().replace("`", "``") in where.lower()


def load_files(
    engine: SparkEngine, reader: DataFrameReader, files: Sequence[DataFile]
) -> DataFrame:
    """Just these files. Naming their folder is much quicker, if it holds no others."""
    bases = {file.base for file in files}
    if len(bases) == 1:
        reader = reader.option("basePath", as_uri(files[0].base))
    if len(bases) == 1 and len(files) > _FEW_FILES:
        with suppress(AnalysisException), unlogged_queries():
            frame = analysed(reader.load(spark_path(files[0].base)))
            wanted = {without_scheme(file.entry.location) for file in files}
            if set(map(bare_path, engine.input_files(frame))) == wanted:
                return frame
    return reader.load([spark_path(file.entry.location) for file in files])


def spark_reads(listing: Listing, footers: Sequence[Footer]) -> bool:
    """Whether Spark can open these Parquet files, and decode all of their columns."""
    if any(":" in without_scheme(file.entry.location) for file in listing.files):
        return False  # Hadoop takes the start of such a name for a scheme
    return all(spark_decodes(one.fields()) for one in {f.schema: f for f in footers}.values())


def parquet_frame(
    engine: SparkEngine, listing: Listing, footers: Sequence[Footer], schema: pa.Schema
) -> DataFrame:
    """Spark's own reader. It cannot merge types that drift, so each schema is read by itself."""
    alike: dict[tuple[bytes, str], tuple[Footer, list[DataFile]]] = {}
    for file, footer in zip(listing.files, footers, strict=True):
        alike.setdefault((footer.schema, file.base), (footer, []))[1].append(file)
    special = {key: special_field(form) for key, form in special_fields(schema).items()}
    usable = set(carried(schema).names)

    def typed(field: pa.Field) -> StructField:
        own = special.get(field.name.lower())
        kind = own.dataType if own else spark_type(field.type)
        return StructField(field.name, kind, metadata=own.metadata if own else None)

    wanted = [typed(f) for f in schema if f.name in usable or special.get(f.name.lower())]
    keys = {f.name.lower() for f in wanted} - {name.lower() for name in listing.partitions.names}
    frames = []
    with spark_errors():
        for footer, files in alike.values():
            stored = [field for field in footer.fields() if field.name.lower() in keys]
            fields = [typed(field) for field in (*stored, *listing.partitions)]
            reader = engine.session.read.format("parquet").schema(StructType(fields))
            frame = placed(load_files(engine, reader, files))
            own = {field.name.lower(): field for field in fields}
            casts = []
            for field in wanted:
                found = own.get(field.name.lower())
                values = column(found.name) if found else sql.lit(None)
                same = found and found.dataType == field.dataType
                casts.append((values if same else values.cast(field.dataType)).alias(field.name))
            frames.append(frame.select(*casts, *([FILE, ROW] if FILE in frame.columns else [])))
        return reduce(lambda first, second: first.unionAll(second), frames)


def _carried_batches(_: int, task: Task) -> Iterator[pa.RecordBatch]:
    for batch in task:
        place = [pa.repeat(batch.file, len(batch.data)), pa.array(batch.positions, pa.int64())]
        columns = [*map(to_carrier, batch.data.columns), *place]
        yield pa.record_batch(columns, [*task.schema.names, FILE, ROW])


def piece_frame(
    engine: SparkEngine, source: Source, wanted: Callable[[str], bool] = lambda _: True
) -> DataFrame:
    """Rows that dcbms's own readers decode on the executors: CSV, pandas, unusual Parquet types."""
    fields = list(carried(source.schema))
    # A reader needs a column to count rows by.
    fields = [field for field in fields if wanted(field.name)] or fields[:1]
    schema = StructType([StructField(field.name, spark_type(field.type)) for field in fields])
    tasks = PieceTable(source, engine).tasks([field.name for field in fields])
    with spark_errors():
        return engine.frame_of(_carried_batches, tasks, schema.add(FILE, "string").add(ROW, "long"))


class FilteredPieces(FrameTable):
    """The rows of a source that meet a condition which only Spark can apply."""

    def __init__(self, source: Source, engine: SparkEngine, where: str) -> None:
        self._source, self._where = source, where
        frame = filtered(piece_frame(engine, source), where)
        super().__init__(
            frame, engine, root="", schema=source.schema, files=source.files, notes=source.notes
        )

    def having(self, columns: Sequence[str]) -> DataFrame:
        """Spark cannot tell Python which columns it needs, so the others are left out here."""
        names, used = set(columns), partial(mentions, self._where)
        frame = piece_frame(self.engine, self._source, lambda name: name in names or used(name))
        return frame.where(sql.expr(self._where))


def reader_of(engine: SparkEngine, kind: str) -> DataFrameReader:
    """Spark's reader of any format, set to find the columns that only some files have."""
    reader = engine.session.read.format(kind)
    return reader.option("mergeSchema", True) if kind in ("parquet", "orc") else reader


def catalog_frame(engine: SparkEngine, table: str | None, query: str | None) -> DataFrame:
    with spark_errors():
        if table:
            return analysed(engine.session.table(table))
        return analysed(engine.query(str(query).rstrip("; \n")))

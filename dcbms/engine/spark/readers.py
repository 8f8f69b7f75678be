"""Spark's own readers: of catalog tables, queries and listed files."""

from contextlib import suppress

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, DataFrameReader
from pyspark.sql.types import StructType

from dcbms.engine.spark.base import SparkEngine, as_uri, decode_path, spark_path, without_scheme
from dcbms.engine.spark.column_types import table_fields
from dcbms.engine.spark.errors import analyse_frame, spark_errors, unlogged_queries
from dcbms.io.allow_list import VERIFY_PAGES
from dcbms.io.listing import DataFile, Listing

FEW_PATHS = 32  # given more paths than this, Spark starts a job with a task for each


def catalog_frame(engine: SparkEngine, table: str | None, query: str | None) -> DataFrame:
    """Return the rows of a table in the session's catalog, or else those of a query."""
    with spark_errors():
        if table:
            return analyse_frame(engine.session.table(table))
        return analyse_frame(engine.query(str(query).rstrip("; \n")))


def make_reader(engine: SparkEngine, kind: str) -> DataFrameReader:
    """Make Spark's reader of any format, set to find the columns that only some files have."""
    reader = engine.session.read.format(kind)
    if kind == "parquet":
        reader = reader.option(VERIFY_PAGES, True)
    return reader.option("mergeSchema", True) if kind in ("parquet", "orc") else reader


def load_files(engine: SparkEngine, reader: DataFrameReader, listing: Listing) -> DataFrame:
    """Load just these files: by the user's own paths or their folder, if those hold no others."""
    files = listing.files
    bases = {file.base for file in files}
    if len(bases) == 1:
        reader = reader.option("basePath", as_uri(files[0].base))
    folders = listing.roots or (tuple(bases) if len(files) > FEW_PATHS else ())
    if 0 < len(folders) <= FEW_PATHS:
        with suppress(AnalysisException), unlogged_queries():
            frame = analyse_frame(reader.load(list(map(spark_path, folders))))
            wanted = sorted(without_scheme(file.entry.location) for file in files)
            if sorted(map(decode_path, engine.input_files(frame))) == wanted:
                return frame
    return reader.load([spark_path(file.entry.location) for file in files])


def with_partition_types(schema: StructType, partitions: pa.Schema) -> StructType:
    """Give partition columns the whole table's types, which some of its folders may not show."""
    typed = {field.name.lower(): field for field in table_fields(partitions)}
    return StructType([typed.get(field.name.lower(), field) for field in schema])


def table_root(file: DataFile) -> str:
    """Return what to cut from Spark's path of a file to leave its name within the table."""
    return without_scheme(file.entry.location).removesuffix(file.name)

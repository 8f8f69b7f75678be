"""Parquet files that dcbms has listed, read by Spark's own reader.

That reader cannot merge types that drift between files. So files that store a column in another
type than the table's are read by themselves and cast, and the frames are then put together. Most
tables are one such group, whose frame is the one that Spark's user would have made.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.types import DataType, StructField, StructType

from dcbms.engine.spark.base import SparkEngine, spark_path, without_scheme
from dcbms.engine.spark.column_types import spark_decodes, spark_infers, table_fields
from dcbms.engine.spark.errors import spark_errors
from dcbms.engine.spark.frame import FrameTable, add_place, arrow_schema, column
from dcbms.engine.spark.readers import load_files, make_reader, table_root
from dcbms.engine.spark.where import filter_frame
from dcbms.io.listing import DataFile, Listing
from dcbms.io.parquet import ParquetFooter
from dcbms.io.source import Source

Fields = dict[str, StructField]
"""Columns by their names, which are in lower case unless the session is case-sensitive."""


def spark_reads(listing: Listing, footers: Sequence[ParquetFooter]) -> bool:
    """Return whether Spark can open these Parquet files, and decode all of their columns."""
    if any(":" in without_scheme(file.entry.location) for file in listing.files):
        return False  # Hadoop takes the start of such a name for a scheme
    footer_of_schema = {footer.schema: footer for footer in footers}
    return all(spark_decodes(footer.fields()) for footer in footer_of_schema.values())


@spark_errors()
def parquet_table(
    engine: SparkEngine,
    listing: Listing,
    footers: Sequence[ParquetFooter],
    source: Source,
    where: str | None,
    *,
    infer: bool,
) -> FrameTable:
    """Open the rows of a source's files that meet `where`.

    With `infer`, Spark is asked for the columns' types, which may not be those that pyarrow sees.
    """
    fold: Callable[[str], str] = str if engine.is_case_sensitive else str.lower
    merged = {field.name.lower(): field.dataType for field in table_fields(source.schema)}
    partitions = {fold(field.name): field for field in table_fields(listing.partitions)}
    wanted: Fields = {}
    drifts: dict[object, tuple[tuple[str, DataType], ...]] = {}  # for each kind of footer
    groups: dict[tuple[tuple[tuple[str, DataType], ...], str], list[DataFile]] = {}
    for file, footer in zip(listing.files, footers, strict=True):
        kind = footer.schema, footer.doubts
        if kind not in drifts:
            stored = {}
            for own, table_field in _stored_fields(engine, file, footer, merged, infer):
                key = fold(own.name)
                if wanted.setdefault(key, table_field).dataType != own.dataType:
                    stored[key] = own.dataType
            drifts[kind] = tuple(pair for pair in stored.items() if pair[0] not in partitions)
        groups.setdefault((drifts[kind], file.base if partitions else ""), []).append(file)
    wanted |= partitions

    frames = []
    for (drift, _), files in groups.items():
        frame = _load_group(engine, listing.only(files), wanted, dict(drift))
        frames.append(add_place(filter_frame(frame, where)))  # so `where` does not see the places
    union = reduce(lambda first, second: first.unionAll(second), frames)

    fields, sparks = {field.name: field for field in source.schema}, arrow_schema(engine, union)
    for field in wanted.values():
        if field.name not in fields or field.dataType != merged[field.name.lower()]:
            fields[field.name] = sparks.field(field.name)
    schema = pa.schema(fields.values(), source.schema.metadata)
    root = table_root(listing.files[0])
    return FrameTable(
        union, engine, root=root, schema=schema, files=source.files, notes=source.notes
    )


def _stored_fields(
    engine: SparkEngine,
    file: DataFile,
    footer: ParquetFooter,
    merged: dict[str, DataType],
    infer: bool,
) -> list[tuple[StructField, StructField]]:
    """Return each usable column of a file as it is stored there, and as the table would have it."""
    schema, inferred = footer.fields(), {}
    if infer and spark_infers(schema):
        sparks = engine.session.read.parquet(spark_path(file.entry.location)).schema
        inferred = {field.name: field for field in sparks}
    pairs = []
    for field in table_fields(schema):
        common, own = merged.get(field.name.lower()), inferred.get(field.name, field)
        if common is not None:
            pairs.append((own, own if common == field.dataType else StructField(own.name, common)))
    return pairs


def _load_group(
    engine: SparkEngine, listing: Listing, wanted: Fields, drift: dict[str, DataType]
) -> DataFrame:
    """Load files that store the columns in `drift` in those types, and cast them to the table's."""
    stored = [StructField(f.name, drift[key]) if key in drift else f for key, f in wanted.items()]
    frame = load_files(engine, make_reader(engine, "parquet").schema(StructType(stored)), listing)
    columns = [
        column(f.name).cast(f.dataType).alias(f.name) if key in drift else column(f.name)
        for key, f in wanted.items()
    ]
    return frame.select(*columns)

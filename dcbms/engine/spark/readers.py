"""Making DataFrames of files and tables, for the work that only Spark SQL can do.

Spark's own reader loads the files that it can decode. The rest, such as CSV files, pandas frames
and Parquet with unusual types, are decoded by dcbms's readers on the executors. Arrow has more
types than Spark, so each column is given a portable type: one that every supported Spark has, and
that keeps the values.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import pyarrow as pa
from pyarrow import types
from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import Column, DataFrame, DataFrameReader
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_type
from pyspark.sql.types import DataType, StructField, StructType

from dcbms.engine.base import PieceTable, Task
from dcbms.engine.spark.base import SparkEngine, as_uri, decode_path, spark_path, without_scheme
from dcbms.engine.spark.errors import analyse_frame, first_line, spark_errors, unlogged_queries
from dcbms.engine.spark.frame import FILE, ROW, FrameTable, add_place, column
from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.io.listing import DataFile, Listing
from dcbms.io.parquet import ParquetFooter
from dcbms.io.parquet_schema import SparkField, special_fields
from dcbms.io.source import PROBLEM, Source

_FEW_FILES = 32  # given more paths than this, Spark starts a job with a task for each

_SIGNED_FOR_UNSIGNED = {8: pa.int16(), 16: pa.int32(), 32: pa.int64(), 64: pa.decimal128(20)}
_PORTABLE_ALREADY = (
    types.is_boolean,
    types.is_signed_integer,
    types.is_float32,
    types.is_float64,
    types.is_string,
    types.is_decimal128,
)
_UNREADABLE_IN_PARQUET = (
    types.is_float16,
    types.is_duration,
    types.is_decimal256,
    types.is_null,
    types.is_time,
    types.is_fixed_size_binary,
    lambda kind: types.is_timestamp(kind) and kind.unit == "ns",
)


# Spark's types for Arrow's.


def _portable_type(kind: pa.DataType) -> pa.DataType | None:
    """Return the Arrow type in which such values travel to Spark, or None if there is none."""
    kind = _storage_type(kind)
    if any(test(kind) for test in _PORTABLE_ALREADY):
        return kind
    if types.is_null(kind) or types.is_time(kind):
        return pa.string()
    if types.is_unsigned_integer(kind):
        return _SIGNED_FOR_UNSIGNED[kind.bit_width]
    if types.is_float16(kind):
        return pa.float32()
    if types.is_decimal(kind):
        return pa.decimal128(kind.precision, kind.scale) if kind.precision <= 38 else pa.float64()
    if types.is_timestamp(kind):
        return pa.timestamp("us", "UTC" if kind.tz else None)
    if types.is_date(kind):
        return pa.date32()
    if types.is_duration(kind):
        return pa.duration("us")
    if "binary" in str(kind) and not kind.num_fields:  # any of Arrow's types of bytes
        return pa.binary()
    inner = [_portable_type(part) for part in _inner_types(kind)]
    if not inner or any(part is None for part in inner):
        return None
    if types.is_struct(kind):
        return pa.struct(zip((field.name for field in kind), inner, strict=True))
    return pa.map_(*inner) if types.is_map(kind) else pa.list_(inner[0])


def _storage_type(kind: pa.DataType) -> pa.DataType:
    """Return the plain type of the values, without an extension type or an encoding around it."""
    return arrow_types.plain(getattr(kind, "storage_type", kind))


def _inner_types(kind: pa.DataType) -> list[pa.DataType]:
    """List the types directly within a struct, map or list. Other types have none."""
    if types.is_map(kind):
        return [kind.key_type, kind.item_type]
    if types.is_struct(kind):
        return [field.type for field in kind]
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return [kind.value_type]
    return []


def _is_readable_in_parquet(kind: pa.DataType) -> bool:
    """Return whether every supported Spark decodes this type, and all the types within it."""
    kind = _storage_type(kind)
    if any(test(kind) for test in _UNREADABLE_IN_PARQUET):
        return False
    return all(map(_is_readable_in_parquet, _inner_types(kind)))


def spark_type(kind: pa.DataType) -> DataType:
    """Return the type that a column of this Arrow type has in a DataFrame."""
    return from_arrow_type(_portable_type(kind), prefer_timestamp_ntz=True)


def portable_fields(schema: pa.Schema) -> pa.Schema:
    """Return the columns that can travel in a DataFrame."""
    readable = [field for field in schema if PROBLEM not in (field.metadata or {})]
    return pa.schema(field for field in readable if _portable_type(field.type) is not None)


def spark_decodes(schema: pa.Schema) -> bool:
    """Return whether every supported Spark can read all columns of a Parquet file's schema."""
    declared = special_fields(schema)
    undeclared = [field for field in schema if field.name.lower() not in declared]
    return all(_is_readable_in_parquet(field.type) for field in undeclared)


def _parse_declared_field(declared: SparkField | None) -> StructField | None:
    """Return a column as Spark declared it in a file, if this version of Spark knows its type."""
    if declared:
        # Reading the form of a user's own type would run the code that is pickled in it.
        with suppress(Exception):
            if "serializedClass" not in str(declared) and _names_only_spark_classes(declared):
                return StructField.fromJson(declared | {"nullable": True})
    return None


def _names_only_spark_classes(form: object) -> bool:
    """Return whether every Python class in the JSON form of a type is one of PySpark's."""
    if isinstance(form, dict):
        if "pyClass" in form and not str(form["pyClass"]).startswith("pyspark."):
            return False
        return all(map(_names_only_spark_classes, form.values()))
    if isinstance(form, list):
        return all(map(_names_only_spark_classes, form))
    return True


# Conditions.


def filter_frame(frame: DataFrame, where: str | None) -> DataFrame:
    """Keep the rows that meet a condition, and raise at once if it is not valid for them."""
    if where is None:
        return frame
    with spark_errors():
        analyse_frame(frame)  # so that the frame's own errors are not blamed on `where`
        try:
            return analyse_frame(frame.where(sql.expr(where)))
        except (AnalysisException, ParseException) as error:
            cause = first_line(error)
            raise DcbmsError(f"`where` is not a condition on this table: {cause}") from None


def prune_listing(engine: SparkEngine, listing: Listing, where: str) -> Listing | None:
    """Keep the files that meet a condition on partition columns, or return None if it needs more.

    Spark tests a small frame that has one row for each partition.
    """
    keys = [tuple(file.partition.values()) for file in listing.files]
    distinct = list(dict.fromkeys(keys))
    rows = []
    for index, key in enumerate(distinct):
        # Values go as text, which Spark casts as it would the folder names.
        texts = [value.cast(pa.string()).as_py() for value in key]
        rows.append((index, *texts))
    with spark_errors():
        names = ", ".join(f"c{i} string" for i in range(len(listing.partitions)))
        casts = [
            sql.col(f"c{i}").cast(spark_type(field.type)).alias(field.name)
            for i, field in enumerate(listing.partitions)
        ]
        frame = engine.session.createDataFrame(rows, f"{ROW} long, {names}").select(ROW, *casts)
        try:
            analyse_frame(frame.agg(sql.max(sql.expr(where))))  # which refuses a random condition
            frame = analyse_frame(frame.where(sql.expr(where)))
        except (AnalysisException, ParseException):
            return None
        kept = {distinct[index] for (index,) in engine.rows(frame.select(ROW))}
    files = [file for file, key in zip(listing.files, keys, strict=True) if key in kept]
    return listing.only(files)


def _may_use_column(where: str, name: str) -> bool:
    if re.search(r"[(,.]\s*\*|\*\s*[,)]", where):  # every column, as in hash(*)
        return True
    return name.lower().replace("`", "``") in where.lower()


# Spark's own readers.


def catalog_frame(engine: SparkEngine, table: str | None, query: str | None) -> DataFrame:
    """Return the rows of a table in the session's catalog, or else those of a query."""
    with spark_errors():
        if table:
            return analyse_frame(engine.session.table(table))
        return analyse_frame(engine.query(str(query).rstrip("; \n")))


def make_reader(engine: SparkEngine, kind: str) -> DataFrameReader:
    """Make Spark's reader of any format, set to find the columns that only some files have."""
    reader = engine.session.read.format(kind)
    return reader.option("mergeSchema", True) if kind in ("parquet", "orc") else reader


def load_files(
    engine: SparkEngine, reader: DataFrameReader, files: Sequence[DataFile]
) -> DataFrame:
    """Load just these files. Naming their folder is much quicker, if it holds no others."""
    one_folder = len({file.base for file in files}) == 1
    if one_folder:
        reader = reader.option("basePath", as_uri(files[0].base))
    if one_folder and len(files) > _FEW_FILES:
        with suppress(AnalysisException), unlogged_queries():
            frame = analyse_frame(reader.load(spark_path(files[0].base)))
            wanted = {without_scheme(file.entry.location) for file in files}
            if set(map(decode_path, engine.input_files(frame))) == wanted:
                return frame
    return reader.load([spark_path(file.entry.location) for file in files])


def table_root(file: DataFile) -> str:
    """Return what to cut from Spark's path of a file to leave its name within the table."""
    return without_scheme(file.entry.location).removesuffix(file.name)


def spark_reads(listing: Listing, footers: Sequence[ParquetFooter]) -> bool:
    """Return whether Spark can open these Parquet files, and decode all of their columns."""
    if any(":" in without_scheme(file.entry.location) for file in listing.files):
        return False  # Hadoop takes the start of such a name for a scheme
    footer_of_schema = {footer.schema: footer for footer in footers}
    return all(spark_decodes(footer.fields()) for footer in footer_of_schema.values())


def parquet_frame(
    engine: SparkEngine, listing: Listing, footers: Sequence[ParquetFooter], schema: pa.Schema
) -> DataFrame:
    """Read Parquet files with Spark's own reader, as a frame of the table's `schema`.

    That reader cannot merge types that drift between files. So the files of each schema and folder
    are read by themselves and cast, and the frames are then put together.
    """
    groups: dict[tuple[bytes, str], tuple[ParquetFooter, list[DataFile]]] = {}
    for file, footer in zip(listing.files, footers, strict=True):
        _, files = groups.setdefault((footer.schema, file.base), (footer, []))
        files.append(file)
    declared = {name: _parse_declared_field(form) for name, form in special_fields(schema).items()}
    portable = set(portable_fields(schema).names)

    def spark_field(field: pa.Field) -> StructField:
        own = declared.get(field.name.lower())
        if own:
            return StructField(field.name, own.dataType, metadata=own.metadata)
        return StructField(field.name, spark_type(field.type))

    wanted = [
        spark_field(field)
        for field in schema
        if field.name in portable or declared.get(field.name.lower())
    ]
    partition_names = {name.lower() for name in listing.partitions.names}
    stored_names = {field.name.lower() for field in wanted} - partition_names
    frames = []
    with spark_errors():
        for footer, files in groups.values():
            stored = [field for field in footer.fields() if field.name.lower() in stored_names]
            fields = [spark_field(field) for field in (*stored, *listing.partitions)]
            reader = engine.session.read.format("parquet").schema(StructType(fields))
            frame = add_place(load_files(engine, reader, files))
            place = [FILE, ROW] if FILE in frame.columns else []
            frames.append(frame.select(*_cast_columns(fields, wanted), *place))
        union = frames[0]
        for frame in frames[1:]:
            union = union.unionAll(frame)
        return union


def _cast_columns(present: Sequence[StructField], wanted: Sequence[StructField]) -> list[Column]:
    """Make the wanted columns from those that some files have, with nulls for any they lack."""
    by_name = {field.name.lower(): field for field in present}
    columns = []
    for field in wanted:
        found = by_name.get(field.name.lower())
        if found is None:
            values = sql.lit(None).cast(field.dataType)
        elif found.dataType == field.dataType:
            values = column(found.name)
        else:
            values = column(found.name).cast(field.dataType)
        columns.append(values.alias(field.name))
    return columns


# dcbms's own readers, on the executors.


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
            columns.append(plain.cast(_portable_type(plain.type), safe=False))
        columns.append(pa.repeat(batch.file, len(batch.data)))
        columns.append(pa.array(batch.positions, pa.int64()))
        yield pa.record_batch(columns, [*task.schema.names, FILE, ROW])


class FilteredPieces(FrameTable):
    """The rows of a source that meet a condition which only Spark can apply."""

    def __init__(self, source: Source, engine: SparkEngine, where: str) -> None:
        self._source = source
        self._where = where
        frame = filter_frame(piece_frame(engine, source), where)
        super().__init__(
            frame, engine, root="", schema=source.schema, files=source.files, notes=source.notes
        )

    def frame_with(self, columns: Sequence[str]) -> DataFrame:
        # Spark cannot tell Python which columns it needs, so the others are left out here.
        names = set(columns)

        def is_needed(name: str) -> bool:
            return name in names or _may_use_column(self._where, name)

        return piece_frame(self.engine, self._source, is_needed).where(sql.expr(self._where))

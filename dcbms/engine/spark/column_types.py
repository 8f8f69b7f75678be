"""Spark's types for Arrow's.

Arrow has more types than Spark, so each column is given a portable type: one that every supported
Spark has, and that keeps the values.
"""

from contextlib import suppress

import pyarrow as pa
from pyarrow import types
from pyspark.sql.pandas.types import from_arrow_type
from pyspark.sql.types import DataType, StructField

from dcbms.io import arrow_types
from dcbms.io.parquet_schema import SparkField, special_fields
from dcbms.io.source import PROBLEM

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


def portable_type(kind: pa.DataType) -> pa.DataType | None:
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
    inner = [portable_type(part) for part in _inner_types(kind)]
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
    return from_arrow_type(portable_type(kind), prefer_timestamp_ntz=True)


def portable_fields(schema: pa.Schema) -> pa.Schema:
    """Return the columns that can travel in a DataFrame."""
    readable = [field for field in schema if PROBLEM not in (field.metadata or {})]
    return pa.schema(field for field in readable if portable_type(field.type) is not None)


def table_fields(schema: pa.Schema) -> list[StructField]:
    """Return the columns that a DataFrame of these files can have, as Spark declared them if so."""
    declared, portable = special_fields(schema), set(portable_fields(schema).names)
    fields = []
    for field in schema:
        own = _parse_declared_field(declared.get(field.name.lower()))
        if own:
            fields.append(StructField(field.name, own.dataType, metadata=own.metadata))
        elif field.name in portable:
            fields.append(StructField(field.name, spark_type(field.type)))
    return fields


def spark_decodes(schema: pa.Schema) -> bool:
    """Return whether every supported Spark can read all columns of a Parquet file's schema."""
    declared = special_fields(schema)
    undeclared = [field for field in schema if field.name.lower() not in declared]
    return all(_is_readable_in_parquet(field.type) for field in undeclared)


def spark_infers(schema: pa.Schema) -> bool:
    """Return whether Spark can safely be asked for its own schema of a file that it decodes."""
    is_distinct = len(set(map(str.lower, schema.names))) == len(schema)
    return is_distinct and all(map(_parse_declared_field, special_fields(schema).values()))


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

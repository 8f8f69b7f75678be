"""Spark's types for Arrow's, which are more numerous."""

from contextlib import suppress

import pyarrow as pa
from pyarrow import types
from pyspark.sql.pandas.types import from_arrow_type
from pyspark.sql.types import DataType, StructField

from dcbms.io import arrow_types
from dcbms.io.parquet.spark_types import SparkField, special_fields
from dcbms.io.source import PROBLEM

_SIGNED = {8: pa.int16(), 16: pa.int32(), 32: pa.int64(), 64: pa.decimal128(20)}
_ALIKE = (
    types.is_boolean,
    types.is_signed_integer,
    types.is_float32,
    types.is_float64,
    types.is_string,
    types.is_decimal128,
)


def carrier(kind: pa.DataType) -> pa.DataType | None:
    """A type that every supported Spark has and that keeps the values; None if there is none."""
    kind = arrow_types.plain(getattr(kind, "storage_type", kind))
    if any(test(kind) for test in _ALIKE):
        return kind
    if types.is_null(kind) or types.is_time(kind):
        return pa.string()
    if types.is_unsigned_integer(kind):
        return _SIGNED[kind.bit_width]
    if types.is_float16(kind):
        return pa.float32()
    if types.is_decimal(kind):
        return pa.decimal128(kind.precision, kind.scale) if kind.precision <= 38 else pa.float64()
    if types.is_timestamp(kind):
        return pa.timestamp("us", "UTC" if kind.tz else None)
    if types.is_date(kind) or types.is_duration(kind):
        return pa.date32() if types.is_date(kind) else pa.duration("us")
    if _is_bytes(kind):
        return pa.binary()
    inner = [carrier(part) for part in _parts(kind)]
    if not inner or any(part is None for part in inner):
        return None
    if types.is_struct(kind):
        return pa.struct(zip((field.name for field in kind), inner, strict=True))
    return pa.map_(*inner) if types.is_map(kind) else pa.list_(inner[0])


def _is_bytes(kind: pa.DataType) -> bool:
    return "binary" in str(kind) and not kind.num_fields


def _parts(kind: pa.DataType) -> list[pa.DataType]:
    """The types within a struct, map or list."""
    if types.is_map(kind):
        return [kind.key_type, kind.item_type]
    if types.is_struct(kind):
        return [field.type for field in kind]
    listed = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return [kind.value_type] if listed else []


def _leaves(kind: pa.DataType) -> list[pa.DataType]:
    kind = arrow_types.plain(getattr(kind, "storage_type", kind))
    return [leaf for part in _parts(kind) for leaf in _leaves(part)] or [kind]


def to_carrier(values: pa.Array) -> pa.Array:
    """These values in the type that carries them."""
    values = getattr(values, "storage", values)
    return values.cast(carrier(values.type), safe=False)


def spark_type(kind: pa.DataType) -> DataType:
    return from_arrow_type(carrier(kind), prefer_timestamp_ntz=True)


def special_field(declared: SparkField | None) -> StructField | None:
    """A column as Spark once declared it, if this version of Spark knows its type."""
    if declared:
        # Reading the form of a user's own type would run the code that is pickled in it.
        with suppress(Exception):
            if "serializedClass" not in str(declared) and _only_sparks_classes(declared):
                return StructField.fromJson(declared | {"nullable": True})
    return None


def _only_sparks_classes(form: object) -> bool:
    if isinstance(form, dict):
        own = str(form.get("pyClass", "pyspark.")).startswith("pyspark.")
        return own and all(map(_only_sparks_classes, form.values()))
    return not isinstance(form, list) or all(map(_only_sparks_classes, form))


def carried(schema: pa.Schema) -> pa.Schema:
    """The columns that can travel in a DataFrame."""
    return pa.schema(
        f for f in schema if PROBLEM not in (f.metadata or {}) and carrier(f.type) is not None
    )


def spark_decodes(schema: pa.Schema) -> bool:
    """Whether every supported Spark can read all columns of a Parquet file with this schema."""
    special = special_fields(schema)
    return not any(
        types.is_float16(k) or types.is_duration(k) or types.is_decimal256(k) or types.is_null(k)
        or types.is_time(k) or types.is_fixed_size_binary(k)
        or (types.is_timestamp(k) and k.unit == "ns")
        for field in schema if field.name.lower() not in special
        for k in _leaves(field.type)
    )  # fmt: skip

"""Types that a Parquet file states and that pyarrow drops: INT96, intervals, variants and so on.

Spark keeps its own schema in the footer. The fields of it that Arrow cannot express are carried in
the metadata of a table's schema, so that they can be written again.
"""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import types

_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_SPECIAL_FIELDS = b"dcbms.special_fields"
_SPECIAL = re.compile(r'[Tt]ype": "(interval |variant"|geometry\(|geography\(|udt")')
_DAY_TIME = re.compile(r"interval (day|hour|minute|second)")
_SHAPE = re.compile(r"(Geometry|Geography)\(crs=(.*?)(?:, algorithm=(\w+))?\)", re.DOTALL)
_NAMES = {
    pa.bool_(): "boolean",
    pa.int8(): "byte",
    pa.int16(): "short",
    pa.int32(): "integer",
    pa.int64(): "long",
    pa.float32(): "float",
    pa.float64(): "double",
    pa.string(): "string",
    pa.binary(): "binary",
    pa.date32(): "date",
}

SparkField = dict[str, Any]
"""A column in Spark's JSON form: its name, type, nullable and metadata."""


def stored_schema(parquet: pq.ParquetFile) -> pa.Schema:
    """A file's columns as Spark understands them."""
    leaves = [parquet.schema.column(index) for index in range(len(parquet.schema))]
    schema = parquet.schema_arrow.remove_metadata()
    special = _annotated(parquet, leaves) | _declared(parquet.metadata.metadata or {})
    int96 = [leaf.physical_type == "INT96" for leaf in leaves]
    if not special and not any(int96):
        return schema
    fields, flags = [], iter(int96)
    for field in schema:
        kind = _with_instants(field.type, flags)
        declared = special.get(field.name.lower(), {}).get("type")
        interval = kind == pa.int64() and _DAY_TIME.match(str(declared))
        fields.append(field.with_type(pa.duration("us") if interval else kind))
    return with_special_fields(pa.schema(fields), special)


def _declared(metadata: dict[bytes, bytes]) -> dict[str, SparkField]:
    try:
        fields = json.loads(metadata[_SPARK_SCHEMA])["fields"]
        return {f["name"].lower(): f for f in fields if _SPECIAL.search(json.dumps(f))}
    except (KeyError, TypeError, ValueError):
        return {}


def _annotated(parquet: pq.ParquetFile, leaves: Sequence[pq.ColumnSchema]) -> dict[str, SparkField]:
    """The shapes and variants that Parquet's own annotations show, whoever wrote the file."""
    kinds = {}
    for leaf in leaves:
        stored_as_bytes = leaf.physical_type == "BYTE_ARRAY" and leaf.path == leaf.name
        if stored_as_bytes and (shape := _SHAPE.fullmatch(str(leaf.logical_type))):
            edges = f", {(shape[3] or 'spherical').upper()}" if shape[1] == "Geography" else ""
            kinds[leaf.name] = f"{shape[1].lower()}({shape[2] or 'OGC:CRS84'}{edges})"
    if any(leaf.path.endswith(".metadata") for leaf in leaves):
        groups = r"^  \w+ group field_id=\S+ (.*) \(Variant\(\d+\)\) \{$"
        kinds |= dict.fromkeys(re.findall(groups, str(parquet.schema), re.MULTILINE), "variant")
    return {name.lower(): _field(name, kind) for name, kind in kinds.items()}


def _with_instants(kind: pa.DataType, int96: Iterator[bool]) -> pa.DataType:
    """INT96 is an instant. `int96` has a flag for each of Parquet's leaves, in order."""

    def converted(field: pa.Field) -> pa.Field:
        return field.with_type(_with_instants(field.type, int96))

    if isinstance(kind, pa.BaseExtensionType):
        _with_instants(kind.storage_type, int96)
        return kind
    if not kind.num_fields:
        return pa.timestamp("us", "UTC") if next(int96, False) and not kind.tz else kind
    if types.is_map(kind):
        return pa.map_(converted(kind.key_field), converted(kind.item_field), kind.keys_sorted)
    inner = [converted(kind.field(index)) for index in range(kind.num_fields)]
    if types.is_struct(kind):
        return pa.struct(inner)
    return kind if inner[0] == kind.field(0) else pa.list_(inner[0])


def special_fields(schema: pa.Schema) -> dict[str, SparkField]:
    """The columns whose type only Spark's form can express, by their names in lower case."""
    return dict(json.loads((schema.metadata or {}).get(_SPECIAL_FIELDS, "{}")))


def with_special_fields(schema: pa.Schema, special: dict[str, SparkField]) -> pa.Schema:
    return schema.with_metadata({_SPECIAL_FIELDS: json.dumps(special)}) if special else schema


def shared_special_fields(schemas: Sequence[pa.Schema]) -> dict[str, SparkField]:
    """The special fields whose type is the same in all files that have the column."""
    specials = list(map(special_fields, schemas))
    shared = {key: field for own in specials for key, field in own.items()}
    for schema, own in zip(schemas, specials, strict=True):
        for key in shared.keys() & map(str.lower, schema.names):
            if own.get(key, {}).get("type") != shared[key]["type"]:
                del shared[key]
    return shared


class _Shape(pa.ExtensionType):  # type: ignore[misc]
    """GeoArrow's well-known binary, which pyarrow writes as GEOMETRY or GEOGRAPHY."""

    def __init__(self, details: bytes) -> None:
        self._details = details
        super().__init__(pa.binary(), "geoarrow.wkb")

    def __arrow_ext_serialize__(self) -> bytes:
        return self._details

    @classmethod
    def __arrow_ext_deserialize__(cls, storage_type: pa.DataType, details: bytes) -> "_Shape":
        return cls(details)


def schema_to_write(schema: pa.Schema, special: dict[str, SparkField]) -> pa.Schema:
    """The schema with which pyarrow writes a file in which these fields keep their types."""
    if not special.keys() & map(str.lower, schema.names):
        return schema
    fields, declared = [], []
    for field in schema:
        own = special.get(field.name.lower()) or _field(field.name, _spark_form(field.type))
        declared.append(own | {"name": field.name, "nullable": True})
        shape = re.fullmatch(r"geometry\((.*)\)|geography\((.*), (\w+)\)", str(own["type"]))
        if shape and field.type == pa.binary():
            details = (
                {"crs": shape[1]} if shape[1] else {"crs": shape[2], "edges": shape[3].lower()}
            )
            field = field.with_type(_Shape(json.dumps(details).encode()))
        fields.append(field)
    text = json.dumps({"type": "struct", "fields": declared})
    return pa.schema(fields, None if 'ype": null' in text else {_SPARK_SCHEMA: text})


def _field(name: str, kind: object) -> SparkField:
    return {"name": name, "type": kind, "nullable": True, "metadata": {}}


def _spark_form(kind: pa.DataType) -> object:
    """An ordinary type in Spark's JSON form; None where Spark has no such type."""
    if types.is_timestamp(kind) and kind.unit != "ns":
        return "timestamp" if kind.tz else "timestamp_ntz"
    if types.is_decimal128(kind):
        return f"decimal({kind.precision},{kind.scale})"
    if types.is_map(kind):
        key, value = _spark_form(kind.key_type), _spark_form(kind.item_type)
        return {"type": "map", "keyType": key, "valueType": value, "valueContainsNull": True}
    if types.is_list(kind):
        return {"type": "array", "elementType": _spark_form(kind.value_type), "containsNull": True}
    if types.is_struct(kind):
        return {"type": "struct", "fields": [_field(f.name, _spark_form(f.type)) for f in kind]}
    return _NAMES.get(kind)

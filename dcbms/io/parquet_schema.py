"""The schema of a Parquet table, as Spark understands it.

A file may state types that pyarrow drops: INT96, intervals, variants, geometries and so on. Spark
keeps its own schema in the footer. The fields of it that Arrow cannot express are called special
here. They are carried in the metadata of a table's schema, so that they can be written again.

The files of one table may differ in their columns, and `merge_schemas` gives the table's own.
"""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import types

from dcbms.io import arrow_types
from dcbms.io.allow_list import SPARK_SCHEMA, Doubt, field_doubts, footer_doubts
from dcbms.io.source import MISSING_FROM, with_problem
from dcbms.text import counted, listed

_SPECIAL_FIELDS = b"dcbms.special_fields"
_SPECIAL = re.compile(r'[Tt]ype": "(interval |variant"|geometry\(|geography\(|udt")')
_DAY_TIME = re.compile(r"interval (day|hour|minute|second)")
_GEOSPATIAL = re.compile(r"(Geometry|Geography)\(crs=(.*?)(?:, algorithm=(\w+))?\)", re.DOTALL)
_SPARK_NAMES = {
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
    """Return one file's columns as Spark understands them."""
    leaves = [parquet.schema.column(index) for index in range(len(parquet.schema))]
    schema = parquet.schema_arrow.remove_metadata()
    special = _annotated_fields(parquet, leaves)
    special |= {
        f["name"].lower(): f for f in _declared_fields(parquet) if _SPECIAL.search(json.dumps(f))
    }
    int96 = [leaf.physical_type == "INT96" for leaf in leaves]
    if not special and not any(int96):
        return schema
    fields, flags = [], iter(int96)
    for field in schema:
        kind = _with_instants(field.type, flags)
        declared = special.get(field.name.lower(), {}).get("type")
        if kind == pa.int64() and _DAY_TIME.match(str(declared)):
            kind = pa.duration("us")
        fields.append(field.with_type(kind))
    return _with_special_fields(pa.schema(fields), special)


def _declared_fields(parquet: pq.ParquetFile) -> list[SparkField]:
    """Return the columns of the schema that Spark has left in a footer, if it has."""
    try:
        fields = json.loads((parquet.metadata.metadata or {})[SPARK_SCHEMA.encode()])["fields"]
        return [field for field in fields if isinstance(field["name"], str)]
    except (KeyError, TypeError, ValueError):
        return []


def find_doubts(parquet: pq.ParquetFile) -> tuple[Doubt, ...]:
    """List what one file's footer has that is not on the allow-list."""
    leaves = [parquet.schema.column(index) for index in range(len(parquet.schema))]
    names, annotated = set(parquet.schema_arrow.names), _annotated_fields(parquet, leaves)
    logical_types = [
        (
            leaf.path if leaf.path in names else leaf.path.partition(".")[0],
            "TIMESTAMP" if leaf.physical_type == "INT96" else leaf.logical_type.type,
        )
        for leaf in leaves
        if leaf.path.lower() not in annotated
    ]
    metadata = {
        key.decode(errors="replace"): value.decode(errors="replace")
        for key, value in (parquet.metadata.metadata or {}).items()
    }
    return *footer_doubts(metadata, logical_types), *field_doubts(_declared_fields(parquet))


def _annotated_fields(
    parquet: pq.ParquetFile, leaves: Sequence[pq.ColumnSchema]
) -> dict[str, SparkField]:
    """Find the geometries and variants that Parquet's own annotations show, whoever wrote them."""
    kinds = {}
    for leaf in leaves:
        if leaf.physical_type != "BYTE_ARRAY" or leaf.path != leaf.name:
            continue
        found = _GEOSPATIAL.fullmatch(str(leaf.logical_type))
        if not found:
            continue
        kind, crs, algorithm = found.groups()
        edges = f", {(algorithm or 'spherical').upper()}" if kind == "Geography" else ""
        kinds[leaf.name] = f"{kind.lower()}({crs or 'OGC:CRS84'}{edges})"
    if any(leaf.path.endswith(".metadata") for leaf in leaves):
        groups = r"^  \w+ group field_id=\S+ (.*) \(Variant\(\d+\)\) \{$"
        kinds |= dict.fromkeys(re.findall(groups, str(parquet.schema), re.MULTILINE), "variant")
    return {name.lower(): _spark_field(name, kind) for name, kind in kinds.items()}


def _with_instants(kind: pa.DataType, int96: Iterator[bool]) -> pa.DataType:
    """Put the INT96 timestamps within a type in UTC, since they are instants.

    `int96` has a flag for each of Parquet's leaves, in order, and this type's flags are consumed.
    """

    def convert(field: pa.Field) -> pa.Field:
        return field.with_type(_with_instants(field.type, int96))

    if isinstance(kind, pa.BaseExtensionType):
        _with_instants(kind.storage_type, int96)  # only to consume its flags
        return kind
    if not kind.num_fields:
        is_int96 = next(int96, False)
        return pa.timestamp("us", "UTC") if is_int96 and not kind.tz else kind
    if types.is_map(kind):
        return pa.map_(convert(kind.key_field), convert(kind.item_field), kind.keys_sorted)
    inner = [convert(kind.field(index)) for index in range(kind.num_fields)]
    if types.is_struct(kind):
        return pa.struct(inner)
    return kind if inner[0] == kind.field(0) else pa.list_(inner[0])


def special_fields(schema: pa.Schema) -> dict[str, SparkField]:
    """Return the columns whose type only Spark's form can express, by name in lower case."""
    return dict(json.loads((schema.metadata or {}).get(_SPECIAL_FIELDS, "{}")))


def _with_special_fields(schema: pa.Schema, special: dict[str, SparkField]) -> pa.Schema:
    return schema.with_metadata({_SPECIAL_FIELDS: json.dumps(special)}) if special else schema


def _shared_special_fields(schemas: Sequence[pa.Schema]) -> dict[str, SparkField]:
    """Return the special fields whose type is the same in all files that have the column."""
    specials = list(map(special_fields, schemas))
    shared = {key: field for own in specials for key, field in own.items()}
    for schema, own in zip(schemas, specials, strict=True):
        for key in shared.keys() & map(str.lower, schema.names):
            if own.get(key, {}).get("type") != shared[key]["type"]:
                del shared[key]
    return shared


def merge_schemas(
    schemas: Sequence[tuple[pa.Schema, list[str]]], partitions: pa.Schema
) -> pa.Schema:
    """Return a table's schema from its files' schemas, each of which comes with those files' names.

    Columns are matched without regard to case, and get a type that holds the values of every file.
    A column that has no such type is marked with a problem, which matters only if it is used.
    """
    fields: dict[str, pa.Field] = {}
    holders: dict[str, list[int]] = {}  # for each column, the indices of the schemas that have it
    for index, (schema, files) in enumerate(schemas):
        for field in schema:
            key = field.name.lower()
            known = fields.get(key, field)
            having = holders.setdefault(key, [])
            kind = arrow_types.common_type(known.type, field.type)
            if index in having:
                problem = (
                    f"{files[0]!r} has two columns named {field.name!r}, but for upper and lower"
                    " case"
                )
                fields[key] = with_problem(known.name, problem)
            elif kind is None:
                _, first_files = schemas[having[0]]
                other = arrow_types.plain(field.type)
                problem = f"it is {known.type} in {first_files[0]!r} but {other} in {files[0]!r}"
                fields[key] = with_problem(known.name, problem)
            elif not (having and known.metadata):  # a problem that was found earlier stays
                fields[key] = pa.field(known.name, kind)
            having.append(index)
    for key, having in holders.items():
        lacking: list[str] = []
        for index, (_, files) in enumerate(schemas):
            if index not in having:
                lacking += files
        if lacking and not fields[key].metadata:
            note = f"{counted(len(lacking), 'file')} ({listed(lacking)})"
            fields[key] = fields[key].with_metadata({MISSING_FROM: note})
    fields.update({field.name.lower(): field for field in partitions})
    special = _shared_special_fields([schema for schema, _ in schemas])
    return _with_special_fields(pa.schema(fields.values()), special)


class _WellKnownBinary(pa.ExtensionType):  # type: ignore[misc]
    """GeoArrow's well-known binary, which pyarrow writes as GEOMETRY or GEOGRAPHY."""

    def __init__(self, details: bytes) -> None:
        self._details = details
        super().__init__(pa.binary(), "geoarrow.wkb")

    def __arrow_ext_serialize__(self) -> bytes:
        return self._details

    @classmethod
    def __arrow_ext_deserialize__(
        cls, storage_type: pa.DataType, details: bytes
    ) -> "_WellKnownBinary":
        return cls(details)


def schema_to_write(schema: pa.Schema, special: dict[str, SparkField]) -> pa.Schema:
    """Return the schema with which pyarrow writes a file where special fields keep their types."""
    if not special.keys() & map(str.lower, schema.names):
        return schema
    fields, declared = [], []
    for field in schema:
        own = special.get(field.name.lower()) or _spark_field(field.name, _spark_form(field.type))
        declared.append(own | {"name": field.name, "nullable": True})
        found = re.fullmatch(r"geometry\((.*)\)|geography\((.*), (\w+)\)", str(own["type"]))
        if found and field.type == pa.binary():
            geometry_crs, geography_crs, edges = found.groups()
            if geometry_crs:
                details = {"crs": geometry_crs}
            else:
                details = {"crs": geography_crs, "edges": edges.lower()}
            field = field.with_type(_WellKnownBinary(json.dumps(details).encode()))
        fields.append(field)
    text = json.dumps({"type": "struct", "fields": declared})
    if 'ype": null' in text:  # some "type", "elementType" or the like is one that Spark lacks
        return pa.schema(fields)
    return pa.schema(fields, {SPARK_SCHEMA: text})


def _spark_field(name: str, kind: object) -> SparkField:
    return {"name": name, "type": kind, "nullable": True, "metadata": {}}


def _spark_form(kind: pa.DataType) -> object:
    """Return an ordinary type in Spark's JSON form, or None where Spark has no such type."""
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
        return {
            "type": "struct",
            "fields": [_spark_field(f.name, _spark_form(f.type)) for f in kind],
        }
    return _SPARK_NAMES.get(kind)

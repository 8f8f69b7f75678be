"""The allow-list: all that is known to give the same rows and values in pyarrow as in Spark.

dcbms is fast because its tasks decode Parquet and apply `where` by themselves. They may do so only
if every step of Spark's plan, read option, changed setting, column type, footer key and key of a
field's metadata is listed here. Whatever is not listed goes to Spark, so a gap in the list costs
time, and never a wrong row. Give a new entry a case in tests/spark/agreement.py.

Where Spark cannot take over, a `Doubt` says what is at stake, and the table is refused only if that
touches the rows that were asked for.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from fnmatch import fnmatchcase
from typing import Any

import pyarrow as pa
from pyarrow import types


class NeedsSparkError(Exception):
    """Something is not on the allow-list. The message is a clause that says what."""


# Spark's plan of a DataFrame. Classes are named from `org.apache.spark.sql.` on.

PLAN_STEPS = "execution.ProjectExec", "execution.FilterExec"
FILE_SCAN = "execution.FileSourceScanExec"
FILE_FORMAT = "execution.datasources.parquet.ParquetFileFormat"
FILE_INDEXES = "execution.datasources.InMemoryFileIndex", "execution.datasources.CatalogFileIndex"

VERIFY_PAGES = "parquet.page.verify-checksum.enabled"
READ_OPTIONS = {
    # These choose files, which are taken from Spark's scan.
    "path",
    "paths",
    "basepath",
    "pathglobfilter",
    "recursivefilelookup",
    "modifiedafter",
    "modifiedbefore",
    # These change no value.
    "mergeschema",
    "compression",
    "serialization.format",
    VERIFY_PAGES,
}

# Conditions, as Spark has resolved them. Besides these there are AND, OR, NOT, IN and IS NULL.

COMPARISONS = {
    "EqualTo": "=",
    "LessThan": "<",
    "LessThanOrEqual": "<=",
    "GreaterThan": ">",
    "GreaterThanOrEqual": ">=",
}
_SIMPLE_TYPES = {
    "void": pa.null(),
    "boolean": pa.bool_(),
    "tinyint": pa.int8(),
    "smallint": pa.int16(),
    "int": pa.int32(),
    "bigint": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "string": pa.string(),  # without a collation
    "date": pa.date32(),
    "timestamp": pa.timestamp("us", "UTC"),
    "timestamp_ntz": pa.timestamp("us"),
}
_INTEGER_DIGITS = {8: 3, 16: 5, 32: 10, 64: 19}


def simple_type(name: str) -> pa.DataType:
    """Return Arrow's type for one of Spark's in which values are compared or partitioned."""
    decimal = re.fullmatch(r"decimal\((\d+),(\d+)\)", name)
    if decimal:
        return pa.decimal128(int(decimal[1]), int(decimal[2]))
    if name not in _SIMPLE_TYPES:
        raise NeedsSparkError(f"some values are of the type {name}")
    return _SIMPLE_TYPES[name]


def casts_alike(source: pa.DataType, target: pa.DataType) -> bool:
    """Tell whether Arrow's cast is Spark's in any mode and time zone. It can never overflow."""
    if types.is_integer(source) and types.is_integer(target):
        return bool(source.bit_width <= target.bit_width)
    if target == pa.float64():
        return bool(types.is_integer(source) or source == pa.float32())
    if types.is_integer(source) and types.is_decimal(target):
        source = pa.decimal128(_INTEGER_DIGITS[source.bit_width])
    if types.is_decimal(source) and types.is_decimal(target):
        return bool(0 <= target.scale - source.scale <= target.precision - source.precision)
    return (source, target) == (pa.date32(), pa.timestamp("us"))


# The session's settings.

_WATCHED_SETTINGS = "spark.sql.", "parquet.", "mapreduce.input."
_ANY_VALUE = [
    # dcbms follows these.
    "session.timeZone",
    "ansi.enabled",
    "sources.partitionColumnTypeInference.enabled",
    "parquet.mergeSchema",
    # These decide how work is split and run.
    "adaptive.*",
    "artifact.*",
    "autoBroadcastJoinThreshold",
    "broadcastTimeout",
    "cache.*",
    "cbo.*",
    "codegen.*",
    "connect.*",
    "constraintPropagation.enabled",
    "crossJoin.enabled",
    "defaultCacheStorageLevel",
    "execution.*",
    "files.m[ai][xn]Partition*",
    "files.openCostInBytes",
    "inMemoryColumnarStorage.*",
    "join.*",
    "leafNodeDefaultParallelism",
    "optimizer.*",
    "parquet.*Pushdown",
    "parquet.*VectorizedReader",
    "parquet.cacheMetadata",
    "parquet.columnarReaderBatchSize",
    "session.localRelation*",
    "shuffle.*",
    "sources.bucketing.*",
    "sources.parallelPartitionDiscovery.*",
    "sources.v2.*",
    "statistics.*",
    # These find tables, whose plans are then checked.
    "catalog.*",
    "catalogImplementation",
    "defaultCatalog",
    "hive.*",
    "sources.default",
    "warehouse.dir",
    # These concern writing, other formats, or what is displayed.
    "avro.*",
    "csv.*",
    "debug.*",
    "files.maxRecordsPerFile",
    "iceberg.*",
    "json*",
    "legacy.*ModeInWrite",
    "max*StringLength",
    "orc.*",
    "parquet.*ModeInWrite",
    "parquet.*committer.*",
    "parquet.compression.codec",
    "parquet.fieldId.write.enabled",
    "parquet.outputTimestampType",
    "parquet.writeLegacyFormat",
    "pyspark.*",
    "redaction.*",
    "repl.*",
    "sources.commitProtocolClass",
    "sources.partitionOverwriteMode",
    "storeAssignmentPolicy",
    "streaming.*",
    "thrift[sS]erver.*",
    "ui.*",
]
_SETTINGS = [
    *(f"spark.sql.{name}" for name in _ANY_VALUE),
    "mapreduce.input.fileinputformat.list-status.num-threads",
    "parquet.block.size",
    "parquet.compression*",
    "parquet.enable.*",
    "parquet.summary.metadata.level",
    VERIFY_PAGES,
]
# Settings that are allowed with certain values. Spark Connect cannot tell a default from a change.
_VALUES = {
    "spark.sql.caseSensitive": {"false"},
    "spark.sql.files.ignoreCorruptFiles": {"false"},
    "spark.sql.files.ignoreMissingFiles": {"false"},
    **{
        f"spark.sql.{start}.{kind}RebaseModeInRead": {"corrected", "exception"}
        for start in ("parquet", "legacy.parquet")
        for kind in ("datetime", "int96")
    },
    "spark.sql.legacy.timeParserPolicy": {"corrected", "exception"},
    "spark.sql.extensions": {  # others may enforce access control
        "",
        "io.delta.sql.deltasparksessionextension",
        "org.apache.iceberg.spark.extensions.icebergsparksessionextensions",
    },
}


def unlisted_settings(settings: Mapping[str, str]) -> list[str]:
    """Name those of a session's settings that may change what Spark reads or compares."""

    def is_allowed(key: str, value: str) -> bool:
        name = key.removeprefix("spark.hadoop.")
        if name in _VALUES:
            return {part.strip() for part in value.lower().split(",")} <= _VALUES[name]
        is_watched = name.startswith(_WATCHED_SETTINGS)
        return not is_watched or any(fnmatchcase(name, pattern) for pattern in _SETTINGS)

    return sorted(key for key, value in settings.items() if not is_allowed(key, value))


# Parquet's footers, and the schemas in those and in Delta's log.

SPARK_SCHEMA = "org.apache.spark.sql.parquet.row.metadata"
_SPARK_NAMESPACE = "org.apache.spark."  # Spark looks at no key outside it
_SPARK_VERSION = "org.apache.spark.version"
_OLD_CALENDAR_KEYS = {"org.apache.spark.legacyDateTime", "org.apache.spark.legacyINT96"}
_FIRST_GREGORIAN_SPARK = "3.1"  # which Spark compares as text too
_FOOTER_KEYS = [
    SPARK_SCHEMA,
    _SPARK_VERSION,
    *_OLD_CALENDAR_KEYS,
    "org.apache.spark.timeZone",  # of the old calendar
    "ARROW:schema",
    "PANDAS_ATTRS",
    "avro.schema",
    "com.databricks.spark.*",
    "content_defined_chunking",
    "geo",
    "huggingface",
    "iceberg.schema",
    "pandas",
    "parquet.avro.schema",
    "r",
    "writer.model.name",
    "writer.time.zone",
]
_LOGICAL_TYPES = {"NONE", "STRING", "INT", "DECIMAL", "DATE", "TIMESTAMP"}
_FIELD_METADATA = [
    "comment",
    "ml_attr",
    "__autoGeneratedAlias",
    "CURRENT_DEFAULT",
    "delta.columnMapping.*",
    "delta.generationExpression",
    "delta.identity.*",
    "delta.invariants",
    "delta.typeChanges",
    "parquet.field.id",
    "spark.watermarkDelayMs",
    # Spark's JDBC reader leaves these.
    "isSigned",
    "isTimestampNTZ",
    "jdbcClientType",
    "scale",
]
_DECLARED_TEXT = "__CHAR_VARCHAR_TYPE_STRING"  # VARCHAR is plain text, but CHAR is padded


class Stake(Enum):
    """What may go wrong if pyarrow reads a table in spite of a doubt."""

    VALUES = auto()
    COMPARISONS = auto()  # only what `where` makes of the column
    OLD_TIMES = auto()  # only dates before 1582 and times before 1900, which the reader refuses
    NOTHING = auto()  # by Spark's own source; or the column is one that Arrow never compares


@dataclass(frozen=True)
class Doubt:
    """Something in a file or a table's schema that is not on the allow-list."""

    reason: str
    stake: Stake
    column: str | None = None  # in lower case; None if it concerns them all


def footer_doubts(
    metadata: Mapping[str, str], logical_types: Iterable[tuple[str, str]]
) -> Iterator[Doubt]:
    """Check a footer's keys, and its columns' names with the logical types of their leaves."""
    for key in metadata:
        if not any(fnmatchcase(key, pattern) for pattern in _FOOTER_KEYS):
            stake = Stake.VALUES if key.startswith(_SPARK_NAMESPACE) else Stake.NOTHING
            yield Doubt(f"a file has {key!r} in its footer", stake)
    version = metadata.get(_SPARK_VERSION, _FIRST_GREGORIAN_SPARK)
    old_calendar = version < _FIRST_GREGORIAN_SPARK or metadata.keys() & _OLD_CALENDAR_KEYS
    for name, kind in logical_types:
        if kind not in _LOGICAL_TYPES:
            yield Doubt(f"column {name!r} has Parquet's type {kind}", Stake.NOTHING, name.lower())
        elif old_calendar and kind in ("DATE", "TIMESTAMP"):
            reason = f"column {name!r} was written in the calendar of Spark 2"
            yield Doubt(reason, Stake.OLD_TIMES, name.lower())


def field_doubts(fields: Iterable[Mapping[str, Any]]) -> Iterator[Doubt]:
    """Check the metadata of columns in Spark's JSON form, and of the fields within them."""
    for field in fields:
        for key, value in _metadata_within(field):
            if key == _DECLARED_TEXT:
                what = f"the type {value}" if re.search(r"\bchar\(", str(value)) else None
            elif any(fnmatchcase(key, pattern) for pattern in _FIELD_METADATA):
                what = None
            else:
                what = "a collation" if key == "__COLLATIONS" else f"the metadata {key!r}"
            if what:
                name = str(field["name"])
                yield Doubt(f"column {name!r} has {what}", Stake.COMPARISONS, name.lower())


def _metadata_within(form: object) -> Iterator[tuple[str, object]]:
    if isinstance(form, list):
        for part in form:
            yield from _metadata_within(part)
    elif isinstance(form, Mapping):
        yield from (form.get("metadata") or {}).items()
        yield from _metadata_within([part for key, part in form.items() if key != "metadata"])


# Delta's protocol. Iceberg's own library refuses the versions that it does not know.

DELTA_READER_VERSION = 3
DELTA_READER_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}

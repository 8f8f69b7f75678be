"""CSV files through Spark's reader, where executors cannot open them with pyarrow.

Spark infers the types, and only the delimiter and the way that quotes are escaped are detected
here. A setting that Spark's reader cannot follow is refused.
"""

import codecs
from collections.abc import Callable

import pyarrow as pa
from pyspark.sql import DataFrame, DataFrameReader
from pyspark.sql import functions as sql
from pyspark.sql.types import StringType, StructField, StructType

from dcbms.engine.spark.base import SparkEngine
from dcbms.engine.spark.frame import column
from dcbms.engine.spark.readers import with_partition_types
from dcbms.errors import DcbmsError
from dcbms.io.csv.reader import CsvOptions

_HIGH_BYTES = bytes(range(128, 256))
_HIGH_LATIN_1 = _HIGH_BYTES.decode("latin-1")
_SAMPLE_LINES = 1000


def csv_frame(
    engine: SparkEngine,
    options: CsvOptions,
    load: Callable[[DataFrameReader], DataFrame],
    partitions: pa.Schema,
) -> DataFrame:
    """Read CSV files as a DataFrame. `load` points one of Spark's readers at the files.

    Spark 4 knows few encodings, so a code page is read as Latin-1 and then translated.
    """
    _require_supported(options)
    codec = codecs.lookup(options.encoding or "utf-8").name.removesuffix("-sig")
    code_page = _code_page_characters(codec)
    if code_page:
        spark_encoding = "iso-8859-1"
        translation = str.maketrans(_HIGH_LATIN_1, code_page)
    else:
        spark_encoding = codec.replace("-le", "le").replace("-be", "be")
        translation = {}

    text = load(engine.session.read.format("text")).select("value").limit(_SAMPLE_LINES)
    lines = [line.replace("\0", "") for (line,) in engine.rows(text)]
    header = lines[0] if lines else ""

    def new_reader() -> DataFrameReader:
        return engine.session.read.format("csv").options(
            header=True,
            sep=options.delimiter or max(",;\t|", key=header.count),
            encoding=spark_encoding,
            escape="\\" if any('\\"' in line for line in lines) else '"',
            multiLine=codec.startswith(("utf-16", "utf-32")),  # their line ends are not one byte
            nullValue=options.na_values[0] if options.na_values else "",
        )

    fields = []
    inferred = load(new_reader().option("inferSchema", True)).schema
    for field in with_partition_types(inferred, partitions):
        if _stays_text(field.name.translate(translation), options):
            fields.append(StructField(field.name, StringType()))
        else:
            fields.append(field)
    frame = load(new_reader().schema(StructType(fields)))
    if not code_page:
        return frame

    columns = []
    for field in fields:
        values = column(field.name)
        if field.dataType == StringType():
            values = sql.translate(values, _HIGH_LATIN_1, code_page)
        columns.append(values.alias(field.name.translate(translation)))
    return frame.select(*columns)


def _code_page_characters(codec: str) -> str | None:
    """Return the characters for the bytes 128 to 255, or None if a character can take several."""
    one_by_one = "".join(bytes([byte]).decode(codec, "replace") for byte in _HIGH_BYTES)
    if codec.startswith("utf") or one_by_one != _HIGH_BYTES.decode(codec, "replace"):
        return None
    return one_by_one


def _stays_text(name: str, options: CsvOptions) -> bool:
    """Tell whether a column is read as it is written, whatever type Spark would give it."""
    name = name.lower()
    if options.typed_columns is not None and name not in map(str.lower, options.typed_columns):
        return True
    return name in map(str.lower, options.text_columns)


def _require_supported(options: CsvOptions) -> None:
    unsupported = {
        "`decimal`": options.decimal == ",",
        "`header_line`": (options.header_line or 1) > 1,
        "`date_format`": bool(options.dates.format),
        "more than one of `na_values`": len(options.na_values or ()) > 1,
    }
    for setting, is_given in unsupported.items():
        if is_given:
            raise DcbmsError(
                f"Only Spark's reader reaches these CSV files, and it does not take {setting}. Copy"
                " them to where executors can open them, or pass a DataFrame."
            )

"""CSV files through Spark's reader, where executors cannot open them with pyarrow."""

import codecs
from collections.abc import Callable

from pyspark.sql import DataFrame, DataFrameReader
from pyspark.sql import functions as sql
from pyspark.sql.types import StringType, StructField, StructType

from dcbms.engine.spark.base import SparkEngine
from dcbms.engine.spark.frame import column
from dcbms.errors import DcbmsError
from dcbms.io.csv.options import CsvOptions

_HIGH_BYTES = bytes(range(128, 256))
_SAMPLE_LINES = 1000


def csv_frame(
    engine: SparkEngine, options: CsvOptions, load: Callable[[DataFrameReader], DataFrame]
) -> DataFrame:
    """`load` points a reader at the files."""
    _require_supported(options)
    codec = codecs.lookup(options.encoding or "utf-8").name.removesuffix("-sig")
    # Spark 4 knows few encodings. Any code page can be read as Latin-1 and then translated.
    by_byte = [bytes([byte]).decode(codec, "replace") for byte in _HIGH_BYTES]
    code_page = not codec.startswith("utf") and "".join(by_byte) == _HIGH_BYTES.decode(
        codec, "replace"
    )
    table = str.maketrans(_HIGH_BYTES.decode("latin-1"), "".join(by_byte)) if code_page else {}
    wide = codec.startswith(("utf-16", "utf-32"))  # its lines do not end in a single byte

    text = load(engine.session.read.format("text")).select("value").limit(_SAMPLE_LINES)
    lines = [line.replace("\0", "") for (line,) in engine.rows(text)] or [""]

    def reader() -> DataFrameReader:
        return engine.session.read.format("csv").options(
            header=True,
            sep=options.delimiter or max(",;\t|", key=lines[0].count),
            encoding="iso-8859-1" if code_page else codec.replace("-le", "le").replace("-be", "be"),
            escape="\\" if any('\\"' in line for line in lines) else '"',
            multiLine=wide,
            nullValue=next(iter(options.na_values or ()), ""),
        )

    def is_text(name: str) -> bool:
        if options.typed_columns is not None and name not in map(str.lower, options.typed_columns):
            return True
        return name in map(str.lower, options.text_columns)

    fields = [
        StructField(f.name, StringType()) if is_text(f.name.translate(table).lower()) else f
        for f in load(reader().option("inferSchema", True)).schema
    ]
    frame = load(reader().schema(StructType(fields)))
    if not table:
        return frame
    old, new = "".join(map(chr, table)), "".join(by_byte)
    return frame.select(
        *(
            (
                sql.translate(column(f.name), old, new)
                if f.dataType == StringType()
                else column(f.name)
            ).alias(f.name.translate(table))
            for f in fields
        )
    )


def _require_supported(options: CsvOptions) -> None:
    unsupported = {
        "`decimal`": options.decimal == ",",
        "`header_line`": (options.header_line or 1) > 1,
        "`date_format`": options.dates.format,
        "more than one of `na_values`": len(options.na_values or ()) > 1,
    }
    for what, asked in unsupported.items():
        if asked:
            raise DcbmsError(
                f"Only Spark's reader reaches these CSV files, and it does not take {what}. Copy"
                " them to where executors can open them, or pass a DataFrame."
            )

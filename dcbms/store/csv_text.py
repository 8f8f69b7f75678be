"""Rows as the text of a CSV file, in which nothing can become a spreadsheet formula.

A spreadsheet runs a cell that starts with =, +, - or @, even within quotes. An apostrophe before
the sign keeps the cell as text. A signed number is harmless and is left as it is.
"""

import json
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, types

from dcbms.io.arrow_types import plain

_BLANKS = r'[\s\pZ\pC"]*'
_SIGN = "[-=+@\uff1d\uff0b\uff0d\uff20]"  # with their full-width forms
_FORMULA_AT_START = rf"^([\t\r]|{_BLANKS}{_SIGN})"
# A spreadsheet that expects another delimiter starts a cell after a semicolon, tab or line end too.
_FORMULA_WITHIN = rf"([;\t\r\n]{_BLANKS})({_SIGN})"
_HARMLESS = r"^(-+|[-+][$€£]?[\d.,' ]+([eE][-+]?\d+)?%?|[-+](?i:inf|infinity|nan))$"


def write_csv(
    sink: pa.NativeFile, schema: pa.Schema, batches: Iterable[pa.RecordBatch], delimiter: str
) -> int:
    """Write a header and the rows, and return how many names and values got an apostrophe."""
    names, escaped = _escape_formulas(pa.array(schema.names, pa.string()))
    kinds = [field.type if _is_number_or_boolean(field.type) else pa.string() for field in schema]
    written = pa.schema(zip(names.to_pylist(), kinds, strict=True))
    options = csv.WriteOptions(delimiter=delimiter)
    with csv.CSVWriter(sink, written, write_options=options) as writer:
        for batch in batches:
            columns = list(batch.columns)
            for index, values in enumerate(columns):
                if not _is_number_or_boolean(values.type):
                    columns[index], count = _escape_formulas(_format_column(values))
                    escaped += count
            writer.write_batch(pa.record_batch(columns, schema=written))
    return escaped


def _is_number_or_boolean(kind: pa.DataType) -> bool:
    tests = (types.is_integer, types.is_float32, types.is_float64, types.is_boolean)
    return any(test(kind) for test in tests)


def _escape_formulas(text: pa.Array) -> tuple[pa.Array, int]:
    """Put an apostrophe before whatever could start a formula, and count the values changed."""
    risky = pc.match_substring_regex(text, f"{_FORMULA_AT_START}|{_FORMULA_WITHIN}")
    if not pc.any(risky).as_py():
        return text, 0
    risky = pc.and_not(risky, pc.match_substring_regex(text, _HARMLESS))
    escaped = pc.replace_substring_regex(text, _FORMULA_WITHIN, r"\1'\2")
    escaped = pc.replace_substring_regex(escaped, _FORMULA_AT_START, r"'\1")
    return pc.if_else(risky, escaped, text), pc.sum(risky).as_py()


def _format_column(values: pa.Array) -> pa.Array:
    """Write a column as text. A time with a zone is written in UTC."""
    kind = plain(values.type)
    if types.is_timestamp(kind):
        text = values.cast(pa.timestamp(kind.unit)).cast(pa.string())
        text = pc.replace_substring_regex(text, r"\.0+$", "")
        return pc.binary_join_element_wise(text, "Z", "") if kind.tz else text
    castable = (types.is_string, types.is_date, types.is_time, types.is_decimal)
    if any(test(kind) for test in castable):
        return values.cast(pa.string())
    return pa.array(map(_format_value, values.to_pylist()), pa.string(), size=len(values))


def _format_value(value: Any) -> str | None:
    """Write one value as text: a list or a struct as JSON, and bytes in hexadecimal."""
    if isinstance(value, list | dict):
        return json.dumps(value, default=_format_value, ensure_ascii=False)
    if isinstance(value, bytes):
        return value.hex()
    return None if value is None else str(value)

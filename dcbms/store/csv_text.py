"""Rows as the text of a CSV file, in which nothing can become a spreadsheet formula."""

import json
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, types

from dcbms.io.arrow_types import plain

_BLANKS, _SIGN = r'[\s\pZ\pC"]*', "[-=+@\uff1d\uff0b\uff0d\uff20]"  # with their wide forms
_AT_START = rf"^([\t\r]|{_BLANKS}{_SIGN})"
# A spreadsheet that expects another delimiter starts a cell after a semicolon, tab or line end too.
_WITHIN = rf"([;\t\r\n]{_BLANKS})({_SIGN})"
_HARMLESS = r"^(-+|[-+][$€£]?[\d.,' ]+([eE][-+]?\d+)?%?|[-+](?i:inf|infinity|nan))$"


def write_csv(
    sink: pa.NativeFile, schema: pa.Schema, batches: Iterable[pa.RecordBatch], delimiter: str
) -> int:
    """Returns how many names and values were given an apostrophe, so that they stay text."""
    names, guarded = _as_text_only(pa.array(schema.names, pa.string()))
    kinds = [field.type if _is_plain_number(field.type) else pa.string() for field in schema]
    written = pa.schema(zip(names.to_pylist(), kinds, strict=True))
    with csv.CSVWriter(
        sink, written, write_options=csv.WriteOptions(delimiter=delimiter)
    ) as writer:
        for batch in batches:
            columns = list(batch.columns)
            for index, values in enumerate(columns):
                if not _is_plain_number(values.type):
                    columns[index], count = _as_text_only(_text(values))
                    guarded += count
            writer.write_batch(pa.record_batch(columns, schema=written))
    return guarded


def _is_plain_number(kind: pa.DataType) -> bool:
    tests = (types.is_integer, types.is_float32, types.is_float64, types.is_boolean)
    return any(test(kind) for test in tests)


def _as_text_only(text: pa.Array) -> tuple[pa.Array, int]:
    """With an apostrophe before whatever could start a formula, and the count of such values."""
    risky = pc.match_substring_regex(text, f"{_AT_START}|{_WITHIN}")
    if not pc.any(risky).as_py():
        return text, 0
    risky = pc.and_not(risky, pc.match_substring_regex(text, _HARMLESS))
    guarded = pc.replace_substring_regex(text, _WITHIN, r"\1'\2")
    guarded = pc.replace_substring_regex(guarded, _AT_START, r"'\1")
    return pc.if_else(risky, guarded, text), pc.sum(risky).as_py()


def _text(values: pa.Array) -> pa.Array:
    kind = plain(values.type)
    if types.is_timestamp(kind):  # an instant is written in UTC
        text = values.cast(pa.timestamp(kind.unit)).cast(pa.string())
        text = pc.replace_substring_regex(text, r"\.0+$", "")
        return pc.binary_join_element_wise(text, "Z", "") if kind.tz else text
    if any(
        test(kind) for test in (types.is_string, types.is_date, types.is_time, types.is_decimal)
    ):
        return values.cast(pa.string())
    return pa.array(map(_value_text, values.to_pylist()), pa.string(), size=len(values))


def _value_text(value: Any) -> str | None:
    """Lists and structs as JSON, and bytes in hexadecimal."""
    if isinstance(value, list | dict):
        return json.dumps(value, default=_value_text, ensure_ascii=False)
    if isinstance(value, bytes):
        return value.hex()
    return None if value is None else str(value)

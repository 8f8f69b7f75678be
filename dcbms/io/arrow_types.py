"""Arrow's types as dcbms sees them: which hold numbers or text, and how two of them merge."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dcbms.arrays import Floats

_MICROSECONDS_A_DAY = 86_400e6
_ML_VECTOR = ["type", "size", "indices", "values"]
_CODED_TEXT = pa.dictionary(pa.int32(), pa.string())
_NUMPY_TYPES = {
    pa.from_numpy_dtype(dtype).id: dtype
    for dtype in map(np.dtype, ["f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"])
}


def plain(kind: pa.DataType) -> pa.DataType:
    """Return the type of the values, whatever their encoding: all text is `string`."""
    if types.is_dictionary(kind):
        kind = kind.value_type
    if types.is_large_string(kind) or str(kind) == "string_view":
        return pa.string()
    return kind


def is_text(kind: pa.DataType) -> bool:
    """Tell whether a type holds text, in any encoding."""
    return bool(types.is_string(plain(kind)))


def is_number(kind: pa.DataType) -> bool:
    """Tell whether `numbers` can convert a type: a number, a boolean or a time."""
    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    return any(test(plain(kind)) for test in tests) or is_time(kind)


def is_time(kind: pa.DataType) -> bool:
    """Tell whether a type is a date, a timestamp or a duration."""
    return any(test(plain(kind)) for test in (types.is_date, types.is_timestamp, types.is_duration))


def is_vector(kind: pa.DataType) -> bool:
    """Tell whether a type is a list of numbers, or the struct in which Spark ML stores a vector."""
    if types.is_struct(kind):
        return [part.name for part in kind] == _ML_VECTOR
    listed = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return bool(listed and is_number(kind.value_type))


def numbers(values: pa.Array) -> Floats:
    """Convert values to the nearest doubles, with NaN for null.

    Dates and timestamps become days since 1970-01-01 00:00 UTC, and durations become days.
    """
    kind = values.type
    if not len(values):
        return np.empty(0)
    if kind.id in _NUMPY_TYPES:
        return _doubles_from_buffers(values, _NUMPY_TYPES[kind.id])
    if types.is_dictionary(kind):
        return numbers(values.dictionary_decode())
    if types.is_date(kind):
        values = values.cast(pa.date32()).cast(pa.int32())
    elif types.is_timestamp(kind) or types.is_duration(kind):
        ticks = values.cast(pa.int64())
        if kind.unit == "ns":  # Spark keeps microseconds
            ticks = pc.divide(ticks, 1000)
        per_day = _MICROSECONDS_A_DAY / {"s": 1e6, "ms": 1e3}.get(kind.unit, 1)
        return numbers(ticks) / per_day
    elif types.is_decimal(kind):  # Arrow's own cast can be off in the last place
        values = values.cast(pa.string())
    return numbers(values.cast(pa.float64(), safe=False))


def _doubles_from_buffers(values: pa.Array, dtype: np.dtype[Any]) -> Floats:
    """Read plain numbers where they lie. That is several times quicker than Arrow's own cast."""
    validity, data = values.buffers()
    start, rows = values.offset, len(values)
    stored = np.frombuffer(data, dtype, rows, start * dtype.itemsize)
    if not values.null_count:
        return stored.astype(float, copy=False)
    with np.errstate(invalid="ignore"):  # a null's place may hold any bits
        doubles = stored.astype(float)
    bitmap = np.frombuffer(validity, np.uint8)[start // 8 : (start + rows + 7) // 8]
    is_null = np.unpackbits(~bitmap, bitorder="little")[start % 8 :][:rows].view(bool)
    doubles[is_null.nonzero()[0]] = np.nan
    return doubles


def common_type(first: pa.DataType, second: pa.DataType) -> pa.DataType | None:
    """Return a type that holds the values of both types, or None if there is none."""
    first, second = plain(first), plain(second)
    if first == second or types.is_null(second):
        return first
    if types.is_null(first):
        return second
    both = first, second
    if all(types.is_integer(kind) and kind != pa.uint64() for kind in both):
        return pa.int64()
    if all(is_number(kind) and not is_time(kind) for kind in both):
        return pa.float64()
    if all(types.is_timestamp(kind) or types.is_date(kind) for kind in both):
        zones = [kind.tz for kind in both if types.is_timestamp(kind) and kind.tz]
        return pa.timestamp("us", zones[0] if zones else None)
    if all(is_vector(kind) and not types.is_struct(kind) for kind in both):
        return pa.list_(pa.float64())
    return None


def cast_values(values: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast values to a type that `common_type` gave for them.

    Dictionary-encoded text stays encoded, since that is faster.
    """
    if values.type == kind:
        return values
    if types.is_dictionary(values.type) and is_text(values.type):
        if values.type == _CODED_TEXT and not values.dictionary.null_count:
            return values
        # Wide codes leave room for the dictionaries of several batches to be joined.
        text = values.dictionary.cast(pa.string())
        if not text.null_count:
            return pa.DictionaryArray.from_arrays(values.indices.cast(pa.int32()), text, safe=False)
    if types.is_float64(kind):
        return pa.array(numbers(values), mask=values.is_null().to_numpy(zero_copy_only=False))
    return values.cast(kind, safe=False)


def decode_batch(data: pa.RecordBatch) -> pa.RecordBatch:
    """Give every column its `plain` type, so that any batches can be joined or written together."""
    columns = [column.cast(plain(column.type)) for column in data.columns]
    return pa.RecordBatch.from_arrays(columns, data.schema.names)

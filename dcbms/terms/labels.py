"""The one rule, for every reader, that turns the values of a categorical into labels."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dcbms.arrays import Ints
from dcbms.io.arrow_types import numbers


def labels(values: pa.Array) -> tuple[Ints, pa.Array]:
    """Codes into an array of strings, in which a null marks a missing value.

    3, 3.0 and "3" are one level, so that a column may change type between files.
    """
    if types.is_null(values.type):
        values = values.cast(pa.string())
    elif types.is_float16(values.type):
        values = pa.array(numbers(values))
    if not types.is_dictionary(values.type):
        values = values.dictionary_encode()
    names, codes = values.dictionary, values.indices
    if types.is_floating(names.type) or types.is_decimal(names.type):
        names = pa.array([_number_label(x) for x in numbers(names).tolist()], pa.string())
    elif types.is_timestamp(names.type):
        names = names.cast(pa.timestamp(names.type.unit)).cast(pa.string())
        names = pc.replace_substring_regex(names, r"( 00:00:00)?(\.0+)?$", "")
        names = pc.replace_substring_regex(names, r"(\.\d*[1-9])0+$", r"\1")
    names = pa.concat_arrays([names.cast(pa.string()), pa.nulls(1, pa.string())])
    if codes.null_count:
        codes = codes.cast(pa.int64()).fill_null(len(names) - 1)
    return codes.to_numpy(), names


def _number_label(value: float) -> str | None:
    if np.isnan(value):
        return None
    return str(int(value)) if value.is_integer() else repr(value)


def level_order(level: str) -> tuple[bool, float, str]:
    """Sorts numbers by value, ahead of text."""
    try:
        value = float(level)
    except ValueError:
        value = np.nan
    return (False, value, level) if np.isfinite(value) else (True, 0.0, level)

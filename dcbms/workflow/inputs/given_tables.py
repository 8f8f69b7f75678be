"""The tables that a Python program hands over."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dcbms.errors import DcbmsError
from dcbms.io.memory import is_dataset, loaded
from dcbms.workflow.inputs.opener import is_spark_frame, paths_in


def as_table(data: Any, *, whole: bool = False) -> Any:
    """A dict as a pandas DataFrame, and a Dataset as an Arrow table if it is needed `whole`."""
    if isinstance(data, Mapping):
        return _from_columns(data)
    return loaded(data) if whole else data


def _from_columns(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns: dict[Any, Any] = {}
    for name, values in data.items():
        if isinstance(values, pa.Array | pa.ChunkedArray):
            columns[name] = pd.arrays.ArrowExtensionArray(values)
        elif isinstance(values, np.ndarray) and values.ndim == 2:  # a vector column
            columns[name] = list(values)
        elif pd.api.types.is_list_like(values, allow_sets=False) and hasattr(values, "__len__"):
            columns[name] = values
        else:
            raise DcbmsError(
                f"Column {name!r} must be a list or an array, not {type(values).__name__}."
            )
    lengths = {len(values): name for name, values in columns.items()}
    if len(lengths) > 1:
        shown = ", ".join(f"{name!r} has {length:,}" for length, name in lengths.items())
        raise DcbmsError(f"The columns must have the same number of values, but {shown}.")
    try:
        return pd.DataFrame(columns, copy=False)
    except (ValueError, TypeError) as error:
        raise DcbmsError(f"The columns do not make a table: {error}.") from None


def inputs_of(data: Any) -> list[str]:
    """The paths that an output must not replace, as far as the table tells them."""
    if is_dataset(data):
        return list(filter(os.path.isfile, getattr(data, "files", [])))
    if is_spark_frame(data):
        with suppress(Exception):  # a stream, or a managed service, refuses in ways of its own
            return [name for name in data.inputFiles() if ".parquet" not in name]
    return paths_in(data)

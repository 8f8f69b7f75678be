"""Columns of arrays and of Spark ML vectors, as matrices."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dcbms.arrays import Floats, Ints
from dcbms.errors import DcbmsError
from dcbms.io.arrow_types import numbers


def vector_lengths(values: pa.Array) -> Ints:
    """Each row's number of elements; -1 for a null."""
    if types.is_struct(values.type):
        _, size, _, stored = values.flatten()
        lengths = pc.coalesce(size, pc.list_value_length(stored))
    else:
        lengths = pc.list_value_length(values)
    return np.asarray(lengths.fill_null(-1).to_numpy())


def matrix(values: pa.Array, width: int, name: str) -> Floats:
    """A vector column as (width, rows); NaN for a null row."""
    dense = np.full((width, len(values)), np.nan)
    if types.is_null(values.type):
        return dense
    lengths = vector_lengths(values)
    if len(wrong := lengths[(lengths >= 0) & (lengths != width)]):
        raise DcbmsError(
            f"Column {name!r} holds vectors of {width} and of {wrong[0]} elements. All must have "
            "one length; or leave the column out with `exclude`."
        )
    if not types.is_struct(values.type):
        dense[:, lengths >= 0] = numbers(values.flatten()).reshape(-1, width).T
        return dense
    _, size, indices, stored = values.flatten()
    sparse = size.is_valid().to_numpy(zero_copy_only=False)
    full = (lengths >= 0) & ~sparse
    dense[:, full] = numbers(stored.filter(full).flatten()).reshape(-1, width).T
    dense[:, sparse] = 0
    indices = indices.filter(sparse)
    rows = np.repeat(np.flatnonzero(sparse), pc.list_value_length(indices).to_numpy())
    dense[indices.flatten().to_numpy(), rows] = numbers(stored.filter(sparse).flatten())
    return dense

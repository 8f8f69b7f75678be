"""A table's columns as numbers: plain ones, times, dates held as text, and elements of vectors.

A time is its days since 1970. A missing value is NaN. A vector column is an array, or a Spark ML
vector, which is a struct of its type, its size, and its indices and values.
"""

from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dcbms.arrays import Floats, Ints
from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.io.csv.values import UnreadableValueError, parse_iso_times
from dcbms.terms.labels import labels

Kind = Literal["text", "time", "duration", "number"]


def kind_of(column_type: pa.DataType) -> Kind | None:
    """Tell what a column of this type holds; None if it cannot be one variable."""
    column_type = arrow_types.plain(column_type)
    if arrow_types.is_time(column_type):
        return "duration" if types.is_duration(column_type) else "time"
    if arrow_types.is_text(column_type):
        return "text"
    return "number" if arrow_types.is_number(column_type) else None


class ColumnReader:
    """Reads batches of one schema as if they were one batch. A vector column is unpacked once."""

    def __init__(self, *batches: pa.RecordBatch) -> None:
        self._batches = batches
        self._places = {name: place for place, name in enumerate(batches[0].schema.names)}
        self._matrices: dict[str, Floats] = {}

    def column(self, name: str) -> pa.Array:
        """Join a column's pieces. Doing so only now leaves the copy in the cache for its use."""
        pieces = [batch.column(self._places[name]) for batch in self._batches]
        return pa.concat_arrays(pieces) if len(pieces) > 1 else pieces[0]

    def type_of(self, name: str) -> pa.DataType:
        return arrow_types.plain(self._batches[0].schema.field(name).type)

    def numbers(self, name: str) -> Floats:
        """Read a column as doubles (rows,). Text must hold ISO dates."""
        values = self.column(name)
        if not types.is_primitive(values.type) and arrow_types.is_text(values.type):
            return _days_from_text(values, name)
        return arrow_types.numbers(values)

    def element(self, name: str, index: int, length: int) -> Floats:
        """Read one element (rows,) of a column whose vectors must have this length."""
        if name not in self._matrices:
            self._matrices[name] = _unpack_vectors(self.column(name), length, name)
        return np.asarray(self._matrices[name][index])


def vector_lengths(values: pa.Array) -> Ints:
    """Count each row's elements. A null has -1."""
    if types.is_struct(values.type):
        _, size, _, stored = values.flatten()
        lengths = pc.coalesce(size, pc.list_value_length(stored))
    else:
        lengths = pc.list_value_length(values)
    return np.asarray(lengths.fill_null(-1).to_numpy())


def _unpack_vectors(values: pa.Array, length: int, name: str) -> Floats:
    """Return a vector column as a matrix (length, rows), with NaN for a null row."""
    matrix = np.full((length, len(values)), np.nan)
    if types.is_null(values.type):
        return matrix
    lengths = vector_lengths(values)
    present = lengths >= 0
    other_lengths = lengths[present & (lengths != length)]
    if len(other_lengths):
        raise DcbmsError(
            f"Column {name!r} holds vectors of {length} and of {other_lengths[0]} elements. All"
            " must have one length; or leave the column out with `exclude`."
        )
    if not types.is_struct(values.type):
        matrix[:, present] = arrow_types.numbers(values.flatten()).reshape(-1, length).T
        return matrix

    _, size, indices, stored = values.flatten()
    sparse = size.is_valid().to_numpy(zero_copy_only=False)  # only a sparse vector has a size
    dense = present & ~sparse
    matrix[:, dense] = arrow_types.numbers(stored.filter(dense).flatten()).reshape(-1, length).T
    matrix[:, sparse] = 0
    indices = indices.filter(sparse)
    rows = np.repeat(np.flatnonzero(sparse), pc.list_value_length(indices).to_numpy())
    nonzeros = arrow_types.numbers(stored.filter(sparse).flatten())
    matrix[indices.flatten().to_numpy(), rows] = nonzeros
    return matrix


def _days_from_text(text: pa.Array, column: str) -> Floats:
    codes, names = labels(text)
    try:
        times = parse_iso_times(pc.utf8_trim_whitespace(names))
    except UnreadableValueError as error:
        raise DcbmsError(
            f"Column {column!r} is read as dates, but {error.value!r} is not one written as"
            " YYYY-MM-DD. Mend it, or fit with the column under `categorical` or `exclude`."
        ) from None
    return np.asarray(arrow_types.numbers(times)[codes])

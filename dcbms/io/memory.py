"""A pandas or Arrow table, or a pyarrow Dataset, as a source."""

import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from dcbms.io import arrow_types
from dcbms.io.source import CATEGORICAL, Batch, Piece, Source, batch_rows, with_problem
from dcbms.io.storage import file_errors
from dcbms.limits import LIMITS

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class RowRange:
    """Some consecutive rows. Its columns are views of the table's, and hold these rows only."""

    columns: dict[str, Any]  # NumPy arrays, which are converted a batch at a time, or Arrow's
    start: int
    size: int
    file_name = ""

    def __reduce__(self) -> tuple[Any, ...]:
        columns = {name: _copy_slice(values) for name, values in self.columns.items()}
        return RowRange, (columns, self.start, self.size)

    def read(
        self, schema: pa.Schema, quick_sample: int | None = None, enlargement: int = 1
    ) -> Iterator[Batch]:
        if quick_sample:
            rng = np.random.default_rng(self.start)
            picked = rng.choice(self.size, min(quick_sample, self.size), replace=False)
            yield self._take_rows(schema, np.sort(picked), contiguous=False)
            return
        step = enlargement * batch_rows(len(schema))
        for start in range(0, self.size, step):
            rows = np.arange(start, min(start + step, self.size))
            yield self._take_rows(schema, rows, contiguous=True)

    def _take_rows(self, schema: pa.Schema, rows: Any, *, contiguous: bool) -> Batch:
        columns = []
        for field in schema:
            values = self.columns[field.name][rows[0] : rows[-1] + 1]
            if not contiguous:
                values = values.take(rows - rows[0])
            if isinstance(values, np.ndarray):
                values = pa.array(np.ascontiguousarray(values))
            elif isinstance(values, pa.ChunkedArray):
                values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
            columns.append(arrow_types.cast_values(values, field.type))
        return Batch(pa.RecordBatch.from_arrays(columns, schema.names), "", self.start + rows)


def _copy_slice(values: Any) -> Any:
    """Copy an Arrow slice, which would otherwise be pickled with all of the table's buffers."""
    if isinstance(values, np.ndarray):
        return values
    # Even the copies of views share buffers.
    if str(values.type) == "string_view":
        values = values.cast(pa.large_string())
    elif str(values.type) == "binary_view":
        values = values.cast(pa.large_binary())
    chunks = values.chunks if isinstance(values, pa.ChunkedArray) else [values]
    return pa.chunked_array([pa.concat_arrays([chunk]) for chunk in chunks], values.type)


@dataclass(frozen=True)
class DatasetFile:
    """One file of a pyarrow Dataset, read as a stream."""

    fragment: Any
    dataset_schema: pa.Schema
    start: int
    size: int
    file_name = ""

    def read(
        self, schema: pa.Schema, quick_sample: int | None = None, enlargement: int = 1
    ) -> Iterator[Batch]:
        position = self.start
        with file_errors("read", self.fragment.path):
            for data in self.fragment.to_batches(
                schema=self.dataset_schema,
                columns=schema.names,
                batch_size=enlargement * batch_rows(len(schema)),
                batch_readahead=1,
                use_threads=False,
            ):
                columns = [arrow_types.cast_values(data[f.name], f.type) for f in schema]
                rows = np.arange(position, position + len(data))
                if len(rows):
                    yield Batch(pa.RecordBatch.from_arrays(columns, schema.names), "", rows)
                position += len(data)
                if quick_sample and position - self.start >= quick_sample:
                    return


def _is_instance(data: object, module: str, name: str) -> bool:
    """Test for a class without importing its module, which would be slow."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))


def is_dataset(data: object) -> bool:
    """Tell whether the data is a pyarrow Dataset."""
    return _is_instance(data, "pyarrow.dataset", "Dataset")


def is_pandas_frame(data: object) -> bool:
    """Tell whether the data is a pandas DataFrame."""
    return _is_instance(data, "pandas", "DataFrame")


def is_table(data: object) -> bool:
    """Tell whether `memory_source` takes the data."""
    return isinstance(data, pa.Table) or is_pandas_frame(data) or is_dataset(data)


def load_dataset(data: Any) -> Any:
    """Read a Dataset into an Arrow table, and return anything else as it is."""
    if not is_dataset(data):
        return data
    with file_errors("read", "the Dataset"):
        return data.to_table()


def _dataset_source(dataset: Any) -> Source:
    """Plan to read files as they are needed. A filtered Dataset hides them, and is loaded."""
    names = dataset.schema.names
    has_files = _is_instance(dataset, "pyarrow.dataset", "FileSystemDataset")
    if not has_files or len(set(names)) < len(names):
        return memory_source(load_dataset(dataset))
    try:
        fragments = list(dataset.get_fragments())
    except ValueError:
        return memory_source(load_dataset(dataset))
    pieces: list[Piece] = []
    rows = 0
    for fragment in fragments:
        with file_errors("read", fragment.path):
            size = fragment.count_rows()
        if size:
            pieces.append(DatasetFile(fragment, dataset.schema, rows, size))
        rows += size
    schema = pa.schema([(field.name, arrow_types.plain(field.type)) for field in dataset.schema])
    return Source("memory", schema, pieces, rows)


def memory_source(table: Any) -> Source:
    """Return the source of a pandas DataFrame, an Arrow table or a Dataset."""
    if is_dataset(table):
        return _dataset_source(table)
    if isinstance(table, pa.Table):
        named = list(zip(table.column_names, table.columns, strict=True))
    else:
        named = [(str(name), _from_pandas(values)) for name, values in table.items()]
    times = Counter(name for name, _ in named)
    fields = {}
    for name, values in named:
        kind = pa.from_numpy_dtype(values.dtype) if isinstance(values, np.ndarray) else values.type
        if times[name] > 1:
            fields[name] = with_problem(name, f"{times[name]} columns have this name")
        else:
            declared = pa.types.is_dictionary(kind) and not isinstance(table, pa.Table)
            metadata = {CATEGORICAL: ""} if declared else None
            fields[name] = pa.field(name, arrow_types.plain(kind), metadata=metadata)
    rows = len(table)
    pieces: list[Piece] = []
    for start in range(0, rows, LIMITS.memory_piece_rows):
        stop = min(start + LIMITS.memory_piece_rows, rows)
        columns = {name: values[start:stop] for name, values in named}
        pieces.append(RowRange(columns, start, stop - start))
    return Source("memory", pa.schema(fields.values()), pieces, rows)


def _from_pandas(values: "pd.Series[Any]") -> Any:
    """Return a column as a NumPy array if it holds plain numbers, and else as an Arrow array."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub" and dtype.itemsize <= 8:
        return values.to_numpy()
    try:
        if str(dtype).startswith("Sparse"):
            return np.asarray(values)
        converted = pa.array(values, from_pandas=True)
        if not isinstance(arrow_types.plain(converted.type), pa.BaseExtensionType):
            return converted
    except (pa.ArrowException, OverflowError):
        pass
    # Mixed objects, or bins and periods. As text, numbers with a stray word are recognised later.
    text = [None if missing else str(x) for x, missing in zip(values, values.isna(), strict=True)]
    return pa.array(text, pa.string())

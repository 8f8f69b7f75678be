"""A pandas or Arrow table as a source."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from dcbms.io import arrow_types
from dcbms.io.source import CATEGORICAL, Batch, Piece, Source, batch_rows, with_problem

if TYPE_CHECKING:
    import pandas as pd

_PIECE_ROWS = 262_144


@dataclass(frozen=True)
class RowRange:
    columns: dict[str, Any]  # NumPy arrays, which are converted a batch at a time, or Arrow's
    start: int
    size: int

    def read(self, schema: pa.Schema, glimpse: int | None = None) -> Iterator[Batch]:
        end, step = self.start + self.size, batch_rows(len(schema))
        if glimpse:
            picked = np.random.default_rng(self.start).choice(
                self.size, min(glimpse, self.size), False
            )
            yield self._batch(schema, self.start + np.sort(picked), contiguous=False)
            return
        for start in range(self.start, end, step):
            yield self._batch(schema, np.arange(start, min(start + step, end)), contiguous=True)

    def _batch(self, schema: pa.Schema, rows: Any, *, contiguous: bool) -> Batch:
        columns = []
        for field in schema:
            values = self.columns[field.name][rows[0] : rows[-1] + 1]
            values = values if contiguous else values.take(rows - rows[0])
            if isinstance(values, np.ndarray):
                values = pa.array(np.ascontiguousarray(values))
            elif isinstance(values, pa.ChunkedArray):
                values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
            columns.append(arrow_types.conformed(values, field.type))
        return Batch(pa.RecordBatch.from_arrays(columns, schema.names), "", rows)


def memory_source(table: "pd.DataFrame | pa.Table") -> Source:
    if isinstance(table, pa.Table):
        named = list(zip(table.column_names, table.columns, strict=True))
    else:
        named = [(str(name), _from_pandas(values)) for name, values in table.items()]
    times, fields = Counter(name for name, _ in named), {}
    for name, values in named:
        kind = pa.from_numpy_dtype(values.dtype) if isinstance(values, np.ndarray) else values.type
        if times[name] > 1:
            fields[name] = with_problem(name, f"{times[name]} columns have this name")
        else:
            declared = pa.types.is_dictionary(kind) and not isinstance(table, pa.Table)
            metadata = {CATEGORICAL: ""} if declared else None
            fields[name] = pa.field(name, arrow_types.plain(kind), metadata=metadata)
    columns, rows = dict(named), len(table)
    pieces: list[Piece] = [
        RowRange(columns, start, min(_PIECE_ROWS, rows - start))
        for start in range(0, rows, _PIECE_ROWS)
    ]
    return Source("memory", pa.schema(fields.values()), pieces, rows)


def _from_pandas(values: "pd.Series[Any]") -> Any:
    if (
        isinstance(values.dtype, np.dtype)
        and values.dtype.kind in "fiub"
        and values.dtype.itemsize <= 8
    ):
        return values.to_numpy()
    try:
        if str(values.dtype).startswith("Sparse"):
            return np.asarray(values)
        converted = pa.array(values, from_pandas=True)
        if not isinstance(arrow_types.plain(converted.type), pa.BaseExtensionType):
            return converted
    except (pa.ArrowException, OverflowError):
        pass
    # Mixed objects, or bins and periods. As text, numbers with a stray word are recognised later.
    text = [None if missing else str(x) for x, missing in zip(values, values.isna(), strict=True)]
    return pa.array(text, pa.string())

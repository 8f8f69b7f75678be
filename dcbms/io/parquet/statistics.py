"""What a row group's statistics tell of its columns."""

from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dcbms.io import arrow_types
from dcbms.io.condition import Extent


def extents_of(group: pq.RowGroupMetaData, kinds: dict[str, pa.DataType]) -> dict[str, Extent]:
    """The extents of those of these stored columns that have statistics."""
    chunks = (group.column(index) for index in range(group.num_columns))
    found = [(c.path_in_schema, c.statistics) for c in chunks if c.path_in_schema in kinds]
    names = [name for name, _ in found]  # a nested field's path can spell another column's name
    return {
        name: _extent(statistics, kinds[name], group.num_rows)
        for name, statistics in found
        if statistics is not None and names.count(name) == 1
    }


def _extent(statistics: pq.Statistics, kind: pa.DataType, rows: int) -> Extent:
    ends, kind = None, arrow_types.plain(kind)
    # A writer may have cut a text's bound in the middle of a character, or stored a NaN.
    with suppress(ValueError, TypeError, OverflowError, pa.ArrowException):
        if statistics.has_min_max and not pa.types.is_timestamp(kind):
            ends = pa.array([statistics.min, statistics.max], kind)
        elif statistics.has_min_max and kind.unit in _unit_of(statistics):
            ends = pa.array([statistics.min_raw, statistics.max_raw], kind)
        if ends is not None and pa.types.is_floating(kind) and pc.is_nan(ends).true_count:
            ends = None
    if not statistics.has_null_count:
        return Extent(ends)
    return Extent(ends, statistics.null_count > 0, statistics.null_count < rows)


def _unit_of(statistics: pq.Statistics) -> list[str]:
    units = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
    return [unit for unit, word in units.items() if word in str(statistics.logical_type)]

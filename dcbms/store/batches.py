"""The log of batches as a table, with a row for each."""

from dataclasses import asdict

import numpy as np
import pyarrow as pa

from dcbms.arrays import Floats
from dcbms.io.source import FileRecord
from dcbms.result.batches import BatchLog, BatchRecord
from dcbms.stats.batches.figures import FIRST_COLUMN, Figures
from dcbms.store.matrices import list_column

_FILE = pa.struct(
    {"name": "string", "size": "int64", "modified": "int64", "digest": "string", "rows": "int64"}
)
_PLAIN = {
    "name": pa.string(),
    "period": pa.string(),
    "read": pa.int64(),
    "missing": pa.int64(),
    "screened": pa.int64(),
    "error": pa.float64(),
    "last_subset": pa.int64(),
    "far": pa.bool_(),
    "begins_change": pa.bool_(),
}
_FIGURES = {"value": "figures", "chance": "variances", "size": "sizes", "allowance": "allowances"}


def batches_table(log: BatchLog) -> pa.Table:
    """Write the records, each with its files if it is left out, and with its figures."""
    columns = {
        name: pa.array([getattr(record, name) for record in log.records], kind)
        for name, kind in _PLAIN.items()
    }
    files = [[asdict(file) | {"rows": n} for file, n in each.left_out] for each in log.records]
    columns["left_out"] = pa.array(files, pa.list_(_FILE))
    arrays = {
        **{name: getattr(log.figures, field) for field, name in _FIGURES.items()},
        "coefficients": log.coefficients,
        "means": log.means,
    }
    return pa.table(columns | {name: list_column(list(rows)) for name, rows in arrays.items()})


def batches_from(table: pa.Table, columns: tuple[str, ...]) -> BatchLog:
    """Read a log whose slopes are of these columns."""
    if not len(table):
        return BatchLog()

    def matrix(name: str, width: int) -> Floats:
        return np.array(table[name].combine_chunks().flatten()).reshape(len(table), width)

    records = []
    for row in table.select([*_PLAIN, "left_out"]).to_pylist():
        left_out = tuple(
            (FileRecord(file["name"], file["size"], file["modified"], file["digest"]), file["rows"])
            for file in row.pop("left_out")
        )
        records.append(BatchRecord(**row, left_out=left_out))
    width = FIRST_COLUMN + len(columns)
    return BatchLog(
        records=tuple(records),
        columns=columns,
        figures=Figures(**{field: matrix(name, width) for field, name in _FIGURES.items()}),
        coefficients=matrix("coefficients", len(columns)),
        means=matrix("means", len(columns)),
    )

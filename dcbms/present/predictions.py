"""What `dcbms predict` says of the rows that it wrote."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
from rich.cells import cell_len

from dcbms.text import counted, printable

_LINE_WIDTH, _CELL_WIDTH = 100, 20
_GAP = "  "


def preview(head: pa.Table, new: Sequence[str], target: str | None) -> list[str]:
    """Aligned lines: the target and the new columns, after as many of the others as fit."""
    last = [*filter(None, [target]), *new]
    first: list[list[str]] = []
    columns = [_cells(name, head[name]) for name in last if name in head.column_names]
    for name, values in zip(head.column_names, head.columns, strict=True):
        if name not in last:
            cells = _cells(name, values)
            if cell_len(_GAP.join(c[0] for c in [*first, cells, *columns])) > _LINE_WIDTH:
                break
            first.append(cells)
    return [_GAP.join(row).rstrip() for row in zip(*first, *columns, strict=True)]


def _cells(name: str, values: pa.ChunkedArray) -> list[str]:
    """The name and the values, padded to one width."""
    try:
        held = values.to_pylist()
    except (ValueError, OverflowError):  # such as a date beyond Python's years
        held = ["..."] * len(values)
    text = ["" if x is None else f"{x:.6g}" if isinstance(x, float) else x for x in held]
    cells = [printable(cell, _CELL_WIDTH) for cell in (name, *text)]
    width = max(map(cell_len, cells))
    return [" " * (width - cell_len(cell)) + cell for cell in cells]


def accuracy_sentence(accuracy: Mapping[str, Any]) -> str:
    text = f"RMSE {accuracy['rmse']:.4g} on the {counted(accuracy['rows'], 'row')} with a target"
    if accuracy["screened"] and accuracy["rmse_without_screened"] is not None:
        text += (
            f", and {accuracy['rmse_without_screened']:.4g} without the"
            f" {accuracy['screened']:,} that the screen would discard"
        )
    return text + "."

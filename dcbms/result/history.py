"""The table `history`: a row for a first fit, and one for each update."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd


def history_row(
    summary: Mapping[str, Any],
    kind: str,
    rows: Mapping[str, int],
    left_out: Sequence[str] = (),
    error_ratio: float | None = None,
) -> dict[str, Any]:
    """Record a run of this kind, which gave the `summary` and has read and counted these `rows`."""
    return {
        "when": pd.Timestamp(summary["created"]),
        "kind": kind,
        "rows": rows["read"],
        **{fate: rows[fate] for fate in ("missing", "screened", "rejected")},
        "left_out": list(left_out),
        "error_ratio": np.nan if error_ratio is None else error_ratio,
        "warnings": list(summary["warnings"]),
    }


def history_table(rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """Make the table of these runs, which are numbered from 0."""
    table = pd.DataFrame(list(rows)).astype({"when": "datetime64[us, UTC]"})
    return table.set_axis(pd.Index(np.arange(len(table)), name="run"))

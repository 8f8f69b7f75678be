"""How well written predictions did, in the rows that had a target."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from dcbms.arrays import Floats
from dcbms.limits import LIMITS
from dcbms.passes.predict import Predictor
from dcbms.stats.families import Family
from dcbms.stats.families.base import Observations
from dcbms.terms.bases import Variable
from dcbms.terms.columns import ColumnReader

ReadColumns = Callable[[list[str]], Iterator[pa.RecordBatch]]
"""Reads some columns of the written rows, from the first row on."""


def measure_accuracy(read: ReadColumns, predictor: Predictor) -> dict[str, Any]:
    """Compute the RMSE, and any losses of the family's own, with and without the screened rows."""
    residual_name, screened_name = predictor.prefix + "residual", predictor.prefix + "screened"
    counts, squares = np.zeros(2, int), np.zeros(2)  # of the kept rows, and of the screened
    for batch in read([residual_name, screened_name]):
        residual = batch[residual_name].to_numpy(zero_copy_only=False)
        screened = batch[screened_name].fill_null(False).to_numpy(zero_copy_only=False)
        known = np.abs(residual) < 1e150  # not null, and small enough to square
        counts += np.bincount(screened[known], minlength=2)
        squares += np.bincount(screened[known], residual[known] ** 2, minlength=2)
    if not counts.any():
        return {}
    kept_rows, screened_rows = counts
    kept_squares, _ = squares
    accuracy = {
        "rows": int(counts.sum()),
        "rmse": float(np.sqrt(squares.sum() / counts.sum())),
        "screened": int(screened_rows),
        "rmse_without_screened": float(np.sqrt(kept_squares / kept_rows)) if kept_rows else None,
    }
    if predictor.plan.family.quadratic:
        return accuracy
    return accuracy | _measure_losses(read, predictor, math.ceil(counts.sum() / LIMITS.scored_rows))


def _measure_losses(read: ReadColumns, predictor: Predictor, step: int) -> dict[str, Any]:
    """Score one in `step` of the rows that have a residual, since the AUC needs them all at once.

    A row counts by its weight and its trials, as in the fit, if the table has those.
    """
    design = predictor.plan.design
    added = [predictor.prefix + name for name in ("prediction", "residual", "screened")]
    _, residual_name, _ = added
    roles = [
        predictor.inputs[each.column] for each in design.roles if each.column in predictor.inputs
    ]

    def read_role(batch: pa.RecordBatch, variable: Variable | None) -> Floats:
        if variable is None or variable.column not in predictor.inputs:
            return np.ones(len(batch))
        column = batch[predictor.inputs[variable.column]]
        return variable.read(ColumnReader(pa.record_batch([column], [variable.column])))

    parts, seen = [], 0
    for batch in read(list(dict.fromkeys([*roles, *added]))):
        known = batch.filter(batch[residual_name].is_valid())
        picked = known.take(np.arange(-seen % step, len(known), step))
        seen += len(known)
        mean, _, screened = (picked[name].cast(pa.float64()).to_numpy(False) for name in added)
        own = [read_role(picked, each) for each in (design.target, design.size, design.weights)]
        parts.append([*own, mean, screened])
    target, sizes, weights, mean, screened = np.hstack(parts)

    weighed = np.isfinite(weights) & (weights > 0)
    rows = design.family.observe(target, sizes, np.where(weighed, weights, 0))
    kept = Observations(rows.response, rows.prior_weights * (screened != 1), rows.offset)
    return {
        "scored_rows": int(weighed.sum()),
        **_losses(design.family, rows, mean),
        "without_screened": _losses(design.family, kept, mean),
    }


def _losses(family: Family, rows: Observations, mean: Floats) -> dict[str, float | None]:
    if not rows.prior_weights.any():
        return {}
    # A probability that was rounded to 0 or 1 would have no log odds.
    inside = np.clip(mean, 1e-300, 1 - 2**-53 if family.bounded else np.inf)
    return family.losses(rows, family.link(inside))

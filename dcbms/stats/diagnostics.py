"""What a sample says that a straight line misses: curves, and a target that wants a logarithm."""

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

from dcbms.arrays import Floats

_FALSE_ALARMS = 1e-5


def binned(values: Floats, residuals: Floats, weights: Floats, bins: int) -> tuple[Floats, ...]:
    """The mean value, the mean residual and the weight in each of at most this many equal bins."""
    distinct = np.unique(values)
    edges = distinct if len(distinct) <= bins else np.quantile(values, np.arange(1, bins) / bins)
    which = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
    mass = np.bincount(which, weights).astype(float)
    return (
        np.bincount(which, values * weights) / mass,
        np.bincount(which, residuals * weights) / mass,
        mass,
    )


def explained(columns: Sequence[Floats], residuals: Floats, weights: Floats) -> float:
    """The weighted sum of squares that these columns, each (some, rows), take from the residuals.

    It is less what chance gives, and zero unless an F test is clear.
    """
    root = np.sqrt(weights)
    design, target = np.vstack([np.ones(len(root)), *columns]) * root, residuals * root
    design /= np.maximum(np.linalg.norm(design, axis=1, keepdims=True), 1e-300)
    slopes, _, rank, _ = np.linalg.lstsq(design @ design.T, design @ target, rcond=1e-10)
    left, spare = float(((target - slopes @ design) ** 2).sum()), len(root) - rank
    gain = float(target @ target) - left
    if (
        spare < len(root) / 2
        or fdtrc(rank, spare, gain / rank / max(left / spare, 1e-300)) > _FALSE_ALARMS
    ):
        return 0.0
    return float(gain - rank * left / spare)


def skewness(values: Floats) -> float:
    centred = values - values.mean()
    return float(np.mean((centred / (centred.std() or 1)) ** 3))

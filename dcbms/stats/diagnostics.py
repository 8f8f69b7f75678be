"""Residual diagnostics for a sample: curves that a linear fit misses, and a skewed target."""

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

from dcbms.arrays import Floats
from dcbms.stats.linalg import minimum_norm_solve, normalise_rows

_TEST_LEVEL = 1e-5
_RANK_TOLERANCE = 1e-10


def bin_residuals(
    values: Floats, residuals: Floats, weights: Floats, bins: int
) -> tuple[Floats, Floats, Floats]:
    """Return the mean value, the mean residual and the total weight in each bin of the values.

    There are at most `bins` bins, of equally many rows. If the values are few, each is a bin.
    """
    edges = np.unique(values)
    if len(edges) > bins:
        edges = np.quantile(values, np.arange(1, bins) / bins)
    _, bin_of = np.unique(np.searchsorted(edges, values), return_inverse=True)
    bin_weights = np.bincount(bin_of, weights).astype(float)
    mean_values = np.bincount(bin_of, values * weights) / bin_weights
    mean_residuals = np.bincount(bin_of, residuals * weights) / bin_weights
    return mean_values, mean_residuals, bin_weights


def explained_squares(columns: Sequence[Floats], residuals: Floats, weights: Floats) -> float:
    """Return the weighted sum of squares that columns, each (some, rows), take from the residuals.

    What chance would give, rank * sigma^2, is subtracted. The result is zero unless an F test is
    significant, with at least half of the rows left for sigma^2.
    """
    rows, root_weight = len(weights), np.sqrt(weights)
    design = normalise_rows(np.vstack([np.ones(rows), *columns]) * root_weight)
    target = residuals * root_weight
    slopes, rank = minimum_norm_solve(design @ design.T, design @ target, _RANK_TOLERANCE)
    df_resid = rows - rank
    if df_resid < rows / 2:
        return 0.0
    unexplained = float(((target - slopes @ design) ** 2).sum())
    explained = float(target @ target) - unexplained
    f_statistic = explained / rank / max(unexplained / df_resid, 1e-300)
    if fdtrc(rank, df_resid, f_statistic) > _TEST_LEVEL:
        return 0.0
    return explained - rank * unexplained / df_resid


def skewness(values: Floats) -> float:
    """Return the third standardised moment, which is 0 for constant values."""
    centred = values - values.mean()
    return float(np.mean((centred / (centred.std() or 1)) ** 3))

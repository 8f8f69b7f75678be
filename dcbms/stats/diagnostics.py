"""Residual diagnostics for a sample: curves that a linear fit misses, and a skewed target."""

import numpy as np
from scipy.special import fdtrc

from dcbms.arrays import Floats
from dcbms.stats.families.base import Family, Observations
from dcbms.stats.linalg import minimum_norm_solve

_TEST_LEVEL = 1e-5
_STEPS = 3
_RANK_TOLERANCE = 1e-10


def bin_residuals(
    values: Floats, residuals: Floats, weights: Floats, bins: int
) -> tuple[Floats, Floats, Floats]:
    """Return the mean value, the mean residual and the total weight in each bin of the values.

    There are at most `bins` bins, of equally many rows. If the values are few, each is a bin.
    """
    order = np.argsort(values)
    values, weights = values[order], weights[order]
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf))
    if len(starts) > bins:
        edges = values[np.arange(1, bins) * (len(values) - 1) // bins]
        starts = np.unique(np.append(0, values.searchsorted(edges, "right")))
        starts = starts[starts < len(values)]
    bin_weights = np.add.reduceat(weights, starts).astype(float)
    mean_values = np.add.reduceat(values * weights, starts) / bin_weights
    mean_residuals = np.add.reduceat(residuals[order] * weights, starts) / bin_weights
    return mean_values, mean_residuals, bin_weights


def deviance_gain(
    family: Family, rows: Observations, eta: Floats, smaller: Floats, larger: Floats, least: float
) -> float:
    """Return how much less deviance is left when the `larger` set of columns is added to eta.

    Both sets are (some, rows). What chance would give is subtracted. The result is zero unless an F
    test is significant, with half of the rows left for a dispersion, which is at `least` this.
    """
    before, smaller_rank = _least_deviance(family, rows, eta, smaller)
    after, rank = _least_deviance(family, rows, eta, larger)
    degrees, df_resid = rank - smaller_rank, len(eta) - rank
    if degrees <= 0 or df_resid < len(eta) / 2:
        return 0.0
    dispersion = max(after / df_resid, least, 1e-300)
    if fdtrc(degrees, df_resid, max(before - after, 0) / degrees / dispersion) > _TEST_LEVEL:
        return 0.0
    return before - after - degrees * dispersion


def _least_deviance(
    family: Family, rows: Observations, eta: Floats, columns: Floats
) -> tuple[float, int]:
    """Add an intercept and these columns to eta by a few steps of IRLS. Return also their rank."""
    columns, deviance = np.vstack([np.ones(len(eta)), columns]), family.deviance(rows, eta)
    for _ in range(1 if family.quadratic else _STEPS):
        score, information = family.score_and_information(rows.response, family.link.inverse(eta))
        root_weight = np.sqrt(rows.prior_weights * (1 if family.quadratic else information))
        lengths = np.maximum(np.linalg.norm(columns * root_weight, axis=1), 1e-300)
        unit = columns / lengths[:, None]
        gram = (unit * root_weight**2) @ unit.T
        slopes, rank = minimum_norm_solve(
            gram, unit @ (rows.prior_weights * score), _RANK_TOLERANCE
        )
        tries = [eta + slopes @ unit * length for length in (1, 0.25, 0)]
        deviances = [family.deviance(rows, each) for each in tries]
        eta, deviance = tries[int(np.argmin(deviances))], min(deviances)
    return deviance, rank


def skewness(values: Floats) -> float:
    """Return the third standardised moment, which is 0 for constant values."""
    centred = values - values.mean()
    return float(np.mean((centred / (centred.std() or 1)) ** 3))

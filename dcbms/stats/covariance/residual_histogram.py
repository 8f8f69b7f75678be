"""What the report shows of a sample's residuals. It keeps counts, and no row."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from dcbms.arrays import Floats, Ints
from dcbms.stats.covariance.residual_quantiles import ResidualQuantiles

_CELLS = 40, 30
_FOLDS = 5
_FEWEST_ROWS = 250  # for coverage: 50 in each fifth
_OUTSIDE = 0.001  # the share of the rows at each edge that the picture leaves out


@dataclass(frozen=True)
class ResidualPicture:
    """Residuals are those of a row of weight 1."""

    prediction_edges: Floats
    residual_edges: Floats
    counts: Ints  # (prediction cells, residual cells)
    coverage: Floats  # of 95% intervals in each fifth of the predictions; empty for few rows

    @classmethod
    def of(cls, predictions: Floats, residuals: Floats, *, banded: bool) -> "ResidualPicture":
        """Bands are judged by cross-validation, so no row is covered by one that it has set."""
        ranges = [_range(predictions), _range(residuals)]
        counts, across, up = np.histogram2d(predictions, residuals, _CELLS, ranges)
        if len(residuals) < _FEWEST_ROWS:
            return cls(across, up, counts.astype(int), np.empty(0))
        score = ndtri(0.975)
        covered = np.abs(residuals) <= score * np.sqrt(np.mean(residuals**2))
        for fold in range(_FOLDS if banded else 0):
            held = np.arange(len(residuals)) % _FOLDS == fold
            bands = ResidualQuantiles.of(
                predictions[~held], residuals[~held], np.ones((~held).sum()), 1
            )
            low, high = (bands.quantile(predictions[held], np.array(s)) for s in (-score, score))
            covered[held] = (low <= residuals[held]) & (residuals[held] <= high)
        fifths = np.array_split(covered[np.argsort(predictions, kind="stable")], 5)
        return cls(across, up, counts.astype(int), np.array([own.mean() for own in fifths]))


def _range(values: Floats) -> tuple[float, float]:
    low, high = np.quantile(values, [_OUTSIDE, 1 - _OUTSIDE])
    margin = max(0.02 * (high - low), 1e-9 * abs(high))
    return low - margin, high + margin

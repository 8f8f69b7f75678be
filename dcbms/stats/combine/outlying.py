"""Which subsets are far from the median of all of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcbms.arrays import MAD_TO_SD, Bools, Floats, Ints
from dcbms.stats.combine.median import median_of_fits
from dcbms.stats.moments import Moments
from dcbms.stats.regression import Regression
from dcbms.stats.space import ModelSpace

FAR = 8.0
"""A subset is far beyond this many spreads of the subsets' own distances."""


@dataclass(frozen=True)
class SubsetComparison:
    """How far each subset is from the median of them all."""

    distance: Floats  # (subsets,), in spreads; NaN for an empty subset
    sigma: Floats  # (subsets,): the noise about each subset's own fit; NaN where it has none
    disagree: bool  # even the typical subset is far from the median, so none stands out
    converged: bool

    @property
    def far(self) -> Bools:
        return np.asarray(np.nan_to_num(self.distance) > FAR)


def row_gram(moments: Moments, intercept: bool) -> Floats:
    """Cross-products of [1, X - origin], or of [1, X] with the 1 kept apart if no intercept."""
    gram = np.zeros((len(moments.mean),) * 2)
    gram[1:, 1:] = moments.products(intercept)[:-1, :-1]
    ones = np.append(1.0, moments.mean[:-1] * intercept)
    gram += moments.weight * np.outer(ones, ones)
    return gram


def compare(subsets: Sequence[Moments], columns: Ints, intercept: bool) -> SubsetComparison:
    """Compare the subsets' flat-prior posteriors over the same `columns`.

    Coefficients are compared by their effect on predictions, and noise by its logarithm. Each is
    judged against the subsets' own spread, since real residuals have heavier tails than a normal
    theory allows, but never against less spread than that theory gives. And a subset is never far
    unless it is off by a factor of two: in noise, or in distance from the median.
    """
    distance, sigma = np.full((2, len(subsets)), np.nan)
    filled = np.flatnonzero([part.rows > 0 for part in subsets])
    parts = [part.take(columns) for part in subsets if part.rows]
    fits, ranks, variance, flat = map(
        np.array, zip(*(_fit(p, intercept) for p in parts), strict=True)
    )
    rows = np.array([part.rows for part in parts])
    spare = rows - ranks
    speaks = (spare >= 3) & ~flat
    sigma[filled[speaks]] = np.sqrt(variance[speaks])
    distance[filled] = 0
    if len(parts) < 2 or speaks.sum() < max(1, (spare >= 3).sum() / 2):
        return SubsetComparison(distance, sigma, False, True)  # most subsets have a constant target

    log_sigma = np.log(variance[speaks]) / 2
    log_ratio = log_sigma - np.median(log_sigma)
    noise_spread = MAD_TO_SD * np.median(np.abs(log_ratio))
    by_noise = np.zeros(len(parts))
    least = np.maximum(1 / np.sqrt(2 * spare[speaks]), np.log(2) / FAR)
    by_noise[speaks] = log_ratio / np.maximum(noise_spread, least)

    median = median_of_fits(fits, np.array([row_gram(part, intercept) for part in parts]))
    ranks = np.maximum(ranks, 1)
    excess = median.distance**2 / ranks
    usual = np.exp(2 * np.median(log_sigma))
    chance = np.where(speaks, np.maximum(variance, usual), usual)
    # Real groups differ a little, and a large group shows that more clearly than a small one.
    between = max(_weighted_median((excess - chance) / rows, np.sqrt(rows)), 0.0)
    ratio = np.sqrt(excess / (chance + rows * between))
    spread = MAD_TO_SD * np.median(np.abs(ratio - np.median(ratio)))
    least = np.maximum(1 / np.sqrt(2 * ranks), 1 / FAR)
    by_fit = (ratio - max(np.median(ratio), 1.0)) / np.maximum(spread, least)

    distance[filled] = np.maximum(np.maximum(by_noise, by_fit), 0) if len(parts) > 2 else 0
    # Beyond chance, and by half a sigma in predictions; or by a factor of three in noise.
    beyond_chance = np.median(excess / chance) > 9
    matters = np.median(median.distance**2 / rows / chance) > 0.25
    disagree = (beyond_chance and matters) or noise_spread > np.log(3)
    return SubsetComparison(distance, sigma, bool(disagree), median.converged)


def _fit(moments: Moments, intercept: bool) -> tuple[Floats, int, float, bool]:
    """Least squares: [offset, slopes], their rank, the noise, and whether y is constant."""
    data = Regression.of(moments, ModelSpace.of_columns(moments.columns, intercept=intercept))
    # All subsets share their centring, so fits of the target as stored differ as those of y do.
    step, rank, residual = data.gram.solve_stored(underdetermined=data.rows <= len(data.estimable))
    slopes = moments.stored_slopes(data.estimable, step / data.scale)
    offset = (moments.mean[-1] - moments.mean[:-1] @ slopes) * intercept
    residual = max(residual, data.floor)
    flat = data.total <= max(data.floor, 1e-12 * moments.weight * moments.mean[-1] ** 2)
    return np.append(offset, slopes), rank + intercept, residual / max(data.rows - rank, 1), flat


def _weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])

"""Which subsets are far from the median of all of them. The others are the *near* subsets.

Every subset is fitted by least squares on the same columns. Its coefficients are compared with the
others' by their effect on predictions, and its sigma by its logarithm. Each is judged against the
subsets' own spread, since real residuals have heavier tails than a normal theory allows, but never
against less spread than that theory gives. And a subset is never far unless it is off by a factor
of two: in sigma, or in distance from the median.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dcbms.arrays import MAD_TO_SD, Bools, Floats, Ints, weighted_median
from dcbms.stats.arrowhead import Arrowhead
from dcbms.stats.combine.median import median_of_fits
from dcbms.stats.combine.subset_fits import fit_subsets
from dcbms.stats.moments import Moments, merged
from dcbms.stats.posterior import Selection
from dcbms.stats.regression import Regression
from dcbms.stats.select.evidence import GPrior
from dcbms.stats.select.method import Method
from dcbms.stats.select.stepwise import stepwise_search
from dcbms.stats.space import ModelSpace

FAR = 8.0
"""A subset is far beyond this many spreads of the subsets' own distances."""

_FEWEST_DF_RESID = 3  # for a subset to have an estimate of sigma


@dataclass(frozen=True)
class SubsetComparison:
    """How far each subset is from the median of them all."""

    distance: Floats  # (subsets,), in spreads; NaN for an empty subset
    sigma: Floats  # (subsets,): the residual sd of each subset's own fit; NaN where it has none
    disagree: bool  # even the typical subset is far from the median, so none stands out
    converged: bool  # whether the iterations for the median did
    binding: bool = True  # if not, the distances are only reported
    settled: Bools | None = None  # the far subsets, where earlier sums have fixed them

    @property
    def outlying(self) -> Bools:
        """The subsets whose distance exceeds `FAR`: (subsets,)."""
        return np.asarray(np.nan_to_num(self.distance) > FAR)

    @property
    def far(self) -> Bools:
        """Those of them that are left out, or outweighed: (subsets,)."""
        return self.outlying & self.binding if self.settled is None else self.settled


def compare_within_periods(
    compare: Callable[[slice], SubsetComparison], subsets: Sequence[Moments], changes: Sequence[int]
) -> SubsetComparison:
    """Compare each subset only with those of its own period. A new one begins at each change."""
    starts = [start for start in changes if start < len(subsets) and subsets[start].rows]
    parts = [compare(slice(*ends)) for ends in pairwise([0, *starts, len(subsets)])]
    return SubsetComparison(
        distance=np.concatenate([part.distance for part in parts]),
        sigma=np.concatenate([part.sigma for part in parts]),
        disagree=any(part.disagree for part in parts),
        converged=all(part.converged for part in parts),
    )


def compare_subsets(
    method: Method, subsets: Sequence[Moments], selections: Sequence[Selection | None]
) -> SubsetComparison:
    """Compare the subsets on the union of the terms that they select.

    The terms that all rows together select join in: one that is constant within each subset, like
    the weekday when subsets are days, explains differences that no subset can see by itself.
    """
    space = method.space
    votes = np.zeros(space.terms)
    for selection in selections:
        if selection is not None:
            votes += selection.inclusion >= 0.5
    all_rows = Regression.of(merged(subsets), space)
    votes += len(subsets) / 2 * stepwise_search(GPrior(all_rows)).models[0]
    ranked = np.argsort(-votes, kind="stable")[: np.count_nonzero(votes)]

    # Leave the typical subset half of its rows to estimate sigma with.
    most_columns = np.median([part.rows for part in subsets if part.rows]) / 2
    terms, width = [], 0
    for term in ranked:
        if width + all_rows.widths[term] <= most_columns:
            terms.append(term)
            width += all_rows.widths[term]
    return _compare_on(subsets, np.flatnonzero(np.isin(space.term_of, terms)), space)


def _compare_on(subsets: Sequence[Moments], columns: Ints, space: ModelSpace) -> SubsetComparison:
    """Compare the subsets' flat-prior posteriors over the same `columns`."""
    distance, sigma = np.full((2, len(subsets)), np.nan)
    filled = np.flatnonzero([part.rows > 0 for part in subsets])
    parts = [part for part in subsets if part.rows]
    fits = fit_subsets(parts, space, columns)
    rows = np.array([part.rows for part in parts])
    ranks = np.array([fit.rank for fit in fits])
    variance = np.array([fit.residual_variance for fit in fits])
    df_resid = rows - ranks
    large_enough = df_resid >= _FEWEST_DF_RESID
    has_sigma = large_enough & ~np.array([fit.constant_target for fit in fits])
    sigma[filled[has_sigma]] = np.sqrt(variance[has_sigma])
    distance[filled] = 0
    mostly_constant = has_sigma.sum() < max(1, large_enough.sum() / 2)
    if len(parts) < 2 or mostly_constant:
        return SubsetComparison(distance, sigma, disagree=False, converged=True)

    # The distance by sigma. In normal theory, log sigma has the variance 1 / (2 df_resid).
    log_sigma = np.log(variance[has_sigma]) / 2
    log_ratio = log_sigma - np.median(log_sigma)
    sigma_spread = MAD_TO_SD * np.median(np.abs(log_ratio))
    least_spread = np.maximum(1 / np.sqrt(2 * df_resid[has_sigma]), np.log(2) / FAR)
    by_sigma = np.zeros(len(parts))
    by_sigma[has_sigma] = log_ratio / np.maximum(sigma_spread, least_spread)

    # The distance by coefficients. By chance alone, its mean square would be about sigma^2.
    median = median_of_fits(
        np.array([fit.coefficients for fit in fits]),
        Arrowhead.stack([fit.gram for fit in fits]),
    )
    degrees = np.maximum(ranks, 1)
    mean_square = median.distance**2 / degrees
    typical_variance = np.exp(2 * np.median(log_sigma))
    by_chance = np.where(has_sigma, np.maximum(variance, typical_variance), typical_variance)
    by_coefficients = _standardise_distances(mean_square, by_chance, degrees, rows)
    if len(parts) > 2:
        distance[filled] = np.maximum(np.maximum(by_sigma, by_coefficients), 0)

    # The typical subset is off beyond chance and by half a sigma in its predictions, or else by a
    # factor of three in sigma.
    beyond_chance = np.median(mean_square / by_chance) > 9
    material = np.median(median.distance**2 / rows / by_chance) > 0.25
    disagree = (beyond_chance and material) or sigma_spread > np.log(3)
    return SubsetComparison(distance, sigma, bool(disagree), median.converged)


def _standardise_distances(
    mean_square: Floats, by_chance: Floats, degrees: Ints, rows: Floats
) -> Floats:
    """Return how many spreads each subset's distance lies above the typical one: (subsets,).

    Real groups differ a little, and a large group shows that more clearly than a small one. So the
    expected mean square is `by_chance + rows * between`, with `between` estimated robustly.
    """
    between = max(weighted_median((mean_square - by_chance) / rows, np.sqrt(rows)), 0.0)
    ratio = np.sqrt(mean_square / (by_chance + rows * between))
    spread = MAD_TO_SD * np.median(np.abs(ratio - np.median(ratio)))
    least_spread = np.maximum(1 / np.sqrt(2 * degrees), 1 / FAR)
    return np.asarray((ratio - max(np.median(ratio), 1.0)) / np.maximum(spread, least_spread))

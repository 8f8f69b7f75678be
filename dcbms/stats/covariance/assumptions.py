"""Tests of the classical assumptions about the errors, on a sample of the full fit's residuals.

Each asks whether some coefficient is less certain than its classical standard error says.

- *Heteroscedasticity*: the rows with the most influence on it have the larger residuals.
- *Dispersion*: those rows vary more than their family says, or all rows more or less.
- *Intraclass correlation*: rows with one value of a feature often belong together, as one day's or
  one city's do, although no cluster was declared. If their residuals agree, Moulton's factor says
  how many times too small each term's variance is.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import chdtr, chdtrc, ndtri

from dcbms.arrays import Floats, Ints
from dcbms.stats.block import Block
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.covariance.sandwich import EXTREME_SHARE, winsorise

MATERIAL_EFFECT = 1.25
"""A variance that is too small by less than this factor changes no conclusion."""

_VARIANCE_TEST_LEVEL = 1e-3  # for a fit, over all of its coefficients
_WINSORISED_SHARE = 0.05  # of the squared residuals, so that no single row decides the test
_SLOPES_AT_A_TIME = 32

_GROUP_TEST_LEVEL = 1e-5  # for each feature
_FEWEST_GROUPS = 15  # fewer values that miss the fit are a curve or a categorical, not clusters
_FEWEST_REPEATS = 30
_LARGEST_GROUP = 0.1  # of the rows
_TREND_PIECES = 8  # of the linear spline that takes a feature's own curve out of the residuals
_CLIPPED_SHARE = 0.01  # of the residuals at each end
_RANK_TOLERANCE = 1e-10


def is_heteroscedastic(fit: FullFit, sample: Block, residuals: Floats) -> bool:
    """Test whether unequal variances make some slope significantly and materially less certain.

    The test is Koenker's, of winsorised squared residuals against each slope's squared influence,
    with Bonferroni's correction.
    """
    squares = (residuals * sample.root_weight) ** 2
    scores = winsorise(squares, _WINSORISED_SHARE)
    if not scores.std() > 0:  # nearly all are tied, so only whether a row is larger can be tested
        scores = (squares > scores).astype(float)
    scores = (scores - scores.mean()) / (scores.std() or 1)
    factors = np.array([np.ones(len(scores)), squares, scores])
    for influence in _squared_influences(fit, sample):
        total, with_squares, with_scores = factors @ influence
        material = with_squares > MATERIAL_EFFECT * squares.mean() * total
        variation = np.einsum("rs,rs->s", influence, influence) - total**2 / len(scores)
        significant = with_scores > _critical_value(fit) * np.sqrt(np.maximum(variation, 0))
        if (material & significant).any():
            return True
    return False


def has_other_dispersion(fit: FullFit, sample: Block, residuals: Floats, kurtosis: Floats) -> bool:
    """Test whether the rows as a whole vary materially more or less than their family says.

    By the family, a row's squared Pearson residual has the mean 1 - h, where h is its leverage, and
    the square of that times 2 + `kurtosis` as its variance. The sum of them, each weighted by its
    information, is then nearly a scaled chi-square with the same two moments (Satterthwaite).
    """
    weights = sample.root_weight**2
    expected = np.clip(1 - fit.leverages(sample), 0, 1)
    shares = weights / max(float(weights @ expected), 1e-100)
    variance = float((shares * expected) ** 2 @ np.maximum(2 + kurtosis, 0))
    degrees = 2 / max(variance, 1e-20)

    squares = weights * residuals**2
    ratio = float(shares @ squares)
    if ratio < 1 / MATERIAL_EFFECT and chdtr(degrees, degrees * ratio) < _VARIANCE_TEST_LEVEL:
        return True
    return is_excessive(float(shares @ winsorise(squares, EXTREME_SHARE)), degrees)


def is_excessive(dispersion: float, degrees: float) -> bool:
    """Whether a chi-square over its degrees of freedom is significantly and materially over 1."""
    significant = chdtrc(degrees, degrees * dispersion) < _VARIANCE_TEST_LEVEL
    return bool(significant and dispersion > MATERIAL_EFFECT)


def is_overdispersed(fit: FullFit, sample: Block, residuals: Floats) -> bool:
    """Test whether a variance above the family's makes some slope materially less certain.

    By the family, a residual has a variance of 1 at a weight of 1. The test is of the mean excess
    over that, weighted by each slope's squared influence, with Bonferroni's correction. It takes
    its own error from the rows, so a few odd ones cannot decide it, and a small table seldom can.
    """
    excess = winsorise((residuals * sample.root_weight) ** 2, EXTREME_SHARE) - 1
    for influence in _squared_influences(fit, sample):
        total_excess = excess @ influence
        material = total_excess > (MATERIAL_EFFECT - 1) * influence.sum(axis=0)
        significant = total_excess > _critical_value(fit) * np.sqrt(excess**2 @ influence**2)
        if (material & significant).any():
            return True
    return False


def _critical_value(fit: FullFit) -> float:
    return float(-ndtri(_VARIANCE_TEST_LEVEL / fit.rank))


def _squared_influences(fit: FullFit, sample: Block) -> Iterator[Floats]:
    """Yield each row's share of the variances of a few slopes at a time: (rows, slopes)."""
    errors = np.sqrt(np.diag(fit.inverse)[:-1])
    solved = fit.on_blocks(fit.inverse[:, :-1]) / np.where(errors > 0, errors, 1)
    root_weight = sample.root_weight[:, None]
    for start in range(0, len(fit.columns), _SLOPES_AT_A_TIME):
        influence = sample.times(solved[:, start : start + _SLOPES_AT_A_TIME].copy())
        influence *= root_weight
        yield np.square(influence, out=influence)


def moulton_factors(
    fit: FullFit,
    sample: Block,
    residuals: Floats,
    term_of: Ints,
    groupings: Iterable[tuple[Floats | Ints, bool]],
) -> tuple[Floats, Ints]:
    """Return each term's largest Moulton factor, and the grouping that gives it: (terms,) each.

    A grouping is a value for each sampled row, and whether those values are numbers. With rho the
    intraclass correlation and u a row's influence on the term, the factor is
    1 + rho * (the sum of u_i u_j over distinct rows of one group) / (the sum of u_i^2),
    where the pairs in the sample are scaled up to those in the table.
    """
    from scipy.sparse import csr_array

    terms = int(term_of.max()) + 1
    largest, sources = np.ones(terms), np.zeros(terms, int)
    scaled = residuals * sample.root_weight
    scaled = np.clip(scaled, *np.quantile(scaled, [_CLIPPED_SHARE, 1 - _CLIPPED_SHARE]))
    influence = None
    for index, (values, numeric) in enumerate(groupings):
        if np.count_nonzero(np.diff(np.sort(values)) == 0) < _FEWEST_REPEATS:
            continue  # which a plain sort tells many times sooner than the groups would
        _, group_of, sizes = np.unique(values, return_inverse=True, return_counts=True)
        # A value that so many rows have is a zero, a cap or a default, and no cluster.
        clustered = (sizes > 1) & (sizes <= _LARGEST_GROUP * len(values))
        if clustered.sum() < _FEWEST_GROUPS or (sizes[clustered] - 1).sum() < _FEWEST_REPEATS:
            continue
        rows = np.flatnonzero(clustered[group_of])
        group_of = (np.cumsum(clustered) - 1)[group_of[rows]]
        correlation = _intraclass_correlation(scaled[rows], group_of, numeric)
        if not correlation:
            continue
        if influence is None:
            influence = fit.influence(sample, wald_directions(fit, term_of, terms))
        membership = csr_array(
            (np.ones(len(rows)), (group_of, rows)), (clustered.sum(), len(values))
        )
        squares = np.maximum((influence**2).sum(axis=0), 1e-300)
        pairs = ((membership @ influence) ** 2 - membership @ influence**2).sum(axis=0) / squares
        factors = 1 + correlation * pairs * fit.moments.rows / len(sample)
        sources[factors > largest] = index
        largest = np.maximum(largest, factors)
    return largest, sources


def _intraclass_correlation(residuals: Floats, group_of: Ints, ordered: bool) -> float:
    """Estimate it from the products of the pairs in each group. It is zero unless that is clear.

    If the groups are `ordered`, a linear spline in their ranks is first taken out of their means.
    Each group is compared with its own sum of squares, so unequal noise is not taken for it.
    """
    sizes = np.bincount(group_of)
    pieces = min(_TREND_PIECES, len(sizes) // 4) if ordered else 0
    ranks = np.linspace(0, pieces, len(sizes))
    basis = np.maximum(1 - np.abs(ranks[:, None] - np.arange(pieces + 1)), 0)
    root_size, means = np.sqrt(sizes), np.bincount(group_of, residuals) / sizes
    trend = basis @ np.linalg.lstsq(basis * root_size[:, None], means * root_size, rcond=None)[0]
    residuals = residuals - trend[group_of]

    sums, squares, fourths = (np.bincount(group_of, residuals**power) for power in (1, 2, 4))
    # Were the rows independent, the sum of sums^2 would be nearly a scaled chi-square.
    variance = 2 * float((squares**2 - fourths).sum())
    if not variance > 0:
        return 0.0
    degrees = 2 * squares.sum() ** 2 / variance
    if chdtrc(degrees, degrees * (sums @ sums) / squares.sum()) > _GROUP_TEST_LEVEL:
        return 0.0
    return float((sums**2 - squares).sum() / ((sizes - 1) @ squares))


def wald_directions(fit: FullFit, term_of: Ints, terms: int) -> Floats:
    """Return for each term the combination V^-1 b of its slopes: (columns + 1, terms).

    Of all the combinations, it is the one whose squared t statistic is the term's Wald statistic.
    """
    directions = np.zeros((len(term_of) + 1, terms))
    for term in np.unique(term_of):
        own = np.flatnonzero(term_of == term)
        root = fit.precision_root(own, _RANK_TOLERANCE)
        directions[own, term] = root @ (fit.slopes[own] @ root)
    return directions

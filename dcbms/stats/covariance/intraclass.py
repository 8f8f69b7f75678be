"""Noise that rows share although nobody said so, as a sample shows it.

Rows with one value of a feature often belong together: they are one day's, or one city's. If their
residuals agree, Moulton's factor says how many times too small each term's variance is.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import fdtrc

from dcbms.arrays import Floats, Ints
from dcbms.stats.block import Block
from dcbms.stats.covariance.full_fit import FullFit

_FEWEST_GROUPS = 15  # fewer values that miss the line are a curve or a categorical, not noise
_FEWEST_REPEATS = 30
_FALSE_ALARMS = 1e-5  # for each feature
_TREND_PIECES = 8  # of the broken line that takes a feature's own curve out of the residuals
_CLIP = 0.01  # the share of the residuals at each end that is pulled in


def moulton_factors(
    fit: FullFit,
    sample: Block,
    residuals: Floats,
    term_of: Ints,
    groupings: Iterable[tuple[Floats | Ints, bool]],
) -> tuple[Floats, Ints]:
    """Each term's largest factor, and the grouping that gives it: (terms,) each.

    A grouping is a value for each sampled row, and whether those values are numbers.
    """
    from scipy.sparse import csr_array

    terms = int(term_of.max()) + 1
    factors, sources = np.ones(terms), np.zeros(terms, int)
    scaled = residuals * sample.root_weight
    scaled = np.clip(scaled, *np.quantile(scaled, [_CLIP, 1 - _CLIP]))
    influence = None
    for index, (values, numeric) in enumerate(groupings):
        if not _FEWEST_GROUPS <= len(np.unique(values)) <= len(values) - _FEWEST_REPEATS:
            continue
        codes = np.unique(values, return_inverse=True)[1]
        if not (correlation := _intraclass_correlation(scaled, codes, numeric)):
            continue
        if influence is None:
            influence = fit.influence(sample, _own_directions(fit, term_of, terms))
        members = csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
        squares = np.maximum((influence**2).sum(axis=0), 1e-300)
        pairs = ((members @ influence) ** 2).sum(axis=0) / squares - 1
        found = 1 + correlation * pairs * fit.moments.rows / len(sample)
        sources[found > factors], factors = index, np.maximum(factors, found)
    return factors, sources


def _intraclass_correlation(residuals: Floats, codes: Ints, ordered: bool) -> float:
    """By the analysis of variance; zero unless its F test is clear."""
    sizes = np.bincount(codes)
    means = np.bincount(codes, residuals) / sizes
    pieces = min(_TREND_PIECES, len(sizes) // 4) if ordered else 0
    ranks = np.linspace(0, pieces, len(sizes))
    trend = np.maximum(1 - np.abs(ranks[:, None] - np.arange(pieces + 1)), 0)
    root = np.sqrt(sizes)
    means_left = means - trend @ np.linalg.lstsq(trend * root[:, None], means * root, rcond=None)[0]
    between_freedom, within_freedom = len(sizes) - pieces - 1, len(codes) - len(sizes)
    between = sizes @ means_left**2 / between_freedom
    within = ((residuals - means[codes]) ** 2).sum() / within_freedom
    if (
        not between > 0
        or fdtrc(between_freedom, within_freedom, between / max(within, 1e-300 * between))
        > _FALSE_ALARMS
    ):
        return 0.0
    size = (len(codes) - sizes @ sizes / len(codes)) / (len(sizes) - 1)
    return float((between - within) / (between + (size - 1) * within))


def _own_directions(fit: FullFit, term_of: Ints, terms: int) -> Floats:
    """For each term, the combination of its coefficients whose square is its Wald statistic."""
    directions = np.zeros((len(term_of) + 1, terms))
    for term in np.unique(term_of):
        own = np.flatnonzero(term_of == term)
        scale = np.maximum(np.linalg.norm(fit.whitening[own], axis=1), 1e-150)
        unit = fit.whitening[own] / scale[:, None]
        inverse = np.linalg.pinv(unit @ unit.T, 1e-10, hermitian=True)
        directions[own, term] = inverse @ (fit.slopes[own] / scale) / scale
    return directions

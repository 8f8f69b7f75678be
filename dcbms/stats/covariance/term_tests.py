"""Classical tests of each term against the selected model, which need no prior."""

import numpy as np
from scipy.special import fdtrc

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.moments import Moments
from dcbms.stats.space import ModelSpace

_ALIASED = 1e-9  # of a column's variance


def wald_statistics(
    moments: Moments, space: ModelSpace, selected: Bools, noise: float | None = None
) -> tuple[Floats, Ints]:
    """The chi-square of taking each selected term out or putting another in, and its degrees.

    Unless it is given, the noise is that of the larger of the two models.
    """
    inside = np.flatnonzero(selected[space.term_of])
    fit = FullFit(moments, inside, space.intercept)
    gram, whitening = moments.gram(space.intercept), fit.slope_whitening
    slopes = np.zeros(moments.columns)
    slopes[inside] = fit.slopes
    side, explained = gram.residual_products(slopes), whitening.T @ gram.features[inside]
    statistics, degrees = np.zeros(space.terms), np.zeros(space.terms, int)
    for term in np.unique(space.term_of):
        own = np.flatnonzero(space.term_of == term)
        vector: Floats
        if selected[term]:
            root: Floats = whitening[np.searchsorted(inside, own)]
            matrix, vector, sizes = root @ root.T, slopes[own], (root**2).sum(axis=1)
        else:
            matrix = gram.features[np.ix_(own, own)] - explained[:, own].T @ explained[:, own]
            vector, sizes = side[own], gram.features[own, own]
        scale = np.sqrt(np.where(sizes > 0, sizes, np.inf))
        values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
        seen = values > _ALIASED
        gain = ((vector / scale @ vectors[:, seen]) ** 2 / values[seen]).sum()
        residual, spare = fit.residual_squares, fit.df_resid
        if not selected[term]:
            residual, spare = residual - gain, spare - seen.sum()
        if residual > 0 and spare > 0:
            statistics[term], degrees[term] = gain / (noise or residual / spare), seen.sum()
    return statistics, degrees


def p_values(statistics: Floats, degrees: Ints, spare: float) -> Floats:
    """Those of F tests, with `spare` degrees of freedom for the noise."""
    degrees = np.maximum(degrees, 1)
    return np.asarray(fdtrc(degrees, np.maximum(spare, 1), statistics / degrees))

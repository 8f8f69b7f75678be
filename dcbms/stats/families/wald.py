"""The correction that makes each term's Wald statistic its deviance, before a search.

The two differ most where a term nearly separates the rows (the Hauck-Donner effect). Its standard
error is then huge, and the quadratic takes a strong term for a useless one. The correction is a
factor on the term's slopes.
"""

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.covariance.full_fit import FullFit, wald_statistics
from dcbms.stats.families.likelihood import Likelihood
from dcbms.stats.linalg import SINGULAR, equilibrate
from dcbms.stats.moments import Moments
from dcbms.stats.space import ModelSpace

SLIGHT_MOVE = 0.01
"""If a standard error moves eta by less than this, the quadratic is as good as exact."""

_CERTAIN = 6  # times the penalty: a Wald statistic that no correction would overturn
_WORK = 2e9  # in cells of the sample, for each Newton step of all the models without a term


def wald_corrections(likelihood: Likelihood, space: ModelSpace, expanded: Bools) -> Floats:
    """Return each term's factor: (terms,).

    Only the `expanded` terms need one, since the quadratic judges the others by score tests.
    """
    moments, columns = likelihood.fit.moments, expanded[space.term_of]
    mode = likelihood.mode_of(np.flatnonzero(columns))
    statistics, degrees = wald_statistics(moments, space, expanded, 1.0)
    whole = FullFit(moments, np.flatnonzero(columns), space.intercept)
    for term in _shared_directions(whole, space.term_of[columns]):
        rest = FullFit(moments, np.flatnonzero(columns & (space.term_of != term)), space.intercept)
        degrees[term] = whole.rank - rest.rank
        statistics[term] = rest.residual_squares - whole.residual_squares

    doubtful = (statistics > 0) & (statistics < _CERTAIN * degrees * np.log(moments.rows))
    moves = moves_by_term(likelihood, space)
    factors = np.ones(space.terms)
    candidates = np.flatnonzero(doubtful & expanded & (moves > SLIGHT_MOVE))
    affordable = int(_WORK // likelihood.cost_of_a_step)
    for term in sorted(candidates.tolist(), key=lambda term: -moves[term])[:affordable]:
        others = np.flatnonzero(columns & (space.term_of != term))
        without = likelihood.maximise(others, mode.coefficients)
        deviance = max(2 * (mode.log_likelihood - without.log_likelihood), 0)
        factors[term] = np.sqrt(deviance / statistics[term])
    return factors


def with_scaled_slopes(
    fit: FullFit, space: ModelSpace, expanded: Bools, factors: Floats
) -> Moments:
    """Return the moments that the rows would have, with each term's effect times its factor.

    The effects are those in the model of the `expanded` terms, whose residuals stay the same. What
    a term shares with others, as cities do with their states, is not scaled.
    """
    columns = np.flatnonzero(expanded[space.term_of])
    model, term_of = FullFit(fit.moments, columns, fit.intercept), space.term_of[columns]
    products = fit.moments.products(fit.intercept).copy()
    slopes = model.slopes.copy()
    if (factors != 1).any():
        for term, shared in _shared_directions(model, term_of).items():
            own = term_of == term
            own_products = products[np.ix_(columns[own], columns[own])]
            slopes[own] -= shared @ (slopes[own] @ own_products @ shared)

    change = np.zeros(len(fit.columns))
    change[columns] = slopes * (factors[term_of] - 1)
    with_target = products[:-1, -1] + products[:-1, :-1] @ change
    products[:-1, -1] = products[-1, :-1] = with_target
    products[-1, -1] = fit.residual_squares + (fit.slopes + change) @ with_target
    return fit.moments.with_products(products, fit.intercept)


def _shared_directions(fit: FullFit, term_of: Ints) -> dict[int, Floats]:
    """Return the slopes (own columns, any) whose effect other terms can have instead, by term.

    Those effects are orthonormal. A term that has none is left out.
    """
    if fit.rank == len(fit.columns) + fit.intercept:
        return {}
    unit, scale = equilibrate(fit.gram[:-1, :-1])
    values, vectors = np.linalg.eigh(unit)
    null = vectors[:, values < SINGULAR]
    directions = {}
    for term in np.unique(term_of).tolist():
        own = term_of == term
        lengths, mixes = np.linalg.eigh(null[own].T @ unit[np.ix_(own, own)] @ null[own])
        if (shared := lengths > SINGULAR).any():
            basis = null[own] @ mixes[:, shared] / np.sqrt(lengths[shared])
            directions[term] = basis / scale[own, None]
    return directions


def moves_by_term(likelihood: Likelihood, space: ModelSpace) -> Floats:
    """Return how far one standard error of any of each term's coefficients moves eta."""
    moves = np.zeros(space.terms)
    np.fmax.at(moves, space.term_of, likelihood.moves_by_column)
    return moves

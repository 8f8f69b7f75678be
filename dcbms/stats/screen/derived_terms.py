"""Which curves and interactions the screen's fit needs, where they are too many to fit them all.

Each step of a robust fit costs the rows times the square of the columns, and a spline of every
number has seven columns for each. Most of those explain nothing. So the fit starts without them,
and takes in each term that its residuals call for, until they call for no more. The scan and the
selection have every term in any case.
"""

import numpy as np
from scipy.special import chdtrc

from dcbms.arrays import Bools, Floats
from dcbms.stats.screen.far_values import find_bounds, leverage_weights
from dcbms.stats.screen.harm import CLEAR
from dcbms.stats.screen.robust_fit import DerivedTerm, Pilot, fit_robustly, flat_fit
from dcbms.stats.whitening import pseudo_inverse_root

_AFFORDABLE = 2e9  # rows times derived columns squared, which is a twentieth of a second a step
_FALSE_ALARMS = 0.05  # among all terms. One costs only another fit.
_TOLERANCE = 1e-12


def needed_columns(pilot: Pilot) -> Bools:
    """Mark the numeric columns that the screen's fit should have: (numeric,).

    A product that is mostly zero always stays, since it marks a group that may have its own noise.
    """
    needed = np.ones(len(pilot.block.numeric), bool)
    width = sum(len(term.columns) for term in pilot.optional)
    if len(pilot.block) * width**2 <= _AFFORDABLE:
        return needed
    for term in pilot.optional:
        needed[term.columns] = len(term.columns) == 1 and pilot.is_sparse(term.columns[0])
    plain = pilot.with_numeric(needed)
    inside = ~find_bounds(plain).out_of_bounds(plain.block)

    while 2 * np.count_nonzero(~needed) > width:
        roots, scores = np.zeros((2, len(inside)))
        roots[inside], scores[inside] = _residual_scores(pilot.with_numeric(needed).take(inside))
        called_for = [
            term
            for term in pilot.optional
            if not needed[term.columns].all()
            and _p_value(pilot, term, roots, scores) < _FALSE_ALARMS / len(pilot.optional)
        ]
        if not called_for:
            return needed
        for term in called_for:
            needed[term.columns] = needed[term.parents] = True
    return np.ones(len(needed), bool)


def _residual_scores(pilot: Pilot) -> tuple[Floats, Floats]:
    """Fit robustly. Return the root of each row's precision, and its residual with variance 1.

    Residuals are clipped, so that damage hides no curve. Those of a yes or no cannot be damage.
    """
    block = pilot.block
    fit = fit_robustly(pilot, flat_fit(pilot), leverage_weights(pilot), wary=True)
    eta = fit.eta(block)
    residuals, precisions = fit.linearised(block, eta)
    roots = np.sqrt(precisions)
    scores = residuals * roots
    scores = np.where(fit.judged(block), np.clip(scores, -CLEAR, CLEAR), scores)
    return roots / roots.max(), scores / (np.sqrt(np.mean(scores**2)) or 1)


def _p_value(pilot: Pilot, term: DerivedTerm, roots: Floats, scores: Floats) -> float:
    """Test whether a term explains more of the scores than its parents and an intercept do."""
    columns = pilot.block.dense[np.r_[-1, term.parents, term.columns]]
    columns *= roots
    products, sums = columns @ columns.T, columns @ scores
    with_term, without = (
        np.sum((sums[:count] @ pseudo_inverse_root(products[:count, :count], _TOLERANCE)) ** 2)
        for count in (len(sums), 1 + len(term.parents))
    )
    return float(chdtrc(len(term.columns), max(with_term - without, 0)))

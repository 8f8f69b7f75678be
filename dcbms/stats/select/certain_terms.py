"""The terms that are in every model of any weight, which an enumeration need not leave out.

A model that lacks a term leaves at least the residual of all the other terms together. Without a
ridge, its evidence is then at most what that residual would give with the fewest columns that a
model can have. If that bound is far below the full model's score, all such models together change
no digit of any result. Each term found in this way raises the fewest columns for the others.
"""

import numpy as np

from dcbms.arrays import Bools
from dcbms.stats.select.evidence import Evidence
from dcbms.stats.select.models import solve_models

_NO_DIGIT = 50.0  # in log probability
_LARGEST_INFLATION = 1e8  # of a variance; past this, the inverse has too few digits for the bound


def certain_terms(evidence: Evidence) -> Bools:
    """Mark the forced terms, and those that the bound shows to be as certain: (terms,)."""
    data, space = evidence.regression, evidence.regression.space
    full_model = space.always | space.free
    allowed = space.max_size == full_model.sum() and ((data.widths > 0) == full_model).all()
    if evidence.has_ridge or data.aliases or not allowed:
        return space.always
    [full] = solve_models(evidence, full_model[None])
    [estimate], [inverse] = full.estimate, full.inverse
    if not full.regular[0] or np.diag(inverse).max(initial=0) > _LARGEST_INFLATION:
        return space.always

    # What each term explains beyond all the others is b' V^-1 b, for its block V of the inverse.
    explained = np.bincount(data.term_of, estimate**2 / np.diag(inverse), space.terms)
    for term in np.flatnonzero(data.widths > 1):
        own = slice(*data.term_of.searchsorted([term, term + 1]))
        explained[term] = estimate[own] @ np.linalg.solve(inverse[own, own], estimate[own])

    certain = space.always.copy()
    best = evidence.log_score(full.residual, full.rank, full.log_det, np.array([space.max_size]))
    likeliest_size = np.full(space.terms + 1, space.log_prior_by_size.argmax())
    residual = np.append(full.residual + explained, data.total)  # the last is the empty model's
    while True:
        rank = np.append(np.full(space.terms, max(data.widths @ certain, 1)), 0)
        scores = evidence.log_score(residual, rank, np.zeros(len(rank)), likeliest_size)
        without = np.maximum(scores[:-1], scores[-1]) + space.terms * np.log(2)
        found = space.free & ~certain & (without < best - _NO_DIGIT)
        if not found.any():
            return certain
        certain |= found
        certain[space.heredity[found[space.heredity[:, 0]], 1]] = True

"""Sets of correlated terms of which one surely matters, though the rows cannot tell which.

Near twins split the probability of one effect, so that each may look doubtful, or even out. These
are the credible sets of Wang, Sarkar, Carbonetto and Stephens (2020), read from a posterior over
models. A set grows from its likeliest term, by the correlated term that adds most to the
probability that any of them is in the model.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from dcbms.arrays import Floats, Ints
from dcbms.stats.linalg import SINGULAR, whitening_matrix
from dcbms.stats.moments import Moments
from dcbms.stats.posterior import TABLED_MODELS, Selection
from dcbms.stats.regression import constant_columns
from dcbms.stats.space import ModelSpace

_SURE = 0.95
_LEAST_CORRELATION = 0.5  # of any two terms in a set
_LARGEST_SET = 20
_MOST_TOGETHER = 1.5  # terms of a set in the average model; with more, they are not alternatives
_LEAST_PROBABILITY = 1e-3
_MOST_CANDIDATES = 200


@dataclass(frozen=True)
class Alternatives:
    """One set of terms."""

    terms: Ints  # the likeliest first
    probability: float  # that the model has any of them
    least_correlation: float


def find_alternatives(
    selection: Selection, moments: Moments, space: ModelSpace
) -> list[Alternatives]:
    """Find sets that share no term. The `moments` are over the model's columns."""
    inclusion = selection.inclusion
    terms = np.argsort(-inclusion, kind="stable")
    terms = terms[(inclusion[terms] < _SURE) & (inclusion[terms] > _LEAST_PROBABILITY)]
    terms = terms[:_MOST_CANDIDATES]
    if inclusion[terms].sum() < _SURE:
        return []
    correlations = _correlations(moments, space, terms)
    models = selection.models[:TABLED_MODELS, terms]
    weights, inclusion = selection.probability[:TABLED_MODELS], inclusion[terms]

    sets, unused = [], np.ones(len(terms), bool)
    for first in range(len(terms)):
        members, has_any = [first], models[:, first]
        fitting = unused & unused[first] & (correlations[first] >= _LEAST_CORRELATION)
        fitting[first] = False
        while len(members) < _LARGEST_SET and fitting.any():
            # Only the listed models show the overlap. The sum over all models is an upper bound.
            total = inclusion[members].sum() + inclusion
            of_any = np.minimum(weights @ (has_any[:, None] | models) / weights.sum(), total)
            best = int(np.where(fitting, of_any, -1).argmax())
            members, has_any = sorted([*members, best]), has_any | models[:, best]
            fitting &= correlations[best] >= _LEAST_CORRELATION
            fitting[best] = False
            if total[best] > _MOST_TOGETHER:
                break
            if of_any[best] >= _SURE:
                least = float(correlations[np.ix_(members, members)].min())
                sets.append(Alternatives(terms[members], min(float(of_any[best]), 1), least))
                unused[members] = False
                break
    return sets


def _correlations(moments: Moments, space: ModelSpace, terms: Ints) -> Floats:
    """Return the root mean square of the canonical correlations of each two of these terms.

    For terms of one column each, that is the absolute correlation.
    """
    varying = ~constant_columns(moments, space.intercept)
    columns = [np.flatnonzero((space.term_of == term) & varying) for term in terms]
    products, order = moments.products(space.intercept), np.concatenate(columns)
    whitenings = [whitening_matrix(products[np.ix_(own, own)], SINGULAR) for own in columns]
    together = block_diag(*whitenings)
    whitened = together.T @ products[np.ix_(order, order)] @ together
    ranks = np.array([whitening.shape[1] for whitening in whitenings])
    owner = np.repeat(np.eye(len(terms)), ranks, axis=1)
    squares = owner @ whitened**2 @ owner.T / np.maximum(np.minimum.outer(ranks, ranks), 1)
    return np.asarray(np.sqrt(np.minimum(squares, 1)))

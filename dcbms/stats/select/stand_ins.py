"""Choosing one model where aliased terms can stand in for each other."""

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.posterior import Selection, representatives
from dcbms.stats.regression import Regression

_MODELS = 256
_SAMPLED_TIE, _EXACT_TIE = 0.05, 1e-6  # inclusion probabilities this close count as equal


def support(data: Regression, selection: Selection) -> Floats:
    """Each term's probability of being in the model, or of being stood in for by terms that are.

    Three copies of a true term are each in a third of the models, and each has full support.
    """
    spanned = np.zeros(data.space.terms)
    if not data.saturated:
        picked, weights = representatives(selection.probability, _MODELS)
        models = selection.models[picked]
        for family in data.aliases.collinear_sets:
            patterns, which = np.unique(models[:, family.terms], axis=0, return_inverse=True)
            absent = np.array([family.spans(pattern) & ~pattern for pattern in patterns])
            spanned[family.terms] = np.bincount(which.ravel(), weights) @ absent
    found = np.minimum(selection.inclusion + spanned * data.aliases.replaceable, 1)
    for copies in data.aliases.copies:
        found[copies] = max(found[copies].max(), min(selection.inclusion[copies].sum(), 1))
    return np.asarray(found)


def preferred(data: Regression, model: Bools, selection: Selection) -> Bools:
    """An admissible model of the same span, of likelier terms, or else of those named first."""
    aliases, space, inclusion = data.aliases, data.space, selection.inclusion
    places = np.array(space.precedence or range(space.terms))
    tie = _SAMPLED_TIE if selection.convergence else _EXACT_TIE
    model = aliases.without_redundant(model, np.round(inclusion, 7) - 1e-8 * places / len(places))
    spanned, rank = aliases.spans(model) & aliases.replaceable, data.rank_of(model)
    for _ in range(space.terms):
        outside, before = np.flatnonzero(spanned & ~model), model
        for new in outside[np.argsort(places[outside])]:
            lead = inclusion[new] - inclusion
            worse = (lead > tie) | ((lead >= -tie) & (places > places[new]))
            worse &= model & aliases.replaceable & (aliases.set_of == aliases.set_of[new])
            for old in sorted(np.flatnonzero(worse), key=lambda term: -places[term]):
                other = model.copy()
                other[[old, new]] = False, True
                fits = space.allows(other[None])[0] and aliases.admits(other[None])[0]
                if fits and data.rank_of(other) == rank:
                    model = other
                    break
        if model is before:
            break
    return model

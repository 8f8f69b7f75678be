"""The average row, and the sizes of effects about it.

It stands in for the variables that a point or a row does not give.

A variable's average is the mean of its own columns: for a categorical, the shares of its levels. A
product of variables is linear in each of them, so with averages put in, it gives the mean effect.
"""

from collections.abc import Mapping

import numpy as np

from dcbms.arrays import Floats
from dcbms.stats.linalg import pseudo_inverse
from dcbms.stats.moments import Moments
from dcbms.terms.design import Design, Term


def average_bases(design: Design, rows: Moments) -> dict[str, Floats]:
    """Return each variable's mean columns (columns, 1) in these rows, by its name."""
    return {
        term.name: rows.centre[design.span(term), None]
        for term in design.scanned
        if len(term.variables) == 1
    }


def columns_at(design: Design, terms: list[Term], bases: Mapping[str, Floats]) -> Floats:
    """Return the scanned columns (columns, points), which are zero but for these terms.

    `bases` has each variable's columns, as (columns, points) or for all points as (columns, 1).
    """
    columns = np.zeros((design.width, max(basis.shape[1] for basis in bases.values())))
    for term in (term for term in terms if term.width):
        columns[design.span(term)] = term.products(bases)
    return columns


def slopes_at_averages(
    design: Design, averages: Mapping[str, Floats], coef: Floats, name: str
) -> Floats:
    """Return the slopes of one base variable's own columns, with the others at their averages.

    Like `coef`, they are (scanned columns,).
    """
    terms = [term for term in design.scanned if name in term.base.key]
    at_average = coef @ columns_at(design, terms, averages)
    slopes = np.zeros(design.width)
    for own in (term for term in terms if len(term.variables) == 1 and term.width):
        moved = {**averages, own.name: averages[own.name] + np.eye(own.width)}
        slopes[design.span(own)] = coef @ columns_at(design, terms, moved) - at_average
    return slopes


def effect_variances(design: Design, rows: Moments, coef: Floats) -> dict[str, float]:
    """Return the variance of each base variable's effect, with the others at their averages."""
    averages, variances = average_bases(design, rows), {}
    for name in {variable.base.name for variable in design.variables}:
        slopes = slopes_at_averages(design, averages, coef, name)
        variances[name] = max(float(slopes @ rows.cross[:-1, :-1] @ slopes), 0) / rows.weight
    return variances


def term_effects(design: Design, moments: Moments, slopes: Floats) -> Floats:
    """Return the standard deviation of each term's part of the linear predictor: (terms,).

    The `moments` and the `slopes` are over the model's columns.
    """
    term_of, squares = design.term_of, []
    for term in range(len(design.terms)):
        own = np.flatnonzero(term_of == term)
        squares.append(slopes[own] @ moments.cross[np.ix_(own, own)] @ slopes[own])
    return np.sqrt(np.maximum(squares, 0) / moments.weight)


def effects_about_averages(design: Design, moments: Moments, slopes: Floats) -> Floats:
    """Return the terms' effects, with each part of an interaction at its partner's average.

    What an interaction's parts can mimic of it is theirs, so no effect depends on an origin.
    """
    term_of, slopes = design.term_of, slopes.copy()
    place_of = {term.key: place for place, term in enumerate(design.terms)}
    effects = term_effects(design, moments, slopes)
    products = [term for term in design.terms if len(term.variables) > 1]
    for term in sorted(products, key=lambda term: -len(term.ancestors())):
        own = term_of == place_of[term.key]
        if slopes[own].any():
            parts = np.isin(term_of, [place_of[each.key] for each in term.ancestors()])
            cross = moments.cross[:-1, :-1]
            shared = cross[np.ix_(parts, own)] @ slopes[own]
            mimic = pseudo_inverse(cross[np.ix_(parts, parts)], 1e-12) @ shared
            left = slopes[own] @ cross[np.ix_(own, own)] @ slopes[own] - mimic @ shared
            slopes[parts] += mimic
            effects[place_of[term.key]] = np.sqrt(max(left, 0) / moments.weight)
    single = [len(term.variables) == 1 for term in design.terms]
    return np.where(single, term_effects(design, moments, slopes), effects)

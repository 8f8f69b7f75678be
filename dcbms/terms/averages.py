"""The average row, which stands in for the variables that a point or a row does not give.

A variable's average is the mean of its own columns: for a categorical, the shares of its levels. A
product of variables is linear in each of them, so with averages put in, it gives the mean effect.
"""

from collections.abc import Mapping

import numpy as np

from dcbms.arrays import Floats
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
    for term in terms:
        columns[design.span(term)] = term.products(bases)
    return columns


def effect_variances(design: Design, rows: Moments, coef: Floats) -> dict[str, float]:
    """Return the variance of each base variable's effect, with the others at their averages."""
    averages, variances = average_bases(design, rows), {}
    for name in {variable.base.name for variable in design.variables}:
        terms = [term for term in design.scanned if name in term.base.key]
        at_average = coef @ columns_at(design, terms, averages)
        slopes = np.zeros(design.width)
        for own in (term for term in terms if len(term.variables) == 1):
            moved = {**averages, own.name: averages[own.name] + np.eye(own.width)}
            slopes[design.span(own)] = coef @ columns_at(design, terms, moved) - at_average
        variances[name] = max(float(slopes @ rows.cross[:-1, :-1] @ slopes), 0) / rows.weight
    return variances

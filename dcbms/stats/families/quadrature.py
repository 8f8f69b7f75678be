"""Means over a linear predictor that is normal, as it is where levels' effects are uncertain."""

from collections.abc import Callable
from functools import cache

import numpy as np

from dcbms.arrays import Floats, Ints
from dcbms.stats.families.links import Link

FEW_NODES = 5
_MANY_NODES = 31
_NARROW = 1.0  # the variance up to which few nodes are right to about a thousandth


@cache
def hermite_rule(count: int) -> tuple[Floats, Floats]:
    """Return the nodes and the weights of Gauss and Hermite's rule, for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def mean_over(
    function: Callable[[Ints | slice, Floats], Floats], eta: Floats, variance: Floats
) -> Floats:
    """Average a function, which takes some rows and their etas to (..., rows)."""

    def by_rule(rows: Ints | slice, count: int) -> Floats:
        centre, sd, rule = (
            eta[rows],
            np.sqrt(variance[rows]),
            zip(*hermite_rule(count), strict=True),
        )
        return np.asarray(sum(weight * function(rows, centre + node * sd) for node, weight in rule))

    means, wide = by_rule(slice(None), FEW_NODES), np.flatnonzero(variance > _NARROW)
    if len(wide):
        means[..., wide] = by_rule(wide, _MANY_NODES)
    return means


def expected_mean(link: Link, eta: Floats, variance: Floats) -> Floats:
    """Return the mean of each row's mu."""
    return mean_over(lambda _, own: link.inverse(own), eta, variance)

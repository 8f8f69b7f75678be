"""How much of a term's evidence is left without the few rows that give it the most.

The evidence is the rise in the residual sum of squares when the term is dropped. Deleting a set of
rows lowers a model's sum by e'(I - H)^+ e, where e are their residuals and H is their block of the
hat matrix. So no model is fitted again.
"""

from typing import NamedTuple

import numpy as np

from dcbms.arrays import Floats, Ints
from dcbms.stats.block import Block
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.whitening import pseudo_inverse_root

FEW_ROWS = 3

_CANDIDATES = 250  # rows with the most leverage, and as many with the largest Cook's distance
_TOLERANCE = 1e-8  # a row whose leverage is this close to 1 is fitted exactly


class Deletion(NamedTuple):
    """Some rows of the sample, and the evidence that a term has without them."""

    rows: Ints
    squares: float
    misfit: float  # their own sum of squares about the fit of the other rows
    leverage: float  # the largest share of some coefficient's information that they hold


def evidence(fit: FullFit, contrasts: Floats) -> float:
    """Return the sum of squares of the hypothesis that these contrasts (any, columns) are zero."""
    if not len(contrasts):
        return 0.0
    places, columns = np.nonzero(contrasts)
    if np.array_equal(places, np.arange(len(contrasts))):  # each is of one column
        values, precision_root = fit.slopes[columns], fit.precision_root(columns, _TOLERANCE)
    else:
        root, values = contrasts @ fit.whitening[:-1], contrasts @ fit.slopes
        precision_root = pseudo_inverse_root(root @ root.T, _TOLERANCE)
    return float(np.sum((values @ precision_root) ** 2))


class InfluentialRows:
    """The rows of a sample that could matter most to a least-squares fit."""

    def __init__(self, fit: FullFit, sample: Block, residuals: Floats) -> None:
        self._fit = fit
        root, leverage = fit.on_blocks(fit.whitening), fit.leverages(sample)
        residuals = residuals * sample.root_weight
        self._rows = np.union1d(
            np.argsort(leverage)[-_CANDIDATES:], np.argsort(leverage * residuals**2)[-_CANDIDATES:]
        )
        chosen = sample.take(self._rows)
        self._whitened = chosen.times(root) * chosen.root_weight[:, None]
        self._hat = self._whitened @ self._whitened.T
        self._residuals = residuals[self._rows]

    def deletions(self, columns: Ints) -> list[Deletion]:
        """Delete the one, two and three rows that give the most to the term with these columns."""
        fit, with_term = self._fit, (self._residuals, self._hat)
        root = fit.precision_root(columns, _TOLERANCE)
        slopes = fit.slopes[columns] @ root
        moves = self._whitened @ fit.whitening[columns].T @ root
        without = with_term[0] + moves @ slopes, with_term[1] - moves @ moves.T

        def alone(residuals: Floats, hat: Floats) -> Floats:
            room = 1 - np.diag(hat)
            return residuals**2 / np.where(room > _TOLERANCE, room, np.inf)

        def together(rows: Ints, residuals: Floats, hat: Floats) -> float:
            room, directions = np.linalg.eigh(np.eye(len(rows)) - hat[np.ix_(rows, rows)])
            room[room <= _TOLERANCE] = np.inf
            return float(np.sum((residuals[rows] @ directions) ** 2 / room))

        order = np.argsort(alone(*with_term) - alone(*without))
        whole = float(slopes @ slopes)
        found = []
        for rows in (order[:count] for count in range(1, FEW_ROWS + 1)):
            misfit = together(rows, *with_term)
            leverage = float(np.linalg.eigvalsh(with_term[1][np.ix_(rows, rows)])[-1])
            left = whole - together(rows, *without) + misfit
            found.append(Deletion(self._rows[rows], left, misfit, leverage))
        return found

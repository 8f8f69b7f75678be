"""The cross-products of a regression, and the sums of squares that follow from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpstrf

from dcbms.arrays import Floats, Ints

SINGULAR = 1e-11
"""A column is aliased when others leave less than this share of its variance unexplained."""


def pivoted_cholesky(cross: Floats, tolerance: float) -> tuple[Ints, Floats]:
    """An order of the columns with a basis first, and their factor in it: (columns, rank).

    The columns have unit scale, and the basis leaves no more than `tolerance` of any other.
    """
    if not len(cross):
        return np.empty(0, int), cross
    factor, order, rank, _ = dpstrf(cross, tol=tolerance, lower=1)
    return order - 1, np.tril(factor[:, :rank])


@dataclass(frozen=True)
class Gram:
    """Cross-products of `[X r]`, where `r = y - X @ anchor`, as `Moments` explains.

    The methods answer in terms of y, and keep the digits that the anchor saves.
    """

    matrix: Floats  # (columns + 1, columns + 1)
    _anchor: Floats  # (columns,)

    @property
    def features(self) -> Floats:
        """X'X."""
        return self.matrix[:-1, :-1]

    @cached_property
    def with_target(self) -> Floats:
        """X'y."""
        return np.asarray(self.matrix[:-1] @ np.append(self._anchor, 1.0))

    @property
    def target_squares(self) -> float:
        """y'y."""
        return float(self.residual_squares(np.zeros(len(self._anchor))))

    @property
    def stored_squares(self) -> float:
        """The sum of squares that was really summed, which sets the rounding error."""
        return float(self.matrix[-1, -1])

    def _contrast(self, slopes: Floats) -> Floats:
        return np.concatenate([self._anchor - slopes, np.ones((*slopes.shape[:-1], 1))], axis=-1)

    def residual_squares(self, slopes: Floats) -> Floats:
        """|y - X @ slopes|^2, for slopes (..., columns)."""
        contrast = self._contrast(slopes)
        return np.asarray(((contrast @ self.matrix) * contrast).sum(axis=-1))

    def residual_products(self, slopes: Floats) -> Floats:
        """[X e]'e for the residual e = y - X @ slopes: (columns + 1,)."""
        contrast = self._contrast(slopes)
        products: Floats = self.matrix @ contrast
        products[-1] = contrast @ products
        return products

    def least_squares_residuals(self, columns: Ints, estimates: Floats) -> Floats:
        """Residual sums of squares of models with these columns and estimates (models, width)."""
        if not self._anchor.any():
            return np.asarray(self.matrix[-1, -1] - (estimates * self.with_target[columns]).sum(1))
        slopes = np.zeros((len(columns), len(self._anchor)))
        slopes[np.arange(len(columns))[:, None], columns] = estimates
        return self.residual_squares(slopes)

    def solve_stored(self, *, underdetermined: bool) -> tuple[Floats, int, float]:
        """Least squares of the target as stored: the slopes, their rank, and the residual.

        The columns have unit scale, and may be aliased.
        """
        side = self.matrix[:-1, -1]
        if underdetermined:
            slopes, _, found, _ = np.linalg.lstsq(self.features, side, rcond=SINGULAR)
            rank = int(found)
        else:
            order, factor = pivoted_cholesky(self.features, SINGULAR)
            slopes, rank = np.zeros(len(side)), factor.shape[1]
            if rank:
                slopes[order[:rank]] = cho_solve((factor[:rank], True), side[order[:rank]])
        return slopes, rank, float(self.matrix[-1, -1] - slopes @ side)

    def take(self, columns: Ints) -> "Gram":
        """The same columns in another order."""
        places = np.append(columns, len(columns))
        return Gram(self.matrix[np.ix_(places, places)], self._anchor[columns])

    def divided_by(self, scale: Floats) -> "Gram":
        """With each column of X divided by its scale."""
        units = np.append(scale, 1.0)
        return Gram(self.matrix / units / units[:, None], self._anchor * scale)

    def with_ridge(self, precision: Floats, mean: Floats) -> "Gram":
        """With one more row for each column, which pulls its slope toward `mean`."""
        offset = mean - self._anchor
        matrix = self.matrix + np.diag(np.append(precision, precision @ offset**2))
        matrix[-1, :-1] += precision * offset
        matrix[:-1, -1] += precision * offset
        return Gram(matrix, self._anchor)

    def leave_out(self, own: slice, complements: Floats, out: Floats) -> None:
        """Write to `out` these Schur complements (size, size, nodes) without their first columns.

        Those are the columns `own`. What the anchor had taken for them returns to the target.
        """
        anchor = self._anchor[own]
        width = len(anchor)
        out[:] = complements[width:, width:]
        if anchor.any():
            shift = np.einsum("w,wrn->rn", anchor, complements[:width])
            out[-1] += shift[width:]
            out[:, -1] += shift[width:]
            out[-1, -1] += anchor @ shift[:width]

    def restore_target(self, own: slice, slopes: Floats) -> None:
        """Make the last of `slopes` (own, later columns + 1, nodes) those of y, in place."""
        if self._anchor.any():
            slopes[:, -1] += self._anchor[own, None]
            slopes[:, -1] += np.einsum("wrn,r->wn", slopes[:, :-1], self._anchor[own.stop :])

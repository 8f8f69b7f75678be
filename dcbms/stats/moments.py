"""Counts, means and centred cross-products: all that any method needs from the rows.

`Moments` are summed and merged. `Gram` holds the same cross-products as normal equations.

Two devices keep digits that cross-products would lose:

- Means are held relative to an *origin* near the data, so a feature near 1.7e9 costs nothing.
- When the fit is nearly perfect, an *anchor* of rough slopes is taken out of the target, and what
  is summed is the *anchored target* r = y - X @ anchor. The residual sum of squares is then not a
  difference of two huge numbers. Otherwise the anchor is zero, and r is y.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import solve_triangular

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.linalg import (
    SINGULAR,
    minimum_norm_solve,
    pivoted_cholesky,
    pivoted_solve,
    rescale,
)


@dataclass(frozen=True)
class Moments:
    """The weighted moments of [X r]. Moments that are merged must share their origin and anchor."""

    rows: float
    weight: float  # the sum of the rows' weights
    mean: Floats  # (columns + 1,), relative to the origin
    cross: Floats  # (columns + 1, columns + 1), about the mean
    origin: Floats  # (columns + 1,)
    anchor: Floats  # (columns,)

    @classmethod
    def of(cls, features: Floats, target: Floats) -> "Moments":
        """Compute the moments of unweighted rows: features (rows, columns) and target (rows,)."""
        values = np.column_stack([features, target])
        origin = np.median(values, axis=0)
        values = values - origin
        mean = values.mean(axis=0)
        values -= mean
        return cls(
            rows=len(values),
            weight=len(values),
            mean=mean,
            cross=values.T @ values,
            origin=origin,
            anchor=np.zeros(len(mean) - 1),
        )

    def __add__(self, other: "Moments") -> "Moments":
        """Merge by Chan's formula: C = C1 + C2 + d d' w1 w2 / (w1 + w2), with d = mean2 - mean1."""
        if not self.weight:
            return other
        if not other.weight:
            return self
        weight = self.weight + other.weight
        difference = other.mean - self.mean
        cross = np.outer(difference, difference * (self.weight * other.weight / weight))
        cross += self.cross
        cross += other.cross
        mean = self.mean + difference * (other.weight / weight)
        return replace(self, rows=self.rows + other.rows, weight=weight, mean=mean, cross=cross)

    def scaled(self, power: float) -> "Moments":
        """Raise the likelihood to `power`, as if each row were repeated that many times."""
        if power == 1:
            return self
        return replace(
            self, rows=self.rows * power, weight=self.weight * power, cross=self.cross * power
        )

    def take(self, columns: Ints) -> "Moments":
        """Keep only these feature columns, in this order, and the target."""
        keep = np.append(columns, len(self.anchor))
        mean, origin = self.mean[keep], self.origin[keep]
        cross = self.cross[np.ix_(keep, keep)]
        # What the anchor had taken out of the target for the other columns goes back into it.
        contrast = np.append(self.anchor, 1.0)
        contrast[columns] = 0
        if contrast[:-1].any():
            products = self.cross @ contrast
            cross[-1] = cross[:, -1] = products[keep]
            cross[-1, -1] = contrast @ products
            mean[-1] = contrast @ self.mean
            origin[-1] = contrast @ self.origin
        return Moments(self.rows, self.weight, mean, cross, origin, self.anchor[columns])

    @property
    def columns(self) -> int:
        """The number of feature columns."""
        return len(self.anchor)

    @property
    def centre(self) -> Floats:
        """The means of the features and of r, with the origin added back: (columns + 1,)."""
        return self.origin + self.mean

    @property
    def target_mean(self) -> float:
        """The weighted mean of y."""
        return float(self.centre @ np.append(self.anchor, 1.0))

    def products(self, intercept: bool) -> Floats:
        """Return the cross-products of [X r] about the mean, or about zero without an intercept."""
        if intercept:
            return self.cross
        return self.cross + self.weight * np.outer(self.centre, self.centre)

    def with_products(self, products: Floats, intercept: bool) -> "Moments":
        """Return moments of as many rows, for which `products(intercept)` gives this matrix."""
        if intercept:
            return replace(self, cross=products)
        return replace(self, cross=products, mean=0 * self.mean, origin=0 * self.origin)

    def row_products(self) -> Floats:
        """Return the sum of weight * z z' over the rows z = [x - origin, 1]."""
        mean = np.append(self.mean[:-1], 1.0)
        products: Floats = self.weight * np.outer(mean, mean)
        products[:-1, :-1] += self.cross[:-1, :-1]
        return products

    def gram(self, intercept: bool) -> "Gram":
        """Return the normal equations of a model with or without an intercept."""
        return Gram(self.products(intercept), self.anchor)

    def anchored_slopes(self, columns: Ints, slopes: Floats) -> Floats:
        """Extend the anchored target's slopes on some `columns` to all of them.

        The slope of y on any other column is zero, so that of r is minus the anchor.
        """
        all_slopes = -self.anchor
        all_slopes[columns] = slopes
        return all_slopes

    def squared_error(self, slopes: Floats, centre: Floats, centred_intercept: float) -> float:
        """Sum the weighted squared errors of `centred_intercept + (x - centre) @ slopes`."""
        contrast = np.append(self.anchor - slopes, 1.0)
        about_mean = max(float(contrast @ self.cross @ contrast), 0.0)
        bias = self.target_mean - centred_intercept - (self.centre[:-1] - centre) @ slopes
        return about_mean + self.weight * float(bias) ** 2


def merged(parts: Iterable[Moments]) -> Moments:
    """Return the moments of the rows of all these parts together."""
    return reduce(Moments.__add__, parts)


def merged_except(parts: Sequence[Moments], left_out: Bools) -> Moments:
    """Merge the parts that `left_out` (parts,) does not mark, such as the near subsets."""
    return merged(part for part, out in zip(parts, left_out, strict=True) if not out)


def leave_each_out(parts: Sequence[Moments], rest: Moments | None = None) -> Iterator[Moments]:
    """Yield, for each of two or more parts in turn, the merge of all the others and of `rest`.

    Halving needs no subtraction, which would leave rounding error where a level had no rows.
    """
    if len(parts) == 1 and rest is not None:
        yield rest
        return
    half = len(parts) // 2
    first, second = parts[:half], parts[half:]
    for inside, outside in (first, second), (second, first):
        others = outside if rest is None else [*outside, rest]
        yield from leave_each_out(inside, merged(others))


@dataclass(frozen=True)
class Gram:
    """The cross-products of [X r], and the sums of squares that follow from them.

    The methods answer in terms of y, unless their names say otherwise, and keep the digits that the
    anchor saves.
    """

    matrix: Floats  # (columns + 1, columns + 1)
    _anchor: Floats  # (columns,)

    @property
    def features(self) -> Floats:
        """The matrix X'X: (columns, columns)."""
        return self.matrix[:-1, :-1]

    @cached_property
    def with_target(self) -> Floats:
        """The vector X'y: (columns,)."""
        return np.asarray(self.matrix[:-1] @ np.append(self._anchor, 1.0))

    @property
    def target_squares(self) -> float:
        """The target's sum of squares, y'y."""
        return float(self.residual_squares(np.zeros(len(self._anchor))))

    @property
    def anchored_squares(self) -> float:
        """The sum of squares r'r that was really summed, which sets the rounding error."""
        return float(self.matrix[-1, -1])

    def _contrast(self, slopes: Floats) -> Floats:
        """Return c (..., columns + 1), for which [X r] @ c is the residual y - X @ slopes."""
        ones = np.ones((*slopes.shape[:-1], 1))
        return np.concatenate([self._anchor - slopes, ones], axis=-1)

    def residual_squares(self, slopes: Floats) -> Floats:
        """Return |y - X @ slopes|^2 for each of the slopes (..., columns)."""
        contrast = self._contrast(slopes)
        return np.asarray(((contrast @ self.matrix) * contrast).sum(axis=-1))

    def residual_products(self, slopes: Floats) -> Floats:
        """Return [X e]'e for the residual e = y - X @ slopes: (columns + 1,)."""
        contrast = self._contrast(slopes)
        products: Floats = self.matrix @ contrast
        products[-1] = contrast @ products
        return products

    def least_squares_residuals(self, columns: Ints, estimates: Floats) -> Floats:
        """Return the residual sum of squares of each of several models of one width: (models,).

        `columns` and their least-squares `estimates` are both (models, width).
        """
        if not self._anchor.any():
            explained = (estimates * self.with_target[columns]).sum(axis=1)
            return np.asarray(self.matrix[-1, -1] - explained)
        slopes = np.zeros((len(columns), len(self._anchor)))
        slopes[np.arange(len(columns))[:, None], columns] = estimates
        return self.residual_squares(slopes)

    def solve_anchored(self, *, underdetermined: bool) -> tuple[Floats, int, float]:
        """Regress r on X, and return the slopes, the rank and the residual sum of squares.

        The columns must have unit scale, and may be aliased.
        """
        right_side = self.matrix[:-1, -1]
        solve = minimum_norm_solve if underdetermined else pivoted_solve
        slopes, rank = solve(self.features, right_side, SINGULAR)
        return slopes, rank, float(self.matrix[-1, -1] - slopes @ right_side)

    def take(self, columns: Ints) -> "Gram":
        """Reorder the columns by a permutation of all of them."""
        places = np.append(columns, len(columns))
        return Gram(self.matrix[np.ix_(places, places)], self._anchor[columns])

    def given(self, inside: Ints, kept: Ints) -> tuple["Gram", Floats]:
        """Return what a regression on the columns `inside` leaves of the `kept` ones and of y.

        The second result is the pivots of its Cholesky factorisation. Other columns are left out.
        """
        slopes = np.zeros(len(self._anchor))
        slopes[inside], slopes[kept] = self._anchor[inside], self._anchor[kept]
        with_residual = self.residual_products(slopes)
        places = np.append(kept, -1)
        matrix, cross = self.matrix[np.ix_(places, places)], self.matrix[np.ix_(inside, places)]
        matrix[-1] = matrix[:, -1] = with_residual[places]
        cross[:, -1] = with_residual[inside]
        order, factor = pivoted_cholesky(self.matrix[np.ix_(inside, inside)], 0)
        if rank := factor.shape[1]:
            explained = solve_triangular(factor[:rank], cross[order[:rank]], lower=True)
            matrix -= explained.T @ explained
        return Gram(matrix, self._anchor[kept]), np.diag(factor) ** 2

    def divided_by(self, scale: Floats) -> "Gram":
        """Divide each column of X by its `scale` (columns,)."""
        return Gram(rescale(self.matrix, np.append(scale, 1.0)), self._anchor * scale)

    def with_ridge(self, precision: Floats, mean: Floats) -> "Gram":
        """Add one row for each column, which pulls its slope toward `mean` with this precision."""
        anchored_mean = mean - self._anchor
        matrix = self.matrix + np.diag(np.append(precision, precision @ anchored_mean**2))
        matrix[-1, :-1] += precision * anchored_mean
        matrix[:-1, -1] += precision * anchored_mean
        return Gram(matrix, self._anchor)

    def leave_out(self, own: slice, complements: Floats, out: Floats) -> None:
        """Write to `out` these Schur complements (size, size, nodes) without their first columns.

        Those are the columns `own`. What the anchor had taken for them returns to the target.
        """
        anchor = self._anchor[own]
        width = len(anchor)
        out[:] = complements[width:, width:]
        if anchor.any():
            returned = np.einsum("w,wrn->rn", anchor, complements[:width])
            out[-1] += returned[width:]
            out[:, -1] += returned[width:]
            out[-1, -1] += anchor @ returned[:width]

    def restore_target(self, own: slice, slopes: Floats) -> None:
        """Turn the slopes of r on the columns `own` into those of y, in place.

        `slopes` (own, later columns + 1, nodes) are those of each later column, and then of r.
        """
        if self._anchor.any():
            slopes[:, -1] += self._anchor[own, None]
            slopes[:, -1] += np.einsum("wrn,r->wn", slopes[:, :-1], self._anchor[own.stop :])

"""Counts, means and centred cross-products: all that any method needs from the rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.gram import Gram


@dataclass(frozen=True)
class Moments:
    """Weighted moments of `[X r]`, where `r = y - X @ anchor`.

    Two devices keep digits that cross-products would lose. Means are held relative to `origin`, so
    a feature near 1.7e9 costs nothing. And when the fit is nearly perfect, `anchor` holds rough
    slopes, so the residual sum of squares is not a difference of two huge numbers. Otherwise the
    anchor is zero and `r` is `y`. Moments that are merged share both.
    """

    rows: float
    weight: float
    mean: Floats  # (columns + 1,), relative to origin
    cross: Floats  # (columns + 1, columns + 1), about the mean
    origin: Floats  # (columns + 1,)
    anchor: Floats  # (columns,)

    @classmethod
    def of(cls, features: Floats, target: Floats) -> "Moments":
        """Moments of unweighted rows: features (rows, columns) and target (rows,)."""
        values = np.column_stack([features, target])
        origin = np.median(values, axis=0)
        values = values - origin
        mean = values.mean(axis=0)
        values -= mean
        rows = len(values)
        return cls(rows, rows, mean, values.T @ values, origin, np.zeros(len(mean) - 1))

    def __add__(self, other: "Moments") -> "Moments":
        """Chan's pairwise merge."""
        if not self.weight or not other.weight:
            return self if self.weight else other
        weight = self.weight + other.weight
        step = other.mean - self.mean
        cross = np.outer(step, step * (self.weight * other.weight / weight))
        cross += self.cross
        cross += other.cross
        mean = self.mean + step * (other.weight / weight)
        return replace(self, rows=self.rows + other.rows, weight=weight, mean=mean, cross=cross)

    def scaled(self, power: float) -> "Moments":
        """The moments whose likelihood is this one's raised to `power`."""
        if power == 1:
            return self
        return replace(
            self, rows=self.rows * power, weight=self.weight * power, cross=self.cross * power
        )

    def take(self, columns: Ints) -> "Moments":
        """Only these feature columns, in this order."""
        keep = np.append(columns, len(self.anchor))
        mean, origin = self.mean[keep], self.origin[keep]
        cross = self.cross[np.ix_(keep, keep)]
        # What the anchor had taken out of the target for the other columns goes back into it.
        target = np.append(self.anchor, 1.0)
        target[columns] = 0
        if target[:-1].any():
            product = self.cross @ target
            cross[-1] = cross[:, -1] = product[keep]
            cross[-1, -1] = target @ product
            mean[-1], origin[-1] = target @ self.mean, target @ self.origin
        return Moments(self.rows, self.weight, mean, cross, origin, self.anchor[columns])

    def spread_over(self, places: Ints, like: "Moments") -> "Moments":
        """The same rows in a table as wide as `like`, whose new columns were zero in them."""
        origin, anchor = like.origin, like.anchor
        keep = np.append(places, len(anchor))
        mean, cross = -origin, np.zeros((len(origin), len(origin)))
        mean[keep] = self.mean
        cross[np.ix_(keep, keep)] = self.cross
        return Moments(self.rows, self.weight, mean, cross, origin, anchor)

    @property
    def columns(self) -> int:
        """The number of feature columns."""
        return len(self.anchor)

    @property
    def centre(self) -> Floats:
        """Means of the features and of `r` on their own scale."""
        return self.origin + self.mean

    @property
    def target_mean(self) -> float:
        return float(self.centre @ np.append(self.anchor, 1.0))

    def products(self, intercept: bool) -> Floats:
        """Cross-products about the mean, or about zero for a model without an intercept."""
        if intercept:
            return self.cross
        return self.cross + self.weight * np.outer(self.centre, self.centre)

    def with_products(self, products: Floats, intercept: bool) -> "Moments":
        """Moments whose `products` are these."""
        if intercept:
            return replace(self, cross=products)
        return replace(self, cross=products, mean=0 * self.mean, origin=0 * self.origin)

    def row_products(self) -> Floats:
        """Cross-products of [X - origin, 1]."""
        mean = np.append(self.mean[:-1], 1.0)
        products: Floats = self.weight * np.outer(mean, mean)
        products[:-1, :-1] += self.cross[:-1, :-1]
        return products

    def gram(self, intercept: bool) -> Gram:
        """The same cross-products, ready for solving."""
        return Gram(self.products(intercept), self.anchor)

    def stored_slopes(self, columns: Ints, slopes: Floats) -> Floats:
        """All slopes of the target as stored, from those of the only `columns` that y follows."""
        every = -self.anchor
        every[columns] = slopes
        return every

    def squared_error(self, slopes: Floats, centre: Floats, offset: float) -> float:
        """Sum of squared errors of the prediction `offset + (x - centre) @ slopes`."""
        contrast = np.append(self.anchor - slopes, 1.0)
        bias = self.target_mean - offset - (self.centre[:-1] - centre) @ slopes
        return max(float(contrast @ self.cross @ contrast), 0.0) + self.weight * float(bias) ** 2


def merged(parts: Iterable[Moments]) -> Moments:
    """The moments of the rows of all these parts together."""
    return reduce(Moments.__add__, parts)


def merged_except(parts: Sequence[Moments], left_out: Bools) -> Moments:
    """Merge the parts that `left_out` (parts,) does not mark, such as the near subsets."""
    return merged(part for part, out in zip(parts, left_out, strict=True) if not out)


def leaving_each_out(parts: Sequence[Moments], rest: Moments | None = None) -> Iterator[Moments]:
    """For each of two or more parts in turn, the merge of all the others.

    Halving needs no subtraction, which would leave rounding noise where a level had no rows.
    """
    if len(parts) == 1 and rest is not None:
        yield rest
        return
    half = len(parts) // 2
    for inside, outside in (parts[:half], parts[half:]), (parts[half:], parts[:half]):
        yield from leaving_each_out(inside, merged([*outside, rest] if rest else outside))

"""The columns that a polynomial or a spline adds to a straight line."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dcbms.arrays import Floats

SPLINE_SIZE = 8
"""The degrees of freedom of `spline(x)`, the straight line included."""

_EDGE = 0.001  # the share of the values that lie beyond each outer knot


@dataclass(frozen=True)
class Curve:
    """A polynomial, or a natural cubic spline, which is a straight line beyond its knots."""

    kind: Literal["poly", "spline"]
    size: int  # the degree, or the degrees of freedom
    knots: tuple[float, ...] = ()  # empty until learnt; a polynomial has only the two outer ones
    mixing: tuple[tuple[float, ...], ...] = ()  # (columns, raw columns): see `learnt`

    @property
    def columns(self) -> int:
        return len(self.mixing)

    def learnt(self, values: Floats) -> "Curve":
        """With knots at quantiles of these finite values; fewer where those are tied.

        The columns are mixed so that, on these values, they are uncorrelated with each other and
        with the line, and have unit variance. That keeps their cross-products well conditioned.
        """
        distinct = np.unique(values)
        size = min(self.size, len(distinct) - 1)
        if size < 2:
            return replace(self, knots=(), mixing=())
        # A natural spline is stiff at its ends, so the knots lie closer together there.
        shares = 0.5 - (0.5 - _EDGE) * np.cos(np.linspace(0, np.pi, size + 1))
        knots = np.unique(np.quantile(values, shares, method="inverted_cdf"))
        if len(knots) <= size / 2 + 1:  # most rows have one value, which would take most knots
            knots = np.unique(np.quantile(distinct, shares, method="inverted_cdf"))
        knots = knots if self.kind == "spline" else knots[[0, -1]]
        curve = replace(self, size=size, knots=tuple(knots.tolist()))
        triangle = np.asarray(np.linalg.qr(curve._raw(values).T, mode="r"))
        mixing = np.linalg.pinv(triangle, 1e-13).T[2:] * np.sqrt(len(values))
        mixing *= np.sign(np.diag(triangle))[2:, None]
        return replace(curve, mixing=tuple(map(tuple, mixing.tolist())))

    def basis(self, values: Floats) -> Floats:
        """The curve's columns at these values: (columns, rows)."""
        return np.asarray(np.array(self.mixing) @ self._raw(values))

    def _raw(self, values: Floats) -> Floats:
        """Ones, the line, and then powers or truncated cubes, with the knots scaled to [-1, 1]."""
        middle, half = (self.knots[-1] + self.knots[0]) / 2, (self.knots[-1] - self.knots[0]) / 2
        raw = np.empty((self.size + 1 if self.kind == "poly" else len(self.knots), len(values)))
        raw[0], raw[1] = 1, (values - middle) / half
        if self.kind == "poly":
            for power in range(2, self.size + 1):
                np.multiply(raw[power - 1], raw[1], out=raw[power])
            return raw
        # Each cube starts at a knot. Taking away that of the last inner knot straightens its end.
        knots = (np.array(self.knots[:-1]) - middle) / half
        inside, beyond = np.minimum(raw[1], 1), np.maximum(raw[1] - 1, 0)
        last = np.empty(len(values))
        for knot, row in zip(knots[::-1], [last, *raw[:1:-1]], strict=True):
            past = np.maximum(inside - knot, 0)
            np.multiply(past * past, past / (1 - knot), out=row)
            if beyond.any():
                row += 3 * (1 - knot) * beyond
            if row is not last:
                row -= last
        return raw

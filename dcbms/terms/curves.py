"""The columns that a polynomial or a natural cubic spline adds to a straight line.

With x scaled so that the outer knots are -1 and 1, the raw columns are 1, x, and then either the
powers of x, or d_k(x) - d_last(x) for each knot k but the last two. Here
d_k(x) = ((x - k)+^3 - (x - 1)+^3) / (1 - k), and `last` is the last knot below 1. That is the basis
of Hastie, Tibshirani and Friedman, The Elements of Statistical Learning, section 5.2.1. Such a
spline is a straight line beyond its outer knots.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dcbms.arrays import Floats

SPLINE_SIZE = 8
"""The degrees of freedom of `spline(x)`, the straight line included."""

FEWEST_VALUES = 8
"""A feature with fewer different values gets a spline only if the user names one."""

_TAIL_SHARE = 0.001  # of the values, which lie beyond each outer knot


@dataclass(frozen=True)
class Curve:
    """A polynomial or a spline. It has no knots and no columns until it is fitted to a sample."""

    kind: Literal["poly", "spline"]
    size: int  # the degree, or the degrees of freedom
    knots: tuple[float, ...] = ()  # a polynomial has only the two outer ones
    mixing: tuple[tuple[float, ...], ...] = ()  # (columns, raw columns): see `fitted_to`

    @property
    def columns(self) -> int:
        """The number of columns that it adds to the straight line."""
        return len(self.mixing)

    def fitted_to(self, values: Floats) -> "Curve":
        """Put knots at quantiles of these finite values.

        The raw columns are mixed so that, on these values, they are uncorrelated with each other
        and with the line, and have unit variance. That keeps their cross-products well conditioned.
        """
        distinct, counts = np.unique(values, return_counts=True)
        size = min(self.size, len(distinct) - 1)
        if size < 2:
            return replace(self, knots=(), mixing=())
        # A natural spline is stiff at its ends, so the knots lie closer together there.
        shares = 0.5 - (0.5 - _TAIL_SHARE) * np.cos(np.linspace(0, np.pi, size + 1))
        # A value that many rows share would take several knots, so it counts for ever fewer rows.
        knots, most = np.empty(0), counts.max()
        while len(knots) <= size and most:
            rows = np.repeat(distinct, np.minimum(counts, most))
            knots, most = np.unique(np.quantile(rows, shares, method="inverted_cdf")), most // 2
        if self.kind == "poly":
            knots = knots[[0, -1]]
        curve = replace(self, size=size, knots=tuple(knots.tolist()))

        # With raw = QR, the columns of Q after those of 1 and x are the ones that are wanted.
        triangle = np.asarray(np.linalg.qr(curve._raw_columns(values).T, mode="r"))
        mixing = np.linalg.pinv(triangle, 1e-13).T[2:] * np.sqrt(len(values))
        mixing *= np.sign(np.diag(triangle))[2:, None]
        return replace(curve, mixing=tuple(map(tuple, mixing.tolist())))

    def basis(self, values: Floats) -> Floats:
        """Return its columns (columns, rows) at these values."""
        return np.asarray(np.array(self.mixing) @ self._raw_columns(values))

    def _raw_columns(self, values: Floats) -> Floats:
        middle = (self.knots[-1] + self.knots[0]) / 2
        half_range = (self.knots[-1] - self.knots[0]) / 2
        raw = np.empty((self.size + 1 if self.kind == "poly" else len(self.knots), len(values)))
        raw[0] = 1
        raw[1] = (values - middle) / half_range
        if self.kind == "poly":
            for power in range(2, self.size + 1):
                np.multiply(raw[power - 1], raw[1], out=raw[power])
            return raw

        inside = np.minimum(raw[1], 1)
        beyond = np.maximum(raw[1] - 1, 0)

        def write_cube(knot: float, out: Floats) -> None:
            """Write d_k, without the square that it has beyond 1, which is the same for every k."""
            past = np.maximum(inside - knot, 0)
            np.multiply(past * past, past / (1 - knot), out=out)
            if beyond.any():
                out += 3 * (1 - knot) * beyond

        *knots, last_knot = (np.array(self.knots[:-1]) - middle) / half_range
        last = np.empty(len(values))
        write_cube(last_knot, last)
        for knot, row in zip(knots, raw[2:], strict=True):
            write_cube(knot, row)
            row -= last
        return raw

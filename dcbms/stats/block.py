"""A block of rows as numbers, and the linear predictor of its rows.

A `Block` never writes out a categorical's dummy columns. Each row fills just one of them, so an
`Indicator` keeps that column's number, and every product costs the same whatever the number of
levels. Numeric columns are dense, with the rows along the last axis.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, combinations_with_replacement
from typing import Any

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.moments import Moments

HUGE = 1e140
"""Sums of squares of anything larger could overflow."""


@dataclass(frozen=True)
class Indicator:
    """Adjacent columns of which each row fills just one: a categorical, perhaps times a number."""

    width: int
    codes: Ints  # (rows,): the column that each row fills
    values: Floats | None = None  # (rows,): what it holds there; None for ones

    def times(self, other: Floats) -> Floats:
        """Multiply each row's one filled value by `other` (rows,)."""
        return other if self.values is None else other * self.values

    def take(self, rows: Ints | Bools | slice) -> "Indicator":
        """Copy some rows."""
        return Indicator(self.width, self.codes[rows], _take_rows(self.values, rows))


@dataclass(frozen=True)
class Block:
    """Rows of [X y], less the origin. X is the numeric columns, then those of each indicator."""

    dense: Floats  # (numeric + 2, rows): the numeric columns, the target, and ones
    indicators: tuple[Indicator, ...] = ()
    weights: Floats | None = None  # (rows,); None for ones
    response: Floats | None = None  # (2, rows), for IRLS: each target, and its trials or exposure
    offset: Floats | None = None  # (rows,): the column of `offset`
    factors: Mapping[str, Indicator] = field(default_factory=dict)  # by term; they are not in X

    @classmethod
    def allocate(cls, numeric: int, rows: int) -> "Block":
        """Make a block whose `numeric` and `target` are yet to be filled in."""
        dense = np.empty((numeric + 2, rows))
        dense[-1] = 1
        return cls(dense)

    def __len__(self) -> int:
        return int(self.dense.shape[1])

    @property
    def numeric(self) -> Floats:
        """A view of the numeric columns: (numeric, rows)."""
        return self.dense[:-2]

    @property
    def target(self) -> Floats:
        """A view of the target: (rows,)."""
        return np.asarray(self.dense[-2])

    @property
    def values(self) -> Floats:
        """A view of the numeric columns and then the target: (numeric + 1, rows)."""
        return self.dense[:-1]

    @property
    def ones(self) -> Floats:
        """A view of the intercept's column, which is zero in blanked rows: (rows,)."""
        return np.asarray(self.dense[-1])

    @property
    def root_weight(self) -> Floats:
        """The square root of each row's weight: (rows,)."""
        return np.ones(len(self)) if self.weights is None else np.sqrt(self.weights)

    @property
    def indicator_at(self) -> dict[int, Indicator]:
        """Each indicator, by its first column."""
        return dict(zip(self.starts, self.indicators, strict=False))

    @property
    def starts(self) -> list[int]:
        """The first column of each indicator, and then the number of columns."""
        widths = (int(part.width) for part in self.indicators)
        return list(accumulate(widths, initial=len(self.numeric)))

    def take(self, rows: Ints | Bools | slice) -> "Block":
        """Copy some rows, or for a slice view them."""
        return Block(
            _take_last_axis(self.dense, rows),
            tuple(part.take(rows) for part in self.indicators),
            _take_rows(self.weights, rows),
            _take_rows(self.response, rows),
            _take_rows(self.offset, rows),
            {name: part.take(rows) for name, part in self.factors.items()},
        )

    def outside(self, low: Floats, high: Floats) -> Bools:
        """Mark the numeric values that are out of bounds, or not numbers: (numeric, rows)."""
        return ~((self.numeric >= low[:, None]) & (self.numeric <= high[:, None]))

    def any_outside(self, low: Floats, high: Floats, extents: Floats | None = None) -> Bools:
        """Mark the rows with a numeric value that is out of bounds, or not a number: (rows,).

        A column is not looked at if its `extents` (2, numeric) are known to be within its bounds.
        """
        outside, in_doubt = np.zeros(len(self), bool), np.ones(len(low), bool)
        if extents is not None:
            in_doubt = ~((extents[0] >= low) & (extents[1] <= high))
        for column in np.flatnonzero(in_doubt).tolist():
            values, least, most = self.numeric[column], low[column], high[column]
            if not (values.min(initial=most) >= least and values.max(initial=least) <= most):
                outside |= ~((values >= least) & (values <= most))
        return outside

    def too_large(self) -> Bools:
        """Mark the rows with a value whose square could overflow a sum: (rows,)."""
        if self.dense.min(initial=0) > -HUGE and self.dense.max(initial=0) < HUGE:
            return np.zeros(len(self), bool)
        return np.asarray(~(np.abs(self.dense) < HUGE).all(axis=0))

    def blank(self, rows: Ints) -> None:
        """Make these rows add nothing to any sum, which is cheaper than removing them."""
        self.dense[:, rows] = 0
        indicator_values = (part.values for part in (*self.indicators, *self.factors.values()))
        for values in (self.weights, self.response, self.offset, *indicator_values):
            if values is not None:
                values[..., rows] = 0

    def columns(self, columns: Ints) -> Floats:
        """Write out these columns of X: (columns, rows)."""
        places = np.full(self.starts[-1], len(columns))  # the others go to a spare row
        places[columns] = np.arange(len(columns))
        dense = np.zeros((len(columns) + 1, len(self)))
        dense[places[: len(self.numeric)]] = self.numeric
        for start, part in self.indicator_at.items():
            dense[places[start + part.codes], np.arange(len(self))] = part.times(self.ones)
        return dense[:-1]

    def dot(self, slopes: Floats) -> Floats:
        """Return X @ slopes: (rows,)."""
        total = slopes[: len(self.numeric)] @ self.numeric
        for start, part in zip(self.starts, self.indicators, strict=False):
            total += part.times(slopes[start : start + part.width].take(part.codes, mode="wrap"))
        return total

    def times(self, matrix: Floats) -> Floats:
        """Return [X 1] @ matrix, for a matrix (columns + 1, any): (rows, any)."""
        total: Floats = self.numeric.T @ matrix[: len(self.numeric)] + matrix[-1]
        for start, part in zip(self.starts, self.indicators, strict=False):
            own = matrix[start + part.codes]
            total += own if part.values is None else own * part.values[:, None]
        return total

    def quadratic(self, matrix: Floats) -> Floats:
        """Return z' @ matrix @ z for each row z of [X 1], where the matrix is symmetric: (rows,).

        It is the sum of three parts: the dense columns with each other, with each indicator, and
        the indicators with each other.
        """
        numeric = len(self.numeric)
        in_matrix = np.append(np.arange(numeric), len(matrix) - 1)
        in_dense = np.append(np.arange(numeric), numeric + 1)
        square = np.zeros((numeric + 2, numeric + 2))  # the target's row stays zero
        square[np.ix_(in_dense, in_dense)] = matrix[np.ix_(in_matrix, in_matrix)]
        total: Floats = np.einsum("ir,ir->r", square @ self.dense, self.dense)

        parts = list(zip(self.starts, self.indicators, strict=False))
        for start, part in parts:
            side = matrix[start : start + part.width, in_matrix][part.codes]
            total += 2 * part.times(np.einsum("ri,ir->r", side[:, :-1], self.numeric) + side[:, -1])
        for (start, part), (other_start, other) in combinations_with_replacement(parts, 2):
            cells = part.times(other.times(matrix[start + part.codes, other_start + other.codes]))
            total += cells if start == other_start else 2 * cells
        return total


def join_blocks(blocks: Sequence[Block]) -> Block:
    """Concatenate the rows of blocks that have the same columns."""
    indicators = map(_join_indicators, zip(*(block.indicators for block in blocks), strict=True))
    factors = {name: [block.factors[name] for block in blocks] for name in blocks[0].factors}
    return Block(
        np.concatenate([block.dense for block in blocks], axis=-1),
        tuple(indicators),
        _join_rows([block.weights for block in blocks]),
        _join_rows([block.response for block in blocks]),
        _join_rows([block.offset for block in blocks]),
        {name: _join_indicators(parts) for name, parts in factors.items()},
    )


def _join_indicators(parts: Sequence[Indicator]) -> Indicator:
    codes = np.concatenate([part.codes for part in parts])
    return Indicator(parts[0].width, codes, _join_rows([part.values for part in parts]))


def _join_rows(arrays: Sequence[Any]) -> Floats | None:
    """Concatenate an optional array that every block has, or that none has."""
    return None if arrays[0] is None else np.concatenate(arrays, axis=-1)


def _take_rows(values: Floats | None, rows: Ints | Bools | slice) -> Floats | None:
    return None if values is None else _take_last_axis(values, rows)


def _take_last_axis(values: Floats, rows: Ints | Bools | slice) -> Floats:
    """Keep each column contiguous, which indexing with an array does not."""
    if isinstance(rows, slice):
        return values[..., rows]
    return values.compress(rows, -1) if rows.dtype == bool else values.take(rows, -1)


@dataclass(frozen=True)
class LinearPredictor:
    """The function eta = (x - origin) @ coef + intercept, of the rows of a block.

    Its intercept is therefore the prediction at the block's origin, and not at zero. Any effects of
    factors are added to eta, but are no part of its `vector`, nor of what moments say of it.
    """

    coef: Floats  # (scanned columns,)
    intercept: float
    levels: Mapping[str, Floats] = field(default_factory=dict)  # by term: (levels,)

    @classmethod
    def from_vector(cls, vector: Floats) -> "LinearPredictor":
        """Split a vector (scanned columns + 1,) whose last entry is the intercept."""
        return cls(vector[:-1], float(vector[-1]))

    @property
    def vector(self) -> Floats:
        """The coefficients and then the intercept, which multiply a row [x - origin, 1]."""
        return np.append(self.coef, self.intercept)

    def eta(self, block: Block) -> Floats:
        """Predict each row of a block: (rows,)."""
        return self.with_levels(block, block.dot(self.coef)) + self.intercept

    def with_levels(self, block: Block, eta: Floats) -> Floats:
        """Add the effect of each row's levels of the factors to `eta` (rows,)."""
        for name, effects in self.levels.items():
            eta = eta + block.factors[name].times(effects[block.factors[name].codes])
        return eta

    def mean_and_sd(self, rows: Moments) -> tuple[float, float]:
        """Return the weighted mean and standard deviation of eta, over some rows."""
        variance = max(float(self.coef @ rows.cross[:-1, :-1] @ self.coef), 0) / rows.weight
        return float(rows.mean[:-1] @ self.coef + self.intercept), float(np.sqrt(variance))

    def distance(self, other: "LinearPredictor", rows: Moments) -> float:
        """Return the weighted root mean square of the difference in eta, over some rows."""
        difference = LinearPredictor.from_vector(self.vector - other.vector)
        return float(np.hypot(*difference.mean_and_sd(rows)))

"""A block of rows as numbers, and the running sums that become each subset's moments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from dcbms.arrays import Bools, Floats, Ints, add_at
from dcbms.stats.moments import Moments

HUGE = 1e140
"""Sums of squares of anything larger could overflow."""


@dataclass(frozen=True)
class Indicator:
    """Adjacent columns of which each row fills just one: a categorical, perhaps times a number."""

    width: int
    codes: Ints  # (rows,)
    values: Floats | None = None  # (rows,); None for ones

    def times(self, other: Floats) -> Floats:
        """Each row's one filled value, times `other` (rows,)."""
        return other if self.values is None else other * self.values


@dataclass(frozen=True)
class Block:
    """Rows of [X y], less the origin. X is the numeric columns, then those of each indicator."""

    dense: Floats  # (numeric + 2, rows): the numeric columns, the target, and ones
    indicators: tuple[Indicator, ...] = ()
    weights: Floats | None = None
    response: Floats | None = (
        None  # (2, rows), in a family: the counts, and their trials or exposure
    )

    @classmethod
    def allocate(cls, numeric: int, rows: int) -> "Block":
        """A block whose `numeric` and `target` are yet to be filled in."""
        dense = np.empty((numeric + 2, rows))
        dense[-1] = 1
        return cls(dense)

    def __len__(self) -> int:
        return int(self.dense.shape[1])

    @property
    def numeric(self) -> Floats:
        return self.dense[:-2]

    @property
    def target(self) -> Floats:
        return np.asarray(self.dense[-2])

    @property
    def values(self) -> Floats:
        """The numeric columns and then the target: (numeric + 1, rows)."""
        return self.dense[:-1]

    @property
    def ones(self) -> Floats:
        """The intercept's column, which is zero in blanked rows."""
        return np.asarray(self.dense[-1])

    @property
    def root_weight(self) -> Floats:
        return np.ones(len(self)) if self.weights is None else np.sqrt(self.weights)

    @property
    def starts(self) -> list[int]:
        """The first column of each indicator, and then the number of columns."""
        return np.cumsum([len(self.numeric), *(part.width for part in self.indicators)]).tolist()  # type: ignore[no-any-return]

    def take(self, rows: Ints | Bools) -> "Block":
        """A copy of some rows."""
        return Block(
            self.dense[:, rows],
            tuple(
                replace(part, codes=part.codes[rows], values=_some(part.values, rows))
                for part in self.indicators
            ),
            _some(self.weights, rows),
            _some(self.response, rows),
        )

    def outside(self, low: Floats, high: Floats) -> Bools:
        """Which numeric values are out of bounds, or not numbers: (numeric, rows)."""
        return ~((self.numeric >= low[:, None]) & (self.numeric <= high[:, None]))

    def too_large(self) -> Bools:
        """The rows with a value whose square could overflow a sum."""
        return np.asarray(~(np.abs(self.dense) < HUGE).all(axis=0))

    def blank(self, rows: Ints) -> None:
        """Make these rows add nothing to any sum, which is cheaper than removing them."""
        self.dense[:, rows] = 0
        for values in [self.weights, self.response, *(part.values for part in self.indicators)]:
            if values is not None:
                values[..., rows] = 0

    def dot(self, slopes: Floats) -> Floats:
        """X @ slopes."""
        total = slopes[: len(self.numeric)] @ self.numeric
        for start, part in zip(self.starts, self.indicators, strict=False):
            total += part.times(slopes[start : start + part.width][part.codes])
        return total

    def times(self, matrix: Floats) -> Floats:
        """[X 1] @ matrix, for a matrix (columns + 1, any)."""
        total: Floats = self.numeric.T @ matrix[: len(self.numeric)] + matrix[-1]
        for start, part in zip(self.starts, self.indicators, strict=False):
            own = matrix[start + part.codes]
            total += own if part.values is None else own * part.values[:, None]
        return total

    def quadratic(self, matrix: Floats) -> Floats:
        """[X 1] @ matrix @ [X 1]' for each row, at a cost that does not grow with the levels."""
        count = len(self.numeric)
        places = np.append(np.arange(count), len(matrix) - 1)
        square = np.zeros((count + 2, count + 2))  # the target's row stays zero
        own = np.append(np.arange(count), count + 1)
        square[np.ix_(own, own)] = matrix[np.ix_(places, places)]
        total: Floats = np.einsum("ir,ir->r", square @ self.dense, self.dense)
        parts = list(zip(self.starts, self.indicators, strict=False))
        for start, part in parts:
            side = matrix[start : start + part.width, places][part.codes]
            total += 2 * part.times(np.einsum("ri,ir->r", side[:, :-1], self.numeric) + side[:, -1])
        for (start, part), (other_start, other) in combinations_with_replacement(parts, 2):
            cells = part.times(other.times(matrix[start + part.codes, other_start + other.codes]))
            total += cells if start == other_start else 2 * cells
        return total


@dataclass(frozen=True)
class LinearPredictor:
    """The function eta = (x - origin) @ coef + intercept, of the rows of a block.

    Its intercept is therefore the prediction at the block's origin, and not at zero.
    """

    coef: Floats  # (scanned columns,)
    intercept: float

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
        return block.dot(self.coef) + self.intercept

    def distance(self, other: "LinearPredictor", rows: Moments) -> float:
        """Return the weighted root mean square of the difference in eta, over some rows."""
        coef, intercept = self.coef - other.coef, self.intercept - other.intercept
        variance = max(float(coef @ rows.cross[:-1, :-1] @ coef), 0) / rows.weight
        mean = rows.mean[:-1] @ coef + intercept
        return float(np.sqrt(variance + mean**2))


def joined(blocks: Sequence[Block]) -> Block:
    """The rows of blocks that have the same columns."""

    def join(arrays: Sequence[Any]) -> Any:
        return None if arrays[0] is None else np.concatenate(arrays, axis=-1)

    indicators = tuple(
        Indicator(own[0].width, join([p.codes for p in own]), join([p.values for p in own]))
        for own in zip(*(block.indicators for block in blocks), strict=True)
    )
    dense, weights, response = zip(*((b.dense, b.weights, b.response) for b in blocks), strict=True)
    return Block(join(dense), indicators, join(weights), join(response))


def _some(values: Floats | None, rows: Ints | Bools) -> Floats | None:
    return None if values is None else values[..., rows]


class Sums:
    """Cross-products about the origin for each of several subsets.

    Indicators are summed by group, so a categorical costs the same whatever its number of levels.
    The origin is near the mean, so centring at the end cancels few digits.
    """

    def __init__(self, subsets: int, like: Block) -> None:
        dense, levels = len(like.dense), like.starts[-1] - like.starts[0]
        self.rows = np.zeros(subsets)
        self._dense = np.zeros((subsets, dense, dense))
        self._mixed = np.zeros((dense, subsets, levels))
        self._sparse = np.zeros((subsets, levels, levels))

    def add(self, block: Block, ends: Ints | None = None) -> None:
        """Add rows that are in subset order, where `ends` closes each subset's run."""
        ends = np.array([len(block)]) if ends is None else ends
        starts = np.append(0, ends[:-1])
        ones = block.ones
        scaled = block.dense if block.weights is None else block.dense * np.sqrt(block.weights)
        filled = np.flatnonzero(ends > starts)
        for subset, start, end in zip(
            filled.tolist(), starts[filled].tolist(), ends[filled].tolist(), strict=True
        ):
            run = scaled[:, start:end]
            self._dense[subset] += run @ run.T
        if len(filled):
            self.rows[filled] += np.add.reduceat(ones, starts[filled])
        if not block.indicators:
            return

        subsets, levels = self._mixed.shape[1:]
        row = np.repeat(np.arange(subsets) * levels, ends - starts)
        weighted = block.dense if block.weights is None else block.dense * block.weights
        offsets = np.array(block.starts) - block.starts[0]
        parts = [(o + part.codes, part) for o, part in zip(offsets, block.indicators, strict=False)]
        for index, (column, part) in enumerate(parts):
            cell = row + column
            for sums, values in zip(self._mixed, weighted, strict=True):
                add_at(sums, cell, part.times(values))
            cell *= levels
            for other_column, other in parts[index:]:
                values = part.times(other.times(weighted[-1]))
                add_at(self._sparse, cell + other_column, values)

    def products(self, subset: int = 0) -> Floats:
        """Cross-products of [X y 1]."""
        dense, _, levels = self._mixed.shape
        if not levels:
            return np.asarray(self._dense[subset])
        outer = np.r_[: dense - 2, dense - 2 + levels : dense + levels]
        inner = slice(dense - 2, dense - 2 + levels)
        whole, upper = np.empty((dense + levels,) * 2), self._sparse[subset]
        whole[np.ix_(outer, outer)] = self._dense[subset]
        whole[outer, inner], whole[inner, outer] = self._mixed[:, subset], self._mixed[:, subset].T
        whole[inner, inner] = upper + np.triu(upper, 1).T
        return whole

    def moments(self, subset: int, like: Moments) -> Moments:
        """One subset's moments. `like` is any moments with the centring that the rows had."""
        products = self.products(subset)
        weight, totals = float(products[-1, -1]), products[-1, :-1]
        mean = totals / (weight or 1)
        cross = products[:-1, :-1] - np.outer(mean, totals)
        return replace(like, rows=float(self.rows[subset]), weight=weight, mean=mean, cross=cross)

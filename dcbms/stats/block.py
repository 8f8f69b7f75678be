"""A block of rows as numbers, and the running sums that turn blocks into each subset's moments.

A `Block` never writes out a categorical's dummy columns. Each row fills just one of them, so an
`Indicator` keeps that column's number, and every product costs the same whatever the number of
levels. Numeric columns are dense, with the rows along the last axis.

A scan subtracts the origin and the anchor of a `Centring` from each block, adds the block to
`Sums`, and at the end reads `Moments` from those.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, combinations_with_replacement, groupby
from math import prod
from typing import Any

import numpy as np

from dcbms.arrays import MAD_TO_SD, Bools, Floats, Ints, add_at
from dcbms.stats.moments import Moments

HUGE = 1e140
"""Sums of squares of anything larger could overflow."""

_CLOSE_FIT = 3e-3  # of the target's spread; below this, cross-products of y lose too many digits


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
        )

    def outside(self, low: Floats, high: Floats) -> Bools:
        """Mark the numeric values that are out of bounds, or not numbers: (numeric, rows)."""
        return ~((self.numeric >= low[:, None]) & (self.numeric <= high[:, None]))

    def too_large(self) -> Bools:
        """Mark the rows with a value whose square could overflow a sum: (rows,)."""
        if self.dense.min(initial=0) > -HUGE and self.dense.max(initial=0) < HUGE:
            return np.zeros(len(self), bool)
        return np.asarray(~(np.abs(self.dense) < HUGE).all(axis=0))

    def blank(self, rows: Ints) -> None:
        """Make these rows add nothing to any sum, which is cheaper than removing them."""
        self.dense[:, rows] = 0
        indicator_values = (part.values for part in self.indicators)
        for values in (self.weights, self.response, self.offset, *indicator_values):
            if values is not None:
                values[..., rows] = 0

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
    indicators = []
    for parts in zip(*(block.indicators for block in blocks), strict=True):
        codes = np.concatenate([part.codes for part in parts])
        values = _join_rows([part.values for part in parts])
        indicators.append(Indicator(parts[0].width, codes, values))
    return Block(
        np.concatenate([block.dense for block in blocks], axis=-1),
        tuple(indicators),
        _join_rows([block.weights for block in blocks]),
        _join_rows([block.response for block in blocks]),
        _join_rows([block.offset for block in blocks]),
    )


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

    def mean_and_sd(self, rows: Moments) -> tuple[float, float]:
        """Return the weighted mean and standard deviation of eta, over some rows."""
        variance = max(float(self.coef @ rows.cross[:-1, :-1] @ self.coef), 0) / rows.weight
        return float(rows.mean[:-1] @ self.coef + self.intercept), float(np.sqrt(variance))

    def distance(self, other: "LinearPredictor", rows: Moments) -> float:
        """Return the weighted root mean square of the difference in eta, over some rows."""
        difference = LinearPredictor.from_vector(self.vector - other.vector)
        return float(np.hypot(*difference.mean_and_sd(rows)))


class Sums:
    """Weighted cross-products about the origin, for each of several subsets.

    They are kept in three parts: the dense columns with each other, with each level of the
    indicators, and the levels with each other. The last two are sums by group. The origin is near
    the mean, so centring at the end cancels few digits.
    """

    def __init__(self, subsets: int, like: Block) -> None:
        dense, levels = len(like.dense), like.starts[-1] - like.starts[0]
        self.rows = np.zeros(subsets)
        self._dense = np.zeros((subsets, dense, dense))
        self._mixed = np.zeros((subsets, levels, dense))
        self._sparse = np.zeros((subsets, levels, levels))  # only the upper triangles are filled

    @classmethod
    def of(cls, block: Block) -> "Sums":
        """Sum all of a block's rows as one subset."""
        sums = cls(1, block)
        sums.add(block)
        return sums

    def add(self, block: Block, ends: Ints | None = None) -> None:
        """Add rows that are in subset order, where `ends` (subsets,) closes each subset's rows."""
        if ends is None:
            ends = np.array([len(block)])
        subset_rows = np.diff(ends, prepend=0)
        self._add_dense(block, subset_rows)
        if block.indicators and len(block):
            self._add_indicators(block, subset_rows)

    def _add_dense(self, block: Block, subset_rows: Ints) -> None:
        """Multiply the rows of adjacent subsets of one size as a stack.

        For a single small product, NumPy would not let the other threads run.
        """
        root_weight = None if block.weights is None else block.root_weight
        end, first = 0, 0
        for size, alike in groupby(subset_rows.tolist()):
            subsets = slice(first, first + len(list(alike)))
            shape = subsets.stop - first, size
            start, end, first = end, end + prod(shape), subsets.stop
            if size:
                own = block.dense[:, start:end]
                self.rows[subsets] += own[-1].reshape(shape).sum(axis=1)
                if root_weight is not None:
                    own = own * root_weight[start:end]
                stack = own.reshape(-1, *shape).swapaxes(0, 1)
                self._dense[subsets] += stack @ stack.swapaxes(1, 2)

    def _add_indicators(self, block: Block, subset_rows: Ints) -> None:
        """Add each row's products to its cells. A cell is one level in one subset."""
        filled = np.flatnonzero(subset_rows)
        subsets = slice(filled[0], filled[-1] + 1)
        mixed, sparse = self._mixed[subsets], self._sparse[subsets]
        levels, parts = mixed.shape[1], block.indicators
        first_cells = np.repeat(np.arange(len(mixed)) * levels, subset_rows[subsets])
        first_levels = np.array(block.starts) - block.starts[0]
        row_levels = [first + part.codes for first, part in zip(first_levels, parts, strict=False)]
        cells = [first_cells + level for level in row_levels]
        weights = block.ones if block.weights is None else block.ones * block.weights

        values = [None if block.weights is None else weights] * len(parts)
        for index, part in enumerate(parts):
            if part.values is not None:
                values[index] = part.times(weights)
        by_cell = _sum_by_cell(cells, values, len(mixed) * levels, block.dense).reshape(mixed.shape)
        mixed += by_cell

        for index, part in enumerate(parts):
            others = range(index, len(parts))
            if part.values is None:  # a one is its own square
                own = slice(first_levels[index], first_levels[index + 1])
                np.einsum("sii->si", sparse)[:, own] += by_cell[:, own, -1]
                others = others[1:]
            if others:
                row_starts, weighted = cells[index] * levels, part.times(weights)
                for other in others:
                    add_at(sparse, row_starts + row_levels[other], parts[other].times(weighted))

    def products(self, subset: int = 0) -> Floats:
        """Return one subset's cross-products of [X y 1]: (columns + 2, columns + 2)."""
        _, levels, dense = self._mixed.shape
        if not levels:
            return np.asarray(self._dense[subset])
        numeric, size = dense - 2, dense + levels
        of_levels = slice(numeric, numeric + levels)
        of_dense = np.r_[:numeric, numeric + levels : size]
        upper = self._sparse[subset]
        products = np.empty((size, size))
        products[np.ix_(of_dense, of_dense)] = self._dense[subset]
        products[of_dense, of_levels] = self._mixed[subset].T
        products[of_levels, of_dense] = self._mixed[subset]
        products[of_levels, of_levels] = upper + np.triu(upper, 1).T
        return products

    def moments(self, subset: int, like: Moments) -> Moments:
        """Return one subset's moments. `like` is any moments with the rows' origin and anchor."""
        products = self.products(subset)
        weight, totals = float(products[-1, -1]), products[-1, :-1]
        mean = totals / (weight or 1)
        cross = products[:-1, :-1] - np.outer(mean, totals)
        return replace(like, rows=float(self.rows[subset]), weight=weight, mean=mean, cross=cross)


def _sum_by_cell(
    cells: Sequence[Ints], values: Sequence[Floats | None], count: int, columns: Floats
) -> Floats:
    """Sum `columns` (any, rows) by cell, in one sparse product: (count, any).

    Each row is in one cell for each array of `cells`, with that array's value, or else with 1.
    """
    from scipy.sparse import csc_array  # which a task without categoricals need not load

    shape = columns.shape[1], len(cells)
    entries, places = np.ones(shape), np.empty(shape, np.int32)
    for index, (own_cells, own_values) in enumerate(zip(cells, values, strict=True)):
        places[:, index] = own_cells
        if own_values is not None:
            entries[:, index] = own_values
    starts = np.arange(0, places.size + 1, len(cells), dtype=np.int32)
    members = csc_array((entries.ravel(), places.ravel(), starts), shape=(count, len(places)))
    return np.asarray(members @ columns.T)


@dataclass(frozen=True)
class Centring:
    """What a scan subtracts from the rows before it sums their products.

    The module `moments` explains the origin and the anchor.
    """

    origin: Floats  # (columns + 1,): subtracted from X and y
    anchor: Floats  # (columns,)

    @classmethod
    def of(cls, origin: Floats, pilot: Block, slopes: Floats, residual_sd: float) -> "Centring":
        """Anchor at a rough fit's slopes if they explain nearly all of the pilot's target."""
        spread = MAD_TO_SD * np.median(np.abs(pilot.target) * pilot.root_weight)
        if residual_sd < _CLOSE_FIT * spread:
            return cls(origin, slopes)
        return cls(origin, np.zeros_like(slopes))

    @property
    def close_fit(self) -> bool:
        """Whether the fit is so close that there is an anchor."""
        return bool(self.anchor.any())

    @cached_property
    def no_moments(self) -> Moments:
        """The moments of no rows. The last entry of their origin is that of the anchored target."""
        size = len(self.origin)
        feature_origin = self.origin[:-1]
        return Moments(
            rows=0,
            weight=0,
            mean=np.zeros(size),
            cross=np.broadcast_to(0.0, (size, size)),
            origin=np.append(feature_origin, self.origin[-1] - feature_origin @ self.anchor),
            anchor=self.anchor,
        )

    def __getstate__(self) -> dict[str, Floats]:
        """Leave the cached matrix out of a pickle, since it would travel to every task."""
        return {"origin": self.origin, "anchor": self.anchor}

    def prepare(self, block: Block) -> None:
        """Anchor the target of a block that is relative to the origin, in place, for summing."""
        if self.close_fit:
            block.target[:] -= block.dot(self.anchor) * block.ones

    def residuals(self, block: Block, predictor: LinearPredictor) -> Floats:
        """Return y - eta, for a block that is relative to the origin: (rows,)."""
        # The two constants may be huge and nearly equal, so they cancel before they meet the rows.
        constant = float(self.origin[-1] - predictor.intercept)
        return block.target - block.dot(predictor.coef) + constant

    def moments(self, sums: Sums, subset: int = 0) -> Moments:
        """Return one subset's moments, from the sums of prepared blocks."""
        return sums.moments(subset, self.no_moments)

    def shifted(self, target: float) -> "Centring":
        """Move the target's origin by this much."""
        return Centring(np.append(self.origin[:-1], self.origin[-1] + target), self.anchor)

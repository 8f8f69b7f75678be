"""The running sums that turn blocks of rows into each subset's moments.

A scan subtracts the origin and the anchor of a `Centring` from each block, adds the block to
`Sums`, and at the end reads `Moments` from those.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from math import prod

import numpy as np

from dcbms.arrays import MAD_TO_SD, Floats, Ints, add_at
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.linalg import mirrored
from dcbms.stats.moments import Moments

_CLOSE_FIT = 3e-3  # of the target's spread; below this, cross-products of y lose too many digits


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
        by_cell = sum_by_cell(cells, values, len(mixed) * levels, block.dense).reshape(mixed.shape)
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
        products = np.empty((size, size))
        products[np.ix_(of_dense, of_dense)] = self._dense[subset]
        products[of_dense, of_levels] = self._mixed[subset].T
        products[of_levels, of_dense] = self._mixed[subset]
        products[of_levels, of_levels] = mirrored(self._sparse[subset])
        return products

    def moments(self, subset: int, like: Moments) -> Moments:
        """Return one subset's moments. `like` is any moments with the rows' origin and anchor."""
        products = self.products(subset)
        weight, totals = float(products[-1, -1]), products[-1, :-1]
        mean = totals / (weight or 1)
        cross = products[:-1, :-1] - np.outer(mean, totals)
        return replace(like, rows=float(self.rows[subset]), weight=weight, mean=mean, cross=cross)


def sum_by_cell(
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
        return block.target - predictor.with_levels(block, block.dot(predictor.coef)) + constant

    def moments(self, sums: Sums, subset: int = 0) -> Moments:
        """Return one subset's moments, from the sums of prepared blocks."""
        return sums.moments(subset, self.no_moments)

    def shifted(self, target: float) -> "Centring":
        """Move the target's origin by this much."""
        return Centring(np.append(self.origin[:-1], self.origin[-1] + target), self.anchor)

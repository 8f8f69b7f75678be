"""A matrix of sampled rows, stored so that the products of a Newton step are quick.

The centred indicator of a level has one value in nearly every row. Such a column is kept as that
value and a sparse column of the departures from it. So X = Z + 1 u', where u has those usual
values, and Z has some dense columns and then the sparse ones. X'WX then costs what the dense
columns do, however many levels there are.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcbms.arrays import Bools, Floats, Ints

_MOST_DEPARTURES = 0.05  # of the rows of a sparse column
_FEWEST_SPARSE = 32  # columns; the products of fewer are quicker as dense ones
_INSPECTED_ROWS = 101  # whose median is taken for a column's usual value


@dataclass(frozen=True)
class SampleRows:
    """The matrix X (rows, columns)."""

    is_sparse: Bools  # (columns,)
    usual: Floats  # u: (columns,), which is zero for a dense column
    dense: Floats  # (rows, dense columns)
    sparse: Any = None  # a `csc_array` (rows, sparse columns), if there are any

    @classmethod
    def of(cls, matrix: Floats) -> "SampleRows":
        """Find the columns that have one value in nearly every row."""
        usual = np.median(matrix[:: len(matrix) // _INSPECTED_ROWS + 1], axis=0)
        departs = matrix != usual
        is_sparse = np.count_nonzero(departs, axis=0) <= _MOST_DEPARTURES * len(matrix)
        if is_sparse.sum() < _FEWEST_SPARSE:
            return cls._all_dense(matrix)
        from scipy.sparse import csc_array

        rows, columns = np.nonzero(departs & is_sparse)
        departures = matrix[rows, columns] - usual[columns]
        sparse = csc_array((departures, (rows, columns)), shape=matrix.shape)
        return cls(
            is_sparse,
            usual * is_sparse,
            matrix[:, ~is_sparse],
            sparse[:, np.flatnonzero(is_sparse)],
        )

    @classmethod
    def _all_dense(cls, matrix: Floats) -> "SampleRows":
        return cls(np.zeros(matrix.shape[1], bool), np.zeros(matrix.shape[1]), matrix)

    def take(self, columns: Ints) -> "SampleRows":
        """Return the matrix of these columns."""
        if self.sparse is None:
            return self._all_dense(self.dense[:, columns])
        is_sparse, usual = self.is_sparse[columns], self.usual[columns]
        dense = self.dense[:, np.cumsum(~self.is_sparse)[columns[~is_sparse]] - 1]
        sparse = self.sparse[:, np.cumsum(self.is_sparse)[columns[is_sparse]] - 1]
        if is_sparse.sum() >= _FEWEST_SPARSE:
            return SampleRows(is_sparse, usual, dense, sparse)
        matrix = np.empty((len(dense), len(columns)))
        matrix[:, ~is_sparse], matrix[:, is_sparse] = dense, sparse.toarray() + usual[is_sparse]
        return self._all_dense(matrix)

    def times(self, coefficients: Floats) -> Floats:
        """Return X @ coefficients, for a vector (columns,) or a matrix (columns, any)."""
        if self.sparse is None:
            return self.dense @ coefficients
        product = self.dense @ coefficients[~self.is_sparse] + self.usual @ coefficients
        return np.asarray(product + self.sparse @ coefficients[self.is_sparse])

    def weighted_sum(self, weights: Floats) -> Floats:
        """Return X'w, the sum of the rows times their weights (rows,): (columns,)."""
        if self.sparse is None:
            return weights @ self.dense
        total: Floats = weights.sum() * self.usual
        total[~self.is_sparse] += weights @ self.dense
        total[self.is_sparse] += self.sparse.T @ weights
        return total

    def cross_products(self, weights: Floats) -> Floats:
        """Return X'WX for weights (rows,) that are not negative: (columns, columns)."""
        root = np.sqrt(weights)[:, None]
        dense = self.dense * root
        if self.sparse is None:
            return np.asarray(dense.T @ dense)
        sparse = self.sparse.multiply(root).tocsr()
        mixed = sparse.T @ dense
        products = np.block([[dense.T @ dense, mixed.T], [mixed, (sparse.T @ sparse).toarray()]])
        places = np.argsort(np.argsort(self.is_sparse, kind="stable"))
        # X'WX = Z'WZ + h u' + u h', where h = X'w - sum(w) u / 2.
        shift = np.outer(self.weighted_sum(weights) - weights.sum() / 2 * self.usual, self.usual)
        return np.asarray(products[np.ix_(places, places)] + shift + shift.T)

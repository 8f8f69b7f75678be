"""The few sums that a scan keeps for each batch: a partition folder, or else a file.

They are of the working rows, with weights v and with residuals e from one reference predictor. A
row's score is s = v e. The cost is linear in the columns, where a batch's own moments would take
their square. The sums give each batch's regression of e on one column at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Floats, Ints, weighted_median
from dcbms.stats.block import Block

_FEW_BATCHES = 4  # with more in a block, summing runs of rows is quicker than a product for each


@dataclass(frozen=True)
class BatchSums:
    """The sums of some batches, which run along the first axis.

    The columns x are the scanned ones, and then the reference's eta without its intercept.
    """

    totals: Floats  # (batches, 8): of 1, v, s, s^2, v^2, v s, v e^2 and (v e^2)^2
    products: Floats  # (batches, 5, columns + 1): of v x, s x, s^2 x, v x^2 and s^2 x^2

    @classmethod
    def zeros(cls, batches: int, columns: int) -> "BatchSums":
        """Return the sums of no rows."""
        return cls(np.zeros((batches, 8)), np.zeros((batches, 5, columns + 1)))

    @classmethod
    def of(cls, block: Block, eta: Floats, residuals: Floats, codes: Ints) -> "BatchSums":
        """Sum a block, whose rows' batches `codes` numbers from 0. Blank rows add nothing."""
        weights = block.ones if block.weights is None else block.weights
        scores = weights * residuals
        squares, score_squares = scores * residuals, scores**2
        by_row = [block.ones, weights, scores, score_squares, weights**2, weights * scores, squares]
        by_row.append(squares**2)
        columns, batches = np.vstack([eta, block.numeric]), int(codes.max()) + 1
        summed = _sum_by_products if batches <= _FEW_BATCHES else _sum_by_runs
        totals, dense = summed(np.array(by_row), columns, codes, batches)

        products, factors = [dense[..., 1:]], (weights, scores, score_squares)
        for part in block.indicators:
            cells, shape = codes * part.width + part.codes, (batches, part.width)
            values = [part.times(factor) for factor in factors]
            if part.values is not None:
                values += [part.times(values[0]), part.times(values[2])]
            sums = [np.bincount(cells, each, np.prod(shape)).reshape(shape) for each in values]
            if part.values is None:  # a one is its own square
                sums += [sums[0], sums[2]]
            products.append(np.stack(sums, axis=1))
        return cls(totals, np.concatenate([*products, dense[..., :1]], axis=-1))

    @classmethod
    def added_up(cls, parts: Sequence["BatchSums"], codes: Ints, batches: int) -> "BatchSums":
        """Add sums by batch, where `codes` numbers the batches of one part after another."""
        whole = cls.zeros(batches, parts[0].products.shape[-1] - 1)
        start = 0
        for part in parts:
            own = codes[start : start + len(part.totals)]  # no batch is twice in one part
            whole.totals[own] += part.totals
            whole.products[own] += part.products
            start += len(own)
        return whole

    def typical_variance(self) -> float:
        """Return the residual variance, about its own level, of the batch of the median row."""
        rows, weight, score, *_, squares, _ = self.totals[self.totals[:, 0] > 0].T
        variances = (squares - score**2 / weight) / np.maximum(rows - 1, 1)
        variances = np.where(variances > 0, variances, squares / rows)  # as for a single row
        return max(weighted_median(variances, rows), 1e-300)

    def take(self, batches: Ints) -> "BatchSums":
        """Pick some batches."""
        return BatchSums(self.totals[batches], self.products[batches])


def _sum_by_products(
    by_row: Floats, columns: Floats, codes: Ints, batches: int
) -> tuple[Floats, Floats]:
    """Return `totals` and `products`, given the totals' terms (8, rows) and some dense columns."""
    members = np.asarray(codes == np.arange(batches)[:, None], float)
    # BLAS does a stack of matrix-vector products faster than one thin matrix product.
    factors = (by_row[1:4] * members[:, None])[..., None]
    products = np.concatenate([columns @ factors, columns**2 @ factors[:, ::2]], axis=1)
    return (by_row @ members[..., None])[..., 0], products[..., 0]


def _sum_by_runs(
    by_row: Floats, columns: Floats, codes: Ints, batches: int
) -> tuple[Floats, Floats]:
    """Do the same at a cost that does not grow with the batches, whose rows come in runs."""
    starts = np.flatnonzero(np.diff(codes, prepend=-1))

    def by_batch(values: Floats) -> Floats:
        sums = np.zeros((batches, len(values)))
        np.add.at(sums, codes[starts], np.add.reduceat(values, starts, axis=1).T)
        return sums

    squares = columns**2
    products = [by_batch(columns * each) for each in by_row[1:4]]
    products += [by_batch(squares * each) for each in by_row[[1, 3]]]
    return by_batch(by_row), np.stack(products, axis=1)

"""Copies of one Gram matrix, each swept on some columns and kept up to date by low-rank updates."""

import numpy as np
from scipy.linalg.blas import dgemm

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.gram import Gram

_MOST_DRIFT = 1e7  # in rounding errors; a matrix that may be further off is built again


class Swept:
    """One swept matrix for each chain.

    With A a swept matrix and c its target column, flipping any set S of columns, in or out or some
    of each, lowers the residual by c_S' A_SS^-1 c_S and multiplies the determinant by |det A_SS|.
    Sets of different sizes share an array by naming the column `padding`, which changes nothing.
    """

    def __init__(self, gram: Gram, inside: Bools) -> None:
        """`inside` (chains, columns) are the columns to sweep, which must be independent."""
        self.gram, self.target = gram, inside.shape[1]
        self.padding = self.target + 1
        self.matrices = np.zeros((len(inside), self.padding + 1, self.padding + 1))
        self.inside = np.pad(inside, ((0, 0), (0, 2)))
        self.log_det, self.drift, self._largest_residual = np.zeros((3, len(inside)))
        for chain in range(len(inside)):
            self._rebuild(chain)

    def keep(self, chains: Ints) -> None:
        """Go on with these chains, of which some may be repeated."""
        self.matrices, self.inside = self.matrices[chains], self.inside[chains]
        self.log_det, self.drift = self.log_det[chains], self.drift[chains]
        self._largest_residual = self._largest_residual[chains]

    @property
    def residual(self) -> Floats:
        return self.matrices[:, self.target, self.target]

    def _rebuild(self, chain: int) -> None:
        gram, inside = self.gram.matrix, np.flatnonzero(self.inside[chain])
        block = gram[np.ix_(inside, inside)]
        sides = [np.eye(len(inside)), gram[inside, :-1], self.gram.with_target[inside, None]]
        inverse, slopes = np.hsplit(_solve(block, np.hstack(sides)), [len(inside)])
        swept = self.matrices[chain, :-1, :-1]
        swept[:] = gram - gram[:, inside] @ slopes
        swept[inside], swept[:, inside] = slopes, slopes.T
        swept[np.ix_(inside, inside)] = -(inverse + inverse.T) / 2
        # The target's row is taken from the residual itself, which keeps its digits in a close fit.
        estimate = np.zeros(self.target)
        estimate[inside] = slopes[:, -1]
        target = self.gram.residual_products(estimate)
        target[inside] = estimate[inside]
        swept[-1] = swept[:, -1] = target
        self.log_det[chain] = np.linalg.slogdet(block)[1]
        self.drift[chain], self._largest_residual[chain] = 0, target[-1]

    def try_two(self, chains: Ints, first: Ints, last: Ints) -> tuple[Floats, Floats, Floats]:
        """For flips of two columns: the fall in the residual, |det A_SS|, and the new pivot.

        That is the share of variance that an entering column keeps, or their product if two enter.
        """
        size, cells = self.padding + 1, self.matrices.reshape(-1)
        one, other = (chains * size + first) * size, (chains * size + last) * size
        a, b, u = cells[one + first], cells[one + last], cells[one + self.target]
        d, v = cells[other + last], cells[other + self.target]
        a += first == self.padding
        d += last == self.padding
        det = a * d - b * b
        det[det == 0] = 1e-200
        explained, det = ((d * u - 2 * b * v) * u + a * v * v) / det, np.abs(det)
        return explained, det, det / np.maximum(-np.minimum(a, d), 1)

    def try_sets(self, chains: Ints, inside: Bools, *, log_det: bool) -> tuple[Floats, Floats]:
        """For changes to these columns (changes, columns): the fall, and log |det A_SS| or 0."""
        explained, logs = np.zeros((2, len(chains)))
        changed = inside ^ self.inside[chains, : self.target]
        sizes = np.ceil(np.log2(np.maximum(changed.sum(axis=1), 4)))
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            columns = self._listed(changed[alike])
            blocks = self._blocks(chains[alike], columns)
            side = self.matrices[chains[alike, None], self.target, columns]
            explained[alike] = (side * _solve(blocks, side[..., None])[..., 0]).sum(axis=1)
            if log_det:
                logs[alike] = np.linalg.slogdet(blocks)[1]
        return explained, logs

    def change_to(self, chains: Ints, inside: Bools) -> None:
        """Sweep each of these different chains on just these columns (chains, columns)."""
        self.flip(chains, self._listed(inside ^ self.inside[chains, : self.target]))

    def flip(self, chains: Ints, columns: Ints) -> None:
        """Take columns (chains, count) in or out, in each of these different chains."""
        matrices, each = self.matrices, chains[:, None]
        blocks, edges = self._blocks(chains, columns), matrices[each, columns]
        inverses, log_det = _invert(blocks)
        slopes = inverses @ edges
        for chain, edge, slope in zip(chains.tolist(), edges, slopes, strict=True):
            # BLAS updates in place, if it is handed the transposes, which are in its own order.
            dgemm(-1.0, edge.T, slope.T, 1.0, matrices[chain].T, 0, 1, 1)
        sign = np.where(self.inside[each, columns], -1.0, 1.0)[:, :, None]
        slopes *= sign
        matrices[each, columns] = matrices[each, :, columns] = slopes
        corners = -sign * inverses * sign.swapaxes(1, 2)
        matrices[each[:, None], columns[:, :, None], columns[:, None]] = corners
        self.inside[each, columns] ^= True
        matrices[:, -1, -1] = self.inside[:, -1] = False

        self.log_det[chains] += log_det
        self.drift[chains] += 1e3 + (np.abs(blocks) + np.abs(inverses)).max(axis=(1, 2))
        np.maximum(self._largest_residual, self.residual, out=self._largest_residual)
        cancelled = self.residual[chains] < 1e-4 * self._largest_residual[chains]
        for chain in chains[cancelled | (self.drift[chains] > _MOST_DRIFT)]:
            self._rebuild(chain)

    def _listed(self, changed: Bools) -> Ints:
        counts = changed.sum(axis=1)
        columns = np.full((len(changed), max(counts.max(), 1)), self.padding)
        columns[np.arange(columns.shape[1]) < counts[:, None]] = np.nonzero(changed)[1]
        return columns

    def _blocks(self, chains: Ints, columns: Ints) -> Floats:
        blocks = self.matrices[chains[:, None, None], columns[:, :, None], columns[:, None]]
        np.einsum("cii->ci", blocks)[:] += columns == self.padding
        return np.asarray(blocks)


def _invert(blocks: Floats) -> tuple[Floats, Floats]:
    """The inverses of symmetric blocks, and the logs of their absolute determinants."""
    if blocks.shape[1] == 2:  # most flips, for which a formula is far quicker than LAPACK
        a, b, d = blocks[:, 0, 0], blocks[:, 0, 1], blocks[:, 1, 1]
        if (det := a * d - b * b).all():
            return (np.array([d, -b, -b, a]) / det).T.reshape(-1, 2, 2), np.log(np.abs(det))
    inverses = _solve(blocks, np.eye(blocks.shape[1])[None])
    return (inverses + inverses.swapaxes(1, 2)) / 2, np.linalg.slogdet(blocks)[1]


def _solve(blocks: Floats, sides: Floats) -> Floats:
    try:
        return np.linalg.solve(blocks, sides)
    except np.linalg.LinAlgError:  # rounding has made a barely regular block singular
        return np.asarray(np.linalg.pinv(blocks) @ sides)

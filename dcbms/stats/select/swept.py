"""The algebra by which a search scores and makes its moves: a Gram matrix, swept on a model.

Each chain holds the Gram matrix of [X y], swept on the columns of its model. With M those columns
and R the rest, which include y, the swept matrix A is

    [ -(M'M)^-1          (M'M)^-1 M'R           ]
    [  R'M (M'M)^-1      R'R - R'M (M'M)^-1 M'R ]

so its last diagonal entry is the residual sum of squares. Let c be the target's column of A.
Flipping any set S of columns, in or out or some of each, lowers the residual by c_S' A_SS^-1 c_S
and multiplies det(M'M) by |det A_SS|. So a move is scored from a few entries of A, and made by a
low-rank update. Updates gather rounding error, so a matrix is built afresh now and then.

An update costs the square of the matrix's size, and a flip the cube of its own. A few categoricals
often have most of a table's columns, and seldom move. So their columns are *held* outside the
matrices, and the others are *open*. A chain's matrix is that of the open columns and y, after
regression on the held columns that its model has. This *base* is worked out once for all chains.
A model with other held columns is solved from its own base, so holding changes no score.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.moments import Gram

_MOST_DRIFT = 1e7  # in rounding errors; a matrix that may be further off is built again
_MOST_BASE_CELLS = 2e7  # of all the bases that are kept


class _Base(NamedTuple):
    """The open columns and the target, after regression on some of the held columns."""

    gram: Gram
    log_det: float  # of those held columns
    inflation: float  # about the largest variance inflation factor among them


class SweptMatrices:
    """Copies of one Gram matrix, each swept on the columns of one chain's model.

    A mask of columns is over all of them, and a column's number is its place among the open ones.
    After those come the `target` and then `no_column`, whose flip changes nothing. Sets of
    different sizes share an array by being filled up with it.
    """

    def __init__(self, gram: Gram, is_swept: Bools, held: Bools) -> None:
        """Sweep on the columns `is_swept` (chains, columns), which must be independent."""
        self._gram, self._bases = gram, dict[bytes, _Base]()
        self._held, self._open = held, np.flatnonzero(~held)
        chains, columns = len(is_swept), len(self._open)
        self.target, self.no_column = columns, columns + 1
        self.values = np.zeros((chains, columns + 2, columns + 2))
        self.is_swept = np.pad(is_swept[:, self._open], ((0, 0), (0, 2)))
        self._held_swept = is_swept & held
        self._held_rank = np.zeros(chains, int)
        self._held_inflation = np.zeros(chains)
        self.log_det = np.zeros(chains)
        self.drift = np.zeros(chains)  # roughly how many rounding errors the updates have left
        self._largest_residual = np.zeros(chains)  # since the matrix was last built
        self._rebuild(np.arange(chains))

    @property
    def residual(self) -> Floats:
        """The residual sums of squares: (chains,)."""
        return self.values[:, self.target, self.target]

    @property
    def rank(self) -> Ints:
        """The number of swept columns: (chains,)."""
        return np.asarray(self.is_swept.sum(axis=1) + self._held_rank)

    def inflation(self, columns: Ints) -> Floats:
        """Return the largest variance inflation of these columns, or of a held one: (chains,)."""
        # The diagonal entry of a swept column is minus its variance inflation.
        least = self.values[:, columns, columns].min(axis=1, initial=0)
        return np.asarray(np.maximum(-least, self._held_inflation))

    def keep(self, chains: Ints) -> None:
        """Go on with the matrices of these chains, of which some may be repeated."""
        self.values = self.values[chains]
        self.is_swept = self.is_swept[chains]
        self._held_swept = self._held_swept[chains]
        self._held_rank = self._held_rank[chains]
        self._held_inflation = self._held_inflation[chains]
        self.log_det = self.log_det[chains]
        self.drift = self.drift[chains]
        self._largest_residual = self._largest_residual[chains]

    def try_pairs(self, chains: Ints, first: Ints, second: Ints) -> tuple[Floats, Floats, Floats]:
        """Return the fall in the residual, |det A_SS| and the pivot, for flips of two columns.

        The pivot is the share of its variance that an entering column keeps, or the product of the
        shares if two enter.
        """
        size, cells = self.no_column + 1, self.values.reshape(-1)
        first_row = (chains * size + first) * size
        second_row = (chains * size + second) * size
        # A_SS is [[a, b], [b, d]], and c_S is [u, v].
        a, b, d = cells[first_row + first], cells[first_row + second], cells[second_row + second]
        u, v = cells[first_row + self.target], cells[second_row + self.target]
        a += first == self.no_column
        d += second == self.no_column
        det = a * d - b * b
        det[det == 0] = 1e-200
        explained = ((d * u - 2 * b * v) * u + a * v * v) / det
        det = np.abs(det)
        return explained, det, det / np.maximum(-np.minimum(a, d), 1)

    def try_sets(self, chains: Ints, is_swept: Bools, *, log_det: bool) -> tuple[Floats, Floats]:
        """Return the residual after sweeping on just these columns (sets, columns).

        The second result is the log determinant of their block, if `log_det` asks for it.
        """
        opened, near = is_swept[:, self._open], self._keeps_base(chains, is_swept)
        if near.all():
            return self._try_open(chains, opened, log_det=log_det)
        results = np.empty((2, len(chains)))
        results[:, near] = self._try_open(chains[near], opened[near], log_det=log_det)
        far = np.flatnonzero(~near)
        for base, places in self._by_base(is_swept[far] & self._held):
            results[:, far[places]] = _solve_from(base, opened[far[places]], log_det=log_det)
        return results[0], results[1]

    def _keeps_base(self, chains: Ints, is_swept: Bools) -> Bools:
        """Return which sets (sets, columns) have just the held columns that their chain has."""
        return np.asarray(((is_swept & self._held) == self._held_swept[chains]).all(axis=1))

    def _try_open(self, chains: Ints, is_swept: Bools, *, log_det: bool) -> tuple[Floats, Floats]:
        """Do as `try_sets` does, for sets (sets, open columns) that keep their chain's base."""
        residuals, log_dets = self.residual[chains], self.log_det[chains]
        changed = is_swept ^ self.is_swept[chains, : self.target]
        # Sets are padded to the largest of their stack, so a stack holds sets of similar sizes.
        size_classes = np.ceil(np.log2(np.maximum(changed.sum(axis=1), 4)))
        for size_class in np.unique(size_classes):
            stack = np.flatnonzero(size_classes == size_class)
            columns = _list_columns(changed[stack], self.no_column)
            blocks = self._pivot_blocks(chains[stack], columns)
            side = self.values[chains[stack, None], self.target, columns]
            residuals[stack] -= (side * _solve(blocks, side[..., None])[..., 0]).sum(axis=1)
            if log_det:
                log_dets[stack] += np.linalg.slogdet(blocks)[1]
        return residuals, log_dets

    def change_to(self, chains: Ints, is_swept: Bools) -> None:
        """Sweep each of these different chains on just these columns (chains, columns)."""
        opened, near = is_swept[:, self._open], self._keeps_base(chains, is_swept)
        if not near.all():
            far = chains[~near]
            self._held_swept[far] = is_swept[~near] & self._held
            self.is_swept[far, : self.target] = opened[~near]
            self._rebuild(far)
            chains, opened = chains[near], opened[near]
        if len(chains):
            changed = opened ^ self.is_swept[chains, : self.target]
            self.flip(chains, _list_columns(changed, self.no_column))

    def flip(self, chains: Ints, columns: Ints) -> None:
        """Take columns (chains, count) in or out, in each of these different chains."""
        blocks = self._pivot_blocks(chains, columns)
        rows = self.values[chains[:, None], columns]
        inverses, log_det = _invert(blocks)
        self._sweep(chains, columns, rows, inverses @ rows, inverses)

        self.log_det[chains] += log_det
        self.drift[chains] += 1e3 + (np.abs(blocks) + np.abs(inverses)).max(axis=(1, 2))
        np.maximum(self._largest_residual, self.residual, out=self._largest_residual)
        lost_digits = self.residual[chains] < 1e-4 * self._largest_residual[chains]
        self._rebuild(chains[lost_digits | (self.drift[chains] > _MOST_DRIFT)])

    def _sweep(
        self, chains: Ints, columns: Ints, rows: Floats, slopes: Floats, inverses: Floats
    ) -> None:
        """Flip the columns S, given the rows A_S, the slopes A_SS^-1 A_S, and A_SS^-1."""
        values, each = self.values, chains[:, None]
        for chain, row, slope in zip(chains.tolist(), rows, slopes, strict=True):
            # This is A -= slope' row. BLAS updates in place if it is handed the transposes, which
            # are in its own order. The last arguments are trans_a, trans_b and overwrite_c.
            dgemm(-1.0, row.T, slope.T, 1.0, values[chain].T, 0, 1, 1)
        sign = np.where(self.is_swept[each, columns], -1.0, 1.0)[:, :, None]
        slopes = slopes * sign
        values[each, columns] = slopes
        values[each, :, columns] = slopes
        corners = -sign * inverses * sign.swapaxes(1, 2)
        values[each[:, None], columns[:, :, None], columns[:, None]] = corners
        self.is_swept[each, columns] ^= True
        values[:, self.no_column, self.no_column] = 0
        self.is_swept[:, self.no_column] = False

    def _by_base(self, held_swept: Bools) -> Iterator[tuple[_Base, list[int]]]:
        """Yield the base of each different set of held columns (sets, columns), and its places."""
        places: dict[bytes, list[int]] = {}
        for place, columns in enumerate(held_swept):
            places.setdefault(columns.tobytes(), []).append(place)
        for key, own in places.items():
            if key not in self._bases:
                if len(self._bases) * self.target**2 > _MOST_BASE_CELLS:
                    del self._bases[next(iter(self._bases))]
                gram, pivots = self._gram.given(np.flatnonzero(held_swept[own[0]]), self._open)
                inflation = float((1 / pivots).max(initial=0))
                self._bases[key] = _Base(gram, float(np.log(pivots).sum()), inflation)
            yield self._bases[key], own

    def _rebuild(self, chains: Ints) -> None:
        """Compute these chains' matrices from their bases, which clears their rounding errors."""
        for base, places in self._by_base(self._held_swept[chains]):
            self._rebuild_from(base, chains[places])

    def _rebuild_from(self, base: _Base, chains: Ints) -> None:
        gram, target = base.gram, self.target
        is_swept = self.is_swept[chains, :target]
        columns = _list_columns(is_swept, self.no_column)
        self.is_swept[chains] = False
        self.values[chains, :-1, :-1] = gram.matrix
        self.values[chains, :target, target] = gram.with_target
        blocks, rows = self._pivot_blocks(chains, columns), self.values[chains[:, None], columns]
        # The slopes take a solve, since multiplying by the inverse loses digits to collinearity.
        count = columns.shape[1]
        identities = np.broadcast_to(np.eye(count), blocks.shape)
        solved = _solve(blocks, np.concatenate([identities, rows], axis=2))
        inverses, slopes = solved[:, :, :count], solved[:, :, count:]
        self._sweep(chains, columns, rows, slopes, (inverses + inverses.swapaxes(1, 2)) / 2)

        # The target's row is taken from the residual itself, which keeps its digits in a close fit.
        estimates = self.values[chains, target, :target] * is_swept
        target_rows = np.array([gram.residual_products(estimate) for estimate in estimates])
        target_rows[:, :-1][is_swept] = estimates[is_swept]
        self.values[chains, target, :-1] = self.values[chains, :-1, target] = target_rows
        self.log_det[chains] = base.log_det + np.linalg.slogdet(blocks)[1]
        self.drift[chains] = 0
        self._held_rank[chains] = self._held_swept[chains[0]].sum()
        self._held_inflation[chains] = base.inflation
        self._largest_residual[chains] = target_rows[:, -1]

    def _pivot_blocks(self, chains: Ints, columns: Ints) -> Floats:
        """Return each A_SS (sets, count, count), with a 1 on the diagonal for `no_column`."""
        blocks = self.values[chains[:, None, None], columns[:, :, None], columns[:, None]]
        diagonals = np.einsum("cii->ci", blocks)  # a view
        diagonals += columns == self.no_column
        return np.asarray(blocks)


def _solve_from(base: _Base, is_swept: Bools, *, log_det: bool) -> tuple[Floats, Floats]:
    """Return the residuals and log determinants of sets (sets, open columns) that have one base."""
    sets, target = is_swept.shape
    columns = _list_columns(is_swept, target)
    used = columns < target
    blocks = base.gram.matrix[columns[:, :, None], columns[:, None]]
    blocks *= used[:, :, None] & used[:, None]
    np.einsum("cii->ci", blocks)[~used] = 1
    sides = np.append(base.gram.with_target, 0)[columns]
    slopes = np.zeros((sets, target + 1))
    slopes[np.arange(sets)[:, None], columns] = _solve(blocks, sides[..., None])[..., 0]
    log_dets = np.linalg.slogdet(blocks)[1] if log_det else np.zeros(sets)
    return base.gram.residual_squares(slopes[:, :-1]), base.log_det + log_dets


def _list_columns(masks: Bools, filler: int) -> Ints:
    """Return the columns that each row of `masks` marks, filled up to one length."""
    counts = masks.sum(axis=1)
    columns = np.full((len(masks), max(counts.max(), 1)), filler)
    columns[np.arange(columns.shape[1]) < counts[:, None]] = np.nonzero(masks)[1]
    return columns


def _invert(blocks: Floats) -> tuple[Floats, Floats]:
    """Return the inverses of symmetric blocks, and the logs of their absolute determinants."""
    if blocks.shape[1] == 2:  # most flips, for which a formula is far quicker than LAPACK
        a, b, d = blocks[:, 0, 0], blocks[:, 0, 1], blocks[:, 1, 1]
        det = a * d - b * b
        if det.all():
            inverses = (np.array([d, -b, -b, a]) / det).T.reshape(-1, 2, 2)
            return inverses, np.log(np.abs(det))
    inverses = _solve(blocks, np.eye(blocks.shape[1])[None])
    return (inverses + inverses.swapaxes(1, 2)) / 2, np.linalg.slogdet(blocks)[1]


def _solve(blocks: Floats, sides: Floats) -> Floats:
    """Solve a stack of symmetric systems, which need not be definite."""
    try:
        return np.linalg.solve(blocks, sides)
    except np.linalg.LinAlgError:  # rounding has made a barely regular block singular
        return np.asarray(np.linalg.pinv(blocks) @ sides)

"""The current models of many chains, and the scores of the models that they might move to.

Each chain holds the Gram matrix of [X y], swept on the columns of its model. With M those columns
and R the rest, which include y, the swept matrix A is

    [ -(M'M)^-1          (M'M)^-1 M'R           ]
    [  R'M (M'M)^-1      R'R - R'M (M'M)^-1 M'R ]

so its last diagonal entry is the residual sum of squares. Let c be the target's column of A.
Flipping any set S of columns, in or out or some of each, lowers the residual by c_S' A_SS^-1 c_S
and multiplies det(M'M) by |det A_SS|. So a move is scored from a few entries of A, and made by a
low-rank update. Updates gather rounding error, so a matrix is built afresh now and then.

`SweptMatrices` does this algebra on columns. `ChainStates` works on terms, and adds the prior and
the rules on which models are allowed.
"""

import numpy as np
from scipy.linalg.blas import dgemm

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.aliases import pivot_tolerance
from dcbms.stats.moments import Gram
from dcbms.stats.select.evidence import Evidence

ONLY_CHAIN = np.zeros(1, int)
"""The argument `chains` of a search that has just one."""

_LEAST_PIVOT = 1e-14  # of a column that is not aliased
_MOST_DRIFT = 1e7  # in rounding errors; a matrix that may be further off is built again

# These are rough seconds of a fast core. Work is counted and not timed, so that a seed fixes the
# answer.
_CALL_COST = 1e-4
_NARROW_MOVE_COST = 1.5e-7
_WIDE_MOVE_COST = 1.5e-5
_CELL_COST = 6e-10


class ChainStates:
    """One admissible model for each chain, with its log score in `scores` (chains,).

    A *move* is a row of terms to flip, filled up with `no_term`, and its *gain* is the change in
    log score. A *narrow* move flips one or two terms of a single column each, and is scored by a
    formula. Any other is *wide*, and takes a small solve. An argument `chains` says which chain
    each move or model is meant for.
    """

    def __init__(self, evidence: Evidence, models: Bools) -> None:
        data, space = evidence.regression, evidence.regression.space
        self.evidence, self.data = evidence, data
        self.no_term = space.terms
        self.work = 0.0
        """The estimated seconds that all calls so far have taken."""

        basis = data.aliases.examine(models)[0]
        self._matrices = SweptMatrices(evidence.gram, self._columns_to_sweep(models, basis))
        self._unridged = self._matrices
        self._all_matrices = [self._matrices]
        if evidence.has_ridge and data.aliases:
            # A ridge hides aliasing, so the matrix without it is swept as well.
            self._unridged = SweptMatrices(data.gram, basis)
            self._all_matrices.append(self._unridged)
        self._aliased_columns = np.flatnonzero(data.aliases.involved)

        # These arrays over terms have one more entry, for `no_term`.
        size = space.terms + 1
        self._models = np.pad(models, ((0, 0), (0, 1)))
        self._widths = np.append(data.widths, 0)
        self._free = np.append(space.free, True)
        self._aliased = np.append(data.aliases.set_of >= 0, False)
        self._penalty = np.bincount(data.term_of, evidence.prior_penalty, size)
        self._log_precision = np.bincount(data.term_of, evidence.log_precision, size)
        starts = np.cumsum(self._widths) - self._widths
        self._first_column = np.where(self._widths > 0, starts, self._matrices.no_column)
        self._narrow = self._widths <= 1
        for child, parent in space.heredity:  # the child's leaving may make the parent redundant
            self._narrow[child] &= ~self._aliased[parent]

        self._has_heredity = len(space.heredity) > 0
        if self._has_heredity:
            self._needs = np.zeros((size, size), np.float32)  # 1 at [child, parent]
            self._needs[space.heredity[:, 0], space.heredity[:, 1]] = 1
        self._rescore()

    @property
    def models(self) -> Bools:
        """The current models (chains, terms). This is a view, which later moves change."""
        return self._models[:, :-1]

    @property
    def single_flips(self) -> Ints:
        """The move that flips each term alone: (terms, 2)."""
        return np.column_stack([np.arange(self.no_term), np.full(self.no_term, self.no_term)])

    def keep(self, chains: Ints) -> None:
        """Go on with these chains, of which some may be repeated."""
        self._models = self._models[chains]
        for matrices in self._all_matrices:
            matrices.keep(chains)
        self._rescore()

    def is_narrow(self, moves: Ints) -> Bools:
        """Return which of these moves (moves, 2) are narrow."""
        return np.asarray(self._narrow[moves].all(axis=1))

    def models_after(self, chains: Ints, moves: Ints) -> Bools:
        """Return the models that these moves would lead to: (moves, terms)."""
        models = self._models[chains]
        models[np.arange(len(moves))[:, None], moves] ^= True
        return models[:, :-1]

    def gains(self, moves: Ints) -> Floats:
        """Return the gains of moves (moves, 2) of either kind, in the first chain."""
        gains = np.empty(len(moves))
        chains = np.zeros(len(moves), int)
        narrow = self.is_narrow(moves)
        gains[narrow] = self.narrow_gains(chains[narrow], moves[narrow])
        if not narrow.all():
            wide = ~narrow
            gains[wide] = self.gains_to(chains[wide], self.models_after(chains[wide], moves[wide]))
        return gains

    def narrow_gains(self, chains: Ints, moves: Ints) -> Floats:
        """Return the gain of each narrow move (moves, 2), or minus infinity if it is forbidden."""
        self.work += _CALL_COST + _NARROW_MOVE_COST * len(chains)
        first, second = moves.T
        columns = self._first_column[first], self._first_column[second]
        explained, det, pivot = self._matrices.try_pairs(chains, *columns)
        if self._unridged is not self._matrices:
            _, _, pivot = self._unridged.try_pairs(chains, *columns)

        # A sign is 1 for a term that enters, -1 for one that leaves, and 0 for `no_term`.
        present = self._models.reshape(-1)
        row = chains * (self.no_term + 1)
        first_sign = 1 - 2 * present[row + first]
        second_sign = (second < self.no_term) - 2 * present[row + second]

        def change_in(by_term: np.ndarray) -> np.ndarray:
            return np.asarray(first_sign * by_term[first] + second_sign * by_term[second])

        rank = self._rank[chains] + change_in(self._widths)
        allowed = (pivot > _LEAST_PIVOT) & (rank <= self.data.most_columns)
        allowed &= self._free[first] & self._free[second]
        if self.data.aliases:
            aliased = self._aliased[first] | self._aliased[second]
            allowed &= pivot > aliased * self._tolerance[chains]
        if self._has_heredity:
            allowed &= self._keeps_heredity(row, first, first_sign, second, second_sign)
            allowed &= self._keeps_heredity(row, second, second_sign, first, first_sign)

        # A forbidden move is scored with harmless numbers, and its score is then thrown away.
        residual = self._residual[chains] - explained * allowed
        log_det = self._log_det[chains]
        if self.evidence.has_ridge:
            residual += change_in(self._penalty) * allowed
            log_det += np.log(det) - change_in(self._log_precision)
        size = self._size[chains] + first_sign + second_sign
        scores = self.evidence.log_score(residual, rank * allowed, log_det, size)
        return np.where(allowed, scores - self.scores[chains], -np.inf)

    def gains_to(self, chains: Ints, models: Bools) -> Floats:
        """Return the gain from going to each of any models, or minus infinity if it is barred."""
        self.work += 4 * _CALL_COST + _WIDE_MOVE_COST * len(chains)
        data, has_ridge = self.data, self.evidence.has_ridge
        basis, redundant = data.aliases.examine(models)
        rank = basis.sum(axis=1)
        allowed = data.space.allows(models) & ~redundant.any(axis=1) & (rank <= data.most_columns)
        chains, models = chains[allowed], models[allowed]

        columns = self._columns_to_sweep(models, basis[allowed])
        explained, log_det = self._matrices.try_sets(chains, columns, log_det=has_ridge)
        residual = self._matrices.residual[chains] - explained
        if has_ridge:
            residual -= ~models @ self._penalty[:-1]
            log_det += self._matrices.log_det[chains] - models @ self._log_precision[:-1]
        scores = self.evidence.log_score(residual, rank[allowed], log_det, models.sum(axis=1))
        gains = np.full(len(allowed), -np.inf)
        gains[allowed] = scores - self.scores[chains]
        return gains

    def take_narrow(self, chains: Ints, moves: Ints) -> None:
        """Make a narrow move in each of these different chains."""
        for matrices in self._all_matrices:
            matrices.flip(chains, self._first_column[moves])
        self._set_models(chains, self.models_after(chains, moves))

    def go_to(self, chains: Ints, models: Bools) -> None:
        """Move each of these different chains to an admissible model."""
        basis = self.data.aliases.examine(models)[0]
        self._matrices.change_to(chains, self._columns_to_sweep(models, basis))
        if self._unridged is not self._matrices:
            self._unridged.change_to(chains, basis)
        self._set_models(chains, models)

    def _columns_to_sweep(self, models: Bools, basis: Bools) -> Bools:
        """Return all the models' columns if a ridge makes them independent, or else a basis."""
        return models[:, self.data.term_of] if self.evidence.has_ridge else basis

    def _keeps_heredity(
        self, row: Ints, term: Ints, sign: Ints, partner: Ints, partner_sign: Ints
    ) -> Bools:
        """Return whether a term enters with all its parents, or leaves without its children."""
        parents = self._absent_parents.take(row + term) - partner_sign * self._needs[term, partner]
        children = self._children.take(row + term) + partner_sign * self._needs[partner, term]
        return np.asarray(np.where(sign > 0, parents, children) == 0)

    def _set_models(self, chains: Ints, models: Bools) -> None:
        update_cost = _CELL_COST * self.data.gram.matrix.size + 5e-6
        self.work += 1.5 * _CALL_COST + len(chains) * update_cost
        self._models[chains, :-1] = models
        self._rescore()

    def _rescore(self) -> None:
        """Bring the scores, and all that the gains are measured from, up to date."""
        self._residual = self._matrices.residual
        self._log_det = self._matrices.log_det
        if self.evidence.has_ridge:
            self._residual = self._residual - ~self._models @ self._penalty
            self._log_det = self._log_det - self._models @ self._log_precision
        self._rank = self._unridged.is_swept.sum(axis=1)
        self._size = self._models.sum(axis=1)
        self.scores = self.evidence.log_score(self._residual, self._rank, self._log_det, self._size)
        if self._has_heredity:
            self._absent_parents = ~self._models @ self._needs.T
            self._children = self._models @ self._needs
        if self.data.aliases:
            # The diagonal entry of a swept column is minus its variance inflation.
            diagonal = self._unridged.values[:, self._aliased_columns, self._aliased_columns]
            self._tolerance = pivot_tolerance(1 - diagonal.min(axis=1).clip(max=0))
            self._tolerance += 1e-15 * self._unridged.drift


class SweptMatrices:
    """Copies of one Gram matrix, each swept on the columns of one chain's model.

    After the columns of X come the `target` and then `no_column`, whose flip changes nothing. Sets
    of different sizes share an array by being filled up with it.
    """

    def __init__(self, gram: Gram, is_swept: Bools) -> None:
        """Sweep on the columns `is_swept` (chains, columns), which must be independent."""
        chains, columns = is_swept.shape
        self.gram = gram
        self.target, self.no_column = columns, columns + 1
        self.values = np.zeros((chains, columns + 2, columns + 2))
        self.is_swept = np.pad(is_swept, ((0, 0), (0, 2)))
        self.log_det = np.zeros(chains)
        self.drift = np.zeros(chains)  # roughly how many rounding errors the updates have left
        self._largest_residual = np.zeros(chains)  # since the matrix was last built
        for chain in range(chains):
            self._rebuild(chain)

    @property
    def residual(self) -> Floats:
        """The residual sums of squares: (chains,)."""
        return self.values[:, self.target, self.target]

    def keep(self, chains: Ints) -> None:
        """Go on with the matrices of these chains, of which some may be repeated."""
        self.values = self.values[chains]
        self.is_swept = self.is_swept[chains]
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
        """Return the fall in the residual from sweeping on just these columns (changes, columns).

        The second result is log |det A_SS| if `log_det` asks for it, and otherwise zero.
        """
        explained, log_dets = np.zeros((2, len(chains)))
        changed = is_swept ^ self.is_swept[chains, : self.target]
        # Sets are padded to the largest of their stack, so a stack holds sets of similar sizes.
        size_classes = np.ceil(np.log2(np.maximum(changed.sum(axis=1), 4)))
        for size_class in np.unique(size_classes):
            stack = np.flatnonzero(size_classes == size_class)
            columns = self._list_columns(changed[stack])
            blocks = self._pivot_blocks(chains[stack], columns)
            side = self.values[chains[stack, None], self.target, columns]
            explained[stack] = (side * _solve(blocks, side[..., None])[..., 0]).sum(axis=1)
            if log_det:
                log_dets[stack] = np.linalg.slogdet(blocks)[1]
        return explained, log_dets

    def change_to(self, chains: Ints, is_swept: Bools) -> None:
        """Sweep each of these different chains on just these columns (chains, columns)."""
        self.flip(chains, self._list_columns(is_swept ^ self.is_swept[chains, : self.target]))

    def flip(self, chains: Ints, columns: Ints) -> None:
        """Take columns (chains, count) in or out, in each of these different chains."""
        values, each = self.values, chains[:, None]
        blocks = self._pivot_blocks(chains, columns)
        rows = values[each, columns]
        inverses, log_det = _invert(blocks)
        slopes = inverses @ rows
        for chain, row, slope in zip(chains.tolist(), rows, slopes, strict=True):
            # This is A -= slope' row. BLAS updates in place if it is handed the transposes, which
            # are in its own order. The last arguments are trans_a, trans_b and overwrite_c.
            dgemm(-1.0, row.T, slope.T, 1.0, values[chain].T, 0, 1, 1)
        sign = np.where(self.is_swept[each, columns], -1.0, 1.0)[:, :, None]
        slopes *= sign
        values[each, columns] = slopes
        values[each, :, columns] = slopes
        corners = -sign * inverses * sign.swapaxes(1, 2)
        values[each[:, None], columns[:, :, None], columns[:, None]] = corners
        self.is_swept[each, columns] ^= True
        values[:, self.no_column, self.no_column] = 0
        self.is_swept[:, self.no_column] = False

        self.log_det[chains] += log_det
        self.drift[chains] += 1e3 + (np.abs(blocks) + np.abs(inverses)).max(axis=(1, 2))
        np.maximum(self._largest_residual, self.residual, out=self._largest_residual)
        lost_digits = self.residual[chains] < 1e-4 * self._largest_residual[chains]
        for chain in chains[lost_digits | (self.drift[chains] > _MOST_DRIFT)]:
            self._rebuild(chain)

    def _rebuild(self, chain: int) -> None:
        """Compute one chain's matrix from the Gram matrix, which clears its rounding errors."""
        gram = self.gram.matrix
        swept = np.flatnonzero(self.is_swept[chain])
        block = gram[np.ix_(swept, swept)]
        sides = [np.eye(len(swept)), gram[swept, :-1], self.gram.with_target[swept, None]]
        inverse, slopes = np.hsplit(_solve(block, np.hstack(sides)), [len(swept)])
        matrix = self.values[chain, :-1, :-1]
        matrix[:] = gram - gram[:, swept] @ slopes
        matrix[swept] = slopes
        matrix[:, swept] = slopes.T
        matrix[np.ix_(swept, swept)] = -(inverse + inverse.T) / 2

        # The target's row is taken from the residual itself, which keeps its digits in a close fit.
        estimate = np.zeros(self.target)
        estimate[swept] = slopes[:, -1]
        target_row = self.gram.residual_products(estimate)
        target_row[swept] = estimate[swept]
        matrix[-1] = matrix[:, -1] = target_row
        self.log_det[chain] = np.linalg.slogdet(block)[1]
        self.drift[chain] = 0
        self._largest_residual[chain] = target_row[-1]

    def _list_columns(self, masks: Bools) -> Ints:
        """Return the columns that each row of `masks` marks, filled up with `no_column`."""
        counts = masks.sum(axis=1)
        columns = np.full((len(masks), max(counts.max(), 1)), self.no_column)
        columns[np.arange(columns.shape[1]) < counts[:, None]] = np.nonzero(masks)[1]
        return columns

    def _pivot_blocks(self, chains: Ints, columns: Ints) -> Floats:
        """Return each A_SS (sets, count, count), with a 1 on the diagonal for `no_column`."""
        blocks = self.values[chains[:, None, None], columns[:, :, None], columns[:, None]]
        diagonals = np.einsum("cii->ci", blocks)  # a view
        diagonals += columns == self.no_column
        return np.asarray(blocks)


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

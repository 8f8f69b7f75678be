"""The current models of many chains, and the scores of the models that they might move to."""

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.aliases import pivot_tolerance
from dcbms.stats.select.evidence import Evidence
from dcbms.stats.select.sweep import Swept

_LEAST_PIVOT = 1e-14  # of a column that is not aliased

# Rough seconds of a fast core. Work is counted and not timed, so that a seed fixes the answer.
_CALL, _NARROW_MOVE, _WIDE_MOVE, _CELL = 1e-4, 1.5e-7, 1.5e-5, 6e-10


class ChainStates:
    """Admissible models, one for each chain. Arguments are arrays over moves.

    A move is a row of terms to flip, filled up with `none`. A *narrow* move flips one or two terms
    of a single column, and is scored by a formula. Any other takes a small solve.
    """

    def __init__(self, evidence: Evidence, models: Bools) -> None:
        self.evidence, self.data = evidence, evidence.regression
        data, space = self.data, self.data.space
        self.none, self.work = space.terms, 0.0
        self._models = np.pad(models, ((0, 0), (0, 1)))
        basis = data.aliases.examine(models)[0]
        self._swept = Swept(evidence.gram, self._columns_used(models, basis))
        # A ridge hides aliasing, so then a plain matrix is swept as well.
        self._plain = Swept(data.gram, basis) if evidence.ridged and data.aliases else self._swept

        self._widths, self._free = np.append(data.widths, 0), np.append(space.free, True)
        starts = np.cumsum(self._widths) - self._widths
        self._column = np.where(self._widths > 0, starts, self._swept.padding)
        self._aliased = np.append(data.aliases.set_of >= 0, False)
        self._involved = np.flatnonzero(data.aliases.involved)
        self._penalty = np.bincount(data.term_of, evidence.prior_penalty, self.none + 1)
        self._log_precision = np.bincount(data.term_of, evidence.log_precision, self.none + 1)
        self._narrow = self._widths <= 1
        for child, parent in space.heredity:  # its leaving may make the parent redundant
            self._narrow[child] &= ~self._aliased[parent]
        self._needs = np.zeros((self.none + 1,) * 2 if len(space.heredity) else (0, 0), np.float32)
        self._needs[space.heredity[:, 0], space.heredity[:, 1]] = 1
        self._rescore()

    @property
    def models(self) -> Bools:
        """(chains, terms)."""
        return self._models[:, :-1]

    def keep(self, chains: Ints) -> None:
        """Go on with these chains, of which some may be repeated."""
        self._models = self._models[chains]
        for swept in {self._swept, self._plain}:
            swept.keep(chains)
        self._rescore()

    def is_narrow(self, moves: Ints) -> Bools:
        """Which of these moves (moves, 2) are narrow."""
        return np.asarray(self._narrow[moves].all(axis=1))

    def _columns_used(self, models: Bools, basis: Bools) -> Bools:
        return models[:, self.data.term_of] if self.evidence.ridged else basis

    def _rescore(self) -> None:
        self._residual, self._log_det = self._swept.residual, self._swept.log_det
        if self.evidence.ridged:
            self._residual = self._residual - ~self._models @ self._penalty
            self._log_det = self._log_det - self._models @ self._log_precision
        self._rank, self._size = self._plain.inside.sum(axis=1), self._models.sum(axis=1)
        self.scores = self.evidence.log_score(self._residual, self._rank, self._log_det, self._size)
        if len(self._needs):
            self._absent_parents = ~self._models @ self._needs.T
            self._present_children = self._models @ self._needs
        if self.data.aliases:
            diagonal = self._plain.matrices[:, self._involved, self._involved]
            self._tolerance = pivot_tolerance(1 - diagonal.min(axis=1).clip(max=0))
            self._tolerance += 1e-15 * self._plain.drift

    def flipped(self, chains: Ints, moves: Ints) -> Bools:
        """The models that these moves lead to."""
        models = self._models[chains]
        models[np.arange(len(moves))[:, None], moves] ^= True
        return models[:, :-1]

    def narrow_gains(self, chains: Ints, moves: Ints) -> Floats:
        """The change in log score from each move (moves, 2); minus infinity if it is forbidden."""
        self.work += _CALL + _NARROW_MOVE * len(chains)
        data, (first, last) = self.data, moves.T
        columns = self._column[first], self._column[last]
        explained, det, pivot = self._swept.try_two(chains, *columns)
        if self._plain is not self._swept:
            pivot = self._plain.try_two(chains, *columns)[2]
        present, row = self._models.reshape(-1), chains * (self.none + 1)
        one, other = 1 - 2 * present[row + first], (last < self.none) - 2 * present[row + last]

        def change(by_term: np.ndarray) -> np.ndarray:
            return np.asarray(one * by_term[first] + other * by_term[last])

        rank = self._rank[chains] + change(self._widths)
        allowed = (pivot > _LEAST_PIVOT) & (rank <= data.most_columns)
        allowed &= self._free[first] & self._free[last]
        if data.aliases:
            aliased = self._aliased[first] | self._aliased[last]
            allowed &= pivot > aliased * self._tolerance[chains]
        if len(self._needs):
            allowed &= self._keeps_heredity(row, first, one, last, other)
            allowed &= self._keeps_heredity(row, last, other, first, one)
        residual, log_det = self._residual[chains] - explained * allowed, self._log_det[chains]
        if self.evidence.ridged:
            residual += change(self._penalty) * allowed
            log_det += np.log(det) - change(self._log_precision)
        size = self._size[chains] + one + other
        scores = self.evidence.log_score(residual, rank * allowed, log_det, size)
        return np.where(allowed, scores - self.scores[chains], -np.inf)

    def _keeps_heredity(
        self, row: Ints, term: Ints, sign: Ints, partner: Ints, partner_sign: Ints
    ) -> Bools:
        """Whether a term enters (sign 1) with all its parents, or leaves without its children."""
        absent = self._absent_parents.take(row + term) - partner_sign * self._needs[term, partner]
        left = self._present_children.take(row + term) + partner_sign * self._needs[partner, term]
        return np.asarray(np.where(sign > 0, absent, left) == 0)

    def take_narrow(self, chains: Ints, moves: Ints) -> None:
        """Make a narrow move in each of these different chains."""
        for swept in {self._swept, self._plain}:
            swept.flip(chains, self._column[moves])
        self._arrive(chains, self.flipped(chains, moves))

    def gains_to(self, chains: Ints, models: Bools) -> Floats:
        """The change in log score from going to any models; minus infinity if one is forbidden."""
        self.work += 4 * _CALL + _WIDE_MOVE * len(chains)
        data, gains = self.data, np.full(len(chains), -np.inf)
        basis, redundant = data.aliases.examine(models)
        rank = basis.sum(axis=1)
        allowed = data.space.allows(models) & ~redundant.any(axis=1) & (rank <= data.most_columns)
        chains, models, ridged = chains[allowed], models[allowed], self.evidence.ridged
        used = self._columns_used(models, basis[allowed])
        explained, log_det = self._swept.try_sets(chains, used, log_det=ridged)
        residual = self._swept.residual[chains] - explained
        if ridged:
            residual -= ~models @ self._penalty[:-1]
            log_det += self._swept.log_det[chains] - models @ self._log_precision[:-1]
        scores = self.evidence.log_score(residual, rank[allowed], log_det, models.sum(axis=1))
        gains[allowed] = scores - self.scores[chains]
        return gains

    def go_to(self, chains: Ints, models: Bools) -> None:
        """Move each of these different chains to an admissible model."""
        basis = self.data.aliases.examine(models)[0]
        self._swept.change_to(chains, self._columns_used(models, basis))
        if self._plain is not self._swept:
            self._plain.change_to(chains, basis)
        self._arrive(chains, models)

    def _arrive(self, chains: Ints, models: Bools) -> None:
        self.work += 1.5 * _CALL + len(chains) * (_CELL * self.data.gram.matrix.size + 5e-6)
        self._models[chains, :-1] = models
        self._rescore()

    def gains(self, moves: Ints) -> Floats:
        """The gains of moves (moves, 2) of either kind, in the first chain."""
        gains, first = np.empty(len(moves)), np.zeros(len(moves), int)
        narrow = self.is_narrow(moves)
        gains[narrow] = self.narrow_gains(first[narrow], moves[narrow])
        if not narrow.all():
            wide = first[~narrow]
            gains[~narrow] = self.gains_to(wide, self.flipped(wide, moves[~narrow]))
        return gains

    @property
    def singles(self) -> Ints:
        """The move that flips each term alone: (terms, 2)."""
        return np.column_stack([np.arange(self.none), np.full(self.none, self.none)])

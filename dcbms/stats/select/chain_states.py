"""The current models of many chains, and the scores of the models that they might move to.

`SweptMatrices` does the algebra on columns. `ChainStates` works on terms, and adds the prior and
the rules on which models are allowed.
"""

from itertools import repeat

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.aliases import pivot_tolerance
from dcbms.stats.select.chains import model_keys
from dcbms.stats.select.evidence import Evidence
from dcbms.stats.select.swept import SweptMatrices

ONLY_CHAIN = np.zeros(1, int)
"""The argument `chains` of a search that has just one."""

_LEAST_PIVOT = 1e-14  # of a column that is not aliased
_MOST_KNOWN_SCORES = 200_000
_SLIGHT_GAIN = 10.0  # in log score; a model that is no better than this costs no digits to score

_MOST_HELD_TERMS = 8  # since each set of them that a search meets costs a factorisation
_NARROWEST_HELD = 17  # columns
_MOST_OPEN = 4  # times the columns of a held term, whose flip takes a solve in the open ones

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
        self._known_scores: dict[bytes, float] = {}

        basis = data.aliases.examine(models)[0]
        held_terms = _terms_to_hold(data.widths)
        held = held_terms[data.term_of]
        self._matrices = SweptMatrices(evidence.gram, self._columns_to_sweep(models, basis), held)
        self._unridged = self._matrices
        self._all_matrices = [self._matrices]
        if evidence.has_ridge and data.aliases:
            # A ridge hides aliasing, so the matrix without it is swept as well.
            self._unridged = SweptMatrices(data.gram, basis, held)
            self._all_matrices.append(self._unridged)
        self._aliased_columns = np.flatnonzero(data.aliases.involved[~held])

        # These arrays over terms have one more entry, for `no_term`.
        size = space.terms + 1
        self._models = np.pad(models, ((0, 0), (0, 1)))
        self._widths = np.append(data.widths, 0)
        self._free = np.append(space.free, True)
        self._aliased = np.append(data.aliases.set_of >= 0, False)
        self._penalty = np.bincount(data.term_of, evidence.prior_penalty, size)
        self._log_precision = np.bincount(data.term_of, evidence.log_precision, size)
        open_widths = np.append(data.widths * ~held_terms, 0)
        starts = np.cumsum(open_widths) - open_widths
        self._first_column = np.where(open_widths > 0, starts, self._matrices.no_column)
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
    def cells(self) -> int:
        """The size of each chain's matrix."""
        return int(self._matrices.values[0].size)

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
        """Return the gain from going to each of any models, or minus infinity if it is barred.

        Chains propose the same models again and again, so scores are remembered. That of a far
        better one is not, since a close fit loses digits when it is scored from a loose one.
        """
        self.work += 4 * _CALL_COST + _WIDE_MOVE_COST * len(chains)
        keys, known = model_keys(models).tolist(), self._known_scores
        scores = np.fromiter(map(known.get, keys, repeat(np.nan)), float, len(keys))
        if len(new := np.flatnonzero(np.isnan(scores))):
            scores[new] = self._score(chains[new], models[new])
            if len(known) > _MOST_KNOWN_SCORES:
                known.clear()
            kept = new[scores[new] < self.scores[chains[new]] + _SLIGHT_GAIN]
            known.update(zip([keys[i] for i in kept.tolist()], scores[kept].tolist(), strict=True))
        return np.asarray(scores - self.scores[chains])

    def _score(self, chains: Ints, models: Bools) -> Floats:
        """Work out each model's log score from the matrix of its chain."""
        data, has_ridge = self.data, self.evidence.has_ridge
        basis, redundant = data.aliases.examine(models)
        rank = basis.sum(axis=1)
        allowed = data.space.allows(models) & ~redundant.any(axis=1) & (rank <= data.most_columns)
        chains, models = chains[allowed], models[allowed]

        columns = self._columns_to_sweep(models, basis[allowed])
        residual, log_det = self._matrices.try_sets(chains, columns, log_det=has_ridge)
        if has_ridge:
            residual -= ~models @ self._penalty[:-1]
            log_det -= models @ self._log_precision[:-1]
        scores = np.full(len(allowed), -np.inf)
        scores[allowed] = self.evidence.log_score(residual, rank[allowed], log_det, models.sum(1))
        return scores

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
        update_cost = _CELL_COST * self.cells + 5e-6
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
        self._rank = self._unridged.rank
        self._size = self._models.sum(axis=1)
        self.scores = self.evidence.log_score(self._residual, self._rank, self._log_det, self._size)
        if self._has_heredity:
            self._absent_parents = ~self._models @ self._needs.T
            self._children = self._models @ self._needs
        if self.data.aliases:
            self._tolerance = pivot_tolerance(1 + self._unridged.inflation(self._aliased_columns))
            self._tolerance += 1e-15 * self._unridged.drift


def _terms_to_hold(widths: Ints) -> Bools:
    """Mark as many of the widest terms as each outweigh a good part of all the narrower ones."""
    widest = np.argsort(-widths, kind="stable")[:_MOST_HELD_TERMS]
    narrower = widths.sum() - np.cumsum(widths[widest])
    pays = (widths[widest] >= _NARROWEST_HELD) & (_MOST_OPEN * widths[widest] >= narrower)
    held = np.zeros(len(widths), bool)
    held[widest[: np.flatnonzero(pays).max(initial=-1) + 1]] = True
    return held

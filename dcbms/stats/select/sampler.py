"""A search over models, for spaces too large to enumerate.

A sweep offers every term a Gibbs flip, then offers pairs of terms a joint flip. Partners are drawn
mostly by correlation, so a pair move swaps a term for its twin, or adds two that only work
together, without passing through the poor model between. Offers do not depend on the current
model, so each step leaves the posterior unchanged.
"""

import numpy as np
from scipy.special import expit, softmax

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.posterior import Selection
from dcbms.stats.regression import Regression
from dcbms.stats.select.chains import Effort, Trace, distinct, run_chains
from dcbms.stats.select.evidence import Evidence
from dcbms.stats.select.models import log_scores
from dcbms.stats.select.sweep import SweptModel

_PARTNERS = 8  # the most correlated terms that each term is paired with
_WORK = 6e10  # about 20 seconds of flips, in matrix cells; an open-ended run stops growing here
_FLIP_OVERHEAD = 6e5  # the cost of a flip's NumPy calls, in the same unit
_RESCORED = 500


def climb(evidence: Evidence) -> Selection:
    """The model that greedy flips lead to, with inclusion probabilities conditional on it."""
    state = SweptModel(evidence, evidence.regression.space.always)
    gains = _ascend(state)
    return Selection("climb", _chances(state, gains), state.model[None], np.ones(1))


def sample_models(evidence: Evidence, effort: Effort, rng: np.random.Generator) -> Selection:
    """The posterior over models, from one chain that starts at a mode and others at random."""
    data = evidence.regression
    partners = _Partners(data)
    chains = [_Chain(evidence, partners, stream) for stream in rng.spawn(effort.chains)]
    _ascend(chains[0].state)
    for chain in chains[1:]:
        chain.scatter()

    def work() -> float:
        return sum(chain.work for chain in chains)

    def advance(sweeps: int) -> Trace:
        models, chances, limit = [], [], work() + _WORK
        for done in range(sweeps):
            if done >= 20 and effort.draws is None and work() > limit:
                break
            chances.append([chain.sweep() for chain in chains])
            models.append([chain.state.model.copy() for chain in chains])
        shape = len(models), len(chains), data.space.terms
        return Trace(
            np.reshape(models, shape).swapaxes(0, 1), np.reshape(chances, shape).swapaxes(0, 1)
        )

    trace, convergence = run_chains(advance, effort, lambda: work() < _WORK)
    summit = SweptModel(evidence, max(chains, key=lambda chain: chain.best_score).best)
    _ascend(summit, partners.all_close())
    models, probability = _weigh(evidence, trace, summit.model)
    return Selection("sampler", trace.chances.mean(axis=(0, 1)), models, probability, convergence)


def _weigh(evidence: Evidence, trace: Trace, best: Bools) -> tuple[Bools, Floats]:
    """Visit frequencies, with the share of the most visited models split by their exact scores."""
    visited = trace.models.reshape(-1, len(best))
    # The best model found leads the list, whether or not a sweep ended on it.
    weights = np.append(2.0 * len(visited), np.ones(len(visited)))
    models, visits = distinct(np.vstack([best, visited]), weights)
    visits[0] -= weights[0]
    head = slice(_RESCORED)
    visits[head] = visits[head].sum() * softmax(log_scores(evidence, models[head]))
    order = np.argsort(-visits, kind="stable")
    order = np.append(0, order[(order != 0) & (visits[order] > 0)])
    return models[order], visits[order] / len(visited)


def _ascend(state: SweptModel, pairs: Ints | None = None) -> Floats:
    """Take the best move until none helps. Returns the gain of each single flip at the top."""
    singles: Ints = np.arange(len(state.model))[:, None]
    seen = set()
    while True:
        moves, single_gains = singles, state.gains(singles)
        gains = single_gains
        if gains.max() <= 1e-9 and pairs is not None and len(pairs):
            moves, gains = pairs, state.gains(pairs)
        if gains.max() <= 1e-9 or state.model.tobytes() in seen:  # rounding could make a cycle
            return single_gains
        seen.add(state.model.tobytes())
        state.flip(moves[gains.argmax()])


def _chances(state: SweptModel, gains: Floats) -> Floats:
    """Each term's probability of being in, given the others: what Rao-Blackwellisation averages."""
    return np.asarray(expit(np.where(state.model, -gains, gains)))


class _Partners:
    """Draws a partner for each free term: one of the most correlated, or sometimes any."""

    def __init__(self, data: Regression) -> None:
        # A wide categorical has no twin, and each offer to it would cost a large solve.
        self.terms = np.flatnonzero(data.space.free & (data.widths > 0) & (data.widths <= 16))
        columns = np.flatnonzero(np.isin(data.term_of, self.terms))
        starts = np.searchsorted(data.term_of[columns], self.terms)
        affinity = data.gram.features[np.ix_(columns, columns)] ** 2
        for axis in range(2 if len(columns) else 0):
            affinity = np.maximum.reduceat(affinity, starts, axis=axis)
        np.fill_diagonal(affinity, -1)
        self.close = np.argsort(-affinity, axis=1)[:, : min(_PARTNERS, max(len(self.terms) - 1, 0))]
        weight = np.take_along_axis(affinity, self.close, axis=1) ** 2 + 1e-12
        self.cumulative = np.cumsum(weight, axis=1) / weight.sum(axis=1, keepdims=True)

    def draw(self, rng: np.random.Generator) -> Ints:
        count = len(self.terms)
        if count < 2:
            return np.empty((0, 2), int)
        own = rng.permutation(count)
        rank = (self.cumulative[own, :-1] < rng.random((count, 1))).sum(axis=1)
        anyone = (own + rng.integers(1, count, count)) % count
        partner = np.where(rng.random(count) < 0.25, anyone, self.close[own, rank])
        return self.terms.take(np.column_stack([own, partner]))

    def all_close(self) -> Ints:
        own = np.repeat(np.arange(len(self.terms)), self.close.shape[1])
        return self.terms[np.column_stack([own, self.close.ravel()])]


class _Chain:
    def __init__(self, evidence: Evidence, partners: _Partners, rng: np.random.Generator) -> None:
        self.state = SweptModel(evidence, evidence.regression.space.always)
        self.partners, self.rng = partners, rng
        self.best, self.best_score = self.state.model.copy(), self.state.score
        self.work = 0.0
        self._singles = np.arange(len(self.best))[:, None]
        self._gains: Floats | None = None  # of the single flips, while the model stands

    def scatter(self) -> None:
        """Start from a random model, so that chains which agree have something to show."""
        for move in self.rng.permutation(self._singles)[: min(len(self._singles) // 2, 20)]:
            if np.isfinite(self.state.gains(move[None])[0]):
                self.state.flip(move)

    def sweep(self) -> Floats:
        """Offer every move once. Scores are recomputed only after a move is taken."""
        order = self.rng.permutation(len(self._singles))
        hurdles = self.rng.logistic(size=len(order))
        while len(taken := np.flatnonzero(self._single_gains()[order] > hurdles)):
            self._take(self._singles[order[taken[0]]])
            order, hurdles = order[taken[0] + 1 :], hurdles[taken[0] + 1 :]
        pairs = self.partners.draw(self.rng)
        hurdles = self.rng.logistic(size=len(pairs))
        while len(pairs) and len(taken := np.flatnonzero(self.state.gains(pairs) > hurdles)):
            self._take(pairs[taken[0]])
            pairs, hurdles = pairs[taken[0] + 1 :], hurdles[taken[0] + 1 :]
        self.work += _FLIP_OVERHEAD
        return _chances(self.state, self._single_gains())

    def _single_gains(self) -> Floats:
        if self._gains is None:
            self._gains = self.state.gains(self._singles)
        return self._gains

    def _take(self, move: Ints) -> None:
        self.state.flip(move)
        self._gains = None
        self.work += self.state.data.gram.matrix.size + _FLIP_OVERHEAD
        if self.state.score > self.best_score:
            self.best, self.best_score = self.state.model.copy(), self.state.score

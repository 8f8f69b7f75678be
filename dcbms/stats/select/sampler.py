"""A search over models, for spaces too large to enumerate.

A sweep offers every term a Gibbs flip, and offers pairs of terms a joint flip. Partners are drawn
mostly by correlation, so a pair move swaps a term for its twin, or adds two that only work
together, without passing through the poor model between. Offers do not depend on the current
model, so each step leaves the posterior unchanged.

All chains advance as one array. A NumPy call costs little more for 64 of them than for one, so a
long run splits each chain into branches, which share its sweeps between them. The branches of a
chain take evenly spread random numbers, so part of their noise cancels in the chain's mean.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logit, softmax

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.posterior import Selection
from dcbms.stats.regression import Regression
from dcbms.stats.select.blocks import Block, learn_blocks
from dcbms.stats.select.chain_states import ChainStates
from dcbms.stats.select.chains import (
    SamplerOptions,
    Trace,
    distinct,
    run_chains,
    share_among_copies,
)
from dcbms.stats.select.evidence import Evidence
from dcbms.stats.select.models import log_scores
from dcbms.stats.select.stepwise import chances, local_mode

_PARTNERS = 8  # the most correlated terms that each term is paired with
_WIDEST_PARTNER = 16  # a wider categorical has no near twin, and each offer costs a large solve
_WORK = 5.0  # in the units of `Walkers.work`; an open-ended run stops growing here
_RESCORED = 500
_FEWEST_SWEEPS = 20
_SHORTEST_BRANCH = 60  # sweeps; shorter branches would only repeat their common start
_MOST_WALKERS, _MOST_CELLS = 64, 1.5e6
_NARROW_AT_ONCE, _WIDE_AT_ONCE = 1024, 128  # offers that are scored together, over all chains


def sample_models(
    evidence: Evidence, effort: SamplerOptions, rng: np.random.Generator
) -> Selection:
    """The posterior over models, from one chain that starts at a mode and others at random."""
    chains = _Chains(evidence, effort, rng)
    trace, convergence = run_chains(chains.advance, effort, lambda: chains.walkers.work / _WORK)
    best = local_mode(evidence, chains.best, chains.partners.all_close())[0]
    models, probability = _weigh(evidence, trace, best)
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


class _Partners:
    """Draws a partner for each free term: one of the most correlated, or sometimes any."""

    def __init__(self, data: Regression) -> None:
        family = data.aliases.set_of if not data.saturated else np.full(data.space.terms, -1)
        suited = (data.widths <= _WIDEST_PARTNER) | (family >= 0)
        self.terms = np.flatnonzero(data.space.free & (data.widths > 0) & suited)
        columns = np.flatnonzero(np.isin(data.term_of, self.terms))
        starts = np.searchsorted(data.term_of[columns], self.terms)
        affinity = data.gram.features[np.ix_(columns, columns)] ** 2
        for axis in range(2 if len(columns) else 0):
            affinity = np.maximum.reduceat(affinity, starts, axis=axis)
        # Aliased terms can stand in for each other, however little they are correlated.
        family = family[self.terms]
        affinity += (family[:, None] == family) & data.aliases.replaceable[self.terms]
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


class _Chains:
    """The chains of one search, with the best model that any has been at."""

    def __init__(
        self, evidence: Evidence, effort: SamplerOptions, rng: np.random.Generator
    ) -> None:
        data = self.data = evidence.regression
        self.effort, self.rng, self.partners = effort, rng, _Partners(data)
        self.walkers = ChainStates(evidence, np.tile(data.space.always, (effort.chains, 1)))
        self.best, rivals = local_mode(evidence, data.space.always, self.partners.all_close())
        self._jumps = rivals ^ self.best
        self._blocks: list[Block] = []
        self._scatter()
        self.walkers.go_to(np.zeros(1, int), self.best[None])
        self._best_score, self._warm = self.walkers.scores[0], False

    def _scatter(self) -> None:
        """Start from random models, so that chains which agree have something to show."""
        walkers, chains = self.walkers, np.arange(self.effort.chains)
        orders = self.rng.permuted(np.tile(np.arange(walkers.none), (len(chains), 1)), axis=1)
        for terms in orders.T[: min(walkers.none // 2, 20)]:
            models = walkers.flipped(chains, terms[:, None])
            allowed = np.isfinite(walkers.gains_to(chains, models))
            if allowed.any():
                walkers.go_to(chains[allowed], models[allowed])

    def advance(self, sweeps: int, report: Callable[[int], None]) -> Trace:
        """So many more sweeps of each chain. Its branches' sweeps are listed in turns."""
        walkers, count = self.walkers, self.effort.chains
        most = min(_MOST_WALKERS, _MOST_CELLS / self.data.gram.matrix.size)
        if self._warm:
            while 2 * len(walkers.scores) <= min(most, count * sweeps / _SHORTEST_BRANCH):
                walkers.keep(np.repeat(np.arange(len(walkers.scores)), 2))
        branches, limit = len(walkers.scores) // count, walkers.work + _WORK
        models: list[Bools] = []
        conditionals = []
        for done in range(0, sweeps, branches):
            if len(models) >= _FEWEST_SWEEPS and self.effort.draws is None and walkers.work > limit:
                break
            conditionals.append(self._sweep())
            models.append(walkers.models.copy())
            report(done)
        if not self._warm and sweeps:
            self._free_the_trapped()
        self._warm = True

        def by_chain(steps: list[np.ndarray]) -> np.ndarray:
            stacked = np.reshape(steps, (len(steps), count, branches, walkers.none))
            return stacked.swapaxes(0, 1).reshape(count, -1, walkers.none)[:, :sweeps]

        found = by_chain(conditionals)
        if not walkers.evidence.ridged:
            share_among_copies(found, self.data)
        trace = Trace(by_chain(models), found)
        if len(models) >= _FEWEST_SWEEPS:
            self._blocks = learn_blocks(trace) or self._blocks
        return trace

    def _free_the_trapped(self) -> None:
        """A chain that lies far below the best after its warm-up climbs out of its local mode."""
        walkers = self.walkers
        for chain in np.flatnonzero(walkers.scores < self._best_score - 10 - walkers.none / 2):
            top = local_mode(walkers.evidence, walkers.models[chain], self.partners.all_close())[0]
            walkers.go_to(np.array([chain]), top[None])

    def _sweep(self) -> Floats:
        """Offer every move once. Returns each term's chance at its turn: (chains, terms)."""
        walkers = self.walkers
        moves = np.vstack([self.rng.permutation(walkers.singles), self.partners.draw(self.rng)])
        found, narrow = np.empty(walkers.models.shape), walkers.is_narrow(moves)
        for own, is_narrow in (moves[narrow], True), (moves[~narrow], False):
            terms = own[own[:, 1] == walkers.none, 0]
            before = walkers.models[:, terms]
            found[:, terms] = chances(before, self._offer(own, narrow=is_narrow)[:, : len(terms)])
        for jump in self._jumps:
            self._offer_models(walkers.models ^ jump, self.rng.logistic(size=len(found)))
        for block in [*self._blocks, *self._blocks[:1]]:  # the slowest has two turns
            self._offer_models(*block.propose(walkers.models, self._uniform(2)))
        return found

    def _uniform(self, count: int) -> Floats:
        """Random numbers (walkers, count): a Latin hypercube over the branches of each chain.

        Those of any one walker are independent, so it is still a chain with the right posterior.
        """
        chains, branches = self.effort.chains, len(self.walkers.scores) // self.effort.chains
        strata = np.broadcast_to(np.arange(branches)[:, None], (chains, branches, count))
        spread = self.rng.permuted(strata, axis=1) + self.rng.random((chains, 1, count))
        return np.asarray(spread.reshape(chains * branches, count) / branches)

    def _offer_models(self, models: Bools, hurdles: Floats) -> None:
        """Move each chain to its model (chains, terms), if that gains more than its hurdle."""
        if len(chains := np.flatnonzero(np.isfinite(hurdles))):
            chains = chains[self.walkers.gains_to(chains, models[chains]) > hurdles[chains]]
        if len(chains):
            self.walkers.go_to(chains, models[chains])

    def _offer(self, moves: Ints, *, narrow: bool) -> Floats:
        """Offer each chain these moves in turn, and return their gains: (chains, moves).

        Most are refused, so the next few are scored at once, and the first to pass is taken.
        """
        walkers = self.walkers
        # With this sign, a low number favours a term's presence whichever way the flip goes.
        hurdles = logit(self._uniform(len(moves))) * (1 - 2 * walkers.models[:, moves[:, 0]])
        offered, position = np.empty(hurdles.shape), np.zeros(len(hurdles), int)
        while len(active := np.flatnonzero(position < len(moves))):
            span = (_NARROW_AT_ONCE if narrow else _WIDE_AT_ONCE) // len(active)
            span = min(max(span, 4), len(moves) - int(position[active].min()))
            places = np.minimum(position[active, None] + np.arange(span), len(moves) - 1)
            chains, own = np.repeat(active, span), moves.take(places.ravel(), axis=0)
            if narrow:
                gains = walkers.narrow_gains(chains, own)
            else:
                gains = walkers.gains_to(chains, walkers.flipped(chains, own))
            cells = chains * len(moves) + places.ravel()
            offered.put(cells, gains)
            passed = (gains > hurdles.take(cells)).reshape(-1, span)
            first, moved = passed.argmax(axis=1), passed.any(axis=1)
            position[active] += np.where(moved, first + 1, span)
            if len(chains := active[moved]):
                self._take(chains, moves[position[chains] - 1], narrow=narrow)
        return offered

    def _take(self, chains: Ints, moves: Ints, *, narrow: bool) -> None:
        walkers = self.walkers
        if narrow:
            walkers.take_narrow(chains, moves)
        else:
            walkers.go_to(chains, walkers.flipped(chains, moves))
        top = walkers.scores.argmax()
        if walkers.scores[top] > self._best_score:
            self.best, self._best_score = walkers.models[top].copy(), walkers.scores[top]

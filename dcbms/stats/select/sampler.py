"""A Markov chain over models, for spaces that are too large to enumerate.

A sweep makes four kinds of proposal:

1. Each term is flipped alone, as in a Gibbs sampler.
2. Each term is flipped together with a partner. Partners are drawn mostly by correlation, so this
   swaps a term for its near copy, or adds two that only work together, without passing through the
   poor model between.
3. The terms in which a local mode differs from one of its rivals are flipped together.
4. A few terms that enter and leave together are drawn afresh, by a `_JointProposal`.

The first three do not depend on the current model, and are their own reverse. They are accepted
when the gain in log score exceeds a logistic random number, which has the probability
p' / (p + p') (Barker's rule). The fourth is a Metropolis-Hastings step. So each step leaves the
posterior unchanged.

All chains advance as one array. A NumPy call costs little more for 64 of them than for one, so a
long run splits each chain into *branches*, which share its sweeps between them. The branches of a
chain take evenly spread random numbers, so part of their error cancels in the chain's mean.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logit, softmax

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.posterior import Selection
from dcbms.stats.regression import Regression
from dcbms.stats.select.chain_states import ChainStates
from dcbms.stats.select.chains import (
    WANTED_ERROR,
    SamplerOptions,
    Trace,
    average_over_copies,
    count_models,
    diagnose,
    run_chains,
)
from dcbms.stats.select.evidence import Evidence
from dcbms.stats.select.models import log_scores
from dcbms.stats.select.stepwise import conditional_inclusion, local_mode

_MOST_WORK = 5.0  # in the units of `ChainStates.work`; an open-ended run stops growing here
_FEWEST_SWEEPS = 20
_RESCORED_MODELS = 500

_SHORTEST_BRANCH = 60  # sweeps; shorter branches would only repeat their common start
_MOST_BRANCHES, _MOST_CELLS = 64, 1.5e6  # of all chains together, and of their swept matrices
_NARROW_AT_ONCE, _WIDE_AT_ONCE = 1024, 512  # moves that are scored together, over all branches

_CLOSE_PARTNERS = 8  # the most correlated terms that each term is paired with
_ANY_PARTNER_SHARE = 0.25  # of the pairs, whose partner is drawn without regard to correlation
_WIDEST_PARTNER = 16  # a wider categorical has no near copy, and each proposal costs a large solve

_MOST_JOINT_PROPOSALS, _MOST_JOINT_TERMS = 3, 12
_LEAST_JOINT_CORRELATION = 0.12  # between two terms' presence in the draws
_TEMPERING = 0.85  # a power of the frequencies, so that a seldom found mode is proposed more often


def sample_models(
    evidence: Evidence, options: SamplerOptions, rng: np.random.Generator
) -> Selection:
    """Sample the posterior over models. One chain starts at a local mode, the others at random."""
    sampler = _Sampler(evidence, options, rng)
    trace, convergence = run_chains(
        sampler.advance, options, lambda: sampler.states.work / _MOST_WORK
    )
    best, _ = local_mode(evidence, sampler.best, sampler.partners.close_pairs())
    models, probability = _model_probabilities(evidence, trace.visited, best)
    return Selection("sampler", trace.inclusion, models, probability, convergence)


def _model_probabilities(evidence: Evidence, visited: Bools, best: Bools) -> tuple[Bools, Floats]:
    """Return the different models that were visited, and estimates of their probabilities.

    These are the visit frequencies, except that the most visited models divide their total by their
    exact scores. The `best` model leads the list, whether or not a sweep ended on it.
    """
    head_start = 2.0 * len(visited)
    weights = np.append(head_start, np.ones(len(visited)))
    models, visits = count_models(np.vstack([best, visited]), weights)
    visits[0] -= head_start
    top = slice(_RESCORED_MODELS)
    visits[top] = visits[top].sum() * softmax(log_scores(evidence, models[top]))
    order = np.argsort(-visits, kind="stable")
    order = np.append(0, order[(order != 0) & (visits[order] > 0)])
    return models[order], visits[order] / len(visited)


class _Sampler:
    """The chains of one search. `states` has a row for each branch, with a chain's adjacent."""

    def __init__(
        self, evidence: Evidence, options: SamplerOptions, rng: np.random.Generator
    ) -> None:
        self.evidence, self.options, self.rng = evidence, options, rng
        data = evidence.regression
        self.partners = _Partners(data)
        self.states = ChainStates(evidence, np.tile(data.space.always, (options.chains, 1)))
        self.best, rivals = local_mode(evidence, data.space.always, self.partners.close_pairs())
        self._jumps = rivals ^ self.best
        self._joint_proposals: list[_JointProposal] = []
        self._start_at_random()
        self.states.go_to(np.zeros(1, int), self.best[None])
        self._best_score = self.states.scores[0]
        self._warmed_up = False

    @property
    def _branches(self) -> int:
        """The number of branches of each chain."""
        return len(self.states.scores) // self.options.chains

    def advance(self, sweeps: int, report: Callable[[int], None]) -> Trace:
        """Make so many more sweeps of each chain. The first call is the warm-up.

        A run of open length makes fewer if they would take too much work.
        """
        states = self.states
        if self._warmed_up:
            self._split_branches(sweeps)
        work_limit = states.work + _MOST_WORK if self.options.draws is None else np.inf
        models: list[Bools] = []
        inclusion: list[Floats] = []
        for done in range(0, sweeps, self._branches):
            if len(models) >= _FEWEST_SWEEPS and states.work > work_limit:
                break
            inclusion.append(self._sweep())
            models.append(states.models.copy())
            report(done)
        if not self._warmed_up and sweeps:
            self._release_trapped_chains()
        self._warmed_up = True

        trace = Trace(self._join_branches(models, sweeps), self._join_branches(inclusion, sweeps))
        if not self.evidence.has_ridge:
            average_over_copies(trace.conditional_inclusion, self.evidence.regression)
        if len(models) >= _FEWEST_SWEEPS:
            self._joint_proposals = _learn_joint_proposals(trace) or self._joint_proposals
        return trace

    def _start_at_random(self) -> None:
        """Flip random terms in each chain, so that the chains' later agreement means something."""
        states, terms = self.states, self.evidence.regression.space.terms
        chains = np.arange(self.options.chains)
        orders = self.rng.permuted(np.tile(np.arange(terms), (len(chains), 1)), axis=1)
        for flips in orders.T[: min(terms // 2, 20)]:
            models = states.models_after(chains, flips[:, None])
            allowed = np.isfinite(states.gains_to(chains, models))
            if allowed.any():
                states.go_to(chains[allowed], models[allowed])

    def _release_trapped_chains(self) -> None:
        """Move each chain that lies far below the best model on by a stepwise search."""
        states = self.states
        far_below = self._best_score - 10 - self.evidence.regression.space.terms / 2
        for chain in np.flatnonzero(states.scores < far_below):
            mode, _ = local_mode(self.evidence, states.models[chain], self.partners.close_pairs())
            states.go_to(np.array([chain]), mode[None])

    def _split_branches(self, sweeps: int) -> None:
        """Double the branches, for as long as they fit and each still has enough of the sweeps."""
        most = min(
            _MOST_BRANCHES,
            _MOST_CELLS / self.states.cells,
            self.options.chains * sweeps / _SHORTEST_BRANCH,
        )
        while 2 * len(self.states.scores) <= most:
            self.states.keep(np.repeat(np.arange(len(self.states.scores)), 2))

    def _join_branches(self, steps: list[np.ndarray], sweeps: int) -> np.ndarray:
        """Return (chains, sweeps, terms), in which a chain's branches take turns.

        Each of the `steps` is (all branches, terms).
        """
        chains, terms = self.options.chains, self.evidence.regression.space.terms
        stacked = np.reshape(steps, (len(steps), chains, self._branches, terms))
        return stacked.swapaxes(0, 1).reshape(chains, -1, terms)[:, :sweeps]

    def _sweep(self) -> Floats:
        """Propose every move once, and return each term's conditional inclusion at its turn."""
        states = self.states
        moves = np.vstack([self.rng.permutation(states.single_flips), self.partners.draw(self.rng)])
        is_narrow = states.is_narrow(moves)
        inclusion = np.empty(states.models.shape)
        for narrow in True, False:
            of_kind = moves[is_narrow == narrow]
            terms = of_kind[of_kind[:, 1] == states.no_term, 0]  # the single flips, which are first
            before = states.models[:, terms]
            gains = self._propose_moves(of_kind, narrow=narrow)
            inclusion[:, terms] = conditional_inclusion(before, gains[:, : len(terms)])
        for jump in self._jumps:
            self._propose_models(states.models ^ jump, self.rng.logistic(size=len(inclusion)))
        # The first joint proposal holds the slowest term, and has a second turn.
        for proposal in self._joint_proposals + self._joint_proposals[:1]:
            models, thresholds = proposal.draw(states.models, self._draw_uniform(2))
            self._propose_models(models, thresholds)
        return inclusion

    def _draw_uniform(self, count: int) -> Floats:
        """Draw (all branches, count) numbers: a Latin hypercube over the branches of each chain.

        Those of any one branch are independent, so it is still a chain with the right posterior.
        """
        chains, branches = self.options.chains, self._branches
        strata = np.broadcast_to(np.arange(branches)[:, None], (chains, branches, count))
        points = self.rng.permuted(strata, axis=1) + self.rng.random((chains, 1, count))
        return np.asarray(points.reshape(chains * branches, count) / branches)

    def _propose_models(self, models: Bools, thresholds: Floats) -> None:
        """Move each branch to its model (all branches, terms), if that gains over its threshold."""
        branches = np.flatnonzero(np.isfinite(thresholds))
        if not len(branches):
            return
        gains = self.states.gains_to(branches, models[branches])
        accepted = branches[gains > thresholds[branches]]
        if len(accepted):
            self.states.go_to(accepted, models[accepted])

    def _propose_moves(self, moves: Ints, *, narrow: bool) -> Floats:
        """Propose these moves in turn to each branch, and return their gains: (branches, moves).

        Most are rejected. So a branch's next few moves are scored at once, the first to pass is
        taken, and those after it are scored again from the new model.
        """
        states = self.states
        # With this sign, a low number favours a term's presence whichever way the flip goes.
        sign = 1 - 2 * states.models[:, moves[:, 0]]
        thresholds = logit(self._draw_uniform(len(moves))) * sign
        all_gains = np.empty(thresholds.shape)
        position = np.zeros(len(thresholds), int)  # each branch's next move
        at_once = _NARROW_AT_ONCE if narrow else _WIDE_AT_ONCE
        while len(active := np.flatnonzero(position < len(moves))):
            most_left = len(moves) - int(position[active].min())
            ahead = min(max(at_once // len(active), 4), most_left)
            places = np.minimum(position[active, None] + np.arange(ahead), len(moves) - 1).ravel()
            branches = np.repeat(active, ahead)
            proposed = moves.take(places, axis=0)
            if narrow:
                gains = states.narrow_gains(branches, proposed)
            else:
                gains = states.gains_to(branches, states.models_after(branches, proposed))
            cells = branches * len(moves) + places
            all_gains.put(cells, gains)

            passed = (gains > thresholds.take(cells)).reshape(-1, ahead)
            any_passed = passed.any(axis=1)
            position[active] += np.where(any_passed, passed.argmax(axis=1) + 1, ahead)
            moving = active[any_passed]
            if len(moving):
                self._take_moves(moving, moves[position[moving] - 1], narrow=narrow)
        return all_gains

    def _take_moves(self, branches: Ints, moves: Ints, *, narrow: bool) -> None:
        """Make a move in each of these branches, and remember the best model so far."""
        states = self.states
        if narrow:
            states.take_narrow(branches, moves)
        else:
            states.go_to(branches, states.models_after(branches, moves))
        leader = states.scores.argmax()
        if states.scores[leader] > self._best_score:
            self.best = states.models[leader].copy()
            self._best_score = states.scores[leader]


class _Partners:
    """The partners that each free term is flipped with: mostly its close ones, and sometimes any.

    The affinity of two terms is the largest squared correlation between their columns. A close
    partner is drawn in proportion to the square of that.
    """

    def __init__(self, data: Regression) -> None:
        collinear_set = np.full(data.space.terms, -1) if data.saturated else data.aliases.set_of
        suited = (data.widths <= _WIDEST_PARTNER) | (collinear_set >= 0)
        self._terms = np.flatnonzero(data.space.free & (data.widths > 0) & suited)

        columns = np.flatnonzero(np.isin(data.term_of, self._terms))
        affinity = data.gram.features[np.ix_(columns, columns)] ** 2
        if len(columns):
            starts = np.searchsorted(data.term_of[columns], self._terms)
            affinity = np.maximum.reduceat(affinity, starts, axis=0)
            affinity = np.maximum.reduceat(affinity, starts, axis=1)
        # Terms of one collinear set can replace each other, however little they are correlated.
        collinear_set = collinear_set[self._terms]
        same_set = collinear_set[:, None] == collinear_set
        affinity += same_set & data.aliases.replaceable[self._terms]
        np.fill_diagonal(affinity, -1)

        count = min(_CLOSE_PARTNERS, max(len(self._terms) - 1, 0))
        self._close = np.argsort(-affinity, axis=1)[:, :count]  # places in `_terms`
        weight = np.take_along_axis(affinity, self._close, axis=1) ** 2 + 1e-12
        self._cumulative = np.cumsum(weight, axis=1) / weight.sum(axis=1, keepdims=True)

    def draw(self, rng: np.random.Generator) -> Ints:
        """Return every term with one partner, in a random order: (pairs, 2)."""
        count = len(self._terms)
        if count < 2:
            return np.empty((0, 2), int)
        order = rng.permutation(count)
        choice = (self._cumulative[order, :-1] < rng.random((count, 1))).sum(axis=1)
        close = self._close[order, choice]
        any_other = (order + rng.integers(1, count, count)) % count
        partner = np.where(rng.random(count) < _ANY_PARTNER_SHARE, any_other, close)
        return self._terms.take(np.column_stack([order, partner]))

    def close_pairs(self) -> Ints:
        """Return every term with each of its close partners: (pairs, 2)."""
        places = np.repeat(np.arange(len(self._terms)), self._close.shape[1])
        return self._terms[np.column_stack([places, self._close.ravel()])]


@dataclass(frozen=True)
class _JointProposal:
    """An independence proposal for a few terms that enter and leave together.

    Some modes differ in many terms, as when a full set of dummies changes its baseline, and flips
    of one or two cross between them slowly. This draws all its terms afresh, from the patterns that
    the chains have shown. It stays fixed for a stretch of the run, and the Hastings ratio corrects
    for it.
    """

    terms: Ints  # the slowest is last, so that evenly spread draws are most even in it
    probability: Floats  # (2 ** terms,): of proposing each pattern, read as a binary number

    def draw(self, models: Bools, uniform: Floats) -> tuple[Bools, Floats]:
        """Return new models (branches, terms), and the gain that each needs to be accepted.

        `uniform` (branches, 2) has one random number to choose the pattern and one to accept it.
        """
        bits = 1 << np.arange(len(self.terms))
        old = models[:, self.terms] @ bits
        new = np.cumsum(self.probability)[:-1].searchsorted(uniform[:, 0], "right")
        proposed = models.copy()
        proposed[:, self.terms] = (new[:, None] & bits) > 0
        with np.errstate(divide="ignore"):
            log_ratio = np.log(self.probability[new]) - np.log(self.probability[old])
        return proposed, np.where(new == old, np.inf, log_ratio + np.log(uniform[:, 1]))


def _learn_joint_proposals(trace: Trace) -> list[_JointProposal]:
    """Make a proposal around each of the slowest terms: those of the largest Monte Carlo errors."""
    error = diagnose(trace.conditional_inclusion).error
    visited = trace.visited
    standardised = visited - visited.mean(axis=0)
    standardised /= np.linalg.norm(standardised, axis=0) + 1e-100
    proposals = []
    for _ in range(_MOST_JOINT_PROPOSALS):
        if error.max() <= WANTED_ERROR:
            break
        slowest = error.argmax()
        correlation = np.abs(standardised[:, slowest] @ standardised)
        count = min(int((correlation > _LEAST_JOINT_CORRELATION).sum()), _MOST_JOINT_TERMS)
        terms = np.argsort(-correlation)[:count][::-1]
        error[terms] = 0
        error[slowest] = 0
        if count > 1:
            patterns = visited[:, terms] @ (1 << np.arange(count))
            weight = np.bincount(patterns, minlength=2**count) ** _TEMPERING
            proposals.append(_JointProposal(terms, weight / weight.sum()))
    return proposals

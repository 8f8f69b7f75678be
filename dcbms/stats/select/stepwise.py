"""Stepwise searches, which end at a local mode: a model that no small change improves.

Each step takes the move that raises the log score most. `stepwise_search` flips one term at a time,
and is for where only the strongest terms are wanted. `local_mode` also flips pairs of terms and
exchanges a categorical for the terms that it spans, and gives the samplers their start.
"""

import numpy as np
from scipy.special import expit

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.posterior import Selection
from dcbms.stats.select.chain_states import ONLY_CHAIN, ChainStates
from dcbms.stats.select.evidence import Evidence

_LEAST_GAIN = 1e-7  # less is rounding error
_FEWEST_ADDED_AT_ONCE = 16
_LEAST_SHARE_STILL_HELPFUL = 0.9  # of the terms that were added at once


def stepwise_search(evidence: Evidence) -> Selection:
    """Return the model that greedy flips lead to, with inclusion probabilities given that model."""
    state = ChainStates(evidence, evidence.regression.space.always[None])
    _add_helpful_terms(state)
    gains = _take_best_moves(state)
    inclusion = conditional_inclusion(state.models[0], gains)
    return Selection("climb", inclusion, state.models.copy(), np.ones(1))


def conditional_inclusion(models: Bools, gains: Floats) -> Floats:
    """Return each term's probability of being in the model, given all the other terms.

    `gains` are the changes in log score from flipping each term, in the shape of `models`. The mean
    of these probabilities over a chain is the Rao-Blackwellised inclusion probability.
    """
    return np.asarray(expit(np.where(models, -gains, gains)))


def local_mode(evidence: Evidence, start: Bools, pairs: Ints) -> tuple[Bools, Bools]:
    """Return the best model that a thorough search from `start` finds, and its rivals.

    The search flips single terms and the `pairs` (pairs, 2). A categorical makes the traits of its
    levels redundant, so no such flip leads from it to several of them, or back. A *rival* is the
    best model on the other side of such an exchange. The rivals are (rivals, terms).
    """
    state = ChainStates(evidence, start[None])
    for _ in range(len(start)):
        _take_best_moves(state, pairs)
        best = state.models[0].copy()
        rivals = _find_rivals(state)
        gains = state.gains_to(np.zeros(len(rivals), int), rivals)
        if gains.max(initial=0) <= 1e3 * _LEAST_GAIN:
            break
        state.go_to(ONLY_CHAIN, rivals[[gains.argmax()]])
    return best, rivals[np.isfinite(gains)]


def _add_helpful_terms(state: ChainStates) -> None:
    """Add at once the many terms that would each help, unless they are proxies for each other."""
    start = state.models.copy()
    helpful = (state.gains(state.single_flips) > _LEAST_GAIN) & ~start[0]
    if helpful.sum() < _FEWEST_ADDED_AT_ONCE:
        return
    if state.gains_to(ONLY_CHAIN, start | helpful)[0] > 0:
        state.go_to(ONLY_CHAIN, start | helpful)
        still_helpful = state.gains(state.single_flips)[helpful] < 0
        if still_helpful.mean() < _LEAST_SHARE_STILL_HELPFUL:
            state.go_to(ONLY_CHAIN, start)


def _take_best_moves(
    state: ChainStates, pairs: Ints | None = None, fixed_term: int | None = None
) -> Floats:
    """Take the best move until none helps, and return the gain of each single flip from there.

    The `pairs` are tried only when no single flip helps.
    """
    single_flips = state.single_flips
    visited = set()  # since rounding could make a cycle
    while True:
        single_gains = state.gains(single_flips)
        if fixed_term is not None:
            single_gains[fixed_term] = -np.inf
        moves, gains = single_flips, single_gains
        if gains.max() <= _LEAST_GAIN and pairs is not None and len(pairs):
            moves, gains = pairs, state.gains(pairs)
        if gains.max() <= _LEAST_GAIN or state.models.tobytes() in visited:
            return single_gains
        visited.add(state.models.tobytes())
        state.go_to(ONLY_CHAIN, state.models_after(ONLY_CHAIN, moves[[gains.argmax()]]))


def _find_rivals(state: ChainStates) -> Bools:
    """Return the models that flip one wide aliased term and make up for it: (rivals, terms).

    If the term enters, those that it makes redundant leave. If it leaves, a search without it
    chooses among the terms that it spanned. The state ends at the model where it began.
    """
    data, aliases = state.data, state.data.aliases
    model = state.models[0].copy()
    spanned = aliases.spans(model) & ~model
    rivals = []
    for term in np.flatnonzero((aliases.set_of >= 0) & (data.widths > 1) & data.space.free):
        is_term = np.arange(len(model)) == term
        flipped = model ^ is_term
        if not data.space.allows(flipped[None])[0]:
            continue
        if not model[term]:
            rival = aliases.without_redundant(flipped, is_term.astype(float))
        elif (spanned & ~aliases.spans(flipped)).any():
            start = aliases.without_redundant(flipped, is_term.astype(float))
            state.go_to(ONLY_CHAIN, start[None])
            _take_best_moves(state, fixed_term=int(term))
            rival = state.models[0].copy()
            state.go_to(ONLY_CHAIN, model[None])
        else:
            continue
        if (rival != model).sum() > 1:
            rivals.append(rival)
    return np.array(rivals, bool).reshape(-1, len(model))

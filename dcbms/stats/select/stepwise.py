"""Greedy searches, which end at a model that no small change improves."""

import numpy as np
from scipy.special import expit

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.posterior import Selection
from dcbms.stats.select.chain_states import ChainStates
from dcbms.stats.select.evidence import Evidence

_FIRST = np.zeros(1, int)
_GAIN = 1e-7  # less is rounding error
_FEWEST_TO_LEAP, _STAYING = 16, 0.9


def stepwise_search(evidence: Evidence) -> Selection:
    """The model that greedy flips lead to, with inclusion probabilities conditional on it."""
    walker = ChainStates(evidence, evidence.regression.space.always[None])
    _leap(walker)
    gains = ascend(walker)
    return Selection("climb", chances(walker.models[0], gains), walker.models.copy(), np.ones(1))


def _leap(walker: ChainStates) -> None:
    """Take in at once the many terms that would each help, unless they stand for each other."""
    start = walker.models.copy()
    helpful = (walker.gains(walker.singles) > _GAIN) & ~start[0]
    if helpful.sum() >= _FEWEST_TO_LEAP and walker.gains_to(_FIRST, start | helpful)[0] > 0:
        walker.go_to(_FIRST, start | helpful)
        if (walker.gains(walker.singles)[helpful] < 0).mean() < _STAYING:
            walker.go_to(_FIRST, start)


def chances(models: Bools, gains: Floats) -> Floats:
    """Each term's probability of being in, given the others: what Rao-Blackwellisation averages."""
    return np.asarray(expit(np.where(models, -gains, gains)))


def ascend(walker: ChainStates, pairs: Ints | None = None, banned: int | None = None) -> Floats:
    """Take the best move until none helps. Returns the gain of each single flip at the top."""
    singles, seen = walker.singles, set()
    while True:
        single_gains = walker.gains(singles)
        if banned is not None:
            single_gains[banned] = -np.inf
        moves, gains = singles, single_gains
        if gains.max() <= _GAIN and pairs is not None and len(pairs):
            moves, gains = pairs, walker.gains(pairs)
        # Rounding could make a cycle.
        if gains.max() <= _GAIN or walker.models.tobytes() in seen:
            return single_gains
        seen.add(walker.models.tobytes())
        walker.go_to(_FIRST, walker.flipped(_FIRST, moves[[gains.argmax()]]))


def local_mode(evidence: Evidence, start: Bools, pairs: Ints) -> tuple[Bools, Bools]:
    """The best model that a thorough climb finds, and its rivals (rivals, terms).

    A categorical makes the traits of its levels redundant, so no flip of one or two terms leads
    from it to several of them, or back. A rival is the best model on the other side of such a gap.
    """
    walker = ChainStates(evidence, start[None])
    for _ in range(len(start)):
        ascend(walker, pairs)
        best = walker.models[0].copy()
        rivals = _rivals(walker)
        gains = walker.gains_to(np.zeros(len(rivals), int), rivals)
        if gains.max(initial=0) <= 1e3 * _GAIN:
            break
        walker.go_to(_FIRST, rivals[[gains.argmax()]])
    return best, rivals[np.isfinite(gains)]


def _rivals(walker: ChainStates) -> Bools:
    data, model = walker.data, walker.models[0].copy()
    aliases, rivals = data.aliases, []
    spanned = aliases.spans(model) & ~model
    for term in np.flatnonzero((aliases.set_of >= 0) & (data.widths > 1) & data.space.free):
        alone = np.arange(len(model)) == term
        other = model ^ alone
        if not data.space.allows(other[None])[0]:
            continue
        if not model[term]:
            rivals.append(aliases.without_redundant(other, alone.astype(float)))
        elif (spanned & ~aliases.spans(other)).any():
            walker.go_to(_FIRST, aliases.without_redundant(other, alone.astype(float))[None])
            ascend(walker, banned=int(term))
            rivals.append(walker.models[0].copy())
            walker.go_to(_FIRST, model[None])
    return np.array([r for r in rivals if (r != model).sum() > 1], bool).reshape(-1, len(model))

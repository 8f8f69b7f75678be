"""The best model of each size, by the deviance that it leaves, up to the size of a reference.

Where the models can be enumerated, the path is exact. Otherwise it is found by steps: the best
model of a size offers its best addition to the size above, its best removal to the size below, and
its best swap to its own, until no offer is taken. So a decoy that is best alone leaves once the
terms that it mimics are in, and terms that only work together are reached from above.
"""

from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.limits import LIMITS
from dcbms.stats.importance.deviance import Deviances
from dcbms.stats.regression import Regression
from dcbms.stats.select import enumeration
from dcbms.stats.select.chain_states import ONLY_CHAIN, ChainStates
from dcbms.stats.select.evidence import LeastSquares

_TIE = 1e-9  # of a deviance
_MOST_SWAPS = 20_000  # that are tried from one model


@dataclass(frozen=True)
class ModelPath:
    """Models in order of size, which counts the players that are not forced."""

    sizes: Ints  # those that the search did not reach are left out, but the last is always there
    models: Bools  # (sizes, players)
    deviances: Floats  # (sizes,)
    reference_deviance: float

    @property
    def cut_short(self) -> bool:
        """Whether the search ran out of work before it had a model of every size."""
        return len(self.sizes) <= int(self.sizes[-1])


def find_path(deviances: Deviances, *, enumerated: bool) -> ModelPath:
    """Search each quadratic, and keep the best model of each size. The reference wins a tie.

    The search is exact if the fit's own was `enumerated`, or if that is quick.
    """
    reference, forced = deviances.reference, deviances.secant.space.always
    found = [reference[None], forced[None]]
    if (reference & ~forced).any():
        for data in filter(None, (deviances.secant, deviances.tangent)):
            data = _limited_to(reference, data)
            exact = enumerated or enumeration.cost(data) <= LIMITS.quick_enumeration_cost
            found.append(enumeration.best_of_each_size(data) if exact else _step(data, reference))
    models = np.vstack(found)
    left, sizes = deviances.of(models), (models & ~forced).sum(axis=1)
    order = np.lexsort((left * (1 + _TIE * (np.arange(len(left)) > 0)), sizes))
    best = order[np.diff(sizes[order], prepend=-1) > 0]
    return ModelPath(sizes[best], models[best], left[best], float(left[0]))


def _limited_to(reference: Bools, data: Regression) -> Regression:
    """Allow no larger model than the reference, nor a player that could only tie with its own."""
    useless = data.widths == 0
    for copies in data.aliases.copies:
        useless[copies] |= reference[copies].any()
    space = data.space.without(useless & ~reference)
    return replace(data, space=replace(space, max_terms=int(reference.sum())))


def _step(data: Regression, reference: Bools) -> Bools:
    """Return the best model that steps find for each size, in no order: (sizes, players)."""
    forced = data.space.always
    state = ChainStates(LeastSquares(data), forced[None])
    best = {int(forced.sum()): (float(state.scores[0]), forced)}
    pending = set(best)

    def offer(model: Bools, gain: float) -> None:
        size, score = int(model.sum()), float(state.scores[0] + gain)
        if score > best.get(size, (-np.inf,))[0] + _TIE * data.moments.rows:
            best[size] = score, model
            pending.add(size)

    offer(reference, state.gains_to(ONLY_CHAIN, reference[None])[0])
    while pending and state.work < LIMITS.path_work:
        size = min(pending)
        pending.remove(size)
        _, model = best[size]
        state.go_to(ONLY_CHAIN, model[None])
        flips, flip_gains = state.single_flips, state.gains(state.single_flips)
        swaps = _list_swaps(state, flip_gains)
        for moves, gains in (
            (flips[~model], flip_gains[~model]),
            (flips[model], flip_gains[model]),
            (swaps, state.gains(swaps)),
        ):
            if len(moves):
                [changed] = state.models_after(ONLY_CHAIN, moves[[gains.argmax()]])
                offer(changed, gains.max())
    return np.array([model for _, model in best.values()])


def _list_swaps(state: ChainStates, flip_gains: Floats) -> Ints:
    """List pairs (swaps, 2) of a player that may leave, and one that may take its place.

    Any player of one column may replace any other, the least useful first. Others take a solve
    each, so only the least useful player is tried against all, and the most useful against all.
    """
    model, players = state.models[0], np.argsort(-flip_gains, kind="stable")
    players = players[state.data.space.free[players]]
    leaving, entering = players[model[players]], players[~model[players]]
    leaving = leaving[: _MOST_SWAPS // max(len(entering), 1) + 1]
    swaps = np.column_stack([np.repeat(leaving, len(entering)), np.tile(entering, len(leaving))])
    likeliest = np.isin(swaps, [*leaving[:1], *entering[:1]]).any(axis=1)
    return np.asarray(swaps[state.is_narrow(swaps) | likeliest])

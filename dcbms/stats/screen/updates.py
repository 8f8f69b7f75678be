"""Adapting a stored screen to a sample of the rows that an update brings."""

from dataclasses import replace

import numpy as np

from dcbms.arrays import Bools, Ints
from dcbms.stats.block import HUGE, Block
from dcbms.stats.column_map import ColumnMap
from dcbms.stats.groups import group_counts, members_of
from dcbms.stats.screen.far_values import leverage_weights, robust_deviances
from dcbms.stats.screen.harm import CLEAR
from dcbms.stats.screen.noise import own_scale
from dcbms.stats.screen.robust_fit import Pilot, reweight
from dcbms.stats.screen.rule import Screen

_LEAP = 20.0  # times a feature's bounds
_MARGIN = 4.0  # the bounds move out to this many times a value that they let in
_STEPS = 20


def spread_over(screen: Screen, column_map: ColumnMap, numeric: int) -> Screen:
    """Return the same screen for more columns, of which so many are numeric.

    A new numeric column was zero in every old row, so it is a flag that was never raised.
    """
    places: Ints = column_map.places
    group_scale = np.ones(column_map.columns)
    group_scale[places] = screen.group_scale
    old = places[: len(screen.low)]
    low, high = np.full(numeric, -HUGE), np.full(numeric, HUGE)
    low[old], high[old] = screen.low, screen.high
    return replace(
        screen,
        predictor=column_map.widen_predictor(screen.predictor),
        unscreened=None,
        group_scale=group_scale,
        low=low,
        high=high,
        sparse_columns=np.setdiff1d(np.arange(numeric), np.delete(old, screen.sparse_columns)),
        value_groups=tuple(replace(g, column=int(places[g.column])) for g in screen.value_groups),
    )


def with_drift(screen: Screen, block: Block) -> Screen:
    """Let the bounds follow a feature that has moved on in an update's rows, as dates do.

    Most new rows must have moved, and not by a leap. Their residuals are still judged.
    """
    if not len(block):
        return screen
    now = np.median(block.numeric, axis=1)
    near = (now > _LEAP * screen.low) & (now < _LEAP * screen.high)
    reach = np.where(near, _MARGIN * now, 0)
    return replace(screen, low=np.minimum(screen.low, reach), high=np.maximum(screen.high, reach))


def with_real_far_values(screen: Screen, block: Block) -> Screen:
    """Move a bound out past the new rows beyond it, if their targets are plausible there.

    They must bear the effect of those values out, or the effect must be lost in a row's noise.
    """
    low, high = screen.low.copy(), screen.high.copy()
    block = block.take(~block.too_large())
    for column in np.flatnonzero(block.outside(low, high).any(axis=1)):
        for side, bounds in (-1, low), (1, high):
            far = block.take(side * block.numeric[column] > side * bounds[column])
            if not len(far):
                continue
            eta, effect = screen.eta(far), screen.predictor.coef[column] * far.numeric[column]
            gains = robust_deviances(screen, far, eta - effect) - robust_deviances(screen, far, eta)
            _, precisions = screen.linearised(far, eta - effect)
            slight = precisions * effect**2 < 1
            real = slight | (gains > 0) if gains.sum() > CLEAR**2 else slight
            if real.mean() > 0.5:
                reach = _MARGIN * np.abs(far.numeric[column, real]).max()
                bounds[column] = side * min(reach, HUGE)
    return replace(screen, low=low, high=high)


def with_new_groups(screen: Screen, block: Block, new_levels: Bools) -> Screen:
    """Give new levels (columns,), and flags that were never raised, their own effect and scale."""
    flags, new = screen.sparse_columns, new_levels.copy()
    new[flags] = (screen.predictor.coef[flags] == 0) & (screen.high[flags] >= HUGE)
    block = block.take(screen.judged(block) & ~(screen.out_of_bounds(block) | block.too_large()))
    everywhere = np.ones(len(block), bool)
    new &= group_counts(block, flags, everywhere) > 0
    if not new.any():
        return screen
    fixed = np.flatnonzero(np.append(~new, True))
    pilot = Pilot(
        family=screen.family, block=block, uniform=everywhere, sampling_weight=1, fixed=fixed
    )
    trust = leverage_weights(pilot)
    for _ in range(_STEPS):
        eta = screen.eta(block)
        fit, _ = reweight(pilot, screen, eta, screen.robustness(screen.sizes(block, eta)) * trust)
        screen = replace(screen, predictor=fit.predictor)
    sizes, group_scale = screen.apply(block).sizes, screen.group_scale.copy()
    for column in np.flatnonzero(new).tolist():
        group_scale[column] = own_scale(sizes[members_of(block, column)])
    return replace(screen, group_scale=group_scale)

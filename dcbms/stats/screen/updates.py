"""Adapting a stored screen to a sample of the rows that an update brings."""

from dataclasses import replace

import numpy as np

from dcbms.arrays import MAD_TO_SD, Bools, Ints
from dcbms.stats.block import HUGE, Block
from dcbms.stats.screen.bounds import tail_limit
from dcbms.stats.screen.groups import members_of
from dcbms.stats.screen.rule import Screen, group_counts

_LEAP = 20.0  # times a feature's bounds
_MARGIN = 4.0  # the bounds move out to this many times the new median


def spread_over(screen: Screen, places: Ints, like: Block) -> Screen:
    """The same screen for a block with more columns, among which its own are at `places`.

    A new numeric column was zero in every old row, so it is a flag that was never raised.
    """
    slopes, group_scale = np.zeros(like.starts[-1]), np.ones(like.starts[-1])
    slopes[places], group_scale[places] = screen.slopes, screen.group_scale
    numeric, count = places[: len(screen.low)], len(like.numeric)
    low, high = np.full(count, -HUGE), np.full(count, HUGE)
    low[numeric], high[numeric] = screen.low, screen.high
    return replace(
        screen,
        slopes=slopes,
        group_scale=group_scale,
        low=low,
        high=high,
        sparse_columns=np.setdiff1d(np.arange(count), np.delete(numeric, screen.sparse_columns)),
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


def with_new_groups(screen: Screen, block: Block, new_levels: Bools) -> Screen:
    """Give new levels (columns,), and flags that were never raised, their own effect and scale.

    A flag that the pilot never saw raised has neither a slope nor bounds. Its effect comes from the
    raised values that lie within their own tail, and the residuals then show up any others.
    """
    new = new_levels.copy()
    new[screen.sparse_columns] = (screen.slopes[screen.sparse_columns] == 0) & (
        screen.high[screen.sparse_columns] >= HUGE
    )
    slopes, group_scale = screen.slopes.copy(), screen.group_scale.copy()
    sound = ~(screen.out_of_bounds(block) | block.too_large()) & (block.target != screen.common)
    block = block.take(sound)
    root, residuals = block.root_weight, screen.residuals(block)
    present = group_counts(block, screen.sparse_columns, np.ones(len(block), bool)) > 0
    for column in np.flatnonzero(new & present).tolist():
        members = np.flatnonzero(members_of(block, column))
        values = np.ones(len(members))
        if column < len(block.numeric):
            values = block.numeric[column, members]
        usual = np.abs(values) <= tail_limit(values, 1, flag=True)[0]
        slopes[column] = np.median((residuals[members] / values)[usual])
        residuals[members] -= slopes[column] * values
        spread = MAD_TO_SD * np.median(np.abs(residuals * root)[members[usual]])
        group_scale[column] = max(spread / screen.scale, 1)
    return replace(screen, slopes=slopes, group_scale=group_scale)

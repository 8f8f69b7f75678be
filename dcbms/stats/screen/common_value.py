"""Targets of which one value holds a large share: zero sales, a 0/1 outcome, or a sentinel."""

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.block import HUGE, Block
from dcbms.stats.screen.robust_fit import Pilot, RobustFit, fit_robustly, robust_spread

_COMMON, _FEWEST_REPEATS = 0.1, 3  # the share and the count that make a value common
_SURELY_REAL = 0.45  # damage is never this share of the rows
_NEAR = 8.0  # robust standard deviations
_FEWEST_OTHERS = 10  # rows that a fit can be made of
_ADJOINS = 0.5  # robust standard deviations of the target, from a limit to the next value
_STRAY = 0.02  # a value in a smaller share of the other rows sets no step


def common_value(pilot: Pilot) -> float:
    """The target's commonest value if it is common; else NaN."""
    values, counts = np.unique(pilot.block.target[pilot.uniform], return_counts=True)
    if counts.max() < max(_COMMON * counts.sum(), _FEWEST_REPEATS):
        return np.nan
    modes = values[counts == counts.max()]
    return float(modes[np.abs(modes).argmin()])


def two_valued_fit(pilot: Pilot, common: float) -> RobustFit | None:
    """A flat fit, if the rows without the common value are mostly one value too.

    No line describes such a target. The scale is the step between its values, which passes both
    and catches a sentinel.
    """
    if np.isnan(common):
        return None
    target = pilot.block.target
    rest, counts = np.unique(target[target != common], return_counts=True)
    if counts.sum() >= _FEWEST_OTHERS and 2 * counts.max() < counts.sum():
        return None
    steps = np.abs(rest - common)[counts >= _STRAY * counts.sum()]
    if _share(pilot, common) < 0.5 and len(rest) > 1:  # the common value may be the sentinel
        steps = np.append(steps, np.diff(rest).min())
    scale = float(steps.min() * np.median(pilot.block.root_weight)) if len(steps) else HUGE
    return RobustFit(float(np.median(target)), np.zeros(pilot.columns), scale)


def is_real(pilot: Pilot, common: float, tame: Bools, trust: Floats) -> bool:
    """Whether the value holds too many rows to be damage, or a fit of the others passes near it.

    `tame` (rows,) are the rows within the features' bounds, and `trust` their weights in a fit.
    """
    if _share(pilot, common) >= _SURELY_REAL:
        return True
    holders = pilot.block.target == common
    sizes = fit_robustly(pilot, tame & ~holders, trust).scaled_residuals(pilot.block)
    return bool(np.median(sizes[holders]) <= _NEAR)


def censoring_limit(block: Block, fit: RobustFit, rows: Bools) -> float:
    """A floor or a cap of the target among these rows (rows,), or NaN.

    It is a value that the other targets come up to, and that the fit overshoots in the rows that
    hold it, as with a balance that cannot fall below zero. However few they are, those are real.
    """
    if not rows.any():
        return np.nan
    target, residuals = block.target[rows], fit.residuals(block)[rows]
    reach, limits = _ADJOINS * robust_spread(target), []
    for inward in 1, -1:
        heights = inward * target
        holders = heights == heights.min()
        if _FEWEST_REPEATS <= holders.sum() < len(target):
            adjoins = heights[~holders].min() - heights.min() < reach
            if adjoins and np.median(inward * residuals[holders]) > fit.scale:
                limits.append((holders.sum(), float(target[holders][0])))
    return max(limits)[1] if limits else np.nan


def _share(pilot: Pilot, value: float) -> float:
    return float(np.mean(pilot.block.target[pilot.uniform] == value))

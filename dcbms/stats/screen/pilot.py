"""Making the row screen from a pilot sample. Runs on the driver."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from dcbms.arrays import MAD_TO_SD, Bools, Floats, Ints
from dcbms.stats.rows import HUGE, Block
from dcbms.stats.screen import tails
from dcbms.stats.screen.bounds import Bounds
from dcbms.stats.screen.robust_fit import Pilot, RobustFit, fit_robustly
from dcbms.stats.screen.rule import Screen

_FALSE_ALARMS = 2e-8  # per row and tail, for normal noise
_COMMON = 0.1  # a value that holds this share of the target is looked at separately
_LEAP = 20  # times a feature's bounds


def make_screen(pilot: Pilot) -> Screen:
    with np.errstate(over="ignore", invalid="ignore"):  # damage can be near the largest float
        return _screen(pilot)


def _screen(pilot: Pilot) -> Screen:
    usable = ~pilot.block.too_large()
    pilot = pilot if usable.all() else pilot.take(usable)
    block, bounds = pilot.block, Bounds.of(pilot)
    far, leverage = bounds.wild(block), bounds.leverage(block)
    common, fitted, line = _common_value(pilot, ~far, leverage)
    if line is None:
        line = fit_robustly(pilot, fitted & ~far, leverage)
        bounds = bounds.widened(pilot, line, fitted & ~far)
        wild = bounds.wild(block)
        line = _concentrate(pilot, line, fitted & ~wild, far)
        if wild.any() and (far & ~wild).any():  # the rows let in may vouch for farther ones
            bounds = bounds.widened(pilot, line, fitted & ~wild)
            if (wild & ~bounds.wild(block)).any():
                line = _concentrate(pilot, line, fitted & ~bounds.wild(block), far)

    judged = ~bounds.wild(block) & (block.target != common)
    spare = (judged & pilot.uniform).sum() - np.count_nonzero(line.slopes)
    least = float(-stdtrit(max(0.37 * spare, 2), _FALSE_ALARMS))  # the MAD's efficiency is 37%
    screen = Screen(
        line.offset, line.slopes, line.scale, np.inf, least, bounds.low, bounds.high, pilot.flags,
        np.ones(pilot.columns), common,
    )  # fmt: skip
    screen = replace(screen, group_scale=_group_scales(pilot, screen, judged))
    sizes = screen.sizes(block)[judged & pilot.uniform]
    return replace(screen, cutoff=tails.cutoff(tails.histogram(sizes), least, pilot.unseen))


def with_drift(screen: Screen, block: Block) -> Screen:
    """Let the bounds follow a feature that has moved on in an update's rows, as dates do.

    Most new rows must have moved, and not by a leap. Their residuals are still judged.
    """
    if not len(block):
        return screen
    now = np.median(block.numeric, axis=1)
    near = (now > _LEAP * screen.low) & (now < _LEAP * screen.high)
    reach = np.where(near, 4 * now, 0)
    return replace(screen, low=np.minimum(screen.low, reach), high=np.maximum(screen.high, reach))


def with_new_levels(screen: Screen, block: Block, new: Bools) -> Screen:
    """Give the levels that an update brings their own effect and scale, from a sample of rows."""
    slopes, group_scale = screen.slopes.copy(), screen.group_scale.copy()
    root, residuals = block.root_weight, screen.residuals(block)
    for start, part in zip(block.starts, block.indicators, strict=False):
        for code in np.flatnonzero(new[start : start + part.width] & (part.values is None)):
            if len(members := np.flatnonzero(part.codes == code)):
                slopes[start + code] = np.median(residuals[members])
                residuals[members] -= slopes[start + code]
                spread = MAD_TO_SD * np.median(np.abs(residuals * root)[members]) / screen.scale
                group_scale[start + code] = max(spread, 1)
    return replace(screen, slopes=slopes, group_scale=group_scale)


def _common_value(
    pilot: Pilot, tame: Bools, leverage: Floats
) -> tuple[float, Bools, RobustFit | None]:
    """A real value that holds much of the target (or NaN), and the rows to fit a line to.

    If the other rows are mostly one value too, no line describes them: the third result is then a
    flat one whose scale is the step between the values, which passes both and catches a sentinel.
    """
    target, everything = pilot.block.target, np.ones(len(pilot.block), bool)
    values, counts = np.unique(target[pilot.uniform], return_counts=True)
    mode, share = float(values[counts.argmax()]), counts.max() / counts.sum()
    others = target != mode
    if share < _COMMON or counts.max() < 3:
        return np.nan, everything, None
    rest, rest_counts = np.unique(target[others], return_counts=True)
    if others.sum() < 10 or rest_counts.max() >= others.sum() / 2:
        steps = np.abs(rest - mode)[rest_counts >= 0.02 * others.sum()]
        if share < 0.5 and len(rest) > 1:  # the commonest value may itself be the sentinel
            steps = np.append(steps, np.diff(rest).min())
        scale = float(steps.min() * np.median(pilot.block.root_weight)) if len(steps) else HUGE
        return (
            np.nan,
            everything,
            RobustFit(float(np.median(target)), np.zeros(pilot.columns), scale),
        )
    if share < 0.45:  # it is real only if the line through the other rows passes near it
        sizes = fit_robustly(pilot, others & tame, leverage).sizes(pilot.block)
        if np.median(sizes[~others]) > 8:
            return np.nan, others, None
    return mode, others, None


def _concentrate(pilot: Pilot, line: RobustFit, rows: Bools, admitted: Bools) -> RobustFit:
    """Refit without the rows behind a valley, which had widened the scale and bent the line."""
    for _ in range(2):
        sizes = line.sizes(pilot.block)
        edge = tails.damage_begins(tails.histogram(sizes[rows & pilot.uniform]), 2.0)
        kept = rows & ((sizes <= tails.EDGES[edge or tails.BINS]) | admitted)
        for _, members in _lost_groups(pilot, rows, rows & ~kept):
            kept[members] = True
        line = fit_robustly(pilot, kept, start=line, far=admitted)
        if edge is None:
            break
    return line


def _lost_groups(pilot: Pilot, rows: Bools, lost: Bools) -> Iterator[tuple[int, Ints]]:
    """Groups that lose much of their rows, and those rows but for known sentinels."""
    if not lost.any():
        return
    block = pilot.block
    groups = [(int(c), np.flatnonzero(rows & (block.numeric[c] != 0))) for c in pilot.flags]
    for start, part in zip(block.starts, block.indicators, strict=False):
        for code in np.unique(part.codes[lost]):
            groups.append((start + int(code), np.flatnonzero(rows & (part.codes == code))))
    # Damage spread evenly takes its share of every group, so a group must lose clearly more.
    share = max(0.25, min(0.5, 2.5 * lost.sum() / rows.sum()))
    groups = [
        (c, members) for c, members in groups if len(members) and lost[members].mean() >= share
    ]
    elsewhere = lost.copy()
    for _, members in groups:
        elsewhere[members] = False
    values, counts = np.unique(block.target[elsewhere], return_counts=True)
    for column, members in groups:
        real = members[~np.isin(block.target[members], values[counts >= 3])]
        if len(real) and lost[real].mean() >= share:
            yield column, real


def _group_scales(pilot: Pilot, screen: Screen, rows: Bools) -> Floats:
    """A group that the screen would mostly discard is real: it is judged by its own scale."""
    sizes = screen.sizes(pilot.block)
    group_scale = np.ones(pilot.columns)
    for column, members in _lost_groups(pilot, rows, rows & (sizes > screen.lowest_cutoff)):
        caution = 1 + 3 / np.sqrt(len(members))  # a few rows say little about a scale
        group_scale[column] = max(MAD_TO_SD * np.median(sizes[members]) * caution, 1)
    return group_scale

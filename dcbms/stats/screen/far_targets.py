"""The trial of the rows behind each valley of the residuals, which sets the cutoff."""

from dataclasses import replace

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.screen import tails
from dcbms.stats.screen.harm import CLEAR, is_harm, loss_from_wider_noise
from dcbms.stats.screen.robust_fit import FORMULA, Pilot
from dcbms.stats.screen.rule import Screen

_SLIGHT_MISS = 0.1  # of a mean or of odds. Huge counts make even that improbable, but not damage.
_NEAREST = 0.2  # the share of the suspects that would lead up to the others
_GRADUAL = 1.75  # sizes that spread evenly, and far enough to make a valley, have a larger ratio


def with_cutoff(screen: Screen, pilot: Pilot, wrong_unit: Bools) -> tuple[Screen, bool]:
    """Cut before the first suspects whose discard is earned, and tell whether there are any.

    Without any, the cutoff is where the residuals' own tail would end. The rows with a feature in
    a `wrong_unit` are discarded already, but they help to show the valley before its small values.
    """
    result = screen.apply(pilot.block)
    sizes, counted = result.sizes, result.judged & pilot.uniform
    shown = counted | (wrong_unit & pilot.uniform)
    cutoff, settled = np.inf, pilot.sampling_weight <= 1
    for edge, suspects in tails.suspects(sizes, shown, screen.lowest_cutoff):
        if not (suspects & counted).any():
            continue
        others = ~screen.out_of_bounds(pilot.block) & (sizes < edge)
        implausible, harmful = _try(screen, pilot, sizes, suspects & counted, others)
        convicted = bool((suspects & wrong_unit).any())  # their harm has been shown already
        if implausible and (harmful or convicted):
            cutoff, settled = edge, settled or convicted
            break
        settled |= not implausible  # the scan's histogram would show the same valley
    earned = cutoff < np.inf
    if counted.any():
        kept = sizes[counted & (sizes < cutoff)]
        reach = tails.reach(tails.histogram(kept), pilot.sampling_weight)
        cutoff = max(min(cutoff, reach), screen.lowest_cutoff)
    return replace(screen, cutoff=cutoff, settled=settled), earned


def _try(
    screen: Screen, pilot: Pilot, sizes: Floats, suspects: Bools, others: Bools
) -> tuple[bool, bool]:
    """Tell whether the suspects' targets are implausible, and whether they would do harm.

    The harm is the others' loss of log score, from a wider noise and from one step of the fit.
    """
    block = pilot.block
    eta = screen.eta(block)
    residuals, precisions = screen.linearised(block, eta)
    precisions = np.where(others | suspects, precisions / screen.noise(block, eta) ** 2, 0)
    with_them, without = (float(np.mean(sizes[own] ** 2)) for own in (others | suspects, others))
    widening = max(with_them / max(without, 1), 1)
    loss = others.sum() * loss_from_wider_noise(widening)
    leverage: Floats | float = 0.0
    if pilot.supports_slopes:
        leverage = precisions * np.maximum(
            block.quadratic(pilot.covariance(precisions * others)), 0
        )
        step = pilot.step(precisions, residuals * suspects, np.zeros(pilot.columns + 1))
        loss += (precisions * others) @ (block.dot(step[:-1]) + step[-1]) ** 2 / 2 / widening

    implausible = bool(np.median((sizes / np.sqrt(1 + leverage))[suspects]) > CLEAR)
    if screen.family.quadratic and screen.scale < FORMULA * pilot.target_spread:
        # A formula has no noise to judge its exceptions by, so the target's own spread must do.
        implausible &= float(np.median(sizes[suspects])) * screen.scale > pilot.target_spread
    elif not screen.family.quadratic:
        implausible &= float(np.median(np.abs(residuals[suspects]))) > _SLIGHT_MISS
    if implausible:
        rows = others | suspects
        columns = np.vstack([block.numeric, eta])[:, rows]
        implausible = not _is_bend(columns, np.copysign(sizes, residuals)[rows], suspects[rows])
    return implausible, is_harm(float(loss), int(others.sum()))


def _is_bend(columns: Floats, residuals: Floats, suspects: Bools) -> bool:
    """Whether the suspects leave the fit gradually, along one of these columns (any, rows).

    The other rows then lead up to them, and it is the straight line that is wrong, as with overtime
    pay or a cap. A cluster of damage has no rows that lead up to it, and scattered damage has sound
    neighbours. So the nearest suspects must lie well short of the typical one. And of the
    neighbours of the far rows up to those, three in four must miss by at least half as much.
    """
    sizes = np.abs(residuals)
    nearest = suspects & (sizes <= np.quantile(sizes[suspects], _NEAREST))
    if nearest.sum() < 3 or np.median(sizes[suspects]) < _GRADUAL * np.median(sizes[nearest]):
        return False
    leading = (sizes > CLEAR) & (sizes <= sizes[nearest].max())
    for values in columns:
        order = np.argsort(values, kind="stable")
        places = np.flatnonzero(leading[order][1:-1]) + 1
        ratios = residuals[order[[places - 1, places + 1]]] / residuals[order[places]]
        if np.mean(ratios > 0.5) > 0.75:
            return True
    return False

"""Completing a batch's one Newton step, under a link that is not the identity.

The step is linear in the mean. So it overstates a rise of a rate and understates a fall, and under
a logit link a new level alone seems to change every slope. Most of that error lies along the
predictions themselves, where it can be undone without the rows: the batch's eta is taken to be
normal, and its own level and slope on eta are solved for by quadrature.

The level is solved for alone, so that it matches the batch's total. The slope on eta can be
infinite, as it often is in a few rows whose outcomes the predictions happen to separate.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from dcbms.arrays import Floats
from dcbms.stats.families.links import Link

_NODES, _MASSES = hermegauss(9)
_MASSES = _MASSES / _MASSES.sum()
_STEPS = 15  # each moves eta by at most about 1, so a batch without a mode ends at a finite move
LARGEST_MOVE = 10.0  # of eta; a larger one shows only that the steps did not settle
_LARGEST_ETA = 25.0  # beyond it, a probability has no digits left


class Move(NamedTuple):
    """How a batch's own eta differs from the reference's. Each array is (batches, 1)."""

    level: Floats
    calibration: Floats  # the slope of that difference on eta
    information: Floats  # at its own eta, over that at the reference's
    calibration_information: Floats  # likewise for the slope on eta, with the level free


def complete_step(
    link: Link, level: Floats, calibration: Floats, mean: Floats, sd: Floats, one_event: Floats
) -> Move:
    """Find the moves whose Newton steps these are, for batches whose eta has this mean and sd.

    Each batch is first given half an event that is as predicted, where `one_event` is the share of
    its information that one has. So a small batch without any is not infinitely far.
    """
    level, tilt = (each / (1 + one_event / 2) for each in (level, np.nan_to_num(calibration * sd)))
    eta = np.clip(mean + sd * _NODES, -_LARGEST_ETA, _LARGEST_ETA)
    expected = link.inverse(eta)
    masses = _MASSES / link.mean_slope(expected)

    def average(values: Floats) -> Floats:
        return np.asarray((masses * values).sum(axis=1, keepdims=True))

    alone = np.zeros_like(level)
    for _ in range(_STEPS):
        own = link.inverse(eta + alone)
        alone += np.clip((level - average(own - expected)) / average(link.mean_slope(own)), -1, 1)

    shift, stretch = np.zeros((2, *level.shape))
    for _ in range(_STEPS):
        own = link.inverse(eta + shift + stretch * _NODES)
        to_level, to_tilt = (
            level - average(own - expected),
            tilt - average((own - expected) * _NODES),
        )
        first, mixed, second = (average(link.mean_slope(own) * _NODES**power) for power in range(3))
        step = np.array([second * to_level - mixed * to_tilt, first * to_tilt - mixed * to_level])
        step = np.nan_to_num(step / (first * second - mixed**2))
        shift, stretch = np.array([shift, stretch]) + step / np.maximum(np.abs(step).max(axis=0), 1)
    return Move(alone, stretch / sd + 0 * calibration, first, second - mixed**2 / first)

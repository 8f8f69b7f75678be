"""Whether rows that share a level or a value are a real population, or damage."""

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.block import Block
from dcbms.stats.screen.bounds import SUSPECT
from dcbms.stats.screen.robust_fit import RobustFit, robust_spread

FEWEST_MEMBERS = 8

_VARIED = 0.5  # of the spread of the other rows' targets
_DIFFERENT, _DIFFERENT_ERRORS = 0.1, 2.0  # Kolmogorov's distance, and its allowance for chance
_SAME_ORDER = 10.0  # robust standard deviations of the other rows' targets
_APART, _APART_ERRORS = 0.5, 6.0  # a median's shift in standard deviations, and the allowance
_DETACHED = 5.0  # robust standard deviations of the feature


def is_population(
    block: Block, members: Bools, column: int, fit: RobustFit, scales: Floats
) -> bool:
    """Whether the `members` (rows,), which are picked by their values of `column`, are real.

    Their targets must vary as real ones do, which a repeated record's do not. They must differ from
    the other rows' targets, since damage to a feature leaves the target as it was. And they must be
    of the same order as those, unlike a month in cents, unless the features are far apart too.
    `scales` (numeric,) are the features' robust standard deviations.
    """
    if min(members.sum(), (~members).sum()) < FEWEST_MEMBERS:
        return False
    own, others = block.target[members], block.target[~members]
    values = block.numeric[column]
    net = block.target - fit.slopes[column] * values
    varied = robust_spread(own) > _VARIED * robust_spread(net[~members])
    if not (varied and _distributions_differ(own, others)):
        return False
    return bool(
        np.median(np.abs(own - np.median(others))) < _SAME_ORDER * robust_spread(others)
        or np.median(np.abs(values[members])) > _DETACHED * scales[column]
        or stand_apart(block.numeric[:, members], column, scales)
    )


def stand_apart(numeric: Floats, column: int, scales: Floats, most: float = SUSPECT) -> bool:
    """Whether rows (numeric, rows) differ from the rest in a feature other than `column`.

    Rows that damage hit at random do not. A shift of `most` standard deviations or more does
    not count, since sentinels often come in several features at once.
    """
    shift = np.delete(np.abs(np.median(numeric, axis=1)) / scales, column)
    least = _APART + _APART_ERRORS / np.sqrt(numeric.shape[1])
    return bool(((shift > least) & (shift < most)).any())


def share_a_value(block: Block, members: Bools, column: int) -> bool:
    """Whether most members (rows,) have one value of `column`, or are the most of their levels."""
    half = members.sum() / 2
    if np.unique(block.numeric[column, members], return_counts=True)[1].max() > half:
        return True
    for part in block.indicators:
        own, every = (
            np.bincount(c, minlength=part.width) for c in (part.codes[members], part.codes)
        )
        if own[(2 * own > every) & (own >= FEWEST_MEMBERS)].sum() > half:
            return True
    return False


def _distributions_differ(own: Floats, others: Floats) -> bool:
    both = np.concatenate([own, others])
    first, second = (
        np.sort(part).searchsorted(both, "right") / len(part) for part in (own, others)
    )
    chance = np.sqrt(1 / len(own) + 1 / len(others))
    return bool(np.abs(first - second).max() > _DIFFERENT + _DIFFERENT_ERRORS * chance)

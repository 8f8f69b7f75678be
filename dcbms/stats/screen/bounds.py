"""Bounds on each numeric feature from its own tail. They need no fit of the target."""

from dataclasses import dataclass

import numpy as np

from dcbms.arrays import MAD_TO_SD, Bools, Floats
from dcbms.stats.block import HUGE, Block
from dcbms.stats.screen import tails
from dcbms.stats.screen.robust_fit import Pilot

SUSPECT = 8.0
"""No value within this many robust standard deviations of its feature's median is out of bounds."""

_FEWEST_VALUES = 20  # that show a tail
_FULL_TRUST, _FULL_TRUST_TARGET = 3.0, 20.0  # robust standard deviations


@dataclass(frozen=True)
class Bounds:
    """Limits on the numeric columns, relative to their medians. All arrays are (numeric,)."""

    low: Floats
    high: Floats
    scale: Floats  # robust standard deviations; infinite where the pilot says too little

    @classmethod
    def of(cls, pilot: Pilot) -> "Bounds":
        """Where each feature's own tail ends. The target is not looked at."""
        limits, scales = np.empty((2, len(pilot.block.numeric)))
        for column, values in enumerate(pilot.block.numeric):
            flag = column in pilot.sparse_columns
            own = values[values != 0] if flag else values[pilot.uniform]
            limits[column], scales[column] = tail_limit(own, pilot.sampling_weight, flag=flag)
        return cls(-limits, limits, scales)

    def out_of_bounds(self, block: Block) -> Bools:
        """The rows with a value out of bounds."""
        return np.asarray(block.outside(self.low, self.high).any(axis=0))

    def leverage_weights(self, block: Block) -> Floats:
        """Weights (rows,) that keep far values from steering a first fit.

        A far target counts too, or sentinels would decide the effect of any small level in which
        they happen to be the majority.
        """
        farthest = np.full(len(block), _FULL_TRUST)
        for values, scale in zip(block.numeric, self.scale, strict=True):
            np.maximum(farthest, np.abs(values) / scale, out=farthest)
        sizes = np.abs(block.target)
        reach = _FULL_TRUST_TARGET * _scale(sizes[sizes > 0]) if sizes.any() else 1.0
        return np.asarray((_FULL_TRUST / farthest) ** 2 * reach / np.maximum(sizes, reach))


def tail_limit(values: Floats, unseen: float, *, flag: bool) -> tuple[float, float]:
    """The limit and the scale of one feature's values (rows,), or of a flag's raised values."""
    sizes = np.abs(values)
    if len(sizes) < (1 if flag else _FEWEST_VALUES) or not sizes.any():
        return HUGE, np.inf
    scale = _flag_scale(sizes) if flag else _scale(sizes)
    with np.errstate(over="ignore"):
        return min(scale * tails.cutoff_of(sizes / scale, SUSPECT, unseen), HUGE), scale


def _scale(sizes: Floats) -> float:
    """The median size, but at least the lower quartile of those that are not zero.

    With nearly half of the sizes zero, their median would be the least of the others.
    """
    zeros = float(np.mean(sizes == 0))
    return MAD_TO_SD * float(np.quantile(sizes, max(0.5, zeros + (1 - zeros) / 4)))


def _flag_scale(sizes: Floats) -> float:
    """A sentinel can outnumber a flag's real values, but it is only one of its distinct values."""
    distinct = np.unique(sizes)
    return min(MAD_TO_SD * float(distinct[(len(distinct) - 1) // 2]), _scale(sizes))

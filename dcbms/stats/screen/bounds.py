"""Bounds on each numeric feature, past which its values are damage."""

from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import MAD_TO_SD, Bools, Floats
from dcbms.stats.rows import HUGE, Block
from dcbms.stats.screen import tails
from dcbms.stats.screen.robust_fit import Pilot, RobustFit

_SUSPECT, _VERY_FAR = 8.0, 50.0  # in robust standard deviations of the feature
_MISFIT = 3.5  # standard errors
_MANY = 0.1  # of the rows


@dataclass(frozen=True)
class Bounds:
    low: Floats  # (numeric,)
    high: Floats
    scale: Floats  # infinite for a column that the pilot says too little about

    @classmethod
    def of(cls, pilot: Pilot) -> "Bounds":
        """From each feature's own tail."""
        limits, scales = np.full(len(pilot.block.numeric), HUGE), []
        for column, values in enumerate(pilot.block.numeric):
            flag = column in pilot.flags
            sizes = np.abs(values[values != 0] if flag else values[pilot.uniform])
            if len(sizes) < (1 if flag else 20):
                scales.append(np.inf)
                continue
            # A flag's nearest values are its real ones, even where a sentinel outnumbers them.
            simple = flag and len(np.unique(sizes)) <= 3
            # With nearly half of the sizes zero, their median would be the least of the others.
            middle = max(0.5, 0.25 + 0.75 * float(np.mean(sizes == 0)))
            scales.append(sizes.min() if simple else MAD_TO_SD * np.quantile(sizes, middle))
            cutoff = tails.cutoff(tails.histogram(sizes / scales[-1]), _SUSPECT, pilot.unseen)
            limits[column] = min(scales[-1] * cutoff, HUGE)
        return cls(-limits, limits, np.array(scales))

    def wild(self, block: Block) -> Bools:
        return np.asarray(block.outside(self.low, self.high).any(axis=0))

    def leverage(self, block: Block) -> Floats:
        """Weights that keep rows with far feature values from steering a fit."""
        farthest = np.full(len(block), 3.0)
        for values, scale in zip(block.numeric, self.scale, strict=True):
            np.maximum(farthest, np.abs(values) / scale, out=farthest)
        return np.asarray((3 / farthest) ** 2)

    def widened(self, pilot: Pilot, line: RobustFit, fitted: Bools) -> "Bounds":
        """Let in the clusters of far values that are real, going by a line through the rest.

        A real cluster lies on the line, within the line's own uncertainty out there. A near one may
        miss it a little if its rows are a population of their own in other features too. A very
        far one would decide its slope alone, so the line must have foreseen its effect; failing
        that, it must show the slope by itself, or be varied, and large or a population of its own.
        """
        wild, low, high = self.wild(pilot.block), self.low.copy(), self.high.copy()
        if not wild.any() or not fitted.any():
            return self
        ordinary, far = pilot.take(fitted), pilot.take(wild)
        gram, _, unit = ordinary.normal_equations(ordinary.block.weights)
        leverage = 1.5 * far.block.quadratic(np.linalg.inv(gram) / unit / unit[:, None])
        noise, residuals = far.block.root_weight**-2, line.residuals(far.block) / line.scale
        outside = far.block.outside(self.low, self.high)
        for column in np.flatnonzero(outside.any(axis=1)):
            values = far.block.numeric[column]
            clusters = np.sign(values) * (np.log2(np.maximum(np.abs(values), 1e-300)) // 3 + 1000)
            for cluster in np.unique(clusters[outside[column]]):
                rows = outside[column] & (clusters == cluster)
                doubt = np.sqrt(noise[rows] + leverage[rows])
                effect = line.slopes[column] * values[rows] / line.scale
                if not np.median(np.abs(residuals[rows]) / doubt) < _MISFIT:
                    continue
                apart = self._stand_apart(far.block.numeric[:, rows], int(column))
                if np.median(np.abs(values[rows])) > _VERY_FAR * self.scale[column]:
                    many = apart or rows.sum() > _MANY * len(wild)
                    real = many and len(np.unique(values[rows])) >= 3
                    real |= np.median(np.abs(effect) / doubt) > 2 * _MISFIT
                    root = far.block.root_weight[rows]
                    real |= _shows_slope(values[rows], residuals[rows] + effect, root)
                else:
                    # Damage leaves the target as it was, so its rows fit better without the effect.
                    missed = np.abs(np.median([residuals[rows], residuals[rows] + effect], axis=1))
                    limit = _MISFIT / 2 if missed[1] < missed[0] / 2 else _MISFIT
                    joint_doubt = np.sqrt(np.median(2 * noise[rows] / rows.sum() + leverage[rows]))
                    real = apart or missed[0] < limit * joint_doubt
                if real:
                    low[column] = max(min(low[column], 4 * values[rows].min()), -HUGE)
                    high[column] = min(max(high[column], 4 * values[rows].max()), HUGE)
        return replace(self, low=low, high=high)

    def _stand_apart(self, numeric: Floats, column: int) -> bool:
        """Whether rows differ from the rest in another feature, as rows hit by damage do not."""
        shift = np.delete(np.abs(np.median(numeric, axis=1)) / self.scale, column)
        return bool(((shift > 0.5 + 6 / np.sqrt(numeric.shape[1])) & (shift < _SUSPECT)).any())


def _shows_slope(values: Floats, moved: Floats, root_weight: Floats) -> bool:
    """Whether the target, in standard deviations, rises along the values and in proportion to them.

    Sentinels in both the feature and the target lie on a line too, but do not spread along it.
    """
    effect = values * np.median(moved / values)
    spread = np.ptp(np.quantile(effect, [0.1, 0.9])) * np.median(root_weight)
    misfit = np.quantile(np.abs(moved - effect) * root_weight, 0.95)
    return bool(len(values) >= 10 and spread > 2 * _MISFIT and misfit < _MISFIT)

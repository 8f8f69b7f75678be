"""A rough robust linear fit of the pilot sample."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcbms.arrays import MAD_TO_SD, Bools, Floats, Ints
from dcbms.stats.rows import Block, Sums

_MOST_STEPS = 60


@dataclass(frozen=True)
class Pilot:
    """The sample that the screen is set from."""

    block: Block  # complete rows, less the medians
    uniform: Bools  # the rows drawn at random; the others were added to show rare groups
    unseen: float  # rows in the table for each row drawn at random
    baselines: Ints  # indicator columns whose slope is zero by definition

    def take(self, rows: Bools) -> "Pilot":
        uniform = self.uniform[rows]
        return replace(self, block=self.block.take(rows), uniform=uniform | (not uniform.any()))

    @property
    def columns(self) -> int:
        return self.block.starts[-1]

    @cached_property
    def flags(self) -> Ints:
        """The numeric columns that are mostly one value."""
        return np.flatnonzero([(x[self.uniform] == 0).mean() >= 0.5 for x in self.block.numeric])

    def normal_equations(self, weights: Floats | None) -> tuple[Floats, Floats, Floats]:
        """The Gram matrix of [X 1] on unit scale, X'y likewise, and that scale."""
        sums = Sums(1, self.block)
        sums.add(replace(self.block, weights=weights))
        products, keep = sums.products(), np.r_[: self.columns, self.columns + 1]
        scale = np.sqrt(np.diag(products)[keep])
        scale[scale == 0] = scale[self.baselines] = np.inf
        gram = products[np.ix_(keep, keep)] / scale / scale[:, None]
        np.fill_diagonal(gram, 1 + 1e-10)
        return gram, products[keep, self.columns] / scale, scale


@dataclass(frozen=True)
class RobustFit:
    """The rough fit `offset + X @ slopes` of a block's target."""

    offset: float
    slopes: Floats
    scale: float  # the robust standard deviation of the residuals

    def residuals(self, block: Block) -> Floats:
        return block.target - self.offset - block.dot(self.slopes)

    def sizes(self, block: Block, residuals: Floats | None = None) -> Floats:
        """How far each row is from the line, in robust standard deviations."""
        sizes = np.abs(self.residuals(block) if residuals is None else residuals) / self.scale
        if block.weights is not None:
            sizes *= block.root_weight
        return sizes


def fit_robustly(
    pilot: Pilot,
    rows: Bools,
    leverage: Floats | None = None,
    start: RobustFit | None = None,
    far: Bools | None = None,
) -> RobustFit:
    """Huber's regression with a small threshold, nearly L1, by reweighted least squares.

    `leverage` weights rows down further. The line must settle at most rows, and at most of the
    `far` ones however few they are. With too few rows for the columns it stays flat, since a fit
    that chases its own noise would make every other row look far.
    """
    rows = rows | (not rows.any())
    pilot, trust = pilot.take(rows), 1.0 if leverage is None else leverage[rows]
    block, root, target = pilot.block, pilot.block.root_weight, pilot.block.target.copy()
    rounding = 1e-12 * float(np.median(np.abs(target * root)[target != 0])) if target.any() else 1
    start = start or RobustFit(float(np.median(target)), np.zeros(pilot.columns), np.inf)
    offset, slopes, moved = start.offset, start.slopes, np.inf
    free = pilot.columns - len(pilot.baselines)
    supported = len(block) >= 4 * (free + 1)
    for _ in range(_MOST_STEPS):
        block.target[:] = residuals = target - offset - block.dot(slopes)
        sizes = np.abs(residuals) * root
        scale = max(MAD_TO_SD * float(np.median(sizes[pilot.uniform])), rounding)
        if not supported or moved < 0.02 * scale:
            break
        gram, side, unit = pilot.normal_equations(trust * root**2 / np.maximum(sizes / scale, 0.7))
        step = np.linalg.solve(gram, side) / unit
        offset, slopes = offset + float(step[-1]), slopes + step[:-1]
        moves = np.abs(block.dot(step[:-1]) + step[-1]) * root
        moved = float(np.quantile(moves, 0.9))
        if far is not None and far[rows].any():
            moved = max(moved, float(np.median(moves[far[rows]])))
    inexact = sizes[pilot.uniform & (sizes > 1e3 * rounding)]
    if (
        0.1 < len(inexact) / pilot.uniform.sum() <= 0.5
    ):  # most rows follow a rule; the rest are real
        scale = MAD_TO_SD * float(np.median(inexact))
    inflation = (len(block) / (len(block) - free)) ** 0.5 if supported else 1.0
    return RobustFit(offset, slopes, max(scale * inflation, 1e3 * rounding))

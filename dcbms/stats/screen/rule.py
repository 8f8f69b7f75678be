"""The row screen: a rough robust fit, and the rule that discards rows too far from it."""

from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.rows import HUGE, Block
from dcbms.stats.screen.robust_fit import RobustFit


@dataclass(frozen=True)
class Screen(RobustFit):
    """All values are relative to the origin, as a Block's are.

    A group is a set of rows that could be real as a whole however odd it looks: a level of a
    categorical, or the rows where a flag (a numeric column that is mostly one value) is raised.
    Groups are numbered by their column.
    """

    cutoff: float  # in robust standard deviations; infinite when the screen is off
    lowest_cutoff: float  # the lowest cutoff that the pilot's size would justify
    low: Floats  # (numeric,): feature values outside these bounds are damage
    high: Floats
    flags: Ints  # the numeric columns that are flags
    group_scale: Floats  # (columns,): how many times wider than the rest a group's residuals are
    common: float  # a real value that holds much of the target, and is never judged; or NaN

    def sizes(self, block: Block, residuals: Floats | None = None) -> Floats:
        """How far each row is from the fit, in robust standard deviations of its group."""
        sizes = super().sizes(block, residuals)
        if (self.group_scale > 1).any():
            group_scale = np.ones(len(block))
            for column in self.flags[self.group_scale[self.flags] > 1]:
                np.maximum(
                    group_scale,
                    (block.numeric[column] != 0) * self.group_scale[column],
                    out=group_scale,
                )
            for start, part in zip(block.starts, block.indicators, strict=False):
                np.maximum(group_scale, self.group_scale[start + part.codes], out=group_scale)
            sizes /= group_scale
        if not np.isnan(self.common):
            sizes[block.target == self.common] = 0
        return sizes

    def wild(self, block: Block) -> Bools:
        """Rows with a feature out of bounds, or not a number."""
        numeric, wild = block.numeric, np.zeros(len(block), bool)
        if len(block):
            inside = (numeric.min(axis=1) >= self.low) & (numeric.max(axis=1) <= self.high)
            for column in np.flatnonzero(~inside):
                values = numeric[column]
                wild |= ~((values >= self.low[column]) & (values <= self.high[column]))
        return wild


def group_counts(block: Block, flags: Ints, rows: Bools) -> Ints:
    """How many of these rows each group holds: (columns,)."""
    counts = np.zeros(block.starts[-1], int)
    for column in flags:
        counts[column] = np.count_nonzero((block.numeric[column] != 0) & rows)
    for start, part in zip(block.starts, block.indicators, strict=False):
        if part.values is None:
            counts[start : start + part.width] = np.bincount(part.codes[rows], minlength=part.width)
    return counts


@dataclass(frozen=True)
class Verdict:
    """What the screen makes of each row of a block. All arrays are (rows,)."""

    residuals: Floats
    sizes: Floats
    wild: Bools  # a feature is out of bounds
    discarded: Bools


def judge(screen: Screen, block: Block) -> Verdict:
    """Apply the screen. Runs on executors, for every block."""
    with np.errstate(over="ignore", invalid="ignore"):
        residuals = screen.residuals(block)
        sizes = screen.sizes(block, residuals)
    wild = screen.wild(block)
    return Verdict(
        residuals, sizes, wild, wild | ~(sizes < screen.cutoff) | (np.abs(block.target) >= HUGE)
    )

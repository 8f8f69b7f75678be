"""The row screen: a rough robust fit, and the rule that discards rows too far from it."""

from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.block import HUGE, Block
from dcbms.stats.screen.robust_fit import RobustFit


@dataclass(frozen=True)
class ValueGroup:
    """The rows that share one value of a numeric column, and have a scale of their own."""

    column: int
    value: float
    scale: float  # how many times wider than the rest their residuals are


@dataclass(frozen=True)
class ScreenResult:
    """What the screen makes of each row of a block. All arrays are (rows,)."""

    residuals: Floats
    scaled_residuals: Floats
    out_of_bounds: Bools  # a feature is out of bounds
    discarded: Bools


@dataclass(frozen=True)
class Screen(RobustFit):
    """All values are relative to the origin, as a Block's are.

    A group is a set of rows that could be real as a whole however odd it looks: a level of a
    categorical, or the rows where a flag (a numeric column that is mostly one value) is raised.
    Such groups are numbered by their column. The few others are listed in `value_groups`.
    """

    cutoff: float  # in robust standard deviations; infinite when the screen is off
    lowest_cutoff: float  # the lowest cutoff that the pilot's size would justify
    low: Floats  # (numeric,): feature values outside these bounds are damage
    high: Floats
    sparse_columns: Ints  # the numeric columns that are flags
    group_scale: Floats  # (columns,): how many times wider than the rest a group's residuals are
    common: float  # a real value that holds much of the target, and is never judged; or NaN
    value_groups: tuple[ValueGroup, ...] = ()
    settled: bool = False  # the cutoff rests on more than the scan's histogram could show

    @property
    def widest_group(self) -> float:
        """The largest scale of a group, as a multiple of `scale`."""
        return max([self.group_scale.max(initial=1), *(group.scale for group in self.value_groups)])

    def scaled_residuals(self, block: Block, residuals: Floats | None = None) -> Floats:
        """How far each row is from the fit, in robust standard deviations of its group."""
        sizes = super().scaled_residuals(block, residuals)
        if self.widest_group > 1:
            sizes /= self._row_scales(block)
        if not np.isnan(self.common):
            sizes[block.target == self.common] = 0
        return sizes

    def _row_scales(self, block: Block) -> Floats:
        """The scale of the widest group that each row is in."""
        scales = np.ones(len(block))
        for column in self.sparse_columns[self.group_scale[self.sparse_columns] > 1]:
            np.maximum(scales, (block.numeric[column] != 0) * self.group_scale[column], out=scales)
        for start, part in zip(block.starts, block.indicators, strict=False):
            if (own := self.group_scale[start : start + part.width]).max(initial=1) > 1:
                np.maximum(scales, own[part.codes], out=scales)
        for group in self.value_groups:
            members = block.numeric[group.column] == group.value
            np.maximum(scales, members * group.scale, out=scales)
        return scales

    def out_of_bounds(self, block: Block) -> Bools:
        """Rows with a feature out of bounds, or not a number."""
        numeric, wild = block.numeric, np.zeros(len(block), bool)
        if len(block):
            inside = (numeric.min(axis=1) >= self.low) & (numeric.max(axis=1) <= self.high)
            for column in np.flatnonzero(~inside):
                values = numeric[column]
                wild |= ~((values >= self.low[column]) & (values <= self.high[column]))
        return wild

    def apply(self, block: Block) -> ScreenResult:
        """Judge each row of a block. Runs on executors, for every block."""
        with np.errstate(over="ignore", invalid="ignore"):
            residuals = self.residuals(block)
            scaled = self.scaled_residuals(block, residuals)
        out_of_bounds = self.out_of_bounds(block)
        discarded = out_of_bounds | ~(scaled < self.cutoff) | (np.abs(block.target) >= HUGE)
        return ScreenResult(residuals, scaled, out_of_bounds, discarded)


def group_counts(block: Block, flags: Ints, rows: Bools) -> Ints:
    """How many of these rows each group holds: (columns,)."""
    counts = np.zeros(block.starts[-1], int)
    for column in flags:
        counts[column] = np.count_nonzero((block.numeric[column] != 0) & rows)
    for start, part in zip(block.starts, block.indicators, strict=False):
        if part.values is None:
            counts[start : start + part.width] = np.bincount(part.codes[rows], minlength=part.width)
    return counts

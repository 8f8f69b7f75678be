"""The row screen as executors apply it: bounds on the features, and a cutoff on the residuals."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.block import HUGE, Block, LinearPredictor
from dcbms.stats.screen.robust_fit import RobustFit


@dataclass(frozen=True)
class ValueGroup:
    """The rows that share one value of a numeric column, and have a scale of their own."""

    column: int
    value: float
    scale: float  # how many times wider than the rest their residuals are


@dataclass(frozen=True)
class NoiseGrowth:
    """Noise in proportion to the mean, which a family's own variance function leaves out.

    With I a row's information on the logarithm of its mean, its variance is multiplied by
    1 + rate * max(I - usual, 0), as in Williams' (1982) model of overdispersion.
    """

    rate: float = 0.0
    usual: float = 0.0
    floor: float = 0.0  # the end of the target's range that a linear fit's mean is measured from
    side: int = 1  # on which side of it the targets lie

    def information(self, fit: RobustFit, block: Block, eta: Floats) -> Floats:
        """Return I for rows with these predictions."""
        if fit.family.quadratic:
            squares: Floats = (np.maximum(self.side * (eta - self.floor), 0) / fit.scale) ** 2
            return squares if block.weights is None else np.asarray(squares * block.weights)
        return fit.linearised(block, eta)[1]

    def factors(self, information: Floats) -> Floats:
        """Return how many times wider than usual the noise of such rows is."""
        return np.asarray(np.sqrt(1 + self.rate * np.maximum(information - self.usual, 0)))


@dataclass(frozen=True)
class ScreenResult:
    """What the screen makes of each row of a block. All arrays are (rows,)."""

    sizes: Floats  # from the fit, in the robust standard deviations of rows like it
    plain_sizes: Floats  # in those of all rows
    judged: Bools  # its target could be damage, and its features are within their bounds
    discarded: Bools

    @classmethod
    def unjudged(cls, rows: int) -> "ScreenResult":
        """Return the result of keeping so many rows without a look at them."""
        sizes, none = np.broadcast_to(0.0, rows), np.zeros(rows, bool)
        return cls(sizes, sizes, none, none)


@dataclass(frozen=True, kw_only=True)
class Screen(RobustFit):
    """All values are relative to the origin, as a Block's are."""

    cutoff: float  # in robust standard deviations; infinite where no target is judged
    lowest_cutoff: float  # the lowest cutoff that the pilot's size would justify
    low: Floats  # (numeric,): feature values outside these bounds are damage
    high: Floats
    sparse_columns: Ints  # the numeric columns that are flags
    group_scale: Floats  # (columns,): how many times wider than the rest a group's residuals are
    value_groups: tuple[ValueGroup, ...] = ()
    growth: NoiseGrowth = NoiseGrowth()
    vouches: bool = False  # the rows that it keeps have stood trial, so they cost no subset
    settled: bool = False  # the cutoff rests on more than the scan's histogram could show
    unscreened: LinearPredictor | None = None  # the pilot's fit with its discarded rows, if many
    spared: Mapping[str, Ints] = field(
        default_factory=dict
    )  # by factor: levels that are really far

    @property
    def widest_group(self) -> float:
        """The largest scale of a group, as a multiple of `scale`."""
        return max([self.group_scale.max(initial=1), *(group.scale for group in self.value_groups)])

    def shifted(self, target: float) -> "Screen":
        """Return the same screen of a linear fit, once the target's origin has moved this much."""
        return replace(
            self,
            predictor=replace(self.predictor, intercept=self.predictor.intercept - target),
            growth=replace(self.growth, floor=self.growth.floor - target),
        )

    def noise(self, block: Block, eta: Floats) -> Floats:
        """Return each row's noise as a multiple of `scale`: by its mean, and its widest group."""
        scales = np.ones(len(block))
        for column in self.sparse_columns[self.group_scale[self.sparse_columns] > 1]:
            np.maximum(scales, (block.numeric[column] != 0) * self.group_scale[column], out=scales)
        for start, part in block.indicator_at.items():
            own = self.group_scale[start : start + part.width]
            if own.max(initial=1) > 1:
                np.maximum(scales, own.take(part.codes, mode="wrap"), out=scales)
        for group in self.value_groups:
            members = block.numeric[group.column] == group.value
            np.maximum(scales, members * group.scale, out=scales)
        if self.growth.rate:
            scales *= self.growth.factors(self.growth.information(self, block, eta))
        return scales

    def out_of_bounds(self, block: Block, extents: Floats | None = None) -> Bools:
        return block.any_outside(self.low, self.high, extents)

    def apply(self, block: Block, extents: Floats | None = None) -> ScreenResult:
        """Judge each row of a block. Runs on executors, for every block."""
        judged = self.judged(block)
        for name, levels in self.spared.items():
            judged = judged & ~np.isin(block.factors[name].codes, levels)
        sizes: Floats
        plain: Floats
        if not judged.any():
            sizes = plain = np.zeros(len(block))
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                eta = self.eta(block)
                sizes = plain = self.sizes(block, eta)
                plain[~judged] = 0
                if self.widest_group > 1 or self.growth.rate:
                    sizes = plain / self.noise(block, eta)
        sizes[np.isnan(block.target)] = np.nan  # the family cannot have that target
        outside = self.out_of_bounds(block, extents)
        huge = (block.target >= HUGE) | (block.target <= -HUGE)
        discarded = outside | ~(sizes < self.cutoff) | huge
        return ScreenResult(sizes, plain, judged & ~outside, discarded)

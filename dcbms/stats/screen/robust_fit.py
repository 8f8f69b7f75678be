"""A rough robust linear fit of the pilot sample."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpstrf

from dcbms.arrays import MAD_TO_SD, Bools, Floats, Ints
from dcbms.stats.block import Block, Sums

_MOST_STEPS = 60
_HUBER = 0.7  # robust standard deviations; so small a threshold makes the fit nearly L1
_SETTLED, _SETTLED_ROWS = 0.02, 0.9  # a step moves this share of the rows by under so many scales
_ROWS_A_COLUMN, _SPARE_ROWS = 2, 6  # the fewest rows for a fit with slopes
_AMPLE_ROWS = 50  # for each column; with so many, a few aliased columns change no scale
_ROUNDING = 1e-9  # of a typical target: a smaller residual is zero
# Real exceptions to an exact rule: their least share of the rows, and their largest typical miss
# in robust standard deviations of the target.
_MANY_EXCEPTIONS, _SLIGHT_EXCEPTIONS = (0.1, 2.0), (0.01, 0.1)
_LEAST_EXCEPTION = 0.02  # their least scale, or cents of rounding would hide larger real exceptions


@dataclass(frozen=True)
class Pilot:
    """The sample that the screen is set from."""

    block: Block  # complete rows, less the medians
    uniform: Bools  # the rows drawn at random; the others were added to show rare groups
    sampling_weight: float  # rows in the table for each row drawn at random
    baselines: Ints  # indicator columns whose slope is zero by definition

    def take(self, rows: Bools) -> "Pilot":
        uniform = self.uniform[rows]
        return replace(self, block=self.block.take(rows), uniform=uniform | (not uniform.any()))

    @property
    def columns(self) -> int:
        return self.block.starts[-1]

    @cached_property
    def sparse_columns(self) -> Ints:
        """The numeric columns that are mostly one value."""
        return np.flatnonzero([(x[self.uniform] == 0).mean() >= 0.5 for x in self.block.numeric])

    @cached_property
    def rank(self) -> int:
        """The number of coefficients that a fit spends rows on, with its offset."""
        if len(self.block) > _AMPLE_ROWS * self.columns:
            return self.columns - len(self.baselines) + 1
        gram, _, unit = self.normal_equations(None)
        return int(dpstrf(gram, tol=1e-8)[2] - np.isinf(unit).sum())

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

    intercept: float
    slopes: Floats
    scale: float  # the robust standard deviation of the residuals

    def residuals(self, block: Block) -> Floats:
        return block.target - self.intercept - block.dot(self.slopes)

    def scaled_residuals(self, block: Block, residuals: Floats | None = None) -> Floats:
        """How far each row is from the line, in robust standard deviations."""
        sizes = np.abs(self.residuals(block) if residuals is None else residuals) / self.scale
        if block.weights is not None:
            sizes *= block.root_weight
        return sizes


def robust_spread(values: Floats) -> float:
    """The median absolute deviation of values (rows,), as a standard deviation."""
    return MAD_TO_SD * float(np.median(np.abs(values - np.median(values))))


def supports_slopes(rows: int, rank: int) -> bool:
    """With fewer rows a fit chases its own noise, which would make every other row look far."""
    return rows >= max(_ROWS_A_COLUMN * rank, rank + _SPARE_ROWS)


def fit_robustly(
    pilot: Pilot,
    rows: Bools,
    trust: Floats | None = None,
    start: RobustFit | None = None,
    far: Bools | None = None,
) -> RobustFit:
    """Huber's regression of some rows, by reweighted least squares; flat if they are too few.

    `trust` weights rows down further. The fit must settle at most rows, and at most of the `far`
    ones however few they are. All three arrays are (rows of the pilot,).
    """
    rows, rank = rows | (not rows.any()), pilot.rank
    pilot = pilot.take(rows)
    block, root, target = pilot.block, pilot.block.root_weight, pilot.block.target.copy()
    weights = root**2 if trust is None else root**2 * trust[rows]
    start = start or RobustFit(float(np.median(target)), np.zeros(pilot.columns), np.inf)
    offset, slopes, moved = start.intercept, start.slopes, np.inf
    floor = _rounding(target * root)
    for _ in range(_MOST_STEPS):
        block.target[:] = residuals = target - offset - block.dot(slopes)
        sizes = np.abs(residuals) * root
        spent = rank * pilot.uniform.mean() if slopes.any() else 1
        scale = max(_spread(sizes[pilot.uniform], spent), _SETTLED * floor)
        if not supports_slopes(len(block), rank) or moved < _SETTLED * max(scale, floor):
            break
        gram, side, unit = pilot.normal_equations(weights / np.maximum(sizes / scale, _HUBER))
        step = np.linalg.solve(gram, side) / unit
        offset, slopes = offset + float(step[-1]), slopes + step[:-1]
        moves = np.abs(block.dot(step[:-1]) + step[-1]) * root
        moved = float(np.quantile(moves, _SETTLED_ROWS))
        if far is not None and far[rows].any():
            moved = max(moved, float(np.median(moves[far[rows]])))
    scale = residual_scale(sizes[pilot.uniform], (target * root)[pilot.uniform], spent)
    return RobustFit(offset, slopes, scale)


def residual_scale(sizes: Floats, target: Floats, spent: float) -> float:
    """The scale of a fit with `spent` coefficients, from its absolute residuals (rows,).

    Where most rows follow a rule exactly, the exceptions set the scale if they are real: if they
    are many and the rule misses them by little more than knowing nothing would, or if it barely
    misses them. Discounts are such exceptions, and amounts in cents are not.
    """
    floor = _rounding(target)
    misses = sizes[sizes > floor]
    if 0 < (share := len(misses) / len(sizes)) <= 0.5:
        miss, spread = float(np.median(misses)), robust_spread(target[sizes <= floor])
        for least_share, largest_miss in _MANY_EXCEPTIONS, _SLIGHT_EXCEPTIONS:
            if share > least_share and (miss < largest_miss * spread or not spread):
                return max(MAD_TO_SD * miss, _LEAST_EXCEPTION * spread)
    return max(_spread(sizes, spent), floor)


def _spread(sizes: Floats, spent: float) -> float:
    """A robust fit passes through about one row for each coefficient, so those do not count."""
    return MAD_TO_SD * float(np.quantile(sizes, min(0.5 + spent / len(sizes) / 2, 0.8)))


def _rounding(target: Floats) -> float:
    return _ROUNDING * float(np.median(np.abs(target[target != 0]))) if target.any() else 1.0

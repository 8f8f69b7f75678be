"""A rough robust fit of the pilot sample, in any family, and how far each row is from it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from dcbms.arrays import MAD_TO_SD, Bools, Floats, Ints
from dcbms.stats.arrowhead import Arrowhead
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.families import Family
from dcbms.stats.families.dispersion import NominalDispersion
from dcbms.stats.screen.harm import CLEAR
from dcbms.stats.sums import Sums, sum_by_cell

BREAKDOWN = 0.4
"""Damage is never this share of the rows. At a half, nothing could tell it from the rest."""

FORMULA = 1e-3
"""A linear fit whose noise is under this share of the target's spread has found a formula."""

_NEARLY_L1 = 0.7  # Huber's threshold, in robust standard deviations
_PRIOR_SD = 2.0  # of each column's effect on a log or logit scale, which keeps separation finite
_ROUNDING = 1e-9  # of a typical target: a smaller residual is zero
_SETTLED = 0.02  # robust standard deviations, by which a last step moves nine rows in ten
_MOST_STEPS = 60
_RIDGE = 1e-10  # on unit scale, which lets columns be aliased
_ALIASED = 1e-8  # of a column's sum of squares


class DerivedTerm(NamedTuple):
    """A curve or an interaction of numbers, by its places among the numeric columns."""

    columns: Ints
    parents: Ints  # the columns of the terms that a model must have before it


@dataclass(frozen=True, kw_only=True)
class Pilot:
    """The sample that the screen is set from."""

    family: Family
    block: Block  # complete rows, less the medians
    uniform: Bools  # the rows drawn at random; the others were added to show rare ones
    sampling_weight: float  # rows in the table for each row drawn at random
    fixed: Ints  # the columns of [X 1] whose coefficients no fit moves, such as baselines
    derived: Ints = field(default_factory=lambda: np.empty(0, int))  # of curves and interactions
    filled: tuple[slice, ...] = ()  # each filled feature's columns; the last is its missing flag
    optional: tuple[DerivedTerm, ...] = ()  # which the fit may do without, if they explain nothing

    def take(self, rows: Bools) -> "Pilot":
        """Keep only these rows. If that is all of them, nothing is copied or worked out again."""
        if rows.all():
            return self
        uniform = self.uniform[rows]
        return replace(self, block=self.block.take(rows), uniform=uniform | (not uniform.any()))

    def with_numeric(self, kept: Bools) -> "Pilot":
        """Keep only these numeric columns (numeric,), which must include all but derived ones."""
        stays = np.append(kept, np.ones(self.columns + 1 - len(kept), bool))
        place = np.cumsum(stays, dtype=np.int64) - 1
        return replace(
            self,
            block=replace(self.block, dense=self.block.dense[np.append(kept, [True, True])]),
            fixed=place[self.fixed[stays[self.fixed]]],
            derived=place[self.derived[stays[self.derived]]],
            filled=tuple(slice(int(place[own.start]), int(place[own.stop])) for own in self.filled),
            optional=(),
        )

    @property
    def columns(self) -> int:
        return self.block.starts[-1]

    def is_sparse(self, column: int) -> bool:
        """Whether a numeric column is mostly one value."""
        zeros = np.count_nonzero((self.block.numeric[column] == 0) & self.uniform)
        return bool(2 * zeros >= np.count_nonzero(self.uniform) > 0)

    @cached_property
    def sparse_columns(self) -> Ints:
        """The numeric columns that are mostly one value."""
        return np.flatnonzero([self.is_sparse(column) for column in range(len(self.block.numeric))])

    @cached_property
    def rank(self) -> int:
        """The number of coefficients that a fit spends rows on, with its intercept."""
        if len(self.block) > 50 * self.columns:  # a few aliased columns then change nothing
            return self.columns + 1 - len(self.fixed)
        gram, unit = self._gram(self.block.ones)
        left = gram.with_diagonal(np.ones(len(unit))).complement()
        # LAPACK takes the first pivot whatever its size.
        rank = dpstrf(left, tol=_ALIASED)[2] if np.diag(left).max() > _ALIASED else 0
        return int(len(gram.levels) + rank - np.isinf(unit).sum())

    @cached_property
    def target_spread(self) -> float:
        """The robust standard deviation of a linear fit's target, in a row of weight 1."""
        return MAD_TO_SD * typical_size(np.abs(self.block.target) * self.block.root_weight) or 1.0

    @property
    def supports_slopes(self) -> bool:
        """Whether there are two rows a coefficient. With fewer, a fit chases its own noise."""
        return len(self.block) >= max(2 * self.rank, self.rank + 6)

    @cached_property
    def _prior_precision(self) -> Floats:
        """That of each coefficient (columns + 1,). A linear fit needs no prior."""
        precision = np.zeros(self.columns + 1)
        if not self.family.quadratic:
            for column, values in enumerate(self.block.numeric):
                precision[column] = typical_size(np.abs(values)) ** 2
            for start, part in self.block.indicator_at.items():
                typical = 1 if part.values is None else typical_size(np.abs(part.values))
                precision[start : start + part.width] = typical**2
        return precision / _PRIOR_SD**2

    @cached_property
    def _widest(self) -> int:
        """The place of the indicator with the most levels, which every solve eliminates."""
        return int(np.argmax([part.width for part in self.block.indicators] or [0]))

    @cached_property
    def _order(self) -> Ints:
        """The columns of [X 1] as a Gram matrix has them, with that indicator's last."""
        order = np.arange(self.columns + 1)
        if not self.block.indicators:
            return order
        levels = slice(*self.block.starts[self._widest : self._widest + 2])
        return np.append(np.delete(order, levels), order[levels])

    def _gram(self, weights: Floats) -> tuple[Arrowhead, Floats]:
        """Return the Gram matrix of [X 1] on unit scale, and that scale, both in `_order`.

        A column that is fixed or empty has an infinite scale, and so only zeros.
        """
        parts = list(self.block.indicators)
        widest = parts.pop(self._widest) if parts else None
        others = Block(self.block.dense, tuple(parts), weights)
        without_target = np.r_[: others.starts[-1], -1]
        gram = Arrowhead.dense(Sums.of(others).products()[np.ix_(without_target, without_target)])
        if widest:
            weighted = widest.times(weights)
            levels = np.bincount(widest.codes, widest.times(weighted), widest.width)
            side = _sum_by_code(others, weighted, widest.codes, widest.width)
            gram = Arrowhead(gram.corner, side, levels.astype(float))
        unit = np.sqrt(gram.diagonal)
        unit[(unit == 0) | np.isin(self._order, self.fixed)] = np.inf
        return gram.divided_by(unit), unit

    def step(self, weights: Floats, residuals: Floats, start: Floats) -> Floats:
        """Return the weighted least-squares step from the coefficients `start` (columns + 1,)."""
        block, order, prior = self.block, self._order, self._prior_precision
        gram, unit = self._gram(weights)
        gram = gram.with_diagonal(1 + _RIDGE + prior[order] / unit / unit)
        scores = weights * residuals
        by_level = (np.bincount(p.codes, p.times(scores), p.width) for p in block.indicators)
        gradient = np.concatenate([block.numeric @ scores, *by_level, [block.ones @ scores]])
        step = np.empty(len(order))
        step[order] = gram.solve((gradient - prior * start)[order] / unit) / unit
        return step

    def covariance(self, precisions: Floats) -> Floats:
        """Return that of the coefficients, if each row's eta is observed with this precision."""
        largest = precisions.max(initial=1.0)  # the sums of an exact fit's would overflow
        gram, unit = self._gram(precisions / largest)
        prior = self._prior_precision[self._order] / largest / unit / unit
        inverse = gram.with_diagonal(1 + _RIDGE + prior).inverse()
        inverse /= unit
        inverse /= unit[:, None]
        inverse /= largest
        places = np.argsort(self._order)
        return inverse.take(places, axis=0).take(places, axis=1)


def _sum_by_code(block: Block, factors: Floats, codes: Ints, width: int) -> Floats:
    """Sum the rows of [X 1], each times its factor, by their codes: (width, columns + 1)."""
    dense = sum_by_cell([codes], [factors], width, block.dense)
    sums: list[Floats | Ints] = [dense[:, :-2]]
    for part in block.indicators:
        cells = codes.astype(np.int64) * part.width + part.codes
        sums.append(np.bincount(cells, part.times(factors), width * part.width).reshape(width, -1))
    return np.hstack([*sums, dense[:, -1:]])


@dataclass(frozen=True, kw_only=True)
class RobustFit:
    """A rough fit, and the noise about it.

    A row's *size* is its deviance residual over the noise, which is the normal score of its tail
    probability, nearly. In a linear fit that is the weighted residual over sigma.
    """

    family: Family  # the Gaussian in screens of formats 1 and 2, whatever their fit's family is
    predictor: LinearPredictor
    scale: float  # the robust standard deviation of the residuals
    common: float = np.nan  # a value that holds too much of the target to be damage

    def eta(self, block: Block) -> Floats:
        """Return each row's linear predictor. A linear fit's target has lost its offset already."""
        eta = self.predictor.eta(block)
        return eta if self.family.quadratic else eta + self.family.observations(block, 0).offset

    def residuals(self, block: Block) -> Floats:
        """Return each row's response less its mean."""
        eta = self.eta(block)
        if self.family.quadratic:
            return block.target - eta
        return self.family.observations(block, 0).response - self.family.link.inverse(eta)

    def judged(self, block: Block) -> Bools:
        """Mark the rows whose target could be damage, as a zero count or a yes or no cannot."""
        judged: Bools = block.target != self.common
        if self.family.quadratic:
            return judged
        return judged & ~self.family.at_an_end(self.family.observations(block, 0).response)

    def sizes(self, block: Block, eta: Floats) -> Floats:
        """Return how far each row is from these predictions, in robust standard deviations."""
        if self.family.quadratic:
            sizes = block.target - eta
            np.abs(sizes, out=sizes)
            sizes /= self.scale
            return sizes if block.weights is None else sizes * block.root_weight
        deviances = -2 * self.family.log_likelihoods(self.family.observations(block, 0), eta)
        return np.sqrt(np.maximum(deviances, 0)) / self.scale

    def sizes_of_miss(self, block: Block, eta: Floats, miss: float) -> Floats:
        """Return the sizes that these rows would have if their targets lay at eta + `miss`."""
        if self.family.quadratic:
            return abs(miss) * block.root_weight / self.scale
        rows = self.family.observations(block, 0)
        rows = replace(rows, response=self.family.link.inverse(eta + miss))
        return np.sqrt(np.maximum(-2 * self.family.log_likelihoods(rows, eta), 0)) / self.scale

    def linearised(self, block: Block, eta: Floats) -> tuple[Floats, Floats]:
        """Return each row's working residual, and the precision with which it observes eta."""
        if self.family.quadratic:
            return block.target - eta, (block.root_weight / self.scale) ** 2
        rows = self.family.observations(block, 0)
        mean = self.family.link.inverse(eta)
        score, information = self.family.score_and_information(rows.response, mean)
        return score / information, rows.prior_weights * information / self.scale**2

    def follows_median(self) -> bool:
        """Whether the fit can be nearly L1. That of a target with many zeros would be flat."""
        return self.family.quadratic and bool(np.isnan(self.common))

    def robustness(self, sizes: Floats, whole: Floats | float = CLEAR) -> Floats:
        """Return the weight of rows of these sizes.

        A fit of the mean leaves rows `whole` up to some size. A far count pulls it as its squared
        size, so beyond that the weight must fall faster than that.
        """
        if self.follows_median():
            return _NEARLY_L1 / np.maximum(sizes, _NEARLY_L1)
        return (whole / np.maximum(sizes, whole)) ** 4


def typical_size(sizes: Floats, keys: Floats | None = None) -> float:
    """Return the median of the sizes that are not zero, or zero if there is none.

    Sizes with one key, by default the size itself, count once, since a sentinel can outnumber the
    real values of a sparse column. Where the real values are few, damage of many values could then
    outnumber those. So the result is at most the largest quantile that damage cannot reach.
    """
    positive = sizes > 0
    if not positive.any():
        return 0.0
    sizes = sizes[positive]
    ordered = np.sort(sizes)
    if keys is None:  # a plain sort is many times faster than one that keeps the places
        distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    else:
        distinct = np.sort(sizes[np.unique(keys[positive], return_index=True)[1]])
    median = distinct[(len(distinct) - 1) // 2]
    return float(min(median, ordered[int((len(ordered) - 1) * (1 - BREAKDOWN))]))


def flat_fit(pilot: Pilot) -> RobustFit:
    """Return a fit without slopes, through the typical target."""
    family, block = pilot.family, pilot.block
    values, counts = np.unique(block.target[pilot.uniform], return_counts=True)
    common = float(values[counts.argmax()]) if counts.max() >= BREAKDOWN * counts.sum() else np.nan
    if family.quadratic:
        intercept = 0.0 if np.isnan(common) else common  # the target is relative to its median
    else:
        rows = family.observations(block, 0)
        typical = typical_size(rows.response)
        if typical and not family.bounded:
            rows = replace(rows, response=np.minimum(rows.response, CLEAR * typical))
        intercept = family.null_intercept(rows)
    predictor = LinearPredictor(np.zeros(pilot.columns), intercept)
    return RobustFit(family=family, predictor=predictor, scale=1.0, common=common)


def fit_robustly(
    pilot: Pilot, start: RobustFit, trust: Floats | float = 1.0, *, wary: bool = False
) -> RobustFit:
    """Fit the pilot by reweighted least squares. `trust` (rows,) weights rows down further.

    A `wary` fit allows for a scale that damage has doubled, at some cost in precision.
    """
    block, fit = pilot.block, start
    measure_scale = _ScaleEstimator(pilot, fit)
    whole = np.where(wary & fit.judged(block), CLEAR / 2, CLEAR)
    moved = np.inf if pilot.supports_slopes else 0.0
    for _ in range(_MOST_STEPS):
        eta = fit.eta(block)
        sizes = fit.sizes(block, eta) * fit.scale
        fit = replace(fit, scale=measure_scale(sizes, sloped=bool(fit.predictor.coef.any())))
        if moved < _SETTLED:
            break
        fit, moves = reweight(pilot, fit, eta, fit.robustness(sizes / fit.scale, whole) * trust)
        moved = float(np.quantile(moves, 0.9))
    return fit


def rescaled(fit: RobustFit, pilot: Pilot) -> RobustFit:
    """Give a fit with slopes the scale of its residuals in the pilot."""
    sizes = fit.sizes(pilot.block, fit.eta(pilot.block)) * fit.scale
    return replace(fit, scale=_ScaleEstimator(pilot, fit)(sizes, sloped=True))


def reweight(
    pilot: Pilot, fit: RobustFit, eta: Floats, weights: Floats
) -> tuple[RobustFit, Floats]:
    """Take a step from a fit that predicts `eta`. Return it, and how far it moves each row."""
    residuals, precisions = fit.linearised(pilot.block, eta)
    weights = weights * precisions
    if not fit.family.quadratic:
        # Newton's step overshoots a target far above its mean. This one has the same gradient.
        damped = np.copysign(np.log1p(np.abs(residuals)), residuals)
        weights *= np.divide(residuals, damped, out=np.ones(len(eta)), where=damped != 0)
        residuals = damped
    start = fit.predictor.vector
    step = pilot.step(weights, residuals, start)
    moves = np.abs(LinearPredictor.from_vector(step).eta(pilot.block))
    if fit.family.quadratic:  # on any other link's scale, a unit has a meaning of its own
        moves *= pilot.block.root_weight / max(fit.scale, FORMULA * pilot.target_spread)
    return replace(fit, predictor=LinearPredictor.from_vector(start + step)), moves


class _ScaleEstimator:
    """Gives the robust standard deviation of a pilot's absolute residuals (rows,)."""

    def __init__(self, pilot: Pilot, fit: RobustFit) -> None:
        self._pilot, block = pilot, pilot.block
        self._judged = fit.judged(block)
        self._least = _ROUNDING * pilot.target_spread
        if not fit.family.quadratic:
            rows, eta = fit.family.observations(block, 0), fit.eta(block)
            _, precisions = replace(fit, scale=1.0).linearised(block, eta)
            nominal = NominalDispersion.of(fit.family, rows, eta).least
            self._least = np.sqrt(max(nominal, _ROUNDING * float(np.median(precisions))))

    def __call__(self, sizes: Floats, *, sloped: bool) -> float:
        uniform, judged = self._pilot.uniform, self._judged
        # A robust fit passes through about one row for each coefficient, so those do not count.
        spent = (self._pilot.rank if sloped else 1) / len(sizes)
        typical = float(np.quantile(sizes[uniform], min(0.5 + spent / 2, 0.8)))
        if not judged.all():
            typical = max(typical, typical_size(sizes[judged], self._pilot.block.target[judged]))
        return max(MAD_TO_SD * typical, self._least)

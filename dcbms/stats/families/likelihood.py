"""The log likelihood of all rows, worked out on the driver from their moments and a sample.

A scan at the coefficients t0 gives the exact gradient and curvature there. What the quadratic
expansion leaves out does not depend on the target, so a uniform sample estimates it, however rare
the events are. Where the sample is the whole table, the likelihood is exact.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcbms.arrays import Floats, Ints
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.base import LEAST_VARIANCE, Family

_EXACT_CELLS = 20_000_000  # a whole table up to this size is used whole
_CELLS, _FEWEST_ROWS, _MOST_ROWS = 4_000_000, 3000, 30_000  # of any other sample
_LEAST_SEEN = 0.05  # a direction with less of its curvature in the sample stays mostly quadratic
_MOST_STEPS, _MOST_HALVINGS = 60, 40
_SETTLED = 1e-7  # in standard errors

SEPARATED = 0.1
"""A step that gains fewer standard errors than this, and yet moves eta far, has no end to reach."""


@dataclass(frozen=True)
class Maximum:
    coefficients: Floats  # (columns + 1,): the slopes, and the offset at the centre
    covariance: Floats  # of the free ones
    log_likelihood: float  # less that at t0


@dataclass(frozen=True)
class Step:
    """How large a change of the coefficients is."""

    errors: float  # its length in standard errors: Newton's decrement
    move: float  # the typical change of eta, in the rows that make up that length

    @property
    def separates(self) -> bool:
        return self.errors < SEPARATED and self.move > 0.5


@dataclass(frozen=True)
class Likelihood:
    """With d = rows @ (t - t0), it is the sum of the gradient's part, a quadratic for what the
    sample does not stand for, and
    -mass * (cumulant(eta + d) - cumulant(eta) - mean(eta) * d)."""

    family: Family
    fit: FullFit  # of the working target, in all rows
    start: Floats  # t0
    rows: Floats  # (sampled rows, columns + 1)
    eta: Floats  # at t0
    mass: Floats
    quadratic: Floats

    @classmethod
    def of(
        cls, family: Family, fit: FullFit, line: Floats, sample: Block, sampled: FullFit
    ) -> "Likelihood":
        """From a scan at `line`. The sample is of the rows of `sampled`: all, or an update's."""
        width, total = len(fit.columns) + 1, sampled.moments.rows
        exact = len(sample) >= total and total * width <= _EXACT_CELLS
        if not exact:
            kept = min(int(np.clip(_CELLS // width, _FEWEST_ROWS, _MOST_ROWS)), len(sample))
            sample = sample.take(np.arange(kept))
        seen = family.observations(sample)
        eta, mass = sample.dot(line[:-1]) + line[-1] + seen.shift, seen.mass * total / len(sample)
        weights = mass * np.maximum(family.variance(family.mean(eta)), LEAST_VARIANCE)
        if exact:
            rows = sample.times(fit.to_model.T)
        else:  # mixed so that the sample's curvature is that of the rows which it stands for
            whitened = sample.times(sampled.to_model.T @ sampled.whitening)
            values, vectors = np.linalg.eigh(whitened.T @ (whitened * weights[:, None]))
            mixing = (vectors / np.sqrt(np.maximum(values, _LEAST_SEEN))) @ vectors.T
            recentring = np.eye(width)
            recentring[-1, :-1] = (fit.to_model - sampled.to_model)[:-1, -1]
            rows = whitened @ (mixing @ (sampled.gram @ sampled.whitening).T @ recentring)
        quadratic = fit.gram - rows.T @ (rows * weights[:, None])
        whole = exact and total == fit.moments.rows
        start = fit.coefficients_of(LinearPredictor.from_vector(line))
        return cls(family, fit, start, rows, eta, mass, quadratic * (not whole))

    @cached_property
    def _linear(self) -> tuple[Floats, float]:
        """All that multiplies t - t0, and the sum of the cumulants at t0."""
        gradient = self.fit.gram @ (self.fit.coefficients - self.start)
        at_start = float(self.mass @ self.family.cumulant(self.eta))
        return gradient + (self.mass * self.family.mean(self.eta)) @ self.rows, at_start

    def _at(self, coefficients: Floats) -> tuple[float, Floats]:
        """The log likelihood, and each sampled row's eta."""
        change, (linear, at_start) = coefficients - self.start, self._linear
        eta = self.eta + self.rows @ change
        curved = float(self.mass @ self.family.cumulant(eta)) - at_start
        return float(np.dot(linear - self.quadratic @ change / 2, change)) - curved, eta

    def size_of(self, change: Floats) -> Step:
        """The size of a step from t0."""
        weights = self.mass * self.family.variance(self.family.mean(self.eta))
        squares, length = (self.rows @ change) ** 2, max(float(change @ self.fit.gram @ change), 0)
        # A step that the sample does not see may move its own rows by any amount.
        unseen = length - weights @ squares > (1 - _LEAST_SEEN) * length > SEPARATED**2
        move = np.sqrt(float(weights @ squares**2) / max(float(weights @ squares), 1e-300))
        return Step(float(np.sqrt(length)), max(float(move), 1.0 if unseen else 0.0))

    def maximum(self, columns: Ints, guess: Floats | None = None) -> Maximum:
        """Newton's method with halving, on the model that has these columns and the intercept.

        Where the rows are separated it stops once next to nothing is left to gain.
        """
        free = np.append(columns, -1) if self.fit.intercept else columns
        rows, coefficients = self.rows[:, free], np.zeros(len(self.start))
        coefficients[free] = (self.start if guess is None else guess)[free]
        value, eta = self._at(coefficients)
        for _ in range(_MOST_STEPS):
            mean = self.family.mean(eta)
            weights = self.mass * np.maximum(self.family.variance(mean), LEAST_VARIANCE)
            slope = (self._linear[0] - self.quadratic @ (coefficients - self.start))[free]
            slope -= (self.mass * mean) @ rows
            covariance = _inverse(
                rows.T @ (rows * weights[:, None]) + self.quadratic[np.ix_(free, free)]
            )
            step = np.zeros(len(coefficients))
            step[free] = covariance @ slope
            squares, errors = (rows @ step[free]) ** 2, np.sqrt(max(float(slope @ step[free]), 0))
            move = np.sqrt(float(weights @ squares**2) / max(float(weights @ squares), 1e-300))
            if errors < _SETTLED or Step(errors * 2, move).separates:
                break
            for _ in range(_MOST_HALVINGS):
                better, eta = self._at(coefficients + step)
                if better >= value - 1e-12 * abs(self._linear[1]):
                    break
                step /= 2
            else:
                break
            coefficients, value = coefficients + step, better
        return Maximum(coefficients, covariance, value)


def _inverse(curvature: Floats) -> Floats:
    """The pseudo-inverse, whatever the columns' units."""
    scale = np.sqrt(np.maximum(np.diag(curvature), 1e-300))
    unit = np.linalg.pinv(curvature / scale / scale[:, None], 1e-13, hermitian=True)
    return np.asarray(unit / scale / scale[:, None])

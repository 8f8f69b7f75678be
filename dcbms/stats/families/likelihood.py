"""The log likelihood of all rows, worked out on the driver from their moments and a sample.

A scan at the coefficients t0 gives the exact gradient g and information A there, and so the
quadratic expansion of the log likelihood. What that leaves out is a sum over rows, which a uniform
sample estimates. For a change d = t - t0, with eta = eta0 + X d in the sample, the estimate is

    g'd - d'Qd / 2 + sum of w * (l(eta) - l(eta0) - l'(eta0) * (eta - eta0)),

where l = y * theta - b(theta), w is a row's weight over the dispersion and the sampling rate, and Q
is the part of A that the sample does not stand for. Under a canonical link y cancels from the sum,
so the estimate is good however rare the events are. Where the sample is the table, it is exact.
Any other is first made to agree with g and A: see the module `calibration`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.base import Family
from dcbms.stats.families.calibration import LEAST_SAMPLED, calibrate
from dcbms.stats.families.level_sample import LevelSample
from dcbms.stats.families.sample_rows import SampleRows
from dcbms.stats.families.stand_ins import Targets
from dcbms.stats.linalg import normalise_rows, truncated_solve

_EXACT_CELLS = 20_000_000  # a whole table up to this size is used whole
_SAMPLE_CELLS = 4_000_000  # of any other sample
_FEWEST_ROWS = 3000
_MOST_ROWS = 30_000
_STEPS_AT_ONCE = 64  # whose moves of eta are worked out as one product
_MOST_STEPS = 60
_MOST_HALVINGS = 40
_LONGEST_MOVE = 1e4  # of eta, in one step before its halving
_CONVERGED_DECREMENT = 1e-7
_CONVERGED_MOVE = 1e-10  # with huge counts, rounding error keeps the decrement larger
_ALIASED = 1e-12  # above the rounding of centred indicators, which Newton's steps would pile up
_RANK_TOLERANCE = 1e-13
_SEPARATED_DECREMENT = 0.1
_SEPARATED_MOVE = 0.5
_SEPARATED_SHARE = 0.9


@dataclass(frozen=True)
class Maximum:
    """One model's maximum likelihood estimate."""

    coefficients: Floats  # (columns + 1,): the slopes, and then the centred intercept
    covariance: Floats  # of those that the model has, from Fisher's information
    log_likelihood: float  # less that at t0
    information: float  # of all rows on the intercept, which for rare events is their number
    endless_step: Floats | None  # (columns + 1,): where the model separates the rows, the next step


@dataclass(frozen=True)
class StepSize:
    """How large a change of the coefficients is."""

    newton_decrement: float  # its length in standard errors
    eta_move: float  # the typical change of eta, in the rows that make up that length
    outward_share: float  # of its square, from rows that it moves toward their end of the range

    @property
    def separates(self) -> bool:
        """Whether the step moves eta far and gains next to nothing: it has no end to reach."""
        far = self.eta_move > _SEPARATED_MOVE and self.outward_share > _SEPARATED_SHARE
        return far and self.newton_decrement < _SEPARATED_DECREMENT


@dataclass(frozen=True)
class Likelihood:
    """The log likelihood of the full model's coefficients (columns + 1,), less its value at t0."""

    family: Family
    fit: FullFit  # of the working target in all rows, with the weights over the dispersion
    start: Floats  # t0
    rows: Floats  # X: (sampled rows, columns + 1)
    response: Floats  # y
    at_an_end: Bools  # the rows whose observed y is at an end of its range
    eta: Floats  # eta0, with the offset
    weights: Floats  # w
    unsampled_information: Floats  # Q

    @classmethod
    def of(
        cls,
        family: Family,
        fit: FullFit,
        predictor: LinearPredictor,
        sample: Block,
        sampled: FullFit,
        dispersion: float,
        *,
        levels: LevelSample | None = None,
        penalised: bool = False,
    ) -> "Likelihood":
        """Build it from `fit`, of a scan at `predictor`, and a sample in random order.

        Both samples are of the rows of `sampled`, which are all of the fit's, or an update's. A
        `penalised` fit has information from priors too, for which no row stands.
        """
        fit, sampled = fit.over_dispersion(dispersion), sampled.over_dispersion(dispersion)
        width = len(fit.columns) + 1
        population = sampled.moments.rows
        exact = len(sample) >= population and population * width <= _EXACT_CELLS
        if not exact:
            affordable = int(np.clip(_SAMPLE_CELLS // width, _FEWEST_ROWS, _MOST_ROWS))
            sample = sample.take(np.arange(min(affordable, len(sample))))
        rate = len(sample) / population
        chances, whole = np.full(len(sample), rate), np.zeros(sample.starts[-1], bool)
        if levels and not exact:
            sample, chances = levels.mixed_with(sample, rate)
            whole = levels.rates == 1

        observations = family.observations(sample, float(fit.scanned.origin[-1]))
        targets = Targets(
            response=observations.response,
            at_an_end=family.at_an_end(observations.response),
            eta=predictor.eta(sample) + observations.offset,
            weights=observations.prior_weights / chances / dispersion,
        )
        if exact:
            rows = sample.times(fit.to_model.T)
        else:
            rows, targets = calibrate(
                family, sample, targets, sampled, predictor, whole_groups=whole
            )
            rows += np.outer(rows[:, -1], (fit.to_model - sampled.to_model)[:, -1])  # recentred
        if exact and population == fit.moments.rows and not penalised:
            unsampled = np.zeros_like(fit.gram)
        else:
            _, information = targets.scores_and_information(family)
            unsampled = fit.gram - rows.T @ (rows * information[:, None])
        return cls(family, fit, fit.coefficients_of(predictor), rows, *targets, unsampled)

    @property
    def cost_of_a_step(self) -> float:
        """An estimate of the work of one Newton step, in cells of the sample."""
        return self.rows.size * (1 + len(self.fit.columns) / 30)

    @cached_property
    def _rows(self) -> SampleRows:
        return SampleRows.of(self.rows)

    @cached_property
    def _start_mean(self) -> Floats:
        return self.family.link.inverse(self.eta)

    @cached_property
    def _start_slope(self) -> Floats:
        """Each row's d theta / d eta at t0."""
        return self.family.natural_slope(self._start_mean)

    @cached_property
    def _start_information(self) -> Floats:
        """Each row's weighted information at t0, without the floor that a solve needs."""
        return self.weights * self.family.link.mean_slope(self._start_mean) * self._start_slope

    @cached_property
    def _start_theta(self) -> Floats:
        return self.family.natural_parameter(self.eta)

    @cached_property
    def _start_cumulants(self) -> Floats:
        return self.family.cumulant(self.eta)

    @cached_property
    def _rounding(self) -> float:
        """The rounding error of a log likelihood."""
        sizes = np.abs(self._start_cumulants) + np.abs(self.response * self._start_theta)
        return 1e-13 * float(self.weights @ sizes)

    @cached_property
    def _linear_part(self) -> Floats:
        """The gradient g, plus the sum of w * b'(eta0) * x: all that multiplies d but for y."""
        gradient = self.fit.gram @ (self.fit.coefficients - self.start)
        expected = self.weights * self._start_mean * self._start_slope
        return np.asarray(gradient + self._rows.weighted_sum(expected))

    def evaluate(self, coefficients: Floats) -> tuple[float, Floats]:
        """Return the log likelihood at these coefficients, and each sampled row's eta."""
        change = coefficients - self.start
        eta = self.eta + self._rows.times(change)
        expansion = float(
            np.dot(self._linear_part - self.unsampled_information @ change / 2, change)
        )
        cumulants = self.family.cumulant(eta) - self._start_cumulants
        theta_change = self.family.natural_parameter(eta) - self._start_theta
        nonlinear = theta_change - self._start_slope * (eta - self.eta)  # 0 for a canonical link
        return expansion + float(self.weights @ (self.response * nonlinear - cumulants)), eta

    def approximate(self, columns: Ints) -> Floats:
        """Return the coefficients (columns + 1,) at which the expansion alone puts a model."""
        return self._approximation(columns)[0]

    def _approximation(self, columns: Ints) -> tuple[Floats, Floats]:
        """Return those coefficients, and a basis of the directions that the rows say anything of.

        The basis leaves out columns without spread and combinations that are zero. Their
        information is rounding error, which a solve on unit scale would blow up.
        """
        fit = FullFit(self.fit.moments, columns, self.fit.intercept, _ALIASED)
        coefficients = np.zeros(len(self.start))
        coefficients[np.append(columns, -1)] = fit.coefficients
        return coefficients, fit.whitening[: len(columns) + fit.intercept]

    def step_size(self, change: Floats) -> StepSize:
        """Measure a step from t0."""
        return self._measure_from_start(change, self._rows.times(change))

    def _measure_from_start(self, change: Floats, moves: Floats) -> StepSize:
        information = self._start_information
        squared_length = max(float(change @ self.fit.gram @ change), 0)
        size = self._measure(np.sqrt(squared_length), moves, self._start_mean, information)
        # A step that the sample does not see may move its own rows by any amount.
        unsampled = squared_length - information @ moves**2
        if unsampled > (1 - LEAST_SAMPLED) * squared_length > _SEPARATED_DECREMENT**2:
            return replace(size, eta_move=max(size.eta_move, 1.0))
        return size

    @cached_property
    def moves_by_column(self) -> Floats:
        """How far one standard error of each slope moves eta: (columns,)."""
        whitening = self.fit.whitening
        changes = normalise_rows(whitening[:-1]) @ whitening.T
        sizes: list[StepSize] = []
        for first in range(0, len(changes), _STEPS_AT_ONCE):
            some = changes[first : first + _STEPS_AT_ONCE]
            moves = np.ascontiguousarray(self._rows.times(some.T).T)
            sizes += map(self._measure_from_start, some, moves)
        return np.array([size.eta_move for size in sizes])

    def _measure(self, length: float, moves: Floats, mean: Floats, information: Floats) -> StepSize:
        """Measure a step that makes these `moves` of eta. Each row counts by its part in it."""
        parts = information * moves**2
        parts /= max(float(parts.sum()), 1e-300)
        outward = self.at_an_end & ((self.response - mean) * moves >= 0)
        return StepSize(float(length), float(np.sqrt(parts @ moves**2)), float(parts @ outward))

    def mode_of(self, columns: Ints) -> Maximum:
        """Maximise with t0 as the guess. The answer is kept, since several steps want the same."""
        key = columns.tobytes()
        if key not in self._modes:
            self._modes[key] = self.maximise(columns, self.start)
        return self._modes[key]

    @cached_property
    def _modes(self) -> dict[bytes, Maximum]:
        return {}

    def maximise(self, columns: Ints, guess: Floats | None = None) -> Maximum:
        """Fit the model with these columns and the intercept, by Newton's method with step halving.

        It starts from the expansion's estimate or from `guess`, whichever is the likelier. Where
        the rows are separated, it stops once next to nothing is left to gain.
        """
        free = np.append(columns, -1) if self.fit.intercept else columns
        rows, unsampled = self._rows.take(free), self.unsampled_information
        own_unsampled = unsampled[np.ix_(free, free)]
        coefficients, basis = self._approximation(columns)
        coefficients, value, eta = self._best_start(coefficients, guess, free, basis)

        def curvature_in_basis(information: Floats) -> Floats:
            return np.asarray(basis.T @ (rows.cross_products(information) + own_unsampled) @ basis)

        endless_step = None
        for _ in range(_MOST_STEPS):
            mean = self.family.link.inverse(eta)
            slope = self.family.natural_slope(mean)
            expected = mean * slope - self.response * (slope - self._start_slope)
            gradient = (self._linear_part - unsampled @ (coefficients - self.start))[free]
            gradient -= rows.weighted_sum(self.weights * expected)
            # Far from its target, a row's likelihood is a straight line, which gives no step.
            least = np.abs((self.response - mean) * slope) / _LONGEST_MOVE
            observed = self.family.observed_information(self.response, mean)
            information = self.weights * np.maximum(observed, least)
            curvature = curvature_in_basis(information)

            step = np.zeros(len(coefficients))
            step[free] = basis @ truncated_solve(curvature, gradient @ basis, _RANK_TOLERANCE)
            decrement = float(np.sqrt(max(float(gradient @ step[free]), 0)))
            # Doubling the decrement stops a little past the point where a scan sees separation.
            size = self._measure(2 * decrement, rows.times(step[free]), mean, information)
            if size.separates:
                endless_step = step
                break
            if decrement < _CONVERGED_DECREMENT or 0 < size.eta_move < _CONVERGED_MOVE:
                break
            improved = self._halve_until_better(coefficients, step, value)
            if improved is None:
                break
            coefficients, value, eta = improved

        fishers = self.weights * self.family.link.mean_slope(mean) * slope
        if not np.allclose(fishers, information, rtol=1e-9, atol=0):
            curvature = curvature_in_basis(fishers)
        covariance = basis @ truncated_solve(curvature, basis.T, _RANK_TOLERANCE)
        total = float(fishers.sum() + unsampled[-1, -1])
        return Maximum(coefficients, covariance, value, total, endless_step)

    def _best_start(
        self, approximate: Floats, guess: Floats | None, free: Ints, basis: Floats
    ) -> tuple[Floats, float, Floats]:
        """Return the likeliest of a model's starts, with its log likelihood and eta.

        Far from t0 the expansion can put some rows' means anywhere, and Newton's method comes back
        from there by only one unit of eta a step. So the intercept alone is tried too.
        """
        flat = np.zeros(len(approximate))
        flat[-1] = self.start[-1]
        starts = [approximate, flat]
        if guess is not None:  # only what lies within the basis is kept
            projected = np.zeros(len(approximate))
            gram = self.fit.gram[np.ix_(free, free)]
            projected[free] = basis @ (basis.T @ (gram @ guess[free]))
            starts.append(projected)
        return max(((each, *self.evaluate(each)) for each in starts), key=lambda start: start[1])

    def _halve_until_better(
        self, coefficients: Floats, step: Floats, value: float
    ) -> tuple[Floats, float, Floats] | None:
        """Return the coefficients, log likelihood and eta after a step that loses nothing."""
        for _ in range(_MOST_HALVINGS):
            new_value, eta = self.evaluate(coefficients + step)
            if new_value >= value - self._rounding:
                return coefficients + step, new_value, eta
            step = step / 2
        return None

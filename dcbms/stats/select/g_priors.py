"""Zellner's prior with a g that depends on the data: estimated, or given a prior of its own.

The prior adds (explained sum of squares) / (1 + g) to every model's residual. With g fixed at the
number of rows N, that inflates sigma^2 by the share odds / N, where odds = R^2 / (1 - R^2), and it
hides terms that explain less than it adds. There are two remedies.

`CloseFitPrior` keeps g = N unless the fit is so close that the inflation matters. It then raises g
toward a model's F statistic. There the prior adds one sigma^2 for each column, which is what
fitting them took away.

`GMixture` integrates over g, with the hyper-g or the JZS prior (Liang, Paulo, Molina, Clyde and
Berger, 2008). With n rows (less the intercept) and rank k, the Bayes factor against the empty model
is

    (1 - R^2)^(-n/2) * E[(1 + g)^(-k/2) * (1 + odds / (1 + g))^(-n/2)].

The first factor carries all that is huge at a billion rows. The expectation is a smooth function of
the *signal* log(n * odds), so it is interpolated by a polynomial on each of many short intervals.
An interval is integrated when a model first falls in it.
"""

from functools import cached_property, lru_cache

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.regression import Regression
from dcbms.stats.select.evidence import Evidence, GPrior, Shrinkage
from dcbms.stats.select.models import least_squares
from dcbms.stats.select.stepwise import stepwise_search

_TOLERATED_INFLATION = 0.05  # the share by which g = N may inflate sigma^2 before g is raised
_MOST_SEARCHES = 8  # for the model that sets g

# A billion models that lie this far below the best log score hold under 1e-21 of the probability.
_NEGLIGIBLE_LOG_SCORE = 70.0

_LOWEST_SIGNAL, _HIGHEST_SIGNAL = -25.0, 100.0
_INTERVALS = 2**16  # more than any one rank has
_NODES = np.cos(np.pi * (np.arange(10) + 0.5) / 10)  # Chebyshev's, on the interval from -1 to 1
_VALUES_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES))


class CloseFitPrior(GPrior):
    """Zellner's prior with g = N, raised for a close fit. This is `prior="auto"`."""

    @cached_property
    def g(self) -> float:
        """The g that the full model asks for or, with few rows for each column, a stepwise one.

        The stepwise model depends on g, so the search is repeated while that doubles g.
        """
        data = self.regression
        g = rows = data.moments.rows
        if data.most_columns == len(data.estimable):
            g = _estimate_g(data, np.ones(data.space.terms, bool))
            if g == rows or data.rank <= _TOLERATED_INFLATION * rows:
                return g
        for _ in range(_MOST_SEARCHES):
            previous = g
            model = stepwise_search(GPrior(data, g)).models[0]
            g = max(g, _estimate_g(data, model))
            if g < 2 * previous:
                break
        return g

    def for_main_terms(self) -> Evidence:
        return GPrior(self.regression)


def _estimate_g(data: Regression, model: Bools) -> float:
    """Return N (inflation / tolerated inflation)^2, held between N and the model's F statistic.

    So g leaves N without a jump as the fit grows closer.
    """
    rows = data.moments.rows
    residual, rank = least_squares(data, model)
    odds = max(data.total / residual - 1, 0)
    f_statistic = odds * (data.rows - rank) / max(rank, 1)
    excess = min(odds / rows / _TOLERATED_INFLATION, 1e100)
    return max(rows, min(rows * excess**2, f_statistic))


class GMixture(Evidence):
    """Zellner's prior with a prior on g, which is "hyper-g" or "jzs"."""

    def __init__(self, regression: Regression, prior: str) -> None:
        super().__init__(regression)
        self._integrals = _shared_integrals(prior, regression.moments.rows, regression.rows)

    def for_main_terms(self) -> Evidence:
        return GPrior(self.regression)  # it needs no integrals

    def log_evidence(self, residual: Floats, rank: Ints, log_det: Floats) -> Floats:
        log_expectation = self._integrals.look_up(self._odds(residual), rank, 0)
        return self._log_likelihood_ratio(residual) + log_expectation

    def leading_scores(self, residual: Floats, rank: Ints, log_det: Floats, size: Ints) -> Floats:
        """Score only the models that would matter at their best g, which no mixture can beat."""
        data = self.regression
        residual = self.floor_residual(residual)
        bound = self._log_likelihood_ratio(residual) + data.space.log_prior_by_size[size]
        bound += _log_integrand_at_best_g(self._odds(residual), rank, data.rows)

        def score(models: Ints) -> Floats:
            return self.log_score(residual[models], rank[models], log_det[models], size[models])

        attained = score(np.array([bound.argmax()]))
        leading = np.flatnonzero(bound >= attained - _NEGLIGIBLE_LOG_SCORE)
        scores = np.full(len(bound), -np.inf)
        scores[leading] = score(leading)
        return scores

    def shrinkage(self, residual: Floats, rank: Ints) -> Shrinkage:
        data, odds = self.regression, self._odds(residual)
        # These are the first two posterior moments of 1 / (1 + g).
        first = np.exp(self._integrals.look_up(odds, rank, 1))
        second = np.exp(self._integrals.look_up(odds, rank, 2))
        explained = np.maximum(data.total - residual, 0)
        return Shrinkage(
            factor=1 - first,
            factor_variance=np.maximum(second - first**2, 0),
            spread=(residual * (1 - first) + explained * (first - second)) / (data.rows - 2),
            residual_variance=(residual + explained * first) / (data.rows - 2),
        )

    def _odds(self, residual: Floats) -> Floats:
        return np.maximum(self.regression.total / residual - 1, 1e-300)

    def _log_likelihood_ratio(self, residual: Floats) -> Floats:
        """Return the log of (1 - R^2)^(-n/2), the first factor of the Bayes factor."""
        return np.asarray(-self.regression.rows / 2 * np.log(residual / self.regression.total))


def _log_integrand_at_best_g(odds: Floats, rank: Ints, n: float) -> Floats:
    """Return the log of the largest value that the expectation could have under any prior on g."""
    best = np.clip(rank / (np.maximum(n - rank, 1e-3) * odds), 1e-300, 1)  # 1 / (1 + g)
    return np.asarray(rank / 2 * np.log(best) - n / 2 * np.log1p(odds * best))


def _log_hyper_g(log_g: Floats, rows: float) -> Floats:
    """Return the log of the density p(g) = (a - 2) / 2 * (1 + g)^(-a/2), with a = 3."""
    return np.asarray(np.log(0.5) - 1.5 * np.logaddexp(0, log_g))


def _log_zellner_siow(log_g: Floats, rows: float) -> Floats:
    """Return the log density of g ~ inverse gamma (1/2, rows / 2)."""
    return np.asarray(0.5 * np.log(rows / (2 * np.pi)) - 1.5 * log_g - rows / 2 * np.exp(-log_g))


_LOG_DENSITIES = {"hyper-g": _log_hyper_g, "jzs": _log_zellner_siow}


class _Integrals:
    """The integrals over g for one prior and one number of rows, as piecewise polynomials."""

    def __init__(self, prior: str, rows: float, n: float) -> None:
        self._log_density = _LOG_DENSITIES[prior]
        self._rows, self._n = rows, n
        # An interval's key is its number plus `_INTERVALS` times the rank. The keys ascend, and the
        # polynomials are (3 integrals, coefficients, intervals). The first key stands for the empty
        # model, and the last is past every real one. Threads share this object, so the two arrays
        # are replaced together.
        self._known: tuple[Ints, Floats] = np.array([0, 2**62]), np.zeros((3, len(_NODES), 2))

    def look_up(self, odds: Floats, rank: Ints, power: int) -> Floats:
        """Return the log of the expectation in the Bayes factor, if `power` is 0.

        For a power of 1 or 2, return the log of the posterior mean of 1 / (1 + g)^power.
        """
        signal = np.minimum(np.maximum(np.log(self._n * odds), _LOWEST_SIGNAL), _HIGHEST_SIGNAL)
        position = (signal - _LOWEST_SIGNAL) * _intervals_per_unit(rank) * (rank > 0)
        interval = position.astype(np.int64)
        wanted = interval + _INTERVALS * rank.astype(np.int64)

        keys, polynomials = self._known
        slots = keys.searchsorted(wanted)
        unknown = keys[slots] != wanted
        if unknown.any():
            new_keys = np.unique(wanted[unknown])
            places = keys.searchsorted(new_keys)
            keys = np.insert(keys, places, new_keys)
            polynomials = np.insert(polynomials, places, self._fit_polynomials(new_keys), axis=2)
            self._known = keys, polynomials
            slots = keys.searchsorted(wanted)

        x = 2 * (position - interval) - 1
        values = np.zeros(len(slots))
        for coefficients in polynomials[power]:  # Horner's rule
            values *= x
            values += coefficients[slots]
        return values

    def _fit_polynomials(self, keys: Ints) -> Floats:
        """Interpolate the three integrals on these intervals: (3, coefficients, intervals)."""
        rank, interval = np.divmod(keys[:, None], _INTERVALS)
        signal = _LOWEST_SIGNAL + (interval + (_NODES + 1) / 2) / _intervals_per_unit(rank)
        odds = np.exp(signal).reshape(-1, 1) / self._n
        values = self._integrate(odds, np.repeat(rank, len(_NODES))[:, None])
        return np.asarray(_VALUES_TO_COEFFICIENTS @ values.reshape(3, len(keys), -1).swapaxes(1, 2))

    def _integrate(self, odds: Floats, rank: Ints) -> Floats:
        """Return the three logs of `look_up` by quadrature: (3, points), for inputs (points, 1)."""

        def log_integrand(log_g: Floats) -> Floats:
            log_1g = np.logaddexp(0, log_g)
            fit = -rank / 2 * log_1g - self._n / 2 * np.log1p(odds * np.exp(-log_1g))
            return np.asarray(fit + self._log_density(log_g, self._rows) + log_g)

        # The integrand has one mode in log g, which bisection on its slope finds.
        low = np.full_like(odds, -15.0)
        high = np.full_like(odds, _HIGHEST_SIGNAL + 10)
        for _ in range(16):
            middle = (low + high) / 2
            rising = np.diff(log_integrand(middle + np.array([-1e-3, 1e-3]))) > 0
            low = np.where(rising, middle, low)
            high = np.where(rising, high, middle)

        # The trapezoid rule after a sinh map is dense at the mode, and reaches far into the
        # exponential tails.
        width = np.sqrt(2 / (rank + 1))
        reach = np.arcsinh(120 / width)
        nodes = reach * np.linspace(-1, 1, 201)
        spacing = reach / 100
        log_g = low + width * np.sinh(nodes)
        logs = log_integrand(log_g)
        peak = logs.max(axis=1, keepdims=True)
        weights = np.exp(logs - peak) * np.cosh(nodes)
        inverse_1g = 1 / (1 + np.exp(log_g))
        sums = [(weights * inverse_1g**power).sum(axis=1) for power in range(3)]
        total, first, second = np.log(sums)
        log_scale = (peak + np.log(width * spacing))[:, 0]
        return np.array([total + log_scale, first - total, second - total])


_shared_integrals = lru_cache(maxsize=64)(_Integrals)


def _intervals_per_unit(rank: Ints) -> Floats:
    """Return how finely the signal is cut. The integrand narrows as columns are added."""
    return np.asarray(np.sqrt(rank + 8.0) / 1.5)

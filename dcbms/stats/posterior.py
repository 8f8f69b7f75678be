"""Posteriors over models and over coefficients, and the summaries and draws that they give.

A search gives a `Selection`, which is a posterior over models. Each model that matters has the
posterior moments of its `Coefficients`. A `Posterior` is the mixture of those.

Every fit is written as `centred_intercept + (x - centre) @ slopes`, where the centre is the mean of
the rows, or zero in a model without an intercept.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import stdtr, stdtrit

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.block import LinearPredictor
from dcbms.stats.linalg import square_root
from dcbms.stats.residuals import ResidualQuantiles

LISTED_MODELS = 4096
"""The most models that a search reports."""

TABLED_MODELS = 1024
"""The most of those that a fit keeps."""

OMITTED_MASS = 1e-9
"""A search stops listing models once those left out hold less probability than this."""

_BISECTIONS = 30
_GIBBS_SWEEPS = 20  # each sweep at least halves what remains of the start


@dataclass(frozen=True)
class Coefficients:
    """The posterior moments of one fit's coefficients, on the columns' own scale.

    With classical errors the centred intercept is independent of the slopes, and its variance is
    sigma^2 over the total weight of the rows. Otherwise `intercept_covariance` has its covariance
    with each slope, and then its variance.
    """

    columns: Ints  # the slopes of all other columns are exactly zero
    mean: Floats  # (columns,)
    covariance: Floats  # (columns, columns)
    centred_intercept: float
    residual_variance: float  # E[sigma^2]
    intercept_covariance: Floats | None = None  # (columns + 1,)

    def joint(self, intercept_weight: float) -> Floats:
        """Return the covariance of the slopes and then the centred intercept."""
        size = len(self.mean) + 1
        joint = np.zeros((size, size))
        joint[:-1, :-1] = self.covariance
        joint[-1, -1] = self.residual_variance / intercept_weight
        if self.intercept_covariance is not None:
            joint[-1] = joint[:, -1] = self.intercept_covariance
        return joint

    def with_joint(self, joint: Floats) -> "Coefficients":
        """Replace the covariance of the slopes and then the centred intercept."""
        joint = (joint + joint.T) / 2
        return replace(self, covariance=joint[:-1, :-1], intercept_covariance=joint[-1])

    def over(self, columns: Ints) -> "Coefficients":
        """Write the slopes' moments out over these ascending columns, with zeros for new ones."""
        _, old, new = np.intersect1d(self.columns, columns, return_indices=True)
        mean = np.zeros(len(columns))
        mean[new] = self.mean[old]
        covariance = np.zeros((len(columns), len(columns)))
        covariance[np.ix_(new, new)] = self.covariance[np.ix_(old, old)]
        return replace(self, columns=columns, mean=mean, covariance=covariance)

    def slopes(self, columns: int) -> Floats:
        """Return the mean slope of every column in a design of this many: (columns,)."""
        slopes = np.zeros(columns)
        slopes[self.columns] = self.mean
        return slopes


def average_coefficients(parts: Sequence[Coefficients], weights: Floats) -> Coefficients:
    """Return the moments of a mixture, which are the paper's model-averaged mean and variance.

    The mean is m = sum w_k m_k, and the covariance is sum w_k (C_k + (m_k - m)(m_k - m)').
    """
    weights = weights / weights.sum()
    columns = np.unique(np.concatenate([part.columns for part in parts]))
    means = np.zeros((len(parts), len(columns)))
    within = np.zeros((len(columns), len(columns)))
    for own_mean, part, weight in zip(means, parts, weights, strict=True):
        places = np.searchsorted(columns, part.columns)
        own_mean[places] = part.mean
        within[np.ix_(places, places)] += weight * part.covariance
    mean = weights @ means
    deviations = means - mean
    between = deviations.T @ (deviations * weights[:, None])
    scalars = np.array([(part.centred_intercept, part.residual_variance) for part in parts])
    intercept, variance = weights @ scalars
    average = Coefficients(columns, mean, within + between, float(intercept), float(variance))
    if parts[0].intercept_covariance is None:
        return average

    intercept_deviations = np.array([part.centred_intercept for part in parts]) - intercept
    intercept_covariance = np.append(
        (weights * intercept_deviations) @ deviations, weights @ intercept_deviations**2
    )
    for part, weight in zip(parts, weights, strict=True):
        places = np.append(np.searchsorted(columns, part.columns), -1)
        intercept_covariance[places] += weight * np.asarray(part.intercept_covariance)
    return replace(average, intercept_covariance=intercept_covariance)


@dataclass(frozen=True)
class Convergence:
    """A sampler's diagnostics for the inclusion probability of each term."""

    chains: int
    draws: int  # in each chain, after warm-up
    r_hat: Floats  # (terms,)
    error: Floats  # (terms,): the Monte Carlo standard error

    R_HAT_LIMIT = 1.05
    ERROR_LIMIT = 0.025

    @property
    def converged(self) -> bool:
        """Whether every term is within both limits."""
        return bool(self.r_hat.max() <= self.R_HAT_LIMIT and self.error.max() <= self.ERROR_LIMIT)


@dataclass(frozen=True)
class Selection:
    """A posterior over models. Those listed are the ones that matter, best first."""

    search: str  # "enumeration", "sampler", "gibbs" or "climb"
    inclusion: Floats  # (terms,), over all models
    models: Bools  # (listed, terms)
    probability: Floats  # (listed,); short of 1 by the mass of the unlisted models
    convergence: Convergence | None = None
    average: Coefficients | None = None  # the exact average over all models, where it is known

    @property
    def omitted(self) -> float:
        """The total probability of the models that are not listed."""
        return max(1 - float(self.probability.sum()), 0.0)


def best_first(probability: Floats) -> Ints:
    """Return the indices of the models to list, most probable first, and ties in their order."""
    order = np.flatnonzero(probability > 0)
    if len(order) > LISTED_MODELS:
        order = order[np.argpartition(-probability[order], LISTED_MODELS)[:LISTED_MODELS]]
    order = order[np.lexsort((order, -probability[order]))]
    last = np.searchsorted(np.cumsum(probability[order]), 1 - OMITTED_MASS)
    return order[: last + 1]


def representatives(probability: Floats, most: int) -> tuple[Ints, Floats]:
    """Return the indices and weights of at most `most` models that approximate a sorted list.

    Half are the most probable models, with their own weights. The other half are a systematic
    sample of the rest, and carry its weight.
    """
    if len(probability) <= most:
        return np.arange(len(probability)), probability / probability.sum()
    head = most // 2
    draws = most - head
    cumulative = np.cumsum(probability[head:])
    tail_mass = cumulative[-1]
    points = (np.arange(draws) + 0.5) / draws * tail_mass
    sampled, times = np.unique(head + np.searchsorted(cumulative, points), return_counts=True)
    weights = np.append(probability[:head], times * tail_mass / draws)
    return np.append(np.arange(head), sampled), weights / weights.sum()


@dataclass(frozen=True)
class Posterior:
    """The final answer: a mixture of Student t distributions, one for each model that matters."""

    average: Coefficients
    components: list[Coefficients]
    weights: Floats  # (components,)
    centre: Floats  # (all columns,)
    intercept_weight: float  # total weight of the rows; infinite where there is no intercept
    degrees_of_freedom: float
    bayesian: bool  # if not, the moments are least squares' estimates and standard errors
    clusters: int | None = None  # G, for clustered errors: coefficients are t with G - 1 degrees
    residual_quantiles: ResidualQuantiles | None = None  # of a new row's error, if it is not normal
    dispensable: tuple[int, ...] = ()  # the terms that a prediction can do without
    empty_columns: tuple[int, ...] = ()  # the scanned columns of levels and cells that had no row
    eta_range: tuple[float, float] | None = None  # that predictions are held in, less any offset

    def half_width(self, coverage: float) -> float:
        """Return half the width of a central prediction interval, in standard deviations."""
        return float(stdtrit(self.degrees_of_freedom, (1 + coverage) / 2)) * self._t_scale

    def coefficient_half_width(self, coverage: float) -> float:
        """Return the half width for a linear combination of the coefficients, in the same units."""
        degrees, scale = self._coefficient_t
        return float(stdtrit(degrees, (1 + coverage) / 2)) * scale

    @property
    def _t_scale(self) -> float:
        """The scale of a t whose standard deviation is 1. A standard error is already a scale."""
        return float(np.sqrt(1 - 2 / self.degrees_of_freedom)) if self.bayesian else 1.0

    @property
    def _coefficient_t(self) -> tuple[float, float]:
        """The degrees of freedom of a coefficient's t, and its scale in standard deviations."""
        if self.clusters:
            return self.clusters - 1, 1.0
        return self.degrees_of_freedom, self._t_scale

    def with_intercept_variance(self, added: float) -> "Posterior":
        """Make the intercept less certain, by this multiple of the residual variance."""

        def widen(part: Coefficients) -> Coefficients:
            joint = part.joint(self.intercept_weight)
            joint[-1, -1] += added * part.residual_variance
            return part.with_joint(joint)

        if not added:
            return self
        parts = list(map(widen, self.components))
        return replace(self, average=widen(self.average), components=parts)

    def marginals(self, part: Coefficients) -> tuple[Floats, Floats]:
        """Return the means and standard deviations of the intercept at zero, then of every slope.

        `part` is the average or a component. Both results are (1 + all columns,).
        """
        centre = self.centre[part.columns]
        to_zero = np.append(-centre, 1)
        mean, variance = np.zeros((2, len(self.centre) + 1))
        mean[0] = part.centred_intercept - centre @ part.mean
        variance[0] = to_zero @ part.joint(self.intercept_weight) @ to_zero
        mean[1 + part.columns] = part.mean
        variance[1 + part.columns] = np.diag(part.covariance)
        return mean, np.sqrt(np.maximum(variance, 0))

    @cached_property
    def _component_marginals(self) -> Floats:
        """Every component's means, and their standard deviations: (2, components, 1 + columns)."""
        return np.array([self.marginals(part) for part in self.components]).swapaxes(0, 1)

    def quantile(self, probability: float) -> Floats:
        """Return the mixture's quantile for the intercept and each slope: (1 + all columns,).

        It lies between the components' own quantiles, and is found by bisection. The components
        that lack a column put an atom at zero.
        """
        means, sds = self._component_marginals
        degrees, t_scale = self._coefficient_t
        component, column = np.nonzero(sds > 0)
        location, scale = means[component, column], sds[component, column] * t_scale
        atom = self.weights @ (sds == 0)

        def cdf(values: Floats) -> Floats:
            below = stdtr(degrees, (values[column] - location) / scale)
            continuous = np.bincount(column, self.weights[component] * below, len(values))
            return np.asarray(continuous + atom * (values >= 0))

        own_quantiles = means + sds * t_scale * stdtrit(degrees, probability)
        low, high = own_quantiles.min(axis=0), own_quantiles.max(axis=0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            too_low = cdf(middle) < probability
            low = np.where(too_low, middle, low)
            high = np.where(too_low, high, middle)
        through_zero = cdf(np.zeros_like(low))
        on_atom = (through_zero - atom <= probability) & (probability <= through_zero)
        return np.where(on_atom & (atom > 0), 0.0, high)

    def linear_predictor(self, columns: Ints, origin: Floats) -> tuple[LinearPredictor, Floats]:
        """Return the mean predictor of a block's rows, and the covariance of its `vector`.

        `columns` are the places of the model's columns in the block, and `origin` is the block's.
        """
        fit, size = self.average, len(origin)
        slope_places = columns[fit.columns]
        places = np.append(slope_places, size - 1)
        to_origin = np.append(origin[slope_places] - self.centre[fit.columns], 1)
        mean = np.zeros(size)
        mean[slope_places] = fit.mean
        mean[-1] = to_origin @ np.append(fit.mean, fit.centred_intercept)
        joint = fit.joint(self.intercept_weight)
        joint[-1] = to_origin @ joint  # only the intercept changes
        joint[:, -1] = joint @ to_origin
        covariance = np.zeros((size, size))
        covariance[np.ix_(places, places)] = joint
        return LinearPredictor.from_vector(mean), covariance

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """Draw centred intercepts (count,), slopes (count, all columns) and sigmas (count,).

        The draws are independent. Each picks a model by its weight, and then draws within it.
        """
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        centred_intercept, sigma = np.empty((2, count))
        slopes = np.zeros((count, len(self.centre)))
        for index in np.unique(chosen):
            part, draws = self.components[index], np.flatnonzero(chosen == index)
            standardised, variance = self._draw_standardised(part, len(draws), rng)
            if part.intercept_covariance is None:
                intercept_sd = np.sqrt(part.residual_variance / self.intercept_weight)
                intercept_errors = standardised[:, 0] * intercept_sd
                slope_errors = standardised[:, 1:] @ square_root(part.covariance).T
            else:
                errors = standardised @ square_root(part.joint(self.intercept_weight)).T
                slope_errors, intercept_errors = errors[:, :-1], errors[:, -1]
            centred_intercept[draws] = part.centred_intercept + intercept_errors
            slopes[np.ix_(draws, part.columns)] = part.mean + slope_errors
            sigma[draws] = np.sqrt(variance)
        return centred_intercept, slopes, sigma

    def _draw_standardised(
        self, part: Coefficients, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draw one model's standardised coefficients (count, columns + 1) and sigma^2 (count,).

        Each draw alternates the paper's two full conditionals. Its Gamma(a', b') for sigma^-2 is
        written about the posterior mean of beta, where b' is the marginal rate plus half the
        squared standardised distance of beta.
        """
        size = len(part.columns) + 1
        shape = self.degrees_of_freedom / 2
        rate = part.residual_variance * shape * self._t_scale**2
        variance = np.full(count, part.residual_variance)
        normal = rng.standard_normal((count, size))
        for _ in range(_GIBBS_SWEEPS):
            distance = variance * (normal**2).sum(axis=1)
            variance = (rate + distance / 2) / rng.gamma(shape + size / 2, size=count)
            normal = rng.standard_normal((count, size))
        if self.clusters:
            degrees = self.clusters - 1
            return normal / np.sqrt(rng.chisquare(degrees, (count, 1)) / degrees), variance
        return normal * np.sqrt(variance / part.residual_variance)[:, None], variance

"""Posteriors: over models, over coefficients, and the summaries and draws that they give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import stdtr, stdtrit

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.block import LinearPredictor
from dcbms.stats.covariance.residual_quantiles import ResidualQuantiles

LISTED_MODELS = 4096
"""The most models that a search reports."""

OMITTED_MASS = 1e-9
"""A search stops listing models once those left out hold less probability than this."""


@dataclass(frozen=True)
class Coefficients:
    """Posterior moments of a fit `offset + (x - centre) @ slopes`, on the columns' own scale.

    Classically the offset is independent of the slopes, with the variance noise / (total weight
    of the rows). Otherwise `offset_covariance` has its covariance with each, and then its variance.
    """

    columns: Ints  # the slopes of all other columns are exactly zero
    mean: Floats
    covariance: Floats
    centred_intercept: float
    residual_variance: float  # E[sigma^2]
    intercept_covariance: Floats | None = None

    def joint(self, offset_weight: float) -> Floats:
        """The covariance of the slopes and then the offset."""
        joint = np.zeros((len(self.mean) + 1,) * 2)
        joint[:-1, :-1], joint[-1, -1] = self.covariance, self.residual_variance / offset_weight
        if self.intercept_covariance is not None:
            joint[-1] = joint[:, -1] = self.intercept_covariance
        return joint

    def with_joint(self, joint: Floats) -> "Coefficients":
        joint = (joint + joint.T) / 2
        return replace(self, covariance=joint[:-1, :-1], intercept_covariance=joint[-1])

    def over(self, columns: Ints) -> "Coefficients":
        """The same posterior, written out over these ascending columns."""
        _, mine, theirs = np.intersect1d(self.columns, columns, return_indices=True)
        mean, covariance = np.zeros(len(columns)), np.zeros((len(columns), len(columns)))
        mean[theirs] = self.mean[mine]
        covariance[np.ix_(theirs, theirs)] = self.covariance[np.ix_(mine, mine)]
        return replace(self, columns=columns, mean=mean, covariance=covariance)

    def slopes(self, columns: int) -> Floats:
        slopes = np.zeros(columns)
        slopes[self.columns] = self.mean
        return slopes


def averaged(parts: Sequence[Coefficients], weights: Floats) -> Coefficients:
    """The moments of a mixture: the paper's BMA mean and variance."""
    weights = weights / weights.sum()
    columns = np.unique(np.concatenate([part.columns for part in parts]))
    means, within = np.zeros((len(parts), len(columns))), np.zeros((len(columns), len(columns)))
    for mean, part, weight in zip(means, parts, weights, strict=True):
        places = np.searchsorted(columns, part.columns)
        mean[places] = part.mean
        within[np.ix_(places, places)] += weight * part.covariance
    mean = weights @ means
    between = (means - mean).T @ ((means - mean) * weights[:, None])
    offset, noise = weights @ np.array(
        [(part.centred_intercept, part.residual_variance) for part in parts]
    )
    average = Coefficients(columns, mean, within + between, float(offset), float(noise))
    if parts[0].intercept_covariance is None:
        return average
    apart = np.array([part.centred_intercept for part in parts]) - offset
    with_offset = np.append((weights * apart) @ (means - mean), weights @ apart**2)
    for part, weight in zip(parts, weights, strict=True):
        places = np.append(np.searchsorted(columns, part.columns), -1)
        with_offset[places] += weight * np.asarray(part.intercept_covariance)
    return replace(average, intercept_covariance=with_offset)


@dataclass(frozen=True)
class Convergence:
    """Diagnostics of a sampler, by term."""

    chains: int
    draws: int  # in each chain, after warm-up
    r_hat: Floats
    error: Floats  # Monte Carlo standard error of the inclusion probability

    R_HAT_LIMIT = 1.05
    ERROR_LIMIT = 0.025

    @property
    def converged(self) -> bool:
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
        return max(1 - float(self.probability.sum()), 0.0)


def best_first(probability: Floats) -> Ints:
    """Indices of the models that matter."""
    order = np.flatnonzero(probability > 0)
    if len(order) > LISTED_MODELS:
        order = order[np.argpartition(-probability[order], LISTED_MODELS)[:LISTED_MODELS]]
    order = order[np.lexsort((order, -probability[order]))]
    return order[: np.searchsorted(np.cumsum(probability[order]), 1 - OMITTED_MASS) + 1]


def representatives(probability: Floats, most: int) -> tuple[Ints, Floats]:
    """At most `most` models with weights that stand for all of them.

    The best half keep their own weights; a systematic sample carries the weight of the rest.
    """
    if len(probability) <= most:
        return np.arange(len(probability)), probability / probability.sum()
    head, picks = most // 2, most - most // 2
    tail = np.cumsum(probability[head:])
    points = (np.arange(picks) + 0.5) / picks * tail[-1]
    picked, times = np.unique(head + np.searchsorted(tail, points), return_counts=True)
    weights = np.append(probability[:head], times * tail[-1] / picks)
    return np.append(np.arange(head), picked), weights / weights.sum()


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
    clusters: int | None = (
        None  # of clustered errors: coefficients are then t with one fewer degrees
    )
    residual_quantiles: ResidualQuantiles | None = (
        None  # the noise of a new row, if it is not normal
    )
    dispensable: tuple[int, ...] = ()  # the terms that a prediction can do without
    empty_columns: tuple[int, ...] = ()  # the scanned columns of levels and cells that had no row

    def half_width(self, coverage: float) -> float:
        """Half the width of a central interval, in standard deviations."""
        return float(stdtrit(self.degrees_of_freedom, (1 + coverage) / 2)) * self._t_scale

    def coefficient_half_width(self, coverage: float) -> float:
        """The same for a combination of the coefficients."""
        degrees, scale = self._coefficient_law
        return float(stdtrit(degrees, (1 + coverage) / 2)) * scale

    @property
    def _t_scale(self) -> float:
        return float(np.sqrt(1 - 2 / self.degrees_of_freedom)) if self.bayesian else 1.0

    @property
    def _coefficient_law(self) -> tuple[float, float]:
        """The degrees of freedom of a coefficient's t, and its scale in standard deviations."""
        return (
            (self.clusters - 1, 1.0) if self.clusters else (self.degrees_of_freedom, self._t_scale)
        )

    def marginals(self, part: Coefficients) -> tuple[Floats, Floats]:
        """Means and standard deviations of the intercept, then of every column's slope."""
        centre = self.centre[part.columns]
        mean, variance = np.zeros((2, len(self.centre) + 1))
        mean[0] = part.centred_intercept - centre @ part.mean
        to_zero = np.append(-centre, 1)
        variance[0] = to_zero @ part.joint(self.intercept_weight) @ to_zero
        mean[1 + part.columns], variance[1 + part.columns] = part.mean, np.diag(part.covariance)
        return mean, np.sqrt(np.maximum(variance, 0))

    @cached_property
    def _each_marginal(self) -> Floats:
        return np.array([self.marginals(part) for part in self.components]).swapaxes(0, 1)

    def quantile(self, probability: float) -> Floats:
        """The mixture's quantile for the intercept and each slope, by bisection."""
        (means, sds), (degrees, t_scale) = self._each_marginal, self._coefficient_law
        each = means + sds * t_scale * stdtrit(degrees, probability)
        low, high = each.min(axis=0), each.max(axis=0)
        part, column = np.nonzero(sds > 0)
        centre, scale = means[part, column], sds[part, column] * t_scale
        at_zero = self.weights @ (sds == 0)

        def below(values: Floats) -> Floats:
            mass = stdtr(degrees, (values[column] - centre) / scale)
            spread = np.bincount(column, self.weights[part] * mass, len(values))
            return np.asarray(spread + at_zero * (values >= 0))

        through_zero = below(np.zeros_like(low))
        on_atom = (through_zero - at_zero <= probability) & (probability <= through_zero)
        for _ in range(30):
            middle = (low + high) / 2
            short = below(middle) < probability
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.where(on_atom & (at_zero > 0), 0.0, high)

    def linear_predictor(self, columns: Ints, origin: Floats) -> tuple[LinearPredictor, Floats]:
        """The mean and covariance of the vector, which multiplies a block's row [X - origin, 1].

        `columns` are the places of the model's columns in the block.
        """
        fit, size = self.average, len(origin)
        places = np.append(columns[fit.columns], size - 1)
        to_origin = np.eye(len(places))
        to_origin[-1, :-1] = origin[places[:-1]] - self.centre[fit.columns]
        mean, covariance = np.zeros(size), np.zeros((size, size))
        mean[places] = to_origin @ np.append(fit.mean, fit.centred_intercept)
        covariance[np.ix_(places, places)] = (
            to_origin @ fit.joint(self.intercept_weight) @ to_origin.T
        )
        return LinearPredictor.from_vector(mean), covariance

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """Independent draws of the offset (count,), slopes (count, columns) and sigma (count,).

        Each draw picks a model, then alternates the paper's two full conditionals. Its
        Gamma(a', b') for sigma^-2 is written about the posterior mean of beta, where b' is the
        marginal rate plus half the squared standardised distance of beta.
        """
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        offset, sigma = np.empty((2, count))
        slopes = np.zeros((count, len(self.centre)))
        shape = self.degrees_of_freedom / 2
        for index in np.unique(chosen):
            part, rows = self.components[index], np.flatnonzero(chosen == index)
            rate = part.residual_variance * shape * self._t_scale**2
            size = len(part.columns) + 1
            variance = np.full(len(rows), part.residual_variance)
            normal = rng.standard_normal((len(rows), size))
            for _ in range(_GIBBS_SWEEPS):
                distance = variance * (normal**2).sum(axis=1)
                variance = (rate + distance / 2) / rng.gamma(shape + size / 2, size=len(rows))
                normal = rng.standard_normal((len(rows), size))
            step = normal * np.sqrt(variance / part.residual_variance)[:, None]
            if self.clusters:
                step = normal / np.sqrt(
                    rng.chisquare(self.clusters - 1, (len(rows), 1)) / (self.clusters - 1)
                )
            if part.intercept_covariance is None:
                offset_sd = np.sqrt(part.residual_variance / self.intercept_weight)
                step = np.column_stack(
                    [step[:, 1:] @ _root(part.covariance).T, step[:, 0] * offset_sd]
                )
            else:
                step = step @ _root(part.joint(self.intercept_weight)).T
            offset[rows] = part.centred_intercept + step[:, -1]
            slopes[np.ix_(rows, part.columns)] = part.mean + step[:, :-1]
            sigma[rows] = np.sqrt(variance)
        return offset, slopes, sigma


_GIBBS_SWEEPS = 20  # each sweep at least halves what remains of the start


def _root(covariance: Floats) -> Floats:
    """A square root that works for singular matrices and for columns in any units."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return np.asarray(scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)))

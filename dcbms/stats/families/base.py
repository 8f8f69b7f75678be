"""The binomial and Poisson families, with their canonical links.

A row's log likelihood is mass * (y * eta - cumulant(eta)), where y is a share of trials or a count.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit, xlogy

from dcbms.arrays import Bools, Floats
from dcbms.stats.block import Block

LEAST_VARIANCE = 1e-10
"""Keeps the working target finite. It changes no gradient, and so does not move the mode."""

_LARGEST_LOG_COUNT = 200.0


@dataclass(frozen=True)
class Observations:
    """The outcomes of a block's rows, as a likelihood needs them. All arrays are (rows,)."""

    values: Floats  # y
    mass: Floats  # the row's weight, times its trials
    shift: Floats  # the log of the exposure, which is added to eta


class Family(ABC):
    name: str
    ratio: str  # what the exponential of a coefficient is a ratio of

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The inverse link."""

    @abstractmethod
    def link(self, mean: float) -> float: ...

    @abstractmethod
    def cumulant(self, eta: Floats) -> Floats: ...

    @abstractmethod
    def variance(self, mean: Floats) -> Floats:
        """That of y for a mass of 1, which is also the slope of `mean`."""

    @abstractmethod
    def possible(self, counts: Floats, sizes: Floats) -> Bools:
        """Which counts can be those of these trials or exposures."""

    @abstractmethod
    def observed(self, counts: Floats, sizes: Floats, weights: Floats) -> Observations: ...

    @abstractmethod
    def saturated(self, values: Floats) -> Floats:
        """The log likelihood, for a mass of 1, of a mean that equals y."""

    def observations(self, block: Block) -> Observations:
        """Blank rows have no mass."""
        counts, sizes = np.asarray(block.response)
        weights = block.ones if block.weights is None else block.weights
        return self.observed(counts, np.where(sizes > 0, sizes, 1), weights)

    def log_likelihoods(self, seen: Observations, eta: Floats) -> Floats:
        """Each row's, less that of the saturated model: minus half of its deviance."""
        return seen.mass * (seen.values * eta - self.cumulant(eta) - self.saturated(seen.values))

    def working(self, block: Block, line: Floats, origin: float) -> Block:
        """The rows whose weighted least squares is a Newton step from `line` (columns + 1,).

        The block's target is overwritten by the working one, less `origin`.
        """
        seen, eta = self.observations(block), block.dot(line[:-1]) + line[-1]
        mean = self.mean(eta + seen.shift)
        variance = np.maximum(self.variance(mean), LEAST_VARIANCE)
        block.target[:] = (eta - origin + (seen.values - mean) / variance) * block.ones
        return replace(block, weights=seen.mass * variance, response=None)


class Binomial(Family):
    name, ratio = "binomial", "odds"

    def mean(self, eta: Floats) -> Floats:
        return np.asarray(expit(eta))

    def link(self, mean: float) -> float:
        return float(logit(mean))

    def cumulant(self, eta: Floats) -> Floats:
        return np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def possible(self, counts: Floats, sizes: Floats) -> Bools:
        return np.asarray((counts >= 0) & (counts <= sizes) & (counts == np.rint(counts)))

    def observed(self, counts: Floats, sizes: Floats, weights: Floats) -> Observations:
        return Observations(counts / sizes, weights * sizes, np.zeros(len(counts)))

    def saturated(self, values: Floats) -> Floats:
        return np.asarray(xlogy(values, values) + xlogy(1 - values, 1 - values))


class Poisson(Family):
    name, ratio = "poisson", "rate"

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, _LARGEST_LOG_COUNT))

    def link(self, mean: float) -> float:
        return float(np.log(mean))

    def cumulant(self, eta: Floats) -> Floats:
        return np.asarray(self.mean(eta) * (1 + np.maximum(eta - _LARGEST_LOG_COUNT, 0)))

    def variance(self, mean: Floats) -> Floats:
        return mean

    def possible(self, counts: Floats, sizes: Floats) -> Bools:
        return np.asarray((counts >= 0) & (counts == np.rint(counts)))

    def observed(self, counts: Floats, sizes: Floats, weights: Floats) -> Observations:
        return Observations(counts, weights, np.log(sizes))

    def saturated(self, values: Floats) -> Floats:
        return np.asarray(xlogy(values, values) - values)


FAMILIES: dict[str, Family] = {"binomial": Binomial(), "poisson": Poisson()}

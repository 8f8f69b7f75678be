"""Link functions g, which tie a row's mean mu to its linear predictor: eta = g(mu)."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit

from dcbms.arrays import Floats


class Link(ABC):
    """A link function, its inverse, and the slope of that inverse."""

    multiplicative: ClassVar[bool]
    """Whether exp(coefficient) is a ratio, as of two odds or two rates."""

    @abstractmethod
    def __call__(self, mean: Floats) -> Floats:
        """Return eta = g(mu)."""

    @abstractmethod
    def inverse(self, eta: Floats) -> Floats:
        """Return the mean of each row."""

    @abstractmethod
    def mean_slope(self, mean: Floats) -> Floats:
        """Return d mu / d eta = 1 / g'(mu), at these means."""


class Identity(Link):
    """The link eta = mu."""

    multiplicative = False

    def __call__(self, mean: Floats) -> Floats:
        return mean

    def inverse(self, eta: Floats) -> Floats:
        return eta

    def mean_slope(self, mean: Floats) -> Floats:
        return np.ones_like(mean)


class Logit(Link):
    """The link eta = log(mu / (1 - mu))."""

    multiplicative = True

    def __call__(self, mean: Floats) -> Floats:
        return np.asarray(logit(mean))

    def inverse(self, eta: Floats) -> Floats:
        return np.asarray(expit(eta))

    def mean_slope(self, mean: Floats) -> Floats:
        return mean * (1 - mean)


class Log(Link):
    """The link eta = log(mu)."""

    multiplicative = True

    LARGEST_ETA = 200.0
    """The mean stops changing beyond plus or minus this, so that its square is a double."""

    def __call__(self, mean: Floats) -> Floats:
        return np.log(mean)

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(np.clip(eta, -self.LARGEST_ETA, self.LARGEST_ETA))

    def mean_slope(self, mean: Floats) -> Floats:
        return mean

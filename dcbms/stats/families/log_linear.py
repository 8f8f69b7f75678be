"""What the families of counts and amounts share: the log link, with a size as an exposure."""

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.families.base import Family
from dcbms.stats.families.links import Log


class LogLinear(Family):
    """A family whose mean is mu = exp(eta), and whose target is never negative."""

    link = Log()
    predicts_with_size = True
    simulated_effect_scale = 0.2

    def saturated(self, response: Floats) -> Floats:
        positive = response > 0  # at y = 0 the limit is 0
        eta = np.log(np.where(positive, response, 1))
        return np.where(positive, response * self.natural_parameter(eta) - self.cumulant(eta), 0)

    def in_support(self, target: Floats, sizes: Floats) -> Bools:
        return target >= 0

    def observed_information(self, response: Floats, mean: Floats) -> Floats:
        """Differentiate the score (y - mu) * mu / V. The result is never negative."""
        variance = self.variance(mean)
        variance_slope, _ = self.variance_derivatives(mean)
        elasticity = mean * variance_slope / variance
        return np.maximum(mean / variance * (mean + (response - mean) * (elasticity - 1)), 0)


def power_integral(eta: Floats, exponent: float) -> Floats:
    """Return the integral of mu^exponent over eta: exp(exponent * eta) / exponent, or else eta.

    Where that would overflow it goes on as a straight line, so a likelihood never stops falling.
    """
    if not exponent:
        return eta
    power = exponent * eta
    capped = np.minimum(power, Log.LARGEST_ETA)
    return np.asarray(np.exp(capped) * (1 + (power - capped)) / exponent)

"""The Tweedie family, for amounts that are often exactly zero, such as a policy's total claims.

With mu = exp(eta) and a power p from 1 to 2: theta = mu^(1 - p) / (1 - p), b = mu^(2 - p) / (2 - p)
and V = mu^p. Between the ends, the target is the sum of a Poisson number of gamma amounts. At the
ends it is a multiple of a Poisson count, and a gamma amount. The density is an infinite series, but
the part of it that depends on mu is not, so models are compared by their deviance.
"""

from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.families.base import Wording
from dcbms.stats.families.log_linear import LogLinear, power_integral


@dataclass(frozen=True)
class Tweedie(LogLinear):
    """Tweedie regression with a given power."""

    name = "tweedie"
    wording = Wording(
        fit="A Tweedie fit",
        mean="amount",
        support="numbers from 0 (above 0 if `tweedie_power` is 2)",
        equation="log E(y) = {}",
        effect_scale="log mean",
        ratio="mean",
        variance="{dispersion} * mean^{power}",
    )
    canonical = False
    estimates_dispersion = True

    power: float = 1.5

    def natural_parameter(self, eta: Floats) -> Floats:
        return power_integral(eta, 1 - self.power)

    def cumulant(self, eta: Floats) -> Floats:
        return power_integral(eta, 2 - self.power)

    def variance(self, mean: Floats) -> Floats:
        return np.asarray(mean**self.power)

    def variance_derivatives(self, mean: Floats) -> tuple[Floats, Floats]:
        slope = self.power * mean ** (self.power - 1)
        return slope, (self.power - 1) * slope / mean

    def in_support(self, target: Floats, sizes: Floats) -> Bools:
        return target >= 0 if self.power < 2 else target > 0

    def simulate(self, mean: Floats, rng: np.random.Generator) -> Floats:
        power = self.power
        if power == 1:
            return rng.poisson(mean).astype(float)
        if power == 2:
            return rng.exponential(mean)
        amounts = rng.poisson(mean ** (2 - power) / (2 - power))
        return rng.gamma(amounts * (2 - power) / (power - 1), (power - 1) * mean ** (power - 1))

"""The Poisson family, for counts, and by quasi-likelihood for rates.

With mu = exp(eta): theta = eta, b = mu, and V = mu.
"""

import numpy as np

from dcbms.arrays import Floats
from dcbms.stats.families.base import Wording
from dcbms.stats.families.log_linear import LogLinear, power_integral


class Poisson(LogLinear):
    """Poisson regression."""

    name = "poisson"
    wording = Wording(
        fit="A Poisson fit",
        mean="count",
        support="numbers from 0",
        equation="log E(y) = {}",
        effect_scale="log rate",
        ratio="rate",
    )

    def natural_parameter(self, eta: Floats) -> Floats:
        return eta

    def cumulant(self, eta: Floats) -> Floats:
        return power_integral(eta, 1)

    def variance(self, mean: Floats) -> Floats:
        return mean

    def variance_derivatives(self, mean: Floats) -> tuple[Floats, Floats]:
        return np.ones_like(mean), np.zeros_like(mean)

    def simulate(self, mean: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(mean).astype(float)

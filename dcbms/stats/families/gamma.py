"""The gamma family, for positive amounts whose spread grows in proportion to their mean.

With mu = exp(eta): theta = -1 / mu, b = log mu, and V = mu^2. The dispersion is the square of the
coefficient of variation. The canonical link, 1 / mu, is not offered: it can give negative means.
"""

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.families.base import Wording
from dcbms.stats.families.log_linear import LogLinear, power_integral


class Gamma(LogLinear):
    """Gamma regression."""

    name = "gamma"
    wording = Wording(
        fit="A gamma fit",
        mean="amount",
        support="numbers above 0",
        remedy="family='tweedie' takes zeros, and family='gaussian' any number.",
        equation="log E(y) = {}",
        effect_scale="log mean",
        ratio="mean",
        variance="{dispersion} * mean^2",
    )
    canonical = False
    estimates_dispersion = True

    def natural_parameter(self, eta: Floats) -> Floats:
        return power_integral(eta, -1)

    def cumulant(self, eta: Floats) -> Floats:
        return eta

    def variance(self, mean: Floats) -> Floats:
        return mean**2

    def variance_derivatives(self, mean: Floats) -> tuple[Floats, Floats]:
        return 2 * mean, np.full_like(mean, 2)

    def in_support(self, target: Floats, sizes: Floats) -> Bools:
        return target > 0

    def simulate(self, mean: Floats, rng: np.random.Generator) -> Floats:
        return rng.exponential(mean)

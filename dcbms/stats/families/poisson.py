"""The Poisson family with the log link, for counts.

The log of a row's exposure is its offset. With mu = exp(eta): theta = eta, b = mu, and V = mu.
"""

import numpy as np
from scipy.special import xlogy

from dcbms.arrays import Bools, Floats
from dcbms.stats.families.base import Family, Wording
from dcbms.stats.families.links import Log


class Poisson(Family):
    """Poisson regression."""

    name = "poisson"
    link = Log()
    wording = Wording(
        fit="A Poisson fit",
        mean="count",
        support="whole numbers from 0",
        equation="log E(y) = {}",
        effect_scale="log rate",
        ratio="rate",
    )
    predicts_with_size = True
    simulated_effect_scale = 0.2

    def natural_parameter(self, eta: Floats) -> Floats:
        return eta

    def cumulant(self, eta: Floats) -> Floats:
        # Where the link holds the mean constant, b goes on as a straight line, so b' is still mu.
        return np.asarray(self.link.inverse(eta) * (1 + np.maximum(eta - Log.LARGEST_ETA, 0)))

    def saturated(self, response: Floats) -> Floats:
        return np.asarray(xlogy(response, response) - response)

    def variance(self, mean: Floats) -> Floats:
        return mean

    def in_support(self, target: Floats, sizes: Floats) -> Bools:
        return np.asarray((target >= 0) & (target == np.rint(target)))

    def simulate(self, mean: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(mean).astype(float)

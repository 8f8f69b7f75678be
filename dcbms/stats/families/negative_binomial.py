"""The negative binomial family, for counts that vary more than Poisson's law allows.

With mu = exp(eta): theta = log(mu / (1 + alpha mu)), b = log(1 + alpha mu) / alpha, and
V = mu + alpha mu^2. At alpha = 0 it is the Poisson family. For a given alpha it is an exponential
dispersion model, so IRLS and the estimation of alpha take turns, as in R's `glm.nb`. Its `theta` is
1 / alpha.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betaln

from dcbms.arrays import Floats
from dcbms.stats.families.base import Observations, Wording
from dcbms.stats.families.log_linear import LogLinear, power_integral

_NO_EXCESS = 1e-4  # of the Poisson variance, at the largest mean
_LARGEST_ALPHA = 1e6


@dataclass(frozen=True)
class NegativeBinomial(LogLinear):
    """Negative binomial regression (NB2)."""

    name = "negative-binomial"
    canonical = False
    wording = Wording(
        fit="A negative binomial fit",
        mean="count",
        support="numbers from 0",
        equation="log E(y) = {}",
        effect_scale="log rate",
        ratio="rate",
        variance="mean + {alpha} * mean^2",
    )

    alpha: float = 0.5  # where its estimation starts, and that of a simulated table

    def natural_parameter(self, eta: Floats) -> Floats:
        if not self.alpha:
            return eta
        return np.asarray(-np.logaddexp(np.log(self.alpha), -eta))

    def cumulant(self, eta: Floats) -> Floats:
        if not self.alpha:
            return power_integral(eta, 1)
        return np.asarray(np.logaddexp(0, np.log(self.alpha) + eta) / self.alpha)

    def variance(self, mean: Floats) -> Floats:
        return mean + self.alpha * mean**2

    def variance_derivatives(self, mean: Floats) -> tuple[Floats, Floats]:
        return 1 + 2 * self.alpha * mean, np.full_like(mean, 2 * self.alpha)

    def simulate(self, mean: Floats, rng: np.random.Generator) -> Floats:
        if self.alpha:
            mean = rng.gamma(1 / self.alpha, self.alpha * mean)
        return rng.poisson(mean).astype(float)

    def reported_dispersion(self, pearson: float) -> float:
        return self.alpha

    @property
    def fallback(self) -> str | None:
        if self.alpha:
            return None
        return "The counts vary no more than Poisson's law allows, so this is a Poisson fit."

    def fitted_to(self, rows: Observations, eta: Floats, least_gain: float) -> Self | None:
        """Estimate alpha by maximum likelihood. It is zero if no larger value is likelier."""
        from scipy.optimize import minimize_scalar

        mean = self.link.inverse(eta)
        weights = rows.prior_weights / rows.prior_weights.mean()
        least_alpha = min(_NO_EXCESS / mean.max(), _NO_EXCESS)

        def loss(log_alpha: float) -> float:
            return -float(weights @ _log_probability(rows.response, mean, np.exp(log_alpha)))

        bounds = np.log(least_alpha), np.log(_LARGEST_ALPHA)
        best = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-7})
        # The derivative of the log likelihood at alpha = 0 is half of this.
        excess = weights @ ((rows.response - mean) ** 2 - rows.response)
        alpha = float(np.exp(best.x)) if excess > 0 or best.fun < loss(bounds[0]) - 1 else 0.0
        gain = loss(np.log(max(self.alpha, least_alpha))) - best.fun
        return None if alpha == self.alpha or gain < least_gain else replace(self, alpha=alpha)


def _log_probability(counts: Floats, mean: Floats, alpha: float) -> Floats:
    """Return each count's log probability, with the binomial coefficient as a beta function."""
    size = 1 / alpha
    log_coefficient = -betaln(size, counts + 1) - np.log(size + counts)
    return np.asarray(
        log_coefficient - size * np.log1p(mean / size) - counts * np.log1p(size / mean)
    )

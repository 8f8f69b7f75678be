"""The distribution of a new row's target, given the mean and variance of its linear prediction."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from dcbms.arrays import Floats
from dcbms.stats.covariance.residual_quantiles import ResidualQuantiles
from dcbms.stats.families.base import Family
from dcbms.stats.posterior import Posterior


@dataclass(frozen=True)
class PredictiveLaw:
    """Student's t, or the residuals' own quantiles. Arrays are (rows,) unless said otherwise."""

    noise: float  # sigma^2, for a row of weight 1
    bands: ResidualQuantiles | None
    coverage: float
    half_width: float  # of Student's interval, in standard deviations
    function: str | None  # "log" or "log1p", if the fit is of that of the target

    @classmethod
    def of(cls, posterior: Posterior, coverage: float, function: str | None) -> "PredictiveLaw":
        half_width = posterior.half_width(coverage)
        return cls(
            posterior.average.residual_variance,
            posterior.residual_quantiles,
            coverage,
            half_width,
            function,
        )

    def on_own_scale(self, values: Floats) -> Floats:
        """Values on the scale of the fit, taken back to that of the target."""
        if self.function is None:
            return values
        return np.exp(values) if self.function == "log" else np.expm1(values)

    def summary(self, mean: Floats, variance: Floats, weights: Floats) -> list[Floats]:
        """The target's mean, its standard deviation, and the two ends of its interval."""
        if self.bands is None:
            sd = np.sqrt(variance + self.noise / weights)
            ends, log_mean = [mean + sign * self.half_width * sd for sign in (-1, 1)], sd**2 / 2
        else:
            noise = self.bands.sd(mean) ** 2 / weights
            sd, score = np.sqrt(variance + noise), ndtri((1 + self.coverage) / 2)
            widening = sd / np.sqrt(np.maximum(noise, 1e-300))
            ends = [
                mean
                + self.bands.quantile(mean, np.array(sign * score), widening) / np.sqrt(weights)
                for sign in (-1, 1)
            ]
            log_mean = self.bands.log_mean(mean)
        if self.function is None:
            return [mean, sd, *ends]
        lognormal_sd = np.exp(mean + log_mean) * np.sqrt(np.expm1(sd**2))
        return [self.on_own_scale(mean + log_mean), lognormal_sd, *map(self.on_own_scale, ends)]

    def draws(
        self, mean: Floats, means: Floats, sigma: Floats, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        """New targets (draws, rows), from draws of the linear predictions and of sigma (draws,)."""
        scores = rng.standard_normal(means.shape)
        noise = scores * sigma[:, None] if self.bands is None else self.bands.quantile(mean, scores)
        return self.on_own_scale(means + noise / np.sqrt(weights))


@dataclass(frozen=True)
class MeanLaw:
    """The posterior of a probability or an expected count, whose linear prediction is normal."""

    family: Family
    half_width: float  # of the interval, in standard deviations

    def summary(self, mean: Floats, variance: Floats, shift: Floats) -> list[Floats]:
        """The estimate, its standard deviation, and the two ends of its interval."""
        sd, value = np.sqrt(variance), self.family.mean(mean + shift)
        ends = [self.family.mean(mean + shift + sign * self.half_width * sd) for sign in (-1, 1)]
        return [value, self.family.variance(value) * sd, *ends]

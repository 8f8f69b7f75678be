"""The Gaussian family with the identity link, for amounts.

With mu = eta: theta = eta, b = eta^2 / 2, V = 1, and the dispersion is sigma^2. The log likelihood
is quadratic, so the rows are their own working rows, and one scan is enough. Unlike the other
families, it predicts a new row's target, with its noise, and not only the target's mean.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from dcbms.arrays import Bools, Floats
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.families.base import (
    Family,
    Observations,
    Predictions,
    PredictiveDistribution,
    Wording,
)
from dcbms.stats.families.links import Identity
from dcbms.stats.posterior import Posterior
from dcbms.stats.residuals import ResidualQuantiles


class Gaussian(Family):
    """The normal linear model."""

    name = "gaussian"
    link = Identity()
    wording = Wording(
        fit="A linear fit",
        mean="amount",
        support="any numbers",
        equation="y = {} + N(0, 1)",
        effect_scale="prediction",
        loss="error",
        impossible="",
        classical_noise="equal noise",
        robust_noise="unequal noise",
    )
    quadratic = True
    estimates_dispersion = True
    takes_logged_target = True

    def natural_parameter(self, eta: Floats) -> Floats:
        return eta

    def cumulant(self, eta: Floats) -> Floats:
        return eta**2 / 2

    def saturated(self, response: Floats) -> Floats:
        return response**2 / 2

    def variance(self, mean: Floats) -> Floats:
        return np.ones_like(mean)

    def variance_derivatives(self, mean: Floats) -> tuple[Floats, Floats]:
        return np.zeros_like(mean), np.zeros_like(mean)

    def in_support(self, target: Floats, sizes: Floats) -> Bools:
        return np.ones(len(target), bool)

    def simulate(self, mean: Floats, rng: np.random.Generator) -> Floats:
        return np.asarray(mean + rng.standard_normal(len(mean)))

    def set_response_aside(
        self, block: Block, sizes: Floats | None, usual_exposure: float | None
    ) -> Block:
        """Take any offset out of the target. No copy is kept, since nothing overwrites that."""
        if block.offset is not None:
            block.target[:] -= block.offset
        return block

    def observations(self, block: Block, origin: float) -> Observations:
        weights = block.ones if block.weights is None else block.weights
        offset = np.zeros(len(block)) if block.offset is None else block.offset
        return Observations(block.target + origin + offset, weights, offset)

    def unit_deviance(self, response: Floats, eta: Floats) -> Floats:
        """Return the squared residuals. The general formula would lose their digits."""
        return (response - eta) ** 2

    def working_rows(
        self,
        block: Block,
        predictor: LinearPredictor,
        origin: float,
        variance: Floats | None = None,
    ) -> Block:
        """Return the block itself, since z = eta + (y - eta) is y."""
        return block

    def sample_metrics(self, rows: Observations, eta: Floats) -> dict[str, Any] | None:
        return None

    def loss_reduction(self, deviance_left: float) -> float:
        """Return the fall in the root mean square error."""
        return float(1 - np.sqrt(max(deviance_left, 0)))

    def predictive_distribution(
        self, posterior: Posterior, coverage: float, usual_weight: float, transform: str | None
    ) -> PredictiveDistribution:
        return _NewTarget(
            residual_variance=posterior.average.residual_variance,
            quantiles=posterior.residual_quantiles,
            coverage=coverage,
            half_width=posterior.half_width(coverage),
            usual_weight=usual_weight,
            transform=transform,
        )


@dataclass(frozen=True)
class _NewTarget(PredictiveDistribution):
    """The distribution of a new row's target: Student's t, or the fit's own residuals' quantiles.

    A fit of log(y) is reported on the scale of y. Its mean is then exp(eta) times the mean of
    exp(residual), which is Duan's smearing estimate, or exp(sd^2 / 2) for normal residuals.
    """

    residual_variance: float  # sigma^2, for a row of weight 1
    quantiles: ResidualQuantiles | None  # None if the residuals are taken to be normal
    coverage: float
    half_width: float  # of Student's interval, in standard deviations
    usual_weight: float
    transform: str | None  # "log" or "log1p"

    def summarise(
        self, rows: Observations, eta: Floats, variance: Floats, of_levels: Floats | None = None
    ) -> Predictions:
        weights = self._weights(rows)
        if self.quantiles is None:
            sd = np.sqrt(variance + self.residual_variance / weights)
            below, above = -self.half_width * sd, self.half_width * sd
            log_smearing = sd**2 / 2
        else:
            noise_variance = self.quantiles.sd(eta) ** 2 / weights
            sd = np.sqrt(variance + noise_variance)
            widening = sd / np.sqrt(np.maximum(noise_variance, 1e-300))
            z_score = ndtri((1 + self.coverage) / 2)
            below = self.quantiles.quantile(eta, np.array(-z_score), widening) / np.sqrt(weights)
            above = self.quantiles.quantile(eta, np.array(z_score), widening) / np.sqrt(weights)
            log_smearing = self.quantiles.log_mean(eta) + (
                0 if of_levels is None else of_levels / 2
            )
        eta = eta + rows.offset
        if self.transform is None:
            return Predictions(eta, sd, eta + below, eta + above)
        return Predictions(
            mean=self.to_target_scale(eta + log_smearing),
            sd=np.exp(eta + log_smearing) * np.sqrt(np.expm1(sd**2)),  # that of a lognormal
            lower=self.to_target_scale(eta + below),
            upper=self.to_target_scale(eta + above),
        )

    def draw(
        self,
        rows: Observations,
        eta: Floats,
        eta_draws: Floats,
        sigma_draws: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        z_scores = rng.standard_normal(eta_draws.shape)
        noise: Floats
        if self.quantiles is None:
            noise = z_scores * sigma_draws[:, None]
        else:
            noise = self.quantiles.quantile(eta, z_scores)
        noise = noise / np.sqrt(self._weights(rows))
        return self.to_target_scale(eta_draws + rows.offset + noise)

    def to_target_scale(self, response: Floats) -> Floats:
        if self.transform is None:
            return response
        return np.exp(response) if self.transform == "log" else np.expm1(response)

    def _weights(self, rows: Observations) -> Floats:
        return np.where(rows.prior_weights > 0, rows.prior_weights, self.usual_weight)

"""What every family has in common: the exponential dispersion model.

Up to a term without eta, a row with response y and prior weight w has the log likelihood

    w * (y * theta - b(theta)) / phi,

where theta is the natural parameter, b the cumulant function and phi the dispersion. Its mean is
mu = b'(theta) and its variance phi * V(mu) / w. The link ties mu to the linear predictor eta. It
need not be the canonical one, under which theta = eta, so the slope d theta / d eta =
(d mu / d eta) / V(mu) is carried through every formula. See McCullagh and Nelder (1989), chapter 2.

A family states theta, b, V and its support. The deviance, the working rows of iteratively
reweighted least squares (IRLS), the metrics and the predictions follow from those here. Arrays are
(rows,), and eta includes the offset, unless a docstring says otherwise.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.families.links import Link
from dcbms.stats.posterior import Posterior

_LEAST_INFORMATION = 1e-10
"""This floor keeps the working target finite. It changes no gradient, and so not the mode."""

_TINY = 1e-300
_CALIBRATION_BINS = 10


@dataclass(frozen=True)
class Observations:
    """The targets of a block's rows, as the likelihood takes them."""

    response: Floats  # y: an amount, a count, or a share of the trials
    prior_weights: Floats  # w: the row's weight, times its trials; zero in a blank row
    offset: Floats  # what is added to eta, such as the log of the exposure

    @property
    def total(self) -> float:
        """The weighted sum of the response, such as the number of events."""
        return float(self.prior_weights @ self.response)

    @property
    def exposure(self) -> float:
        """What `total` is out of: the weighted sum of the trials, or of the exposures."""
        return float(self.prior_weights @ np.exp(self.offset))


@dataclass(frozen=True, kw_only=True)
class Wording:
    """The words in which summaries, plots and errors speak of a family."""

    fit: str  # opens a sentence
    mean: str  # what is predicted
    support: str  # the values that a target can have
    equation: str  # the model as a formula, with {} for the linear predictor
    effect_scale: str  # what a term's effect moves
    ratio: str = ""  # what exp(coefficient) is a ratio of, under a multiplicative link
    loss: str = "deviance"  # what `Family.loss_reduction` is a share of
    impossible: str = ", or with a target that the family cannot have"  # why rows are screened out
    classical_noise: str = "the family's own noise"
    robust_noise: str = "noise of their own size"


class Predictions(NamedTuple):
    """Each row's prediction, its standard deviation, and the ends of its interval."""

    mean: Floats
    sd: Floats
    lower: Floats
    upper: Floats


class PredictiveDistribution(ABC):
    """What is known of new rows, given the posterior of their linear predictors.

    Here `eta` is the posterior mean of the linear predictor, and does not include the offset.
    """

    @abstractmethod
    def summarise(self, rows: Observations, eta: Floats, variance: Floats) -> Predictions:
        """Predict rows whose linear predictors have this mean and variance."""

    @abstractmethod
    def draw(
        self,
        rows: Observations,
        eta: Floats,
        eta_draws: Floats,
        sigma_draws: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Draw values (draws, rows), from draws of eta (draws, rows) and of sigma (draws,)."""

    def to_target_scale(self, response: Floats) -> Floats:
        """Put values of the response on the scale of the predictions."""
        return response


@dataclass(frozen=True)
class Family(ABC):
    """A distribution of the target, with its link."""

    name: ClassVar[str]
    link: ClassVar[Link]
    wording: ClassVar[Wording]

    quadratic: ClassVar[bool] = False
    """Whether the log likelihood is quadratic in the coefficients. The moments of one scan then
    hold all of it: there is no IRLS, every prior has a closed form, and residuals are additive."""

    estimates_dispersion: ClassVar[bool] = False
    """Whether phi has a posterior, as sigma^2 does, rather than the value of `dispersion`."""

    bounded: ClassVar[bool] = False
    """Whether the response lies between 0 and 1, so that no possible value is an outlier."""

    takes_labels: ClassVar[bool] = False
    """Whether the target may be any two labels, which stand for 0 and 1."""

    takes_logged_target: ClassVar[bool] = False
    """Whether the target may be `log(y)` or `log1p(y)`."""

    predicts_with_size: ClassVar[bool] = False
    """Whether a row's prediction depends on its size, as a count does on its exposure."""

    simulated_effect_scale: ClassVar[float] = 1.0
    """The factor on the effects of a simulated table that keeps its means ordinary."""

    dispersion: float = 1.0

    # What each family states

    @abstractmethod
    def natural_parameter(self, eta: Floats) -> Floats:
        """Return theta as a function of eta."""

    @abstractmethod
    def cumulant(self, eta: Floats) -> Floats:
        """Return b(theta) as a function of eta."""

    @abstractmethod
    def saturated(self, response: Floats) -> Floats:
        """Return y * theta - b(theta) where the mean equals y, which is its largest value."""

    @abstractmethod
    def variance(self, mean: Floats) -> Floats:
        """Return the variance function V(mu)."""

    @abstractmethod
    def in_support(self, target: Floats, sizes: Floats) -> Bools:
        """Tell which targets are possible with these sizes, which are trials or exposures."""

    @abstractmethod
    def simulate(self, mean: Floats, rng: np.random.Generator) -> Floats:
        """Draw a target for each mean, at a weight and a size of 1."""

    # From the table's values to observations

    def set_response_aside(
        self, target: Floats, sizes: Floats | None, usual_size: float
    ) -> Floats | None:
        """Return a block's `response` (2, rows), and leave in `target` what the screen judges.

        IRLS overwrites a block's target, so the likelihood needs this copy of it and of the sizes.
        The screen is shown NaN for an impossible value. It is shown a target whose size is above
        the usual one scaled down to that size.
        """
        response = np.array([target, np.ones(len(target)) if sizes is None else sizes])
        target[~self.in_support(target, response[1])] = np.nan
        if sizes is not None:
            target /= np.maximum(sizes / usual_size, 1)
        return response

    def observations(self, block: Block, origin: float) -> Observations:
        """Read the observations of a block, from whose target `origin` was subtracted."""
        target, sizes = np.asarray(block.response)
        weights = block.ones if block.weights is None else block.weights
        return self.observe(target, np.where(sizes > 0, sizes, 1), weights)

    def observe(self, target: Floats, sizes: Floats, weights: Floats) -> Observations:
        """Make observations of targets with these sizes. By default a size is an exposure."""
        return Observations(target, weights, np.log(sizes))

    # The likelihood

    def unit_deviance(self, response: Floats, eta: Floats) -> Floats:
        """Return twice the log likelihood that each row lacks of the saturated model's.

        It is for w = 1 and phi = 1.
        """
        kernel = response * self.natural_parameter(eta) - self.cumulant(eta)
        return -2 * (kernel - self.saturated(response))

    def deviance(self, rows: Observations, eta: Floats) -> float:
        """Return the weighted sum of the unit deviances, which is not divided by phi."""
        return float((rows.prior_weights * self.unit_deviance(rows.response, eta)).sum())

    def log_likelihoods(self, rows: Observations, eta: Floats) -> Floats:
        """Return each row's log likelihood, less that of the saturated model."""
        return rows.prior_weights * self.unit_deviance(rows.response, eta) / (-2 * self.dispersion)

    def natural_slope(self, mean: Floats) -> Floats:
        """Return d theta / d eta at these means. A row's score is w * (y - mu) * this / phi."""
        slope = np.maximum(self.link.mean_slope(mean), _TINY)
        return slope / np.maximum(self.variance(mean), _TINY)

    def information(self, mean: Floats, natural_slope: Floats) -> Floats:
        """Return Fisher's information on eta, for w = 1 and phi = 1.

        That is (d mu / d eta) * (d theta / d eta), of which the caller has the second for a score.
        """
        return np.maximum(self.link.mean_slope(mean) * natural_slope, _LEAST_INFORMATION)

    def working_rows(self, block: Block, predictor: LinearPredictor, origin: float) -> Block:
        """Return the rows whose weighted least squares is one step of IRLS from `predictor`.

        Their target is z = eta + score / information, less the offset and `origin`, and it
        overwrites the block's own. Their weights are w * information / phi.
        """
        rows = self.observations(block, origin)
        eta = predictor.eta(block)
        mean = self.link.inverse(eta + rows.offset)
        slope = self.natural_slope(mean)
        information = self.information(mean, slope)
        step = (rows.response - mean) * slope / information
        block.target[:] = (eta - origin + step) * block.ones
        weights = rows.prior_weights * information / self.dispersion
        return replace(block, weights=weights, response=None)

    def starting_eta(self, rows: Observations) -> float:
        """Return the intercept that IRLS starts from. Half an added event keeps it finite."""
        return self.link((rows.total + 0.5) / (rows.exposure + 1))

    def informative_events(self, rows: Observations) -> float:
        """Count the events that limit how many coefficients these rows can support."""
        return rows.total

    # Accuracy and predictions

    def sample_metrics(self, rows: Observations, eta: Floats) -> dict[str, Any] | None:
        """Measure the fit on a sample of its rows; None if the moments measure it on all of them.

        The metrics are the losses, the share of the null model's deviance that is explained, and
        the calibration in tenths of the predictions.
        """
        metrics: dict[str, Any] = {"rows": len(eta), **self.losses(rows, eta)}
        null_mean = (rows.prior_weights * rows.response).sum() / rows.exposure
        if not (self.bounded and null_mean in (0, 1)):
            null = self.deviance(rows, self.link(max(null_mean, _TINY)) + rows.offset)
            metrics["deviance_explained"] = 1 - self.deviance(rows, eta) / max(null, _TINY)

        def by_bin(values: Floats) -> list[float]:
            return [float(np.average(values[own], weights=rows.prior_weights[own])) for own in bins]

        bins = np.array_split(np.argsort(eta, kind="stable"), min(_CALIBRATION_BINS, len(eta)))
        metrics["calibration"] = {
            "predicted": by_bin(self.link.inverse(eta)),
            "observed": by_bin(rows.response),
        }
        return metrics

    def losses(self, rows: Observations, eta: Floats) -> dict[str, float | None]:
        """Return the figures by which users judge such a fit. By default, the mean deviance."""
        return {"deviance": self.deviance(rows, eta) / float(rows.prior_weights.sum())}

    def loss_reduction(self, deviance_left: float) -> float:
        """Return the share by which the loss falls, if this share of the deviance is left."""
        return 1 - deviance_left

    def predictive_distribution(
        self, posterior: Posterior, coverage: float, usual_weight: float, transform: str | None
    ) -> PredictiveDistribution:
        """Return the distribution that predictions and their intervals of `coverage` come from.

        A row without a weight has `usual_weight`. `transform` names the function of the target
        that was fitted, if any. By default the distribution is that of the mean.
        """
        return _MeanPosterior(self.link, posterior.coefficient_half_width(coverage))


@dataclass(frozen=True)
class _MeanPosterior(PredictiveDistribution):
    """The posterior of a probability or an expected count, whose linear predictor is normal.

    The interval is eta's, taken through the link. The standard deviation is by the delta method.
    """

    link: Link
    half_width: float  # of the interval, in standard deviations

    def summarise(self, rows: Observations, eta: Floats, variance: Floats) -> Predictions:
        eta = eta + rows.offset
        sd = np.sqrt(variance)
        mean = self.link.inverse(eta)
        return Predictions(
            mean=mean,
            sd=self.link.mean_slope(mean) * sd,
            lower=self.link.inverse(eta - self.half_width * sd),
            upper=self.link.inverse(eta + self.half_width * sd),
        )

    def draw(
        self,
        rows: Observations,
        eta: Floats,
        eta_draws: Floats,
        sigma_draws: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        return self.link.inverse(eta_draws + rows.offset)

"""What every family has in common: the exponential dispersion model.

Up to a term without eta, a row with response y and prior weight w has the log likelihood

    w * (y * theta - b(theta)) / phi,

where theta is the natural parameter, b the cumulant function and phi the dispersion. Its mean is
mu = b'(theta) and its variance phi * V(mu) / w. The link ties mu to the linear predictor eta. It
need not be the canonical one, under which theta = eta, so the slope d theta / d eta =
(d mu / d eta) / V(mu) is carried through every formula. See McCullagh and Nelder (1989), chapter 2.

A family states theta, b, V and its support. The deviance, the working rows of iteratively
reweighted least squares (IRLS), the metrics and the predictions follow from those here. They are
all for phi = 1, since phi is estimated afterwards: see the module `dispersion`. Arrays are (rows,),
and eta includes the offset, unless a docstring says otherwise.
"""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.families.links import Link, Log
from dcbms.stats.families.quadrature import expected_mean, mean_over
from dcbms.stats.posterior import Posterior

_LARGEST_STEP = 1e10
"""A row's information is raised to keep its working residual within this. That changes no
gradient, and so not the mode."""

_TINY = 1e-100
_NULL_STEPS = 50
_CALIBRATION_BINS = 10


@dataclass(frozen=True)
class Observations:
    """The targets of a block's rows, as the likelihood takes them."""

    response: Floats  # y: an amount, a count, or a share of the trials
    prior_weights: Floats  # w: the row's weight, times its trials; zero in a blank row
    offset: Floats  # what is added to eta, such as the log of the exposure


@dataclass(frozen=True, kw_only=True)
class Wording:
    """The words in which summaries, plots and errors speak of a family."""

    fit: str  # opens a sentence
    mean: str  # what is predicted
    support: str  # the values that a target can have
    equation: str  # the model as a formula, with {} for the linear predictor
    effect_scale: str  # what a term's effect moves
    ratio: str = ""  # what exp(coefficient) is a ratio of, under a multiplicative link
    remedy: str = "family='gaussian' takes any number."  # for a target outside the support
    variance: str = ""  # a formula in {dispersion} and the family's parameters, if it has any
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
    def summarise(
        self, rows: Observations, eta: Floats, variance: Floats, of_levels: Floats | None = None
    ) -> Predictions:
        """Predict rows whose linear predictors have this mean and variance.

        `of_levels` is the part of that variance which is of shrunken effects. The mean is over it.
        """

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

    canonical: ClassVar[bool] = True
    """Whether theta = eta. Every family that is not canonical has the log link."""

    estimates_dispersion: ClassVar[bool] = False
    """Whether phi is a free parameter, as sigma^2 is. For counts it is 1, if the family holds."""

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
    def variance_derivatives(self, mean: Floats) -> tuple[Floats, Floats]:
        """Return the first and second derivatives of V."""

    @abstractmethod
    def in_support(self, target: Floats, sizes: Floats) -> Bools:
        """Tell which targets are possible with these sizes, which are trials or exposures."""

    @abstractmethod
    def simulate(self, mean: Floats, rng: np.random.Generator) -> Floats:
        """Draw a target for each mean, at a weight, a size and a dispersion of 1."""

    # A family's own parameters, which are the fields of its class

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters of the variance function, by name."""
        return asdict(self)

    def fitted_to(self, rows: Observations, eta: Floats, least_gain: float) -> Self | None:
        """Estimate the parameters that are not given; None if that gains too little likelihood."""
        return None

    @property
    def fallback(self) -> str | None:
        """A sentence for the user, if the parameters make this family a simpler one."""
        return None

    def reported_dispersion(self, pearson: float) -> float:
        """Return the figure that users of this family know as its dispersion."""
        return pearson

    # From the table's values to observations

    def set_response_aside(
        self, block: Block, sizes: Floats | None, usual_exposure: float | None
    ) -> Block:
        """Give a block its `response`, and leave in its target what the screen judges.

        IRLS overwrites a block's target, so the likelihood needs this copy of it and of the sizes.
        The screen is shown NaN for an impossible value. One of format 2 knows no exposure, so it is
        shown a target whose exposure is above its `usual_exposure` scaled down to that.
        """
        target = block.target
        response = np.array([target, block.ones if sizes is None else sizes])
        target[~self.in_support(target, response[1])] = np.nan
        if block.offset is not None:
            target[np.abs(block.offset) > Log.LARGEST_ETA] = np.nan
        if usual_exposure:
            target /= np.maximum(response[1] / usual_exposure, 1)
        return replace(block, response=response)

    def observations(self, block: Block, origin: float) -> Observations:
        """Read the observations of a block, from whose target `origin` was subtracted."""
        target, sizes = np.asarray(block.response)
        weights = block.ones if block.weights is None else block.weights
        rows = self.observe(target, np.where(sizes > 0, sizes, 1), weights)
        return rows if block.offset is None else replace(rows, offset=rows.offset + block.offset)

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
        return rows.prior_weights * self.unit_deviance(rows.response, eta) / -2

    def natural_slope(self, mean: Floats) -> Floats:
        """Return d theta / d eta at these means."""
        slope = np.maximum(self.link.mean_slope(mean), _TINY**2)
        return slope / np.maximum(self.variance(mean), _TINY**2)

    def score_and_information(self, response: Floats, mean: Floats) -> tuple[Floats, Floats]:
        """Return the derivative of the log likelihood in eta, and Fisher's information on eta.

        They are (y - mu) * d theta / d eta and (d mu / d eta) * (d theta / d eta), for w = 1.
        """
        slope = self.natural_slope(mean)
        score = (response - mean) * slope
        least = np.abs(score) / _LARGEST_STEP + _TINY
        return score, np.maximum(self.link.mean_slope(mean) * slope, least)

    def observed_information(self, response: Floats, mean: Floats) -> Floats:
        """Return minus the derivative of the score. Under a canonical link that is Fisher's."""
        return self.link.mean_slope(mean) * self.natural_slope(mean)

    def excess_kurtosis(self, rows: Observations, mean: Floats) -> Floats:
        """Return each target's fourth cumulant over its squared variance: (V'' + V'^2 / V) / w."""
        first, second = self.variance_derivatives(mean)
        return (second + first**2 / np.maximum(self.variance(mean), _TINY)) / rows.prior_weights

    def working_rows(
        self,
        block: Block,
        predictor: LinearPredictor,
        origin: float,
        variance: Floats | None = None,
    ) -> Block:
        """Return the rows whose weighted least squares is one step of IRLS from `predictor`.

        Their target is z = eta + score / information, less the offset and `origin`, and it
        overwrites the block's own. Their weights are w * information. If eta has a `variance`, the
        score and the information are their means over it.
        """
        rows = self.observations(block, origin)
        eta = predictor.eta(block)

        def derivatives(own: Ints | slice, at: Floats) -> Floats:
            return np.array(self.score_and_information(rows.response[own], self.link.inverse(at)))

        if variance is None:
            mean = self.link.inverse(eta + rows.offset)
            score, information = self.score_and_information(rows.response, mean)
        else:
            score, information = mean_over(derivatives, eta + rows.offset, variance)
        block.target[:] = (eta - origin + score / information) * block.ones
        return replace(block, weights=rows.prior_weights * information, response=None, offset=None)

    def null_intercept(self, rows: Observations) -> float:
        """Fit the intercept alone, by steps of at most 1 from the link of the mean response.

        Where all responses are at an end of their range, it is as if half a row were not.
        """
        weights = rows.prior_weights
        mean = float(np.average(rows.response, weights=weights))
        if mean <= 0 or (self.bounded and mean >= 1):
            return float(self.link(np.array((mean * len(weights) + 0.5) / (len(weights) + 1))))
        intercept = float(self.link(np.array(mean)) - np.average(rows.offset, weights=weights))
        for _ in range(_NULL_STEPS):
            means = self.link.inverse(intercept + rows.offset)
            score, _ = self.score_and_information(rows.response, means)
            curvature = float(weights @ self.observed_information(rows.response, means))
            step = float(np.clip(weights @ score / max(curvature, _TINY**2), -1, 1))
            intercept += step
            if abs(step) < 1e-10:
                break
        return intercept

    def at_an_end(self, response: Floats) -> Bools:
        """Mark the responses that no finite eta has as its mean: no events, or only events."""
        return np.asarray((response == 0) | (self.bounded & (response == 1)))

    # Accuracy and predictions

    def sample_metrics(self, rows: Observations, eta: Floats) -> dict[str, Any] | None:
        """Measure the fit on a sample of its rows; None if the moments measure it on all of them.

        The metrics are the losses, the share of the null model's deviance that is explained, and
        the calibration in tenths of the predictions.
        """
        metrics: dict[str, Any] = {"rows": len(eta), **self.losses(rows, eta)}
        if np.ptp(rows.response) or not self.at_an_end(rows.response).all():
            null = self.deviance(rows, self.null_intercept(rows) + rows.offset)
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
    """The posterior of a probability or of another mean, whose linear predictor is normal.

    The interval is eta's, taken through the link. The standard deviation is by the delta method.
    """

    link: Link
    half_width: float  # of the interval, in standard deviations

    def summarise(
        self, rows: Observations, eta: Floats, variance: Floats, of_levels: Floats | None = None
    ) -> Predictions:
        eta = eta + rows.offset
        sd = np.sqrt(variance)
        mean = (
            self.link.inverse(eta)
            if of_levels is None
            else expected_mean(self.link, eta, of_levels)
        )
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

"""What a sample adds to the working moments, so that models far from the mode can be judged too.

The working moments are the likelihood's tangent at the mode. They weigh a row by mu * (1 - mu) in
a logistic fit, so the rows that a strong term predicts well count for next to nothing, and the term
looks weak. Two further sets of moments mend that. One has the rows at their own weights. The other
is a secant from the null model to the selected model's mode.

Let s and d be a row's score and deviance at the null model's eta0, if its target were its fitted
mean. In the secant its weight is h = s / (eta - eta0), and its target lies sqrt(d / h) from eta0.
A model's residual sum of squares there is near its deviance, however far it is from the mode.
"""

from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Floats, Ints
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.column_map import ColumnMap
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.base import Family, Observations
from dcbms.stats.families.selection import with_residual_variance
from dcbms.stats.moments import Moments
from dcbms.stats.sums import Centring, Sums

_ETA_SLICES = 100
_SHORTEST_SECANT = 1e-4  # in eta. A shorter one is the tangent, and would lose its digits.


@dataclass(frozen=True, kw_only=True)
class SampledMoments:
    """Estimates, for all used rows, of moments over the scanned columns."""

    plain: Moments  # at the rows' prior weights, with the offset in the place of the target
    secant: Moments
    eta: Floats  # the mean eta, with the offset, in slices of equal weight from low to high
    rough: bool = False  # whether the working moments stand in for some rows', for want of a sample

    @classmethod
    def of(
        cls,
        family: Family,
        sample: Block,
        observations: Observations,
        *,
        chances: Floats,
        rows: float,
        centring: Centring,
        mode: LinearPredictor,
        columns: Ints,
        intercept: bool,
    ) -> "SampledMoments":
        """Measure a sample of so many `rows`, each of which had one of these `chances` to be in it.

        `mode` is that of the model with these scanned `columns`. The secant is scaled so that it
        gives this model's deviance and the null model's.
        """

        def moments_of(target: Floats, weights: Floats) -> Moments:
            block = replace(sample, dense=sample.dense.copy(), weights=weights)
            block.target[:] = target - centring.origin[-1]
            return replace(centring.moments(Sums.of(block)), rows=rows)

        observed = replace(observations, prior_weights=observations.prior_weights / chances)
        weights, offset = observed.prior_weights, observed.offset
        eta = mode.eta(sample) + offset
        fitted = replace(observed, response=family.link.inverse(eta))
        null_eta = offset + (family.null_intercept(fitted) if intercept else 0)
        steps, slopes = _secants(family, eta, null_eta)
        secant = moments_of(null_eta - offset + steps, weights * slopes)

        deviances = weights * family.unit_deviance(observed.response, eta)
        observed_null = offset + (family.null_intercept(observed) if intercept else 0)
        gains = weights * family.unit_deviance(observed.response, observed_null) - deviances
        gain = _total_gain(gains, weights * slopes * steps**2, chances)
        deviance = max(float(deviances.sum()), 0.0)
        return cls(
            plain=moments_of(offset, weights),
            secant=with_deviances(FullFit(secant, columns, intercept), gain, deviance),
            eta=slice_means(eta, weights),
        )

    def __add__(self, other: "SampledMoments") -> "SampledMoments":
        weights = np.repeat([self.plain.weight, other.plain.weight], _ETA_SLICES)
        return SampledMoments(
            plain=self.plain + other.plain,
            secant=self.secant + other.secant,
            eta=slice_means(np.append(self.eta, other.eta), weights),
            rough=self.rough or other.rough,
        )

    def widened(self, column_map: ColumnMap, centring: Centring) -> "SampledMoments":
        """Return those of the same rows in a wider design, whose centring this is."""
        return replace(
            self,
            plain=column_map.widen_moments(self.plain, centring),
            secant=column_map.widen_moments(self.secant, centring),
        )


def with_deviances(fit: FullFit, gain: float, deviance: float) -> Moments:
    """Scale a fit's scanned moments so that it explains `gain`, and leaves `deviance`."""
    if gain > 0 and fit.explained_squares > 0:
        fit = fit.over_dispersion(fit.explained_squares / gain)
    elif gain > 0:  # which is then not of any column, but is still part of the total
        deviance += gain
    return with_residual_variance(fit, deviance / max(fit.df_resid, 1))


def _secants(family: Family, eta: Floats, null_eta: Floats) -> tuple[Floats, Floats]:
    """Return each row's step from the null model to its target, and its weight h."""
    mean, distance = family.link.inverse(eta), eta - null_eta
    score, information = family.score_and_information(mean, family.link.inverse(null_eta))
    far = (np.abs(distance) > _SHORTEST_SECANT) & (score * distance > 0)
    slopes = np.divide(score, distance, out=information, where=far)
    deviance = np.maximum(family.unit_deviance(mean, null_eta), 0)
    return np.where(far, np.sign(distance) * np.sqrt(deviance / slopes), distance), slopes


def _total_gain(observed: Floats, expected: Floats, chances: Floats) -> float:
    """Estimate the deviance that the model removes, from each row's `observed` and `expected` part.

    The expected parts have far less sampling error, but are right only if the model is. So their
    sum is moved to within two standard errors of the observed one, which a whole table makes exact.
    """
    error = np.sqrt((observed - expected) ** 2 @ (1 - chances))
    return float(np.clip(expected.sum(), observed.sum() - 2 * error, observed.sum() + 2 * error))


def slice_means(values: Floats, weights: Floats) -> Floats:
    """Sort the values, cut them into slices of equal weight, and return the mean of each."""
    order = np.argsort(values)
    shares = weights[order] / weights.sum()
    sums = np.interp(
        np.linspace(0, 1, _ETA_SLICES + 1),
        np.append(0, np.cumsum(shares)),
        np.append(0, np.cumsum(shares * values[order])),
    )
    return np.asarray(np.diff(sums) * _ETA_SLICES)

"""The binomial family with the logit link, for yes or no and for successes out of trials.

The response is the share of successes, and the trials multiply the prior weight. A target without
trials may be such a share itself. With mu = 1 / (1 + exp(-eta)): theta = eta,
b = log(1 + exp(eta)), and V = mu * (1 - mu).
"""

import numpy as np
from scipy.special import xlogy

from dcbms.arrays import Bools, Floats
from dcbms.stats.families.base import Family, Observations, Wording
from dcbms.stats.families.links import Logit


class Binomial(Family):
    """Logistic regression."""

    name = "binomial"
    link = Logit()
    wording = Wording(
        fit="A logistic fit",
        mean="probability",
        support="shares from 0 to 1, or whole numbers from 0 up to the trials",
        remedy="For shares, give the trials as `weights`.",
        equation="logit P(y = 1) = {}",
        effect_scale="log odds",
        ratio="odds",
    )
    bounded = True
    takes_labels = True
    simulated_effect_scale = 0.5

    def natural_parameter(self, eta: Floats) -> Floats:
        return eta

    def cumulant(self, eta: Floats) -> Floats:
        return np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))

    def saturated(self, response: Floats) -> Floats:
        return np.asarray(xlogy(response, response) + xlogy(1 - response, 1 - response))

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def variance_derivatives(self, mean: Floats) -> tuple[Floats, Floats]:
        return 1 - 2 * mean, np.full_like(mean, -2)

    def in_support(self, target: Floats, sizes: Floats) -> Bools:
        # A fraction out of many trials is surely a share, which they would divide a second time.
        unambiguous = (target == np.rint(target)) | (sizes == 1)
        return np.asarray((target >= 0) & (target <= sizes) & unambiguous)

    def simulate(self, mean: Floats, rng: np.random.Generator) -> Floats:
        return rng.binomial(1, mean).astype(float)

    def observe(self, target: Floats, sizes: Floats, weights: Floats) -> Observations:
        return Observations(target / sizes, weights * sizes, np.zeros(len(target)))

    def losses(self, rows: Observations, eta: Floats) -> dict[str, float | None]:
        """Return the log loss of a trial, and the area under the ROC curve."""
        weights = rows.prior_weights
        events = weights * rows.response
        return {
            "log_loss": float(weights @ (self.cumulant(eta) - rows.response * eta) / weights.sum()),
            "auc": _area_under_curve(eta, events, weights - events),
        }


def _area_under_curve(eta: Floats, events: Floats, failures: Floats) -> float | None:
    """Return the chance that an event ranks above a failure, with a tie counting half.

    It is None if the rows have only one of the two.
    """
    if not events.sum() or not failures.sum():
        return None
    _, ranks = np.unique(eta, return_inverse=True)
    events_at_rank = np.bincount(ranks, events)
    failures_at_rank = np.bincount(ranks, failures)
    failures_below = np.cumsum(failures_at_rank) - failures_at_rank / 2
    return float(events_at_rank @ failures_below / (events.sum() * failures.sum()))

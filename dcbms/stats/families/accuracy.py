"""How well a logistic or Poisson fit predicts a sample of its rows."""

from typing import Any

import numpy as np

from dcbms.arrays import Floats
from dcbms.stats.families.base import Binomial, Family, Observations

_BINS = 10


def figures(family: Family, seen: Observations, eta: Floats) -> dict[str, Any]:
    """Log loss and AUC, or the mean deviance, with the calibration in tenths of the predictions."""
    eta, mass = eta + seen.shift, seen.mass
    mean, events = family.mean(eta), mass * seen.values
    deviance = -2 * family.log_likelihoods(seen, eta).sum()
    found: dict[str, Any] = {"rows": len(eta)}
    if isinstance(family, Binomial):
        found["log_loss"] = float(mass @ (family.cumulant(eta) - seen.values * eta) / mass.sum())
        found["auc"] = _area_under_curve(eta, events, mass - events)
    else:
        found["deviance"] = float(deviance / mass.sum())
    if 0 < (rate := events.sum() / (mass @ np.exp(seen.shift))) != 1 or not isinstance(
        family, Binomial
    ):
        null = -2 * family.log_likelihoods(seen, family.link(max(rate, 1e-300)) + seen.shift).sum()
        found["deviance_explained"] = float(1 - deviance / max(null, 1e-300))
    bins = np.array_split(np.argsort(eta, kind="stable"), min(_BINS, len(eta)))
    found["calibration"] = {
        "predicted": [float(mass[own] @ mean[own] / mass[own].sum()) for own in bins],
        "observed": [float(events[own].sum() / mass[own].sum()) for own in bins],
    }
    return found


def _area_under_curve(eta: Floats, events: Floats, others: Floats) -> float | None:
    """The chance that an event is ranked above a row without one; None if either is lacking."""
    if not events.sum() or not others.sum():
        return None
    ranks = np.unique(eta, return_inverse=True)[1]
    above, below = np.bincount(ranks, events), np.bincount(ranks, others)
    return float(above @ (np.cumsum(below) - below / 2) / (events.sum() * others.sum()))

"""Sums from which the accuracy of predictions follows, for each of some groups of rows.

All of them add, so executors can gather them. The AUC needs the rows in order of their predictions,
and gets them in narrow bins, within which an event and a failure count as a tie.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.families.base import Family, Observations, Predictions

_BINS_A_SPREAD = 200  # near the mean eta. They widen with the distance, so a few thousand hold all.
_USUALLY_SCREENED = 2.0  # times the fit's own share
_SCREENED_BY_CHANCE = 3  # rows


class ScoredRows(NamedTuple):
    """Rows that have both a prediction and a target. Arrays are (rows,)."""

    observations: Observations
    eta: Floats  # with the offset
    target: Floats  # on the scale of the predictions
    predictions: Predictions
    screened: Bools  # the fit's screen would discard it


@dataclass(frozen=True)
class AccuracySums:
    """The sums of one group's scored rows. Those of deviance are of the kept, then the screened."""

    rows: Ints  # (2,)
    weight: Floats  # (2,)
    deviance: Floats  # (2,)
    saturated: float  # the log likelihood of the model that predicts every target exactly
    covered: int
    squared_error: float
    target_mean: float
    target_squares: float  # about that mean
    bins: Ints  # of eta, in rising order; empty unless the target is yes or no
    outcomes: Floats  # (2, bins): the weights of the events, and of all rows

    @classmethod
    def of(
        cls, family: Family, rows: ScoredRows, eta_centre: float, eta_spread: float
    ) -> "AccuracySums":
        """Sum one or more rows. The bins are laid out by the fit's mean and spread of eta."""
        weights, response = rows.observations.prior_weights, rows.observations.response
        mean = float(np.average(rows.target, weights=weights))
        bins: Ints = np.empty(0, int)
        outcomes: Floats = np.empty((2, 0))
        if family.bounded:
            position = _BINS_A_SPREAD * np.arcsinh((rows.eta - eta_centre) / eta_spread)
            bins, outcomes = _by_bin(position.round().astype(int), weights * response, weights)
        inside = (rows.predictions.lower <= rows.target) & (rows.target <= rows.predictions.upper)
        deviances = weights * family.unit_deviance(response, rows.eta)
        return cls(
            rows=np.bincount(rows.screened, minlength=2),
            weight=np.bincount(rows.screened, weights, 2).astype(float),
            deviance=np.bincount(rows.screened, deviances, 2).astype(float),
            saturated=float(weights @ family.saturated(response)),
            covered=int(np.count_nonzero(inside)),
            squared_error=float(weights @ (rows.target - rows.predictions.mean) ** 2),
            target_mean=mean,
            target_squares=float(weights @ (rows.target - mean) ** 2),
            bins=bins,
            outcomes=outcomes,
        )

    def __add__(self, other: "AccuracySums") -> "AccuracySums":
        share = other.weight.sum() / (self.weight.sum() + other.weight.sum())
        difference = np.float64(other.target_mean) - self.target_mean
        between = difference**2 * self.weight.sum() * share
        bins, outcomes = _by_bin(
            np.append(self.bins, other.bins), *np.hstack([self.outcomes, other.outcomes])
        )
        return AccuracySums(
            rows=self.rows + other.rows,
            weight=self.weight + other.weight,
            deviance=self.deviance + other.deviance,
            saturated=self.saturated + other.saturated,
            covered=self.covered + other.covered,
            squared_error=self.squared_error + other.squared_error,
            target_mean=self.target_mean + difference * share,
            target_squares=self.target_squares + other.target_squares + between,
            bins=bins,
            outcomes=outcomes,
        )

    def metrics(self, family: Family) -> dict[str, float | None]:
        """Return the figures by which users judge a fit of this family, over all the rows."""
        weight, deviance = float(self.weight.sum()), float(self.deviance.sum())
        if family.quadratic:
            unexplained = (
                self.squared_error / self.target_squares if self.target_squares else np.nan
            )
            return {
                "rmse": float(np.sqrt(self.squared_error / weight)),
                "r_squared": 1 - unexplained,
                "coverage": self.covered / int(self.rows.sum()),
            }
        if not family.bounded:
            return {"deviance": deviance / weight}
        events, weights = self.outcomes
        by_bin = Observations(events / weights, weights, np.zeros(len(weights)))
        log_loss = (deviance / 2 - self.saturated) / weight
        return family.losses(by_bin, self.bins.astype(float)) | {"log_loss": log_loss}

    def error(self, screened_share: float) -> float:
        """Return the root mean deviance that is held against the fit's own.

        That is of the rows that the screen kept. So screened rows are left out here too, unless
        they are clearly more than the fit's `screened_share`: then they are the news.
        """
        usual = _USUALLY_SCREENED * screened_share * self.rows.sum() + _SCREENED_BY_CHANCE
        counted = 1 if self.rows[1] <= usual and self.rows[0] > self.rows[1] else 2
        return float(np.sqrt(self.deviance[:counted].sum() / self.weight[:counted].sum()))


def _by_bin(bins: Ints, events: Floats, weights: Floats) -> tuple[Ints, Floats]:
    distinct, places = np.unique(bins, return_inverse=True)
    return distinct, np.array([np.bincount(places, each) for each in (events, weights)], float)

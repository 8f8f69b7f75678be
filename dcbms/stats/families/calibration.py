"""A sample, adjusted so that its information and its gradient are those of all rows.

A scan gives both exactly. A sample that is left as it was drawn misses them most in rare levels,
and a maximum that trusts it there can be anywhere.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.base import Family
from dcbms.stats.families.separation import (
    mean_residuals,
    rows_in_groups,
    separated_groups,
    unseen_columns,
)

LEAST_SAMPLED = 0.05
"""A direction with less than this share of its information in the sample stays quadratic."""

_ABSENT = 1e-10  # the share in the sample of a direction that none of its rows has
_STAND_IN_LEVERAGE = 0.01  # the least, which bounds a step toward separation
_ROUNDING = 1e-6  # of a mean residual


class Targets(NamedTuple):
    """What the likelihood needs of some rows, apart from their features: each is (rows,)."""

    response: Floats
    at_an_end: Bools  # whether the observed target is at an end of its range
    eta: Floats  # at the scan's coefficients, with the offset
    weights: Floats  # over the dispersion and the sampling rate

    def information(self, family: Family) -> Floats:
        """Return each row's weighted information."""
        mean = family.link.inverse(self.eta)
        return self.weights * family.score_and_information(self.response, mean)[1]


@dataclass(frozen=True)
class Calibration:
    """The exact moments of the rows that a sample was drawn from, in a scan at `predictor`."""

    family: Family
    sampled: FullFit
    predictor: LinearPredictor

    def apply(self, sample: Block, targets: Targets, fit: FullFit) -> tuple[Floats, Targets]:
        """Return rows of X, centred as those of `fit` are, and their targets."""
        sampled = self.sampled
        replaced, mean_rows, stand_ins = self._stand_ins(sample, targets)
        seen, to_whitened = ~replaced, sampled.to_model.T @ sampled.whitening
        whitened = np.vstack([sample.take(seen).times(to_whitened), mean_rows @ to_whitened])
        targets = Targets(
            *(np.append(own[seen], more) for own, more in zip(targets, stand_ins, strict=True))
        )

        # On each of these axes all rows have an information of 1, and the sample has a share of it.
        information = targets.information(self.family)
        shares, vectors = np.linalg.eigh(whitened.T @ (whitened * information[:, None]))
        axes, coordinates = sampled.whitening @ vectors, whitened @ vectors
        stretched = coordinates / np.sqrt(np.maximum(shares, LEAST_SAMPLED))

        # A row with a high leverage cannot speak for the others like it. Trusted fully, it could
        # leave the estimate without a maximum.
        leverage = np.minimum(information * np.einsum("rc,rc->r", stretched, stretched), 1)
        # A stand-in speaks for all of its rows, except as far as it was stretched.
        added = slice(np.count_nonzero(seen), None)
        before, after = (np.linalg.norm(each[added], axis=1) for each in (coordinates, stretched))
        distortion = np.abs(after - before) / np.maximum(np.maximum(after, before), 1e-300)
        leverage[added] = np.maximum(distortion, _STAND_IN_LEVERAGE)
        if not self.family.canonical:
            response = self._response(targets, axes, coordinates, shares, leverage)
            targets = targets._replace(response=response)

        recentring = np.eye(len(fit.columns) + 1)
        recentring[-1, :-1] = (fit.to_model - sampled.to_model)[:-1, -1]
        rows = stretched @ ((sampled.gram @ axes).T @ recentring)
        return rows, targets._replace(weights=targets.weights * (1 - leverage))

    def _stand_ins(self, sample: Block, targets: Targets) -> tuple[Bools, Floats, Targets]:
        """Make one row for all the rows of each level or flag that is unseen or has one outcome.

        It is their mean, with their information and their mean residual. Without it the likelihood
        would be quadratic there, and move rows with m times their expected events by m, not log m.
        Return the sampled rows that are replaced, the new rows of [scanned columns 1], and their
        targets.
        """
        family, moments = self.family, self.sampled.scanned
        products = moments.row_products()
        separated = separated_groups(
            sample, targets.response, moments, self.predictor, bounded=family.bounded
        )
        groups = unseen_columns(sample) | separated
        columns = np.flatnonzero(groups & (products[:-1, -1] != 0))
        totals, squares = products[columns, -1], products[columns, columns]
        rows = products[columns] / totals[:, None]
        residuals = mean_residuals(moments, self.predictor)[columns]

        eta = rows @ self.predictor.vector + np.mean(targets.eta - self.predictor.eta(sample))
        if family.bounded:  # to a probability from which a target from 0 to 1 has that residual
            limit = np.log(np.maximum(np.abs(residuals) - 1, 1e-300))
            eta = np.where(residuals < 0, np.maximum(eta, limit), np.minimum(eta, -limit))
        mean = family.link.inverse(eta)
        weights = totals**2 / squares / family.score_and_information(mean, mean)[1]
        # A column of both signs has no mean row. It can show a residual or a weight that none has.
        possible = (family.bounded | (residuals > -1 - _ROUNDING)) & (
            weights < targets.weights.sum()
        )
        response = np.maximum(mean + residuals * family.link.mean_slope(mean), 0)
        stand_ins = Targets(response, separated[columns], eta, weights * possible)
        return rows_in_groups(sample, groups), rows, stand_ins

    def _response(
        self, targets: Targets, axes: Floats, coordinates: Floats, shares: Floats, leverage: Floats
    ) -> Floats:
        """Return targets whose gradient is that of all rows, under a log link.

        One plus a Newton step is the ratio of target to mean in rows like these. A target shrinks
        where the sample's ratio is above the table's. Where it is below, a part of the mean is
        added, since the sample may hold nothing but zeros. So no target becomes negative.
        """
        sampled, mean = self.sampled, self.family.link.inverse(targets.eta)
        scores = targets.weights * self.family.score_and_information(targets.response, mean)[0]
        own_step = coordinates @ (scores @ coordinates / np.maximum(shares, _ABSENT))
        gradient = sampled.gram @ (sampled.coefficients - sampled.coefficients_of(self.predictor))
        step = coordinates @ (gradient @ axes)
        # The weight that its leverage takes from a row must not leave part of a rise unbounded.
        step = np.maximum(step, step / np.maximum(1 - leverage, LEAST_SAMPLED))
        in_sample, in_table = np.maximum(1 + own_step, 0), np.maximum(1 + step, 0)
        kept = np.divide(in_table, in_sample, out=np.ones(len(mean)), where=in_sample > in_table)
        return np.asarray(targets.response * kept + mean * np.maximum(in_table - in_sample, 0))

"""Stand-ins: one made row for all the rows of a level or flag that a sample says little about.

The moments of a scan give the mean of those rows, their information and their mean residual. A row
with these bends the likelihood as they do. Without it the likelihood would be quadratic there, and
move rows that have m times their expected events by m, where log m is right.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.families.base import Family
from dcbms.stats.families.separation import (
    mean_residuals,
    rows_in_groups,
    separated_groups,
    unseen_columns,
)
from dcbms.stats.moments import Moments

LEAST_LEVERAGE = 1e-3
"""The share of any row's information that stays quadratic, so that every step has an end."""

_ROUNDING = 1e-6  # of a mean residual


class Targets(NamedTuple):
    """What the likelihood needs of some rows, apart from their features: each is (rows,)."""

    response: Floats
    at_an_end: Bools  # whether the observed target is at an end of its range
    eta: Floats  # at the scan's coefficients, with the offset
    weights: Floats  # over the dispersion and the sampling rate

    def take(self, rows: Bools) -> "Targets":
        """Copy some rows."""
        return Targets(
            self.response[rows], self.at_an_end[rows], self.eta[rows], self.weights[rows]
        )

    def joined(self, others: "Targets") -> "Targets":
        """Return these rows and then the others."""
        return Targets(
            np.append(self.response, others.response),
            np.append(self.at_an_end, others.at_an_end),
            np.append(self.eta, others.eta),
            np.append(self.weights, others.weights),
        )

    def scores_and_information(self, family: Family) -> tuple[Floats, Floats]:
        """Return each row's weighted score and information."""
        mean = family.link.inverse(self.eta)
        score, information = family.score_and_information(self.response, mean)
        return self.weights * score, self.weights * information


@dataclass(frozen=True)
class StandIns:
    """The stand-ins of a sample's groups that are unseen or have one outcome."""

    rows: Floats  # (groups, scanned columns + 1)
    targets: Targets
    leverage: Floats  # (groups,): the share of its information that each is not trusted with
    replaced: Bools  # (sampled rows,): the rows of those groups

    @classmethod
    def of(
        cls,
        family: Family,
        sample: Block,
        targets: Targets,
        moments: Moments,
        predictor: LinearPredictor,
        whole_groups: Bools,
    ) -> "StandIns":
        """Make them from the `moments` of the rows that were sampled, in a scan at `predictor`.

        The `whole_groups` (columns,) need none, since the sample has all of their rows.
        """
        products, bounded = moments.row_products(), family.bounded
        separated = separated_groups(sample, targets.response, moments, predictor, bounded=bounded)
        groups = (unseen_columns(sample) | separated) & ~whole_groups
        columns = np.flatnonzero(groups & (products[:-1, -1] != 0))
        totals, squares = products[columns, -1], products[columns, columns]
        rows = products[columns] / totals[:, None]
        residuals = mean_residuals(moments, predictor)[columns]

        eta = rows @ predictor.vector + np.mean(targets.eta - predictor.eta(sample))
        if bounded:  # to a probability from which a target between 0 and 1 has that residual
            limit = np.log(np.maximum(np.abs(residuals) - 1, 1e-300))
            eta = np.where(residuals < 0, np.maximum(eta, limit), np.minimum(eta, -limit))
        mean = family.link.inverse(eta)
        weights = totals**2 / squares / family.score_and_information(mean, mean)[1]
        # A column of both signs has no mean row. It can show a residual or a weight that none has.
        possible = (bounded | (residuals > -1 - _ROUNDING)) & (weights < targets.weights.sum())

        # A row that is in several groups is shared among them.
        memberships = np.abs(rows[:, columns] * totals / squares).sum(axis=1)
        response = np.maximum(mean + residuals * family.link.mean_slope(mean), 0)
        return cls(
            rows=rows,
            targets=Targets(response, separated[columns], eta, weights * possible),
            leverage=1 - (1 - LEAST_LEVERAGE) / memberships,
            replaced=rows_in_groups(sample, groups),
        )

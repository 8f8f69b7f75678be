"""A sample, adjusted so that its information and its gradient are those of all rows.

A scan gives both exactly. A sample that is left as it was drawn misses them most in rare levels,
and steps that trust it there overshoot, scan after scan.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcbms.arrays import Floats
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.covariance.full_fit import FullFit

LEAST_SAMPLED = 0.05
"""A direction with less than this share of its information in the sample stays quadratic."""

_ABSENT = 1e-10  # the share in the sample of a direction that none of its rows has


@dataclass(frozen=True)
class Calibration:
    """A sample of the rows of `sampled`, on the axes of its own information."""

    sample: Block
    information: Floats  # (rows,): each row's, over the sampling rate
    sampled: FullFit
    axes: Floats  # (columns + 1, rank): on each of them, all rows have an information of 1
    shares: Floats  # (rank,): the sample's information on each axis
    coordinates: Floats  # (rows, rank)

    @classmethod
    def of(cls, sample: Block, information: Floats, sampled: FullFit) -> "Calibration":
        """Compare the information of a sample with that of all its rows."""
        whitened = sample.times(sampled.to_model.T @ sampled.whitening)
        shares, vectors = np.linalg.eigh(whitened.T @ (whitened * information[:, None]))
        axes = sampled.whitening @ vectors
        return cls(sample, information, sampled, axes, shares, whitened @ vectors)

    @cached_property
    def _stretched(self) -> Floats:
        return np.asarray(self.coordinates / np.sqrt(np.maximum(self.shares, LEAST_SAMPLED)))

    @property
    def leverage(self) -> Floats:
        """Each row's leverage in the sample: (rows,)."""
        lengths = np.einsum("rc,rc->r", self._stretched, self._stretched)
        return np.asarray(np.minimum(self.information * lengths, 1))

    def rows(self, fit: FullFit) -> Floats:
        """Return rows of X with the information of all rows, centred as those of `fit` are."""
        recentring = np.eye(len(fit.columns) + 1)
        recentring[-1, :-1] = (fit.to_model - self.sampled.to_model)[:-1, -1]
        return self._stretched @ ((self.sampled.gram @ self.axes).T @ recentring)

    def response(self, observed: Floats, mean: Floats, predictor: LinearPredictor) -> Floats:
        """Return targets with the gradient of all rows, for a log link and a scan at `predictor`.

        One plus a Newton step is the ratio of target to mean in rows like these. A target shrinks
        where the sample's ratio is above the table's. Where it is below, a part of the mean is
        added, since the sample may hold nothing but zeros. So no target becomes negative.
        """
        gradient = (self.information * (observed / mean - 1)) @ self.coordinates
        own_step = self.coordinates @ (gradient / np.maximum(self.shares, _ABSENT))
        step = self.sampled.predictor.eta(self.sample) - predictor.eta(self.sample)
        in_sample, in_table = np.maximum(1 + own_step, 0), np.maximum(1 + step, 0)
        kept = np.divide(in_table, in_sample, out=np.ones(len(mean)), where=in_sample > in_table)
        return np.asarray(observed * kept + mean * np.maximum(in_table - in_sample, 0))

"""Prediction intervals from the residuals' own quantiles, within bands of the prediction."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from dcbms.arrays import Floats, Ints

BAND_ROWS = 1000
"""With fewer rows than this, quantiles are no better than the normal law's."""

_MOST_BANDS = 30
_END_ROWS = 250  # the outer bands are split, since a straight line misses most at its ends
_SCORES = np.linspace(-3.3, 3.3, 45)
_CALIBRATED_SCORES = np.linspace(-2, 2, 7)
_MOST_SHIFT = 0.2  # in normal scores; more would be the doing of tied residuals
_TEST_SHARES = np.array([0, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 1])
_FALSE_ALARMS = 1e-4


@dataclass(frozen=True)
class ResidualQuantiles:
    """Residuals are those of a row of weight 1. Between two bands, quantiles are interpolated."""

    centres: Floats  # (bands,), ascending: the median prediction of each
    scores: Floats  # (quantiles,): the normal scores at which each band has a quantile
    quantiles: Floats  # (bands, quantiles)
    rows: Floats  # (bands,): the rows of the table that each stands for
    log_means: Floats  # (bands,): log(sum exp(y) / sum exp(prediction)), for a logged target
    low: float  # the range of the predictions that were seen
    high: float
    needed: bool  # whether the residuals clearly differ from normal ones of one size

    @classmethod
    def of(
        cls, predictions: Floats, residuals: Floats, root_weight: Floats, unseen: float
    ) -> "ResidualQuantiles":
        """From a sample in which each row stands for `unseen` rows of the table."""
        count = int(np.clip(len(predictions) // BAND_ROWS, 1, _MOST_BANDS))
        shares = np.arange(1, count) / count
        if count > 2:
            ends = _END_ROWS / len(predictions)
            shares = np.concatenate([[ends], shares, [1 - ends]])
        band = _merged_bands(predictions, np.quantile(predictions, shares, method="lower"))
        members = [np.flatnonzero(band == index) for index in range(band.max() + 1)]
        scaled = residuals * root_weight
        bands = cls(
            np.array([np.median(predictions[own]) for own in members]),
            _SCORES,
            np.array(
                [np.quantile(scaled[own], ndtr(_SCORES), method="weibull") for own in members]
            ),
            np.bincount(band) * unseen,
            np.array([_log_mean(predictions[own], residuals[own]) for own in members]),
            float(predictions.min()),
            float(predictions.max()),
            _differ_from_normal(scaled, band),
        )
        return bands._calibrated(predictions, scaled)

    def _calibrated(self, predictions: Floats, residuals: Floats) -> "ResidualQuantiles":
        """Interpolation makes a quantile hold a little more or less than its share of the rows.

        So each is replaced by the one that holds that share.
        """
        order = np.argsort(predictions)
        predictions, residuals = predictions[order], residuals[order]
        by_score = self._by_band(_CALIBRATED_SCORES).T
        shares = [np.mean(residuals < self._at(predictions, own)) for own in by_score]
        held = ndtri(np.clip(shares, 1e-4, 1 - 1e-4))
        shift = np.clip(_CALIBRATED_SCORES - held, -_MOST_SHIFT, _MOST_SHIFT)
        return replace(
            self, quantiles=self._by_band(self.scores + np.interp(self.scores, held, shift))
        )

    def joined_by(
        self, predictions: Floats, residuals: Floats, root_weight: Floats, unseen: float
    ) -> "ResidualQuantiles":
        """The same bands, with a sample of later rows mixed into each by its share of the rows."""
        band = np.searchsorted((self.centres[1:] + self.centres[:-1]) / 2, predictions)
        scaled, shares = residuals * root_weight, ndtr(self.scores)
        added = np.bincount(band, minlength=len(self.rows)) * unseen
        quantiles, log_means = self.quantiles.copy(), self.log_means.copy()
        for index in np.flatnonzero(added):
            own, weight = band == index, added[index] / (added[index] + self.rows[index])
            new = np.sort(scaled[own])
            grid = np.union1d(quantiles[index], new)
            below = (1 - weight) * np.interp(grid, quantiles[index], shares, 0, 1)
            below += (
                weight * (new.searchsorted(grid) + new.searchsorted(grid, "right")) / (2 * len(new))
            )
            quantiles[index] = np.interp(shares, below, grid)
            log_means[index] = np.logaddexp(
                log_means[index] + np.log1p(-weight),
                _log_mean(predictions[own], residuals[own]) + np.log(weight),
            )
        return replace(
            self,
            quantiles=quantiles,
            rows=self.rows + added,
            log_means=log_means,
            low=min(self.low, float(predictions.min())),
            high=max(self.high, float(predictions.max())),
            needed=self.needed or _differ_from_normal(scaled, band),
        )

    def _by_band(self, scores: Floats) -> Floats:
        """Quantiles (bands, scores), which past the outer ones grow in step with the score."""
        inside = np.clip(scores, self.scores[0], self.scores[-1])
        values = np.array([np.interp(inside, self.scores, own) for own in self.quantiles])
        median = self.quantiles[:, [len(self.scores) // 2]]
        return np.asarray(
            median + (values - median) * np.maximum(np.abs(scores) / self.scores[-1], 1)
        )

    def _at(self, predictions: Floats, by_band: Floats) -> Floats:
        return np.interp(predictions, self.centres, by_band)

    @cached_property
    def _spread(self) -> Floats:
        """Each band's standard deviation."""
        return np.asarray(self._by_band(ndtri((np.arange(4000) + 0.5) / 4000)).std(axis=1))

    def sd(self, predictions: Floats) -> Floats:
        """The noise's standard deviation, widened beyond the predictions that were seen."""
        return self._at(predictions, self._spread) * self._stretch(predictions)

    def _stretch(self, predictions: Floats) -> Floats:
        beyond = np.maximum(np.maximum(self.low - predictions, predictions - self.high), 0)
        return np.asarray(1 + beyond / max(self.high - self.low, float(self._spread.mean())))

    def quantile(self, predictions: Floats, scores: Floats, widening: Floats | float = 1) -> Floats:
        """The residual at these normal scores, which are one for all rows or (draws, rows).

        Its distance from the median is multiplied by `widening`.
        """
        median = self._at(predictions, self._by_band(np.zeros(1))[:, 0])
        if scores.ndim == 0:
            values = self._at(predictions, self._by_band(scores[None])[:, 0])
        else:
            place = self._at(predictions, np.arange(len(self.centres), dtype=float))
            values = np.empty(scores.shape)
            for row, own in enumerate(scores.T):
                nearness = np.maximum(1 - np.abs(np.arange(len(self.centres)) - place[row]), 0)
                pair = replace(self, quantiles=(nearness @ self.quantiles)[None])
                values[:, row] = pair._by_band(own)[0]
        return median + (values - median) * self._stretch(predictions) * widening

    def log_mean(self, predictions: Floats) -> Floats:
        """What to add to predicted logarithms so that their exponentials are means."""
        return self._at(predictions, self.log_means)


def _merged_bands(predictions: Floats, edges: Floats) -> Ints:
    """Each row's band. Where ties leave a band too few rows, it joins the one before."""
    band = np.searchsorted(np.unique(edges), predictions)
    large = np.bincount(band) >= _END_ROWS / 2
    return np.asarray(np.maximum(np.cumsum(large) - 1, 0)[band])


def _log_mean(predictions: Floats, residuals: Floats) -> float:
    return float(np.logaddexp.reduce(predictions + residuals) - np.logaddexp.reduce(predictions))


def _differ_from_normal(residuals: Floats, band: Ints) -> bool:
    """By chi-square tests of the residuals' counts: in all bands together, and band by band."""
    cuts = ndtri(_TEST_SHARES[1:-1]) * np.sqrt(np.mean(residuals**2))
    counts = np.zeros((band.max() + 1, len(cuts) + 1))
    np.add.at(counts, (band, np.searchsorted(cuts, residuals)), 1)
    for observed in counts.sum(axis=0, keepdims=True), counts:
        observed = observed[observed.sum(axis=1) >= _END_ROWS / 2]
        expected = observed.sum(axis=1, keepdims=True) * np.diff(_TEST_SHARES)
        statistic = ((observed - expected) ** 2 / expected).sum()
        if len(observed) and chdtrc(len(observed) * len(cuts), statistic) < _FALSE_ALARMS:
            return True
    return False

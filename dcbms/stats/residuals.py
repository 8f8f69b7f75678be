"""The distribution of a sample's residuals, as it changes with the prediction.

`ResidualQuantiles` gives prediction intervals where the errors are not normal with one variance.
The rows are split into *bands* by their prediction, and each band keeps its residuals' quantiles. A
quantile is addressed by its *normal score* z, and so is the one at the probability Phi(z).

`ResidualHistogram` is what the report shows. Neither keeps any row. In both, a residual is scaled
to that of a row of weight 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from dcbms.arrays import Bools, Floats, Ints

BAND_ROWS = 1000
"""With fewer rows than this, quantiles are no better than the normal distribution's."""

_MOST_BANDS = 30
_END_ROWS = 250  # the outer bands are split, since a straight line misses most at its ends
_SCORES = np.linspace(-3.3, 3.3, 45)
_CALIBRATED_SCORES = np.linspace(-2, 2, 7)
_MOST_CORRECTION = 0.2  # in normal scores; more would be the doing of tied residuals
_TEST_SHARES = np.array([0, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 1])
_TEST_LEVEL = 1e-4

_HISTOGRAM_CELLS = 40, 30
_HIDDEN_SHARE = 0.001  # of the rows, at each edge of the histogram
_FOLDS = 5
_FEWEST_ROWS_FOR_COVERAGE = 250  # 50 in each fifth


@dataclass(frozen=True)
class ResidualQuantiles:
    """The residuals' quantiles in each band. Between two bands, they are interpolated."""

    centres: Floats  # (bands,), ascending: the median prediction of each
    scores: Floats  # (quantiles,): the normal scores at which each band has a quantile
    quantiles: Floats  # (bands, quantiles)
    rows: Floats  # (bands,): the rows of the table that each stands for
    log_means: Floats  # (bands,): log(sum exp(y) / sum exp(prediction)), for a logged target
    low: float  # the range of the predictions that were seen
    high: float
    non_normal: bool  # whether the residuals clearly differ from normal ones of one variance

    @classmethod
    def of(
        cls, predictions: Floats, residuals: Floats, root_weight: Floats, sampling_weight: float
    ) -> "ResidualQuantiles":
        """Estimate them from a sample in which each row stands for `sampling_weight` rows."""
        order = np.argsort(predictions)
        predictions, residuals = predictions[order], residuals[order]
        scaled = residuals * root_weight[order]
        rows = _rows_in_bands(predictions)
        members = [slice(*bounds) for bounds in pairwise([0, *np.cumsum(rows)])]
        uncalibrated = cls(
            centres=np.array([np.median(predictions[own]) for own in members]),
            scores=_SCORES,
            quantiles=np.array([_quantiles(scaled[own], ndtr(_SCORES)) for own in members]),
            rows=rows * sampling_weight,
            log_means=np.array([_log_mean(predictions[own], residuals[own]) for own in members]),
            low=float(predictions[0]),
            high=float(predictions[-1]),
            non_normal=_differ_from_normal(scaled, np.repeat(np.arange(len(rows)), rows)),
        )
        return uncalibrated._calibrate(predictions, scaled)

    def _calibrate(self, predictions: Floats, residuals: Floats) -> "ResidualQuantiles":
        """Replace each quantile by the one that really has its share of the rows below it.

        Interpolation between bands makes a quantile hold a little more or less than that share.
        """
        by_score = self._band_quantiles(_CALIBRATED_SCORES).T
        shares = [np.mean(residuals < self._interpolate(predictions, own)) for own in by_score]
        attained = ndtri(np.clip(shares, 1e-4, 1 - 1e-4))
        correction = np.clip(_CALIBRATED_SCORES - attained, -_MOST_CORRECTION, _MOST_CORRECTION)
        scores = self.scores + np.interp(self.scores, attained, correction)
        return replace(self, quantiles=self._band_quantiles(scores))

    def joined_by(
        self, predictions: Floats, residuals: Floats, root_weight: Floats, sampling_weight: float
    ) -> "ResidualQuantiles":
        """Mix a sample of later rows into the same bands, by its share of each band's rows."""
        band_of = np.searchsorted((self.centres[1:] + self.centres[:-1]) / 2, predictions)
        scaled = residuals * root_weight
        added = np.bincount(band_of, minlength=len(self.rows)) * sampling_weight
        quantiles, log_means = self.quantiles.copy(), self.log_means.copy()
        for band in np.flatnonzero(added):
            own = band_of == band
            share = added[band] / (added[band] + self.rows[band])
            quantiles[band] = _mix_quantiles(quantiles[band], ndtr(self.scores), scaled[own], share)
            log_means[band] = np.logaddexp(
                log_means[band] + np.log1p(-share),
                _log_mean(predictions[own], residuals[own]) + np.log(share),
            )
        return replace(
            self,
            quantiles=quantiles,
            rows=self.rows + added,
            log_means=log_means,
            low=min(self.low, float(predictions.min())),
            high=max(self.high, float(predictions.max())),
            non_normal=self.non_normal or _differ_from_normal(scaled, band_of),
        )

    def sd(self, predictions: Floats) -> Floats:
        """Return the residual standard deviation at each prediction: (rows,)."""
        return self._interpolate(predictions, self._band_sds) * self._stretch(predictions)

    def quantile(self, predictions: Floats, scores: Floats, widening: Floats | float = 1) -> Floats:
        """Return the residual at these normal scores, which are one for all rows or (draws, rows).

        Its distance from the median is multiplied by `widening`.
        """
        median = self._interpolate(predictions, self._band_quantiles(np.zeros(1))[:, 0])
        if scores.ndim == 0:
            values = self._interpolate(predictions, self._band_quantiles(scores[None])[:, 0])
        else:
            bands = np.arange(len(self.centres), dtype=float)
            fractional_band = self._interpolate(predictions, bands)
            values = np.empty(scores.shape)
            for row, own_scores in enumerate(scores.T):
                band_weights = np.maximum(1 - np.abs(bands - fractional_band[row]), 0)
                own_band = replace(self, quantiles=(band_weights @ self.quantiles)[None])
                values[:, row] = own_band._band_quantiles(own_scores)[0]
        return median + (values - median) * self._stretch(predictions) * widening

    def log_mean(self, predictions: Floats) -> Floats:
        """Return what to add to predicted logarithms so that their exponentials are means."""
        return self._interpolate(predictions, self.log_means)

    def _band_quantiles(self, scores: Floats) -> Floats:
        """Return quantiles (bands, scores). Past the outer ones they grow with the score."""
        inside = np.clip(scores, self.scores[0], self.scores[-1])
        values = np.array([np.interp(inside, self.scores, own) for own in self.quantiles])
        median = self.quantiles[:, [len(self.scores) // 2]]
        growth = np.maximum(np.abs(scores) / self.scores[-1], 1)
        return np.asarray(median + (values - median) * growth)

    def _interpolate(self, predictions: Floats, by_band: Floats) -> Floats:
        return np.interp(predictions, self.centres, by_band)

    @cached_property
    def _band_sds(self) -> Floats:
        """Each band's standard deviation, from quantiles at evenly spaced probabilities."""
        probabilities = (np.arange(4000) + 0.5) / 4000
        return np.asarray(self._band_quantiles(ndtri(probabilities)).std(axis=1))

    def _stretch(self, predictions: Floats) -> Floats:
        """Return the factor that widens the residuals beyond the predictions that were seen."""
        beyond = np.maximum(np.maximum(self.low - predictions, predictions - self.high), 0)
        return np.asarray(1 + beyond / max(self.high - self.low, float(self._band_sds.mean())))


def _rows_in_bands(predictions: Floats) -> Ints:
    """Cut sorted predictions into bands. One that ties leave too few rows joins the one before."""
    count = int(np.clip(len(predictions) // BAND_ROWS, 1, _MOST_BANDS))
    shares = np.arange(1, count) / count
    if count > 2:
        end_share = _END_ROWS / len(predictions)
        shares = np.concatenate([[end_share], shares, [1 - end_share]])
    edges = np.unique(predictions[(shares * (len(predictions) - 1)).astype(int)])
    rows = np.diff(predictions.searchsorted(edges, "right"), prepend=0, append=len(predictions))
    merged_band = np.maximum(np.cumsum(rows >= _END_ROWS / 2) - 1, 0)
    return np.bincount(merged_band, rows).astype(int)


def _quantiles(values: Floats, probabilities: Floats) -> Floats:
    """Return Weibull's quantiles, by which the k-th least of n values is at k / (n + 1)."""
    ranks = np.arange(1, len(values) + 1)
    return np.asarray(np.interp(probabilities * (len(values) + 1), ranks, np.sort(values)))


def _mix_quantiles(
    quantiles: Floats, probabilities: Floats, sample: Floats, share: float
) -> Floats:
    """Return the quantiles of the mixture (1 - share) * F + share * (the sample's distribution).

    F is the distribution that has these `quantiles` at these `probabilities`.
    """
    sample = np.sort(sample)
    grid = np.union1d(quantiles, sample)
    twice_mid_rank = sample.searchsorted(grid) + sample.searchsorted(grid, "right")
    cdf = (1 - share) * np.interp(grid, quantiles, probabilities, 0, 1)
    cdf += share * twice_mid_rank / (2 * len(sample))
    return np.asarray(np.interp(probabilities, cdf, grid))


def _log_mean(predictions: Floats, residuals: Floats) -> float:
    """Return log(sum exp(target) / sum exp(prediction)), without an overflow."""
    both = np.array([predictions + residuals, predictions])
    largest = both.max(axis=1)
    of_targets, of_predictions = largest + np.log(np.exp(both - largest[:, None]).sum(axis=1))
    return float(of_targets - of_predictions)


def _differ_from_normal(residuals: Floats, band_of: Ints) -> bool:
    """Test by chi-square the counts between normal quantiles: of all rows, and band by band."""
    cuts = ndtri(_TEST_SHARES[1:-1]) * np.sqrt(np.mean(residuals**2))
    shape = band_of.max() + 1, len(cuts) + 1
    cells = band_of * shape[1] + (residuals > cuts[:, None]).sum(axis=0, dtype=np.int8)
    counts = np.bincount(cells, minlength=np.prod(shape)).reshape(shape)
    for table in counts.sum(axis=0, keepdims=True), counts:
        observed = table[table.sum(axis=1) >= _END_ROWS / 2]
        expected = observed.sum(axis=1, keepdims=True) * np.diff(_TEST_SHARES)
        statistic = ((observed - expected) ** 2 / expected).sum()
        if len(observed) and chdtrc(len(observed) * len(cuts), statistic) < _TEST_LEVEL:
            return True
    return False


@dataclass(frozen=True)
class ResidualHistogram:
    """Counts of residuals against predictions, and how often the intervals cover them."""

    prediction_edges: Floats
    residual_edges: Floats
    counts: Ints  # (prediction cells, residual cells)
    coverage: Floats  # of 95% intervals in each fifth of the predictions; empty for few rows

    @classmethod
    def of(cls, predictions: Floats, residuals: Floats, *, banded: bool) -> "ResidualHistogram":
        """Count a sample. Intervals come from `ResidualQuantiles` if `banded`, or else normal."""
        ranges = [_shown_range(predictions), _shown_range(residuals)]
        counts, prediction_edges, residual_edges = np.histogram2d(
            predictions, residuals, _HISTOGRAM_CELLS, ranges
        )
        coverage = np.empty(0)
        if len(residuals) >= _FEWEST_ROWS_FOR_COVERAGE:
            score = ndtri(0.975)
            order = np.argsort(predictions, kind="stable")
            predictions, residuals = predictions[order], residuals[order]
            if banded:
                covered = _covered_by_bands(predictions, residuals, order % _FOLDS, score)
            else:
                covered = np.abs(residuals) <= score * np.sqrt(np.mean(residuals**2))
            coverage = np.array([fifth.mean() for fifth in np.array_split(covered, 5)])
        return cls(prediction_edges, residual_edges, counts.astype(int), coverage)


def _covered_by_bands(predictions: Floats, residuals: Floats, folds: Ints, score: float) -> Bools:
    """Mark the residuals that lie between the bands' quantiles at -score and at score.

    The bands are cross-validated, so no row is covered by an interval that it has set.
    """
    covered = np.empty(len(residuals), bool)
    for fold in range(_FOLDS):
        held_out = folds == fold
        training = ~held_out
        bands = ResidualQuantiles.of(
            predictions[training], residuals[training], np.ones(training.sum()), sampling_weight=1
        )
        low = bands.quantile(predictions[held_out], np.array(-score))
        high = bands.quantile(predictions[held_out], np.array(score))
        covered[held_out] = (low <= residuals[held_out]) & (residuals[held_out] <= high)
    return covered


def _shown_range(values: Floats) -> tuple[float, float]:
    low, high = np.quantile(values, [_HIDDEN_SHARE, 1 - _HIDDEN_SHARE])
    margin = max(0.02 * (high - low), 1e-9 * abs(high))
    return low - margin, high + margin

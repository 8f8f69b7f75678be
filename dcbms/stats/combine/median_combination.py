"""The paper's two combinations: medians of model scores, and medians of estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import softmax

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.combine.estimate import CombinedEstimate, as_posterior
from dcbms.stats.combine.median import (
    Median,
    geometric_median,
    median_of_fits,
    median_of_measures,
    trimmed,
)
from dcbms.stats.combine.outlying import SubsetComparison, row_gram
from dcbms.stats.moments import Moments
from dcbms.stats.posterior import Coefficients, Convergence, Selection, averaged, best_first
from dcbms.stats.regression import Regression
from dcbms.stats.select.chains import distinct
from dcbms.stats.select.method import Method

_COMPONENTS = 32
_UNION = 4096
_HOPELESS = 15.0  # log-score gaps past this are all alike; else the largest would steer the median


@dataclass(frozen=True)
class Votes:
    """The subsets that have enough rows to select, and what each selected."""

    method: Method
    selections: list[Selection]
    powered: list[Regression]  # each subset's likelihood raised to the power N / n, which is R
    scoring: list[Regression]  # powered only under power_selection
    pooled: Regression
    comparison: SubsetComparison
    voters: Bools  # (all subsets,)
    _medians: list[Median] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        method: Method,
        subsets: Sequence[Moments],
        selections: Sequence[Selection | None],
        pooled: Regression,
        comparison: SubsetComparison,
    ) -> "Votes":
        voters = [part for part, each in zip(subsets, selections, strict=True) if each]
        rows, power = (
            sum(p.rows for p in voters),
            len(subsets) if method.combination.power_selection else 1,
        )
        powered = [Regression.of(p.scaled(rows / p.rows), method.space) for p in voters]
        scoring = [Regression.of(p.scaled(power), method.space) for p in voters]
        voted = np.array([each is not None for each in selections])
        own = [each for each in selections if each]
        return cls(method, own, powered, scoring, pooled, comparison, voted)

    @property
    def _mass(self) -> Floats:
        """A larger subset counts for more, as its precision does."""
        return np.sqrt([data.moments.rows for data in self.scoring])

    def by_model(self) -> CombinedEstimate:
        """Algorithm 1: the median of model probabilities, then of each model's posteriors."""
        models, scores = self._union()
        if not self.method.closed_form.evidence(self.pooled).bayesian:
            power = len(scores) if self.method.combination.power_selection else 1
            points = np.maximum(scores - scores.max(axis=1, keepdims=True), -_HOPELESS * power)
            median = self._median(points)
            probability = softmax(median.weights @ points)
        else:
            points = softmax(scores, axis=1)
            median = self._without_far(self._median(points))
            probability = median.weights @ points
        selection = self._selection(probability @ models, models, probability)
        chosen, weights = self.method.mixture(selection, _COMPONENTS, self.pooled)
        each = [
            self.method.posteriors(data, chosen, self.method.rng(2, index))
            for index, data in enumerate(self.powered)
        ]
        components = [self._median_posterior(parts) for parts in zip(*each, strict=True)]
        selected = self.method.chosen(selection, self.pooled)
        return self._result(selection, selected, components, weights, median)

    def by_estimate(self) -> CombinedEstimate:
        """Each subset selects or averages by itself; then the median of those estimates."""
        method = self.method
        inclusion = self._filled(np.array([each.inclusion for each in self.selections]))
        median = self._median(inclusion)
        models, scores = self._union()
        selection = self._selection(
            median.weights @ inclusion, models, median.weights @ softmax(scores, axis=1)
        )
        estimates = []
        for index, (data, own) in enumerate(zip(self.powered, self.selections, strict=True)):
            chosen, weights = method.mixture(own, _COMPONENTS, self.pooled)
            estimates.append(
                averaged(method.posteriors(data, chosen, method.rng(2, index)), weights)
            )
        if method.averages:
            selected, terms = method.chosen(selection, self.pooled), None
        else:
            picks = self._filled(
                np.array([method.chosen(each, self.pooled) for each in self.selections], float)
            )
            selected = terms = method.majority(self._median(picks).weights @ picks)
        components = [self._median_posterior(estimates, terms)]
        return self._result(selection, selected, components, np.ones(1), median)

    def _union(self) -> tuple[Bools, Floats]:
        """The models that matter to any subset, and every subset's log score for each."""
        listed = np.vstack([each.models for each in self.selections])
        models = distinct(listed, np.concatenate([e.probability for e in self.selections]))[0]
        width = int((models[:64] @ self.pooled.widths).max()) + 1
        models = models[: int(np.clip(2e9 / (len(self.scoring) * width**3), 64, _UNION))]
        each = zip(self.scoring, self.selections, strict=True)
        scores = np.array([self.method.log_scores(data, own, models) for data, own in each])
        scores[~np.isfinite(scores).any(axis=1)] = 0
        # A subset that cannot see a term takes the others' median opinion of it.
        own = softmax(scores, axis=1) @ models
        lent = np.clip(self._filled(own), 1e-12, 1 - 1e-12)
        own = np.clip(own, 1e-12, 1 - 1e-12)
        tilt = np.log(lent / (1 - lent)) - np.log(own / (1 - own))
        return models, scores + tilt @ models.T

    def _filled(self, opinions: Floats) -> Floats:
        """(subsets, terms), where a subset blind to a term has the median of those that see it."""
        sees = np.array([data.widths > 0 for data in self.scoring])
        filled = opinions.copy()
        for term in np.flatnonzero(~sees.all(axis=0) & sees.any(axis=0)):
            filled[~sees[:, term], term] = np.median(opinions[sees[:, term], term])
        return filled

    def _median(self, points: Floats) -> Median:
        self._medians.append(geometric_median(points, self._mass))
        return self._medians[-1]

    def _without_far(self, median: Median) -> Median:
        """The same median, with no weight on the subsets whose fits are far from the others'.

        No two sets of probabilities are more than sqrt(2) apart, so even the wildest subset keeps
        a few percent of the weight. An average over models would feel that in every interval.
        """
        weights = median.weights * ~self.comparison.far[self.voters]
        return replace(median, weights=weights / weights.sum()) if weights.any() else median

    def _selection(self, inclusion: Floats, models: Bools, probability: Floats) -> Selection:
        states = [each.convergence for each in self.selections if each.convergence]
        convergence = None
        if states:  # the median does not depend on any one subset, so the typical one is judged
            r_hat = np.median([state.r_hat for state in states], axis=0)
            error = np.median([state.error for state in states], axis=0)
            convergence = Convergence(states[0].chains, min(s.draws for s in states), r_hat, error)
        search = max(each.search for each in self.selections)  # any sampler outranks "enumeration"
        listed = best_first(probability)
        inclusion = np.where(self.method.space.always, 1, np.clip(inclusion, 0, 1))
        return Selection(search, inclusion, models[listed], probability[listed], convergence)

    def _result(
        self,
        selection: Selection,
        selected: Bools,
        components: list[Coefficients],
        weights: Floats,
        median: Median,
    ) -> CombinedEstimate:
        converged = all(each.converged for each in self._medians) and self.comparison.converged
        posterior = as_posterior(self.method, self.pooled, components, weights)
        shares = np.zeros(len(self.voters))
        shares[self.voters] = median.weights
        rejected = np.zeros(len(shares), bool)
        return CombinedEstimate(
            selection,
            selected,
            posterior,
            self.pooled,
            self.comparison,
            shares,
            rejected,
            converged,
        )

    def _median_posterior(
        self, parts: Sequence[Coefficients], terms: Bools | None = None
    ) -> Coefficients:
        """The median of one coefficient posterior from each subset, over `terms` if given."""
        space, pooled = self.method.space, self.pooled
        columns = np.unique(np.concatenate([part.columns for part in parts]))
        if terms is not None:
            columns = np.flatnonzero(terms[space.term_of])
        columns = np.intersect1d(columns, pooled.estimable)
        fits, grams = map(
            np.array,
            zip(*map(self._as_fit, parts, self.powered, [columns] * len(parts)), strict=True),
        )
        grams *= (self._mass**2 / grams[:, 0, 0])[:, None, None]  # undo the power
        median = median_of_fits(fits, grams)
        self._medians.append(median)
        centre = pooled.moments.mean[columns] * space.intercept
        offset, slopes = median.coefficients[0], median.coefficients[1:]

        parts = [part.over(columns) for part in parts]
        sees = np.array([_identified(data)[columns] for data in self.powered])
        covariances = (
            np.array([part.covariance for part in parts]) * sees[:, None] * sees[:, :, None]
        )
        noise = np.array([part.residual_variance for part in parts])
        # An outlier can leave a subset's slopes near the median, but not its noise.
        weights = trimmed(median.weights * np.minimum(np.median(noise) / noise, 1) ** 2)
        between = np.zeros_like(covariances[0])
        if self.method.combination.metric == "rkhs":
            fits = np.where(sees.all(axis=1, keepdims=True), fits, median.coefficients)
            weights = self._rkhs_weights(fits, covariances, noise, columns)
            mean = weights @ fits
            offset, slopes = mean[0], mean[1:]
            between = (fits - mean)[:, 1:].T @ ((fits - mean)[:, 1:] * weights[:, None])
        # The power assumes that all R subsets inform a coefficient; fewer means a wider posterior.
        share = np.maximum(weights @ sees, 1e-300)
        covariance = np.tensordot(weights, covariances, 1) / share / share[:, None] + between
        unseen = np.flatnonzero(share < 1e-3)
        if len(unseen):
            inverse = np.linalg.pinv(pooled.moments.take(columns).cross[:-1, :-1])
            covariance[unseen], covariance[:, unseen] = 0, 0
            covariance[unseen, unseen] = weights @ noise * inverse[unseen, unseen]
        return Coefficients(
            columns, slopes, covariance, float(offset + centre @ slopes), float(weights @ noise)
        )

    def _as_fit(self, part: Coefficients, data: Regression, columns: Ints) -> tuple[Floats, Floats]:
        """[offset at the origin, slopes] over `columns`, and the subset's Gram matrix."""
        intercept = self.method.space.intercept
        moments = data.moments.take(columns)
        slopes = part.slopes(len(data.constant))[columns]
        offset = part.centred_intercept - moments.mean[:-1] @ slopes * intercept
        return np.append(offset, slopes), row_gram(moments, intercept)

    def _rkhs_weights(
        self, fits: Floats, covariances: Floats, noise: Floats, columns: Ints
    ) -> Floats:
        """Weights of the median measure, in coordinates where distance is effect on predictions."""
        pooled = self.pooled.moments
        gram = row_gram(pooled.take(columns), self.method.space.intercept)[1:, 1:]
        centre = pooled.mean[columns] * self.method.space.intercept
        gram = gram / pooled.weight - np.outer(centre, centre)
        scale = np.sqrt(np.diag(gram))
        root = (
            np.linalg.cholesky(gram / scale / scale[:, None] + 1e-10 * np.eye(len(scale))).T * scale
        )
        means = np.column_stack([fits[:, 0] + fits[:, 1:] @ centre, fits[:, 1:] @ root.T])
        whitened = np.zeros((len(fits), len(scale) + 1, len(scale) + 1))
        whitened[:, 0, 0], whitened[:, 1:, 1:] = noise / pooled.weight, root @ covariances @ root.T
        median = median_of_measures(means, whitened, self._mass)
        self._medians.append(median)
        # A bounded kernel leaves even the farthest measure some weight, so those are cut outright.
        apart = np.linalg.norm(means - np.median(means, axis=0), axis=1) + np.sqrt(
            np.einsum("cii->c", whitened)
        )
        weights = median.weights * (apart <= 5 * np.median(apart))
        return trimmed(weights)


def _identified(data: Regression) -> Bools:
    """Columns whose coefficients mean in this subset what they mean in all rows.

    A subset that lacks a term's baseline level measures its other levels from somewhere else.
    """
    live = np.isin(np.arange(len(data.constant)), data.estimable)
    aliased = data.space.term_of[~live & ~data.constant]
    return live & ~np.isin(data.space.term_of, aliased)

"""The three ways to combine R subsets into one estimate.

- "pooled" merges the moments of the near subsets, and selects once, as if from all of their rows.
- "model" is the paper's Algorithm 1. It takes the geometric median of the subsets' probabilities of
  the models, and then for each model the median of their posteriors of its coefficients.
- "estimate" lets each subset select or average by itself, and takes the median of those estimates.

For the medians, a subset's likelihood is raised to the power N / n, which is about R, so that its
posterior is as narrow as that of all N rows.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.arrowhead import Arrowhead
from dcbms.stats.combine.estimate import CombinedEstimate, apply_rule, as_posterior
from dcbms.stats.combine.median import (
    Median,
    geometric_median,
    median_of_fits,
    median_of_measures,
    trim_weights,
)
from dcbms.stats.combine.outlying import SubsetComparison
from dcbms.stats.combine.subset_fits import gram_with_intercept
from dcbms.stats.linalg import rescale, ridge_cholesky
from dcbms.stats.moments import Moments, merged_except
from dcbms.stats.posterior import (
    Coefficients,
    Convergence,
    Selection,
    average_coefficients,
    best_first,
)
from dcbms.stats.regression import Regression
from dcbms.stats.select.chains import count_models
from dcbms.stats.select.method import Method

_POOLED_COMPONENTS = 256
_MEDIAN_COMPONENTS = 32

# Every subset scores the union of the subsets' models, at a cost of columns^3 for each.
_UNION_WORK = 2e9
_FEWEST_IN_UNION = 64
_MOST_IN_UNION = 4096

# Log scores this far below the best are all alike, or else the worst would steer the median.
_HOPELESS = 15.0


def pool_near_subsets(
    method: Method, subsets: Sequence[Moments], comparison: SubsetComparison
) -> Regression:
    """Return the regression of all rows in the subsets that are not far from the median."""
    return Regression.of(merged_except(subsets, comparison.far), method.space)


def combine(
    method: Method,
    subsets: Sequence[Moments],
    selections: Sequence[Selection | None],
    comparison: SubsetComparison,
    scoring: Moments | None = None,
    pooled: Regression | None = None,
) -> CombinedEstimate:
    """Combine the subsets in the method's way. They are pooled if fewer than two have a selection.

    When they are pooled, `scoring` takes the place of their moments in the models' scores.
    `pooled` is the regression of the near subsets, if it is not just that of their merged moments.
    """
    pooled = pooled or pool_near_subsets(method, subsets, comparison)
    voters = sum(selection is not None for selection in selections)
    if method.combination.name != "pooled" and voters > 1:
        combiner = _MedianCombiner(method, subsets, selections, pooled, comparison)
        if method.combination.name == "model":
            return combiner.combine_models()
        return combiner.combine_estimates()

    if scoring is None:
        selection = method.select(pooled, method.rng(0), average=method.averages)
    else:
        scored = Regression.of(scoring, method.space)
        selection = method.select(scored, method.rng(0), average=False)
    estimate = apply_rule(method, pooled, selection, _POOLED_COMPONENTS)
    rows = np.array([part.rows for part in subsets])
    return CombinedEstimate(
        selection=selection,
        selected=estimate.selected,
        posterior=estimate.posterior,
        regression=pooled,
        comparison=comparison,
        shares=rows * ~comparison.far / rows[~comparison.far].sum(),
        rejected=comparison.far,
        medians_converged=comparison.converged,
    )


class _MedianCombiner:
    """Takes the paper's medians over the *voters*: the subsets with enough rows to select."""

    def __init__(
        self,
        method: Method,
        subsets: Sequence[Moments],
        selections: Sequence[Selection | None],
        pooled: Regression,
        comparison: SubsetComparison,
    ) -> None:
        self.method = method
        self.pooled = pooled
        self.comparison = comparison
        self.is_voter = np.array([selection is not None for selection in selections])
        self.selections = [selection for selection in selections if selection is not None]

        voters = [part for part, votes in zip(subsets, self.is_voter, strict=True) if votes]
        rows, space = sum(part.rows for part in voters), method.space
        # The posteriors of coefficients are always powered. The models' scores are only on request.
        self.powered = [Regression.of(part.scaled(rows / part.rows), space) for part in voters]
        power = len(subsets) if method.combination.power_selection else 1
        self.scoring = [Regression.of(part.scaled(power), space) for part in voters]
        # A larger subset counts for more in a median, as its precision does.
        self.mass: Floats = np.sqrt([data.moments.rows for data in self.scoring])
        self.medians: list[Median] = []  # all that are taken, to tell whether they converged

    def combine_models(self) -> CombinedEstimate:
        """Take the median of the models' probabilities, and then of each model's posteriors."""
        method = self.method
        models, scores = self._score_union()
        if method.closed_form.evidence(self.pooled).bayesian:
            probabilities = softmax(scores, axis=1)
            median = self._without_far(self._median(probabilities))
            probability = median.weights @ probabilities
        else:
            power = len(scores) if method.combination.power_selection else 1
            below_best = np.maximum(scores - scores.max(axis=1, keepdims=True), -_HOPELESS * power)
            median = self._median(below_best)
            probability = softmax(median.weights @ below_best)
        selection = self._selection(probability @ models, models, probability)

        mixed, weights = method.mixture(selection, _MEDIAN_COMPONENTS, self.pooled)
        by_voter = [
            method.posteriors(data, mixed, method.rng(2, index))
            for index, data in enumerate(self.powered)
        ]
        components = [self._median_posterior(parts) for parts in zip(*by_voter, strict=True)]
        selected = method.choose_model(selection, self.pooled)
        return self._result(selection, selected, components, weights, median)

    def combine_estimates(self) -> CombinedEstimate:
        """Let each voter select or average by itself, and take the median of those estimates."""
        method = self.method
        inclusion = self._impute(np.array([own.inclusion for own in self.selections]))
        median = self._median(inclusion)
        models, scores = self._score_union()
        probability = median.weights @ softmax(scores, axis=1)
        selection = self._selection(median.weights @ inclusion, models, probability)

        estimates = []
        for index, (data, own) in enumerate(zip(self.powered, self.selections, strict=True)):
            mixed, weights = method.mixture(own, _MEDIAN_COMPONENTS, self.pooled)
            posteriors = method.posteriors(data, mixed, method.rng(2, index))
            estimates.append(average_coefficients(posteriors, weights))
        if method.averages:
            selected = method.choose_model(selection, self.pooled)
            component = self._median_posterior(estimates)
        else:
            choices = np.array(
                [method.choose_model(own, self.pooled) for own in self.selections], float
            )
            choices = self._impute(choices)
            selected = method.median_model(self._median(choices).weights @ choices)
            component = self._median_posterior(estimates, selected)
        return self._result(selection, selected, [component], np.ones(1), median)

    def _score_union(self) -> tuple[Bools, Floats]:
        """Return the models that matter to any voter, and their log scores (voters, models)."""
        listed = np.vstack([own.models for own in self.selections])
        models, _ = count_models(
            listed, np.concatenate([own.probability for own in self.selections])
        )
        width = int((models[:_FEWEST_IN_UNION] @ self.pooled.widths).max()) + 1
        affordable = _UNION_WORK / (len(self.scoring) * width**3)
        models = models[: int(np.clip(affordable, _FEWEST_IN_UNION, _MOST_IN_UNION))]
        voters = zip(self.scoring, self.selections, strict=True)
        scores = np.array([self.method.log_scores(data, own, models) for data, own in voters])
        scores[~np.isfinite(scores).any(axis=1)] = 0
        # A voter that cannot estimate a term takes the others' median log odds of including it.
        inclusion = softmax(scores, axis=1) @ models
        change = _log_odds(self._impute(inclusion)) - _log_odds(inclusion)
        return models, scores + change @ models.T

    def _impute(self, inclusion: Floats) -> Floats:
        """Give a voter that cannot estimate a term the others' median: (voters, terms)."""
        estimable = np.array([data.widths > 0 for data in self.scoring])
        imputed = inclusion.copy()
        for term in np.flatnonzero(estimable.any(axis=0) & ~estimable.all(axis=0)):
            able = estimable[:, term]
            imputed[~able, term] = np.median(inclusion[able, term])
        return imputed

    def _median(self, points: Floats) -> Median:
        median = geometric_median(points, self.mass)
        self.medians.append(median)
        return median

    def _without_far(self, median: Median) -> Median:
        """Take all weight from the subsets whose fits are far from the others'.

        No two sets of probabilities are more than sqrt(2) apart, so even the farthest subset keeps
        a few percent of the weight. An average over models would feel that in every interval.
        """
        weights = median.weights * ~self.comparison.far[self.is_voter]
        if not weights.any():
            return median
        return replace(median, weights=weights / weights.sum())

    def _selection(self, inclusion: Floats, models: Bools, probability: Floats) -> Selection:
        listed = best_first(probability)
        return Selection(
            search=max(own.search for own in self.selections),  # any sampler outranks "enumeration"
            inclusion=np.where(self.method.space.always, 1, np.clip(inclusion, 0, 1)),
            models=models[listed],
            probability=probability[listed],
            convergence=self._typical_convergence(),
        )

    def _typical_convergence(self) -> Convergence | None:
        """Judge the typical voter's sampler, since a median does not depend on any one voter."""
        samplers = [own.convergence for own in self.selections if own.convergence]
        if not samplers:
            return None
        return Convergence(
            chains=samplers[0].chains,
            draws=min(sampler.draws for sampler in samplers),
            r_hat=np.median([sampler.r_hat for sampler in samplers], axis=0),
            error=np.median([sampler.error for sampler in samplers], axis=0),
        )

    def _result(
        self,
        selection: Selection,
        selected: Bools,
        components: list[Coefficients],
        weights: Floats,
        median: Median,
    ) -> CombinedEstimate:
        shares = np.zeros(len(self.is_voter))
        shares[self.is_voter] = median.weights
        converged = all(taken.converged for taken in self.medians) and self.comparison.converged
        return CombinedEstimate(
            selection=selection,
            selected=selected,
            posterior=as_posterior(self.method, self.pooled, components, weights),
            regression=self.pooled,
            comparison=self.comparison,
            shares=shares,
            rejected=np.zeros(len(shares), bool),
            medians_converged=converged,
        )

    def _median_posterior(
        self, parts: Sequence[Coefficients], terms: Bools | None = None
    ) -> Coefficients:
        """Take the median of one posterior from each voter, over the columns of `terms` if given.

        The mean is the median of the fits, and the covariance is a weighted mean of theirs. With
        the RKHS metric, both are the moments of the mixture that is the median measure.
        """
        space = self.method.space
        if terms is None:
            columns = np.unique(np.concatenate([part.columns for part in parts]))
        else:
            columns = np.flatnonzero(terms[space.term_of])
        columns = np.intersect1d(columns, self.pooled.estimable)
        fits, grams = self._fits_and_grams(parts, columns)
        median = median_of_fits(fits, Arrowhead.dense(grams))
        self.medians.append(median)

        identified = np.array([_identified_columns(data)[columns] for data in self.powered])
        covariances = np.array([part.over(columns).covariance for part in parts])
        covariances = covariances * identified[:, None] * identified[:, :, None]
        variances = np.array([part.residual_variance for part in parts])
        if self.method.combination.metric == "rkhs":
            fits = np.where(identified.all(axis=1, keepdims=True), fits, median.coefficients)
            weights = self._rkhs_weights(fits, covariances, variances, columns)
            coefficients: Floats = weights @ fits
            deviations = (fits - coefficients)[:, 1:]
            between = deviations.T @ (deviations * weights[:, None])
        else:
            # An outlier can leave a subset's slopes near the median, but not its sigma^2.
            discount = np.minimum(np.median(variances) / variances, 1) ** 2
            weights = trim_weights(median.weights * discount)
            coefficients = median.coefficients
            between = np.zeros_like(covariances[0])
        residual_variance = float(weights @ variances)

        # The power assumes that all R subsets inform a coefficient; fewer means a wider posterior.
        informed_share = np.maximum(weights @ identified, 1e-300)
        covariance = rescale(np.tensordot(weights, covariances, 1), informed_share) + between
        uninformed = np.flatnonzero(informed_share < 1e-3)
        if len(uninformed):  # these get the variance of least squares on the pooled rows
            inverse = np.linalg.pinv(self.pooled.moments.take(columns).cross[:-1, :-1])
            covariance[uninformed] = 0
            covariance[:, uninformed] = 0
            covariance[uninformed, uninformed] = residual_variance * inverse[uninformed, uninformed]

        at_origin, slopes = coefficients[0], coefficients[1:]
        centre = self.pooled.moments.mean[columns] * space.intercept
        centred_intercept = float(at_origin + centre @ slopes)
        return Coefficients(columns, slopes, covariance, centred_intercept, residual_variance)

    def _fits_and_grams(
        self, parts: Sequence[Coefficients], columns: Ints
    ) -> tuple[Floats, Floats]:
        """Return each voter's [intercept at the origin, slopes of `columns`], and its Gram matrix.

        They are (voters, 1 + columns) and (voters, 1 + columns, 1 + columns).
        """
        intercept = self.method.space.intercept
        fits, powered_grams = [], []
        for part, data in zip(parts, self.powered, strict=True):
            moments = data.moments.take(columns)
            slopes = part.slopes(data.moments.columns)[columns]
            at_origin = part.centred_intercept - moments.mean[:-1] @ slopes * intercept
            fits.append(np.append(at_origin, slopes))
            powered_grams.append(gram_with_intercept(moments, intercept).corner)
        grams = np.array(powered_grams)
        grams *= (self.mass**2 / grams[:, 0, 0])[:, None, None]  # undo the power
        return np.array(fits), grams

    def _rkhs_weights(
        self, fits: Floats, covariances: Floats, variances: Floats, columns: Ints
    ) -> Floats:
        """Return the voters' weights in the median measure: (voters,).

        The coefficients are first whitened, so that distance is effect on predictions.
        """
        pooled, intercept = self.pooled.moments, self.method.space.intercept
        centre = pooled.mean[columns] * intercept
        gram = gram_with_intercept(pooled.take(columns), intercept).corner[1:, 1:]
        root = ridge_cholesky(gram / pooled.weight - np.outer(centre, centre), 1e-10)
        at_origin, slopes = fits[:, 0], fits[:, 1:]
        means = np.column_stack([at_origin + slopes @ centre, slopes @ root.T])
        whitened = np.zeros((len(fits), len(columns) + 1, len(columns) + 1))
        whitened[:, 0, 0] = variances / pooled.weight
        whitened[:, 1:, 1:] = root @ covariances @ root.T
        median = median_of_measures(means, whitened, self.mass)
        self.medians.append(median)
        # A bounded kernel leaves even the farthest measure some weight, so those are cut outright.
        spread = np.sqrt(np.einsum("cii->c", whitened))
        distance = np.linalg.norm(means - np.median(means, axis=0), axis=1) + spread
        return trim_weights(median.weights * (distance <= 5 * np.median(distance)))


def _log_odds(probability: Floats) -> Floats:
    """Return log(p / (1 - p)), kept finite at 0 and 1."""
    probability = np.clip(probability, 1e-12, 1 - 1e-12)
    return np.asarray(np.log(probability / (1 - probability)))


def _identified_columns(data: Regression) -> Bools:
    """Mark the columns whose coefficients mean in this subset what they mean in all rows.

    A subset that lacks a term's baseline level measures its other levels from somewhere else.
    """
    estimable = np.isin(np.arange(data.moments.columns), data.estimable)
    aliased_terms = data.space.term_of[~estimable & ~data.constant]
    return estimable & ~np.isin(data.space.term_of, aliased_terms)

"""Model selection where the likelihood is not quadratic.

At a mode, the moments of the working rows are a quadratic approximation of the log likelihood, so
the search of a linear fit can run on them. It scores each model by its maximum log likelihood, less
BIC's penalty. Two corrections from a sample then bring the answer close to that of fitting every
model: each term's Wald statistic is made to equal its deviance before the search, and the best
models are fitted and scored again after it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.special import softmax

from dcbms.arrays import MAD_TO_SD, Bools, Floats, Ints
from dcbms.stats.combine.estimate import CombinedEstimate, apply_rule
from dcbms.stats.combine.outlying import FAR, SubsetComparison, compare_subsets
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.likelihood import Likelihood, Maximum
from dcbms.stats.families.wald import SLIGHT_MOVE, moves_by_term
from dcbms.stats.moments import Moments, merged
from dcbms.stats.posterior import Coefficients, Selection, average_coefficients, best_first
from dcbms.stats.regression import Regression
from dcbms.stats.select.evidence import Evidence, Shrinkage
from dcbms.stats.select.method import Method
from dcbms.stats.select.models import solve_models

_NORMAL_DEGREES = 1e12  # with no residual variance to estimate, Student's t is the normal
_WORK = 2e8  # in cells of the sample, for each Newton step of all the models that are fitted again
_MOST_RESCORED = 1024
_MOST_COMPONENTS = 64
_RESCORED_PROBABILITY = 0.999
_NO_RESIDUALS = 1e-12  # the variance of the working target, in a subset without any event


class PenalisedLikelihood(Evidence):
    """Scores a model by its maximum log likelihood, less log(n) / 2 a column, or 1 for AIC.

    In the approximation, a model's deviance is the residual sum of squares of the working target.
    The log likelihood is minus half of that, over the dispersion.
    """

    def __init__(self, regression: Regression, method: str, dispersion: float) -> None:
        super().__init__(regression)
        self.dispersion = dispersion
        self.bayesian = method not in ("aic", "bic")
        self.penalty = 2.0 if method == "aic" else float(np.log(regression.moments.rows))

    def log_evidence(self, residual: Floats, rank: Ints, log_det: Floats) -> Floats:
        return np.asarray(-(residual / self.dispersion + self.penalty * rank) / 2)

    def shrinkage(self, residual: Floats, rank: Ints) -> Shrinkage:
        variance = np.full_like(residual, self.dispersion)
        return Shrinkage(np.ones_like(residual), np.zeros_like(residual), variance, variance)

    def degrees_of_freedom(self, rank: int) -> float:
        return _NORMAL_DEGREES

    def for_main_terms(self) -> Evidence:
        return PenalisedLikelihood(self.regression, "bma", self.dispersion)


def with_residual_variance(fit: FullFit, variance: float) -> Moments:
    """Return the fit's scanned moments, with the residual variance about it set to this.

    The working rows' own is Pearson's statistic, which one all but impossible outcome can make so
    large that it would swallow the digits of every difference between models.
    """
    cross = fit.scanned.cross.copy()
    about_zero = 0 if fit.intercept else fit.moments.weight * fit.moments.target_mean**2
    cross[-1, -1] = fit.explained_squares + variance * max(fit.df_resid, 1) - about_zero
    return replace(fit.scanned, cross=cross)


def compare_newton_steps(
    method: Method, subsets: Sequence[Moments], least_dispersion: float, *, at_random: bool
) -> SubsetComparison:
    """Compare the subsets by the Newton step that each would take from the scan's coefficients.

    A subset's coefficients are nearly normal only with several events for each. So each subset is
    given a share of all rows that is worth one event a coefficient. Without that, a subset with the
    one event that it could hardly expect would look far from the rest. All get one residual
    variance, which is therefore not compared: that of the typical subset that has any event.

    Subsets that were dealt `at_random` differ only by their few most extreme rows. One that holds a
    large residual has a step that is so much less certain. So its weights are divided by its excess
    dispersion, as far as the target's tail explains that.
    """
    intercept = method.space.intercept
    columns = np.arange(subsets[0].columns)
    fits = [FullFit(part, columns, intercept) for part in subsets if part.rows]
    variances = [
        fit.residual_variance
        for fit in fits
        if fit.residual_squares > _NO_RESIDUALS * fit.moments.weight
    ]
    whole = merged(subsets)
    variance = max(float(np.median(variances or [whole.weight / whole.rows])), least_dispersion)
    added = replace(whole.scaled(variance * (len(columns) + 1) / whole.weight), rows=0)
    most_excess = _excess_of_a_real_tail(variances) if at_random else 1.0

    def smooth(part: Moments) -> Moments:
        if not part.rows:
            return part
        fit = FullFit(part + added, columns, intercept)
        excess = min(fit.residual_variance / variance, most_excess)
        if excess > 1:
            fit = fit.over_dispersion(excess)
        return with_residual_variance(fit, variance)

    comparison = compare_subsets(method, [smooth(part) for part in subsets], [None] * len(subsets))
    return replace(comparison, sigma=np.full(len(subsets), np.nan))


def _excess_of_a_real_tail(dispersions: Sequence[float]) -> float:
    """Return how many times the typical subset's dispersion another's can be, with no damage.

    A heavy tail spreads the dispersions of all the subsets, and damage lifts only a few. So the
    limit is `FAR` spreads of their logarithms. Nor may one subset outweigh all the others together.
    """
    if not dispersions:
        return 1.0
    logs = np.log(dispersions)
    spread = MAD_TO_SD * np.median(np.abs(logs - np.median(logs)))
    return float(np.exp(min(FAR * spread, np.log(len(dispersions)))))


@dataclass(frozen=True, kw_only=True)
class Scoring:
    """The moments that the search scored its models on."""

    classical: Moments  # with the corrected Wald statistics
    robust: Moments | None  # those under a sandwich, which the search then saw
    expanded: Bools  # (terms,): the model at whose mode they are


def refine_estimate(
    combined: CombinedEstimate, method: Method, likelihood: Likelihood, scoring: Scoring
) -> CombinedEstimate:
    """Score the best models by their own maxima, and move the coefficients of each to its own."""
    space = method.space
    cost = likelihood.cost_of_a_step
    estimable = np.isin(np.arange(len(space.term_of)), combined.regression.estimable)
    maxima: dict[bytes, Maximum] = {}

    def columns_of(model: Bools) -> Ints:
        return np.flatnonzero(model[space.term_of] & estimable)

    def maximise(model: Bools) -> Maximum:
        if model.tobytes() not in maxima:
            maxima[model.tobytes()] = likelihood.maximise(columns_of(model))
        return maxima[model.tobytes()]

    selection = combined.selection
    if moves_by_term(likelihood, space).max() > SLIGHT_MOVE:
        # A few more than seem to be needed, since the correction may raise the next ones.
        enough = int(np.searchsorted(np.cumsum(selection.probability), _RESCORED_PROBABILITY)) + 8
        affordable = int(np.clip(_WORK / cost, 8, _MOST_RESCORED))
        models = selection.models[: min(enough, affordable)]
        gains = _errors_of_scores(models, method, scoring, lambda m: maximise(m).log_likelihood)
        selection = _reweight_best_models(selection, gains)

    most_components = int(np.clip(_WORK / 10 / cost, 16, _MOST_COMPONENTS))
    approximate = apply_rule(method, combined.regression, selection, most_components)
    components = []
    for component in approximate.posterior.components:
        model = np.isin(np.arange(space.terms), space.term_of[component.columns])
        variance = component.residual_variance
        components.append(_normal_approximation(maximise(model), columns_of(model), variance))
    average = average_coefficients(components, approximate.posterior.weights)
    return replace(
        combined,
        selection=approximate.selection,
        selected=approximate.selected,
        posterior=replace(approximate.posterior, components=components, average=average),
    )


def _errors_of_scores(
    models: Bools, method: Method, scoring: Scoring, log_likelihood: Callable[[Bools], float]
) -> Floats:
    """Return what each model's log score gains when its own deviance replaces the approximate one.

    Under a sandwich the gain is divided by the design effect of the terms that the model lacks,
    which is their classical Wald statistic over their robust one, as Rao and Scott (1984) do.
    """
    classical = _approximate_deviances(models, method, scoring.classical)
    gains: Floats = np.array([log_likelihood(model) for model in models]) + classical / 2
    if scoring.robust is None:
        return gains
    # The gains are up to a constant, which the design effects would no longer cancel.
    [expanded] = _approximate_deviances(scoring.expanded[None], method, scoring.classical)
    gains -= log_likelihood(scoring.expanded) + expanded / 2
    robust = _approximate_deviances(models, method, scoring.robust)
    return np.asarray(gains * np.clip(robust / np.maximum(classical, 1e-300), 0, 1))


def _approximate_deviances(models: Bools, method: Method, moments: Moments) -> Floats:
    """Return each model's scaled deviance in these moments, less that of the full model."""
    regression = Regression.of(moments, method.space)
    evidence = cast(PenalisedLikelihood, method.closed_form.evidence(regression))
    squares = np.empty(len(models))
    for solved in solve_models(evidence, models):
        squares[solved.indices] = solved.residual
    full = FullFit(moments, regression.estimable, method.space.intercept)
    return np.asarray(np.maximum(squares - full.residual_squares, 0) / evidence.dispersion)


def _reweight_best_models(selection: Selection, gains: Floats) -> Selection:
    """Share the probability of the best models among them anew, by these gains in log score."""
    best = slice(len(gains))
    probability = selection.probability.copy()
    log_scores = np.log(np.maximum(probability[best], 1e-300)) + gains
    probability[best] = probability[best].sum() * softmax(log_scores)
    inclusion_change = (probability - selection.probability)[best] @ selection.models[best]
    order = best_first(probability)
    return replace(
        selection,
        inclusion=np.clip(selection.inclusion + inclusion_change, 0, 1),
        models=selection.models[order],
        probability=probability[order],
        average=None,
    )


def _normal_approximation(maximum: Maximum, columns: Ints, dispersion: float) -> Coefficients:
    """Return the posterior of a model's coefficients, as a normal about their maximum."""
    free = len(maximum.covariance)  # without an intercept, that is one fewer
    joint = np.zeros((len(columns) + 1, len(columns) + 1))
    joint[:free, :free] = maximum.covariance
    slopes, intercept = maximum.coefficients[columns], float(maximum.coefficients[-1])
    return Coefficients(columns, slopes, joint[:-1, :-1], intercept, dispersion).with_joint(joint)

"""Model selection where the likelihood is not quadratic.

At the full model's mode, the moments of the working rows are a quadratic approximation of the log
likelihood, so the search of a linear fit can run on them. It scores each model by its maximum log
likelihood, less BIC's penalty. Two corrections from a sample then bring the answer close to that of
fitting every model: each term's Wald statistic is made to equal its deviance before the search, and
the best models are fitted and scored again after it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.combine.estimate import CombinedEstimate, apply_rule
from dcbms.stats.combine.outlying import SubsetComparison, compare_subsets
from dcbms.stats.covariance.full_fit import FullFit, wald_statistics
from dcbms.stats.families.likelihood import Likelihood, Maximum
from dcbms.stats.moments import Moments, merged
from dcbms.stats.posterior import Coefficients, Selection, average_coefficients, best_first
from dcbms.stats.regression import Regression
from dcbms.stats.select.evidence import Evidence, Shrinkage
from dcbms.stats.select.method import Method
from dcbms.stats.select.models import solve_models
from dcbms.stats.space import ModelSpace

_NORMAL_DEGREES = 1e12  # with no residual variance to estimate, Student's t is the normal
_CERTAIN = 6  # times the penalty: a Wald statistic that no correction would overturn
_WORK = 2e8  # in cells of the sample, for each Newton step of all the models that are fitted again
_MOST_RESCORED = 1024
_MOST_COMPONENTS = 64
_RESCORED_PROBABILITY = 0.999
_SLIGHT_MOVE = 0.01  # of eta, by one standard error: the approximation is then as good as exact


class PenalisedLikelihood(Evidence):
    """Scores a model by its maximum log likelihood, less log(n) / 2 a column, or 1 for AIC.

    In the approximation, a model's deviance is the residual sum of squares of the working target.
    """

    def __init__(self, regression: Regression, method: str) -> None:
        super().__init__(regression)
        self.bayesian = method not in ("aic", "bic")
        self.penalty = 2.0 if method == "aic" else float(np.log(regression.moments.rows))

    def log_evidence(self, residual: Floats, rank: Ints, log_det: Floats) -> Floats:
        return np.asarray(-(residual + self.penalty * rank) / 2)

    def shrinkage(self, residual: Floats, rank: Ints) -> Shrinkage:
        ones = np.ones_like(residual)
        return Shrinkage(ones, np.zeros_like(residual), ones, ones)

    def degrees_of_freedom(self, rank: int) -> float:
        return _NORMAL_DEGREES

    def for_main_terms(self) -> Evidence:
        return PenalisedLikelihood(self.regression, "bma")


def with_residual_variance(fit: FullFit, variance: float = 1.0) -> Moments:
    """Return the fit's scanned moments, with the residual variance about it set to this.

    The working rows' weights hold the dispersion, so their variance is 1 under the model. Their
    own is Pearson's statistic, which is ruled by the odd row whose outcome was all but impossible.
    """
    cross = fit.scanned.cross.copy()
    cross[-1, -1] += variance * max(fit.df_resid, 1) - fit.residual_squares
    return replace(fit.scanned, cross=cross)


def compare_newton_steps(method: Method, subsets: Sequence[Moments]) -> SubsetComparison:
    """Compare the subsets by the Newton step that each would take from the scan's coefficients.

    A subset's coefficients are nearly normal only with several events for each. So each subset is
    given a share of all rows that is worth one event a coefficient. Without that, a subset with the
    one event that it could hardly expect would look far from the rest. All get one residual
    variance, which is therefore not compared.
    """
    intercept = method.space.intercept
    columns = np.arange(subsets[0].columns)
    variances = [
        FullFit(part, columns, intercept).residual_variance for part in subsets if part.rows
    ]
    variance = max(float(np.median(variances)), 1.0)
    whole = merged(subsets)
    added = replace(whole.scaled(variance * (len(columns) + 1) / whole.weight), rows=0)

    def smooth(part: Moments) -> Moments:
        if not part.rows:
            return part
        return with_residual_variance(FullFit(part + added, columns, intercept), variance)

    comparison = compare_subsets(method, [smooth(part) for part in subsets], [None] * len(subsets))
    return replace(comparison, sigma=np.full(len(subsets), np.nan))


def wald_corrections(likelihood: Likelihood, space: ModelSpace) -> Floats:
    """Return the factor on each term's coefficients that makes its Wald statistic its deviance.

    The two differ most where a term nearly separates the rows (the Hauck-Donner effect). Its
    standard error is then huge, and the approximation takes a strong term for a useless one.
    """
    moments = likelihood.fit.moments
    mode = likelihood.maximise(np.arange(len(space.term_of)))
    statistics, degrees = wald_statistics(moments, space, np.ones(space.terms, bool), 1.0)
    doubtful = (statistics > 0) & (statistics < _CERTAIN * degrees * np.log(moments.rows))
    affordable = int(_WORK * 10 // _cost_of_a_step(likelihood, space))
    moves = _moves_by_term(likelihood, space)
    factors = np.ones(space.terms)
    for term in sorted(np.flatnonzero(doubtful), key=lambda term: -moves[term])[:affordable]:
        if moves[term] > _SLIGHT_MOVE:
            without = likelihood.maximise(np.flatnonzero(space.term_of != term), mode.coefficients)
            deviance = max(2 * (mode.log_likelihood - without.log_likelihood), 0)
            factors[term] = np.sqrt(deviance / statistics[term])
    return factors


def with_scaled_slopes(fit: FullFit, factors: Floats) -> Moments:
    """Return the moments that the model would have, were its slopes `factors` times as large."""
    products = fit.moments.products(fit.intercept).copy()
    slopes = fit.slopes * factors
    with_target = products[:-1, :-1] @ slopes
    products[:-1, -1] = products[-1, :-1] = with_target
    products[-1, -1] = fit.residual_squares + slopes @ with_target
    return fit.moments.with_products(products, fit.intercept)


def refine_estimate(
    combined: CombinedEstimate, method: Method, likelihood: Likelihood, scoring: Moments | None
) -> CombinedEstimate:
    """Move the coefficients of the models that matter to their own maxima.

    Given the `scoring` moments that the search saw, the best models are scored again too.
    """
    space = method.space
    cost = _cost_of_a_step(likelihood, space)
    maxima: dict[bytes, Maximum] = {}

    def maximise(model: Bools) -> Maximum:
        if model.tobytes() not in maxima:
            columns = np.flatnonzero(model[space.term_of])
            guess = np.zeros(len(space.term_of) + 1)
            approximate = FullFit(likelihood.fit.moments, columns, space.intercept)
            guess[np.append(columns, -1)] = approximate.coefficients
            maxima[model.tobytes()] = likelihood.maximise(columns, guess)
        return maxima[model.tobytes()]

    selection = combined.selection
    if scoring is not None and _moves_by_term(likelihood, space).max() > _SLIGHT_MOVE:
        # A few more than seem to be needed, since the correction may raise the next ones.
        enough = int(np.searchsorted(np.cumsum(selection.probability), _RESCORED_PROBABILITY)) + 8
        affordable = int(np.clip(_WORK / cost, 8, _MOST_RESCORED))
        models = selection.models[: min(enough, affordable)]
        gains = np.array([maximise(model).log_likelihood for model in models])
        evidence = method.closed_form.evidence(Regression.of(scoring, space))
        for solved in solve_models(evidence, models):
            gains[solved.indices] += solved.residual / 2
        selection = _reweight_best_models(selection, gains)

    most_components = int(np.clip(_WORK / 10 / cost, 16, _MOST_COMPONENTS))
    approximate = apply_rule(method, combined.regression, selection, most_components)
    components = []
    for component in approximate.posterior.components:
        model = np.isin(np.arange(space.terms), space.term_of[component.columns])
        components.append(_normal_approximation(maximise(model), model, space))
    average = average_coefficients(components, approximate.posterior.weights)
    return replace(
        combined,
        selection=approximate.selection,
        selected=approximate.selected,
        posterior=replace(approximate.posterior, components=components, average=average),
    )


def _cost_of_a_step(likelihood: Likelihood, space: ModelSpace) -> float:
    """Estimate the work of one Newton step on the sample, in its cells."""
    return likelihood.rows.size * (1 + len(space.term_of) / 30)


def _moves_by_term(likelihood: Likelihood, space: ModelSpace) -> Floats:
    """Return how far one standard error of any of each term's coefficients moves eta."""
    whitening = likelihood.fit.whitening
    moves = np.zeros(space.terms)
    for column, term in enumerate(space.term_of):
        change = whitening @ whitening[column] / max(np.linalg.norm(whitening[column]), 1e-300)
        moves[term] = max(moves[term], likelihood.step_size(change).eta_move)
    return moves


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


def _normal_approximation(maximum: Maximum, model: Bools, space: ModelSpace) -> Coefficients:
    """Return the posterior of a model's coefficients, as a normal about their maximum."""
    columns = np.flatnonzero(model[space.term_of])
    free = len(columns) + space.intercept
    joint = np.zeros((len(columns) + 1, len(columns) + 1))
    joint[:free, :free] = maximum.covariance
    slopes, intercept = maximum.coefficients[columns], float(maximum.coefficients[-1])
    return Coefficients(columns, slopes, joint[:-1, :-1], intercept, 1.0).with_joint(joint)

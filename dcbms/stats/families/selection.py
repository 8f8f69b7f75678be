"""Model selection for a family: a search of the quadratic expansion, mended by the likelihood."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.combine.estimate import CombinedEstimate, estimate
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.covariance.term_tests import wald_statistics
from dcbms.stats.families.likelihood import Likelihood, Maximum
from dcbms.stats.moments import Moments, merged
from dcbms.stats.posterior import Coefficients, Selection, averaged, best_first
from dcbms.stats.regression import Regression
from dcbms.stats.select.evidence import Evidence, Shrinkage
from dcbms.stats.select.method import Method
from dcbms.stats.select.models import solve
from dcbms.stats.space import ModelSpace

_NORMAL = 1e12  # degrees of freedom: there is no noise variance to estimate
_CERTAIN = 6  # times the penalty: a Wald statistic that no correction would overturn
_WORK = 2e8  # in cells of the sample, for each Newton step of all the models that are fitted again
_MOST_RESCORED, _COMPONENTS = 1024, 64
_RESCORED_MASS = 0.999
_SLIGHT_MOVE = 0.01  # of eta, by a standard error: the expansion is then as good as exact


class PenalisedLikelihood(Evidence):
    """A model's maximum log likelihood, less half of log n for each column (or 1, for AIC).

    In the expansion, the deviance is the residual sum of squares of the working target.
    """

    def __init__(self, regression: Regression, method: str) -> None:
        super().__init__(regression)
        self.bayesian = method not in ("aic", "bic")
        self.penalty = 2.0 if method == "aic" else float(np.log(regression.moments.rows))

    def log_evidence(self, residual: Floats, columns: Ints, log_det: Floats) -> Floats:
        return np.asarray(-(residual + self.penalty * columns) / 2)

    def shrinkage(self, residual: Floats, columns: Ints) -> Shrinkage:
        ones = np.ones_like(residual)
        return Shrinkage(ones, 0 * ones, ones, ones)

    def degrees_of_freedom(self, columns: int) -> float:
        return _NORMAL

    def for_main_terms(self) -> Evidence:
        return PenalisedLikelihood(self.regression, "bma")


def with_dispersion(fit: FullFit, dispersion: float = 1.0) -> Moments:
    """The fit's scanned moments, with the noise about it set to this.

    Pearson's statistic, which the working target has, is ruled by the odd row whose outcome was
    all but impossible.
    """
    cross = fit.scanned.cross.copy()
    cross[-1, -1] += dispersion * max(fit.df_resid, 1) - fit.residual_squares
    return replace(fit.scanned, cross=cross)


def comparable(subsets: Sequence[Moments], intercept: bool) -> list[Moments]:
    """The subsets as they can be compared: with equal noise, and as if each had a few more events.

    A subset's coefficients are nearly normal only with several events for each. Without the added
    ones, a subset that has the one event which it could hardly expect would look far from the rest.
    """
    columns, whole = np.arange(subsets[0].columns), merged(subsets)
    fits = [FullFit(part, columns, intercept) for part in subsets if part.rows]
    dispersion = max(float(np.median([fit.residual_variance for fit in fits])), 1.0)
    extra = replace(whole.scaled(dispersion * (len(columns) + 1) / whole.weight), rows=0)
    return [
        with_dispersion(FullFit(part + extra, columns, intercept), dispersion)
        if part.rows
        else part
        for part in subsets
    ]


def wald_corrections(likelihood: Likelihood, space: ModelSpace, mode: Maximum) -> Floats:
    """For each term, the factor on its coefficients that makes its Wald statistic its deviance.

    The two differ most where a term nearly separates the rows: its standard error is then huge, and
    the expansion takes a strong term for a useless one.
    """
    fit, factors = likelihood.fit, np.ones(space.terms)
    statistics, degrees = wald_statistics(fit.moments, space, np.ones(space.terms, bool), 1.0)
    doubtful = (statistics > 0) & (statistics < _CERTAIN * degrees * np.log(fit.moments.rows))
    width = len(space.term_of)
    affordable = int(_WORK * 10 // (likelihood.rows.size * (1 + width / 30)))
    moves = _moves(likelihood, space)
    for term in sorted(np.flatnonzero(doubtful), key=lambda t: -moves[t])[:affordable]:
        if moves[term] > _SLIGHT_MOVE:
            others = np.flatnonzero(space.term_of != term)
            without = likelihood.maximum(others, mode.coefficients).log_likelihood
            factors[term] = np.sqrt(max(2 * (mode.log_likelihood - without), 0) / statistics[term])
    return factors


def _moves(likelihood: Likelihood, space: ModelSpace) -> Floats:
    """For each term, how far a standard error of a coefficient moves eta, at most."""
    whitening, moves = likelihood.fit.whitening, np.zeros(space.terms)
    for column, term in enumerate(space.term_of):
        change = whitening @ whitening[column] / max(np.linalg.norm(whitening[column]), 1e-300)
        moves[term] = max(moves[term], likelihood.size_of(change).move)
    return moves


def corrected(fit: FullFit, factors: Floats) -> Moments:
    """The model's moments, had its slopes been these times (columns,) as large."""
    products, slopes = fit.moments.products(fit.intercept).copy(), fit.slopes * factors
    products[:-1, -1] = products[-1, :-1] = products[:-1, :-1] @ slopes
    products[-1, -1] = fit.residual_squares + slopes @ products[:-1, -1]
    return fit.moments.with_products(products, fit.intercept)


def refined(
    answer: CombinedEstimate, method: Method, likelihood: Likelihood, scoring: Moments | None
) -> CombinedEstimate:
    """With the coefficients of the models that matter at their own maxima.

    Given the `scoring` moments that the search saw, the best models are scored again too.
    """
    space, selection, fitted = method.space, answer.selection, {}
    cost = likelihood.rows.size * (1 + len(space.term_of) / 30)

    def maximum(model: Bools) -> Maximum:
        if model.tobytes() not in fitted:
            columns = np.flatnonzero(model[space.term_of])
            nearby = FullFit(likelihood.fit.moments, columns, space.intercept)
            guess = np.zeros(len(space.term_of) + 1)
            guess[np.append(columns, -1)] = nearby.coefficients
            fitted[model.tobytes()] = likelihood.maximum(columns, guess)
        return fitted[model.tobytes()]

    if scoring is not None and _moves(likelihood, space).max() > _SLIGHT_MOVE:
        enough = int(np.searchsorted(np.cumsum(selection.probability), _RESCORED_MASS)) + 8
        models = selection.models[: min(enough, int(np.clip(_WORK / cost, 8, _MOST_RESCORED)))]
        gains = np.array([maximum(model).log_likelihood for model in models])
        evidence = method.closed_form.evidence(Regression.of(scoring, space))
        for solved in solve(evidence, models):
            gains[solved.which] += solved.residual / 2
        selection = _reweighted(selection, gains)
    found = estimate(
        method, answer.regression, selection, int(np.clip(_WORK / 10 / cost, 16, _COMPONENTS))
    )
    parts = []
    for part in found.posterior.components:
        model = np.isin(np.arange(space.terms), space.term_of[part.columns])
        parts.append(_as_coefficients(maximum(model), np.flatnonzero(model[space.term_of]), space))
    posterior = replace(
        found.posterior, components=parts, average=averaged(parts, found.posterior.weights)
    )
    return replace(answer, selection=found.selection, selected=found.selected, posterior=posterior)


def _reweighted(selection: Selection, gains: Floats) -> Selection:
    """The best models share the probability that they had anew, by these gains in log score."""
    probability, head = selection.probability.copy(), slice(len(gains))
    probability[head] = probability[head].sum() * softmax(
        np.log(np.maximum(probability[head], 1e-300)) + gains
    )
    moved = (probability - selection.probability)[head] @ selection.models[head]
    order = best_first(probability)
    return replace(
        selection,
        inclusion=np.clip(selection.inclusion + moved, 0, 1),
        models=selection.models[order],
        probability=probability[order],
        average=None,
    )


def _as_coefficients(maximum: Maximum, columns: Ints, space: ModelSpace) -> Coefficients:
    joint = np.zeros((len(columns) + 1,) * 2)
    joint[: len(columns) + space.intercept, : len(columns) + space.intercept] = maximum.covariance
    mean, offset = maximum.coefficients[columns], float(maximum.coefficients[-1])
    return Coefficients(columns, mean, joint[:-1, :-1], offset, 1.0).with_joint(joint)

"""An estimate: a selection, the posterior of the coefficients that follows, and its accuracy.

The accuracy is cross-validated with the subsets as folds. A fit and its squared errors both need
only moments, so that reads no row.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from dcbms.arrays import Bools, Floats
from dcbms.limits import LIMITS
from dcbms.stats.combine.outlying import SubsetComparison
from dcbms.stats.moments import Moments, leave_each_out
from dcbms.stats.posterior import (
    Coefficients,
    Posterior,
    Selection,
    average_coefficients,
    best_first,
)
from dcbms.stats.regression import FEWEST_ROWS, Regression
from dcbms.stats.select import enumeration
from dcbms.stats.select.evidence import Evidence
from dcbms.stats.select.method import Method
from dcbms.stats.select.models import log_scores

# Work is counted in units of columns^3, which is about the cost of solving one model.
_SWEEP_WORK = 3e9  # what a sampler may spend on all the models' coefficients
_FOLD_WORK = 3e7  # what all the folds may spend on scoring the fit's best models
_MODELS_IN_A_FOLD = 32
_MASS_IN_A_FOLD = 0.99  # of the posterior; the models beyond it hardly move a prediction


@dataclass(frozen=True)
class Estimate:
    """A posterior over models, the model that is selected, and a posterior of the coefficients."""

    selection: Selection
    selected: Bools  # (terms,)
    posterior: Posterior


@dataclass(frozen=True)
class CombinedEstimate(Estimate):
    """The estimate from all subsets, and the part that each had in it."""

    regression: Regression  # of the near subsets
    comparison: SubsetComparison
    shares: Floats  # (subsets,): each one's share in the estimate
    rejected: Bools  # (subsets,): those left out altogether, which a median never does
    medians_converged: bool


def apply_rule(
    method: Method, data: Regression, selection: Selection, most_models: int
) -> Estimate:
    """Select or average by the method's rule. An average has at most `most_models` components."""
    models, weights = method.mixture(selection, most_models, data)
    work_of_a_sweep = len(models) * len(data.estimable) ** 3 + 1
    sweeps = int(np.clip(_SWEEP_WORK / work_of_a_sweep, 10, 200))
    components = method.posteriors(data, models, method.rng(2), sweeps)
    posterior = as_posterior(method, data, components, weights)
    if selection.average is not None:
        posterior = replace(posterior, average=selection.average)
    selected = method.choose_model(selection, data) if method.averages else models[0]
    if method.rule == "best":
        selection = _put_first(selection, selected)
    return Estimate(selection, selected, posterior)


def _put_first(selection: Selection, best: Bools) -> Selection:
    """Put this model first in the list, in place of one that is just as good."""
    models = selection.models.copy()
    models[(models == best).all(axis=1)] = models[0].copy()
    models[0] = best
    return replace(selection, models=models)


def as_posterior(
    method: Method, data: Regression, components: list[Coefficients], weights: Floats
) -> Posterior:
    """Mix these components, with the degrees of freedom that the method gives the first of them."""
    evidence, space = method.closed_form.evidence(data), method.space
    columns = components[0].columns
    model = np.isin(np.arange(data.space.terms), data.space.term_of[columns])
    aliased_columns = int(data.widths @ model) - data.rank_of(model)
    return Posterior(
        average=average_coefficients(components, weights),
        components=components,
        weights=weights,
        centre=data.moments.centre[:-1] * space.intercept,
        intercept_weight=data.moments.weight if space.intercept else np.inf,
        degrees_of_freedom=evidence.degrees_of_freedom(len(columns) - aliased_columns),
        bayesian=evidence.bayesian,
    )


@dataclass(frozen=True)
class HeldOutAccuracy:
    """How well rows are predicted by a fit that has not seen them."""

    rmse: float
    r_squared: float
    exact: bool  # whether each fold repeated the fit's whole selection


class LinearFit(NamedTuple):
    """The function `centred_intercept + (x - centre) @ slopes`, of the model's columns."""

    slopes: Floats
    centre: Floats
    centred_intercept: float


@dataclass(frozen=True)
class Folds:
    """The near subsets as folds, and the fit's method as it is repeated without each of them.

    A small model space is enumerated afresh for each fold. In a large one, each fold weighs only
    the fit's best models, or keeps its smallest one. That leaves the accuracy slightly optimistic.
    """

    method: Method
    moments: dict[int, Moments]  # by subset
    best_models: Bools | None  # None if the models are enumerated

    @classmethod
    def of(
        cls, method: Method, subsets: Sequence[Moments], combined: CombinedEstimate
    ) -> "Folds | None":
        """Make the folds, or return None if the rows outside one of them are too few for a fit."""
        pooled, far = combined.regression, combined.comparison.far
        folds = {index: part for index, part in enumerate(subsets) if part.rows and not far[index]}
        fewest_training_rows = pooled.moments.rows - max(fold.rows for fold in folds.values())
        if fewest_training_rows < FEWEST_ROWS + pooled.widths[method.space.always].sum():
            return None
        if method.rule == "smallest":
            return cls(method, folds, combined.selected[None])
        if enumeration.cost(pooled) <= LIMITS.quick_enumeration_cost:
            return cls(method, folds, None)
        width = int(pooled.widths @ combined.selected) + 1
        affordable = int(np.clip(_FOLD_WORK / (len(folds) * width**3), 1, _MODELS_IN_A_FOLD))
        needed = np.searchsorted(np.cumsum(combined.selection.probability), _MASS_IN_A_FOLD) + 1
        return cls(method, folds, combined.selection.models[: min(affordable, needed)])

    def fit(self, training: Moments) -> LinearFit:
        """Select and estimate on some of the rows."""
        closed_form = self.method.closed_form
        data = Regression.of(training, closed_form.space)
        evidence = closed_form.evidence(data)
        if self.best_models is None:
            selection = enumeration.enumerate_models(evidence, average=closed_form.averages)
        else:
            selection = _select_among(evidence, self.best_models)
        fit = selection.average
        if fit is None:
            fit = apply_rule(closed_form, data, selection, _MODELS_IN_A_FOLD).posterior.average
        centre = training.centre[:-1] * closed_form.space.intercept
        return LinearFit(fit.slopes(len(centre)), centre, fit.centred_intercept)

    def without_each(self) -> Iterator[tuple[int, LinearFit]]:
        """Yield each fold's subset, and the fit of all the other folds."""
        trainings = leave_each_out(list(self.moments.values()))
        return zip(self.moments, map(self.fit, trainings), strict=True)


def cross_validate(folds: Folds, pooled: Moments) -> HeldOutAccuracy:
    """Predict each fold of a linear fit from the others, whose moments together are `pooled`."""
    squares = sum(folds.moments[fold].squared_error(*fit) for fold, fit in folds.without_each())
    total_squares = pooled.take(np.empty(0, int)).cross[0, 0]
    method = folds.method
    same_method = method.combination.name == "pooled" and method.closed_form is method
    return HeldOutAccuracy(
        rmse=float(np.sqrt(squares / pooled.weight)),
        r_squared=float(1 - squares / max(total_squares, 1e-300)),
        exact=folds.best_models is None and same_method,
    )


def _select_among(evidence: Evidence, models: Bools) -> Selection:
    """Return the posterior over just these models (models, terms)."""
    scores = log_scores(evidence, models) if len(models) > 1 else np.zeros(1)
    probability = softmax(np.maximum(scores, -1e300))
    order = best_first(probability)
    return Selection("climb", probability @ models, models[order], probability[order])

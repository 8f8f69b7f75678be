"""Predictive accuracy with each subset held out in turn, from the moments alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from dcbms.limits import LIMITS
from dcbms.stats.combine.estimate import CombinedEstimate, estimate
from dcbms.stats.moments import Moments, leaving_each_out
from dcbms.stats.posterior import Selection, best_first
from dcbms.stats.regression import FEWEST_ROWS, Regression
from dcbms.stats.select import enumeration
from dcbms.stats.select.method import Method
from dcbms.stats.select.models import log_scores


@dataclass(frozen=True)
class Accuracy:
    """How well rows are predicted by a fit that has not seen them."""

    rmse: float
    r_squared: float
    exact: bool  # whether each fold repeated the fit's whole selection


def held_out(
    method: Method, subsets: Sequence[Moments], answer: CombinedEstimate
) -> Accuracy | None:
    """Pool all near subsets but one, fit, and predict that one. None with too few subsets.

    A small model space is enumerated afresh for each fold. In a large one, each fold weighs only
    the fit's best models, which leaves the figure slightly optimistic.
    """
    parts = [p for p, far in zip(subsets, answer.comparison.far, strict=True) if p.rows and not far]
    forced = answer.regression.widths[method.space.always].sum()
    if answer.regression.moments.rows - max(part.rows for part in parts) < FEWEST_ROWS + forced:
        return None
    afresh = enumeration.cost(answer.regression) <= LIMITS.quick_enumeration_cost
    exact = afresh and method.combination.name == "pooled"
    exact &= method.closed_form is method
    method = method.closed_form
    width = int(answer.regression.widths @ answer.selected) + 1
    models = answer.selection.models[: int(np.clip(3e7 / (len(parts) * width**3), 1, 32))]

    error = 0.0
    for part, rest in zip(parts, leaving_each_out(parts), strict=True):
        data = Regression.of(rest, method.space)
        evidence = method.evidence(data)
        if afresh:
            selection = enumeration.enumerate_models(evidence, average=method.averages)
        else:
            scores = log_scores(evidence, models) if len(models) > 1 else np.zeros(1)
            probability = softmax(np.maximum(scores, -1e300))
            order = best_first(probability)
            selection = Selection("climb", probability @ models, models[order], probability[order])
        fit = selection.average or estimate(method, data, selection, 32).posterior.average
        centre = rest.centre[:-1] * method.space.intercept
        error += part.squared_error(fit.slopes(len(centre)), centre, fit.centred_intercept)
    whole = answer.regression.moments
    total = whole.take(np.empty(0, int)).cross[0, 0]
    return Accuracy(
        float(np.sqrt(error / whole.weight)), float(1 - error / max(total, 1e-300)), exact
    )

"""What a posterior needs before it can predict: its intervals, its range, and what a row needs."""

from dataclasses import replace

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.result.inference import Residuals
from dcbms.result.statistics import expanded_terms
from dcbms.settings import Settings
from dcbms.stats.combine.estimate import CombinedEstimate
from dcbms.stats.moments import Moments
from dcbms.stats.posterior import Posterior
from dcbms.workflow.fit import covariance
from dcbms.workflow.fit.pool import Pool

_NEGLIGIBLE_EFFECT = 0.05  # in sigmas, or on the scale of a log or logit link
_ETA_MARGIN = float(np.log(3))  # a prediction may pass the range of the fit's own by this factor


def prepare_to_predict(
    estimate: CombinedEstimate,
    pool: Pool,
    residuals: Residuals | None,
    effects: Floats,
    used: Moments,
    settings: Settings,
) -> Posterior:
    """Give the posterior its residual quantiles, and say what a row must have to be predicted.

    A row may lack a term that is not selected and has next to no effect. It may not have a level,
    or a cell of levels, of which the fit used no row.
    """
    design = pool.design
    can_run_away = design.multiplicative and not settings.classical
    quantiles = residuals.quantiles if residuals else None
    if not (quantiles and quantiles.non_normal and covariance.may_depart_from_classical(settings)):
        quantiles = None
    unit = np.sqrt(estimate.posterior.average.residual_variance) if design.family.quadratic else 1
    dispensable = (effects < _NEGLIGIBLE_EFFECT * unit) & ~estimate.selected & ~pool.level_terms
    of_levels = np.zeros(design.width, bool)
    for term in design.terms:
        categorical = all(variable.categorical for variable in term.variables)
        of_levels[design.span(term)] = categorical and not term.by_level
    return replace(
        estimate.posterior,
        residual_quantiles=quantiles,
        eta_range=_eta_range(pool, estimate.selected) if can_run_away else None,
        dispensable=tuple(np.flatnonzero(dispensable).tolist()),
        empty_columns=tuple(np.flatnonzero(of_levels & (used.mean[:-1] == 0)).tolist()),
    )


def _eta_range(pool: Pool, selected: Bools) -> tuple[float, float]:
    """Return the range that predictions are held in: near the fit's own, and its highest target.

    The scan measured the range of the model whose mode it was at. That says nothing of a model in
    which other terms are `selected`, and only the targets are then a guide. Nor has it an end
    where separated rows were on their way to infinity.
    """
    statistics, design, irls = pool.statistics, pool.design, pool.statistics.irls
    lowest, highest, highest_target = statistics.counts.reach
    other_levels = design.factors and set(pool.names) != set(statistics.plan.predictor.levels)
    if (selected & ~expanded_terms(design, irls)).any() or other_levels or not irls.converged:
        lowest, highest = -np.inf, np.inf
    if irls.separated and design.family.bounded:
        certain = np.log(statistics.counts.totals.kept)  # odds of the whole table to one
        lowest = -np.inf if lowest < -certain else lowest
        highest = np.inf if highest > certain else highest
    elif irls.separated:
        lowest = -np.inf
    highest = min(highest, highest_target)
    return min(lowest, highest) - _ETA_MARGIN, highest + _ETA_MARGIN

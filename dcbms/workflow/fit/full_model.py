"""The model with every candidate, fitted to the near subsets, and how it has the others scored.

The standard errors are settled here, before the search, since robust ones change the scores. So do
the dispersion and the corrections of a likelihood that is not quadratic.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from dcbms.arrays import Ints
from dcbms.result.inference import Diagnostics
from dcbms.result.statistics import Statistics, expanded_terms
from dcbms.settings import Settings
from dcbms.stats.covariance.assumptions import is_excessive
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.covariance.sandwich import RobustErrors
from dcbms.stats.families.dispersion import Pearson, above_rounding
from dcbms.stats.families.likelihood import Likelihood
from dcbms.stats.families.selection import with_residual_variance
from dcbms.stats.families.separation import VANISHED_DESIGN_EFFECT
from dcbms.stats.families.wald import wald_corrections, with_scaled_slopes
from dcbms.stats.moments import Moments
from dcbms.stats.space import ModelSpace
from dcbms.terms.design import Design
from dcbms.workflow.fit import covariance, separation
from dcbms.workflow.fit.irls import likelihood_at
from dcbms.workflow.fit.scans import UsedRows


@dataclass(frozen=True, kw_only=True)
class FullModel:
    """The fields with defaults are for a likelihood that is not quadratic."""

    fit: FullFit
    measured: covariance.MeasuredSandwich
    errors: RobustErrors | None  # None for classical ones
    pearson: float

    dispersion: float = 1.0  # a linear fit's evidence estimates its own
    likelihood: Likelihood | None = None  # None too if no rows were just scanned
    wald_corrections: dict[str, float] = field(default_factory=dict)
    corrected_moments: Moments | None = None
    one_outcome_columns: tuple[str, ...] = ()


def fit_full_model(
    statistics: Statistics,
    earlier: Diagnostics,
    settings: Settings,
    space: ModelSpace,
    pooled: Moments,
    rows: UsedRows | None,
    about: Ints | None = None,
) -> FullModel:
    """Fit the `pooled` moments of the near subsets, of whose rows these were just scanned.

    With `about`, the sandwich is of the residuals of the model with these scanned columns.
    """
    plan, design = statistics.plan, statistics.plan.design
    fit = FullFit(pooled, design.model_columns, space.intercept)
    measured = covariance.measure_sandwich(earlier, plan, rows, fit, about, settings)
    errors = covariance.choose_errors(earlier, measured.sandwich, fit, settings)
    if design.family.quadratic:
        return FullModel(fit=fit, measured=measured, errors=errors, pearson=fit.residual_variance)

    expanded = expanded_terms(design, statistics.irls)
    pearson = Pearson.of(fit, np.flatnonzero(expanded[design.term_of]))
    dispersion = _choose_dispersion(design, pearson, errors, settings)
    dispersion = above_rounding(dispersion, fit.moments.weight / fit.moments.rows)
    fit = replace(fit, scanned=with_residual_variance(fit, dispersion))
    one_outcome = separation.find_one_outcome_columns(statistics, earlier, fit, rows)
    if errors:
        errors = replace(errors, fit=fit, quadratic=False)
        if not design.family.estimates_dispersion:  # the sandwich did not know of this one
            sandwich = replace(errors.sandwich, residual_variance=dispersion)
            errors = replace(errors, sandwich=sandwich)
        if statistics.irls.separated or one_outcome:
            errors = replace(errors, least_design_effect=VANISHED_DESIGN_EFFECT)

    likelihood = likelihood_at(plan, fit, rows, dispersion) if rows else None
    corrections = earlier.wald_corrections
    # An update that has moved the mode keeps those of the first fit, as a refit does.
    if likelihood and not statistics.irls.drift:
        factors = wald_corrections(likelihood, space, expanded).tolist()
        names = [term.name for term in design.terms]
        corrections = {name: each for name, each in zip(names, factors, strict=True) if each != 1}
    by_term = np.array([corrections.get(term.name, 1.0) for term in design.terms])
    return FullModel(
        fit=fit,
        measured=measured,
        errors=errors,
        pearson=pearson.dispersion,
        dispersion=dispersion,
        likelihood=likelihood,
        wald_corrections=corrections,
        corrected_moments=with_scaled_slopes(fit, space, expanded, by_term),
        one_outcome_columns=one_outcome,
    )


def _choose_dispersion(
    design: Design, pearson: Pearson, errors: RobustErrors | None, settings: Settings
) -> float:
    """Return the dispersion that the scores and the classical errors take."""
    nominal = design.nominal_dispersion
    if design.family.estimates_dispersion:
        return pearson.dispersion
    if errors:
        sandwich = errors.sandwich
        # The scores of a cluster may cancel, so their sums say nothing of a single row's variance.
        if sandwich.clustered:
            return nominal.estimate(pearson.dispersion, np.inf, tested=False)
        mean_weight = errors.fit.moments.weight / errors.fit.moments.rows
        design_effect = float(sandwich.meat[-1, -1]) / sandwich.rows / mean_weight
        return nominal.estimate(pearson.dispersion, design_effect, tested=sandwich.heteroscedastic)
    if not covariance.may_depart_from_classical(settings):
        return 1.0
    # Either the rows passed their test, or they are too few for a sandwich.
    if nominal.counted and not (pearson.few_residuals and is_excessive(*pearson[:2])):
        return 1.0
    return nominal.estimate(pearson.dispersion, np.inf, tested=False)

"""What the rows that were just scanned say of the standard errors and the prediction intervals.

Standard errors are classical, or come from a sandwich: about the full model, and again about the
selected one if that leaves much out. Its meat is estimated from the scan's sample, unless the
settings ask for that of every row, which takes one more pass.
Prediction intervals are Student's, or follow the quantiles of the residuals in the sample.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcbms.arrays import Floats, Ints
from dcbms.errors import DcbmsError
from dcbms.notices import Notice
from dcbms.passes.plan import ScanPlan
from dcbms.passes.scores import GroupScoresPass, RowScoresPass, Scores
from dcbms.progress import log
from dcbms.result.inference import Diagnostics, IntraclassCorrelation, Residuals
from dcbms.settings import Settings
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.combine.estimate import CombinedEstimate
from dcbms.stats.covariance.assumptions import (
    MATERIAL_EFFECT,
    has_other_dispersion,
    is_heteroscedastic,
    is_overdispersed,
    moulton_factors,
)
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.covariance.sandwich import Meat, RobustErrors, Sandwich, sampled_meat
from dcbms.stats.regression import FEWEST_ROWS
from dcbms.stats.residuals import BAND_ROWS, ResidualHistogram, ResidualQuantiles
from dcbms.terms.design import Design
from dcbms.text import listed
from dcbms.workflow.fit.scans import UsedRows

_ROUNDING = 1e-22  # of the target's sum of squares: residuals this small are not noise
_SAME_PREDICTIONS = 0.25  # in sigmas: predictors that are closer than this share their residuals


class MeasuredSandwich(NamedTuple):
    """The sandwich of all rows so far, and what was found while measuring it."""

    sandwich: Sandwich | None
    intraclass: dict[str, IntraclassCorrelation]
    notices: tuple[Notice, ...] = ()


def may_depart_from_classical(settings: Settings) -> bool:
    """Whether a fit may drop the assumption of independent normal errors with one variance."""
    if settings.errors == "auto":
        return bool(settings.cluster_by) or not settings.classical
    return settings.errors == "robust"


def _needs_every_score(settings: Settings) -> bool:
    return bool(settings.cluster_by) or settings.errors == "robust"


def measure_sandwich(
    earlier: Diagnostics,
    plan: ScanPlan,
    rows: UsedRows | None,
    fit: FullFit,
    about: Ints | None,
    settings: Settings,
) -> MeasuredSandwich:
    """Add the scores of the new rows to the earlier sandwich.

    They are about the full model `fit`, or `about` the model with only these scanned columns.
    """
    unchanged = MeasuredSandwich(earlier.sandwich, earlier.intraclass)
    if rows is None or not earlier.measures_residuals or fit.df_resid < FEWEST_ROWS:
        return unchanged
    if fit.residual_squares <= _ROUNDING * fit.moments.gram(fit.intercept).target_squares:
        return unchanged

    reduction, own_rows, spreads = rows.reduction, np.arange(len(rows.sample)), np.ones(1)
    if reduction:
        own_rows = own_rows[reduction.has_residual]
        spreads = np.sqrt(reduction.shares[own_rows])
    if not len(own_rows):
        return unchanged
    unworked = rows.sample.take(own_rows)
    sample = plan.working_rows(unworked if plan.family.quadratic else rows.sample.take(own_rows))
    residuals = plan.centring.residuals(sample, fit.predictor) / spreads
    # With nothing but the scores to set the dispersion, a sample may have too few of the events.
    sampled = len(rows.sample) < rows.moments.rows
    quasi = _is_quasi_likelihood(plan.design) and may_depart_from_classical(settings)
    model = fit if about is None else replace(fit, columns=about)
    if _needs_every_score(settings) or (quasi and sampled):
        meats, scored_rows = _sum_every_score(rows, model), rows.moments.rows
    else:
        own = residuals
        if about is not None:
            own = plan.centring.residuals(sample, model.predictor) / spreads
        scored = replace(rows.moments, rows=rows.moments.rows * (len(sample) / len(rows.sample)))
        meats, scored_rows = (sampled_meat(sample, own, scored),), len(rows.sample)
    if reduction:  # a sandwich is scaled to the fit's rows, of which absorbed levels have used some
        factor = reduction.levels.described.rows / fit.moments.rows
        meats = tuple(replace(meat, products=meat.products * factor) for meat in meats)
    sandwich = Sandwich(
        meats=meats,
        residual_variance=fit.residual_variance,
        rank=model.rank,
        widening=max(model.residual_variance / fit.residual_variance, 1),
        rows=rows.moments.rows,
        sampled=scored_rows,
        heteroscedastic=_has_other_variances(plan, unworked, fit, sample, residuals),
        clustered=bool(settings.cluster_by),
    )
    notices: tuple[Notice, ...] = ()
    if earlier.sandwich:
        notices = tuple(_repeated_cluster_notices(earlier.sandwich, sandwich, settings))
        sandwich = earlier.sandwich.followed_by(sandwich)

    intraclass = earlier.intraclass
    mostly_new_rows = 2 * rows.moments.rows >= fit.moments.rows
    if mostly_new_rows and len(fit.columns) and not settings.cluster_by:
        values = rows.whole_sample.numeric[:, own_rows] if reduction else sample.numeric
        intraclass = _find_intraclass_correlations(plan.design, fit, sample, residuals, values)
    return MeasuredSandwich(sandwich, intraclass, notices)


def _is_quasi_likelihood(design: Design) -> bool:
    """Whether a family of counts is given fractions, as its targets or as its weights."""
    return not design.family.estimates_dispersion and not design.nominal_dispersion.counted


def _has_other_variances(
    plan: ScanPlan, sample: Block, fit: FullFit, working: Block, residuals: Floats
) -> bool:
    """A dispersion that is estimated can only be wrong by being unequal; a fixed one, by size."""
    family = plan.family
    if family.estimates_dispersion:
        return is_heteroscedastic(fit, working, residuals)
    if _is_quasi_likelihood(plan.design):
        return True
    observations, eta = plan.observations_and_eta(sample, plan.predictor)
    kurtosis = family.excess_kurtosis(observations, family.link.inverse(eta))
    if has_other_dispersion(fit, working, residuals, kurtosis):
        return True
    return is_overdispersed(fit, working, residuals)


def _sum_every_score(rows: UsedRows, fit: FullFit) -> tuple[Meat, ...]:
    log.info("Summing the scores of every row")
    reduction = rows.reduction
    if reduction is None:
        return _run_score_pass(Scores(rows.kept, fit.predictor), rows)
    levels, nested = reduction.levels, reduction.nested_in(rows.sample_clusters)
    left_in = tuple(each.name for each in levels.terms if each.name in nested and not each.absorbed)
    meats = _run_score_pass(
        Scores(rows.kept, levels.completed(fit.predictor), levels, left_in), rows
    )
    return tuple(reduction.completed_meat(meat, fit, nested, rows.moments.rows) for meat in meats)


def _run_score_pass(scores: Scores, rows: UsedRows) -> tuple[Meat, ...]:
    if not scores.plan.design.clusters:
        return tuple(meat for meat in rows.table.run(RowScoresPass(scores)) if meat)
    job = GroupScoresPass(scores, rows.moments.rows, rows.table.engine.cores)
    return job.meats(rows.table.run(job))


def _repeated_cluster_notices(old: Sandwich, new: Sandwich, settings: Settings) -> Iterator[Notice]:
    for column, before, after in zip(settings.cluster_by, old.meats, new.meats, strict=False):
        if set(before.sketch) & set(after.sketch):
            yield Notice(
                "repeated-clusters",
                f"Groups of {column!r} have rows both in an update and in earlier files. Each is"
                " counted as two independent groups, which makes the errors too small. Fit the"
                " table again to join them, or update it with `rescan`.",
                serious=True,
            )


def _find_intraclass_correlations(
    design: Design, fit: FullFit, sample: Block, residuals: Floats, values: Floats
) -> dict[str, IntraclassCorrelation]:
    """Find the terms whose variance is inflated by the clusters of some number's `values`.

    A categorical cannot show any, since the full model leaves no residual to any of its levels.
    """
    features = [term for term in design.scanned if term.is_main_effect and not term.categorical]
    groupings = [(values[design.starts[term.name]], True) for term in features]
    factors, sources = moulton_factors(fit, sample, residuals, design.term_of, groupings)
    return {
        term.name: IntraclassCorrelation(float(factor), features[source].name)
        for term, factor, source in zip(design.terms, factors, sources, strict=False)
        if factor > MATERIAL_EFFECT
    }


def choose_errors(
    earlier: Diagnostics, sandwich: Sandwich | None, fit: FullFit, settings: Settings
) -> RobustErrors | None:
    """Return the robust errors that the settings or the data call for; None for classical ones."""
    if not _needs_every_score(settings):
        if sandwich and sandwich.heteroscedastic and may_depart_from_classical(settings):
            return RobustErrors(sandwich, fit)
        return None

    if not earlier.measures_residuals or (sandwich and sandwich.sampled < sandwich.rows):
        raise DcbmsError(
            "errors='robust' needs the score of every row, which this fit did not keep. Fit the"
            " table again."
        )
    if sandwich is None and fit.df_resid < FEWEST_ROWS:
        raise DcbmsError(
            f"A sandwich needs the model with all {fit.rank:,} columns, and {fit.moments.rows:,.0f}"
            " rows cannot support it. Name fewer `features`, or leave `errors` and `cluster_by`"
            " unset."
        )
    if sandwich is None:  # the fit is exact
        return None
    groups = zip(settings.cluster_by, sandwich.groups, strict=True)
    single = [column for column, count in groups if count < 2]
    if single:
        raise DcbmsError(
            f"{listed(single)} of `cluster_by` has one group in the rows used, so its noise cannot"
            " be measured. Name a column with many groups."
        )
    return RobustErrors(sandwich, fit)


def add_residuals(
    earlier: Residuals | None,
    plan: ScanPlan,
    rows: UsedRows,
    estimate: CombinedEstimate,
    predictor: LinearPredictor,
    fit: FullFit,
) -> Residuals | None:
    """Measure the new rows' residuals from `predictor`, the posterior mean of the `estimate`.

    They join the earlier ones if those are current and are the more, and else replace them.
    """
    sample = rows.sample
    predictions, residuals = predictor.eta(sample), plan.centring.residuals(sample, predictor)
    level_terms = rows.reduction.levels.names if rows.reduction else ()
    if rows.reduction:
        own = rows.reduction.has_residual
        predictions, residuals = (each[own] for each in rows.reduction.left_out(predictor))
        sample = sample.take(own)
    if not len(sample):
        return earlier
    # The rows have drawn the predictor toward them, which new rows will not do.
    columns = int(estimate.regression.widths @ estimate.selected) + fit.intercept
    shrinkage = np.sqrt(max(1 - columns / fit.moments.rows, 0.25))
    residuals = residuals / shrinkage
    sampling_weight = rows.moments.rows / len(sample)
    enough_rows = len(sample) >= BAND_ROWS

    if earlier and earlier.quantiles:
        fewer = rows.moments.rows < earlier.quantiles.rows.sum()
        if is_current(earlier, predictor, fit, level_terms) and (fewer or not enough_rows):
            quantiles = earlier.quantiles.joined_by(
                predictions, residuals, sample.root_weight, sampling_weight
            )
            return replace(earlier, quantiles=quantiles)
        if not enough_rows:
            return earlier  # they have gone stale, which the fit then says

    new = None
    if enough_rows:
        new = ResidualQuantiles.of(predictions, residuals, sample.root_weight, sampling_weight)
    histogram = ResidualHistogram.of(
        predictions, residuals * sample.root_weight, banded=bool(new and new.non_normal)
    )
    return Residuals(predictor, new, histogram, level_terms)


def is_current(
    residuals: Residuals | None,
    predictor: LinearPredictor,
    fit: FullFit,
    level_terms: tuple[str, ...],
) -> bool:
    """Whether measured residuals are nearly those of this predictor, in the rows of `fit`."""
    if residuals is None or set(residuals.level_terms) != set(level_terms):
        return False
    squares = predictor.distance(residuals.predictor, fit.scanned) ** 2 * fit.moments.weight
    return squares <= _SAME_PREDICTIONS**2 * fit.residual_variance * fit.moments.rows

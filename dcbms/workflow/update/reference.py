"""What a stored fit expects of new batches, and how far that expectation can be trusted."""

from dataclasses import replace

import numpy as np

from dcbms.arrays import Floats
from dcbms.result.batches import BatchLog
from dcbms.result.fit_result import FitResult
from dcbms.stats.batches.distances import RECENT, level_allowance, medians
from dcbms.stats.batches.figures import CALIBRATION, FIRST_COLUMN, LEVEL, Measurement
from dcbms.stats.block import LinearPredictor
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.linalg import ridge_solve
from dcbms.stats.moments import Moments
from dcbms.stats.regression import constant_columns
from dcbms.stats.sums import Sums
from dcbms.workflow.fit.batches import ScanBatches
from dcbms.workflow.update.planning import UpdatePlan

_ROWS_A_COLUMN = 5  # with fewer, least squares on all columns predicts worse than the selection
_FEW_ROWS = 100  # of a level, whose effect then has an error of over a tenth of the noise
_ADJOINING = 4.0  # standard deviations of the old values, within which grown ones begin
_STEPS, _LONGEST_STEP, _SETTLED = 20, 2.0, 0.01  # of IRLS, of which the last two are moves of eta


def reference_for(result: FitResult, update: UpdatePlan, used: Moments) -> LinearPredictor:
    """Return the predictor that new batches' residuals are from, given the fit's `used` rows.

    It has all scanned terms, as that of the first fit's batches had. What the old rows cannot know,
    such as the effect of a new level or of one without events, comes from a sample of new rows.
    """
    plan, design = update.plan, update.plan.design
    if marginal := result.statistics.irls.marginal:
        reference = update.column_map.widen_predictor(marginal.predictor)
    elif not plan.family.quadratic:
        reference = plan.predictor
    elif used.rows >= _ROWS_A_COLUMN * design.width:
        reference = FullFit(used, np.arange(design.width), result.settings.intercept).predictor
    else:
        origin = result.statistics.plan.centring.origin
        mean, _ = result.posterior.linear_predictor(result.design.model_columns, origin)
        whole = result.levels.completed(mean) if result.levels else mean
        reference = update.column_map.widen_predictor(replace(whole, levels={}))

    return _with_rare_columns_revised(reference, result, update, used)


def reference_variance(result: FitResult, used: Moments) -> float:
    """Return the variance of a residual from that predictor, which has no effects of factors."""
    variance = result.posterior.average.residual_variance
    if marginal := result.statistics.irls.marginal:
        variance = marginal.variance
    elif result.design.factors and result.family.quadratic:
        variance = FullFit(
            used, np.arange(used.columns), result.settings.intercept
        ).residual_variance
    return max(variance, 1e-300)


def _with_rare_columns_revised(
    start: LinearPredictor, result: FitResult, update: UpdatePlan, used: Moments
) -> LinearPredictor:
    """Fit the columns of which the old rows know little to the sample, with those as a prior."""
    plan, design = update.plan, update.plan.design
    counted = np.arange(design.width) >= len(update.sample.numeric)  # the levels, and the flags
    counted[plan.screen.sparse_columns] = True
    rows = update.column_map.widen(result.statistics.counts.kept_by_column)
    separated = np.isin(design.scanned_names, result.diagnostics.one_outcome_columns)
    rare = np.flatnonzero(constant_columns(used) | separated | (counted & (rows < _FEW_ROWS)))
    kept = np.flatnonzero(~plan.screen.apply(update.sample).discarded)
    if not (len(rare) and len(kept)):
        return start

    prior, reference = np.maximum(np.diag(used.cross)[rare], 0), start
    for _ in range(1 if plan.family.quadratic else _STEPS):
        working = plan.working_rows(update.sample.take(kept), reference)
        working.target[:] = plan.centring.residuals(working, reference)
        products, step = Sums.of(working).products(), np.zeros(design.width)
        gradient = products[rare, -2] - prior * (reference.coef - start.coef)[rare]
        step[rare] = ridge_solve(products[np.ix_(rare, rare)] + np.diag(prior), gradient, 1e-8)
        move = np.abs(working.dot(step)).max()
        if not plan.family.quadratic:
            step /= max(move / _LONGEST_STEP, 1)
        reference = replace(reference, coef=reference.coef + step)
        if move < _SETTLED:
            break
    return reference


def can_judge(result: FitResult, update: UpdatePlan, used: Moments) -> bool:
    """Whether the fit knows what to expect: not if a selected curve's feature has outgrown it.

    Values that have leapt, as they do in other units, have not grown.
    """
    design, selected = update.plan.design, result.summary["selected"]
    for spline, values in update.outgrown_splines():
        column = design.starts[spline.base.name]
        nearest = np.quantile(np.abs(values - used.mean[column]), 0.05)
        adjoining = nearest < _ADJOINING * np.sqrt(used.cross[column, column] / used.weight)
        if adjoining and spline.name in selected:
            return False
    return True


def as_of_late(new: BatchLog, used: BatchLog) -> Floats:
    """Return the figures that a new batch would have with the latest ones' own coefficients.

    Those were measured against an earlier fit, which can have moved far by taking in a change.
    """
    reference = medians(new.coefficients - new.figures.value[:, FIRST_COLUMN:])
    slopes = medians(used.coefficients[-RECENT:]) - reference
    with_eta = reference * medians(new.figures.size)[FIRST_COLUMN:] ** 2
    figures = np.append(np.full(FIRST_COLUMN, np.nan), slopes)
    figures[CALIBRATION] = np.nansum(slopes * with_eta) / (np.nansum(reference * with_eta) or 1)
    return figures


def allow_for_the_fits_errors(
    log: BatchLog, found: Measurement, peers: BatchLog, batches: ScanBatches, intercept: bool
) -> None:
    """Fill in the allowance for the reference's own error, in each new batch's figures.

    A feature that is constant within each batch, such as the date, has its slope from the earlier
    batches' levels alone. It has absorbed some of their spread, and passes that on to the level of
    a new batch in proportion to that one's leverage. The `peers` show which features are of that
    kind, since a damaged batch may hold any constant.
    """
    used, variance, allowance = batches.used, batches.variance, log.figures.allowance
    design = batches.scan.plan.design
    squares = np.maximum(np.diag(used.cross)[:-1], 1e-300)
    columns = [design.scanned_names.index(name) for name in log.columns]
    _, signal = batches.reference.mean_and_sd(used)
    with np.errstate(over="ignore", divide="ignore"):
        allowance[:, CALIBRATION] = np.divide(variance, used.weight * signal**2)
        allowance[:, FIRST_COLUMN:] = variance / squares[columns]
        between_share = np.maximum(1 - found.variances * used.weight / squares, 0)
    usual_share = peers.between_shares()
    between_share[:, columns] = np.where(
        np.isnan(usual_share), between_share[:, columns], usual_share
    )

    whitening = FullFit(used, design.model_columns, intercept).slope_whitening
    offsets = np.nan_to_num(found.means - used.mean[:-1])
    of_all, of_levels = (
        ((each[:, design.model_columns] @ whitening) ** 2).sum(axis=1)
        for each in (offsets, offsets * np.nan_to_num(between_share))
    )
    rows = peers.kept_rows
    peer_weight = used.weight / used.rows * (rows @ rows) / max(rows.sum(), 1)
    allowance[:, LEVEL] = level_allowance(
        peers.figures,
        batches.scales,
        by_chance=variance * (1 / used.weight + of_all),
        leverage=peer_weight * of_levels,
        fitted_levels=float(np.nansum(usual_share)),
        peer_rows=rows,
        own_rows=log.kept_rows,
    )

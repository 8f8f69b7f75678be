"""A stand-in for the moments of a sample, which logistic and Poisson fits of format 2 lack.

Their working moments are all that they have. Those take the place of both sets, scaled to the rows
and to the deviance that the fit measured. Shares and effects from them are called rough.
"""

from dataclasses import replace

import numpy as np

from dcbms.result.fit_result import FitResult
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.secant import SampledMoments, slice_means, with_deviances
from dcbms.stats.families.wald import with_scaled_slopes
from dcbms.stats.moments import Moments, merged_except
from dcbms.stats.space import ModelSpace

_EDGE = 1e-12  # a stored mean may have been rounded to an end of its range


def with_rough_sample(result: FitResult) -> FitResult:
    """Give a fit the stand-in, if it needs sampled moments and has none."""
    if result.family.quadratic or result.diagnostics.sampled:
        return result
    rejected = result.tables["subsets"]["rejected"].to_numpy()
    working = merged_except(result.statistics.moments, rejected)
    metrics = result.summary["in_sample"] or {}  # a refit has none

    plain = replace(working.scaled(working.rows / working.weight), rows=working.rows)
    cross = np.pad(plain.cross[:-1, :-1], (0, 1))  # nothing is known of an offset
    eta = np.array([working.target_mean])
    if "calibration" in metrics:
        highest = 1 - _EDGE if result.family.bounded else np.inf
        eta = result.family.link(np.clip(metrics["calibration"]["predicted"], _EDGE, highest))

    fit = FullFit(
        _corrected(result, working), result.design.model_columns, result.settings.intercept
    )
    share = metrics.get("deviance_explained", 0)
    mean_deviance = metrics.get("deviance") or 2 * metrics.get("log_loss", 0)
    secant = fit.scanned
    if 0 < share < 1 and fit.explained_squares > 0 and mean_deviance > 0:
        deviance = mean_deviance * working.rows
        secant = with_deviances(fit, deviance * share / (1 - share), deviance)
    sampled = SampledMoments(
        plain=replace(plain, cross=cross),
        secant=secant,
        eta=slice_means(eta, np.ones(len(eta))),
        rough=True,
    )
    return replace(result, diagnostics=replace(result.diagnostics, sampled=sampled))


def _corrected(result: FitResult, working: Moments) -> Moments:
    """Apply the fit's corrections of its Wald statistics, over all scanned columns."""
    corrections, terms = result.diagnostics.wald_corrections, result.design.scan_order
    if not corrections:
        return working
    term_of = np.repeat(np.arange(len(terms)), [term.width for term in terms])
    space = replace(ModelSpace.of_columns(len(terms)), term_of=term_of)
    fit = FullFit(working, np.arange(working.columns), result.settings.intercept)
    factors = np.array([corrections.get(term.name, 1.0) for term in terms])
    return with_scaled_slopes(fit, space, np.ones(len(terms), bool), factors)

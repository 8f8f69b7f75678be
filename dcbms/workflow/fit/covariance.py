"""Measuring the noise of rows that were just scanned, and choosing the errors that a fit uses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.engine.base import Table
from dcbms.errors import DcbmsError, Serious
from dcbms.passes.plan import ScanPlan
from dcbms.passes.sample import Sample
from dcbms.passes.scores import GroupScoresPass, RowScoresPass, Scores
from dcbms.progress import log
from dcbms.result.noise import MeasuredNoise, Residuals, SharedNoise
from dcbms.settings import Settings
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.covariance import heteroscedasticity, intraclass
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.covariance.residual_histogram import ResidualPicture
from dcbms.stats.covariance.residual_quantiles import BAND_ROWS, ResidualQuantiles
from dcbms.stats.covariance.sandwich import Meat, RobustErrors, Sandwich
from dcbms.stats.moments import Moments, merged
from dcbms.stats.regression import FEWEST_ROWS
from dcbms.terms.design import Design
from dcbms.text import listed

_EXACT = 1e-22  # of the target's sum of squares: residuals this small are rounding
_SAME_LINE = 0.25  # in sigmas: lines that differ by less, in root mean square, share their bands


@dataclass(frozen=True)
class NewRows:
    """The rows that a fit or an update has just scanned."""

    table: Table
    subsets: list[Moments]
    sample: Sample | None

    def used(self, plan: ScanPlan, rejected: Bools) -> "UsedRows | None":
        """Those that are not in rejected subsets; None if there are none."""
        if self.sample is None or not len(
            block := self.sample.block.take(~rejected[self.sample.subsets])
        ):
            return None
        plan.centring.restore(block)
        moments = merged(part for part, out in zip(self.subsets, rejected, strict=True) if not out)
        return UsedRows(self.table, plan, rejected, moments, block)


@dataclass(frozen=True)
class UsedRows:
    """The new rows that a fit uses: where they are, their moments, and a sample of them."""

    table: Table
    plan: ScanPlan
    rejected: Bools
    moments: Moments
    sample: Block


def with_sandwich(
    noise: MeasuredNoise, rows: UsedRows, fit: FullFit, settings: Settings, notes: list[str]
) -> MeasuredNoise:
    """Add the new rows' scores. Those of `robust` and `cluster_by` take a pass over the table."""
    total = fit.moments.gram(fit.intercept).target_squares
    if fit.df_resid < FEWEST_ROWS or fit.residual_squares <= _EXACT * total:
        return noise
    rows = replace(rows, sample=rows.plan.working(rows.sample.take(np.arange(len(rows.sample)))))
    residuals = rows.plan.centring.residuals(
        rows.sample, LinearPredictor.from_vector(fit.predictor.vector)
    )
    test = (
        heteroscedasticity.is_overdispersed
        if rows.plan.design.family
        else heteroscedasticity.is_unequal
    )
    every_row = bool(settings.cluster_by) or settings.errors == "robust"
    if every_row:
        meats = _scanned_meats(rows, fit)
    else:
        meats = (heteroscedasticity.sampled_meat(rows.sample, residuals, rows.moments),)
    sandwich = Sandwich(
        meats,
        fit.residual_variance,
        fit.rank,
        rows.moments.rows,
        rows.moments.rows if every_row else len(rows.sample),
        test(fit, rows.sample, residuals),
        bool(settings.cluster_by),
    )
    if noise.sandwich:
        notes += _repeated_groups(noise.sandwich, sandwich, settings)
        sandwich = noise.sandwich.followed_by(sandwich)
    mostly_new = 2 * rows.moments.rows >= fit.moments.rows
    found = _shared_noise(rows, fit, residuals) if mostly_new and not settings.cluster_by else None
    return replace(noise, sandwich=sandwich, shared=noise.shared if found is None else found)


def _scanned_meats(rows: UsedRows, fit: FullFit) -> tuple[Meat, ...]:
    log.info("Summing the scores of every row")
    scores = Scores(rows.plan, fit.predictor.vector, rows.rejected)
    if not rows.plan.design.clusters:
        return tuple(filter(None, rows.table.run(RowScoresPass(scores))))
    job = GroupScoresPass(scores, rows.moments.rows, rows.table.engine.cores)
    return job.meats(rows.table.run(job))


def _repeated_groups(old: Sandwich, new: Sandwich, settings: Settings) -> Iterator[str]:
    for column, before, after in zip(settings.cluster_by, old.meats, new.meats, strict=False):
        if set(before.sketch) & set(after.sketch):
            yield Serious(
                f"Groups of {column!r} have rows both in an update and in earlier files. Each is"
                " counted as two independent groups, which makes the errors too small. Fit the"
                " table again to join them."
            )


def _shared_noise(rows: UsedRows, fit: FullFit, residuals: Floats) -> dict[str, SharedNoise]:
    design, sample = rows.plan.design, rows.sample
    plain = [t for t in design.scanned if len(t.variables) == 1 and not t.variables[0].curve]
    codes = {at: part.codes for at, part in zip(sample.starts, sample.indicators, strict=False)}
    groupings: list[tuple[Floats | Ints, bool]] = [
        (codes[start], False) if start in codes else (sample.numeric[start], True)
        for start in (design.starts[term.name] for term in plain)
    ]
    factors, sources = intraclass.moulton_factors(fit, sample, residuals, design.term_of, groupings)
    return {
        term.name: SharedNoise(float(factor), plain[source].name)
        for term, factor, source in zip(design.terms, factors, sources, strict=False)
        if factor > heteroscedasticity.MATERIAL_EFFECT
    }


def allows_for_noise(settings: Settings) -> bool:
    """Whether a fit may depart from independent normal noise of one size."""
    if settings.errors == "auto":
        return bool(settings.cluster_by) or not settings.classical
    return settings.errors == "robust"


def robust_errors(
    noise: MeasuredNoise | None, fit: FullFit, settings: Settings
) -> RobustErrors | None:
    """The sandwich that the settings and the data call for; None for classical errors."""
    sandwich, asked = noise and noise.sandwich, settings.cluster_by or settings.errors == "robust"
    if asked and (noise is None or (sandwich and sandwich.sampled < sandwich.rows)):
        raise DcbmsError(
            "errors='robust' needs the score of every row, which this fit did not keep. Fit the"
            " table again."
        )
    if asked and not sandwich and fit.df_resid < FEWEST_ROWS:
        raise DcbmsError(
            f"A sandwich needs the model with all {fit.rank:,} columns, and {fit.moments.rows:,.0f}"
            " rows cannot support it. Name fewer `features`, or leave `errors` and `cluster_by`"
            " unset."
        )
    if not sandwich or not allows_for_noise(settings) or not (asked or sandwich.heteroscedastic):
        return None
    if single := [c for c, g in zip(settings.cluster_by, sandwich.groups, strict=True) if g < 2]:
        raise DcbmsError(
            f"{listed(single)} of `cluster_by` has one group in the rows used, so its noise cannot"
            " be measured. Name a column with many groups."
        )
    return RobustErrors(sandwich, fit)


def with_residuals(
    noise: MeasuredNoise, rows: UsedRows | None, line: Floats, fit: FullFit, columns: int
) -> MeasuredNoise:
    """Add the new rows' residuals from the final `line`, which has about this many `columns`."""
    old = noise.residuals if is_current(noise.residuals, line, fit) else None
    if rows is None or noise.sandwich is None or rows.plan.design.family:
        return noise
    sample, unseen = rows.sample, rows.moments.rows / len(rows.sample)
    predictions = sample.dot(line[:-1]) + line[-1]
    # The rows have drawn the line toward them, which new rows will not do.
    shrinkage = np.sqrt(max(1 - columns / fit.moments.rows, 0.25))
    residuals = rows.plan.centring.residuals(sample, LinearPredictor.from_vector(line)) / shrinkage
    measured = predictions, residuals, sample.root_weight, unseen
    if old and old.bands and (rows.moments.rows < old.bands.rows.sum() or len(sample) < BAND_ROWS):
        return replace(noise, residuals=replace(old, bands=old.bands.joined_by(*measured)))
    bands = ResidualQuantiles.of(*measured) if len(sample) >= BAND_ROWS else None
    if bands is None and noise.residuals and noise.residuals.bands:
        return noise  # too few to replace bands that have gone stale, which the fit then says
    banded = bool(bands and bands.needed)
    picture = ResidualPicture.of(predictions, residuals * sample.root_weight, banded=banded)
    return replace(noise, residuals=Residuals(line, bands, picture))


def is_current(residuals: Residuals | None, line: Floats, fit: FullFit) -> bool:
    """Whether stored residuals are nearly those from this line."""
    if residuals is None:
        return False
    apart = (
        LinearPredictor.from_vector(line).distance(
            LinearPredictor.from_vector(residuals.line), fit.scanned
        )
        ** 2
        * fit.moments.weight
    )
    return apart <= _SAME_LINE**2 * fit.residual_variance * fit.moments.rows


def spread_noise(noise: MeasuredNoise, places: Ints, design: Design) -> MeasuredNoise:
    """For a design with more columns, in which today's are at `places`."""
    columns, sandwich, residuals = len(design.scanned_names), noise.sandwich, noise.residuals
    if sandwich:
        meats = tuple(meat.spread_over(places, columns) for meat in sandwich.meats)
        sandwich = replace(sandwich, meats=meats)
    if residuals:
        residuals = replace(residuals, line=spread_line(residuals.line, places, design))
    return replace(noise, sandwich=sandwich, residuals=residuals)


def spread_line(line: Floats, places: Ints, design: Design) -> Floats:
    """The same predictions from a design with more columns."""
    wider = np.zeros(len(design.scanned_names) + 1)
    wider[np.append(places, -1)] = line
    return wider

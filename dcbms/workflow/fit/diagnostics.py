"""What the residuals of the scan's sample show of the fit, and the advice that follows from it.

Residuals are binned along each leading feature, for the report's plots. A fit is advised to add
curves, or to take the target's logarithm, only where the sample shows that this would gain much.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcbms.arrays import Floats
from dcbms.notices import Notice
from dcbms.passes.plan import ScanPlan
from dcbms.result.inference import TYPICAL_TAIL, BinnedResiduals
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.combine.estimate import Folds, LinearFit
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.diagnostics import bin_residuals, deviance_gain, skewness
from dcbms.stats.families.base import Observations
from dcbms.stats.moments import Moments
from dcbms.terms.curves import FEWEST_VALUES, SPLINE_SIZE, Curve
from dcbms.terms.design import Term
from dcbms.text import listed
from dcbms.workflow.fit.reduction import Reduction
from dcbms.workflow.fit.scans import UsedRows

_SAMPLE_CELLS = 400_000
_FEWEST_ROWS = 2000
_MOST_ROWS = 20_000
_BINNED_TERMS = 24  # those with the largest effects
_BINS = 20
_GRID_POINTS = 41
_GRID_TAIL = 0.002  # the share of the values that lie beyond each end of a grid
_TRIED_CURVES = 8
_WORTH_A_CURVE = 0.05  # of the loss
_WORTH_A_LOGARITHM = 0.2
_SKEWED = 1.0


def sample_metrics(
    plan: ScanPlan, sample: Block, predictor: LinearPredictor
) -> dict[str, Any] | None:
    """Measure a predictor on the sample, by its family's own metrics."""
    return plan.family.sample_metrics(*plan.observations_and_eta(sample, predictor))


def add_deviance(
    earlier: tuple[float, float], plan: ScanPlan, rows: UsedRows | None, predictor: LinearPredictor
) -> tuple[float, float]:
    """Add to a deviance and its weight those of the new rows, going by their sample."""
    if rows is None or plan.family.quadratic:  # a linear fit's moments hold its own
        return earlier
    observations, eta = plan.observations_and_eta(rows.sample, predictor)
    own = plan.family.deviance(observations, eta), float(observations.prior_weights.sum())
    scale = rows.moments.rows / len(rows.sample)
    return earlier[0] + scale * own[0], earlier[1] + scale * own[1]


def held_out_metrics(
    plan: ScanPlan, rows: UsedRows, predictor: LinearPredictor, folds: Folds, pooled: Moments
) -> dict[str, Any] | None:
    """Measure each sampled row by the fit that would have been made without its subset.

    That is the fit's own `predictor`, plus the change that leaving the subset out makes to the fit
    of the working rows. So it is one Newton step from the fit of all rows, and not exact.
    """
    columns, origin = plan.design.model_columns, plan.centring.origin

    def as_vector(fit: LinearFit) -> Floats:
        vector = np.zeros(len(origin))
        vector[columns] = fit.slopes
        vector[-1] = fit.centred_intercept + (origin[columns] - fit.centre) @ fit.slopes
        return vector

    observations, eta = plan.observations_and_eta(rows.sample, predictor)
    of_all_rows = as_vector(folds.fit(pooled))
    for subset, fit in folds.without_each():
        own = np.flatnonzero(rows.sample_subsets == subset)
        change = LinearPredictor.from_vector(as_vector(fit) - of_all_rows)
        eta[own] += change.eta(rows.sample.take(own))
    metrics = plan.family.sample_metrics(observations, eta)
    return None if metrics is None else metrics | {"exact": False}


def left_out_metrics(reduction: Reduction, predictor: LinearPredictor) -> dict[str, Any] | None:
    """Measure each sampled row by the effects that its levels would have without it."""
    plan, own = reduction.plan, reduction.has_residual
    if not own.any():
        return None
    observations = plan.observations(reduction.sample.take(own))
    eta = reduction.left_out(predictor)[0][own] + observations.offset
    metrics = plan.family.sample_metrics(observations, eta)
    return None if metrics is None else metrics | {"exact": False}


@dataclass(frozen=True, kw_only=True)
class ResidualSample:
    """Some of the used rows, as working rows at the fit's predictor, and their residuals."""

    plan: ScanPlan
    block: Block
    residuals: Floats
    weights: Floats
    deviance: float
    observations: Observations
    eta: Floats

    @classmethod
    def of(cls, plan: ScanPlan, sample: Block, predictor: LinearPredictor) -> "ResidualSample":
        """Take as much of the scan's sample as is quick to look at."""
        size = np.clip(_SAMPLE_CELLS // len(sample.dense), _FEWEST_ROWS, _MOST_ROWS)
        block = sample.take(np.arange(min(size, len(sample))))
        observations, eta = plan.observations_and_eta(block, predictor)
        deviance = plan.family.deviance(observations, eta)
        block = plan.working_rows(block, predictor)
        residuals = plan.centring.residuals(block, predictor)
        weights = block.root_weight**2
        deviance = deviance or float(weights @ residuals**2)  # so that shares of it are defined
        return cls(
            plan=plan,
            block=block,
            residuals=residuals,
            weights=weights,
            deviance=deviance,
            observations=observations,
            eta=eta,
        )

    @property
    def main_effects(self) -> list[Term]:
        return [
            term for term in self.plan.design.terms if term.is_main_effect and not term.by_level
        ]

    def values(self, term: Term) -> Floats:
        """Return a number's values, with NaN where it is missing; or a categorical's codes."""
        span = self.plan.design.span(term)
        if term.categorical:
            return self.block.indicator_at[span.start].codes.astype(float)
        values, *indicator = self.block.numeric[span] + self.plan.centring.origin[span, None]
        return np.where(indicator[0] > 0.5, np.nan, values) if indicator else np.asarray(values)

    def bin(self, term: Term, bins: int) -> tuple[Floats, ...]:
        """Return the mean value, the mean residual and the weight in each bin of a main effect."""
        values = self.values(term)
        known = ~np.isnan(values)
        return bin_residuals(values[known], self.residuals[known], self.weights[known], bins)

    def gain_from_curves(self, splines: list[Floats]) -> float:
        """Return the deviance that splines (some, rows) remove beyond their first row, a line."""
        lines, curves = np.array([each[0] for each in splines]), np.vstack(splines)
        design = self.plan.design
        least = design.nominal_dispersion.least
        return deviance_gain(design.family, self.observations, self.eta, lines, curves, least)


def describe_variables(sample: ResidualSample, effects: Floats) -> dict[str, BinnedResiduals]:
    """Give each main effect a grid over its range, and bin the residuals along the leading ones.

    `effects` (terms,) ranks the terms.
    """
    terms = sample.plan.design.terms
    leading = {terms[i].name for i in np.argsort(-effects, kind="stable")[:_BINNED_TERMS]}
    by_variable = {}
    for term in sample.main_effects:
        binned = BinnedResiduals(()) if term.categorical else _describe_range(sample.values(term))
        if term.name in leading:
            centres, residuals, _ = sample.bin(term, term.width if term.categorical else _BINS)
            binned = replace(
                binned, centres=tuple(centres.tolist()), residuals=tuple(residuals.tolist())
            )
        by_variable[term.name] = binned
    return by_variable


def without_residuals(earlier: dict[str, BinnedResiduals]) -> dict[str, BinnedResiduals]:
    """Keep only the ranges, for a fit whose residuals are no longer those that were binned."""
    return {name: replace(each, centres=(), residuals=()) for name, each in earlier.items()}


def _describe_range(values: Floats) -> BinnedResiduals:
    """Make a number's grid, and find its typical range.

    If one value fills that range, it goes instead from there to the median of the other values.
    """
    values = np.sort(values[~np.isnan(values)])
    grid = values[np.diff(values, prepend=-np.inf) > 0]
    if len(grid) < 2:
        return BinnedResiduals(tuple(grid.tolist()))
    tail = int(TYPICAL_TAIL * len(values))
    typical = values[[tail, -1 - tail]]
    if typical[0] == typical[1]:
        others = values[values != typical[0]]
        typical = np.sort([typical[0], others[len(others) // 2]])
    if len(grid) > _GRID_POINTS:
        low, high = np.quantile(values, [_GRID_TAIL, 1 - _GRID_TAIL])
        grid = np.unique(np.linspace(low, high, _GRID_POINTS))
    return BinnedResiduals(tuple(grid.tolist()), typical=tuple(typical.tolist()))


def advise(sample: ResidualSample) -> list[Notice]:
    """Say which change of the model would fit much better, if any would."""
    return [*_advise_curves(sample), *_advise_logarithm(sample)]


def _advise_curves(sample: ResidualSample) -> Iterator[Notice]:
    splines = _promising_splines(sample)
    alone = {name: sample.gain_from_curves([columns]) for name, columns in splines.items()}
    names = [name for name, gain in alone.items() if gain > max(alone.values()) / 10]
    if not names:
        return
    names.sort(key=lambda name: -alone[name])
    deviance_left = 1 - sample.gain_from_curves([splines[name] for name in names]) / sample.deviance
    family = sample.plan.family
    gain = family.loss_reduction(deviance_left)
    if gain > _WORTH_A_CURVE:
        yield Notice(
            "missed-curve",
            f"A straight line misses a curve in {listed(names)}. curves=true would cut the"
            f" {family.wording.loss} by about {min(gain, 0.99):.0%} or more.",
        )


def _promising_splines(sample: ResidualSample) -> dict[str, Floats]:
    """Return the columns (some, rows) of a spline of each number whose residuals seem to bend.

    Bins show most of what a curve would gain, so the other numbers are not worth a try.
    """
    curved = {each.base.name for each in sample.plan.design.variables if each.nonlinear}
    binned_gains = {}
    for term in sample.main_effects:
        if not term.categorical and term.name not in curved:
            centres, residuals, weights = sample.bin(term, 2 * FEWEST_VALUES)
            if len(centres) >= FEWEST_VALUES // 2:
                binned_gains[term] = float(weights @ residuals**2)

    splines = {}
    for term in sorted(binned_gains, key=lambda term: -binned_gains[term])[:_TRIED_CURVES]:
        values = sample.values(term)
        known = values[~np.isnan(values)]
        promising = binned_gains[term] > _WORTH_A_CURVE / 5 * sample.deviance
        if promising and len(np.unique(known)) >= FEWEST_VALUES:
            filled = term.variables[0].at(values)[0]
            curve = Curve("spline", SPLINE_SIZE).fitted_to(known)
            splines[term.name] = np.vstack([filled - filled.mean(), curve.basis(filled)])
    return splines


def _advise_logarithm(sample: ResidualSample) -> Iterator[Notice]:
    """Compare as Box and Cox do: the logarithm's errors count times the target's geometric mean."""
    design, origin = sample.plan.design, sample.plan.centring.origin
    if not design.family.takes_logged_target or design.target.function:
        return
    target = sample.block.target + origin[-1]
    too_few_rows = len(target) < 5 * len(design.model_columns)
    if too_few_rows or target.min() <= 0 or skewness(target) < _SKEWED:
        return
    logged = sample.block.take(np.arange(len(target)))
    logged.target[:] = np.log(target)
    fit = FullFit.of_rows(logged, np.append(origin[:-1], 0), design.model_columns, intercept=True)
    geometric_mean = np.exp(logged.target.mean())
    deviance = sample.deviance
    if design.level_terms:  # which the other fit lacks too
        plain = FullFit.of_rows(sample.block, origin, design.model_columns, intercept=True)
        deviance = max(plain.residual_variance * len(target), deviance)
    gain = 1 - geometric_mean * np.sqrt(fit.residual_variance * len(target) / deviance)
    if gain > _WORTH_A_LOGARITHM:
        name = design.target.name
        yield Notice(
            "skewed-target",
            f"{name!r} is skewed, and fits much better on a log scale: target={f'log({name})'!r}"
            f" would cut the typical error by about {min(gain, 0.99):.0%}.",
        )

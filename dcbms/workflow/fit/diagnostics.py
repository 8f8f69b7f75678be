"""What the scan's sample shows of each feature's effect, and the advice that follows from it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Floats
from dcbms.passes.plan import ScanPlan
from dcbms.result.fit_result import BinnedResiduals
from dcbms.result.inference import Inference
from dcbms.stats import diagnostics
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.terms.curves import SPLINE_SIZE, Curve
from dcbms.terms.design import Term
from dcbms.text import listed
from dcbms.workflow.fit.covariance import UsedRows
from dcbms.workflow.plan.splines import FEWEST_VALUES

MOST_SHAPES = 12
"""The selected terms with the largest effects, up to this many, get their residuals binned."""

_FEWEST_ROWS, _MOST_ROWS, _CELLS = 2000, 20_000, 400_000
_GRID, _BINS, _EDGE = 41, 20, 0.002
_TRIED_CURVES = 8
_WORTH_A_CURVE = 0.05  # of the error
_WORTH_A_LOGARITHM = 0.2
_SKEWED = 1.0


@dataclass(frozen=True)
class _Sample:
    """Some used rows and their residuals, which in a family are the working ones."""

    plan: ScanPlan
    block: Block
    residuals: Floats
    weights: Floats
    loss: float  # the weighted sum of squares, or the deviance

    @classmethod
    def of(cls, rows: UsedRows, line: Floats) -> "_Sample":
        plan, size = rows.plan, np.clip(_CELLS // len(rows.sample.dense), _FEWEST_ROWS, _MOST_ROWS)
        block = rows.sample.take(np.arange(min(size, len(rows.sample))))
        deviance = None
        if family := plan.design.family:
            seen = family.observations(block)
            eta = block.dot(line[:-1]) + line[-1] + seen.shift
            deviance = float(-2 * family.log_likelihoods(seen, eta).sum())
            block = family.working(block, line, plan.centring.origin[-1])
        residuals, weights = (
            plan.centring.residuals(block, LinearPredictor.from_vector(line)),
            block.root_weight**2,
        )
        return cls(plan, block, residuals, weights, deviance or float(weights @ residuals**2))

    def values(self, term: Term) -> Floats:
        """A number's values, with NaN in its gaps; or the places of a categorical's levels."""
        start = self.plan.design.starts[term.name]
        if term.categorical:
            return self.block.indicators[self.block.starts.index(start)].codes * 1.0
        own = (
            self.block.numeric[start : start + term.width]
            + self.plan.centring.origin[start : start + term.width, None]
        )
        return np.where(own[-1] > 0.5, np.nan, own[0]) if term.variables[0].flagged else own[0]

    def binned(self, term: Term, bins: int) -> tuple[Floats, ...]:
        known = ~np.isnan(values := self.values(term))
        return diagnostics.binned(values[known], self.residuals[known], self.weights[known], bins)


def with_shapes(outcome: Inference, rows: UsedRows | None) -> Inference:
    """Add the variables' ranges, binned residuals and advice, where all rows were just scanned."""
    scanned, design = outcome.scanned, outcome.scanned.plan.design
    if rows is None or rows.moments.rows < outcome.answer.regression.moments.rows:
        shapes = {name: BinnedResiduals(shape.grid) for name, shape in scanned.shapes.items()}
        return (
            outcome
            if outcome.residuals
            else replace(outcome, scanned=replace(scanned, shapes=shapes))
        )
    line = outcome.answer.posterior.linear_predictor(
        design.model_columns, scanned.plan.centring.origin
    )[0].vector
    sample = _Sample.of(rows, line)
    plain = [t for t in design.terms if len(t.variables) == 1 and not t.variables[0].curve]
    ranked = np.argsort(-outcome.effects * outcome.answer.selected, kind="stable")
    leading = set(outcome.term_names[ranked[: 2 * MOST_SHAPES]])
    shapes = {term.name: _shape(sample, term, binned=term.name in leading) for term in plain}
    exact = outcome.residual <= 10 * outcome.answer.regression.floor
    advice = [] if exact else [*_curves(sample, plain), *_logarithm(sample)]
    return replace(outcome, scanned=replace(scanned, shapes=shapes, notes=scanned.notes + advice))


def _shape(sample: _Sample, term: Term, *, binned: bool) -> BinnedResiduals:
    values = sample.values(term)
    values = values[~np.isnan(values)]
    grid = np.unique(values)
    if len(grid) > _GRID:
        low, high = np.quantile(values, [_EDGE, 1 - _EDGE])
        grid = np.linspace(low, high, _GRID)
    shape = BinnedResiduals(() if term.categorical else tuple(np.unique(grid).tolist()))
    if not binned:
        return shape
    centres, residuals, _ = sample.binned(term, term.width if term.categorical else _BINS)
    return replace(shape, centres=tuple(centres.tolist()), residuals=tuple(residuals.tolist()))


def _curves(sample: _Sample, plain: list[Term]) -> Iterator[str]:
    design = sample.plan.design
    bent = {variable.line.name for variable in design.variables if variable.curve}
    gains = {}
    for term in (t for t in plain if not t.categorical and t.name not in bent):
        centres, residuals, weights = sample.binned(term, 2 * FEWEST_VALUES)
        if len(centres) >= FEWEST_VALUES // 2:
            gains[term] = float(weights @ residuals**2)
    columns = {}
    for term in sorted(gains, key=gains.__getitem__, reverse=True)[:_TRIED_CURVES]:
        values = sample.values(term)
        known = values[~np.isnan(values)]
        # Bins show most of what a curve would gain, so the others are not worth a try.
        if (
            gains[term] > _WORTH_A_CURVE / 5 * sample.loss
            and len(np.unique(known)) >= FEWEST_VALUES
        ):
            values = np.nan_to_num(values, nan=term.variables[0].fill)
            curve = Curve("spline", SPLINE_SIZE).learnt(known)
            columns[term.name] = np.vstack([values - values.mean(), curve.basis(values)])
    alone = {
        n: diagnostics.explained([c], sample.residuals, sample.weights) for n, c in columns.items()
    }
    names = sorted(
        (n for n in alone if alone[n] > max(alone.values()) / 10), key=lambda n: -alone[n]
    )
    if not names:
        return
    left = (
        1
        - diagnostics.explained([columns[n] for n in names], sample.residuals, sample.weights)
        / sample.loss
    )
    gain, what = (1 - left, "deviance") if design.family else (1 - np.sqrt(max(left, 0)), "error")
    if gain > _WORTH_A_CURVE:
        yield (
            f"A straight line misses a curve in {listed(names)}. curves=true would cut the {what}"
            f" by about {min(gain, 0.99):.0%} or more."
        )


def _logarithm(sample: _Sample) -> Iterator[str]:
    """Box and Cox's comparison: errors of the logarithm count times the target's geometric mean."""
    design, origin = sample.plan.design, sample.plan.centring.origin
    target = sample.block.target + origin[-1]
    if design.family or design.target.function or len(target) < 5 * len(design.model_columns):
        return
    if target.min() <= 0 or diagnostics.skewness(target) < _SKEWED:
        return
    logged = sample.block.take(np.arange(len(target)))
    logged.target[:] = np.log(target)
    fit = FullFit.of_rows(logged, np.append(origin[:-1], 0), design.model_columns, intercept=True)
    gain = 1 - np.exp(logged.target.mean()) * np.sqrt(
        fit.residual_variance * len(target) / sample.loss
    )
    if gain > _WORTH_A_LOGARITHM:
        name = design.target.name
        yield (
            f"{name!r} is skewed, and fits much better on a log scale: target={f'log({name})'!r}"
            f" would cut the typical error by about {min(gain, 0.99):.0%}."
        )

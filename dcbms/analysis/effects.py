"""A term's effect over its range or its levels."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from dcbms.arrays import Floats
from dcbms.result.fit_result import FitResult
from dcbms.stats.moments import merged
from dcbms.terms.design import Term
from dcbms.terms.variable import Variable

_INVERSES = {"log": np.exp, "log1p": np.expm1, "sqrt": np.square}
_FEW_VALUES = 3  # of each number but the first in an interaction


def effect_table(record: FitResult, term: Term, coverage: float = 0.95) -> pd.DataFrame:
    """The effect of a term, of those that it needs, and of its numbers' curves, with an interval.

    It is relative to the baseline levels, and to the average row's value of each number.
    """
    lines = list({variable.line.name: variable.line for variable in term.variables}.values())
    numbers = [variable.name for variable in lines if not variable.categorical]
    grids = [_grid(record, v, few=v.name in numbers[1:]) for v in lines]
    points = np.array(list(product(*grids))).T
    mean, sd = effects_at(record, term, dict(zip((v.name for v in lines), points, strict=True)))
    half = record.posterior.coefficient_half_width(coverage) * sd
    columns = {"effect": mean, "sd": sd, "lower": mean - half, "upper": mean + half}
    axes = [on_own_scale(v, values) for v, values in zip(lines, points, strict=True)]
    names = [v.column if v.function in _INVERSES and not v.element else v.name for v in lines]
    index = pd.MultiIndex.from_arrays(axes, names=names)
    return pd.DataFrame(columns, index if len(axes) > 1 else index.get_level_values(0))


def effects_at(record: FitResult, term: Term, values: dict[str, Floats]) -> tuple[Floats, Floats]:
    """That effect and its standard deviation, at these values (points,) of each variable."""
    plan, needed = record.statistics.plan, {each.key for each in (term, *term.ancestors())}
    design, centre = plan.design, merged(record.statistics.moments).centre
    rows = np.zeros((len(next(iter(values.values()))), len(centre)))
    for each in design.terms:
        if Term(tuple(variable.line for variable in each.variables)).key in needed:
            bases = [_basis(variable, values[variable.line.name]) for variable in each.variables]
            own = [
                np.prod([b[i] for b, i in zip(bases, cell, strict=True)], 0)
                for cell in each.cells()
            ]
            span = design.span(each)
            rows[:, span] = np.array(own).T - (0 if each.categorical else centre[span])
    line, covariance = record.posterior.linear_predictor(design.model_columns, plan.centring.origin)
    return rows @ line.vector, np.sqrt(np.maximum((rows @ covariance * rows).sum(axis=1), 0))


def _grid(record: FitResult, variable: Variable, *, few: bool) -> Floats:
    """The places of its levels; or values across its range, and NaN for a flagged gap."""
    if variable.categorical:
        return np.arange(len(variable.cells), dtype=float)
    if (shape := record.statistics.shapes.get(variable.name)) and shape.grid:
        grid = np.array(shape.grid)
    else:  # the fit kept no sample's range
        rows, at = (
            merged(record.statistics.moments),
            record.statistics.plan.design.starts[variable.name],
        )
        grid = rows.centre[at] + np.sqrt(rows.cross[at, at] / rows.weight) * np.linspace(-2, 2, 41)
    if few and len(grid) > _FEW_VALUES:
        grid = grid[(len(grid) * np.arange(1, _FEW_VALUES + 1)) // (_FEW_VALUES + 1)]
    return np.append(grid, [np.nan] * variable.flagged)


def _basis(variable: Variable, values: Floats) -> Floats:
    """A variable's own columns: (columns, points)."""
    if variable.categorical:
        return np.asarray((np.arange(len(variable.cells))[:, None] == values) * 1.0)
    filled = np.nan_to_num(values, nan=variable.fill)
    if variable.curve:
        return variable.curve.basis(filled)
    return np.array([filled, *[np.isnan(values)] * variable.flagged])


def on_own_scale(variable: Variable, values: Floats) -> Any:
    """A variable's values as the table has them: levels, times, or the argument of a logarithm."""
    if variable.categorical:
        return np.array(variable.cells, object)[np.rint(values).astype(int)]
    if variable.function in _INVERSES:
        return _INVERSES[str(variable.function)](values)
    if variable.kind == "time" and not variable.function:
        return (values * 86_400).astype("datetime64[s]")
    return values

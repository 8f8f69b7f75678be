"""A term's effect over its range or its levels, from a finished fit.

The effect at a point is how far the linear predictor moves when the term's variables go there, from
their baseline levels and from the average row's numbers. Any variable that they interact with is
at its average. The effect is linear in the coefficients, which gives its interval.
"""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from dcbms.arrays import Floats
from dcbms.result.fit_result import FitResult
from dcbms.stats.moments import merged
from dcbms.terms.averages import average_bases, columns_at
from dcbms.terms.bases import Categorical, Variable
from dcbms.terms.design import Term

_INVERSES = {"log": np.exp, "log1p": np.expm1, "sqrt": np.square}
_FEW_VALUES = 3  # of each number but the first in an interaction


def effect_table(result: FitResult, term: Term, coverage: float = 0.95) -> pd.DataFrame:
    """Tabulate a term's effect, with its standard deviation and interval, on a grid of values."""
    variables = list({variable.name: variable for variable in term.base.variables}.values())
    numbers = [variable for variable in variables if not variable.categorical]
    grids = [_make_grid(result, variable, few=variable in numbers[1:]) for variable in variables]
    points = np.array(list(product(*grids))).T
    values = {variable.name: own for variable, own in zip(variables, points, strict=True)}

    effect, sd = effects_at(result, term, values)
    half_width = result.posterior.coefficient_half_width(coverage) * sd
    columns = {
        "effect": effect,
        "sd": sd,
        "lower": effect - half_width,
        "upper": effect + half_width,
    }
    index = pd.MultiIndex.from_arrays(
        [on_table_scale(variable, values[variable.name]) for variable in variables],
        names=[_axis_name(variable) for variable in variables],
    )
    return pd.DataFrame(columns, index if len(variables) > 1 else index.get_level_values(0))


def effects_at(result: FitResult, term: Term, values: dict[str, Floats]) -> tuple[Floats, Floats]:
    """Return a term's effect and its standard deviation at some values (points,), by variable."""
    design, origin = result.design, result.statistics.plan.centring.origin
    averages = average_bases(design, merged(result.statistics.moments))
    at_values, at_reference = dict(averages), dict(averages)
    for variable in design.variables:
        if variable.base.name in values:
            at_values[variable.name] = variable.at(values[variable.base.name])
            if variable.categorical:  # the baseline, whose own column no model has
                at_reference[variable.name] = np.zeros_like(averages[variable.name])
    terms = [each for each in design.terms if values.keys() & set(each.base.key)]
    changes = columns_at(design, terms, at_values) - columns_at(design, terms, at_reference)
    contrasts = np.pad(changes.T, ((0, 0), (0, 1)))  # the intercept's is zero
    mean, covariance = result.posterior.linear_predictor(design.model_columns, origin)
    variance = (contrasts @ covariance * contrasts).sum(axis=1)
    return contrasts @ mean.vector, np.sqrt(np.maximum(variance, 0))


def on_table_scale(variable: Variable, values: Floats) -> Any:
    """Return a variable's values as the table has them: levels, times, or a function's argument."""
    if isinstance(variable, Categorical):
        return np.array(variable.cells, object)[np.rint(values).astype(int)]
    if variable.function in _INVERSES:
        return _INVERSES[str(variable.function)](values)
    if variable.kind == "time" and not variable.function:
        return (values * 86_400).astype("datetime64[s]")
    return values


def _axis_name(variable: Variable) -> str:
    inverted = variable.function in _INVERSES and not variable.element
    return variable.column if inverted else variable.name


def _make_grid(result: FitResult, variable: Variable, *, few: bool) -> Floats:
    """Return the places of its levels; or values across its range, and NaN if it may be missing."""
    if variable.categorical:
        return np.arange(len(variable.column_names), dtype=float)
    binned = result.diagnostics.binned.get(variable.name)
    if binned and binned.grid:
        grid = np.array(binned.grid)
    else:  # the fit kept no sample's range, so take two standard deviations to each side
        moments, column = merged(result.statistics.moments), result.design.starts[variable.name]
        sd = np.sqrt(moments.cross[column, column] / moments.weight)
        grid = moments.centre[column] + sd * np.linspace(-2, 2, 41)
    if few and len(grid) > _FEW_VALUES:
        grid = grid[len(grid) * np.arange(1, _FEW_VALUES + 1) // (_FEW_VALUES + 1)]
    return np.append(grid, np.nan) if variable.missing_indicator else grid

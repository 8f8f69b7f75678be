"""A term's effect over its range or its levels, from a finished fit.

The effect at a point is how far the linear predictor moves when the term's variables go there, from
their baseline levels and from the average row's numbers. Any variable that they interact with is
at its average. The effect is linear in the coefficients, which gives its interval.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from dcbms.analysis.importance import Importance
from dcbms.arrays import Bools, Floats
from dcbms.result.fit_result import FitResult
from dcbms.result.level_effects import LevelEffects
from dcbms.stats.linalg import SINGULAR, pseudo_inverse
from dcbms.stats.moments import Moments
from dcbms.stats.regression import constant_columns
from dcbms.terms.averages import average_bases, columns_at
from dcbms.terms.bases import Categorical, Variable
from dcbms.terms.design import Term
from dcbms.terms.factors import Factor

_INVERSES = {"log": np.exp, "log1p": np.expm1, "sqrt": np.square}
_GRID_POINTS = 41
_FEW_VALUES = 3  # of each number but the first in an interaction


@dataclass(frozen=True)
class Effects:
    """The effects that some coefficients of the scanned columns give."""

    result: FitResult
    terms: Bools  # (terms,): those that are held still while another moves
    coef: Floats  # (scanned columns,)
    covariance: Floats

    def projected_on(self, terms: Bools) -> "Effects":
        """Hold only these terms still, and let the others follow them as they do in the rows.

        The terms so take on what they share with the others. Otherwise one would show only a part
        of the effect that it has with its near twin, or one that the twin cancels.
        """
        design, submodels = self.result.design, Importance.of(self.result).submodels
        moments, intercept = submodels.searched_moments, submodels.settings.intercept
        kept = design.model_columns[terms[design.term_of]]
        kept = kept[~constant_columns(moments, intercept)[kept]]
        products = moments.products(intercept)[kept, :-1]
        projection = pseudo_inverse(products[:, kept], SINGULAR / 100) @ products
        projection[:, kept] = np.eye(len(kept))
        coef, covariance = np.zeros_like(self.coef), np.zeros_like(self.covariance)
        coef[kept] = projection @ self.coef
        covariance[np.ix_(kept, kept)] = projection @ self.covariance @ projection.T
        return Effects(self.result, terms, coef, covariance)

    @property
    def rows(self) -> Moments:
        """The moments of the rows that were used, over the scanned columns."""
        return Importance.of(self.result).submodels.row_moments

    @cached_property
    def averages(self) -> dict[str, Floats]:
        """Each variable's mean columns."""
        return average_bases(self.result.design, self.rows)

    def table(self, term: Term) -> pd.DataFrame:
        """Tabulate a term's effect, with its standard deviation and 95% interval, on a grid."""
        result = self.result
        if term.by_level and result.levels:
            return LevelEffects(result.statistics, result.levels, result.posterior).table(term)
        variables = term.base_variables
        numbers = [variable for variable in variables if not variable.categorical]
        grids = [self._make_grid(variable, few=variable in numbers[1:]) for variable in variables]
        points = np.array(list(product(*grids))).T
        values = {variable.name: own for variable, own in zip(variables, points, strict=True)}
        index = pd.MultiIndex.from_arrays(
            [on_table_scale(variable, values[variable.name]) for variable in variables],
            names=[axis_name(variable) for variable in variables],
        )
        flat_index = index if len(variables) > 1 else index.get_level_values(0)
        return self._tabulate(self._contrasts(values), flat_index)

    def table_of_differences(self, number: Variable, middle: float, reach: float) -> pd.DataFrame:
        """Tabulate the effect of going from a number's `middle` to within `reach` of it."""
        differences = reach * np.linspace(-1, 1, _GRID_POINTS)
        contrasts = self._contrasts({number.name: middle + differences})
        index = pd.Index(differences, name=number.name)
        return self._tabulate(contrasts - contrasts[_GRID_POINTS // 2], index)

    def _tabulate(self, contrasts: Floats, index: "pd.Index[Any]") -> pd.DataFrame:
        effect = contrasts @ self.coef
        sd = np.sqrt(np.maximum((contrasts @ self.covariance * contrasts).sum(axis=1), 0))
        half_width = self.result.posterior.coefficient_half_width(0.95) * sd
        columns = {
            "effect": effect,
            "sd": sd,
            "lower": effect - half_width,
            "upper": effect + half_width,
        }
        return pd.DataFrame(columns, index)

    def at(self, values: dict[str, Floats]) -> Floats:
        """Return the effect of some variables at these values (points,), which are by name."""
        return self._contrasts(values) @ self.coef

    def _contrasts(self, values: dict[str, Floats]) -> Floats:
        """Return how far each scanned column moves at each point: (points, scanned columns)."""
        design = self.result.design
        at_values, at_reference = dict(self.averages), dict(self.averages)
        for variable in design.variables:
            if variable.base.name in values:
                at_values[variable.name] = variable.at(values[variable.base.name])
                if variable.categorical:  # the baseline, whose own column no model has
                    at_reference[variable.name] = np.zeros_like(self.averages[variable.name])
        terms = [each for each in design.terms if values.keys() & set(each.base.key)]
        return (columns_at(design, terms, at_values) - columns_at(design, terms, at_reference)).T

    def mean_and_sd(self, variable: Variable) -> tuple[float, float]:
        """Return those of a number, in the rows that were used."""
        rows, column = self.rows, self.result.design.starts[variable.name]
        variance = max(rows.cross[column, column], 0) / rows.weight
        return float(rows.centre[column]), float(np.sqrt(variance))

    def _make_grid(self, variable: Variable, *, few: bool) -> Floats:
        """Return its levels' places; or values across its range, and NaN if it may be missing."""
        if variable.categorical:
            return np.arange(len(variable.column_names), dtype=float)
        binned = self.result.diagnostics.binned.get(variable.name)
        if binned and binned.grid:
            grid = np.array(binned.grid)
        else:  # the fit kept no sample's range, so take two standard deviations to each side
            mean, sd = self.mean_and_sd(variable)
            grid = mean + sd * np.linspace(-2, 2, _GRID_POINTS)
        if few and len(grid) > _FEW_VALUES:
            grid = grid[len(grid) * np.arange(1, _FEW_VALUES + 1) // (_FEW_VALUES + 1)]
        return np.append(grid, np.nan) if variable.missing_indicator else grid


def fitted_effects(result: FitResult) -> Effects:
    """Return those of the fit's own coefficients, with all terms held still."""
    return result.cached(_fitted_effects)


def essential_effects(result: FitResult) -> Effects:
    """Return those of the answer, with only the essential terms held still."""
    return result.cached(_essential_effects)


def _fitted_effects(result: FitResult) -> Effects:
    origin = result.statistics.plan.centring.origin
    mean, covariance = result.posterior.linear_predictor(result.design.model_columns, origin)
    return Effects(result, np.ones(len(result.design.terms), bool), mean.coef, covariance[:-1, :-1])


def _essential_effects(result: FitResult) -> Effects:
    return fitted_effects(result).projected_on(Importance.of(result).essential)


def on_table_scale(variable: Variable, values: Floats) -> Any:
    """Return a variable's values as the table has them: levels, times, or a function's argument."""
    if isinstance(variable, Categorical | Factor):
        return np.asarray(variable.cells, object)[np.rint(values).astype(int)]
    if variable.function in _INVERSES:
        return _INVERSES[str(variable.function)](values)
    if variable.kind == "time" and not variable.function:
        return (values * 86_400).astype("datetime64[s]")
    return values


def axis_name(variable: Variable) -> str:
    """Name what those values are of."""
    inverted = variable.function in _INVERSES and not variable.element
    return variable.column if inverted else variable.name

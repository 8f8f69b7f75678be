"""One figure for a term's effect: how the target changes over the term's typical range.

A number goes from its 10th to its 90th percentile, or with a curve between the lowest and the
highest point there. Of a categorical's levels, the two are compared whose difference explains most:
n1 n2 / (n1 + n2) times its square, for levels with n1 and n2 rows. So a rare level is chosen only
if it matters. A missing value competes as a level does. An interaction takes such a step in each of
its variables, and its effect is the difference of the differences.

A shrunken or absorbed term goes from the 10th to the 90th percentile of its rows' effects.

A number that the other terms nearly fix cannot cross its range while they are held still: no row is
like that. So it takes only the step that they leave it. Of near twins, the one with the largest
share instead crosses its range with the others in step, unless they mostly cancel it.
"""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import product

import numpy as np
from scipy.special import ndtri

from dcbms.analysis.effects import Effects
from dcbms.analysis.importance import Importance
from dcbms.arrays import Bools, Floats
from dcbms.result.inference import TYPICAL_TAIL, BinnedResiduals
from dcbms.stats.families.links import Link, Log
from dcbms.stats.linalg import SINGULAR, ridge_solve
from dcbms.stats.regression import constant_columns
from dcbms.terms.averages import slopes_at_averages
from dcbms.terms.bases import Variable
from dcbms.terms.design import Term

_PERCENTILES = np.array([TYPICAL_TAIL, 1 - TYPICAL_TAIL])
_NORMAL_SLICES = ndtri((np.arange(100) + 0.5) / 100)
_TIED = 0.1  # if the other terms leave less of a number's variance, it cannot range by itself
_CURVE_POINTS = 21
_MOST_POINTS = 4000  # of all of an interaction's variables together


@dataclass(frozen=True)
class Step:
    """A variable goes from one value to another. NaN is a missing one."""

    variable: Variable
    start: float
    end: float


@dataclass(frozen=True, kw_only=True)
class TypicalEffect:
    """What some steps do to the prediction."""

    effects: Effects  # of which it is a summary
    steps: tuple[Step, ...]  # one for each variable of the term
    tied_to: str | None  # the term that leaves a number only this narrow range
    followers: tuple[str, ...] = ()  # the near twins that move in step with it
    link_change: float  # on the scale of the link
    change: float | None  # in the mean target, on average over the rows; None if it is not known
    ratio: float | None  # the factor on the mean target, where that is the same in every row


def typical_range(effects: Effects, variable: Variable) -> Floats:
    """Return the ends (2,) of a number's range.

    Earlier releases kept no percentiles. Those are then read from the centres of its bins, if it
    has many values, or else taken to be a normal's and moved to the nearest of its grid.
    """
    binned = effects.result.diagnostics.binned.get(variable.name) or BinnedResiduals(())
    if binned.typical:
        return np.array(binned.typical)
    if 2 < len(binned.centres) < len(binned.grid):
        return np.asarray(np.quantile(binned.centres, _PERCENTILES, method="hazen"))
    mean, sd = effects.mean_and_sd(variable)
    ends = mean + sd * ndtri(_PERCENTILES)
    is_flag = np.isclose(sd**2, mean * (1 - mean), rtol=1e-9, atol=0)
    grid = np.array((0.0, 1.0) if is_flag else binned.grid)
    if len(grid) < 2:
        return np.asarray(ends)
    low, high = np.abs(grid - ends[:, None]).argmin(axis=1)
    low = min(low, len(grid) - 2)
    return grid[[low, max(high, low + 1)]]


def typical_effect(effects: Effects, term: Term) -> TypicalEffect:
    """Choose the steps of one of the effects' terms, and find what they change."""
    if term.by_level:
        return _effect_of_levels(effects, term)
    alone = _effect_alone(effects, term)
    twins = _lesser_twins(effects, term) if alone.tied_to else None
    if twins is None or not twins.any():
        return alone
    together = _effect_alone(effects.projected_on(effects.terms & ~twins), term)
    if together.tied_to or abs(together.link_change) < abs(alone.link_change) / 2:
        return alone
    importance = Importance.of(effects.result)
    return replace(together, followers=tuple(importance.names[importance.leaders(twins)]))


def _effect_of_levels(effects: Effects, term: Term) -> TypicalEffect:
    """Go from the level at the 10th percentile of the rows' effects to that at the 90th."""
    table = effects.table(term)
    values, rows = np.nan_to_num(table["effect"].to_numpy()), table["rows"].to_numpy()
    order = np.argsort(values, kind="stable")
    low, high = order[np.cumsum(rows[order]).searchsorted(_PERCENTILES * rows.sum())]
    if low == high:  # one level has most rows
        low, high = order[rows[order] > 0][[0, -1]]
    steps = [Step(term.grouping, float(low), float(high))]
    ends = values[[low, high]] - np.average(values, weights=rows)
    if term.slope:
        values, _ = _list_points(effects, term.slope, 1.0, 2)
        steps.insert(0, Step(term.slope, float(values[0]), float(values[1])))
        ends = ends * (values[1] - values[0])
    change, ratio = _on_target_scale(effects, np.zeros(effects.result.design.width), ends)
    return TypicalEffect(
        effects=effects,
        steps=tuple(steps),
        tied_to=None,
        link_change=float(ends[1] - ends[0]),
        change=change,
        ratio=ratio,
    )


def _lesser_twins(effects: Effects, number: Term) -> Bools:
    """Mark a number's near twins (terms,), unless one of them has a larger share than it."""
    design, importance = effects.result.design, Importance.of(effects.result)
    cross, own = effects.rows.cross, design.starts[number.name]
    # An interaction could not stay without its parts.
    parts = {name for term in design.terms if len(term.variables) > 1 for name in term.base.key}
    twins = np.zeros(len(design.terms), bool)
    for place in importance.leaders(effects.terms):
        term = design.terms[place]
        if term == number and twins.any():
            return np.zeros_like(twins)
        if term.is_main_effect and not term.categorical and term.name not in {number.name, *parts}:
            other = design.starts[term.name]
            least = (1 - _TIED) * cross[own, own] * cross[other, other]
            twins[place] = cross[own, other] ** 2 > least
    return np.asarray(twins[importance.submodels.base_of] & effects.terms)


def _effect_alone(effects: Effects, term: Term) -> TypicalEffect:
    """Take the term's steps with all the other terms held still."""
    design, variables = effects.result.design, term.base_variables
    slopes: Floats = np.zeros(design.width)
    narrowing, tied_to = 1.0, None
    if len(variables) == 1:
        slopes = slopes_at_averages(design, effects.averages, effects.coef, variables[0].name)
        if not term.categorical:
            slopes, narrowing, tied_to = _part_of_its_own(effects, variables[0], slopes)

    most_points = max(int(_MOST_POINTS ** (1 / len(variables))), 2)
    grids, weights = zip(
        *(_list_points(effects, variable, narrowing, most_points) for variable in variables),
        strict=True,
    )
    points = np.array(list(product(*grids))).T
    table = effects.at({each.name: own for each, own in zip(variables, points, strict=True)})
    table = table.reshape([len(grid) for grid in grids])
    # A number's effect is about the average row already, unless its range is narrowed.
    if term.categorical or len(variables) > 1 or tied_to:
        for axis, own in enumerate(weights):
            table = table - np.average(table, axis, own, keepdims=True)

    steps = []
    for axis, (variable, grid) in enumerate(zip(variables, grids, strict=True)):
        start, end = _most_telling_pair(table, weights[axis:])
        steps.append(Step(variable, float(grid[start]), float(grid[end])))
        ends, table = table[[start, end]], table[end] - table[start]
    change, ratio = _on_target_scale(effects, slopes, ends)
    return TypicalEffect(
        effects=effects,
        steps=tuple(steps),
        tied_to=tied_to,
        link_change=float(table),
        change=change,
        ratio=ratio,
    )


def _part_of_its_own(
    effects: Effects, number: Variable, slopes: Floats
) -> tuple[Floats, float, str | None]:
    """Narrow the range of a number that the other terms nearly fix.

    Return the `slopes` of the part of its effect that they leave, that part's share of its range,
    and the term that fixes it most.
    """
    design, rows = effects.result.design, effects.rows
    others = [len(term.variables) == 1 and term.base.name != number.name for term in design.terms]
    held = (effects.terms & others)[design.term_of]
    held &= ~constant_columns(rows)[design.model_columns]
    columns, own = design.model_columns[held], design.starts[number.name]
    cross, with_number = rows.cross[np.ix_(columns, columns)], rows.cross[columns, own]
    mimic = ridge_solve(cross, with_number, SINGULAR / 100)
    left = 1 - mimic @ with_number / max(rows.cross[own, own], 1e-300)
    if left >= _TIED:
        return slopes, 1.0, None
    own_part = slopes.copy()
    own_part[columns] = -ridge_solve(cross, rows.cross[columns, :-1] @ slopes, SINGULAR / 100)
    partner = design.terms[np.bincount(design.term_of[held], mimic * with_number).argmax()]
    return own_part, float(np.sqrt(max(left, SINGULAR))), partner.base.name


def _list_points(
    effects: Effects, variable: Variable, narrowing: float, most: int
) -> tuple[Floats, Floats]:
    """Return the values that a step may join, in the order of a step, and the weight of each."""
    averages = np.maximum(effects.averages[variable.name][:, 0], 0)
    if variable.categorical:
        levels = np.argsort(-averages, kind="stable")[:most]
        return levels.astype(float), averages[levels]

    low, high = typical_range(effects, variable)
    middle, half = (low + high) / 2, narrowing * (high - low) / 2
    curves = [each for each in effects.result.design.variables if each.nonlinear]
    count = min(_CURVE_POINTS, most) if any(each.base == variable for each in curves) else 2
    values = np.linspace(middle - half, middle + half, count)
    if half and not variable.function and variable.kind != "time":  # as they will be written
        values = values.round(1 - int(np.floor(np.log10(2 * half))))
    missing = averages[1] if variable.missing_indicator else 0.0
    weights = np.full(count, (1 - missing) / 2)
    if missing:
        return np.append(values, np.nan), np.append(weights, missing)
    return values, weights


def _most_telling_pair(table: Floats, weights: tuple[Floats, ...]) -> tuple[int, int]:
    """Choose two places on the first axis of a table of effects, which has `weights` by axis."""
    own, others = weights[0], reduce(np.multiply.outer, weights[1:], np.ones(1)).ravel()
    rows = table.reshape(len(own), -1) * np.sqrt(others)
    products = rows @ rows.T
    squares = np.add.outer(np.diag(products), np.diag(products)) - 2 * products
    explained = squares * np.outer(own, own) / np.maximum(np.add.outer(own, own), 1e-300)
    explained[np.tril_indices(len(own))] = -np.inf
    start, end = np.unravel_index(explained.argmax(), explained.shape)
    return int(start), int(end)


def _on_target_scale(
    effects: Effects, slopes: Floats, ends: Floats
) -> tuple[float | None, float | None]:
    """Return the mean change and any ratio, for a term whose centred effect has these two `ends`.

    The change depends on the rest of eta, which is eta less the term's part. That part has these
    `slopes`, and is taken to be linear in eta, but for a normal remainder.
    """
    result, rows = effects.result, effects.rows
    design, sampled = result.design, result.diagnostics.sampled
    difference = float(ends[1] - ends[0])
    if not design.multiplicative:
        return difference, None
    ratio = None if result.family.bounded else float(Log().inverse(np.array(difference)))
    whole, own = np.append(effects.coef, sampled is not None), np.append(slopes, 0)
    variance = max(float(whole @ rows.cross @ whole) / rows.weight, 1e-300)
    link: Link = result.family.link
    if sampled:
        eta = sampled.eta
    elif design.offset:  # of a logged target, from which it has been taken out
        return None, ratio
    else:  # half the variance of the residuals makes the median a mean
        total_variance = rows.gram(intercept=True).target_squares / rows.weight
        centre = rows.target_mean + max(total_variance - variance, 0) / 2
        link, eta = Log(), centre + np.sqrt(variance) * _NORMAL_SLICES
    share = float(own @ rows.cross @ whole) / rows.weight / variance if variance > 1e-300 else 0.0
    remainder = max(float(own @ rows.cross @ own) / rows.weight - share**2 * variance, 0)
    rest = eta - share * (eta - eta.mean()) + np.sqrt(remainder) * _NORMAL_SLICES[:, None]
    change = float(np.mean(link.inverse(rest + ends[1]) - link.inverse(rest + ends[0])))
    return change, None if design.target.function == "log1p" else ratio

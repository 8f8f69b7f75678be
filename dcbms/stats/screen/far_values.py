"""Which values beyond a feature's own tail are real, going by a fit of the other rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.block import HUGE, Block
from dcbms.stats.screen.bounds import Bounds
from dcbms.stats.screen.populations import is_population, share_a_value, stand_apart
from dcbms.stats.screen.robust_fit import Pilot, RobustFit
from dcbms.stats.screen.rule import Screen

_VERY_FAR = 50.0  # robust standard deviations of the feature
_MISFIT = 3.5  # standard errors
_INEFFICIENCY = 1.5  # the variance of a nearly L1 fit over that of least squares
_OCTAVES = 3  # the width of a cluster
_MARGIN = 4.0  # the bounds move out to this many times a real value
_MANY, _SEVERAL_VALUES = 0.1, 3  # a share of the rows, and a count, that no sentinel has at once
_ROUGHLY = 2.0  # a factor between targets and their predictions, both from the median
_TAIL_ROWS, _NEARLY_ALL = 3, 0.8  # the fewest rows that make a tail, and a share of them
_SLOPE_ROWS = 10  # the fewest that can show a slope by themselves


@dataclass(frozen=True)
class _Cluster:
    """Far values of one feature, of one sign and a like size.

    Arrays are (members,), and all but `values` are in robust standard deviations of the fit.
    """

    values: Floats
    residuals: Floats
    effect: Floats  # what the fit's slope makes of the values
    noise: Floats  # the variance of each row
    leverage: Floats  # the variance of the fit out there
    apart: bool  # the rows differ from the rest in another feature too

    @property
    def error(self) -> Floats:
        return np.sqrt(self.noise + self.leverage)


def widened(bounds: Bounds, pilot: Pilot, fit: RobustFit, fitted: Bools) -> Bounds:
    """The bounds, moved out past the real clusters. `fit` is of the `fitted` rows (rows,)."""
    block, low, high = pilot.block, bounds.low.copy(), bounds.high.copy()
    outside = block.outside(low, high)
    wild = np.asarray(outside.any(axis=0))
    if not wild.any() or not fitted.any():
        return bounds
    leverage = np.zeros(len(block))
    leverage[wild] = _leverage(pilot, fitted, wild)
    residuals, noise = fit.residuals(block) / fit.scale, block.root_weight**-2
    for column in np.flatnonzero(outside.any(axis=1)).tolist():
        values = block.numeric[column]
        for rows in _clusters(values, outside[column]):
            own = values[rows]
            effect = fit.slopes[column] * own / fit.scale
            apart = stand_apart(block.numeric[:, rows], column, bounds.scale)
            cluster = _Cluster(own, residuals[rows], effect, noise[rows], leverage[rows], apart)
            if np.median(np.abs(own)) > _VERY_FAR * bounds.scale[column]:
                real = _on_the_fit(cluster) and (
                    _foreseen(cluster) or _shows_slope(cluster) or _varied(cluster, len(block))
                )
            else:
                side = outside[column] & (np.sign(values) == np.sign(own[0]))
                real = (
                    (_on_the_fit(cluster) and (apart or _centred_on_the_fit(cluster)))
                    or _large_all_round(block.take(rows), column, fit, bounds.scale)
                    or (
                        share_a_value(block, rows, column)
                        and is_population(block, side, column, fit, bounds.scale)
                    )
                )
            if real:
                low[column] = max(min(low[column], _MARGIN * own.min()), -HUGE)
                high[column] = min(max(high[column], _MARGIN * own.max()), HUGE)
    return replace(bounds, low=low, high=high)


def damaged_within_bounds(screen: Screen, block: Block, judged: Bools) -> bool:
    """Whether the residuals' tail is the near end of damage to a feature, and so must be cut.

    A wrong unit leaves a feature's smaller values within its bounds, where they show no valley. But
    nearly all rows in the tail then fit far better without the effect of that one feature.
    """
    tail = block.take(judged & (screen.scaled_residuals(block) > screen.lowest_cutoff))
    damaged = block.outside(screen.low, screen.high).sum(axis=1) > len(tail)
    if len(tail) < _TAIL_ROWS or not damaged.any():
        return False
    residuals = screen.residuals(tail)
    without = residuals + screen.slopes[: len(damaged)][damaged, None] * tail.numeric[damaged]
    return bool(np.mean(np.abs(without) < np.abs(residuals) / 2, axis=1).max() >= _NEARLY_ALL)


def _leverage(pilot: Pilot, fitted: Bools, rows: Bools) -> Floats:
    ordinary = pilot.take(fitted)
    gram, _, unit = ordinary.normal_equations(ordinary.block.weights)
    covariance = np.linalg.inv(gram) / unit / unit[:, None]
    return _INEFFICIENCY * np.maximum(pilot.block.take(rows).quadratic(covariance), 0)


def _clusters(values: Floats, outside: Bools) -> Iterator[Bools]:
    """The far values by sign and size, counted from the nearest so that no unit matters."""
    for side in outside & (values < 0), outside & (values > 0):
        if side.any():
            octaves, band = np.log2(np.abs(values[side])), np.full(len(values), -1)
            band[side] = (octaves - octaves.min() + 1e-9) // _OCTAVES
            yield from (band == each for each in np.unique(band[side]))


def _large_all_round(rows: Block, column: int, fit: RobustFit, scales: Floats) -> bool:
    """Whether rows are far in other features too, and their targets roughly follow the fit.

    The largest cities or machines are such rows. Their noise grows with them, so they may miss the
    fit by many of the other rows' standard deviations.
    """
    predicted = rows.target - fit.residuals(rows)
    ratio = np.median(rows.target / np.where(predicted == 0, np.inf, predicted))
    return bool(
        1 / _ROUGHLY < ratio < _ROUGHLY
        and 2 * len(np.unique(rows.target)) > len(rows)
        and stand_apart(rows.numeric, column, scales, most=_VERY_FAR)
    )


def _on_the_fit(cluster: _Cluster) -> bool:
    """Whether the typical row lies on the fit, within the fit's own uncertainty out there."""
    return bool(np.median(np.abs(cluster.residuals) / cluster.error) < _MISFIT)


def _centred_on_the_fit(cluster: _Cluster) -> bool:
    """Whether the rows together lie on the fit, which is a sharper test than that of each.

    Damage leaves the target as it was, so rows that fit far better without the effect of their
    values get half of the allowance.
    """
    miss = abs(np.median(cluster.residuals))
    miss_without = abs(np.median(cluster.residuals + cluster.effect))
    variance = np.median(np.pi / 2 * cluster.noise / len(cluster.values) + cluster.leverage)
    return bool(miss < (_MISFIT / 2 if miss_without < miss / 2 else _MISFIT) * np.sqrt(variance))


def _foreseen(cluster: _Cluster) -> bool:
    """Whether the other rows clearly predict an effect out there.

    A very far cluster would decide its slope alone, so it is not enough that it lies on a fit which
    is too uncertain to miss it.
    """
    return bool(np.median(np.abs(cluster.effect) / cluster.error) > 2 * _MISFIT)


def _shows_slope(cluster: _Cluster) -> bool:
    """Whether the target rises along the values and in proportion to them.

    Sentinels in both the feature and the target lie on a line too, but do not spread along it.
    """
    moved, sd = cluster.residuals + cluster.effect, np.sqrt(cluster.noise)
    effect = cluster.values * np.median(moved / cluster.values)
    spread = np.ptp(np.quantile(effect, [0.1, 0.9])) / np.median(sd)
    misfit = np.quantile(np.abs(moved - effect) / sd, 0.95)
    return bool(len(moved) >= _SLOPE_ROWS and spread > 2 * _MISFIT and misfit < _MISFIT)


def _varied(cluster: _Cluster, rows: int) -> bool:
    """Whether there are several values, in many rows or in rows that differ in other ways too."""
    many = cluster.apart or len(cluster.values) > _MANY * rows
    return many and len(np.unique(cluster.values)) >= _SEVERAL_VALUES

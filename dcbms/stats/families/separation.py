"""Separation: a direction in which the likelihood rises without end, so that it has no maximum.

It moves only rows whose targets are at an end of their range, such as a level without events, and
takes their means ever nearer to that end. IRLS stops once next to nothing is left to gain. The
coefficient is then large, its classical error is larger still, and its scores are all but zero.
"""

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.groups import group_counts
from dcbms.stats.moments import Moments

VANISHED_DESIGN_EFFECT = 0.05
"""In a separated direction, a sandwich gives less than this share of the classical variance."""

_WHOLE_STEP = 1 - 1e-6
_VANISHED_GAIN = 1e-4  # a level's part in the squared length of a Newton step
_FEW_ROWS = 10
_MOVED_SHARE = 0.3  # of the largest reach of any column


def indicator_columns(moments: Moments) -> Bools:
    """Mark the columns of levels, cells and flags that some row has: (columns,).

    Relative to the origin, such a column holds only 0 and 1, or only 0 and -1.
    """
    products = moments.row_products()
    squares, sums = np.diag(products)[:-1], products[:-1, -1]
    return np.asarray((squares > 0) & np.isclose(np.abs(sums), squares, rtol=1e-9, atol=0))


def one_outcome_columns(moments: Moments, mode: LinearPredictor, *, bounded: bool) -> Bools:
    """Mark the indicator columns whose rows all have one outcome, from working moments at a mode.

    A level's mean working residual is zero at the mode, but a row without events has one of -1 or
    less however small its mean is. In a `bounded` family, one with only events has 1 or more. So
    this needs no row of the level in any sample. It holds only for columns that the mode is of.
    """
    residuals = mean_residuals(moments, mode)
    return indicator_columns(moments) & _has_one_outcome(residuals, bounded=bounded)


def _has_one_outcome(mean_residual: Floats, *, bounded: bool) -> Bools:
    """Tell from their mean working residual whether rows have no event, or only events."""
    return np.asarray((mean_residual < -_WHOLE_STEP) | (bounded & (mean_residual > _WHOLE_STEP)))


def mean_residuals(moments: Moments, predictor: LinearPredictor) -> Floats:
    """Return the mean working residual of each column's rows, weighted by its values."""
    overall = moments.centre[-1] - moments.mean[:-1] @ predictor.coef - predictor.intercept
    sums = moments.weight * moments.mean[:-1]
    residual_sums = moments.cross[:-1] @ np.append(-predictor.coef, 1) + sums * overall
    return np.asarray(residual_sums / np.where(sums != 0, sums, np.inf))


def with_vanished_levels_kept(
    start: LinearPredictor, end: LinearPredictor, moments: Moments, groups: Bools
) -> LinearPredictor:
    """Cancel the step to `end` for those `groups` (columns,) that have nothing left to gain.

    They have one outcome, so every scan would move them on, until their sums were rounding error.
    """
    products, step = moments.row_products(), end.vector - start.vector
    residuals = mean_residuals(moments, start)
    for column in np.flatnonzero(groups & (products[:-1, -1] != 0)):
        total, squares = products[column, -1], products[column, column]
        if (residuals[column] * total) ** 2 / squares < _VANISHED_GAIN:
            step[column] -= products[column] @ step / squares
    return LinearPredictor.from_vector(start.vector + step)


def unseen_columns(sample: Block) -> Bools:
    """Mark the levels, flags and sparse numbers that few rows of a sample have: (columns,)."""
    return _groups_with_fewer(_FEW_ROWS, np.ones(len(sample), bool), sample)


def separated_groups(
    sample: Block, response: Floats, moments: Moments, predictor: LinearPredictor, *, bounded: bool
) -> Bools:
    """Mark those that have one outcome both in a sample and by the moments of a scan."""
    in_scan = _has_one_outcome(mean_residuals(moments, predictor), bounded=bounded)
    none = _groups_with_fewer(1, response > 0, sample)
    only = bounded & _groups_with_fewer(1, response < 1, sample)
    return np.asarray(in_scan & (none | only))


def _groups_with_fewer(least: int, rows: Bools, sample: Block) -> Bools:
    numeric = np.arange(len(sample.numeric))
    grouping = np.zeros(sample.starts[-1], bool)
    grouping[numeric] = np.count_nonzero(sample.numeric, axis=1) <= len(sample) / 2
    for start, part in sample.indicator_at.items():
        grouping[start : start + part.width] = part.values is None
    return np.asarray(grouping & (group_counts(sample, numeric, rows) < least))


def rows_in_groups(sample: Block, columns: Bools) -> Bools:
    """Mark the rows that have any of these levels, flags or sparse numbers: (rows,)."""
    inside = np.asarray(sample.numeric[columns[: len(sample.numeric)]].any(axis=0))
    for start, part in sample.indicator_at.items():
        inside |= columns[start + part.codes]
    return inside


def moved_columns(step: Floats, rows: Floats) -> Bools:
    """Mark the columns that carry an endless `step` (columns + 1,) of some `rows` of [X 1].

    None does if the step moves only the intercept, which means that the target is constant.
    """
    reach = np.abs(step[:-1]) * np.ptp(rows[:, :-1], axis=0)  # in eta
    return np.asarray(reach > _MOVED_SHARE * max(reach.max(initial=0), _MOVED_SHARE))

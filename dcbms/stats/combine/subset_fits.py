"""Least squares in each subset, on the same columns, so that the subsets can be compared.

The levels of the widest categorical are put last and eliminated, as `arrowhead` explains. So the
work grows with their number, and not with its cube.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcbms.arrays import Floats, Ints
from dcbms.stats.arrowhead import Arrowhead, are_levels
from dcbms.stats.linalg import SINGULAR
from dcbms.stats.moments import Gram, Moments
from dcbms.stats.regression import constant_columns, rounding_floor
from dcbms.stats.space import ModelSpace


class SubsetFit(NamedTuple):
    """Least squares in one subset. Its columns are in an order that all subsets share."""

    coefficients: Floats  # the intercept at the origin, and then the slopes
    gram: Arrowhead  # as `gram_with_intercept` gives it
    rank: int  # with the intercept
    residual_variance: float
    constant_target: bool


def fit_subsets(subsets: Sequence[Moments], space: ModelSpace, columns: Ints) -> list[SubsetFit]:
    """Fit each of these subsets, which must have rows, on some of its `columns`."""
    widths = np.bincount(space.term_of[columns], minlength=1)
    last = space.term_of[columns] == widths.argmax()
    levels = columns[last]
    if len(levels) < 2 or not all(are_levels(part, levels, space.intercept) for part in subsets):
        last[:] = False
    order, others = np.append(columns[~last], columns[last]), np.count_nonzero(~last)
    return [_fit_subset(part.take(order), int(others), space.intercept) for part in subsets]


def gram_with_intercept(moments: Moments, intercept: bool, others: int | None = None) -> Arrowhead:
    """Return the cross-products of [1, X - origin]. The columns after `others` must be levels.

    For a model without an intercept they are those of X, and the 1 is made orthogonal to it.
    """
    if others is None:
        others = moments.columns
    products = moments.products(intercept)[:-1, :-1]
    mean = np.append(1.0, moments.mean[:-1] * intercept)
    first = moments.weight * np.outer(mean, mean[: 1 + others])
    first[1:, 1:] += products[:, :others]
    levels = np.diag(products)[others:] + moments.weight * mean[1 + others :] ** 2
    return Arrowhead(first[: 1 + others], first[1 + others :], levels)


def _fit_subset(moments: Moments, others: int, intercept: bool) -> SubsetFit:
    """Fit the anchored target. Subsets share the anchor, so the fits differ as those of y do."""
    gram, whole = gram_with_intercept(moments, intercept, others), moments.gram(intercept)
    varying = np.flatnonzero(~constant_columns(moments, intercept)[:others])
    present = np.flatnonzero(gram.levels > 0)
    levels, kept = others + present, np.append(varying, -1)

    # The products of a 1, the other columns and the target about their means, and the levels.
    corner = np.zeros((len(kept) + 1, len(kept) + 1))
    corner[0, 0], corner[1:, 1:] = moments.weight, whole.matrix[np.ix_(kept, kept)]
    side = np.column_stack([gram.side[present, 0], whole.matrix[np.ix_(levels, kept)]])
    left = Arrowhead(corner, side, gram.levels[present]).complement()

    free = np.flatnonzero(np.diag(left)[:-1] > SINGULAR * np.diag(corner)[:-1])
    scale, places = np.sqrt(np.diag(corner)[free]), np.append(free, -1)
    scaled = Gram(left[np.ix_(places, places)], np.zeros(len(free))).divided_by(scale)
    underdetermined = moments.rows - intercept <= len(varying) + len(levels)
    solution, rank, squares = scaled.solve_anchored(underdetermined=underdetermined)
    rank += len(levels) - (not intercept)

    first = np.zeros(len(kept))
    first[free] = solution / scale
    of_levels = (side[:, -1] - side[:, :-1] @ first) / gram.levels[present]
    slopes = moments.anchored_slopes(np.append(varying, levels), np.append(first[1:], of_levels))
    at_origin = (moments.mean[-1] - moments.mean[:-1] @ slopes) * intercept
    floor = rounding_floor(moments, whole)
    rounding = max(floor, 1e-12 * moments.weight * moments.mean[-1] ** 2)
    return SubsetFit(
        coefficients=np.append(at_origin, slopes),
        gram=gram,
        rank=rank,
        residual_variance=max(squares, floor) / max(moments.rows - rank, 1),
        constant_target=whole.target_squares <= rounding,
    )

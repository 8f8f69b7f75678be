"""Least trimmed squares, for when bad leverage points have bent the nearly L1 fit.

The search is Rousseeuw and Van Driessen's concentration steps, from a few fixed starts that do not
depend on the order, unit or origin of the columns.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.screen.robust_fit import BREAKDOWN, Pilot, RobustFit, rescaled
from dcbms.stats.whitening import pseudo_inverse_root

_COVERAGE = 1 - BREAKDOWN  # with a half, a tight cluster and a slice of the rest could win
_SAMPLE_ROWS = 2000  # the search sees at least so many, and eight for each column
_COMMON_LEVEL = 0.02  # a level with a smaller share of the rows keeps the effect that it had
_SUSPECTS = 3  # columns that get a start of their own
_FIRST_STEPS, _LAST_STEPS = 3, 10  # from every start; and from the best of them


def trimmed_fit(pilot: Pilot, fit: RobustFit) -> RobustFit | None:
    """Return a linear fit whose trimmed residuals are a tenth smaller than `fit`'s, if found.

    Trimming lowers those of clean rows too, the more so the fewer they are for each coefficient.
    """
    places, rank = np.flatnonzero(pilot.uniform), pilot.rank
    numeric = len(pilot.block.numeric)
    if not (fit.follows_median() and pilot.supports_slopes and numeric and len(places) > rank):
        return None
    stride = max(len(places) // max(_SAMPLE_ROWS, 8 * numeric), 1)
    sample = pilot.block.take(places[::stride])
    columns, features = _features(sample)
    residuals, root = fit.residuals(sample), sample.root_weight
    vector = fit.predictor.vector
    vector[np.append(columns, -1)] += _search(
        features * root, residuals * root, _starts(sample, residuals)
    )
    found = replace(fit, predictor=LinearPredictor.from_vector(vector))

    block, kept = pilot.block, _covered(len(places), rank)
    after, before = (
        _trimmed_sum(each.sizes(block, each.eta(block))[places], kept) for each in (found, fit)
    )
    limit = 0.9 * np.exp(-rank / (len(places) - rank))
    return rescaled(found, pilot) if after < limit**2 * before else None


def _features(sample: Block) -> tuple[Ints, Floats]:
    """The columns that the search may move, and their values with ones: (columns + 1, rows)."""
    columns, values = list(range(len(sample.numeric))), list(sample.numeric)
    for start, part in zip(sample.starts, sample.indicators, strict=False):
        for code in np.flatnonzero(np.bincount(part.codes) > _COMMON_LEVEL * len(sample)):
            columns.append(start + int(code))
            values.append(part.times(1.0 * (part.codes == code)))
    return np.array(columns), np.array([*values, sample.ones])


def _starts(sample: Block, residuals: Floats) -> Iterator[Bools]:
    """Halves of the rows that may be free of damage.

    They are those nearest the fit, the target's median, the medians of all columns, and the median
    of each suspect column. A column is suspect if the residuals still follow it in its central
    half, as they do when far rows have bent its slope.
    """
    centred = sample.values - np.median(sample.values, axis=1, keepdims=True)
    distances = np.abs(centred)
    central = np.array([_nearest_half(each) for each in distances])
    yield _nearest_half(np.abs(residuals))
    yield central[-1]
    reach = np.quantile(distances, _COVERAGE, axis=1)
    yield _nearest_half(((distances[reach > 0] / reach[reach > 0, None]) ** 2).sum(axis=0))

    inner, signs = centred[:-1] * central[:-1], np.sign(residuals - np.median(residuals))
    inner -= central[:-1] * (inner.sum(axis=1) / central[:-1].sum(axis=1))[:, None]
    lengths = np.linalg.norm(inner, axis=1)
    suspicion = np.abs(inner @ signs) / np.where(lengths > 0, lengths, np.inf)
    yield from central[np.argsort(-suspicion)[:_SUSPECTS]]


def _nearest_half(distances: Floats) -> Bools:
    """Ties are all taken, even where rounding has parted them."""
    return np.asarray(distances <= np.median(distances) * (1 + 1e-7))


def _search(features: Floats, target: Floats, starts: Iterator[Bools]) -> Floats:
    """The coefficients with the lowest trimmed sum that concentration steps reach."""
    kept = _covered(len(target), len(features))
    values = np.ascontiguousarray(np.column_stack([features.T, target]))

    def concentrate(rows: Bools, steps: int) -> tuple[float, Floats, Bools]:
        products = _products(values[rows])
        for step in range(1, steps + 1):
            root = pseudo_inverse_root(products[:-1, :-1], 1e-9)
            coefficients = root @ (products[-1, :-1] @ root)
            sizes = np.abs(target - coefficients @ features)
            rows, previous = sizes <= np.partition(sizes, kept - 1)[kept - 1], rows
            if step == steps or (rows == previous).all():
                break
            products = _exchange_rows(products, values, previous, rows)
        return _trimmed_sum(sizes, kept), coefficients, rows

    best = min((concentrate(rows, _FIRST_STEPS) for rows in starts), key=lambda found: found[0])
    return concentrate(best[2], _LAST_STEPS)[1]


def _products(rows: Floats) -> Floats:
    return rows.T @ rows


def _exchange_rows(products: Floats, values: Floats, old: Bools, new: Bools) -> Floats:
    """The products of the `new` rows of `values`, from those of the `old` ones, which are alike.

    They are summed afresh if the rows that leave held so much of a column that digits would cancel.
    """
    staying = products - _products(values[old & ~new])
    if not (np.diag(staying) >= 0.1 * np.diag(products)).all():
        return _products(values[new])
    return staying + _products(values[new & ~old])


def _covered(rows: int, rank: int) -> int:
    """The rows that a trimmed sum counts: at least half of those that a fit cannot pass through."""
    return min(max(int(_COVERAGE * rows), (rows + rank + 1) // 2), rows)


def _trimmed_sum(sizes: Floats, kept: int) -> float:
    return float(np.sum(np.partition(sizes, kept - 1)[:kept] ** 2))

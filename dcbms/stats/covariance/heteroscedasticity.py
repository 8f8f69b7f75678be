"""What a sample of rows says about noise of unequal size."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from dcbms.arrays import Floats
from dcbms.stats.block import Block, Sums
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.covariance.sandwich import Meat
from dcbms.stats.moments import Moments

MATERIAL_EFFECT = 1.25
"""A variance that is too small by less than this factor changes no conclusion."""

_FALSE_ALARMS = 1e-3  # for a fit, over all of its coefficients
_CLIPPED_SHARE = 0.05  # of the squared residuals, so that no single row decides the test
_WILD_SHARE = 0.001  # of them, so that no single row sets the noise of a level that is not sampled
_CHUNK = 32  # coefficients at a time


def row_products(block: Block, factors: Floats) -> Floats:
    """The sum over rows of factor * z z', where z is a row of [X 1]. No factor may be negative."""
    sums = Sums(1, block)
    sums.add(replace(block, weights=factors))
    keep = np.delete(np.arange(block.starts[-1] + 2), -2)
    return sums.products()[np.ix_(keep, keep)]


def sampled_meat(sample: Block, residuals: Floats, rows: Moments) -> Meat:
    """The meat of all `rows`, from a sample of them and its residuals.

    Only its difference from the classical meat is taken from the sample, so a rare level that the
    sample lacks stays classical. Where the sample is all of the rows, it is exact.
    """
    weights = sample.root_weight**2
    squares = weights * residuals**2
    usual = np.minimum(squares, np.quantile(squares, 1 - _WILD_SHARE)).mean()
    excess = row_products(sample, (weights * residuals) ** 2) - usual * row_products(
        sample, weights
    )
    return Meat(usual * rows.row_products() + excess * rows.rows / len(sample), int(rows.rows))


def is_unequal(fit: FullFit, sample: Block, residuals: Floats) -> bool:
    """Whether some coefficient is clearly and materially less certain than the classical sd says.

    That is so if the rows with most influence on it have the larger residuals. The test is
    Koenker's, on clipped squares, with Bonferroni's correction.
    """
    squares = (residuals * sample.root_weight) ** 2
    clipped = np.minimum(squares, np.quantile(squares, 1 - _CLIPPED_SHARE))
    if not clipped.std() > 0:
        clipped = (squares > clipped) * 1.0
    clipped = (clipped - clipped.mean()) / (clipped.std() or 1)
    for influence in _squared_influences(fit, sample):
        material = squares @ influence > MATERIAL_EFFECT * squares.mean() * influence.sum(axis=0)
        influence -= influence.mean(axis=0)
        clear = clipped @ influence > _limit(fit) * np.linalg.norm(influence, axis=0)
        if (material & clear).any():
            return True
    return False


def is_overdispersed(fit: FullFit, sample: Block, residuals: Floats) -> bool:
    """The same where a family says what the noise should be: a variance of 1, at a weight of 1."""
    squares = (residuals * sample.root_weight) ** 2
    excess = np.minimum(squares, np.quantile(squares, 1 - _WILD_SHARE)) - 1
    for influence in _squared_influences(fit, sample):
        material = excess @ influence > (MATERIAL_EFFECT - 1) * influence.sum(axis=0)
        clear = excess @ influence > _limit(fit) * np.sqrt(excess**2 @ influence**2)
        if (material & clear).any():
            return True
    return False


def _limit(fit: FullFit) -> float:
    return float(-ndtri(_FALSE_ALARMS / fit.rank))


def _squared_influences(fit: FullFit, sample: Block) -> Iterator[Floats]:
    """Each row's on each slope, in any unit: (rows, some slopes) at a time."""
    slopes = np.eye(len(fit.columns) + 1)[:, :-1]
    for start in range(0, len(fit.columns), _CHUNK):
        influence = fit.influence(sample, slopes[:, start : start + _CHUNK])
        influence /= np.maximum(np.abs(influence).max(axis=0), 1e-300)
        yield np.square(influence, out=influence)

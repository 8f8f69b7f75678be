"""A batch's figures against least squares and maximum likelihood on that batch alone."""

import numpy as np
import pytest
import statsmodels.api as sm

from dcbms.stats.batches.distances import medians
from dcbms.stats.batches.figures import CALIBRATION, FIRST_COLUMN, LEVEL, NOISE, measure_batches
from dcbms.stats.batches.sums import BatchSums
from dcbms.stats.block import Block, Indicator, LinearPredictor
from dcbms.stats.families import FAMILIES
from dcbms.stats.sums import Centring, Sums


def measure(block, residuals, codes, reference, family="gaussian"):
    width = len(reference.coef)
    sums = BatchSums.of(block, block.dot(reference.coef), residuals, codes)
    return measure_batches(
        sums,
        read=np.bincount(codes),
        lost=0 * np.bincount(codes),
        columns=np.arange(width),
        family=FAMILIES[family],
        reference=reference,
        used=Centring(np.zeros(width + 1), np.zeros(width)).moments(Sums.of(block)),
        variance=1e-9,
    ).figures


@pytest.mark.parametrize("batches", [1, 3, 9])
def test_the_figures_are_those_of_each_batchs_own_regressions(batches):
    rng, rows = np.random.default_rng(batches), 2000
    block = Block.allocate(4, rows)
    block.values[:] = rng.normal(3, 1, (5, rows))
    plain = Indicator(3, rng.integers(3, size=rows))
    scaled = Indicator(2, rng.integers(2, size=rows), rng.normal(size=rows))
    block = Block(block.dense, (plain, scaled), rng.gamma(2, size=rows))
    columns = np.column_stack([block.dot(unit) for unit in np.eye(9)])
    reference = LinearPredictor(rng.normal(size=9), 0.0)
    residuals, codes = rng.normal(size=rows) * columns[:, 0], rng.integers(batches, size=rows)
    figures = measure(block, residuals, codes, reference)

    regressors = {FIRST_COLUMN + j: columns[:, j] for j in range(9)}
    regressors[CALIBRATION] = columns @ reference.coef
    for batch in range(batches):
        own = codes == batch
        e, w = residuals[own], block.weights[own]
        level = sm.WLS(e, np.ones(len(e)), w).fit(cov_type="HC0")
        assert figures.value[batch, LEVEL] == pytest.approx(level.params[0])
        assert figures.chance[batch, LEVEL] == pytest.approx(level.bse[0] ** 2)
        assert figures.value[batch, NOISE] == pytest.approx(np.log(level.scale) / 2)
        for place, x in regressors.items():
            slope = sm.WLS(e, sm.add_constant(x[own]), w).fit().params[1]
            centred = x[own] - np.average(x[own], weights=w)
            sandwich = ((w * e * centred) ** 2).sum() / (w @ centred**2) ** 2
            assert figures.value[batch, place] == pytest.approx(slope)
            assert figures.chance[batch, place] == pytest.approx(sandwich)


@pytest.mark.parametrize("name", ["binomial", "poisson", "gamma"])
@pytest.mark.parametrize(("shift", "factor"), [(1.5, 1), (-1.5, 1), (0, 0), (0.5, 1.4)])
def test_under_a_link_a_new_level_moves_no_slope_and_a_lost_signal_moves_all(name, shift, factor):
    rng, family, rows = np.random.default_rng(0), FAMILIES[name], 200_000
    reference = LinearPredictor(np.array([0.8, -0.4]), -1.0)
    block = Block.allocate(2, rows)
    block.values[:] = rng.normal(size=(3, rows))
    mean = family.link.inverse(reference.eta(block))
    target = family.simulate(
        family.link.inverse(factor * block.dot(reference.coef) - 1 + shift), rng
    )
    score, information = family.score_and_information(target, mean)
    block, codes = Block(block.dense, weights=information), np.zeros(rows, int)
    figures = measure(block, score / information, codes, reference, name)
    change = (factor - 1) * block.dot(reference.coef)
    slopes = [np.polyfit(x, change, 1, w=information**0.5)[0] for x in block.numeric]
    assert figures.value[0, FIRST_COLUMN:] == pytest.approx(slopes, abs=0.06)
    if factor == 1:
        assert figures.value[0, LEVEL] == pytest.approx(shift, abs=0.03)


@pytest.mark.filterwarnings("ignore:All-NaN")
def test_medians_are_numpys():
    values = np.random.default_rng(0).normal(size=(7, 40))
    values[values > np.linspace(-2, 2, 40)] = np.nan
    np.testing.assert_allclose(medians(values), np.nanmedian(values, axis=0))

"""The solves that spare many levels or columns their cube, each against the direct formula."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pilots import pilot_of

from dcbms.stats import linalg, whitening
from dcbms.stats.arrowhead import Arrowhead
from dcbms.stats.combine.median import median_of_fits
from dcbms.stats.combine.subset_fits import fit_subsets
from dcbms.stats.moments import Moments
from dcbms.stats.regression import Regression
from dcbms.stats.screen import derived_terms
from dcbms.stats.screen.pilot import make_screen
from dcbms.stats.screen.robust_fit import DerivedTerm
from dcbms.stats.space import ModelSpace


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("nested", [False, True])
def test_a_pilots_step_is_least_squares_on_dummies(nested, rng):
    shop = rng.integers(40, size=600)
    town = shop % 4 if nested else rng.integers(4, size=600)
    table = pd.DataFrame(rng.normal(size=(600, 3)), columns=["a", "b", "y"])
    pilot = pilot_of(table.assign(shop=shop.astype(str), town=town.astype(str)))
    free = np.setdiff1d(np.arange(pilot.columns + 1), pilot.fixed)
    rows = pilot.block.times(np.eye(pilot.columns + 1))[:, free]
    weights, target = rng.exponential(size=600), pilot.block.target
    inverse = np.linalg.pinv(rows.T * weights @ rows, 1e-10)

    step = pilot.step(weights, target, np.zeros(pilot.columns + 1))
    assert_allclose(rows @ step[free], rows @ inverse @ (target * weights @ rows), atol=1e-6)
    assert not step[pilot.fixed].any()
    leverages = pilot.block.quadratic(pilot.covariance(weights))
    assert_allclose(leverages, (rows @ inverse * rows).sum(axis=1), atol=1e-5)
    assert pilot.rank == np.linalg.matrix_rank(rows) == 45 - 3 * nested


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", ["levels", "slopes", "numbers"])
def test_subsets_fits_are_least_squares_whatever_levels_they_lack(kind, intercept, rng):
    tables, subsets = [], []
    for size, levels in (300, range(13)), (200, range(1, 13)), (90, range(7)), (9, range(13)):
        shop, x = rng.choice(levels, size), rng.normal(size=size)
        wide = np.eye(13)[shop][:, 1:] * (x[:, None] if kind == "slopes" else 1)
        if kind == "numbers":
            wide = rng.normal(size=wide.shape)
        values = np.column_stack([x, wide, shop % 2, x + np.cos(shop) + rng.normal(size=size)])
        mean = values.mean(axis=0)
        cross = (values - mean).T @ (values - mean)
        subsets.append(Moments(size, size, mean, cross, np.zeros(15), np.zeros(14)))
        tables.append(values)
    space = ModelSpace.of_columns(3, intercept=intercept)
    space = replace(space, term_of=np.repeat([0, 1, 2], [1, 12, 1]))
    fits = fit_subsets(subsets, space, np.arange(14))

    order = np.arange(14) if kind == "numbers" else np.r_[0, 13, 1:13]
    grams = []
    for fit, values in zip(fits, tables, strict=True):
        rows = np.column_stack([np.full(len(values), intercept), values[:, order]])
        solution, _, rank, _ = np.linalg.lstsq(rows, values[:, -1], rcond=1e-9)
        squares = np.sum((values[:, -1] - rows @ solution) ** 2)
        assert_allclose(rows @ fit.coefficients, rows @ solution, atol=1e-8)
        assert fit.rank == rank
        assert fit.residual_variance == pytest.approx(squares / max(len(rows) - rank, 1), abs=1e-9)
        grams.append(rows.T @ rows)
        grams[-1][0, 0] = len(rows)
    coefficients = np.array([fit.coefficients for fit in fits])
    median = median_of_fits(coefficients, Arrowhead.stack([fit.gram for fit in fits]))
    direct = median_of_fits(coefficients, Arrowhead.dense(np.array(grams)))
    assert_allclose(median.distance, direct.distance, atol=1e-4)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("flaw", [None, "no baseline", "a trait of the levels", "twins"])
def test_aliases_are_found_beside_many_levels(flaw, intercept, rng):
    shop, x = rng.integers(flaw == "no baseline", 150, 2000), rng.normal(size=(2000, 2))
    x[:, 1] = {"a trait of the levels": np.sin(shop), "twins": 2 * x[:, 0]}.get(flaw, x[:, 1])
    features = np.column_stack([x, np.eye(150)[shop][:, 1:]])
    space = ModelSpace.of_columns(3, intercept=intercept)
    space = replace(space, term_of=np.repeat([0, 1, 2], [1, 1, 149]))
    data = Regression.of(Moments.of(features, rng.normal(size=2000)), space)
    assert data.rank == np.linalg.matrix_rank(features - intercept * features.mean(axis=0))


@pytest.mark.parametrize("apart", [1, 1e-3, 1e-5, 0])
def test_large_pseudo_inverses_are_those_of_the_eigenvalues(apart, rng):
    columns = rng.normal(size=(400, 80))
    columns[:, 0] = columns[:, 1] + columns[:, 2] + apart * columns[:, 0]
    columns *= 10 ** rng.uniform(-3, 3, 80)
    matrix, vector = columns.T @ columns, rng.normal(size=400) @ columns
    scale = linalg.column_scales(matrix)
    expected = linalg.pseudo_inverse(matrix, 1e-9)
    for find_root in whitening.whitening_matrix, whitening.pseudo_inverse_root:
        root = find_root(matrix, 1e-9)
        assert root.shape[1] == 80 - (apart < 1e-4)
        on_unit_scale = (linalg.rescale(each, 1 / scale) for each in (root @ root.T, expected))
        assert_allclose(*on_unit_scale, rtol=1e-6, atol=1e-7)
    arguments = matrix, vector, scale**2, 1e-9
    found = whitening.inverse_quadratic_form(*arguments)
    assert found == pytest.approx(linalg.inverse_quadratic_form(*arguments))
    least = np.linalg.eigvalsh(linalg.rescale(matrix, scale))[0]
    assert whitening.exceeds(linalg.rescale(matrix, scale), 1e-9) == (least > 1e-9)


def test_the_screen_fits_only_the_curves_that_are_real(rng, monkeypatch):
    monkeypatch.setattr(derived_terms, "_AFFORDABLE", 0)
    x, bad = rng.normal(size=(3000, 12)), np.arange(3000) < 300
    # The weaker curve is hidden until the stronger one has been fitted.
    y = x[:, 0] + 40 * x[:, 3] ** 2 + 0.5 * x[:, 7] ** 3 + rng.normal(size=3000)
    table = pd.DataFrame(np.hstack([x, x**2, x**3])).assign(y=np.where(bad, 9999, y))
    pilot = replace(
        pilot_of(table.assign(shop=rng.choice(["a", "b"], 3000))),
        derived=np.arange(12, 36),
        optional=tuple(DerivedTerm(np.array([12 + i, 24 + i]), np.array([i])) for i in range(12)),
    )
    screen = make_screen(pilot)
    assert np.flatnonzero(screen.predictor.coef[12:36]).tolist() == [3, 7, 15, 19]
    assert screen.predictor.coef[[15, 31]] == pytest.approx([40, 0.5], abs=0.1)
    assert (screen.apply(pilot.block).discarded == bad).all()


@pytest.mark.parametrize("columns", [8, 70])
def test_a_column_of_zeros_gets_no_slope_beside_aliased_ones(columns):
    features = np.random.default_rng(columns).normal(size=(200, columns))
    features[:, 3], features[:, 4] = 0, -features[:, 0]
    root = whitening.pseudo_inverse_root(features.T @ features, 1e-9)
    slopes = root @ (features[:, 1] @ features @ root)
    assert_allclose(slopes, np.eye(columns)[1], atol=1e-9)
    slopes = linalg.pseudo_inverse(features.T @ features, 1e-9) @ (features[:, 1] @ features)
    assert_allclose(slopes, np.eye(columns)[1], atol=1e-9)

"""The solvers against exact and direct answers, in columns whose units differ by up to 1e120."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hilbert, invhilbert

from dcbms.stats import linalg

UNITS = np.array([1e-60, 1.0, 1e60, 1e-7, 1e9])
SQUARED_UNITS = np.outer(UNITS, UNITS)


@pytest.fixture
def columns():
    return np.random.default_rng(0).normal(size=(40, 5))


@pytest.fixture
def aliased(columns):
    """Five columns of rank 4 and of length 1, of which the third depends on the first two."""
    columns = columns.copy()
    columns[:, 2] = columns[:, 0] - 2 * columns[:, 1]
    return columns / np.linalg.norm(columns, axis=0)


def pair(correlation):
    """Two columns in unlike units, whose correlations have the eigenvalues 1 +- correlation."""
    return np.array([[1, correlation], [correlation, 1]]) * SQUARED_UNITS[:2, :2]


def test_an_equilibrated_covariance_is_the_correlation(columns):
    unit, scale = linalg.equilibrate(np.cov((columns * UNITS).T))
    assert_allclose(unit, np.corrcoef(columns.T))
    assert_allclose(scale, columns.std(axis=0, ddof=1) * UNITS)


def test_a_column_of_zeros_stays_zero():
    matrix = np.diag([4.0, 0.0])
    assert_allclose(linalg.equilibrate(matrix)[0], np.diag([1, 0]))
    assert_allclose(linalg.pseudo_inverse(matrix, 1e-13), np.diag([0.25, 0]))
    assert_allclose(linalg.ridge_solve(matrix, np.array([2.0, 0.0]), 1e-12), [0.5, 0])
    assert_allclose(linalg.normalise_rows(np.array([[3.0, 4.0], [0, 0]])), [[0.6, 0.8], [0, 0]])


def test_the_pseudo_inverse_of_a_hilbert_matrix_is_its_exact_inverse():
    inverse = linalg.pseudo_inverse(hilbert(5) * SQUARED_UNITS, 1e-13)
    assert_allclose(inverse * SQUARED_UNITS, invhilbert(5, exact=True), rtol=1e-9)


def test_the_pseudo_inverse_of_aliased_columns_projects_on_their_span(aliased):
    scaled = aliased * UNITS
    projection = scaled @ linalg.pseudo_inverse(scaled.T @ scaled, 1e-13) @ scaled.T
    basis = np.linalg.qr(aliased[:, [0, 1, 3, 4]])[0]
    assert_allclose(projection, basis @ basis.T, atol=1e-12)


@pytest.mark.parametrize(("tolerance", "rank"), [(1e-6, 1), (1e-10, 2)])
def test_the_tolerance_decides_the_rank(tolerance, rank):
    matrix = pair(1 - 1e-8)
    unit, _ = linalg.equilibrate(matrix)
    ones = np.ones(2)
    assert np.trace(linalg.pseudo_inverse(matrix, tolerance) @ matrix) == pytest.approx(rank)
    assert linalg.inverse_quadratic_form(matrix, ones, np.diag(matrix), tolerance)[1] == rank
    assert linalg.minimum_norm_solve(unit, ones, tolerance)[1] == rank
    assert linalg.pivoted_solve(unit, ones, tolerance)[1] == rank
    assert linalg.independent_columns(matrix, tolerance).sum() == rank
    assert linalg.whitening_matrix(matrix, tolerance).shape == (2, rank)


def test_the_quadratic_form_is_the_explained_sum_of_squares(aliased):
    target = np.random.default_rng(1).normal(size=40)
    fitted = aliased @ np.linalg.lstsq(aliased, target, rcond=None)[0]
    scaled = np.column_stack([aliased * UNITS, np.zeros(40)])
    matrix = scaled.T @ scaled
    found = linalg.inverse_quadratic_form(matrix, target @ scaled, np.diag(matrix), 1e-9)
    assert found == (pytest.approx(fitted @ fitted), 4)


def test_the_quadratic_form_ignores_what_is_negligible_beside_the_given_variances():
    matrix, vector = np.diag([1e-15, 2.0]), np.array([1.0, 4.0])
    assert linalg.inverse_quadratic_form(matrix, vector, np.ones(2), 1e-9) == (8, 1)


def test_the_ridge_is_relative_to_the_diagonal(columns):
    matrix, side = columns.T @ columns, np.arange(1.0, 6)
    ridged = matrix + 0.5 * np.diag(np.diag(matrix))
    solution = linalg.ridge_solve(matrix * SQUARED_UNITS, side * UNITS, 0.5)
    assert_allclose(solution * UNITS, np.linalg.solve(ridged, side))
    factor = linalg.ridge_cholesky(matrix * SQUARED_UNITS, 0.5)
    assert_allclose(factor / UNITS, np.linalg.cholesky(ridged).T)


def test_both_solutions_of_aliased_equations_give_the_least_squares_fit(aliased):
    target = np.random.default_rng(1).normal(size=40)
    expected = np.linalg.pinv(aliased, 1e-10) @ target
    equations = aliased.T @ aliased, target @ aliased
    shortest, shortest_rank = linalg.minimum_norm_solve(*equations, linalg.SINGULAR)
    basic, basic_rank = linalg.pivoted_solve(*equations, linalg.SINGULAR)
    assert shortest_rank == basic_rank == np.count_nonzero(basic) == 4
    assert_allclose(shortest, expected)
    assert_allclose(aliased @ basic, aliased @ expected)


def test_the_pivoted_factor_restores_the_matrix(aliased):
    unit = aliased.T @ aliased
    order, factor = linalg.pivoted_cholesky(unit, linalg.SINGULAR)
    assert factor.shape == (5, 4)
    assert_allclose(factor @ factor.T, unit[np.ix_(order, order)], atol=1e-14)


def test_a_model_may_have_no_columns():
    solution, rank = linalg.pivoted_solve(np.empty((0, 0)), np.empty(0), linalg.SINGULAR)
    assert (len(solution), rank) == (0, 0)
    assert linalg.whitening_matrix(np.empty((0, 0)), 1e-14).shape == (0, 0)


def test_the_last_column_of_a_dependency_is_the_aliased_one(aliased):
    matrix = aliased.T @ aliased * SQUARED_UNITS
    assert linalg.independent_columns(matrix, linalg.SINGULAR).tolist() == [1, 1, 0, 1, 1]
    backwards = matrix[::-1, ::-1]
    assert linalg.independent_columns(backwards, linalg.SINGULAR).tolist() == [1, 1, 1, 1, 0]


def test_the_square_root_of_a_singular_matrix(aliased):
    root = linalg.square_root(aliased.T @ aliased * SQUARED_UNITS)
    assert_allclose(root @ root.T / SQUARED_UNITS, aliased.T @ aliased, atol=1e-14)


def test_the_floor_raises_only_the_eigenvalues_under_it():
    root = linalg.floored_root(np.array([[1.0, 2.0], [2.0, 1.0]]), 1)  # eigenvalues -1 and 3
    assert_allclose(root @ root.T, [[2, 1], [1, 2]])


def test_whitened_columns_are_orthonormal(aliased):
    scaled = aliased * UNITS
    whitened = scaled @ linalg.whitening_matrix(scaled.T @ scaled, 1e-14)
    assert_allclose(whitened.T @ whitened, np.eye(4), atol=1e-13)


@pytest.mark.parametrize("least", [0.1, 1e-9, 1e-15, 0, -1e-15])
def test_a_truncated_solve_leaves_out_just_the_directions_under_its_tolerance(least):
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    values = np.array([1, 0.5, 0.2, least])
    solution = linalg.truncated_solve(vectors * values @ vectors.T, vectors @ values, 1e-13)
    np.testing.assert_allclose(solution @ vectors, values > 1e-13, atol=1e-5)

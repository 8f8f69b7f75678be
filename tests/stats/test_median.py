import numpy as np
import pytest
from scipy.optimize import minimize

from dcbms.stats.arrowhead import Arrowhead
from dcbms.stats.combine.median import geometric_median, median_of_fits, median_of_measures


def median(points):
    points = np.array(points, float)
    found = geometric_median(points)
    assert found.converged
    return found.weights @ points


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        ([[3, 4]], [3, 4]),
        ([[0, 0], [2, 4]], [1, 2]),
        ([[1, 1]] * 4, [1, 1]),
        ([[0, 0], [0, 0], [0, 0], [5, 1], [1e12, 3]], [0, 0]),
        ([[0, 0], [1, 0], [-1, 0.1]], [0, 0]),  # an angle of over 120 degrees
        ([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]], [0, 0]),
        ([[0], [1], [2], [50], [1e9]], [2]),
        ([[0, 0], [2, 0], [1, 3**0.5]], [1, 3**-0.5]),
    ],
)
def test_known_medians(points, expected):
    np.testing.assert_allclose(median(points), expected, atol=1e-7)


def test_moves_off_a_point_that_is_not_the_median():
    points = np.array(
        [[0, 0], [3, 0], [1, 0.2], [1, -0.2], [1, 0.1], [-6, -0.1]]
    )  # the mean is the first
    best = minimize(
        lambda c: np.linalg.norm(points - c, axis=1).sum(),
        [0.9, 0.01],
        method="Nelder-Mead",
        tol=1e-12,
    )
    np.testing.assert_allclose(median(points), best.x, atol=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_no_nearby_point_is_closer_to_all(seed):
    rng = np.random.default_rng(seed)
    points = rng.standard_cauchy((rng.integers(3, 20), rng.integers(2, 30)))
    centres = median(points) + np.vstack(
        [np.zeros(points.shape[1]), 1e-4 * rng.normal(size=(50, points.shape[1]))]
    )
    totals = np.linalg.norm(points - centres[:, None], axis=2).sum(axis=1)
    assert totals[0] <= totals.min() + 1e-9


def test_fits_with_one_gram_matrix_have_the_whitened_euclidean_median():
    rng = np.random.default_rng(0)
    fits, root = rng.normal(size=(9, 3)), rng.normal(size=(3, 3))
    found = median_of_fits(fits, Arrowhead.dense(np.tile(root @ root.T, (9, 1, 1))))
    np.testing.assert_allclose(found.coefficients @ root, median(fits @ root), atol=1e-4)


def test_a_fit_has_no_vote_on_what_its_rows_cannot_see():
    fits = np.column_stack([np.ones(7), [0, 0, 0, 0, 4.9, 5, 5.1]])
    fits[:4, 0] += [0.1, -0.1, 0.05, -0.05]
    grams = np.array([np.diag([1.0, sees]) for sees in [0, 0, 0, 0, 1, 1, 1]])
    median = median_of_fits(fits, Arrowhead.dense(grams))
    assert median.coefficients[1] == pytest.approx(5, abs=0.02)


def test_median_of_measures_equals_one_from_sampled_kernel_means():
    rng = np.random.default_rng(0)
    means, sds = np.array([[0.0], [0.3], [0.8], [-0.6], [9]]), np.array([0.3, 0.5, 0.2, 0.6, 0.3])
    first, second = np.triu_indices(5)
    bandwidth = np.median(
        (means[first, 0] - means[second, 0]) ** 2 + sds[first] ** 2 + sds[second] ** 2
    )
    draws = means + sds[:, None] * rng.normal(size=(2, 5, 200_000))
    products = np.exp(-((draws[0][:, None] - draws[1]) ** 2) / (2 * bandwidth)).mean(axis=2)
    expected = geometric_median(np.linalg.cholesky((products + products.T) / 2)).weights
    found = median_of_measures(means, sds[:, None, None] ** 2, np.ones(5)).weights
    np.testing.assert_allclose(found, expected, atol=0.02)
    assert found.argmin() == 4

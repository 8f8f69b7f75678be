import numpy as np
import pytest

from dcbms.stats.families.sample_rows import SampleRows


@pytest.mark.parametrize(
    ("columns", "sparse"),
    [(range(63), True), ([*range(1, 50), -1], True), (range(2, 50), True), ([0, 5, 9, -1], False)],
)
def test_products_equal_those_of_the_dense_matrix(columns, sparse):
    rng = np.random.default_rng(0)
    levels = np.eye(60)[rng.integers(60, size=900)]
    levels[:, 30:] *= rng.normal(size=(900, 1))  # the cells of an interaction
    matrix = np.column_stack(
        [rng.normal(size=(900, 2)), levels - levels.mean(axis=0), np.ones(900)]
    )
    rows, matrix = SampleRows.of(matrix).take(np.array(columns)), matrix[:, columns]
    assert rows.is_sparse.any() == sparse
    weights, slopes = rng.exponential(size=900), rng.normal(size=(len(columns), 3))
    np.testing.assert_allclose(rows.times(slopes), matrix @ slopes, atol=1e-12)
    np.testing.assert_allclose(rows.times(slopes[:, 0]), matrix @ slopes[:, 0], atol=1e-12)
    np.testing.assert_allclose(rows.weighted_sum(weights), weights @ matrix, atol=1e-10)
    np.testing.assert_allclose(
        rows.cross_products(weights), matrix.T * weights @ matrix, atol=1e-10
    )

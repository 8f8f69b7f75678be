from dataclasses import replace

import numpy as np
import pytest

from dcbms.stats.block import Block, Indicator, join_blocks
from dcbms.stats.moments import Moments, leave_each_out, merged, merged_except
from dcbms.stats.sums import Centring, Sums


def random_block(rng, rows=200):
    dense = np.vstack([rng.normal(size=(4, rows)), np.ones(rows)])
    parts = (
        Indicator(3, rng.integers(3, size=rows)),
        Indicator(4, rng.integers(4, size=rows), rng.normal(size=rows)),
    )
    wide = np.column_stack(
        [
            *dense[:3],
            np.eye(3)[parts[0].codes],
            np.eye(4)[parts[1].codes] * parts[1].values[:, None],
        ]
    )
    return Block(dense, parts, rng.uniform(0.1, 3, rows)), wide


@pytest.mark.parametrize("seed", range(8))
def test_grouped_sums_equal_those_of_dense_dummies(seed):
    rng = np.random.default_rng(seed)
    block, wide = random_block(rng)
    if seed % 2:
        block = replace(block, weights=None)
    ends = np.append(np.sort(rng.choice([0, 1, 60, 130, 200], 4)), 200)  # some subsets are empty
    sums = Sums(5, block)
    sums.add(block, ends)
    parts = [Centring(np.zeros(11), np.zeros(10)).moments(sums, subset) for subset in range(5)]
    whole, values = merged(parts), np.column_stack([wide, block.target])
    assert [part.rows for part in parts] == np.diff(ends, prepend=0).tolist()
    np.testing.assert_allclose(whole.mean, np.average(values, 0, block.weights))
    np.testing.assert_allclose(
        whole.cross / whole.weight, np.cov(values.T, aweights=block.weights, ddof=0)
    )


def test_linear_and_quadratic_forms_equal_those_of_dense_dummies():
    rng = np.random.default_rng(0)
    block, wide = random_block(rng)
    slopes, matrix = rng.normal(size=10), np.cov(rng.normal(size=(11, 30)))
    with_ones = np.column_stack([wide, np.ones(len(wide))])
    np.testing.assert_allclose(block.dot(slopes), wide @ slopes)
    np.testing.assert_allclose(block.quadratic(matrix), np.diag(with_ones @ matrix @ with_ones.T))


def test_a_power_is_the_rows_repeated():
    rng = np.random.default_rng(0)
    features, target = rng.normal(size=(21, 3)), rng.normal(size=21)
    powered, repeated = (
        Moments.of(features, target).scaled(4),
        Moments.of(np.tile(features, (4, 1)), np.tile(target, 4)),
    )
    assert powered.rows == repeated.rows
    np.testing.assert_allclose(powered.cross, repeated.cross)


@pytest.mark.parametrize("count", [2, 3, 7])
def test_leaving_each_out(count):
    parts = [
        Moments(2**i, 2**i, np.zeros(1), np.zeros((1, 1)), np.zeros(1), np.zeros(0))
        for i in range(count)
    ]
    assert [rest.rows for rest in leave_each_out(parts)] == [
        2**count - 1 - 2**i for i in range(count)
    ]


def test_merging_the_near_subsets_gives_the_moments_of_their_rows():
    block, wide = random_block(np.random.default_rng(0))
    sums = Sums(4, block)
    sums.add(block, np.array([50, 100, 150, 200]))
    parts = [Centring(np.zeros(11), np.zeros(10)).moments(sums, subset) for subset in range(4)]
    near = merged_except(parts, np.array([False, True, False, False]))
    rows = np.r_[:50, 100:200]
    values = np.column_stack([wide, block.target])[rows]
    assert near.rows == len(rows)
    np.testing.assert_allclose(
        near.cross / near.weight, np.cov(values.T, aweights=block.weights[rows], ddof=0)
    )


def test_joining_the_pieces_of_a_block_restores_it():
    block, _ = random_block(np.random.default_rng(0))
    whole = join_blocks([block.take(np.arange(70)), block.take(np.arange(70, 200))])
    np.testing.assert_allclose(Sums.of(whole).products(), Sums.of(block).products())

"""The sample of each group's rows, against a direct count and the totals that it estimates."""

import numpy as np
import pytest

from dcbms.stats.block import Block, Indicator
from dcbms.stats.families.level_sample import LevelSample, highest_rates, rates_for

ROWS, SIZE, FLAGS = 3000, 20, np.array([1])


def grouped_rows():
    """A number, a rare flag, and two categoricals. The last level of the first has no row."""
    rng = np.random.default_rng(0)
    block = Block.allocate(2, ROWS)
    block.values[:] = rng.normal(size=ROWS), rng.random(ROWS) < 0.02, np.arange(ROWS)
    first = Indicator(5, rng.choice(5, ROWS, p=[0.8, 0.15, 0.047, 0.003, 0]))
    second = Indicator(2, rng.choice(2, ROWS, p=[0.97, 0.03]))
    return Block(block.dense, (first, second)), rng


def test_each_group_has_its_size_below_its_rate_or_is_whole():
    block, rng = grouped_rows()
    keys = rng.random(ROWS)
    rates = rates_for(SIZE, block, keys, FLAGS)
    members = block.times(np.eye(10))[:, 1:-1] != 0
    np.testing.assert_array_equal(
        (members & (keys[:, None] < rates[1:])).sum(axis=0), np.minimum(members.sum(axis=0), SIZE)
    )
    np.testing.assert_array_equal(rates[1:] == 1, members.sum(axis=0) <= SIZE)
    np.testing.assert_array_equal(highest_rates(block, rates), (members * rates[1:]).max(axis=1))


def test_the_rows_over_their_chances_count_every_group_without_bias():
    block, rng = grouped_rows()
    counts = []
    for _ in range(300):
        keys = rng.random(ROWS)
        levels = LevelSample(block, keys, rates_for(SIZE, block, keys, FLAGS))
        rows, chances = levels.mixed_with(block.take(keys < 0.05), 0.05)
        assert len(np.unique(rows.target)) == len(rows)
        counts.append((1 / chances) @ rows.times(np.eye(10))[:, 1:])
    expected = block.times(np.eye(10))[:, 1:].sum(axis=0)
    assert np.mean(counts, axis=0) == pytest.approx(expected, rel=0.04)

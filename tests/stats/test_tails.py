import numpy as np
import pytest

from dcbms.stats.screen import tails


def test_histogram_equals_numpys():
    sizes = np.exp(np.random.default_rng(0).uniform(-6, 40, 10_000))
    assert (tails.histogram(sizes) == np.histogram(sizes, tails.EDGES)[0]).all()
    assert tails.histogram(np.array([0, 1e308, np.inf, np.nan]))[[0, -1]].tolist() == [1, 3]


@pytest.mark.parametrize("seed", range(10))
def test_steady_tails_are_kept_and_second_modes_are_cut(seed):
    rng = np.random.default_rng(seed)
    for steady in rng.normal(size=30_000), rng.standard_t(3, 30_000), rng.lognormal(size=30_000):
        assert (np.abs(steady) > tails.cutoff(tails.histogram(np.abs(steady)), 5.5, 1)).sum() <= 1
    sizes = np.abs(rng.normal(size=30_000) + 20 * (np.arange(30_000) < 300))
    assert (sizes > tails.cutoff(tails.histogram(sizes), 5.5, 1)).sum() == 300


def test_far_damage_does_not_cost_the_end_of_the_real_tail():
    counts = np.zeros(tails.BINS, int)
    counts[20:29], counts[60] = [9000, 5000, 2000, 700, 200, 40, 6, 0, 1], 300
    assert tails.EDGES[29] < tails.cutoff(counts, 5.5, 1) < tails.EDGES[60]


def test_a_gap_must_be_wider_for_one_value_and_in_a_heavy_tail():
    shares = (np.arange(100) + 0.5) / 100
    light, heavy = np.sqrt(-np.log(shares)), 1 / shares

    def cut(body, ratio, count):
        sizes = np.append(body, np.full(count, ratio * body.max()))
        return (sizes >= tails.cutoff_of(sizes, 5.5, 1)).sum()

    assert [cut(light, 2.6, 1), cut(light, 2.6, 4), cut(light, 5, 1)] == [0, 4, 1]
    assert [cut(heavy, 5, 1), cut(heavy, 500, 1)] == [0, 1]

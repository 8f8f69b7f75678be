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
        assert (np.abs(steady) > tails.first_edge(np.abs(steady), 5.5)).sum() <= 1
    sizes = np.abs(rng.normal(size=30_000) + 20 * (np.arange(30_000) < 300))
    assert (sizes > tails.first_edge(sizes, 5.5)).sum() == 300


def test_far_damage_does_not_cost_the_end_of_the_real_tail():
    counts = np.zeros(tails.BINS, int)
    counts[20:29], counts[60] = [9000, 5000, 2000, 700, 200, 40, 6, 0, 1], 300
    assert 29 < tails.damage_begins(counts, 5.5) < 60


def test_the_cap_of_a_heavy_tail_is_no_second_mode():
    sizes = np.minimum(np.random.default_rng(0).pareto(1.2, 100_000), 40)
    assert tails.first_edge(sizes, 5.5) == np.inf


def test_each_mode_behind_a_valley_is_a_set_of_its_own():
    rng = np.random.default_rng(0)
    modes = np.repeat([0, 20, 9999], [5000, 40, 600])
    sizes = np.abs(modes + rng.normal(size=len(modes)))
    found = [rows for _, rows in tails.suspects(sizes, sizes >= 0, 5.5)]
    np.testing.assert_array_equal(found, [modes == 20, modes == 9999])


def test_a_samples_tail_reaches_past_the_whole_tables():
    sizes = np.random.default_rng(0).lognormal(size=3_000_000)
    assert sizes.max() < tails.reach(tails.histogram(sizes[:30_000]), 100) < 50 * sizes.max()


def test_a_gap_must_be_wider_for_one_value_and_in_a_heavy_tail():
    shares = (np.arange(100) + 0.5) / 100
    light, heavy = np.sqrt(-np.log(shares)), 1 / shares

    def cut(body, ratio, count):
        sizes = np.append(body, np.full(count, ratio * body.max()))
        return (sizes >= tails.first_edge(sizes, 5.5)).sum()

    assert [cut(light, 2.6, 1), cut(light, 2.6, 4), cut(light, 5, 1)] == [0, 4, 1]
    assert [cut(heavy, 5, 1), cut(heavy, 500, 1)] == [0, 1]

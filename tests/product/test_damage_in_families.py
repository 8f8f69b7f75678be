"""The screen judges counts, amounts and outcomes by their own family."""

import re

import numpy as np
import pytest
from glms import draw, limit_samples, normal_table
from helpers import notices, public, write_parts

import dcbms
from dcbms.stats.families import FAMILIES

LINKED = [name for name, family in FAMILIES.items() if not family.quadratic]
UNBOUNDED = [name for name in LINKED if not FAMILIES[name].bounded]


def table_of(family, rows=3000):
    table, rng = normal_table(rows)
    return table.assign(y=draw(family, 0.5 + 0.7 * table["a"] - 0.4 * table["b"], rng)), rng


def assert_loses_just(bad, clean, dirty, family):
    fit = dcbms.fit(dirty, "y", family=family)
    oracle = dcbms.fit(clean[~bad], "y", family=family, row_screen="off")
    assert fit.rows["screened"] == bad.sum()
    np.testing.assert_allclose(fit.coefficients["mean"], oracle.coefficients["mean"], atol=1e-4)
    return fit


@pytest.mark.parametrize("share", [0.004, 0.3])
@pytest.mark.parametrize("family", UNBOUNDED)
def test_a_sentinel_in_the_target_goes(family, share):
    table, rng = table_of(family)
    bad = rng.random(len(table)) < share
    assert_loses_just(bad, table, table.assign(y=table["y"].mask(bad, 99_999)), family)


@pytest.mark.parametrize("value", [-999, 30])
@pytest.mark.parametrize("family", LINKED)
def test_a_sentinel_that_would_flatten_a_slope_goes(family, value):
    table, rng = table_of(family)
    bad = rng.random(len(table)) < 0.1
    fit = assert_loses_just(bad, table, table.assign(a=table["a"].mask(bad, value)), family)
    [text] = notices(fit, "many-screened-rows")
    with_them, without = map(float, re.search(r"'a' (\S+) and not ([-\d.]*\d)", text).groups())
    assert (with_them, without) == pytest.approx((0, 0.7), abs=0.1)


def test_a_sentinel_goes_though_none_of_its_rows_has_an_event_yet():
    table, rng = normal_table(6000)
    table["y"] = draw("binomial", table["a"] - 3.5, rng)
    bad = (table["y"] == 0) & (table.index < 12)
    assert_loses_just(bad, table, table.assign(a=table["a"].mask(bad, -999)), "binomial")


@pytest.mark.parametrize("seed", range(3))
def test_rows_stay_that_are_far_in_two_features_whose_effects_cancel(seed):
    table, rng = normal_table(5000, "ab", seed)
    long_haul = table.index < 100
    table["distance"] = np.where(long_haul, 5000, rng.uniform(200, 2500, 5000))
    table["air_time"] = table["distance"] / 8 + 12 * table["a"]
    delay = 0.8 * table["air_time"] - 0.11 * table["distance"] * np.where(long_haul, 0.93, 1)
    table["y"] = delay + 12 * rng.normal(size=5000)
    assert dcbms.fit(table, "y", exclude=["a"]).rows["screened"] == 0


@pytest.mark.parametrize("target", ["age", "nox", "dis"])
def test_the_inner_city_stays_in_the_boston_table(target):
    """Its crime is far beyond where that slope holds, but its other features carry the effect."""
    table = public("plm/Hedonic")
    for seed in range(4):
        fit = dcbms.fit(table.sample(frac=0.8, random_state=seed), target)
        assert fit.rows["screened"] < 0.05 * len(table)


@pytest.mark.parametrize(("family", "value"), [("binomial", -999), ("gaussian", 20)])
def test_a_sentinel_goes_from_a_batch_that_other_features_set_apart(family, value):
    table, _ = table_of(family)
    table = table.assign(serial=table.index, day=table.index // 30)
    bad = table.index >= 2850
    assert_loses_just(bad, table, table.assign(a=table["a"].mask(bad, value)), family)


def test_rows_of_sentinels_go_though_their_effects_cancel():
    table, rng = normal_table(20_000, "ab")
    table["y"] = draw("binomial", table["a"] - 0.8 * table["b"], rng)
    bad = rng.random(20_000) < 0.05
    dirty = table.assign(a=table["a"].mask(bad, 999), b=table["b"].mask(bad, 999))
    assert_loses_just(bad, table, dirty, "binomial")


@pytest.mark.parametrize("seed", range(3))
def test_separation_makes_no_far_value_a_sentinel(seed):
    table, rng = normal_table(1500, "ab", seed)
    table["provider"] = 30_000 + rng.integers(90, size=1500) + 2000 * (table.index < 50)
    table["urgent"] = rng.random(1500) < 0.1 + 0.003 * (table["provider"] % 1000)
    fit = dcbms.fit(table.assign(y=~table["urgent"]), "y", family="binomial")
    assert fit.rows["screened"] == 0


@pytest.mark.parametrize("mean", [20, 50_000])
@pytest.mark.parametrize("effect", [-1.2, 1.2])
def test_rows_stay_that_miss_by_what_their_filled_feature_does(mean, effect):
    table, rng = normal_table(6000, "a")
    table["price"] = 500.0 * (rng.random(6000) < 0.06) + rng.normal(size=6000)
    table["days"] = rng.choice([1, 30], 6000, p=[0.7, 0.3])
    eta = table["a"] / 4 + effect * table["price"] / 500
    table["y"] = rng.poisson(mean * table["days"] * np.exp(eta))
    table["price"] = table["price"].mask(rng.random(6000) < 0.25)
    assert dcbms.fit(table, "y", family="poisson", exposure="days").rows["screened"] == 0


def test_successes_far_from_their_trials_go():
    table, rng = normal_table(2000)
    table["n"] = rng.integers(300, 900, 2000)
    table["y"] = rng.binomial(table["n"], 1 / (1 + np.exp(2 - 0.3 * table["a"])))
    table.loc[:59, "y"] = table["n"] - table["y"]
    assert dcbms.fit(table, "y", family="binomial", trials="n").rows["screened"] == 60


@pytest.mark.parametrize("spread", [0, 0.6])
def test_exposures_of_a_day_and_of_a_year_cost_no_rows(spread):
    table, rng = normal_table(4000)
    table["days"] = np.where(table.index < 500, 365, 1)
    table["y"] = rng.poisson(table["days"] * np.exp(table["a"] / 2 + rng.normal(0, spread, 4000)))
    assert dcbms.fit(table, "y", family="poisson", exposure="days").rows["used"] == 4000


def test_zeros_among_large_counts_stay():
    table, rng = normal_table(2000)
    table["y"] = rng.poisson(300, 2000) * (rng.random(2000) < 0.8) * (1 + (table["a"] > 0))
    assert dcbms.fit(table, "y", family="poisson").rows["used"] == 2000


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_real_far_value_that_the_uniform_sample_lacks_stays(family, monkeypatch):
    limit_samples(monkeypatch, 1000)
    table, rng = normal_table(20_000)
    table.loc[77, "c"] = 400
    table["y"] = draw(family, 1 + table["a"] / 2, rng)
    assert dcbms.fit(table, "y", family=family).rows["used"] == 20_000


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("real", [True, False])
def test_an_update_tries_far_values_that_are_new(family, real, tmp_path):
    table, rng = normal_table(6000)
    far = table.index >= 5700
    true = table["a"] + 60 * far * real
    table["y"] = draw(family, 1 + 0.08 * true if family == "poisson" else true, rng)
    table["a"] += 60 * far
    fit = dcbms.fit(write_parts(table[:5000], tmp_path, 1), "y", family=family)
    fit = fit.update(write_parts(table[5000:], tmp_path, 1, start=1))
    assert fit.rows["screened"] == (0 if real else 300)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
@pytest.mark.parametrize("seed", range(3))
def test_a_very_skewed_target_costs_no_random_subset(family, seed):
    table, rng = normal_table(10_000, seed=seed)
    table["y"] = np.ceil(np.exp(table["a"] / 2) * (1 + rng.pareto(1.3, 10_000)))
    fit = dcbms.fit(table, "y", family=family)
    assert fit.rows["rejected"] == 0
    assert fit.rows["screened"] <= 3

"""Each rule of the screen, on a pilot with planted damage or a planted real oddity."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import public
from pilots import pilot_of, screened, with_gaps_flagged

from dcbms.stats.column_map import ColumnMap
from dcbms.stats.screen.pilot import make_screen
from dcbms.stats.screen.updates import spread_over, with_new_groups

ROWS = 2000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def normal(rng, rows=ROWS, features=4):
    table = pd.DataFrame(rng.normal(size=(rows, features))).add_prefix("x")
    table["x0"] += 6
    return table.assign(y=50 + 3 * table["x0"] - 2 * table["x1"] + rng.normal(size=rows))


def first(share, rows=ROWS):
    return np.arange(rows) < share * rows


def assert_screens(table, bad, missed=0):
    found = screened(table)
    assert not (found & ~bad).any()
    assert (bad & ~found).sum() <= missed


LEVERAGE = {
    "a cluster": lambda t: t.assign(x0=11 + t["x0"] % 1, y=45 + t["y"] % 3),
    "a cluster at one value": lambda t: t.assign(x0=11.0, y=45 + t["y"] % 3),
    "one record": lambda t: t.assign(x0=9.0, x1=2.0, x2=2.0, x3=2.0, y=40.0),
    "zero for missing": lambda t: t.assign(x0=0.0),
    "two zeros for missing": lambda t: t.assign(x0=0.0, x2=-4.0),
    "pounds": lambda t: t.assign(x0=2.2 * t["x0"]),
    "swapped columns": lambda t: t.assign(x0=t["x1"], x1=t["x0"]),
}


@pytest.mark.parametrize("share", [0.1, 0.35])
@pytest.mark.parametrize("kind", LEVERAGE)
def test_bad_leverage_points_are_screened(kind, share, rng):
    table, bad = normal(rng), first(share)
    table[bad] = LEVERAGE[kind](table[bad])
    assert_screens(table, bad, missed=1)


def test_the_bent_column_is_found_among_many_in_any_order_and_unit(rng):
    table, bad = normal(rng, features=30), first(0.3)
    table.loc[bad, "x0"] = 0
    assert_screens(table, bad)
    assert_screens(table.iloc[:, ::-1].assign(x0=32 - 1.8e6 * table["x0"]), bad)


def test_a_whole_number_in_a_wrong_unit_is_no_population(rng):
    table, bad = normal(rng).assign(x2=rng.integers(3, 6, ROWS)), first(0.2)
    table["y"] += 6 * table["x2"]
    table.loc[bad, "x2"] *= 3
    assert_screens(table, bad)


def test_the_near_end_of_a_wrong_unit_is_cut(rng):
    table, bad = normal(rng), first(0.08)
    table.loc[bad, "x1"] *= 60
    found = screened(table)
    assert found[bad & (table["x1"].abs() > 4.5)].all()
    assert not found[~bad].any()


@pytest.mark.parametrize("kink", [0.4, 0.7])
def test_a_bend_is_not_damage(kink, rng):
    table = normal(rng)
    table["y"] += 100 * np.maximum(table["x2"] - table["x2"].quantile(kink), 0)
    assert not screened(table).any()


@pytest.mark.parametrize(("rows", "features"), [(15, 2), (40, 3), (40, 12), (100, 40)])
def test_short_tables_lose_a_far_row_and_no_other(rows, features, rng):
    for _ in range(4):
        table = normal(rng, rows, features)
        assert not screened(table).any()
        table.loc[0, "y"] += 80
        assert_screens(table, np.arange(rows) == 0)


def test_the_giant_stars_are_screened():
    found = screened(public("robustbase/starsCYG"), "log.light")
    assert np.flatnonzero(found).tolist() == [10, 19, 29, 33]


@pytest.mark.parametrize(
    ("share", "factor", "real"),
    [(0.12, 100, False), (0.35, -1, False), (0.03, 2, False), (0.2, 0.8, True), (0.03, 0.99, True)],
)
def test_exceptions_to_an_exact_rule(share, factor, real, rng):
    x, odd = rng.uniform(1, 50, ROWS), first(share)
    assert_screens(pd.DataFrame({"x": x, "y": 3 * x * np.where(odd, factor, 1)}), odd & (not real))


@pytest.mark.parametrize("share", [0.04, 0.25])
def test_a_floor_of_the_target_is_real(share, rng):
    table = normal(rng).assign(y=lambda t: t["y"] + 40 * t["x2"])
    assert not screened(table.assign(y=table["y"].clip(table["y"].quantile(share)))).any()


def test_a_month_in_cents_is_screened(rng):
    table = normal(rng).assign(month=rng.integers(1, 13, ROWS))
    july = (table["month"] == 7).to_numpy()
    assert_screens(table.assign(y=table["y"] * np.where(july, 100, 1)), july)


def test_a_far_value_with_its_own_targets_is_real(rng):
    table, town = normal(rng), first(0.25)
    table.loc[town, "x2"] = 24
    table.loc[town, "y"] += rng.lognormal(4, 1, town.sum())
    assert not screened(table).any()


def test_a_pair_loses_its_sentinel(rng):
    table = normal(rng, 62).assign(site=["north", "south"] * 30 + ["islet"] * 2)
    table.loc[61, "y"] = 9999
    assert_screens(table, np.arange(62) == 61)


def test_small_levels_do_not_shelter_damage_that_is_everywhere(rng):
    table, bad = (
        normal(rng).assign(shop=(np.arange(ROWS) % 200).astype(str)),
        rng.random(ROWS) < 0.3,
    )
    assert_screens(table.assign(y=table["y"] * np.where(bad, 100, 1)), bad)


@pytest.mark.parametrize("gaps", [0.02, 0.3, 0.52, 0.9])
def test_rows_whose_strong_predictor_was_filled_are_real(gaps, rng):
    table = normal(rng).assign(y=lambda t: t["y"] + 60 * t["x2"])
    bad = first(0.01)[::-1]
    table["x2"] = table["x2"].mask(first(gaps)).mask(bad, -999)
    table["twin"] = table["x3"].mask(first(gaps))  # its flag is aliased
    assert_screens(with_gaps_flagged(table), bad)


def test_a_wider_level_gets_its_own_scale_though_it_would_lose_few_rows(rng):
    trade = first(0.1)
    table = normal(rng).assign(kind=np.where(trade, "trade", "retail"))
    table["y"] += trade * rng.normal(0, 15**0.5, ROWS)
    assert make_screen(pilot_of(table)).group_scale[-2:] == pytest.approx([4.3, 1], rel=0.2)


@pytest.mark.parametrize(("column", "damage"), [("x0", True), ("x3", False)])
def test_a_sentinel_goes_only_if_it_would_flatten_a_real_slope(column, damage, rng):
    table, odd = normal(rng), first(0.05)
    table.loc[odd, column] = -999
    assert_screens(table, odd & damage)


@pytest.mark.parametrize("far", [12, 300, 1e6])
@pytest.mark.parametrize("column", ["x1", "x3"])
def test_a_second_mode_of_a_feature_stays(column, far, rng):
    table = normal(rng)
    table[column] += far * first(0.3)
    table["y"] -= 2 * far * first(0.3) * (column == "x1")
    assert not screened(table).any()


@pytest.mark.parametrize(("rows", "damage"), [(300, True), (30_000, False)])
def test_a_far_target_goes_only_if_it_would_do_harm(rows, damage, rng):
    table = normal(rng, rows)
    table.loc[0, "y"] += 25
    assert_screens(table, (np.arange(rows) == 0) & damage)


def test_weights_that_say_nothing_of_the_noise_cost_no_rows(rng):
    pilot = pilot_of(normal(rng))
    weights = np.where(first(0.15), 900.0, 1)
    pilot = replace(pilot, block=replace(pilot.block, weights=weights))
    assert make_screen(pilot).apply(pilot.block).discarded.mean() <= 0.002


def test_an_update_can_bring_a_numeric_column(rng):
    table, raised = normal(rng), first(0.2)
    screen = make_screen(pilot_of(table))
    block = pilot_of(table.assign(new=0.0)[["new", *table]]).block
    block.numeric[0], block.target[:] = raised, block.target + 30 * raised
    block.numeric[1, -1] = 999
    screen = with_new_groups(
        spread_over(screen, ColumnMap(np.arange(1, 5), 5), 5), block, np.arange(5) == 0
    )
    assert screen.predictor.coef[0] == pytest.approx(30, abs=0.3)
    assert np.flatnonzero(screen.apply(block).discarded).tolist() == [ROWS - 1]


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("MASS/Boston", "crim"),  # a quarter of the rows share a far value
        ("MASS/cpus", "perf"),  # the largest machines are far in every column
        ("ISLR/Credit", "Balance"),  # a close fit, but for a floor at zero
        ("ggplot2/txhousing", "sales"),  # the far values are those of two cities
    ],
)
def test_public_tables_keep_their_rows(name, target):
    table = public(name).drop(columns="name", errors="ignore").dropna(subset=target)
    assert not screened(with_gaps_flagged(table), target).any()

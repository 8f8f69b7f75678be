import re

import numpy as np
import pandas as pd
import pytest
from dirty import DAMAGED, REAL, check
from helpers import (
    EFFECTS,
    TRUE,
    least_squares_rmse,
    notices,
    shops,
    simulated,
    warned,
    write_parts,
)
from pilots import screened

import dcbms
from dcbms.limits import LIMITS


def mostly_slow(*quick):
    """Every table. Whole fits are dear, so only a few of them are among the ordinary tests."""
    return [
        pytest.param(name, marks=() if name in quick else pytest.mark.slow)
        for name in REAL | DAMAGED
    ]


@pytest.mark.parametrize("name", [*REAL, *DAMAGED])
def test_the_screen_parts_real_rows_from_damage(name):
    clean, dirty = (REAL | DAMAGED)[name](np.random.default_rng(0))
    found, damaged = screened(dirty), (clean != dirty).any(axis=1).to_numpy()
    assert (found & ~damaged).sum() <= 4
    assert least_squares_rmse(dirty[~found], clean) < 1.005 * least_squares_rmse(clean, clean)


@pytest.mark.parametrize("name", mostly_slow("rare level", "cents", "largest float feature"))
def test_stays_with_the_oracle(name):
    clean, dirty = (REAL | DAMAGED)[name](np.random.default_rng(1))
    check(dcbms.fit(dirty, target="y"), clean, dirty)


@pytest.fixture
def quick_samples(monkeypatch):
    """Treat a small table as a large one: its pilot is a quick sample of 2,000 rows."""
    monkeypatch.setattr(LIMITS, "small_table_rows", 0)
    monkeypatch.setattr(LIMITS, "pilot_rows", 2000)


@pytest.mark.parametrize(
    "name", mostly_slow("lognormal", "rare flag", "sentinel in a flag", "largest float target")
)
def test_stays_with_the_oracle_after_only_a_quick_sample(
    name, quick_samples, tmp_path, monkeypatch
):
    if "weak feature" in name:  # its slope is only three standard errors in 2,000 rows
        monkeypatch.setattr(LIMITS, "pilot_rows", 6000)
    clean, dirty = (REAL | DAMAGED)[name](np.random.default_rng(2))
    check(dcbms.fit(write_parts(dirty, tmp_path), target="y"), clean, dirty)


@pytest.mark.parametrize("column", ["city", "sale"])
def test_a_group_that_the_pilot_missed_is_put_back(column, quick_samples, tmp_path):
    table = shops(20_000).assign(sale=0)
    table.loc[19_990:, column] = {"city": "Zermatt", "sale": 1}[column]
    table.loc[19_990:, "y"] += 500
    fit = dcbms.fit(write_parts(table, tmp_path, 1), target="y")
    assert fit.rows["used"] == 20_000
    assert warned(fit, "planned-again")
    assert fit.predict(table)["residual"].abs().max() < 6


def test_files_sorted_by_the_target_do_not_mislead_the_pilot(quick_samples, tmp_path):
    table = simulated(100_000).assign(y=lambda t: np.exp(t["y"] / 3)).sort_values("y")
    assert dcbms.fit(write_parts(table, tmp_path, 1), target="y").rows["screened"] <= 1


@pytest.mark.parametrize("zeros", [0.35, 0.45, 0.49, 0.499, 0.51])
@pytest.mark.parametrize("signed", [True, False])
def test_a_feature_that_is_about_half_zeros_keeps_its_rows(zeros, signed):
    table = simulated(2000, features=3, true_terms=0)
    values = (table["x1"] if signed else table["x1"].abs()).mask(table.index < zeros * 2000, 0)
    table = table.assign(x1=values.mask(table.index >= 1980, 9999), y=table["y"] + 3 * values)
    fit = dcbms.fit(table, target="y")
    assert fit.rows["screened"] == 20
    assert fit.coefficients.loc["x1", "mean"] == pytest.approx(3, abs=0.12)


@pytest.mark.slow
def test_clean_normal_rows_are_kept():
    assert (
        sum(
            dcbms.fit(simulated(1_500_000, seed, features=3), target="y").rows["screened"]
            for seed in range(3)
        )
        == 0
    )


def test_the_account_names_files_rows_and_causes(tmp_path):
    table = simulated(3000)
    table.loc[1500, "y"], table.loc[2999, "x4"], table.loc[[3, 4], "x2"] = (
        5000,
        700,
        [np.nan, np.inf],
    )
    fit = dcbms.fit(write_parts(table, tmp_path), target="y")
    assert fit.rows.to_dict() == {
        "read": 3000,
        "missing": 2,
        "screened": 2,
        "rejected": 0,
        "used": 2996,
    }
    assert fit.files.to_numpy().tolist() == [[1000, 2, 0], [1000, 0, 1], [1000, 0, 1]]
    assert fit.discarded[["file", "row", "cause"]].to_numpy().tolist() == [
        ["part-1.parquet", 500, "y"],
        ["part-2.parquet", 999, "x4"],
    ]
    assert fit.discarded["residual"].iloc[0] == pytest.approx(5000, abs=15)
    flagged = fit.predict(table)["screened"]
    assert flagged.index[flagged.fillna(False)].tolist() == [1500, 2999]
    complete = table.drop([3, 4])
    plain = np.linalg.lstsq(complete[TRUE].assign(one=1), complete["y"], rcond=None)[0]
    np.testing.assert_allclose(fit.coefficients["least_squares"][[*TRUE, "Intercept"]], plain)


def test_a_fixed_cutoff_is_in_robust_standard_deviations():
    assert dcbms.fit(simulated(20_000), target="y", row_screen=2).rows["screened"] == pytest.approx(
        910, rel=0.15
    )


def test_a_row_that_makes_a_random_subset_far_is_named_and_costs_no_subset(tmp_path):
    """A steady tail leads up to the row, so the screen keeps it."""
    table = simulated(6000, features=3, true_terms=0)
    table.loc[:6, "y"] = 4 * 1.5 ** np.arange(7)
    table.loc[4321, "y"] = 70
    fit = dcbms.fit(write_parts(table, tmp_path / "table"), target="y", subsets=12)
    assert fit.rows["used"] == 6000
    [text] = notices(fit, "far-rows")
    named = re.findall(r"row (\d+) of '(.*?)'", text)
    assert named == [("321", "part-2.parquet"), ("6", "part-0.parquet")]  # the tail's end is 46
    assert "'y' is 70" in text
    fit.save(tmp_path / "fit")
    assert warned(dcbms.load(tmp_path / "fit").refit(method="bic"), "far-rows", "row 321")


def test_a_stored_fit_keeps_the_scale_of_rows_that_lack_a_strong_feature(tmp_path):
    table = simulated(3000, features=3).assign(depth=50.0 * (np.arange(3000) % 10 == 0))
    table = table.assign(
        y=table["y"] + table["depth"], depth=table["depth"].mask(table.index < 900)
    )
    dcbms.fit(table, target="y").save(tmp_path / "fit")
    assert not dcbms.load(tmp_path / "fit").predict(table)["screened"].any()


def test_a_large_discard_comes_with_the_answer_that_those_rows_would_give():
    table = simulated(3000, features=3).assign(month=np.arange(3000) % 12)
    table["y"] += 25 * (table["month"] == 7)
    [text] = notices(dcbms.fit(table, target="y"), "many-screened-rows")
    means = map(float, re.search(r"about (\S+) and not ([^;]+);", text).groups())
    expected = table["y"].mean(), table["y"][table["month"] != 7].mean()
    assert list(means) == pytest.approx(expected, abs=0.05)
    assert dcbms.fit(table, target="y", categorical=["month"]).rows["used"] == 3000


def test_a_flag_first_raised_in_an_update_is_fitted(tmp_path):
    table = simulated(3000, features=3).assign(promo=1 * (np.arange(3000) >= 2900))
    table["y"] += 20 * table["promo"]
    fit = dcbms.fit(write_parts(table[:2000], tmp_path, 2), target="y")
    fit = fit.update(write_parts(table[2000:], tmp_path, 1, start=2))
    assert fit.rows["used"] == 3000
    assert fit.coefficients.loc["promo", "mean"] == pytest.approx(20, abs=0.3)


def test_a_group_that_an_update_loses_is_named(tmp_path):
    table = shops(6000)
    table.loc[(table.index >= 5800) & (table["city"] == "Zug"), "y"] += 500
    fit = dcbms.fit(write_parts(table[:5800], tmp_path, 2), target="y")
    fit = fit.update(write_parts(table[5800:], tmp_path, 1, start=2))
    assert warned(fit, "update-screened-levels", "Zug")


def days(sizes, seed=0):
    table = simulated(int(np.sum(sizes)), seed)
    table["day"] = np.repeat(pd.date_range("2026-03-01", periods=len(sizes)).date, sizes)
    bad = sorted(np.random.default_rng(seed).choice(table["day"].unique(), 6, replace=False))
    weekend = pd.to_datetime(table["day"]).dt.day_of_week > 4
    table["y"] += np.where(table["day"].isin(bad), -0.5, 0.5) * table["x2"] + 4 * weekend
    return table.assign(weekend=weekend), [str(day) for day in bad]


@pytest.mark.parametrize(
    "sizes", [[1000] * 60, np.geomspace(150, 15_000, 60).astype(int)], ids=["equal", "unequal"]
)
def test_split_by_names_the_days_with_a_flipped_slope(sizes):
    table, bad = days(sizes)
    fit = dcbms.fit(table, target="y", split_by="day")
    assert fit.rows["screened"] == 0
    assert fit.groups.index[fit.groups["rejected"]].tolist() == bad
    assert all(warned(fit, "far-subsets", day) for day in bad)
    truth = pd.concat([EFFECTS, pd.Series({"x2": 0.5, "weekend": 4})])
    found = fit.coefficients.loc[truth.index]
    assert ((found["mean"] - truth).abs() < 3 * found["sd"]).all()


def test_tiny_groups_and_one_giant_are_kept():
    table = simulated(30_000).assign(
        shop=np.minimum(np.arange(30_000) ** 0.5 // 0.6, 150).astype(int)
    )
    fit = dcbms.fit(table, target="y", split_by="shop")
    assert (fit.rows["used"], len(fit.subsets)) == (30_000, table["shop"].nunique())


def test_split_by_file_and_more_groups_than_subsets(tmp_path):
    table = simulated(12_000)
    table.loc[5000:5999, "y"] += 1.5
    fit = dcbms.fit(write_parts(table, tmp_path, 12), target="y", split_by="file")
    assert fit.subsets.query("rejected")["groups"].tolist() == [["part-5.parquet"]]
    packed = dcbms.fit(
        table.assign(hour=np.arange(12_000) // 10), target="y", split_by="hour", subsets=12
    )
    assert packed.subsets.query("rejected")["groups"].tolist() == [
        [str(hour) for hour in range(500, 600)]
    ]


@pytest.mark.slow
def test_failed_robustness_is_said():
    many = simulated(20_000, outliers=400)
    assert warned(dcbms.fit(many, target="y", row_screen="off"), "robustness-failed")
    assert not warned(dcbms.fit(many, target="y"), "robustness-failed")
    assert warned(dcbms.fit(simulated(outliers=600), target="y"), "many-screened-rows")
    regimes = simulated().assign(
        group=np.arange(5000) % 10, y=lambda t: t["y"] + t["group"] % 2 * 3 * t["x2"]
    )
    assert warned(dcbms.fit(regimes, target="y", split_by="group"), "robustness-failed")


def test_subsets_are_alike_on_periodic_sorted_and_repeated_rows():
    hour = np.arange(24_000) % 24
    table = simulated(24_000).assign(y=lambda t: t["y"] + 3 * np.sin(hour))
    for rows in table, table.sort_values("y"), pd.concat([table[:60]] * 400):
        subsets = dcbms.fit(rows, target="y", subsets=24).subsets
        assert (subsets["rows"] == 1000).all()
        assert subsets["sigma"].max() < 1.25 * subsets["sigma"].min()

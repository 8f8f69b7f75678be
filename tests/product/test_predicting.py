"""Rows that a fit must still score: single ones, incomplete ones, and those far beyond its own."""

import logging

import numpy as np
import pandas as pd
import pytest
from glms import draw, normal_table, serious
from helpers import public, shops, write_parts

import dcbms
from dcbms.cli import main

TABLE = shops().assign(y=lambda t: t["y"] + t["price"] * (t["city"] == "Zug") + np.sin(t["price"]))
NEW = TABLE.drop(columns="y")[:4]


@pytest.fixture(scope="module")
def fit():
    return dcbms.fit(TABLE, "y", features=["*", "price:city", "spline(price)"], method="bic")


@pytest.mark.parametrize(
    ("given", "rows"),
    [
        (NEW.iloc[2], [2]),
        (NEW.to_dict("records")[1], [1]),
        (NEW.to_dict("records"), [0, 1, 2, 3]),
        ([NEW.iloc[3], NEW.iloc[0]], [3, 0]),
    ],
    ids=["series", "dict", "records", "list of series"],
)
def test_records_are_predicted_as_the_rows_of_a_table(fit, given, rows):
    np.testing.assert_allclose(fit.predict(given)["upper"], fit.predict(NEW)["upper"][rows])
    assert fit.draws(5, data=given).filter(like="prediction").shape[1] == len(rows)


@pytest.mark.parametrize(("column", "value"), [("price", np.nan), ("city", None), ("city", "Chur")])
def test_an_unknown_value_gets_the_mean_prediction_over_the_tables_values(
    fit, column, value, caplog
):
    rows = pd.concat([NEW, NEW.assign(**{column: value})], ignore_index=True)
    assert fit.predict(rows)["prediction"].isna().tolist() == [False] * 4 + [True] * 4
    caplog.clear()
    found = fit.predict(rows, unknown="average")
    assert caplog.messages == ["Rows predicted from the average of a variable that they lack: 4."]
    pd.testing.assert_frame_equal(found[:4], fit.predict(rows)[:4])
    for place, row in NEW.iterrows():
        every = fit.predict(TABLE.assign(**row.drop(column)))["prediction"]
        assert found["prediction"][4 + place] == pytest.approx(every.mean())


def test_the_interval_of_an_averaged_row_still_covers():
    table = shops(8000)
    fit, new = dcbms.fit(table[:4000], "y"), table[4000:].assign(price=np.nan, city="Chur")
    found = fit.predict(new, unknown="average")
    assert found["y"].between(found["lower"], found["upper"]).mean() == pytest.approx(
        0.95, abs=0.015
    )


def test_no_average_stands_in_for_an_exposure():
    table, rng = normal_table(2000, "a")
    table = table.assign(years=2.0, y=draw("poisson", table["a"], rng))
    fit = dcbms.fit(table, "y", family="poisson", exposure="years")
    found = fit.predict({"a": [np.nan, np.nan], "years": [1, np.nan]}, unknown="average")
    assert found["prediction"].isna().tolist() == [False, True]
    with pytest.raises(dcbms.DcbmsError, match="'null' or 'average', but it is 'mean'"):
        fit.predict(table, unknown="mean")


def test_the_command_takes_unknown(fit, tmp_path):
    fit.save(tmp_path / "fit")
    rows = write_parts(NEW.assign(city="Chur"), tmp_path / "new", 1)
    output = str(tmp_path / "out")
    assert not main(
        ["predict", str(tmp_path / "fit"), rows, "--output", output, "--unknown", "average"]
    )
    expected = fit.predict(rows, unknown="average")["prediction"]
    np.testing.assert_allclose(pd.read_parquet(output)["prediction"], expected, equal_nan=False)


@pytest.mark.parametrize(
    "settings", [{"family": "poisson"}, {"family": "gamma"}, {"target": "log(y)"}], ids=str
)
def test_a_prediction_never_runs_away(settings, tmp_path, caplog):
    table, rng = normal_table(3000, "a")
    table["y"] = 1 + draw("poisson", 2 + table["a"] / 2, rng)
    settings = {"target": "y"} | settings
    dcbms.fit(table, **settings).save(tmp_path / "fit")
    fit, far = dcbms.load(tmp_path / "fit").refit(method="bic"), {"a": [-300, 0, 300]}
    with caplog.at_level(logging.WARNING):
        fit.predict(table)
        low, _, high = fit.predict(far)["prediction"]
    assert [text.endswith("held near that range: 2.") for text in caplog.messages] == [True]
    assert 0.1 < low < 2
    assert table["y"].max() < high < 3.5 * table["y"].max()
    assert fit.draws(200, data=far)["prediction[2]"].median() == pytest.approx(high, rel=0.5)
    classical = dcbms.fit(table, subsets=1, row_screen="off", **settings)
    assert classical.predict(far)["prediction"][2] > 1e40


def test_predictions_are_not_held_in_the_range_of_a_model_without_the_selected_terms():
    table, _ = normal_table(2600, "ab")
    table["country"] = [f"c{row % 125}" for row in range(2600)]
    table["y"] = table.index % 125 < 5
    fit = dcbms.fit(table, "y", family="binomial")
    assert serious(fit) == {"separation", "possible-leak"}
    for each in fit, fit.refit(method="bic"):
        np.testing.assert_allclose(each.predict(table)["prediction"], table["y"], atol=0.1)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_separated_rows_are_not_said_to_run_away(family, caplog):
    table, rng = normal_table(3000, "a")
    table["closed"] = table.index < 900
    table["y"] = draw(family, table["a"] / 2, rng) * ~table["closed"]
    fit = dcbms.fit(table, "y", family=family)
    caplog.clear()
    assert fit.predict(table)["prediction"][:900].max() < 1e-4
    assert not caplog.messages
    [far] = fit.predict({"a": 300, "closed": False})["prediction"]
    assert far < (0.99 if family == "binomial" else 50)


def test_local_times_are_not_shifted_in_silence(caplog):
    times = pd.date_range("2026-01-01", periods=700, tz="America/Lima")
    weekend = 2.0 * (times.day_of_week > 4)
    table = pd.DataFrame({"t": times, "y": weekend + np.random.default_rng(0).normal(0, 0.2, 700)})
    fit = dcbms.fit(table, "y", features=["weekday(t)"])
    np.testing.assert_allclose(fit.predict({"t": times.date})["prediction"], weekend, atol=0.1)
    fit.predict(table)
    assert not caplog.messages
    fit.predict({"t": times.tz_localize(None)})
    assert ["'t' has no time zone" in text for text in caplog.messages] == [True]


def test_rows_that_a_number_separates_are_not_said_to_run_away(caplog):
    table = public("COUNT/medpar")
    fit = dcbms.fit(table, "type1", family="binomial")
    caplog.clear()
    np.testing.assert_allclose(fit.predict(table)["prediction"], table["type1"], atol=1e-3)
    assert not caplog.messages

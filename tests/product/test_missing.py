"""Gaps: dropped or flagged in a fit, and met again at predict and update."""

import logging

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from glms import draw, normal_table, serious
from helpers import assert_same_fit, notices, shops, warned, write_parts

import dcbms
from dcbms.limits import LIMITS


def gappy(share, rows=3000, seed=0, columns=("price", "city")):
    table, rng = shops(rows, seed), np.random.default_rng(seed + 1)
    return table.assign(**{name: table[name].mask(rng.random(rows) < share) for name in columns})


@pytest.mark.parametrize("fill", [0, 77])
def test_flagging_is_least_squares_with_flags_whatever_the_fill(fill):
    table = gappy(0.2)
    by_hand = table.assign(gap=table["price"].isna()).fillna({"price": fill, "city": "none"})
    peer = smf.ols("y ~ (price + gap) * city", by_hand).fit()
    fit = dcbms.fit(table, target="y", features=[], always=["price:city"], method="bic")
    assert fit.rows["used"] == 3000
    np.testing.assert_allclose(fit.predict(table)["prediction"], peer.fittedvalues, rtol=1e-8)
    assert fit.coefficients.query("term == 'price'").index.tolist() == ["price", "price[(missing)]"]
    assert warned(fit, "filled-values", f"'price' {table['price'].isna().sum()}")
    assert warned(fit, "filling-bias", "features=['price', 'city', 'price:city']")


@pytest.mark.parametrize(("share", "dropped"), [(0.09, True), (0.12, False)])
def test_auto_drops_up_to_a_tenth_of_the_rows_that_have_a_target(share, dropped):
    table = shops().assign(y=lambda t: t["y"].mask(t.index >= 2000))
    table.loc[: share * 2000 - 1, "noise"] = np.nan
    assert dcbms.fit(table, target="y").rows["missing"] == 1000 + dropped * share * 2000
    classical = dcbms.fit(table, target="y", subsets=1, row_screen="off")
    assert classical.rows["missing"] == 1000 + share * 2000


def test_a_large_loss_names_the_exclude_that_wins_the_rows_back():
    table = gappy(0.02).assign(noise=lambda t: t["noise"].mask(t.index > 900))
    assert warned(
        dcbms.fit(table, target="y", missing="drop"),
        "few-complete-rows",
        "exclude=['noise'] would keep 96%",
    )


def test_a_real_level_spelled_like_the_gap_stays_apart():
    table = gappy(0.3, columns=["city"]).replace({"Zug": "(missing)"})
    table["y"] += 10 * table["city"].isna()
    means = dcbms.fit(table, target="y", baseline={"city": "Bern"}).coefficients["mean"]
    assert means[["city[(missing)]", "city[((missing))]"]].tolist() == pytest.approx(
        [-1, 10.33], abs=0.2
    )


def test_columns_that_are_missing_together_are_both_selected():
    table = shops().assign(y=lambda t: t["y"] + t["noise"])
    table.loc[::3, ["price", "noise"]] = np.nan
    assert dcbms.fit(table, target="y").selected == ["price", "noise", "open", "city"]


def test_missing_values_that_a_quick_sample_overlooked_are_kept_after_all(tmp_path, monkeypatch):
    monkeypatch.setattr(LIMITS, "small_table_rows", 0)
    monkeypatch.setattr(LIMITS, "pilot_rows", 1000)
    table = shops(6000).assign(price=lambda t: t["price"].mask(t.index >= 4000), void=np.nan)
    fit = dcbms.fit(write_parts(table, tmp_path, 1), target="y")
    assert fit.rows["used"] == 6000
    assert warned(fit, "planned-again", "'price'")
    assert warned(fit, "empty-columns", "'void'")


def test_an_update_flags_a_column_whose_first_gaps_it_brings(tmp_path):
    first = dcbms.fit(
        write_parts(gappy(0.2, columns=["city"]), tmp_path), target="y", errors="classical"
    )
    write_parts(gappy(0.3, 2000, 5), tmp_path, 1, 3)
    updated, fresh = first.update(tmp_path), dcbms.fit(tmp_path, target="y", errors="classical")
    assert updated.rows["used"] == 5000
    np.testing.assert_allclose(*(fit.predict(gappy(0.3))["prediction"] for fit in (updated, fresh)))


def test_a_negligible_term_costs_no_prediction(caplog):
    table = shops().assign(
        noise=lambda t: t["noise"] + 1e6, colour=lambda t: np.where(t.index % 2, "red", "tan")
    )
    fit, rows = dcbms.fit(table, target="y"), table[:5]
    expected = fit.predict(rows)["prediction"]
    with caplog.at_level(logging.WARNING):
        for odd in rows.assign(noise=np.nan, colour="new"), rows.drop(columns=["noise", "colour"]):
            np.testing.assert_allclose(fit.predict(odd)["prediction"], expected, atol=0.01)
    assert not caplog.text
    assert fit.predict(rows.assign(price=np.nan))["prediction"].isna().all()


def test_a_level_or_cell_without_rows_gets_no_prediction(caplog):
    table = shops().query("not (open and city == 'Zug')")
    table = pd.concat([table, table[:3].assign(city="Oz", y=np.nan)])
    fit = dcbms.fit(table, target="y", categorical=["open"], always=["open:city"])
    rows = table[:3].assign(open=[True, False, False], city=["Zug", "Oz", "Zug"])
    with caplog.at_level(logging.WARNING):
        assert fit.predict(rows)["prediction"].isna().tolist() == [True, True, False]
    assert "unseen combination in 'open', 'city'" in caplog.text
    assert fit.draws(2, data=rows).iloc[0, -3:].isna().tolist() == [True, True, False]


def test_a_level_is_one_however_it_is_spelled():
    table = shops().astype({"open": "category"}).assign(size=lambda t: (t.index % 3) * 2.5)
    table["y"] += table["size"] ** 2
    fit = dcbms.fit(table, target="y", categorical=["size"])
    other = table.assign(
        city=table["city"].str.normalize("NFD") + " ",
        open=table["open"].astype(str),
        size=table["size"].map("{:.2f}".format),
    )
    np.testing.assert_allclose(fit.predict(other)["prediction"], fit.predict(table)["prediction"])
    mixed = table.assign(city=table["city"].where(table.index % 2 == 0, other["city"]))
    assert_same_fit(dcbms.fit(mixed, target="y", categorical=["size"]), fit)
    shouted = table.assign(
        city=table["city"].where(table.index % 2 == 0, table["city"].str.upper())
    )
    assert warned(dcbms.fit(shouted, target="y"), "levels-differ-in-case", "'BERN', 'Bern'")


def test_zero_padded_levels_are_found_by_their_numbers():
    table = shops().replace({"Bern": "03000", "Genève": "01200", "Zug": "06300"})
    fit = dcbms.fit(table, target="y")
    np.testing.assert_allclose(
        *(fit.predict(t)["prediction"] for t in (table, table.astype({"city": int})))
    )


def test_iso_dates_held_as_text_are_times():
    table = shops().assign(day=lambda t: pd.to_datetime(t.index % 90 + 20_000, unit="D"))
    table["y"] += 0.1 * (table.index % 90)
    text = table.astype({"day": str})
    fit = dcbms.fit(text, target="y")
    assert_same_fit(fit, dcbms.fit(table, target="y"))
    np.testing.assert_allclose(fit.predict(text)["prediction"], fit.predict(table)["prediction"])
    with pytest.raises(dcbms.DcbmsError, match=r"'day'.*'soon' is not one"):
        fit.predict(text.assign(day="soon"))
    with pytest.raises(dcbms.DcbmsError, match="'day' was a time in the fit, but here it is int64"):
        fit.predict(table.assign(day=1))


def test_a_second_refit_keeps_the_first_ones_exclusions():
    fit = dcbms.fit(shops(), target="y", features=["*", "price:open"]).refit(exclude=["open:price"])
    assert fit.refit(always=["noise"]).terms.index.tolist() == ["price", "noise", "open", "city"]


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("shift", [0, 1.5])
def test_auto_flags_a_few_gaps_whose_targets_differ(family, shift):
    table, rng = normal_table(4000, "ab")
    gap = rng.random(4000) < 0.04
    table["y"] = draw(family, table["a"] / 2 - 1 + shift * gap, rng)
    fit = dcbms.fit(table.assign(b=table["b"].mask(gap)), "y", family=family)
    assert fit.rows["missing"] == (0 if shift else gap.sum())
    if shift:
        assert fit.coefficients["mean"]["b[(missing)]"] == pytest.approx(shift, abs=0.4)


def test_zeros_under_a_logarithm_are_not_called_missing(caplog):
    table = shops().assign(y=lambda t: np.exp(t["y"] / 9) * (t.index >= 300))
    fit = dcbms.fit(table, target="log(y)")
    [text] = notices(fit, "dropped-rows")
    assert text.startswith("Dropped 300 rows")
    assert "zero or negative" in text
    assert "missing" not in text
    assert serious(fit) == {"undefined-logarithm"}
    table.loc[0, "y"] = np.nan
    assert warned(dcbms.fit(table, target="log(y)"), "dropped-rows", "a missing or non-finite")
    dcbms.fit(shops(), "y", features=["log(price)"]).predict({"price": [0, None, None]})
    assert "2 with a missing value in 'log(price)'; 1 with a value at which" in caplog.text


def nearly_exact(family, rows=4000):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=rows), "b": rng.normal(size=rows)})
    table["shop"] = rng.choice(["north", "south"], rows)
    eta = 11 + 0.3 * table["a"] - 0.2 * table["b"] + 0.1 * (table["shop"] == "north")
    table["y"] = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.005)
    return table.assign(a=table["a"].mask(rng.random(rows) < 0.25))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_rows_that_would_drown_the_complete_ones_are_predicted_but_not_fitted(family, tmp_path):
    table = nearly_exact(family)
    fit = dcbms.fit(write_parts(table[:3000], tmp_path / "table", 1), "y", family=family)
    fit.save(tmp_path / "fit")
    fit = dcbms.load(tmp_path / "fit").update(write_parts(table[3000:], tmp_path / "table", 1, 1))
    complete = dcbms.fit(table.dropna(), "y", family=family)
    columns = ["mean", "sd"]
    np.testing.assert_allclose(fit.coefficients[columns], complete.coefficients[columns], rtol=0.01)
    assert warned(fit, "dropped-rows", "predicted from the average")
    assert not fit.summary["serious"]

    found = fit.predict(table)
    covered = found["y"].between(found["lower"], found["upper"])[table["a"].isna()]
    assert covered.mean() == pytest.approx(0.95, abs=0.025)
    assert abs(found["residual"][table["a"].isna()].mean()) < 0.03 * table["y"].mean()
    row = {"a": np.nan, "b": 0.0, "shop": "north"}
    drawn = fit.draws(2000, data=row)["prediction[0]"].quantile([0.025, 0.975])
    np.testing.assert_allclose(drawn, fit.predict(row).loc[0, ["lower", "upper"]].tolist(), 0.06)
    assert fit.predict(row | {"a": 0.0, "shop": "east"})["prediction"].isna().all()


@pytest.mark.parametrize("settings", [{"missing": "flag"}, {"max_discarded": 0.05}], ids=str)
def test_such_rows_are_fitted_if_the_settings_call_for_them(settings):
    assert dcbms.fit(nearly_exact("gaussian"), "y", **settings).rows["missing"] == 0

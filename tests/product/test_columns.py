"""Awkward columns, when fitting and when predicting."""

import logging
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import TRUE, assert_same_fit, shops, simulated, warned

import dcbms


def test_ids_and_free_text_are_left_out_unless_named():
    table = shops().assign(order_id=range(3000), note=[f"note {i}" for i in range(3000)], blob=b"x")
    fit = dcbms.fit(table, target="y")
    assert_same_fit(fit, dcbms.fit(shops(), target="y"))
    assert warned(fit, "identifier-column", "'order_id'")
    assert warned(fit, "identifier-column", "'note'")
    assert warned(fit, "unusable-columns", "'blob'")
    with pytest.raises(dcbms.DcbmsError, match=r"'note'.*3,000 different values"):
        dcbms.fit(table, target="y", features=["price", "note"])


def test_interactions_need_their_parents():
    table = shops().assign(y=lambda t: t["y"] + t["noise"] * (t["price"] - 10))
    fit = dcbms.fit(
        table, target="y", features=["*", "price:noise", "open:city"], model_prior="uniform"
    )
    assert fit.selected == ["price", "noise", "open", "city", "price:noise"]
    assert all("noise" in terms for terms in fit.models["terms"] if "price:noise" in terms)
    assert fit.terms["prior_probability"].tolist() == pytest.approx([0.6] * 4 + [0.2] * 2)


def test_always_and_max_terms_bound_every_listed_model():
    fit = dcbms.fit(simulated(300), target="y", always=["x2"], max_terms=3)
    assert fit.selected == ["x1", "x2", "x4"]
    assert all("x2" in terms and len(terms) <= 3 for terms in fit.models["terms"])


def test_rare_levels_are_pooled_past_the_limit():
    table = shops().assign(
        city=lambda t: t["city"].mask(t.index < 60, "town " + (t.index % 30).astype(str))
    )
    fit = dcbms.fit(table, target="y", max_levels=4)
    assert fit.coefficients.index[-3:].tolist() == ["city[Genève]", "city[Zug]", "city[(other)]"]
    assert warned(fit, "pooled-levels", "30 rarest levels of 'city' (60 rows)")
    assert fit.predict(table[:1].assign(city="new"))["prediction"].notna().all()


def test_every_kind_of_number_means_the_same():
    table = shops(500).assign(price=lambda t: (t["price"] * 4).round())[["price", "y"]]
    plain, whole = dcbms.fit(table, target="y"), table["price"].astype(int)
    days = pd.to_datetime(whole, unit="D")
    for price in (
        pa.array(whole, pa.uint8()),
        pa.array(whole.astype("float16")),
        pa.array(whole).dictionary_encode(),
        pa.array(map(Decimal, whole)),
        pa.array(days.dt.date),
        pa.array(days.astype("datetime64[ns]")),
        pa.array(days.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
        pa.array(pd.to_timedelta(whole, "D")),
    ):
        assert_same_fit(dcbms.fit(pa.table({"price": price, "y": table["y"]}), target="y"), plain)
    assert_same_fit(dcbms.fit(table.astype({"price": "Int16"}), target="y"), plain)


def test_an_array_column_is_one_term_for_each_element():
    table = simulated(500)
    packed = pd.DataFrame({"v": list(table.drop(columns="y").to_numpy()), "y": table["y"]})
    fit = dcbms.fit(packed, target="y", exclude=["v[9]"])
    assert fit.selected == ["v[0]", "v[3]", "v[6]"]
    expected = dcbms.fit(table, target="y", exclude=["x10"]).predict(table)["prediction"]
    np.testing.assert_allclose(fit.predict(packed)["prediction"], expected)


def test_predicts_one_row_in_any_column_order_and_keeps_the_kind_of_table():
    table = shops().set_axis(range(9000, 6000, -1))
    fit = dcbms.fit(table, target="y")
    mean, row = fit.coefficients["mean"], table[table["city"] == "Zug"][:1]
    expected = (
        mean["Intercept"]
        + mean["city[Zug]"]
        + row[["price", "noise", "open"]].astype(float) @ mean[1:4]
    )
    found = fit.predict(row[["city", "open", "noise", "price"]])
    pd.testing.assert_series_equal(found["prediction"], expected, check_names=False)
    assert found.columns[4:].tolist() == ["prediction", "prediction_sd", "lower", "upper"]
    assert fit.predict(pa.Table.from_pandas(row))["prediction"].to_pylist() == pytest.approx(
        expected.tolist()
    )
    assert fit.predict(pa.Table.from_pandas(table).to_reader()).num_rows == 3000
    assert fit.predict(row[:0]).shape == (0, 11)
    assert dcbms.fit(table, target="y", features="price").predict(row[["price"]]).shape == (1, 5)


def test_unpredictable_rows_stay_with_a_null_and_a_counted_warning(caplog):
    fit, rows = dcbms.fit(shops(), target="y", method="mpm"), shops(4)
    rows.loc[0, "city"], rows.loc[1, "price"], rows.loc[2, "noise"] = "Oz", np.nan, np.nan
    with caplog.at_level(logging.WARNING):
        assert fit.predict(rows)["prediction"].isna().tolist() == [True, True, False, False]
    assert "null prediction: 2" in caplog.text
    assert "1 with an unseen level in 'city'" in caplog.text


def test_predict_refuses_what_it_cannot_do():
    fit, rows = dcbms.fit(shops(), target="y"), shops(4)
    for table, options, message in (
        (rows.rename(columns={"price": "prize"}), {}, "no column 'price'.*'prize'"),
        (rows.assign(price="cheap"), {}, "was a number in the fit.*Convert"),
        (rows.assign(lower=1), {}, "already has a column 'lower'"),
        (rows, {"level": 95}, "between 0 and 1"),
    ):
        with pytest.raises(dcbms.DcbmsError, match=message):
            fit.predict(table, **options)
    assert "p_lower" in fit.predict(rows.assign(lower=1), prefix="p_")


def test_names_match_without_regard_to_case():
    fit = dcbms.fit(shops(), target="Y", features=["Price:City"], baseline={"CITY": "Zug"})
    assert fit.coefficients.index[1:3].tolist() == ["price", "city[Bern]"]


def test_a_refit_matches_names_without_regard_to_case():
    fit = dcbms.fit(shops(), target="y", exclude=["open"])
    refit = fit.refit(
        target="Y", exclude=["OPEN", "Price"], always=["Noise"], baseline={"CITY": "Zug"}
    )
    assert refit.selected == ["noise", "city"]
    assert "city[Zug]" not in refit.coefficients.index
    pinned = fit.refit(prior="conjugate", beta0={"PRICE": 7.0}, sigma0={"Price": 1e-12})
    assert pinned.settings.beta0 == {"price": 7.0}


def test_names_that_differ_only_in_case_stay_apart():
    table = simulated().rename(columns={"x1": "a", "x2": "A"})
    fit = dcbms.fit(table, target="y", exclude=["A"])
    assert "a" in fit.refit(exclude=["A"]).selected


def test_a_pandas_category_of_numbers_has_levels():
    table = simulated().assign(
        plan=lambda t: t.index % 3, y=lambda t: t["y"] + 5 * (t["plan"] == 1)
    )
    fit = dcbms.fit(table.astype({"plan": "category"}), target="y")
    assert fit.coefficients["mean"][-2:].to_dict() == pytest.approx(
        {"plan[1]": 5, "plan[2]": 0}, abs=0.15
    )
    assert fit.predict(table)["residual"].std() == pytest.approx(1, abs=0.05)


def test_columns_that_are_left_out_come_with_a_remedy():
    assert warned(
        dcbms.fit(shops().astype({"noise": str}), target="y"), "identifier-column", "cast them"
    )
    table = simulated().assign(
        shop=lambda t: t.index % 9, y=lambda t: t["y"] + 3 * (t["shop"] == 1)
    )
    assert warned(
        dcbms.fit(table, target="y", split_by="shop"), "split-column-not-a-term", "'shop'"
    )
    named = dcbms.fit(
        table, target="y", split_by="shop", features=["*", "shop"], categorical=["shop"]
    )
    assert named.selected == [*TRUE, "shop"]
    assert not warned(named, "split-column-not-a-term")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: dcbms.fit(t["y"], target="y"), "not Series"),
        (lambda t: dcbms.fit(t, target="y").predict(t["x1"]), "has no column 'x1'"),
        (lambda t: dcbms.fit(t, t["y"]), "`target` cannot be a Series"),
        (lambda t: dcbms.fit(t, target="y", features=["x1*x2"]), "`a:b` is an interaction"),
        (lambda t: dcbms.fit(t, target="y").refit(features=["x1:x2"]), "needs a new fit"),
        (lambda t: dcbms.fit(t, target="y").predict(t, target="y"), "a setting of fit, not"),
    ],
)
def test_habits_from_other_libraries_get_directions(call, message):
    with pytest.raises(dcbms.DcbmsError, match=message):
        call(simulated(200, features=4))


def test_a_table_of_just_the_target_is_refused():
    with pytest.raises(dcbms.DcbmsError, match="No column is left to be a feature"):
        dcbms.fit(shops()[["y"]], target="y")


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (["K", "1", "2", "3"], True),
        (["01", "23", "46", "7p"], True),
        ([*map(str, range(100, 140)), "136A"], True),
        (["0", "1", "2", "3", "n/a"], False),
        (["0", "0.01", "0.2", "1.5", "T"], False),
        ([*map(str, range(0, 4000, 100)), "5k"], False),
    ],
    ids=lambda each: each[-1] if isinstance(each, list) else "",
)
@pytest.mark.parametrize("source", ["pandas", "parquet", "csv"])
def test_numbers_with_a_word_are_codes_or_else_an_error(values, codes, source, tmp_path):
    table = simulated(2000).assign(kind=np.resize(values, 2000))
    if source != "pandas":
        getattr(table, f"to_{source}")(tmp_path / f"t.{source}", index=False)
        table = tmp_path / f"t.{source}"
    if codes:
        found = dcbms.fit(table, target="y").coefficients.query("term == 'kind'")
        assert len(found) == len(values) - 1
    else:
        with pytest.raises(dcbms.DcbmsError, match=f"holds numbers and also '{values[-1]}'"):
            dcbms.fit(table, target="y", **({"na_values": []} if source == "csv" else {}))

"""Shrunken categoricals, against dense formulas, lme4's values and planted truth."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, public, warned
from panels import CLASSICAL, MixedModel, dummies, purchases
from scipy.special import expit

import dcbms
from dcbms.limits import LIMITS
from dcbms.stats.families import FAMILIES

BOTH = ["user_id", "item_id"]


def full_model(table, features, shrink, **settings):
    terms = [*features, *shrink]
    settings = CLASSICAL | {"method": "bic", "shrink": shrink} | settings
    return dcbms.fit(table, "y", features=terms, always=terms, **settings)


@pytest.mark.parametrize("seed", range(4))
def test_crossed_terms_agree_with_the_dense_formulas(seed):
    table, rng = purchases(250, 50, 12, seed), np.random.default_rng(seed)
    table["w"] = rng.uniform(0.5, 2, 250) if seed % 2 else 1.0
    table["x"] += 1000 * (seed > 1)
    fit = full_model(table, ["x"], BOTH, weights="w")
    random = [dummies(table[name]) for name in BOTH]
    peer = MixedModel([np.ones(250), table["x"]], random, table["y"], table["w"])
    found = fit.coefficients.loc[["Intercept", "x"]]
    np.testing.assert_allclose(found["mean"], peer.slopes, rtol=2e-3, atol=2e-3)
    np.testing.assert_allclose(found["sd"], peer.errors, rtol=0.02)
    spreads = np.sqrt(peer.ratios * peer.variance)
    np.testing.assert_allclose(fit.terms["level_sd"][BOTH], spreads, rtol=0.02)

    mean, covariance = peer.henderson()
    effects = pd.concat([fit.effect(name) for name in BOTH])
    np.testing.assert_allclose(effects["effect"], mean[2:], atol=0.02)
    np.testing.assert_allclose(effects["sd"], np.sqrt(np.diag(covariance))[2:], rtol=0.06)
    assert effects["rows"].tolist() == np.hstack(random).sum(axis=0).tolist()
    rows, predicted = np.column_stack([peer.fixed, *random]), fit.predict(table)
    np.testing.assert_allclose(predicted["prediction"], rows @ mean, atol=0.02)
    variances = (rows @ covariance * rows).sum(axis=1) + peer.variance / table["w"]
    np.testing.assert_allclose(predicted["prediction_sd"], np.sqrt(variances), rtol=0.03)


def test_the_probability_is_that_of_one_parameter():
    table = purchases(200, 25, 2, seed=3, spreads=(0.4, 0))
    peer = MixedModel([np.ones(200), table["x"]], [dummies(table["user_id"])], table["y"])
    expected = expit((peer.deviance(np.array([-50.0])) - peer.least_deviance - 8) / 2)
    fit = dcbms.fit(table, "y", features=["x"], shrink=["user_id"])
    assert 0.02 < expected < 0.98
    assert fit.terms["inclusion_probability"]["user_id"] == pytest.approx(expected, abs=0.01)


def test_a_fit_needs_no_other_feature_and_agrees_with_lme4():
    table = public("lme4/Penicillin").rename(columns={"diameter": "y"})
    fit = full_model(table, [], ["plate", "sample"])
    np.testing.assert_allclose(fit.terms["level_sd"], [0.8467, 1.9316], rtol=0.02)
    np.testing.assert_allclose(
        fit.coefficients.iloc[0][["mean", "sd"]].tolist(), [22.972, 0.8086], rtol=0.02
    )
    assert len(fit.coefficients) == 1 + 24 + 6
    draws = fit.draws(2000)[fit.coefficients.index]
    np.testing.assert_allclose(draws.std(), fit.coefficients["sd"], rtol=0.15)
    assert "24 levels" in repr(fit)
    assert set(fit.plots()) >= {"shares"}


def test_a_logistic_fit_agrees_with_glmer():
    table = public("mlmRev/Contraception").rename(columns={"use": "y"})
    fit = full_model(table, ["age"], ["district"])
    assert fit.terms["level_sd"]["district"] == pytest.approx(0.498, rel=0.05)
    np.testing.assert_allclose(
        fit.coefficients.loc["age", ["mean", "sd"]].tolist(), [0.00855, 0.00537], rtol=0.03
    )


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "gaussian"])
def test_every_family_finds_the_planted_spread(family):
    rng = np.random.default_rng(0)
    user, x = rng.integers(300, size=15_000), rng.normal(size=15_000)
    effects, law = 0.6 * rng.normal(size=300), FAMILIES[family]
    table = pd.DataFrame({"user_id": user, "x": x, "store_id": rng.integers(500, size=15_000)})
    fit = dcbms.fit(
        table.assign(y=law.simulate(law.link.inverse(0.5 * x + effects[user]), rng)),
        "y",
        family=family,
    )
    assert set(fit.selected) == {"user_id", "x"}
    assert not fit.summary["serious"]
    assert fit.terms["level_sd"]["user_id"] == pytest.approx(effects.std(), rel=0.08)
    assert fit.coefficients["mean"]["x"] == pytest.approx(0.5, abs=0.05)
    found = fit.effect("user_id")
    assert 0.9 < ((found["lower"] < effects) & (effects < found["upper"])).mean() < 0.99


def test_by_default_ids_are_shrunken_and_a_useless_trait_is_left_out():
    table = purchases(12_000, 1500, 60)
    train, test = table[:9000], table[9000:]
    fit = dcbms.fit(train, "y")
    assert set(fit.selected) == {"x", *BOTH}
    assert not fit.warnings
    assert "user_id[0]" not in fit.coefficients.index
    assert fit.coefficients["mean"]["item_id[0]"] == fit.effect("item_id")["effect"][0]
    shares = fit.terms["importance"]
    assert shares["user_id"] == pytest.approx(0.49 / train["y"].var(), abs=0.03)
    scored = fit.evaluate(test)
    assert scored["rmse"].item() == pytest.approx(fit.summary["held_out"]["rmse"], rel=0.03)
    residuals = fit.predict(train)["residual"]
    assert fit.summary["in_sample"]["rmse"] == pytest.approx(np.sqrt((residuals**2).mean()))
    assert "user_id" in dcbms.fit(train, "y", shrink=[]).coefficients.index


@pytest.mark.parametrize(
    ("name", "is_an_id"),
    [
        *((name, True) for name in ("userId", "USERID", "itemid", "shop key")),
        *((name, False) for name in ("amount_paid", "bid", "max_bid", "age")),
    ],
)
def test_whole_numbers_are_levels_only_under_a_name_like_an_id(name, is_an_id):
    fit = dcbms.fit(purchases(600, 40)[["user_id", "y"]].rename(columns={"user_id": name}), "y")
    assert ("level_sd" in fit.terms) == is_an_id


def test_counts_of_new_levels_are_predicted_without_bias():
    rng = np.random.default_rng(0)
    user, effects = rng.integers(4000, size=20_000), rng.normal(size=4000)
    table = pd.DataFrame({"user_id": user, "y": rng.poisson(np.exp(effects[user]))})
    fit = dcbms.fit(table, "y", family="poisson")
    assert fit.predict(table)["prediction"].sum() == pytest.approx(table["y"].sum(), rel=0.005)
    new = fit.predict({"user_id": [-1]})["prediction"].item()
    assert new == pytest.approx(np.exp(effects).mean(), rel=0.06)


def test_few_rows_for_each_level_do_not_flatten_a_logistic_fit():
    rng = np.random.default_rng(0)
    user, x = rng.integers(8000, size=40_000), rng.normal(size=40_000)
    table = pd.DataFrame({"user_id": user, "x": x})
    table["y"] = x + rng.normal(size=8000)[user] > rng.logistic(size=40_000)
    fit = dcbms.fit(table, "y", family="binomial")
    assert fit.coefficients["mean"]["x"] == pytest.approx(1, abs=0.04)
    assert fit.terms["level_sd"]["user_id"] == pytest.approx(1, abs=0.07)
    fixed = dcbms.fit(
        table[:2000].assign(user_id=user[:2000] % 300, y=user[:2000] % 2), "y", family="binomial"
    )
    assert warned(fixed, "possible-leak", "within a level of 'user_id'")


def test_the_command_line_shrinks_absorbs_or_does_neither(cli):
    purchases(1500, 100).to_parquet("table.parquet")
    runs = {"a": ["--shrink", "user_id", "--absorb", "item_id"], "b": ["--shrink", ""]}
    for output, flags in runs.items():
        assert cli("fit", "table.parquet", "--target", "y", "--output", output, *flags)[0] == 0
    assert "absorbed" in repr(dcbms.load("a"))
    assert "user_id" in dcbms.load("b").coefficients.index


def test_weak_levels_with_columns_are_shrunken_and_strong_ones_are_not():
    rng = np.random.default_rng(0)
    weak, strong = rng.integers(80, size=2000), rng.integers(12, size=2000)
    table = pd.DataFrame({"weak": weak.astype(str), "strong": strong.astype(str)})
    table["y"] = (
        0.3 * rng.normal(size=80)[weak] + 2 * rng.normal(size=12)[strong] + rng.normal(size=2000)
    )
    fit = dcbms.fit(table, "y")
    assert fit.terms["level_sd"].notna().to_dict() == {"weak": True, "strong": False}
    asked = dcbms.fit(table, "y", shrink=["weak"])
    np.testing.assert_allclose(
        *(each.predict(table)["prediction"] for each in (fit, asked)), atol=0.01
    )
    assert dcbms.fit(table, "y", shrink=[]).selected == ["strong"]
    assert fit.refit(combine="model").selected == ["strong"]


@pytest.mark.parametrize("noise", ["normal", "skewed", "counts"])
@pytest.mark.slow
def test_a_random_id_is_hardly_ever_selected(noise):
    selected = 0
    for seed in range(100):
        rng = np.random.default_rng([seed, 5])
        rows = rng.choice([200, 1000, 5000])
        ids = (rows / rng.choice([3, 6, 15]) * rng.random(rows) ** rng.choice([1, 2])).astype(int)
        table, settings = pd.DataFrame({"shop_id": ids, "x": rng.normal(size=rows)}), {}
        table["y"] = table["x"] + (rng.normal if noise == "normal" else rng.lognormal)(size=rows)
        if noise == "counts":
            table["y"] = rng.poisson(np.exp(table["x"] / 2) * rng.gamma(1, 2, rows))
            settings["family"] = "poisson"
        selected += "shop_id" in dcbms.fit(table, "y", **settings).selected
    assert selected <= 2


def test_a_new_level_has_no_effect_and_a_wider_interval(caplog):
    fit = dcbms.fit(purchases(), "y")
    rows = pd.DataFrame({"user_id": [0, -1, None], "item_id": 0, "x": 0.0, "fame": 0.0, "y": 0.0})
    old, new, missing = fit.predict(rows).itertuples()
    assert old.prediction - new.prediction == pytest.approx(fit.effect("user_id")["effect"][0])
    added = np.sqrt(new.prediction_sd**2 - old.prediction_sd**2)
    assert added == pytest.approx(fit.terms["level_sd"]["user_id"], rel=0.03)
    assert new.screened is False or new.screened == np.False_
    assert np.isnan(missing.prediction)
    assert "a new level of a shrunken term" in caplog.text
    assert fit.predict(rows, unknown="average")["prediction"][2] == pytest.approx(new.prediction)
    drawn = fit.draws(4000, data=rows[:2]).iloc[:, -2:]
    np.testing.assert_allclose(drawn.std(), [old.prediction_sd, new.prediction_sd], rtol=0.05)
    with pytest.raises(dcbms.DcbmsError, match="user_id"):
        fit.predict(rows.drop(columns="user_id"))


@pytest.mark.parametrize("spell", [str, float, " {:03} ".format])
def test_a_level_is_found_however_it_is_written(spell):
    table = purchases(1000, 100)
    fit, other = dcbms.fit(table, "y"), table.assign(user_id=table["user_id"].map(spell))
    assert fit.predict(other)["prediction"].equals(fit.predict(table)["prediction"])


def test_each_level_has_its_own_slope():
    rng = np.random.default_rng(0)
    store, slopes = np.repeat(np.arange(600), 15), -1 + 0.4 * rng.normal(size=600)
    table = pd.DataFrame({"store": store, "price": rng.normal(20, 1, 9000)})
    table["y"] = (
        rng.normal(size=600)[store] + slopes[store] * (table["price"] - 20) + rng.normal(size=9000)
    )
    fit = dcbms.fit(table, "y", features=["store:price"], shrink=["store"])
    assert set(fit.selected) == {"store", "price", "store:price"}
    assert fit.terms["level_sd"]["store:price"] == pytest.approx(0.4, rel=0.1)
    found = fit.effect("store:price")
    assert 0.92 < ((found["lower"] < slopes) & (slopes < found["upper"])).mean() < 0.98
    low, high = (fit.predict(table[::15].assign(price=price))["prediction"] for price in (20, 21))
    np.testing.assert_allclose(high - low, found["effect"])


def test_the_smallest_model_gives_up_a_term_that_adds_little():
    table = purchases(30_000, 300, 200, spreads=(2, 0.15))
    fit = dcbms.fit(table, "y", tolerance=0.05)
    small = fit.refit(method="smallest")
    assert "item_id" in fit.selected
    assert set(small.selected) == set(small.essential) == set(fit.essential) == {"x", "user_id"}
    assert small.predict(table[["x", "user_id"]])["prediction"].notna().all()


def test_the_screen_takes_sentinels_and_spares_a_level_that_is_really_far():
    table = purchases(20_000, 800, 40)
    table.loc[table["user_id"] == 3, "y"] += 30
    table.loc[(table.index % 400 == 0) & (table["user_id"] != 3), "y"] = 9999.0
    fit = dcbms.fit(table, "y")
    assert fit.rows["screened"] == (table["y"] == 9999).sum()
    assert warned(fit, "far-levels", "1 level of 'user_id'")
    assert fit.effect("user_id")["effect"][3] == pytest.approx(30, abs=2)


def test_the_rows_of_a_far_subset_are_not_in_the_sums():
    table = purchases(20_000, 800, 40).assign(day=lambda rows: rows.index % 12)
    dirty = table.assign(y=table["y"].mask(table["day"] == 5, table["y"] - 2 * table["x"]))
    fit = dcbms.fit(dirty, "y", split_by="day", row_screen="off")
    clean = dcbms.fit(table[table["day"] != 5], "y", split_by="day", row_screen="off")
    assert fit.rows["rejected"] == (table["day"] == 5).sum()
    pd.testing.assert_frame_equal(fit.effect("item_id"), clean.effect("item_id"), atol=2e-3)


@pytest.mark.parametrize("limit", [{"factorised_levels": 0}, {"level_pairs": 4000}])
def test_iterating_gives_what_a_factorisation_does(limit, monkeypatch, caplog):
    table = purchases(8000, 700, 150)
    exact = dcbms.fit(table, "y")
    for name, value in limit.items():
        monkeypatch.setattr(LIMITS, name, value)
    with caplog.at_level("INFO", "dcbms"):
        fit = dcbms.fit(table, "y")
    assert ("Solving for the levels: scan 2" in caplog.text) == ("level_pairs" in limit)
    np.testing.assert_allclose(fit.terms["level_sd"], exact.terms["level_sd"], rtol=0.15)
    assert fit.coefficients["mean"]["x"] == pytest.approx(exact.coefficients["mean"]["x"], abs=1e-3)
    assert_same_fit(fit.refit(), fit)


def test_sums_that_travel_in_parts_are_the_same(monkeypatch):
    table = purchases()
    whole = dcbms.fit(table, "y", features=["*", "item_id:x"])
    monkeypatch.setattr(LIMITS, "part_level_cells", 500)
    assert_same_fit(dcbms.fit(table, "y", features=["*", "item_id:x"]), whole)


def test_an_unmet_tolerance_is_said(monkeypatch):
    monkeypatch.setattr(LIMITS, "factorised_levels", 0)
    monkeypatch.setattr(LIMITS, "level_steps", 1)
    assert warned(dcbms.fit(purchases(), "y", absorb=BOTH), "levels-not-converged", "user_id")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shrink": ["x"]}, "Its levels must repeat"),
        ({"shrink": ["user_id"], "absorb": ["user_id"]}, "both `shrink` and `absorb`"),
        ({"shrink": BOTH, "features": ["user_id:item_id"]}, "only by one number"),
        ({"absorb": ["user_id"], "exclude": ["user_id"]}, "both `absorb` and `exclude`"),
        ({"shrink": ["usr_id"]}, "user_id"),
        ({"shrink": ["y"]}, "'y'"),
    ],
)
def test_what_cannot_be_fitted_is_refused(settings, message):
    with pytest.raises(dcbms.DcbmsError, match=message):
        dcbms.fit(purchases(300, 40), "y", **settings)


def test_too_many_sums_leave_a_default_factor_out_and_refuse_one_that_is_asked_for(monkeypatch):
    monkeypatch.setattr(LIMITS, "level_cells", 1000)
    assert warned(dcbms.fit(purchases(), "y"), "too-many-levels", "'user_id'")
    with pytest.raises(dcbms.DcbmsError, match="the limit is 1,000 sums"):
        dcbms.fit(purchases(), "y", shrink=BOTH)

"""What the median does by itself: no rows are screened here."""

import tomllib

import arviz
import numpy as np
import pytest
from helpers import EFFECTS, ROOT, TRUE, flights, shops, simulated, warned

import dcbms
from dcbms.limits import LIMITS

COMBINATIONS = ["pooled", "model", "estimate"]


def unscreened(table, **settings):
    return dcbms.fit(table, target="y", row_screen="off", **settings)


@pytest.mark.slow
@pytest.mark.parametrize("outliers", [0, 5])
def test_each_combination_finds_the_true_terms(outliers):
    hits = dict.fromkeys(COMBINATIONS, 0)
    for seed in range(20):
        fit = unscreened(simulated(seed=seed, outliers=outliers), subsets=50, method="mpm")
        for combine in COMBINATIONS:
            hits[combine] += fit.refit(combine=combine).selected == TRUE
    # Each of the 7 useless terms passes 1/2 in about 1 of 500 tables, so one miss is allowed.
    assert min(hits.values()) >= 19


def test_without_division_five_outliers_win():
    """The paper's outliers are the largest |y|, so they lie along the true effects. They may leave
    the selection right, but never the coefficients. Outliers in other rows hide every term."""
    for seed in range(3):
        table = simulated(seed=seed, outliers=5)
        fit = unscreened(table, subsets=1, always=TRUE, max_terms=3)
        design = np.column_stack([np.ones(5000), table[TRUE]])
        pulled = np.linalg.lstsq(design, table["y"], rcond=None)[0][1:]
        np.testing.assert_allclose(fit.coefficients["mean"][TRUE], pulled * 5000 / 5001)
        assert pulled[0] > 3 * EFFECTS["x1"]
        table = simulated(seed=seed)
        table.loc[:4, "y"] += 10_000
        assert unscreened(table, subsets=1).selected == []


@pytest.mark.parametrize("combine", COMBINATIONS)
@pytest.mark.parametrize(
    "settings",
    [
        *({"method": method} for method in ("bma", "hpm", "bic")),
        {"method": "spike-slab", "draws": 20, "warmup": 10, "chains": 2},
        {"prior": "conjugate", "metric": "rkhs"},
        {"search": "sample", "draws": 20, "warmup": 5},
    ],
    ids=str,
)
def test_every_method_resists_outliers(settings, combine):
    fit = unscreened(simulated(outliers=2), subsets=10, combine=combine, **settings)
    assert fit.selected == TRUE
    # The standard error is 1 / sqrt(rows): 0.014 under the power, and 0.016 from 8 pooled subsets.
    np.testing.assert_allclose(fit.coefficients["mean"][TRUE], EFFECTS, atol=4 * 0.015)
    assert fit.sigma == pytest.approx(1, abs=0.05)
    # A median of measures also holds the spread between subsets, 1 / sqrt(500) = 0.045.
    widest = 0.06 if "metric" in settings and combine != "pooled" else 0.018
    assert fit.coefficients["sd"][TRUE].between(0.012, widest).all()
    assert fit.subsets["weight"].sum() == pytest.approx(1)
    assert (fit.subsets["distance"] > 8).sum() == 2
    assert fit.rows["rejected"] == (1000 if combine == "pooled" else 0)
    assert fit.rows.iloc[1:].sum() == fit.rows["read"] == 5000


@pytest.mark.parametrize("combine", COMBINATIONS)
def test_wild_feature_values_do_not_pull_the_median(combine):
    table = simulated()
    table.loc[[10, 2000, 4011], "x1"] = [1e6, -1e9, 1e100]
    fit = unscreened(table, combine=combine)
    np.testing.assert_allclose(fit.coefficients["mean"][TRUE], EFFECTS, atol=0.06)


def test_model_combination_gives_outlying_subsets_no_weight():
    fit = unscreened(simulated(outliers=15), subsets=50, combine="model")
    spoiled = fit.subsets["sigma"] > 100
    assert spoiled.sum() >= 10
    assert (fit.subsets["weight"][spoiled] == 0).all()
    assert (fit.terms["inclusion_probability"][TRUE] > 0.9999).all()
    np.testing.assert_allclose(fit.coefficients["sd"][TRUE], 5000**-0.5, rtol=0.15)


def test_the_published_power_selects_nearly_everything_unless_models_are_small():
    published = tomllib.loads((ROOT / "conf/paper.toml").read_text())
    fit = dcbms.fit(simulated(outliers=5), **published)
    assert fit.selected == TRUE
    assert not warned(fit, "unlimited-power-selection")
    unlimited = fit.refit(max_terms=None)
    # A useless term enters a subset's model if 50 chi-squared exceeds about 11: 2 times in 3.
    assert len(unlimited.selected) > 6
    assert warned(unlimited, "unlimited-power-selection")


def test_pooling_finds_a_weak_effect_that_no_subset_sees():
    table = simulated(200_000, outliers=5).assign(y=lambda t: t["y"] + 7 / 200_000**0.5 * t["x2"])
    fit = unscreened(table)
    assert fit.selected == ["x1", "x2", "x4", "x7"]
    assert fit.refit(combine="model").selected == TRUE


@pytest.mark.slow
def test_clean_flights_lose_no_subset():
    table = flights()
    assert not any(unscreened(table, seed=seed).subsets["rejected"].any() for seed in range(5))


@pytest.mark.slow
def test_intervals_cover_and_clean_subsets_stay():
    coefficients, predictions, rejections = [], [], 0
    for seed in range(250):
        fit = dcbms.fit(simulated(1500, seed, features=6), target="y", subsets=8)
        found, truth = fit.coefficients.loc[["Intercept", "x1", "x3", "x5"]], [0, *EFFECTS]
        coefficients += ((found["lower"] <= truth) & (truth <= found["upper"])).tolist()
        new = fit.predict(simulated(100, 1000 + seed, features=6))
        predictions += new["y"].between(new["lower"], new["upper"]).tolist()
        rejections += fit.rows["used"] < 1500
    # 0.95, within three standard errors of 1,000 intervals, and within a point for predictions.
    assert 0.93 <= np.mean(coefficients) <= 0.97
    assert 0.94 <= np.mean(predictions) <= 0.96
    assert rejections <= 2  # fewer than 1 in 100 clean tables may lose a row


@pytest.mark.parametrize("combine", COMBINATIONS)
def test_subsets_that_lack_a_level_or_a_flag_have_no_vote_on_it(combine):
    table = shops(10_000).assign(sale=0.0)
    table.loc[:17, "city"], table.loc[100:117, "sale"] = "Aarau", 1.0  # the baseline, in 18 subsets
    table["y"] += 20 * table["sale"]
    table.loc[:17, "y"] = (
        35 - 1.5 * table["price"] + table["open"] + table["noise"][::-1].to_numpy()
    )
    fit = unscreened(table, combine=combine)
    assert fit.selected == ["price", "open", "city", "sale"]
    np.testing.assert_allclose(fit.coefficients["mean"][["city[Bern]", "sale"]], [-30, 20], atol=1)
    # 18 rows inform each, so the standard error is near 1 / sqrt(18) = 0.24.
    assert fit.coefficients["sd"][["city[Bern]", "sale"]].between(0.15, 0.4).all()
    assert not (fit.subsets["distance"] > 8).any()


@pytest.mark.parametrize(
    "method", ["bma", "bic", pytest.param("spike-slab", marks=pytest.mark.slow)]
)
def test_more_columns_than_rows(method):
    table = simulated(60, features=80)
    fit = dcbms.fit(
        table,
        target="y",
        method=method,
        draws=40,
        warmup=20,
        max_terms=4 if method == "bic" else None,
    )
    assert {"x1", "x27", "x53"} <= set(fit.selected)
    assert len(fit.selected) <= 4  # BIC takes the best of 77 useless terms, if it has room
    assert warned(fit, "too-many-columns", "80")
    assert fit.predict(table)["prediction_sd"].between(0.75, 1.5).all()  # the noise is 1


@pytest.mark.slow
@pytest.mark.parametrize("combine", COMBINATIONS)
def test_more_columns_than_a_subset_has_rows(combine):
    fit = unscreened(
        simulated(400, features=60, outliers=1), subsets=8, combine=combine, draws=40, warmup=20
    )
    assert fit.selected == ["x1", "x21", "x41"]
    assert warned(fit, "sampled-models")


def test_shuffling_rows_gives_the_moments_answer(monkeypatch):
    table = shops(70_000).assign(w=lambda t: t["price"].abs())
    usual = dcbms.fit(table, target="y", weights="w", subsets=50)
    monkeypatch.setattr(LIMITS, "task_moment_bytes", 0)
    monkeypatch.setattr(LIMITS, "task_moment_subsets", 0)
    shuffled = dcbms.fit(table, target="y", weights="w", subsets=50)
    np.testing.assert_allclose(shuffled.subsets["sigma"], usual.subsets["sigma"], rtol=1e-10)
    np.testing.assert_allclose(shuffled.coefficients["mean"], usual.coefficients["mean"], rtol=1e-8)


def test_poor_chains_warn_with_the_remedy_and_fail_the_gate():
    table = simulated(60, features=25, correlation=0.99)
    fit = dcbms.fit(table, target="y", draws=20, warmup=0, chains=2, model_prior="uniform")
    assert warned(fit, "chains-not-converged")
    assert fit.terms["r_hat"].max() > 1.05
    with pytest.raises(dcbms.DcbmsError, match="did not converge"):
        fit.refit(require_converged=True)


@pytest.mark.parametrize(
    "settings",
    [{}, {"prior": "conjugate", "a": 3, "b": 9}, {"method": "spike-slab", "draws": 100}],
    ids=str,
)
def test_draws_have_the_posteriors_moments_and_suit_arviz(settings):
    table = shops(40)
    fit = dcbms.fit(table, target="y", **settings)
    draws, known = fit.draws(10_000, data=table[:2]), fit.coefficients
    assert ((draws[known.index].mean() - known["mean"]).abs() < 0.03 * known["sd"]).all()
    np.testing.assert_allclose(draws[known.index].std(), known["sd"], rtol=0.05)
    assert ((draws[known.index].quantile(0.975) - known["upper"]).abs() < 0.15 * known["sd"]).all()
    assert (draws["sigma"] ** 2).mean() == pytest.approx(fit.sigma**2, rel=0.01)
    np.testing.assert_allclose(
        draws.iloc[:, -2:].std(), fit.predict(table[:2])["prediction_sd"], rtol=0.02
    )
    np.testing.assert_allclose(
        draws.iloc[:, -2:].mean(), fit.predict(table[:2])["prediction"], atol=0.04
    )
    assert arviz.summary(draws[["price", "sigma"]].to_xarray())["r_hat"].max() < 1.01

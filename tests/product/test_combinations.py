"""What the median does by itself: no rows are screened here."""

import tomllib

import arviz
import numpy as np
import pytest
from helpers import EFFECTS, ROOT, TRUE, flights, shops, simulated, warned

import dcbms
from dcbms.passes import moments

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
    assert min(hits.values()) >= 19


def test_without_division_five_outliers_win():
    fits = [unscreened(simulated(seed=seed, outliers=5), subsets=1) for seed in range(20)]
    # The paper's outliers are the largest |y|, so they lie along the true effects and hint at them.
    assert sum(fit.selected == TRUE for fit in fits) < 19
    assert min(fit.coefficients["mean"]["x1"] for fit in fits) > 10
    for seed in range(10):
        table = simulated(seed=seed)
        table.loc[:4, "y"] += 10_000
        assert unscreened(table, subsets=1).selected != TRUE


@pytest.mark.parametrize("combine", COMBINATIONS)
@pytest.mark.parametrize(
    "settings",
    [
        *({"method": method} for method in ("bma", "hpm", "bic")),
        {"method": "spike-slab", "draws": 50, "warmup": 20},
        {"prior": "conjugate", "metric": "rkhs"},
        {"search": "sample", "draws": 30, "warmup": 10},
    ],
    ids=str,
)
def test_every_method_resists_outliers(settings, combine):
    fit = unscreened(simulated(outliers=2), subsets=10, combine=combine, **settings)
    assert fit.selected == TRUE
    np.testing.assert_allclose(fit.coefficients["mean"][TRUE], EFFECTS, rtol=0.06)
    # A median of model probabilities leaves the outliers' models a little, which an average feels.
    if combine != "model" or fit.settings.method not in ("bma", "spike-slab"):
        np.testing.assert_allclose(fit.coefficients["mean"][TRUE], EFFECTS, atol=0.06)
        assert fit.sigma == pytest.approx(1, abs=0.05)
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


def test_the_published_power_selects_nearly_everything_unless_models_are_small():
    published = tomllib.loads((ROOT / "conf/paper.toml").read_text())
    fit = dcbms.fit(simulated(outliers=5), **published)
    assert fit.selected == TRUE
    assert not warned(fit, "power_selection")
    unlimited = fit.refit(max_terms=None)
    assert len(unlimited.selected) > 6
    assert warned(unlimited, "power_selection")


def test_pooling_finds_a_weak_effect_that_no_subset_sees():
    table = simulated(200_000, outliers=5).assign(y=lambda t: t["y"] + 7 / 200_000**0.5 * t["x2"])
    fit = unscreened(table)
    assert fit.selected == ["x1", "x2", "x4", "x7"]
    assert fit.refit(combine="model").selected == TRUE


def test_clean_flights_lose_no_subset():
    table = flights()
    assert not any(unscreened(table, seed=seed).subsets["rejected"].any() for seed in range(5))


def test_intervals_cover_and_clean_subsets_stay():
    coefficients, predictions, rejections = [], [], 0
    for seed in range(250):
        fit = dcbms.fit(simulated(1500, seed, features=6), target="y", subsets=8)
        found, truth = fit.coefficients.loc[["Intercept", "x1", "x3", "x5"]], [0, *EFFECTS]
        coefficients += ((found["lower"] <= truth) & (truth <= found["upper"])).tolist()
        new = fit.predict(simulated(100, 1000 + seed, features=6))
        predictions += new["y"].between(new["lower"], new["upper"]).tolist()
        rejections += fit.rows["used"] < 1500
    assert 0.93 <= np.mean(coefficients) <= 0.97
    assert 0.94 <= np.mean(predictions) <= 0.96
    assert rejections <= 2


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
    assert fit.coefficients["sd"][["city[Bern]", "sale"]].between(0.15, 0.4).all()
    assert not (fit.subsets["distance"] > 8).any()


@pytest.mark.parametrize("method", ["bma", "bic", "spike-slab"])
def test_more_columns_than_rows(method):
    table = simulated(60, features=80)
    fit = dcbms.fit(
        table, target="y", method=method, draws=100, max_terms=4 if method == "bic" else None
    )
    assert {"x1", "x27", "x53"} <= set(fit.selected)
    assert len(fit.selected) <= 4
    assert warned(fit, "cannot support all 80 columns")
    assert fit.predict(table)["prediction_sd"].between(0.5, 4).all()


@pytest.mark.parametrize("combine", COMBINATIONS)
def test_more_columns_than_a_subset_has_rows(combine):
    fit = unscreened(
        simulated(400, features=60, outliers=1), subsets=8, combine=combine, draws=40, warmup=20
    )
    assert fit.selected == ["x1", "x21", "x41"]
    assert warned(fit, "searched by a sampler")


def test_shuffling_rows_gives_the_moments_answer(monkeypatch):
    table = shops(70_000).assign(w=lambda t: t["price"].abs())
    usual = dcbms.fit(table, target="y", weights="w")
    monkeypatch.setattr(moments, "TASK_BYTES", 0)
    shuffled = dcbms.fit(table, target="y", weights="w")
    np.testing.assert_allclose(shuffled.subsets["sigma"], usual.subsets["sigma"], rtol=1e-10)
    np.testing.assert_allclose(shuffled.coefficients["mean"], usual.coefficients["mean"], rtol=1e-8)


def test_poor_chains_warn_with_the_remedy_and_fail_the_gate():
    table = simulated(60, features=25, correlation=0.99)
    fit = dcbms.fit(table, target="y", draws=20, warmup=0)
    assert warned(fit, "Raise `draws`")
    assert fit.terms["r_hat"].max() > 1.05
    with pytest.raises(dcbms.DcbmsError, match="did not converge"):
        fit.refit(require_converged=True)


@pytest.mark.parametrize(
    "settings", [{}, {"prior": "conjugate", "a": 3, "b": 9}, {"method": "spike-slab"}], ids=str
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

"""Against R, statsmodels and exact arithmetic."""

import json
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import ROOT, TRUE, assert_same_fit, direct_bma, shops, simulated, warned
from sklearn.datasets import load_diabetes

import dcbms

IN_R = json.loads((ROOT / "tests/fixtures/diabetes-in-r.json").read_text())


@pytest.fixture(scope="module")
def diabetes():
    return dcbms.fit(load_diabetes(as_frame=True).frame, target="target", subsets=1)


@pytest.mark.parametrize("combine", ["pooled", "model", "estimate"])
@pytest.mark.parametrize("known", IN_R["fits"], ids=lambda f: f"{f['prior']}-{f['model_prior']}")
def test_diabetes_as_in_bas_and_bms(diabetes, known, combine):
    fit = diabetes.refit(prior=known["prior"], model_prior=known["model_prior"], combine=combine)
    found = {**fit.terms.to_dict(), **fit.coefficients.drop("Intercept").to_dict()}
    compared = ["inclusion_probability", "mean"]
    if known["prior"] == "g":  # the only prior for which the fixture has standard deviations
        compared.append("sd")
    assert known.keys() == {"prior", "model_prior", "top_model", "top_probability", *compared}
    relative = 1e-8 if known["prior"] == "jzs" else 0
    for name in compared:
        assert found[name] == pytest.approx(known[name], abs=1e-8, rel=relative), name
    assert fit.models["terms"].iloc[0] == fit.refit(method="hpm").selected == known["top_model"]
    assert fit.models["probability"].iloc[0] == pytest.approx(known["top_probability"], abs=1e-8)


@pytest.mark.parametrize("method", ["aic", "bic"])
def test_diabetes_as_in_leaps(diabetes, method):
    assert diabetes.refit(method=method).selected == IN_R[method]


def test_a_categorical_is_one_term():
    table = shops(80).assign(y=lambda t: t["y"] + np.random.default_rng(0).normal(0, 4, 80))
    groups = [table[[name]].to_numpy(float) for name in ("price", "noise", "open")]
    inclusion, mean, covariance = direct_bma(
        [*groups, pd.get_dummies(table["city"]).to_numpy(float)[:, 1:]], table["y"].to_numpy()
    )
    fit = dcbms.fit(table, target="y")
    np.testing.assert_allclose(fit.terms["inclusion_probability"], inclusion, atol=1e-10)
    np.testing.assert_allclose(fit.coefficients["mean"][1:], mean, atol=1e-10)
    np.testing.assert_allclose(fit.coefficients["sd"][1:] ** 2, np.diag(covariance), atol=1e-10)
    assert fit.coefficients.index.tolist() == [
        "Intercept",
        "price",
        "noise",
        "open",
        "city[Genève]",
        "city[Zug]",
    ]


@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        ("price + C(city)", {"always": ["price", "city"]}),
        ("0 + price + C(city)", {"always": ["price", "city"], "intercept": False}),
        (
            "price * C(city, Treatment('Zug'))",
            {"always": ["price:city"], "baseline": {"city": "Zug"}},
        ),
        (
            "price * noise + C(open) * C(city)",
            {"always": ["price:noise", "open:city"], "categorical": ["open"]},
        ),
    ],
)
def test_weighted_fits_equal_statsmodels(formula, settings):
    table = shops().assign(w=np.random.default_rng(1).uniform(0.2, 5, 3000))
    peer = smf.wls(f"y ~ {formula}", table, weights=table["w"]).fit()
    fit = dcbms.fit(
        table, target="y", weights="w", method="aic", features=[], errors="classical", **settings
    )
    expected = np.column_stack([peer.params, peer.bse, peer.conf_int()])
    found = fit.coefficients[["mean", "sd", "lower", "upper"]].to_numpy()
    np.testing.assert_allclose(
        found[found[:, 0].argsort()], expected[expected[:, 0].argsort()], rtol=1e-8
    )
    assert fit.sigma == pytest.approx(peer.scale**0.5)
    interval = peer.get_prediction(table[:20], weights=table["w"][:20]).conf_int(
        obs=True, alpha=0.2
    )
    np.testing.assert_allclose(
        fit.predict(table[:20], level=0.8)[["lower", "upper"]], interval, rtol=1e-8
    )


def exact_least_squares(table):
    rows = [[Fraction(1), *map(Fraction, row)] for row in table.to_numpy(float).tolist()]
    size = len(rows[0]) - 1
    system = [[sum(row[i] * row[j] for row in rows) for j in range(size + 1)] for i in range(size)]
    for i in range(size):
        system[i] = [value / system[i][i] for value in system[i]]
        for j in set(range(size)) - {i}:
            system[j] = [a - system[j][i] * b for a, b in zip(system[j], system[i], strict=True)]
    return [float(row[-1]) for row in system]


def longley():
    data = sm.datasets.longley.load_pandas()
    return data.exog.assign(y=data.endog)


def far_and_tiny():
    time, tiny, noise = np.random.default_rng(0).normal(size=(3, 5000))
    return pd.DataFrame({"time": 1.7e9 + time, "tiny": 1e-9 * tiny, "y": 2 * time - tiny + noise})


@pytest.mark.parametrize("make", [longley, far_and_tiny])
def test_least_squares_has_nine_digits(make):
    table = make()
    fit = dcbms.fit(table, target="y", method="bic", always=table.columns[:-1])
    np.testing.assert_allclose(fit.coefficients["mean"], exact_least_squares(table), rtol=1e-10)


@pytest.mark.parametrize("search", ["auto", "sample"])
def test_a_nearly_perfect_fit_leaves_useless_terms_out(search):
    table = simulated(1_000_000, correlation=0.7)
    signal = table[TRUE] @ [3, -2, 1.5]
    table["y"] = signal + 1e-6 * signal.std() * (table["y"] - signal)
    fit = dcbms.fit(table, target="y", search=search)
    assert (
        fit.selected
        == fit.refit(method="bic").selected
        == fit.refit(prior="hyper-g").selected
        == TRUE
    )
    assert fit.refit(method="bic").sigma == pytest.approx(1e-6 * signal.std(), rel=0.01)
    assert fit.sigma == pytest.approx(1e-6 * signal.std(), rel=0.01)
    assert fit.rows["used"] == 1_000_000
    assert not warned(fit, "g-prior-shrinkage")
    assert warned(fit.refit(prior="g"), "g-prior-shrinkage", "prior='auto'")


def test_g_is_raised_only_for_a_close_fit_that_is_not_classical():
    ordinary = dcbms.fit(simulated(1000), target="y")
    assert_same_fit(ordinary, ordinary.refit(prior="g"), 1e-14)
    table = simulated(1000).assign(y=lambda t: t["y"] + 1e4 * t["x1"] + 0.3 * t["x2"])
    peer = smf.ols("y ~ x1 + x2 + x4 + x7", table).fit()
    close = dcbms.fit(table, target="y")
    assert close.selected == ["x1", "x2", "x4", "x7"]
    assert close.sigma == pytest.approx(peer.scale**0.5, rel=0.01)
    np.testing.assert_allclose(
        close.coefficients["mean"][peer.params.index], peer.params, atol=0.01
    )
    classical = dcbms.fit(table, target="y", subsets=1, row_screen="off")
    assert_same_fit(classical, classical.refit(prior="g"), 1e-14)
    assert classical.sigma == pytest.approx(table["y"].std() / 1001**0.5, rel=0.01)
    assert warned(classical, "g-prior-shrinkage", "prior='hyper-g'")


@pytest.mark.parametrize("rows", [30, 5000])
@pytest.mark.parametrize("method", ["bma", "bic", "spike-slab"])
def test_an_exact_fit_is_said_to_be_one(method, rows):
    table = simulated(rows).assign(y=lambda t: 7 + t[TRUE] @ [3, -2, 1.5])
    fit = dcbms.fit(table, target="y", method=method)
    assert fit.selected == TRUE
    assert warned(fit, "exact-fit")
    np.testing.assert_allclose(fit.coefficients["mean"][TRUE], [3, -2, 1.5], atol=1e-5)
    assert fit.sigma < 1e-4
    assert fit.rows["used"] == rows
    assert np.isfinite(fit.coefficients[["mean", "sd", "lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize("combine", ["pooled", "model", "estimate"])
def test_units_and_origins_change_no_probability(combine):
    table = simulated(2000).assign(y=lambda t: t["y"] + 0.06 * t["x2"])
    moved = table.assign(
        x1=table["x1"] * 1e8,
        x2=table["x2"] * 1e-7 + 0.01,
        x3=table["x3"] + 1e6,
        y=-50 * table["y"] + 3,
    )
    first, second = (
        dcbms.fit(t, target="y", combine=combine).terms["inclusion_probability"]
        for t in (table, moved)
    )
    np.testing.assert_allclose(first, second, atol=1e-7)


def test_pooling_clean_subsets_gives_the_all_rows_posterior():
    assert_same_fit(
        dcbms.fit(shops(), target="y"),
        dcbms.fit(shops(), target="y", subsets=1, row_screen="off"),
        1e-10,
    )


@pytest.mark.parametrize("method", ["bma", "bic"])
def test_held_out_error_equals_refitting_without_each_subset(method):
    table = shops(240).assign(fold=np.arange(240) % 6, y=lambda t: t["y"] + 0.15 * t["noise"])
    fit = dcbms.fit(table, target="y", split_by="fold", method=method)
    errors = pd.concat(
        dcbms.fit(
            table[table["fold"] != fold], target="y", exclude=["fold"], subsets=1, method=method
        ).predict(rows)["residual"]
        for fold, rows in table.groupby("fold")
    )
    rmse, explained = np.sqrt((errors**2).mean()), 1 - (errors**2).mean() / table["y"].var(ddof=0)
    found = fit.summary["held_out"]
    assert (found["rmse"], found["r_squared"]) == pytest.approx((rmse, explained), rel=1e-10)
    assert found["exact"]

"""The dispersion, the scale of counts and weights, and tables too small for the full model."""

import itertools

import numpy as np
import pandas as pd
import pytest
from glms import assert_as, draw, forced, likeliest, normal_table, serious
from helpers import public, warned
from scipy.special import expit

import dcbms
from dcbms.limits import LIMITS
from dcbms.stats.families import FAMILIES

SANDWICH = {"cov_type": "HC0"}


@pytest.mark.parametrize("size", [5e4, 2e7, 1e11])
@pytest.mark.parametrize("spread", [0, 0.4])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_large_counts_are_neither_exact_nor_constant(family, spread, size):
    table, rng = normal_table(1000)
    eta, settings = 0.5 * table["a"] + spread * rng.normal(size=1000), {"family": family}
    if family == "poisson":
        table["y"] = rng.poisson(size * np.exp(eta))
    else:
        table["n"], settings["trials"] = int(size), "n"
        table["y"] = rng.binomial(table["n"], expit(eta))
    fit = dcbms.fit(table, "y", row_screen="off", **settings)
    assert (fit.selected, fit.warnings) == (["a"], [])
    assert fit.summary["errors"]["kind"] == ("robust" if spread else "classical")


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "gaussian"])
def test_the_scale_of_weights_changes_nothing(family):
    table, rng = normal_table(800)
    table["y"] = draw(family, 0.6 * table["a"] + 0.12 * table["b"], rng)
    weights = rng.uniform(0.5, 1.5, 800)
    first, *others = (
        dcbms.fit(table.assign(w=weights * scale), "y", family=family, weights="w")
        for scale in (1, 1 / weights.sum(), 1e6)
    )
    assert "a" in first.selected
    for fit in others:
        assert fit.rows.equals(first.rows)
        for name, column in ("terms", "inclusion_probability"), ("coefficients", "sd"):
            np.testing.assert_allclose(*(getattr(f, name)[column] for f in (fit, first)), rtol=1e-4)


@pytest.mark.parametrize("sampled", [False, True])
def test_sampling_weights_get_their_sandwich_though_it_is_the_smaller(sampled, monkeypatch):
    table, rng = normal_table(100_000)
    table["y"] = rng.binomial(1, expit(-6 + 0.8 * table["a"]))
    table = table[(table["y"] == 1) | (rng.random(100_000) < 0.02)]
    weights = np.where(table["y"], 1, 50)
    table = table.assign(w=weights / weights.mean())
    for limit in ("sample_rows", "fewest_sample_rows") if sampled else ():
        monkeypatch.setattr(LIMITS, limit, 500)
    fit = dcbms.fit(table, "y", family="binomial", weights="w", method="mpm")
    assert fit.selected == ["a"]
    assert_as(likeliest(table, "binomial", "a", SANDWICH, var_weights=table["w"]), fit, 0.05)
    assert warned(fit.refit(errors="classical"), "fixed-dispersion", "too large")


def test_whole_weights_count_rows_under_classical_errors_and_the_default_says_so():
    table, rng = normal_table(300)
    table = table.assign(y=rng.binomial(1, expit(table["a"])), n=rng.integers(1, 20, 300))
    fit = dcbms.fit(table, family="binomial", weights="n", **forced("a"))
    assert warned(fit, "sampling-weights", "errors='classical'")
    counted = fit.refit(errors="classical")
    assert_as(likeliest(table.loc[table.index.repeat(table["n"])], "binomial", "a"), counted)
    assert counted.warnings == []


@pytest.mark.parametrize("seed", range(6))
def test_overdispersion_is_found_in_small_tables(seed):
    table, rng = normal_table(100, seed=seed)
    table["y"] = rng.poisson(np.exp(1.5 + 0.4 * table["a"]) * rng.gamma(2, 0.5, 100))
    fit = dcbms.fit(table, family="poisson", row_screen="off", **forced("a"))
    assert_as(likeliest(table, "poisson", "a", SANDWICH), fit, 0.02)
    assert fit.summary["dispersion"] == pytest.approx(
        likeliest(table, "poisson", "a").pearson_chi2 / 98
    )
    assert warned(fit.refit(errors="classical"), "fixed-dispersion", "too small")


def test_counts_that_follow_their_family_keep_classical_errors():
    for seed, (rows, level) in enumerate(itertools.product([30, 300, 3000], [-2, 0, 6])):
        table, rng = normal_table(rows, seed=seed)
        table["y"] = rng.poisson(np.exp(level + table["a"]))
        fit = dcbms.fit(table, "y", family="poisson", subsets=2, row_screen="off")
        assert fit.summary["errors"]["kind"] == "classical", (rows, level)


def test_underdispersed_counts_show_a_term_that_poissons_law_would_hide():
    table, rng = normal_table(2000)
    table["y"] = rng.binomial(10, 0.9 * np.exp(0.015 * table["a"]))
    fit = dcbms.fit(table, "y", family="poisson", method="mpm", row_screen="off")
    assert (fit.selected, fit.refit(errors="classical").selected) == (["a"], [])
    assert_as(likeliest(table, "poisson", "a", SANDWICH), fit, 0.02)


def test_a_contingency_table_may_be_saturated():
    table = pd.DataFrame(itertools.product([0, 1], repeat=3), columns=list("abc"))
    table["a:c"] = table["a"] * table["c"]
    eta = table.eval("5 - a + 1.1 * b - c") + 2.5 * table["a:c"]
    table["y"] = np.random.default_rng(0).poisson(np.exp(eta))
    cells = table.drop(columns="a:c")
    saturated = dcbms.fit(cells, family="poisson", **forced("a:b:c"))
    np.testing.assert_allclose(saturated.predict(cells)["prediction"], table["y"])
    assert saturated.warnings == []
    fit = dcbms.fit(cells, "y", family="poisson", method="bic", features=["a:b", "a:c", "b:c"])
    assert {"a", "b", "c", "a:c"} <= set(fit.selected)


@pytest.mark.parametrize("family", ["binomial", "gamma", "negative-binomial"])
def test_with_more_columns_than_rows_the_strong_terms_are_found(family):
    table, rng = normal_table(70, [f"x{i}" for i in range(72)], seed=1)
    eta = (table["x0"] - table["x1"]).to_numpy() * (2 if family == "binomial" else 1)
    table["y"] = draw(family, eta, rng)
    fit = dcbms.fit(table, "y", family=family, row_screen="off", max_terms=3)
    assert {"x0", "x1"} <= set(fit.selected)
    assert serious(fit) == set()
    assert {"x0", "x1"} <= set(fit.refit(method="bic").selected)


def test_overdispersion_that_few_rows_must_show_is_called_rough():
    table, rng = normal_table(14, "abcdefgh")
    table["y"] = rng.poisson(np.exp(5 + table["a"]) * rng.gamma(4, 0.25, 14))
    assert warned(dcbms.fit(table, "y", family="poisson", row_screen="off"), "rough-dispersion")


@pytest.mark.parametrize("fifth", range(2))
def test_correlated_counts_get_a_model_with_nearly_the_full_ones_deviance(fifth):
    terms = ["games", "AB", "R", "H", "triples", "HR", "caught_stealing_base", "AVG", "SLG"]
    table = public("openintro/mlb_players_18").rename(columns={"stolen_bases": "y"})
    table = table[table.index % 5 != fifth]
    fit = dcbms.fit(table, "y", family="poisson", features=[*terms, "position"])
    assert "caught_stealing_base" in fit.selected
    assert len(fit.selected) < len(terms)
    assert fit.summary["in_sample"]["deviance"] < 1.1 * likeliest(
        table, "poisson", terms
    ).deviance / len(table)

"""Directions without information: columns without spread, and terms that separate the rows."""

import numpy as np
import pandas as pd
import pytest
from glms import assert_as, draw, forced, likeliest, limit_samples, normal_table, serious
from helpers import notices, warned, write_parts
from scipy.special import expit

import dcbms

WITH_ZEROS = ["binomial", "poisson", "negative-binomial", "tweedie"]


def shops(family, rows=1500, seed=0):
    table, rng = normal_table(rows, "ab", seed)
    table["shop"] = rng.choice(list("pqr"), rows)
    return table.assign(y=draw(family, 0.5 * table["a"] + (table["shop"] == "q"), rng))


@pytest.mark.parametrize("family", [*WITH_ZEROS, "gamma"])
@pytest.mark.parametrize("empty", [("clay", "oat"), ("sand", "rye")])
def test_a_constant_and_an_empty_cell_are_left_out(family, empty):
    table, rng = normal_table(1500, "a")
    cells = [(soil, crop) for soil in ("clay", "sand") for crop in ("oat", "rye", "soy")]
    cells.remove(empty)
    cell = rng.integers(5, size=1500)
    table[["soil", "crop"]] = np.array(cells)[cell]
    table["ticked"] = np.where(rng.random(1500) < 0.3, 1, np.nan)
    table["y"] = draw(family, 0.5 * table["a"] + cell % 2 + table["ticked"].notna(), rng)
    fit = dcbms.fit(table, family=family, row_screen="off", **forced("a", "ticked", "soil:crop"))
    assert fit.coefficients[["mean", "sd"]].abs().max(axis=None) < 5
    assert serious(fit) == set()
    if family != "negative-binomial":
        columns = pd.get_dummies(cell, drop_first=True).add_prefix("cell")
        columns = columns.assign(a=table["a"], ticked=table["ticked"].notna())
        peer = likeliest(columns.assign(y=table["y"]), family, columns)
        np.testing.assert_allclose(fit.predict(table)["prediction"], peer.mu, rtol=1e-5)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "tweedie"])
def test_a_flag_that_an_update_first_raises(family, tmp_path):
    table, rng = normal_table(3000, "ab")
    table["offer"] = 1 * ((table.index >= 1500) & (rng.random(3000) < 0.3))
    table["y"] = draw(family, 0.5 * table["a"] + table["offer"], rng)
    fit = dcbms.fit(write_parts(table[:1500], tmp_path), "y", family=family, errors="classical")
    fit = fit.update(write_parts(table[1500:], tmp_path, 1, 3)).refit(method="mpm")
    assert_as(likeliest(table, family, ["a", "offer"]), fit, 0.1)


@pytest.mark.parametrize("family", WITH_ZEROS)
@pytest.mark.parametrize("level", ["p", "r"])
@pytest.mark.parametrize("errors", [{}, {"errors": "robust"}, {"cluster_by": "day"}])
def test_a_level_without_events_is_named_and_has_a_wide_error(family, level, errors):
    table = shops(family).assign(day=np.arange(1500) % 100)
    table["y"] *= table["shop"] != level
    settings = {"family": family, "method": "mpm", "features": ["a", "shop"]} | errors
    fit = dcbms.fit(table, "y", **settings)
    assert warned(fit, "separation", f"'shop[{level}]'")
    assert fit.coefficients["sd"]["shop[r]"] > 3
    assert notices(fit.refit(method="bic"), "separation") == notices(fit, "separation")
    # The other rows are predicted as if that level were not there, and as surely.
    others = table[table["shop"] != level]
    found, expected = (f.predict(others) for f in (fit, dcbms.fit(others, "y", **settings)))
    np.testing.assert_allclose(found["prediction"], expected["prediction"], rtol=0.01)
    np.testing.assert_allclose(found["prediction_sd"], expected["prediction_sd"], rtol=0.25)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("errors", ["auto", "classical", "robust"])
def test_complete_separation_names_its_term_alone_and_makes_nothing_exact(errors, weights):
    table, rng = normal_table(200)
    table = table.assign(y=table["a"] > 0, w=rng.uniform(0.5, 1.5, 200))
    fit = dcbms.fit(
        table, "y", family="binomial", features=list("abc"), errors=errors, weights=weights
    )
    assert fit.selected == ["a"]
    assert serious(fit) == {"separation", "possible-leak"}
    assert warned(fit, "separation", "'a' separates")
    assert fit.coefficients["sd"]["a"] > fit.coefficients["mean"]["a"] > 10


def test_terms_that_separate_only_with_all_others_are_not_named():
    table, rng = normal_table(120, [f"x{i}" for i in range(60)])
    table["y"] = rng.binomial(1, expit(2 * table["x0"] - 2 * table["x1"]))
    fit = dcbms.fit(table, "y", family="binomial", method="mpm", max_terms=2)
    assert serious(fit) == set()
    assert_as(likeliest(table, "binomial", ["x0", "x1"]), fit)


def test_a_term_that_is_out_is_not_named_until_a_refit_forces_it_in():
    table, rng = normal_table(3000, "a")
    table["y"] = rng.binomial(1, expit(-2 + table["a"]))
    table["site"] = np.where((table["y"] == 0) & (table.index < 5), "new", "old")
    fit = dcbms.fit(table, "y", family="binomial")
    assert (fit.selected, serious(fit)) == (["a"], set())
    assert warned(fit.refit(always="site"), "separation", "'site[new]'")


@pytest.mark.parametrize(("later", "ends"), [("events", True), ("zeros", False), ("none", False)])
def test_only_events_in_an_update_end_a_separation(later, ends, tmp_path):
    table = shops("binomial", 3000)
    table.loc[(table["shop"] == "r") & ((table.index < 1500) | (later == "zeros")), "y"] = 0
    new = table[1500:].query("shop != 'r'") if later == "none" else table[1500:]
    fit = dcbms.fit(write_parts(table[:1500], tmp_path / "rows"), "y", family="binomial")
    assert warned(fit, "separation")
    fit.save(tmp_path / "fit")
    fit = dcbms.load(tmp_path / "fit").update(write_parts(new, tmp_path / "rows", 1, 3))
    assert warned(fit, "separation") != ends


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("seed", range(3))
def test_rare_levels_that_the_samples_hardly_see(family, seed, monkeypatch):
    """Many have no event in the pilot, where they seem to separate. One truly has none."""
    limit_samples(monkeypatch, 2000)
    table, rng = normal_table(20_000, "a", seed)
    table["stop"] = [f"s{code:02}" for code in np.where(table.index < 400, table.index % 20, 99)]
    table["y"] = draw(family, table["a"] / 2 - 1 + (table["stop"] < "s10"), rng)
    table["y"] *= table["stop"] != "s07"
    fit = dcbms.fit(table, family=family, row_screen="off", **forced("a", "stop"))
    assert not serious(fit)  # since those rows are a thousandth of the table
    assert warned(fit, "separation", "those of 'stop[s07]' all")
    others = table[table["stop"] != "s07"]
    columns = pd.get_dummies(others.drop(columns="y"), drop_first=True)
    peer = likeliest(columns.assign(y=others["y"]), family, columns)
    np.testing.assert_allclose(fit.predict(others)["prediction"], peer.mu, rtol=0.02)

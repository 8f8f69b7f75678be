"""Gamma, Tweedie and negative binomial fits, and the offset in every family."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from glms import PEERS, assert_as, draw, forced, likeliest, normal_table, serious
from helpers import public, warned, write_parts
from scipy.special import softmax

import dcbms
from dcbms.limits import LIMITS
from dcbms.stats.families import FAMILIES

HEALTH = ["lc", "ndisease", "age", "linc"]
CLASSICAL = {"subsets": 1, "row_screen": "off"}


def costs(family):
    table = public("Ecdat/MedExp").rename(columns={"med": "y"})
    return table[table["y"] > 0] if family == "gamma" else table


@pytest.mark.parametrize("family", ["gamma", "tweedie"])
def test_real_costs_are_fitted_and_selected_as_by_statsmodels_deviances(family):
    table = costs(family)
    peer = likeliest(table, family, HEALTH)
    fit = dcbms.fit(table, family=family, **forced(*HEALTH), **CLASSICAL)
    assert_as(peer, fit)
    assert fit.summary["dispersion"] == pytest.approx(peer.scale, 1e-6)
    assert fit.summary["in_sample"]["deviance"] == pytest.approx(peer.deviance / len(table))
    assert fit.sigma is None
    assert f"variance is {peer.scale:.4g} * mean^" in " ".join(repr(fit).split())

    models = np.array(list(itertools.product([False, True], repeat=len(HEALTH))))
    deviances = [likeliest(table, family, np.array(HEALTH)[model]).deviance for model in models]
    scores = -(np.array(deviances) / peer.scale + models.sum(axis=1) * np.log(len(table))) / 2
    search = dcbms.fit(
        table, "y", features=HEALTH, family=family, model_prior="uniform", **CLASSICAL
    )
    np.testing.assert_allclose(
        search.terms["inclusion_probability"], softmax(scores) @ models, atol=1e-3
    )


@pytest.mark.parametrize(("sampled", "within"), [(None, 1e-3), (1500, 0.1)])
def test_alpha_and_the_coefficients_are_estimated_together(sampled, within, monkeypatch, tmp_path):
    table = public("AER/NMES1988").rename(columns={"visits": "y"})
    terms = ["hospital", "chronic", "age", "school"]
    peer = sm.NegativeBinomial(table["y"], sm.add_constant(table[terms]))
    peer = peer.fit(method="newton", maxiter=200, disp=0)
    for limit in "pilot_rows", "fewest_pilot_rows":
        monkeypatch.setattr(LIMITS, limit, 300)
    for limit in ("sample_rows", "fewest_sample_rows") if sampled else ():
        monkeypatch.setattr(LIMITS, limit, sampled)
    fit = dcbms.fit(table, family="negative-binomial", **forced(*terms), **CLASSICAL)
    assert fit.summary["dispersion"] == pytest.approx(peer.params["alpha"], rel=within)
    apart = (fit.coefficients["mean"] - peer.params)[terms] / peer.bse[terms]
    assert apart.abs().max() < within
    fit.save(tmp_path / "fit")
    again = dcbms.load(tmp_path / "fit").refit(method="aic")
    assert again.summary["dispersion"] == fit.summary["dispersion"]


def test_counts_without_excess_spread_get_the_poisson_fit_and_a_note():
    table, rng = normal_table(800)
    table["y"] = rng.binomial(40, 0.1 * np.exp(0.3 * table["a"]))
    fit = dcbms.fit(table, family="negative-binomial", **forced("a"), **CLASSICAL)
    assert fit.summary["dispersion"] == 0
    assert warned(fit, "simpler-family")
    assert_as(likeliest(table, "poisson", "a"), fit)


def test_a_few_zeros_in_a_gamma_target_are_named_with_the_family_that_takes_them():
    table, rng = normal_table(1000)
    table["y"] = rng.gamma(2, np.exp(table["a"])) * (table.index >= 20)
    fit = dcbms.fit(table, "y", family="gamma")
    assert fit.rows["screened"] == 20
    assert warned(fit, "impossible-targets", "family='tweedie'")
    assert serious(fit) == {"impossible-targets"}


@pytest.mark.parametrize("family", ["gamma", "tweedie", "negative-binomial"])
def test_sentinels_go_and_the_real_tail_stays(family):
    table, rng = normal_table(8000)
    table["y"] = FAMILIES[family].simulate(np.exp(1 + 0.5 * table["a"].to_numpy()), rng)
    table.loc[:39, "y"] = 999_999
    fit = dcbms.fit(table, "y", family=family)
    assert fit.rows["used"] == 7960
    clean = dcbms.fit(table[40:], "y", family=family, row_screen="off")
    np.testing.assert_allclose(fit.coefficients["mean"], clean.coefficients["mean"], atol=1e-4)


@pytest.mark.parametrize("family", PEERS)
def test_an_offset_is_statsmodels_in_fits_predictions_and_draws(family, tmp_path):
    table, rng = normal_table(1200, ["a", "b", "known"])
    table["known"] *= 0.5
    table["y"] = draw(family, 0.5 * table["a"] + table["known"], rng)
    peer = likeliest(table, family, "ab", offset=table["known"])
    settings = {"family": family, "offset": "known", "errors": "classical"}
    fit = dcbms.fit(table, **forced("a", "b"), **settings)
    assert_as(peer, fit)
    found = fit.predict(table.assign(known=table["known"].mask(table.index == 0)))
    assert found["prediction"].isna().tolist() == [True] + [False] * 1199
    np.testing.assert_allclose(found["prediction"][1:], peer.mu[1:], atol=1e-6)
    np.testing.assert_allclose(found["residual"][1:], peer.resid_response[1:], atol=1e-6)
    drawn = fit.draws(2000, data=table[:3]).iloc[:, -3:].mean()
    np.testing.assert_allclose(drawn, peer.mu[:3], atol=0.05)
    with pytest.raises(dcbms.DcbmsError, match="no column 'known'"):
        fit.predict(table.drop(columns="known"))

    first = dcbms.fit(write_parts(table[:1000], tmp_path), "y", **settings)
    assert first.terms.index.tolist() == ["a", "b"]
    assert_as(
        peer, first.update(write_parts(table[1000:], tmp_path, 1, 3)).refit(**forced("a", "b")), 0.1
    )


def test_an_offset_is_on_the_scale_of_a_logged_target():
    table, rng = normal_table(500)
    table["area"] = rng.lognormal(4, 1, 500)
    table["y"] = table["area"] * np.exp(table["a"] + rng.normal(0, 0.01, 500))
    fit = dcbms.fit(table, "log(y)", offset="log(area)")
    assert fit.selected == ["a"]
    np.testing.assert_allclose(fit.predict(table)["prediction"], table["y"], rtol=0.05)


@pytest.mark.parametrize("family", ["poisson", "negative-binomial", "gamma", "tweedie"])
def test_an_exposure_is_the_offset_of_its_logarithm(family):
    table, rng = normal_table(1000)
    table["years"] = rng.uniform(0.1, 2, 1000)
    table["y"] = FAMILIES[family].simulate(
        (table["years"] * np.exp(table["a"] / 2)).to_numpy(), rng
    )
    by_exposure = dcbms.fit(table, "y", family=family, exposure="years")
    by_offset = dcbms.fit(table, "y", family=family, offset="log(years)")
    assert by_exposure.rows["used"] == by_offset.rows["used"] == 1000
    np.testing.assert_allclose(
        *(fit.coefficients[["mean", "sd"]] for fit in (by_exposure, by_offset)), rtol=1e-6
    )


@pytest.mark.parametrize("family", ["gamma", "tweedie", "poisson"])
@pytest.mark.parametrize("seed", range(2))
def test_the_largest_real_bills_get_no_subset_rejected(family, seed):
    table = costs(family)
    fit = dcbms.fit(table, family=family, seed=seed, **forced(*HEALTH))
    assert fit.rows["used"] == len(table)
    expected = likeliest(table, family, HEALTH).fittedvalues
    np.testing.assert_allclose(fit.predict(table)["prediction"], expected, rtol=1e-4)


@pytest.mark.parametrize("family", ["gamma", "tweedie", "negative-binomial"])
def test_damage_that_hides_among_the_large_means_is_outvoted(family):
    table, rng = normal_table(20_000)
    mean = np.exp(4 + 1.5 * table["a"])
    table["y"] = FAMILIES[family].simulate(mean.to_numpy(), rng)
    damaged = (table["a"] + 1.5).abs().nsmallest(4).index
    table.loc[damaged, "y"] = (1000 * mean[damaged]).round()
    assert table.loc[damaged, "y"].max() < table["y"].max()
    fit = dcbms.fit(table, "y", family=family)
    np.testing.assert_allclose(fit.predict(table)["prediction"], mean, rtol=0.08)

"""A fit's shares, path, essential terms and alternatives, against direct fits and planted truth."""

from functools import cache
from itertools import combinations
from math import comb

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from glms import PEERS, draw, limit_samples, normal_table, serious
from helpers import ROOT, public, shops, simulated, write_parts

import dcbms
from dcbms.limits import LIMITS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CLASSICAL = {"subsets": 1, "row_screen": "off"}


def r_squared_in(table, peer, **options):
    """The share of the deviance that some terms explain, by statsmodels."""

    @cache
    def deviance(terms):
        columns = pd.get_dummies(table[sorted(terms)].assign(one=1), drop_first=True).astype(float)
        return sm.GLM(table["y"].astype(float), columns, peer, **options).fit().deviance

    return lambda terms: 1 - deviance(frozenset(terms)) / deviance(frozenset())


def direct_shares(terms, r_squared):
    def share(term):
        others = [other for other in terms if other != term]
        models = [some for size in range(len(terms)) for some in combinations(others, size)]
        gains = [(r_squared([*m, term]) - r_squared(m)) / comb(len(others), len(m)) for m in models]
        return sum(gains) / len(terms)

    return pd.Series({term: share(term) for term in terms})


def assert_near_direct_fits(fit, r_squared, within=0.05):
    """Shares are within this part of their sum, and the path within twice that."""
    direct = direct_shares(fit.selected, r_squared)
    assert len(direct) > 1
    found = fit.terms["importance"][direct.index]
    np.testing.assert_allclose(found, direct, atol=within * direct.sum())
    path = fit.path
    np.testing.assert_allclose(
        path["r_squared"], path["terms"].map(r_squared), atol=2 * within * direct.sum()
    )


def test_a_linear_fits_shares_and_path_are_those_of_direct_fits():
    features = ["wt", "hp", "qsec", "disp", "am", "cyl"]
    table = public("datasets/mtcars").rename(columns={"mpg": "y"}).astype({"cyl": str})
    weights = np.linspace(0.5, 2, len(table))
    fit = dcbms.fit(
        table.assign(w=weights), "y", features=features, weights="w", method="aic", **CLASSICAL
    )
    r_squared = r_squared_in(table, PEERS["gaussian"], var_weights=weights)
    assert_near_direct_fits(fit, r_squared, within=1e-9)
    assert (fit.terms["importance"].drop(fit.selected) == 0).all()
    assert fit.path.index.tolist() == list(range(len(fit.selected) + 1))
    for size, terms in fit.path["terms"].items():
        assert set(terms) == set(max(combinations(features, size), key=r_squared))


def skewed(family, rows, seed=0):
    """Two correlated numbers, a long tail that predicts its rows all but surely, and levels."""
    table, rng = normal_table(rows, "ab", seed)
    table["b"] += table["a"]
    table["tail"] = np.minimum(rng.exponential(size=rows) ** 2, 12)
    table["kind"] = rng.choice(list("pqrs"), rows, p=[0.6, 0.25, 0.13, 0.02])
    table["known"] = rng.normal(0, 0.4, rows)
    eta = (
        0.5 * table["a"]
        - 0.3 * table["b"]
        + table["kind"].map({"p": 0, "q": 0.4, "r": -0.4, "s": 1})
    )
    eta += table["known"] + (table["tail"] - 2) * (1 if family == "binomial" else 0.15)
    return table.assign(y=draw(family, eta * (2 if family == "binomial" else 1), rng))


@pytest.mark.parametrize("route", ["whole", "sampled", "updated"])
@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "tweedie", "negative-binomial"])
def test_every_family_is_near_direct_fits(family, route, monkeypatch, tmp_path):
    table, settings = skewed(family, 12_000), {"family": family, "offset": "known"}
    if route == "sampled":
        limit_samples(monkeypatch, 4000)
    if route == "updated":  # which brings a new level
        early = (table.index < 5000) & (table["kind"] != "s")
        dcbms.fit(write_parts(table[early], tmp_path / "t", 1), "y", **settings).save(
            tmp_path / "f"
        )
        fit = dcbms.load(tmp_path / "f").update(write_parts(table[~early], tmp_path / "t", 1, 1))
    else:
        fit = dcbms.fit(table, "y", **settings)
    peer = PEERS.get(family) or sm.families.NegativeBinomial(alpha=fit.summary["dispersion"] + 1e-9)
    assert_near_direct_fits(fit, r_squared_in(table, peer, offset=table["known"]))
    spread = table["tail"].std() * fit.coefficients["mean"]["tail"]
    assert fit.terms["effect"]["tail"] == pytest.approx(spread, rel=0.05)

    fit.save(tmp_path / "stored")
    stored = dcbms.load(tmp_path / "stored")
    pd.testing.assert_frame_equal(stored.terms, fit.terms)
    pd.testing.assert_frame_equal(stored.path, fit.path)
    assert stored.refit(method="smallest").selected == sorted(fit.essential, key=list(table).index)


@pytest.mark.parametrize(
    "folder", ["format-1/fit", *(f"format-2/{name}" for name in ("linear", "binomial", "poisson"))]
)
def test_fits_of_earlier_releases_gain_it_all(folder, tmp_path):
    fit = dcbms.load(ROOT / "tests/fixtures" / folder)
    metrics = fit.summary["in_sample"] or fit.summary["held_out"]
    explained = metrics.get("r_squared") or metrics["deviance_explained"]
    assert fit.terms["importance"].sum() == pytest.approx(explained, abs=0.02)
    assert fit.path["r_squared"].iloc[-1] == pytest.approx(explained, abs=0.02)
    assert set() < set(fit.essential) <= set(fit.selected)
    assert list(fit.alternatives) == ["terms", "probability", "least_correlation"]
    small = fit.refit(method="smallest", tolerance=0.3)
    assert set(small.selected) == set(fit.refit(tolerance=0.3).essential)

    small.save(tmp_path / "fit")
    for each in fit, dcbms.load(tmp_path / "fit"):
        assert ("figures are rough" in " ".join(repr(each).split())) == (fit.sigma is None)
        assert {"shares", "path"} <= set(each.plots())


def test_shares_are_of_the_selected_model_wherever_the_scans_ended():
    """Here they end at a model with a further term, which separates the rows as the first does."""
    table = public("COUNT/medpar")
    fit = dcbms.fit(table, "type1", family="binomial")
    assert fit.selected == ["type"]
    assert fit.terms["importance"]["type"] > 0.999

    table = skewed("binomial", 4000).drop(columns="known")
    lifted = dcbms.fit(table, "y", family="binomial", max_terms=1).refit(max_terms=None)
    assert_near_direct_fits(lifted, r_squared_in(table, PEERS["binomial"]))


def fading(rows=40_000):
    """Each feature has half the effect of the one before, and all are certain."""
    table, rng = normal_table(rows, "abcdef")
    return table.assign(y=table @ 0.5 ** np.arange(6) + rng.normal(size=rows))


@pytest.mark.parametrize("combine", ["pooled", "model", "estimate"])
@pytest.mark.parametrize(("tolerance", "kept"), [(0, 6), (0.01, 4), (0.05, 3), (0.3, 1)])
def test_smallest_is_the_first_model_within_the_tolerance(tolerance, kept, combine):
    fit = dcbms.fit(fading(), "y", tolerance=tolerance, combine=combine, subsets=3)
    path = fit.path
    assert len(fit.selected) == 6
    within = (path["rmse"] <= (1 + tolerance) * path["rmse"][6]) & (
        path["r_squared"] >= (1 - tolerance) * path["r_squared"][6]
    )
    assert fit.essential == path["terms"][within.idxmax()] == list("abcdef"[:kept])

    small = fit.refit(method="smallest")
    assert small.selected == small.essential == fit.essential
    assert small.summary["reduced_from"] == fit.selected
    assert (small.coefficients["mean"][list("abcdef"[kept:])] == 0).all()
    assert small.summary["held_out"]["rmse"] == pytest.approx(path["held_out_rmse"][kept], rel=1e-4)
    pd.testing.assert_frame_equal(small.path, path)
    assert repr(small).split(":")[0] == repr(fit).split(":")[0]
    assert small.predict(fading(5)[small.selected])["prediction"].notna().all()


def test_held_out_errors_are_those_of_fits_without_each_subset():
    table = shops(400).assign(fold=np.arange(400) % 5)
    path = dcbms.fit(table, "y", split_by="fold", row_screen="off").path
    assert len(path) == 4
    for terms, found in zip(path["terms"], path["held_out_rmse"], strict=True):
        columns = pd.get_dummies(table[terms].assign(one=1), drop_first=True).astype(float)
        squares = 0
        for fold in range(5):
            own = table["fold"] == fold
            predicted = sm.OLS(table["y"][~own], columns[~own]).fit().predict(columns[own])
            squares += ((table["y"][own] - predicted) ** 2).sum()
        assert found == pytest.approx(np.sqrt(squares / 400), rel=1e-9)
    assert dcbms.fit(table, "y", **CLASSICAL).path["held_out_rmse"].isna().all()


def test_forced_terms_are_in_every_size_and_in_the_smallest_model():
    fit = dcbms.fit(simulated(), "y", always=["x2"], method="smallest", tolerance=0.9)
    assert fit.path["terms"].tolist() == [
        ["x2"],
        ["x1", "x2"],
        ["x1", "x2", "x4"],
        ["x1", "x2", "x4", "x7"],
    ]
    assert "x2" in fit.selected


def test_a_number_and_its_curve_are_one_and_an_interaction_follows_its_parts():
    table, rng = normal_table(20_000, "abc")
    table["y"] = table["a"] ** 2 + table["b"] * table["c"] / 2 + rng.normal(size=len(table))
    fit = dcbms.fit(table, "y", features=["*", "b:c"], curves=True)
    shares = fit.terms["importance"]
    np.testing.assert_allclose(
        shares[["a", "spline(a)", "b", "b:c"]], [2 / 3.25, 0, 0, 0.25 / 3.25], atol=0.02
    )
    assert fit.essential[:3] == ["a", "spline(a)", "b:c"]
    assert fit.path["terms"][1] == ["a", "spline(a)"]
    assert fit.path.index[-1] == 4
    assert not any("b:c" in terms for terms in fit.path["terms"][:3])
    for name, figure in fit.plots().items():
        labels = [label.get_text() for axes in figure.axes for label in axes.get_yticklabels()]
        assert "spline" not in " ".join([name, *labels])


def test_a_very_close_fit_needs_its_faint_terms_and_an_exact_one_no_others():
    table, rng = normal_table(5000, "abcd")
    signal = 1e6 * table["a"] + 0.01 * table["b"]
    assert dcbms.fit(table.assign(y=signal + rng.normal(0, 1e-3, 5000)), "y").essential == [
        "a",
        "b",
    ]
    assert dcbms.fit(table.assign(y=table["a"] - 2 * table["c"]), "y").essential == ["c", "a"]


def test_a_decoy_is_on_the_path_but_a_term_that_only_chance_favours_is_never_essential():
    table, rng = normal_table(1500, "abc")
    table["c"] += table["a"] + table["b"]
    table["y"] = 0.3 * (table["a"] + table["b"]) + rng.normal(size=1500)
    table["code"] = rng.integers(400, size=1500).astype(str)
    table["code"] = "c" + table["code"]
    fit = dcbms.fit(table, "y")
    assert fit.path["terms"].tolist() == [[], ["c"], ["a", "b"]]
    classical = dcbms.fit(table, "y", **CLASSICAL)
    assert classical.path["terms"][1] == ["code"]
    assert sorted(classical.essential) == sorted(fit.essential) == ["a", "b"]

    # Among forty shops, some trait explains more by chance than a real but weak feature does.
    table, rng = normal_table(6000, "a")
    shop = rng.integers(40, size=6000)
    noise, traits = rng.normal(size=40), rng.normal(size=(5, 40))
    table["trait"], table["shop"] = traits[np.abs(traits @ noise).argmax()][shop], shop
    table["y"] = 0.15 * table["a"] + noise[shop] + rng.normal(size=6000)
    assert table.corr()["y"]["trait"] ** 2 > table.corr()["y"]["a"] ** 2
    fit = dcbms.fit(table, "y", cluster_by="shop", method="smallest")
    assert fit.path["terms"].tolist() == [[], ["a"]]
    assert fit.selected == ["a"]


def test_rejected_subsets_have_no_part_in_the_shares():
    table = shops(6000).assign(day=np.arange(6000) % 10)
    damaged = table.assign(y=table["y"].mask(table["day"] == 3, 50 * table["noise"]))
    clean = dcbms.fit(table[table["day"] != 3], "y", exclude="day").terms["importance"]
    for combine in "pooled", "model":
        fit = dcbms.fit(damaged, "y", split_by="day", row_screen="off", combine=combine)
        pd.testing.assert_series_equal(fit.terms["importance"], clean)


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(LIMITS, "quick_enumeration_cost", 0)
    monkeypatch.setattr(LIMITS, "path_work", 8e-4)
    fit = dcbms.fit(fading(), "y", search="sample")
    *searched, last = fit.path.index
    assert (last, len(fit.essential)) == (6, 6)
    assert searched == list(range(len(searched)))
    assert f"search for fewer terms stopped at {searched[-1]}," in " ".join(repr(fit).split())


def twins(seed, family="gaussian"):
    table, rng = normal_table(2000, "abcdxyz", seed)
    table[list("abcd")] = 0.02 * table[list("abcd")] + rng.normal(size=(2000, 1))
    return table.assign(target=draw(family, 0.5 * table["a"] + table["x"], rng))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_one_of_some_near_twins_is_selected_and_their_set_is_named(family):
    split = covered = 0
    for seed in range(12):
        table = twins(seed, family)
        fit = dcbms.fit(table, "target", family=family)
        [(terms, probability, correlation)] = fit.alternatives.itertuples(index=False)
        assert set(terms) <= set("abcd")
        models = fit.models
        has_any = models["terms"].map(set(terms).intersection).astype(bool)
        assert probability == pytest.approx(models["probability"][has_any].sum(), abs=1e-6)
        assert probability >= 0.95
        assert correlation == pytest.approx(table[terms].corr().min(axis=None), abs=1e-3)
        inclusion = fit.terms["inclusion_probability"][terms]
        assert set(fit.selected) & set("abcd") == {inclusion.idxmax()}
        assert f"; {terms[0]} is selected." in " ".join(repr(fit).split())
        if inclusion.max() < 0.5:  # the median model, and a classical fit, keep to the textbook
            split += 1
            assert not set(fit.refit(method="mpm").selected) & set("abcd")
            assert not set(dcbms.fit(table, "target", family=family, **CLASSICAL).selected) & set(
                "abcd"
            )
        covered += "a" in terms
    assert split >= 6
    assert covered >= 11


def test_twins_are_found_among_too_many_models_to_list():
    table = twins(1).join(normal_table(2000, [f"n{i}" for i in range(60)], seed=9)[0])
    fit = dcbms.fit(table, "target", model_prior="uniform")
    assert fit.models["probability"].sum() < 0.9
    [terms] = fit.alternatives["terms"]
    assert "a" in terms
    assert set(terms) <= set("abcd")
    assert terms[0] in fit.selected


def test_correlated_noise_and_unrelated_doubts_form_no_set():
    table, rng = normal_table(60, [f"x{i}" for i in range(14)])
    table.iloc[:, :7] += 3 * rng.normal(size=(60, 1))
    table["y"] = rng.normal(size=60)
    for prior in "beta-binomial", "uniform", 10:
        fit = dcbms.fit(table, "y", model_prior=prior)
        assert fit.alternatives.empty
    assert fit.terms["inclusion_probability"][:7].sum() > 1


@pytest.mark.parametrize("family", ["binomial", "auto"])
@pytest.mark.parametrize("kind", ["amount", "status", "gap"])
def test_a_term_that_nearly_gives_a_yes_or_no_away_is_named_and_leads(kind, family):
    table, rng = normal_table(6000)
    table["y"] = draw("binomial", 1.5 * table["a"] - table["b"] - 1, rng)
    assert "possible-leak" not in serious(dcbms.fit(table, "y", family=family))
    told = (table["y"] == 1) & (rng.random(6000) < 0.93)
    table["after"] = {
        "amount": told * rng.uniform(50, 200, 6000),
        "status": np.where(told, "closed", "open"),
        "gap": table["c"].mask(told),
    }[kind]
    fit = dcbms.fit(table.drop(columns="c"), "y", family=family, row_screen="off")
    [text] = [each["text"] for each in fit.summary["notices"] if each["code"] == "possible-leak"]
    assert text.startswith("'after' is a possible leak")
    assert fit.essential[0] == fit.terms["effect"].idxmax() == "after"

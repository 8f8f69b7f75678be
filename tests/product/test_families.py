"""Logistic and Poisson fits, against statsmodels and enumeration by maximum likelihood."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from glms import PEERS, assert_as, forced, likeliest
from helpers import TRUE, assert_same_fit, public, simulated, warned, write_parts
from scipy.special import expit, softmax
from sklearn.metrics import log_loss, roc_auc_score

import dcbms
from dcbms.cli import main
from dcbms.limits import LIMITS
from dcbms.stats.arrowhead import Arrowhead
from dcbms.stats.combine.median import median_of_fits
from dcbms.stats.families import FAMILIES

COUNTING = ["binomial", "poisson"]
FEATURES = ["a", "b", "c", "d"]


def events(family, rows=1500, seed=0, offset=-1.0):
    """`a` is strong, `b` is a weak flag, `c` is weak and skewed, and `d` is noise."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"a": rng.normal(size=rows), "b": 1.0 * (rng.random(rows) < 0.2)})
    table = table.assign(c=rng.exponential(size=rows), d=rng.normal(size=rows))
    weak = 3 / (rows * np.exp(offset)) ** 0.5
    eta = offset + 0.8 * table["a"] + 2.5 * weak * table["b"] + weak * table["c"]
    draw = rng.binomial(1, expit(eta)) if family == "binomial" else rng.poisson(np.exp(eta))
    return table.assign(y=draw)


def enumerated(table, family, terms=FEATURES):
    models = np.array(list(itertools.product([False, True], repeat=len(terms))))
    scores = [likeliest(table, family, np.array(terms)[model]).llf for model in models]
    return softmax(scores - models.sum(axis=1) * np.log(len(table)) / 2) @ models


FULL = forced(*FEATURES)


@pytest.mark.parametrize("family", COUNTING)
def test_probabilities_are_those_of_every_models_maximum(family):
    table = events(family)
    fit = dcbms.fit(table, target="y", family=family, model_prior="uniform")
    np.testing.assert_allclose(
        fit.terms["inclusion_probability"], enumerated(table, family), atol=1e-3
    )
    best = fit.selected
    assert_as(
        likeliest(table, family, best),
        dcbms.fit(table, target="y", family=family, method="mpm", model_prior="uniform"),
    )
    assert fit.warnings == []


@pytest.mark.parametrize("family", COUNTING)
@pytest.mark.parametrize("kind", ["sorted", "rare"])
def test_a_table_too_large_for_the_sample(family, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(LIMITS, "fewest_sample_rows", 4000)
    monkeypatch.setattr(LIMITS, "sample_rows", 4000)
    monkeypatch.setattr(LIMITS, "small_table_rows", 0)
    monkeypatch.setattr(LIMITS, "pilot_rows", 2000)
    table = events(family, 30_000, 1, -6.5 if kind == "rare" else -1).sort_values("y")
    folder, terms = write_parts(table, tmp_path, 1), ["a", "b", "c"]
    full = dcbms.fit(folder, family=family, **FULL)
    assert full.rows["used"] == 30_000
    assert_as(likeliest(table, family, FEATURES), full, 1e-3)
    fit = dcbms.fit(folder, target="y", family=family, model_prior="uniform", features=terms)
    np.testing.assert_allclose(
        fit.terms["inclusion_probability"], enumerated(table, family, terms), atol=0.02
    )


def test_trials_exposure_and_weights():
    rng, table = np.random.default_rng(0), events("poisson")
    table = table.assign(n=rng.integers(1, 30, 1500), w=rng.uniform(0.5, 1.5, 1500))
    counts = table.assign(y=rng.poisson(table["n"] * np.exp(table["a"] - 1)))
    fit = dcbms.fit(counts, family="poisson", exposure="n", weights="w", errors="classical", **FULL)
    peer = likeliest(counts, "poisson", FEATURES, exposure=counts["n"], var_weights=counts["w"])
    assert_as(peer, fit)
    np.testing.assert_allclose(fit.predict(counts)["prediction"], peer.mu, rtol=1e-7)
    with pytest.raises(dcbms.DcbmsError, match="no column 'n'"):
        fit.predict(counts.drop(columns="n"))
    successes = table.assign(y=rng.binomial(table["n"], expit(table["a"])))
    fit = dcbms.fit(successes, family="binomial", trials="n", **FULL)
    peer = likeliest(successes.eval("y = y / n"), "binomial", FEATURES, var_weights=table["n"])
    assert_as(peer, fit)
    np.testing.assert_allclose(fit.predict(successes)["residual"], peer.resid_response, atol=1e-7)
    assert fit.predict(table[FEATURES])["prediction"].notna().all()


def test_predictions_figures_and_ratios_of_a_text_target(tmp_path):
    table = events("binomial")
    words, peer = (
        table.assign(y=np.where(table["y"], "churned", "stayed")),
        likeliest(table, "binomial", FEATURES),
    )
    dcbms.fit(words, positive="churned", **FULL).save(tmp_path / "fit")
    fit = dcbms.load(tmp_path / "fit")
    found, expected = fit.predict(words, 0.9), peer.get_prediction().summary_frame(0.1)
    np.testing.assert_allclose(
        found[["prediction", "prediction_sd", "lower", "upper"]], expected, rtol=1e-5
    )
    np.testing.assert_allclose(found["residual"], peer.resid_response, atol=1e-7)
    np.testing.assert_allclose(
        fit.coefficients["odds_ratio"][FEATURES], np.exp(peer.params[FEATURES])
    )
    figures = fit.summary["in_sample"]
    assert figures["auc"] == pytest.approx(roc_auc_score(table["y"], peer.mu))
    assert figures["log_loss"] == pytest.approx(log_loss(table["y"], peer.mu))
    draws = fit.draws(2000, data=words[:2])
    np.testing.assert_allclose(draws.iloc[:, -2:].std(), found["prediction_sd"][:2], rtol=0.05)
    assert "sigma" not in draws
    assert dcbms.fit(words, **FULL).coefficients["mean"]["a"] == pytest.approx(-peer.params["a"])
    fit.report(tmp_path / "report.html")
    assert "calibration" in fit.plots()


@pytest.mark.parametrize("family", COUNTING)
def test_clustered_errors_are_statsmodels(family):
    table = events(family).assign(shop=np.arange(1500) % 50)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": table["shop"]}}
    assert_as(
        likeliest(table, family, FEATURES, fitting=clustered),
        dcbms.fit(table, family=family, cluster_by="shop", **FULL),
    )


def test_overdispersed_counts_get_a_sandwich_by_default():
    table, rng = events("poisson", 4000, offset=2), np.random.default_rng(1)
    table["y"] = rng.poisson(np.exp(2 + 0.5 * table["a"]) * rng.gamma(1, size=4000))
    fit = dcbms.fit(table, target="y", family="poisson")
    assert (fit.selected, fit.rows["used"], fit.summary["errors"]["kind"]) == (
        ["a"],
        4000,
        "robust",
    )
    assert len(fit.refit(errors="classical").selected) > 1


@pytest.mark.parametrize("family", COUNTING)
def test_a_level_with_one_outcome_is_selected_named_and_finite(family):
    table = events(family).assign(plan=lambda t: np.where(t.index < 150, "trial", "paid"))
    fit = dcbms.fit(
        table.assign(y=table["y"] * (table["plan"] == "paid")), target="y", family=family
    )
    assert "plan" in fit.selected
    assert warned(fit, "separation", "'plan'")
    assert -25 < fit.coefficients["mean"]["plan[trial]"] < -5
    assert fit.predict(table[:150])["prediction"].max() < 0.01
    assert "plan" in fit.refit(method="bic").selected


def test_a_term_that_nearly_separates_keeps_its_evidence():
    table = public("AER/HMDA")[["deny", "insurance", "selfemp", "single", "pirat"]]
    table = table.rename(columns={"deny": "y"}).replace({"yes": 1, "no": 0}).astype(float)
    fit = dcbms.fit(table, target="y", family="binomial", model_prior="uniform", row_screen="off")
    expected = enumerated(table, "binomial", table.columns[1:])
    np.testing.assert_allclose(fit.terms["inclusion_probability"], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("family", "column", "value"),
    [
        *(("binomial", "y", value) for value in (9, -1)),
        *(("poisson", "y", value) for value in (9999, -1)),
        *((family, "a", value) for family in COUNTING for value in (-999, 1e300)),
    ],
)
def test_damage_is_screened(family, column, value):
    table = events(family).astype(float)
    table.loc[:29, column] = value
    fit = dcbms.fit(table, family=family, **FULL)
    assert fit.rows["screened"] == 30
    assert_as(likeliest(table[30:], family, FEATURES), fit)


def test_far_values_that_the_outcome_follows_stay():
    table = events("binomial")
    table.loc[:29, ["a", "y"]] = 200, 1
    assert dcbms.fit(table, family="binomial", **FULL).rows["used"] == 1500


def test_flipped_batches_are_outvoted():
    table = events("binomial", 12_000).assign(day=np.arange(12_000) % 20)
    flipped = table.assign(y=table["y"].mask(table["day"] < 3, 1 - table["y"]))
    fit = dcbms.fit(flipped, family="binomial", split_by="day", **FULL)
    assert fit.groups.query("rejected").index.tolist() == ["0", "1", "2"]
    assert_as(likeliest(table.query("day >= 3"), "binomial", FEATURES), fit)


def test_a_refit_near_even_odds_is_accurate_and_not_called_stale():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=1000), "b": rng.normal(size=1000)})
    table["y"] = rng.random(1000) < 1 / (1 + np.exp(-0.5 * table["a"]))
    refit = dcbms.fit(table, "y", family="binomial").refit(exclude=["a"], method="bic")
    intercept = refit.coefficients.loc["Intercept"]
    odds = table["y"].sum() / (~table["y"]).sum()
    assert intercept["mean"] == pytest.approx(np.log(odds), abs=intercept["sd"] / 4)
    assert not warned(refit, "stale-expansion")


def test_refit_and_update_rest_on_the_expansion_and_warn_when_it_is_far(tmp_path):
    table = events("poisson", 6000)
    first = dcbms.fit(write_parts(table[:4000], tmp_path), target="y", family="poisson")
    near = first.refit(exclude=["d"], method="bic", always=["a", "b", "c"])
    assert_as(likeliest(table[:4000], "poisson", ["a", "b", "c"]), near, 0.03)
    assert (near.warnings, "expansion" in repr(near)) == ([], True)
    assert warned(first.refit(exclude=["a"]), "stale-expansion")
    updated = first.update(write_parts(table[4000:], tmp_path, 1, 3))
    assert_as(likeliest(table, "poisson", FEATURES), updated.refit(**FULL), 0.05)
    assert_same_fit(updated, dcbms.fit(tmp_path, target="y", family="poisson"), 0.02)
    assert warned(
        updated.update(write_parts(events("poisson", 6000, 1, 0), tmp_path, 1, 4)),
        "stale-expansion",
    )


def test_steps_that_do_not_settle_warn_and_fail_the_gate(monkeypatch, tmp_path):
    monkeypatch.setattr(LIMITS, "irls_scans", 1)
    monkeypatch.setattr(LIMITS, "pilot_rows", 100)
    assert warned(dcbms.fit(events("poisson"), family="poisson", **FULL), "irls-not-converged")
    with pytest.raises(dcbms.DcbmsError, match="did not settle"):
        dcbms.fit(events("poisson"), family="poisson", require_converged=True, **FULL)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"family": "binomial", "target": "c"}, "two values.*`trials`"),
        ({"family": "poisson", "target": "d"}, "numbers from 0"),
        ({"family": "gamma"}, "above 0.*such as 0. family='tweedie' takes zeros"),
        ({"family": "tweedie", "tweedie_power": 2}, "above 0 if `tweedie_power` is 2"),
        ({"family": "tweedie", "tweedie_power": 2.5}, "`tweedie_power` cannot be 2.5"),
        ({"family": "gamma", "tweedie_power": 1.2}, "needs family='tweedie'"),
        ({"family": "gamma", "positive": 1}, "needs family='binomial'"),
        ({"family": "negative-binomial", "prior": "jzs"}, "takes only prior='auto'"),
        ({"offset": "word"}, "`offset` must be a numeric column"),
        ({"offset": "y"}, "cannot also be the `offset`"),
        ({"family": "poisson", "target": "log(y)"}, "logarithm of its own"),
        ({"family": "binomial", "positive": 2}, "values of 'y' are '0', '1'"),
        ({"family": "binomial", "method": "spike-slab"}, "takes only method="),
        ({"family": "poisson", "combine": "model"}, "takes only combine='pooled'"),
        ({"family": "poisson", "prior": "jzs"}, "takes only prior='auto'"),
        ({"target": "word", "prior": "jzs"}, "takes only prior='auto'"),
        ({"exposure": "c"}, "needs family='poisson'"),
    ],
)
def test_what_a_family_cannot_do_is_refused_by_name(settings, message):
    table = events("binomial").assign(word=lambda t: np.where(t["y"], "yes", "no"))
    with pytest.raises(dcbms.DcbmsError, match=message):
        dcbms.fit(table, **{"target": "y", "features": ["a"]} | settings)


def test_a_numeric_yes_or_no_target_keeps_its_line_and_gets_a_hint():
    fit = dcbms.fit(events("binomial"), target="y")
    assert fit.summary["family"] == "gaussian"
    assert warned(fit, "binary-target")
    assert not warned(dcbms.fit(events("binomial"), target="y", family="gaussian"), "binary-target")


@pytest.mark.parametrize("family", FAMILIES)
def test_simulated_tables_have_their_truth(family):
    assert dcbms.fit(simulated(family=family), target="y", family=family).selected == TRUE


@pytest.mark.parametrize("tenths", [2, 5, 6])
@pytest.mark.parametrize("settings", [{"family": "binomial"}, {"weights": "w"}])
def test_gaps_are_counted_in_rows_and_not_by_weight(tenths, settings):
    table = events("binomial").assign(d=lambda t: t["d"].mask(t.index % 10 < tenths))
    table["w"] = 1 + table.index % 10
    table["kind"] = np.where(table.index % 15 == 0, None, np.where(table.index % 2, "a", "b"))
    fit = dcbms.fit(table, target="y", features=["d", "kind"], row_screen="off", **settings)
    assert warned(fit, "filled-values", f"'d' {150 * tenths}, 'kind' 100.")


@pytest.mark.parametrize("unit", [2e-5, -2e-5, 1e-9, -1e-9])
def test_a_ratio_beyond_the_range_of_floats_is_printed_for_a_smaller_unit(unit):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": unit * rng.normal(size=2000), "y": rng.poisson(2, 2000)})
    fit = dcbms.fit(table, target="y", family="poisson", always="x")
    assert fit.coefficients.loc["x", "sd"] > 700
    *_, row = [line for line in repr(fit).splitlines() if line.split()[:1] == ["x"]]
    ratio, _, step, lower, _, upper = row.split()[-6:]
    exponents = fit.coefficients.loc["x", ["mean", "lower", "upper"]].astype(float) * float(step)
    assert abs(unit) / 10 < float(step) < 3 * abs(unit)
    np.testing.assert_allclose([*map(float, [ratio, lower, upper])], np.exp(exponents), rtol=1e-3)


def test_so_is_the_ratio_of_an_intercept_far_from_the_rows():
    rng = np.random.default_rng(0)
    year = rng.integers(2015, 2025, 2000)
    table = pd.DataFrame({"year": year, "y": rng.poisson(np.exp(0.5 * (year - 2020)))})
    fit = dcbms.fit(table, target="y", family="poisson")
    exponent = repr(fit).split("exp(")[1].split(")")[0]
    assert float(exponent) == pytest.approx(fit.coefficients["mean"]["Intercept"], rel=1e-3)


@pytest.mark.parametrize("family", COUNTING)
def test_held_out_figures_are_those_of_fits_without_each_subset(family):
    table = events(family, 600).assign(fold=np.arange(600) % 6)
    summary = dcbms.fit(table, family=family, split_by="fold", **FULL).summary
    design, means = table[FEATURES].assign(Intercept=1.0), pd.Series(0.0, table.index)
    for fold, own in design.groupby(table["fold"]):
        means[own.index] = likeliest(table[table["fold"] != fold], family, FEATURES).predict(own)
    loss, expected = "deviance", PEERS[family].deviance(table["y"], means) / 600
    if family == "binomial":
        loss, expected = "log_loss", log_loss(table["y"], means)
        assert summary["held_out"]["auc"] == pytest.approx(roc_auc_score(table["y"], means), 1e-3)
    optimism = expected - summary["in_sample"][loss]
    assert summary["held_out"][loss] == pytest.approx(expected, abs=0.1 * optimism)


@pytest.mark.parametrize("family", COUNTING)
def test_the_command_predict_prints_the_familys_own_losses(family, tmp_path, capsys, monkeypatch):
    table = events(family).assign(w=lambda t: 1 + t.index % 3)
    table.loc[:9, "y"] = np.nan
    fit = dcbms.fit(table, family=family, weights="w", **FULL)
    fit.save(tmp_path / "fit")
    command = ["predict", str(tmp_path / "fit"), write_parts(table, tmp_path / "rows")]
    command += ["--output", str(tmp_path / "out"), "--overwrite"]

    def expected(rows):
        y, mean, weights = rows["y"], fit.predict(rows)["prediction"], rows["w"]
        if family == "poisson":
            return {"deviance": PEERS[family].deviance(y, mean, weights) / weights.sum()}
        peers = {"log_loss": log_loss, "auc": roc_auc_score}
        return {name: peer(y, mean, sample_weight=weights) for name, peer in peers.items()}

    assert main(command) == 0
    printed = capsys.readouterr().out
    assert "RMSE" not in printed
    assert "On the 1,490 rows with a target" in printed
    assert all(f" is {value:.4g}" in printed for value in expected(table[10:]).values())
    monkeypatch.setattr(LIMITS, "scored_rows", 400)
    assert main([*command, "--json"]) == 0
    accuracy, thinned = json.loads(capsys.readouterr().out)["accuracy"], expected(table[10::4])
    assert {name: accuracy[name] for name in thinned} == pytest.approx(thinned)
    assert (accuracy["rows"], accuracy["scored_rows"]) == (1490, 373)


def test_a_median_of_intercepts_alone_is_not_called_unsettled():
    fits = np.array([[-1.0], [-0.5], [0.4], [2.0]])
    median = median_of_fits(fits, Arrowhead.dense(np.array([1, 1, 1.0002, 1]).reshape(4, 1, 1)))
    assert median.converged
    assert -0.5 <= median.coefficients[0] <= 0.4

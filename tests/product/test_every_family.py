"""Every family with its settings mixed at random, against statsmodels. No fit may emit a warning.

The screen is off, since these tables have no damage and statsmodels fits all of their rows.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from glms import LOG, limit_samples, serious
from helpers import write_parts
from scipy.special import expit

import dcbms
from dcbms.stats.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SEEDS = range(36)
SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.lognormal(3, 0.8, n),
    "year": lambda rng, n: rng.integers(1990, 2026, n),
    "zeros": lambda rng, n: rng.gamma(2, 50, n) * (rng.random(n) < 0.3),
    "flag": lambda rng, n: rng.random(n) < 0.25,
    "tiny": lambda rng, n: 1e-7 * rng.uniform(size=n),
    "levels": lambda rng, n: rng.choice(list("abcd"), n),
}


@dataclass
class Case:
    table: pd.DataFrame
    settings: dict
    route: str

    @property
    def family(self):
        return self.settings["family"]


def pick(rng, *options):
    return options[rng.integers(len(options))]


def draw_target(family, eta, settings, table, rng):
    """Draw from the family itself, in any unit, or for counts with more spread than it allows."""
    if family == "gaussian":
        return eta + rng.normal(size=len(eta))
    if family == "binomial":
        trials = rng.integers(1, pick(rng, 5, 10**6), len(eta))
        form = pick(rng, "yes or no", "trials", "shares")
        if form == "yes or no":
            return rng.binomial(1, expit(eta - 0.5))
        successes = rng.binomial(trials, expit(eta + pick(rng, 0, 0.3) * rng.normal(size=len(eta))))
        if form == "shares":
            return successes / trials
        table["n"], settings["trials"] = trials, "n"
        return successes
    if family == "gamma":
        return pick(rng, 1e-9, 1, 1e12) * rng.gamma(2, np.exp(eta))
    if family == "tweedie":
        settings["tweedie_power"] = pick(rng, 1, 1.2, 1.5, 1.9)
        return pick(rng, 1e-9, 1, 1e12) * rng.gamma(2 * rng.poisson(np.exp(eta)))
    mean = pick(rng, 0.5, 20, 5e4, 1e9) * np.exp(eta)
    if family == "negative-binomial":
        return rng.poisson(mean * rng.gamma(2, 0.5, len(eta)))
    counts = rng.poisson(mean * pick(rng, 1, rng.gamma(3, 1 / 3, len(eta))))
    return counts * pick(rng, 1, 1, 1e-6 / 7)


def draw_case(seed):
    rng, family = np.random.default_rng(seed), list(FAMILIES)[seed % len(FAMILIES)]
    rows = pick(rng, 600, 3000)
    shapes = rng.choice(list(SHAPES), rng.integers(2, 5))
    table = pd.DataFrame({f"{each}{i}": SHAPES[each](rng, rows) for i, each in enumerate(shapes)})
    eta = np.zeros(rows)
    for name, column in table.items():
        x = pd.factorize(column)[0] % 2 if name.startswith("levels") else column.to_numpy(float)
        eta += pick(rng, 0, -0.4, 0.4) * (x - x.mean()) / max(x.std(), np.ptp(x) / 5)
    settings = {"family": family, "features": list(table), "row_screen": "off"}

    if rng.random() < 0.3:
        table["known"], settings["offset"] = rng.normal(0, 0.5, rows), "known"
        eta += table["known"]
    if FAMILIES[family].predicts_with_size and rng.random() < 0.4:
        table["years"], settings["exposure"] = rng.uniform(0.1, 3, rows), "years"
        eta += np.log(table["years"])
    if rng.random() < 0.4:
        table["w"], settings["weights"] = pick(rng, 1e-6, 1, 1e5) * rng.uniform(1, 3, rows), "w"
    settings["errors"] = pick(rng, "auto", "auto", "classical", "robust")
    if settings["errors"] == "auto" and rng.random() < 0.3:
        table["group"], settings["cluster_by"] = np.arange(rows) // 6, "group"
    table["y"] = draw_target(family, np.asarray(eta), settings, table, rng)
    if rng.random() < 0.3:
        table[table.columns[0]] = table.iloc[:, 0].mask(rng.random(rows) < 0.03, None)
        table = table.convert_dtypes()
    return Case(table, settings, pick(rng, "frame", "sampled", "stored", "refit", "update"))


def fitted(case, folder, monkeypatch, **more):
    """Fit by the case's route. Where that is "sampled", the driver sees a third of the rows."""
    table, settings = case.table, {"target": "y", "subsets": 3} | case.settings
    if case.route == "sampled":
        limit_samples(monkeypatch, len(table) // 3)
    if case.route == "refit":
        return dcbms.fit(table, **settings).refit(**more)
    if case.route == "update":
        first = 5 * len(table) // 6 // 6 * 6  # which splits no group
        fit = dcbms.fit(write_parts(table[:first], folder, 1), **settings, **more)
        return fit.update(write_parts(table[first:], folder, 1, 1))
    fit = dcbms.fit(table, **settings, **more)
    if case.route == "stored":
        fit.save(folder / "fit")
        return dcbms.load(folder / "fit")
    return fit


def likeliest(case, fit):
    """statsmodels' fit of all features, with the kind of errors that the settings ask for."""
    settings, rows = case.settings, case.table.dropna()
    x = pd.get_dummies(rows[settings["features"]], drop_first=True, prefix_sep="[").astype(float)
    x = x.rename(columns=lambda name: name + "]" * ("[" in name))
    spread = x.std()
    x = ((x - x.mean()) / spread).assign(Intercept=1.0)  # statsmodels' own solves need that
    column = {name: rows.get(name, 1) * np.ones(len(rows)) for name in ("y", "n", "w", "years")}
    column = {name: np.asarray(values, float) for name, values in column.items()}
    family = {
        "gaussian": sm.families.Gaussian,
        "binomial": sm.families.Binomial,
        "poisson": sm.families.Poisson,
        "gamma": lambda: sm.families.Gamma(LOG),
        "tweedie": lambda: sm.families.Tweedie(LOG, settings.get("tweedie_power")),
        "negative-binomial": lambda: sm.families.NegativeBinomial(alpha=fit.summary["dispersion"]),
    }[case.family]()
    offset = np.log(column["years"]) + np.asarray(rows.get("known", 0), float)
    weights = column["w"] * column["n"]
    model = sm.GLM(column["y"] / column["n"], x, family, offset, var_weights=weights)
    mean = np.average(model.endog, weights=weights)
    start = np.append(np.zeros(x.shape[1] - 1), family.link(mean) if mean > 1e-12 else 0)
    with warnings.catch_warnings(action="ignore"):
        peer = model.fit(start, tol_criterion="params", atol=1e-12)
    scores = model.score_obs(peer.params.to_numpy(), scale=1)
    sums = pd.DataFrame(scores).groupby(np.asarray(rows.get("group", rows.index))).sum().to_numpy()
    factor = len(sums) / (len(sums) - 1) * (len(x) - 1) / (len(x) - x.shape[1])
    robust = np.sqrt(factor * ((sums @ peer.normalized_cov_params.to_numpy()) ** 2).sum(axis=0))
    found = pd.DataFrame({"mean": peer.params, "classical": peer.bse, "robust": robust})
    return found.drop("Intercept").div(spread, axis=0), rows.assign(fitted=peer.mu)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_full_model_and_its_errors_are_statsmodels(seed, tmp_path, monkeypatch):
    case = draw_case(seed)
    fit = fitted(case, tmp_path, monkeypatch, always=case.settings["features"], method="bic")
    peer, rows = likeliest(case, fit)
    assert fit.rows["used"] == len(rows)
    found, errors = fit.coefficients.loc[peer.index], fit.summary["errors"]
    # An update keeps the first rows as they were expanded.
    within = {"update": 0.2, "sampled": 0.05}.get(case.route, 1e-3)
    assert ((found["mean"] - peer["mean"]).abs() / peer["robust"]).max() < within
    if errors["kind"] != "classical" and errors["rows"] < len(rows):
        within = 0.6  # the sandwich is of the sample
    expected = peer["classical" if errors["kind"] == "classical" else "robust"]
    np.testing.assert_allclose(found["sd"], expected, rtol=within)
    if case.settings["errors"] == "auto":  # whichever kind it chose, they must be about right
        assert (found["sd"] / peer["robust"]).between(0.5, 2).all()
    if case.route != "update":
        predictions = fit.predict(rows)["prediction"].to_numpy(float)
        np.testing.assert_allclose(predictions, rows["fitted"], 0.01, 0.01 * rows["fitted"].std())


@pytest.mark.parametrize("seed", SEEDS)
def test_clear_terms_are_selected_without_a_serious_warning(seed, tmp_path, monkeypatch):
    case = draw_case(seed)
    if case.settings["errors"] == "classical":
        case.settings["errors"] = "auto"
    fit = fitted(case, tmp_path, monkeypatch, method="bma" if seed % 4 else "mpm")
    peer, _ = likeliest(case, fit)
    terms = fit.coefficients["term"][peer.index]
    largest_t = (peer["mean"] / peer["robust"]).abs().groupby(terms).max()
    assert set(largest_t.index[largest_t > 7]) <= set(fit.selected)
    assert set(fit.selected) <= set(largest_t.index[largest_t > 1.2])
    assert serious(fit) <= {"unmodelled-clusters"}
    assert np.isfinite(fit.draws(2, data=case.table.dropna()[:3])).all(axis=None)
    assert repr(fit)


def test_the_seeds_draw_every_family_setting_and_route():
    cases = [draw_case(seed) for seed in SEEDS]
    assert {case.family for case in cases} == set(FAMILIES)
    assert {case.route for case in cases} == {"frame", "sampled", "stored", "refit", "update"}
    for setting in "offset", "exposure", "weights", "cluster_by", "trials", "tweedie_power":
        assert any(setting in case.settings for case in cases), setting

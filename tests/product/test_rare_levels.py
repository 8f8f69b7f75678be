"""Levels and flags that a uniform sample of a large table hardly sees, and nested categoricals.

The limits are lowered, so that 12,000 rows are a large table. The answers are statsmodels'.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from glms import PEERS, draw, limit_samples, serious
from helpers import write_parts

import dcbms
from dcbms.limits import LIMITS
from dcbms.stats.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:dcbms")

ROWS = 12_000
NOT_LINEAR = [name for name in FAMILIES if name != "gaussian"]
ALL_ROWS = {"target": "y", "subsets": 1, "row_screen": "off", "errors": "classical"}


@pytest.fixture
def large(monkeypatch):
    limit_samples(monkeypatch, 1000)
    monkeypatch.setattr(LIMITS, "small_table_rows", 0)


def shops(family, seed, intercept):
    """Shop k has a share of the rows that falls as k squared, so the last has about a dozen."""
    rng = np.random.default_rng(seed)
    shares = np.arange(1, 26.0) ** -2
    shop = rng.choice(25, ROWS, p=shares / shares.sum())
    table = pd.DataFrame({"a": rng.normal(size=ROWS), "shop": [f"s{k:02}" for k in shop]})
    eta = intercept + 0.7 * table["a"].to_numpy() + rng.normal(size=25)[shop]
    return table.assign(y=draw(family, eta, rng)), rng


def peer_fit(table, family, formula, alpha=None):
    peer = PEERS.get(family) or sm.families.NegativeBinomial(alpha=alpha)
    with warnings.catch_warnings(action="ignore"):
        return smf.glm(f"y ~ {formula}", table, family=peer).fit()


def assert_at_the_maximum(fit, table, family, formula):
    """The fit's predictions lack less than half a unit of deviance of the best that there are."""
    peer = peer_fit(table, family, formula, fit.summary["dispersion"])
    predictions = fit.predict(table)["prediction"].to_numpy(float)
    lacking = peer.family.deviance(table["y"].to_numpy(float), predictions) - peer.deviance
    assert abs(lacking) < 0.5
    assert "irls-not-converged" not in serious(fit)


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("family", NOT_LINEAR)
def test_a_slope_for_each_rare_level(family, tmp_path):
    table, _ = shops(family, 1, -0.5)
    terms = {"features": [], "always": ["a", "shop", "a:shop"], "method": "bic"}
    fit = dcbms.fit(write_parts(table, tmp_path), family=family, **terms, **ALL_ROWS)
    assert_at_the_maximum(fit, table, family, "a * shop")


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("family", NOT_LINEAR)
@pytest.mark.parametrize("rows_of_a_level", [200, 0], ids=["sampled", "stand-ins"])
def test_rare_events_in_rare_levels(family, rows_of_a_level, monkeypatch):
    monkeypatch.setattr(LIMITS, "level_sample_rows", rows_of_a_level)
    table, _ = shops(family, 2, -3.5)
    terms = {"features": [], "always": ["a", "shop"], "method": "bic"}
    fit = dcbms.fit(table, family=family, **terms, **ALL_ROWS)
    assert_at_the_maximum(fit, table, family, "a + shop")


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("rows_of_a_level", [200, 0], ids=["sampled", "stand-ins"])
def test_a_rare_flag_without_events_is_judged_by_its_deviance(rows_of_a_level, monkeypatch):
    """Its score statistic is about half of its deviance, and would leave it out."""
    monkeypatch.setattr(LIMITS, "level_sample_rows", rows_of_a_level)
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"a": rng.normal(size=ROWS), "closed": 1.0 * (np.arange(ROWS) < 8)})
    table["y"] = rng.poisson(np.exp(0.1 * table["a"])) * (1 - table["closed"])
    fit = dcbms.fit(table, family="poisson", model_prior="uniform", **ALL_ROWS)
    smaller, larger = (peer_fit(table, "poisson", terms) for terms in ("a", "a + closed"))
    log_odds = larger.llf - smaller.llf - np.log(ROWS) / 2
    found = fit.terms["inclusion_probability"]["closed"]
    assert log_odds > 2
    assert np.log(found / (1 - found)) == pytest.approx(log_odds, abs=0.2)


@pytest.mark.parametrize("family", ["gamma", "tweedie", "negative-binomial"])
def test_a_small_level_with_a_far_larger_mean(family):
    table, _ = shops(family, 4, 0.0)
    table = table[:2000].assign(shop=np.where(np.arange(2000) < 3, "rich", "usual"))
    table.loc[:2, "y"] = [150, 300, 450]
    terms = {"features": [], "always": ["a", "shop"], "method": "bic"}
    fit = dcbms.fit(table, family=family, **terms, **ALL_ROWS)
    assert_at_the_maximum(fit, table, family, "a + shop")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("city_spread", [0.2, 1.5])
def test_cities_and_their_states(family, city_spread):
    rng = np.random.default_rng(5)
    city = rng.integers(0, 20, 1200)
    eta = -1 + rng.normal(size=10)[city // 2] + city_spread * rng.normal(size=20)[city]
    table = pd.DataFrame({"city": [f"c{k}" for k in city], "state": [f"s{k // 2}" for k in city]})
    table["y"] = draw(family, eta, rng)
    peers = {term: peer_fit(table, family, term) for term in ("1", "state", "city")}
    best = max(peers, key=lambda term: peers[term].llf - peers[term].df_model * np.log(1200) / 2)
    assert best == ("state" if city_spread < 1 else "city")
    assert dcbms.fit(table, family=family, model_prior="uniform", **ALL_ROWS).selected == [best]

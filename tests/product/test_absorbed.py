"""Absorbed categoricals, against statsmodels with a dummy for each level."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import warned
from panels import CLASSICAL, purchases

import dcbms
from dcbms.limits import LIMITS

BOTH = ["user_id", "item_id"]
pytestmark = pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")


def panel(seed=0):
    """Users and items in two unconnected pieces, with noise that grows with x."""
    table, rng = purchases(1500, 400, 10, seed), np.random.default_rng(seed)
    table["item_id"] = 2 * table["item_id"] + table["user_id"] % 2
    table["x"] += table["user_id"] % 7 / 3
    table["z"], table["week"] = rng.normal(size=1500), rng.integers(50, size=1500)
    return table.assign(y=table["y"] + table["z"] * rng.normal(size=1500))


def ours(table, absorb=BOTH, **settings):
    terms = {"features": ["x", "z"], "always": ["x", "z"], "method": "bic"}
    return dcbms.fit(table, "y", absorb=absorb, **terms, **CLASSICAL, **settings)


def with_dummies(table, absorb=BOTH):
    """Of the dummies, just as many are kept as are independent."""
    columns = pd.get_dummies(table[["x", "z", *absorb]], columns=absorb, dtype=float)
    return columns.drop(columns=["item_id_0", "item_id_1"], errors="ignore")


def assert_as(fit, peer, factor=1.0):
    found = fit.coefficients.loc[["x", "z"]]
    np.testing.assert_allclose(found["mean"], peer.params[["x", "z"]], atol=1e-5)
    np.testing.assert_allclose(found["sd"], peer.bse[["x", "z"]] * factor, rtol=1e-3)


def without_singletons(table):
    return table[table.groupby("user_id")["y"].transform("size") > 1]


@pytest.mark.parametrize("limits", [{}, {"factorised_levels": 0}])
def test_classical_errors_and_predictions(limits, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(LIMITS, name, value)
    table = panel()
    table["w"] = 1 + table.index % 3
    fit, peer = ours(table, weights="w"), sm.WLS(table["y"], with_dummies(table), table["w"]).fit()
    assert_as(fit, peer)
    np.testing.assert_allclose(fit.predict(table)["prediction"], peer.fittedvalues, atol=1e-4)
    assert fit.summary["in_sample"]["r_squared"] == pytest.approx(peer.rsquared)
    alone = len(table) - len(without_singletons(table))
    assert warned(fit, "single-row-levels", f"{alone} levels of 'user_id'")


def test_so_too_where_each_step_reads_the_table(monkeypatch):
    monkeypatch.setattr(LIMITS, "level_pairs", 100)
    table = panel()
    assert_as(ours(table), sm.OLS(table["y"], with_dummies(table)).fit())


def test_robust_errors_owe_nothing_to_singletons():
    table = panel()
    repeated = without_singletons(table)
    peer = sm.OLS(repeated["y"], with_dummies(repeated)).fit(cov_type="HC1")
    assert_as(ours(table, errors="robust"), peer)


@pytest.mark.parametrize("column", ["week", "user_id"])
def test_clustered_errors_do_not_charge_for_levels_within_a_cluster(column):
    table = panel()
    repeated = without_singletons(table)
    model = sm.OLS(repeated["y"], with_dummies(repeated, ["user_id"]))
    peer = model.fit(cov_type="cluster", cov_kwds={"groups": repeated[column]})
    factor = np.sqrt(peer.df_resid / (len(repeated) - 3)) if column == "user_id" else 1.0
    assert_as(ours(table, ["user_id"], cluster_by=column), peer, factor)


def test_a_poisson_fit_and_its_levels_of_zeros():
    table, rng = panel(), np.random.default_rng(0)
    table["y"] = rng.poisson(np.exp(0.3 * table["x"] + table["user_id"] % 3 - 2))
    totals = table.groupby("user_id")["y"].transform("sum")
    rows = table[totals > 0]
    peer = sm.GLM(rows["y"], with_dummies(rows, ["user_id"]), sm.families.Poisson()).fit()
    fit = ours(table, ["user_id"], family="poisson")
    found = fit.coefficients.loc[["x", "z"]]
    np.testing.assert_allclose(found["mean"], peer.params[["x", "z"]], atol=1e-3)
    np.testing.assert_allclose(found["sd"], peer.bse[["x", "z"]], rtol=0.01)
    assert warned(fit, "separation", f"{table['user_id'][totals == 0].nunique()} absorbed levels")


def test_a_trait_of_the_levels_is_named_and_a_new_level_gets_a_null(caplog):
    table = purchases()
    fit = dcbms.fit(table, "y", absorb=["item_id"])
    assert warned(fit, "absorbed-columns", "'fame'")
    assert not warned(fit, "constant-columns")
    assert set(fit.selected) == {"x", *BOTH}
    assert fit.effect("item_id").eval("effect * rows").sum() == pytest.approx(0, abs=1e-4)
    new = table[:2].assign(item_id=[0, 777])
    assert fit.predict(new)["prediction"].isna().tolist() == [False, True]
    assert "1 with an unseen level in 'item_id'" in caplog.text
    assert fit.predict(new, unknown="average")["prediction"].notna().all()


def test_a_target_that_the_levels_fix_is_refused():
    table = purchases(500, 50)
    with pytest.raises(dcbms.DcbmsError, match="fit 'y' exactly"):
        dcbms.fit(table.assign(y=table["user_id"] % 5 * 0.3), "y", absorb=["user_id"])

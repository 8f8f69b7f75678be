"""`evaluate`, against scikit-learn's metrics of `predict`'s own predictions."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import write_parts
from nights import DAMAGE, sales
from sklearn import metrics

import dcbms
from dcbms.limits import LIMITS

PEERS = {
    "gaussian": {"rmse": metrics.root_mean_squared_error, "r_squared": metrics.r2_score},
    "binomial": {"log_loss": metrics.log_loss, "auc": metrics.roc_auc_score},
    "poisson": {"deviance": metrics.mean_poisson_deviance},
    "gamma": {"deviance": metrics.mean_gamma_deviance},
    "tweedie": {"deviance": lambda *a, **k: metrics.mean_tweedie_deviance(*a, power=1.5, **k)},
}


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("family", PEERS)
def test_the_figures_are_scikit_learns_in_all_rows_and_by_group(family, weights, tmp_path):
    old, new = (sales(n, family, rows=4000).assign(w=lambda t: 1 + t.index % 3) for n in (0, 1))
    fit = dcbms.fit(old, "y", family=family, weights=weights, exclude=[] if weights else "w")
    predicted = fit.predict(new)
    whole = fit.evaluate(write_parts(new, tmp_path))
    groups = fit.evaluate(tmp_path, by=["shop", "promo"])
    assert list(groups.index) == [(s, p) for s in ("north", "south", "west") for p in (0, 1)]
    by_group = predicted.groupby(["shop", "promo"])
    for found, rows in [(whole.loc[0], predicted), *((groups.loc[g], t) for g, t in by_group)]:
        assert found["rows"] == len(rows)
        for name, peer in PEERS[family].items():
            expected = peer(rows["y"], rows["prediction"], sample_weight=rows.get(weights))
            assert found[name] == pytest.approx(expected, 5e-4 if name == "auc" else 1e-9)
        if family == "gaussian":
            assert found["coverage"] == rows["y"].between(rows["lower"], rows["upper"]).mean()
    assert whole["error_ratio"][0] == pytest.approx(1, abs=0.06)
    assert fit.refit(method="bic").evaluate(new)["error_ratio"][0] == pytest.approx(1, abs=0.06)


def test_trials_count_as_their_rows_do():
    rows = sales(0, "binomial")[["promo", "shop", "y"]]
    cells = rows.groupby(["promo", "shop"], as_index=False)["y"].agg(y="sum", n="size")
    fit = dcbms.fit(cells, "y", family="binomial", trials="n", always=["promo"])
    shown = ["log_loss", "auc"]
    pd.testing.assert_frame_equal(fit.evaluate(cells)[shown], fit.evaluate(rows.assign(n=1))[shown])


def test_a_logged_target_is_scored_as_it_is_predicted_and_compared_as_it_was_fitted():
    old, new = (sales(n).assign(y=lambda t: np.exp(t["y"])) for n in (0, 1))
    fit = dcbms.fit(old, "log(y)")
    found = fit.evaluate(new).loc[0]
    assert found["rmse"] == pytest.approx((fit.predict(new)["residual"] ** 2).mean() ** 0.5)
    assert found["error_ratio"] == pytest.approx(1, abs=0.08)


def test_rows_without_a_score_are_counted_and_a_missing_group_is_last(caplog):
    fit, new = dcbms.fit(sales(0), "y"), sales(1)
    new.loc[:9, "y"], new.loc[10:14, "shop"], new.loc[15:16, "shop"] = np.nan, "east", None
    found = fit.evaluate(new, by="shop")
    assert found.index[:4].tolist() == ["east", "north", "south", "west"]
    assert found["unscored"].sum() == 17 == len(new) - found["rows"].sum()
    assert found[["rows", "unscored"]].iloc[-1].tolist() == [0, 2]
    assert "Did not score 17 rows" in caplog.text
    assert fit.evaluate(new, unknown="average")["unscored"][0] == 10


def test_the_usual_damage_leaves_the_ratio_at_one_and_more_does_not():
    def dirty(number, every):
        return sales(number).assign(y=lambda t: t["y"].mask(t.index % every == 0, 9999))

    fit = dcbms.fit(dirty(0, 100), "y")
    usual, worse = (fit.evaluate(dirty(1, every)).loc[0] for every in (100, 10))
    assert usual["rmse"] > 100
    assert usual["screened"] == np.ceil(len(sales(1)) / 100)
    assert usual["error_ratio"] == pytest.approx(1, abs=0.08)
    assert worse["error_ratio"] == pytest.approx(worse["rmse"] / fit.summary["held_out"]["rmse"])


def test_bad_input_is_refused_by_name(monkeypatch):
    fit, new = dcbms.fit(sales(0), "y"), sales(1)
    monkeypatch.setattr(LIMITS, "evaluated_groups", 50)
    for rows, options, message in [
        (new.drop(columns="y"), {}, "no column 'y'"),
        (new.assign(y=np.nan), {}, "None of the .* rows has a target"),
        (new, {"by": "shpo"}, "which `by` names. Did you mean 'shop'"),
        (new, {"by": "price"}, "more than 50 groups"),
        (new, {"method": "bic"}, "not of evaluate"),
    ]:
        with pytest.raises(dcbms.DcbmsError, match=message):
            fit.evaluate(rows, **options)


def test_the_command_prints_groups_and_holds_the_fits_own_gate(cli, tmp_path):
    dcbms.fit(sales(0), "y", max_error_ratio=1.3).save("fit")
    sales(1).to_csv("good.csv", index=False)
    DAMAGE["shuffled"](sales(1)).to_parquet("bad.parquet")
    status, out, _ = cli("evaluate", "fit", "good.csv", "--by", "shop")
    assert status == 0
    assert [line.split()[0] for line in out.splitlines()] == [
        "shop",
        "north",
        "south",
        "west",
        "(all)",
    ]
    printed = json.loads(cli("evaluate", "fit", "good.csv", "--by", "promo", "--json")[1])
    assert [each["group"] for each in printed["groups"]] == [["0"], ["1"]]
    assert printed["rmse"] == pytest.approx(dcbms.load("fit").evaluate(sales(1))["rmse"][0])
    assert cli("evaluate", "fit", "bad.parquet")[0] == 3
    assert cli("evaluate", "fit", "bad.parquet", "--max-error-ratio", 9)[0] == 0
    assert dcbms.load("fit").evaluate("bad.parquet", max_error_ratio=None)["error_ratio"][0] > 2

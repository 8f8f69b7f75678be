"""Robust and clustered errors, against statsmodels and planted truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same_fit, notices, public, shops, simulated, warned, write_parts

import dcbms
from dcbms.limits import LIMITS
from dcbms.passes import scores


def panel(seed=0, groups=60, each=40):
    """`offer` and `chance` are set once for each shop, and only `offer` has an effect."""
    rng = np.random.default_rng(seed)
    shop, table = np.repeat(np.arange(groups), each), shops(groups * each, seed)
    offer, chance, shared = rng.normal(size=(3, groups))[:, shop]
    table = table.assign(
        shop=shop, week=rng.integers(35, size=len(table)), offer=offer, chance=chance
    )
    table["y"] += offer + shared + rng.normal(size=len(table)) * table["noise"] ** 2
    return table.assign(w=rng.uniform(0.3, 3, len(table))).sample(frac=1, random_state=seed)


TERMS = ["price", "noise", "offer", "city"]
FULL = {"features": [], "always": TERMS, "method": "bic", "row_screen": "off"}


def assert_errors_as(peer, fit, rtol=1e-8):
    found = fit.coefficients.sort_values("mean")
    order = peer.params.sort_values().index
    np.testing.assert_allclose(found["mean"], peer.params[order], rtol=1e-8)
    np.testing.assert_allclose(found["sd"], peer.bse[order], rtol=rtol)
    np.testing.assert_allclose(
        found["upper"] - found["mean"], (peer.conf_int()[1] - peer.params)[order], rtol=rtol + 1e-7
    )


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("cluster", [None, "shop"])
def test_errors_are_hc1_and_cr1(tmp_path, weights, intercept, cluster):
    table = panel()
    formula = f"y ~ {int(intercept)} + {' + '.join(TERMS)}"
    kind = (
        {"cov_type": "cluster", "cov_kwds": {"groups": table["shop"]}}
        if cluster
        else {"cov_type": "HC1"}
    )
    peer = smf.wls(formula, table, weights=table["w"] if weights else 1).fit(use_t=True, **kind)
    settings = FULL | {"errors": "robust", "cluster_by": cluster, "weights": weights}
    fit = dcbms.fit(write_parts(table, tmp_path), target="y", intercept=intercept, **settings)
    assert_errors_as(peer, fit)
    assert fit.summary["errors"]["groups"] == ({"shop": 60} if cluster else {})


@pytest.mark.parametrize("columns", [["firm"], ["year"], ["firm", "year"]], ids=str)
def test_petersens_table(columns):
    table = public("sandwich/PetersenCL")
    groups = {"groups": table[columns].to_numpy().squeeze()}
    peer = smf.ols("y ~ x", table).fit(cov_type="cluster", cov_kwds=groups, use_t=True)
    fit = dcbms.fit(table, target="y", features=["x"], method="bic", cluster_by=columns)
    assert_errors_as(peer, fit)
    assert warned(fit, "few-clusters", "10") == ("year" in columns)
    classical = smf.ols("y ~ x", table).fit().bse["x"]
    assert fit.terms["design_effect"]["x"] == pytest.approx((peer.bse["x"] / classical) ** 2)
    assert fit.summary["held_out"] is None
    assert "held-out" not in repr(fit)


def test_groups_are_summed_across_batches_tasks_and_spellings(tmp_path, monkeypatch):
    table = panel()
    expected = dcbms.fit(table, target="y", cluster_by=["shop", "week"], **FULL)
    monkeypatch.setattr(LIMITS, "task_score_cells", 400)
    monkeypatch.setattr(LIMITS, "part_score_cells", 30)
    monkeypatch.setattr(LIMITS, "bucket_score_cells", 100)
    monkeypatch.setattr(LIMITS, "batch_rows", 100)
    table["shop"] = [f"s{shop}{' ' * (row % 2)}" for row, shop in enumerate(table["shop"])]
    fit = dcbms.fit(
        write_parts(table, tmp_path, 12), target="y", cluster_by=["shop", "week"], **FULL
    )
    assert_same_fit(fit, expected)


def test_dropped_screened_and_rejected_rows_have_no_score():
    table = panel().astype({"shop": float})
    clean, bad = table[100:], table[:100].copy()
    bad.iloc[:30, bad.columns.get_loc("shop")] = np.nan
    bad.iloc[30:60, bad.columns.get_loc("price")] = np.nan
    bad.iloc[60:, bad.columns.get_loc("y")] = 1e200
    flipped = clean[:400].assign(week=99, y=lambda t: -t["y"])
    settings = FULL | {"cluster_by": "shop", "split_by": "week"}
    fit = dcbms.fit(pd.concat([bad, clean, flipped]), target="y", **settings)
    assert fit.rows[1:].tolist() == [60, 40, 400, len(clean)]
    expected = dcbms.fit(clean, target="y", **settings)
    np.testing.assert_allclose(fit.coefficients["sd"], expected.coefficients["sd"], rtol=1e-8)


def test_a_level_within_one_group_is_never_surer_than_classically():
    table = panel()
    settings = FULL | {"always": ["price", "shop"], "categorical": ["shop"]}
    clustered = dcbms.fit(table, target="y", cluster_by="shop", **settings).coefficients["sd"]
    classical = dcbms.fit(table, target="y", errors="classical", **settings).coefficients["sd"]
    assert (clustered.drop("price") >= classical.drop("price") * (1 - 1e-9)).all()
    peer = smf.ols("y ~ price + C(shop)", table).fit(
        cov_type="cluster", cov_kwds={"groups": table["shop"]}
    )
    assert clustered["price"] == pytest.approx(peer.bse["price"], rel=1e-8)


@pytest.mark.parametrize("method", ["bma", "mpm", "hpm", "bic", "spike-slab"])
def test_every_method_drops_what_only_shared_noise_supports(method):
    table = panel(seed=3, each=200).drop(columns=["week", "w"])
    settings = {"target": "y", "method": method, "draws": 50, "warmup": 20}
    untold = dcbms.fit(table, exclude=["shop"], **settings)
    assert "chance" in untold.selected
    [warning] = notices(untold, "unmodelled-clusters")
    assert "'chance'" in warning
    assert "cluster_by='shop'" in warning
    told = dcbms.fit(table, cluster_by="shop", **settings)
    assert told.selected == ["price", "open", "city", "offer"]
    assert not warned(told, "unmodelled-clusters")
    assert "clustered by shop (60 groups)" in " ".join(repr(told).split())


def test_a_refit_needs_no_rows_and_a_stored_fit_keeps_its_errors(tmp_path):
    settings = {"target": "y", "cluster_by": "shop", "exclude": ["w", "week"]}
    fit, changes = dcbms.fit(panel(), **settings), {"method": "bic", "baseline": {"city": "Zug"}}
    fit.save(tmp_path / "fit")
    loaded = dcbms.load(tmp_path / "fit")
    assert_same_fit(loaded.refit(**changes), dcbms.fit(panel(), **settings, **changes))
    pd.testing.assert_frame_equal(loaded.predict(panel()), fit.predict(panel()))
    pd.testing.assert_frame_equal(loaded.draws(5), fit.draws(5))
    assert warned(fit.refit(exclude=["offer"]), "excluded-cluster-terms")
    draws, known = fit.draws(5000), fit.coefficients.loc[["Intercept", "offer"]]
    np.testing.assert_allclose(draws[known.index].quantile(0.975), known["upper"], atol=0.02)


def test_an_update_adds_new_groups_and_names_those_that_span_it(tmp_path):
    table = panel(groups=120)
    write_parts(table.query("shop < 80"), tmp_path)
    first = dcbms.fit(tmp_path, target="y", cluster_by="shop", **FULL)
    write_parts(table.query("shop >= 80"), tmp_path, 1, 3)
    updated, fresh = (
        first.update(tmp_path),
        dcbms.fit(tmp_path, target="y", cluster_by="shop", **FULL),
    )
    assert updated.summary["errors"]["groups"] == {"shop": 120}
    np.testing.assert_allclose(updated.coefficients["sd"], fresh.coefficients["sd"], rtol=0.03)
    assert not warned(updated, "repeated-clusters")
    write_parts(panel(1, groups=20), tmp_path, 1, 4)
    assert warned(updated.update(tmp_path), "repeated-clusters")


@pytest.mark.parametrize("noise", ["normal", "heavy", "skewed"])
@pytest.mark.slow
def test_equal_independent_noise_stays_classical_and_unremarked(noise):
    for seed in range(6):
        rng, table = np.random.default_rng(seed), simulated(4000, seed, features=5).round(1)
        table["y"] += {
            "normal": 0,
            "heavy": rng.standard_t(3, 4000),
            "skewed": rng.lognormal(size=4000),
        }[noise]
        fit = dcbms.fit(table, target="y")
        assert fit.summary["errors"]["kind"] == "classical"
        assert fit.summary["errors"]["intervals"] == ("normal" if noise == "normal" else "bands")
        assert not warned(fit, "unmodelled-clusters")
        assert_same_fit(fit, fit.refit(errors="classical"), 0)


def test_auto_finds_unequal_noise_in_a_sample_of_the_one_scan(monkeypatch):
    monkeypatch.setattr(LIMITS, "sample_rows", 10_000)
    table = shops(40_000).assign(offer=0.0)
    table["y"] += np.random.default_rng(1).normal(size=40_000) * table["noise"].abs() * 2
    settings = FULL | {"always": ["price", "noise", "city"]}
    robust = dcbms.fit(table, target="y", errors="robust", **settings)
    monkeypatch.setattr(scores.Scores, "of", None)
    fit = dcbms.fit(table, target="y", **settings)
    assert (fit.summary["errors"]["kind"], fit.summary["errors"]["rows"]) == ("robust", 10_000)
    assert robust.terms["design_effect"]["noise"] > 2
    np.testing.assert_allclose(fit.coefficients["sd"], robust.coefficients["sd"], rtol=0.1)
    with pytest.raises(dcbms.DcbmsError, match="score of every row"):
        fit.refit(errors="robust")
    classical = dcbms.fit(table, target="y", subsets=1, **settings)
    assert (classical.terms["design_effect"] == 1).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cluster_by": "one"}, "'one' of `cluster_by` has one group"),
        ({"cluster_by": "shops"}, "no column 'shops'.*'shop'"),
        ({"cluster_by": ["shop", "week", "city"]}, "One or two columns"),
        ({"cluster_by": "shop", "combine": "model"}, "needs combine='pooled'"),
        ({"cluster_by": "shop", "errors": "classical"}, "rows to be independent"),
    ],
)
def test_what_cannot_be_clustered_is_refused(settings, message):
    with pytest.raises(dcbms.DcbmsError, match=message):
        dcbms.fit(panel().assign(one=1), target="y", features=["price"], **settings)


def test_terms_that_only_the_prior_keeps_out_are_named():
    table = public("openintro/mlb")[["team", "position", "salary"]]
    fit = dcbms.fit(table, target="salary", errors="classical", row_screen="off", shrink=[])
    assert fit.selected == []
    assert fit.summary["prior_sensitive"] == ["team", "position"]
    assert "clearly out" not in repr(fit)
    peer = (
        smf.ols("salary ~ position", table).fit().f_pvalue,
        smf.ols("salary ~ team", table).fit().f_pvalue,
    )
    assert warned(fit, "prior-sensitive", f"{max(peer):.0e}")


@pytest.mark.parametrize(
    ("target", "advice"),
    [("loose", {"prior": "hyper-g"}), ("close", {"method": "aic"}), ("yes", {"method": "aic"})],
)
def test_the_advice_on_a_term_that_the_prior_keeps_out_brings_it_in(target, advice):
    rng = np.random.default_rng(0)
    x, shop = rng.normal(size=2000), rng.integers(40, size=2000)
    loose = 0.35 * np.cos(shop) + rng.normal(size=2000)
    y = {"loose": loose, "close": loose + 50 * x, "yes": np.where(loose > 0, "yes", "no")}[target]
    table = pd.DataFrame({"x": x, "shop": [f"shop {number}" for number in shop], "y": y})
    [(setting, value)] = advice.items()
    free = dcbms.fit(table, target="y", shrink=[])
    assert warned(free, "prior-sensitive", f"{setting}={value!r}")
    assert "shop" in dcbms.fit(table, target="y", shrink=[], **advice).selected
    assert "shop" in dcbms.fit(table, target="y").selected


def test_accuracy_is_given_with_and_without_the_discarded_rows():
    table = simulated(outliers=5, magnitude=100)
    fit = dcbms.fit(table, target="y")
    squares, figures = fit.predict(table)["residual"] ** 2, fit.summary["in_sample"]
    assert figures["rmse_all_rows"] == pytest.approx(squares.mean() ** 0.5)
    assert figures["rmse"] == pytest.approx(squares.nsmallest(4995).mean() ** 0.5)
    assert fit.summary["held_out"]["rmse_all_rows"] == pytest.approx(
        figures["rmse_all_rows"], rel=1e-3
    )
    assert "R-squared" in repr(dcbms.fit(simulated(30), target="y"))


def grouped(rng, groups, twins):
    """Of eight features, half are set by group. Two have effects whose robust t is about 6."""
    group = np.repeat(np.arange(groups), max(4000 // groups, 8))
    x = np.hstack([rng.normal(size=(groups, 4))[group], rng.normal(size=(len(group), 4))])
    if twins:
        x[:, 3] = x[:, 2] + 0.05 * rng.normal(size=len(group))
    noise = rng.normal(size=groups)[group] + rng.normal(size=len(group))
    table = pd.DataFrame(x).add_prefix("x").assign(y=noise, group=group)
    peer = smf.ols("y ~ " + " + ".join(table.columns[:8]), table)
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": group})
    slopes = (6 * peer.bse - peer.params)[["x0", "x4"]]
    return table.assign(y=noise + table[["x0", "x4"]] @ slopes)


@pytest.mark.slow
@pytest.mark.parametrize("twins", [False, True])
@pytest.mark.parametrize("groups", [20, 50, 1000])
def test_noise_terms_are_rarely_selected_and_true_ones_nearly_always(groups, twins):
    rng = np.random.default_rng(groups)
    fits = (
        dcbms.fit(grouped(rng, groups, twins), target="y", cluster_by="group", subsets=1)
        for _ in range(60)
    )
    shares = pd.concat([fit.terms["selected"] for fit in fits], axis=1).mean(axis=1)
    print(shares.round(2).to_dict())
    assert shares[["x1", "x2", "x3"]].mean() <= 0.05
    assert shares[["x5", "x6", "x7"]].mean() <= 0.05
    assert shares[["x0", "x4"]].min() >= 0.9

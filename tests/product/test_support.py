"""Terms that rest on a few rows or on one cluster, and warnings that must be true."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from glms import draw, limit_samples, normal_table, serious
from helpers import notices, warned, write_parts

import dcbms
from dcbms.stats.block import Block
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.covariance.influence import InfluentialRows


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("seed", range(3))
def test_deleting_rows_leaves_what_a_fit_without_them_finds(seed):
    table, rng = normal_table(60, "abcy", seed)
    table["b"] = 1.0 * (table.index == 0)  # a row of leverage 1
    table["y"] += table["a"] + 9 * table["b"]
    weights, block = rng.uniform(0.5, 2, 60), Block.allocate(3, 60)
    block.values[:] = table.to_numpy().T
    block = Block(block.dense, weights=weights)
    fit = FullFit.of_rows(block, np.zeros(4), np.arange(3), intercept=True)
    influential = InfluentialRows(fit, block, block.target - fit.predictor.eta(block))
    deletions = influential.deletions(np.array([0, 1]))
    assert [len(each.rows) for each in deletions] == [1, 2, 3]
    for deleted, left, *_ in deletions:
        rest, own = table.drop(deleted), np.delete(weights, deleted)
        small, large = (smf.wls(f, rest, weights=own).fit() for f in ("y ~ c", "y ~ a + b + c"))
        assert left == pytest.approx(small.ssr - large.ssr)


@pytest.mark.parametrize("level", ["attic", "zinc"], ids=["the baseline", "another"])
@pytest.mark.parametrize("sampled", [False, True])
def test_a_term_that_rests_on_one_level_of_two_rows_is_named(level, sampled, monkeypatch):
    if sampled:
        limit_samples(monkeypatch, 300)
    table, rng = normal_table(5000, "a")
    table["roof"] = np.where(table.index < 2, level, rng.choice(["slate", "tile", "tin"], 5000))
    table["y"] = table["a"] + 9 * (table["roof"] == level) + rng.normal(size=5000)
    fit = dcbms.fit(table, "y")
    assert serious(fit) == {"thin-support"}
    assert warned(fit, "thin-support", f"the 2 rows of 'roof[{level}]'")
    table["y"] += table["roof"] == "tin"
    assert not warned(dcbms.fit(table, "y"), "thin-support")


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_slope_that_rests_on_one_far_row_is_named_also_when_stored(family, tmp_path):
    table, rng = normal_table(1000, "ab")
    table.loc[5, "b"] = 2500
    table["y"] = draw(
        family, 2 + table["a"] / 2 + (table.index == 5) * (8 if family == "gaussian" else 2), rng
    )
    fit = dcbms.fit(table, "y", family=family, errors="classical")
    assert "thin-support" in serious(fit)
    fit.save(tmp_path / "fit")
    fit = dcbms.load(tmp_path / "fit")
    assert warned(fit.refit(method="bic"), "thin-support", "1 row, in which 'b' is 2500")
    assert not warned(fit.refit(exclude=["b"]), "thin-support")


def test_terms_that_rest_on_a_few_rows_share_one_warning():
    table, rng = normal_table(3000, "a")
    table["y"] = table["a"] + 9 * (table.index < 6) + rng.normal(size=3000)
    for row in range(6):
        table[f"note{row}"] = np.where(table.index == row, "long text " * 50, "none")
    fit = dcbms.fit(table, "y", row_screen="off")
    [text] = notices(fit, "thin-support")
    assert all(f"'note{row}'" in text for row in range(6))
    assert len(text) < 800


def towns(seed=0, rows=4000, count=80):
    table, rng = normal_table(rows, "a", seed)
    table["town"] = rng.integers(count, size=rows)
    table["trait"], shared = rng.normal(size=(2, count))[:, table["town"]]
    return table, shared, rng


@pytest.mark.parametrize("stray", [0, 0.003])
def test_a_term_that_rests_on_one_cluster_is_named(stray):
    table, shared, rng = towns()
    table["policy"] = (table["town"] == 3) + rng.normal(0, stray, 4000)
    table["y"] = table["a"] + shared + 4 * (table["town"] == 3) + rng.normal(size=4000)
    fit = dcbms.fit(table, "y", cluster_by="town")
    assert "thin-support" in serious(fit)
    assert warned(fit, "thin-support", "'policy' would not be selected without one group of 'town'")
    table["policy"] = 1.0 * (table["town"] % 4 == 3)
    assert not serious(
        dcbms.fit(table.assign(y=table["y"] + table["policy"]), "y", cluster_by="town")
    )


def test_a_small_cluster_that_the_sample_lacks_is_named(monkeypatch):
    limit_samples(monkeypatch, 100)
    table, shared, rng = towns(rows=16_000, count=2000)
    table["policy"] = 1.0 * (table["town"] == table["town"].value_counts().index[600])
    table["y"] = table["a"] + shared + 5 * table["policy"] + rng.normal(size=16_000)
    fit = dcbms.fit(table, "y", cluster_by="town")
    assert serious(fit) == {"unclustered-errors"}
    assert warned(fit, "unclustered-errors", "'policy'")


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("updated", [False, True])
def test_errors_are_the_reported_models_if_the_clusters_are_a_candidate(family, updated, tmp_path):
    table, shared, rng = towns(rows=3000, count=150)
    table["y"] = draw(family, (table["a"] + table["trait"] + shared / 2) / 2, rng)
    settings = {"family": family, "cluster_by": "town", "method": "bic"}
    plain = dcbms.fit(table, "y", features=["a", "trait"], **settings)
    settings |= {"features": ["a", "trait", "town"], "categorical": ["town"]}
    first = table["town"] < (110 if updated else 150)
    fit = dcbms.fit(write_parts(table[first], tmp_path / "table", 1), "y", **settings)
    if updated:
        fit = fit.update(write_parts(table[~first], tmp_path / "table", 1, start=1))
    fit.save(tmp_path / "fit")
    for each in fit, dcbms.load(tmp_path / "fit").refit(exclude=["town"]):
        assert each.selected == ["a", "trait"]
        assert not serious(each)
        found = each.coefficients["sd"][plain.coefficients.index]
        exact = family == "gaussian" and not updated
        np.testing.assert_allclose(found, plain.coefficients["sd"], rtol=1e-6 if exact else 0.15)


def test_the_levels_of_the_cluster_column_are_said_to_have_classical_errors():
    table, shared, rng = towns(count=40)
    table["y"] = table["a"] + 3 * shared + rng.normal(size=4000)
    fit = dcbms.fit(
        table, "y", features=["a"], always=["town"], categorical=["town"], cluster_by="town"
    )
    assert warned(fit, "unclustered-errors", "levels of 'town' are classical")
    assert not serious(fit)


@pytest.mark.parametrize("seed", range(4))
def test_a_column_of_mostly_zeros_is_not_taken_for_clusters(seed):
    table, rng = normal_table(6000, "a", seed)
    table["porch"] = rng.integers(50, 250, 6000) * (rng.random(6000) < 0.1)
    noise = rng.normal(size=6000) * np.where(table["porch"] > 0, 3, 1)
    table["y"] = table["a"] + table["porch"] / 200 + noise
    assert not warned(dcbms.fit(table, "y"), "unmodelled-clusters")


def test_the_factor_of_a_named_column_is_that_of_its_own_clusters():
    table, shared, rng = towns(rows=12_000, count=300)
    table["trait"] = table["trait"].round(1)
    shared -= np.polyval(np.polyfit(table["trait"], shared, 1), table["trait"])
    table["y"] = 0.08 * table["trait"] + shared + rng.normal(size=12_000)
    [text] = notices(dcbms.fit(table, "y", features=["trait"]), "unmodelled-clusters")
    model = smf.ols("y ~ trait", table)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": table["town"]})
    assert "cluster_by='town'" in text
    said = float(re.search(r"([\d.]+) times", text)[1])
    assert said == pytest.approx(clustered.bse["trait"] / model.fit().bse["trait"], rel=0.25)


def test_the_target_is_never_named_as_the_column_of_clusters():
    table, shared, _ = towns(count=200)
    shared -= np.polyval(np.polyfit(table["trait"], shared, 1), table["trait"])
    table["y"] = (1e6 * (0.1 * table["trait"] + shared)).astype(int)
    [text] = notices(dcbms.fit(table[["trait", "y"]], "y"), "unmodelled-clusters")
    assert "'y'" not in text


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("bend", [0, 0.6])
def test_curves_are_advised_only_where_the_line_is_wrong(family, bend):
    table, rng = normal_table(3000, "ab")
    steepness = 20 if family == "binomial" and not bend else 1
    eta = steepness * (table["a"] + table["b"] / 2) - bend * table["a"] ** 2
    table["y"] = draw(family, eta + bend, rng)
    fit = dcbms.fit(table, "y", family=family, max_terms=None if steepness > 1 else 1)
    assert [("'a'" in text, "'b'" in text) for text in notices(fit, "missed-curve")] == [
        (True, False)
    ] * (bend > 0)

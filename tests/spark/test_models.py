"""Families and derived terms give the same fits and predictions on Spark as in process."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, shops, write_parts
from panels import purchases

import dcbms
from dcbms.limits import LIMITS
from dcbms.stats.families import FAMILIES


def on_both_engines(spark, folder, tolerance, **settings):
    ours, local = (dcbms.fit(folder, engine=engine, **settings) for engine in ("spark", "local"))
    assert_same_fit(ours, local, tolerance)
    predicted = ours.predict(spark.read.parquet(folder)).select("id", "prediction").toPandas()
    expected = local.predict(pd.read_parquet(folder))
    np.testing.assert_allclose(
        predicted.sort_values("id")["prediction"], expected["prediction"], rtol=100 * tolerance
    )
    return ours


@pytest.mark.parametrize(
    ("settings", "pairs"),
    [
        ({"features": ["x", "user_id", "item_id:x"]}, LIMITS.level_pairs),
        pytest.param(
            {"absorb": ["user_id", "item_id"], "cluster_by": "user_id"}, 100, marks=pytest.mark.slow
        ),
        pytest.param({"family": "binomial"}, LIMITS.level_pairs, marks=pytest.mark.slow),
    ],
)
def test_shrunken_and_absorbed_terms(spark, tmp_path, settings, pairs, monkeypatch):
    monkeypatch.setattr(LIMITS, "level_pairs", pairs)
    table = purchases(6000, 700, 12).assign(id=range(6000))
    table["user_id"] = table["user_id"].map("u{}".format)
    table["y"] = table["y"] > 0 if "family" in settings else table["y"] + 20
    folder = write_parts(table, tmp_path, 2)
    fit = on_both_engines(spark, folder, 1e-6, target="y", exclude=["id"], **settings)
    assert {"x", "user_id", "item_id"} <= set(fit.selected)
    computed = spark.read.parquet(folder).repartition(3)
    if pairs > 100:
        other = dcbms.fit(computed, target="y", exclude=["id"], **settings)
        pd.testing.assert_frame_equal(other.effect("user_id"), fit.effect("user_id"), atol=0.02)


@pytest.mark.slow
def test_sums_by_level_that_pass_the_limit_on_a_jobs_results(spark, tmp_path):
    folder = write_parts(purchases(1_500_000, 400_000, 3000), tmp_path, 2)
    ours, local = (dcbms.fit(folder, "y", engine=engine) for engine in ("spark", "local"))
    assert_same_fit(ours, local, 1e-6)
    pd.testing.assert_frame_equal(ours.effect("user_id"), local.effect("user_id"), atol=1e-6)


@pytest.mark.parametrize("family", ["binomial", pytest.param("poisson", marks=pytest.mark.slow)])
def test_a_sorted_table_that_is_larger_than_the_sample(spark, tmp_path, family):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(80_000, 3)), columns=list("abc"))
    counts = rng.poisson(np.exp(0.6 * table["a"] - 0.3 * table["b"] - 1))
    table = table.assign(y=counts if family == "poisson" else counts > 0).sort_values("y")
    table["shop"] = rng.choice(["large", "small", "tiny"], 80_000, p=[0.99, 0.0095, 0.0005])
    folder = write_parts(table.assign(id=range(80_000)), tmp_path, 2)
    settings = {"target": "y", "family": family, "exclude": ["id"], "always": ["shop"]}
    assert on_both_engines(spark, folder, 1e-6, **settings).selected == ["a", "b", "shop"]


@pytest.mark.parametrize(
    "family",
    [
        "tweedie",
        *(pytest.param(each, marks=pytest.mark.slow) for each in ("gamma", "negative-binomial")),
    ],
)
def test_amounts_and_counts_with_an_exposure_an_offset_and_clusters(spark, tmp_path, family):
    table, rng = shops(), np.random.default_rng(0)
    table = table.assign(id=table.index, day=table.index % 60, years=rng.uniform(0.5, 2, 3000))
    mean = table["years"] * np.exp(table["y"] / 8 + table["noise"] / 4 + 2)
    table["y"] = FAMILIES[family].simulate(mean.to_numpy(), rng)
    table["known"] = table.pop("noise") / 4
    roles = {"exposure": "years", "offset": "known", "cluster_by": "day", "exclude": ["id"]}
    folder = write_parts(table, tmp_path, 2)
    fit = on_both_engines(spark, folder, 1e-6, target="y", family=family, **roles)
    assert {"price", "city"} <= set(fit.selected)


def test_derived_terms_and_a_logged_target(spark, tmp_path):
    table = shops().assign(id=lambda t: t.index, size=lambda t: 1 + t.index % 17)
    table["at"] = pd.to_datetime(table["id"] * 7 + 480_000, unit="h").dt.as_unit("us")
    table["y"] = np.exp((table["y"] + table["noise"] ** 2 + np.log(table["size"])) / 10)
    features = ["price", "city", "open", "log(size)", "spline(noise)", "weekday(at)"]
    folder = write_parts(table, tmp_path, 2)
    fit = on_both_engines(spark, folder, 1e-8, target="log(y)", features=features)
    assert {"log(size)", "spline(noise)"} <= set(fit.selected)

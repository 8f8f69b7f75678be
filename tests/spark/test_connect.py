"""What is particular to Spark Connect. Most tests of fit and predict run over it as well."""

import json
import os

import numpy as np
import pandas as pd
import pytest
from helpers import TRUE, assert_same_fit, free_port, shops, simulated, write_parts

import dcbms
from dcbms.engine.spark import session as sessions
from dcbms.engine.spark.connect import partition_labels
from dcbms.passes.base import Pass
from dcbms.workflow.inputs.workspace import Workspace


@pytest.fixture
def folder(tmp_path):
    return write_parts(shops(), tmp_path / "table")


@pytest.fixture
def elsewhere(connect, monkeypatch):
    """A client that cannot prove that it sees the cluster's files, and must not open them."""
    from dcbms.io.storage import ArrowStorage

    def guarded(method):
        def call(self, first, *others):
            assert "/table" not in str(first), "the client touched the table"
            return method(self, first, *others)

        return call

    monkeypatch.setattr("dcbms.engine.spark.storage.ClusterFiles._sees", lambda *_: False)
    monkeypatch.setattr(ArrowStorage, "_resolve", guarded(ArrowStorage._resolve))
    monkeypatch.setattr(ArrowStorage, "tail", guarded(ArrowStorage.tail))


@pytest.mark.slow
def test_a_managed_service_that_refuses_much(connect, folder, tmp_path, monkeypatch):
    from pyspark.errors import AnalysisException
    from pyspark.sql.connect import functions
    from pyspark.sql.connect.conf import RuntimeConf
    from pyspark.sql.connect.dataframe import DataFrame

    def refuse(*_, **__):
        raise AnalysisException("[CONFIG_NOT_AVAILABLE] Not supported on this service.")

    # PySpark reads this setting for itself, once.
    monkeypatch.setattr("pyspark.errors.utils._enable_debugging_cache", False)
    col = functions.col
    monkeypatch.setattr(functions, "col", lambda name: col(name.replace("_metadata", "_hidden")))
    for name in "get", "set", "unset":
        monkeypatch.setattr(RuntimeConf, name, refuse)
    for name in "cache", "persist", "localCheckpoint", "inputFiles":
        monkeypatch.setattr(DataFrame, name, refuse)
    monkeypatch.setitem(vars(connect), "_dcbms_facts", {})

    expected = dcbms.fit(shops().query("price > 9"), target="y")
    frame = connect.read.parquet(folder).where("price > 9")
    assert_same_fit(dcbms.fit(folder, target="y", where="price + 0 > 9"), expected)
    fit = dcbms.fit(frame, target="y")
    assert_same_fit(fit, expected)
    assert fit.files.index[0] == "partition 0"  # `_metadata` did fail
    assert fit.predict(frame, output=tmp_path / "out")["rows"] == expected.rows["read"]
    assert pd.read_parquet(tmp_path / "out")["residual"].mean() == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_the_commands_on_files_that_only_the_cluster_sees(elsewhere, folder, tmp_path, cli):
    status, _, log = cli("fit", folder, "--target", "y", "--output", "fit")
    assert status == 0, log
    fit = dcbms.load("fit")
    assert (fit.engine, fit.reader) == ("spark", "pyarrow")
    assert_same_fit(fit, dcbms.fit(shops(), target="y"))
    write_parts(shops(500, 1), tmp_path / "table", 1, 3)
    assert cli("update", "fit", folder, "--output", "fit", "--overwrite")[0] == 0
    whole = pd.concat([shops(), shops(500, 1)])
    assert_same_fit(dcbms.load("fit"), dcbms.fit(whole, target="y"))
    assert cli("refit", "fit", "--exclude", "noise", "--output", "less")[0] == 0
    assert "noise" not in dcbms.load("less").terms.index
    shops().to_csv(tmp_path / "table.csv", index=False)
    assert_same_fit(dcbms.fit(tmp_path / "table.csv", target="y"), fit)


@pytest.mark.slow
def test_predictions_replace_an_output_that_only_the_cluster_sees(elsewhere, folder, tmp_path):
    fit = dcbms.fit(shops(), target="y")
    for _ in range(2):
        assert fit.predict(folder, output=tmp_path / "new", overwrite=True)["rows"] == 3000
    found = pd.read_parquet(tmp_path / "new")["prediction"]
    np.testing.assert_allclose(found, fit.predict(shops())["prediction"])
    assert sorted(os.listdir(tmp_path)) == ["new", "table"]


@pytest.mark.slow
def test_a_file_system_that_only_spark_reaches(connect, shared_folder):
    here, there = shared_folder / "connect", "viewfs://test/data/connect"
    for day in 1, 2:
        write_parts(shops(1000, day), here / f"my table/day={day}", 1)
    fit = dcbms.fit(f"{there}/my table", target="y")
    assert fit.reader == "mapInArrow"
    assert_same_fit(fit, dcbms.fit(here / "my table", target="y", engine="local"))
    write_parts(shops(1000, 3), here / "my table/day=3", 1)
    updated = fit.update(f"{there}/my table")
    assert_same_fit(updated, dcbms.fit(here / "my table", target="y", engine="local"))

    assert fit.predict(f"{there}/my table/day={{1,2}}", output=f"{there}/new")["rows"] == 2000
    with pytest.raises(dcbms.DcbmsError, match="Choose a new folder"):
        fit.predict(f"{there}/my table", output=f"{there}/new", overwrite=True)
    with pytest.raises(dcbms.DcbmsError, match="Give a plain path"):
        fit.save(f"{there}/fit")
    fit.save(here / "fit")
    assert_same_fit(dcbms.load(f"{there}/fit"), fit)
    write_parts(shops(), here / "my table/_delta_log", 1)
    with pytest.raises(dcbms.DcbmsError, match="delta table"):
        dcbms.fit(f"{there}/my table/day=1", target="y")


@pytest.mark.slow
def test_a_fit_is_stored_on_object_storage_by_executors(connect, mock_s3):
    mock_s3.create_bucket(Bucket="fits")
    for rows in 500, 700:
        dcbms.fit(shops(rows), target="y").save("s3a://fits/shops", overwrite=True)
    assert dcbms.load("s3a://fits/shops").rows["read"] == 700
    keys = [item["Key"] for item in mock_s3.list_objects_v2(Bucket="fits")["Contents"]]
    assert all(key.startswith("shops/") for key in keys)


@pytest.mark.slow
def test_tables_and_queries_but_no_commands(connect, folder):
    connect.read.parquet(folder).createOrReplaceTempView("shops")
    expected = dcbms.fit(shops().query("open"), target="y", exclude=["open"])
    query = "with t as (select * from shops) select * from t where open -- a comment"
    assert_same_fit(dcbms.fit(sql=query, target="y", exclude=["open"]), expected)
    with pytest.raises(dcbms.DcbmsError, match="Syntax error"):
        dcbms.fit(sql="drop view shops", target="y")
    assert connect.catalog.tableExists("shops")
    for late in {"table": "shopz"}, {"data": connect.table("shopz")}:
        with pytest.raises(dcbms.DcbmsError, match=r"^[^\n]*shopz[^\n]*$"):
            dcbms.fit(target="y", **late)


def test_labels_reach_every_partition(spark):
    labels = partition_labels(37)
    hashes = spark.range(1).selectExpr(*(f"pmod(hash({label}), 37)" for label in labels))
    assert list(hashes.first()) == list(range(37))


@pytest.mark.slow
def test_a_pass_and_its_parts_may_exceed_128_mb(connect):
    """The tests' session allows results of 20 MB, so the large one is cut down on an executor."""
    size = 140 * 2**20 // 8

    class Large(Pass):
        keys, bulky = 1, True

        def __init__(self):
            self.factors = np.full(size, 2.0)

        def emit(self, task, items):
            for values in items:
                yield 0, np.resize(values, size) * self.factors

        def merge(self, first, second):
            return first + second

        def finish(self, key, merged):
            return merged[::10]

    values = np.arange(size // 7, dtype=float)  # too large for a closure
    [found] = Workspace().spark.run(Large(), [[values], [np.ones(1)]])
    np.testing.assert_array_equal(found, 2 * np.resize(values, size)[::10] + 2)


@pytest.mark.slow
def test_a_master_names_a_server_and_the_session_ends_with_the_job(
    client, folder, cli, monkeypatch
):
    monkeypatch.setattr(sessions, "active_session", lambda: None)
    url = f"sc://127.0.0.1:{client.client._builder._port}"
    status, out, log = cli(
        "fit", folder, "--target", "y", "--output", "o", "--master", url, "--json"
    )
    assert status == 0, log
    assert json.loads(out)["engine"] == "spark"
    assert "SPARK_CONNECT_MODE_ENABLED" not in os.environ

    monkeypatch.setattr(sessions, "_CONNECT_SECONDS", 0.2)
    monkeypatch.setenv("SPARK_REMOTE", f"sc://127.0.0.1:{free_port()}/;user_id=hidden")
    with pytest.raises(dcbms.DcbmsError, match=r"No Spark Connect server answers at \S+/\. Check"):
        dcbms.fit(folder, target="y")
    assert dcbms.load("o").selected == ["price", "open", "city"]  # which needs no server


@pytest.mark.slow
def test_a_pipeline_is_fitted_saved_and_loaded(connect, tmp_path):
    from pyspark.ml import Pipeline, PipelineModel
    from pyspark.ml.feature import VectorAssembler

    from dcbms.ml import DcbmsRegression

    rows = simulated(1000)
    frame = connect.read.parquet(write_parts(rows, tmp_path / "table", 1))
    assembler = VectorAssembler(inputCols=frame.columns[:-1], outputCol="features")
    Pipeline(stages=[assembler, DcbmsRegression(labelCol="y")]).fit(frame).save(str(tmp_path / "m"))
    model = PipelineModel.load(str(tmp_path / "m"))
    assert model.stages[1].result.selected == TRUE
    found = [row.prediction for row in model.transform(frame).select("prediction").collect()]
    np.testing.assert_allclose(found, dcbms.fit(rows, target="y").predict(rows)["prediction"])

import logging
import os

import numpy as np
import pandas as pd
import pytest
from dirty import DAMAGED, REAL, check
from helpers import assert_same_fit, shops, simulated, warned, write_parts

import dcbms
from dcbms.engine.base import apply_to_each
from dcbms.engine.spark import classic
from dcbms.engine.spark.classic import ClassicEngine
from dcbms.engine.spark.session import is_connect
from dcbms.limits import LIMITS


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    table = shops(9000).assign(y=lambda t: t["y"].mask(t.index == 4000, 1e5).mask(t.index == 9))
    return write_parts(table, tmp_path_factory.mktemp("my table"), row_group_size=700)


@pytest.fixture(scope="module")
def local(folder):
    return dcbms.fit(folder, target="y", engine="local")


@pytest.mark.parametrize("way", ["path", "spark reader", "dataframe"])
def test_every_engine_and_reader_makes_the_same_subsets(session, folder, local, way):
    before = dict(session.sql("set").collect())
    data = session.read.parquet(folder) if way == "dataframe" else folder
    fit = dcbms.fit(data, target="y", reader="spark" if way == "spark reader" else "auto")
    direct = way == "path" or (way == "dataframe" and not is_connect(session))
    assert (fit.engine, fit.reader) == ("spark", "pyarrow" if direct else "mapInArrow")
    assert_same_fit(fit, local, 1e-10)
    np.testing.assert_allclose(fit.subsets["sigma"], local.subsets["sigma"], rtol=1e-10)
    pd.testing.assert_frame_equal(fit.discarded, local.discarded)
    assert not fit.subsets["worker"].str.endswith(f":{os.getpid()}").any()
    assert dict(session.sql("set").collect()) == before


@pytest.mark.parametrize(
    "how",
    [{"cluster_by": ["shop", "week"]}, pytest.param({"errors": "robust"}, marks=pytest.mark.slow)],
    ids=str,
)
def test_sandwich_errors_equal_those_in_process(session, tmp_path, how):
    rows = shops().assign(shop=lambda t: t.index // 50, week=lambda t: t.index % 35)
    folder = write_parts(rows.assign(y=rows["y"] + np.sin(rows["shop"])), tmp_path)
    fits = (dcbms.fit(folder, target="y", engine=engine, **how) for engine in ("spark", "local"))
    assert_same_fit(*fits)


def test_samplers_on_executors_equal_those_in_process(spark, folder):
    settings = {
        "method": "spike-slab",
        "combine": "estimate",
        "subsets": 4,
        "draws": 30,
        "warmup": 5,
    }
    assert_same_fit(
        *(dcbms.fit(folder, target="y", engine=e, **settings) for e in ("spark", "local")), 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [*REAL, *DAMAGED][::4])
def test_dirty_tables_through_sparks_reader(spark, tmp_path, name):
    clean, dirty = (REAL | DAMAGED)[name](np.random.default_rng(3))
    folder = write_parts(dirty, tmp_path, 2)
    check(dcbms.fit(folder, target="y", reader="spark"), clean, dirty)


@pytest.mark.slow
def test_a_large_dataframe_gets_a_quick_sample_and_all_its_levels(
    session, folder, local, monkeypatch
):
    monkeypatch.setattr(LIMITS, "small_table_rows", 0)
    monkeypatch.setattr(LIMITS, "pilot_rows", 1000)
    for data in session.read.parquet(folder), session.read.parquet(folder).repartition(3):
        assert_same_fit(dcbms.fit(data, target="y", reader="spark"), local)


@pytest.mark.parametrize("case", ["narrow", "wide", "the user's limit", "a Python step"])
def test_the_limit_on_bytes_is_lifted_only_where_that_is_safe(spark, case):
    """Ten thousand of these rows are more than the 64 MB that Spark 4 allows a batch."""
    if spark.version < "4":
        pytest.skip("Spark 3.5 has no such limit")
    rows = spark.range(10_000, numPartitions=1).selectExpr("lpad(id, 7000, 'x') as text")
    if case == "a Python step":
        rows = rows.mapInArrow(lambda batches: batches, rows.schema)
    if case == "the user's limit":
        spark.conf.set(classic._BATCH_BYTES, "32m")
    before = dict(spark.sql("set").collect())
    try:
        with classic._without_byte_limit(rows, 3000 if case == "wide" else 20):
            firsts = rows.mapInArrow(lambda batches: (b[:1] for b in batches), rows.schema).rdd
        assert dict(spark.sql("set").collect()) == before
    finally:
        spark.conf.unset(classic._BATCH_BYTES)
    assert (firsts.count() == 1) == (case == "narrow")


@pytest.mark.slow
def test_wide_tables_shuffle_rows_and_stay_under_the_result_limit(spark, tmp_path):
    """Sixty matrices of 800 columns take 300 MB, and the session allows results of 20 MB."""
    level = np.arange(24_000) % 797
    table = simulated(24_000, features=3).assign(
        shop=level.astype(str), y=lambda t: t["y"] + 3 * (level % 2)
    )
    settings = {"subsets": 60, "max_levels": 800, "categorical": ["shop"]}
    folder = write_parts(table, tmp_path)
    fit = dcbms.fit(folder, target="y", **settings)
    assert fit.selected == ["x1", "x2", "x3", "shop"]
    assert_same_fit(fit, dcbms.fit(folder, target="y", engine="local", subsets=1, max_levels=800))


@pytest.mark.slow
def test_fewer_tasks_for_a_wide_dataframe_make_the_same_subsets(spark, folder, monkeypatch):
    frame = spark.read.parquet(folder).repartition(4)
    usual = dcbms.fit(frame, target="y")
    monkeypatch.setattr(LIMITS, "free_shuffle_bytes", 0)
    merged = dcbms.fit(frame, target="y")
    np.testing.assert_allclose(merged.subsets["sigma"], usual.subsets["sigma"], rtol=1e-10)


def test_threads_are_capped_in_tasks(spark):
    def threads(_):
        import pyarrow
        import threadpoolctl

        return {
            pyarrow.cpu_count(),
            *(pool["num_threads"] for pool in threadpoolctl.threadpool_info()),
        }

    assert apply_to_each(ClassicEngine(spark), threads, [0]) == [{1}]


def test_an_error_in_a_task_reaches_the_user_plainly(session, tmp_path):
    write_parts(shops(), tmp_path)
    content = bytearray((tmp_path / "part-1.parquet").read_bytes())
    content[4:3000] = bytes(2996)
    (tmp_path / "part-1.parquet").write_bytes(content)
    with pytest.raises(dcbms.DcbmsError, match=r"^Cannot read '.*part-1\.parquet'"):
        dcbms.fit(tmp_path, target="y")


def test_predictions_are_distributed_and_equal(session, folder, local, tmp_path, caplog):
    rows = pd.read_parquet(folder)
    expected = local.predict(rows)
    for data in folder, session.read.parquet(folder):
        lazy = local.predict(data)
        local.predict(data, output=tmp_path / "out", overwrite=True)
        for found in (
            pd.DataFrame(lazy.collect(), columns=lazy.columns),
            pd.read_parquet(tmp_path / "out"),
        ):
            found = found.sort_values("price")
            assert found.columns.tolist() == expected.columns.tolist()
            np.testing.assert_allclose(
                found[["upper", "residual"]], expected.sort_values("price")[["upper", "residual"]]
            )
    odd = session.createDataFrame(
        [(1.0, 0.0, True, "Oz"), (None, 0.0, None, "Zug")],
        "price double, noise double, open boolean, city string",
    )
    with caplog.at_level(logging.WARNING):
        assert [row.prediction for row in local.predict(odd).collect()] == [None, None]
    assert is_connect(session) or "Rows with a null prediction: 2" in caplog.text
    counts = local.predict(odd, output=tmp_path / "odd")
    assert (counts["rows"], counts["unpredicted"]) == (2, 2)
    assert "1 with an unseen level in 'city'" in counts["warnings"][0]


@pytest.mark.slow
def test_fit_save_load_predict_and_update_on_a_scheme_that_pyarrow_lacks(
    spark, shared_folder, cli, caplog
):
    write_parts(shops(), shared_folder / "table")
    (shared_folder / "job.toml").write_text('target = "y"\ninput = "viewfs://test/data/table"')
    for _ in range(2):
        status, _, log = cli(
            "fit",
            "--config",
            "viewfs://test/data/job.toml",
            "--output",
            "viewfs://test/data/fit",
            "--overwrite",
        )
        assert status == 0, log
    assert "Spark's reader is used" in log
    fit, here = (
        dcbms.load("viewfs://test/data/fit"),
        dcbms.fit(shared_folder / "table", target="y", engine="local"),
    )
    np.testing.assert_allclose(fit.subsets["sigma"], here.subsets["sigma"])
    assert fit.predict("viewfs://test/data/table", output="viewfs://test/data/new")["rows"] == 3000
    assert pd.read_parquet(shared_folder / "new")["prediction"].sum() == pytest.approx(
        here.predict(shops())["prediction"].sum()
    )
    write_parts(shops(500, 1), shared_folder / "table", 1, 3)
    assert_same_fit(
        fit.update("viewfs://test/data/table"),
        dcbms.fit(shared_folder / "table", target="y", engine="local"),
    )
    assert [p.name for p in shared_folder.iterdir() if p.name.startswith(".") and p.is_dir()] == []


def test_executors_read_object_storage_directly(session, mock_s3, folder, local):
    mock_s3.create_bucket(Bucket="tables")
    for name in os.listdir(folder):
        mock_s3.upload_file(f"{folder}/{name}", "tables", f"shops/{name}")
    fit = dcbms.fit("s3a://tables/shops", target="y")
    assert (fit.engine, fit.reader) == ("spark", "pyarrow")
    assert_same_fit(fit, local)


def test_a_secret_in_a_query_reaches_neither_the_summary_nor_the_stored_fit(
    spark, folder, tmp_path
):
    spark.read.parquet(folder).selectExpr("*", "'dummy-secret' as token").createTempView("guarded")
    try:
        query = "select price, y from guarded where token = 'dummy-secret'"
        fit = dcbms.fit(sql=query, target="y")
    finally:
        spark.catalog.dropTempView("guarded")
    fit.save(tmp_path / "fit")
    fit.report(tmp_path / "report.html")
    assert fit.rows["read"] == 9000
    assert "dummy-secret" not in str(fit.summary)
    for name in "fit/summary.json", "fit/scan.json", "report.html":
        assert "dummy-secret" not in (tmp_path / name).read_text(), name
    assert dcbms.load(tmp_path / "fit").settings.sql.endswith("where token = '***'")


def test_a_secret_in_an_error_of_spark_is_hidden(spark):
    """The address is only the text of an error, and nothing connects to it."""
    failure = "raise_error('cannot open jdbc:postgresql://127.0.0.1/db?password=dummy-secret')"
    frame = spark.range(100).selectExpr("id as x", f"if(id < 0, id, {failure}) as y")
    with pytest.raises(dcbms.DcbmsError, match=r"^Spark failed: .*cannot open") as caught:
        dcbms.fit(frame, target="y")
    assert "dummy-secret" not in str(caught.value)
    assert "password=***" in str(caught.value)


def test_a_stopped_session_is_named(spark, monkeypatch):
    data = spark.range(10)
    monkeypatch.setattr(spark.sparkContext, "_jsc", None)  # as `stop` leaves it
    with pytest.raises(dcbms.DcbmsError, match="session has been stopped"):
        dcbms.fit(data, target="id")


def test_split_by_file_needs_files(spark, folder):
    assert len(dcbms.fit(spark.read.parquet(folder), target="y", split_by="file").groups) == 3
    with pytest.raises(dcbms.DcbmsError, match="no files"):
        dcbms.fit(spark.read.parquet(folder).repartition(3), target="y", split_by="file")
    assert warned(dcbms.fit(folder, target="y", split_by="open"), "too-few-groups")

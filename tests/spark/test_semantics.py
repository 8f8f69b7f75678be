"""Types, names and formats mean to dcbms what they mean to Spark."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import assert_same_fit, shops, write_parts

import dcbms
from dcbms.settings import Settings
from dcbms.workflow.inputs.opener import Opener
from dcbms.workflow.inputs.workspace import Workspace


@pytest.fixture
def setting(spark):
    """Changes settings of the session for one test."""
    before = {}

    def change(key, value):
        before.setdefault(key, spark.conf.get(key))
        spark.conf.set(key, value)

    yield change
    for key, value in before.items():
        spark.conf.set(key, value)


def opened(data, **how):
    return Opener(Workspace(), Settings(target="y", **how)).open(data)


@pytest.fixture(scope="module")
def line():
    """A fit of y = 2x, and its rows."""
    rows = pd.DataFrame({"x": np.arange(60.0)}).assign(y=lambda t: 2 * t["x"] + np.sin(t["x"]))
    return dcbms.fit(rows, target="y"), rows


def test_int96_is_an_instant_to_where(spark, setting, tmp_path):
    setting("spark.sql.session.timeZone", "America/New_York")
    times = spark.range(400).selectExpr("timestamp_seconds(1767225600 + 300 * id) ts", "id y")
    times.write.parquet(str(tmp_path / "t"))
    for reader in "auto", "spark":
        assert (
            opened(tmp_path / "t", where="ts >= '2026-01-01 12:00:00'", reader=reader).count()
            == 196
        )


def test_intervals_have_one_unit_in_files_and_in_dataframes(spark, tmp_path):
    frame = spark.range(100, numPartitions=1).selectExpr(
        "make_dt_interval(0, cast(id as int)) as wait",
        "make_ym_interval(0, cast(id % 7 as int)) as age",
        "id / 8 + id % 7 + sin(id) / 100 as y",
    )
    frame.write.parquet(str(tmp_path / "t"))
    fit = dcbms.fit(tmp_path / "t", target="y", engine="local")
    np.testing.assert_allclose(fit.coefficients.loc[["wait", "age"], "mean"], [3, 1], rtol=0.02)
    for data in frame, tmp_path / "t":
        found = fit.predict(data)
        assert found.dtypes[:2] == frame.dtypes[:2]
        assert found.selectExpr("max(abs(residual))").first()[0] < 0.2


def test_large_levels_and_far_dates_are_predicted(session, tmp_path):
    first, count = datetime.datetime(2026, 3, 29, 2, 30, 0, 250), np.arange(300)
    rows = pa.table(
        {
            "key": 2**53 + count % 3,
            "at": [first + datetime.timedelta(days=int(day)) for day in count],
            "day": [datetime.date(2026, 1, 1 + int(day % 11)) for day in count],
            "y": 5.0 * (count % 3) + count + count % 11 + np.sin(count),
        }
    )
    fit = dcbms.fit(rows, target="y", categorical=["key"])
    new = pa.table(
        {
            "key": [2**53 + 1, 2**53, None],
            "at": [first, datetime.datetime(9999, 12, 31, 23, 59, 59, 999_999), first],
            "day": [datetime.date(2026, 1, 2), datetime.date(9999, 12, 31), None],
        }
    )
    pq.write_table(new, tmp_path / "new.parquet")
    found = fit.predict(session.read.parquet(str(tmp_path / "new.parquet"))).select("prediction")
    expected = fit.predict(new)["prediction"].to_pylist()
    assert expected[0] == pytest.approx(6, abs=1)
    assert [row[0] for row in found.collect()][:2] == pytest.approx(expected[:2], rel=1e-13)


ODD = {
    "clock": (pa.array([datetime.time(1, 2, 3)], pa.time64("us")), "01:02:03.000000"),
    "hash": (pa.array([bytes(range(16))], pa.binary(16)), bytes(range(16))),
    "bytes": (pa.array([[255, None]], pa.list_(pa.uint8())), [255, None]),
    "halves": (pa.ListArray.from_arrays([0, 1], np.array([1.5], np.float16)), [1.5]),
    "nested": (
        pa.array([{"at": 10**9}], pa.struct([("at", pa.timestamp("ns"))])),
        (datetime.datetime(1970, 1, 1, 0, 0, 1),),
    ),
    "keys": (pa.array([[2**53 + 1]]), [2**53 + 1]),
    "key": (pa.array([2**64 - 1], pa.uint64()), 2**64 - 1),
}


@pytest.mark.parametrize(
    "names",
    [list(ODD), pytest.param(["bytes", "keys", "key"], marks=pytest.mark.slow)],
    ids=["all", "readable"],
)
def test_an_unused_column_never_stops_anything(spark, tmp_path, line, names):
    fit, rows = line
    table = pa.table({**rows, **{name: ODD[name][0].take([0] * 60) for name in names}})
    pq.write_table(table, path := tmp_path / "t.parquet")
    where = {"where": "abs(x) >= 10"}
    assert dcbms.fit(path, target="y", features=["x"], **where).rows["read"] == 50
    found = fit.predict(path, **where).first()
    assert [found[name] for name in names] == [ODD[name][1] for name in names]
    fit.predict(path, output=tmp_path / "out")
    assert pq.read_table(tmp_path / "out", columns=names) == pq.read_table(path, columns=names)


@pytest.mark.parametrize("engine", ["local", "spark"])
@pytest.mark.slow
def test_shapes_and_variants_pass_through(spark, tmp_path, line, engine):
    if spark.version < "4.3":
        pytest.skip("older versions lack some of these types")
    point = "X'0101000000000000000000F03F0000000000000040'"
    frame = spark.range(9, numPartitions=1).selectExpr(
        "id * 1d as x",
        f"st_geomfromwkb({point}) as shape",
        f"st_geogfromwkb({point}) as place",
        "parse_json(format_string('{\"a\": %d}', id)) as details",
    )
    frame.write.parquet(str(tmp_path / "t"))
    line[0].predict(tmp_path / "t", output=tmp_path / "out", engine=engine)
    found = spark.read.parquet(str(tmp_path / "out"))
    assert found.dtypes[:4] == frame.dtypes
    shown = "st_asbinary(shape)", "st_asbinary(place)", "to_json(details)"
    assert found.selectExpr(*shown).collect() == frame.selectExpr(*shown).collect()
    stored = str(pq.ParquetFile(next((tmp_path / "out").glob("part*"))).schema)
    assert "shape (Geometry" in stored
    assert "place (Geography" in stored


def test_a_colon_in_a_name_takes_a_where(spark, tmp_path):
    shops().to_parquet(tmp_path / "12:30.parquet")
    assert opened(tmp_path, where="abs(price) > 10").count() == (shops()["price"] > 10).sum()


def test_orc_files_are_merged(spark, tmp_path):
    from pyarrow import orc

    for index in range(34):  # so many that their folder is loaded
        columns = {"y": [1.0]} | ({"late": [2.0]} if index == 33 else {})
        orc.write_table(pa.table(columns), tmp_path / f"{index:02}.orc")
    table = opened(tmp_path)
    assert (table.schema.names, table.count()) == (["y", "late"], 34)


def test_partition_values_stay_text_if_the_session_says_so(spark, setting, tmp_path):
    for shop in "01", "1", "001":
        write_parts(pd.DataFrame({"y": [1.0]}), tmp_path / f"shop={shop}", 1)
    setting("spark.sql.sources.partitionColumnTypeInference.enabled", "false")
    assert [file.name for file in opened(tmp_path, where="shop = '01'").files] == [
        "shop=01/part-0.parquet"
    ]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
@pytest.mark.slow
def test_sparks_csv_reader_takes_the_settings(spark, shared_folder, encoding):
    rows = shops(300).rename(columns={"price": "€"}).replace({"Zug": 'Œ "1"'})
    rows.to_csv(shared_folder / f"{encoding}.csv", index=False, sep="~", encoding=encoding)
    path, how = f"viewfs://test/data/{encoding}.csv", {"delimiter": "~", "encoding": encoding}
    assert_same_fit(dcbms.fit(path, target="y", **how), dcbms.fit(rows, target="y"))
    with pytest.raises(dcbms.DcbmsError, match="does not take `decimal`"):
        dcbms.fit(path, target="y", decimal=",", **how)


@pytest.mark.slow
def test_a_stream_is_transformed_and_its_json_sink_is_read(spark, tmp_path, line):
    from dcbms.ml import DcbmsRegressionModel

    fit, rows = line
    stream = spark.readStream.schema("x double, y double")
    predicted = DcbmsRegressionModel(fit).transform(
        stream.parquet(write_parts(rows, tmp_path / "in"))
    )
    assert predicted.isStreaming
    writer = predicted.writeStream.format("json").trigger(availableNow=True)
    sink = str(tmp_path / "sink")
    writer.start(sink, checkpointLocation=str(tmp_path / "state")).awaitTermination()
    found = opened(sink, format="json").frame.orderBy("x").collect()
    np.testing.assert_allclose([row.prediction for row in found], fit.predict(rows)["prediction"])
    with pytest.raises(dcbms.DcbmsError, match="writeStream"):
        fit.predict(predicted.select("x"), output=tmp_path / "out")


@pytest.mark.parametrize(
    ("reader", "change"), [("auto", "deleted"), ("auto", "rewritten"), ("spark", "deleted")]
)
def test_a_table_that_changes_under_a_fit_is_named(spark, tmp_path, reader, change):
    from dcbms.passes.profile import ProfilePass

    pq.write_table(pa.table({"y": [1, 2]}), path := tmp_path / "t.parquet", compression="none")
    table = opened(tmp_path, reader=reader)
    path.unlink()
    if change == "rewritten":  # to the same size
        pq.write_table(pa.table({"y": [1, 3]}), path, compression="none")
    with pytest.raises(dcbms.DcbmsError, match=r"^[^\n]*t\.parquet[^\n]*$") as caught:
        table.run(ProfilePass((), (), 0, 0, other_columns=("y",)))
    assert "while it was being read" in str(caught.value)

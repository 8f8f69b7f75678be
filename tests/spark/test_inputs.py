import datetime
import logging
from decimal import Decimal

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

PARTITIONS = [
    ["a%2Fb", "c+d", "e f", "__HIVE_DEFAULT_PARTITION__"],
    ["2026-01-05", "2026-02-01", "__HIVE_DEFAULT_PARTITION__"],
    ["1.5", "2", "-3e-1"],
    ["007", "10", "5000000000"],
    ["1", "x", "2026-01-01"],
]
NAMES = ["a.b", "with space", "tick`s", "größe", "売上"]
FAMILIES = [
    [pa.int8(), pa.int32(), pa.int64(), pa.float32(), pa.float64(), pa.decimal128(12, 2)],
    [pa.uint8(), pa.uint16(), pa.uint32(), pa.uint64()],
    [pa.bool_()],
    [pa.date32()],
    [pa.timestamp("ms", "UTC"), pa.timestamp("us", "UTC")],
    [pa.timestamp("us")],
    [pa.string(), pa.large_string(), pa.dictionary(pa.int32(), pa.string())],
]


def random_column(rng, kind, rows):
    whole, gaps = rng.integers(0, 100, rows), rng.random(rows) < 0.05
    if pa.types.is_decimal(kind):
        return pa.array([Decimal(int(n)) / 100 for n in whole], kind, mask=gaps)
    if kind == pa.uint64():
        return pa.array(whole.astype("uint64") * 2**57 + 1, kind, mask=gaps)
    if pa.types.is_temporal(kind):
        return pa.array(whole + 20_000, pa.int32(), mask=gaps).cast(pa.date32()).cast(kind)
    if kind in FAMILIES[-1]:
        return pa.array(np.array(["é", "b c", ""])[whole % 3], mask=gaps).cast(kind)
    return pa.array(whole % 2 if kind == pa.bool_() else whole, mask=gaps).cast(kind)


def random_folder(rng, folder):
    families = [FAMILIES[i] for i in rng.choice(len(FAMILIES), len(NAMES), replace=False)]
    for index, value in enumerate(PARTITIONS[rng.integers(len(PARTITIONS))] * 2):
        rows, columns = int(rng.integers(100, 300)), {}
        for name, family in zip(NAMES, families, strict=True):
            if index == 0 or rng.random() < 0.93:
                spelled = name.replace("a", "A") if index and rng.random() < 0.3 else name
                columns[spelled] = random_column(rng, family[rng.integers(len(family))], rows)
        columns |= {"y": rng.normal(size=rows), "unused": pa.array([{"k": [1]}] * rows)}
        (folder / f"_p={value}").mkdir(exist_ok=True)
        pq.write_table(pa.table(columns), folder / f"_p={value}/{index}.parquet", row_group_size=64)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 8))]
)
def test_both_readers_give_the_same_rows_and_moments(spark, tmp_path, seed):
    random_folder(np.random.default_rng(seed), tmp_path)
    spark.conf.set("spark.sql.ansi.enabled", seed % 2 == 0)
    try:
        direct, through_spark = (
            dcbms.fit(tmp_path, target="y", subsets=3, row_screen="off", **how)
            for how in ({"engine": "local"}, {"reader": "spark"})
        )
    finally:
        spark.conf.unset("spark.sql.ansi.enabled")
    assert (direct.reader, through_spark.reader) == ("pyarrow", "mapInArrow")
    pd.testing.assert_frame_equal(direct.files, through_spark.files)
    assert direct.coefficients.index.tolist() == through_spark.coefficients.index.tolist()
    for ours, theirs in zip(
        *(fit._record.statistics.moments for fit in (direct, through_spark)), strict=True
    ):
        scale = np.sqrt(np.diag(ours.cross)) + 1e-9
        np.testing.assert_allclose(ours.centre, theirs.centre, rtol=1e-10, atol=1e-12)
        np.testing.assert_allclose(
            (ours.cross - theirs.cross) / scale / scale[:, None], 0, atol=1e-10
        )


@pytest.mark.parametrize(
    "values",
    [
        *PARTITIONS,
        ["1d", "2f"],
        ["1.5", "3e1"],
        ["1e3", "7"],
        ["2.5", "5000000000"],
        ["2026-13-01", "2026-01-01"],
    ],
    ids=str,
)
def test_partition_values_and_listing_are_sparks(spark, tmp_path, values):
    for index, value in enumerate(values):
        write_parts(pd.DataFrame({"y": [index]}), tmp_path / f"p={value}", 1)
    write_parts(pd.DataFrame({"y": [98]}), tmp_path / "_temporary", 1)
    write_parts(pd.DataFrame({"y": [99]}), tmp_path, 1)
    table = Opener(Workspace("local"), Settings(target="y", engine="local")).open(tmp_path)
    ours = [
        row for task in table.tasks(["y", "p"]) for batch in task for row in batch.data.to_pylist()
    ]
    assert sorted(ours, key=lambda row: row["y"]) == [
        r.asDict() for r in spark.read.parquet(str(tmp_path)).orderBy("y").collect()
    ]


def test_types_that_spark_cannot_decode_still_take_a_where(spark, tmp_path):
    table = shops().assign(
        noise=lambda t: t["noise"].astype("float16"),
        at=pd.date_range("2026-01-01", periods=3000, freq="1234567891ns"),
    )
    fit = dcbms.fit(write_parts(table, tmp_path), target="y", where="price + 0 > 10")
    assert_same_fit(fit, dcbms.fit(table[table["price"] > 10], target="y"))


def test_int96_and_instants_mean_days_since_1970_utc(session, tmp_path):
    frame = session.range(200).selectExpr(
        "timestamp_seconds(id * 43200) as at", "id + sin(id) as y"
    )
    frame.write.parquet(str(tmp_path / "t"))
    assert (
        pq.read_metadata(next((tmp_path / "t").glob("*.parquet"))).schema.column(0).physical_type
        == "INT96"
    )
    expected = dcbms.fit(
        pd.DataFrame({"at": np.arange(200) / 2, "y": np.arange(200) + np.sin(np.arange(200))}),
        target="y",
    )
    for data in frame, tmp_path / "t":
        assert_same_fit(fit := dcbms.fit(data, target="y"), expected)
    assert max(abs(row.residual) for row in fit.predict(frame).collect()) < 1.6


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("days"), shops(4000)
    table["day"] = [datetime.date(2026, 1, 1 + row // 1000) for row in range(4000)]
    for day, rows in table.groupby("day"):
        write_parts(rows.drop(columns="day"), folder / f"day={day}", 1)
    return str(folder), table


def test_a_condition_on_partitions_prunes_files_and_keeps_the_fast_reader(session, days):
    folder, table = days
    fit = dcbms.fit(folder, target="y", where="day >= date_sub('2026-01-04', 1)")
    assert (fit.reader, len(fit.files)) == ("pyarrow", 2)
    assert_same_fit(fit, dcbms.fit(table[2000:], target="y"))
    mixed = dcbms.fit(folder, target="y", where="day >= '2026-01-03' and city <> 'Zug'")
    assert_same_fit(mixed, dcbms.fit(table[2000:].query("city != 'Zug'"), target="y"))
    assert dcbms.fit(folder, target="y", where="rand(1) < 0.3").rows["read"] == pytest.approx(
        1200, abs=120
    )


@pytest.mark.slow
def test_tables_queries_formats_csv_and_pandas(spark, days, tmp_path):
    folder, table = days
    spark.read.parquet(folder).write.saveAsTable("sales")
    spark.read.parquet(folder).write.orc(str(tmp_path / "orc"))
    table.to_csv(tmp_path / "table.csv", index=False, sep=";", decimal=",")
    expected = dcbms.fit(table.query("open"), target="y", exclude=["open"])
    for data, how in (
        (None, {"table": "sales", "where": "open"}),
        (None, {"sql": "select * from sales where open"}),
        (tmp_path / "orc", {"format": "orc", "where": "open"}),
        (tmp_path / "table.csv", {"where": "open"}),
        (table, {"where": "open"}),
    ):
        assert_same_fit(dcbms.fit(data, target="y", exclude=["open"], **how), expected)
    with pytest.raises(dcbms.DcbmsError, match="Syntax error"):
        dcbms.fit(sql="drop table sales", target="y")
    assert spark.catalog.tableExists("sales")


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"where": "prise > 1"}, "`where`.*prise"),
        ({"where": "price >"}, "`where`.*Syntax"),
        ({"where": "day > '2030-01-01'"}, "empty"),
        ({"where": "price > 1000"}, "empty"),
        ({"format": "lotus"}, "lotus"),
    ],
    ids=str,
)
def test_sparks_errors_are_one_line(session, days, how, message, monkeypatch):
    logged = []
    monkeypatch.setattr(logging.Logger, "callHandlers", lambda _, record: logged.append(record))
    with pytest.raises(dcbms.DcbmsError, match=message) as caught:
        dcbms.fit(days[0], target="y", **how)
    assert "\n" not in str(caught.value)
    assert not [record for record in logged if record.levelno >= logging.ERROR]


def test_a_streaming_sink_is_read_through_its_log(spark, tmp_path):
    source = write_parts(shops(), tmp_path / "source")
    stream = spark.readStream.schema(spark.read.parquet(source).schema).parquet(source).writeStream
    stream.option("checkpointLocation", str(tmp_path / "state")).trigger(availableNow=True).start(
        str(tmp_path / "sink")
    ).awaitTermination()
    write_parts(shops(), tmp_path / "sink", 1)  # as a failed batch leaves
    assert dcbms.fit(tmp_path / "sink", target="y").rows["read"] == 3000
    write_parts(shops(), tmp_path / "delta/_delta_log")
    with pytest.raises(dcbms.DcbmsError, match="delta table"):
        dcbms.fit(tmp_path / "delta", target="y")

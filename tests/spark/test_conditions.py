"""Arrow's filters against Spark's, and the DataFrames that are read as files."""

import random
from contextlib import contextmanager, suppress
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import assert_same_fit, shops, write_parts

import dcbms
from dcbms.engine.base import FilteredTable
from dcbms.engine.spark.classic import ClassicEngine
from dcbms.settings import Settings
from dcbms.workflow.inputs.conditions import NeedsSparkError, parse_condition
from dcbms.workflow.inputs.opener import Opener
from dcbms.workflow.inputs.workspace import Workspace

NAN, INF = float("nan"), float("inf")
TIMES = [datetime(2026, 3, 8, hour, 30) for hour in (0, 2, 6, 7, 12)] + [datetime(2026, 3, 8)]
TIMES += [datetime(2026, 11, 1, 5, 30), datetime(2026, 11, 1, 6, 30), datetime(2026, 3, 7, 11)]
COLUMNS = {
    "d": ([-INF, -1.5, -0.0, 0.0, 0.1, 1.0, 2.0**53, INF, NAN], pa.float64()),
    "f": ([-0.0, 0.1, 1.0, 1.5, 2.0**24, NAN], pa.float32()),
    "b": ([-128, 0, 1, 2, 127], pa.int8()),
    "u": ([0, 1, 2**32 - 1], pa.uint32()),
    "n": ([-1, 1, 2, 2**24 + 1, 2**53 + 1, 2**63 - 1], pa.int64()),
    "m": ([Decimal(text) for text in ("-1.50", "0.10", "1.00", "2.01")], pa.decimal128(9, 2)),
    "s": (["", " a", "01", "1", "A", "a", "é", "\U0001f600", "\uffee"], pa.string()),
    "t": ([False, True], pa.bool_()),
    "day": ([date(2026, 3, day) for day in (7, 8, 9)], pa.date32()),
    "clock": (TIMES, pa.timestamp("ms")),
    "instant": (TIMES, pa.timestamp("us", "UTC")),
}
NUMBERS = "0 -0.0 1 2 0.1 .1 1. 1.5 -1.5 2.005 1e0 1e-1 0.1D 1L 300 16777217 9007199254740992"
NUMBERS = [*NUMBERS.split(), "9007199254740992e0", "9223372036854775808", "0.1F", "1.5BD", "'1'"]
NUMBERS += ["CAST(1.5 AS INT)", "CAST(0.1 AS DOUBLE)", "CAST(1.5 AS DECIMAL)"]
WHEN = ["'2026-03-08'", "DATE '2026-03-08'", "'2026-03-08 02:30:00'", "'2026-03-08T12:30'"]
WHEN += ["'2026-11-01 01:30:00'", "'2026-03-08 07:30:00Z'", "'2026-03-08 07:30:00+01:00'"]
WHEN += [f"{kind} '2026-03-08 07:30:00'" for kind in ("TIMESTAMP", "TIMESTAMP_NTZ")]
FAMILIES = {
    ("d", "f", "b", "u", "n", "m"): NUMBERS,
    ("s",): ["''", "'a'", '"A"', "'1'", "'é'", "'\uffee'", "'a' 'b'", r"'\u0061'", "'a '"],
    ("t",): ["true", "FALSE"],
    ("day", "clock", "instant"): WHEN,
}


def random_condition(rng, depth):
    if depth:
        first, second = (random_condition(rng, rng.randrange(depth)) for _ in range(2))
        forms = "{} AND {}", "{} or {}", "NOT ({} AND {})", "NOT {} OR {}", "!({} OR {})"
        return rng.choice(forms).format(first, second)
    names = rng.choices(list(FAMILIES), [6, 2, 1, 4])[0]
    name, values = rng.choice(names), rng.choices([*FAMILIES[names], "NULL"], k=3)
    name, negation = rng.choice([name, name.upper(), f"`{name}`"]), rng.choice(["", "NOT "])
    operator = rng.choice(["=", "==", "!=", "<>", "<", "<=", ">", ">=", "<=>"])
    forms = [
        *[f"{name} {operator} {values[0]}", f"{values[0]} {operator} {name}"] * 2,
        f"{name} {operator} {rng.choice(names)}",
        f"{name} {negation}IN ({', '.join(values[: rng.randint(1, 3)] * rng.choice([1, 6]))})",
        f"{name} {negation}BETWEEN {values[0]} AND {values[1]}",
        f"{name} IS {negation}NULL",
    ]
    return rng.choice(forms)


@contextmanager
def setting(session, **values):
    before = {key: session.conf.get(key) for key in values}
    try:
        for key, value in values.items():
            session.conf.set(key, value)
        yield
    finally:
        for key, value in before.items():
            session.conf.set(key, value)


@pytest.mark.parametrize(
    ("zone", "ansi"), [("America/New_York", "true"), ("Asia/Kolkata", "false")]
)
@pytest.mark.slow
def test_arrow_keeps_the_rows_that_spark_keeps(spark, tmp_path, zone, ansi):
    """Row groups of two rows have narrow statistics, so many of them are skipped."""
    rng, rows = random.Random(zone), 60
    columns = {
        n: pa.array(rng.choices([*v, None], k=rows), kind) for n, (v, kind) in COLUMNS.items()
    }
    path = str(tmp_path / "table.parquet")
    pq.write_table(pa.table({"id": range(rows), **columns}), path, row_group_size=2)
    table = Opener(Workspace("local"), Settings(target="d")).open(path)

    ours = {}
    for text in (random_condition(rng, depth) for depth in [0] * 450 + [2] * 250):
        with suppress(NeedsSparkError):
            kept = FilteredTable(
                table.source, table.engine, parse_condition(text, table.schema, zone)
            )
            ours[text] = [i for task in kept.tasks(["id"]) for b in task for i in b.positions]
    assert len(ours) > 200
    with setting(spark, **{"spark.sql.session.timeZone": zone, "spark.sql.ansi.enabled": ansi}):
        verdicts = spark.read.parquet(path).selectExpr(*ours).collect()
    for index, (text, kept) in enumerate(ours.items()):
        assert kept == [i for i, row in enumerate(verdicts) if row[index]], text


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("shops"), shops(1200)
    table["day"] = np.datetime64("2026-01-01") + np.arange(1200) // 100
    table["day"] = table["day"].dt.date
    for month in range(3):
        write_parts(table[month::3], folder / f"month=0{month + 1}", 1)
    return str(folder)


def rows_and_reader(frame=None, **settings):
    with Workspace() as workspace:
        table = Opener(workspace, Settings(target="y", **settings)).open(frame)
        return table.count(), table.schema.names, table.reader


def test_a_dataframe_of_plain_files_is_read_directly(spark, folder):
    frame = spark.read.parquet(folder)
    chosen = frame.where((frame.price > 9) & (frame.month != 2)).drop("price", "month", "day")
    direct, slow = (dcbms.fit(chosen, target="y", reader=reader) for reader in ("auto", "spark"))
    assert (direct.reader, slow.reader) == ("pyarrow", "mapInArrow")
    assert_same_fit(direct, slow)
    with pytest.raises(dcbms.DcbmsError, match="Fit this table again"):
        direct.update(folder)
    for plain in (
        frame.alias("t").where("t.city in ('Bern', 'Zug') and open and noise < 1e-4"),
        frame.where("day between date_add('2026-01-01', 2) and '2026-01-09'").select("y", "city"),
    ):
        assert rows_and_reader(plain) == (plain.count(), plain.columns, "pyarrow")


def test_any_doubt_leaves_a_dataframe_to_spark(spark, folder):
    frame = spark.read.parquet(folder)
    frame.createOrReplaceTempView("shops_view")
    cached = frame.select("y", "noise").cache()
    for doubtful in (
        frame.withColumn("y", frame.y * 2),
        frame.selectExpr("y as price", "price as y"),
        frame.where("abs(noise) < 1"),
        frame.limit(100),
        frame.union(frame),
        cached,
        spark.table("shops_view"),
        spark.read.option("datetimeRebaseMode", "LEGACY").parquet(folder),
        spark.read.schema("y double, extra double").parquet(folder),
        spark.read.schema("y double, month double").parquet(folder),
    ):
        assert rows_and_reader(doubtful)[2] == "mapInArrow"
    cached.unpersist()
    with setting(spark, **{"spark.sql.files.ignoreCorruptFiles": "true"}):
        assert rows_and_reader(frame)[2] == "mapInArrow"


def test_a_dataframe_keeps_to_the_files_that_it_listed(spark, tmp_path):
    frame = spark.read.parquet(write_parts(shops(300), tmp_path / "a [b]").replace("[b]", "?b?"))
    write_parts(shops(50), tmp_path / "a [b]", 1, 3)
    assert rows_and_reader(frame) == (300, frame.columns, "pyarrow")


def test_a_catalog_table_has_only_its_own_partitions(spark, folder):
    spark.sql(
        "create table months (y double, price double, month string) using parquet"
        f" partitioned by (month) location '{folder}'"
    )
    try:
        spark.sql("alter table months add partition (month='01') partition (month='02')")
        names = ["y", "price", "month"]
        assert rows_and_reader(table="months") == (800, names, "pyarrow")
        assert rows_and_reader(table="months", where="month = '02'") == (400, names, "pyarrow")
        spark.sql(f"alter table months add partition (month='12') location '{folder}/month=03'")
        assert rows_and_reader(table="months", where="month = '12'") == (400, names, "mapInArrow")
    finally:
        spark.sql("drop table months")


def test_a_quick_sample_of_a_computed_dataframe_takes_the_start_of_every_partition(spark, folder):
    with setting(spark, **{"spark.sql.files.maxPartitionBytes": "1m"}):
        frame = spark.read.parquet(folder).selectExpr("month + 1 as next")
        heads = ClassicEngine(spark).heads(frame, 30).collect()
    assert sorted(row.next for row in heads) == [2] * 10 + [3] * 10 + [4] * 10

"""Arrow's filters against Spark's, and the DataFrames that are read as files."""

import random
from contextlib import suppress
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import assert_same_fit, shops, write_parts

import dcbms
from dcbms.engine.base import FilteredTable
from dcbms.engine.spark.classic import ClassicEngine
from dcbms.engine.spark.plans import resolve_condition
from dcbms.io.allow_list import NeedsSparkError
from dcbms.settings import Settings
from dcbms.workflow.inputs.conditions import parse_condition
from dcbms.workflow.inputs.opener import Opener
from dcbms.workflow.inputs.workspace import Workspace

from .agreement import setting
from .drawn_conditions import COLUMNS, random_condition


@pytest.mark.parametrize(
    ("zone", "ansi"), [("America/New_York", "true"), ("Asia/Kolkata", "false")]
)
@pytest.mark.parametrize("resolver", ["sqlglot", "Spark"])
@pytest.mark.slow
def test_arrow_keeps_the_rows_that_spark_keeps(spark, tmp_path, zone, ansi, resolver):
    """Row groups of two rows have narrow statistics, so many of them are skipped."""
    rng, rows = random.Random(zone), 60
    columns = {
        n: pa.array(rng.choices([*v, None], k=rows), kind) for n, (v, kind) in COLUMNS.items()
    }
    path = str(tmp_path / "table.parquet")
    pq.write_table(pa.table({"id": range(rows), **columns}), path, row_group_size=2)
    table = Opener(Workspace("local"), Settings(target="d", engine="local")).open(path)
    parse = partial(parse_condition, zone=zone)
    if resolver == "Spark":
        parse = partial(resolve_condition, spark)

    ours = {}
    with setting(spark, **{"spark.sql.session.timeZone": zone, "spark.sql.ansi.enabled": ansi}):
        for text in (random_condition(rng, depth) for depth in [0] * 450 + [2] * 250):
            with suppress(NeedsSparkError):
                condition = parse(text, table.schema)
                kept = FilteredTable(table.source, table.engine, condition) if condition else table
                ours[text] = [i for task in kept.tasks(["id"]) for b in task for i in b.positions]
        verdicts = spark.read.parquet(path).selectExpr(*ours).collect()
    assert len(ours) > 200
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
        spark.read.option("basePath", folder).parquet(f"{folder}/month=02"),
        spark.read.schema("y double, month double").parquet(folder).where("sqrt(month) > 1.5"),
        frame.where("day between date_add('2026-01-01', 2) and '2026-01-09'").select("y", "city"),
    ):
        assert rows_and_reader(plain) == (plain.count(), plain.columns, "pyarrow")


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
        assert rows_and_reader(table="months", where="month = '12'") == (400, names, "pyarrow")
    finally:
        spark.sql("drop table months")


def test_a_quick_sample_of_a_computed_dataframe_takes_the_start_of_every_partition(spark, folder):
    with setting(spark, **{"spark.sql.files.maxPartitionBytes": "1m"}):
        frame = spark.read.parquet(folder).selectExpr("month + 1 as next")
        heads = ClassicEngine(spark).heads(frame, 30).collect()
    assert sorted(row.next for row in heads) == [2] * 10 + [3] * 10 + [4] * 10

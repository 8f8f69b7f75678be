"""Bad nights, rescans and `evaluate` on Spark, with each of its readers."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT, assert_same_fit, warned
from nights import DAMAGE, Folders, date, sales, tell_the_story

import dcbms


@pytest.mark.slow
def test_a_bad_night_its_repair_and_a_real_change(spark, tmp_path):
    assert tell_the_story(Folders(tmp_path), tmp_path, engine="spark").engine == "spark"


@pytest.mark.slow
@pytest.mark.parametrize("way", ["table", "sql", "reader"])
def test_a_bad_night_is_left_out_of_a_table_a_query_and_sparks_reader(spark, tmp_path, way):
    table, name = Folders(tmp_path), f"nightly_{way}"
    data = table.path if way == "reader" else None
    settings = {
        "table": {"table": name, "exclude": "day"},
        "sql": {"sql": f"select price, promo, shop, y + 0 as y from {name}"},
        "reader": {"reader": "spark", "exclude": "day"},
    }[way]

    def write(days):
        for number, rows in days.items():
            table.write(number, rows)
        spark.sql(f"create table if not exists {name} using parquet location '{table.path}'")
        spark.catalog.recoverPartitions(name)

    write({number: sales(number) for number in range(7)})
    fit = dcbms.fit(data, "y", **settings)
    write({7: DAMAGE["shuffled"](sales(7)), 8: sales(8)})
    if way == "reader":
        fit = fit.update(data, reader="spark")
    else:
        with pytest.raises(dcbms.DcbmsError, match="`rescan`"):
            fit.update()
        fit = fit.update(rescan=True)
    assert warned(fit, "left-out-batches", f"day={date(7)}")
    assert fit.rows["used"] == sum(len(sales(number)) for number in (*range(7), 8))
    assert fit.summary["update"]["rows"] == len(sales(7)) + len(sales(8))
    if way == "sql":
        write({7: sales(7)})
        assert_same_fit(fit.update(), dcbms.fit(data, "y", **settings))


def test_a_dataframes_far_batch_is_named_and_its_rows_are_scored_on_executors(spark, tmp_path):
    table = Folders(tmp_path)
    local = table.started(
        7, lambda n: DAMAGE["inverted"](sales(n)) if n == 2 else sales(n), engine="local"
    )
    frame = spark.read.parquet(str(table.path)).selectExpr(
        *sales(0).columns[:-1], "day", "y + 0 as y"
    )
    fit = dcbms.fit(frame, "y", exclude="day")
    assert (fit.reader, fit.warnings) == ("mapInArrow", local.warnings)
    assert warned(fit, "far-batches", date(2))
    expected = local.evaluate(table.path, by="day", engine="local")
    pd.testing.assert_frame_equal(fit.evaluate(frame, by="day"), expected)


@pytest.mark.slow
def test_the_nightly_job_file_runs_the_whole_loop(spark, cli, tmp_path):
    table = Folders(tmp_path)
    table.path = tmp_path / "data/sales"

    def write(number, rows):
        table.write(number, rows.rename(columns={"y": "revenue"}))

    def job(command, number):
        model = ["out/sales"] * (command == "update")
        config = "--config", ROOT / "conf/nightly.toml", "--var", f"run_date={date(number)}"
        return cli(command, *model, *config)[0]

    for number in range(10):
        write(number, sales(number))
    assert job("fit", 9) == 0
    write(10, DAMAGE["cents"](sales(10)))
    assert job("update", 10) == 3
    assert len(dcbms.load("out/sales").history) == 1
    write(10, sales(10))
    write(11, sales(11))
    assert [job("update", 11), job("update", 11)] == [0, 0]
    assert sorted(path.name for path in Path("out/sales").iterdir()) == [date(9), date(11)]
    assert len(dcbms.load("out/sales").history) == 2  # the second run began where the first did
    shutil.move(f"out/sales/{date(11)}", f"out/sales/withdrawn-{date(11)}")
    assert len(dcbms.load("out/sales").history) == 1

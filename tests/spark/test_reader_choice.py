"""What sends a table to Spark's reader, what is then said, and what Spark is asked to decide."""

import datetime
import json
import logging
import pickle
from dataclasses import replace

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import assert_same_fit, shops, warned, write_parts

import dcbms
from dcbms.io import listing
from dcbms.settings import Settings
from dcbms.workflow.inputs import spark_listing
from dcbms.workflow.inputs.opener import Opener
from dcbms.workflow.inputs.workspace import Workspace

from .agreement import ZONE, read_values, setting, sparks_values

ROWS = shops(300).rename_axis("id").reset_index()


@pytest.fixture
def folder(tmp_path):
    for day in 1, 2, 3:
        write_parts(ROWS[day - 1 :: 3], tmp_path / f"table/day=2026-01-0{day}", 1)
    return str(tmp_path / "table")


def opened(data, **how):
    return Opener(Workspace(), Settings(target="y", **how)).open(data)


def test_each_thing_off_the_list_is_named(spark, folder):
    frame = spark.read.parquet(folder)
    cached = frame.select("y", "noise").cache()
    for doubtful, reason in (
        (frame.withColumn("y", frame.y * 2), "computes"),
        (frame.selectExpr("y as price", "price as y"), "renames"),
        (frame.where("abs(noise) < 1"), "`abs`"),
        (frame.where("noise < double('NaN')"), "NaN"),
        (frame.limit(100), "Limit"),
        (frame.union(frame), "Union"),
        (cached, "InMemoryTableScan"),
        (spark.read.option("datetimeRebaseMode", "LEGACY").parquet(folder), "'datetimerebasemode'"),
        (spark.read.schema("y double, extra double").parquet(folder), "'extra' as spark's double"),
        (spark.read.schema("y double").json(folder), "not Parquet"),
    ):
        table = opened(doubtful)
        assert table.reader == "mapInArrow"
        assert reason.lower() in table.reader_reason.lower()
    cached.unpersist()


@pytest.mark.parametrize(
    ("key", "value", "reader"),
    [
        ("spark.sql.files.ignoreCorruptFiles", "true", "mapInArrow"),
        ("spark.sql.parquet.aSettingOfTomorrow", "true", "mapInArrow"),
        ("parquet.read.tomorrow", "true", "mapInArrow"),
        ("spark.sql.files.ignoreCorruptFiles", "false", "pyarrow"),
        ("spark.sql.adaptive.enabled", "false", "pyarrow"),
        ("my.own.setting", "1", "pyarrow"),
    ],
)
def test_a_changed_setting_must_be_on_the_list(session, folder, key, value, reader):
    with setting(session, **{key: value}):
        table = opened(folder)
    assert table.reader == reader
    assert table.reader_reason == (None if reader == "pyarrow" else f"the session has set {key!r}")


def test_a_setting_at_its_default_is_no_change(spark, folder):
    with setting(spark, **{"spark.sql.parquet.binaryAsString": "FALSE"}):
        assert opened(folder).reader == "pyarrow"


def test_a_setting_that_nobody_has_set_has_sparks_own_value(session):
    workspace = Workspace()
    workspace.session = session
    with setting(session, **{ZONE: "UTC"}):
        session.conf.unset(ZONE)
        assert (
            workspace.spark.setting(ZONE, "") == session.sql("select current_timezone()").head()[0]
        )
    assert workspace.spark.setting("spark.sql.timestampType", "") == "TIMESTAMP_LTZ"
    assert workspace.spark.setting("my.own.setting", "none") == "none"


def test_the_reason_is_in_the_fit_the_log_and_the_stored_fit(spark, tmp_path, caplog):
    rows = pa.table(shops(300)).replace_schema_metadata({"owner": "sales"})
    pq.write_table(rows, path := tmp_path / "t.parquet")
    with caplog.at_level(logging.INFO, "dcbms"):
        fit = dcbms.fit(path, target="y")
    reason = "a file has 'owner' in its footer"
    assert f"Spark's reader is used: {reason}." in caplog.messages
    fit.save(tmp_path / "fit")
    for reader in (
        fit.reader,
        dcbms.load(tmp_path / "fit").reader,
        pickle.loads(pickle.dumps(fit.reader)),
    ):
        assert (reader, f"{reader}", json.dumps(reader)) == (
            "mapInArrow",
            "mapInArrow",
            '"mapInArrow"',
        )
        assert reader.reason == fit.summary["reader_reason"] == reason
        assert reason in repr(reader)
    local = dcbms.fit(path, target="y", engine="local")
    assert (local.reader, local.reader.reason) == ("pyarrow", None)
    assert_same_fit(fit, local)


def test_spark_has_the_last_word_on_a_paths_files_and_values(spark, folder, monkeypatch):
    """Our own listing is made to lose a file, to find one too many, and to mistype a column."""
    list_table = listing.list_table

    def mistaken(*arguments, **_):
        found = list_table(*arguments, infer_types=False)
        first = found.files[0]
        extra = replace(first, entry=replace(first.entry, location=f"{folder}/extra"), name="extra")
        return replace(found, files=[*found.files[:-1], extra])

    monkeypatch.setattr(listing, "list_table", mistaken)
    assert read_values(folder, {}) == ("pyarrow", *sparks_values(spark.read.parquet(folder)))
    assert [note.code for note in opened(folder).notes] == ["unlisted-files"]


def test_a_name_that_the_jvm_cannot_spell_is_still_read(spark, tmp_path, monkeypatch):
    """Without a locale, as under cron, Java 17 lists no file whose name is not ASCII."""
    ROWS.to_parquet(tmp_path, partition_cols=["city"])
    list_paths = spark_listing.list_paths

    def without_a_locale(*arguments):
        found = list_paths(*arguments)
        return found.only([file for file in found.files if "=Gen" not in file.name])

    (geneva,) = tmp_path.glob("city=Gen*")
    geneva.rename(tmp_path / "city=Genève")
    monkeypatch.setattr(spark_listing, "list_paths", without_a_locale)
    assert opened(tmp_path).count() == len(ROWS)


def test_a_word_is_a_column_before_it_is_a_function(session, tmp_path):
    late = datetime.date(2026, 1, 2)
    for day in 1, 2, 3:
        rows = ROWS[day - 1 :: 3].assign(current_date=late, user=["ann", "bot"] * 50)
        write_parts(rows, tmp_path / f"day=2026-01-0{day}", 1)
    for where, rows in ("day < current_date", 100), ("day > '2026-01-01' and user = 'ann'", 100):
        assert opened(tmp_path, where=where).count() == rows
    assert len(opened(tmp_path, where="day < current_date()").files) == 3


def test_a_split_by_the_whole_row_is_the_same_for_every_input(spark, tmp_path):
    if spark.version < "4":
        pytest.skip("Spark 3.5 allows no `*` in a condition")
    ROWS.to_parquet(path := tmp_path / "t.parquet")
    where = "pmod(hash(*), 10) < 8"
    expected = sparks_values(spark.read.parquet(str(path)).where(where))
    for data in path, ROWS:
        assert read_values(data, {"where": where})[1:] == expected


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("pmod(hash(*), 10) < 8", r"cannot use `\*` on CSV"),
        ("INPUT_FILE_NAME() like '%a.csv'", r"cannot use INPUT_FILE_NAME\(\)"),
    ],
)
def test_what_a_csv_file_cannot_answer_is_refused(spark, tmp_path, where, message):
    ROWS.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(dcbms.DcbmsError, match=message):
        dcbms.fit(tmp_path, target="y", where=where)


def test_every_pass_sees_the_same_random_rows(spark):
    table = opened(ROWS, where="rand() < 0.5")
    first, second = (
        {row.id for row in table.frame_with(c).collect()} for c in (["id"], ["id", "y"])
    )
    assert first == second
    assert 100 < len(first) < 200


def test_a_long_chain_is_refused_before_it_overflows_sparks_stack(spark, folder):
    where = " and ".join(f"id != {number}" for number in range(2000))
    for data in folder, spark.read.parquet(folder), ROWS:
        with pytest.raises(dcbms.DcbmsError, match="more than 1,500 ANDs"):
            opened(data, where=where)


def test_sparks_reader_verifies_pages_too(spark, tmp_path):
    options = {"write_page_checksum": True, "compression": "none", "use_dictionary": False}
    ROWS[["y", "price"]].to_parquet(path := tmp_path / "t.parquet", **options)
    content = path.read_bytes()
    path.write_bytes(content[:500] + bytes(800) + content[1300:])
    with pytest.raises(dcbms.DcbmsError, match=r"t\.parquet|checksum"):
        dcbms.fit(path, target="y", reader="spark")


def test_a_dataframes_hours_are_in_utc_with_either_reader(spark, tmp_path):
    times = pd.date_range("2026-01-01", periods=300, freq="1h", tz="Asia/Tokyo", unit="us")
    rows = ROWS.assign(at=times, y=ROWS["noise"] + 5 * (times.hour == 3))
    frame = spark.read.parquet(write_parts(rows, tmp_path, 1))
    fits = [dcbms.fit(frame, "y", features="hour(at)", reader=r) for r in ("auto", "spark")]
    assert fits[0].reader == "pyarrow"
    assert_same_fit(*fits)


def test_a_path_given_twice_counts_twice_on_every_engine(spark, tmp_path):
    path = write_parts(ROWS, tmp_path)
    for engine in "spark", "local":
        fit = dcbms.fit([path, f"{path}/part-1.parquet"], target="y", engine=engine)
        assert fit.rows["read"] == spark.read.parquet(path, f"{path}/part-1.parquet").count() == 400
        assert warned(fit, "repeated-files", "'part-1.parquet'")


def test_a_csv_file_that_changes_on_an_object_store_is_refused(spark, mock_s3):
    mock_s3.create_bucket(Bucket="texts")
    mock_s3.put_object(Bucket="texts", Key="t.csv", Body=ROWS.to_csv(index=False))
    table = Opener(Workspace("local"), Settings(target="y", engine="local")).open(
        "s3://texts/t.csv"
    )
    [task] = table.tasks(["y"])
    assert sum(len(batch.data) for batch in task) == len(ROWS)
    mock_s3.put_object(Bucket="texts", Key="t.csv", Body=ROWS[:99].to_csv(index=False))
    with pytest.raises(dcbms.DcbmsError, match="changed while it was being read"):
        list(task)

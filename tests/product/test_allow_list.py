"""Without Spark to take over, what is off the allow-list is refused if it touches the rows."""

import json
from datetime import date, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import assert_same_fit, shops

import dcbms
from dcbms.io import allow_list, parquet
from dcbms.io.listing import list_table, matches
from dcbms.io.storage import ArrowStorage
from dcbms.workflow.inputs.condition_text import spell_out_stars
from dcbms.workflow.inputs.condition_words import names_in

ROWS = pa.table(shops(300))
LOCAL = {"target": "y", "engine": "local"}


def written(path, metadata, rows=ROWS):
    pq.write_table(rows.replace_schema_metadata(metadata), path / "t.parquet")
    return path


def declared(metadata):
    fields = [{"name": "city", "type": "string", "nullable": True, "metadata": metadata}]
    return {allow_list.SPARK_SCHEMA: json.dumps({"type": "struct", "fields": fields})}


def test_only_an_unknown_key_of_sparks_own_stops_a_fit(tmp_path):
    assert_same_fit(dcbms.fit(written(tmp_path, {"owner": "a"}), **LOCAL), dcbms.fit(ROWS, "y"))
    with pytest.raises(dcbms.DcbmsError, match=r"needs Spark.*'org\.apache\.spark\.tomorrow'"):
        dcbms.fit(written(tmp_path, {"org.apache.spark.tomorrow": ""}), **LOCAL)


@pytest.mark.parametrize(
    ("metadata", "named"),
    [
        ({"__COLLATIONS": {"city": "spark.UTF8_LCASE"}}, "a collation"),
        ({"__CHAR_VARCHAR_TYPE_STRING": "char(9)"}, r"the type char\(9\)"),
        ({"tomorrow": 1}, "the metadata 'tomorrow'"),
        ({"__CHAR_VARCHAR_TYPE_STRING": "varchar(9)", "comment": "Where it is"}, None),
    ],
)
def test_a_columns_metadata_matters_only_to_a_condition_on_it(tmp_path, metadata, named):
    path = written(tmp_path, declared(metadata))
    assert dcbms.fit(path, where="price > -99", **LOCAL).rows["read"] == 300
    if named:
        with pytest.raises(dcbms.DcbmsError, match=f"'city' has {named}, and `where` uses it"):
            dcbms.fit(path, where="CITY != 'Oz'", **LOCAL)
    else:
        assert dcbms.fit(path, where="CITY != 'Oz'", **LOCAL).rows["read"] == 300


@pytest.mark.parametrize(
    "metadata", [{"org.apache.spark.version": "2.4.8"}, {"org.apache.spark.legacyDateTime": ""}]
)
@pytest.mark.parametrize(
    ("last_old", "first_new"),
    [(date(1582, 10, 14), date(1582, 10, 15)), (datetime(1899, 12, 31, 23), datetime(1900, 1, 1))],
)
def test_only_the_old_times_of_sparks_old_calendar_are_refused(
    tmp_path, metadata, last_old, first_new
):
    def with_time(time):
        return written(tmp_path, metadata, ROWS.append_column("at", [[time] * 300]))

    assert dcbms.fit(with_time(first_new), **LOCAL).rows["read"] == 300
    assert dcbms.fit(with_time(last_old), exclude="at", **LOCAL).rows["read"] == 300
    for how in {}, {"exclude": "at", "where": "at > '1990-01-01' or price > 0"}:
        with pytest.raises(dcbms.DcbmsError, match=r"'at'.*calendar of Spark 2"):
            dcbms.fit(tmp_path, **how, **LOCAL)


def test_footers_that_differ_only_in_a_key_are_told_apart(tmp_path):
    keys = ["", "owner", "", "org.apache.spark.tomorrow", *(f"k{n}" for n in range(2))]
    for index, key in enumerate(keys):
        with pq.ParquetWriter(
            tmp_path / f"{index}.parquet", ROWS.schema, store_schema=False
        ) as file:
            file.write_table(ROWS)
            if key:
                file.add_key_value_metadata(
                    {key: "", **{f"com.databricks.spark.{n}": "" for n in range(4 * index)}}
                )
    storage, folder = ArrowStorage(), str(tmp_path)
    files = list_table(storage, [folder], matches(storage, folder)).files
    for file, key in zip(files, keys, strict=True):
        reasons = [doubt.reason for doubt in parquet.read_footer(storage, file).doubts]
        assert reasons == ([f"a file has {key!r} in its footer"] if key else [])


@pytest.mark.parametrize(
    ("where", "spelled"),
    [
        ("hash(*) > 0", "hash(`a`, `b``c`) > 0"),
        ("hash(1, *, 2) = xxhash64( * )", "hash(1, `a`, `b``c`, 2) = xxhash64( `a`, `b``c` )"),
        ("a * (2 * a) > 1 and s = '(*)' /* hash(*) */", None),
        ("a > (select count(*) from t) and hash(s.*) > 0", None),
        ("a in (select 1) or hash(*) > 0", "a in (select 1) or hash(`a`, `b``c`) > 0"),
    ],
)
def test_only_a_star_for_the_tables_own_columns_is_spelled_out(where, spelled):
    assert spell_out_stars(where, ["a", "b`c"]) == (spelled or where)


def test_no_name_hides_behind_a_quote_or_a_comment():
    where = """a1 = 'x\\'y' -- it's\n or `b ``c` > 2026 /* it's */ or r'\\' = 2d or "it's" = user"""
    assert names_in(where) - {"or"} == {"a1", "b `c", "2d", "it's", "user"}

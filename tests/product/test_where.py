"""`where` without Spark. tests/spark/test_conditions.py holds its meaning to Spark's."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import assert_same_fit, shops, write_parts

import dcbms
from dcbms.limits import LIMITS
from dcbms.workflow.inputs.condition_text import overlap_condition, split_conjuncts

WHERE = "price > 9 AND city IN ('Bern', 'Zug')"
PLAIN = {"target": "y", "subsets": 1, "row_screen": "off", "engine": "local"}


def chosen(table):
    return table[(table["price"] > 9) & table["city"].isin(["Bern", "Zug"])]


@pytest.mark.parametrize("form", ["pandas", "parquet", "partitioned", "csv", "delta", "large"])
def test_the_fit_is_that_of_the_chosen_rows(form, tmp_path, monkeypatch):
    table = data = shops()
    if form in ("parquet", "large"):
        data = write_parts(table.sort_values("price"), tmp_path, row_group_size=100)
    elif form == "partitioned":
        table.to_parquet(data := tmp_path, partition_cols=["city"])
    elif form == "csv":
        table.to_csv(data := tmp_path / "shops.csv", index=False)
    elif form == "delta":
        from deltalake import write_deltalake

        write_deltalake(data := tmp_path, table, partition_by=["city"])
    if form == "large":
        monkeypatch.setattr(LIMITS, "small_table_rows", 0)
    assert_same_fit(dcbms.fit(data, where=WHERE, **PLAIN), dcbms.fit(chosen(table), **PLAIN))


def test_row_groups_that_cannot_match_are_not_decoded(tmp_path):
    table = shops().assign(day=np.arange(3000) // 100)
    write_parts(table, tmp_path, 1, row_group_size=1000)
    content = bytearray((tmp_path / "part-0.parquet").read_bytes())
    content[4:20_000] = bytes(19_996)
    (tmp_path / "part-0.parquet").write_bytes(content)
    assert dcbms.fit(tmp_path, where="day >= 15", **PLAIN).rows["read"] == 1500
    with pytest.raises(dcbms.DcbmsError, match="Cannot read"):
        dcbms.fit(tmp_path, where="day >= 5", **PLAIN)


def test_an_update_and_predictions_keep_to_the_condition(tmp_path):
    old, new = shops(), shops(600, 1)
    fit = dcbms.fit(write_parts(old, tmp_path), where=WHERE, **PLAIN)
    write_parts(new, tmp_path, 1, 3)
    assert_same_fit(fit.update(tmp_path), dcbms.fit(chosen(pd.concat([old, new])), **PLAIN))
    expected, reading = fit.predict(chosen(new)), {"where": WHERE, "engine": "local"}
    pd.testing.assert_frame_equal(fit.predict(new, **reading), expected)
    for data in pa.Table.from_pandas(new), tmp_path / "part-3.parquet":
        np.testing.assert_allclose(fit.predict(data, **reading)["upper"], expected["upper"])


def test_a_time_is_in_utc_without_a_session():
    times = pd.date_range("2026-01-01", periods=400, freq="5min", tz="UTC")
    table = shops(400).assign(at=times.tz_convert("America/New_York"))
    for text, rows in ("12:00:00", 256), ("12:00:00-05:00", 196):
        assert dcbms.fit(table, where=f"at >= '2026-01-01 {text}'", **PLAIN).rows["read"] == rows


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("prize > 1", "'prize' is not a column. Did you mean 'price'?"),
        ("city > 1", "needs Spark.*because of 1, which is compared with 'city'"),
        ("price >", "needs Spark.*not a plain condition"),
        ("price > 1000", "empty.*none that meet `where`"),
    ],
)
def test_a_condition_that_cannot_be_applied_is_explained(where, message):
    with pytest.raises(dcbms.DcbmsError, match=message):
        dcbms.fit(shops(), where=where, **PLAIN)


@pytest.mark.parametrize(
    "parts",
    [
        ["a = 1", "(b = 2 or c = 3)", "NOT d"],
        ["a BETWEEN 1 AND 2", "b not between 'x' and 'y'"],
        ["a = 'x AND \\' or y'", '`b and c` = "and"', "s.or > 1", "brand = 1"],
        ["a = 1 AND b = 2 OR c = 3"],
        ["day >= date_sub('2026-01-04', 1)", "x > 1.5BD", "(a AND b)"],
        ["a = 1 AND b >"],
        ["CASE WHEN a AND b THEN c END"],
        ["a = 1 -- AND b = 2"],
        ["a = r'\\' AND b = '' OR c"],
    ],
)
def test_a_condition_is_split_only_where_all_parts_must_hold(parts):
    assert split_conjuncts(" And ".join(parts)) == parts


@pytest.mark.parametrize(
    ("condition", "on_bounds"),
    [
        ("at < '2026-01-31'", "low < '2026-01-31'"),
        ("`at`>=DATE '2026-01-31'", "high >= DATE '2026-01-31'"),
        ("at == '2026-01-31'", "high >= '2026-01-31' AND low <= '2026-01-31'"),
        ("at between date'2025-01-01' and '2026'", "high >= date'2025-01-01' AND low <= '2026'"),
        ("at != '2026-01-31'", None),
        ("at NOT BETWEEN '2025' AND '2026'", None),
        ("shop.at < '2026-01-31'", None),
        ("at < '2026' '-01-31'", None),
        ("at < until", None),
        ("at <", None),
    ],
)
def test_only_a_comparison_with_constants_is_held_to_a_partitions_bounds(condition, on_bounds):
    assert overlap_condition(condition) == (("at", on_bounds) if on_bounds else None)

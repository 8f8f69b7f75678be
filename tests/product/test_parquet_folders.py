import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import assert_same_fit, shops, warned, write_parts

import dcbms
from dcbms.io import parquet
from dcbms.io.listing import list_table, matches
from dcbms.io.storage import ArrowStorage
from dcbms.workflow.fit import first_fit

TABLE = shops(900)


def test_sparks_hidden_files_are_skipped_but_underscored_partitions_are_not(tmp_path):
    write_parts(TABLE[:450], tmp_path / "_year=2020", 1)
    write_parts(TABLE[450:], tmp_path / "_year=2021", 1)
    write_parts(TABLE, tmp_path / "_temporary/0")
    for name in "_SUCCESS", "_year=2020/.part-0.parquet.crc", "_year=2021/more.parquet._COPYING_":
        (tmp_path / name).write_text("junk")
    assert_same_fit(
        dcbms.fit(tmp_path, target="y"),
        dcbms.fit(TABLE.assign(_year=[2020] * 450 + [2021] * 450)[[*TABLE, "_year"]], target="y"),
    )


def test_globs_lists_and_uris(tmp_path):
    folder = tmp_path / "my table [1]"
    write_parts(TABLE, folder)
    write_parts(TABLE, tmp_path / "plain")
    whole = dcbms.fit(folder, target="y")
    for data in (
        folder.as_uri(),
        f"file:{folder}",
        sorted(folder.iterdir()),
        tmp_path / "plain",
        f"{tmp_path}/plain/part-{{0,1,2}}.*",
    ):
        found = dcbms.fit(data, target="y")
        assert found.subsets["sigma"].tolist() == whole.subsets["sigma"].tolist()
    assert dcbms.fit(f"{tmp_path}/pl?in/part-[01]*", target="y").rows["read"] == 600


def test_files_that_drift_are_matched_widened_and_named(tmp_path):
    table = TABLE.assign(price=TABLE["price"].round())
    write_parts(table[:300].astype({"price": "int16"}), tmp_path, 1, 0)
    write_parts(
        table[300:600].rename(columns=str.upper).astype({"CITY": "category"}), tmp_path, 1, 1
    )
    write_parts(table[600:].drop(columns="noise"), tmp_path, 1, 2)
    fit = dcbms.fit(tmp_path, target="y", missing="drop")
    assert fit.rows["missing"] == 300
    assert warned(fit, "column-not-in-files", "'part-2.parquet'")
    assert_same_fit(
        dcbms.fit(tmp_path, target="y", exclude=["noise"]),
        dcbms.fit(table, target="y", exclude=["noise"]),
    )
    assert fit.predict(tmp_path)["prediction"].notna().sum() == 900  # `noise` is not selected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"NOISE": 1.0}, "two columns named"),
        ({"noise": "loud"}, "double in 'part-0.parquet' but string in 'part-1"),
    ],
)
def test_a_column_that_cannot_be_merged_matters_only_if_used(tmp_path, change, message):
    write_parts(TABLE, tmp_path, 1, 0)
    write_parts(TABLE.assign(**change), tmp_path, 1, 1)
    with pytest.raises(dcbms.DcbmsError, match=message):
        dcbms.fit(tmp_path, target="y")
    assert dcbms.fit(tmp_path, target="y", exclude=["noise"]).rows["used"] == 1800


def test_a_column_with_a_dot_is_not_confused_with_a_struct(tmp_path):
    table = pa.table({"a.b": TABLE["price"], "a": [{"b": 1}] * 900, "y": TABLE["y"]})
    pq.write_table(table, tmp_path / "table.parquet")
    assert dcbms.fit(tmp_path, target="y").selected == ["a.b"]


@pytest.mark.parametrize(
    "log", ["_delta_log/0.json", "_spark_metadata/0", ".hoodie/x", "metadata/v1.metadata.json"]
)
def test_tables_with_a_log_are_never_read_raw(tmp_path, log):
    write_parts(TABLE, tmp_path / "day=1")
    (tmp_path / log).parent.mkdir()
    (tmp_path / log).write_text("{}")
    for path in (
        tmp_path,
        tmp_path / "day=1",
        tmp_path / "day=1/part-0.parquet",
        f"{tmp_path}/day=*",
    ):
        with pytest.raises(dcbms.DcbmsError, match="deleted or unfinished rows"):
            dcbms.fit(path, target="y", engine="local")


def test_text_in_any_encoding(tmp_path):
    table = pa.Table.from_pandas(TABLE)
    for encoding in "PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY":
        options = {"use_dictionary": False, "column_encoding": {"city": encoding}}
        pq.write_table(table, tmp_path / "table.parquet", **options)
        assert_same_fit(dcbms.fit(tmp_path, target="y"), dcbms.fit(TABLE, target="y"))


def test_small_files_give_what_one_large_file_gives(tmp_path):
    """Small files are fetched whole and share batches, and a large one is streamed."""
    table = shops(250_000).assign(y=lambda t: t["y"].mask(t.index % 9001 == 0, 1e5))
    small, large = write_parts(table, tmp_path / "a", 40), write_parts(table, tmp_path / "b", 1)
    assert (tmp_path / "b/part-0.parquet").stat().st_size > parquet._SMALL_FILE
    fit = dcbms.fit(small, target="y")
    assert fit.rows["screened"] == 28
    assert_same_fit(fit, dcbms.fit(large, target="y"))


def test_a_file_replaced_during_a_fit_is_named(tmp_path, monkeypatch):
    folder, run_scan = write_parts(shops(), tmp_path), first_fit.run_scan

    def replace_then_scan(*arguments):
        write_parts(shops(100), tmp_path, 1, 1)
        return run_scan(*arguments)

    monkeypatch.setattr(first_fit, "run_scan", replace_then_scan)
    with pytest.raises(dcbms.DcbmsError, match=r"part-1\.parquet' changed while it was being read"):
        dcbms.fit(folder, target="y")


def test_footers_that_look_alike_are_told_apart(tmp_path):
    """A footer is not parsed if an earlier one had the same types, so only rows may differ."""
    variants = [
        (pa.int64(), {}),
        (pa.duration("s"), {}),  # these differ from it in Arrow's own metadata alone
        (pa.duration("ms"), {}),
        (pa.int32(), {"store_schema": False}),
        (pa.date32(), {"store_schema": False}),
        (pa.int32(), {"row_group_size": 100}),
    ]
    for rows in 1, 63, 64, 20_000, 0:
        for index, (kind, options) in enumerate(variants):
            table = pa.table({"x": pa.array(range(rows), kind)})
            pq.write_table(table, tmp_path / f"{rows}-{index}.parquet", **options)
    storage, folder = ArrowStorage(), str(tmp_path)
    for file in list_table(storage, [folder], matches(storage, folder)).files:
        footer, whole = parquet.read_footer(storage, file), pq.ParquetFile(file.entry.location)
        assert footer.fields().types == whole.schema_arrow.types
        assert sum(footer.row_groups) == whole.metadata.num_rows
        assert len(footer.row_groups) == whole.num_row_groups


def test_braces_nest_and_hold_slashes(tmp_path):
    for index, name in enumerate(["ab", "cde", "cfh", "c", "2025/12", "2026/01", "2026/12"]):
        write_parts(TABLE[: 10 * 2**index], tmp_path / name, 1)
    for glob, rows in ("{ab,c{de,fh}}", 10 + 20 + 40), ("{2025/12,2026/01}", 160 + 320):
        assert dcbms.fit(f"{tmp_path}/{glob}", target="y").rows["read"] == rows


def test_an_update_detects_the_format_of_its_new_files(tmp_path):
    settings = {"target": "y", "subsets": 1, "row_screen": "off"}
    TABLE[:300].to_parquet(tmp_path / "first.parquet")
    fit = dcbms.fit(tmp_path, **settings)
    TABLE[300:600].to_csv(tmp_path / "second.csv", index=False)
    fit = fit.update(tmp_path)
    TABLE[600:].to_parquet(tmp_path / "third.txt")  # only its content shows what it is
    assert_same_fit(fit.update(tmp_path), dcbms.fit(TABLE, **settings))


@pytest.mark.parametrize("rows", [20_000, 400_000], ids=["fetched whole", "streamed"])
def test_a_page_that_fails_its_checksum_is_refused(tmp_path, rows):
    table, path = shops(rows)[["price", "y"]], tmp_path / "t.parquet"
    table.to_parquet(path, write_page_checksum=True, compression="none", use_dictionary=False)
    assert_same_fit(dcbms.fit(path, target="y"), dcbms.fit(table, target="y"))
    content = path.read_bytes()
    path.write_bytes(content[:1000] + bytes(2**16) + content[1000 + 2**16 :])
    with pytest.raises(dcbms.DcbmsError, match=r"t\.parquet'.*checksum"):
        dcbms.fit(path, target="y")

import shutil
import sys

import lake
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from lake import CLASSICAL, assert_fit_of, assert_reads, sales

import dcbms
from dcbms.limits import LIMITS
from dcbms.workflow.fit import scans

deltalake = pytest.importorskip("deltalake")
MAPPED = {"configuration": {"delta.columnMapping.mode": "name"}}


def append(folder, rows, **options):
    deltalake.write_deltalake(folder, rows, mode="append", **options)


def rows_of(folder):
    return pa.table(deltalake.DeltaTable(folder).scan())


def test_appends_deletes_a_compaction_and_a_checkpoint(tmp_path):
    folder = tmp_path / "my table é"
    for seed in range(3):
        append(folder, sales(seed=seed), partition_by=["city"])
    table = deltalake.DeltaTable(folder)
    table.delete("price > 12 AND city = 'Zug'")
    table.optimize.compact()
    table.create_checkpoint()
    append(folder, sales(seed=3).append_column("late", [np.arange(300) % 7]), schema_mode="merge")
    fit = assert_reads(folder, rows_of(folder))
    assert fit._record.statistics.provenance.version.number == 5


def test_odd_partition_values_come_from_the_log(tmp_path):
    rows, columns = lake.with_odd_partitions()
    append(tmp_path, rows, partition_by=columns)
    texts = [text or None for text in rows["text"].to_pylist()]  # as Delta's protocol says
    assert_reads(tmp_path, rows.set_column(rows.schema.get_field_index("text"), "text", [texts]))


@pytest.mark.parametrize("mode", ["name", "id"])
def test_renamed_swapped_and_nested_columns(tmp_path, mode):
    rows = sales().append_column("shop", [[{"size": i, "tags": [{"a": 1}]} for i in range(300)]])
    append(tmp_path, rows, partition_by=["city"], configuration={"delta.columnMapping.mode": mode})

    def rename(fields):
        fields["price"]["name"], fields["noise"]["name"] = "noise", "price"
        fields["city"]["name"] = "town"
        fields["shop"]["type"]["fields"][0]["name"] = "area"

    lake.change_delta_columns(tmp_path, rename)
    assert assert_reads(tmp_path, rows_of(tmp_path)).selected == ["noise", "open", "town"]


def test_widened_types(tmp_path):
    append(tmp_path, sales().append_column("count", [pa.array(range(300), pa.int16())]))
    lake.change_delta_columns(tmp_path, lambda fields: fields["count"].update(type="long"))
    append(tmp_path, sales(seed=1).append_column("count", [np.arange(300) * 10**3]))
    expected = rows_of(tmp_path)
    lake.delta_commit(tmp_path, lake.delta_features("typeWidening"))
    assert_reads(tmp_path, expected)


def test_deletion_vectors_across_row_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(LIMITS, "parquet_piece_rows", 100)
    rows = sales(600).append_column("key", [["a/b %41"] * 600])
    groups = deltalake.WriterProperties(max_row_group_size=100)
    append(tmp_path, rows, partition_by=["key"], writer_properties=groups)
    before = dcbms.fit(tmp_path, **CLASSICAL)
    deleted = [0, 7, 99, *range(200, 300), 301]
    lake.delete_by_vector(tmp_path, lake.delta_actions(tmp_path, "add")[0], deleted)
    fit = assert_reads(tmp_path, rows.take(np.delete(np.arange(600), deleted)))
    assert fit.rows["read"] == len(rows_of(tmp_path)) == 496
    with pytest.raises(dcbms.DcbmsError, match=r"deleted or overwritten.*version 1"):
        before.update(tmp_path)


def test_a_shallow_clone_has_absolute_paths(tmp_path):
    source, clone = tmp_path / "the source", tmp_path / "clone"
    append(source, sales())
    (clone / "_delta_log").mkdir(parents=True)
    [protocol], [metadata], [add] = (
        lake.delta_actions(source, kind) for kind in ("protocol", "metaData", "add")
    )
    add["path"] = (source / add["path"]).as_uri()
    lake.delta_commit(clone, {"protocol": protocol}, {"metaData": metadata}, {"add": add})
    assert_reads(clone, sales())


def test_a_write_during_a_fit_is_left_for_the_update(tmp_path, monkeypatch):
    append(tmp_path, sales())
    with monkeypatch.context() as patch:
        scan = scans.run_scan
        patch.setattr(scans, "run_scan", lambda *a: append(tmp_path, sales(seed=1)) or scan(*a))
        fit = dcbms.fit(tmp_path, **CLASSICAL, format="delta")
    assert_fit_of(fit, sales())
    assert_fit_of(fit.update(tmp_path), rows_of(tmp_path))


def test_updates_count_no_row_twice(tmp_path):
    folder = tmp_path / "table"
    append(folder, sales(), partition_by=["open"])
    dcbms.fit(folder, **CLASSICAL).save(tmp_path / "fit")
    fit = dcbms.load(tmp_path / "fit")
    for seeds in (1, 2), (3,):  # appends that are compacted with old rows, and one that is not
        for seed in seeds:
            append(folder, sales(seed=seed))
            deltalake.DeltaTable(folder).optimize.compact()
        append(folder, sales(50, seed + 10))
        fit = fit.update(folder)
        assert fit._record.summary["update"]["rows"] == 300 * len(seeds) + 50
        assert_fit_of(fit, rows_of(folder))
    deltalake.DeltaTable(folder).optimize.compact()
    assert fit.update(folder).rows["read"] == 1300


def vacuum(table):
    table.vacuum(0, dry_run=False, enforce_retention_duration=False)


def drop_early_commits(table, folder):
    table.create_checkpoint()
    for version in 0, 1:
        (folder / f"_delta_log/{version:020}.json").unlink()


def replace_table(folder, write):
    shutil.rmtree(folder)
    folder.mkdir()
    write()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t, _: t.delete("price > 12"), "deleted or overwritten"),
        (lambda t, _: deltalake.write_deltalake(t, sales(), mode="overwrite"), "or overwritten"),
        (lambda t, _: (t.optimize.compact(), vacuum(t)), "vacuumed"),
        (lambda t, f: (t.optimize.compact(), drop_early_commits(t, f)), "lead back to version 0"),
        (lambda _, f: replace_table(f, lambda: append(f, sales())), "the input is the delta table"),
        (lambda _, f: replace_table(f, lambda: pq.write_table(sales(), f / "a")), "is plain files"),
    ],
)
def test_an_update_that_cannot_be_right_is_refused(tmp_path, change, message):
    append(tmp_path, sales())
    fit = dcbms.fit(tmp_path, **CLASSICAL)
    append(tmp_path, sales(seed=1))
    change(deltalake.DeltaTable(tmp_path), tmp_path)
    with pytest.raises(dcbms.DcbmsError, match=message):
        fit.update(tmp_path)


def test_an_update_notices_swapped_names_only_if_the_fit_uses_them(tmp_path):
    append(tmp_path, sales(), **MAPPED)
    uses, ignores = (dcbms.fit(tmp_path, **CLASSICAL, features=[f]) for f in ("price", "open"))
    append(tmp_path, sales(seed=1))

    def swap(fields):
        fields["price"]["name"], fields["noise"]["name"] = "noise", "price"

    lake.change_delta_columns(tmp_path, swap)
    assert ignores.update(tmp_path).rows["read"] == 600
    with pytest.raises(dcbms.DcbmsError, match=r"'price'.*another column had this name"):
        uses.update(tmp_path)


def test_what_cannot_be_read_is_named(tmp_path, monkeypatch):
    def refusal(folder, **settings):
        with pytest.raises(dcbms.DcbmsError) as caught:
            dcbms.fit(folder, target="y", engine="local", **settings)
        return str(caught.value)

    pq.write_table(sales(), tmp_path / "plain.parquet")
    assert "no `_delta_log` folder" in refusal(tmp_path, format="delta")
    append(tmp_path, sales())
    deltalake.DeltaTable(tmp_path).delete()
    assert "The table is empty" in refusal(tmp_path)
    for feature in "catalogManaged", "timeCrystals":
        lake.delta_commit(tmp_path, lake.delta_features(feature))
        assert feature.lower() in refusal(tmp_path).lower().replace("-", "")
    monkeypatch.setitem(sys.modules, "deltalake.exceptions", None)
    assert "pip install 'dcbms[delta]'" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("metadata", "named"),
    [({"__COLLATIONS": {"city": "spark.UTF8_LCASE"}}, "a collation"), ({"new": 1}, "the metadata")],
)
@pytest.mark.parametrize("partitions", [[], ["city"]])
def test_a_condition_on_a_column_with_unknown_metadata_is_refused(
    tmp_path, metadata, named, partitions
):
    append(tmp_path, sales(), partition_by=partitions)
    lake.change_delta_columns(tmp_path, lambda fields: fields["city"].update(metadata=metadata))
    assert_fit_of(dcbms.fit(tmp_path, **CLASSICAL, where="price > -99"), sales())
    with pytest.raises(dcbms.DcbmsError, match=f"'city' has {named}"):
        dcbms.fit(tmp_path, **CLASSICAL, where="city = 'zug'", engine="local")


def test_a_percent_sign_never_leads_to_another_tables_log(tmp_path):
    append(tmp_path / "a b", sales(100))
    shutil.copytree(tmp_path / "a b", tmp_path / "a%20b")
    append(tmp_path / "a b", sales(50))
    with pytest.raises(dcbms.DcbmsError, match="percent sign"):
        dcbms.fit(tmp_path / "a%20b", **CLASSICAL, engine="local")

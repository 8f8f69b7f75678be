import gzip
import json
import struct
import sys
import uuid
from datetime import date
from pathlib import Path

import lake
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from lake import CLASSICAL, assert_fit_of, assert_reads, iceberg_table, sales

import dcbms

types = pytest.importorskip("pyiceberg.types")


@pytest.fixture
def table(tmp_path):
    table = iceberg_table(tmp_path, sales().schema)
    table.append(sales())
    return table


def assert_reads_as_pyiceberg(table):
    return assert_reads(table.metadata_location, table.scan().to_arrow())


def test_appends_deletes_new_partitions_and_a_compaction(table):
    with table.update_spec() as spec:
        spec.add_identity("city")
    table.append(sales(seed=1))
    table.delete("price > 12 AND city = 'Zug'")
    assert_reads_as_pyiceberg(table)
    lake.compact_iceberg(table)
    fit = assert_reads_as_pyiceberg(table)
    assert fit._record.statistics.provenance.version.number == table.current_snapshot().snapshot_id


def test_odd_partition_values(tmp_path):
    rows, columns = lake.with_odd_partitions()
    table = iceberg_table(tmp_path, rows.schema, *columns)
    table.append(rows)
    assert_reads_as_pyiceberg(table)


def test_renamed_readded_widened_and_nested_columns(tmp_path):
    rows = sales().append_column("count", [pa.array(range(300), pa.int32())])
    shop = [{"size": i, "old": 1.5, "tags": [{"a": i}]} for i in range(300)]
    rows = rows.append_column("shop", [shop]).append_column("raw", [[b"\xff"] * 300])
    rows = rows.append_column("id", [pa.array([uuid.UUID(int=1).bytes] * 300, pa.uuid())])
    table = iceberg_table(tmp_path, rows.schema)
    table.append(rows)
    with table.update_schema() as schema:
        schema.rename_column("price", "cost").update_column("count", types.LongType())
        schema.rename_column("shop.size", "area").rename_column("shop.tags.element.a", "b")
        schema.delete_column("noise").delete_column("shop.old")
    with table.update_schema() as schema:
        schema.add_column("noise", types.DoubleType()).add_column(("shop", "old"), types.LongType())
    rows = table.scan().to_arrow()
    assert rows["noise"].null_count == 300
    table.append(rows.drop("noise").append_column("noise", sales(seed=1)["noise"]))
    fit = dcbms.fit(table.metadata_location, **CLASSICAL)
    assert_fit_of(fit, table.scan().to_arrow())
    found = fit.predict(table.metadata_location).sort_values("count")
    assert found["noise"].isna().sum() == 300
    assert found["shop"].iloc[-1] == {"area": 299, "tags": [{"b": 299}], "old": None}


def test_imported_files_and_default_values(table, tmp_path):
    pq.write_table(sales(seed=1), tmp_path / "imported.parquet")
    table.add_files([str(tmp_path / "imported.parquet")])
    with table.update_schema() as schema:
        schema.rename_column("price", "cost").add_column("day", types.DateType())
    days = pa.array(np.arange(300).astype("datetime64[D]"))
    table.append(sales(seed=2).rename_columns({"price": "cost"}).append_column("day", days))
    path = Path(table.metadata_location.removeprefix("file://"))
    metadata, rows = json.loads(path.read_text()), table.scan().to_arrow()
    metadata["schemas"][-1]["fields"][-1]["initial-default"] = "1970-02-01"
    path.write_text(json.dumps(metadata))
    assert_reads(
        path, rows.drop("day").append_column("day", rows["day"].fill_null(date(1970, 2, 1)))
    )


def test_position_deletes_and_deletion_vectors(table, tmp_path):
    [path] = (task.file.file_path for task in table.scan().plan_files())
    before = dcbms.fit(table.metadata_location, **CLASSICAL)
    for index, positions in enumerate([[0, 5], [5, 299]]):
        deletes = pa.table({"file_path": [path, path, "other"], "pos": [*positions, 1]})
        pq.write_table(deletes, tmp_path / f"{index}.parquet")
        lake.add_iceberg_deletes(table, tmp_path / f"{index}.parquet")
    assert assert_reads_as_pyiceberg(table).rows["read"] == 297

    blob = lake.framed_bitmap([0, 5, 17, 299])
    about = {"type": "deletion-vector-v1", "fields": [], "snapshot-id": -1, "sequence-number": -1}
    about |= {"offset": 4, "length": len(blob), "properties": {"referenced-data-file": path}}
    footer = json.dumps({"blobs": [about]}).encode()
    parts = b"", blob, footer + struct.pack("<ii", len(footer), 0), b""
    (tmp_path / "vector.puffin").write_bytes(b"PFA1".join(parts))
    lake.add_iceberg_deletes(table, tmp_path / "vector.puffin")
    assert_reads(table.metadata_location, sales().take(np.delete(range(300), [0, 5, 17, 299])))
    with pytest.raises(dcbms.DcbmsError, match="deleted or overwritten"):
        before.update(table.metadata_location)

    lake.add_iceberg_deletes(table, tmp_path / "0.parquet", "EQUALITY_DELETES")
    with pytest.raises(dcbms.DcbmsError, match="equality deletes"):
        dcbms.fit(table.metadata_location, target="y", engine="local")


def test_a_folder_needs_a_version_hint(table, monkeypatch):
    first = Path(table.metadata_location.removeprefix("file://"))
    folder, hint = first.parents[1], first.with_name("version-hint.text")
    table.append(sales(seed=1))
    with pytest.raises(dcbms.DcbmsError, match=r"without `metadata/version-hint\.text`"):
        dcbms.fit(folder, target="y")
    first.with_name("v7.gz.metadata.json").write_bytes(gzip.compress(first.read_bytes()))
    for text in "7\n", first.name, first.name.partition(".")[0]:
        hint.write_text(text)
        assert dcbms.fit(folder, **CLASSICAL, format="iceberg").rows["read"] == 300
    hint.write_text("8")
    with pytest.raises(dcbms.DcbmsError, match=r"hint.*'8'"):
        dcbms.fit(folder, target="y")
    first.write_text("{")
    with pytest.raises(dcbms.DcbmsError, match="`pyiceberg` cannot read it"):
        dcbms.fit(first, target="y", engine="local")
    monkeypatch.setitem(sys.modules, "pyiceberg.exceptions", None)
    with pytest.raises(dcbms.DcbmsError, match=r"pip install 'dcbms\[iceberg\]'"):
        dcbms.fit(table.metadata_location, target="y", engine="local")


def test_updates_count_no_row_twice(table, tmp_path):
    first = table.metadata_location
    dcbms.fit(first, **CLASSICAL).save(tmp_path / "fit")
    table.append(sales(seed=1))
    fit = dcbms.load(tmp_path / "fit").update(table.metadata_location)
    assert_fit_of(fit, table.scan().to_arrow())
    table.append(sales(seed=2))
    lake.compact_iceberg(table)
    table.append(sales(50, 3))
    fit = fit.update(table.metadata_location)
    assert fit._record.summary["update"]["rows"] == 350
    assert_fit_of(fit, table.scan().to_arrow())
    with pytest.raises(dcbms.DcbmsError, match="does not lead back"):
        fit.update(first)
    table.delete("price > 12")
    with pytest.raises(dcbms.DcbmsError, match="deleted or overwritten"):
        fit.update(table.metadata_location)


@pytest.mark.parametrize("hint", ["1", "v1.metadata.json", "3"])
def test_commits_after_a_stale_hint_are_found(table, hint):
    for number in 1, 2, 3:
        current = Path(table.metadata_location.removeprefix("file://"))
        current.with_name(f"v{number}.metadata.json").write_bytes(current.read_bytes())
        table.append(sales(10))
    current.with_name("version-hint.text").write_text(hint)
    assert dcbms.fit(current.parents[1], **CLASSICAL).rows["read"] == 320


def test_a_partition_of_doubles_keeps_every_digit(tmp_path):
    rows = sales().append_column("rate", [[0.1, 0.1 + 1e-12, 0.3] * 100])
    table = iceberg_table(tmp_path, rows.schema, "rate")
    table.append(rows)
    assert_reads(table.metadata_location, rows)
    assert dcbms.fit(table.metadata_location, **CLASSICAL, where="rate <= 0.1").rows["read"] == 100

    for task in table.scan().plan_files():  # as the files of an imported Hive table are
        path = Path(task.file.file_path.removeprefix("file://"))
        size, stored = path.stat().st_size, pq.ParquetFile(path).read().drop_columns("rate")
        pq.write_table(stored, path, compression="zstd", store_schema=False)
        content = path.read_bytes()
        footer = int.from_bytes(content[-8:-4], "little") + 8
        path.write_bytes(content[:-footer] + bytes(size - len(content)) + content[-footer:])
    with pytest.raises(dcbms.DcbmsError, match="Only its manifests hold the doubles of 'rate'"):
        dcbms.fit(table.metadata_location, **CLASSICAL, engine="local")

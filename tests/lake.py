"""Delta and Iceberg tables for tests, with the commits that their Python libraries cannot make."""

import json
import struct
import zlib
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
from helpers import assert_same_fit, shops

import dcbms

CLASSICAL = {"target": "y", "subsets": 1, "row_screen": "off"}  # no matter how rows are assigned
ODD_TEXTS = ["a/b", "a%2Fb", "B B", "12:30", "é+#?", "k=v"]


def sales(rows=300, seed=0):
    return pa.Table.from_pandas(shops(rows, seed)).replace_schema_metadata()


def with_odd_partitions():
    """Rows, and the names of the columns to partition them by."""
    columns = {
        "text": pa.array([*ODD_TEXTS, "", None]),
        "count": pa.array([0, -1, None, 3] * 2, pa.int32()),
        "flag": pa.array([False, True] * 4),
        "day": pa.array([date(1969, 12, 31)] * 3 + [date(2026, 1, 1)] * 5),
        "time": pa.array([datetime(2026, 1, 1, h, 0, 0, 5, UTC) for h in (1, 2, 3, 9) * 2]),
        "rate": pa.array([Decimal("0.00")] * 5 + [Decimal("1.50")] * 3),
    }
    rows = sales(800)
    for name, values in columns.items():
        rows = rows.append_column(name, values.take(np.arange(800) % 8))
    return rows, list(columns)


def assert_fit_of(fit, rows, **settings):
    assert_same_fit(fit, dcbms.fit(rows, **CLASSICAL, **settings), 1e-7)


def assert_reads(path, rows):
    """The fit is that of these rows, and so are the predictions, beside every column."""
    fit = dcbms.fit(path, **CLASSICAL)
    assert_fit_of(fit, rows)
    found, expected = (
        table.sort_values("y", ignore_index=True)
        for table in (fit.predict(path), fit.predict(rows.to_pandas()))
    )
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    return fit


def delta_actions(folder, kind):
    logs = sorted(Path(folder).glob("_delta_log/*.json"))
    actions = (json.loads(line) for log in logs for line in log.read_text().splitlines())
    return [action[kind] for action in actions if kind in action]


def delta_commit(folder, *actions):
    version = len(list(Path(folder).glob("_delta_log/*.json")))
    lines = "\n".join(map(json.dumps, actions))
    (Path(folder) / f"_delta_log/{version:020}.json").write_text(lines)


def change_delta_columns(folder, change):
    """`change` alters the fields of the table's schema, which it gets by name."""
    metadata = delta_actions(folder, "metaData")[-1]
    schema = json.loads(metadata["schemaString"])
    fields = {field["name"]: field for field in schema["fields"]}
    change(fields)
    metadata["partitionColumns"] = [fields[name]["name"] for name in metadata["partitionColumns"]]
    delta_commit(folder, {"metaData": metadata | {"schemaString": json.dumps(schema)}})


def delta_features(*features):
    versions = {"minReaderVersion": 3, "minWriterVersion": 7}
    return {"protocol": versions | {"readerFeatures": features, "writerFeatures": features}}


def framed_bitmap(positions):
    """A deletion vector, as both formats store it."""
    from pyroaring import BitMap

    data = struct.pack("<iqi", 1681511377, 1, 0) + BitMap(positions).serialize()
    return struct.pack(">i", len(data)) + data + struct.pack(">I", zlib.crc32(data))


def delete_by_vector(folder, add, positions):
    path, content = Path(folder) / f"deletion_vector_{len(positions)}.bin", framed_bitmap(positions)
    path.write_bytes(b"\x01" + content)
    vector = {"storageType": "p", "pathOrInlineDv": path.as_uri(), "offset": 1}
    vector |= {"sizeInBytes": len(content) - 8, "cardinality": len(positions)}
    remove = {"remove": {"path": add["path"], "dataChange": True}}
    add = {"add": add | {"deletionVector": vector}}
    delta_commit(folder, delta_features("deletionVectors"), remove, add)


def iceberg_table(folder, schema, *partitions):
    """`partitions` are columns, or pairs of a column and a transform."""
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog("test", uri=f"sqlite:///{folder}/catalog.db", warehouse=f"file://{folder}")
    catalog.create_namespace("shop")
    table = catalog.create_table("shop.sales", schema)
    with table.update_spec() as spec:
        for part in partitions:
            spec.add_field(*part) if isinstance(part, tuple) else spec.add_identity(part)
    return table


def compact_iceberg(table):
    """Rewrite the files in one snapshot, and label it as compactions are."""
    from pyiceberg.io.pyarrow import _dataframe_to_data_files
    from pyiceberg.table.snapshots import Operation, Summary
    from pyiceberg.table.update.snapshot import _SnapshotProducer

    rows, old = table.scan().to_arrow(), [task.file for task in table.scan().plan_files()]
    with (
        patch.object(_SnapshotProducer, "_summary", return_value=Summary(Operation.REPLACE)),
        table.transaction() as transaction,
        transaction.update_snapshot().overwrite() as rewrite,
    ):
        for file in old:
            rewrite.delete_data_file(file)
        for file in _dataframe_to_data_files(table.metadata, rows, table.io):
            rewrite.append_data_file(file)


def add_iceberg_deletes(table, path, content="POSITION_DELETES"):
    """Commit a delete file to an unpartitioned table."""
    from pyiceberg import manifest

    file = manifest.DataFile.from_args(
        content=manifest.DataFileContent[content], file_path=str(path), record_count=1,
        file_format=manifest.FileFormat(path.suffix[1:].upper()), partition=manifest.Record(),
        file_size_in_bytes=path.stat().st_size,
    )  # fmt: skip
    file.spec_id = table.spec().spec_id
    with (
        patch.object(manifest.ManifestWriterV2, "content", lambda _: manifest.ManifestContent(1)),
        table.transaction() as transaction,
        transaction.update_snapshot().overwrite() as snapshot,
    ):
        snapshot.append_data_file(file)

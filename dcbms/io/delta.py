"""The live files of a Delta table, which `deltalake` finds on the driver."""

import json
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from dcbms.errors import DcbmsError
from dcbms.io.snapshot import (
    DeletedRows,
    Fields,
    LiveFile,
    Snapshot,
    UnreadableTableError,
    field_id,
    history_lost,
    location_of,
    rows_changed,
)
from dcbms.io.storage import Entry, Storage, child, redacted, scheme
from dcbms.text import listed

if TYPE_CHECKING:
    from deltalake import DeltaTable

_NEWEST_READER_VERSION = 3
_READER_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}
_PHYSICAL_NAME, _COLUMN_ID = b"delta.columnMapping.physicalName", b"delta.columnMapping.id"


@contextmanager
def _library_errors() -> Iterator[None]:
    try:
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise UnreadableTableError(
            "`deltalake` is not installed: run `pip install 'dcbms[delta]'` on the driver."
        ) from None
    try:
        yield
    except BaseException as error:
        panicked = type(error).__name__ == "PanicException"  # Rust's, which cannot be imported
        if not panicked and not isinstance(error, DeltaError | OSError | ValueError):
            raise
        cause = " ".join(re.sub(r"\x1b\[[\d;]*m", "", str(error)).split())  # it comes in colour
        raise UnreadableTableError(redacted(f"`deltalake` cannot read it: {cause}.")) from error


class DeltaSnapshot(Snapshot):
    """The newest version of the table at `root`."""

    format = "delta"

    def __init__(self, storage: Storage, root: str, s3_endpoint: str = "") -> None:
        self._storage, self._root, self._s3_endpoint = storage, root, s3_endpoint
        with _library_errors():
            table = self._load(None)
            metadata = table.metadata()
            self.table_id, self.number, self.defaults = str(metadata.id), table.version(), {}
            self.schema = pa.schema(table.schema().to_arrow())
            self._mapping = metadata.configuration.get("delta.columnMapping.mode", "none").lower()
            self.files = self._live_files(table)

    def _load(self, version: int | None) -> "DeltaTable":
        from deltalake import DeltaTable

        options = None
        if endpoint := self._s3_endpoint:
            url = endpoint if "://" in endpoint else f"https://{endpoint}"
            options = {
                "AWS_ENDPOINT_URL": url,
                "AWS_ALLOW_HTTP": str(scheme(url) == "http").lower(),
            }
        table = DeltaTable(re.sub("^s3n:", "s3:", self._root), version, options)
        protocol = table.protocol()
        if protocol.min_reader_version > _NEWEST_READER_VERSION:
            raise UnreadableTableError(f"It needs reader version {protocol.min_reader_version}.")
        if unknown := sorted(set(protocol.reader_features or ()) - _READER_FEATURES):
            raise UnreadableTableError(f"dcbms lacks its reader features {listed(unknown)}.")
        return table

    def column_key(self, column: pa.Field) -> str:
        physical = (column.metadata or {}).get(_PHYSICAL_NAME) if self._mapping != "none" else None
        return str(physical.decode() if physical else column.name)

    def stored_fields(self, columns: Fields, stored: Fields) -> list[pa.Field | None]:
        if self._mapping != "id":
            by_name = {own.name.lower(): own for own in stored}
            return [by_name.get(self.column_key(column).lower()) for column in columns]
        by_id = {field_id(own): own for own in stored if field_id(own) is not None}
        if not by_id:
            raise DcbmsError("The table maps columns by ID, but one of its files has no IDs.")
        return [by_id.get(field_id(column, _COLUMN_ID)) for column in columns]

    def _live_files(self, table: "DeltaTable") -> list[LiveFile]:
        """The files of any version, with partition values under today's names."""
        actions = pa.table(table.get_add_actions())
        if not len(actions):
            return []
        today = {self.column_key(column): column.name for column in self.schema}
        then, partitions = pa.schema(table.schema().to_arrow()), {}
        for column in table.metadata().partition_columns:
            if name := today.get(self.column_key(then.field(column))):
                partitions[name] = actions["partition"].combine_chunks().field(column)
        vectors = [None] * len(actions)
        if "deletion_vector" in actions.schema.names:
            vectors = actions["deletion_vector"].to_pylist()
        deleted = _deleted_rows(table) if any(vectors) else {}

        files = []
        facts = (actions[name].to_pylist() for name in ("path", "size_bytes", "modification_time"))
        for index, (path, size, modified) in enumerate(zip(*facts, strict=True)):
            name = _decoded(path)
            if vectors[index] and name not in deleted:
                raise UnreadableTableError(f"The deletion vector of {name!r} was not found.")
            location = name if name[0] == "/" or scheme(path) else child(self._root, name)
            partition = {column: values[index] for column, values in partitions.items()}
            entry = Entry(location, False, size, modified)
            files.append(LiveFile(entry, name, self._root, partition, deleted.get(name)))
        return sorted(files, key=lambda file: file.name)

    def appended_since(self, number: int) -> list[LiveFile]:
        if number >= self.number:
            raise history_lost(f"version {number}")
        files: list[LiveFile] = []
        pending: set[str] = set()  # appended, and still live at the version being looked at
        for version in range(number + 1, self.number + 1):
            added, removed = self._commit(version, number)
            if any(removed.values()):
                raise rows_changed(f"version {version}")
            if compacted := pending & removed.keys():
                with _library_errors():
                    files += _named(self._live_files(self._load(version - 1)), compacted)
            pending = (pending - compacted) | {name for name, new in added.items() if new}
        return files + _named(self.files, pending)

    def _commit(self, version: int, since: int) -> tuple[dict[str, bool], dict[str, bool]]:
        """The files that a commit adds and removes, and for each whether that changes the rows."""
        location = child(self._root, f"_delta_log/{version:020}.json")
        if not self._storage.entry(location):
            raise history_lost(f"version {since}")
        lines = self._storage.read(location).splitlines()
        actions: list[dict[str, Any]] = [json.loads(line) for line in lines if line.strip()]
        added, removed = (
            {_decoded(a[kind]["path"]): a[kind]["dataChange"] for a in actions if a.get(kind)}
            for kind in ("add", "remove")
        )
        return added, removed


def _decoded(path: str) -> str:
    """The log holds URIs, which are relative to the table's folder or absolute."""
    return unquote(location_of(path))


def _named(files: Sequence[LiveFile], names: Collection[str]) -> list[LiveFile]:
    return [file for file in files if file.name in names]


def _deleted_rows(table: "DeltaTable") -> dict[str, DeletedRows | None]:
    """By both names that the log may have for a file. Rows past the end of a mask are kept."""
    root, deleted = child(_decoded(table.table_uri), ""), {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for path, kept in zip(
            batch["filepath"].to_pylist(), batch["selection_vector"], strict=True
        ):
            rows = DeletedRows.at(np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False)))
            deleted[_decoded(path)] = deleted[_decoded(path).removeprefix(root)] = rows
    return deleted

"""The live files of a Delta table, which `deltalake` finds on the driver."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from dcbms.errors import DcbmsError
from dcbms.io.allow_list import DELTA_READER_FEATURES, DELTA_READER_VERSION, field_doubts
from dcbms.io.snapshot import (
    DeletedRows,
    Fields,
    LiveFile,
    Snapshot,
    UnreadableTableError,
    field_id,
    history_lost_error,
    location_of,
    rows_changed_error,
)
from dcbms.io.storage import Entry, Storage, child, redact, scheme
from dcbms.text import listed

if TYPE_CHECKING:
    from deltalake import DeltaTable

_PHYSICAL_NAME, _COLUMN_ID = b"delta.columnMapping.physicalName", b"delta.columnMapping.id"


@contextmanager
def _library_errors() -> Iterator[None]:
    """Turn the absence or a failure of `deltalake` into an `UnreadableTableError`."""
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
        raise UnreadableTableError(redact(f"`deltalake` cannot read it: {cause}.")) from error


class DeltaSnapshot(Snapshot):
    """The newest version of the table at `root`."""

    format = "delta"

    def __init__(self, storage: Storage, root: str, s3_endpoint: str = "") -> None:
        self._storage, self._root, self._s3_endpoint = storage, root, s3_endpoint
        if unquote(root) != root:  # which may even be the path of another table
            raise UnreadableTableError(
                "`deltalake` takes the percent sign in its path for an escape. Rename the folder."
            )
        with _library_errors():
            table = self._load(None)
            metadata = table.metadata()
            self.table_id = str(metadata.id)
            self.number = table.version()
            self.defaults = {}
            self.schema = pa.schema(table.schema().to_arrow())
            self.doubts = list(field_doubts(json.loads(table.schema().to_json())["fields"]))
            self._mapping = metadata.configuration.get("delta.columnMapping.mode", "none").lower()
            self.files = self._live_files(table)

    def _load(self, version: int | None) -> "DeltaTable":
        """Load a version, or the newest for None, if dcbms has all the features that it needs."""
        from deltalake import DeltaTable

        options = None
        endpoint = self._s3_endpoint
        if endpoint:
            url = endpoint if "://" in endpoint else f"https://{endpoint}"
            options = {
                "AWS_ENDPOINT_URL": url,
                "AWS_ALLOW_HTTP": str(scheme(url) == "http").lower(),
            }
        table = DeltaTable(re.sub("^s3n:", "s3:", self._root), version, options)
        protocol = table.protocol()
        if protocol.min_reader_version > DELTA_READER_VERSION:
            raise UnreadableTableError(f"It needs reader version {protocol.min_reader_version}.")
        unknown = sorted(set(protocol.reader_features or ()) - DELTA_READER_FEATURES)
        if unknown:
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
        """List the files of any version, with partition values under today's names."""
        actions = pa.table(table.get_add_actions())
        if not len(actions):
            return []
        today = {self.column_key(column): column.name for column in self.schema}
        then = pa.schema(table.schema().to_arrow())
        partitions = {}
        for column in table.metadata().partition_columns:
            name = today.get(self.column_key(then.field(column)))
            if name:
                partitions[name] = actions["partition"].combine_chunks().field(column)
        vectors = [None] * len(actions)
        if "deletion_vector" in actions.schema.names:
            vectors = actions["deletion_vector"].to_pylist()
        deleted = _deleted_rows(table) if any(vectors) else {}

        files = []
        facts = (actions[name].to_pylist() for name in ("path", "size_bytes", "modification_time"))
        for index, (path, size, modified) in enumerate(zip(*facts, strict=True)):
            name = _decode_path(path)
            if vectors[index] and name not in deleted:
                raise UnreadableTableError(f"The deletion vector of {name!r} was not found.")
            location = name if name[0] == "/" or scheme(path) else child(self._root, name)
            partition = {column: values[index] for column, values in partitions.items()}
            entry = Entry(location, False, size, modified)
            files.append(LiveFile(entry, name, self._root, partition, deleted.get(name)))
        return sorted(files, key=lambda file: file.name)

    def appended_since(self, number: int, unread: Callable[[str], bool]) -> list[LiveFile]:
        if number >= self.number:
            raise history_lost_error(f"version {number}")
        files: list[LiveFile] = []
        pending: set[str] = set()  # appended, and still live at the version being looked at
        for version in range(number + 1, self.number + 1):
            added, removed = self._read_commit(version, number)
            if any(changes_rows and not unread(name) for name, changes_rows in removed.items()):
                raise rows_changed_error(f"version {version}")
            compacted = pending & removed.keys()
            if compacted:
                with _library_errors():
                    before = self._live_files(self._load(version - 1))
                files += [file for file in before if file.name in compacted]
            pending -= compacted
            pending |= {name for name, changes_rows in added.items() if changes_rows}
        return files + [file for file in self.files if file.name in pending]

    def _read_commit(self, version: int, since: int) -> tuple[dict[str, bool], dict[str, bool]]:
        """Return the files that a commit adds and removes, each with whether that changes rows."""
        location = child(self._root, f"_delta_log/{version:020}.json")
        if not self._storage.entry(location):
            raise history_lost_error(f"version {since}")
        lines = self._storage.read(location).splitlines()
        actions: list[dict[str, Any]] = [json.loads(line) for line in lines if line.strip()]
        added, removed = {}, {}
        for action in actions:
            if action.get("add"):
                added[_decode_path(action["add"]["path"])] = action["add"]["dataChange"]
            if action.get("remove"):
                removed[_decode_path(action["remove"]["path"])] = action["remove"]["dataChange"]
        return added, removed


def _decode_path(path: str) -> str:
    """Decode a URI of the log, which is either relative to the table's folder or absolute."""
    return unquote(location_of(path))


def _deleted_rows(table: "DeltaTable") -> dict[str, DeletedRows | None]:
    """Read the deletion vectors, and key each by both names that the log may have for its file.

    Rows past the end of a vector are kept.
    """
    root = child(_decode_path(table.table_uri), "")
    deleted = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        paths = map(_decode_path, batch["filepath"].to_pylist())
        for path, kept in zip(paths, batch["selection_vector"], strict=True):
            rows = DeletedRows.at(np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False)))
            deleted[path] = deleted[path.removeprefix(root)] = rows
    return deleted

"""The live files of an Iceberg table, which `pyiceberg` finds on the driver."""

import gzip
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dcbms.arrays import Ints
from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.io.listing import ICEBERG_METADATA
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
from dcbms.io.storage import Entry, Storage, child, redact

if TYPE_CHECKING:
    from pyiceberg.io import FileIO
    from pyiceberg.manifest import DataFile
    from pyiceberg.table import FileScanTask
    from pyiceberg.table.snapshots import Snapshot as LoggedSnapshot

_TIME_UNITS = {"year": "Y", "month": "M", "day": "D", "hour": "h"}  # NumPy's, by transform
_GZIP = b"\x1f\x8b"


def metadata_file(storage: Storage, root: str) -> str:
    """Return the metadata file that was given, or the newest that a folder's version hint leads to.

    A commit is the new `vN.metadata.json`, and the hint is written later, if at all. So later
    numbers are tried too, as Iceberg's own reader does.
    """
    if root.endswith(ICEBERG_METADATA):
        return root
    folder = child(root, "metadata")
    if not storage.entry(child(folder, "version-hint.text")):
        raise DcbmsError(
            f"{redact(root)!r} is an Iceberg table without `metadata/version-hint.text`, so only"
            " its catalog knows the current version, and its raw files may hold deleted or"
            " unfinished rows. Give its current `metadata/*.metadata.json` file as the input, or"
            " name it with `table`."
        )
    hint = storage.read(child(folder, "version-hint.text")).decode(errors="replace").strip()
    numbered = re.fullmatch(
        r"(\d{1,18})|v(\d{1,18})(\.gz)?(\.metadata\.json(\.gz)?)?", hint, re.ASCII
    )
    if numbered:
        number, found = int(numbered[1] or numbered[2]), None
        while later := _find_metadata(storage, folder, f"v{number}"):
            number, found = number + 1, later
    else:
        found = _find_metadata(storage, folder, hint)
    if not found:
        raise DcbmsError(
            f"The version hint of {redact(root)!r} is {hint[:80]!r}, but no such metadata exists."
        )
    return found


def _find_metadata(storage: Storage, folder: str, stem: str) -> str | None:
    endings = [""] if stem.endswith(ICEBERG_METADATA) else [*ICEBERG_METADATA, ".gz.metadata.json"]
    locations = (child(folder, stem + ending) for ending in endings)
    return next(filter(storage.entry, locations), None)


@dataclass(frozen=True)
class _StorageIO:
    """Both a `FileIO` and an `InputFile`, by which pyiceberg reads from the job's storage."""

    storage: Storage
    location: str = ""

    def new_input(self, location: str) -> "_StorageIO":
        return _StorageIO(self.storage, location)

    def open(self, seekable: bool = True) -> io.BytesIO:
        return io.BytesIO(self.storage.read(location_of(self.location)))


@contextmanager
def _library_errors() -> Iterator[None]:
    """Turn the absence or a failure of `pyiceberg` into an `UnreadableTableError`."""
    try:
        from pyiceberg.exceptions import ResolveError, ValidationError
    except ImportError:
        raise UnreadableTableError(
            "`pyiceberg` is not installed: run `pip install 'dcbms[iceberg]'` on the driver."
        ) from None
    try:
        yield
    except (
        ResolveError, ValidationError, ValueError, NotImplementedError, EOFError, OSError
    ) as error:  # fmt: skip
        cause = " ".join(str(error).split())[:300]
        raise UnreadableTableError(redact(f"`pyiceberg` cannot read it: {cause}.")) from error


class IcebergSnapshot(Snapshot):
    """The current snapshot of a metadata file."""

    format = "iceberg"

    def __init__(self, storage: Storage, location: str) -> None:
        self._storage, self._io = storage, cast("FileIO", _StorageIO(storage))
        with _library_errors():
            from pyiceberg.io.pyarrow import schema_to_pyarrow
            from pyiceberg.table import DataScan
            from pyiceberg.table.metadata import TableMetadataUtil

            content = storage.read(location)
            text = (gzip.decompress(content) if content[:2] == _GZIP else content).decode()
            self._metadata = metadata = TableMetadataUtil.parse_raw(text)
            self._root = child(location_of(metadata.location), "")
            self.table_id = str(metadata.table_uuid)
            self.number = metadata.current_snapshot_id or 0
            self.schema = schema_to_pyarrow(metadata.schema())
            self._columns = {field_id(column): column for column in self.schema}
            self._imported_names = dict(_names_by_id(metadata.name_mapping() or ()))
            self.defaults = {
                own.name: pa.scalar(own.initial_default, self.schema.field(own.name).type)
                for own in metadata.schema().fields
                if own.initial_default is not None
            }
            tasks = list(DataScan(metadata, self._io).plan_files())  # refuses equality deletes
            deleted = self._deleted_rows(tasks)
            files = (self._live_file(task.file, deleted.get(task.file.file_path)) for task in tasks)
            self.files = sorted(files, key=lambda file: file.name)

    def column_key(self, column: pa.Field) -> str:
        return str(field_id(column))

    def stored_fields(self, columns: Fields, stored: Fields) -> list[pa.Field | None]:
        by_id = {field_id(own): own for own in stored if field_id(own) is not None}
        if by_id:
            return [by_id.get(field_id(column)) for column in columns]
        if not self._imported_names:
            raise DcbmsError(
                "A file of the table has no field IDs, and the table has no name mapping"
                " (`schema.name-mapping.default`) to match its columns by."
            )
        by_name = {own.name: own for own in stored}
        fields = []
        for column in columns:
            aliases = self._imported_names.get(field_id(column), ())
            found = [by_name[name] for name in aliases if name in by_name]
            fields.append(found[0] if found else None)
        return fields

    def _live_file(self, file: "DataFile", deleted: DeletedRows | None = None) -> LiveFile:
        """Describe a data file, with the values or the bounds that its partition gives columns."""
        if file.file_format.name != "PARQUET" or file.key_metadata:
            form = "encrypted" if file.key_metadata else file.file_format.name
            raise UnreadableTableError(f"It has {form} files, and dcbms reads only plain Parquet.")
        partition, bounds, must_store = {}, {}, []
        for place, part in enumerate(self._metadata.specs()[file.spec_id].fields):
            column = self._columns.get(part.source_id)
            if column is None:  # nested, or dropped
                continue
            kind = arrow_types.plain(column.type)
            transform, value = str(part.transform), file.partition[place]
            if transform == "identity" and kind == pa.float64():  # pyiceberg keeps only 32 bits
                must_store.append(column.name)
            elif transform == "identity" and (arrow_types.is_number(kind) or kind == pa.string()):
                partition[column.name] = pa.scalar(value, kind)
            elif transform in _TIME_UNITS and (value or 0) > 0:  # some writers err before 1970
                bounds[column.name] = _time_bounds(value, _TIME_UNITS[transform], kind)
        location = location_of(file.file_path)
        entry = Entry(location, False, file.file_size_in_bytes, 0)
        name = location.removeprefix(self._root)
        return LiveFile(entry, name, self._root, partition, deleted, bounds, tuple(must_store))

    def _deleted_rows(self, tasks: Sequence["FileScanTask"]) -> dict[str, DeletedRows | None]:
        """Return the deleted rows by the path of their file. Each file of deletes is read once."""
        targets: dict[tuple[str, str], set[str]] = {}
        for task in tasks:
            for file in task.delete_files:
                key = file.file_path, file.file_format.name
                targets.setdefault(key, set()).add(task.file.file_path)
        deleted: dict[str, DeletedRows | None] = {}
        for (source, form), paths in targets.items():
            for path, positions in _position_deletes(self._storage.read(location_of(source)), form):
                if path in paths:
                    earlier = deleted.get(path)
                    both = np.append(earlier.positions(), positions) if earlier else positions
                    deleted[path] = DeletedRows.at(both)
        return deleted

    def appended_since(self, number: int, unread: Callable[[str], bool]) -> list[LiveFile]:
        files: list[LiveFile] = []
        current: int | None = self.number
        while current != number:
            snapshot = None if current is None else self._metadata.snapshot_by_id(current)
            if not snapshot:
                raise history_lost_error(f"snapshot {number}")
            operation = snapshot.summary.operation.value if snapshot.summary else "overwrite"
            if operation != "replace":  # which is a compaction
                with _library_errors():
                    added, removed = self._changed_files(snapshot)
                if operation != "append" and not (removed and all(map(unread, removed))):
                    raise rows_changed_error(f"snapshot {current}")
                files += added
            current = snapshot.parent_snapshot_id
        return sorted(files, key=lambda file: file.name)

    def _changed_files(self, snapshot: "LoggedSnapshot") -> tuple[list[LiveFile], list[str]]:
        """List the files that a snapshot adds, and name those it removes or deletes rows with."""
        added, removed = [], []
        for manifest in snapshot.manifests(self._io):
            if manifest.added_snapshot_id != snapshot.snapshot_id:
                continue
            for entry in manifest.fetch_manifest_entry(self._io, discard_deleted=False):
                is_new = entry.status.name == "ADDED" and entry.snapshot_id == snapshot.snapshot_id
                if is_new and entry.data_file.content.name == "DATA":
                    added.append(self._live_file(entry.data_file))
                elif is_new or entry.status.name == "DELETED":
                    removed.append(location_of(entry.data_file.file_path).removeprefix(self._root))
        return added, removed


def _names_by_id(mapping: Any) -> Iterator[tuple[int | None, list[str]]]:
    """Yield each column's ID with the names that it has in imported files, which lack IDs."""
    for mapped in mapping:
        yield mapped.field_id, mapped.names
        yield from _names_by_id(mapped.fields)


def _time_bounds(count: int, unit: str, kind: pa.DataType) -> tuple[pa.Scalar, pa.Scalar]:
    """Return the first and last value of the year, month, day or hour `count` since 1970."""
    edges = np.array([count, count + 1], f"datetime64[{unit}]")
    if pa.types.is_date(kind):
        edges = edges.astype("datetime64[D]")
    else:
        edges = edges.astype("datetime64[us]")
        kind = pa.timestamp("us", kind.tz)
    start, stop = edges.astype(int).tolist()
    return pa.scalar(start, kind), pa.scalar(stop - 1, kind)


def _position_deletes(content: bytes, form: str) -> Iterator[tuple[str, Ints]]:
    """Yield each data file that a delete file names, with the positions of its deleted rows."""
    if form == "PUFFIN":
        from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
        from pyiceberg.table.puffin import PuffinFile

        for vector in deletion_vectors_from_puffin_file(PuffinFile(content)):
            yield vector.referenced_data_file, vector.to_vector().to_numpy()
    elif form == "PARQUET":
        rows = pq.ParquetFile(pa.BufferReader(content)).read(["file_path", "pos"])
        lists = rows.group_by("file_path").aggregate([("pos", "list")])
        for path, positions in zip(lists["file_path"], lists["pos_list"], strict=True):
            yield path.as_py(), positions.values.to_numpy()
    else:
        raise UnreadableTableError(f"It has delete files in {form}, which dcbms does not read.")

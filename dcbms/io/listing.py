"""Which files make up a table, by Spark's rules.

Names that start with a dot or an underscore are hidden. Folders such as `day=2026-01-31` are Hive
partitions: each gives a column to the files below it, with the value and the type that Spark would
give it. Where a table has partitions, files outside them are skipped. Where it has none, a file is
read once for each path that leads to it.

A folder with a log, such as a Delta table, is never listed, since its raw files may hold deleted or
unfinished rows. It is reported as a `ManagedTable`.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from dcbms.errors import DcbmsError
from dcbms.io import globs
from dcbms.io.hive_partitions import partition_columns, split_partitions
from dcbms.io.source import FileRecord
from dcbms.io.storage import (
    Entry,
    Storage,
    child,
    common_folder,
    parent_and_name,
    redact,
    require_usable_path,
)
from dcbms.notices import Notice
from dcbms.text import counted, listed, nearest

_TABLE_LOGS = {"_delta_log": "delta", ".hoodie": "hudi", "_spark_metadata": "streaming"}
ICEBERG_METADATA = ".metadata.json", ".metadata.json.gz"


@dataclass(frozen=True)
class DataFile:
    """A file of a table, with the values that its partition folders give to all its rows."""

    entry: Entry
    name: str  # within the table
    base: str  # the folder that its partitions start from
    partition: dict[str, pa.Scalar] = field(default_factory=dict)

    def record(self, digest: str = "") -> FileRecord:
        """Return what a fit keeps of this file, to tell later whether it has changed."""
        return FileRecord(self.name, self.entry.size, self.entry.modified, digest)


def complete_batch(
    file: DataFile, schema: pa.Schema, stored: dict[str, pa.Array], rows: int
) -> pa.RecordBatch:
    """Join a file's stored columns with its partition values, and with nulls for what it lacks."""
    columns = []
    for wanted in schema:
        if wanted.name in stored:
            columns.append(stored[wanted.name])
        elif wanted.name in file.partition:
            columns.append(pa.repeat(file.partition[wanted.name], rows))
        else:
            columns.append(pa.nulls(rows, wanted.type))
    return pa.RecordBatch.from_arrays(columns, schema.names)


@dataclass(frozen=True)
class Listing:
    """A table's data files in order, its partition columns, and notices of what was skipped."""

    files: list[DataFile]
    partitions: pa.Schema
    notes: list[Notice]
    roots: tuple[str, ...] = ()  # the files and folders that were listed, if it has all their files

    def only(self, files: list[DataFile]) -> "Listing":
        """Return the listing of just these files."""
        return replace(self, files=files, roots=self.roots if len(files) == len(self.files) else ())


@dataclass(frozen=True)
class ManagedTable:
    """A folder whose log says which files count. Its raw files hold deleted or unfinished rows."""

    root: str  # for Iceberg, this may be a metadata file
    kind: str  # "delta", "hudi", "iceberg" or "streaming"


@dataclass(frozen=True, eq=False)
class _Folder:
    """Data files that lie side by side, and so share their partition values."""

    files: list[Entry]
    base: str
    values: dict[str, str | None]  # still escaped, by the name of the partition column


def matches(storage: Storage, location: str) -> list[Entry]:
    """Find what a path or glob stands for, and raise an error if that is nothing.

    As in Spark, a glob matches hidden folders but not hidden files.
    """
    found = [
        entry
        for entry in globs.expand(storage, location)
        if entry.folder or entry.location == location or not _is_hidden(entry.name)
    ]
    if found:
        return found
    folder, name = parent_and_name(location)
    siblings = []
    if folder and not globs.is_glob(folder):
        above = storage.entry(folder)
        if above and above.folder:
            siblings = [entry.name for entry in storage.children(folder)]
    what = "Nothing matches" if globs.is_glob(location) else "There is no file or folder at"
    raise DcbmsError(f"{what} {redact(location)!r}.{nearest(name, siblings)}")


def _is_hidden(name: str) -> bool:
    return (name[0] == "_" and "=" not in name) or name[0] == "." or name.endswith("._COPYING_")


def managed_table(
    storage: Storage, roots: Sequence[Entry], asked: str | None = None
) -> ManagedTable | None:
    """Find the Delta, Hudi, Iceberg or streaming table that these paths are, or are part of.

    `asked` is the `format` setting. Logs within several roots are left for the listing to find.
    """
    if len(roots) == 1 and roots[0].name.endswith(ICEBERG_METADATA):
        tables = [ManagedTable(roots[0].location, "iceberg")]
    elif len(roots) == 1 and roots[0].folder:
        tables = _nearest_tables(storage, {roots[0].location})
    else:
        tables = _nearest_tables(storage, {root.parent for root in roots})
    if asked in ("delta", "iceberg"):
        tables = [table for table in tables if table.kind == asked]
        if not tables:
            log = "`_delta_log` folder" if asked == "delta" else "`metadata/*.metadata.json` file"
            places = listed(redact(root.location) for root in roots)
            raise DcbmsError(
                f"`format` is {asked!r}, but {places} is not one such table: it has no {log}."
            )
    return tables[0] if tables else None


def _nearest_tables(storage: Storage, folders: set[str]) -> list[ManagedTable]:
    """Find the tables at these folders, or else at the nearest folders above that have any."""
    while folders := folders - {""}:
        try:
            tables = _tables_at(storage, sorted(folders))
        except DcbmsError:  # a folder above the table that we may not read
            break
        if tables:
            return tables
        folders = {parent_and_name(folder)[0] for folder in folders}
    return []


def _tables_at(storage: Storage, folders: list[str]) -> list[ManagedTable]:
    if len(folders) == 1:  # it may be huge, so it is not listed
        names = *_TABLE_LOGS, "metadata"
        entries = list(filter(None, (storage.entry(child(folders[0], name)) for name in names)))
    else:
        entries = storage.children(*folders)
    metadata = [entry.location for entry in entries if entry.folder and entry.name == "metadata"]
    return list(filter(None, map(_table_logged_by, entries + storage.children(*metadata))))


def _table_logged_by(entry: Entry) -> ManagedTable | None:
    """Return the table of whose log this entry is a part, if it is one."""
    name = entry.name
    if name in _TABLE_LOGS:
        return ManagedTable(entry.parent, _TABLE_LOGS[name])
    if name.endswith(ICEBERG_METADATA) and entry.parent.endswith("/metadata"):
        return ManagedTable(parent_and_name(entry.parent)[0], "iceberg")
    return None


def list_table(
    storage: Storage, locations: Sequence[str], roots: Sequence[Entry], *, infer_types: bool = True
) -> Listing:
    """List the data files below `roots`, which are the entries that `locations` match.

    Without `infer_types`, partition values stay text.
    """
    folders, skipped = _data_folders(_walk(storage, roots), roots)
    entries = {entry.location: entry for folder in folders for entry in folder.files}
    folder_of = {entry.location: folder for folder in folders for entry in folder.files}
    cut = len(_name_prefix(locations, roots))

    empty = [place[cut:] for place, entry in entries.items() if not entry.size]
    notes = _skipped_file_notices(empty, [place[cut:] for place in skipped])
    order = sorted(entry.location for folder in folders for entry in folder.files if entry.size)
    if any(folder.values for folder in folders):
        order = list(dict.fromkeys(order))
    if not order:
        places = listed(redact(place) for place in locations)
        problem = f"The table at {places} is empty: it has no data files."
        raise DcbmsError(" ".join([problem, *(note.text for note in notes)]))
    bases = {folder_of[place].base for place in order} - set(locations)
    hidden = [root.name for root in roots if root.location in bases and _is_hidden(root.name)]
    if hidden:
        text = (
            f"The glob matches hidden folders, which were read, as Spark does: {listed(hidden)}."
            " If they hold no rows of the table, narrow the glob."
        )
        notes.append(Notice("hidden-folders", text))
    repeated = [place[cut:] for place, count in Counter(order).items() if count > 1]
    if repeated:
        text = (
            f"The paths overlap, so {counted(len(repeated), 'file')} counted more than once, as in"
            f" Spark: {listed(repeated)}. If that is not meant, name each file once."
        )
        notes.append(Notice("repeated-files", text))

    # Values are typed once for each folder, for which one of its files stands in messages.
    examples = {folder_of[place]: place[cut:] for place in (*sorted(entries), *order)}
    values = {name: folder.values for folder, name in examples.items()}
    columns = partition_columns(values, infer_types)
    partitions = {}
    for index, folder in enumerate(examples):
        partitions[folder] = {name: column[index] for name, column in columns.items()}
    files = []
    for place in order:
        require_usable_path(place)
        folder = folder_of[place]
        files.append(DataFile(entries[place], place[cut:], folder.base, partitions[folder]))
    schema = pa.schema([(name, column.type) for name, column in columns.items()])
    return Listing(files, schema, notes, tuple(root.location for root in roots))


def _name_prefix(locations: Sequence[str], roots: Sequence[Entry]) -> str:
    """Return the start of a file's location that is left out of its name within the table.

    Names must not shift when a glob comes to match more, so they start at its fixed part.
    """
    exact = {root.location: root.location if root.folder else root.parent for root in roots}
    tops = (exact.get(place) or globs.fixed_part(place) for place in locations)
    return common_folder(top.rstrip("/") + "/" for top in tops)


def _skipped_file_notices(empty: list[str], outside_partitions: list[str]) -> list[Notice]:
    notes = []
    if empty:
        text = f"Skipped {counted(len(empty), 'file')} of zero bytes: {listed(empty)}."
        notes.append(Notice("empty-files", text))
    if outside_partitions:
        text = (
            f"Skipped {counted(len(outside_partitions), 'file')} outside the table's partitions, as"
            f" Spark does: {listed(outside_partitions)}. A glob such as FOLDER/* reads them."
        )
        notes.append(Notice("files-outside-partitions", text))
    return notes


def _walk(storage: Storage, roots: Sequence[Entry]) -> dict[str, list[Entry]]:
    """List the visible entries of every folder, by its location without a slash at the end.

    Each depth is listed in one call.
    """
    tree: dict[str, list[Entry]] = {}
    entries = list(roots)
    while folders := {e.location for e in entries if e.folder and e.location not in tree}:
        tree |= {folder.rstrip("/"): [] for folder in folders}
        entries = []
        for entry in storage.children(*sorted(folders)):
            table = _table_logged_by(entry)
            if table:
                raise DcbmsError(
                    f"{redact(table.root)!r} is a table with a log of its own, whose raw files"
                    " may hold deleted rows. Give that folder by itself as the input."
                )
            if not _is_hidden(entry.name):
                entries.append(entry)
                tree[entry.location.rpartition("/")[0].rstrip("/")].append(entry)
    return tree


def _data_folders(
    tree: dict[str, list[Entry]], roots: Sequence[Entry]
) -> tuple[list[_Folder], list[str]]:
    """Return the folders whose files count, and the locations of the files that Spark skips."""
    folders: list[_Folder] = []
    skipped: list[str] = []
    for root in roots:
        if not root.folder:
            folders.append(_Folder([root], root.parent, {}))
            continue
        below: dict[tuple[str, ...], _Folder] = {}  # by the names that lead there from the root
        queue: list[tuple[str, tuple[str, ...]]] = [(root.location.rstrip("/"), ())]
        for location, path in queue:
            queue += [(e.location, (*path, e.name)) for e in tree[location] if e.folder]
            files = [entry for entry in tree[location] if not entry.folder]
            if files:
                above, values = split_partitions(path)
                below[path] = _Folder(files, "/".join([root.location, *above]), values)
        partitioned = any(folder.values for folder in below.values())
        for path, folder in below.items():
            if folder.values or (not partitioned and not path):
                folders.append(folder)
            else:
                skipped += [entry.location for entry in folder.files]
    return folders, sorted(skipped)

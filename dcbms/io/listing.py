"""Which files make up a table, by Spark's rules."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from dcbms.errors import DcbmsError
from dcbms.io import globs, partitions
from dcbms.io.globs import fixed_part as fixed_part
from dcbms.io.source import FileRecord
from dcbms.io.storage import Entry, Storage, child, common_folder, parent_and_name, redacted
from dcbms.notices import Notice
from dcbms.text import counted, listed, nearest

_TABLE_LOGS = {"_delta_log": "delta", ".hoodie": "hudi", "_spark_metadata": "streaming"}
ICEBERG_METADATA = ".metadata.json", ".metadata.json.gz"


@dataclass(frozen=True)
class DataFile:
    entry: Entry
    name: str  # within the table
    base: str  # the folder that its partitions start from
    partition: dict[str, pa.Scalar] = field(default_factory=dict)

    def record(self, digest: str = "") -> FileRecord:
        return FileRecord(self.name, self.entry.size, self.entry.modified, digest)


@dataclass(frozen=True)
class Listing:
    files: list[DataFile]
    partitions: pa.Schema
    notes: list[Notice]

    def only(self, files: list[DataFile]) -> "Listing":
        return replace(self, files=files)


@dataclass(frozen=True)
class ManagedTable:
    """A folder whose log says which files count. Its raw files hold deleted or unfinished rows."""

    root: str  # for Iceberg, this may be a metadata file
    kind: str  # "delta", "hudi", "iceberg" or "streaming"


@dataclass(frozen=True)
class _Folder:
    """Data files that lie side by side, and so share their partition values."""

    files: list[Entry]
    base: str
    values: dict[str, str | None]


def matches(storage: Storage, location: str) -> list[Entry]:
    """What a path or glob stands for. As in Spark, a glob matches hidden folders but not files."""
    found = [
        entry
        for entry in globs.expand(storage, location)
        if entry.folder or entry.location == location or not _hidden(entry.name)
    ]
    if not found:
        folder, name = parent_and_name(location)
        above = storage.entry(folder) if folder and not globs.is_glob(folder) else None
        siblings = (
            [entry.name for entry in storage.children(folder)] if above and above.folder else []
        )
        what = "Nothing matches" if globs.is_glob(location) else "There is no file or folder at"
        raise DcbmsError(f"{what} {redacted(location)!r}.{nearest(name, siblings)}")
    return found


def _hidden(name: str) -> bool:
    return (name[0] == "_" and "=" not in name) or name[0] == "." or name.endswith("._COPYING_")


def managed_table(
    storage: Storage, roots: Sequence[Entry], asked: str | None = None
) -> ManagedTable | None:
    """The Delta, Hudi, Iceberg or streaming table that these paths are, or are part of.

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
            places = listed(redacted(root.location) for root in roots)
            raise DcbmsError(
                f"`format` is {asked!r}, but {places} is not one such table: it has no {log}."
            )
    return tables[0] if tables else None


def _nearest_tables(storage: Storage, folders: set[str]) -> list[ManagedTable]:
    """The tables at these folders, or else at the nearest folders above them that have any."""
    while folders := folders - {""}:
        try:
            if tables := _tables_at(storage, sorted(folders)):
                return tables
        except DcbmsError:  # a folder above the table that we may not read
            break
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
    name = entry.name
    if name in _TABLE_LOGS:
        return ManagedTable(entry.parent, _TABLE_LOGS[name])
    if name.endswith(ICEBERG_METADATA) and entry.parent.endswith("/metadata"):
        return ManagedTable(parent_and_name(entry.parent)[0], "iceberg")
    return None


def list_table(
    storage: Storage, locations: Sequence[str], roots: Sequence[Entry], *, infer_types: bool = True
) -> Listing:
    """The data files below `roots`. Without `infer_types`, partition values stay text."""
    folders, skipped = _data_folders(_walk(storage, roots), roots)
    found = {entry.location: (entry, folder) for folder in folders for entry in folder.files}

    # Names must not shift when a glob comes to match more, so they start at its fixed part.
    exact = {root.location: root.location if root.folder else root.parent for root in roots}
    tops = (exact.get(place) or fixed_part(place) for place in locations)
    cut = len(common_folder(top.rstrip("/") + "/" for top in tops))
    notes = []
    if empty := [place[cut:] for place, (entry, _) in found.items() if not entry.size]:
        notes.append(
            Notice(
                "empty-files",
                f"Skipped {counted(len(empty), 'file')} of zero bytes: {listed(empty)}.",
            )
        )
    order = sorted(place for place, (entry, _) in found.items() if entry.size)
    if skipped:
        notes.append(
            Notice(
                "files-outside-partitions",
                f"Skipped {counted(len(skipped), 'file')} outside the table's partitions, as Spark "
                f"does: {listed(place[cut:] for place in skipped)}."
                " A glob such as FOLDER/* reads them.",
            )
        )
    if not order:
        places = listed(redacted(place) for place in locations)
        raise DcbmsError(
            " ".join(
                [f"The table at {places} is empty: it has no data files.", *(n.text for n in notes)]
            )
        )
    bases = {found[place][1].base for place in order} - set(locations)
    if hidden := [r.name for r in roots if r.location in bases and _hidden(r.name)]:
        notes.append(
            Notice(
                "hidden-folders",
                f"The glob matches hidden folders, which were read, as Spark does:"
                f" {listed(hidden)}."
                " If they hold no rows of the table, narrow the glob.",
            )
        )

    examples = {id(found[place][1]): place for place in order}  # a file of each folder
    values = {place: found[place][1].values for place in examples.values()}
    columns = _partition_columns({place[cut:]: own for place, own in values.items()}, infer_types)
    typed = {key: {n: v[i] for n, v in columns.items()} for i, key in enumerate(examples)}
    files = [
        DataFile(entry, entry.location[cut:], folder.base, typed[id(folder)])
        for entry, folder in map(found.__getitem__, order)
    ]
    return Listing(files, pa.schema([(name, own.type) for name, own in columns.items()]), notes)


def _walk(storage: Storage, roots: Sequence[Entry]) -> dict[str, list[Entry]]:
    """The visible entries of every folder, by its location without a slash at the end.

    Each depth is listed in one call.
    """
    tree: dict[str, list[Entry]] = {}
    entries = list(roots)
    while folders := {e.location for e in entries if e.folder and e.location not in tree}:
        tree |= {folder.rstrip("/"): [] for folder in folders}
        entries = []
        for entry in storage.children(*sorted(folders)):
            if table := _table_logged_by(entry):
                raise DcbmsError(
                    f"{redacted(table.root)!r} is a table with a log of its own, whose raw files"
                    " may hold deleted rows. Give that folder by itself as the input."
                )
            if not _hidden(entry.name):
                entries.append(entry)
                tree[entry.location.rpartition("/")[0].rstrip("/")].append(entry)
    return tree


def _data_folders(
    tree: dict[str, list[Entry]], roots: Sequence[Entry]
) -> tuple[list[_Folder], list[str]]:
    """The folders whose files count, and the files that Spark would skip."""
    folders: list[_Folder] = []
    skipped: list[str] = []
    for root in roots:
        if not root.folder:
            folders.append(_Folder([root], root.parent, {}))
            continue
        below: list[tuple[_Folder, bool]] = []  # with whether it is the root itself
        queue: list[tuple[str, tuple[str, ...]]] = [(root.location.rstrip("/"), ())]
        for location, path in queue:
            queue += [(e.location, (*path, e.name)) for e in tree[location] if e.folder]
            if files := [entry for entry in tree[location] if not entry.folder]:
                above, values = partitions.split(path)
                below.append((_Folder(files, "/".join([root.location, *above]), values), not path))
        partitioned = any(folder.values for folder, _ in below)
        for folder, is_root in below:
            if folder.values if partitioned else is_root:
                folders.append(folder)
            else:
                skipped += [entry.location for entry in folder.files]
    return folders, sorted(skipped)


def _partition_columns(
    values: dict[str, dict[str, str | None]], infer_types: bool
) -> dict[str, pa.Array]:
    """The partition columns, with a value for each of these files."""
    layouts = {tuple(name.lower() for name in own): file for file, own in values.items()}
    if len(layouts) > 1:
        raise DcbmsError(
            "Files of one table must have the same partition columns, but these differ: "
            f"{listed(layouts.values())}."
        )
    texts = zip(*(own.values() for own in values.values()), strict=True)
    return {
        name: partitions.typed(column, infer_types)
        for name, column in zip(next(iter(values.values())), texts, strict=True)
    }

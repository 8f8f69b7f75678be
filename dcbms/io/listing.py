"""Which files make up a table, by Spark's rules."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase

import pyarrow as pa

from dcbms.errors import DcbmsError, counted, listed, nearest
from dcbms.io import partitions
from dcbms.io.source import FileRecord
from dcbms.io.storage import Entry, Storage, child, common_folder, parent_and_name, redacted

_GLOB = re.compile(r"[*?\[{]")
_TABLE_LOGS = {"_delta_log": "delta", ".hoodie": "hudi", "_spark_metadata": "streaming"}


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
    notes: list[str]

    def only(self, files: list[DataFile]) -> "Listing":
        return replace(self, files=files)


@dataclass(frozen=True)
class ManagedTable:
    """A folder whose log says which files count. Its raw files hold deleted or unfinished rows."""

    root: str
    kind: str  # "delta", "hudi", "iceberg" or "streaming"


def matches(storage: Storage, location: str) -> list[Entry]:
    """What a path or glob stands for."""
    found = _expand(storage, location)
    if not found:
        folder, name = parent_and_name(location)
        above = storage.entry(folder) if folder and not _GLOB.search(folder) else None
        siblings = (
            [entry.name for entry in storage.children(folder)] if above and above.folder else []
        )
        what = "Nothing matches" if _GLOB.search(location) else "There is no file or folder at"
        raise DcbmsError(f"{what} {redacted(location)!r}.{nearest(name, siblings)}")
    return found


def _expand(storage: Storage, location: str) -> list[Entry]:
    if entry := storage.entry(location):
        return [entry]
    folder, pattern = parent_and_name(location)
    if not _GLOB.search(location) or not folder:
        return []
    options = [pattern]
    while braces := re.search(r"\{([^{}]*)\}", options[0]):
        options = [o.replace(braces[0], part, 1) for o in options for part in braces[1].split(",")]
    return [
        entry
        for above in _expand(storage, folder)
        if above.folder
        for entry in storage.children(above.location)
        if not _hidden(entry.name)
        and any(fnmatchcase(entry.name, o.replace("[^", "[!")) for o in options)
    ]


def fixed_part(location: str) -> str:
    """The folder above the first wildcard."""
    found = _GLOB.search(location)
    return location[: location.rfind("/", 0, found.start())] or "/" if found else location


def _hidden(name: str) -> bool:
    return (name[0] == "_" and "=" not in name) or name[0] == "." or name.endswith("._COPYING_")


def managed_table(storage: Storage, roots: Sequence[Entry]) -> ManagedTable | None:
    """The Delta, Hudi, Iceberg or streaming table that these paths are, or are part of."""
    seen = set()
    for root in roots:
        folder = root.location if root.folder else parent_and_name(root.location)[0]
        while folder and folder not in seen:
            seen.add(folder)
            try:
                kind = _log_kind(storage, folder)
            except DcbmsError:  # a folder above the table that we may not read
                break
            if kind:
                return ManagedTable(folder, kind)
            folder = parent_and_name(folder)[0]
    return None


def _log_kind(storage: Storage, folder: str) -> str | None:
    for log, kind in _TABLE_LOGS.items():
        if storage.entry(child(folder, log)):
            return kind
    metadata = storage.entry(child(folder, "metadata"))
    entries = storage.children(metadata.location) if metadata and metadata.folder else []
    return "iceberg" if any(e.name.endswith(".metadata.json") for e in entries) else None


def list_table(
    storage: Storage, locations: Sequence[str], roots: Sequence[Entry], *, infer_types: bool = True
) -> Listing:
    """The data files below `roots`. Without `infer_types`, partition values stay text."""
    found: dict[str, tuple[Entry, str, dict[str, str | None]]] = {}
    skipped: list[str] = []
    for root in roots:
        below = list(_walk(storage, root, ())) if root.folder else [(root, ())]
        parsed = [(entry, folders, *partitions.split(folders)) for entry, folders in below]
        partitioned = any(values for *_, values in parsed)
        base = root.location if root.folder else parent_and_name(root.location)[0]
        for entry, folders, above, values in parsed:
            if values if partitioned else not folders:
                found[entry.location] = entry, "/".join([base, *above]), values
            else:
                skipped.append(entry.location)

    # Names must not shift when a glob comes to match more, so they start at its fixed part.
    tops = [
        parent_and_name(top)[0] if top in found else top
        for top in (place if storage.entry(place) else fixed_part(place) for place in locations)
    ]
    cut = len(common_folder(top.rstrip("/") + "/" for top in tops))
    notes = []
    if empty := [place[cut:] for place, (entry, *_) in found.items() if not entry.size]:
        notes.append(f"Skipped {counted(len(empty), 'file')} of zero bytes: {listed(empty)}.")
    order = sorted(place for place, (entry, *_) in found.items() if entry.size)
    if skipped:
        notes.append(
            f"Skipped {counted(len(skipped), 'file')} outside the table's partitions, as Spark "
            f"does: {listed(place[cut:] for place in skipped)}. A glob such as FOLDER/* reads them."
        )
    if not order:
        places = listed(redacted(place) for place in locations)
        raise DcbmsError(
            " ".join([f"The table at {places} is empty: it has no data files.", *notes])
        )

    layouts = {tuple(name.lower() for name in found[place][2]): place for place in order}
    if len(layouts) > 1:
        raise DcbmsError(
            "Files of one table must have the same partition columns, but these differ: "
            f"{listed(place[cut:] for place in layouts.values())}."
        )
    typed = partitions.typed if infer_types else lambda texts: pa.array(texts, pa.string())
    texts = zip(*(found[place][2].values() for place in order), strict=True)
    columns = dict(zip(found[order[0]][2], map(typed, texts), strict=True))
    files = [
        DataFile(
            found[place][0], place[cut:], found[place][1], {n: v[i] for n, v in columns.items()}
        )
        for i, place in enumerate(order)
    ]
    return Listing(
        files, pa.schema([(name, values.type) for name, values in columns.items()]), notes
    )


def _walk(
    storage: Storage, folder: Entry, folders: tuple[str, ...]
) -> Iterator[tuple[Entry, tuple[str, ...]]]:
    entries = storage.children(folder.location)
    if folders and any(entry.name in _TABLE_LOGS for entry in entries):
        raise DcbmsError(
            f"{redacted(folder.location)!r} is a table with a log of its own, whose raw files may "
            "hold deleted rows. Give that folder by itself as the input."
        )
    for entry in entries:
        if _hidden(entry.name):
            continue
        if entry.folder:
            yield from _walk(storage, entry, (*folders, entry.name))
        else:
            yield entry, folders

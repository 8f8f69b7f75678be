"""Opening a table whose log says which of its files count."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import pyarrow as pa

from dcbms.engine.base import Table
from dcbms.errors import DcbmsError
from dcbms.io.delta import DeltaSnapshot
from dcbms.io.iceberg import IcebergSnapshot, metadata_file
from dcbms.io.listing import Listing, ManagedTable
from dcbms.io.live_rows import live_source
from dcbms.io.snapshot import LiveFile, Snapshot, UnreadableTableError
from dcbms.io.source import TableVersion, with_problem
from dcbms.io.storage import Storage, child, redacted
from dcbms.progress import log
from dcbms.workflow.inputs.pruning import prune

if TYPE_CHECKING:
    from dcbms.workflow.inputs.opener import Opener

_DATA_FILE = re.compile(rb'\.(parquet|json|orc|avro|csv)(?:\.\w+)?"')  # a path in a sink's log


class UpToDateError(Exception):
    """An update has found nothing new to read."""


def open_managed(opener: "Opener", managed: ManagedTable, locations: Sequence[str]) -> Table:
    """The live rows of the table that these paths are, or are part of."""
    what = (
        f"{redacted(managed.root)!r} is {'an' if managed.kind == 'iceberg' else 'a'} {managed.kind}"
        " table, whose raw files may hold deleted or unfinished rows."
    )
    if list(locations) != [managed.root]:
        raise DcbmsError(f"{what} Give the whole table as the input, and pick rows with `where`.")
    storage, kind = opener.workspace.locate_table(managed.root)[0], managed.kind
    if kind in ("delta", "iceberg") and opener.settings.reader != "spark":
        try:
            return _read_directly(opener, storage, _snapshot(opener, storage, managed))
        except UnreadableTableError as error:
            what = f"{what} {error}"
    if opener.since:
        raise DcbmsError(f"{what} Spark's reader cannot tell which of its rows are new.")
    opener.require_spark(f"{what} Reading it with that format's package")
    if kind == "streaming":
        kind = opener.settings.format or _sink_format(storage, managed.root)
    try:
        table = opener.generic(kind, locations)
    except DcbmsError as error:
        raise DcbmsError(
            f"{what} Spark could read it with that format's package, but failed: {error}"
        ) from error
    if opener.settings.reader != "spark":
        log.warning("%s So Spark's reader is used.", what)
    return table


def _sink_format(storage: Storage, root: str) -> str:
    """The format of the files that a streaming query has written."""
    for batch in storage.children(child(root, "_spark_metadata")):
        if batch.name[0].isdigit() and (found := _DATA_FILE.search(storage.read(batch.location))):
            return found[1].decode()
    return "parquet"


def _snapshot(opener: "Opener", storage: Storage, managed: ManagedTable) -> Snapshot:
    if managed.kind == "iceberg":
        return IcebergSnapshot(storage, metadata_file(storage, managed.root))
    direct = opener.direct_storage(storage, managed.root)
    return DeltaSnapshot(storage, managed.root, direct.endpoint(managed.root))


def _read_directly(opener: "Opener", storage: Storage, snapshot: Snapshot) -> Table:
    live, where = _meeting_where(opener, snapshot.files)
    files, version = live, snapshot.version(live)
    if opener.since:
        files, where = _unseen(opener, snapshot, live, where, opener.since)
    elif opener.choose_files:
        raise other_table(None, version)
    elif not files:
        why = f"no partition meets `where` ({opener.settings.where!r})"
        raise DcbmsError(f"The table is empty: {why if snapshot.files else 'it has no rows'}.")

    first = files[0].entry.location
    engine, direct = opener.engine_for(first), opener.direct_storage(storage, first)
    if why_not := opener.unreachable(engine, storage, Listing([*files], pa.schema([]), [])):
        raise UnreadableTableError(f"Executors cannot read its files with pyarrow ({why_not}).")
    source = live_source(direct, snapshot, files, opener.footers(engine, direct, files))
    if opener.since:
        source = replace(source, schema=_without_replaced(source.schema, opener.since, version))
    log.info("Reading %s", version)
    table = opener.pieces(source, engine, where)
    table.version = version
    return table


def _meeting_where(opener: "Opener", files: list[LiveFile]) -> tuple[list[LiveFile], str | None]:
    where = opener.settings.where
    return (files, None) if where is None else prune(opener.workspace, files, where)


def _unseen(
    opener: "Opener",
    snapshot: Snapshot,
    live: list[LiveFile],
    where: str | None,
    seen: TableVersion,
) -> tuple[list[LiveFile], str | None]:
    """The files of the rows that were appended since, and the condition still to apply to them."""
    version = snapshot.version(live)
    if (seen.format, seen.table_id) != (version.format, version.table_id):
        raise other_table(seen, version)
    names = {file.name for file in seen.files}
    if set(seen.files) <= set(version.files):  # all is as it was, so no history is needed
        files = live
    else:
        files, where = _meeting_where(opener, snapshot.appended_since(seen.number))
        _require_kept(opener, {file.name for file in live}, files)
    if not (new := [file for file in files if file.record().name not in names]):
        raise UpToDateError
    return new, where


def _require_kept(opener: "Opener", live: set[str], files: Sequence[LiveFile]) -> None:
    """A compaction mixes new rows with old ones, so they are read from the files it replaced."""
    if replaced := [file for file in files if file.name not in live]:
        storage = opener.workspace.locate_table(replaced[0].entry.location)[0]
        present = {e.location for e in storage.children(*{f.entry.parent for f in replaced})}
        if gone := [file.name for file in replaced if file.entry.location not in present]:
            raise DcbmsError(
                f"New rows were compacted together with old ones, and the file that first held them"
                f" ({redacted(gone[0])!r}) has been vacuumed. Fit the table again."
            )


def _without_replaced(schema: pa.Schema, seen: TableVersion, now: TableVersion) -> pa.Schema:
    """A name that has passed to another column is an error, if the fit uses it."""
    problem = "another column had this name when the fit was made, so fit the table again"
    replaced = {name for name, key in seen.columns.items() if now.columns.get(name, key) != key}
    return pa.schema(with_problem(f.name, problem) if f.name in replaced else f for f in schema)


def other_table(seen: TableVersion | None, now: TableVersion | None) -> DcbmsError:
    """For an update whose input is not the table that the fit has read."""
    then, today = (
        f"the {version.format} table with the ID {version.table_id}" if version else "plain files"
        for version in (seen, now)
    )
    return DcbmsError(f"The fit was made from {then}, but the input is {today}. Fit it again.")

"""The formats of tables whose log says which files count: Delta, Iceberg, Hudi and stream sinks.

The raw files of such a table may hold deleted or unfinished rows, so they are never read without
the log. dcbms reads the logs of Delta and Iceberg on the driver, and tasks then decode the live
files. Everything else goes to Spark's reader, which needs that format's package.

An update reads the files that were appended after the version that the fit has recorded.
"""

import logging
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from dcbms.engine.base import Table
from dcbms.errors import DcbmsError, NeedsRescanError
from dcbms.io.allow_list import NeedsSparkError, Stake
from dcbms.io.batch_names import batch_of
from dcbms.io.delta import DeltaSnapshot
from dcbms.io.iceberg import IcebergSnapshot, metadata_file
from dcbms.io.listing import ManagedTable
from dcbms.io.parquet import doubts_of
from dcbms.io.snapshot import LiveFile, Snapshot, UnreadableTableError, live_source
from dcbms.io.source import TableVersion, with_problem
from dcbms.io.storage import Storage, child, redact
from dcbms.progress import log
from dcbms.result.statistics import Provenance
from dcbms.workflow.inputs import formats
from dcbms.workflow.inputs.formats import Format, ReadRequest
from dcbms.workflow.inputs.reader_choice import decisive_doubt, left_to_spark
from dcbms.workflow.inputs.workspace import Workspace

_DATA_FILE = re.compile(rb'\.(parquet|json|orc|avro|csv)(?:\.\w+)?"')  # a path in a sink's log


@dataclass(frozen=True)
class LoggedTable:
    """The table with a log that the user's path names."""

    storage: Storage
    root: str  # for Iceberg, this may be a metadata file
    kind: str  # "delta", "hudi", "iceberg" or "streaming"


def open_logged_table(
    request: ReadRequest,
    storage: Storage,
    managed: ManagedTable,
    locations: Sequence[str],
    seen: Provenance | None,
) -> Table | None:
    """Open the table that these paths must name as a whole, or its rows that are not in `seen`."""
    if list(locations) != [managed.root]:
        raise DcbmsError(
            f"{_describe(managed)} Give the whole table as the input, and pick rows with `where`."
        )
    found = LoggedTable(storage, managed.root, managed.kind)
    table_format = formats.detect_format(TABLE_FORMATS, found)
    if seen is None:
        return table_format.open(request, found)
    return table_format.new_since(request, found, seen)


def _describe(table: ManagedTable | LoggedTable) -> str:
    article = "an" if table.kind == "iceberg" else "a"
    return (
        f"{redact(table.root)!r} is {article} {table.kind} table, whose raw files may hold deleted"
        " or unfinished rows."
    )


@dataclass(frozen=True)
class SparkTableFormat:
    """Any table with a log, read by Spark. It lists no files, so it cannot be updated."""

    obstacle: UnreadableTableError | None = None  # which the direct reader has met

    def detect(self, found: LoggedTable) -> bool:
        return True

    def open(self, request: ReadRequest, found: LoggedTable) -> Table:
        settings, what = request.settings, self._explain(found)
        formats.require_spark(settings, f"{what} Reading it with that format's package")
        kind = found.kind
        if kind == "streaming":
            kind = settings.format or _sink_format(found)
        try:
            table = formats.open_with_spark(request, kind, [found.root])
        except DcbmsError as error:
            raise DcbmsError(
                f"{what} Spark could read it with that format's package, but failed: {error}"
            ) from error
        if settings.reader == "spark":
            return left_to_spark(table, "`reader` is 'spark'")
        why = self.obstacle or f"only Spark reads the log of a {found.kind} table"
        return left_to_spark(table, why, logging.WARNING)

    def new_since(self, request: ReadRequest, found: LoggedTable, seen: Provenance) -> Table | None:
        if seen.version:
            raise NeedsRescanError(
                f"{self._explain(found)} Spark's reader cannot tell which of its rows are new."
            )
        return self.open(request, found)  # the caller refuses a table that lists no files

    def _explain(self, found: LoggedTable) -> str:
        return f"{_describe(found)} {self.obstacle}" if self.obstacle else _describe(found)


def _sink_format(sink: LoggedTable) -> str:
    """Find the format of the files that a streaming query has written."""
    for batch in sink.storage.children(child(sink.root, "_spark_metadata")):
        if batch.name[0].isdigit():
            found = _DATA_FILE.search(sink.storage.read(batch.location))
            if found:
                return found[1].decode()
    return "parquet"


class _SnapshotFormat(ABC):
    """A format whose log dcbms reads. A table that it cannot read is left to Spark."""

    @abstractmethod
    def read_snapshot(self, workspace: Workspace, found: LoggedTable) -> Snapshot:
        """Read the current version of a table from its log."""

    def open(self, request: ReadRequest, found: LoggedTable) -> Table:
        if request.settings.reader == "spark":
            return SparkTableFormat().open(request, found)
        try:
            return _open_snapshot(request, found.storage, self._allowed_snapshot(request, found))
        except UnreadableTableError as error:
            fallback = SparkTableFormat(error)
        return fallback.open(request, found)

    def new_since(self, request: ReadRequest, found: LoggedTable, seen: Provenance) -> Table | None:
        if request.settings.reader == "spark":
            return SparkTableFormat().new_since(request, found, seen)
        try:
            snapshot = self._allowed_snapshot(request, found)
            return _open_appended(request, found.storage, snapshot, seen)
        except UnreadableTableError as error:
            fallback = SparkTableFormat(error)
        return fallback.new_since(request, found, seen)

    def _allowed_snapshot(self, request: ReadRequest, found: LoggedTable) -> Snapshot:
        if not request.workspace.sees(found.root):
            raise UnreadableTableError("This machine does not see the cluster's files.")
        snapshot = self.read_snapshot(request.workspace, found)
        decisive = decisive_doubt(snapshot.doubts, request.settings.where)
        if decisive:
            raise _unreadable_error(decisive)
        return snapshot


def _unreadable_error(clause: object) -> UnreadableTableError:
    text = str(clause)
    return UnreadableTableError(f"{text[0].upper()}{text[1:]}.")


class DeltaFormat(_SnapshotFormat):
    """Delta tables, whose log `deltalake` reads."""

    def detect(self, found: LoggedTable) -> bool:
        return found.kind == "delta"

    def read_snapshot(self, workspace: Workspace, found: LoggedTable) -> Snapshot:
        direct = formats.direct_storage(workspace, found.storage, found.root)
        return DeltaSnapshot(found.storage, found.root, direct.endpoint(found.root))


class IcebergFormat(_SnapshotFormat):
    """Iceberg tables, whose metadata `pyiceberg` reads."""

    def detect(self, found: LoggedTable) -> bool:
        return found.kind == "iceberg"

    def read_snapshot(self, workspace: Workspace, found: LoggedTable) -> Snapshot:
        return IcebergSnapshot(found.storage, metadata_file(found.storage, found.root))


TABLE_FORMATS: tuple[Format[LoggedTable], ...] = (
    DeltaFormat(),
    IcebergFormat(),
    SparkTableFormat(),
)


def _open_snapshot(request: ReadRequest, storage: Storage, snapshot: Snapshot) -> Table:
    """Open the live rows of a snapshot that meet `where`."""
    live, where = _prune(request, snapshot, snapshot.files)
    if not live:
        why = f"no partition meets `where` ({request.settings.where!r})"
        raise DcbmsError(f"The table is empty: {why if snapshot.files else 'it has no rows'}.")
    return _open_live_files(request, storage, snapshot, live, where, snapshot.version(live))


def _open_appended(
    request: ReadRequest, storage: Storage, snapshot: Snapshot, provenance: Provenance
) -> Table | None:
    """Open the rows that were appended after a fit's version or that it left out, if any."""
    seen = provenance.version
    live, where = _prune(request, snapshot, snapshot.files)
    version = snapshot.version(live)
    if seen is None or (seen.format, seen.table_id) != (version.format, version.table_id):
        raise formats.other_table_error(seen, version)
    if set(seen.files) <= set(version.files):  # all is as it was, so no history is needed
        files = live
    else:
        # A batch that is wholly left out is read as it now is, whatever was done to its files.
        left_out = set(provenance.left_out)
        batches = set(map(batch_of, left_out)) - {batch_of(file.name) for file in seen.files}

        def unread(name: str) -> bool:
            return redact(name) in left_out or batch_of(redact(name)) in batches

        appended = [
            file for file in snapshot.appended_since(seen.number, unread) if not unread(file.name)
        ]
        again = [file for file in live if unread(file.name)]
        files, where = _prune(request, snapshot, [*appended, *again])
        _require_not_vacuumed(request.workspace, files, live)
    old_names = {file.name for file in seen.files}
    new = [file for file in files if file.record().name not in old_names]
    if not new:
        return None
    return _open_live_files(request, storage, snapshot, new, where, version, seen)


def _prune(
    request: ReadRequest, snapshot: Snapshot, files: list[LiveFile]
) -> tuple[list[LiveFile], str | None]:
    """Return the files that may meet `where`, and the condition still to apply to their rows."""
    if request.settings.where is None:
        return files, None
    from dcbms.workflow.inputs.pruning import prune_live_files

    return prune_live_files(request.workspace, files, request.settings.where, snapshot.schema.names)


def _open_live_files(
    request: ReadRequest,
    storage: Storage,
    snapshot: Snapshot,
    files: list[LiveFile],
    where: str | None,
    version: TableVersion,
    seen: TableVersion | None = None,
) -> Table:
    """Open some files of a snapshot with the direct reader, as a table that is at `version`."""
    first = files[0].entry
    engine = formats.choose_engine(request, first.location)
    direct = formats.direct_storage(request.workspace, storage, first.location)
    try:
        formats.require_reachable(request.workspace, engine, storage, first)
    except NeedsSparkError as why:
        raise _unreadable_error(why) from None
    footers = formats.read_footers(engine, direct, files)
    for doubt in doubts_of(footers):
        if doubt.stake is Stake.VALUES:  # the log's schema takes the place of a footer's
            raise _unreadable_error(doubt.reason)
    source = live_source(direct, snapshot, files, footers)
    if seen:
        source = replace(source, schema=_mark_replaced_columns(source.schema, seen, version))
    log.info("Reading %s", version)
    table = formats.open_source(request, source, engine, where)
    table.version = version
    return table


def _require_not_vacuumed(
    workspace: Workspace, appended: list[LiveFile], live: list[LiveFile]
) -> None:
    """Raise an error unless the appended files that are no longer live can still be read.

    A compaction mixes new rows with old ones, so they are read from the files that it replaced.
    """
    live_names = {file.name for file in live}
    replaced = [file for file in appended if file.name not in live_names]
    if not replaced:
        return
    storage, _ = workspace.locate_table(replaced[0].entry.location)
    folders = {file.entry.parent for file in replaced}
    present = {entry.location for entry in storage.children(*folders)}
    gone = [file.name for file in replaced if file.entry.location not in present]
    if gone:
        raise NeedsRescanError(
            f"New rows were compacted together with old ones, and the file that first held them"
            f" ({redact(gone[0])!r}) has been vacuumed."
        )


def _mark_replaced_columns(schema: pa.Schema, seen: TableVersion, now: TableVersion) -> pa.Schema:
    """Mark each name that has passed to another column, which is an error if the fit uses it."""
    problem = "another column had this name when the fit was made, so fit the table again"
    replaced = {name for name, key in seen.columns.items() if now.columns.get(name, key) != key}
    return pa.schema(with_problem(f.name, problem) if f.name in replaced else f for f in schema)

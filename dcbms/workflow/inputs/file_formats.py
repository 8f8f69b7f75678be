"""The formats of plain files: Parquet, CSV, and the others that only Spark reads.

The format is the `format` setting if that is given. Otherwise files are Parquet if any is named so
or if the first starts as Parquet does, and else their suffixes decide. Without any, they are CSV.

An update tells new files from old by their names within the table.
"""

import logging
from dataclasses import dataclass, replace

from dcbms.engine.base import Engine, Table
from dcbms.engine.files import first_bytes
from dcbms.errors import DcbmsError, NeedsRescanError
from dcbms.io.allow_list import NeedsSparkError
from dcbms.io.csv.reader import csv_source
from dcbms.io.listing import DataFile, Listing
from dcbms.io.parquet import MAGIC, doubts_of, parquet_source, read_footer
from dcbms.io.parquet_schema import special_fields
from dcbms.io.source import FileRecord
from dcbms.io.storage import ArrowStorage, Storage, is_remote
from dcbms.progress import log
from dcbms.result.statistics import Provenance
from dcbms.text import counted, listed
from dcbms.workflow.inputs import formats
from dcbms.workflow.inputs.condition_words import lower_names_in
from dcbms.workflow.inputs.formats import Format, ReadRequest
from dcbms.workflow.inputs.reader_choice import (
    decisive_doubt,
    left_to_spark,
    require_direct_reader,
)
from dcbms.workflow.inputs.workspace import Workspace

_SUFFIXES = {
    "parquet": "parquet",
    "csv": "csv",
    "tsv": "csv",
    "txt": "csv",
    "orc": "orc",
    "avro": "avro",
    "json": "json",
    "jsonl": "json",
}
_CLOCK_WORDS = {"current_date", "current_time", "current_timestamp"}


@dataclass(frozen=True)
class ListedFiles:
    """The plain files at the user's paths, without the partitions that `where` rules out."""

    storage: Storage  # which listed them
    location: str  # the first of the paths
    listing: Listing
    engine: Engine
    where: str | None  # None if every row of these files meets it
    known_kind: str | None  # from the `format` setting, or from the first file's content

    @property
    def kind(self) -> str | None:
        """The name of the format if it is known or the files' suffixes show it, and else None."""
        if self.known_kind:
            return self.known_kind
        names = (file.entry.name.lower() for file in self.listing.files)
        suffixes = {suffix for name in names for suffix in name.split(".")[1:]}
        kinds = {_SUFFIXES[suffix] for suffix in suffixes & _SUFFIXES.keys()}
        return "parquet" if "parquet" in kinds else min(kinds, default=None)


def choose_files(
    request: ReadRequest, storage: Storage, location: str, listing: Listing
) -> ListedFiles:
    """Choose the engine for a listing, and the files whose partitions meet `where`."""
    engine = formats.choose_engine(request, location)
    if engine.name == "spark":
        from dcbms.workflow.inputs.spark_listing import as_spark_lists

        listing = as_spark_lists(request.workspace, listing)
    files = ListedFiles(
        storage, location, listing, engine, request.settings.where, request.settings.format
    )
    return _prune(request, files, files.where) if files.where else files


def _prune(request: ReadRequest, files: ListedFiles, where: str) -> ListedFiles:
    """Leave out the files that fail a condition, if it is wholly on partition columns.

    Every other word of it is taken for a column of the files, so that none need be opened. Only for
    a function of the clock, which needs no parentheses, is one of the kept files asked.
    """
    from dcbms.workflow.inputs.pruning import prune_partitions

    words = lower_names_in(where)
    kept = prune_partitions(request.workspace, files.listing, where, words - _CLOCK_WORDS)
    if kept and kept.files and words & _CLOCK_WORDS:
        last = replace(files, listing=kept.only(kept.files[-1:]), where=None)
        unfiltered = replace(request, settings=request.settings.changed({"where": None}))
        if words & _CLOCK_WORDS & set(map(str.lower, open_files(unfiltered, last).schema.names)):
            kept = None
    if kept is None:
        return files
    if not kept.files:
        raise DcbmsError(f"The table is empty: no partition meets `where` ({where!r}).")
    return replace(files, listing=kept, where=None)


def open_files(request: ReadRequest, files: ListedFiles) -> Table:
    """Open plain files in their format, with Spark's reader if executors cannot reach them."""
    first = files.listing.files[0].entry
    try:
        formats.require_reachable(request.workspace, files.engine, files.storage, first)
    except NeedsSparkError as why:
        return left_to_spark(_open_with_spark(request, files), why, logging.WARNING)
    if not files.known_kind and files.kind != "parquet":  # a Parquet file may have any name
        storage = _planning_storage(request, files)
        if formats.call_beside_files(storage, first_bytes, first.location, len(MAGIC)) == MAGIC:
            files = replace(files, known_kind="parquet")
    return formats.detect_format(FILE_FORMATS, files).open(request, files)


def _planning_storage(request: ReadRequest, files: ListedFiles) -> Storage:
    """Return the storage by which these files are opened with pyarrow while a scan is planned."""
    if formats.is_on_executors(files.storage):
        return files.storage
    return formats.direct_storage(request.workspace, files.storage, files.location)


class _FileFormat:
    """What all formats of plain files do alike."""

    def new_since(self, request: ReadRequest, found: ListedFiles, seen: Provenance) -> Table | None:
        if seen.version:
            raise formats.other_table_error(seen.version, None)
        _require_unchanged(request.workspace, found.listing, seen.files)
        old_names = {file.name for file in seen.files}
        new = [file for file in found.listing.files if file.name not in old_names]
        if not new:
            return None
        # The new files need not be in the format of the old ones.
        return open_files(request, replace(found, listing=found.listing.only(new)))


class ParquetFormat(_FileFormat):
    """Parquet files, which tasks decode with pyarrow unless something needs Spark's reader."""

    def detect(self, found: ListedFiles) -> bool:
        return found.kind == "parquet"

    def open(self, request: ReadRequest, found: ListedFiles) -> Table:
        listing, engine, where = found.listing, found.engine, found.where
        direct = formats.direct_storage(request.workspace, found.storage, found.location)
        driver_sees = not formats.is_on_executors(found.storage)
        footers = formats.read_footers(engine, direct, listing.files, driver_sees=driver_sees)
        source = parquet_source(direct, listing, footers)
        doubts = doubts_of(footers)
        decisive = decisive_doubt(doubts, where)
        if engine.name != "spark":
            if decisive:
                raise NeedsSparkError(decisive)
            return formats.open_source(request, source, engine, where)

        try:
            require_direct_reader(request.settings)
            request.workspace.require_listed_settings()
            if doubts:
                raise NeedsSparkError(decisive or doubts[0].reason)
            if request.predicting and special_fields(source.schema):
                raise NeedsSparkError("the output keeps types that Arrow lacks, such as variants")
            return formats.filter_with_arrow(request, source, engine, where)
        except NeedsSparkError as why:
            reason = str(why)
        from dcbms.engine.spark.parquet_frame import parquet_table, spark_reads

        if spark_reads(listing, footers):
            infer = bool(doubts or request.workspace.unlisted_settings)
            spark = request.workspace.spark
            table = parquet_table(spark, listing, footers, source, where, infer=infer)
            return left_to_spark(table, reason)
        if decisive:
            raise DcbmsError(
                f"This table needs Spark's reader, because {decisive}. But that cannot read the"
                " names or the types of some of its files, so write those again."
            )
        log.info("Spark cannot read some of the files, so pyarrow reads them for it")
        return formats.open_source(request, source, engine, where)


class CsvFormat(_FileFormat):
    """Delimited text, which tasks decode with dcbms's own reader."""

    def detect(self, found: ListedFiles) -> bool:
        return found.kind in ("csv", "tsv", None)

    def open(self, request: ReadRequest, found: ListedFiles) -> Table:
        storage, options = _planning_storage(request, found), formats.csv_options(request)
        source = formats.call_beside_files(storage, csv_source, found.listing, options)
        return formats.open_source(request, source, found.engine, found.where)


class SparkFileFormat(_FileFormat):
    """Files that only Spark reads: ORC, Avro and JSON."""

    def detect(self, found: ListedFiles) -> bool:
        return True

    def open(self, request: ReadRequest, found: ListedFiles) -> Table:
        why = f"only Spark reads {found.kind} files"
        formats.require_spark(request.settings, f"Reading {found.kind} files")
        if found.engine.name != "spark":
            raise NeedsSparkError(why)
        return left_to_spark(_open_with_spark(request, found), why)


def _open_with_spark(request: ReadRequest, found: ListedFiles) -> Table:
    """Open files with Spark's reader. Those of no known format are taken for Parquet."""
    from dcbms.engine.spark.readers import load_files, table_root

    listing, spark = found.listing, request.workspace.spark
    frame = formats.load_frame(
        request,
        found.kind or "parquet",
        lambda reader: load_files(spark, reader, listing),
        listing.partitions,
    )
    records = [file.record() for file in listing.files]
    root = table_root(listing.files[0])
    return formats.open_frame(request, frame, root=root, files=records, notes=listing.notes)


FILE_FORMATS: tuple[Format[ListedFiles], ...] = (ParquetFormat(), CsvFormat(), SparkFileFormat())


def _require_unchanged(workspace: Workspace, listing: Listing, seen: list[FileRecord]) -> None:
    """Raise an error unless every file that a fit has read is still there as it was."""
    present = {file.name: file for file in listing.files}
    gone = [file.name for file in seen if file.name not in present]
    if gone:
        raise NeedsRescanError(
            f"{counted(len(gone), 'file')} that the fit has seen vanished from the input:"
            f" {listed(gone)}.",
            "The input must be the whole table, old files and new. If they were deleted, fit it"
            " again.",
        )
    changed = [file.name for file in seen if _has_changed(workspace, present[file.name], file)]
    if changed:
        raise NeedsRescanError(
            f"{counted(len(changed), 'file')} changed since the fit saw it: {listed(changed)}."
        )


def _has_changed(workspace: Workspace, file: DataFile, seen: FileRecord) -> bool:
    """Compare a file with its record, by size and date.

    A local Parquet file with a new date, as after a copy, is unchanged if its footer is the same.
    """
    if file.entry.size != seen.size:
        return True
    if file.entry.modified == seen.modified:
        return False
    if not seen.digest or is_remote(file.entry.location) or not workspace.sees(file.entry.location):
        return True
    if read_footer(ArrowStorage(), file).digest != seen.digest:
        return True
    log.warning(
        "%r has a new date but the same size and footer, and is taken as unchanged.", file.name
    )
    return False

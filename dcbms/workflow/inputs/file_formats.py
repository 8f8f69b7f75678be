"""The formats of plain files: Parquet, CSV, and the others that only Spark reads.

The format is the `format` setting if that is given. Otherwise files are Parquet if any is named so
or if the first starts as Parquet does, and else their suffixes decide. Without any, they are CSV.

An update tells new files from old by their names within the table.
"""

from dataclasses import dataclass, replace

from dcbms.engine.base import Engine, PieceTable, Table
from dcbms.engine.files import first_bytes
from dcbms.errors import DcbmsError, NeedsRescanError
from dcbms.io.csv.reader import csv_source
from dcbms.io.listing import DataFile, Listing
from dcbms.io.parquet import MAGIC, parquet_source, read_footer
from dcbms.io.parquet_schema import special_fields
from dcbms.io.source import FileRecord
from dcbms.io.storage import ArrowStorage, Storage, is_remote
from dcbms.progress import log
from dcbms.result.statistics import Provenance
from dcbms.text import counted, listed
from dcbms.workflow.inputs import formats
from dcbms.workflow.inputs.formats import Format, ReadRequest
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
    where = request.settings.where
    if where is not None:
        from dcbms.workflow.inputs.pruning import prune_partitions

        kept = prune_partitions(request.workspace, listing, where)
        if kept is not None:
            if not kept.files:
                raise DcbmsError(f"The table is empty: no partition meets `where` ({where!r}).")
            listing, where = kept, None
    return ListedFiles(storage, location, listing, engine, where, request.settings.format)


def open_files(request: ReadRequest, files: ListedFiles) -> Table:
    """Open plain files in their format, with Spark's reader if executors cannot reach them."""
    first = files.listing.files[0].entry
    why = formats.why_unreachable(request.workspace, files.engine, files.storage, first)
    if why:
        log.warning(
            "Executors cannot read the files with pyarrow (%s), so Spark's reader is used.", why
        )
        return SparkFileFormat().open(request, files)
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

        # Only Spark's reader gives a DataFrame the types that Arrow lacks, such as variants.
        special = request.predicting and engine.name == "spark" and special_fields(source.schema)
        if request.settings.reader == "auto" and not special:
            table = formats.filter_with_arrow(request, source, engine, where)
            if table:
                return table
        from dcbms.engine.spark import readers

        if not readers.spark_reads(listing, footers):
            log.info("Spark cannot read some of the files, so pyarrow reads them for it")
            if where is None and request.settings.reader == "auto":
                return PieceTable(source, engine)
            return formats.filter_with_spark(request, source, where)
        frame = readers.parquet_frame(request.workspace.spark, listing, footers, source.schema)
        root = readers.table_root(listing.files[0])
        return formats.open_frame(
            request, frame, root=root, schema=source.schema, files=source.files, notes=source.notes
        )


class CsvFormat(_FileFormat):
    """Delimited text, which tasks decode with dcbms's own reader."""

    def detect(self, found: ListedFiles) -> bool:
        return found.kind in ("csv", "tsv", None)

    def open(self, request: ReadRequest, found: ListedFiles) -> Table:
        storage, options = _planning_storage(request, found), formats.csv_options(request)
        source = formats.call_beside_files(storage, csv_source, found.listing, options)
        return formats.open_source(request, source, found.engine, found.where)


class SparkFileFormat(_FileFormat):
    """Files that dcbms lists and Spark reads: ORC, Avro, JSON, and any that pyarrow cannot reach.

    Those whose format neither the settings nor their names show are taken for Parquet.
    """

    def detect(self, found: ListedFiles) -> bool:
        return True

    def open(self, request: ReadRequest, found: ListedFiles) -> Table:
        kind, files = found.kind or "parquet", found.listing.files
        formats.require_spark(request.settings, f"Reading {kind} files")
        spark = request.workspace.spark
        from dcbms.engine.spark.readers import load_files, table_root

        frame = formats.load_frame(request, kind, lambda reader: load_files(spark, reader, files))
        records = [file.record() for file in files]
        return formats.open_frame(
            request, frame, root=table_root(files[0]), files=records, notes=found.listing.notes
        )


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

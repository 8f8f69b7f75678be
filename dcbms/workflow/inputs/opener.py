"""From what the user gave to a Table: the choice of engine and reader."""

import os
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import pyarrow as pa

from dcbms.engine.base import Engine, PieceTable, Table, apply_to_each
from dcbms.engine.files import find_table, first_bytes
from dcbms.engine.filtered import FilteredTable
from dcbms.engine.local import LocalEngine
from dcbms.engine.spark import session
from dcbms.errors import DcbmsError
from dcbms.io.csv.options import CsvOptions
from dcbms.io.csv.reader import csv_source
from dcbms.io.listing import DataFile, Listing, ManagedTable
from dcbms.io.memory import is_table, memory_source
from dcbms.io.parquet.reader import MAGIC, Footer, parquet_source, read_footer
from dcbms.io.parquet.spark_types import special_fields
from dcbms.io.source import Source, TableVersion
from dcbms.io.storage import (
    ARROW_SCHEMES,
    ArrowStorage,
    Storage,
    is_remote,
    scheme,
)
from dcbms.passes.base import Result
from dcbms.progress import log
from dcbms.settings import Settings
from dcbms.workflow.inputs.csv_files import csv_options
from dcbms.workflow.inputs.managed_tables import open_managed
from dcbms.workflow.inputs.pruning import files_meeting
from dcbms.workflow.inputs.workspace import Workspace

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, DataFrameReader

    from dcbms.engine.spark.frame import FrameTable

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
_TYPE_INFERENCE = "spark.sql.sources.partitionColumnTypeInference.enabled"
_MANAGED = "delta", "iceberg"
_SLOW_START, _SLOW_FOOTER = 1.0, 0.0005  # seconds in all, and for each footer that has been read


def is_spark_frame(data: object) -> bool:
    return type(data).__module__.startswith("pyspark.sql") and hasattr(data, "sparkSession")


def is_pandas_frame(data: object) -> bool:
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame)


def in_memory(data: Any) -> Any:
    """Other tables that speak Arrow, as an Arrow table: a stream can be read only once."""
    if is_pandas_frame(data) or is_spark_frame(data) or not hasattr(data, "__arrow_c_stream__"):
        return data
    try:
        reader = pa.RecordBatchReader.from_stream(data)
    except pa.ArrowInvalid:  # one column, such as a Series, which `Opener` refuses
        return data
    return reader.read_all()


def paths_in(data: object) -> list[str]:
    """The paths that `data` gives; empty if it is something else."""
    items = data if isinstance(data, list | tuple) else [data]
    paths = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    return paths if len(paths) == len(items) else []


@dataclass(frozen=True)
class Opener:
    """Opens any input as a table, on the engine and with the reader that suit it."""

    workspace: Workspace
    settings: Settings
    text_columns: frozenset[str] = frozenset()  # of a CSV file: read as they are written
    choose_files: Callable[[Listing], Listing] | None = None
    typed_columns: frozenset[str] | None = None  # if given, all others of a CSV file are text
    since: TableVersion | None = None  # of a Delta or Iceberg table: only rows appended after it
    predicting: bool = False  # every column passes through, and the rows may be a stream

    def open(self, data: object) -> Table:
        settings = self.settings
        if (data is None) == (settings.table is None and settings.sql is None):
            raise DcbmsError("Give exactly one input: a path or table of data, `table`, or `sql`.")
        if data is None:
            from dcbms.engine.spark.to_frame import catalog_frame

            frame = catalog_frame(self.workspace.spark, settings.table, settings.sql)
            return self._users_frame(frame)
        if is_spark_frame(data):
            return self._given_frame(data)
        if paths := paths_in(data):
            return self._paths(paths)
        data = in_memory(data)
        if not is_table(data):
            raise DcbmsError(
                "The data must be a path, a list of paths, a Spark or pandas DataFrame, an Arrow"
                f" table or Dataset, or a dict of columns, not {type(data).__name__}."
            )
        source = memory_source(data)
        on_spark = settings.needs_spark or settings.engine == "spark"
        engine = self.workspace.spark if on_spark else LocalEngine()
        return self.pieces(source, engine, settings.where)

    def _given_frame(self, frame: Any) -> Table:
        if self.settings.engine == "local":
            raise DcbmsError("A Spark DataFrame needs Spark, but `engine` is 'local'.")
        if session.is_stopped(frame.sparkSession):
            raise DcbmsError("This DataFrame's Spark session has been stopped.")
        from dcbms.engine.spark.errors import spark_errors

        with spark_errors():
            endless = frame.isStreaming and not self.predicting
        if endless:
            raise DcbmsError(
                "A streaming DataFrame has no end to scan to. Read its source as a batch."
            )
        self.workspace.session = frame.sparkSession
        return self._users_frame(frame)

    def _users_frame(self, frame: "DataFrame") -> Table:
        from dcbms.workflow.inputs.plain_frames import read_directly

        table = self._frame(frame)
        return read_directly(self, table) or table

    def _frame(self, frame: "DataFrame", **known: Any) -> "FrameTable":
        from dcbms.engine.spark.frame import FrameTable
        from dcbms.engine.spark.to_frame import filtered

        return FrameTable(filtered(frame, self.settings.where), self.workspace.spark, **known)

    def pieces(self, source: Source, engine: Engine, where: str | None) -> Table:
        """The rows of a source that meet a condition."""
        return self._without_spark_sql(source, engine, where) or self._through_spark(source, where)

    def _without_spark_sql(self, source: Source, engine: Engine, where: str | None) -> Table | None:
        if where is None or self.settings.reader == "spark":
            return None if where else PieceTable(source, engine)
        from dcbms.workflow.inputs.conditions import NeedsSparkError

        try:
            return FilteredTable(source, engine, self.workspace.condition(where, source.schema))
        except NeedsSparkError as why:
            if self.settings.engine == "local":
                raise DcbmsError(
                    f"This `where` needs Spark, but `engine` is 'local'. That is because {why}"
                    f"{'' if str(why).endswith('?') else '.'}"
                ) from None
            log.info("Spark applies `where`, which is slower, because %s", why)
            return None

    def _through_spark(self, source: Source, where: str | None) -> Table:
        from dcbms.engine.spark.to_frame import FilteredPieces

        return FilteredPieces(source, self.workspace.spark, where or "true")

    def _paths(self, paths: Sequence[str]) -> Table:
        workspace, settings, where = self.workspace, self.settings, self.settings.where
        storages, locations = zip(*map(workspace.locate_table, paths), strict=True)
        storage = storages[0]
        if len({scheme(location) for location in locations}) > 1:
            raise DcbmsError("All paths of one table must be on the same kind of file system.")
        if settings.format not in (None, "parquet", "csv", "tsv", "json", "orc", "avro", *_MANAGED):
            return self.generic(str(settings.format), locations)
        listing = _beside_files(
            storage, find_table, locations, settings.format, self._infers_types()
        )
        if isinstance(listing, ManagedTable):
            if listing.kind in _MANAGED and not workspace.sees(listing.root):
                return open_managed(self._with_sparks_reader(), listing, locations)
            return open_managed(self, listing, locations)

        engine = self.engine_for(locations[0])
        if where is not None and (kept := files_meeting(workspace, listing, where)) is not None:
            if not kept.files:
                raise DcbmsError(f"The table is empty: no partition meets `where` ({where!r}).")
            listing, where = kept, None
        if self.choose_files:
            listing = self.choose_files(listing)

        if why := self.unreachable(engine, storage, listing):
            log.warning(
                "Executors cannot read the files with pyarrow (%s), so Spark's reader is used.", why
            )
            return self._listed(self._format(listing, None), listing)
        direct = self.direct_storage(storage, locations[0])
        opened = storage if hasattr(storage, "call") else direct
        kind = self._format(listing, opened)
        if kind == "parquet":
            return self._parquet(engine, direct, listing, where, here=opened is direct)
        if kind in ("csv", "tsv"):
            source = _beside_files(opened, csv_source, listing, self._csv_options())
            return self.pieces(source, engine, where)
        return self._listed(kind, listing)

    def _with_sparks_reader(self) -> "Opener":
        log.warning("This machine does not see the cluster's files, so Spark's reader is used.")
        return replace(self, settings=self.settings.changed({"reader": "spark"}))

    def _infers_types(self) -> bool:
        """Whether partition values are typed, which a session of Spark can switch off."""
        workspace = self.workspace
        if self.settings.engine == "local" or not (workspace.on_spark or self.settings.needs_spark):
            return True
        return workspace.spark.setting(_TYPE_INFERENCE, "true").lower() == "true"

    def _csv_options(self) -> CsvOptions:
        return csv_options(self.settings, self.text_columns, self.typed_columns)

    def engine_for(self, location: str) -> Engine:
        """The engine that scans the files at a location."""
        on_spark = self.workspace.on_spark or self.settings.needs_spark or is_remote(location)
        return (
            self.workspace.spark if on_spark and self.settings.engine != "local" else LocalEngine()
        )

    def direct_storage(self, storage: Storage, location: str) -> ArrowStorage:
        """How tasks open with pyarrow the files that `storage` lists."""
        if isinstance(storage, ArrowStorage):
            return storage
        return ArrowStorage(self.workspace.s3_endpoint(location))

    def unreachable(self, engine: Engine, storage: Storage, listing: Listing) -> str | None:
        """Why an executor cannot open the first file with pyarrow, if it cannot."""
        entry = listing.files[0].entry
        if isinstance(storage, ArrowStorage) or hasattr(storage, "call"):
            return None
        if self.workspace.over_connect:
            return "only Spark finds them"
        if scheme(entry.location) not in ARROW_SCHEMES:
            return f"it does not know {scheme(entry.location)}://"
        direct = self.direct_storage(storage, entry.location)
        try:
            [seen] = apply_to_each(engine, direct.entry, [entry.location])
        except DcbmsError as error:
            return str(error)
        return None if seen and seen.size == entry.size else "it does not find the same files"

    def footers(
        self, engine: Engine, direct: ArrowStorage, files: Sequence[DataFile], *, here: bool = True
    ) -> list[Footer]:
        """The footers of Parquet files: on the driver while they come quickly, else by tasks.

        From a local disk, one thread reads them faster than several, or than a job could start.
        `here` says whether the driver sees the files.
        """
        read, footers, start = partial(read_footer, direct), list[Footer](), time.monotonic()
        if here and not is_remote(files[0].entry.location):
            for file in files:
                if time.monotonic() - start > _SLOW_START + _SLOW_FOOTER * len(footers):
                    break
                footers.append(read(file))
        rest = files[len(footers) :]
        return footers + apply_to_each(engine, read, rest) if rest else footers

    def _format(self, listing: Listing, storage: Storage | None) -> str:
        """`storage` can open the files with pyarrow."""
        if self.settings.format:
            return self.settings.format
        entries = [file.entry for file in listing.files]
        kinds = {
            _SUFFIXES.get(part) for entry in entries for part in entry.name.lower().split(".")[1:]
        }
        if "parquet" in kinds:
            return "parquet"
        if storage and _beside_files(storage, first_bytes, entries[0].location, 4) == MAGIC:
            return "parquet"
        return min(filter(None, kinds), default="csv" if storage else "parquet")

    def _parquet(
        self, engine: Engine, direct: ArrowStorage, listing: Listing, where: str | None, here: bool
    ) -> Table:
        footers = self.footers(engine, direct, listing.files, here=here)
        source = parquet_source(direct, listing, footers)
        # Only Spark's reader gives a DataFrame the types that Arrow lacks, such as variants.
        special = self.predicting and engine.name == "spark" and special_fields(source.schema)
        directly = self.settings.reader == "auto" and not special
        if directly and (table := self._without_spark_sql(source, engine, where)):
            return table
        from dcbms.engine.spark import to_frame

        if not to_frame.spark_reads(listing, footers):
            log.info("Spark cannot read some of the files, so pyarrow reads them for it")
            if where is None and self.settings.reader == "auto":
                return PieceTable(source, engine)
            return self._through_spark(source, where)
        frame = to_frame.parquet_frame(self.workspace.spark, listing, footers, source.schema)
        root = to_frame.table_root(listing.files[0])
        return self._frame(
            frame, root=root, schema=source.schema, files=source.files, notes=source.notes
        )

    def _listed(self, kind: str, listing: Listing) -> Table:
        self.require_spark(f"Reading {kind} files")
        spark = self.workspace.spark
        from dcbms.engine.spark.to_frame import load_files, table_root

        frame = self._loaded(kind, lambda reader: load_files(spark, reader, listing.files))
        records = [file.record() for file in listing.files]
        root = table_root(listing.files[0])
        return self._frame(frame, root=root, files=records, notes=listing.notes)

    def generic(self, kind: str, locations: Sequence[str]) -> Table:
        """These paths through Spark's reader of any format."""
        self.require_spark(f"Reading {kind} files")
        from dcbms.engine.spark.to_frame import as_uri

        uris = list(map(as_uri, locations))
        paths = uris[0] if len(uris) == 1 else uris  # some formats take only one
        return self._frame(self._loaded(kind, lambda reader: reader.load(paths)))

    def _loaded(self, kind: str, load: "Callable[[DataFrameReader], DataFrame]") -> "DataFrame":
        spark = self.workspace.spark
        from dcbms.engine.spark import csv_frame, errors, frame, to_frame

        with errors.spark_errors():
            if kind in ("csv", "tsv"):
                return csv_frame.csv_frame(spark, self._csv_options(), load)
            return frame.analysed(load(to_frame.reader_of(spark, kind)))

    def require_spark(self, what: str) -> None:
        if self.settings.engine == "local":
            raise DcbmsError(f"{what} needs Spark, but `engine` is 'local'.")


def _beside_files(storage: Storage, function: Callable[..., Result], *arguments: object) -> Result:
    """A function of a storage. It runs on an executor if the files can be seen only from there."""
    call = getattr(storage, "call", None)
    return cast(Result, call(function, *arguments)) if call else function(storage, *arguments)

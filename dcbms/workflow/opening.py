"""From what the user gave to a Table: the choice of engine and reader."""

import os
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from dcbms.engine.base import Engine, PieceTable, Table, apply_to_each
from dcbms.engine.local import LocalEngine
from dcbms.engine.spark import session
from dcbms.errors import DcbmsError
from dcbms.io import listing as listings
from dcbms.io.csv.reader import csv_source
from dcbms.io.listing import DataFile, Listing
from dcbms.io.memory import memory_source
from dcbms.io.parquet.reader import MAGIC, Footer, parquet_source, read_footer
from dcbms.io.source import Source, TableVersion
from dcbms.io.storage import (
    ARROW_SCHEMES,
    ArrowStorage,
    Storage,
    file_errors,
    is_remote,
    scheme,
)
from dcbms.progress import log
from dcbms.settings import Settings
from dcbms.workflow.csv_files import csv_options
from dcbms.workflow.managed_tables import open_managed
from dcbms.workflow.workspace import Workspace

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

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

    def open(self, data: object) -> Table:
        settings = self.settings
        if (data is None) == (settings.table is None and settings.sql is None):
            raise DcbmsError("Give exactly one input: a path or table of data, `table`, or `sql`.")
        if data is None:
            from dcbms.engine.spark.to_frame import catalog_frame

            return self._frame(catalog_frame(self.workspace.spark, settings.table, settings.sql))
        if is_spark_frame(data):
            return self._given_frame(data)
        if paths := paths_in(data):
            return self._paths(paths)
        data = in_memory(data)
        if not is_pandas_frame(data) and not isinstance(data, pa.Table):
            raise DcbmsError(
                "The data must be a path, a list of paths, a Spark or pandas DataFrame or an "
                f"Arrow table, not {type(data).__name__}."
            )
        source = memory_source(data)
        if settings.needs_spark or settings.engine == "spark":
            return self.pieces(source, self.workspace.spark, settings.where)
        return PieceTable(source, LocalEngine())

    def _given_frame(self, frame: Any) -> Table:
        session.require_classic(frame.sparkSession)
        if self.settings.engine == "local":
            raise DcbmsError("A Spark DataFrame needs Spark, but `engine` is 'local'.")
        if frame.sparkSession.sparkContext._jsc is None:
            raise DcbmsError("This DataFrame's Spark session has been stopped.")
        if frame.isStreaming:
            raise DcbmsError(
                "A streaming DataFrame has no end to scan to. Read its source as a batch."
            )
        self.workspace.session = frame.sparkSession
        return self._frame(frame)

    def _frame(self, frame: "DataFrame", **known: Any) -> Table:
        from dcbms.engine.spark.frame import FrameTable
        from dcbms.engine.spark.to_frame import filtered

        return FrameTable(filtered(frame, self.settings.where), self.workspace.spark, **known)

    def pieces(self, source: Source, engine: Engine, where: str | None) -> Table:
        """The rows of a source that meet a condition, which only Spark can apply."""
        if where is None:
            return PieceTable(source, engine)
        from dcbms.engine.spark.to_frame import piece_frame

        frame = piece_frame(self.workspace.spark, source)
        return self._frame(
            frame, root="", schema=source.schema, files=source.files, notes=source.notes
        )

    def _paths(self, paths: Sequence[str]) -> Table:
        workspace, settings, where = self.workspace, self.settings, self.settings.where
        storages, locations = zip(*map(workspace.locate, paths), strict=True)
        storage = storages[0]
        if len({scheme(location) for location in locations}) > 1:
            raise DcbmsError("All paths of one table must be on the same kind of file system.")
        if settings.format not in (None, "parquet", "csv", "tsv", "json", "orc", "avro", *_MANAGED):
            return self.generic(str(settings.format), locations)
        roots = [entry for location in locations for entry in listings.matches(storage, location)]
        if managed := listings.managed_table(storage, roots, settings.format):
            return open_managed(self, managed, locations)
        listing = listings.list_table(storage, locations, roots)

        engine = self.engine_for(locations[0])
        if where is not None:
            from dcbms.engine.spark.to_frame import pruned

            if (kept := pruned(workspace.spark, listing, where)) is not None:
                if not kept.files:
                    raise DcbmsError(f"The table is empty: no partition meets `where` ({where!r}).")
                listing, where = kept, None
        if self.choose_files:
            listing = self.choose_files(listing)

        direct = self.direct_storage(storage, locations[0])
        if why := self.unreachable(engine, storage, listing):
            log.warning(
                "Executors cannot read the files with pyarrow (%s), so Spark's reader is used.", why
            )
            return self._listed(self._format(listing, None), listing)
        kind = self._format(listing, direct)
        if kind == "parquet":
            return self._parquet(engine, direct, listing, where)
        if kind in ("csv", "tsv"):
            return self.pieces(
                csv_source(
                    direct, listing, csv_options(settings, self.text_columns, self.typed_columns)
                ),
                engine,
                where,
            )
        return self._listed(kind, listing)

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
        return ArrowStorage(self.workspace.hadoop.s3_endpoint(location))

    def unreachable(self, engine: Engine, storage: Storage, listing: Listing) -> str | None:
        """Why an executor cannot open the first file with pyarrow, if it cannot."""
        entry = listing.files[0].entry
        if isinstance(storage, ArrowStorage):
            return None
        if scheme(entry.location) not in ARROW_SCHEMES:
            return f"it does not know {scheme(entry.location)}://"
        direct = self.direct_storage(storage, entry.location)
        try:
            [seen] = apply_to_each(engine, direct.entry, [entry.location])
        except DcbmsError as error:
            return str(error)
        return None if seen and seen.size == entry.size else "it does not find the same files"

    def footers(
        self, engine: Engine, direct: ArrowStorage, files: Sequence[DataFile]
    ) -> list[Footer]:
        """The footers of Parquet files: on the driver while they come quickly, else by tasks.

        From a local disk, one thread reads them faster than several, or than a job could start.
        """
        read, footers, start = partial(read_footer, direct), list[Footer](), time.monotonic()
        if not is_remote(files[0].entry.location):
            for file in files:
                if time.monotonic() - start > _SLOW_START + _SLOW_FOOTER * len(footers):
                    break
                footers.append(read(file))
        rest = files[len(footers) :]
        return footers + apply_to_each(engine, read, rest) if rest else footers

    def _format(self, listing: Listing, direct: ArrowStorage | None) -> str:
        if self.settings.format:
            return self.settings.format
        entries = [file.entry for file in listing.files]
        kinds = {
            _SUFFIXES.get(part) for entry in entries for part in entry.name.lower().split(".")[1:]
        }
        if "parquet" in kinds:
            return "parquet"
        if direct is not None:
            with file_errors("read", entries[0].location), direct.open(entries[0].location) as file:
                if file.read(4) == MAGIC:
                    return "parquet"
        return min(filter(None, kinds), default="csv" if direct else "parquet")

    def _parquet(
        self, engine: Engine, direct: ArrowStorage, listing: Listing, where: str | None
    ) -> Table:
        footers = self.footers(engine, direct, listing.files)
        source = parquet_source(direct, listing, footers)
        if where is None and self.settings.reader == "auto":
            return PieceTable(source, engine)
        from dcbms.engine.spark import to_frame

        if not all(map(to_frame.spark_reads, {f.schema: f for f in footers}.values())):
            log.info("Spark cannot decode some column types, so pyarrow reads the files for it")
            return self.pieces(source, engine, where or "true")
        frame = to_frame.parquet_frame(self.workspace.spark, listing, footers, source.schema)
        root = to_frame.table_root(listing.files[0])
        return self._frame(
            frame, root=root, schema=source.schema, files=source.files, notes=source.notes
        )

    def _listed(self, kind: str, listing: Listing) -> Table:
        from dcbms.engine.spark import to_frame

        self.require_spark(f"Reading {kind} files")
        paths = [to_frame.spark_path(file.entry.location) for file in listing.files]
        bases = {file.base for file in listing.files}
        frame = to_frame.generic_frame(
            self.workspace.spark, kind, paths, bases.pop() if len(bases) == 1 else None
        )
        records = [file.record() for file in listing.files]
        return self._frame(
            frame, root=to_frame.table_root(listing.files[0]), files=records, notes=listing.notes
        )

    def generic(self, kind: str, locations: Sequence[str]) -> Table:
        """These paths through Spark's reader of any format."""
        spark = self.workspace.spark
        from dcbms.engine.spark.to_frame import as_uri, generic_frame

        return self._frame(generic_frame(spark, kind, [as_uri(place) for place in locations]))

    def require_spark(self, what: str) -> None:
        if self.settings.engine == "local":
            raise DcbmsError(f"{what} needs Spark, but `engine` is 'local'.")

"""What all formats share: the request, the `Format` protocol, and the choice of engine and reader.

A table is read in one of two ways. With the direct reader, tasks decode its files by themselves
with pyarrow, on either engine. With Spark's reader, it becomes a DataFrame. The direct reader is
faster, and is used as far as the allow-list permits. A step that needs Spark in a job that has no
session raises `NeedsSparkError`, and the opener then starts one and begins again.

pyspark and sqlglot are slow to import, so the modules that need them are imported on first use.
"""

import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, cast

import pyarrow as pa

from dcbms.engine.base import Engine, FilteredTable, PieceTable, Table, apply_to_each
from dcbms.engine.local import LocalEngine
from dcbms.errors import DcbmsError, NeedsRescanError
from dcbms.io.allow_list import NeedsSparkError
from dcbms.io.csv.reader import CsvOptions
from dcbms.io.csv.values import DateStyle
from dcbms.io.listing import DataFile
from dcbms.io.parquet import ParquetFooter, read_footer
from dcbms.io.source import Source, TableVersion
from dcbms.io.storage import ARROW_SCHEMES, ArrowStorage, Entry, Storage, is_remote, scheme
from dcbms.passes.base import Result
from dcbms.result.statistics import Provenance
from dcbms.settings import Settings
from dcbms.workflow.inputs.condition_words import has_star, names_in
from dcbms.workflow.inputs.reader_choice import (
    left_to_spark,
    require_direct_reader,
    where_needs_spark_error,
)
from dcbms.workflow.inputs.workspace import Workspace

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, DataFrameReader

    from dcbms.engine.spark.frame import FrameTable

_SLOW_START, _SLOW_FOOTER = 1.0, 0.0005  # seconds in all, and for each footer that has been read

Found = TypeVar("Found", contravariant=True)


@dataclass(frozen=True)
class ReadRequest:
    """How a job wants its table to be read."""

    workspace: Workspace
    settings: Settings
    text_columns: frozenset[str] = frozenset()  # of a CSV file: read as they are written
    typed_columns: frozenset[str] | None = None  # if given, all others of a CSV file are text
    predicting: bool = False  # every column passes through, and the rows may be a stream


class Format(Protocol[Found]):
    """A way of storing a table.

    `Found` is what lies at the user's paths: `ListedFiles` for a file format such as Parquet, and
    `LoggedTable` for a table format such as Delta.
    """

    def detect(self, found: Found) -> bool:
        """Tell whether what was found is in this format. No file is opened for this."""

    def open(self, request: ReadRequest, found: Found) -> Table:
        """Open all the rows that meet `where`."""

    def new_since(self, request: ReadRequest, found: Found, seen: Provenance) -> Table | None:
        """Open the rows that were added after a fit read the table. Return None if there are none.

        Rows cannot be taken back out of moments, so it is an error if old rows have changed.
        """


def detect_format(formats: Sequence[Format[Found]], found: Found) -> Format[Found]:
    """Return the first of these formats that recognises what was found."""
    return next(candidate for candidate in formats if candidate.detect(found))


def other_table_error(seen: TableVersion | None, now: TableVersion | None) -> DcbmsError:
    """Return the error of an update whose input is not the table that the fit has read."""
    then, today = (
        f"the {version.format} table with the ID {version.table_id}" if version else "plain files"
        for version in (seen, now)
    )
    return NeedsRescanError(
        f"The fit was made from {then}, but the input is {today}.", "Fit it again."
    )


def choose_engine(request: ReadRequest, location: str) -> Engine:
    """Choose the engine that scans the files at a location."""
    workspace, settings = request.workspace, request.settings
    on_spark = workspace.on_spark or settings.needs_spark or is_remote(location)
    if on_spark and settings.engine != "local":
        return workspace.spark
    return LocalEngine()


def require_spark(settings: Settings, what: str) -> None:
    """Raise an error that starts with `what` if the settings forbid Spark."""
    if settings.engine == "local":
        raise DcbmsError(f"{what} needs Spark, but `engine` is 'local'.")


def is_on_executors(storage: Storage) -> bool:
    """Tell whether only executors see a storage's files, so that each call is a Spark job."""
    return hasattr(storage, "call")


def call_beside_files(
    storage: Storage, function: Callable[..., Result], *arguments: object
) -> Result:
    """Call `function(storage, *arguments)`, on an executor if only that can see the files."""
    if is_on_executors(storage):
        return cast(Result, cast(Any, storage).call(function, *arguments))
    return function(storage, *arguments)


def direct_storage(workspace: Workspace, storage: Storage, location: str) -> ArrowStorage:
    """Return the storage by which tasks open with pyarrow the files that `storage` lists."""
    if isinstance(storage, ArrowStorage):
        return storage
    return ArrowStorage(workspace.s3_endpoint(location))


def require_reachable(workspace: Workspace, engine: Engine, storage: Storage, file: Entry) -> None:
    """Raise `NeedsSparkError` unless an executor can open a listed file with pyarrow."""
    why = _why_unreachable(workspace, engine, storage, file)
    if why:
        raise NeedsSparkError(f"executors cannot read the files with pyarrow ({why})")


def _why_unreachable(
    workspace: Workspace, engine: Engine, storage: Storage, file: Entry
) -> str | None:
    if isinstance(storage, ArrowStorage) or is_on_executors(storage):
        return None
    if workspace.over_connect:
        return "only Spark finds them"
    if scheme(file.location) not in ARROW_SCHEMES:
        return f"it does not know {scheme(file.location)}://"
    direct = direct_storage(workspace, storage, file.location)
    try:
        [seen] = apply_to_each(engine, direct.entry, [file.location])
    except DcbmsError as error:
        return str(error)
    return None if seen and seen.size == file.size else "it does not find the same files"


def read_footers(
    engine: Engine, direct: ArrowStorage, files: Sequence[DataFile], *, driver_sees: bool = True
) -> list[ParquetFooter]:
    """Read the footers of Parquet files: on the driver while they come quickly, then by tasks.

    From a local disk, one thread reads them faster than several, or than a job could start.
    """
    footers: list[ParquetFooter] = []
    start = time.monotonic()
    if driver_sees and not is_remote(files[0].entry.location):
        for file in files:
            if time.monotonic() - start > _SLOW_START + _SLOW_FOOTER * len(footers):
                break
            footers.append(read_footer(direct, file))
    rest = files[len(footers) :]
    if rest:
        footers += apply_to_each(engine, partial(read_footer, direct), rest)
    return footers


def open_source(request: ReadRequest, source: Source, engine: Engine, where: str | None) -> Table:
    """Open the rows of a source that meet a condition, which Spark applies only if it must."""
    if where is None:
        return PieceTable(source, engine)
    try:
        require_direct_reader(request.settings)
        return filter_with_arrow(request, source, engine, where)
    except NeedsSparkError as why:
        if not request.workspace.on_spark:
            raise
        reason = str(why)
    from dcbms.engine.spark.column_types import portable_fields
    from dcbms.engine.spark.where import FilteredPieces
    from dcbms.workflow.inputs.condition_text import spell_out_stars

    where = spell_out_stars(where, portable_fields(source.schema).names)
    return left_to_spark(FilteredPieces(source, request.workspace.spark, where), reason)


def filter_with_arrow(
    request: ReadRequest, source: Source, engine: Engine, where: str | None
) -> Table:
    """Open a source whose tasks apply `where` by themselves, or raise `NeedsSparkError`."""
    try:
        condition = request.workspace.parse_condition(where, source.schema) if where else None
    except NeedsSparkError as why:
        if request.settings.engine == "local":
            stop = "" if str(why).endswith("?") else "."
            raise DcbmsError(
                f"This `where` needs Spark, but `engine` is 'local'. That is because {why}{stop}"
            ) from None
        raise where_needs_spark_error(why) from None
    return FilteredTable(source, engine, condition) if condition else PieceTable(source, engine)


def open_frame(request: ReadRequest, frame: "DataFrame", **known: Any) -> "FrameTable":
    """Open the rows of a DataFrame that meet `where`. `known` is passed on to `FrameTable`."""
    from dcbms.engine.spark.frame import FrameTable
    from dcbms.engine.spark.where import filter_frame

    return FrameTable(filter_frame(frame, request.settings.where), request.workspace.spark, **known)


def open_with_spark(request: ReadRequest, kind: str, locations: Sequence[str]) -> Table:
    """Hand these paths to Spark's reader of any format. The table does not list its files."""
    require_spark(request.settings, f"Reading {kind} files")
    from dcbms.engine.spark.base import as_uri

    uris = list(map(as_uri, locations))
    paths = uris[0] if len(uris) == 1 else uris  # some formats take only one
    frame = load_frame(request, kind, lambda reader: reader.load(paths), pa.schema([]))
    return open_frame(request, frame)


def load_frame(
    request: ReadRequest,
    kind: str,
    load: "Callable[[DataFrameReader], DataFrame]",
    partitions: pa.Schema,
) -> "DataFrame":
    """Return the DataFrame that `load` makes with a format's reader, with these partitions."""
    spark = request.workspace.spark
    from dcbms.engine.spark.csv_frame import csv_frame
    from dcbms.engine.spark.errors import analyse_frame, spark_errors
    from dcbms.engine.spark.readers import make_reader, with_partition_types

    with spark_errors():
        if kind in ("csv", "tsv"):
            return csv_frame(spark, csv_options(request), load, partitions)
        frame = analyse_frame(load(make_reader(spark, kind)))
        if not partitions.names:
            return frame
        schema = with_partition_types(frame.schema, partitions)
        return frame if schema == frame.schema else load(make_reader(spark, kind).schema(schema))


def csv_options(request: ReadRequest) -> CsvOptions:
    """Return the options with which either reader reads CSV files."""
    settings = request.settings
    if has_star(settings.where):
        raise DcbmsError(
            "`where` cannot use `*` on CSV files, since the types of their unused columns differ"
            " from job to job, and so would the rows. Name the columns, as in hash(order_id)."
        )
    text_columns = {*request.text_columns, *settings.categorical, *settings.cluster_by}
    text_columns.update(settings.shrink or (), settings.absorb)
    if settings.split_by:
        text_columns.add(settings.split_by)
    # The first argument of a term such as log(x) is a number too.
    terms = ",".join([settings.target, *(settings.features or ())])
    arguments = re.findall(r"\(\s*+([^,()]*[^,()\s])", terms)
    return CsvOptions(
        settings.delimiter or ("\t" if settings.format == "tsv" else None),
        settings.decimal,
        settings.encoding,
        settings.header_line,
        settings.na_values,
        text_columns=frozenset(text_columns),
        typed_columns=request.typed_columns,
        number_columns=frozenset(filter(None, [settings.target, settings.weights, *arguments])),
        excluded_columns=frozenset(settings.exclude) - names_in(settings.where),
        dates=_date_style(settings.date_format),
    )


def _date_style(date_format: str | None) -> DateStyle:
    try:
        return DateStyle.of_format(date_format) if date_format else DateStyle()
    except ValueError as error:
        raise DcbmsError(
            f"`date_format` cannot be {date_format!r}: {error}. Use the codes of Python's strptime,"
            " such as '%d/%m/%Y' for 31/01/2026."
        ) from None

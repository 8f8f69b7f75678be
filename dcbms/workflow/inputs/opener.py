"""From what the user gave to a `Table`.

The input may be paths, a Spark DataFrame, a catalog table, a query, or a table in memory. Paths are
opened by the format that recognises them: one of `FILE_FORMATS`, or of `TABLE_FORMATS` if they name
a table with a log. A fit records the files that it has read, and an update opens only the others.
"""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pyarrow as pa

from dcbms.engine.base import Table
from dcbms.engine.files import find_table
from dcbms.engine.local import LocalEngine
from dcbms.engine.spark import session
from dcbms.errors import DcbmsError, NeedsRescanError
from dcbms.io.allow_list import NeedsSparkError
from dcbms.io.listing import ManagedTable
from dcbms.io.memory import is_dataset, is_pandas_frame, is_table, load_dataset, memory_source
from dcbms.io.storage import Storage, redact, scheme
from dcbms.passes.base import Result
from dcbms.progress import log
from dcbms.result.statistics import Provenance
from dcbms.setting_sizes import require_shallow_sql
from dcbms.settings import Settings
from dcbms.terms.design import Design
from dcbms.workflow.inputs import formats
from dcbms.workflow.inputs.condition_words import names_in
from dcbms.workflow.inputs.file_formats import FILE_FORMATS, choose_files, open_files
from dcbms.workflow.inputs.formats import ReadRequest
from dcbms.workflow.inputs.reader_choice import (
    describe_reason,
    left_to_spark,
)
from dcbms.workflow.inputs.table_formats import open_logged_table
from dcbms.workflow.inputs.workspace import Workspace

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import DataFrame

_TYPE_INFERENCE = "spark.sql.sources.partitionColumnTypeInference.enabled"
# The values of `format` for which dcbms finds the files. With any other, Spark gets the paths.
_LISTED_FORMATS = (None, "parquet", "csv", "tsv", "json", "orc", "avro", "delta", "iceberg")


class Opener(ReadRequest):
    """A request that opens any input as a table, on the engine and with the reader that suit it."""

    def open(self, data: object) -> Table:
        """Open the rows that meet `where`. `data` is None if `table` or `sql` gives the input."""
        _require_one_input(self.settings, data)
        if data is None:
            from dcbms.engine.spark.readers import catalog_frame

            frame = catalog_frame(self.workspace.spark, self.settings.table, self.settings.sql)
            return _open_users_frame(self, frame)
        if is_spark_frame(data):
            frame = cast("DataFrame", data)
            _require_readable_frame(self, frame)
            self.workspace.session = frame.sparkSession
            return _open_users_frame(self, frame)
        paths = paths_in(data)
        if paths:
            return cast(Table, _open_paths(self, paths, seen=None))
        return _with_spark_if_needed(self, partial(_open_in_memory, self, in_memory(data)))


def opener_for(
    workspace: Workspace, design: Design, settings: Settings, *, predicting: bool = False
) -> Opener:
    """Return an opener that reads the columns of a stored fit as they were read for it."""
    # The other columns of a CSV file pass through as text, which keeps long IDs and leading zeros.
    typed = frozenset(design.table_columns)
    if not predicting:
        typed |= names_in(settings.where)
    text = design.label_columns
    return Opener(workspace, settings, text, typed_columns=typed - text, predicting=predicting)


def open_new_rows(request: ReadRequest, data: object, seen: Provenance) -> Table | None:
    """Open the part of the table at `data` that a fit has not read, or return None if none is."""
    paths = paths_in(data)
    if not (seen.files or seen.version) or not paths:
        raise NeedsRescanError(
            "An update tells new files from old by name, which this fit or this input hides.",
            "The fit must have been made from Parquet or CSV files or a Delta or Iceberg table, and"
            " the input must be their path. Fit this table again instead.",
        )
    _require_one_input(request.settings, data)
    table = _open_paths(request, paths, seen)
    if table is not None and not table.files:
        raise NeedsRescanError("This table's reader does not list its files.", "Fit it again.")
    return table


def provenance_of(
    workspace: Workspace,
    data: object,
    table: Table,
    earlier: Provenance | None = None,
    left_out: Collection[str] = (),
) -> Provenance:
    """Return the provenance of a fit that has read `table`, after the rows of `earlier` if any.

    The files that an update has `left_out` are not in `table`, though they are in its version.
    """
    files, version = table.files, table.version
    if version:
        read = [file for file in version.files if file.name not in left_out]
        files, version = [], replace(version, files=read)
    elif earlier:
        files = sorted([*earlier.files, *files], key=lambda file: file.name)
    return Provenance(
        files=files,
        inputs=[redact(workspace.locate_table(path)[1]) for path in paths_in(data)],
        engine=table.engine.name,
        reader=table.reader,
        reader_reason=table.reader_reason,
        version=version,
        columns=earlier.columns if earlier else tuple(table.schema.names),
        left_out=tuple(sorted(left_out)),
    )


def _require_one_input(settings: Settings, data: object) -> None:
    if (data is None) == (settings.table is None and settings.sql is None):
        raise DcbmsError("Give exactly one input: a path or table of data, `table`, or `sql`.")


def _open_paths(
    request: ReadRequest, paths: Sequence[str], seen: Provenance | None
) -> Table | None:
    """Open the table at these paths. With `seen`, open its new rows, or return None without any."""
    kind = request.settings.format
    storages, locations = zip(*map(request.workspace.locate_table, paths), strict=True)
    if len({scheme(location) for location in locations}) > 1:
        raise DcbmsError("All paths of one table must be on the same kind of file system.")
    if kind not in _LISTED_FORMATS:
        table = formats.open_with_spark(request, str(kind), locations)
        return left_to_spark(table, f"only Spark reads {kind} files")
    return _with_spark_if_needed(request, partial(_open_at, request, storages[0], locations, seen))


def _with_spark_if_needed(request: ReadRequest, open_table: Callable[[], Result]) -> Result:
    """Open a table. If that turns out to need Spark, start it and let it decide from the start."""
    if request.workspace.on_spark:
        _require_where_for_spark(request)
    try:
        return open_table()
    except NeedsSparkError as why:
        if request.settings.engine == "local":
            raise DcbmsError(
                f"This table needs Spark, but `engine` is 'local'. That is because {why}."
            ) from None
        log.info("This table needs Spark: %s.", describe_reason(why))
    _require_where_for_spark(request)
    _ = request.workspace.session
    return open_table()


def _require_where_for_spark(request: ReadRequest) -> None:
    """Hold `where` to Spark's own limits, once it is known that the job runs there."""
    require_shallow_sql("where", request.settings.where or "", for_spark=True)


def _open_at(
    request: ReadRequest, storage: Storage, locations: Sequence[str], seen: Provenance | None
) -> Table | None:
    kind = request.settings.format
    found = formats.call_beside_files(storage, find_table, locations, kind, _infers_types(request))
    if isinstance(found, ManagedTable):
        return open_logged_table(request, storage, found, locations, seen)
    files = choose_files(request, storage, locations[0], found)
    if seen is None:
        return open_files(request, files)
    return formats.detect_format(FILE_FORMATS, files).new_since(request, files, seen)


def _infers_types(request: ReadRequest) -> bool:
    """Tell whether partition values are typed, which a session of Spark can switch off."""
    workspace, settings = request.workspace, request.settings
    if settings.engine == "local" or not (workspace.on_spark or settings.needs_spark):
        return True
    return workspace.spark.setting(_TYPE_INFERENCE, "true").lower() == "true"


def _require_readable_frame(request: ReadRequest, frame: "DataFrame") -> None:
    formats.require_spark(request.settings, "A Spark DataFrame")
    if session.is_stopped(frame.sparkSession):
        raise DcbmsError("This DataFrame's Spark session has been stopped.")
    from dcbms.engine.spark.errors import spark_errors

    with spark_errors():
        endless = frame.isStreaming and not request.predicting
    if endless:
        raise DcbmsError("A streaming DataFrame has no end to scan to. Read its source as a batch.")


def _open_users_frame(request: ReadRequest, frame: "DataFrame") -> Table:
    from dcbms.workflow.inputs.plain_frames import choose_reader

    _require_where_for_spark(request)
    table = formats.open_frame(request, frame)
    return table if request.predicting else choose_reader(request, table)


def _open_in_memory(request: ReadRequest, data: object) -> Table:
    if not is_table(data):
        raise DcbmsError(
            "The data must be a path, a list of paths, a Spark or pandas DataFrame, an Arrow"
            f" table or Dataset, or a dict of columns, not {type(data).__name__}."
        )
    settings = request.settings
    source = memory_source(data)
    on_spark = settings.needs_spark or settings.engine == "spark"
    engine = request.workspace.spark if on_spark else LocalEngine()
    return formats.open_source(request, source, engine, settings.where)


def is_spark_frame(data: object) -> bool:
    """Tell whether the data is a DataFrame of classic Spark or Spark Connect, without importing."""
    return type(data).__module__.startswith("pyspark.sql") and hasattr(data, "sparkSession")


def paths_in(data: object) -> list[str]:
    """Return the paths that `data` gives, or an empty list if it is something else."""
    items = data if isinstance(data, list | tuple) else [data]
    paths = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    return paths if len(paths) == len(items) else []


def inputs_of(data: Any) -> list[str]:
    """Return the paths that an output must not replace, as far as the table tells them."""
    if is_dataset(data):
        return list(filter(os.path.isfile, getattr(data, "files", [])))
    if is_spark_frame(data):
        with suppress(Exception):  # a stream, or a managed service, refuses in ways of its own
            return [name for name in data.inputFiles() if ".parquet" not in name]
    return paths_in(data)


def in_memory(data: Any) -> Any:
    """Read any other table that speaks Arrow into an Arrow table, since a stream is read only once.

    A pandas or Spark DataFrame, and whatever is no such table, is returned as it is.
    """
    if is_pandas_frame(data) or is_spark_frame(data) or not hasattr(data, "__arrow_c_stream__"):
        return data
    try:
        reader = pa.RecordBatchReader.from_stream(data)
    except pa.ArrowInvalid:  # one column, such as a Series, which `Opener` refuses
        return data
    return reader.read_all()


def as_table(data: Any, *, whole: bool = False) -> Any:
    """Turn a dict into a pandas DataFrame, and a Dataset that is needed `whole` into a table."""
    if isinstance(data, Mapping):
        return _frame_from_columns(data)
    return load_dataset(data) if whole else data


def from_records(data: Any) -> Any:
    """Turn one row, as a Series or a dict of single values, or a list of rows, into a DataFrame."""
    import pandas as pd

    def is_record(row: object) -> bool:
        return isinstance(row, pd.Series | Mapping)

    one_row = isinstance(data, pd.Series) or (
        isinstance(data, Mapping)
        and data
        and not any(map(pd.api.types.is_list_like, data.values()))
    )
    if one_row:
        label = getattr(data, "name", None)
        return pd.DataFrame([dict(data)], index=None if label is None else [label])
    if isinstance(data, list | tuple) and data and all(map(is_record, data)):
        return pd.DataFrame([dict(row) for row in data])
    return data


def _frame_from_columns(data: Mapping[Any, Any]) -> "pd.DataFrame":
    import pandas as pd

    columns: dict[Any, Any] = {}
    for name, values in data.items():
        if isinstance(values, pa.Array | pa.ChunkedArray):
            columns[name] = pd.arrays.ArrowExtensionArray(values)
        elif isinstance(values, np.ndarray) and values.ndim == 2:  # a vector column
            columns[name] = list(values)
        elif pd.api.types.is_list_like(values, allow_sets=False) and hasattr(values, "__len__"):
            columns[name] = values
        else:
            raise DcbmsError(
                f"Column {name!r} must be a list or an array, not {type(values).__name__}."
            )
    lengths = {len(values): name for name, values in columns.items()}
    if len(lengths) > 1:
        shown = ", ".join(f"{name!r} has {length:,}" for length, name in lengths.items())
        raise DcbmsError(f"The columns must have the same number of values, but {shown}.")
    try:
        return pd.DataFrame(columns, copy=False)
    except (ValueError, TypeError) as error:
        raise DcbmsError(f"The columns do not make a table: {error}.") from None

"""Reading with pyarrow a DataFrame or catalog table that is only Parquet files.

The files, their partition values and the condition are those of the scan that Spark has planned.
The direct reader takes over only if all of that, and all in the files' footers, is on the
allow-list, and if it finds the types that Spark expects.
"""

from dataclasses import replace

import pyarrow as pa

from dcbms.engine.base import FilteredTable, PieceTable, Table
from dcbms.engine.spark.base import without_scheme
from dcbms.engine.spark.column_types import portable_fields, spark_type
from dcbms.engine.spark.frame import FrameTable, folder_above
from dcbms.engine.spark.plans import PlannedScan, plan_scan
from dcbms.errors import DcbmsError
from dcbms.io.allow_list import NeedsSparkError
from dcbms.io.parquet import doubts_of, parquet_source
from dcbms.io.parquet_schema import special_fields
from dcbms.io.source import Source
from dcbms.workflow.inputs import formats
from dcbms.workflow.inputs.formats import ReadRequest
from dcbms.workflow.inputs.reader_choice import left_to_spark, require_direct_reader
from dcbms.workflow.inputs.workspace import Workspace


def choose_reader(request: ReadRequest, given: FrameTable) -> Table:
    """Open the rows and columns of `given` with the direct reader if that is allowed."""
    try:
        require_direct_reader(request.settings)
        if request.workspace.over_connect:
            raise NeedsSparkError("Spark Connect does not show which files a DataFrame reads")
        request.workspace.require_listed_settings()
        scan = plan_scan(given.frame)
        source = _plan_source(request.workspace, scan)
    except (NeedsSparkError, DcbmsError) as why:
        return left_to_spark(given, why)
    if scan.condition:
        table: PieceTable = FilteredTable(source, given.engine, scan.condition)
    else:
        table = PieceTable(source, given.engine)
    table.schema = pa.schema(
        _as_in_frames(source.schema.field(name)) for name in given.schema.names
    )
    table.files = []  # since an update could not repeat the DataFrame's choice of rows
    return table


def _plan_source(workspace: Workspace, scan: PlannedScan) -> Source:
    """Plan to read the files of Spark's scan."""
    uris = [file.entry.location for file in scan.listing.files]
    paths = list(map(without_scheme, uris))
    if len({uri.removesuffix(path) for uri, path in zip(uris, paths, strict=True)}) != 1:
        raise NeedsSparkError("the DataFrame has no files, or has them on several file systems")
    storage, first = workspace.locate_table(uris[0])
    start, root = first.removesuffix(paths[0]), folder_above(paths)
    files = [
        replace(file, entry=replace(file.entry, location=start + path), name=path[len(root) :])
        for file, path in zip(scan.listing.files, paths, strict=True)
    ]
    formats.require_reachable(workspace, workspace.spark, storage, files[0].entry)
    direct = formats.direct_storage(workspace, storage, first)
    footers = formats.read_footers(workspace.spark, direct, files)
    used = {None, *map(str.lower, scan.types)}
    for doubt in doubts_of(footers):
        if doubt.column in used:
            raise NeedsSparkError(doubt.reason)
    source = parquet_source(direct, scan.listing.only(files), footers)
    _require_same_types(source.schema, scan.types)
    return source


def _require_same_types(schema: pa.Schema, expected: dict[str, str]) -> None:
    """Require pyarrow to find these columns, with the types that Spark expects."""
    usable = {field.name: field.type for field in portable_fields(schema)}
    special = special_fields(schema)
    for name, kind in expected.items():
        found = spark_type(usable[name]).simpleString() if name in usable else None
        if found != kind or name.lower() in special:
            raise NeedsSparkError(f"pyarrow does not read column {name!r} as Spark's {kind}")


def _as_in_frames(field: pa.Field) -> pa.Field:
    """Drop the time zone that Arrow has stored with a column, since Spark keeps only instants."""
    if pa.types.is_timestamp(field.type) and field.type.tz:
        return field.with_type(pa.timestamp(field.type.unit, "UTC"))
    return field

"""Reading with pyarrow a DataFrame or catalog table that is only Parquet files.

The direct reader is faster than Spark's. It takes over only where it is certain to find the same
files, the same types and the same rows, and any doubt leaves the DataFrame to Spark.
"""

from collections.abc import Iterable

import pyarrow as pa

from dcbms.engine.base import FilteredTable, PieceTable
from dcbms.engine.files import find_table
from dcbms.engine.spark.base import decode_path, spark_path, without_scheme
from dcbms.engine.spark.frame import FrameTable
from dcbms.engine.spark.plain_files import PlainFiles, find_plain_files
from dcbms.engine.spark.readers import portable_fields, spark_decodes, spark_type
from dcbms.errors import DcbmsError
from dcbms.io.listing import Listing
from dcbms.io.parquet import parquet_source
from dcbms.io.parquet_schema import special_fields
from dcbms.io.source import Source
from dcbms.progress import log
from dcbms.workflow.inputs import formats
from dcbms.workflow.inputs.conditions import NeedsSparkError
from dcbms.workflow.inputs.formats import ReadRequest
from dcbms.workflow.inputs.workspace import Workspace


def read_directly(request: ReadRequest, given: FrameTable) -> PieceTable | None:
    """Open the rows and columns of `given` with the direct reader, or return None if in doubt."""
    workspace = request.workspace
    if request.predicting or request.settings.reader == "spark" or workspace.over_connect:
        return None
    plain = find_plain_files(given.engine, given.frame)
    if not plain or not plain.files:
        return None
    try:
        source = _plan_source(workspace, plain)
        used_columns = {*given.schema.names, *plain.tested}
        if source is None or not _same_types(source.schema, plain, used_columns):
            return None
        table = PieceTable(source, given.engine)
        if plain.where:
            condition = workspace.parse_condition(plain.where, source.schema, plain.qualifiers)
            if condition.columns != plain.tested:
                return None
            table = FilteredTable(source, given.engine, condition)
    except (DcbmsError, NeedsSparkError) as error:
        log.debug("Spark reads the DataFrame: %s", error)
        return None
    table.schema = pa.schema(map(source.schema.field, given.schema.names))
    # It lists no files, since an update could not repeat the DataFrame's choice of rows.
    table.files, table.notes = [], []
    return table


def _plan_source(workspace: Workspace, plain: PlainFiles) -> Source | None:
    """Plan to read just the files that Spark has listed, even if their folder has gained others."""
    located = [workspace.locate_table(spark_path(root)) for root in plain.roots]
    storages, locations = zip(*located, strict=True)
    storage = storages[0]
    for infer_types in (True, False):
        listing = find_table(storage, locations, None, infer_types)
        if not isinstance(listing, Listing):
            return None
        if _same_types(listing.partitions, plain, listing.partitions.names):
            break
    else:
        return None
    wanted = set(map(decode_path, plain.files))
    files = [file for file in listing.files if without_scheme(file.entry.location) in wanted]
    if len(files) != len(plain.files):
        return None
    if formats.why_unreachable(workspace, workspace.spark, storage, files[0].entry):
        return None
    direct = formats.direct_storage(workspace, storage, locations[0])
    footers = formats.read_footers(workspace.spark, direct, files)
    source = parquet_source(direct, listing.only(files), footers)
    return source if spark_decodes(source.schema) else None


def _same_types(schema: pa.Schema, plain: PlainFiles, names: Iterable[str]) -> bool:
    """Tell whether pyarrow reads these columns as Spark does."""
    usable = {field.name: field.type for field in portable_fields(schema)}
    return all(
        name in usable
        and name.lower() not in special_fields(schema)
        and name in plain.types
        and spark_type(usable[name]).simpleString() == plain.types[name].simpleString()
        for name in names
    )

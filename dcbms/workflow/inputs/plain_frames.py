"""Reading with pyarrow a DataFrame or catalog table that is only Parquet files."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pyarrow as pa

from dcbms.engine.base import PieceTable
from dcbms.engine.files import find_table
from dcbms.engine.filtered import FilteredTable
from dcbms.engine.spark.carriers import carried, spark_decodes, spark_type
from dcbms.engine.spark.frame import FrameTable, bare_path
from dcbms.engine.spark.plain_files import PlainFiles, plain_files
from dcbms.engine.spark.to_frame import spark_path, without_scheme
from dcbms.errors import DcbmsError
from dcbms.io.listing import Listing
from dcbms.io.parquet.reader import parquet_source
from dcbms.io.parquet.spark_types import special_fields
from dcbms.io.source import Source
from dcbms.progress import log
from dcbms.workflow.inputs.conditions import NeedsSparkError

if TYPE_CHECKING:
    from dcbms.workflow.inputs.opener import Opener


def read_directly(opener: "Opener", given: FrameTable) -> PieceTable | None:
    """The same rows and columns as `given`, which tasks decode by themselves; None if in doubt."""
    workspace = opener.workspace
    if opener.predicting or opener.settings.reader == "spark" or workspace.over_connect:
        return None
    if not (plain := plain_files(given.engine, given.frame)) or not plain.files:
        return None
    try:
        source = _source(opener, plain)
        if source is None or not _same_types(
            source.schema, plain, {*given.schema.names, *plain.tested}
        ):
            return None
        table = PieceTable(source, given.engine)
        if plain.where:
            condition = workspace.condition(plain.where, source.schema, plain.qualifiers)
            if condition.columns != plain.tested:
                return None
            table = FilteredTable(source, given.engine, condition)
    except (DcbmsError, NeedsSparkError) as error:
        log.debug("Spark reads the DataFrame: %s", error)
        return None
    # It lists no files, since an update could not repeat the DataFrame's choice of rows.
    table.schema = pa.schema(map(source.schema.field, given.schema.names))
    table.files, table.notes = [], []
    return table


def _source(opener: "Opener", plain: PlainFiles) -> Source | None:
    """Just the files that Spark has listed, even if their folder has gained others since."""
    workspace = opener.workspace
    storages, locations = zip(
        *map(workspace.locate_table, map(spark_path, plain.roots)), strict=True
    )
    storage, wanted = storages[0], set(map(bare_path, plain.files))
    for infer_types in (True, False):
        listing = find_table(storage, locations, None, infer_types)
        if not isinstance(listing, Listing):
            return None
        if _same_types(listing.partitions, plain, listing.partitions.names):
            break
    else:
        return None
    listing = listing.only([f for f in listing.files if without_scheme(f.entry.location) in wanted])
    if len(listing.files) != len(plain.files) or opener.unreachable(
        workspace.spark, storage, listing
    ):
        return None
    direct = opener.direct_storage(storage, locations[0])
    footers = opener.footers(workspace.spark, direct, listing.files)
    source = parquet_source(direct, listing, footers)
    return source if spark_decodes(source.schema) else None


def _same_types(schema: pa.Schema, plain: PlainFiles, names: Iterable[str]) -> bool:
    """Whether pyarrow reads these columns as Spark does."""
    usable = {field.name: field.type for field in carried(schema)}
    return all(
        name in usable
        and name.lower() not in special_fields(schema)
        and name in plain.types
        and spark_type(usable[name]).simpleString() == plain.types[name].simpleString()
        for name in names
    )

"""Leaving out the files whose partitions cannot meet `where`.

Plain files are left out only if the whole condition is on partition columns. The files of a Delta
or Iceberg table are also held to each part that AND joins, and to the range of times that an
Iceberg partition by year, month, day or hour holds.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import compress
from typing import cast

import pyarrow as pa

from dcbms.io.allow_list import NeedsSparkError
from dcbms.io.condition import Condition
from dcbms.io.listing import DataFile, Listing
from dcbms.io.snapshot import LiveFile
from dcbms.workflow.inputs.condition_text import overlap_condition, split_conjuncts
from dcbms.workflow.inputs.condition_words import has_star, lower_names_in
from dcbms.workflow.inputs.conditions import UnknownColumnError
from dcbms.workflow.inputs.reader_choice import where_needs_spark_error
from dcbms.workflow.inputs.workspace import Workspace


def prune_partitions(
    workspace: Workspace, listing: Listing, where: str, columns: Collection[str]
) -> Listing | None:
    """Keep the files that meet a condition on partition columns. Return None if it needs more.

    `columns` names at least those of the table's other columns that the condition may use.
    """
    words = lower_names_in(where)
    partitions = set(map(str.lower, listing.partitions.names))
    if not words & partitions or has_star(where):
        return None
    if workspace.on_spark:
        from dcbms.engine.spark.where import prune_listing

        stored = words & set(map(str.lower, columns)) - partitions
        return prune_listing(workspace.spark, listing, where, stored)
    try:
        condition = cast(Condition, workspace.parse_condition(where, listing.partitions))
    except NeedsSparkError as error:
        if isinstance(error, UnknownColumnError) or workspace.engine == "local":
            return None
        raise where_needs_spark_error(error) from None
    values = {
        field.name: pa.array([file.partition[field.name] for file in listing.files], field.type)
        for field in listing.partitions
        if field.name in condition.columns
    }
    meets = condition.holds(pa.record_batch(values)).to_pylist()
    return listing.only(list(compress(listing.files, meets)))


def prune_live_files(
    workspace: Workspace, files: Sequence[LiveFile], where: str, columns: Collection[str]
) -> tuple[list[LiveFile], str | None]:
    """Keep the files of a Delta or Iceberg table that may meet `where`.

    The second result is the condition still to apply to their rows: None if they all meet it.
    """
    prune = partial(_prune_by_values, workspace, columns)
    kept, decided = prune(files, where, _partition_values)
    if decided:
        return kept, None
    for conjunct in split_conjuncts(where):
        if conjunct != where.strip():
            kept, _ = prune(kept, conjunct, _partition_values)
        overlap = overlap_condition(conjunct)
        if overlap:
            column, on_bounds = overlap
            kept, _ = prune(kept, on_bounds, partial(_bounds, column))
    return kept, where


def _partition_values(file: LiveFile) -> dict[str, pa.Scalar]:
    return file.partition


def _bounds(column: str, file: LiveFile) -> dict[str, pa.Scalar]:
    """Return a column's bounds in a file as `low` and `high`, or nothing if they are unknown."""
    bounds = {name.lower(): ends for name, ends in file.bounds.items()}
    if column.lower() not in bounds:
        return {}
    low, high = bounds[column.lower()]
    return {"low": low, "high": high}


def _prune_by_values(
    workspace: Workspace,
    columns: Collection[str],
    files: Sequence[LiveFile],
    condition: str,
    values_of: Callable[[LiveFile], dict[str, pa.Scalar]],
) -> tuple[list[LiveFile], bool]:
    """Keep the files whose values do not fail a condition, and tell whether it was decided for all.

    The files of an Iceberg table need not all be partitioned by the same columns.
    """
    alike: dict[tuple[tuple[str, pa.DataType], ...], list[DataFile]] = {}
    for file in files:
        values = {n: v for n, v in values_of(file).items() if not pa.types.is_binary(v.type)}
        fields = tuple((name, value.type) for name, value in values.items())
        alike.setdefault(fields, []).append(DataFile(file.entry, file.name, file.base, values))
    names: set[str] = set()
    decided = True
    for fields, group in alike.items():
        listing = Listing(group, pa.schema(fields), [])
        kept = prune_partitions(workspace, listing, condition, columns)
        if kept is None:
            kept, decided = listing, False
        names.update(file.name for file in kept.files)
    return [file for file in files if file.name in names], decided

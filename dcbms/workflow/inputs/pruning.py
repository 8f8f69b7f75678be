"""Leaving out the files whose partitions cannot meet `where`."""

import re
from collections.abc import Callable, Sequence
from itertools import compress
from typing import TYPE_CHECKING

import pyarrow as pa

from dcbms.io.listing import DataFile, Listing
from dcbms.io.snapshot import LiveFile

if TYPE_CHECKING:
    from dcbms.workflow.inputs.workspace import Workspace

_TOKEN = re.compile(
    r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`|--|/\*|\.?\w+|[()\[\]]""", re.DOTALL
)
_TOO_HARD_TO_SPLIT = {"--", "/*", "r"}  # comments, and the mark of a raw string
_LITERAL = r"(?:\w+\s*)?'[^'\\]*'"
_RANGE = re.compile(
    rf"(`[^`]+`|\w+)\s*(?:([<>]=?|==?)\s*({_LITERAL})|between\s+({_LITERAL})\s*and\s*({_LITERAL}))",
    re.IGNORECASE,
)


def files_meeting(workspace: "Workspace", listing: Listing, where: str) -> Listing | None:
    """The files that meet a condition on partition columns; None if it needs more than those."""
    from dcbms.workflow.inputs.conditions import NeedsSparkError, UnknownColumnError

    if not any(name.lower() in where.lower() for name in listing.partitions.names):
        return None
    try:
        condition = workspace.condition(where, listing.partitions)
    except NeedsSparkError as error:
        if isinstance(error, UnknownColumnError) or workspace.engine == "local":
            return None
        from dcbms.engine.spark.to_frame import pruned

        return pruned(workspace.spark, listing, where)
    values = {
        field.name: pa.array([file.partition[field.name] for file in listing.files], field.type)
        for field in listing.partitions
        if field.name in condition.columns
    }
    meets = condition.holds(pa.record_batch(values)).to_pylist()
    return listing.only(list(compress(listing.files, meets)))


def prune(
    workspace: "Workspace", files: Sequence[LiveFile], where: str
) -> tuple[list[LiveFile], str | None]:
    """A Delta or Iceberg table's files that may meet `where`, and `where` if rows may not."""

    def partition_of(file: LiveFile) -> dict[str, pa.Scalar]:
        return file.partition

    kept, decided = _meeting(workspace, files, where, partition_of)
    if decided:
        return kept, None
    for condition in conjuncts(where):
        if condition != where.strip():
            kept = _meeting(workspace, kept, condition, partition_of)[0]
        kept = _overlapping(workspace, kept, condition)
    return kept, where


def conjuncts(where: str) -> list[str]:
    """Conditions that must all hold. One that cannot be split for certain is left whole."""
    parts, start, depth, in_between = [], 0, 0, False
    for token in _TOKEN.finditer(where):
        word = token[0].lower()
        depth += (word in ("(", "[")) - (word in (")", "]"))
        if word in _TOO_HARD_TO_SPLIT or (not depth and word in ("or", "case")):
            return [where.strip()]
        if not depth and word in ("and", "between"):
            if word == "and" and not in_between:
                parts.append(where[start : token.start()].strip())
                start = token.end()
            in_between = word == "between"
    return [*parts, where[start:].strip()]


def _overlapping(workspace: "Workspace", files: list[LiveFile], condition: str) -> list[LiveFile]:
    """For Iceberg's partitions by year, month, day or hour, and a comparison with a constant."""
    if not (found := _RANGE.fullmatch(condition)):
        return files
    column, operator, value, least, most = found.groups()
    if operator and operator[0] != "=":
        overlap = f"{'low' if operator[0] == '<' else 'high'} {operator} {value}"
    else:
        overlap = f"high >= {value or least} AND low <= {value or most}"

    def bounds_of(file: LiveFile) -> dict[str, pa.Scalar]:
        own = {name.lower(): ends for name, ends in file.bounds.items()}
        return dict(zip(("low", "high"), own.get(column.strip("`").lower(), ()), strict=False))

    return _meeting(workspace, files, overlap, bounds_of)[0]


def _meeting(
    workspace: "Workspace",
    files: Sequence[LiveFile],
    condition: str,
    values_of: Callable[[LiveFile], dict[str, pa.Scalar]],
) -> tuple[list[LiveFile], bool]:
    """The files whose values do not fail a condition, and whether it was decided for them all.

    The files of an Iceberg table need not all be partitioned by the same columns.
    """
    alike: dict[tuple[tuple[str, pa.DataType], ...], list[DataFile]] = {}
    for file in files:
        values = {n: v for n, v in values_of(file).items() if not pa.types.is_binary(v.type)}
        columns = tuple((name, value.type) for name, value in values.items())
        alike.setdefault(columns, []).append(DataFile(file.entry, file.name, file.base, values))
    names, decided = set[str](), True
    for columns, group in alike.items():
        listing = Listing(group, pa.schema(columns), [])
        kept = files_meeting(workspace, listing, condition)
        names.update(file.name for file in (kept or listing).files)
        decided &= kept is not None
    return [file for file in files if file.name in names], decided

"""How many subsets there are, and which groups go to which."""

from collections import Counter
from dataclasses import replace

import numpy as np

from dcbms.errors import DcbmsError
from dcbms.limits import LIMITS
from dcbms.passes.partition import NO_GROUP, Partitioner
from dcbms.passes.profile import ColumnProfile
from dcbms.settings import Settings
from dcbms.stats.regression import FEWEST_ROWS
from dcbms.terms.design import Design
from dcbms.terms.labels import level_order
from dcbms.text import counted

_USUAL_SUBSETS, _ROWS_A_COLUMN = 50, 10
_MOST_GROUP_SUBSETS = 500


def _affordable(design: Design, budget: int) -> int:
    return max(budget // (8 * (len(design.scanned_names) + 1) ** 2), 1)


def _most_by_default(design: Design) -> int:
    """So few that tasks shuffle moments, and never rows."""
    return max(_affordable(design, LIMITS.task_moment_bytes), LIMITS.task_moment_subsets)


def group_rows(found: ColumnProfile, column: str | None) -> Counter[str] | None:
    """Rows in each value of a column, or in each file; None if they are too many to list."""
    counts = found.file_rows if column is None else found.levels[column]
    return (
        None
        if counts is None
        else Counter({NO_GROUP if k is None else k: n for k, n in counts.items()})
    )


def make_partitioner(
    design: Design, found: ColumnProfile, rows: float, column: str | None, settings: Settings
) -> Partitioner:
    """`rows` estimates the complete rows, and `column` is that of `split_by`, if it is one."""
    columns = len(design.model_columns)
    supported = max(int(rows // (_ROWS_A_COLUMN * max(columns, 2))), 1)
    if settings.subsets == "auto":
        most = _most_by_default(design)
        count = min(supported, _USUAL_SUBSETS, most)
    else:
        most = count = settings.subsets
        if count > (limit := _affordable(design, LIMITS.driver_moment_bytes)):
            raise DcbmsError(
                f"The moments of {count} subsets of {columns:,} columns would take more than "
                f"{LIMITS.driver_moment_bytes >> 30} GB on the driver."
                f" Set `subsets` to {limit} or fewer."
            )
        if count > 1 and rows < FEWEST_ROWS * count:
            raise DcbmsError(
                f"About {counted(rows, 'complete row')} cannot fill {count} subsets, which need "
                f"{FEWEST_ROWS} each. Lower `subsets`, or leave it unset."
            )
    partitioner = Partitioner(
        count, settings.seed, column, settings.split_by is not None and column is None
    )
    if not partitioner.grouped or (counts := group_rows(found, column)) is None:
        return partitioner

    groups = sorted(counts, key=level_order)
    if settings.subsets == "auto":
        most = min(most, _MOST_GROUP_SUBSETS)
    homes = np.arange(len(groups))
    if len(groups) > most:
        # Neighbours in sorted order share a subset, so a run of bad days spoils few of them.
        count = min(most, supported) if settings.subsets == "auto" else most
        sizes = np.array([counts[group] for group in groups])
        slots = (np.cumsum(sizes) - sizes / 2) * count // sizes.sum()
        homes = np.unique(slots, return_inverse=True)[1]
    return replace(
        partitioner,
        subsets=int(homes[-1]) + 1,
        groups=tuple(groups),
        subset_of_group=tuple(homes.tolist()),
    )


def with_new_groups(
    partitioner: Partitioner,
    design: Design,
    found: ColumnProfile,
    rows: list[float],
    settings: Settings,
) -> Partitioner:
    """A new group gets a subset of its own while there is room, then joins the smallest."""
    if not partitioner.groups or (counts := group_rows(found, partitioner.column)) is None:
        return partitioner
    most = settings.subsets
    if most == "auto":
        most = min(_most_by_default(design), _MOST_GROUP_SUBSETS)
    new, homes, rows = (
        sorted(counts.keys() - set(partitioner.groups), key=level_order),
        [],
        list(rows),
    )
    for group in new:
        if len(rows) < most:
            rows.append(0)
        homes.append(len(rows) - 1 if not rows[-1] else int(np.argmin(rows)))
        rows[homes[-1]] += counts[group]
    return replace(
        partitioner,
        subsets=len(rows),
        groups=(*partitioner.groups, *new),
        subset_of_group=(*partitioner.subset_of_group, *homes),
    )

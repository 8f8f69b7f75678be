"""How many subsets there are, and which groups of `split_by` go to which."""

from collections import Counter
from dataclasses import replace

import numpy as np

from dcbms.errors import DcbmsError
from dcbms.limits import LIMITS
from dcbms.passes.partition import NO_GROUP, Partitioner
from dcbms.passes.plan import ScanPlan
from dcbms.passes.profile import ColumnProfile
from dcbms.settings import Settings
from dcbms.stats.regression import FEWEST_ROWS
from dcbms.terms.design import Design
from dcbms.terms.labels import level_order
from dcbms.text import counted

_USUAL_SUBSETS = 50
_ROWS_A_COLUMN = 10  # in each subset, unless the user sets their number
_MOST_GROUP_SUBSETS = 500

# Neighbours in a sorted table are alike, so a subset must have very many runs, and short ones.
_RUN_LENGTH = 4
_FEWEST_RUNS = 10_000


def make_partitioner(
    design: Design, profile: ColumnProfile, rows: float, column: str | None, settings: Settings
) -> Partitioner:
    """Choose the subsets of about so many complete rows. `column` is that of `split_by`, if any."""
    supported = max(int(rows // (_ROWS_A_COLUMN * max(len(design.model_columns), 2))), 1)
    if settings.subsets == "auto":
        count = min(supported, _USUAL_SUBSETS, _most_without_shuffling_rows(design))
    else:
        count = settings.subsets
        _require_room(count, design, rows)
    by_file = settings.split_by is not None and column is None
    partitioner = Partitioner(count, settings.seed, column, by_file)
    group_rows = _rows_by_group(profile, column) if partitioner.grouped else None
    if group_rows is None:
        return partitioner

    groups = sorted(group_rows, key=level_order)
    most = _most_group_subsets(design, settings)
    if len(groups) <= most:
        subset_of_group = np.arange(len(groups))
    else:
        # Neighbours in sorted order share a subset, so a run of bad days spoils few of them.
        count = min(most, supported) if settings.subsets == "auto" else most
        sizes = np.array([group_rows[group] for group in groups])
        middles = np.cumsum(sizes) - sizes / 2
        _, subset_of_group = np.unique(middles * count // sizes.sum(), return_inverse=True)
    return replace(
        partitioner,
        subsets=int(subset_of_group[-1]) + 1,
        groups=tuple(groups),
        subset_of_group=tuple(subset_of_group.tolist()),
    )


def may_reject_subsets(plan: ScanPlan, settings: Settings) -> bool:
    """Whether a subset that is far from the others is left out.

    Subsets that were dealt at random differ only by their few most extreme rows. Where the screen
    has tried those and kept them, rejecting their subsets would only cut off a real tail.
    """
    return plan.partitioner.grouped or not plan.screen.vouches or settings.classical


def with_runs(plan: ScanPlan, rows: float, settings: Settings) -> ScanPlan:
    """Deal the rows of a large table in short runs, which are quicker to copy.

    The few most extreme rows of a sorted table then share a subset. So that is done only where it
    cannot get the subset rejected.
    """
    partitioner = plan.partitioner
    too_few = rows < partitioner.subsets * _FEWEST_RUNS * _RUN_LENGTH
    if too_few or may_reject_subsets(plan, settings):
        return plan
    return replace(plan, partitioner=replace(partitioner, run_length=_RUN_LENGTH))


def add_groups(
    partitioner: Partitioner,
    design: Design,
    profile: ColumnProfile,
    subset_rows: list[float],
    settings: Settings,
) -> Partitioner:
    """Give each new group of an update a subset of its own, or past the limit the smallest one."""
    group_rows = _rows_by_group(profile, partitioner.column) if partitioner.groups else None
    if group_rows is None:
        return partitioner
    most = _most_group_subsets(design, settings)
    new_groups = sorted(group_rows.keys() - set(partitioner.groups), key=level_order)
    rows, subsets = list(subset_rows), []
    for group in new_groups:
        if len(rows) < most:
            rows.append(0)
        subset = int(np.argmin(rows)) if rows[-1] else len(rows) - 1
        rows[subset] += group_rows[group]
        subsets.append(subset)
    return replace(
        partitioner,
        subsets=len(rows),
        groups=(*partitioner.groups, *new_groups),
        subset_of_group=(*partitioner.subset_of_group, *subsets),
    )


def _rows_by_group(profile: ColumnProfile, column: str | None) -> Counter[str] | None:
    """Count the rows of each value of a column, or of each file; None if they are too many."""
    if column is None:
        return profile.file_rows
    counts = profile.levels[column]
    if counts is None:
        return None
    return Counter({NO_GROUP if name is None else name: rows for name, rows in counts.items()})


def _subsets_within(design: Design, budget: int) -> int:
    """Return how many subsets' moments fit in so many bytes."""
    return max(budget // (8 * (design.width + 1) ** 2), 1)


def _most_without_shuffling_rows(design: Design) -> int:
    return max(_subsets_within(design, LIMITS.task_moment_bytes), LIMITS.task_moment_subsets)


def _most_group_subsets(design: Design, settings: Settings) -> int:
    if settings.subsets == "auto":
        return min(_most_without_shuffling_rows(design), _MOST_GROUP_SUBSETS)
    return settings.subsets


def _require_room(count: int, design: Design, rows: float) -> None:
    """Refuse more subsets than the driver can hold, or than the rows can fill."""
    limit = _subsets_within(design, LIMITS.driver_moment_bytes)
    if count > limit:
        raise DcbmsError(
            f"The moments of {count} subsets of {len(design.model_columns):,} columns would take"
            f" more than {LIMITS.driver_moment_bytes >> 30} GB on the driver. Set `subsets` to"
            f" {limit} or fewer."
        )
    if count > 1 and rows < FEWEST_ROWS * count:
        raise DcbmsError(
            f"About {counted(rows, 'complete row')} cannot fill {count} subsets, which need "
            f"{FEWEST_ROWS} each. Lower `subsets`, or leave it unset."
        )

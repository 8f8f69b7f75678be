"""Warnings about subsets that are far from the others."""

from collections.abc import Iterator

import numpy as np

from dcbms.errors import Serious
from dcbms.present.warnings.rows import LARGE_SHARE
from dcbms.result.tables import Inference, subset_groups
from dcbms.text import counted, listed

_BLAMED, _NAMED_ROWS = 1 / 3, 5  # a row's least share of its subset's squared residuals


def about_subsets(outcome: Inference) -> Iterator[str]:
    answer, partitioner = outcome.answer, outcome.scanned.plan.partitioner
    far, rows = answer.comparison.far, np.array([part.rows for part in outcome.moments])
    if far.any():
        groups = [
            name
            for names, bad in zip(subset_groups(partitioner), far, strict=True)
            if bad
            for name in names
        ]
        verb = "Rejected" if answer.rejected.any() else "The median outweighed"
        text = (
            f"{verb} {far.sum()} of {len(far)} subsets ({counted(rows[far].sum(), 'row')}) that are"
            " far from the others" + (f": {listed(groups, 20)}." if groups else ".")
        )
        large = rows[far].sum() > LARGE_SHARE * rows.sum()
        yield Serious(f"{text} Check their rows; `subsets` has the distances.") if large else text
        yield from _about_single_rows(outcome)
        if (
            partitioner.column
            and partitioner.column not in outcome.scanned.plan.design.table_columns
        ):
            yield Serious(
                f"{partitioner.column!r} splits the rows,"
                " so it is not a candidate term. If its groups"
                " really differ in level, name it in `features` beside '*'."
            )
    remedy = (
        "Check whether the groups really differ, and add the columns that explain it"
        if partitioner.grouped
        else (
            "Keep row_screen='auto', raise `subsets`, or use `split_by` if the damage comes in"
            " batches"
        )
    )
    screen = outcome.scanned.plan.screen
    inflated = (
        np.sqrt(answer.posterior.average.residual_variance)
        > 20 * screen.scale * screen.widest_group
    )
    if rows[far].sum() > rows.sum() / 3 or far.mean() > 1 / 3 or answer.comparison.disagree:
        yield Serious(
            "The robustness has probably failed: the subsets disagree far more than chance allows."
            f" {remedy}."
        )
    elif (
        inflated
        and outcome.settings.row_screen == "off"
        and outcome.residual > 400 * screen.scale**2 * rows.sum()
    ):
        yield Serious(
            "The robustness has probably failed: the noise is over 20 times that of a robust pilot "
            f"fit, so most subsets hold bad rows. {remedy}."
        )
    if partitioner.grouped and np.count_nonzero(rows) < 3:
        yield "`split_by` gives fewer than three groups, so none can be outvoted."
    silent = sum(
        vote.selection is None and part.rows > 0
        for vote, part in zip(outcome.votes, outcome.moments, strict=True)
    )
    if silent and outcome.settings.combine != "pooled":
        yield (
            f"{counted(silent, 'subset')} had too few rows to select a model, and no vote in the"
            " median."
        )
    if not answer.medians_converged:
        yield (
            "A geometric median reached its iteration limit before it settled, so it is"
            " approximate."
        )


def _about_single_rows(outcome: Inference) -> Iterator[str]:
    """Name the rows that the screen kept, and that alone make a random subset far."""
    comparison, plan = outcome.answer.comparison, outcome.scanned.plan
    blamed = [
        row
        for row in outcome.scanned.counts.farthest_kept
        if comparison.far[row.subset]
        and row.size * plan.screen.scale
        > np.sqrt(_BLAMED * outcome.moments[row.subset].rows) * comparison.sigma[row.subset]
    ]
    if not blamed:
        return
    names = [
        f"row {row.row}{f' of {row.file!r}' if row.file else ''}"
        f" ({plan.design.target.name!r} is {row.target:g})"
        for row in blamed[:_NAMED_ROWS]
    ]
    more = f", and {len(blamed) - len(names)} more" if len(blamed) > len(names) else ""
    subject = "One row makes its subset" if len(blamed) == 1 else "Single rows make their subsets"
    yield (
        f"{subject} far: {', '.join(names)}{more}, counting from 0. Mend or remove what is damage."
        " If such rows are real, set subsets=1 to use every row."
    )

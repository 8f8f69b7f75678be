"""Warnings about rows that were screened out."""

from collections.abc import Iterator

import numpy as np

from dcbms.errors import Serious
from dcbms.result.inference import Inference
from dcbms.text import by_column, counted, listed, percent

LARGE_SHARE = 0.05


def about_rows(outcome: Inference) -> Iterator[str]:
    counts, plan = outcome.scanned.counts, outcome.scanned.plan
    read, missing, screened = counts.totals
    if screened:
        why = (
            "with values too large to square"
            if outcome.settings.row_screen == "off"
            else "far from the rest"
        )
        why += ", or with a target that the family cannot have" * bool(plan.design.family)
        yield (
            f"Screened out {counted(screened, 'row')} ({percent(screened / read)}) {why}. "
            f"By column: {by_column(counts.causes)}."
        )
    if screened > LARGE_SHARE * (read - missing):
        yield Serious(
            f"The screen discarded a large share of the rows, {screened / (read - missing):.0%}."
            " Look at the worst of them"
            " (`discarded`): if they are damage, mend the source; if they are real, add the column"
            " that tells them apart, or set row_screen='off'."
        )
    elif (lost := counts.mostly_screened & (counts.complete_by_column > 1)).any():
        names = np.array(plan.design.scanned_names)[lost].tolist()
        yield Serious(
            f"Most rows of {listed(names)} were screened out. If they are real, set"
            " row_screen='off'."
        )

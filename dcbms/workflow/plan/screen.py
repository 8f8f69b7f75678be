"""The screen that the settings ask for, and the checks of it against a scan's counts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcbms.arrays import MAD_TO_SD, Ints
from dcbms.errors import Serious
from dcbms.passes.counts import RowCounts
from dcbms.passes.plan import ScanPlan
from dcbms.present.warnings.rows import LARGE_SHARE
from dcbms.settings import Settings
from dcbms.stats.block import HUGE, Block
from dcbms.stats.screen import tails
from dcbms.stats.screen.pilot import make_screen
from dcbms.stats.screen.robust_fit import Pilot
from dcbms.stats.screen.rule import Screen
from dcbms.stats.screen.updates import spread_over, with_drift, with_new_groups
from dcbms.text import listed


def screen_as_set(pilot: Pilot, settings: Settings) -> Screen:
    """The pilot's screen, with the cutoff that `row_screen` gives it."""
    screen = make_screen(pilot)
    if settings.row_screen == "auto":
        return screen
    if settings.row_screen == "off":
        bound = np.full(len(screen.high), HUGE)
        return replace(screen, cutoff=np.inf, low=-bound, high=bound)
    return replace(screen, cutoff=settings.row_screen)


def why_misled(plan: ScanPlan, expected_share: float, counts: RowCounts) -> str | None:
    """What shows that a pilot from a glimpse, which lost `expected_share`, was unlike the table."""
    read, missing, screened = counts.totals
    if not screened:
        return None
    lost = (
        counts.screened_by_column
        > np.maximum(0.25, 2.5 * screened / (read - missing)) * counts.complete_by_column
    )
    flags = plan.screen.sparse_columns  # a sentinel can hide a flag's few real rows among its own
    lost[flags] |= (
        counts.screened_by_column[flags]
        > 3 + 10 * screened / read * counts.complete_by_column[flags]
    )
    if (lost := lost | counts.mostly_screened).any():
        return f"the first had missed {plan.design.scanned_names[lost.argmax()]!r}"
    median = tails.EDGES[np.searchsorted(np.cumsum(counts.histogram), counts.histogram.sum() / 2)]
    if screened / (read - missing) > 2 * expected_share + 0.01 or median * MAD_TO_SD > 1.5:
        return "the first, from the starts of row groups, was unlike the table"
    return None


def better_cutoff(screen: Screen, counts: Ints) -> float | None:
    """A cutoff that keeps a real tail which was cut, or cuts damage which was kept and matters."""
    if screen.settled or not counts.any():
        return None
    used, edge = (
        int(np.searchsorted(tails.EDGES, screen.cutoff)),
        tails.damage_begins(counts, screen.lowest_cutoff),
    )
    squares = counts * tails.EDGES[:-1] ** 2
    cut_tail = counts[used:edge].any() and (edge is None or edge > used + 2)
    kept_damage = edge is not None and squares[edge:used].sum() > 0.05 * squares[:edge].sum()
    better = tails.cutoff(counts, screen.lowest_cutoff, 1)
    return better if (cut_tail or kept_damage) and better != screen.cutoff else None


def screen_for_update(screen: Screen, sample: Block, places: Ints) -> Screen:
    """A fit's screen, adapted to a sample of new rows in which its columns are at `places`."""
    screen = with_drift(spread_over(screen, places, sample), sample)
    return with_new_groups(screen, sample, ~np.isin(np.arange(sample.starts[-1]), places))


def update_losses(plan: ScanPlan, counts: RowCounts) -> Iterator[str]:
    """What to say if the screen discarded much of an update's rows, which `counts` are of."""
    read, missing, screened = counts.totals
    if screened > LARGE_SHARE * (read - missing):
        yield Serious(
            f"The screen discarded {screened / (read - missing):.0%} of the rows of"
            f" {listed(sorted(counts.files))}. If the table has really changed, fit it"
            " again."
        )
    if (lost := counts.mostly_screened).any():
        names = np.array(plan.design.scanned_names)[lost].tolist()
        yield Serious(
            f"The screen discarded most rows of {listed(names)} in {listed(sorted(counts.files))}."
            " If they are real, fit the table again."
        )

"""The screen that the settings ask for, and its checks against a scan's counts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcbms.arrays import MAD_TO_SD, Ints
from dcbms.notices import Notice
from dcbms.passes.counts import LARGE_SHARE, RowCounts
from dcbms.passes.plan import ScanPlan
from dcbms.settings import Settings
from dcbms.stats.block import HUGE, Block
from dcbms.stats.column_map import ColumnMap
from dcbms.stats.screen import tails
from dcbms.stats.screen.harm import TRIFLE, loss_from_wider_noise
from dcbms.stats.screen.pilot import make_screen
from dcbms.stats.screen.robust_fit import Pilot
from dcbms.stats.screen.rule import Screen
from dcbms.stats.screen.updates import (
    spread_over,
    with_drift,
    with_new_groups,
    with_real_far_values,
)
from dcbms.text import listed


def screen_from_settings(pilot: Pilot, settings: Settings) -> Screen:
    """Fit the screen to the pilot, and give it the cutoff that `row_screen` asks for."""
    if settings.classical and settings.row_screen != "off":
        pilot = replace(pilot, optional=())
    screen = make_screen(pilot)
    if settings.row_screen == "auto":
        return replace(screen, vouches=True)
    if settings.row_screen == "off":
        return switched_off(screen)
    return replace(screen, cutoff=settings.row_screen)


def switched_off(screen: Screen) -> Screen:
    """Return a screen that discards only the rows that no fit could use."""
    bound = np.full(len(screen.high), HUGE)
    return replace(screen, cutoff=np.inf, low=-bound, high=bound)


def misled_screen(plan: ScanPlan, counts: RowCounts) -> str | None:
    """Say so if a scan's counts show that the quick sample was unlike the table."""
    totals = counts.totals
    if not totals.screened:
        return None
    share = totals.screened / totals.complete
    screened, complete = counts.screened_by_column, counts.complete_by_column
    lost = counts.mostly_screened | (screened > max(0.25, 2.5 * share) * complete)
    sparse = plan.screen.sparse_columns  # a sentinel can hide their few real rows among its own
    lost[sparse] |= screened[sparse] > 3 + 10 * totals.screened / totals.read * complete[sparse]
    if lost.any():
        return f"the first had missed {plan.design.scanned_names[lost.argmax()]!r}"

    middle = np.searchsorted(np.cumsum(counts.histogram), counts.histogram.sum() / 2)
    residual_sd = tails.EDGES[middle] * MAD_TO_SD  # in units of the pilot's
    if share > 2 * plan.expected_screened_share + 0.01 or residual_sd > 1.5:
        return "the first, from the starts of row groups, was unlike the table"
    return None


def better_cutoff(screen: Screen, histogram: Ints) -> float | None:
    """Return a cutoff that keeps a real tail that was cut, or cuts harmful rows that were kept."""
    if screen.settled or not histogram.any():
        return None
    cut_at = int(np.searchsorted(tails.EDGES, screen.cutoff))
    damage_at = tails.damage_begins(histogram, screen.lowest_cutoff)
    if damage_at is None:
        return tails.reach(histogram, 1) if histogram[cut_at:].any() else None
    squares = histogram * tails.EDGES[:-1] ** 2
    widening = squares[:cut_at].sum() / squares[:damage_at].sum()
    kept_damage = loss_from_wider_noise(widening) > TRIFLE
    cut_a_tail = damage_at > cut_at + 2 and histogram[cut_at:damage_at].any()
    return float(tails.EDGES[damage_at]) if cut_a_tail or kept_damage else None


def screen_for_update(screen: Screen, sample: Block, column_map: ColumnMap) -> Screen:
    """Adapt a fit's screen to a sample of new rows, which may have more columns."""
    with np.errstate(over="ignore", invalid="ignore"):
        screen = with_drift(spread_over(screen, column_map, len(sample.numeric)), sample)
        if screen.vouches:
            screen = with_real_far_values(screen, sample)
        new_columns = ~np.isin(np.arange(column_map.columns), column_map.places)
        return with_new_groups(screen, sample, new_columns)


def update_screen_notices(plan: ScanPlan, counts: RowCounts) -> Iterator[Notice]:
    """Say so if the screen discarded much of an update's rows, which `counts` are of."""
    totals, files = counts.totals, listed(sorted(counts.files))
    if totals.screened > LARGE_SHARE * totals.complete:
        yield Notice(
            "update-screened-rows",
            f"The screen discarded {totals.screened / totals.complete:.0%} of the rows of {files}."
            " If the table has really changed, fit it again.",
            serious=True,
        )
    if counts.mostly_screened.any():
        names = np.array(plan.design.scanned_names)[counts.mostly_screened].tolist()
        yield Notice(
            "update-screened-levels",
            f"The screen discarded most rows of {listed(names)} in {files}. If they are real, fit"
            " the table again.",
            serious=True,
        )

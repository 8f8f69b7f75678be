"""The screen that the settings and the family ask for, and its checks against a scan's counts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcbms.arrays import MAD_TO_SD, Ints
from dcbms.notices import Notice
from dcbms.passes.counts import LARGE_SHARE, RowCounts
from dcbms.passes.plan import ScanPlan
from dcbms.settings import Settings
from dcbms.stats.block import HUGE, Block, LinearPredictor
from dcbms.stats.column_map import ColumnMap
from dcbms.stats.families import Family
from dcbms.stats.families.dispersion import NominalDispersion
from dcbms.stats.screen import tails
from dcbms.stats.screen.pilot import make_screen
from dcbms.stats.screen.robust_fit import Pilot
from dcbms.stats.screen.rule import Screen
from dcbms.stats.screen.updates import spread_over, with_drift, with_new_groups
from dcbms.terms.design import Design
from dcbms.text import listed

_CLEAR_GAIN = 5.0  # in log likelihood, which shows that far values of a feature are real


def screen_from_settings(pilot: Pilot, settings: Settings) -> Screen:
    """Fit the screen to the pilot, and give it the cutoff that `row_screen` asks for."""
    screen = make_screen(pilot)
    if settings.row_screen == "auto":
        return screen
    if settings.row_screen == "off":
        bound = np.full(len(screen.high), HUGE)
        return replace(screen, cutoff=np.inf, low=-bound, high=bound)
    return replace(screen, cutoff=settings.row_screen)


def without_bounds_on_curves(screen: Screen, design: Design) -> Screen:
    """Lift the bounds of a curve's columns, since those of its own variable judge the row."""
    low, high = screen.low.copy(), screen.high.copy()
    for term in design.scanned:
        if term.nonlinear and not term.categorical:
            low[design.span(term)] = -HUGE
            high[design.span(term)] = HUGE
    return replace(screen, low=low, high=high)


def with_counting_noise(screen: Screen, family: Family, pilot: Pilot, settings: Settings) -> Screen:
    """Raise the screen's scale to the noise that Poisson's law gives a typical count above zero.

    Where most such counts are 1 their own spread is nil, and every other event would look far. A
    rate is counted in events, of which the least weighted target of any row is taken to be one.
    """
    rows = family.observations(pilot.block, origin=0)
    events = (rows.response > 0) & ~pilot.block.too_large()
    if not events.any():
        return screen
    counted = NominalDispersion.of(family, rows, rows.offset).counted
    one_event = 1.0 if counted else (rows.prior_weights * rows.response)[events].min()
    noise = float(np.sqrt(one_event * np.median(rows.response[events])))
    if noise <= screen.scale:
        return screen
    screen = replace(screen, scale=noise)
    if settings.row_screen != "auto":
        return screen
    judged = pilot.uniform & ~screen.out_of_bounds(pilot.block) & ~pilot.block.too_large()
    block = pilot.block.take(judged & (pilot.block.target != screen.common))
    if not len(block):
        return screen
    sizes = screen.scaled_residuals(block)
    return replace(
        screen, cutoff=tails.cutoff_of(sizes, screen.lowest_cutoff, pilot.sampling_weight)
    )


def admit_real_far_values(
    screen: Screen, family: Family, pilot: Block, predictor: LinearPredictor, dispersion: float
) -> Screen:
    """Widen a feature's bound where the targets beyond it are much likelier with those values.

    They are compared with the same rows, had the feature been at its median.
    """
    low, high = screen.low.copy(), screen.high.copy()
    observations = family.observations(pilot, origin=0)
    eta = predictor.eta(pilot) + observations.offset
    usable = ~pilot.too_large()
    for column in np.flatnonzero(pilot.outside(low, high)[:, usable].any(axis=1)):
        values = pilot.numeric[column]
        with np.errstate(over="ignore", invalid="ignore"):
            gains = family.log_likelihoods(observations, eta)
            gains -= family.log_likelihoods(observations, eta - predictor.coef[column] * values)
        for bounds, beyond in (low, values < low[column]), (high, values > high[column]):
            if gains[beyond & usable].sum() > _CLEAR_GAIN * dispersion:
                far_values = values[beyond & usable]
                farthest = far_values[np.abs(far_values).argmax()]
                bounds[column] = np.clip(2 * farthest, -HUGE, HUGE)
    return replace(screen, low=low, high=high)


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
    """Return a cutoff that keeps a real tail that was cut, or cuts damage that was kept.

    Kept damage matters only if it adds a twentieth to the squared residuals.
    """
    if screen.settled or not histogram.any():
        return None
    cut_at = int(np.searchsorted(tails.EDGES, screen.cutoff))
    damage_at = tails.damage_begins(histogram, screen.lowest_cutoff)
    cut_a_tail = histogram[cut_at:damage_at].any() and (damage_at is None or damage_at > cut_at + 2)
    squares = histogram * tails.EDGES[:-1] ** 2
    kept_damage = (
        damage_at is not None and squares[damage_at:cut_at].sum() > 0.05 * squares[:damage_at].sum()
    )
    better = tails.cutoff(histogram, screen.lowest_cutoff, 1)
    return better if (cut_a_tail or kept_damage) and better != screen.cutoff else None


def screen_for_update(screen: Screen, sample: Block, column_map: ColumnMap) -> Screen:
    """Adapt a fit's screen to a sample of new rows, which may have more columns."""
    screen = with_drift(spread_over(screen, column_map.places, sample), sample)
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

"""Making the row screen from a pilot sample. It runs on the driver.

The steps are: choose among very many curves and interactions (`derived_terms`), try each feature's
far values (`far_values`), fit the other rows robustly (`robust_fit`, `trimmed`), learn how their
noise varies (`noise`), and try the rows that are far from that fit (`far_targets`).
"""

from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from dcbms.arrays import Bools
from dcbms.stats.column_map import ColumnMap
from dcbms.stats.screen import tails
from dcbms.stats.screen.derived_terms import needed_columns
from dcbms.stats.screen.far_targets import with_cutoff
from dcbms.stats.screen.far_values import Bounds, find_bounds, leverage_weights
from dcbms.stats.screen.noise import with_filled_values, with_group_scales, with_growth
from dcbms.stats.screen.robust_fit import Pilot, RobustFit, fit_robustly, flat_fit
from dcbms.stats.screen.rule import Screen
from dcbms.stats.screen.trimmed import trimmed_fit
from dcbms.stats.screen.updates import spread_over

_LOWEST_CUTOFF = 5.5  # robust standard deviations; normal noise passes it in 4 of 100 million rows
_LOWEST_VALLEY = 2.0  # for a refit, when damage may still be inflating the scale
_FALSE_ALARMS = 1e-3  # for each tail of a pilot with normal noise
_MAD_EFFICIENCY = 0.37
_REFITS = 3


def make_screen(pilot: Pilot) -> Screen:
    """Return the screen that this sample of a table calls for."""
    pilot = pilot.take(~pilot.block.too_large())
    with np.errstate(over="ignore", invalid="ignore"):  # damage can be near the largest float
        needed = needed_columns(pilot)
        if needed.all():
            return _fit_screen(pilot)
        screen = _fit_screen(pilot.with_numeric(needed))
    places = np.append(np.flatnonzero(needed), np.arange(len(needed), pilot.columns))
    spread = spread_over(screen, ColumnMap(places, pilot.columns), len(needed))
    return replace(spread, sparse_columns=places[screen.sparse_columns])


def _fit_screen(pilot: Pilot) -> Screen:
    """Make the screen from a fit of all the pilot's columns."""
    bounds = find_bounds(pilot)
    inside = pilot.take(~bounds.out_of_bounds(pilot.block))
    fit = fit_robustly(inside, flat_fit(inside), leverage_weights(inside), wary=True)
    # Bad leverage points bend that fit, and then hide. A trimmed one is used if it shows them.
    trimmed = trimmed_fit(inside, fit)
    if trimmed:
        screen, earned = with_cutoff(_refit(pilot, trimmed, bounds), pilot, bounds.wrong_unit)
        if earned:
            return screen
    return with_cutoff(_refit(pilot, fit, bounds), pilot, bounds.wrong_unit)[0]


def lowest_cutoff(rows: int, rank: int) -> float:
    """Return a size that normal noise seldom reaches, given how roughly few rows show a scale."""
    freedom = max(_MAD_EFFICIENCY * (rows - rank), 2)
    return max(float(-stdtrit(freedom, _FALSE_ALARMS / max(rows, 1))), _LOWEST_CUTOFF)


def _refit(pilot: Pilot, fit: RobustFit, bounds: Bounds) -> Screen:
    """Fit again without the rows behind a valley, and return a screen that has no cutoff yet.

    Rows with plausible far values always take part, since the fit has yet to reach them.
    """
    rows = ~bounds.out_of_bounds(pilot.block)
    kept = rows
    screen = _measure_noise(pilot, fit, bounds, rows, None)
    for refit in range(_REFITS):
        result = screen.apply(pilot.block)
        edge = tails.first_edge(result.sizes[result.judged & pilot.uniform], _LOWEST_VALLEY)
        near = rows & (result.sizes < edge)
        if (refit and (near == kept).all()) or not result.judged.any():
            break
        kept = near
        fit = fit_robustly(pilot.take(kept | (rows & bounds.plausible)), fit)
        screen = _measure_noise(pilot, fit, bounds, rows, kept)
    rank = pilot.rank if fit.predictor.coef.any() else 1
    return replace(screen, lowest_cutoff=lowest_cutoff(int((kept & pilot.uniform).sum()), rank))


def _measure_noise(
    pilot: Pilot, fit: RobustFit, bounds: Bounds, rows: Bools, unsuspected: Bools | None
) -> Screen:
    """Make a screen about a fit. Its noise grows as in the `unsuspected` rows, if known."""
    screen = Screen(
        family=fit.family,
        predictor=fit.predictor,
        scale=fit.scale,
        common=fit.common,
        cutoff=np.inf,
        lowest_cutoff=_LOWEST_CUTOFF,
        low=bounds.low,
        high=bounds.high,
        sparse_columns=pilot.sparse_columns,
        group_scale=np.ones(pilot.columns),
    )
    if unsuspected is not None:
        screen = with_growth(screen, pilot.block.take(unsuspected))
    screen = with_group_scales(screen, pilot.block, rows)
    if unsuspected is not None and pilot.filled:
        screen = with_filled_values(screen, pilot.block.take(unsuspected), pilot.filled)
    return screen

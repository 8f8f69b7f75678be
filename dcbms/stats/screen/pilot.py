"""Making the row screen from a pilot sample. Runs on the driver.

The steps are: bound each feature by its own tail (`bounds`), set a common value of the target aside
(`common_value`), fit the rest robustly (`robust_fit`, `trimmed`, `bends`), let in the far values
that are real (`far_values`), give real groups their own scales (`groups`, `populations`), and cut
where the residuals' own tail ends (`tails`).
"""

from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from dcbms.arrays import Bools
from dcbms.stats.screen import tails
from dcbms.stats.screen.bends import is_bend
from dcbms.stats.screen.bounds import Bounds
from dcbms.stats.screen.common_value import censoring_limit, common_value, is_real, two_valued_fit
from dcbms.stats.screen.far_values import damaged_within_bounds, widened
from dcbms.stats.screen.groups import with_group_scales, with_shared_values
from dcbms.stats.screen.robust_fit import Pilot, RobustFit, fit_robustly
from dcbms.stats.screen.rule import Screen
from dcbms.stats.screen.trimmed import trimmed_fit

_LOWEST_CUTOFF = 5.5  # robust standard deviations; normal noise passes it in 4 of 100 million rows
_FALSE_ALARMS = 1e-3  # for each tail of a pilot with normal noise
_MAD_EFFICIENCY = 0.37
_LOWEST_VALLEY = 2.0  # for a refit, when damage may still be inflating the scale
_REFITS = 3
_WIDENINGS = 2  # the far values that one lets in may vouch for farther ones


def make_screen(pilot: Pilot) -> Screen:
    """The screen that this sample of a table calls for."""
    usable = ~pilot.block.too_large()
    with np.errstate(over="ignore", invalid="ignore"):  # damage can be near the largest float
        return _screen(pilot if usable.all() else pilot.take(usable))


def _screen(pilot: Pilot) -> Screen:
    block, bounds, common = pilot.block, Bounds.of(pilot), common_value(pilot)
    rows = block.target != common
    if fit := two_valued_fit(pilot, common):
        common, fitted = np.nan, pilot.uniform
    else:
        real = not rows.all() and is_real(
            pilot, common, ~bounds.out_of_bounds(block), bounds.leverage_weights(block)
        )
        fit, fitted, bounds = _fit_and_bounds(pilot, bounds, rows)
        if not real:
            common = censoring_limit(block, fit, ~bounds.out_of_bounds(block))

    judged = ~bounds.out_of_bounds(block) & (block.target != common)
    least = lowest_cutoff(
        int((fitted & pilot.uniform).sum()), pilot.rank if fit.slopes.any() else 1
    )
    screen = _with_groups(pilot, fit, bounds, judged, least)
    if damaged_within_bounds(screen, block, judged):
        return replace(screen, cutoff=least, common=common, settled=True)
    cutoff = tails.cutoff_of(
        screen.scaled_residuals(block)[judged & pilot.uniform], least, pilot.sampling_weight
    )
    return replace(screen, cutoff=cutoff, common=common, settled=pilot.sampling_weight <= 1)


def lowest_cutoff(rows: int, rank: int) -> float:
    """A size that normal noise all but never reaches, given how roughly few rows show a scale."""
    freedom = max(_MAD_EFFICIENCY * (rows - rank), 2)
    return max(float(-stdtrit(freedom, _FALSE_ALARMS / max(rows, 1))), _LOWEST_CUTOFF)


def _fit_and_bounds(pilot: Pilot, bounds: Bounds, rows: Bools) -> tuple[RobustFit, Bools, Bounds]:
    """A fit that damage has not bent, the rows that it is of, and the widened bounds."""
    wild = far = bounds.out_of_bounds(pilot.block)
    fit = _unbent_fit(pilot, bounds, rows & ~far)
    fit, fitted = _refit(pilot, fit, bounds, rows & ~far, far)
    for _ in range(_WIDENINGS):
        bounds = widened(bounds, pilot, fit, fitted)
        wild, before = bounds.out_of_bounds(pilot.block), wild
        if (wild == before).all():
            break
        fit, fitted = _refit(pilot, fit, bounds, rows & ~wild, far)
    return fit, fitted, bounds


def _unbent_fit(pilot: Pilot, bounds: Bounds, rows: Bools) -> RobustFit:
    """The nearly L1 fit, unless a trimmed one is clearly better and shows damage that it hid."""
    block = pilot.block
    fit = fit_robustly(pilot, rows, bounds.leverage_weights(block))
    if (trimmed := trimmed_fit(pilot, rows, fit)) is None:
        return fit
    lost, residuals = _behind_a_valley(pilot, trimmed, bounds, rows), trimmed.residuals(block)
    columns = np.vstack([block.numeric, block.target - residuals])[:, rows]
    return trimmed if lost.any() and not is_bend(columns, residuals[rows], lost[rows]) else fit


def _refit(
    pilot: Pilot, fit: RobustFit, bounds: Bounds, rows: Bools, far: Bools
) -> tuple[RobustFit, Bools]:
    """Fit again without the rows behind a valley, which widen the scale; and say which are left.

    Rows with `far` values that were let in always stay, since the fit has yet to reach them.
    """
    kept = np.zeros(len(rows), bool)
    for _ in range(_REFITS):
        kept, before = rows & (far | ~_behind_a_valley(pilot, fit, bounds, rows)), kept
        if (kept == before).all():
            break
        fit = fit_robustly(pilot, kept, start=fit, far=far)
    return fit, kept


def _behind_a_valley(pilot: Pilot, fit: RobustFit, bounds: Bounds, rows: Bools) -> Bools:
    sizes = _with_groups(pilot, fit, bounds, rows, _LOWEST_VALLEY).scaled_residuals(pilot.block)
    return rows & (sizes >= tails.damage_edge(sizes[rows & pilot.uniform], _LOWEST_VALLEY))


def _with_groups(pilot: Pilot, fit: RobustFit, bounds: Bounds, rows: Bools, least: float) -> Screen:
    """A screen about this fit that has the scales of the groups among `rows`, and no cutoff yet."""
    screen = Screen(
        fit.intercept, fit.slopes, fit.scale, np.inf, least, bounds.low, bounds.high,
        pilot.sparse_columns,
        np.ones(pilot.columns), np.nan,
    )  # fmt: skip
    screen = with_group_scales(screen, pilot.block, rows)
    sizes = screen.scaled_residuals(pilot.block)
    lost = rows & (sizes >= tails.damage_edge(sizes[rows & pilot.uniform], least))
    return with_shared_values(screen, pilot.block, rows, lost, bounds.scale)

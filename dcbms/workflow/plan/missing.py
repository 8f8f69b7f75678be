"""What becomes of a row that lacks a feature: it is dropped, or kept with an indicator.

Dropping keeps the coefficients unbiased where values are missing at random, and filling keeps the
rows. So `missing="auto"` drops as long as that loses few of them, and their targets are like the
others'. It also drops rows that would drown the others in the noise of what they lack, and then
predicts such rows from the average.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dcbms.arrays import Bools
from dcbms.notices import Notice
from dcbms.passes.counts import RowCounts
from dcbms.passes.profile import ColumnProfile
from dcbms.settings import Settings
from dcbms.stats.covariance.sandwich import winsorise
from dcbms.stats.screen.far_values import leverage_weights
from dcbms.stats.screen.harm import CLEAR
from dcbms.stats.screen.robust_fit import fit_robustly, flat_fit
from dcbms.terms.bases import Variable
from dcbms.terms.columns import ColumnReader
from dcbms.terms.design import Design
from dcbms.terms.encoding import Encoded, encode
from dcbms.text import counted
from dcbms.workflow.plan.pilot import PilotSample

_TOLERATED_LOSS = 0.1  # the share of the rows with a target that `auto` drops rather than fill
_OVERLOOKED_LOSS = 0.01  # what a quick sample overlooked is worth a second scan from this share on
_MANY_UNDEFINED = 0.01
_FEWEST_GAPS = 10  # with fewer, the test's normal approximation fails
_SLIGHT_DIFFERENCE = 0.1  # in standard deviations of the targets' ranks
_BLUR = 3.0  # times the standard errors, which is like losing nine rows in ten
_BLUR_ROWS = 5000  # so large a factor shows in few rows
_ROWS_A_COLUMN = 10  # complete ones; with fewer, their residuals understate their noise
_DAMAGED_SHARE = 0.01  # of the residuals, which is winsorised so that a few rows cannot decide


def plan_missing_values(
    design: Design, profile: ColumnProfile, sample: PilotSample, settings: Settings
) -> tuple[Design, list[Notice]]:
    """Decide from the sample whether to fill missing values, and add indicators if so."""
    linear = design.without_curves()
    encoded = encode(linear, [sample.uniform])
    required = _required_names(design)
    has_target = ~encoded.incomplete(required)
    loss = float(encoded.incomplete()[has_target].mean()) if has_target.any() else 0.0
    notices = list(_undefined_logarithm_notices(linear, sample.uniform))

    rule = _missing_rule(settings)
    must_fill = rule == "flag" or (rule == "auto" and _gaps_tell(design, encoded))
    if not must_fill and loss <= _TOLERATED_LOSS:
        return design, notices
    if rule == "drop":
        missing = {
            name: rows[has_target] for name, rows in encoded.missing.items() if name not in required
        }
        return design, [*notices, _few_complete_rows_notice(missing)]

    filled = add_missing_indicators(replace(design, fills_missing=True), profile)
    gated = settings.max_discarded is not None or settings.min_rows is not None
    may_drop = not (must_fill or gated) and loss < 0.5
    if may_drop and _filling_blurs(filled.without_curves(), sample, encoded.incomplete()):
        return replace(design, averages_missing=True), notices
    return filled, notices


def _filling_blurs(filled: Design, sample: PilotSample, incomplete: Bools) -> bool:
    """Whether filled rows would make the slopes far less precise than the complete rows alone do.

    A filled row's noise includes the effect of what it lacks, which can dwarf the real noise. The
    slopes' variance goes as sum(w s^2) / sum(w)^2, for rows of information w and of size s.
    """
    rows = min(sample.uniform_rows, max(_BLUR_ROWS, 4 * _ROWS_A_COLUMN * filled.width))
    pilot, _, usable = replace(sample, rows=sample.rows[:rows], uniform_rows=rows).encode(filled)
    tame = ~pilot.block.too_large()
    pilot, incomplete = pilot.take(tame), incomplete[:rows][usable][tame]
    if np.count_nonzero(~incomplete) < _ROWS_A_COLUMN * filled.width or not incomplete.any():
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        fit = fit_robustly(pilot, flat_fit(pilot), leverage_weights(pilot))
        eta = fit.eta(pilot.block)
        squares, (_, weights) = fit.sizes(pilot.block, eta) ** 2, fit.linearised(pilot.block, eta)
        own, added = (
            weights[part] @ winsorise(squares[part], _DAMAGED_SHARE)
            for part in (~incomplete, incomplete)
        )
        with_them = (own + added) / weights.sum() ** 2
        without = own / weights[~incomplete].sum() ** 2
    return bool(with_them > _BLUR**2 * without)


def _gaps_tell(design: Design, encoded: Encoded) -> bool:
    """Whether the rows that lack some feature have clearly other targets, by Wilcoxon's test."""
    required = _required_names(design)
    rows = ~encoded.incomplete(required) & ~np.isnan(encoded.block.target)
    gaps = [lacking[rows] for name, lacking in encoded.missing.items() if name not in required]
    gaps = [lacking for lacking in gaps if _FEWEST_GAPS <= lacking.sum() < len(lacking)]
    if not gaps:
        return False
    observed = design.family.observations(encoded.block.take(rows), 0)
    rates = observed.response
    if not design.family.bounded:
        offset = observed.offset
        rates = rates - offset if design.family.quadratic else rates / np.exp(offset)
    ordered = np.sort(rates)
    ranks = (ordered.searchsorted(rates) + ordered.searchsorted(rates, "right")) / 2
    if not ranks.std():
        return False
    for lacking in gaps:
        difference = abs(ranks[lacking].mean() - ranks[~lacking].mean()) / ranks.std()
        error = np.sqrt(1 / lacking.sum() + 1 / (~lacking).sum())
        if difference > max(CLEAR * error, _SLIGHT_DIFFERENCE):
            return True
    return False


def add_missing_indicators(design: Design, profile: ColumnProfile) -> Design:
    """In a design that fills missing values, mark each feature in which the profile found any."""
    if not design.fills_missing:
        return design

    def extend(variable: Variable) -> Variable:
        if variable.missing_indicator or not profile.has_missing(variable):
            return variable
        return variable.with_missing_indicator(ColumnReader(profile.sample))

    return design.with_variables(map(extend, design.variables))


def overlooked_missing_values(design: Design, counts: RowCounts, settings: Settings) -> str | None:
    """Say so if a scan dropped rows that its plan would have kept, had the sample shown them."""
    if design.averages_missing:
        return None
    totals, required = counts.totals, _required_names(design)
    without_target = sum(counts.missing[name] for name in required)
    tolerated = {
        "flag": 0,
        "auto": _OVERLOOKED_LOSS if design.fills_missing else _TOLERATED_LOSS,
        "drop": 1,
    }[_missing_rule(settings)]
    if totals.missing - without_target <= tolerated * max(totals.read - without_target, 0):
        return None
    worst = next(name for name, _ in counts.missing.most_common() if name not in required)
    return f"the first had missed gaps in {worst!r}"


def _missing_rule(settings: Settings) -> str:
    return "drop" if settings.missing == "auto" and settings.classical else settings.missing


def _required_names(design: Design) -> set[str]:
    """Name what no row can do without: the target, its weight and size, and its clusters."""
    return {*(variable.name for variable in design.roles), *design.clusters}


def _few_complete_rows_notice(missing: dict[str, Bools]) -> Notice:
    """Name the features with the most missing values, as far as it takes to keep most rows."""
    names = sorted(missing, key=lambda name: missing[name].sum())
    # The share of the rows that is lost with the first one, two, ... of these features.
    losses = np.logical_or.accumulate([missing[name] for name in names]).mean(axis=1)
    affordable = int(np.searchsorted(losses, _TOLERATED_LOSS, "right"))
    kept_share = 1 - losses[affordable - 1] if affordable else 1
    worst = names[affordable:][::-1]
    remedy = (
        f"exclude={worst!r}" if len(worst) <= 12 else f"Excluding {counted(len(worst), 'column')}"
    )
    return Notice(
        "few-complete-rows",
        f"Only about {1 - losses[-1]:.0%} of the rows with a target are complete, and they may not"
        f" be like the others. {remedy} would keep {kept_share:.0%} of them, and missing='flag'"
        " all.",
        serious=True,
    )


def _undefined_logarithm_notices(design: Design, sample: pa.RecordBatch) -> Iterator[Notice]:
    reader = ColumnReader(sample)
    for variable in (design.target, *design.variables):
        if variable.function != "log":
            continue
        share = np.mean(replace(variable, function=None).read(reader) <= 0)
        if share <= _MANY_UNDEFINED:
            continue
        text = (
            f"{variable.column!r} is zero or less in about {share:.0%} of the rows, where"
            f" {variable.name!r} has no value."
        )
        if variable is design.target:
            text += (
                " Without those rows every prediction is too high. log1p takes zeros, and so do"
                " family='poisson' and family='tweedie'."
            )
        else:
            text += " log1p takes zeros."
        yield Notice("undefined-logarithm", text, serious=variable is design.target)

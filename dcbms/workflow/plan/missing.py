"""What becomes of missing values: which features are flagged, and what dropping costs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcbms.arrays import Bools
from dcbms.errors import Serious
from dcbms.passes.counts import RowCounts
from dcbms.passes.profile import ColumnProfile
from dcbms.settings import Settings
from dcbms.terms.design import Design
from dcbms.terms.variable import Values, Variable
from dcbms.text import counted
from dcbms.workflow.plan.features import with_variables

TOLERATED_LOSS = 0.1
"""The share of the rows with a target that `missing="auto"` drops rather than fill any gap."""

_STRAY_LOSS = 0.01  # gaps that a glimpse missed are worth a second scan from this share on
_MANY_UNDEFINED = 0.01


def _mode(settings: Settings) -> str:
    return "drop" if settings.missing == "auto" and settings.classical else settings.missing


def should_fill(
    design: Design, found: ColumnProfile, drawn: int, settings: Settings, notes: list[str]
) -> bool:
    """Whether to fill and flag the features' gaps, and not to drop their rows.

    The first `drawn` rows of the survey's sample are a random one.
    """
    encoded = design.encode([found.sample[:drawn]], np.zeros(len(design.scanned_names) + 1))
    required = {*(variable.name for variable in design.roles), *design.clusters}
    usable = ~encoded.incomplete(required)
    gaps = {name: rows[usable] for name, rows in encoded.missing.items() if name not in required}
    loss = float(encoded.incomplete()[usable].mean()) if usable.any() else 0.0
    notes += _undefined_logarithms(design, found, drawn)
    if _mode(settings) == "flag" or (_mode(settings) == "auto" and loss > TOLERATED_LOSS):
        return True
    if loss > TOLERATED_LOSS:
        notes.append(_how_to_win_rows_back(gaps))
    return False


def with_flags(design: Design, found: ColumnProfile) -> Design:
    """In a design that fills gaps, flag each feature in which a survey found any."""

    def flagged(variable: Variable) -> Variable:
        if variable.flagged or not design.fills_gaps or not found.has_gaps(variable):
            return variable
        if variable.categorical:
            return replace(variable, flagged=True)
        values = Values(found.sample)(variable)
        values = values[np.isfinite(values)]
        fill = float(np.quantile(values, 0.5, method="lower")) if len(values) else 0.0
        return replace(variable, flagged=True, fill=fill)

    return with_variables(design, {v.name: flagged(v) for v in design.variables})


def missed_gaps(design: Design, counts: RowCounts, settings: Settings) -> str | None:
    """What shows that a pilot from a glimpse missed gaps which should have been flagged."""
    read, missing, _ = counts.totals
    required = {*(variable.name for variable in design.roles), *design.clusters}
    unusable = sum(counts.missing[name] for name in required)
    limits = {"flag": 0, "auto": _STRAY_LOSS if design.fills_gaps else TOLERATED_LOSS, "drop": 1}
    if missing - unusable <= limits[_mode(settings)] * max(read - unusable, 0):
        return None
    worst = next(name for name, _ in counts.missing.most_common() if name not in required)
    return f"the first had missed gaps in {worst!r}"


def _how_to_win_rows_back(gaps: dict[str, Bools]) -> str:
    """Names the features with the most gaps, as far as it takes to keep most rows."""
    names = sorted(gaps, key=lambda name: gaps[name].sum())
    losses = np.logical_or.accumulate([gaps[name] for name in names]).mean(axis=1)
    kept = int(np.searchsorted(losses, TOLERATED_LOSS, "right"))
    out = names[kept:][::-1]
    remedy = f"exclude={out!r}" if len(out) <= 12 else f"Excluding {counted(len(out), 'column')}"
    return Serious(
        f"Only about {1 - losses[-1]:.0%} of the rows with a target are complete, and they may not"
        f" be like the others. {remedy} would keep {1 - (losses[kept - 1] if kept else 0):.0%} of"
        " them, and missing='flag' all."
    )


def _undefined_logarithms(design: Design, found: ColumnProfile, drawn: int) -> Iterator[str]:
    values = Values(found.sample[:drawn])
    for variable in (design.target, *design.variables):
        if variable.function == "log" and not variable.curve:
            share = np.mean(values(replace(variable, function=None)) <= 0)
            if share > _MANY_UNDEFINED:
                yield (
                    f"{variable.name!r} is missing in about {share:.0%} of the rows, where"
                    f" {variable.column!r} is zero or less. log1p takes zeros."
                )

"""What kind of target a fit has: its family, and its two outcomes or its usual size."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dcbms.errors import DcbmsError, Serious
from dcbms.passes.profile import ColumnProfile
from dcbms.settings import Settings
from dcbms.stats.families.base import FAMILIES, Binomial, Family
from dcbms.terms.design import Design
from dcbms.terms.labels import level_order
from dcbms.terms.variable import Values, Variable, kind_of
from dcbms.text import counted, listed, nearest, percent
from dcbms.workflow.plan.term_names import TermNames

_MOST_IMPOSSIBLE = 0.05  # a larger share of impossible values means that the family is wrong


def family_and_target(
    names: TermNames, settings: Settings
) -> tuple[Family | None, Variable, Variable | None]:
    """The family (None for the normal one), the target, and its trials or exposure.

    A yes-or-no target is a categorical until a survey has found its two values.
    """
    name = settings.target
    kind = kind_of(names.field(name, "target").type) if name in names.fields else None
    family = "binomial" if settings.family == "auto" and kind == "text" else settings.family
    if family not in FAMILIES:
        if settings.positive is not None:
            raise DcbmsError("The settings conflict: `positive` needs family='binomial'.")
        return None, names.target(name), None
    if family == "binomial" and not settings.trials:
        names.require_levels(name, "target")
        return FAMILIES[family], Variable(name, name, levels=(), kind=kind), None
    if name not in names.fields and names.target(name).function:
        raise DcbmsError(f"A {family} fit has a logarithm of its own, so `target` takes none.")
    setting = "trials" if settings.trials else "exposure"
    size = getattr(settings, setting)
    return FAMILIES[family], names.number(name, "target"), size and names.number(size, setting)


def with_target_settled(
    design: Design, found: ColumnProfile, drawn: int, settings: Settings, notes: list[str]
) -> Design:
    """With a yes-or-no target's outcomes, or the usual trials or exposure, from a survey."""
    sample = found.sample[:drawn]
    if design.family is None:
        notes += _yes_or_no_hint(design.target, found, settings)
        return design
    if design.target.categorical:
        outcomes = _outcomes(design.target, found, settings)
        return replace(design, target=replace(design.target, levels=None, outcomes=outcomes))
    counts = Values(sample)(design.target)
    sizes = Values(sample)(design.size) if design.size else np.ones(len(counts))
    known = np.isfinite(counts) & np.isfinite(sizes) & (sizes > 0)
    impossible = counts[known & ~design.family.possible(counts, sizes)]
    if len(impossible) > _MOST_IMPOSSIBLE * known.sum():
        limit = " up to the trials" * isinstance(design.family, Binomial)
        raise DcbmsError(
            f"A {design.family.name} target holds whole numbers from 0{limit}, but"
            f" {percent(len(impossible) / known.sum())} of {design.target.name!r} are not, such as"
            f" {impossible[0]:g}. Give the counts and not a rate, or use family='gaussian'."
        )
    if design.size and known.any():
        return replace(design, size=replace(design.size, fill=float(np.median(sizes[known]))))
    return design


def _outcomes(target: Variable, found: ColumnProfile, settings: Settings) -> tuple[str, str]:
    """The value that is not the event, and the one that is."""
    seen = found.levels[target.name]
    counts = target.new_levels(seen or Counter())
    pair = [level for level, _ in counts.most_common(2)]
    pair = ["0", "1"] if {"0", "1"} <= counts.keys() else sorted(pair, key=level_order)
    strays = counts.total() - sum(counts[level] for level in pair)
    if len(counts) == 1:
        raise DcbmsError(
            f"The target {target.name!r} is constant (always {pair[0]!r}), so there is nothing to"
            " explain."
        )
    if seen is None or strays > _MOST_IMPOSSIBLE * counts.total():
        values = "very many values" if seen is None else counted(len(counts), "value")
        raise DcbmsError(
            f"`target` must be a numeric column, but {target.name!r} holds text with {values}. Text"
            " with just two is a yes-or-no target."
            if settings.family == "auto"
            else f"A binomial target has two values, but {target.name!r} has {values}."
            " For counts of successes, set `trials`."
        )
    if settings.positive is None:
        return pair[0], pair[1]
    place = replace(target, levels=tuple(pair)).places(pa.array([settings.positive]))[0].as_py()
    if place is None:
        raise DcbmsError(
            f"`positive` is {settings.positive!r}, but the values of {target.name!r} are"
            f" {listed(pair)}.{nearest(settings.positive, pair)}"
        )
    return pair[1 - place], pair[place]


def _yes_or_no_hint(target: Variable, found: ColumnProfile, settings: Settings) -> Iterator[str]:
    if settings.family == "auto" and found.ranges.get(target.name) == (0, 1):
        values = Values(found.sample)(target)
        if not ((values > 0) & (values < 1)).any():
            yield Serious(
                f"{target.name!r} is always 0 or 1, and a straight line may predict outside that."
                " family='binomial' gives probabilities."
            )

"""The target of a fit: its family, and its two outcomes or its usual size."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dcbms.errors import DcbmsError
from dcbms.notices import Notice
from dcbms.passes.profile import ColumnProfile
from dcbms.settings import Settings
from dcbms.stats.families import Family, choose_family, is_automatic
from dcbms.terms.bases import Binary, Categorical, Variable
from dcbms.terms.columns import ColumnReader, kind_of
from dcbms.terms.design import Design
from dcbms.terms.labels import level_order
from dcbms.text import counted, listed, nearest, percent
from dcbms.workflow.plan.term_names import TermNames

_MOST_IMPOSSIBLE = 0.05  # a larger share of impossible values means that the family is wrong


def resolve_target(
    names: TermNames, settings: Settings
) -> tuple[Family, Variable, Variable | None]:
    """Return the family, the target, and its trials or exposure, from the schema alone.

    A yes-or-no target is a categorical until a profile has found its two values.
    """
    name = settings.target
    kind = kind_of(names.field(name, "target").type) if name in names.fields else None
    family = choose_family(settings.family, text_target=kind == "text")
    require_suitable_settings(family, settings)
    if family.takes_labels and not settings.trials:
        names.require_levels(name, "target")
        return family, Categorical(name, name, kind=kind), None
    target = names.target(name)
    if target.function and not family.takes_logged_target:
        raise DcbmsError(f"A {family.name} fit has a logarithm of its own, so `target` takes none.")
    for setting in "trials", "exposure":
        if getattr(settings, setting):
            return family, target, names.number(getattr(settings, setting), setting)
    return family, target, None


def require_suitable_settings(family: Family, settings: Settings) -> None:
    """Hold a family that `auto` chose to the same table of refused pairs as one that was named."""
    settings.changed({"family": family.name})


def settle_target(
    design: Design, profile: ColumnProfile, sample: pa.RecordBatch, settings: Settings
) -> Design:
    """Find a yes-or-no target's outcomes; or check a numeric one, and find its usual size."""
    target, family = design.target, design.family
    if isinstance(target, Categorical):
        outcomes = _find_outcomes(target, profile, settings)
        binary = Binary(target.name, target.column, kind=target.kind, outcomes=outcomes)
        return replace(design, target=binary)

    reader = ColumnReader(sample)
    values = target.read(reader)
    sizes = design.size.read(reader) if design.size else np.ones(len(values))
    known = np.isfinite(values) & np.isfinite(sizes) & (sizes > 0)
    impossible = values[known & ~family.in_support(values, sizes)]
    if len(impossible) > _MOST_IMPOSSIBLE * known.sum():
        raise DcbmsError(
            f"A {family.name} target holds {family.wording.support}, but"
            f" {percent(len(impossible) / known.sum())} of {target.name!r} are not, such as"
            f" {impossible[0]:g}. Give the counts and not a rate, or use family='gaussian'."
        )
    if design.size and known.any():
        return replace(design, usual_size=float(np.median(sizes[known])))
    return design


def _find_outcomes(
    target: Categorical, profile: ColumnProfile, settings: Settings
) -> tuple[str, str]:
    """Return the value that is not the event, and then the one that is."""
    values = profile.levels[target.name]
    counts = target.new_levels(values or Counter())
    if {"0", "1"} <= counts.keys():
        pair = ["0", "1"]
    else:
        pair = sorted((level for level, _ in counts.most_common(2)), key=level_order)
    if len(counts) == 1:
        raise DcbmsError(
            f"The target {target.name!r} is constant (always {pair[0]!r}), so there is nothing to"
            " explain."
        )
    strays = counts.total() - sum(counts[level] for level in pair)
    if values is None or strays > _MOST_IMPOSSIBLE * counts.total():
        found = "very many values" if values is None else counted(len(counts), "value")
        if is_automatic(settings.family):
            raise DcbmsError(
                f"`target` must be a numeric column, but {target.name!r} holds text with {found}."
                " Text with just two is a yes-or-no target."
            )
        raise DcbmsError(
            f"A binomial target has two values, but {target.name!r} has {found}."
            " For counts of successes, set `trials`."
        )

    first, second = pair
    if settings.positive is None:
        return first, second
    event = replace(target, levels=(first, second)).level_named(settings.positive)
    if event is None:
        raise DcbmsError(
            f"`positive` is {settings.positive!r}, but the values of {target.name!r} are"
            f" {listed(pair)}.{nearest(settings.positive, pair)}"
        )
    return (first, second) if event == second else (second, first)


def target_notices(
    target: Variable, profile: ColumnProfile, settings: Settings
) -> Iterator[Notice]:
    """Point out a target of zeros and ones that `auto` takes for an amount."""
    if not is_automatic(settings.family) or profile.ranges.get(target.name) != (0, 1):
        return
    values = target.read(ColumnReader(profile.sample))
    if not ((values > 0) & (values < 1)).any():
        yield Notice(
            "binary-target",
            f"{target.name!r} is always 0 or 1, and a straight line may predict outside that."
            " family='binomial' gives probabilities.",
            serious=True,
        )

"""The target of a fit: its family, and the values that it may have."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dcbms.errors import DcbmsError
from dcbms.limits import LIMITS
from dcbms.notices import Notice
from dcbms.passes.profile import ColumnProfile
from dcbms.settings import Settings
from dcbms.stats.families import Family, choose_family, is_automatic
from dcbms.terms.bases import Binary, Categorical, Numeric, Variable
from dcbms.terms.columns import ColumnReader, kind_of
from dcbms.terms.design import Design
from dcbms.terms.labels import as_number
from dcbms.text import percent
from dcbms.workflow.plan.outcomes import MOST_IMPOSSIBLE, about_other_labels, settle_outcomes
from dcbms.workflow.plan.term_names import TermNames


def resolve_target(
    names: TermNames, settings: Settings
) -> tuple[Family, Variable, Variable | None]:
    """Return the family, the target, and its trials or exposure, from the schema alone.

    A yes-or-no target is a categorical until a profile has found its two values.
    """
    name = settings.target
    kind = kind_of(names.field(name, "target").type) if name in names.fields else None
    family = choose_family(settings.family, settings.tweedie_power, text_target=kind == "text")
    require_suitable_settings(family, settings)
    if family.takes_labels and not settings.trials:
        names.require_levels(name, "target")
        return family, Categorical(name, name, kind=kind), None
    target = names.number_or_logarithm(name, "target")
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
) -> tuple[Design, list[Notice]]:
    """Find a yes-or-no target's outcomes; or check the values of a numeric one."""
    target, reader = design.target, ColumnReader(sample)
    if isinstance(target, Categorical):
        if settings.positive is not None or not _holds_shares(target, profile):
            binary, notices = settle_outcomes(target, profile, settings)
            return replace(design, target=binary), notices
        design = replace(design, target=Numeric(target.name, target.column, kind=target.kind))

    return design, list(_about_impossible_values(design, reader, refuse=True))


def about_new_targets(design: Design, profile: ColumnProfile) -> list[Notice]:
    """Name the targets in an update's profile that the fit cannot take."""
    target = design.target
    if not isinstance(target, Binary):
        return list(_about_impossible_values(design, ColumnReader(profile.sample), refuse=False))
    values = profile.levels[target.name]
    if values is None:
        raise DcbmsError(
            f"The target {target.name!r} is yes or no in the fit, and has more than"
            f" {LIMITS.counted_levels:,} different values in the new rows."
        )
    return list(about_other_labels(target, values))


def _holds_shares(target: Categorical, profile: ColumnProfile) -> bool:
    """Whether it is numbers from 0 to 1, of which some lie between the two, and not two labels."""
    if target.kind != "number":
        return False
    values = Numeric(target.name, target.column).read(ColumnReader(profile.sample))
    counts = profile.levels[target.name]
    if counts is not None:  # of all rows, so that even the rarest fraction is seen
        levels = [as_number(label) for label in counts if label is not None]
        if len(levels) <= 2 or not any(0 < (level or 0) < 1 for level in levels):
            return False
    return bool(np.mean((values < 0) | (values > 1)) <= MOST_IMPOSSIBLE)


def _about_impossible_values(
    design: Design, sample: ColumnReader, *, refuse: bool
) -> Iterator[Notice]:
    """Say so if sampled targets are outside the family's support, or `refuse` if too many are.

    Rare events are a small share of the rows, so they are also counted among the values above zero.
    """
    target, family = design.target, design.family
    values = target.read(sample)
    sizes = design.size.read(sample) if design.size else np.ones(len(values))
    known = np.isfinite(values) & np.isfinite(sizes) & (sizes > 0)
    values, impossible = values[known], ~family.in_support(values[known], sizes[known])
    if not impossible.any():
        return
    text = (
        f"A {family.name} target holds {family.wording.support}, but"
        f" {percent(impossible.mean())} of {target.name!r} are not, such as"
        f" {values[impossible][0]:g}."
    )
    # Values that would do as shares, unlike a sentinel, may well be the events.
    as_shares = impossible & (values > 0) & (values < 1)
    too_many = impossible.mean() > MOST_IMPOSSIBLE
    if refuse and (too_many or as_shares.sum() > MOST_IMPOSSIBLE * (values > 0).sum()):
        raise DcbmsError(f"{text} {family.wording.remedy}")
    # Zeros are seldom damage, and without them every mean is too high.
    serious = too_many or as_shares.any() or (impossible & (values == 0)).any()
    text += f" Those rows are screened out. {family.wording.remedy}"
    yield Notice("impossible-targets", text, bool(serious))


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

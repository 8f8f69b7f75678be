"""The levels of categoricals: which are listed, which are pooled, and which is the baseline."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace

from dcbms.arrays import Ints
from dcbms.errors import DcbmsError
from dcbms.limits import LIMITS
from dcbms.notices import Notice
from dcbms.passes.profile import ColumnProfile
from dcbms.settings import Settings
from dcbms.terms.bases import OTHER_LEVEL, Categorical, Variable
from dcbms.terms.design import Design, Term
from dcbms.terms.labels import level_order, words_among
from dcbms.text import counted, listed, nearest


def add_levels(
    design: Design, profile: ColumnProfile, settings: Settings, declared: Collection[str] = ()
) -> tuple[Design, list[Notice]]:
    """Add the profile's levels to those that the design has, and pool the rarest past the limit.

    `declared` are the columns that the table itself marks as categorical.
    """
    variables: list[Variable] = []
    notices: list[Notice] = []
    for variable in design.variables:
        if not isinstance(variable, Categorical) or variable.pooled:
            variables.append(variable)
            continue
        values = profile.levels[variable.name]
        if values is None:
            raise DcbmsError(
                f"Column {variable.name!r} has more than {LIMITS.counted_levels:,} different"
                " values."
            )
        extended, pooled = _extend(variable, variable.new_levels(values), settings)
        variables.append(extended)
        if pooled:
            text = (
                f"Pooled the {counted(len(pooled), 'rarest level')} of {variable.name!r} "
                f"({counted(pooled.total(), 'row')}) as {OTHER_LEVEL!r}. "
                "A higher `max_levels` keeps them apart."
            )
            notices.append(Notice("pooled-levels", text))
        intended = variable.column in (*settings.categorical, *declared)
        if variable.kind == "text" and not (variable.levels or intended or words_among(values)):
            text = (
                f"Column {variable.name!r} is numbers stored as text, and is taken as categorical."
            )
            notices.append(Notice("numbers-as-text", text))
        notices += _case_notices(extended)
    return design.with_variables(variables), notices


def _extend(
    variable: Categorical, new_rows: Counter[str], settings: Settings
) -> tuple[Categorical, Counter[str]]:
    """Add new levels to a variable. Return it, and the rows of any that had to be pooled."""
    room = settings.max_levels - len(variable.levels)
    if len(new_rows) <= room:
        levels = sorted({*variable.levels, *new_rows}, key=level_order)
        return replace(variable, levels=tuple(levels)), Counter()

    baseline = settings.baseline.get(variable.name)
    ranked = sorted(new_rows, key=lambda level: (level != baseline, -new_rows[level], level))
    kept = max(room - 1, 0)  # the pool is a level too
    levels = sorted({*variable.levels, *ranked[:kept]} - {OTHER_LEVEL}, key=level_order)
    pooled = Counter({level: new_rows[level] for level in ranked[kept:]})
    return replace(variable, levels=(*levels, OTHER_LEVEL), pooled=True), pooled


def _case_notices(variable: Categorical) -> Iterator[Notice]:
    spellings: dict[str, list[str]] = {}
    for level in variable.levels[:-1] if variable.pooled else variable.levels:
        spellings.setdefault(level.casefold(), []).append(level)
    # Single letters often differ in case on purpose.
    alike = [levels for folded, levels in spellings.items() if len(levels) > 1 and len(folded) > 1]
    if alike:
        yield Notice(
            "levels-differ-in-case",
            f"{variable.name!r} has levels that differ only in case, such as {listed(alike[0])},"
            " and they are kept apart. If they mean the same, spell them alike.",
        )


def choose_baselines(design: Design, settings: Settings, rows: Ints | None = None) -> Design:
    """Give each categorical the user's baseline, or else its first level.

    With the `rows` of each scanned column, it is the first level that has any.
    """
    named = _named_baselines(design, settings)

    def with_baseline(variable: Variable) -> Variable:
        if not isinstance(variable, Categorical):
            return variable
        first = 0
        if rows is not None:
            start = design.starts[variable.name]
            first = int((rows[start : start + len(variable.levels)] > 0).argmax())
        return replace(variable, baseline=named.get(variable.name, variable.levels[first]))

    with_baselines = design.with_variables(map(with_baseline, design.variables))
    return with_baselines if settings.intercept else _first_categorical_in_full(with_baselines)


def _named_baselines(design: Design, settings: Settings) -> dict[str, str]:
    """Find the level that the setting `baseline` names for each variable."""
    categoricals = {each.name: each for each in design.variables if isinstance(each, Categorical)}
    baselines = {}
    for name, label in settings.baseline.items():
        if name not in categoricals:
            raise DcbmsError(
                f"`baseline` names {name!r}, which is not a categorical"
                f" feature.{nearest(name, categoricals)}"
            )
        level = categoricals[name].level_named(label)
        if level is None:
            raise DcbmsError(
                f"`baseline` names {label!r}, which is not a level of"
                f" {name!r}.{nearest(label, categoricals[name].levels)}"
            )
        baselines[name] = level
    return baselines


def _first_categorical_in_full(design: Design) -> Design:
    """Give the first categorical a column for every level, as R does without an intercept."""
    for term in design.terms:
        variable = term.variables[0]
        if term.is_main_effect and isinstance(variable, Categorical):
            full = Term((replace(variable, baseline=None),))
            scanned = [full if each is term else each for each in design.scanned]
            return replace(design, scanned=tuple(scanned))
    return design

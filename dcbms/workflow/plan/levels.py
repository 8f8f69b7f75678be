"""The levels of categoricals: which columns have too many, which are pooled, and the baselines."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dcbms.arrays import Ints
from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.io.csv.dates import is_iso_time
from dcbms.limits import LIMITS
from dcbms.passes.profile import ColumnProfile
from dcbms.settings import Settings
from dcbms.terms.design import Design, Term
from dcbms.terms.labels import level_order
from dcbms.terms.variable import OTHER, Variable
from dcbms.text import counted, listed, nearest
from dcbms.workflow.plan.features import Candidates, with_variables

_ID_NAME = re.compile(
    r"(?i:(.*[_ .-])?(id|key|uuid)|index|row(names?|_?num(ber)?)?)|.*[a-z](Id|ID)"
)


def without_identifiers(
    candidates: Candidates, found: ColumnProfile, settings: Settings, whole: bool
) -> Candidates:
    """Leave out IDs and free text. `whole` says that the findings cover every row."""
    kept, notes = {}, list(candidates.notes)
    for variable in candidates.design.variables:
        if variable.categorical and variable.column not in settings.categorical:
            _refuse_stray_words(variable, found.levels[variable.name] or Counter())
        if not (why := _identifies(variable, found, whole)):
            kept[variable.name] = variable
        elif variable.name not in candidates.named and variable.column not in settings.categorical:
            notes.append(f"Left out {variable.name!r}, which looks like an ID or free text: {why}.")
        elif variable.categorical:
            raise DcbmsError(
                f"Column {variable.name!r} cannot be a categorical feature: {why}, like an ID or"
                " free text. Leave it out, or group its values first."
            )
        else:
            kept[variable.name] = variable
    if not kept:
        raise DcbmsError(" ".join(["The table has no column that can be a feature.", *notes]))
    return replace(candidates, design=with_variables(candidates.design, kept), notes=notes)


def with_dates(candidates: Candidates, found: ColumnProfile, settings: Settings) -> Candidates:
    """Take text that holds only ISO dates as times, as a CSV file's would be."""
    variables = {}
    for variable in candidates.design.variables:
        variables[variable.name] = variable
        asked = variable.column in settings.categorical or variable.name in settings.baseline
        if not variable.categorical or variable.kind != "text":
            continue
        seen = found.levels[variable.line.name] or found.sample[variable.column].to_pylist()
        text = [value.strip() for value in seen if value and value.strip()]
        if text and not asked and all(map(is_iso_time, text)):
            variables[variable.name] = replace(variable, levels=None, kind="time")
        elif variable.curve:
            raise DcbmsError(f"{variable.name!r} needs numbers, and {variable.column!r} is text.")
    return replace(candidates, design=with_variables(candidates.design, variables))


def _identifies(variable: Variable, found: ColumnProfile, whole: bool) -> str | None:
    if not variable.categorical:
        if variable.element or variable.kind == "time" or not _ID_NAME.fullmatch(variable.name):
            return None
        values = arrow_types.numbers(found.sample.column(variable.column))
        unique = len(np.unique(values)) == len(values) and (values == np.round(values)).all()
        return "every row has a whole number of its own" if unique else None
    counts = found.levels[variable.name]
    if counts is None:
        return f"it has more than {LIMITS.counted_levels:,} different values"
    distinct, rows = len(counts) - (None in counts), counts.total() - counts[None]
    if distinct == rows >= 5 or (distinct > 20 and distinct > (0.5 if whole else 0.9) * rows):
        why = f"it has {distinct:,} different values in {rows:,} rows{'' if whole else ' sampled'}"
        numbers = not _numeric_share(counts)[1]
        return why + (" (numbers held as text: cast them, if they are amounts)" if numbers else "")
    return None


def _numeric_share(counts: Counter[str | None]) -> tuple[float, list[str]]:
    words = [level for level in counts if level is not None and level_order(level)[0]]
    rows = counts.total() - counts[None]
    return 1 - sum(counts[word] for word in words) / max(rows, 1), words


def _refuse_stray_words(variable: Variable, counts: Counter[str | None]) -> None:
    share, words = _numeric_share(counts)
    if words and share >= 0.5 and len(words) <= max(len(counts) / 10, 1):
        raise DcbmsError(
            f"Column {variable.name!r} holds numbers and also {words[0]!r}. Turn such values into "
            "nulls and the column into numbers, or list it under `categorical` or `exclude`."
        )


def _case_note(name: str, levels: Collection[str]) -> Iterator[str]:
    spellings: dict[str, list[str]] = {}
    for level in levels:
        spellings.setdefault(level.casefold(), []).append(level)
    # Single letters and short codes often differ in case on purpose.
    if alike := [each for key, each in spellings.items() if len(each) > 1 and len(key) > 1]:
        yield (
            f"{name!r} has levels that differ only in case, such as {listed(alike[0])}, and they"
            " are kept apart. If they mean the same, spell them alike."
        )


def with_levels(
    design: Design,
    found: ColumnProfile,
    settings: Settings,
    notes: list[str],
    declared: Collection[str] = (),
) -> Design:
    """Add the levels found to those that the design has, and pool the rarest past the limit.

    `declared` are the columns that the table itself marks as categorical.
    """
    variables = {}
    for variable in design.variables:
        variables[variable.name] = variable
        if variable.levels is None or variable.pooled:
            continue
        if (seen := found.levels[variable.name]) is None:
            raise DcbmsError(
                f"Column {variable.name!r} has more than"
                f" {LIMITS.counted_levels:,} different values."
            )
        counts = variable.new_levels(seen)
        new = sorted(counts, key=lambda level: (-counts[level], level))
        room = settings.max_levels - len(variable.levels)
        pooled = len(new) > room
        if pooled:
            new.sort(key=lambda level: level != settings.baseline.get(variable.name))
            new, rare = new[: max(room - 1, 0)], new[max(room - 1, 0) :]
            notes.append(
                f"Pooled the {counted(len(rare), 'rarest level')} of {variable.name!r} "
                f"({counted(sum(counts[level] for level in rare), 'row')}) as {OTHER!r}. "
                "A higher `max_levels` keeps them apart."
            )
        if (
            not variable.levels
            and variable.kind == "text"
            and variable.column not in (*settings.categorical, *declared)
            and not _numeric_share(seen)[1]
        ):
            notes.append(
                f"Column {variable.name!r} is numbers stored as text, and is taken as categorical."
            )
        levels = sorted(
            {*variable.levels, *new} - ({OTHER} if pooled else set()),
            key=level_order,
        )
        notes += _case_note(variable.name, levels)
        variables[variable.name] = replace(
            variable, levels=(*levels, *[OTHER] * pooled), pooled=pooled
        )
    return with_variables(design, variables)


def with_baselines(design: Design, settings: Settings, rows: Ints | None = None) -> Design:
    """A baseline is the user's, or the first level that has any `rows` (by scanned column)."""
    categoricals = {v.name: v for v in design.variables if v.levels is not None}
    asked: dict[str, str] = {}
    for name, level in settings.baseline.items():
        if name not in categoricals:
            raise DcbmsError(
                f"`baseline` names {name!r}, which is not a categorical"
                f" feature.{nearest(name, categoricals)}"
            )
        levels = categoricals[name].levels or ()
        if (place := categoricals[name].places(pa.array([level]))[0].as_py()) is None:
            raise DcbmsError(
                f"`baseline` names {level!r}, which is not a level of"
                f" {name!r}.{nearest(level, levels)}"
            )
        asked[name] = levels[place]

    def baseline(variable: Variable) -> str | None:
        levels = variable.levels or ()
        first = (
            0
            if rows is None
            else int((rows[design.starts[variable.name] :][: len(levels)] > 0).argmax())
        )
        return asked.get(variable.name, levels[first])

    chosen = {name: replace(v, baseline=baseline(v)) for name, v in categoricals.items()}
    design = with_variables(design, {v.name: v for v in design.variables} | chosen)
    return design if settings.intercept else replace(design, scanned=tuple(_first_in_full(design)))


def _first_in_full(design: Design) -> Iterator[Term]:
    """Without an intercept, the first categorical has a column for every level, as in R."""
    first = next((t for t in design.terms if t.categorical and len(t.variables) == 1), None)
    for term in design.scanned:
        yield Term((replace(term.variables[0], baseline=None),)) if term is first else term

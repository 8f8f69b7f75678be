"""Profiling a table, and the features that the profile rules out: empty ones, IDs and free text.

A small table is profiled whole. A large one first gets a quick sample, from the starts of some row
groups. Where that cannot settle a question, `PoorSampleError` sends the planner back to all rows.
"""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dcbms.engine.base import QuickSample, Table
from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.io.csv.codes import are_codes
from dcbms.io.csv.values import is_iso_time
from dcbms.limits import LIMITS
from dcbms.notices import Notice
from dcbms.passes.profile import ColumnProfile, ProfilePass
from dcbms.progress import log
from dcbms.settings import Settings
from dcbms.stats.regression import FEWEST_ROWS
from dcbms.terms.bases import Categorical, Nonlinear, Numeric, Variable
from dcbms.terms.design import Design
from dcbms.terms.labels import as_number, words_among
from dcbms.text import counted, listed
from dcbms.workflow.plan.factors import (
    ID_NAME,
    list_levels,
    require_suitable_terms,
    with_default_factors,
)
from dcbms.workflow.plan.features import Candidates

EMPTY_TABLE = "The table is empty: it has no rows, or none that meet `where`."

_ID_NAME = re.compile(rf"{ID_NAME}|(?i:index|row(names?|_?num(ber)?)?)")


class PoorSampleError(Exception):
    """A quick sample has too little in it to plan from."""


def is_small(table: Table, columns: int) -> bool:
    """Whether reading so many columns of every row is cheap, or no dearer than counting them."""
    rows = table.count()
    if rows is None:
        return True
    return rows <= LIMITS.small_table_rows and rows * columns <= LIMITS.small_table_cells


def pilot_size(design: Design) -> int:
    """Return the number of rows in the uniform part of a profile's sample."""
    affordable = LIMITS.pilot_cells // len(design.variables)
    return int(np.clip(affordable, LIMITS.fewest_pilot_rows, LIMITS.pilot_rows))


def profile_table(
    table: Table, design: Design, split_column: str | None, seed: int, *, quick: bool = False
) -> ColumnProfile:
    """Count the levels of the design's categoricals, and draw the pilot sample."""
    size, rows = pilot_size(design), table.count()
    threshold = 1.0
    if rows and not quick:
        # With a margin of six standard deviations, the lowest keys are all but surely below this.
        threshold = min((size + 6 * size**0.5) / rows, 1.0)
    job = ProfilePass(
        numbers=_numbers_among([*design.roles, *design.variables]),
        categoricals=_categoricals_of(design, split_column),
        sample_rows=size,
        seed=seed,
        threshold=threshold,
        other_columns=tuple(design.scan_columns),
    )
    [profile] = table.run(job, QuickSample(size, seed) if quick else None)
    if not profile.rows:
        raise PoorSampleError if quick else DcbmsError(EMPTY_TABLE)
    return profile


def profile_candidates(
    table: Table, candidates: Candidates, settings: Settings, *, quick: bool
) -> tuple[Candidates, ColumnProfile]:
    """Profile the table, and keep the candidates that can be features.

    The profile's levels are those of all rows, even if its sample is a quick one.
    """
    split_column = candidates.split_column
    profile = profile_table(table, candidates.design, split_column, settings.seed, quick=quick)
    candidates = _without_empty(table, candidates, profile, settings, quick=quick)
    candidates = replace(candidates, design=_with_dates(candidates.design, profile, settings))
    require_suitable_terms(candidates.design)
    sample, rows = profile.sample[: pilot_size(candidates.design)], table.count() or profile.rows
    candidates = _with_factors(candidates, profile, sample, rows, settings)
    candidates = _without_identifiers(candidates, profile, settings, sampled=quick)

    categoricals = _categoricals_of(candidates.design, split_column)
    if quick and (settings.split_by or categoricals):
        log.info("Listing levels")
        # A pass must read some column, even if it only counts each file's rows.
        other_columns = () if categoricals else (candidates.design.target.column,)
        job = ProfilePass((), categoricals, 0, settings.seed, other_columns=other_columns)
        [whole] = table.run(job)
        profile = replace(profile, levels=whole.levels, file_rows=whole.file_rows)
        candidates = _with_factors(candidates, profile, sample, rows, settings)
        candidates = _without_identifiers(candidates, profile, settings, sampled=False)
    design, left_out = list_levels(table, candidates.design, settings)
    return _with_variables(candidates, design.variables, left_out), profile


def _with_factors(
    candidates: Candidates,
    profile: ColumnProfile,
    sample: pa.RecordBatch,
    rows: int,
    settings: Settings,
) -> Candidates:
    """Choose the factors, once no text that should be numbers can be among them."""
    for variable in _categoricals_among(candidates.design.variables):
        counts = profile.levels[variable.name]
        if counts and variable.column not in settings.categorical:
            _refuse_stray_words(variable, counts)
    design = with_default_factors(candidates.design, profile, sample, rows, settings)
    return replace(candidates, design=design)


def too_few_rows_error(usable: float, rows: float, missing: dict[str, int]) -> DcbmsError:
    """Make the error for a table without enough usable rows. `missing` counts rows by variable."""
    text = (
        f"Only {usable:,.0f} of {counted(rows, 'row')} can be used, and a fit needs {FEWEST_ROWS}."
    )
    if missing:
        worst = ", ".join(f"{name!r} in {n:,}" for name, n in Counter(missing).most_common(5))
        text += (
            f" Values are missing from {worst}: leave such columns out with `exclude`, or set"
            " missing='flag'."
        )
    return DcbmsError(text)


def _numbers_among(variables: Iterable[Variable]) -> tuple[Numeric, ...]:
    return tuple(variable for variable in variables if isinstance(variable, Numeric))


def _categoricals_among(variables: Iterable[Variable]) -> tuple[Categorical, ...]:
    return tuple(variable for variable in variables if isinstance(variable, Categorical))


def _categoricals_of(design: Design, split_column: str | None) -> tuple[Categorical, ...]:
    """List the variables whose levels are counted, which include the groups of `split_by`."""
    by_name = {each.name: each for each in _categoricals_among([*design.roles, *design.variables])}
    if split_column:
        by_name[split_column] = Categorical(split_column, split_column)
    return tuple(by_name.values())


def _without_empty(
    table: Table, candidates: Candidates, profile: ColumnProfile, settings: Settings, *, quick: bool
) -> Candidates:
    """Leave out features that are always null. Refuse a target that there is nothing to say of."""
    design, target = candidates.design, candidates.design.target
    empty = [each for each in (*design.roles, *design.variables) if profile.is_empty(each)]
    low, high = profile.ranges.get(target.name, (0, 1))
    constant = low == high and (settings.intercept or low == 0)
    if not empty and not constant:
        return candidates
    if quick:  # make sure, by reading only those columns of every row
        doubtful = [*empty, target]
        job = ProfilePass(_numbers_among(doubtful), _categoricals_among(doubtful), 1, settings.seed)
        [whole] = table.run(job)
        varies = constant and whole.ranges[target.name] != (low, high)
        if varies or not all(map(whole.is_empty, empty)):
            raise PoorSampleError

    if profile.rows < FEWEST_ROWS:
        raise too_few_rows_error(profile.rows, profile.rows, {})
    if constant:
        raise DcbmsError(
            f"The target {target.name!r} is constant (always {low:g}), so there is nothing to"
            " explain."
        )
    for variable in empty:
        if variable in design.roles or variable.name in candidates.named:
            advice = "" if variable in design.roles else " Leave it out of `features`."
            what = "has no value in any row" if variable.function else "is always null"
            raise DcbmsError(f"Column {variable.name!r} {what}, so no row is complete.{advice}")
    names = listed(variable.name for variable in empty)
    notice = Notice("empty-columns", f"Left out {names}: always null.")
    design = design.with_variables(each for each in design.variables if each not in empty)
    return replace(candidates, design=design, notices=(*candidates.notices, notice))


def _with_dates(design: Design, profile: ColumnProfile, settings: Settings) -> Design:
    """Take text that holds only ISO dates as times, as a CSV file's would be."""

    def convert(variable: Variable) -> Variable:
        text = variable.base
        if not isinstance(text, Categorical) or text.kind != "text":
            return variable
        wanted_as_levels = text.column in settings.categorical or variable.name in settings.baseline
        values = profile.levels[text.name] or profile.sample[text.column].to_pylist()
        filled = [value.strip() for value in values if value and value.strip()]
        holds_dates = bool(filled) and not wanted_as_levels and all(map(is_iso_time, filled))
        time = Numeric(text.name, text.column, kind="time")
        if not isinstance(variable, Nonlinear):
            return time if holds_dates else variable
        if not holds_dates:
            raise DcbmsError(f"{variable.name!r} needs numbers, and {variable.column!r} is text.")
        return Nonlinear.of(time, variable.name, variable.curve)

    return design.with_variables(map(convert, design.variables))


def _without_identifiers(
    candidates: Candidates, profile: ColumnProfile, settings: Settings, *, sampled: bool
) -> Candidates:
    """Leave out IDs and free text. `sampled` says that the levels were counted in a sample."""
    kept, notices = [], []
    for variable in candidates.design.variables:
        declared = variable.column in settings.categorical
        if variable.by_level:
            why = None
        elif variable.categorical:
            why = _why_too_many_levels(profile.levels[variable.name], sampled=sampled)
        else:
            why = _why_a_numeric_id(variable, profile)

        if why and not declared and variable.name not in candidates.named:
            text = f"Left out {variable.name!r}, which looks like an ID or free text: {why}."
            notices.append(Notice("identifier-column", text))
        elif why and variable.categorical:
            raise DcbmsError(
                f"Column {variable.name!r} cannot be a categorical feature: {why}, like an ID or"
                " free text. Leave it out, or group its values first."
            )
        else:
            kept.append(variable)
    return _with_variables(candidates, kept, notices)


def _with_variables(candidates: Candidates, kept: list[Variable], why: list[Notice]) -> Candidates:
    """Keep only some variables, with the notices that say `why` the others are left out."""
    notices = [*candidates.notices, *why]
    if not kept:
        reasons = [notice.text for notice in notices]
        raise DcbmsError(" ".join(["The table has no column that can be a feature.", *reasons]))
    design = candidates.design.with_variables(kept)
    return replace(candidates, design=design, notices=tuple(notices))


def _why_a_numeric_id(variable: Variable, profile: ColumnProfile) -> str | None:
    if variable.element or variable.kind == "time" or not _ID_NAME.fullmatch(variable.name):
        return None
    values = arrow_types.numbers(profile.sample.column(variable.column))
    if len(np.unique(values)) == len(values) and (values == np.round(values)).all():
        return "every row has a whole number of its own"
    return None


def _why_too_many_levels(counts: Counter[str | None] | None, *, sampled: bool) -> str | None:
    if counts is None:
        return f"it has more than {LIMITS.counted_levels:,} different values"
    distinct = len(counts.keys() - {None})
    rows = counts.total() - counts[None]
    # Values repeat less in a sample than in the table, so there it takes a larger share.
    mostly_distinct = distinct > 20 and distinct > (0.9 if sampled else 0.5) * rows
    if not (mostly_distinct or distinct == rows >= 5):
        return None
    why = f"it has {distinct:,} different values in {rows:,} rows"
    if sampled:
        why += " sampled"
    if not words_among(counts):
        why += " (numbers held as text: cast them, if they are amounts)"
    return why


def _refuse_stray_words(variable: Variable, counts: Counter[str | None]) -> None:
    """Refuse text that is numbers but for a few words, such as "n/a", unless it holds codes."""
    words = words_among(counts)
    spelled = (as_number(label) for label in counts if label is not None)
    numbers = [number for number in spelled if number is not None]
    mostly_numbers = 2 * sum(counts[word] for word in words) <= counts.total() - counts[None]
    if (
        words
        and mostly_numbers
        and len(words) <= max(len(counts) / 10, 1)
        and not are_codes(numbers, words, counts.total())
    ):
        raise DcbmsError(
            f"Column {variable.name!r} holds numbers and also {words[0]!r}. Turn such values into "
            "nulls and the column into numbers, or list it under `categorical` or `exclude`."
        )

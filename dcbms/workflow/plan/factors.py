"""Which columns are factors, and the list of each one's levels.

The columns of `shrink` and `absorb` are. Unless `shrink` is given, so are whole numbers that repeat
under a name like an ID, and categoricals with more levels than can have columns. A `max_levels` of
the user's own asks for their rare levels to be pooled instead.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
import pyarrow as pa

from dcbms.arrays import Bools, Ints
from dcbms.engine.base import Table
from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.limits import LIMITS
from dcbms.notices import Notice
from dcbms.passes.level_lists import DistinctValues, LevelListPass
from dcbms.passes.profile import ColumnProfile
from dcbms.progress import log
from dcbms.settings import Settings
from dcbms.stats.block import Block
from dcbms.stats.levels.sums import TermSums
from dcbms.terms.bases import Categorical, Numeric, Variable
from dcbms.terms.design import Design, Term
from dcbms.terms.factors import Factor
from dcbms.terms.labels import labels

ID_NAME = r"(?i:(.*[_ .-])?(id|key|uuid))|.*[a-z](Id|ID)"

# Such as `userid` and `SCHOOLID`, but no ordinary word that ends like them.
_RUN_TOGETHER_ID = (
    r"(?i:(?!.*(aid|oid|acid|valid|grid|humid|lipid|quid|fluid|solid|covid|hybrid|rapid)$)"
    r".*[a-z]{2}id)"
)

_CLEARLY = 1.25  # the margin for the error of an estimate from the pilot

MANY_LEVELS = 10
"""With fewer, a spread is only roughly known, and is learnt unasked only as a last resort."""


def may_shrink_unasked(design: Design, variable: Variable, settings: Settings) -> bool:
    """Whether the settings leave it to the fit, and ask nothing that needs a variable's columns."""
    if settings.shrink is not None or settings.classical or variable.element:
        return False
    priors = [each for each in (settings.beta0, settings.sigma0) if isinstance(each, dict)]
    named = [*settings.baseline, *(name.partition("[")[0] for each in priors for name in each)]
    terms = [term for term in design.scanned if variable.name in term.base.key]
    return variable.name not in named and all(_suits_a_factor(term, variable) for term in terms)


def _suits_a_factor(term: Term, variable: Variable) -> bool:
    """Whether a term is the variable alone, or its product with one plain number."""
    others = [each for each in term.variables if each.name != variable.name]
    alone = len(others) == len(term.variables) - 1 and len(others) <= 1
    return alone and all(isinstance(each, Numeric) for each in others)


def require_suitable_terms(design: Design) -> None:
    """Refuse an interaction that a factor cannot have."""
    for factor in design.factors:
        for term in design.scanned:
            if factor.name in term.key and not _suits_a_factor(term, factor):
                raise DcbmsError(
                    f"{term.name!r} cannot be a term, since {factor.name!r} is"
                    f" {'absorbed' if factor.absorbed else 'shrunken'}. That can be multiplied only"
                    " by one number, which gives each level a slope. For the cells of two"
                    " categoricals, add a column that joins them."
                )


def with_default_factors(
    design: Design, profile: ColumnProfile, sample: pa.RecordBatch, rows: int, settings: Settings
) -> Design:
    """Turn IDs and large categoricals into factors. `sample` is uniform, of so many `rows`."""
    for variable in sorted(design.variables, key=lambda each: -_counted_levels(each, profile)):
        if variable.by_level or variable.function or variable.nonlinear:
            continue
        if variable.categorical:
            levels, counts = _counted_levels(variable, profile), profile.levels[variable.name]
            too_wide = _width(design, profile, settings) > LIMITS.columns
            pools = settings.max_levels != Settings.model_fields["max_levels"].default
            too_many = levels > settings.max_levels and not pools
            wanted = levels >= MANY_LEVELS and (too_many or too_wide)
            if wanted and counts is not None and counts.total() == rows:
                wanted = 2 * levels <= rows - counts[None]
            elif wanted:
                wanted = _may_repeat(sample.column(variable.column), rows)
        else:
            wanted = _is_a_repeated_id(variable, sample, rows)
        if wanted and may_shrink_unasked(design, variable, settings):
            factor = Factor(variable.name, variable.column, kind=variable.kind)
            design = design.with_changed([factor])
    return design


def _counted_levels(variable: Variable, profile: ColumnProfile) -> int:
    if not isinstance(variable, Categorical):
        return 0
    counts = profile.levels[variable.name]
    return LIMITS.levels if counts is None else len(counts) - (None in counts)


def _width(design: Design, profile: ColumnProfile, settings: Settings) -> int:
    """Count the columns that the main effects will have."""
    levels = (_counted_levels(each, profile) for each in design.variables if not each.by_level)
    return sum(min(max(count, 1), settings.max_levels) for count in levels)


def is_named_like_an_id(name: str) -> bool:
    """Whether a column's name says that its values are labels."""
    return bool(re.fullmatch(f"{ID_NAME}|{_RUN_TOGETHER_ID}", name))


def _is_a_repeated_id(variable: Variable, sample: pa.RecordBatch, rows: int) -> bool:
    if variable.kind != "number" or not is_named_like_an_id(variable.name) or variable.element:
        return False
    column = sample.column(variable.column)
    values = arrow_types.numbers(column)
    values = values[~np.isnan(values)]
    many = len(np.unique(values)) >= MANY_LEVELS
    return bool(many and (values == np.round(values)).all() and _may_repeat(column, rows))


def _may_repeat(sample: pa.Array, rows: int) -> bool:
    """Whether a table of so many rows may have two for each level, going by a sample."""
    codes, _ = labels(sample.drop_null())
    with_a_level = rows * len(codes) / len(sample)
    margin = _CLEARLY**2 if len(sample) < rows else 1  # the list of its levels will tell exactly
    return _fewest_distinct(codes, with_a_level) <= margin * min(with_a_level / 2, LIMITS.levels)


def has_too_many_pairs(pilot: Block, uniform: Bools, rows: float) -> bool:
    """Whether so many rows clearly have more pairs of levels than can be held.

    A scan would find that out as well, but only once each task had filled its memory with them.
    """
    pairs = (
        first.codes[uniform] * np.int64(second.width) + second.codes[uniform]
        for first, second in combinations(pilot.factors.values(), 2)
    )
    return sum(_fewest_distinct(own, rows) for own in pairs) > _CLEARLY * LIMITS.level_pairs


def _fewest_distinct(sample: Ints, rows: float) -> float:
    """Estimate a lower bound on the distinct values in so many rows, as Chao (1984) does."""
    _, counts = np.unique(sample, return_counts=True)
    once, twice = np.count_nonzero(counts == 1), np.count_nonzero(counts == 2)
    if not once or rows <= len(sample):
        return len(counts)
    unseen = once**2 / (2 * twice + 1)
    return float(len(counts) - unseen * np.expm1(-once / unseen * (rows / len(sample) - 1)))


def list_levels(table: Table, design: Design, settings: Settings) -> tuple[Design, list[Notice]]:
    """List a first fit's factors' levels. One that the fit chose goes if they do not repeat."""
    asked = {*(settings.shrink or ()), *settings.absorb}
    variables, notices = {each.name: each for each in design.variables}, []
    for factor, found in _distinct_values(table, design):
        keeps_nulls = _keeps_nulls(factor, settings)
        listed = _extended(factor, found)
        variables[factor.name] = replace(listed, missing_indicator=keeps_nulls and found.nulls > 0)
        levels = len(listed.levels)
        why = f"it has {levels:,} different values in {found.rows:,} rows"
        if found.too_many:
            why = f"it has more than {LIMITS.levels:,} different values, which is the limit"
        if factor.name in asked and (found.too_many or levels < 2 or levels == found.rows):
            verb = "absorbed" if factor.absorbed else "shrunken"
            raise DcbmsError(f"{factor.name!r} cannot be {verb}: {why}. Its levels must repeat.")
        if factor.name not in asked and (found.too_many or 2 * levels > found.rows):
            del variables[factor.name]
            text = f"Left out {factor.name!r}, which looks like an ID or free text: {why}."
            notices.append(Notice("identifier-column", text))
    return design.with_variables(variables.values()), notices


def add_new_levels(table: Table, design: Design, settings: Settings) -> Design:
    """Add the levels of an update's rows to a fit's factors."""
    extended = []
    for factor, found in _distinct_values(table, design):
        has_nulls = found.nulls > 0 and _keeps_nulls(factor, settings)
        flagged = replace(factor, missing_indicator=factor.missing_indicator or has_nulls)
        extended.append(_extended(flagged, found))
        if found.too_many or extended[-1].size > LIMITS.levels:
            raise DcbmsError(
                f"{factor.name!r} has more than {LIMITS.levels:,} levels, which is the limit. Fit"
                " the table again without it."
            )
    return design.with_changed(extended)


def _keeps_nulls(factor: Factor, settings: Settings) -> bool:
    """Whether the rows without a level are one more. Absorbed ones must share a real level."""
    by_default = settings.missing == "auto" and not (settings.classical or factor.absorbed)
    return by_default or settings.missing == "flag"


def _distinct_values(table: Table, design: Design) -> Iterator[tuple[Factor, DistinctValues]]:
    if design.factors:
        log.info("Listing the levels of %s", ", ".join(repr(each.name) for each in design.factors))
        found = table.run(LevelListPass(tuple(factor.column for factor in design.factors)))
        yield from zip(design.factors, found, strict=True)


def _extended(factor: Factor, found: DistinctValues) -> Factor:
    return replace(factor, levels=factor.levels.extended(found.parts[0])) if found.parts else factor


def within_limits(design: Design, settings: Settings) -> tuple[Design, list[Notice]]:
    """Leave out the largest factors that the fit chose, until the sums by level can be held."""
    asked, notices = {*(settings.shrink or ()), *settings.absorb, *settings.always}, []
    while sum(design.summed_levels.values()) * (design.width + TermSums.EXTRA) > LIMITS.level_cells:
        largest = max(design.factors, key=lambda each: (each.name not in asked, each.size))
        why = (
            f"its {largest.size:,} levels each need a sum for {design.width:,} other columns, and"
            f" the limit is {LIMITS.level_cells:,} sums. Name fewer `features`, or name the other"
            " categoricals in `shrink` too."
        )
        if largest.name in asked:
            raise DcbmsError(f"{largest.name!r} cannot be fitted: {why}")
        notices.append(Notice("too-many-levels", f"Left out {largest.name!r}: {why}", serious=True))
        design = design.with_variables(each for each in design.variables if each is not largest)
    return design, notices

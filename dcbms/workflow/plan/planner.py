"""The plan of a scan, from a survey of the table."""

from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.engine.base import QuickSample, Table
from dcbms.errors import DcbmsError
from dcbms.io.source import CATEGORICAL
from dcbms.limits import LIMITS
from dcbms.passes.plan import ScanPlan
from dcbms.passes.profile import ColumnProfile, ProfilePass
from dcbms.progress import log
from dcbms.settings import Settings
from dcbms.stats.block import HUGE, Block
from dcbms.stats.centring import Centring
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.regression import FEWEST_ROWS
from dcbms.stats.screen.robust_fit import Pilot
from dcbms.stats.screen.rule import Screen
from dcbms.terms.design import Design
from dcbms.terms.variable import Variable
from dcbms.text import counted, listed
from dcbms.workflow.fit.irls import started
from dcbms.workflow.plan import levels, missing, splines
from dcbms.workflow.plan.features import Candidates, with_variables
from dcbms.workflow.plan.screen import screen_as_set
from dcbms.workflow.plan.subsets import make_partitioner
from dcbms.workflow.plan.target import with_target_settled
from dcbms.workflow.plan.term_names import require_width


@dataclass(frozen=True)
class Planned:
    """A plan, and what is needed to check it after the scan."""

    plan: ScanPlan
    notes: list[str]
    thorough: bool  # the pilot was drawn from every row, not from a glimpse
    expected_share: float  # of complete rows that the screen discards, going by the pilot
    complete_rows: int  # likewise


def pilot_rows(design: Design) -> int:
    return int(
        np.clip(
            LIMITS.pilot_cells // len(design.variables), LIMITS.fewest_pilot_rows, LIMITS.pilot_rows
        )
    )


def survey(
    table: Table, design: Design, split: str | None, seed: int, *, quick_sample: bool = False
) -> ColumnProfile:
    """The levels of the design's categoricals, and a pilot sample."""
    numbers = [v for v in _used(design) if not v.categorical and not v.curve]
    categoricals, size, rows = _categoricals(design, split), pilot_rows(design), table.count()
    # A margin of six standard deviations: the lowest keys are all but surely below this share.
    share = 1.0 if quick_sample or not rows else min((size + 6 * size**0.5) / rows, 1.0)
    job = ProfilePass(tuple(numbers), categoricals, size, seed, share, tuple(design.scan_columns))
    [found] = table.run(job, QuickSample(size, seed) if quick_sample else None)
    if not found.rows and not quick_sample:
        raise DcbmsError("The table is empty: it has no rows, or none that meet `where`.")
    return found


def _used(design: Design) -> list[Variable]:
    return [*design.roles, *design.variables]


def _categoricals(design: Design, split: str | None) -> tuple[Variable, ...]:
    grouping = {split: Variable(split, split, levels=())} if split else {}
    own = {v.name: v for v in _used(design) if v.categorical and not v.curve}
    return tuple((own | grouping).values())


def is_small(table: Table, columns: int) -> bool:
    """Whether reading these many columns of every row is cheap, or no dearer than counting."""
    rows = table.count()
    return rows is None or (
        rows <= LIMITS.small_table_rows and rows * columns <= LIMITS.small_table_cells
    )


def make_plan(
    table: Table, candidates: Candidates, settings: Settings, *, thorough: bool = False
) -> Planned:
    """A large table gets only a glimpse, and a pass over its categoricals, unless `thorough`."""
    if table.count() == 0:
        raise DcbmsError("The table is empty: it has no rows, or none that meet `where`.")
    thorough |= is_small(table, len(candidates.design.variables))
    try:
        return _plan(table, candidates, settings, thorough)
    except _GlimpseTooPoorError:
        return _plan(table, candidates, settings, True)


class _GlimpseTooPoorError(Exception):
    pass


def _plan(table: Table, candidates: Candidates, settings: Settings, thorough: bool) -> Planned:
    log.info("Drawing a pilot sample")
    split = candidates.split_column
    found = survey(table, candidates.design, split, settings.seed, quick_sample=not thorough)
    drawn = min(len(found.sample), pilot_rows(candidates.design)) if found.rows else 0
    kept = _without_empty(table, candidates, found, settings, thorough)
    kept = levels.with_dates(kept, found, settings)
    kept = levels.without_identifiers(kept, found, settings, thorough)
    categoricals = _categoricals(kept.design, split)
    if not thorough and (settings.split_by or categoricals):
        log.info("Listing levels")
        also = () if categoricals else (kept.design.target.column,)
        [whole] = table.run(ProfilePass((), categoricals, 0, settings.seed, also=also))
        found = replace(found, levels=whole.levels, file_rows=whole.file_rows)
        kept = levels.without_identifiers(kept, found, settings, whole=True)

    notes, rows = list(kept.notes), table.count() or found.rows
    declared = [field.name for field in table.schema if CATEGORICAL in (field.metadata or {})]
    design = with_target_settled(kept.design, found, drawn, settings, notes)
    design = levels.with_levels(design, found, settings, notes, declared)
    require_width(sum(term.width for term in design.scanned))
    design = levels.with_baselines(design, settings)
    if missing.should_fill(splines.without_curves(design), found, drawn, settings, notes):
        design = missing.with_flags(replace(design, fills_gaps=True), found)

    def draw_pilot(of: Design) -> tuple[Pilot, Floats, Bools]:
        return _pilot(of, found, drawn, rows, thorough)

    def sound_rows(straight: Design) -> Bools:
        pilot, _, complete = draw_pilot(straight)
        complete[complete] = pilot.uniform & ~screen_as_set(pilot, settings).out_of_bounds(
            pilot.block
        )
        return complete

    design = splines.with_curves(design, found, sound_rows, settings, notes)
    require_width(sum(term.width for term in design.scanned))
    pilot, origin, _ = draw_pilot(design)
    complete = rows * pilot.uniform.sum() / drawn
    partitioner = make_partitioner(design, found, complete, split, settings)
    screen = _without_bounds_on_curves(screen_as_set(pilot, settings), design)
    discarded = screen.apply(pilot.block).discarded
    plan = ScanPlan(design, partitioner, screen, Centring(origin, np.zeros(len(origin) - 1)))
    if design.family:
        plan = started(plan, design.family, pilot, settings)
    else:
        plan = _anchored_if_close(plan, pilot.block.take(~discarded))
    return Planned(plan, notes, thorough, float(discarded[pilot.uniform].mean()), int(complete))


def _anchored_if_close(plan: ScanPlan, rows: Block) -> ScanPlan:
    """Where a rough fit explains nearly all of the target, the scan sums what it leaves."""
    screen, origin, columns = plan.screen, plan.centring.origin, plan.design.model_columns
    slopes, offset, noise = screen.slopes, screen.intercept, screen.scale
    if not slopes.any() and len(rows) > len(columns) + FEWEST_ROWS:  # too few for a robust fit
        fit = FullFit.of_rows(rows, origin, columns, intercept=True)
        slopes, offset, noise = (
            fit.predictor.vector[:-1],
            fit.predictor.vector[-1] - origin[-1],
            fit.residual_variance**0.5,
        )
    centring = Centring.of(origin, rows, slopes, noise) if len(rows) else plan.centring
    if centring.close_fit and np.isnan(screen.common):  # so that what is summed has mean zero
        centring, screen = (
            centring.shifted(offset),
            replace(screen, intercept=screen.intercept - offset),
        )
    return replace(plan, screen=screen, centring=centring)


def _pilot(
    design: Design, found: ColumnProfile, drawn: int, rows: int, thorough: bool
) -> tuple[Pilot, Floats, Bools]:
    """The sample's complete rows less their medians, that origin, and which rows they are."""
    origin = np.zeros(len(design.scanned_names) + 1)
    encoded = design.encode([found.sample], origin)
    complete = ~encoded.incomplete() & ~np.isnan(encoded.block.target)  # NaN: an impossible count
    block, uniform = encoded.block.take(complete), np.flatnonzero(complete) < drawn
    if len(block) < FEWEST_ROWS or not uniform.any():
        lacking = {name: int(own.sum()) for name, own in encoded.missing.items()}
        raise too_few_rows(len(block), len(complete), lacking) if thorough else _GlimpseTooPoorError
    medians = np.quantile(block.values[:, uniform], 0.5, axis=1, method="lower")
    origin[: len(medians) - 1], origin[-1] = medians[:-1], medians[-1]
    if np.abs(origin).max() >= HUGE:
        name = [*design.scanned_names, design.target.name][np.abs(origin).argmax()]
        raise DcbmsError(
            f"Most values of {name!r} are beyond {HUGE:g}, too large to square. Rescale it."
        )
    block.values[:] -= medians[:, None]
    baselines = np.setdiff1d(np.arange(len(origin) - 1), design.model_columns)
    return Pilot(block, uniform, rows / drawn, baselines), origin, complete


def _without_bounds_on_curves(screen: Screen, design: Design) -> Screen:
    """A curve's columns have no tails of their own: its feature's bounds judge the row."""
    low, high = screen.low.copy(), screen.high.copy()
    for term in design.scanned:
        if not term.categorical and any(variable.curve for variable in term.variables):
            low[design.span(term)], high[design.span(term)] = -HUGE, HUGE
    return replace(screen, low=low, high=high)


def too_few_rows(complete: float, rows: float, lacking: dict[str, int]) -> DcbmsError:
    gaps = ", ".join(
        f"{name!r} in {n:,}" for name, n in sorted(lacking.items(), key=lambda g: -g[1])[:5]
    )
    advice = (
        f" Values are missing from {gaps}: leave such columns out with `exclude`,"
        " or set missing='flag'."
        if gaps
        else ""
    )
    return DcbmsError(
        f"Only {complete:,.0f} of {counted(rows, 'row')} can be used, and a fit needs"
        f" {FEWEST_ROWS}.{advice}"
    )


def _without_empty(
    table: Table, candidates: Candidates, found: ColumnProfile, settings: Settings, thorough: bool
) -> Candidates:
    """Leave out features that are always null. Refuse a target that there is nothing to say of."""
    design = candidates.design
    if not found.rows:
        raise _GlimpseTooPoorError
    empty = [variable for variable in _used(design) if _is_empty(variable, found)]
    low, high = found.ranges.get(design.target.name, (0, 1))
    constant = low == high and (settings.intercept or low == 0)
    if not empty and not constant:
        return candidates
    if not thorough:  # make sure, by reading only those columns
        doubtful = [v for v in (*empty, design.target) if not v.curve]
        numbers, categoricals = (tuple(v for v in doubtful if v.categorical == c) for c in (0, 1))
        [whole] = table.run(ProfilePass(numbers, categoricals, 1, settings.seed))
        varies = constant and whole.ranges[design.target.name] != (low, high)
        if varies or not all(_is_empty(variable, whole) for variable in empty):
            raise _GlimpseTooPoorError
    if found.rows < FEWEST_ROWS:
        raise too_few_rows(found.rows, found.rows, {})
    if constant:
        raise DcbmsError(
            f"The target {design.target.name!r} is constant (always {low:g}), so there is nothing"
            " to explain."
        )
    for variable in empty:
        if variable in design.roles or variable.name in candidates.named:
            advice = "" if variable in design.roles else " Leave it out of `features`."
            what = "has no value in any row" if variable.function else "is always null"
            raise DcbmsError(f"Column {variable.name!r} {what}, so no row is complete.{advice}")
    note = f"Left out {listed(variable.name for variable in empty)}: always null."
    kept = with_variables(design, {v.name: v for v in design.variables if v not in empty})
    return replace(candidates, design=kept, notes=[*candidates.notes, note])


def _is_empty(variable: Variable, found: ColumnProfile) -> bool:
    if not variable.categorical:
        return variable.line.name not in found.ranges
    counts = found.levels[variable.line.name]
    return counts is not None and set(counts) <= {None}

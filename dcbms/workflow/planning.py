"""The plan of a scan, from a survey of the table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.engine.base import Glimpse, Table
from dcbms.errors import DcbmsError, counted
from dcbms.passes.plan import ScanPlan
from dcbms.passes.survey import Findings, Survey
from dcbms.progress import log
from dcbms.settings import Settings
from dcbms.stats.centring import Centring
from dcbms.stats.regression import FEWEST_ROWS
from dcbms.stats.rows import HUGE, Block
from dcbms.stats.screen.robust_fit import Pilot
from dcbms.stats.screen.rule import judge
from dcbms.terms.design import Design
from dcbms.terms.variable import Variable
from dcbms.workflow import levels
from dcbms.workflow.candidates import Candidates, require_width
from dcbms.workflow.screening import screen_as_set
from dcbms.workflow.subsets import make_dealer

_PILOT_ROWS, _PILOT_CELLS = 30_000, 20_000_000
_SMALL_ROWS, _SMALL_CELLS = 1_000_000, 25_000_000  # such a table is surveyed whole from the start


@dataclass(frozen=True)
class Planned:
    """A plan, and what is needed to check it after the scan."""

    plan: ScanPlan
    notes: list[str]
    thorough: bool  # the pilot was drawn from every row, not from a glimpse
    expected_share: float  # of complete rows that the screen discards, going by the pilot


def pilot_rows(design: Design) -> int:
    return int(np.clip(_PILOT_CELLS // len(design.variables), 5000, _PILOT_ROWS))


def survey(
    table: Table, design: Design, split: str | None, seed: int, *, glimpse: bool = False
) -> Findings:
    """The levels of the design's categoricals, and a pilot sample."""
    numbers = [v for v in _used(design) if not v.categorical]
    labels, size, rows = _labels(design, split), pilot_rows(design), table.count()
    # A margin of six standard deviations: the lowest keys are all but surely below this share.
    share = 1.0 if glimpse or not rows else min((size + 6 * size**0.5) / rows, 1.0)
    job = Survey(tuple(numbers), labels, size, seed, share, tuple(design.table_columns))
    [found] = table.run(job, Glimpse(size, seed) if glimpse else None)
    if not found.rows and not glimpse:
        raise DcbmsError("The table is empty: it has no rows, or none that meet `where`.")
    return found


def _used(design: Design) -> list[Variable]:
    return [design.target, *filter(None, [design.weights]), *design.variables]


def _labels(design: Design, split: str | None) -> tuple[str, ...]:
    columns = [v.column for v in design.variables if v.categorical]
    return tuple(dict.fromkeys([*columns, *filter(None, [split])]))


def make_plan(
    table: Table, candidates: Candidates, settings: Settings, *, thorough: bool = False
) -> Planned:
    """A large table gets only a glimpse, and a pass over its categoricals, unless `thorough`."""
    rows, split = table.count(), candidates.split_column
    if rows == 0:
        raise DcbmsError("The table is empty: it has no rows, or none that meet `where`.")
    thorough |= rows is None or (
        rows <= _SMALL_ROWS and rows * len(candidates.design.variables) <= _SMALL_CELLS
    )
    log.info("Drawing a pilot sample")
    found = survey(table, candidates.design, split, settings.seed, glimpse=not thorough)
    doubtful = [v for v in _used(candidates.design) if _hopeless(v, candidates.design, found)]
    if doubtful and not thorough:  # make sure, by reading only those columns
        _refuse_hopeless(doubtful, candidates.design, _survey_of(table, doubtful, settings.seed))
        return make_plan(table, candidates, settings, thorough=True)
    _refuse_hopeless(doubtful, candidates.design, found)
    kept = levels.without_identifiers(candidates, found, settings, thorough)
    if not thorough and (settings.split_by or _labels(kept.design, split)):
        log.info("Listing levels")
        labels = _labels(kept.design, split)
        [whole] = table.run(Survey((), labels, 0, settings.seed, also=labels or (settings.target,)))
        found = replace(found, levels=whole.levels, file_rows=whole.file_rows)
        kept = levels.without_identifiers(kept, found, settings, whole=True)

    notes = list(kept.notes)
    design = levels.with_levels(kept.design, found, settings, notes)
    require_width(sum(term.width for term in design.scanned))
    design = levels.with_baselines(design, settings)
    rows = rows or found.rows
    block, uniform, lacking = pilot_block(design, found, np.zeros(len(design.scanned_names) + 1))
    if len(block) < FEWEST_ROWS or not uniform.any():
        if not thorough:
            return make_plan(table, candidates, settings, thorough=True)
        raise too_few_rows(len(block), len(found.sample), lacking)
    drawn = min(len(found.sample), pilot_rows(candidates.design))
    dealer = make_dealer(design, found, rows * uniform.sum() / drawn, split, settings)

    origin = np.zeros(len(design.scanned_names) + 1)
    medians = np.quantile(block.values[:, uniform], 0.5, axis=1, method="lower")
    origin[: len(medians) - 1], origin[-1] = medians[:-1], medians[-1]
    if np.abs(origin).max() >= HUGE:
        name = [*design.scanned_names, design.target.name][np.abs(origin).argmax()]
        raise DcbmsError(
            f"Most values of {name!r} are beyond {HUGE:g}, too large to square. Rescale it."
        )
    block.values[:] -= medians[:, None]
    baselines = np.setdiff1d(np.arange(len(origin) - 1), design.model_columns)
    screen = screen_as_set(Pilot(block, uniform, rows / drawn, baselines), settings)
    share = float(judge(screen, block).discarded[uniform].mean())
    centring = Centring.of(origin, block, screen.slopes, screen.scale)
    if centring.close_fit and np.isnan(screen.common):  # so that what is summed has mean zero
        centring, screen = centring.shifted(screen.offset), replace(screen, offset=0.0)
    return Planned(ScanPlan(design, dealer, screen, centring), notes, thorough, share)


def pilot_block(
    design: Design, found: Findings, origin: Floats
) -> tuple[Block, Bools, dict[str, int]]:
    """The sample's complete rows, which of them were drawn at random, and the others' gaps."""
    encoded = design.encode([found.sample], origin)
    complete = ~encoded.incomplete()
    uniform = np.arange(len(complete)) < pilot_rows(design)
    lacking = {name: int(rows.sum()) for name, rows in encoded.missing.items()}
    return encoded.block.take(complete), uniform[complete], lacking


def too_few_rows(complete: float, rows: float, lacking: dict[str, int]) -> DcbmsError:
    gaps = ", ".join(
        f"{name!r} in {n:,}" for name, n in sorted(lacking.items(), key=lambda g: -g[1])[:5]
    )
    advice = (
        f" Values are missing from {gaps}: leave such columns out with `exclude`." if gaps else ""
    )
    return DcbmsError(
        f"Only {complete:,.0f} of {counted(rows, 'row')} can be used, and a fit needs"
        f" {FEWEST_ROWS}.{advice}"
    )


def _survey_of(table: Table, variables: Sequence[Variable], seed: int) -> Findings:
    numbers = tuple(v for v in variables if not v.categorical)
    labels = tuple(v.column for v in variables if v.categorical)
    return table.run(Survey(numbers, labels, 1, seed))[0]


def _hopeless(variable: Variable, design: Design, found: Findings) -> str | None:
    if variable.categorical:
        counts = found.levels.get(variable.column, {None: 0})
        return "null" if counts is not None and set(counts) <= {None} else None
    if variable.name not in found.ranges:
        return "null"
    low, high = found.ranges[variable.name]
    return "constant" if variable is design.target and low == high else None


def _refuse_hopeless(variables: Sequence[Variable], design: Design, found: Findings) -> None:
    for variable in variables:
        if found.rows < FEWEST_ROWS:
            raise too_few_rows(found.rows, found.rows, {})
        if (why := _hopeless(variable, design, found)) == "constant":
            value = found.ranges[variable.name][0]
            raise DcbmsError(
                f"The target {variable.name!r} is constant (always {value:g}), so there is nothing"
                " to explain."
            )
        if why:
            advice = (
                ""
                if variable in (design.target, design.weights)
                else " Leave it out with `exclude`."
            )
            raise DcbmsError(
                f"Column {variable.name!r} is always null, so no row is complete.{advice}"
            )

"""The plan of a scan, from a survey of the table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcbms.engine.base import Table
from dcbms.errors import DcbmsError, counted
from dcbms.flow import levels
from dcbms.flow.candidates import Candidates, require_width
from dcbms.flow.subsets import make_dealer
from dcbms.inference.arrays import MAD_TO_SD, Bools, Floats
from dcbms.inference.line import Pilot
from dcbms.inference.pilot import make_screen
from dcbms.inference.regression import FEWEST_ROWS
from dcbms.inference.rows import HUGE, Block
from dcbms.inference.screen import Screen
from dcbms.progress import log
from dcbms.settings import Settings
from dcbms.table.design import Design, Variable
from dcbms.table.scan import ScanPlan, judge
from dcbms.table.survey import Findings, Survey

_PILOT_ROWS, _PILOT_CELLS = 30_000, 20_000_000
_SMALL_ROWS, _SMALL_CELLS = 1_000_000, 25_000_000  # such a table is surveyed whole from the start


@dataclass(frozen=True)
class Planned:
    plan: ScanPlan
    notes: list[str]
    thorough: bool  # the pilot was drawn from every row, not from a glimpse
    expected_share: float  # of complete rows that the screen discards, going by the pilot


def pilot_rows(design: Design) -> int:
    return int(np.clip(_PILOT_CELLS // len(design.variables), 5000, _PILOT_ROWS))


def survey(
    table: Table, design: Design, split: str | None, seed: int, *, glimpse: bool = False
) -> Findings:
    numbers = [v for v in _used(design) if not v.categorical]
    labels, size, rows = _labels(design, split), pilot_rows(design), table.count()
    # A margin of six standard deviations: the lowest numbers are all but surely below this share.
    share = 1.0 if glimpse or not rows else min((size + 6 * size**0.5) / rows, 1.0)
    columns = list(dict.fromkeys([*design.table_columns, *labels]))
    found = table.survey(
        columns, Survey(tuple(numbers), labels, size, seed, share), glimpse=glimpse
    )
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
        whole = table.survey(labels or [settings.target], Survey((), labels, 0, settings.seed))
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
        raise too_few_rows(len(block), len(found.samples[0][1]), lacking)
    drawn = min(len(found.samples[0][1]), pilot_rows(candidates.design))
    dealer = make_dealer(design, found, rows * uniform.sum() / drawn, split, settings)

    origin = np.zeros(len(design.scanned_names) + 1)
    medians = np.quantile(block.dense[:-1, uniform], 0.5, axis=1, method="lower")
    origin[: len(medians) - 1], origin[-1] = medians[:-1], medians[-1]
    if np.abs(origin).max() >= HUGE:
        name = [*design.scanned_names, design.target.name][np.abs(origin).argmax()]
        raise DcbmsError(
            f"Most values of {name!r} are beyond {HUGE:g}, too large to square. Rescale it."
        )
    block.dense[:-1] -= medians[:, None]
    baselines = np.setdiff1d(np.arange(len(origin) - 1), design.model_columns)
    screen = _as_set(make_screen(Pilot(block, uniform, rows / drawn, baselines)), settings)
    share, anchor = float(judge(screen, block).discarded[uniform].mean()), _anchor(screen, block)
    if anchor.any() and np.isnan(screen.common):  # so that what the anchor leaves has mean zero
        origin[-1] += screen.level
        screen = replace(screen, level=0.0)
    return Planned(ScanPlan(design, dealer, screen, origin, anchor), notes, thorough, share)


def pilot_block(
    design: Design, found: Findings, origin: Floats
) -> tuple[Block, Bools, dict[str, int]]:
    """The sample's complete rows, which of them were drawn at random, and the others' gaps."""
    encoded = design.encode([found.samples[0][0]], origin)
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
    return table.survey(list({v.column: 0 for v in variables}), Survey(numbers, labels, 1, seed))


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


def _as_set(screen: Screen, settings: Settings) -> Screen:
    if settings.row_screen == "auto":
        return screen
    if settings.row_screen == "off":
        bound = np.full(len(screen.high), HUGE)
        return replace(screen, cutoff=np.inf, low=-bound, high=bound)
    return replace(screen, cutoff=settings.row_screen)


def _anchor(screen: Screen, block: Block) -> Floats:
    """The pilot's slopes, where they explain so much that cross-products of y would lose digits."""
    spread = MAD_TO_SD * np.median(np.abs(block.target) * block.root_weight)
    return screen.slopes if screen.scale < 3e-3 * spread else np.zeros_like(screen.slopes)

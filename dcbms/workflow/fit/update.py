"""Bringing a stored fit up to date from the files that it has not seen.

Moments add, so the new files are scanned by the fit's own plan and their moments are merged in.
First the plan and all stored sums are widened, if the new rows bring new levels or groups.
"""

from dataclasses import replace

import numpy as np

from dcbms.engine.base import PieceTable, Table
from dcbms.errors import DcbmsError
from dcbms.passes.counts import RowCounts
from dcbms.passes.plan import ScanPlan
from dcbms.progress import log
from dcbms.result.fit_result import FitResult
from dcbms.result.inference import Diagnostics
from dcbms.result.statistics import Provenance, Statistics
from dcbms.settings import Settings
from dcbms.stats.column_map import ColumnMap
from dcbms.stats.moments import Moments, merged
from dcbms.terms.bases import Binary, Categorical
from dcbms.terms.matching import matching_column
from dcbms.workflow.fit.irls import Irls
from dcbms.workflow.fit.result import build_result
from dcbms.workflow.fit.scans import Scan, scan_until_settled
from dcbms.workflow.inputs.formats import names_in
from dcbms.workflow.inputs.opener import Opener, open_new_rows, provenance_of
from dcbms.workflow.inputs.workspace import Workspace
from dcbms.workflow.plan.features import column_notices
from dcbms.workflow.plan.levels import add_levels, choose_baselines
from dcbms.workflow.plan.missing import add_missing_indicators
from dcbms.workflow.plan.profile import profile_table
from dcbms.workflow.plan.screen import screen_for_update, update_screen_notices
from dcbms.workflow.plan.subsets import add_groups
from dcbms.workflow.plan.target import about_new_targets
from dcbms.workflow.plan.term_names import require_width


def update_result(
    workspace: Workspace, result: FitResult, data: object, settings: Settings
) -> FitResult:
    """Return the fit of the rows that `result` has seen and of the table's new files."""
    old, design = result.statistics, result.design
    typed = (frozenset(design.table_columns) | names_in(settings.where)) - design.label_columns
    opener = Opener(workspace, settings, design.label_columns, typed_columns=typed)
    table = open_new_rows(opener, data, old.provenance)
    if table is None:
        log.info("The fit has seen every file already")
        return result

    provenance = provenance_of(workspace, data, table, old.provenance)
    if table.count() == 0:
        statistics = replace(old, provenance=provenance, notices=tuple(table.notes))
        updated = build_result(statistics, result.diagnostics, settings, table.engine)
    else:
        plan = _plan_update(old, table, settings)
        column_map = design.map_onto(plan.design)
        statistics, scan = _scan_new_rows(old, table, plan, column_map, provenance, settings)
        diagnostics = _widen_diagnostics(result.diagnostics, column_map)
        updated = build_result(statistics, diagnostics, settings, table.engine, scan)

    before, after = result.summary["selected"], updated.summary["selected"]
    change = {
        "files": len(table.files),
        "rows": statistics.counts.totals.read - old.counts.totals.read,
        "entered": [name for name in after if name not in before],
        "left": [name for name in before if name not in after],
    }
    return replace(updated, summary={**updated.summary, "update": change})


def _plan_update(old: Statistics, table: Table, settings: Settings) -> ScanPlan:
    """Extend a fit's plan to the levels, missing values and groups of the new files."""
    plan = old.plan
    _match_columns(plan, table)
    target = plan.design.target
    profiled = replace(
        plan.design, target=target.as_levels if isinstance(target, Binary) else target
    )
    profile = profile_table(table, profiled, plan.partitioner.column, settings.seed)
    target_notices = about_new_targets(plan.design, profile)
    design, level_notices = add_levels(plan.design, profile, settings)
    design = add_missing_indicators(design, profile)
    require_width(design.width)
    design = choose_baselines(design, settings)

    column_map = plan.design.map_onto(design)
    centring = column_map.widen_centring(plan.centring)
    encoded = replace(plan, design=design, centring=centring).encode([profile.sample])
    subset_rows = [part.rows for part in old.moments]
    return ScanPlan(
        design=design,
        partitioner=add_groups(plan.partitioner, design, profile, subset_rows, settings),
        screen=screen_for_update(plan.screen, encoded.block.take(encoded.usable()), column_map),
        centring=centring,
        target_origin=plan.target_origin,
        predictor=column_map.widen_predictor(plan.predictor),
        notices=(
            *table.notes,
            *column_notices(table, design.table_columns),
            *target_notices,
            *level_notices,
        ),
    )


def _match_columns(plan: ScanPlan, table: Table) -> None:
    """Check that the new files have the fit's columns, and spell them there as the fit does."""
    design = plan.design
    grouping = [name for name in (plan.partitioner.column, *design.clusters) if name]
    variables = [*design.variables, *design.roles, *(Categorical(name, name) for name in grouping)]
    for variable in variables:
        found = matching_column(variable, table.schema)
        if found == variable.column:
            continue
        if not isinstance(table, PieceTable):
            raise DcbmsError(
                f"The new files call {variable.column!r} {found!r}. Fit the table again."
            )
        place = table.schema.get_field_index(found)  # these readers ignore case
        table.schema = table.schema.set(place, table.schema.field(place).with_name(variable.column))


def _scan_new_rows(
    old: Statistics,
    table: Table,
    plan: ScanPlan,
    column_map: ColumnMap,
    provenance: Provenance,
    settings: Settings,
) -> tuple[Statistics, Scan]:
    """Scan the new files. Return the statistics of all rows, and that scan."""
    earlier = _widen_moments(old.moments, plan, column_map)
    irls = Irls(settings, earlier, old.irls.terms)
    scan = scan_until_settled(table, plan, [irls])
    drift = old.irls.drift + scan.plan.predictor.distance(plan.predictor, merged(earlier))
    notices = (*plan.notices, *update_screen_notices(plan, scan.counts))
    scan.counts.absorb(_widen_counts(old.counts, plan, column_map))
    statistics = Statistics(
        plan=scan.plan,
        moments=[before + new for before, new in zip(earlier, scan.moments, strict=True)],
        counts=scan.counts,
        provenance=provenance,
        irls=replace(irls.state, drift=drift),
        notices=notices,
    )
    return statistics, scan


def _widen_moments(moments: list[Moments], plan: ScanPlan, column_map: ColumnMap) -> list[Moments]:
    """Widen each subset's moments, and add empty ones for the plan's new subsets."""
    new_subsets = plan.partitioner.subsets - len(moments)
    widened = [column_map.widen_moments(part, plan.centring) for part in moments]
    return widened + [plan.centring.no_moments] * new_subsets


def _widen_counts(counts: RowCounts, plan: ScanPlan, column_map: ColumnMap) -> RowCounts:
    """Give the counts room for the plan's new groups and columns."""
    new_groups = len(plan.partitioner.groups) + 1 - counts.groups.shape[1]
    screened = counts.screened_moments
    return replace(
        counts,
        groups=np.insert(counts.groups, [-1] * new_groups, 0, axis=1),
        complete_by_column=column_map.widen(counts.complete_by_column),
        screened_by_column=column_map.widen(counts.screened_by_column),
        screened_moments=column_map.widen_moments(screened, plan.centring) if screened else None,
    )


def _widen_diagnostics(diagnostics: Diagnostics, column_map: ColumnMap) -> Diagnostics:
    sandwich, residuals = diagnostics.sandwich, diagnostics.residuals
    if sandwich:
        sandwich = replace(sandwich, meats=tuple(map(column_map.widen_meat, sandwich.meats)))
    if residuals:
        residuals = replace(residuals, predictor=column_map.widen_predictor(residuals.predictor))
    return replace(diagnostics, sandwich=sandwich, residuals=residuals)

"""Bringing a stored fit up to date from the files that it has not seen."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcbms.arrays import Ints
from dcbms.engine.base import PieceTable, Table
from dcbms.errors import DcbmsError
from dcbms.passes.counts import RowCounts
from dcbms.passes.plan import ScanPlan
from dcbms.passes.predictor import matching_column
from dcbms.progress import log
from dcbms.result.fit_result import FitResult, Statistics
from dcbms.settings import Settings
from dcbms.stats.block import LinearPredictor
from dcbms.stats.moments import merged
from dcbms.terms.design import Design
from dcbms.terms.variable import Variable
from dcbms.workflow.fit.covariance import spread_line, spread_noise
from dcbms.workflow.fit.inference import build_result
from dcbms.workflow.fit.irls import to_the_mode
from dcbms.workflow.fit.scans import run_scan
from dcbms.workflow.inputs.csv_files import names_in
from dcbms.workflow.inputs.new_files import open_new_rows, provenance_of
from dcbms.workflow.inputs.opener import Opener
from dcbms.workflow.inputs.workspace import Workspace
from dcbms.workflow.plan import planner
from dcbms.workflow.plan.features import column_notes
from dcbms.workflow.plan.levels import with_baselines, with_levels
from dcbms.workflow.plan.missing import with_flags
from dcbms.workflow.plan.screen import screen_for_update, update_losses
from dcbms.workflow.plan.subsets import with_new_groups
from dcbms.workflow.plan.term_names import require_width


def update_result(
    workspace: Workspace, record: FitResult, data: object, settings: Settings
) -> FitResult:
    """The fit of the rows that `record` has seen and of the table's new files."""
    old = record.statistics
    design = old.plan.design
    typed = (frozenset(design.table_columns) | names_in(settings.where)) - design.label_columns
    opener = Opener(workspace, settings, design.label_columns, typed_columns=typed)
    table = open_new_rows(opener, data, old.provenance)
    if table is None:
        log.info("The fit has seen every file already")
        return record

    notes = [note.text for note in table.notes]
    before = _extended(old, table, settings, notes) if table.count() != 0 else old
    plan, moments, new, expansion = before.plan, before.moments, None, old.expansion
    counts = RowCounts.empty(
        len(before.plan.partitioner.groups), len(before.plan.design.scanned_names)
    )
    if table.count() != 0:
        new, _, counts = run_scan(table, before.plan, None)
        if expansion:
            plan, new, reached = to_the_mode(
                plan, new, lambda at: run_scan(table, at, None)[0], settings, notes, moments
            )
            moved = np.asarray(plan.line) - np.asarray(before.plan.line)
            drift = expansion.drift + LinearPredictor.from_vector(moved).distance(
                LinearPredictor(0 * moved[:-1], 0), merged(moments)
            )
            expansion = replace(
                expansion, scans=reached.scans, converged=reached.converged, drift=drift
            )
        moments = [part + more for part, more in zip(moments, new.subsets, strict=True)]
    read = counts.totals[0]
    notes += update_losses(before.plan, counts)
    counts.absorb(before.counts)
    provenance = provenance_of(workspace, data, table, old.provenance)
    notes = list(dict.fromkeys(old.notes + notes))
    scanned = Statistics(
        plan, moments, counts, provenance, notes, before.noise, expansion, old.shapes
    )
    updated = build_result(scanned, settings, table.engine, new=new)
    was, now = record.summary["selected"], updated.summary["selected"]
    change = {
        "files": len(table.files),
        "rows": int(read),
        "entered": [name for name in now if name not in was],
        "left": [name for name in was if name not in now],
    }
    return replace(updated, summary={**updated.summary, "update": change})


def _extended(old: Statistics, table: Table, settings: Settings, notes: list[str]) -> Statistics:
    """The stored scan, with room for the levels and groups of the new files."""
    plan, design, split = old.plan, old.plan.design, old.plan.partitioner.column
    grouping = [Variable(name, name, levels=()) for name in (split, *design.clusters) if name]
    for variable in (*design.variables, *design.roles, *grouping):
        if (found_as := matching_column(variable, table.schema)) != variable.column:
            if not isinstance(table, PieceTable):
                raise DcbmsError(
                    f"The new files call {variable.column!r} {found_as!r}. Fit the table again."
                )
            place = table.schema.get_field_index(found_as)  # these readers ignore case
            table.schema = table.schema.set(
                place, table.schema.field(place).with_name(variable.column)
            )
    notes += column_notes(table, design.table_columns)
    found = planner.survey(table, design, split, settings.seed)
    wider = with_flags(with_levels(design, found, settings, notes), found)
    require_width(sum(term.width for term in wider.scanned))
    wider = with_baselines(wider, settings)
    places = _places(design, wider)

    def spread(counts: Ints) -> Ints:
        wide = np.zeros(len(wider.scanned_names), int)
        wide[places] = counts
        return wide

    centring = plan.centring.spread_over(places, len(wider.scanned_names))
    encoded = wider.encode([found.sample], centring.origin)
    block = encoded.block.take(~encoded.incomplete() & ~np.isnan(encoded.block.target))
    screen = screen_for_update(plan.screen, block, places)
    partitioner = with_new_groups(
        plan.partitioner, wider, found, [part.rows for part in old.moments], settings
    )
    line = None if plan.line is None else spread_line(plan.line, places, wider)
    plan = ScanPlan(wider, partitioner, screen, centring, line)

    moments = [part.spread_over(places, centring.no_moments) for part in old.moments]
    moments += [centring.no_moments] * (partitioner.subsets - len(moments))
    counts, added = old.counts, len(partitioner.groups) - len(old.plan.partitioner.groups)
    counts = replace(
        counts,
        groups=np.insert(counts.groups, [-1] * added, 0, axis=1),
        complete_by_column=spread(counts.complete_by_column),
        screened_by_column=spread(counts.screened_by_column),
        screened_moments=counts.screened_moments
        and counts.screened_moments.spread_over(places, centring.no_moments),
    )
    noise = old.noise and spread_noise(old.noise, places, wider)
    return replace(old, plan=plan, moments=moments, counts=counts, noise=noise)


def _places(design: Design, wider: Design) -> Ints:
    """Where each scanned column of a design is in one with more levels or flags."""

    def keys(of: Design) -> Iterator[tuple[object, ...]]:
        for term in of.scan_order:
            # A gap's level is known by its place, since a new real level may take its spelling.
            own = [[*v.levels, None] if v.levels else v.column_names for v in term.variables]
            for cell in term.cells():
                yield term.name, *(names[place] for names, place in zip(own, cell, strict=True))

    place = {key: index for index, key in enumerate(keys(wider))}
    return np.array([place[key] for key in keys(design)])

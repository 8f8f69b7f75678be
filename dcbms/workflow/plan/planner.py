"""The plan of a first scan, from the candidates and a profile of the table."""

from dataclasses import replace

import numpy as np

from dcbms.engine.base import Table
from dcbms.engine.threads import blas_threads_for
from dcbms.errors import DcbmsError
from dcbms.io.source import CATEGORICAL
from dcbms.notices import Notice
from dcbms.passes.counts import LARGE_SHARE
from dcbms.passes.plan import ScanPlan
from dcbms.passes.profile import ColumnProfile
from dcbms.progress import log
from dcbms.settings import Settings
from dcbms.stats.batches.distances import Scales
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.sums import Centring, Sums
from dcbms.terms.design import Design
from dcbms.workflow.plan.factors import has_too_many_pairs, within_limits
from dcbms.workflow.plan.features import Candidates
from dcbms.workflow.plan.levels import add_levels, choose_baselines
from dcbms.workflow.plan.missing import plan_missing_values
from dcbms.workflow.plan.pilot import (
    PilotSample,
    anchor_close_fit,
    fit_curves,
    start_irls,
)
from dcbms.workflow.plan.profile import (
    EMPTY_TABLE,
    PoorSampleError,
    is_small,
    pilot_size,
    profile_candidates,
)
from dcbms.workflow.plan.screen import screen_from_settings, switched_off
from dcbms.workflow.plan.subsets import make_partitioner, with_runs
from dcbms.workflow.plan.target import settle_target, target_notices
from dcbms.workflow.plan.term_names import require_width


def make_plan(
    table: Table, candidates: Candidates, settings: Settings, *, every_row: bool = False
) -> ScanPlan:
    """Plan a scan. A large table is planned from a quick sample, unless `every_row` is set."""
    if table.count() == 0:
        raise DcbmsError(EMPTY_TABLE)
    if every_row or is_small(table, len(candidates.design.variables)):
        return _make_plan(table, candidates, settings, quick=False)
    try:
        return _make_plan(table, candidates, settings, quick=True)
    except PoorSampleError:
        return _make_plan(table, candidates, settings, quick=False)


def _make_plan(table: Table, asked: Candidates, settings: Settings, *, quick: bool) -> ScanPlan:
    log.info("Drawing a pilot sample")
    candidates, profile = profile_candidates(table, asked, settings, quick=quick)
    sample = PilotSample(
        rows=profile.sample,
        uniform_rows=min(len(profile.sample), pilot_size(asked.design)),
        table_rows=table.count() or profile.rows,
        quick=quick,
    )
    with blas_threads_for(len(candidates.design.variables)):
        design, notices = _complete_design(table, candidates.design, profile, sample, settings)
    with blas_threads_for(len(design.model_columns)):
        plan = _plan_from_pilot(table, design, profile, sample, asked.split_column, settings)
    return replace(plan, notices=(*candidates.notices, *notices))


def _plan_from_pilot(
    table: Table,
    design: Design,
    profile: ColumnProfile,
    sample: PilotSample,
    split_column: str | None,
    settings: Settings,
) -> ScanPlan:
    """Choose the subsets, the screen, and the point about which the scan sums the rows."""
    pilot, origin, _ = sample.encode(design)
    complete_rows = sample.table_rows * pilot.uniform.sum() / sample.uniform_rows
    partitioner = make_partitioner(design, profile, complete_rows, split_column, settings)
    screen = screen_from_settings(pilot, settings)
    discarded = screen.apply(pilot.block).discarded
    screened_share = float(discarded[pilot.uniform].mean())
    if design.family.quadratic:
        centring, screen = anchor_close_fit(design, pilot.block, ~discarded, origin, screen)
        target_origin = centring.origin[-1]
        predictor = replace(screen.predictor, intercept=screen.predictor.intercept + target_origin)
    else:
        if screened_share > LARGE_SHARE / 2:  # with a margin, since the table's share will differ
            unscreened = start_irls(design, pilot, origin, switched_off(screen), settings)
            screen = replace(screen, unscreened=unscreened.pilot_fit)
        start = start_irls(design, pilot, origin, screen, settings)
        design, centring, predictor = start.design, start.centring, start.predictor
        target_origin = origin[-1]
    plan = ScanPlan(
        design=design,
        partitioner=partitioner,
        screen=screen,
        centring=centring,
        target_origin=float(target_origin),
        predictor=predictor,
        from_quick_sample=sample.quick,
        expected_rows=int(complete_rows),
        expected_screened_share=screened_share,
        too_many_pairs=has_too_many_pairs(pilot.block, pilot.uniform, complete_rows),
    )
    plan = with_runs(plan, complete_rows, settings)
    usable = pilot.uniform & ~discarded
    if settings.classical or not table.knows_files or not usable.any():
        return plan
    kept = pilot.block.take(usable)
    # A share of the table's rows is summed, of which some will be dropped.
    usable_share = len(kept) / sample.uniform_rows
    return replace(plan, enough_batch_rows=_enough_batch_rows(plan, kept) / usable_share)


def _enough_batch_rows(plan: ScanPlan, pilot: Block) -> float:
    """Work out from the pilot, which this overwrites, how many rows it takes to judge a batch."""
    rows = plan.working_rows(pilot)
    squares = (plan.centring.residuals(rows, plan.predictor) * rows.root_weight) ** 2
    # Only the spread of the predictions counts, so they can stand for all the columns.
    predicted = Block(np.array([rows.dot(plan.predictor.coef), rows.target, rows.ones]))
    sums = Sums.of(replace(predicted, weights=rows.weights))
    moments = Centring(np.zeros(2), np.zeros(1)).moments(sums)
    itself = LinearPredictor(np.ones(1), 0.0)
    return Scales.of(moments, itself, max(squares.mean(), 1e-300), plan.family).enough_rows


def _complete_design(
    table: Table, design: Design, profile: ColumnProfile, sample: PilotSample, settings: Settings
) -> tuple[Design, list[Notice]]:
    """Give the design all that depends on the rows: outcomes, levels, indicators and knots."""
    about_target = list(target_notices(design.target, profile, settings))
    design, about_values = settle_target(design, profile, sample.uniform, settings)
    declared = [field.name for field in table.schema if CATEGORICAL in (field.metadata or {})]
    design, about_levels = add_levels(design, profile, settings, declared)
    require_width(design.width)
    design = choose_baselines(design, settings)
    design, about_missing = plan_missing_values(design, profile, sample, settings)
    design, about_curves = fit_curves(design, sample, settings)
    require_width(design.width)
    design, about_factors = within_limits(design, settings)
    about_terms = [*about_levels, *about_missing, *about_curves, *about_factors]
    return design, [*about_target, *about_values, *about_terms]

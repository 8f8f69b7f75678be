"""The plan of a first scan, from the candidates and a profile of the table."""

from dataclasses import replace

import numpy as np

from dcbms.arrays import Floats
from dcbms.engine.base import Table
from dcbms.errors import DcbmsError
from dcbms.io.source import CATEGORICAL
from dcbms.notices import Notice
from dcbms.passes.plan import ScanPlan
from dcbms.passes.profile import ColumnProfile
from dcbms.progress import log
from dcbms.settings import Settings
from dcbms.stats.block import LinearPredictor
from dcbms.stats.screen.robust_fit import Pilot
from dcbms.stats.screen.rule import Screen
from dcbms.terms.design import Design
from dcbms.workflow.plan.features import Candidates
from dcbms.workflow.plan.levels import add_levels, choose_baselines
from dcbms.workflow.plan.missing import plan_missing_values
from dcbms.workflow.plan.pilot import (
    IrlsStart,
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
from dcbms.workflow.plan.screen import (
    admit_real_far_values,
    screen_from_settings,
    with_counting_noise,
    without_bounds_on_curves,
)
from dcbms.workflow.plan.subsets import make_partitioner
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
    design, notices = _complete_design(table, candidates.design, profile, sample, settings)

    pilot, origin, _ = sample.encode(design)
    complete_rows = sample.table_rows * pilot.uniform.sum() / sample.uniform_rows
    partitioner = make_partitioner(design, profile, complete_rows, asked.split_column, settings)
    screen = without_bounds_on_curves(screen_from_settings(pilot, settings), design)
    if design.family.quadratic:
        discarded = screen.apply(pilot.block).discarded
        centring, screen = anchor_close_fit(design, pilot.block.take(~discarded), origin, screen)
        predictor, target_origin = LinearPredictor(np.zeros(design.width), 0.0), centring.origin[-1]
    else:
        start, screen = _plan_irls(design, pilot, origin, screen, settings)
        design, centring, predictor = start.design, start.centring, start.predictor
        discarded, target_origin = screen.apply(pilot.block).discarded, origin[-1]
    return ScanPlan(
        design=design,
        partitioner=partitioner,
        screen=screen,
        centring=centring,
        target_origin=float(target_origin),
        predictor=predictor,
        notices=(*candidates.notices, *notices),
        from_quick_sample=quick,
        expected_rows=int(complete_rows),
        expected_screened_share=float(discarded[pilot.uniform].mean()),
    )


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
    design, about_missing = plan_missing_values(design, profile, sample.uniform, settings)
    design, about_curves = fit_curves(design, sample, settings)
    require_width(design.width)
    return design, [*about_target, *about_values, *about_levels, *about_missing, *about_curves]


def _plan_irls(
    design: Design, pilot: Pilot, origin: Floats, screen: Screen, settings: Settings
) -> tuple[IrlsStart, Screen]:
    """Return the start of IRLS, and the screen as it suits the family.

    No possible value of a bounded target is far from the others, so only its features are judged.
    """
    family = design.family
    if family.bounded:
        screen = replace(screen, cutoff=np.inf)
    elif not family.estimates_dispersion:
        screen = with_counting_noise(screen, family, pilot, settings)
    start = start_irls(design, pilot, origin, screen, settings)
    if family.bounded and start.pilot_fit:
        screen = admit_real_far_values(
            screen, family, pilot.block, start.pilot_fit, start.dispersion
        )
    return start, screen

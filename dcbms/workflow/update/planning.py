"""The plan by which an update reads its new files: the fit's own, widened to what they bring."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Floats
from dcbms.engine.base import PieceTable, Table
from dcbms.errors import NeedsRescanError
from dcbms.io.source import speller
from dcbms.notices import Notice
from dcbms.passes.plan import ScanPlan
from dcbms.result.fit_result import FitResult
from dcbms.result.statistics import Statistics
from dcbms.settings import Settings
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.column_map import ColumnMap
from dcbms.stats.levels.sums import LevelSums
from dcbms.stats.moments import Moments
from dcbms.terms.bases import Binary, Categorical, Nonlinear
from dcbms.terms.matching import matching_column
from dcbms.text import listed
from dcbms.workflow.plan.factors import add_new_levels
from dcbms.workflow.plan.features import column_notices
from dcbms.workflow.plan.levels import add_levels, choose_baselines
from dcbms.workflow.plan.missing import add_missing_indicators
from dcbms.workflow.plan.profile import profile_table
from dcbms.workflow.plan.screen import screen_for_update
from dcbms.workflow.plan.subsets import add_groups
from dcbms.workflow.plan.target import about_new_targets
from dcbms.workflow.plan.term_names import require_width

_OUTGROWN_SHARE = 0.25  # of the new rows


@dataclass(frozen=True)
class UpdatePlan:
    """A plan for some new rows, and what leads to it from the stored fit."""

    plan: ScanPlan
    column_map: ColumnMap
    earlier: list[Moments]  # each subset's, widened; the plan's new subsets are empty
    earlier_sums: LevelSums | None  # likewise
    sample: Block  # of the complete new rows

    def outgrown_splines(self) -> Iterator[tuple[Nonlinear, Floats]]:
        """Yield each spline that many new rows lie well beyond, with their values.

        Well beyond is by the average distance between its knots. The values are less the origin.
        """
        design = self.plan.design
        for variable in design.variables:
            if not isinstance(variable, Nonlinear) or variable.curve.kind != "spline":
                continue
            column, knots = design.starts[variable.base.name], np.array(variable.curve.knots)
            values = self.sample.numeric[column]
            low, high = knots[[0, -1]] - self.plan.centring.origin[column]
            margin = np.diff(knots).mean()
            beyond = (values < low - margin) | (values > high + margin)
            if beyond.sum() > _OUTGROWN_SHARE * len(values):
                yield variable, values


def plan_update(result: FitResult, table: Table, settings: Settings) -> UpdatePlan:
    """Extend a fit's plan to the levels, missing values and groups of the new files."""
    old, plan = result.statistics, result.statistics.plan
    variance = result.levels.eta_variance() if result.levels and not plan.family.quadratic else None
    target = plan.design.target
    profiled = replace(
        plan.design, target=target.as_levels if isinstance(target, Binary) else target
    )
    profile = profile_table(table, profiled, plan.partitioner.column, settings.seed)
    target_notices = about_new_targets(plan.design, profile)
    design, level_notices = add_levels(plan.design, profile, settings)
    design = add_new_levels(table, add_missing_indicators(design, profile), settings)
    require_width(design.width)
    design = choose_baselines(design, settings)

    column_map = plan.design.map_onto(design)
    centring = column_map.widen_centring(plan.centring)
    encoded = replace(plan, design=design, centring=centring).encode([profile.sample])
    sample = encoded.block.take(encoded.usable())
    subset_rows = [part.rows for part in old.moments]
    places = plan.design.level_places(design)

    def widen(predictor: LinearPredictor) -> LinearPredictor:
        levels = {name: places[name].widen(own) for name, own in predictor.levels.items()}
        return replace(column_map.widen_predictor(predictor), levels=levels)

    screen = screen_for_update(plan.screen, sample, column_map)
    spared = {name: places[name].places[own] for name, own in plan.screen.spared.items()}
    wider = ScanPlan(
        design=design,
        partitioner=add_groups(plan.partitioner, design, profile, subset_rows, settings),
        screen=replace(screen, spared=spared),
        centring=centring,
        target_origin=plan.target_origin,
        predictor=widen(plan.predictor),
        eta_variance=variance and widen(variance),
        notices=(
            *table.notes,
            *column_notices(table, design.table_columns),
            *target_notices,
            *level_notices,
        ),
    )
    earlier = [column_map.widen_moments(part, centring) for part in old.moments]
    earlier += [centring.no_moments] * (wider.partitioner.subsets - len(earlier))
    sums = old.level_sums and old.level_sums.widened(places, column_map)
    return UpdatePlan(wider, column_map, earlier, sums, sample)


def match_columns(plan: ScanPlan, table: Table) -> None:
    """Check that the new files have the fit's columns, and spell them there as the fit does."""
    design = plan.design
    grouping = [name for name in (plan.partitioner.column, *design.clusters) if name]
    variables = [*design.variables, *design.roles, *(Categorical(name, name) for name in grouping)]
    for variable in variables:
        found = matching_column(variable, table.schema)
        if found == variable.column:
            continue
        if not isinstance(table, PieceTable):
            raise NeedsRescanError(f"The new files call {variable.column!r} {found!r}.")
        place = table.schema.get_field_index(found)  # these readers ignore case
        table.schema = table.schema.set(place, table.schema.field(place).with_name(variable.column))


def about_outgrown_knots(update: UpdatePlan, selected: Collection[str]) -> Iterator[Notice]:
    """Name the features whose new values a spline can follow only as a straight line."""
    for spline, _ in update.outgrown_splines():
        serious = spline.name in selected
        unjudged = ", so the fit cannot judge new batches" if serious else ""
        yield Notice(
            "outgrown-knots",
            f"The new values of {spline.base.name!r} lie well beyond the knots of the first fit,"
            f" where a spline is a straight line{unjudged}. Fit the table again, or update with"
            " `rescan`.",
            serious,
        )


def about_new_columns(old: Statistics, table: Table, settings: Settings) -> Iterator[Notice]:
    """Name the columns that the table has gained, and that a new fit would take as candidates."""
    known = old.provenance.columns  # a fit of an earlier format has none
    if not known or not (settings.features is None or "*" in settings.features):
        return
    not_new = {*known, *settings.exclude}
    spell = speller(not_new)
    names = [name for name in table.schema.names if spell(name) not in not_new]
    if names:
        yield Notice(
            "new-columns",
            f"The new files have {listed(names)}, which the fit lacks. With `rescan`, an update"
            " makes a new column a candidate.",
        )

"""The subsets of an inference: how far each is from the others, and what each selects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dcbms.engine.base import Engine, apply_to_each
from dcbms.errors import DcbmsError
from dcbms.passes.scan import Vote, select_in_subset
from dcbms.progress import log
from dcbms.result.statistics import Statistics
from dcbms.settings import Settings
from dcbms.stats.combine.outlying import SubsetComparison, compare_subsets, compare_within_periods
from dcbms.stats.moments import Moments
from dcbms.stats.regression import FEWEST_ROWS, Regression
from dcbms.stats.select.method import Method
from dcbms.text import listed
from dcbms.workflow.fit.irls import compare_working_subsets
from dcbms.workflow.fit.pool import Pool, far_as_summed
from dcbms.workflow.fit.scans import Scan
from dcbms.workflow.plan.method import make_method
from dcbms.workflow.plan.subsets import may_reject_subsets


@dataclass(frozen=True)
class ComparedSubsets:
    """The subsets, each with its own selection, and how far each is from the others."""

    method: Method  # without the terms that the near subsets cannot estimate
    moments: list[Moments]  # over the model's columns
    votes: Sequence[Vote]
    comparison: SubsetComparison


def find_far_subsets(
    statistics: Statistics, settings: Settings, scan: Scan | None, engine: Engine | None
) -> ComparedSubsets:
    """Find the subsets that are far from the others. Those of a linear fit need their votes.

    They have no sums by level, so they are compared without the effects of any factors.
    """
    design, votes = statistics.plan.design, scan.votes if scan else []
    if design.family.quadratic:  # which decides anew what it shrinks
        design = design.with_shrunken(())
        statistics = replace(statistics, plan=replace(statistics.plan, design=design))
    method = make_method(design, settings)
    moments = [part.take(design.model_columns) for part in statistics.moments]
    log.info("Combining the subsets")
    if design.family.quadratic:
        votes = votes or _select_in_each_subset(statistics, method, engine)
        selections = [vote.selection for vote in votes]
        comparison = compare_within_periods(
            lambda own: compare_subsets(method, moments[own], selections[own]),
            moments,
            statistics.plan.partitioner.changes,
        )
    else:
        comparison = compare_working_subsets(statistics.plan, method, moments)
    comparison = replace(comparison, binding=may_reject_subsets(statistics.plan, settings))
    if statistics.level_sums:
        comparison = replace(comparison, settled=far_as_summed(statistics, comparison.far, scan))
    return ComparedSubsets(method, moments, votes, comparison)


def with_estimable_terms(
    subsets: ComparedSubsets, pool: Pool, settings: Settings, engine: Engine | None
) -> ComparedSubsets:
    """Leave to the search just the terms that have columns which the near subsets can estimate."""
    statistics, columns = pool.statistics, pool.design.model_columns
    method, moments, votes = subsets.method, subsets.moments, subsets.votes
    if not np.array_equal(method.space.term_of, pool.design.term_of):
        method = make_method(pool.design, settings)
        moments = [part.take(columns) for part in statistics.moments]
    near = Regression.of(pool.moments.take(columns), method.space)
    _require_something_to_fit(near, pool, settings)
    if not near.widths.all():
        space = pool.with_slopes_forced(method.space.without(near.widths == 0))
        method = replace(method, space=space)
        if settings.combine != "pooled":  # the medians are of the votes themselves
            votes = _select_in_each_subset(statistics, method, engine)
    return ComparedSubsets(method, moments, votes, subsets.comparison)


def with_dispersion(
    subsets: ComparedSubsets,
    statistics: Statistics,
    settings: Settings,
    dispersion: float,
    engine: Engine | None,
) -> ComparedSubsets:
    """Let the subsets of a likelihood that is not quadratic select, at this dispersion."""
    method = make_method(statistics.plan.design, settings, dispersion)
    method = replace(method, space=subsets.method.space)
    return replace(subsets, method=method, votes=_select_in_each_subset(statistics, method, engine))


def _select_in_each_subset(
    statistics: Statistics, method: Method, engine: Engine | None
) -> list[Vote]:
    log.info("Selecting in each subset")
    select = partial(select_in_subset, statistics.plan, method)
    subsets = list(enumerate(statistics.moments))
    if engine is None or engine.name == "local":
        return list(map(select, subsets))
    return apply_to_each(engine, select, subsets)


def _require_something_to_fit(regression: Regression, pool: Pool, settings: Settings) -> None:
    absorbed = [term.name for term in pool.design.level_terms if term.absorbed]
    if absorbed and (regression.total <= regression.floor or regression.rows < FEWEST_ROWS):
        raise DcbmsError(
            f"The levels of {listed(absorbed)} fit {settings.target!r} exactly, and leave nothing"
            " to explain. Take a column out of `absorb`."
        )
    if regression.total <= regression.floor and not pool.names:
        raise DcbmsError(
            f"The target {settings.target!r} is constant in the rows that are left after missing, "
            "screened and rejected ones. If its few other values are real, set row_screen='off'."
        )
    if not regression.widths.any() and not pool.levels:
        raise DcbmsError(
            "Every feature is constant in the rows used, so there is nothing to select."
        )
    forced = int(regression.widths[regression.space.always].sum())
    if forced > regression.room:
        raise DcbmsError(
            f"The terms of `always` have {forced} columns, too many for"
            f" {regression.moments.rows:,.0f} rows."
        )

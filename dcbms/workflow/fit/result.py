"""From a fit's statistics to its result, which a first fit, a refit and an update all end with."""

from dataclasses import replace

from dcbms.engine.base import Engine
from dcbms.engine.threads import blas_threads_for
from dcbms.present.notices import notices_about
from dcbms.result.fit_result import FitResult
from dcbms.result.inference import Diagnostics
from dcbms.result.statistics import Statistics
from dcbms.result.summary import make_summary
from dcbms.result.tables import make_tables
from dcbms.settings import Settings
from dcbms.stats.regression import FEWEST_ROWS
from dcbms.workflow.fit.inference import infer
from dcbms.workflow.fit.scans import Scan
from dcbms.workflow.plan.levels import choose_baselines
from dcbms.workflow.plan.profile import too_few_rows_error


def build_result(
    statistics: Statistics,
    earlier: Diagnostics,
    settings: Settings,
    engine: Engine | None = None,
    scan: Scan | None = None,
) -> FitResult:
    """Infer and describe a fit, which its caller then gives its history.

    `scan` is of the rows that were just read, if any, and `earlier` is what was measured before.
    Selections that the subsets have yet to make run on `engine`, or without one in this process.
    """
    counts, totals = statistics.counts, statistics.counts.totals
    if totals.kept < FEWEST_ROWS:
        raise too_few_rows_error(totals.kept, totals.read, counts.missing)
    # Only now is it known which levels have rows, and a baseline must have some.
    design = choose_baselines(statistics.plan.design, settings, counts.kept_by_column)
    statistics = replace(statistics, plan=replace(statistics.plan, design=design))

    with blas_threads_for(len(design.model_columns)):
        inference = infer(statistics, earlier, settings, scan, engine)
        notices = [*inference.diagnostics.notices, *notices_about(inference)]
        return FitResult(
            settings=settings,
            tables=make_tables(inference),
            summary=make_summary(inference, notices),
            posterior=inference.estimate.posterior,
            statistics=inference.statistics,
            diagnostics=inference.diagnostics,
        )

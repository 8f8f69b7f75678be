"""From a fit's statistics to its result, which a first fit, a refit and an update all end with."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from dcbms.engine.base import Engine
from dcbms.errors import QualityGateError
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

_THREADED_COLUMNS = 500  # with fewer, BLAS threads spend more time waiting than they save


def build_result(
    statistics: Statistics,
    earlier: Diagnostics,
    settings: Settings,
    engine: Engine | None = None,
    scan: Scan | None = None,
) -> FitResult:
    """Infer and describe a fit, and hold it to the quality gates.

    `scan` is of the rows that were just read, if any, and `earlier` is what was measured before.
    Selections that the subsets have yet to make run on `engine`, or without one in this process.
    """
    counts, totals = statistics.counts, statistics.counts.totals
    if totals.kept < FEWEST_ROWS:
        raise too_few_rows_error(totals.kept, totals.read, counts.missing)
    # Only now is it known which levels have rows, and a baseline must have some.
    design = choose_baselines(statistics.plan.design, settings, counts.kept_by_column)
    statistics = replace(statistics, plan=replace(statistics.plan, design=design))

    with threadpool_limits(1 if len(design.model_columns) < _THREADED_COLUMNS else None):
        inference = infer(statistics, earlier, settings, scan, engine)
        notices = [*inference.diagnostics.notices, *notices_about(inference)]
        result = FitResult(
            settings=settings,
            tables=make_tables(inference),
            summary=make_summary(inference, notices),
            posterior=inference.estimate.posterior,
            statistics=statistics,
            diagnostics=inference.diagnostics,
        )
    _check_gates(result)
    return result


def _check_gates(result: FitResult) -> None:
    settings, rows, irls = result.settings, result.summary["rows"], result.statistics.irls
    failures = []
    discarded = 1 - rows["used"] / rows["read"]
    if settings.max_discarded is not None and np.round(discarded, 15) > settings.max_discarded:
        failures.append(
            f"{discarded:.3%} of the rows were discarded ({rows['missing']:,} missing,"
            f" {rows['screened']:,} screened, {rows['rejected']:,} rejected), and `max_discarded`"
            f" is {settings.max_discarded:g}"
        )
    if settings.min_rows is not None and rows["used"] < settings.min_rows:
        failures.append(f"{rows['used']:,} rows were used, and `min_rows` is {settings.min_rows:,}")
    chains = result.summary["convergence"]
    if settings.require_converged and chains and not chains["converged"]:
        failures.append(f"the chains did not converge (R-hat {chains['r_hat']:.3f}); raise `draws`")
    if settings.require_converged and not irls.converged:
        failures.append(f"Newton's method did not settle in {irls.scans} scans")
    if failures:
        raise QualityGateError(f"A quality gate failed: {'; '.join(failures)}.")

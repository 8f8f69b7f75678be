"""How well a fit predicts other rows, and how that compares with its own error."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from dcbms.engine.base import Table
from dcbms.errors import DcbmsError
from dcbms.passes.evaluate import EvaluatePass, Evaluation, Group
from dcbms.passes.predict import prediction_warnings
from dcbms.progress import log
from dcbms.result.fit_result import FitResult
from dcbms.setting_sizes import require_small_value
from dcbms.settings import Settings
from dcbms.stats.accuracy import AccuracySums
from dcbms.stats.moments import merged
from dcbms.terms.bases import Categorical
from dcbms.terms.labels import level_order
from dcbms.terms.matching import matching_column
from dcbms.text import counted
from dcbms.workflow.gates import check_accuracy
from dcbms.workflow.inputs.workspace import Workspace
from dcbms.workflow.predict.predictions import make_predictor, open_for_fit

_COUNTS = "rows", "screened", "unscored"


@dataclass(frozen=True)
class Accuracy:
    """The figures of all rows, the table of each group's, and what was said of rows without any."""

    overall: dict[str, Any]
    table: pd.DataFrame
    labels: list[list[str | None]]  # each group's values, as text
    warnings: list[str]


def evaluate_table(
    workspace: Workspace,
    result: FitResult,
    data: object,
    settings: Settings,
    by: Sequence[str],
    unknown: str,
) -> Accuracy:
    """Score a table that has the target, and hold all its rows together to `max_error_ratio`."""
    require_small_value("by", by)
    table = open_for_fit(workspace, result, data, settings, predicting=False)
    design = result.design
    for variable in filter(None, (design.target, design.size)):
        matching_column(variable, table.schema)
    columns = tuple(_grouping_column(name, table) for name in dict.fromkeys(by))
    log.info("Scoring the rows")
    evaluation = _run_pass(result, table, columns, unknown)
    warnings = prediction_warnings(evaluation.counts)
    if not evaluation.sums:
        rows = counted(evaluation.read.total(), "row")
        raise DcbmsError(
            " ".join([f"None of the {rows} has a target and a prediction.", *warnings])
        )

    with np.errstate(all="ignore"):
        whole = reduce(AccuracySums.__add__, evaluation.sums.values())
        overall = _figures(result, evaluation.read.total(), whole)
        groups = sorted(evaluation.read, key=_group_order)
        by_group = [_figures(result, evaluation.read[g], evaluation.sums.get(g)) for g in groups]
    frame = pd.DataFrame(by_group, columns=list(overall))
    frame = frame.astype({name: float for name in overall if name not in _COUNTS})
    if columns:
        index = pd.MultiIndex.from_tuples(groups, names=columns)
        frame.index = index if len(columns) > 1 else index.get_level_values(0)
    if overall["unscored"]:
        rows = counted(overall["unscored"], "row")
        warnings.insert(0, f"Did not score {rows} without a target, a weight or a prediction.")
    check_accuracy(overall["error_ratio"], settings)
    return Accuracy(overall, frame, [list(map(_label, group)) for group in groups], warnings)


def error_ratio_on(result: FitResult, table: Table) -> float | None:
    """Return the error on an update's rows over the fit's own; None if either is not known."""
    sums = _run_pass(result, table, (), "average").sums.get(())
    return _error_ratio(result, sums) if sums else None


def _grouping_column(name: str, table: Table) -> str:
    try:
        return matching_column(Categorical(name, name), table.schema)
    except DcbmsError as error:
        raise DcbmsError(str(error).replace("which the fit uses", "which `by` names")) from None


def _run_pass(result: FitResult, table: Table, by: tuple[str, ...], unknown: str) -> Evaluation:
    # No column is added to the table, so the prefix need only be one that no column has.
    predictor = make_predictor(result, table, 0.95, "\0", unknown)
    centre, spread = predictor.mean.mean_and_sd(merged(result.statistics.moments))
    if result.levels:
        spread = float(np.hypot(spread, np.linalg.norm(result.levels.spreads())))
    [evaluation] = table.run(EvaluatePass(predictor, by, centre, spread or 1.0))
    return evaluation


def _figures(result: FitResult, read: int, sums: AccuracySums | None) -> dict[str, Any]:
    if sums is None:
        return {"rows": 0, "screened": 0, "unscored": read}
    return {
        "rows": int(sums.rows.sum()),
        **sums.metrics(result.family),
        "error_ratio": _error_ratio(result, sums),
        "screened": int(sums.rows[1]),
        "unscored": read - int(sums.rows.sum()),
    }


def _label(value: object) -> str | None:
    if value is None:
        return None
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _group_order(group: Group) -> list[tuple[bool, Any]]:
    """Sort by value, with text as levels are sorted, and with missing values last."""
    return [(each is None, level_order(each) if isinstance(each, str) else each) for each in group]


def _error_ratio(result: FitResult, sums: AccuracySums) -> float | None:
    own, totals = _own_error(result), result.statistics.counts.totals
    if own is None:
        return None
    error = sums.error(totals.screened / totals.complete)
    return error / own if own else (np.inf if error else 1.0)


def _own_error(result: FitResult) -> float | None:
    """Return the root mean deviance of the rows that a fit has used, held out if it is linear."""
    summary = result.summary
    metrics = summary["held_out"] or summary["in_sample"] or {}
    if result.family.quadratic:
        return float(metrics.get("rmse", summary["sigma"]))
    deviance, weight = result.diagnostics.deviance
    if weight:
        return float(np.sqrt(max(deviance, 0) / weight))
    # Format 2 kept only the losses of its last scan. A yes or no has twice its log loss.
    mean_deviance = metrics.get("deviance") or 2 * metrics.get("log_loss", 0)
    return float(np.sqrt(mean_deviance)) or None

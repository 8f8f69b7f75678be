"""An update: try the new files, add those that pass or fit afresh, and keep the record."""

from dataclasses import replace
from typing import Any

import numpy as np

from dcbms.errors import NeedsRescanError
from dcbms.progress import log
from dcbms.result.fit_result import FitResult
from dcbms.result.history import history_row, history_table
from dcbms.settings import Settings
from dcbms.workflow.gates import check_fit, check_update
from dcbms.workflow.inputs.workspace import Workspace
from dcbms.workflow.update.addition import add_new_files
from dcbms.workflow.update.rescan import rescan_table
from dcbms.workflow.update.trial import Run

_MOVED = 2.0  # standard errors; new rows like the old ones move a coefficient by less than one

_CURED_BY_A_RESCAN = {
    "new-columns": "The table has new columns.",
    "outgrown-knots": "The table has outgrown a spline's knots.",
    "stale-expansion": "The likelihood's mode has moved.",
    "stale-residuals": "The predictions have moved from those whose residuals were measured.",
    "repeated-clusters": "Clusters have rows both in new files and in earlier ones.",
}


def update_result(
    workspace: Workspace, result: FitResult, data: object, settings: Settings
) -> FitResult:
    """Return the fit of the table as it is now, or `result` itself if nothing in it is new."""
    run, why = None, None
    if settings.rescan and settings.where != result.settings.where:
        why = "`where` has changed."
    else:
        try:
            run = add_new_files(workspace, result, data, settings)
            why = _reason_to_rescan(run.result if run else result) if settings.rescan else None
        except NeedsRescanError as error:
            if not settings.rescan:
                raise
            why = error.reason
    if why:
        log.info("Fitting the table afresh. %s", why)
        run = rescan_table(workspace, result, data, settings)
    if run is None:
        log.info("The fit has seen every file already")
        check_fit(replace(result, settings=settings))
        return result
    return check_update(_with_record(result, run, why))


def _reason_to_rescan(result: FitResult) -> str | None:
    reasons = (_CURED_BY_A_RESCAN.get(notice["code"]) for notice in result.summary["notices"])
    return next(filter(None, reasons), None)


def _with_record(before: FitResult, run: Run, rescanned: str | None) -> FitResult:
    """Say in the summary what the update did, and add its row to the history."""
    after = run.result
    old_terms, new_terms = before.summary["selected"], after.summary["selected"]
    update = {
        "files": run.files,
        "rows": run.new_rows["read"],
        "entered": [name for name in new_terms if name not in old_terms],
        "left": [name for name in old_terms if name not in new_terms],
        "moved": _moved_coefficients(before, after),
        "new_rows": run.new_rows,
        "left_out": run.left_out,
        "error_ratio": run.error_ratio,
        "rescanned": rescanned,
    }
    kind, rows = ("rescan", after.summary["rows"]) if rescanned else ("update", run.new_rows)
    row = history_row(after.summary, kind, rows, run.left_out, run.error_ratio)
    earlier: list[Any] = before.tables["history"].to_dict("records")
    return replace(
        after,
        summary={**after.summary, "update": update},
        tables={**after.tables, "history": history_table([*earlier, row])},
    )


def _moved_coefficients(before: FitResult, after: FitResult) -> list[dict[str, Any]]:
    """List the selected terms' coefficients that have clearly moved, the farthest first."""
    old, new = (each.tables["coefficients"] for each in (before, after))
    selected = {*before.summary["selected"], *after.summary["selected"]}
    old, new = (each[each["term"].isin(selected) & ~each.index.duplicated()] for each in (old, new))
    old, new = old.align(new, join="inner", axis=0)
    errors = ((new["mean"] - old["mean"]).abs() / np.maximum(old["sd"], new["sd"])).dropna()
    return [
        {"column": name, "before": float(old["mean"][name]), "after": float(new["mean"][name])}
        for name in errors[errors > _MOVED].sort_values(ascending=False).index
    ]

"""An update that fits the table afresh. Its new files stand trial first, as in any other."""

import copy
from dataclasses import replace

from dcbms.engine.base import Table
from dcbms.errors import DcbmsError
from dcbms.io.source import FileRecord
from dcbms.notices import Notice
from dcbms.result.fit_result import FitResult
from dcbms.settings import Settings
from dcbms.workflow.fit.first_fit import fit_rows
from dcbms.workflow.inputs.opener import Opener, as_table, provenance_of
from dcbms.workflow.inputs.workspace import Workspace
from dcbms.workflow.update.planning import match_columns
from dcbms.workflow.update.trial import Run, Trial, files_of, try_new_files


def rescan_table(workspace: Workspace, result: FitResult, data: object, settings: Settings) -> Run:
    """Fit all of the table but the batches that are left out."""
    data = as_table(data)
    table = Opener(workspace, settings).open(data)
    files = files_of(table)
    trial = _try_unseen_files(result, table, files, settings)
    left_out = {file.name for file in trial.log.left_out_files}
    counted = result.statistics.counts.files
    unchanged = ({file.name for file in files} & counted.keys()) - trial.tried
    old_rows = sum(counted[name][0] for name in unchanged)
    if sum(trial.log.left_out_files.values()) > old_rows + trial.counts.read:
        # Most of the table cannot be the odd part of it, as when `where` keeps only a new period.
        trial, left_out = trial.with_none_left_out(), set()
    kept = table.only({file.name for file in files} - left_out) if left_out else table

    provenance = provenance_of(workspace, data, kept, left_out=left_out)
    batches = trial.log.take(trial.log.is_left_out)
    fresh = fit_rows(kept, provenance, settings, batches, trial.notices)
    return trial.run(fresh, trial.counts)


def _try_unseen_files(
    result: FitResult, table: Table, files: list[FileRecord], settings: Settings
) -> Trial:
    """Try the files that the fit has not used as they now are, or all rows if none is known."""
    seen = result.statistics.provenance
    records = set(seen.version.files if seen.version else seen.files)
    names = result.statistics.counts.files  # all that the fit of a DataFrame knows of its files
    unseen = [
        file for file in files if (file not in records if records else file.name not in names)
    ]
    rows = table.only({file.name for file in unseen}) if files else copy.copy(table)
    try:
        match_columns(result.statistics.plan, rows)
    except DcbmsError as error:
        text = f"The new rows were not scored, nor their batches judged. {error}"
        nothing = try_new_files(result, None, settings)
        return replace(nothing, notices=(Notice("unscored-rows", text, serious=True),))
    return try_new_files(result, rows if unseen or not files else None, settings)

"""The trial of an update's new files: their rows are scored, and their far batches are left out.

A batch that is left out is not among the files that the fit has seen, so a later update finds it
again. It stays out while its files are unchanged, unless it turns out to begin a real change.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from dcbms.arrays import Bools
from dcbms.engine.base import Table
from dcbms.io.batch_names import batch_of
from dcbms.io.source import FileRecord
from dcbms.limits import LIMITS
from dcbms.notices import Notice
from dcbms.passes.counts import RowTotals
from dcbms.present.notices.batches import BatchNotices, about_earlier_left_out
from dcbms.result.batches import BatchLog, LastingChange
from dcbms.result.fit_result import FitResult
from dcbms.settings import Settings
from dcbms.stats.batches.distances import far_from_used
from dcbms.stats.moments import merged_except
from dcbms.workflow.fit.batches import ScanBatches, lasting_change, with_batches
from dcbms.workflow.fit.scans import Scan, run_scan
from dcbms.workflow.predict.evaluation import error_ratio_on
from dcbms.workflow.update.planning import UpdatePlan, plan_update
from dcbms.workflow.update.reference import (
    allow_for_the_fits_errors,
    as_of_late,
    can_judge,
    reference_for,
    reference_variance,
)


@dataclass(frozen=True, kw_only=True)
class Run:
    """What an update made, and what became of its new rows."""

    result: FitResult
    files: int
    new_rows: dict[str, int]  # as the summary's `rows` are
    left_out: list[str]
    error_ratio: float | None


@dataclass(frozen=True, kw_only=True)
class Trial:
    """The verdict on the new files. The defaults are for a table without any new rows."""

    log: BatchLog  # with the new batches, and without left-out ones whose files have gone
    tried: frozenset[str] = frozenset()  # the files that were read
    counts: RowTotals = field(default_factory=lambda: RowTotals(0, 0, 0))  # outside `left_out`
    left_out: dict[str, int] = field(default_factory=dict)  # the rows of each far new batch
    error_ratio: float | None = None
    lasting: LastingChange | None = None
    notices: tuple[Notice, ...] = ()
    about_real_change: tuple[Notice, ...] = ()  # which a rescan finds again by itself
    scanned: tuple[UpdatePlan, Scan] | None = None  # of the files that were read

    def with_none_left_out(self) -> "Trial":
        """Return the same trial, with the rows of every batch counted as used."""
        read = self.counts.read + sum(self.left_out.values())
        counts = self.counts._replace(read=read)
        return Trial(log=BatchLog(), tried=self.tried, counts=counts, error_ratio=self.error_ratio)

    def run(self, result: FitResult, added: RowTotals, rejected: int = 0) -> Run:
        """Sum up an update that has `added` some rows, of which so many are in far subsets."""
        left_out = sum(self.left_out.values())
        rows = added._asdict() | {"read": added.read + left_out, "rejected": rejected + left_out}
        return Run(
            result=result,
            files=len(self.tried),
            new_rows=rows | {"used": added.kept - rejected},
            left_out=list(self.left_out),
            error_ratio=self.error_ratio,
        )


def files_of(table: Table) -> list[FileRecord]:
    """List a table's files. Of a DataFrame's, only the names are known, and perhaps the times."""
    return table.files or [FileRecord(name, 0, time) for name, time in table.file_times().items()]


def try_new_files(result: FitResult, table: Table | None, settings: Settings) -> Trial:
    """Score and judge the files of `table`, which are all that the fit does not use.

    Where a table knows no files, all its rows are scored, and none is judged.
    """
    files = files_of(table) if table else []
    log = _without_changed_batches(result.statistics.batches, files)
    unmended = tuple(about_earlier_left_out(log, log.is_left_out))
    new = {file.name for file in files if file not in log.left_out_files}
    if table is None or (files and not new):
        return Trial(log=log, notices=unmended)
    if len(new) < len(files):
        table = table.only(new)
    if table.count() == 0:
        return Trial(log=log, tried=frozenset(new), notices=unmended)

    update = plan_update(result, table, settings)
    error_ratio = error_ratio_on(result, table)
    rejected = np.zeros(len(update.earlier), bool)
    rejected[: len(result.statistics.moments)] = result.tables["subsets"]["rejected"]
    used = merged_except(update.earlier, rejected)
    plan = update.plan
    if files and not settings.classical and can_judge(result, update, used):
        variance = None if plan.design.factors else plan.eta_variance
        plan = replace(plan, predictor=reference_for(result, update, used), eta_variance=variance)
        plan = with_batches(plan, table, update=len(result.tables["history"]))
    scan = run_scan(table, plan)
    # Other working rows than those at the fit's own predictor cannot start its IRLS.
    reusable = plan.family.quadratic or plan.predictor is update.plan.predictor
    trial = Trial(
        log=log,
        tried=frozenset(new),
        counts=scan.counts.totals,
        error_ratio=error_ratio,
        notices=unmended,
        scanned=(update, replace(scan, plan=update.plan)) if reusable else None,
    )
    if plan.batches is None:
        return trial
    batches = ScanBatches(scan, plan.batches, used, reference_variance(result, used))
    return _judge(trial, batches, settings)


def _without_changed_batches(log: BatchLog, files: list[FileRecord]) -> BatchLog:
    """Forget the left-out batches that have lost, gained or changed a file, or may have."""
    present = {file for file in files if file.size or file.modified}
    changed = {batch_of(file.name) for file in present ^ log.left_out_files.keys()}
    kept = [
        not any(batch_of(file.name) in changed for file, _ in record.left_out)
        for record in log.records
    ]
    return log.take(np.array(kept, bool))


def _judge(trial: Trial, batches: ScanBatches, settings: Settings) -> Trial:
    """Leave out the new batches that are far, and take in all that agree on a real change."""
    scan, scales, earlier = batches.scan, batches.scales, trial.log
    new, found = batches.measure(earlier.columns)
    earlier = earlier.with_columns(new.columns)
    peers = earlier.take(np.flatnonzero(~earlier.is_left_out)[-LIMITS.peer_batches :])
    allow_for_the_fits_errors(new, found, peers, batches, settings.intercept)
    far = far_from_used(new.figures, peers.figures, scales, as_of_late(new, peers))
    log = earlier.followed_by(_with_left_out(new, far, batches))
    order = log.order_in_time()
    log, is_new = log.take(order), order >= len(earlier)

    lasting = lasting_change(log, scales)
    if lasting and lasting.real:
        log = log.with_taken_in(lasting.change)
    left_out = log.is_left_out & is_new
    names = {file.name for file in log.left_out_files}
    counts = [own for file, own in scan.counts.files.items() if file not in names]
    words = BatchNotices(
        log, scales, scan.plan.design, batches.used, scan.counts, scan.table.schema.names
    )
    return replace(
        trial,
        log=log,
        counts=RowTotals(*sum(counts, np.zeros(3, int)).tolist()),
        left_out={record.name: record.read for record in log.take(left_out).records},
        lasting=lasting,
        notices=(
            *words.about_left_out(left_out),
            *about_earlier_left_out(log, log.is_left_out & ~is_new),
            *words.about_change(None if lasting and lasting.real else lasting),
        ),
        about_real_change=tuple(words.about_change(lasting if lasting and lasting.real else None)),
    )


def _with_left_out(new: BatchLog, far: Bools, batches: ScanBatches) -> BatchLog:
    """Give each far batch the records of its files."""
    plan, counts = batches.plan, batches.scan.counts.files
    files: dict[str, list[tuple[FileRecord, int]]] = {name: [] for name in plan.names}
    for file in files_of(batches.scan.table):
        rows = int(counts[file.name][0]) if file.name in counts else 0
        files[plan.names[plan.places[batch_of(file.name)]]].append((file, rows))
    records = [
        replace(record, far=True, left_out=tuple(files[record.name])) if own else record
        for record, own in zip(new.records, far, strict=True)
    ]
    return replace(new, records=tuple(records))

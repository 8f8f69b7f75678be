"""A scan's batches: planning their sums, recording what those show, and a first fit's findings."""

from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.engine.base import Table
from dcbms.io.batch_names import batch_of, order_batches
from dcbms.limits import LIMITS
from dcbms.passes.plan import BatchPlan, ScanPlan
from dcbms.result.batches import BatchLog, BatchRecord, LastingChange
from dcbms.settings import Settings
from dcbms.stats.batches.changes import find_change
from dcbms.stats.batches.distances import Scales, far_among, medians
from dcbms.stats.batches.figures import (
    CALIBRATION,
    FIRST_COLUMN,
    LEVEL,
    LOST,
    Measurement,
    measure_batches,
)
from dcbms.stats.block import LinearPredictor
from dcbms.stats.combine.outlying import FAR
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.moments import Moments, merged
from dcbms.terms.design import Design
from dcbms.workflow.fit.scans import Scan

_GROSS_ERROR = 4.0  # times the spread of the target
_NO_EFFECT = 0.15  # the slope of the target on the predictions, which is 1 if they hold


def with_batches(plan: ScanPlan, table: Table, update: int = 0) -> ScanPlan:
    """Let a scan keep sums by batch, if the table's files are known. Updates count from 1."""
    periods = order_batches(table.file_times(), update)
    if not periods:
        return plan
    most = min(LIMITS.batches, max(LIMITS.batch_sum_cells // (5 * plan.design.width or 1), 1))
    groups = [each.tolist() for each in np.array_split(list(periods), min(len(periods), most))]
    places = {name: place for place, own in enumerate(groups) for name in own}
    rows = np.zeros(len(groups))
    for file, count in table.file_rows().items():
        rows[places[batch_of(file)]] += count
    wanted = max(plan.enough_batch_rows, LIMITS.small_table_rows / len(groups))
    batches = BatchPlan(
        names=tuple(own[0] if len(own) == 1 else f"{own[0]} to {own[-1]}" for own in groups),
        periods=tuple(periods[own[0]] for own in groups),
        places=places,
        shares=np.minimum(wanted / np.maximum(rows, 1), 1),
    )
    return replace(plan, batches=batches)


@dataclass(frozen=True)
class ScanBatches:
    """The batches of a scan, measured against the `used` rows of a fit."""

    scan: Scan
    plan: BatchPlan
    used: Moments
    variance: float  # of a residual of weight 1

    @property
    def reference(self) -> LinearPredictor:
        return self.scan.plan.predictor

    @property
    def scales(self) -> Scales:
        return Scales.of(self.used, self.reference, self.variance, self.scan.plan.family)

    def measure(self, followed: tuple[str, ...] = ()) -> tuple[BatchLog, Measurement]:
        """Record the batches that have rows, with slopes for the columns `followed` so far."""
        scan, design = self.scan, self.scan.plan.design
        if scan.batches is None:
            raise TypeError("the scan kept no sums by batch")
        counts = np.zeros((len(self.plan.names), 3), int)
        for file, own in scan.counts.files.items():
            if batch_of(file) in self.plan.places:
                counts[self.plan.places[batch_of(file)]] += own
        places = np.flatnonzero(counts[:, 0])
        columns = self._columns_to_follow(followed)
        found = measure_batches(
            scan.batches.sums.take(places),
            read=counts[places, 0],
            lost=counts[places, 1:].sum(axis=1),
            columns=columns,
            family=design.family,
            reference=self.reference,
            used=self.used,
            variance=self.variance,
        )
        records = tuple(
            BatchRecord(
                name=self.plan.names[place],
                period=self.plan.periods[place],
                read=int(counts[place, 0]),
                missing=int(counts[place, 1]),
                screened=int(counts[place, 2]),
                error=float(error),
                last_subset=int(scan.batches.last_subsets[place]),
            )
            for place, error in zip(places, found.error, strict=True)
        )
        slopes = found.figures.value[:, FIRST_COLUMN:]
        log = BatchLog(
            records=records,
            columns=tuple(design.scanned_names[column] for column in columns),
            figures=found.figures,
            coefficients=_against_baselines(design, self.reference.coef)[columns] + slopes,
            means=(found.means + scan.plan.centring.origin[:-1])[:, columns],
        )
        return log, found

    def _columns_to_follow(self, followed: tuple[str, ...]) -> Ints:
        """Choose the model's columns that are `followed` already, then those of most effect."""
        design = self.scan.plan.design
        columns = design.model_columns
        spread = np.sqrt(np.maximum(np.diag(self.used.cross)[columns], 0))
        effects = np.abs(self.reference.coef[columns]) * spread
        order = np.lexsort((-effects, ~np.isin(design.model_names, followed)))
        return np.sort(columns[order[: LIMITS.batch_slopes]])


def _against_baselines(design: Design, coef: Floats) -> Floats:
    """Turn coefficients of the scanned columns into those that a fit reports, or else NaN.

    An interaction with a categorical is scanned for all its levels, so its parts are aliased.
    """
    products = [term for term in design.scanned if term.categorical and len(term.variables) > 1]
    aliased = {part.key for term in products for part in term.lineage()}
    reported = coef.copy()
    for term in design.scanned:
        own, baseline = design.span(term), term.variables[0].baseline_column
        if term.key in aliased:
            reported[own] = np.nan
        elif baseline is not None:
            reported[own] -= coef[own][baseline]
    return reported


def lasting_change(log: BatchLog, scales: Scales) -> LastingChange | None:
    """Find a lasting change at the end of the log, and say if it could be a real one.

    It is taken for a lasting fault if the rows are mostly lost, if the error is gross, if a feature
    is stuck at one value, or if the target no longer follows the predictions at all: as in other
    units, or after a broken join.
    """
    _, periods = np.unique([record.period for record in log.records], return_inverse=True)
    known = np.flatnonzero([record.begins_change for record in log.records])
    change = find_change(
        log.figures, periods, scales, known=known, far=log.is_far, most_peers=LIMITS.peer_batches
    )
    if change is None:
        return None
    run = log.take(change.agreeing)
    figures = medians(run.figures.value)
    clear = np.abs(medians(change.before.distances(run.figures))) > FAR / 2
    mostly_lost = clear[LOST] and figures[LOST] > 0.5
    unrelated = clear[CALIBRATION] and abs(1 + figures[CALIBRATION]) < _NO_EFFECT
    [error] = medians(np.array([[record.error] for record in run.records]))
    gross = not error < _GROSS_ERROR * np.sqrt(scales.variance) * scales.unit / scales.noise
    stuck = run.stuck_column(log.take(np.arange(change.start)), scales) is not None
    return LastingChange(change, real=not (mostly_lost or unrelated or gross or stuck))


def with_change_between_subsets(
    plan: ScanPlan, log: BatchLog, lasting: LastingChange | None
) -> ScanPlan:
    """Note the subset of `split_by` with which a real change begins, if it begins with one."""
    partitioner = plan.partitioner
    if not (lasting and lasting.real and partitioner.grouped):
        return plan
    earlier = log.records[: lasting.change.start]
    first = 1 + max((each.last_subset for each in earlier if not each.left_out), default=-1)
    if not 0 < first < partitioner.subsets or first in partitioner.changes:
        return plan
    changes = tuple(sorted({*partitioner.changes, first}))
    return replace(plan, partitioner=replace(partitioner, changes=changes))


@dataclass(frozen=True)
class Findings:
    """The batches of a first fit, of which the far ones are marked, and any change among them."""

    log: BatchLog
    scales: Scales
    used: Moments
    variance: float  # of a residual of weight 1
    lasting: LastingChange | None


def compare_batches(scan: Scan, settings: Settings) -> Findings | None:
    """Compare a first scan's batches: each with the others on its side of any change."""
    used = merged(scan.moments)
    if scan.plan.batches is None or scan.batches is None or not used.weight:
        return None
    batches = ScanBatches(scan, scan.plan.batches, used, scan.batches.sums.typical_variance())
    log, found = batches.measure()
    scales = batches.scales
    if len(log) < 3:
        return Findings(log, scales, used, batches.variance, None)
    if scan.plan.family.quadratic:  # the pilot may have lacked some batches' levels
        whole = FullFit(used, scan.plan.design.model_columns, settings.intercept).predictor
        step = whole.vector - batches.reference.vector
        log.figures.value[:, LEVEL] -= found.means @ step[:-1] + step[-1]

    lasting = lasting_change(log, scales)
    if lasting and lasting.real:
        log = log.with_taken_in(lasting.change)
    far: Bools = np.zeros(len(log), bool)
    if lasting:
        start = lasting.change.start
        far[:start] = far_among(log.figures.take(slice(start)), scales)
        far[start:] = ~lasting.change.agreeing[start:]
    else:
        far = far_among(log.figures, scales)
    records = [
        replace(each, far=True) if own else each for each, own in zip(log.records, far, strict=True)
    ]
    return Findings(replace(log, records=tuple(records)), scales, used, batches.variance, lasting)

"""Notices about batches: those that are far, those that are left out, and a lasting change."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Bools
from dcbms.io.batch_names import condition_from, named_period, splitting_column
from dcbms.notices import Notice
from dcbms.passes.counts import RowCounts
from dcbms.result.batches import BatchLog, LastingChange
from dcbms.stats.batches.changes import moved_slopes
from dcbms.stats.batches.distances import Peers, Scales, medians
from dcbms.stats.batches.figures import CALIBRATION, FIRST_COLUMN, LEVEL, LOST, NOISE
from dcbms.stats.batches.steps import LARGEST_MOVE
from dcbms.stats.combine.outlying import FAR
from dcbms.stats.moments import Moments
from dcbms.terms.design import Design
from dcbms.text import counted, listed

_EXPLAINED_BATCHES = 2


@dataclass(frozen=True)
class BatchNotices:
    """Words the notices about the batches of a log."""

    log: BatchLog
    scales: Scales
    design: Design
    used: Moments  # of the fit's rows, over the scanned columns
    counts: RowCounts  # of the last scan
    table_columns: Collection[str]

    def about_far_batches(self, far: Bools) -> Iterator[Notice]:
        """Name the far batches of a first fit, with the setting that would outvote them."""
        if not far.any():
            return
        names = [record.name for record in self.log.take(far).records]
        verb, them = ("is", "it") if len(names) == 1 else ("are", "them")
        remedy = (
            f"set split_by={splitting_column(names[0], self.table_columns)!r} to outvote {them}"
        )
        yield Notice(
            "far-batches",
            f"{listed(names)} {verb} far from the other batches, and a first fit leaves none"
            f" out. {self._explain(far)} If that is damage, mend the files or {remedy}. If it is"
            " real, add the column that explains it.",
            serious=True,
        )

    def about_left_out(self, left_out: Bools) -> Iterator[Notice]:
        """Name the batches that this update has left out."""
        if not left_out.any():
            return
        records = self.log.take(left_out).records
        rows = counted(sum(record.read for record in records), "row")
        verb, its = ("is", "its") if len(records) == 1 else ("are", "their")
        yield Notice(
            "left-out-batches",
            f"Left out {listed(record.name for record in records)} ({rows}), which {verb} far from"
            f" the earlier batches. {self._explain(left_out)} Mend {its} files, and the next"
            " update takes them. A new fit uses them as they are.",
            serious=True,
        )

    def about_change(self, lasting: LastingChange | None) -> Iterator[Notice]:
        """Say what has changed and since when, and how to fit only the new period."""
        if lasting is None:
            return
        change, log = lasting.change, self.log
        first = log.records[change.start].name
        run = np.flatnonzero(change.agreeing)
        # Later batches were measured against a fit that had begun to follow them.
        periods = list(dict.fromkeys(log.records[place].period for place in run))[:3]
        early = change.agreeing & np.isin([record.period for record in log.records], periods)
        before = np.arange(len(log)) < change.start
        differences = self._differences(early, change.before, before)
        differences += self._stuck_clause(early, before)
        condition = condition_from(first, self.table_columns)
        if condition:
            remedy = f'set where="{condition}" in a new fit, or in an update with `rescan`'
        else:
            remedy = "give a new fit only the files from that one on"
        text = f"The table has changed since {first!r}, in {len(run):,} batches that agree: "
        if lasting.real:
            text += f"{differences}. The fit mixes both periods. To fit only the new one, {remedy}."
        else:
            fate = "Updates leave them out. " if log.is_left_out[run].any() else ""
            text += (
                f"{differences}. The fit cannot predict them, as after a change of units or a"
                f" broken join. {fate}Mend their files, or to fit only the new period, {remedy}."
            )
        if not named_period(first):
            text += " If the files are sorted by something other than time, they may just differ."
        yield Notice("lasting-change", text, serious=True)

    def _explain(self, far: Bools) -> str:
        """Say how each of the first few far batches differs from those that are not far."""
        others = ~self.log.is_far
        sentences = []
        for place in np.flatnonzero(far)[:_EXPLAINED_BATCHES]:
            peers = Peers.of(self.log.figures.take(others), self.scales)
            own = np.arange(len(far)) == place
            differences = self._differences(own, peers, others) + self._stuck_clause(own, others)
            place_name = "There" if far.sum() == 1 else f"In {self.log.records[place].name!r}"
            sentences.append(f"{place_name}, {differences}.")
        return " ".join(sentences)

    def _differences(self, batches: Bools, peers: Peers, of_peers: Bools) -> str:
        """Say in a clause how some batches differ from their peers, by the likeliest cause."""
        own, others = self.log.take(batches), self.log.take(of_peers)
        shifts = medians(own.figures.value) - peers.centre
        clear = np.abs(medians(peers.distances(own.figures))) > FAR / 2
        if clear[LOST]:
            return self._lost_clause(own)
        leap = _leap_clause(own, others)
        if leap:
            return leap

        side = "above" if shifts[LEVEL] > 0 else "below"
        family = self.design.family
        what = "target" if family.quadratic else family.wording.effect_scale
        measured = family.quadratic or abs(shifts[LEVEL]) < LARGEST_MOVE
        amount = f"{abs(shifts[LEVEL]):.3g}" if measured else "far"
        level = f"the {what} is {amount} {side} what the fit predicts"
        if clear[LEVEL] and abs(shifts[LEVEL]) > self.scales.gross(len(shifts))[LEVEL]:
            return level
        columns = [self.design.scanned_names.index(name) for name in own.columns]
        moved = moved_slopes(own.figures, peers, self.used.cross[np.ix_(columns, columns)])
        usual = medians(others.coefficients)
        if moved:
            return ", and ".join(_slope_clause(own.columns[i], usual[i], moved[i]) for i in moved)
        if clear[CALIBRATION]:
            return f"the terms have {1 + shifts[CALIBRATION]:.2f} times their usual effect"
        if clear[LEVEL]:
            return level
        if clear[NOISE]:
            return f"the noise is {np.exp(shifts[NOISE]):.3g} times the usual"
        return "the rows are unlike the others"

    def _stuck_clause(self, batches: Bools, of_peers: Bools) -> str:
        column = self.log.take(batches).stuck_column(self.log.take(of_peers), self.scales)
        return "" if column is None else f", and {column!r} has the same value in every row"

    def _lost_clause(self, own: BatchLog) -> str:
        """Count the lost rows, and name their column if the scan's counts make it certain."""
        read, missing, screened = np.sum([[r.read, r.missing, r.screened] for r in own.records], 0)
        totals = self.counts.totals
        if missing > screened:
            lost, total, causes, fate = missing, totals.missing, self.counts.missing, "lack a value"
        else:
            lost, total, causes = screened, totals.screened, self.counts.causes
            fate = "are screened out"
        text = f"{lost / read:.0%} of the rows {fate}"
        for column, count in causes.most_common(1):
            if total - count >= lost / 2:
                continue
            if missing <= screened and column == self.design.target.name:  # a feature may be wrong
                text += f", mostly because {column!r} is far from what the features predict"
            else:
                text += f", mostly for {column!r}"
        return text


def _leap_clause(own: BatchLog, others: BatchLog) -> str | None:
    """Name a column whose values have leapt, as they do in other units."""
    mean, usual = medians(own.means), medians(others.means)
    within = np.nan_to_num(medians(others.figures.size)[FIRST_COLUMN:])
    with np.errstate(all="ignore"):
        leaps = np.abs(mean - usual) / (within + medians(np.abs(others.means - usual)))
    leaps[~np.isfinite(leaps)] = 0
    if not len(leaps) or leaps.max() < FAR:
        return None
    column = int(leaps.argmax())
    return f"{own.columns[column]!r} is around {mean[column]:.3g} and not {usual[column]:.3g}"


def _slope_clause(column: str, usual: float, shift: float) -> str:
    if np.isnan(usual):
        return f"the coefficient of {column!r} moves by about {shift:+.2g}"
    # Both get the digits that show the shift, so that a slope which has vanished reads as 0.
    digits = 1 - int(np.floor(np.log10(abs(shift) or 1)))
    before, after = (round(value, digits) + 0.0 for value in (usual, usual + shift))
    return f"the coefficient of {column!r} goes from about {before:g} to {after:g}"


def about_earlier_left_out(log: BatchLog, earlier: Bools) -> Iterator[Notice]:
    """Count the batches that earlier updates left out, and that nobody has mended."""
    if earlier.any():
        records = log.take(earlier).records
        rows = counted(sum(record.read for record in records), "row")
        names = listed((record.name for record in reversed(records)), 3)
        yield Notice(
            "unmended-batches", f"Still left out, as their files are unchanged: {names} ({rows})."
        )

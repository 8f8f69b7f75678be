"""The scan and the selection that follows it: the two functions that executors run."""

import os
import socket
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcbms.inference import tails
from dcbms.inference.arrays import Bools, Floats, Ints
from dcbms.inference.method import Method
from dcbms.inference.moments import Moments
from dcbms.inference.posterior import Selection
from dcbms.inference.rows import HUGE, Block, Sums
from dcbms.inference.screen import Screen, group_counts
from dcbms.table.dealing import Dealer
from dcbms.table.design import Design
from dcbms.table.source import Batch, bundles
from dcbms.table.tally import WORST_ROWS, DiscardedRow, Tally

TASK_BYTES = 256 * 2**20
"""Where R moment matrices take more than this, tasks shuffle their rows instead."""


@dataclass(frozen=True)
class ScanPlan:
    """All that a task needs to turn rows into moments."""

    design: Design
    dealer: Dealer
    screen: Screen
    origin: Floats  # (scanned columns + 1,): subtracted from X and y
    anchor: Floats  # (scanned columns,): see Moments

    @property
    def table_columns(self) -> list[str]:
        split = [self.dealer.column] if self.dealer.column else []
        return list(dict.fromkeys(self.design.table_columns + split))

    @cached_property
    def moment_origin(self) -> Floats:
        return np.append(self.origin[:-1], self.origin[-1] - self.origin[:-1] @ self.anchor)

    def no_moments(self) -> Moments:
        size = len(self.origin)
        return Moments(
            0, 0, np.zeros(size), np.zeros((size, size)), self.moment_origin, self.anchor
        )

    def moments(self, sums: Sums, subset: int = 0) -> Moments:
        return sums.moments(subset, self.moment_origin, self.anchor)


@dataclass(frozen=True)
class Vote:
    selection: Selection | None
    worker: str  # the host and process that made it


@dataclass(frozen=True)
class SubsetResult:
    moments: Moments  # over the scanned columns
    vote: Vote


def vote(plan: ScanPlan, method: Method | None, subset: tuple[int, Moments]) -> Vote:
    """Run the selection on one numbered subset."""
    index, moments = subset
    moments, count = moments.take(plan.design.model_columns), plan.dealer.subsets
    selection = method.select_subset(moments, index, count) if method else None
    return Vote(selection, f"{socket.gethostname()}:{os.getpid()}")


@dataclass(frozen=True)
class ScanJob:
    """`emit` runs on each task's rows. What it yields is shuffled by key to that key's `reducer`.

    Keys 0 to R - 1 are the subsets, and key R is the tally.
    """

    plan: ScanPlan
    method: Method | None  # None: only the moments are wanted

    @property
    def keys(self) -> int:
        return self.plan.dealer.subsets + 1

    @property
    def result_bytes(self) -> int:
        return 8 * self.plan.dealer.subsets * len(self.plan.origin) ** 2

    @property
    def shuffles_rows(self) -> bool:
        return self.result_bytes > TASK_BYTES

    def emit(self, batches: Iterable[Batch]) -> Iterator[tuple[int, Moments | Block | Tally]]:
        scanner, sums = _Scanner(self.plan), None
        for bundle in bundles(batches):
            block, ends = scanner.prepare(bundle)
            if self.shuffles_rows:
                for subset, rows in enumerate(np.split(np.arange(len(block)), ends[:-1])):
                    if len(rows):
                        yield subset, block.take(rows)
            else:
                sums = sums or Sums(len(ends), block)
                sums.add(block, ends)
        if sums is not None:
            for subset in np.flatnonzero(sums.rows).tolist():
                yield subset, self.plan.moments(sums, subset)
        yield self.keys - 1, scanner.finish()

    def reducer(self, key: int) -> "Reducer":
        return Reducer(self, key)


class Reducer:
    def __init__(self, job: ScanJob, key: int) -> None:
        self._job, self._key = job, key
        self._moments: Moments | None = None
        self._sums: Sums | None = None
        self._tally = Tally.empty(len(job.plan.dealer.groups), len(job.plan.anchor))

    def add(self, part: Moments | Block | Tally) -> None:
        if isinstance(part, Tally):
            self._tally.absorb(part)
        elif isinstance(part, Block):
            self._sums = self._sums or Sums(1, part)
            self._sums.add(part)
        else:
            self._moments = part if self._moments is None else self._moments + part

    def finish(self) -> SubsetResult | Tally:
        plan = self._job.plan
        if self._key == plan.dealer.subsets:
            return self._tally
        moments = plan.moments(self._sums) if self._sums else self._moments or plan.no_moments()
        self._sums = None
        return SubsetResult(moments, vote(plan, self._job.method, (self._key, moments)))


class _Scanner:
    """Encodes, deals and screens one task's batches, and keeps the account."""

    def __init__(self, plan: ScanPlan) -> None:
        self._plan = plan
        self._tally = Tally.empty(len(plan.dealer.groups), len(plan.anchor))
        self._screened: Sums | None = None

    def prepare(self, batches: list[Batch]) -> tuple[Block, Ints]:
        """The rows in subset order, with the dropped ones blank; and where each subset ends."""
        plan, tally = self._plan, self._tally
        subsets, groups = zip(*map(plan.dealer.deal, batches), strict=True)
        subset = np.concatenate(subsets)
        order = np.argsort(subset, kind="stable")
        encoded = plan.design.encode([b.data for b in batches], plan.origin, order)
        block, missing = encoded.block, encoded.incomplete()
        for name, rows in (*encoded.missing.items(), *encoded.unseen.items()):
            tally.missing[name] += int(np.count_nonzero(rows))

        verdict = judge(plan.screen, block)
        screened = verdict.discarded & ~missing
        judged = ~(missing | verdict.wild) & (block.target != plan.screen.common)
        tally.histogram += tails.histogram(verdict.sizes if judged.all() else verdict.sizes[judged])
        tally.levels[0] += group_counts(block, plan.screen.flags, ~missing)
        read, dropped = [len(b.data) for b in batches], (order[missing], order[screened])
        ends = np.cumsum(read)
        lost = [
            np.bincount(ends.searchsorted(rows, "right"), minlength=len(read)) for rows in dropped
        ]
        for batch, counts in zip(batches, np.column_stack([read, *lost]), strict=True):
            tally.count(batch.file, counts)
        if plan.dealer.grouped:
            group = np.concatenate(groups)
            for counts, which in zip(tally.groups, (order, *dropped), strict=True):
                counts += np.bincount(group[which], minlength=len(counts))
        if screened.any():
            files = np.array([b.file for b in batches], object)[
                ends.searchsorted(dropped[1], "right")
            ]
            positions = np.concatenate([b.positions for b in batches])[dropped[1]]
            self._account(files, positions, block, verdict, screened)
        block.blank(np.flatnonzero(missing | screened))
        self._anchor(block)
        last = np.arange(plan.dealer.subsets, dtype=subset.dtype)
        return block, subset.searchsorted(last, "right", order)

    def _anchor(self, block: Block) -> None:
        if self._plan.anchor.any():
            block.dense[-2] -= block.dot(self._plan.anchor) * block.dense[-1]

    def _account(
        self, files: np.ndarray, positions: Ints, block: Block, verdict: "Verdict", screened: Bools
    ) -> None:
        plan, tally, rows = self._plan, self._tally, np.flatnonzero(screened)
        bad = block.take(rows)
        tally.levels[1] += group_counts(bad, plan.screen.flags, np.ones(len(rows), bool))
        outside = bad.outside(plan.screen.low, plan.screen.high)
        names = [*plan.design.scanned_names[: len(outside)], plan.design.target.name]
        cause = np.vstack([outside, np.ones(len(rows), bool)]).argmax(axis=0)
        tally.causes.update({names[i]: int(n) for i, n in enumerate(np.bincount(cause)) if n})
        sizes = np.nan_to_num(verdict.sizes[rows], nan=np.finfo(float).max)
        tally.note_worst(
            [
                DiscardedRow(
                    float(sizes[i]),
                    files[i],
                    int(positions[i]),
                    float(bad.target[i] + plan.origin[-1]),
                    float(np.nan_to_num(verdict.residuals[rows[i]])),
                    names[cause[i]],
                )
                for i in np.lexsort((positions, sizes))[-WORST_ROWS:]
            ]
        )
        bad.blank(np.flatnonzero(~(np.abs(bad.dense) < HUGE).all(axis=0)))
        self._anchor(bad)
        self._screened = self._screened or Sums(1, bad)
        self._screened.add(bad)

    def finish(self) -> Tally:
        screened = self._plan.moments(self._screened) if self._screened else None
        return replace(self._tally, screened=screened)


@dataclass(frozen=True)
class Verdict:
    residuals: Floats
    sizes: Floats
    wild: Bools  # a feature is out of bounds
    discarded: Bools


def judge(screen: Screen, block: Block) -> Verdict:
    with np.errstate(over="ignore", invalid="ignore"):
        residuals = screen.residuals(block)
        sizes = screen.sizes(block, residuals)
    wild = screen.wild(block)
    return Verdict(
        residuals, sizes, wild, wild | ~(sizes < screen.cutoff) | (np.abs(block.target) >= HUGE)
    )

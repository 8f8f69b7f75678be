"""The scan: rows become each subset's moments, and an executor selects on each subset."""

import os
import socket
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dcbms.io.source import Batch, bundles
from dcbms.limits import LIMITS
from dcbms.passes.accumulators import Scanner
from dcbms.passes.base import Pass
from dcbms.passes.counts import RowCounts
from dcbms.passes.plan import ScanPlan
from dcbms.passes.sample import Sample, Sampler, lowest, sample_rows
from dcbms.stats.block import Block, Sums
from dcbms.stats.moments import Moments
from dcbms.stats.posterior import Selection
from dcbms.stats.select.method import Method

_ROWS_TO_PARTS = 20  # past that, a task reads this many times as much as it shuffles
_CATEGORICAL_NUMBERS = 5  # a categorical takes as long to scan as this many numbers


@dataclass(frozen=True)
class Vote:
    """One subset's own selection; None if it has too few rows."""

    selection: Selection | None
    worker: str  # the host and process that made it


def vote(plan: ScanPlan, method: Method | None, subset: tuple[int, Moments]) -> Vote:
    """Run the selection on one numbered subset."""
    index, moments = subset
    moments, count = moments.take(plan.design.model_columns), plan.partitioner.subsets
    selection = method.select_subset(moments, index, count) if method else None
    return Vote(selection, f"{socket.gethostname()}:{os.getpid()}")


_SAMPLE_MARGIN = 1.5  # for rows that are dropped

_Part = Moments | Block | Sums | RowCounts | Sample
_Result = tuple[Moments, Vote] | RowCounts | Sample | None


@dataclass(frozen=True)
class ScanPass(Pass[Batch, _Part, _Result]):
    """Keys 0 to R - 1 give each subset's moments and vote, then come the counts and the sample."""

    plan: ScanPlan
    method: Method | None  # None: only the moments are wanted
    rows: int | None = None  # about how many rows will be used, if that is known

    @property
    def columns(self) -> list[str]:
        return self.plan.table_columns

    @property
    def keys(self) -> int:
        return self.plan.partitioner.subsets + 2

    @property
    def result_bytes(self) -> int:
        sampled = min(sample_rows(self.plan.design), self.rows or sample_rows(self.plan.design))
        return self._moment_bytes + 8 * sampled * (len(self.plan.design.scanned) + 4)

    @property
    def _moment_bytes(self) -> int:
        return 8 * self.plan.partitioner.subsets * len(self.plan.centring.origin) ** 2

    @property
    def bulky(self) -> bool:
        return (
            self._moment_bytes > LIMITS.task_moment_bytes
            and self.plan.partitioner.subsets > LIMITS.task_moment_subsets
        )

    @property
    def task_rows(self) -> int:
        if self.bulky or self._moment_bytes <= LIMITS.free_shuffle_bytes:
            return 0
        numbers = sum(
            min(term.width, _CATEGORICAL_NUMBERS) if term.categorical else term.width
            for term in self.plan.design.scanned
        )
        return _ROWS_TO_PARTS * self._moment_bytes // (8 * numbers)

    def emit(self, task: int, items: Iterable[Batch]) -> Iterator[tuple[int, _Part]]:
        scanner, sums = Scanner(self.plan), None
        size = sample_rows(self.plan.design)
        sampler = Sampler(
            size, self.plan.partitioner.seed, _SAMPLE_MARGIN * size / (self.rows or 1)
        )
        for bundle in bundles(items):
            prepared = scanner.prepare(bundle)
            sampler.add(bundle, prepared)
            block, ends = self.plan.working(prepared.block), prepared.ends
            if self.bulky:
                for subset, rows in enumerate(np.split(np.arange(len(block)), ends[:-1])):
                    if len(rows):
                        yield subset, block.take(rows)
            else:
                sums = sums or Sums(len(ends), block)
                sums.add(block, ends)
        if sums is not None:
            for subset in np.flatnonzero(sums.rows).tolist():
                yield subset, self.plan.centring.moments(sums, subset)
        yield self.keys - 2, scanner.finish()
        if sample := sampler.finish():
            yield self.keys - 1, sample

    def merge(self, first: _Part, second: _Part) -> _Part:
        match first, second:
            case RowCounts() as counts, RowCounts() as more:
                counts.absorb(more)
                return counts
            case Sample() as sample, Sample() as further:
                return lowest([sample, further], sample_rows(self.plan.design))
            case Moments() as moments, Moments() as other:
                return moments + other
            case Block() | Sums() as rows, Block() as block:
                sums = _summed(rows)
                sums.add(block)
                return sums
        raise TypeError("the parts of one key must be of one kind")

    def finish(self, key: int, merged: _Part | None) -> _Result:
        plan = self.plan
        if isinstance(merged, RowCounts | Sample):
            return merged
        if key >= plan.partitioner.subsets:  # there were no rows
            return Scanner(plan).finish() if key == plan.partitioner.subsets else None
        if isinstance(merged, Block | Sums):
            merged = plan.centring.moments(_summed(merged))
        moments = merged or plan.centring.no_moments
        return moments, vote(plan, self.method, (key, moments))


def _summed(rows: Block | Sums) -> Sums:
    if isinstance(rows, Sums):
        return rows
    sums = Sums(1, rows)
    sums.add(rows)
    return sums

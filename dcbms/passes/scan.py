"""The scan: rows become each subset's moments, and an executor selects on each subset.

The pass prepares each bundle of rows once, and shows it to a named set of accumulators. Each key of
each accumulator is a key of the pass, so the subsets are finished on different executors.
"""

import os
import socket
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

from dcbms.io.source import Batch, bundles
from dcbms.limits import LIMITS
from dcbms.passes.accumulators import (
    Accumulator,
    CountAccumulator,
    MomentAccumulator,
    ReachAccumulator,
    SampleAccumulator,
    ShuffledMomentAccumulator,
    sample_size,
)
from dcbms.passes.base import Pass
from dcbms.passes.batches import BatchAccumulator
from dcbms.passes.level_sample import LevelSampleAccumulator, level_sample_size
from dcbms.passes.level_sums import LevelSumAccumulator
from dcbms.passes.plan import PreparedRows, ScanPlan
from dcbms.passes.screened_levels import ScreenedLevelAccumulator
from dcbms.stats.moments import Moments
from dcbms.stats.posterior import Selection
from dcbms.stats.select.method import Method

_READ_TO_SHUFFLED = 20  # a task with large moments reads this many times as much as it shuffles
_CATEGORICAL_COST = 5  # a categorical takes as long to scan as this many numbers


@dataclass(frozen=True)
class Vote:
    """One subset's own selection."""

    selection: Selection | None  # None if the subset has too few rows
    worker: str  # the host and process that made it


def select_in_subset(plan: ScanPlan, method: Method, subset: tuple[int, Moments]) -> Vote:
    """Run the selection on one subset, which is given as its number and its scanned moments."""
    index, moments = subset
    moments = moments.take(plan.design.model_columns)
    selection = method.select_subset(moments, index, plan.partitioner.subsets)
    return Vote(selection, f"{socket.gethostname()}:{os.getpid()}")


class _Part(NamedTuple):
    accumulator: str
    value: Any


class _Result(NamedTuple):
    accumulator: str
    value: Any
    vote: Vote | None = None


@dataclass(frozen=True)
class ScanPass(Pass[Batch, _Part, _Result]):
    """One read of the rows by a plan. With a `method`, each subset also makes its selection."""

    plan: ScanPlan
    method: Method | None
    repeats: bool = False  # whether an earlier scan has counted and sampled the very same rows
    screens: bool = True  # False if that scan found no row to discard

    def _new_accumulators(self) -> dict[str, Accumulator[Any, Any]]:
        """Make the accumulators of one task, in the order in which they take in its rows."""
        moments = ShuffledMomentAccumulator if self.bulky else MomentAccumulator
        accumulators: dict[str, Accumulator[Any, Any]] = {}
        if not self.repeats:
            accumulators["counts"] = CountAccumulator(self.plan)
            accumulators["sample"] = SampleAccumulator(self.plan)
            if prod(level_sample_size(self.plan)):
                accumulators["levels"] = LevelSampleAccumulator(self.plan)
            if self.plan.design.factors:
                accumulators["screened levels"] = ScreenedLevelAccumulator(self.plan)
        if self.plan.design.multiplicative:
            accumulators["reach"] = ReachAccumulator(self.plan)
        # The rest take the working rows, which overwrite the others.
        if self.plan.batches:
            accumulators["batches"] = BatchAccumulator(self.plan, self.plan.batches)
        if self.plan.design.factors:
            accumulators["level sums"] = LevelSumAccumulator(self.plan)
        return accumulators | {"moments": moments(self.plan)}

    @cached_property
    def _accumulators(self) -> dict[str, Accumulator[Any, Any]]:
        """A set that takes in no rows, and only merges and finishes."""
        return self._new_accumulators()

    @cached_property
    def _slots(self) -> list[tuple[str, int]]:
        """For each key of the pass, its accumulator and that one's own key.

        The subsets come first, so that an engine spreads their selections evenly.
        """
        accumulators = reversed(self._accumulators.items())
        return [(name, key) for name, each in accumulators for key in range(each.keys)]

    def emit(self, task: int, items: Iterable[Batch]) -> Iterator[tuple[int, _Part]]:
        accumulators = self._new_accumulators()
        key_of = {slot: key for key, slot in enumerate(self._slots)}
        for bundle in bundles(items, self.enlargement):
            rows = PreparedRows(self.plan, bundle, screens=self.screens)
            for name, accumulator in accumulators.items():
                for own_key, part in accumulator.add(rows):
                    yield key_of[name, own_key], _Part(name, part)
        for name, accumulator in accumulators.items():
            for own_key, part in accumulator.parts():
                yield key_of[name, own_key], _Part(name, part)

    def merge(self, first: _Part, second: _Part) -> _Part:
        name = first.accumulator
        return _Part(name, self._accumulators[name].merge(first.value, second.value))

    def finish(self, key: int, merged: _Part | None) -> _Result:
        name, own_key = self._slots[key]
        value = self._accumulators[name].result(merged.value if merged else None)
        if name == "moments" and self.method:
            return _Result(name, value, select_in_subset(self.plan, self.method, (own_key, value)))
        return _Result(name, value)

    @staticmethod
    def gather(results: Sequence[_Result], accumulator: str) -> list[Any]:
        """Pick one accumulator's results, in the order of its keys, from those of the pass."""
        return [result.value for result in results if result.accumulator == accumulator]

    @staticmethod
    def votes(results: Sequence[_Result]) -> list[Vote]:
        """Pick the subsets' votes from the results. There are none without a method."""
        return [result.vote for result in results if result.vote]

    # What an engine needs to know to lay out the work

    @property
    def columns(self) -> list[str]:
        return self.plan.table_columns

    @property
    def keys(self) -> int:
        return len(self._slots)

    @property
    def _moment_bytes(self) -> int:
        return 8 * self.plan.partitioner.subsets * len(self.plan.centring.origin) ** 2

    @property
    def result_bytes(self) -> int:
        size = sample_size(self.plan.design) + prod(level_sample_size(self.plan))
        sampled_rows = 0 if self.repeats else min(size, self.plan.expected_rows or size)
        sample_bytes = 8 * sampled_rows * (len(self.plan.design.scanned) + 4)
        batches = len(self.plan.batches.names) if self.plan.batches else 0
        sum_bytes = LevelSumAccumulator(self.plan).result_bytes
        return (
            self._moment_bytes + sample_bytes + sum_bytes + 8 * 5 * batches * self.plan.design.width
        )

    @property
    def bulky(self) -> bool:
        return (
            self._moment_bytes > LIMITS.task_moment_bytes
            and self.plan.partitioner.subsets > LIMITS.task_moment_subsets
        )

    @property
    def enlargement(self) -> int:
        return self.plan.enlargement

    @property
    def task_rows(self) -> int:
        if self.bulky or self._moment_bytes <= LIMITS.free_shuffle_bytes:
            return 0
        row_cost = sum(
            min(term.width, _CATEGORICAL_COST) if term.categorical else term.width
            for term in self.plan.design.scanned
        )
        return _READ_TO_SHUFFLED * self._moment_bytes // (8 * row_cost)

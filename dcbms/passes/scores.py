"""The passes that sum the scores of every row, for the meat of a sandwich covariance.

A row's score is [x 1] times its weight and its residual from a given model. The meat is the sum of
the outer products of the rows' scores, or with `cluster_by`, of each cluster's total score.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dcbms.arrays import Floats, Ints
from dcbms.io.source import Batch, bundles
from dcbms.limits import LIMITS
from dcbms.passes.base import Pass
from dcbms.passes.group_sums import GroupSums, RunningSums, merge_group_sums
from dcbms.passes.partition import splitmix
from dcbms.passes.plan import KeptRows, ScanPlan
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.covariance.sandwich import SKETCH_SIZE, Meat, row_products
from dcbms.stats.levels.fit import LevelFit
from dcbms.terms.columns import ColumnReader
from dcbms.terms.labels import group_ids

_FEW_PARTS = 200  # of one bucket; more would be slow to count again at each merge


@dataclass(frozen=True)
class Scores:
    """Which rows have a score, and what it is. With `levels`, it is that of the reduced row."""

    rows: KeptRows
    model: LinearPredictor
    levels: LevelFit | None = None
    nested: tuple[str, ...] = ()  # the shrunken terms whose effects are part of a cluster's score

    @property
    def plan(self) -> ScanPlan:
        return self.rows.plan

    @property
    def width(self) -> int:
        """The length of one score."""
        return len(self.model.coef) + 1

    @property
    def filled(self) -> int:
        """How many entries of one score are not zero by design."""
        return 1 + (self.levels.dense_columns + 1 if self.levels else self.plan.design.filled)

    def of(self, batches: list[Batch]) -> Iterator[tuple[slice, Block, Floats]]:
        """Yield runs of rows, with each one's weighted residual. Rows not used are blank."""
        block = self.rows.of(batches)
        if self.levels:
            block.blank(np.flatnonzero(self.levels.alone_in_a_level(block)))
        block = self.plan.working_rows(block)
        weights = block.ones if block.weights is None else block.weights
        residuals = self.plan.centring.residuals(block, self.model) * weights
        if self.levels is None:
            yield slice(None), block, residuals
            return
        step = max(LIMITS.reduced_cells // 4 // self.filled, 1)
        for start in range(0, len(block), step):
            own = slice(start, start + step)
            yield own, self.levels.reduced(block.take(own), self.nested), residuals[own]


@dataclass(frozen=True)
class RowScoresPass(Pass[Batch, Meat, Meat | None]):
    """Sums the meat of independent rows."""

    scores: Scores
    light = True

    @property
    def columns(self) -> list[str]:
        return self.scores.plan.table_columns

    @property
    def enlargement(self) -> int:
        return self.scores.plan.enlargement

    def emit(self, task: int, items: Iterable[Batch]) -> Iterator[tuple[int, Meat]]:
        total = None
        for bundle in bundles(items, self.enlargement):
            for _, block, weighted_residuals in self.scores.of(bundle):
                meat = Meat(row_products(block, weighted_residuals**2), int(block.ones.sum()))
                total = total + meat if total else meat
        if total:
            yield 0, total

    def merge(self, first: Meat, second: Meat) -> Meat:
        return first + second

    def finish(self, key: int, merged: Meat | None) -> Meat | None:
        return merged


@dataclass(frozen=True)
class GroupScoresPass(Pass[Batch, list[GroupSums], Meat]):
    """Sums one meat for each grouping: each column of `cluster_by`, and two columns' pairs.

    Groups are hashed into buckets, and each bucket is a key. So a group's scores are summed from
    everywhere before their outer product is taken, and only those products reach the driver.
    """

    scores: Scores
    rows: float
    cores: int

    @property
    def columns(self) -> list[str]:
        return self.scores.plan.table_columns

    @property
    def enlargement(self) -> int:
        return self.scores.plan.enlargement

    @property
    def _groupings(self) -> int:
        return 2 * len(self.scores.plan.design.clusters) - 1

    @property
    def _buckets(self) -> int:
        """Enough for each to fit in memory if every row is a group, in whole waves of tasks."""
        cells = self.rows * self.scores.filled
        waves = max(int(np.ceil(cells / LIMITS.bucket_score_cells / self.cores)), 1)
        return max(min(waves * self.cores, LIMITS.task_score_cells // self.scores.width**2), 1)

    @property
    def keys(self) -> int:
        return self._groupings * self._buckets

    @property
    def bulky(self) -> bool:
        return self.rows * self.scores.filled > LIMITS.bucket_score_cells * self.cores * 2

    @property
    def result_bytes(self) -> int:
        return 8 * self.keys * self.scores.width**2

    def emit(self, task: int, items: Iterable[Batch]) -> Iterator[tuple[int, list[GroupSums]]]:
        most_groups = min(LIMITS.task_score_cells // self.scores.filled, int(self.rows))
        running: dict[int, RunningSums] = {}
        for block, weighted_residuals, ids in self._used_rows(items):
            for grouping, own_ids in enumerate(ids):
                if grouping in running and _is_full(running[grouping], len(own_ids)):
                    yield from self._split_into_buckets(grouping, running.pop(grouping).total)
                if grouping not in running:
                    numeric, levels = len(block.numeric), block.starts[-1] - block.starts[0]
                    running[grouping] = RunningSums(numeric, levels, most_groups + len(own_ids))
                running[grouping].add_rows(own_ids, block, weighted_residuals)
        for grouping in list(running):
            yield from self._split_into_buckets(grouping, running.pop(grouping).total)

    def _used_rows(self, items: Iterable[Batch]) -> Iterator[tuple[Block, Floats, Ints]]:
        """Yield runs of the used rows, with their weighted residuals and their groups."""
        for bundle in bundles(items, self.enlargement):
            ids = self._group_ids(bundle)
            for own, block, residuals in self.scores.of(bundle):
                used = block.ones > 0
                if used.all():
                    yield block, residuals, ids[:, own]
                else:
                    yield block.take(used), residuals[used], ids[:, own][:, used]

    def _group_ids(self, batches: list[Batch]) -> Ints:
        """Return each row's group in each grouping: (groupings, rows)."""
        reader = ColumnReader(*(batch.data for batch in batches))
        ids = [group_ids(reader.column(name)) for name in self.scores.plan.design.clusters]
        if len(ids) == 2:
            first, second = ids
            ids.append((splitmix(first, 1) << 11) ^ second)
        return np.array(ids)

    def _split_into_buckets(
        self, grouping: int, total: GroupSums
    ) -> Iterator[tuple[int, list[GroupSums]]]:
        buckets = splitmix(total.ids, 0) % self._buckets
        step = max(LIMITS.part_score_cells * len(total.ids) // max(total.cells, 1), 1)
        for bucket in np.unique(buckets).tolist():
            own = np.flatnonzero(buckets == bucket)
            for start in range(0, len(own), step):
                yield grouping * self._buckets + bucket, [total.take(own[start : start + step])]

    def merge(self, first: list[GroupSums], second: list[GroupSums]) -> list[GroupSums]:
        """Let parts wait until they are as large as the first, so that no group is copied often.

        A few may wait longer, as far as the memory of one task allows for all buckets.
        """
        parts = first + second
        waiting = sum(part.cells for part in parts[1:])
        few = len(parts) <= _FEW_PARTS and waiting < LIMITS.task_score_cells // self.keys
        return parts if few or waiting < parts[0].cells else [merge_group_sums(parts)]

    def finish(self, key: int, merged: list[GroupSums] | None) -> Meat:
        if merged is None:
            return Meat(np.zeros((self.scores.width, self.scores.width)), 0)
        total = merge_group_sums(merged)
        sketch = np.sort(splitmix(total.ids, 0))[:SKETCH_SIZE]
        products = np.roll(total.products(), -1, (0, 1))  # the intercept goes last
        return Meat(products, len(total.ids), tuple(sketch.tolist()))

    def meats(self, results: list[Meat]) -> tuple[Meat, ...]:
        """Add up the results of each grouping's buckets."""
        starts = range(0, self.keys, self._buckets)
        return tuple(reduce(Meat.__add__, results[at : at + self._buckets]) for at in starts)


def _is_full(sums: RunningSums, rows: int) -> bool:
    """Whether a task should send its sums on before it adds so many rows.

    A sparse cell takes twice the room of a dense one, and as much again while it is summed.
    """
    return sums.room < rows or 4 * sums.sparse_cells > LIMITS.task_score_cells

"""The passes that sum the scores of every row, for a sandwich covariance.

A row's score is [X 1] times its weight and its residual from the full model.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.io.source import Batch, bundles
from dcbms.limits import LIMITS
from dcbms.passes.base import Pass
from dcbms.passes.group_sums import GroupSums, RunningSums, summed
from dcbms.passes.partition import mixed
from dcbms.passes.plan import ScanPlan
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.covariance.heteroscedasticity import row_products
from dcbms.stats.covariance.sandwich import SKETCH_SIZE, Meat
from dcbms.terms.labels import group_ids
from dcbms.terms.variable import Values


@dataclass(frozen=True)
class Scores:
    """Which rows have a score, and what it is."""

    plan: ScanPlan
    line: Floats  # (scanned columns + 1,): the full model
    rejected: Bools  # (subsets,)

    def of(self, batches: list[Batch]) -> tuple[Block, Floats]:
        """The rows, and what each is multiplied by. Those that the fit did not use are blank."""
        plan = self.plan
        encoded = plan.design.encode([batch.data for batch in batches], plan.centring.origin)
        block = encoded.block
        unused = encoded.incomplete() | plan.screen.apply(block).discarded
        if self.rejected.any():
            unused |= self.rejected[
                np.concatenate([plan.partitioner.assign(b)[0] for b in batches])
            ]
        block.blank(np.flatnonzero(unused))
        block = plan.working(block)
        factors = block.ones if block.weights is None else block.weights
        return block, plan.centring.residuals(
            block, LinearPredictor.from_vector(self.line)
        ) * factors


@dataclass(frozen=True)
class RowScoresPass(Pass[Batch, Meat, Meat | None]):
    """The meat of independent rows."""

    scores: Scores
    light = True

    @property
    def columns(self) -> list[str]:
        return self.scores.plan.table_columns

    def emit(self, task: int, items: Iterable[Batch]) -> Iterator[tuple[int, Meat]]:
        total = None
        for block, factors in map(self.scores.of, bundles(items)):
            meat = Meat(row_products(block, factors**2), int(block.ones.sum()))
            total = total + meat if total else meat
        if total:
            yield 0, total

    def merge(self, first: Meat, second: Meat) -> Meat:
        return first + second

    def finish(self, key: int, merged: Meat | None) -> Meat | None:
        return merged


@dataclass(frozen=True)
class GroupScoresPass(Pass[Batch, list[GroupSums], Meat]):
    """The meat of each column of `cluster_by`, and of two columns' pairs of groups.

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
    def _groupings(self) -> int:
        return 2 * len(self.scores.plan.design.clusters) - 1

    @property
    def _buckets(self) -> int:
        width = len(self.scores.line)
        waves = max(int(np.ceil(self.rows * width / LIMITS.bucket_score_cells / self.cores)), 1)
        return max(min(waves * self.cores, LIMITS.task_score_cells // width**2), 1)

    @property
    def keys(self) -> int:
        return self._groupings * self._buckets

    @property
    def bulky(self) -> bool:
        return self.rows * len(self.scores.line) > LIMITS.bucket_score_cells * self.cores * 2

    @property
    def result_bytes(self) -> int:
        return 8 * self.keys * len(self.scores.line) ** 2

    def emit(self, task: int, items: Iterable[Batch]) -> Iterator[tuple[int, list[GroupSums]]]:
        width, running = len(self.scores.line), dict[int, RunningSums]()
        most = min(LIMITS.task_score_cells // width, int(self.rows))
        for bundle in bundles(items):
            (block, factors), ids = self.scores.of(bundle), self._ids(bundle)
            if not (used := block.ones > 0).all():
                block, factors, ids = block.take(used), factors[used], ids[:, used]
            for grouping, own in enumerate(ids):
                if grouping in running and running[grouping].room < len(own):
                    yield from self._by_bucket(grouping, running.pop(grouping).total)
                if grouping not in running:
                    running[grouping] = RunningSums(width, most + len(own))
                running[grouping].add_rows(own, block, factors)
        for grouping, sums in running.items():
            yield from self._by_bucket(grouping, sums.total)

    def _ids(self, batches: list[Batch]) -> Ints:
        values = Values(*(batch.data for batch in batches))
        ids = [group_ids(values.column(name)) for name in self.scores.plan.design.clusters]
        return np.array(ids if len(ids) == 1 else [*ids, (mixed(ids[0], 1) << 11) ^ ids[1]])

    def _by_bucket(self, grouping: int, total: GroupSums) -> Iterator[tuple[int, list[GroupSums]]]:
        buckets = mixed(total.ids, 0) % self._buckets
        for bucket in np.unique(buckets).tolist():
            own = np.flatnonzero(buckets == bucket)
            part = GroupSums(total.ids[own], total.sums.take(own, axis=0))
            yield grouping * self._buckets + bucket, [part]

    def merge(self, first: list[GroupSums], second: list[GroupSums]) -> list[GroupSums]:
        """Parts wait until they are as large as the first, so that no group is copied often."""
        parts = first + second
        waiting = sum(len(part.ids) for part in parts[1:])
        return [summed(parts)] if waiting >= len(parts[0].ids) else parts

    def finish(self, key: int, merged: list[GroupSums] | None) -> Meat:
        if merged is None:
            return Meat(np.zeros((len(self.scores.line),) * 2), 0)
        total = summed(merged)
        sketch = np.sort(mixed(total.ids, 0))[:SKETCH_SIZE]
        products = np.roll(total.sums.T @ total.sums, -1, (0, 1))  # the intercept goes last
        return Meat(products, len(total.ids), tuple(sketch.tolist()))

    def meats(self, results: list[Meat]) -> tuple[Meat, ...]:
        """One for each grouping, from the results of its buckets."""
        starts = range(0, self.keys, self._buckets)
        return tuple(reduce(Meat.__add__, results[at : at + self._buckets]) for at in starts)

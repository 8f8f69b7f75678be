"""The passes that sum the scores of every row, for a sandwich covariance.

A row's score is [X 1] times its weight and its residual from the full model.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.io.source import Batch, bundles
from dcbms.passes.base import Pass
from dcbms.passes.dealing import mixed
from dcbms.passes.plan import ScanPlan
from dcbms.stats.noise.sandwich import SKETCH_SIZE, Meat
from dcbms.stats.noise.unequal import row_products
from dcbms.stats.rows import Block
from dcbms.stats.screen.rule import judge
from dcbms.terms.labels import group_ids
from dcbms.terms.variable import Values

_BUFFER_CELLS = 12_000_000  # of the rows that are summed by group at once
_TASK_CELLS = 32_000_000  # a task sends on its groups' sums when they pass 256 MB
_BUCKET_CELLS = 128_000_000  # the most that one key can be sent, if every row is a group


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
        unused = encoded.incomplete() | judge(plan.screen, block).discarded
        if self.rejected.any():
            unused |= self.rejected[np.concatenate([plan.dealer.deal(b)[0] for b in batches])]
        block.blank(np.flatnonzero(unused))
        block = plan.working(block)
        factors = block.ones if block.weights is None else block.weights
        return block, plan.centring.residuals(block, self.line) * factors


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
class GroupSums:
    """The sum of the scores of each of some groups."""

    ids: Ints  # (groups,)
    sums: Floats  # (columns + 1, groups)


class _RunningSums:
    """Sums by group that are added to in place, since there may be millions of groups."""

    def __init__(self, width: int) -> None:
        self._ids, self._sums = np.empty(0, np.int64), np.zeros((width, 0))

    @property
    def total(self) -> GroupSums:
        return GroupSums(self._ids, self._sums[:, : len(self._ids)])

    def _places(self, ids: Sequence[Ints]) -> list[Ints]:
        """The place of each of these ids, after making room for the new ones."""
        from pandas import factorize

        known = self.total
        places, self._ids = factorize(np.concatenate([known.ids, *ids]))
        if len(self._ids) > self._sums.shape[1]:
            self._sums = np.zeros((len(known.sums), len(self._ids) * 3 // 2))
            self._sums[:, : len(known.ids)] = known.sums
        return np.split(places[len(known.ids) :], np.cumsum(list(map(len, ids)))[:-1])

    def add_sums(self, parts: Sequence[GroupSums]) -> None:
        for part, places in zip(parts, self._places([part.ids for part in parts]), strict=True):
            for sums, values in zip(self._sums, part.sums, strict=True):
                np.add.at(sums, places, values)

    def add_rows(self, ids: Sequence[Ints], rows: Sequence[tuple[Block, Floats]]) -> None:
        """Add [X 1] times its factors. A column at a time keeps its sums in the cache."""
        parts = [(at, *own) for at, own in zip(self._places(ids), rows, strict=True)]
        for column in range(len(rows[0][0].numeric)):
            for places, block, factors in parts:
                np.add.at(self._sums[column], places, block.numeric[column] * factors)
        for places, block, factors in parts:
            np.add.at(self._sums[-1], places, factors)
            for start, part in zip(block.starts, block.indicators, strict=False):
                cells = (start + part.codes) * self._sums.shape[1] + places
                np.add.at(self._sums.reshape(-1), cells, part.times(factors))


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
        wanted = max(self.cores, int(self.rows * width // _BUCKET_CELLS))
        return max(min(wanted, _TASK_CELLS // width**2), 1)

    @property
    def keys(self) -> int:
        return self._groupings * self._buckets

    @property
    def bulky(self) -> bool:
        return self.rows * len(self.scores.line) > _BUCKET_CELLS * self.cores * 2

    @property
    def result_bytes(self) -> int:
        return 8 * self.keys * len(self.scores.line) ** 2

    def emit(self, task: int, items: Iterable[Batch]) -> Iterator[tuple[int, list[GroupSums]]]:
        width = len(self.scores.line)
        running = [_RunningSums(width) for _ in range(self._groupings)]
        for rows, ids in self._buffers(items):
            for grouping, sums in enumerate(running):
                sums.add_rows([own[grouping] for own in ids], rows)
                if sums.total.sums.size > _TASK_CELLS:
                    yield from self._by_bucket(grouping, sums.total)
                    running[grouping] = _RunningSums(width)
        for grouping, sums in enumerate(running):
            yield from self._by_bucket(grouping, sums.total)

    def _buffers(
        self, batches: Iterable[Batch]
    ) -> Iterator[tuple[list[tuple[Block, Floats]], list[Ints]]]:
        """Many used rows at a time: blocks with their factors, and their ids (groupings, rows)."""
        rows, all_ids = list[tuple[Block, Floats]](), list[Ints]()
        for bundle in bundles(batches):
            block, factors = self.scores.of(bundle)
            ids = self._ids(bundle)
            if not block.ones.all():
                used = block.ones > 0
                block, factors, ids = block.take(used), factors[used], ids[:, used]
            rows.append((block, factors))
            all_ids.append(ids)
            if sum(len(own) for own, _ in rows) * len(self.scores.line) > _BUFFER_CELLS:
                yield rows, all_ids
                rows, all_ids = [], []
        if rows:
            yield rows, all_ids

    def _ids(self, batches: list[Batch]) -> Ints:
        values = Values(*(batch.data for batch in batches))
        ids = [group_ids(values.column(name)) for name in self.scores.plan.design.clusters]
        return np.array(ids if len(ids) == 1 else [*ids, (mixed(ids[0], 1) << 11) ^ ids[1]])

    def _by_bucket(self, grouping: int, total: GroupSums) -> Iterator[tuple[int, list[GroupSums]]]:
        buckets = mixed(total.ids, 0) % self._buckets
        for bucket in np.unique(buckets).tolist():
            own = np.flatnonzero(buckets == bucket)
            part = GroupSums(total.ids[own], total.sums.take(own, axis=1))
            yield grouping * self._buckets + bucket, [part]

    def merge(self, first: list[GroupSums], second: list[GroupSums]) -> list[GroupSums]:
        """Parts wait until they are as large as the first, so that no group is copied often."""
        parts = first + second
        waiting = sum(len(part.ids) for part in parts[1:])
        return [_summed(parts)] if waiting >= len(parts[0].ids) else parts

    def finish(self, key: int, merged: list[GroupSums] | None) -> Meat:
        if merged is None:
            return Meat(np.zeros((len(self.scores.line),) * 2), 0)
        total = _summed(merged)
        sketch = np.sort(mixed(total.ids, 0))[:SKETCH_SIZE]
        return Meat(total.sums @ total.sums.T, len(total.ids), tuple(sketch.tolist()))

    def meats(self, results: list[Meat]) -> tuple[Meat, ...]:
        """One for each grouping, from the results of its buckets."""
        starts = range(0, self.keys, self._buckets)
        return tuple(reduce(Meat.__add__, results[at : at + self._buckets]) for at in starts)


def _summed(parts: list[GroupSums]) -> GroupSums:
    first, *others = parts
    if not others:
        return first
    running = _RunningSums(len(first.sums))
    running.add_sums(parts)
    return running.total

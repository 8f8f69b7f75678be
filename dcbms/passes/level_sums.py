"""How tasks gather the sums of `stats.levels.sums`, within the scan or in a pass of their own.

A term's sums can take a gigabyte. So they travel in slices of levels, each under a key of its own.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from dcbms.arrays import Floats, Ints, add_at
from dcbms.io.source import Batch, bundles
from dcbms.limits import LIMITS
from dcbms.passes.accumulators import Accumulator
from dcbms.passes.base import Pass
from dcbms.passes.partition import splitmix
from dcbms.passes.plan import KeptRows, PreparedRows, ScanPlan
from dcbms.stats.block import Block, Indicator
from dcbms.stats.levels.sums import LevelSums, Pairs, TermSums, add_pairs, joined_pairs
from dcbms.stats.moments import Moments
from dcbms.stats.sums import Sums

_ROWS_AT_ONCE = 4096  # whose values, laid out by row, stay in the processor's cache


def add_rows_at(table: Floats, codes: Ints, columns: Ints, values: Floats) -> None:
    """Add each row's values (columns, rows) to these columns of its level's row of the table."""
    for start in range(0, len(codes), _ROWS_AT_ONCE):
        own = slice(start, start + _ROWS_AT_ONCE)
        cells = codes[own, None] * table.shape[1] + columns
        add_at(table, cells.ravel(), values[:, own].T.ravel())


def level_slices(levels: Mapping[str, int], width: int) -> list[tuple[str, slice]]:
    """Cut tables (levels, width), one for each name, into parts that travel well."""
    step = max(LIMITS.part_level_cells // width, 1)
    return [
        (name, slice(start, start + step))
        for name, count in levels.items()
        for start in range(0, count, step)
    ]


def joined_slices(slices: Sequence[tuple[str, slice]], parts: Sequence[Any]) -> dict[str, Floats]:
    """Put such tables together again."""
    by_name: dict[str, list[Floats]] = {}
    for (name, _), part in zip(slices, parts, strict=False):
        by_name.setdefault(name, []).append(part)
    return {name: own[0] if len(own) == 1 else np.concatenate(own) for name, own in by_name.items()}


class _PairTally:
    """Sums the pairs of levels. Rows wait in lists, since a conversion copies earlier ones."""

    def __init__(self, levels: Mapping[str, int], *, hopeless: bool = False) -> None:
        from scipy.sparse import csr_array

        largest_first = sorted(levels, key=lambda name: -levels[name])
        self._shapes = {(a, b): (levels[a], levels[b]) for a, b in combinations(largest_first, 2)}
        empty = Pairs({key: csr_array(shape) for key, shape in self._shapes.items()})
        self._pairs = None if hopeless else empty
        self._waiting: list[tuple[dict[str, Indicator], Floats]] = []

    def add(self, block: Block, weights: Floats) -> None:
        """Take in a block's rows, of which the blank ones have no weight."""
        if self._pairs is None or not self._shapes:
            return
        kept = np.flatnonzero(weights)
        factors = {}
        for name, own in block.factors.items():
            values = None if own.values is None else own.values[kept]
            factors[name] = Indicator(own.width, own.codes[kept].astype(np.int32), values)
        self._waiting.append((factors, weights[kept]))
        if sum(len(own) for _, own in self._waiting) * len(self._shapes) > LIMITS.waiting_pairs:
            self.total()

    def total(self) -> Pairs | None:
        """Return the pairs so far, or None once they are too many."""
        from scipy.sparse import csr_array

        waiting, self._waiting = self._waiting, []
        if not waiting:
            return self._pairs
        blocks = {}
        for (first, second), shape in self._shapes.items():
            values = [own[first].times(own[second].times(weights)) for own, weights in waiting]
            i, j = (np.concatenate([own[k].codes for own, _ in waiting]) for k in (first, second))
            sums: Any = np.concatenate(values)
            blocks[first, second] = csr_array((sums, (i, j)), shape=shape)
        del waiting
        self._pairs = add_pairs(self._pairs, Pairs(blocks))
        return self._pairs


class LevelSumAccumulator(Accumulator[Any, Any]):
    """Sums the working rows by level. Its keys are the slices, and then the parts of the pairs."""

    def __init__(self, plan: ScanPlan) -> None:
        super().__init__(plan)
        self._levels = plan.design.summed_levels
        self._width = plan.design.width + TermSums.EXTRA
        self._slices = level_slices(self._levels, self._width)
        self._tables: dict[str, Floats] = {}
        self._pairs: _PairTally | None = None

    @property
    def keys(self) -> int:
        return len(self._slices) + self._parts_of_pairs

    @property
    def _most_pairs(self) -> int:
        """A bound on the pairs that are held. An update knows no rows, and guesses high."""
        rows = self.plan.expected_rows or LIMITS.level_pairs
        pairs = (
            min(first * second, rows) for first, second in combinations(self._levels.values(), 2)
        )
        return 0 if self.plan.too_many_pairs else min(sum(pairs), LIMITS.level_pairs)

    @property
    def _parts_of_pairs(self) -> int:
        return 1 + 3 * self._most_pairs // LIMITS.part_level_cells

    @property
    def result_bytes(self) -> int:
        """The rough size of all its results."""
        return 8 * self._width * sum(self._levels.values()) + 12 * self._most_pairs

    def add(self, rows: PreparedRows) -> Iterable[tuple[int, Any]]:
        self.add_block(rows.working)
        return ()

    def add_block(self, block: Block) -> None:
        """Add working rows, of which the dropped ones are blank."""
        if self._pairs is None:
            self._pairs = _PairTally(self._levels, hopeless=self.plan.too_many_pairs)
            self._tables = {k: np.zeros((own, self._width)) for k, own in self._levels.items()}
        weights = block.ones if block.weights is None else block.weights * block.ones
        columns = np.r_[: len(block.numeric), self._width - TermSums.EXTRA : self._width]
        values = np.empty((len(columns), len(block)))
        for name, own in block.factors.items():
            table, weighted = self._tables[name], own.times(weights)
            np.multiply(block.dense, weighted, out=values[:-2])
            values[-2], values[-1] = own.times(weighted), block.ones
            add_rows_at(table, own.codes, columns, values)
            for start, part in block.indicator_at.items():
                add_at(table, own.codes * self._width + start + part.codes, part.times(weighted))
        self._pairs.add(block, weights)

    def parts(self) -> Iterator[tuple[int, Any]]:
        if self._pairs:
            for key, (name, own) in enumerate(self._slices):
                yield key, self._tables[name][own]
            pairs, parts = self._pairs.total(), self._parts_of_pairs
            self._pairs = None
            for place in range(parts):
                yield len(self._slices) + place, [pairs and pairs.part(place, parts)]

    def merge(self, first: Any, second: Any) -> Any:
        if isinstance(first, list):
            return [add_pairs(first[0], second[0])]
        first += second
        return first

    def result(self, merged: Any) -> Any:
        return merged

    def level_sums(self, results: Sequence[Any], rejected: Sequence[int] = ()) -> LevelSums:
        """Put the results of all keys together."""
        tables: dict[str, Floats]
        if results[-1] is None:  # no task had a row
            tables = {name: np.zeros((own, self._width)) for name, own in self._levels.items()}
            pairs = _PairTally(self._levels).total()
        else:
            tables = joined_slices(self._slices, results)
            pairs = joined_pairs([part for [part] in results[len(self._slices) :]])
        terms = {name: TermSums(table) for name, table in tables.items()}
        return LevelSums(terms, pairs, tuple(rejected))


@dataclass(frozen=True)
class LevelSumPass(Pass[Batch, Any, Any]):
    """Sums some rows by level, and gives their moments under one more key.

    With a `share`, it takes only the rows of so many of the largest term's levels, at random.
    """

    rows: KeptRows
    share: float = 1.0

    @property
    def _accumulator(self) -> LevelSumAccumulator:
        plan = self.rows.plan
        return LevelSumAccumulator(replace(plan, too_many_pairs=False) if self.share < 1 else plan)

    @property
    def columns(self) -> list[str]:
        return self.rows.plan.table_columns

    @property
    def keys(self) -> int:
        return self._accumulator.keys + 1

    @property
    def enlargement(self) -> int:
        return self.rows.plan.enlargement

    @property
    def result_bytes(self) -> int:
        return self._accumulator.result_bytes

    def emit(self, task: int, items: Iterable[Batch]) -> Iterator[tuple[int, Any]]:
        plan, accumulator, sums = self.rows.plan, self._accumulator, None
        levels = plan.design.summed_levels
        largest = max(levels, key=lambda name: levels[name])
        for bundle in bundles(items, self.enlargement):
            block = self.rows.of(bundle)
            if self.share < 1:
                keys = splitmix(block.factors[largest].codes, plan.partitioner.seed) * 2.0**-53
                block = block.take(keys < self.share)
            plan.centring.prepare(block)
            block = plan.working_rows(block)
            accumulator.add_block(block)
            sums = sums or Sums(1, block)
            sums.add(block)
        yield from accumulator.parts()
        if sums:
            yield accumulator.keys, plan.centring.moments(sums)

    def merge(self, first: Any, second: Any) -> Any:
        if isinstance(first, Moments):
            return first + second
        return self._accumulator.merge(first, second)

    def finish(self, key: int, merged: Any) -> Any:
        return merged

    def gather(self, results: Sequence[Any]) -> tuple[Moments, LevelSums]:
        """Return the moments and the sums, from the results of the pass."""
        rejected = np.flatnonzero(self.rows.rejected).tolist()
        moments = results[-1] or self.rows.plan.centring.no_moments
        return moments, self._accumulator.level_sums(results[:-1], rejected)


@dataclass(frozen=True)
class CouplingPass(Pass[Batch, Floats, Floats]):
    """Multiplies vectors over some terms' levels by their coupling to the `wanted` terms."""

    rows: KeptRows
    vectors: dict[str, Floats]  # by term: (levels, any)
    wanted: dict[str, int]  # the levels of each
    starts: Mapping[str, int]  # the first column of each term that was scanned as columns

    @property
    def columns(self) -> list[str]:
        return self.rows.plan.table_columns

    @property
    def _width(self) -> int:
        return int(next(iter(self.vectors.values())).shape[1])

    @property
    def slices(self) -> list[tuple[str, slice]]:
        """The part of the product that each key has."""
        return level_slices(self.wanted, self._width)

    @property
    def keys(self) -> int:
        return len(self.slices)

    @property
    def enlargement(self) -> int:
        return self.rows.plan.enlargement

    @property
    def result_bytes(self) -> int:
        return 8 * self._width * sum(self.wanted.values())

    def emit(self, task: int, items: Iterable[Batch]) -> Iterator[tuple[int, Floats]]:
        products = {name: np.zeros((levels, self._width)) for name, levels in self.wanted.items()}
        columns = np.arange(self._width)
        for bundle in bundles(items, self.enlargement):
            block = self.rows.plan.working_rows(self.rows.of(bundle))
            weights = block.ones if block.weights is None else block.weights * block.ones
            terms = {name: block.indicator_at[start] for name, start in self.starts.items()}
            terms |= block.factors
            for name, vectors in self.vectors.items():
                values = vectors.take(terms[name].codes, axis=0).T
                values *= terms[name].times(weights)
                for other in products.keys() - {name}:
                    own = terms[other]
                    add_rows_at(products[other], own.codes, columns, own.times(values))
        for key, (name, levels) in enumerate(self.slices):
            yield key, products[name][levels]

    def merge(self, first: Floats, second: Floats) -> Floats:
        first += second
        return first

    def finish(self, key: int, merged: Floats | None) -> Floats:
        if merged is None:
            raise TypeError("every task has a part for every key")
        return merged

"""How a scan gathers the sample of `stats.families.level_sample`.

Like a uniform sample, it is the same however the table is divided into tasks.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.limits import LIMITS
from dcbms.passes.accumulators import Accumulator, RowSample
from dcbms.passes.plan import PreparedRows, ScanPlan
from dcbms.stats.families.level_sample import LevelSample, highest_rates, rates_for

_FEWEST_ROWS = 10  # of a group; with fewer, its stand-in says as much


@dataclass(frozen=True)
class LevelRows:
    """The rows with the lowest keys of each group, in the order of their keys."""

    rows: RowSample
    keys: Floats  # (rows,)
    rates: Floats  # (columns,): a row with a higher key is not among its group's lowest

    def outside(self, rejected: Bools) -> LevelSample:
        """Return the sample of the rows that are in none of the `rejected` subsets."""
        sample = LevelSample(self.rows.block, self.keys, self.rates)
        return sample.take(~rejected[self.rows.subsets])


def level_sample_size(plan: ScanPlan) -> tuple[int, int]:
    """Return the number of groups, and the rows to keep of each; none if that is of no use."""
    design = plan.design
    groups = len(plan.screen.sparse_columns) + sum(
        term.width for term in design.scanned if all(each.categorical for each in term.variables)
    )
    if plan.family.quadratic or not groups:
        return groups, 0
    size = min(LIMITS.level_sample_cells // design.width // groups, LIMITS.level_sample_rows)
    return groups, size if size >= _FEWEST_ROWS else 0


class LevelSampleAccumulator(Accumulator[LevelRows, LevelRows | None]):
    """Samples the kept rows of each group, for a likelihood that is not quadratic."""

    def __init__(self, plan: ScanPlan) -> None:
        super().__init__(plan)
        groups, self._size = level_sample_size(plan)
        self._most_held = groups * self._size
        self._held: list[LevelRows] = []

    def add(self, rows: PreparedRows) -> Iterable[tuple[int, LevelRows]]:
        block, held = rows.block, self._held
        keys, kept = rows.random_keys("sample"), ~(rows.missing | rows.screened)
        rates = held[0].rates if held else np.ones(self.plan.design.width)
        chosen = np.flatnonzero(kept & (keys <= highest_rates(block, rates)))
        candidates = RowSample.of(self.plan, rows, chosen)
        held.append(LevelRows(candidates, keys[chosen], rates))
        if len(held) == 1 or sum(len(part.keys) for part in held[1:]) > self._most_held:
            self._held = [self._thinned(held)]
        return ()

    def parts(self) -> Iterator[tuple[int, LevelRows]]:
        if self._held:
            yield 0, self._thinned(self._held)

    def merge(self, first: LevelRows, second: LevelRows) -> LevelRows:
        return self._thinned([first, second])

    def result(self, merged: LevelRows | None) -> LevelRows | None:
        return merged

    def _thinned(self, parts: list[LevelRows]) -> LevelRows:
        """Keep the lowest keys of each group, and the next one, which is its rate."""
        rows = RowSample.join([part.rows for part in parts])
        keys = np.concatenate([part.keys for part in parts])
        rates = rates_for(self._size, rows.block, keys, self.plan.screen.sparse_columns)
        kept = np.flatnonzero(keys <= highest_rates(rows.block, rates))
        kept = kept[np.argsort(keys[kept])]
        return LevelRows(rows.take(kept), keys[kept], rates)

"""The uniform sample of the used rows that the scan keeps on its way."""

from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.io.source import Batch
from dcbms.limits import LIMITS
from dcbms.passes.accumulators import Prepared
from dcbms.passes.partition import random_keys
from dcbms.stats.block import Block, joined
from dcbms.terms.design import Design


def sample_rows(design: Design) -> int:
    """As many rows as take about 12 MB."""
    numbers = sum(1 if term.categorical else term.width for term in design.scanned)
    return int(
        np.clip(LIMITS.sample_cells // numbers, LIMITS.fewest_sample_rows, LIMITS.sample_rows)
    )


@dataclass(frozen=True)
class Sample:
    """The rows with the lowest random keys, so it is the same however the table is divided."""

    block: Block
    keys: Floats
    subsets: Ints

    def take(self, rows: Ints | Bools) -> "Sample":
        return Sample(self.block.take(rows), self.keys[rows], self.subsets[rows])


def lowest(samples: list[Sample], rows: int) -> Sample:
    """The sample of at most this many rows that some samples make, in the order of its keys."""
    keys = np.concatenate([sample.keys for sample in samples])
    subsets = np.concatenate([sample.subsets for sample in samples])
    whole = Sample(joined([sample.block for sample in samples]), keys, subsets)
    return whole.take(np.argsort(keys)[:rows])


class Sampler:
    """Keeps one task's candidates for the sample. Runs on an executor."""

    def __init__(self, rows: int, seed: int, share: float) -> None:
        """No row whose key is above `share` is taken."""
        self._rows, self._seed, self._share = rows, seed, share
        self._found: list[Sample] = []
        self._count = 0

    def add(self, batches: list[Batch], prepared: Prepared) -> None:
        keys = np.concatenate([random_keys(batch, self._seed, "sample") for batch in batches])
        rows = np.flatnonzero((keys <= self._share)[prepared.order])
        rows = rows[prepared.block.ones[rows] > 0]
        subsets = np.searchsorted(prepared.ends, rows, "right")
        self._found.append(Sample(prepared.block.take(rows), keys[prepared.order[rows]], subsets))
        self._count += len(rows)
        if self._count > 2 * self._rows:
            self._found, self._count = [lowest(self._found, self._rows)], self._rows
            self._share = float(self._found[0].keys[-1])

    def finish(self) -> Sample | None:
        return lowest(self._found, self._rows) if self._found else None

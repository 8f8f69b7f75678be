"""The pairs of levels, where they are too many to hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dcbms.arrays import Floats
from dcbms.passes.level_sums import CouplingPass, joined_slices
from dcbms.passes.plan import KeptRows
from dcbms.progress import log
from dcbms.workflow.fit.scans import Scan


@dataclass
class ScannedPairs:
    """The coupling of a scan's levels, which reads the table for each product."""

    scan: Scan
    rows: KeptRows
    levels: dict[str, int]
    starts: dict[str, int]
    scans: int = 0

    def between(self, first: Sequence[str], second: Sequence[str]) -> LinearOperator:
        shape = sum(self.levels[name] for name in first), sum(self.levels[name] for name in second)
        forward, backward = partial(self._times, first, second), partial(self._times, second, first)
        return LinearOperator(shape, forward, backward, forward, np.float64, backward)

    def _times(self, wanted: Sequence[str], given: Sequence[str], vectors: Floats) -> Floats:
        self.scans += 1
        log.info("Solving for the levels: scan %d", self.scans)
        ends = np.cumsum([self.levels[name] for name in given])
        parts = np.split(vectors.reshape(len(vectors), -1), ends[:-1])
        job = CouplingPass(
            self.rows,
            dict(zip(given, parts, strict=True)),
            {name: self.levels[name] for name in wanted},
            self.starts,
        )
        products = list(joined_slices(job.slices, self.scan.table.run(job)).values())
        return products[0] if len(products) == 1 else np.concatenate(products)

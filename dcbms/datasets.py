"""Tables with a known truth, after the paper's simulation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dcbms.errors import DcbmsError
from dcbms.io.storage import child
from dcbms.limits import LIMITS, require_within
from dcbms.stats.families import family_named
from dcbms.store.atomic_output import OutputFolder

_EFFECTS = (3.0, -2.0, 1.5)
_FILE_CELLS = 50_000_000


@dataclass(frozen=True)
class Simulation:
    """A table of standard normal features x1, x2, ..., of which a few explain the target y.

    Features i and j have a correlation of `correlation` to the power |i - j|. As in the paper, the
    outliers are the largest targets, moved outward by `magnitude`.
    """

    rows: int = 5000
    features: int = 10
    true_terms: int = 3
    correlation: float = 0.0
    outliers: int = 0
    magnitude: float = 10_000.0
    files: int = 1
    seed: int = 0
    family: str = "gaussian"

    def __post_init__(self) -> None:
        require_within(self.features, LIMITS.simulated_features, "`features`", "columns")
        require_within(self.files, LIMITS.simulated_files, "`files`", "files")
        cells = self.rows * self.features
        require_within(cells, LIMITS.simulated_cells, "`rows` x `features`", "values")
        if not 1 <= self.files <= self.rows:
            raise DcbmsError("`files` must be from 1 to `rows`.")
        if not (0 <= self.true_terms <= self.features and self.features > 0):
            raise DcbmsError("`true_terms` must be from 0 to `features`, which must be positive.")
        if not 0 <= self.outliers <= self.rows:
            raise DcbmsError("`outliers` must be from 0 to `rows`.")
        if not abs(self.correlation) < 1:
            raise DcbmsError("`correlation` must lie between -1 and 1.")
        distribution = family_named(self.family)
        if self.outliers and distribution.bounded:
            raise DcbmsError(
                f"A {distribution.name} target has no large values, so it takes no `outliers`."
            )
        if self.seed < 0:
            raise DcbmsError("`seed` must not be negative.")

    @property
    def truth(self) -> dict[str, float]:
        """The coefficients that are not zero. The intercept is 0, and the dispersion 1."""
        step = self.features // max(self.true_terms, 1)
        scale = family_named(self.family).simulated_effect_scale
        effects = [round(effect * scale, 10) for effect in _EFFECTS]
        return {f"x{i * step + 1}": effects[i % len(effects)] for i in range(self.true_terms)}

    @property
    def equation(self) -> str:
        """The truth, as a formula."""
        terms = " ".join(f"{effect:+g} {name}" for name, effect in self.truth.items())
        return family_named(self.family).wording.equation.format(terms or 0)

    def parts(self) -> Iterator[pa.Table]:
        """Draw the table, one file at a time. A large one gets more files than were asked for."""
        needed = math.ceil(self.rows * self.features / _FILE_CELLS)
        count = min(max(self.files, needed), self.rows)
        for part, rng in enumerate(np.random.default_rng(self.seed).spawn(count)):
            rows = len(range(part, self.rows, count))
            outliers = len(range(part, self.outliers, count))
            yield self._draw(rows, outliers, rng)

    def _draw(self, rows: int, outliers: int, rng: np.random.Generator) -> pa.Table:
        values = rng.standard_normal((self.features, rows))
        if self.correlation:
            for previous, column in pairwise(values):
                column[:] = self.correlation * previous + np.sqrt(1 - self.correlation**2) * column
        columns = {f"x{i + 1}": column for i, column in enumerate(values)}
        eta = np.zeros(rows)
        for name, effect in self.truth.items():
            eta += effect * columns[name]
        family = family_named(self.family)
        target = family.simulate(family.link.inverse(eta), rng)
        if outliers:
            largest = np.argsort(-np.abs(target))[:outliers]
            target[largest] += np.sign(target[largest]) * self.magnitude
        return pa.table({**columns, "y": target})

    def write(self, output: OutputFolder) -> None:
        """Write the table as a folder of Parquet files, with its truth beside them."""
        with output.stage() as staging:
            for index, part in enumerate(self.parts()):
                content = pa.BufferOutputStream()
                pq.write_table(part, content, use_dictionary=False)
                output.storage.write(
                    child(staging, f"part-{index:05}.parquet"), content.getvalue().to_pybytes()
                )
            output.mark(staging, {"truth": self.truth})

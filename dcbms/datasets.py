"""Tables with a known truth, after the paper's simulation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dcbms.errors import DcbmsError
from dcbms.io.storage import child
from dcbms.stats.families.base import FAMILIES
from dcbms.store.atomic_output import Output

_EFFECTS = (3.0, -2.0, 1.5)
_SCALES = {"gaussian": 1.0, "binomial": 0.5, "poisson": 0.2}  # of the effects
_FILE_CELLS = 50_000_000


@dataclass(frozen=True)
class Simulation:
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
        for holds, rule in (
            (1 <= self.files <= self.rows, "`files` must be from 1 to `rows`"),
            (
                0 <= self.true_terms <= self.features and self.features > 0,
                "`true_terms` must be from 0 to `features`, which must be positive",
            ),
            (0 <= self.outliers <= self.rows, "`outliers` must be from 0 to `rows`"),
            (abs(self.correlation) < 1, "`correlation` must lie between -1 and 1"),
            (self.family in _SCALES, "`family` must be gaussian, binomial or poisson"),
            (
                self.family != "binomial" or not self.outliers,
                "A binomial target has no large values, so it takes no `outliers`",
            ),
            (self.seed >= 0, "`seed` must not be negative"),
        ):
            if not holds:
                raise DcbmsError(f"{rule}.")

    @property
    def truth(self) -> dict[str, float]:
        """The coefficients that are not zero. The intercept is 0, and sigma is 1."""
        step = self.features // max(self.true_terms, 1)
        effects = [round(effect * _SCALES[self.family], 10) for effect in _EFFECTS]
        return {f"x{i * step + 1}": effects[i % len(effects)] for i in range(self.true_terms)}

    @property
    def equation(self) -> str:
        """The truth, as a formula."""
        line = " ".join(f"{effect:+g} {name}" for name, effect in self.truth.items())
        if self.family == "gaussian":
            return f"y = {line} + N(0, 1)"
        return f"{'logit P(y = 1)' if self.family == 'binomial' else 'log E(y)'} = {line or 0}"

    def parts(self) -> Iterator[pa.Table]:
        count = min(max(self.files, -(-self.rows * self.features // _FILE_CELLS)), self.rows)
        for part, rng in enumerate(np.random.default_rng(self.seed).spawn(count)):
            rows, outliers = (
                len(range(part, total, count)) for total in (self.rows, self.outliers)
            )
            values = rng.standard_normal((self.features, rows))
            for previous, column in zip(
                values, values[1:] if self.correlation else [], strict=False
            ):
                column[:] = self.correlation * previous + np.sqrt(1 - self.correlation**2) * column
            columns = {f"x{i + 1}": column for i, column in enumerate(values)}
            noise = rng.standard_normal(rows) if self.family == "gaussian" else np.zeros(rows)
            target = sum((effect * columns[n] for n, effect in self.truth.items()), noise)
            if self.family != "gaussian":
                mean = FAMILIES[self.family].mean(target)
                target = 1.0 * (
                    rng.binomial(1, mean) if self.family == "binomial" else rng.poisson(mean)
                )
            if outliers:
                largest = np.argsort(-np.abs(target))[:outliers]
                target[largest] += np.sign(target[largest]) * self.magnitude
            yield pa.table({**columns, "y": target})

    def write(self, output: Output) -> None:
        with output.staged() as staging:
            for index, part in enumerate(self.parts()):
                content = pa.BufferOutputStream()
                pq.write_table(part, content, use_dictionary=False)
                output.storage.write(
                    child(staging, f"part-{index:05}.parquet"), content.getvalue().to_pybytes()
                )
            output.mark(staging, {"truth": self.truth})

"""Predicting a row that has a missing value or an unseen level, from that variable's average."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from dcbms.arrays import Bools, Floats
from dcbms.limits import LIMITS
from dcbms.stats.block import LinearPredictor
from dcbms.stats.moments import Moments
from dcbms.terms.averages import average_bases, columns_at, effect_variances
from dcbms.terms.bases import Categorical
from dcbms.terms.columns import ColumnReader
from dcbms.terms.design import Design


@dataclass(frozen=True, kw_only=True)
class AverageRow:
    """What `unknown="average"` puts in, and how much less certain that makes a prediction."""

    design: Design
    origin: Floats  # (scanned columns,)
    bases: dict[str, Floats]  # by variable
    variances: dict[str, float]  # of each base variable's effect

    @classmethod
    def of(cls, design: Design, rows: Moments, mean: LinearPredictor) -> Self:
        """Take the averages of the rows that a fit has used."""
        return cls(
            design=design,
            origin=rows.origin[:-1],
            bases=average_bases(design, rows),
            variances=effect_variances(design, rows, mean.coef),
        )

    def predict(
        self, data: pa.RecordBatch, mean: LinearPredictor, covariance: Floats
    ) -> tuple[Floats, Floats]:
        """Return the mean and the variance of eta for some rows, which have the fit's columns."""
        eta, variance = np.zeros((2, len(data)))
        step = max(LIMITS.batch_cells // 10 // (self.design.width + 1), 1)
        for start in range(0, len(data), step):
            own = slice(start, start + step)
            bases, lacking = self._read(data[own])
            columns = columns_at(self.design, self.design.terms, bases) - self.origin[:, None]
            rows = np.vstack([columns, np.ones(columns.shape[1])])
            eta[own] = mean.vector @ rows
            variance[own] = np.maximum((covariance @ rows * rows).sum(axis=0), 0)
            variance[own] += sum(self.variances[name] * rows for name, rows in lacking.items())
        return eta, variance

    def _read(self, data: pa.RecordBatch) -> tuple[dict[str, Floats], dict[str, Bools]]:
        """Return each variable's columns with the averages put in, and the rows that lack it."""
        reader, bases, lacking = ColumnReader(data), {}, {}
        for variable in self.design.variables:
            average = self.bases[variable.name]
            if variable.by_level:  # whose effects are not among the slopes
                basis, unknown = average, np.zeros(len(data), bool)
            elif isinstance(variable, Categorical):
                codes = variable.codes(reader)
                basis = variable.at(codes.astype(float))
                unknown = (codes < 0) | (average[codes.clip(0), 0] == 0)
            else:
                values = variable.read(reader)
                basis = variable.at(values)
                unknown = ~np.isfinite(values) & (not variable.missing_indicator)
            bases[variable.name] = np.where(unknown, average, basis)
            lacking[variable.base.name] = unknown
        return bases, lacking

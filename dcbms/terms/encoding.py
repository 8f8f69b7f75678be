"""Turning the variables of some batches into the columns of a block."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa

from dcbms.arrays import Bools, Floats, Ints
from dcbms.errors import DcbmsError
from dcbms.stats.block import Block, Indicator
from dcbms.stats.families.base import Family
from dcbms.terms.variable import MISSING_CODE, UNSEEN_CODE, Values, Variable


@dataclass(frozen=True)
class Encoded:
    """A block of rows, and which of them lack a usable value."""

    block: Block
    missing: dict[str, Bools]  # by variable, for those that have any null or non-finite value
    unseen: dict[str, Bools]  # likewise for levels that the design does not know

    def incomplete(self, names: set[str] | None = None) -> Bools:
        """The rows that lack any of these variables; by default, any at all."""
        rows = np.zeros(len(self.block), bool)
        for name, lacking in (*self.missing.items(), *self.unseen.items()):
            if names is None or name in names:
                rows |= lacking
        return rows


class Encoder:
    """Reads variables in a given order of rows, and notes the rows that lack them."""

    def __init__(self, parts: Sequence[pa.RecordBatch], order: Ints | None) -> None:
        self._values, self._order = Values(*parts), order
        self._codes: dict[str, Ints] = {}
        self.rows = sum(map(len, parts))
        self.missing: dict[str, Bools] = {}
        self.unseen: dict[str, Bools] = {}

    def load(self, variable: Variable, out: Floats) -> Bools | None:
        """Write a number's values to `out`, with its gaps filled. Returns the gaps, if any."""
        values = self._values(variable)
        # This pass also draws the column into the cache, which speeds up the gather.
        doubtful = not math.isfinite(np.add.reduce(values))
        if self._order is None:
            out[:] = values
        else:
            values.take(self._order, out=out, mode="wrap")  # "raise" would copy first
        if not doubtful or not (gaps := ~np.isfinite(out)).any():
            return None
        out[gaps] = variable.fill
        if not variable.flagged:
            self.missing[variable.line.name] = gaps
        return gaps

    def _basis(self, variable: Variable, out: Floats | None = None) -> Floats:
        """A number's own columns: (columns, rows)."""
        out = np.empty((len(variable.column_names), self.rows)) if out is None else out
        gaps = self.load(variable, out[0])
        if variable.curve:
            out[:] = variable.curve.basis(out[0])
        elif variable.flagged:
            out[1] = 0 if gaps is None else gaps
        return out

    def products(self, numbers: Sequence[Variable], out: Floats) -> None:
        """Write each product of these numbers' columns to a row of `out`."""
        if len(numbers) == 1:
            self._basis(numbers[0], out)
            return
        for row, factors in zip(out, product(*map(self._basis, numbers)), strict=True):
            row[:] = reduce(np.multiply, factors)

    def indicators(self, variables: Sequence[Variable]) -> list[Indicator]:
        """The columns of a term that has a categorical."""
        first, *others = (variable for variable in variables if variable.categorical)
        cell, width = self._codes_of(first), len(first.cells)
        for other in others:
            cell, width = cell * len(other.cells) + self._codes_of(other), width * len(other.cells)
        if not (numbers := [variable for variable in variables if not variable.categorical]):
            return [Indicator(width, cell)]
        values = np.empty((math.prod(len(each.column_names) for each in numbers), self.rows))
        self.products(numbers, values)
        return [Indicator(width, cell, row) for row in values]

    def _codes_of(self, variable: Variable) -> Ints:
        if variable.name not in self._codes:
            codes = variable.codes(self._values.of_categorical(variable))
            codes = self._codes[variable.name] = self._in_order(codes)
            for mark, record in (MISSING_CODE, self.missing), (UNSEEN_CODE, self.unseen):
                if codes.min(initial=0) < 0 and (lacking := codes == mark).any():
                    record[variable.name], codes[lacking] = lacking, 0
        return self._codes[variable.name]

    def _in_order(self, values: Any) -> Any:
        return values if self._order is None else values[self._order]

    def weights(self, variable: Variable, setting: str = "weights") -> Floats:
        """Values that must be positive. A row with a zero counts as missing."""
        weights = np.empty(self.rows)
        if (gaps := self.load(variable, weights)) is not None:
            weights[gaps] = 0
        if weights.min(initial=1) < 0:
            raise DcbmsError(
                f"The {setting} in {variable.name!r} must not be negative, but one is "
                f"{weights.min():g}. Mend the column, or leave such rows out with `where`."
            )
        if not weights.all():
            self.missing[variable.name] = weights == 0
        return weights

    def response(self, family: Family, target: Floats, size: Variable | None) -> Floats:
        """The counts in `target` and their sizes: (2, rows).

        `target` becomes what the screen judges. That is NaN for an impossible count, and a count
        over a size larger than the usual one is scaled down to that size.
        """
        sizes = np.ones(self.rows) if size is None else self.weights(size, "sizes")
        response = np.array([target, sizes])
        target[~family.possible(target, sizes)] = np.nan
        if size is not None:
            target /= np.maximum(sizes / (size.fill or 1), 1)
        return response

    def require(self, column: str) -> None:
        """Count the rows with a null in this column as missing."""
        values = self._values.column(column)
        nulls = values.is_null(nan_is_null=pa.types.is_floating(values.type))
        if nulls.true_count:
            gaps = self._in_order(nulls.to_numpy(zero_copy_only=False))
            self.missing[column] = gaps | self.missing.get(column, False)

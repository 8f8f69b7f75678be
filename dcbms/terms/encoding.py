"""Turning batches of a table into a block of numbers, as a design says. It runs on executors."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dcbms.arrays import Bools, Floats, Ints
from dcbms.errors import DcbmsError
from dcbms.stats.block import Block, Indicator
from dcbms.terms.bases import MISSING_CODE, UNKNOWN_CODE, Categorical, Variable
from dcbms.terms.columns import ColumnReader
from dcbms.terms.design import Design, Term
from dcbms.terms.factors import Factor
from dcbms.terms.functions import OF_NUMBERS
from dcbms.terms.row_order import RowOrder


@dataclass(frozen=True)
class Encoded:
    """A block of rows, and which of them lack a usable value.

    The masks are by variable, and list only those that some row lacks.
    """

    block: Block
    missing: dict[str, Bools]  # a null, or a number that is not finite
    unknown_levels: dict[str, Bools]  # a level that the design does not have
    undefined: dict[str, Bools]  # those of `missing` in which a function, such as log, has no value
    extents: Floats  # (2, numeric): each column's least and greatest value, or NaN if not measured

    def incomplete(self, names: Collection[str] | None = None) -> Bools:
        """Mark the rows that lack any of these variables, or by default any at all."""
        rows = np.zeros(len(self.block), bool)
        for name, lacking in (*self.missing.items(), *self.unknown_levels.items()):
            if names is None or name in names:
                rows |= lacking
        return rows

    def usable(self) -> Bools:
        """Mark the complete rows whose target is possible in the family."""
        return ~self.incomplete() & ~np.isnan(self.block.target)


def encode(
    design: Design,
    batches: Sequence[pa.RecordBatch],
    origin: Floats | None = None,
    order: RowOrder | None = None,
) -> Encoded:
    """Encode the batches' rows in `order`, and subtract `origin` (scanned columns + 1,) from them.

    A value that a row lacks is filled in, so that the block holds only numbers.
    """
    if origin is None:
        origin = np.zeros(design.width + 1)
    encoder = _Encoder(batches, order)
    numeric = [term for term in design.scan_order if not term.categorical]
    block = Block.allocate(sum(term.width for term in numeric), encoder.rows)
    extents = np.full((2, len(block.numeric)), np.nan)
    with np.errstate(over="ignore", invalid="ignore"):
        for term in numeric:
            span = design.span(term)
            encoder.write_products(term.variables, block.numeric[span])
            block.numeric[span] -= origin[span, None]
            if len(term.variables) == 1:
                extents[:, span.start] = encoder.extents.get(term.variables[0].name, np.nan)
        extents -= origin[: len(block.numeric)]

        encoder.write_columns(design.target, block.target[None])
        sizes = encoder.read_positive(design.size, "sizes") if design.size else None
        if design.offset:
            block = replace(block, offset=encoder.read(design.offset))
        block = design.family.set_response_aside(block, sizes, design.usual_exposure)
        block.target[:] -= origin[-1]

        indicators: list[Indicator] = []
        factors: dict[str, Indicator] = {}
        for term in design.scan_order[len(numeric) :]:
            if term.name in design.summed_levels:
                values = (
                    block.numeric[design.starts[term.slope.name]].copy() if term.slope else None
                )
                codes = encoder.read_codes(term.grouping)
                factors[term.name] = Indicator(design.summed_levels[term.name], codes, values)
            else:
                indicators += encoder.make_indicators(term)
        weights = encoder.read_positive(design.weights, "weights") if design.weights else None
    for column in design.clusters:
        encoder.note_nulls(column)
    block = replace(block, indicators=tuple(indicators), weights=weights, factors=factors)
    return Encoded(block, encoder.missing, encoder.unknown_levels, encoder.undefined, extents)


class _Encoder:
    """Reads variables in a given order of the rows, and notes the rows that lack them."""

    def __init__(self, batches: Sequence[pa.RecordBatch], order: RowOrder | None) -> None:
        self._reader = ColumnReader(*batches)
        self._order = order
        self._codes: dict[str, Ints] = {}
        self.rows = sum(map(len, batches))
        self.missing: dict[str, Bools] = {}
        self.unknown_levels: dict[str, Bools] = {}
        self.undefined: dict[str, Bools] = {}
        self.extents: dict[str, tuple[float, float]] = {}  # of the numbers that no row lacks

    def write_columns(self, variable: Variable, out: Floats) -> None:
        """Write the columns of a variable that is not categorical to `out` (columns, rows)."""
        values = variable.read(self._reader)
        # This also draws the column into the cache, which speeds up the gather.
        low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
        all_finite = math.isfinite(low) and math.isfinite(high)
        if all_finite and not variable.nonlinear:
            self.extents[variable.name] = low, high
        if self._order is None:
            out[0] = values
        else:
            self._order.apply(values, out[0])
        missing = None if all_finite else ~np.isfinite(out[0])
        variable.encode(out, missing)
        if missing is not None and not variable.missing_indicator and missing.any():
            self.missing[variable.base.name] = missing
            if variable.function in OF_NUMBERS:
                argument = replace(variable, function=None).read(self._reader)
                self.undefined[variable.base.name] = missing & self._in_order(np.isfinite(argument))

    def write_products(self, variables: Sequence[Variable], out: Floats) -> None:
        """Write each product of these variables' columns to a row of `out`."""
        if len(variables) == 1:
            self.write_columns(variables[0], out)
            return
        bases = [np.empty((len(variable.column_names), self.rows)) for variable in variables]
        for variable, columns in zip(variables, bases, strict=True):
            self.write_columns(variable, columns)
        for row, factors in zip(out, product(*bases), strict=True):
            row[:] = reduce(np.multiply, factors)

    def make_indicators(self, term: Term) -> list[Indicator]:
        """Encode a term with a categorical, as one indicator for each product of its numbers."""
        first, *others = (each for each in term.variables if isinstance(each, Categorical))
        codes, width = self.read_codes(first), len(first.cells)
        for other in others:
            codes = codes * len(other.cells) + self.read_codes(other)
            width *= len(other.cells)
        numbers = [variable for variable in term.variables if not variable.categorical]
        if not numbers:
            return [Indicator(width, codes)]
        products = np.empty((term.width // width, self.rows))
        self.write_products(numbers, products)
        return [Indicator(width, codes, values) for values in products]

    def read(self, variable: Variable) -> Floats:
        """Read a number that is not a feature. A missing value becomes zero."""
        values = np.empty(self.rows)
        self.write_columns(variable, values[None])
        return values

    def read_positive(self, variable: Variable, what: str) -> Floats:
        """Read weights or sizes, which must not be negative. A zero counts as missing."""
        values = self.read(variable)
        if values.min(initial=1) < 0:
            raise DcbmsError(
                f"The {what} in {variable.name!r} must not be negative, but one is "
                f"{values.min():g}. Mend the column, or leave such rows out with `where`."
            )
        if not values.all():
            self.missing[variable.name] = values == 0
        return values

    def note_nulls(self, column: str) -> None:
        """Count the rows with a null in this column as missing."""
        values = self._reader.column(column)
        nulls = values.is_null(nan_is_null=pa.types.is_floating(values.type))
        if nulls.true_count:
            missing = self._in_order(nulls.to_numpy(zero_copy_only=False))
            self.missing[column] = missing | self.missing.get(column, False)

    def read_codes(self, variable: Categorical | Factor) -> Ints:
        """Read a categorical once, for all terms that have it. A row that lacks it gets code 0."""
        if variable.name not in self._codes:
            codes = self._in_order(variable.codes(self._reader))
            if codes.min(initial=0) < 0:
                for code, noted in (
                    (MISSING_CODE, self.missing),
                    (UNKNOWN_CODE, self.unknown_levels),
                ):
                    lacking = codes == code
                    if lacking.any():
                        noted[variable.name] = lacking
                        codes[lacking] = 0
            self._codes[variable.name] = codes
        return self._codes[variable.name]

    def _in_order(self, values: NDArray[Any]) -> NDArray[Any]:
        return values if self._order is None else self._order.apply(values)

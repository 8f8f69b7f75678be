"""Terms, and how a table's columns become the columns of X."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import pyarrow as pa

from dcbms.arrays import Bools, Floats, Ints
from dcbms.errors import DcbmsError
from dcbms.stats.rows import Block, Indicator
from dcbms.terms.variable import MISSING_CODE, UNSEEN_CODE, Values, Variable


@dataclass(frozen=True)
class Term:
    """One variable, or the interaction of two. Its columns enter or leave a model together."""

    variables: tuple[Variable, ...]

    @property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables)

    @property
    def categorical(self) -> bool:
        return any(variable.categorical for variable in self.variables)

    @property
    def width(self) -> int:
        """The number of scanned columns, which counts the baselines."""
        return math.prod(len(variable.levels or " ") for variable in self.variables)

    def columns(self) -> Iterator[tuple[str, bool]]:
        """Each column's name, and whether it is a baseline's, which models leave out."""
        for levels in product(*(variable.levels or [None] for variable in self.variables)):
            pairs = list(zip(self.variables, levels, strict=True))
            name = ":".join(v.name if level is None else f"{v.name}[{level}]" for v, level in pairs)
            yield name, any(level is not None and level == v.baseline for v, level in pairs)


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


@dataclass(frozen=True)
class Design:
    """The scan keeps a column for every level, so that the baseline can change without a rescan.

    Scanned columns have numeric terms first. Model columns are in term order, without baselines.
    """

    target: Variable
    scanned: tuple[Term, ...]
    weights: Variable | None = None
    excluded: tuple[str, ...] = ()  # scanned terms that a refit has set aside

    @cached_property
    def terms(self) -> list[Term]:
        """The candidates."""
        return [term for term in self.scanned if term.name not in self.excluded]

    @cached_property
    def variables(self) -> list[Variable]:
        """The features' variables."""
        return list({v.name: v for term in self.scanned for v in term.variables}.values())

    @cached_property
    def table_columns(self) -> list[str]:
        used = [*self.variables, self.target, *([self.weights] if self.weights else [])]
        return list(dict.fromkeys(variable.column for variable in used))

    @cached_property
    def scan_order(self) -> list[Term]:
        return sorted(self.scanned, key=lambda term: term.categorical)

    @cached_property
    def scanned_names(self) -> list[str]:
        return [name for term in self.scan_order for name, _ in term.columns()]

    @cached_property
    def starts(self) -> dict[str, int]:
        """Each term's first scanned column."""
        ends = np.cumsum([term.width for term in self.scan_order]).tolist()
        return {t.name: end - t.width for t, end in zip(self.scan_order, ends, strict=True)}

    @cached_property
    def _model(self) -> list[tuple[int, int]]:
        return [
            (self.starts[term.name] + offset, index)
            for index, term in enumerate(self.terms)
            for offset, (_, baseline) in enumerate(term.columns())
            if not baseline
        ]

    @property
    def model_columns(self) -> Ints:
        """Their places among the scanned columns."""
        return np.array([column for column, _ in self._model], int)

    @property
    def term_of(self) -> Ints:
        """The place in `terms` of each model column's term."""
        return np.array([term for _, term in self._model], int)

    @property
    def model_names(self) -> list[str]:
        return [self.scanned_names[column] for column, _ in self._model]

    def encode(
        self, parts: Sequence[pa.RecordBatch], origin: Floats, order: Ints | None = None
    ) -> Encoded:
        """Rows in `order`, less `origin` (scanned columns + 1). Missing values become zeros."""
        values, rows = Values(*parts), sum(map(len, parts))
        missing: dict[str, Bools] = {}
        unseen: dict[str, Bools] = {}
        numeric = [term for term in self.scan_order if not term.categorical]
        block = Block.allocate(len(numeric), rows)

        def load(variable: Variable, out: Floats) -> Floats:
            column = values(variable)
            # This pass also draws the column into the cache, which speeds up the gather.
            doubtful = not math.isfinite(np.add.reduce(column))
            if order is None:
                out[:] = column
            else:
                column.take(order, out=out, mode="wrap")  # "raise" would copy first
            if doubtful and (lacking := ~np.isfinite(out)).any():
                missing[variable.name], out[lacking] = lacking, 0
            return out

        codes = {}
        for variable in self.variables:
            if variable.categorical:
                found = variable.codes(values.column(variable.column))
                found = codes[variable.name] = found if order is None else found[order]
                for mark, record in (MISSING_CODE, missing), (UNSEEN_CODE, unseen):
                    if found.min(initial=0) < 0 and (lacking := found == mark).any():
                        record[variable.name], found[lacking] = lacking, 0

        with np.errstate(over="ignore", invalid="ignore"):
            for row, term, shift in zip(block.numeric, numeric, origin, strict=False):
                load(term.variables[0], row)
                for other in term.variables[1:]:
                    row *= load(other, np.empty_like(row))
                row -= shift
            target = load(self.target, block.target)
            target -= origin[-1]
            indicators = []
            for term in self.scan_order[len(numeric) :]:
                cell, factor = None, None
                for variable in term.variables:
                    if variable.levels is None:
                        factor = load(variable, np.empty(rows))
                    else:
                        own = codes[variable.name]
                        cell = own if cell is None else cell * len(variable.levels) + own
                indicators.append(Indicator(term.width, np.asarray(cell), factor))
            weights = load(self.weights, np.empty(rows)) if self.weights else None

        if self.weights and weights is not None and weights.min(initial=1) <= 0:
            if weights.min() < 0:
                raise DcbmsError(
                    f"The weights in {self.weights.name!r} must not be negative, but one is "
                    f"{weights.min():g}. Mend the column, or leave such rows out with `where`."
                )
            missing[self.weights.name] = weights == 0
        return Encoded(
            replace(block, indicators=tuple(indicators), weights=weights), missing, unseen
        )

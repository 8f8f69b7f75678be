"""Terms, and how a table's columns become the columns of X."""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import pyarrow as pa

from dcbms.arrays import Floats, Ints
from dcbms.stats.block import Block
from dcbms.stats.families.base import Family
from dcbms.terms.encoding import Encoded, Encoder
from dcbms.terms.variable import Variable


@dataclass(frozen=True)
class Term:
    """A variable, or the interaction of several. Its columns enter or leave a model together.

    There is a column for each product of the numbers' columns and each cell of the categoricals.
    """

    variables: tuple[Variable, ...]

    @cached_property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables)

    @property
    def key(self) -> tuple[str, ...]:
        """The same for `a:b` and `b:a`."""
        return tuple(sorted(variable.name for variable in self.variables))

    @cached_property
    def categorical(self) -> bool:
        return any(variable.categorical for variable in self.variables)

    @cached_property
    def width(self) -> int:
        """The number of scanned columns, which counts the baselines."""
        return math.prod(len(variable.column_names) for variable in self.variables)

    def ancestors(self) -> list["Term"]:
        """The terms that a model must have before it may have this one, the simplest first."""
        simpler = [[None, v.line, v] if v.curve else [None, v] for v in self.variables]
        terms = [Term(tuple(filter(None, own[::-1]))) for own in product(*simpler[::-1])]
        return sorted(terms[1:-1], key=lambda term: len(term.variables))

    def cells(self) -> Iterator[tuple[int, ...]]:
        """For each column, which of each variable's own columns it is a product of."""
        order = sorted(range(len(self.variables)), key=lambda i: self.variables[i].categorical)
        for places in product(*(range(len(self.variables[i].column_names)) for i in order)):
            yield tuple(place for _, place in sorted(zip(order, places, strict=True)))

    def columns(self) -> Iterator[tuple[str, bool]]:
        """Each column's name, and whether it is a baseline's, which models leave out."""
        names = [variable.column_names for variable in self.variables]
        baselines = [
            v.cells.index(v.baseline) if v.baseline in v.cells else -1 for v in self.variables
        ]
        for cell in self.cells():
            name = ":".join(own[place] for own, place in zip(names, cell, strict=True))
            yield name, any(map(operator.eq, cell, baselines))


@dataclass(frozen=True)
class Design:
    """The scan keeps a column for every level, so that the baseline can change without a rescan.

    Scanned columns have numeric terms first. Model columns are in term order, without baselines.
    """

    target: Variable
    scanned: tuple[Term, ...]
    weights: Variable | None = None
    excluded: tuple[str, ...] = ()  # scanned terms that a refit has set aside
    clusters: tuple[str, ...] = ()  # the columns of `cluster_by`, in which a null drops a row
    fills_gaps: bool = False  # whether features with gaps are flagged
    family: Family | None = None  # None for the normal linear model
    size: Variable | None = None  # the trials of a binomial target, or the exposure of a count

    @cached_property
    def terms(self) -> list[Term]:
        """The candidates."""
        return [term for term in self.scanned if term.name not in self.excluded]

    @cached_property
    def variables(self) -> list[Variable]:
        """The features' variables."""
        return list({v.name: v for term in self.scanned for v in term.variables}.values())

    @property
    def roles(self) -> list[Variable]:
        """The variables that are not features."""
        return [self.target, *filter(None, [self.weights, self.size])]

    @cached_property
    def table_columns(self) -> list[str]:
        """The table's columns that the variables come from."""
        return list(dict.fromkeys(variable.column for variable in (*self.variables, *self.roles)))

    @property
    def label_columns(self) -> frozenset[str]:
        """The table's columns whose values are only ever labels, and can be read as text."""
        numeric = {
            v.column for v in (*self.variables, *self.roles) if v.function or not v.categorical
        }
        outcomes = {self.target.column} if self.target.kind == "text" else set()
        return frozenset(self.table_columns) - numeric | outcomes

    @property
    def scan_columns(self) -> list[str]:
        """The table's columns that `encode` reads."""
        return list(dict.fromkeys([*self.table_columns, *self.clusters]))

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

    def span(self, term: Term) -> slice:
        """A term's scanned columns."""
        return slice(self.starts[term.name], self.starts[term.name] + term.width)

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
        encoder = Encoder(parts, order)
        numeric = [term for term in self.scan_order if not term.categorical]
        block = Block.allocate(sum(term.width for term in numeric), encoder.rows)
        with np.errstate(over="ignore", invalid="ignore"):
            for term in numeric:
                own = self.span(term)
                encoder.products(term.variables, block.numeric[own])
                block.numeric[own] -= origin[own, None]
            encoder.load(self.target, block.target)
            response = (
                encoder.response(self.family, block.target, self.size) if self.family else None
            )
            block.target[:] -= origin[-1]
            others = self.scan_order[len(numeric) :]
            indicators = [part for term in others for part in encoder.indicators(term.variables)]
            weights = encoder.weights(self.weights) if self.weights else None
        for column in self.clusters:
            encoder.require(column)
        block = replace(block, indicators=tuple(indicators), weights=weights, response=response)
        return Encoded(block, encoder.missing, encoder.unseen)

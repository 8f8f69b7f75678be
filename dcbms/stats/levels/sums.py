"""Sums by level: all that shrunken and absorbed terms need of the rows, besides their moments.

A term gives each row a level and a value z, which is 1 but for a slope. Z'W[X r 1] and the diagonal
of Z'WZ have a row for each level. The rest of Z'WZ has a cell for each *pair* of levels of two
terms that share a row. Those can be as many as the rows, so they are held only up to a limit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np

from dcbms.arrays import Floats, Ints
from dcbms.limits import LIMITS
from dcbms.stats.column_map import ColumnMap
from dcbms.stats.moments import Moments

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class TermSums:
    """One term's sums. Like a block's rows, they are relative to the origin and the anchor."""

    table: Floats  # (levels, columns + EXTRA): the `products`, the `squares` and the `rows`

    EXTRA = 4

    @property
    def levels(self) -> int:
        return len(self.table)

    @property
    def products(self) -> Floats:
        """The sums of w z [x r 1]: (levels, columns + 2)."""
        return self.table[:, :-2]

    @property
    def totals(self) -> Floats:
        """The sums of w z: (levels,)."""
        return self.table[:, -3]

    @property
    def squares(self) -> Floats:
        """The sums of w z^2: (levels,)."""
        return self.table[:, -2]

    @property
    def rows(self) -> Floats:
        return self.table[:, -1]

    @classmethod
    def of_columns(cls, moments: Moments, own: slice, rows: Ints) -> "TermSums":
        """Read the sums of a categorical whose levels are the columns `own` of these moments."""
        weights = moments.weight * moments.mean[own]
        products = moments.cross[own] + np.outer(weights, moments.mean)
        products[np.abs(products) < 1e-13 * weights[:, None] * np.abs(moments.mean)] = 0
        return cls(np.column_stack([products, weights, weights, rows]))

    def widened(self, levels: ColumnMap, column_map: ColumnMap) -> "TermSums":
        """Make room for the levels and the columns of a wider design."""
        table = np.zeros((levels.columns, column_map.columns + self.EXTRA))
        columns = np.append(column_map.places, np.arange(-self.EXTRA, 0))
        table[np.ix_(levels.places, columns)] = self.table
        return TermSums(table)


class Coupling(Protocol):
    """The part of Z'WZ that links one term's levels to another's."""

    def between(self, first: Sequence[str], second: Sequence[str]) -> Any:
        """Return the block of two lists of terms, as a sparse matrix or a linear operator.

        It is zero where a term meets itself.
        """


@dataclass(frozen=True)
class Pairs:
    """The coupling as sparse matrices. Each two terms have one block, in either order."""

    blocks: "dict[tuple[str, str], csr_array]"
    _joined: dict[tuple[Any, ...], Any] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @property
    def cells(self) -> int:
        return sum(block.nnz for block in self.blocks.values())

    def block(self, first: str, second: str) -> Any:
        """Return the sums of w z z' (first's levels, second's levels)."""
        if (first, second) in self.blocks:
            return self.blocks[first, second]
        return self.blocks[second, first].T

    def part(self, place: int, parts: int) -> "Pairs":
        """Return one of so many runs of each block's rows."""
        blocks = {}
        for key, block in self.blocks.items():
            start, end = (block.shape[0] * edge // parts for edge in (place, place + 1))
            blocks[key] = block[start:end]
        return Pairs(blocks)

    def between(self, first: Sequence[str], second: Sequence[str]) -> Any:
        from scipy.sparse import bmat, csr_array

        if len(first) == len(second) == 1:
            return csr_array(self.block(first[0], second[0]))
        key = tuple(first), tuple(second)
        if key not in self._joined:
            if len(self._joined) > 1:  # one set of equations needs two
                self._joined.clear()
            grid: Any = [[None if a == b else self.block(a, b) for b in second] for a in first]
            self._joined[key] = csr_array(cast(Any, bmat(grid, format="csr")))
        return self._joined[key]


def add_pairs(first: Pairs | None, second: Pairs | None) -> Pairs | None:
    """Add the pairs of two sets of rows. None stands for more of them than can be held."""
    if first is None or second is None:
        return None
    total = Pairs({key: own + second.block(*key) for key, own in first.blocks.items()})
    return total if total.cells <= LIMITS.level_pairs else None


def joined_pairs(parts: Sequence[Pairs | None]) -> Pairs | None:
    """Put all the parts of some pairs together again, unless they are too many."""
    from scipy.sparse import csr_array, vstack

    held = [part for part in parts if part]
    if len(held) < len(parts) or sum(part.cells for part in held) > LIMITS.level_pairs:
        return None
    stacks: dict[tuple[str, str], Any] = {
        key: vstack([part.blocks[key] for part in held], "csr") for key in held[0].blocks
    }
    return Pairs({key: csr_array(stack) for key, stack in stacks.items()})


@dataclass(frozen=True)
class LevelSums:
    """The sums of some terms, by their names."""

    terms: dict[str, TermSums]
    pairs: Pairs | None  # None if they are too many to hold
    rejected: tuple[int, ...] = ()  # the subsets whose rows are not among those summed

    def __add__(self, other: "LevelSums") -> "LevelSums":
        terms = {
            name: TermSums(own.table + other.terms[name].table) for name, own in self.terms.items()
        }
        return LevelSums(terms, add_pairs(self.pairs, other.pairs), other.rejected)

    def widened(self, levels: dict[str, ColumnMap], column_map: ColumnMap) -> "LevelSums":
        """Return the sums of the same rows, with each term's `levels` among more of them."""
        from scipy.sparse import csr_array

        terms = {name: own.widened(levels[name], column_map) for name, own in self.terms.items()}
        if self.pairs is None:
            return replace(self, terms=terms)
        blocks = {}
        for key, block in self.pairs.blocks.items():
            cells, first, second = block.tocoo(), levels[key[0]], levels[key[1]]
            places: Any = first.places[cells.row], second.places[cells.col]
            blocks[key] = csr_array((cells.data, places), shape=(first.columns, second.columns))
        return replace(self, terms=terms, pairs=Pairs(blocks))

    def with_columns_as_terms(
        self, moments: Moments, spans: dict[str, slice], rows: Ints
    ) -> "LevelSums":
        """Add categoricals whose levels are these `spans` of the scanned columns.

        The `moments` are of the same rows, and `rows` counts those of each column.
        """
        from scipy.sparse import csr_array

        added = {name: TermSums.of_columns(moments, own, rows[own]) for name, own in spans.items()}
        terms = self.terms | added
        if self.pairs is None:
            return replace(self, terms=terms)
        blocks = dict(self.pairs.blocks)
        for first, second in combinations(terms, 2):
            if second in spans:
                blocks[first, second] = csr_array(terms[first].products[:, spans[second]])
        return replace(self, terms=terms, pairs=Pairs(blocks))


def connected_pieces(block: "csr_array") -> int:
    """Count the sets of two terms' levels that no row links to each other. Empty ones are not."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    first, second = block.shape
    starts = np.pad(block.indptr, (0, second), "edge")
    graph = csr_array((block.data, block.indices + first, starts), shape=(first + second,) * 2)
    _, piece_of = connected_components(graph, directed=False)
    return int(np.count_nonzero(np.bincount(piece_of) > 1))

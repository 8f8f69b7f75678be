"""A regression with shrunken or absorbed terms, and what is left of it once they are solved for.

Given each theta, let U = A^-1 Z'W[X r 1] be the regression of the columns on the levels. Then the
cross-products less (Z'W[X r 1])'U are those of generalised least squares, and for absorbed terms
those of the Frisch-Waugh-Lovell theorem. The effects at any slopes beta are U_y - U_X beta.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcbms.arrays import Floats, Ints
from dcbms.stats.levels.equations import LevelEquations, Solution
from dcbms.stats.levels.sums import Coupling, LevelSums, connected_pieces
from dcbms.stats.moments import Moments

ABSORBED = np.inf
"""The theta of a term whose effects have no prior."""

_SPANNED = 1e-9  # of a column's squares; if absorbed levels leave no more, that is rounding error
_LEVELS_AT_ONCE = 16_384  # which keeps a temporary array small


class Elimination(NamedTuple):
    """The result of solving for the levels at some thetas."""

    equations: LevelEquations
    solution: Solution  # for the right sides [X r 1]
    products: Floats  # what is left of the cross-products: (columns + 2, columns + 2)


@dataclass(frozen=True, kw_only=True)
class LevelProblem:
    """The sums of some rows. Here X is only `columns`, and with an intercept [X r] is centred."""

    scanned: Moments
    sums: LevelSums
    coupling: Coupling
    columns: Ints  # the scanned columns that are not the levels of these terms
    absorbed: tuple[str, ...]
    intercept: bool

    @cached_property
    def moments(self) -> Moments:
        return self.scanned.take(self.columns)

    @cached_property
    def products(self) -> Floats:
        """The cross-products of [X r 1]. Without an intercept nothing uses the last column."""
        products = np.pad(self.moments.products(self.intercept), (0, 1))
        products[-1, -1] = self.moments.weight
        return products

    @cached_property
    def right_sides(self) -> dict[str, Floats]:
        """Each term's Z'W[X r 1]: (levels, columns + 2)."""
        width, moments = self.scanned.columns, self.moments
        others = np.setdiff1d(np.flatnonzero(self.scanned.anchor), self.columns)
        shifts = -moments.mean if self.intercept else moments.origin
        right_sides = {}
        for name, sums in self.sums.terms.items():
            own = sums.products.take(np.append(self.columns, [width, width + 1]), axis=1)
            if len(others):  # as in `Moments.take`, their part of the anchor returns to the target
                own[:, -2] += sums.products[:, others] @ self.scanned.anchor[others]
            for start in range(0, len(own), _LEVELS_AT_ONCE):
                part = own[start : start + _LEVELS_AT_ONCE]
                part[:, :-1] += np.outer(part[:, -1], shifts)
            right_sides[name] = own
        return right_sides

    @cached_property
    def squares(self) -> dict[str, Floats]:
        return {name: np.ascontiguousarray(sums.squares) for name, sums in self.sums.terms.items()}

    @cached_property
    def absorbed_ranks(self) -> dict[str, int]:
        """How much each absorbed term adds to the rank of the intercept and the larger ones.

        That is its levels, less the pieces into which it falls with one of those. Where a third
        term has further dependencies, or the pairs are not held, the true rank can be lower.
        """
        levels = {name: int(np.count_nonzero(self.squares[name])) for name in self.absorbed}
        pairs, ranks = self.sums.pairs, dict[str, int]()
        for name in sorted(levels, key=lambda name: -levels[name]):
            pieces = [connected_pieces(pairs.between([each], [name])) for each in ranks if pairs]
            ranks[name] = levels[name] - max(pieces, default=1)
        return ranks

    @property
    def rows(self) -> float:
        """The number of rows, less those that the absorbed levels use up."""
        return self.scanned.rows - sum(self.absorbed_ranks.values())

    def eliminate(self, ratios: Mapping[str, float], tolerance: float) -> Elimination:
        """Solve for the terms that have a theta among these `ratios`, if there are any."""
        precisions = {name: 1 / ratio for name, ratio in ratios.items()}
        equations = LevelEquations(self.squares, precisions, self.coupling)
        if not ratios:
            return Elimination(equations, Solution({}, 0 * self.products, True), self.products)
        solution = equations.solve(self.right_sides, tolerance)
        products = self.products - solution.explained
        if self.absorbed:
            spanned = np.diag(products) <= _SPANNED * np.diag(self.products)
            spanned[-2] = False  # the target
            products[spanned] = products[:, spanned] = 0
        return Elimination(equations, solution, products)

"""Moments made ready for a search over models: the estimable columns, on unit scale.

A column is *estimable* if it can add something to a model. It is not if it is constant in these
rows, or if it is a combination of the columns that come with it in every model. Other aliased
columns stay, and `Aliases` describes them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.aliases import Aliases
from dcbms.stats.arrowhead import Arrowhead, are_levels
from dcbms.stats.linalg import SINGULAR, column_scales, independent_columns
from dcbms.stats.moments import Gram, Moments
from dcbms.stats.space import ModelSpace
from dcbms.stats.whitening import exceeds

FEWEST_ROWS = 5
"""The posterior variance of sigma^2 is finite only with this many rows or more."""

_MANY_LEVELS = 100  # with fewer, a factorisation of all columns costs next to nothing
_CLEARLY_INDEPENDENT = 1e-7  # an eigenvalue of the correlations that is far above any rounding


@dataclass(frozen=True)
class Regression:
    """The cross-products of the target and the estimable columns, each of these of length 1."""

    moments: Moments  # of all columns, on their own scale
    space: ModelSpace
    estimable: Ints  # the places of the estimable columns among all
    constant: Bools  # (all columns,)
    scale: Floats  # (estimable,): the length of each column before it was scaled
    gram: Gram  # of the estimable columns, which may be aliased with those of other terms
    aliases: Aliases

    @classmethod
    def of(cls, moments: Moments, space: ModelSpace) -> "Regression":
        """Find the estimable columns, scale them, and find the dependencies among them."""
        constant = constant_columns(moments, space.intercept)
        rows = moments.rows - space.intercept

        def regress_on(columns: Ints) -> "Regression":
            own = moments if len(columns) == moments.columns else moments.take(columns)
            gram = own.gram(space.intercept)
            scale = column_scales(gram.features, floor=0)
            gram = gram.divided_by(scale)
            term_of = space.term_of[columns]
            if _independent_beside_levels(own, gram, term_of, space.intercept):
                aliases = Aliases(space, term_of, len(columns), [])
            else:
                aliases = Aliases.of(gram, space, term_of, rows)
            return cls(moments, space, columns, constant, scale, gram, aliases)

        regression = regress_on(np.flatnonzero(~constant))
        always_aliased = _always_aliased_columns(regression)
        if always_aliased.any():
            return regress_on(regression.estimable[~always_aliased])
        return regression

    @property
    def rows(self) -> float:
        """The number of rows, less the one that an intercept takes."""
        return self.moments.rows - self.space.intercept

    @property
    def rank(self) -> int:
        """The rank of all the columns together."""
        return self.aliases.rank

    def rank_of(self, model: Bools) -> int:
        """Return the rank of the columns of one model (terms,)."""
        return int(self.aliases.examine(model[None]).basis.sum())

    @property
    def saturated(self) -> bool:
        """Whether columns are aliased just because the rows are so few."""
        return self.rank >= self.rows

    @cached_property
    def term_of(self) -> Ints:
        """The term of each estimable column: (estimable,)."""
        return self.space.term_of[self.estimable]

    @cached_property
    def widths(self) -> Ints:
        """The estimable columns in each term (terms,), which is 0 if the rows say nothing of it."""
        return np.bincount(self.term_of, minlength=self.space.terms)

    @cached_property
    def most_columns(self) -> int:
        """The highest rank that the rows support. Near saturation any columns fit anything."""
        if self.rank <= self.room:
            return len(self.estimable)
        forced = int(self.widths[self.space.always].sum())
        return max(min(self.room, int(self.rows) // 2), forced)

    @property
    def room(self) -> int:
        """The highest rank that leaves the residuals which a model needs.

        A table of counts needs none, as long as no more columns than rows compete to saturate it.
        """
        if not self.space.needs_residuals and len(self.estimable) <= self.rows:
            return int(self.rows)
        return int(self.rows) - 3

    @cached_property
    def total(self) -> float:
        """The target's sum of squares, which is at least `floor`."""
        return max(self.gram.target_squares, self.floor)

    @cached_property
    def floor(self) -> float:
        """The residual sum of squares below which a fit is exact."""
        return rounding_floor(self.moments, self.gram)

    def is_rounding(self, residual_squares: float) -> bool:
        """Whether a residual sum of squares is so near the floor that the fit is exact."""
        return residual_squares <= 10 * self.floor


def rounding_floor(moments: Moments, gram: Gram) -> float:
    """Return the residual sum of squares that is only rounding error, in a `gram` of these rows.

    That error comes from summing the products, and from the precision of y itself.
    """
    summed_squares = gram.anchored_squares + moments.weight * moments.mean[-1] ** 2
    raw_squares = abs(gram.target_squares) + moments.weight * moments.target_mean**2
    return max(1e-13 * float(summed_squares) + 1e-28 * float(raw_squares), 1e-290)


def constant_columns(moments: Moments, intercept: bool = True) -> Bools:
    """Mark the feature columns that vary by no more than the rounding of their mean: (columns,).

    Without an intercept a constant can be estimated, so only columns of zeros are marked.
    """
    squares = np.diag(moments.cross)[:-1]
    constant = squares <= 1e-12 * moments.weight * moments.mean[:-1] ** 2
    constant |= squares <= 1e-31 * moments.weight * moments.centre[:-1] ** 2
    if intercept:
        return constant
    zero_mean = np.abs(moments.centre[:-1]) <= 1e-12 * np.abs(moments.origin[:-1])
    return np.asarray(constant & zero_mean)


def _independent_beside_levels(
    moments: Moments, unit: Gram, term_of: Ints, intercept: bool
) -> bool:
    """Whether most columns are the levels of one categorical, and clearly none is aliased.

    That needs no factorisation of the levels. Centring took uu' from their diagonal block, so they
    get it back, together with a column of ones whose elimination would take it away again.
    """
    widths = np.bincount(term_of, minlength=1)
    if widths.max() < max(_MANY_LEVELS, len(term_of) / 2):
        return False
    levels, others = (np.flatnonzero((term_of == widths.argmax()) == own) for own in (True, False))
    if not are_levels(moments, levels, intercept):
        return False
    with_ones = np.zeros(len(levels))
    if intercept:
        with_ones = moments.mean[levels] * np.sqrt(moments.weight / np.diag(moments.cross)[levels])
    corner = np.eye(len(others) + 1)
    corner[1:, 1:] = unit.features[np.ix_(others, others)]
    side = np.column_stack([with_ones, unit.features[np.ix_(levels, others)]])
    diagonal = 1 + with_ones**2 - _CLEARLY_INDEPENDENT
    return exceeds(Arrowhead(corner, side, diagonal).complement(), _CLEARLY_INDEPENDENT)


def _always_aliased_columns(regression: Regression) -> Bools:
    """Mark the columns that add nothing to those that come with them in every model.

    Those are the earlier columns of their own term, its parents' columns, and the forced ones.
    """
    space = regression.space
    children, parents = space.heredity[:, 0], space.heredity[:, 1]
    aliased = np.zeros(len(regression.estimable), bool)
    for collinear in regression.aliases.collinear_sets:
        term_of = regression.term_of[collinear.columns]
        for term in collinear.terms:
            # A forced term is not judged against the other forced ones.
            companions = space.always & ~space.always[term]
            companions[parents[children == term]] = True
            own = np.flatnonzero(term_of == term)
            columns = np.append(np.flatnonzero(companions[term_of]), own)
            if len(columns) > 1:
                cross = collinear.cross[np.ix_(columns, columns)]
                independent = independent_columns(cross, SINGULAR)
                aliased[collinear.columns[own]] = ~independent[-len(own) :]
    return aliased

"""Moments made ready for solving: unit scale, and without the columns that the rows cannot see."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.aliases import Aliases
from dcbms.stats.gram import SINGULAR, Gram
from dcbms.stats.moments import Moments
from dcbms.stats.space import ModelSpace

FEWEST_ROWS = 5
"""The posterior variance of the noise is finite only from here on."""


@dataclass(frozen=True)
class Regression:
    """Cross-products of the live columns, each scaled to a unit sum of squares, and the target."""

    moments: Moments  # all columns, on their own scale
    space: ModelSpace
    estimable: Ints  # the columns that can add something to a model
    constant: Bools  # (all columns,)
    scale: Floats  # (live,)
    gram: Gram  # of the live columns, which may be aliased with those of other terms
    aliases: Aliases

    @classmethod
    def of(cls, moments: Moments, space: ModelSpace) -> "Regression":
        constant = constant_columns(moments, space.intercept)

        def over(live: Ints) -> "Regression":
            gram = moments.take(live).gram(space.intercept)
            scale = np.sqrt(np.diag(gram.features))
            gram = gram.divided_by(scale)
            aliases = Aliases.of(gram, space, space.term_of[live], moments.rows - space.intercept)
            return cls(moments, space, live, constant, scale, gram, aliases)

        data = over(np.flatnonzero(~constant))
        useless = _never_useful(data)
        return over(data.estimable[~useless]) if useless.any() else data

    @property
    def rows(self) -> float:
        """Rows, less the one that an intercept takes."""
        return self.moments.rows - self.space.intercept

    @property
    def rank(self) -> int:
        """The rank of all the columns together."""
        return self.aliases.rank

    def rank_of(self, model: Bools) -> int:
        """The rank of the columns of one model (terms,)."""
        return int(self.aliases.examine(model[None])[0].sum())

    @property
    def saturated(self) -> bool:
        """Whether columns are aliased just because the rows are so few."""
        return self.rank >= self.rows

    @cached_property
    def term_of(self) -> Ints:
        return self.space.term_of[self.estimable]

    @cached_property
    def widths(self) -> Ints:
        """Live columns in each term. A term of width 0 is one that these rows say nothing about."""
        return np.bincount(self.term_of, minlength=self.space.terms)

    @cached_property
    def most_columns(self) -> int:
        """The highest rank that the rows support. Near saturation any columns fit anything."""
        room = int(self.rows) - 3
        if self.rank <= room:
            return len(self.estimable)
        return max(min(room, int(self.rows) // 2), int(self.widths[self.space.always].sum()))

    @cached_property
    def total(self) -> float:
        """The target's sum of squares."""
        return max(self.gram.target_squares, self.floor)

    @cached_property
    def floor(self) -> float:
        """Residual sums of squares below this are rounding error: the fit is exact."""
        moments = self.moments
        size = abs(self.gram.target_squares) + moments.weight * moments.target_mean**2
        summed = self.gram.stored_squares + moments.weight * moments.mean[-1] ** 2
        return max(1e-13 * float(summed) + 1e-28 * float(size), 1e-290)


def constant_columns(moments: Moments, intercept: bool = True) -> Bools:
    """Feature columns whose variation is no more than the rounding of their mean."""
    squares = np.diag(moments.cross)[:-1]
    flat = squares <= 1e-12 * moments.weight * moments.mean[:-1] ** 2
    flat |= squares <= 1e-31 * moments.weight * moments.centre[:-1] ** 2
    if intercept:
        return flat
    return np.asarray(flat & (np.abs(moments.centre[:-1]) <= 1e-12 * np.abs(moments.origin[:-1])))


def independent_columns(cross: Floats) -> Bools:
    """Which columns are not combinations of earlier ones. No diagonal entry may be zero."""
    scale = np.sqrt(np.diag(cross))
    gram = cross / scale / scale[:, None]
    try:
        if (np.diag(np.linalg.cholesky(gram)) ** 2 > SINGULAR).all():
            return np.ones(len(gram), bool)
    except np.linalg.LinAlgError:
        pass  # some column is aliased: find it with a Cholesky factorisation that can skip
    factor, kept = np.zeros_like(gram), np.zeros(len(gram), bool)
    for column in range(len(gram)):
        rest = gram[column:, column] - factor[column:, :column] @ factor[column, :column]
        if rest[0] > SINGULAR:
            factor[column:, column] = rest / np.sqrt(rest[0])
            kept[column] = True
    return kept


def _never_useful(data: Regression) -> Bools:
    """Live columns that add nothing to those that come with them in every model.

    Those are the earlier columns of their own term, its parents' columns, and the forced ones.
    """
    space, useless = data.space, np.zeros(len(data.estimable), bool)
    for family in data.aliases.collinear_sets:
        term_of = data.term_of[family.columns]
        for term in family.terms:
            given = space.always & ~space.always[term]
            given[space.heredity[space.heredity[:, 0] == term, 1]] = True
            own = np.flatnonzero(term_of == term)
            columns = np.append(np.flatnonzero(given[term_of]), own)
            if len(columns) > 1:
                kept = independent_columns(family.cross[np.ix_(columns, columns)])
                useless[family.columns[own]] = ~kept[-len(own) :]
    return useless

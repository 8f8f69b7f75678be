"""Moments made ready for solving: unit scale, and without the columns that the rows cannot see."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.gram import Gram
from dcbms.stats.moments import Moments
from dcbms.stats.space import ModelSpace

SINGULAR = 1e-11
"""A column is aliased when others leave less than this share of its variance unexplained."""

FEWEST_ROWS = 5
"""The posterior variance of the noise is finite only from here on."""


@dataclass(frozen=True)
class Regression:
    """Cross-products of the live columns, each scaled to a unit sum of squares, and the target."""

    moments: Moments  # all columns, on their own scale
    space: ModelSpace
    live: Ints  # the columns that are neither constant nor aliased
    constant: Bools  # (all columns,)
    scale: Floats  # (live,)
    gram: Gram  # of the live columns

    @classmethod
    def of(cls, moments: Moments, space: ModelSpace) -> "Regression":
        constant = constant_columns(moments, space.intercept)
        varying = np.flatnonzero(~constant)
        # Of aliased columns the later ones go, so terms that are in every model come first.
        varying = varying[np.argsort(~space.always[space.term_of[varying]], kind="stable")]
        cross = moments.products(space.intercept)[np.ix_(varying, varying)]
        if moments.rows - space.intercept > len(varying):
            varying = varying[independent_columns(cross)]
        else:
            terms = space.term_of[varying]
            varying = varying[_distinct_columns(cross, np.where(space.always[terms], -1, terms))]
        live = np.sort(varying)
        gram = moments.take(live).gram(space.intercept)
        scale = np.sqrt(np.diag(gram.features))
        return cls(moments, space, live, constant, scale, gram.divided_by(scale))

    @property
    def rows(self) -> float:
        """Rows, less the one that an intercept takes."""
        return self.moments.rows - self.space.intercept

    def sources_of(self, aliased: Ints) -> Ints:
        """The live columns that these aliased ones are combinations of."""
        whole = self.moments.products(self.space.intercept)
        sizes = np.outer(self.scale, np.sqrt(whole[aliased, aliased]))
        side = whole[np.ix_(self.live, aliased)] / sizes
        if self.rows <= len(self.live) + len(aliased):  # only copies were sought
            involved = side**2 > 1 - SINGULAR
        else:
            involved = np.abs(np.linalg.solve(self.gram.features, side)) > 1e-6
        return self.live.take(np.flatnonzero(involved.any(axis=1)))

    @cached_property
    def term_of(self) -> Ints:
        return self.space.term_of[self.live]

    @cached_property
    def widths(self) -> Ints:
        """Live columns in each term. A term of width 0 is one that these rows say nothing about."""
        return np.bincount(self.term_of, minlength=self.space.terms)

    @cached_property
    def most_columns(self) -> int:
        """The widest model that the rows support. Near saturation any columns fit anything."""
        room = int(self.rows) - 3
        if len(self.live) <= room:
            return len(self.live)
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


def _distinct_columns(cross: Floats, groups: Ints) -> Bools:
    """With more columns than rows, all are combinations of others. Then only copies go, and those
    that depend on earlier ones of their own group, which enters a model whole."""
    scale = np.sqrt(np.diag(cross))
    copies = np.triu((cross / scale / scale[:, None]) ** 2 > 1 - SINGULAR, 1)
    kept: Bools = np.asarray(~copies.any(axis=0))
    names, widths = np.unique(groups, return_counts=True)
    for group in names[widths > 1]:
        own = np.flatnonzero((groups == group) & kept)
        kept[own] = independent_columns(cross[np.ix_(own, own)])
    return kept

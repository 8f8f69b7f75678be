"""Columns that are combinations of others, and what that makes of each model.

Such a column is a fine candidate. A model is scored by its rank, and it is *admissible* unless a
term that could leave it adds nothing to the others. Terms may share some columns, as two variables
that are missing together share a flag, and still be in one model.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.gram import SINGULAR, Gram, pivoted_cholesky
from dcbms.stats.space import ModelSpace

_FAINT = 1e-13  # a share of variance under this is rounding error, whatever the target says
_REMEMBERED = 50_000


def pivot_tolerance(inflation: Floats) -> Floats:
    """The share of an aliased column's variance that rounding may leave unexplained.

    It grows with the largest variance inflation among the columns that explain it.
    """
    return np.asarray(np.minimum(10 * SINGULAR * inflation, 1e-4))


@dataclass(frozen=True)
class CollinearSet:
    """Terms that are tied together by linear dependencies, and the columns that take part."""

    terms: Ints
    columns: Ints
    owner: Ints  # (columns,): each one's place in `terms`
    whole: Bools  # (terms,): those of which every column takes part
    cross: Floats  # (columns, columns)
    _known: dict[bytes, bytes] = field(default_factory=dict)

    def _factor(self, present: Bools) -> tuple[Ints, Floats]:
        own = np.flatnonzero(present[self.owner])
        order, factor = pivoted_cholesky(self.cross[own[:, None], own], 10 * SINGULAR)
        return own[order], factor

    def rank(self, present: Bools) -> int:
        return int(self._factor(present)[1].shape[1])

    def _examine(self, key: bytes) -> bytes:
        present = np.frombuffer(key, bool)
        order, factor = self._factor(present)
        found, rank = np.zeros(len(self.columns) + len(self.terms), bool), factor.shape[1]
        found[order[rank:]] = True
        if rank < len(order):
            small = np.bincount(self.owner) <= len(order) - rank
            for term in np.flatnonzero(present & self.whole & small):
                others = present & (np.arange(len(present)) != term)
                found[len(self.columns) + term] = self.rank(others) >= rank
        if len(self._known) < _REMEMBERED:
            self._known[key] = found.tobytes()
        return found.tobytes()

    def examine(self, patterns: Bools) -> Bools:
        """For each model (models, terms): the columns to spare, then the redundant terms."""
        keys = np.ascontiguousarray(patterns).view(f"V{len(self.terms)}").ravel().tolist()
        found = [self._known.get(key) or self._examine(key) for key in keys]
        return np.frombuffer(b"".join(found), bool).reshape(len(keys), -1)

    def null_space(self, present: Bools) -> Floats:
        """Orthonormal combinations of the present columns that are zero: (columns, count)."""
        order, factor = self._factor(present)
        rank = factor.shape[1]
        vectors = np.zeros((len(self.columns), len(order) - rank))
        if rank < len(order):
            slopes = solve_triangular(factor[:rank].T, factor[rank:].T)
            vectors[order] = np.linalg.qr(np.vstack([slopes, -np.eye(len(order) - rank)]))[0]
        return vectors

    def spans(self, present: Bools) -> Bools:
        """The terms that would add nothing to those that are present."""
        order, factor = self._factor(present)
        rank = factor.shape[1]
        if not rank:
            return present
        explained = solve_triangular(factor[:rank], self.cross[order[:rank]], lower=True)
        new = 1 - (explained**2).sum(axis=0) > pivot_tolerance(1 / factor[rank - 1, rank - 1] ** 2)
        return np.asarray(present | self.whole & (np.bincount(self.owner, new) == 0))


@dataclass(frozen=True)
class Aliases:
    """The linear dependencies among columns of unit scale. False if there are none."""

    space: ModelSpace
    term_of: Ints  # (columns,)
    rank: int
    collinear_sets: list[CollinearSet]

    @classmethod
    def of(cls, gram: Gram, space: ModelSpace, term_of: Ints, rows: float) -> "Aliases":
        order, factor = pivoted_cholesky(gram.features, _FAINT)
        rank = _rank(gram, order, factor, rows)
        if rank == len(order):
            return cls(space, term_of, rank, [])
        inverse = solve_triangular(factor[:rank, :rank], np.eye(rank), lower=True)
        slopes = factor[rank:, :rank] @ inverse
        # What each spare column would have left over without each column of the basis.
        needs = slopes**2 / (inverse**2).sum(axis=0) > _FAINT
        label, involved = np.arange(space.terms), np.zeros(len(order), bool)
        for spare, sources in zip(order[rank:], needs, strict=True):
            columns = np.append(order[:rank][sources], spare)
            involved[columns] = True
            labels = np.unique(label[term_of[columns]])
            if len(labels) > 1:
                label[np.isin(label, labels)] = labels[0]
        whole = np.bincount(term_of, ~involved, space.terms) == 0
        families = []
        for name in np.unique(label[term_of[involved]]):
            columns = np.flatnonzero(involved & (label[term_of] == name))
            terms, owner = np.unique(term_of[columns], return_inverse=True)
            cross = gram.features[np.ix_(columns, columns)]
            families.append(CollinearSet(terms, columns, owner, whole[terms], cross))
        return cls(space, term_of, rank, families)

    def __bool__(self) -> bool:
        return bool(self.collinear_sets)

    @cached_property
    def set_of(self) -> Ints:
        """(terms,): each term's family, or -1."""
        family_of = np.full(self.space.terms, -1)
        for index, family in enumerate(self.collinear_sets):
            family_of[family.terms] = index
        return family_of

    @cached_property
    def involved(self) -> Bools:
        """(columns,): those that take part in a dependency."""
        involved = np.zeros(len(self.term_of), bool)
        for family in self.collinear_sets:
            involved[family.columns] = True
        return involved

    @cached_property
    def replaceable(self) -> Bools:
        """(terms,): the free terms that others can make redundant."""
        whole = np.bincount(self.term_of, ~self.involved, self.space.terms) == 0
        return np.asarray(whole & (self.set_of >= 0) & self.space.free)

    @cached_property
    def copies(self) -> list[Ints]:
        """Sets of free terms of which each spans just what each other one does."""
        found: list[Ints] = []
        for family in self.collinear_sets:
            widths, places = np.bincount(family.owner), np.arange(len(family.terms))
            left, starts = self.replaceable[family.terms], np.cumsum(widths) - widths
            for term in np.flatnonzero(left):
                if not left[term]:
                    continue
                if widths[term] == 1:
                    same = family.cross[starts[term], starts] ** 2 > 1 - 10 * SINGULAR
                else:
                    same = family.spans(places == term)
                same &= left & (widths == widths[term])
                left &= ~same
                if same.sum() > 1:
                    found.append(family.terms[same])
        return found

    def examine(self, models: Bools) -> tuple[Bools, Bools]:
        """A basis of each model's columns (models, columns), and its redundant terms.

        A term that is forced, or that an interaction in the model needs, is never redundant.
        """
        basis, redundant = models[:, self.term_of], np.zeros(models.shape, bool)
        for family in self.collinear_sets if len(models) else ():
            found = family.examine(models[:, family.terms])
            basis[:, family.columns] &= ~found[:, : len(family.columns)]
            redundant[:, family.terms] = found[:, len(family.columns) :]
        if redundant.any():
            redundant &= self.space.free
            for child, parent in self.space.heredity:
                redundant[:, parent] &= ~models[:, child]
        return basis, redundant

    def admits(self, models: Bools) -> Bools:
        """Which of these models (models, terms) are admissible."""
        return np.asarray(~self.examine(models)[1].any(axis=1))

    def spans(self, model: Bools) -> Bools:
        """The model's terms, and those that would add nothing to them."""
        spanned = model.copy()
        for family in self.collinear_sets:
            spanned[family.terms] = family.spans(model[family.terms])
        return spanned

    def without_redundant(self, model: Bools, worth: Floats) -> Bools:
        """An admissible model of the same span. Terms of the least `worth` (terms,) leave first."""
        model = model.copy()
        while len(spare := np.flatnonzero(self.examine(model[None])[1][0])):
            model[spare[worth[spare].argmin()]] = False
        return model

    def null_space(self, model: Bools) -> Floats:
        """Orthonormal combinations of the model's columns that are zero: (all columns, count)."""
        parts = [np.zeros((len(self.term_of), 0))]
        for family in self.collinear_sets:
            if family.examine(model[None, family.terms])[0, : len(family.columns)].any():
                vectors = family.null_space(model[family.terms])
                parts.append(np.zeros((len(self.term_of), vectors.shape[1])))
                parts[-1][family.columns] = vectors
        return np.hstack(parts)


def _rank(gram: Gram, order: Ints, factor: Floats, rows: float) -> int:
    """How many pivots are real.

    Rounding in long sums can leave a pivot as large as `SINGULAR`, and the cube of a year leaves a
    smaller one. The target tells them apart, since rounding error explains none of it.
    """
    found = factor.shape[1]
    clear = int((np.diag(factor) ** 2 > SINGULAR).sum())
    if clear == found or found >= rows:
        return clear
    explained = solve_triangular(factor[:found], gram.with_target[order[:found]], lower=True) ** 2
    noise = (gram.target_squares - explained.sum()) / (rows - found)
    needed = np.flatnonzero(explained > max(10 * noise, 100 * SINGULAR * gram.target_squares))
    return max(clear, int(needed.max(initial=-1)) + 1)

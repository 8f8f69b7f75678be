"""Aliased columns, which are linear combinations of others, and what they make of each model.

Such a column is a fine candidate. A model is scored by its rank, and it is *admissible* unless a
term that could leave it is *redundant*, which is to say that it adds nothing to the others. Terms
may share some columns and still be in one model, as two variables that are missing together share a
missing indicator.

The dependencies are found once, by a pivoted Cholesky factorisation of all columns, and split into
collinear sets that share no term. A model is then examined within each set, which is usually small.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtrtri

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.linalg import SINGULAR, pivoted_cholesky
from dcbms.stats.moments import Gram
from dcbms.stats.space import ModelSpace

_ROUNDING = 1e-13  # a share of variance under this is rounding error, whatever the target says
_CLEAR_PIVOT = 1e-6  # a share of variance that is far from rounding error
_MOST_CACHED = 50_000  # models for each collinear set


def pivot_tolerance(inflation: Floats) -> Floats:
    """Return the share of an aliased column's variance that rounding may leave unexplained.

    It grows with the largest variance inflation factor among the columns that explain it.
    """
    return np.asarray(np.minimum(10 * SINGULAR * inflation, 1e-4))


@dataclass(frozen=True)
class CollinearSet:
    """Terms that are tied together by linear dependencies, and the columns that take part.

    The methods take a model as `present` (terms,), which marks the terms of this set that it has.
    """

    terms: Ints
    columns: Ints
    owner: Ints  # (columns,): the place of each one's term in `terms`
    fully_involved: Bools  # (terms,): those of which every column takes part
    cross: Floats  # (columns, columns), on unit scale
    _cache: dict[bytes, bytes] = field(default_factory=dict)

    def _factorise(self, present: Bools) -> tuple[Ints, Floats]:
        """Return the model's columns with a basis first, and their factor (columns, rank)."""
        own = np.flatnonzero(present[self.owner])
        order, factor = pivoted_cholesky(self.cross[own[:, None], own], 10 * SINGULAR)
        return own[order], factor

    def rank(self, present: Bools) -> int:
        """Return the rank of a model's columns in this set."""
        _, factor = self._factorise(present)
        return int(factor.shape[1])

    def examine(self, patterns: Bools) -> tuple[Bools, Bools]:
        """Mark each model's aliased columns (models, columns) and redundant terms (models, terms).

        A sampler meets the same `patterns` (models, terms) again and again, so the answers are
        cached. They are kept as bytes, which are quick both to hash and to join.
        """
        keys = np.ascontiguousarray(patterns).view(f"V{len(self.terms)}").ravel().tolist()
        answers = [self._cache.get(key) or self._examine_one(key) for key in keys]
        marks = np.frombuffer(b"".join(answers), bool).reshape(len(keys), -1)
        return marks[:, : len(self.columns)], marks[:, len(self.columns) :]

    def _examine_one(self, key: bytes) -> bytes:
        present = np.frombuffer(key, bool)
        order, factor = self._factorise(present)
        rank = factor.shape[1]
        aliased = np.zeros(len(self.columns), bool)
        redundant = np.zeros(len(self.terms), bool)
        if rank < len(order):
            aliased[self._widest_first(order, rank)[rank:]] = True
            narrow_enough = np.bincount(self.owner) <= len(order) - rank
            for term in np.flatnonzero(present & self.fully_involved & narrow_enough):
                others = present & (np.arange(len(present)) != term)
                redundant[term] = self.rank(others) >= rank
        answer = aliased.tobytes() + redundant.tobytes()
        if len(self._cache) < _MOST_CACHED:
            self._cache[key] = answer
        return answer

    def _widest_first(self, order: Ints, rank: int) -> Ints:
        """Reorder a model's columns so that the basis has those of wide terms, where that is safe.

        The basis then changes little as narrow terms come and go, so a search's moves are cheap.
        """
        columns = np.sort(order)
        widths = np.bincount(self.owner)[self.owner[columns]]
        if widths.min() == widths.max():
            return order
        scale = np.maximum(widths / widths.max(), 0.01)
        cross = self.cross[columns[:, None], columns] * scale * scale[:, None]
        places, factor = pivoted_cholesky(cross, 0)
        shares = (np.diag(factor) / scale[places[: factor.shape[1]]]) ** 2
        return columns[places] if (shares[:rank] > _CLEAR_PIVOT).sum() == rank else order

    def null_space(self, present: Bools) -> Floats:
        """Return orthonormal combinations of a model's columns that are zero: (columns, count)."""
        order, factor = self._factorise(present)
        rank = factor.shape[1]
        nullity = len(order) - rank
        vectors = np.zeros((len(self.columns), nullity))
        if nullity:
            slopes = solve_triangular(factor[:rank].T, factor[rank:].T)
            vectors[order] = np.linalg.qr(np.vstack([slopes, -np.eye(nullity)]))[0]
        return vectors

    def spans(self, present: Bools) -> Bools:
        """Mark a model's terms, and those that would add nothing to them: (terms,)."""
        order, factor = self._factorise(present)
        rank = factor.shape[1]
        if not rank:
            return present
        explained = solve_triangular(factor[:rank], self.cross[order[:rank]], lower=True)
        unexplained = 1 - (explained**2).sum(axis=0)
        is_new = unexplained > pivot_tolerance(1 / factor[rank - 1, rank - 1] ** 2)
        adds_nothing = self.fully_involved & (np.bincount(self.owner, is_new) == 0)
        return np.asarray(present | adds_nothing)


class ModelAliasing(NamedTuple):
    """What the linear dependencies make of each of several models."""

    basis: Bools  # (models, columns): independent columns that span the model
    redundant: Bools  # (models, terms)


@dataclass(frozen=True)
class Aliases:
    """The linear dependencies among columns of unit scale. It is false if there are none."""

    space: ModelSpace
    term_of: Ints  # (columns,)
    rank: int
    collinear_sets: list[CollinearSet]

    @classmethod
    def of(cls, gram: Gram, space: ModelSpace, term_of: Ints, rows: float) -> "Aliases":
        """Find the dependencies in a Gram matrix of this many rows, less any for an intercept."""
        order, factor = pivoted_cholesky(gram.features, _ROUNDING)
        rank = _numerical_rank(gram, order, factor, rows)
        if rank == len(order):
            return cls(space, term_of, rank, [])

        # Terms that take part in one dependency get one label.
        label = np.arange(space.terms)
        involved = np.zeros(len(order), bool)
        for columns in _find_dependencies(order, factor, rank):
            involved[columns] = True
            labels = np.unique(label[term_of[columns]])
            if len(labels) > 1:
                label[np.isin(label, labels)] = labels[0]

        fully_involved = np.bincount(term_of, ~involved, space.terms) == 0
        sets = []
        for own_label in np.unique(label[term_of[involved]]):
            columns = np.flatnonzero(involved & (label[term_of] == own_label))
            terms, owner = np.unique(term_of[columns], return_inverse=True)
            cross = gram.features[np.ix_(columns, columns)]
            sets.append(CollinearSet(terms, columns, owner, fully_involved[terms], cross))
        return cls(space, term_of, rank, sets)

    def __bool__(self) -> bool:
        return bool(self.collinear_sets)

    @cached_property
    def _widths(self) -> Ints:
        return np.bincount(self.term_of, minlength=self.space.terms)

    @cached_property
    def set_of(self) -> Ints:
        """The place of each term's collinear set, or -1 if it is in none: (terms,)."""
        set_of = np.full(self.space.terms, -1)
        for index, collinear in enumerate(self.collinear_sets):
            set_of[collinear.terms] = index
        return set_of

    @cached_property
    def involved(self) -> Bools:
        """The columns that take part in a dependency: (columns,)."""
        involved = np.zeros(len(self.term_of), bool)
        for collinear in self.collinear_sets:
            involved[collinear.columns] = True
        return involved

    @cached_property
    def replaceable(self) -> Bools:
        """The free terms that others can make redundant: (terms,)."""
        fully_involved = np.bincount(self.term_of, ~self.involved, self.space.terms) == 0
        return np.asarray(fully_involved & (self.set_of >= 0) & self.space.free)

    @cached_property
    def copies(self) -> list[Ints]:
        """The groups of two or more free terms whose columns all have the same span."""
        groups: list[Ints] = []
        for collinear in self.collinear_sets:
            widths = np.bincount(collinear.owner)
            starts = np.cumsum(widths) - widths
            ungrouped = self.replaceable[collinear.terms]
            for term in np.flatnonzero(ungrouped):
                if not ungrouped[term]:
                    continue
                if widths[term] == 1:
                    same = collinear.cross[starts[term], starts] ** 2 > 1 - 10 * SINGULAR
                else:
                    same = collinear.spans(np.arange(len(collinear.terms)) == term)
                same &= ungrouped & (widths == widths[term])
                ungrouped &= ~same
                if same.sum() > 1:
                    groups.append(collinear.terms[same])
        return groups

    def examine(self, models: Bools) -> ModelAliasing:
        """Find a basis and the redundant terms of each of these models (models, terms).

        A term that is forced, or that an interaction in the model needs, is never redundant.
        """
        basis = np.repeat(models, self._widths, axis=1)
        redundant = np.zeros(models.shape, bool)
        if not len(models):
            return ModelAliasing(basis, redundant)
        for collinear in self.collinear_sets:
            aliased, own_redundant = collinear.examine(models[:, collinear.terms])
            basis[:, collinear.columns] &= ~aliased
            redundant[:, collinear.terms] = own_redundant
        if redundant.any():
            redundant &= self.space.free
            for child, parent in self.space.heredity:
                redundant[:, parent] &= ~models[:, child]
        return ModelAliasing(basis, redundant)

    def admits(self, models: Bools) -> Bools:
        """Mark which of these models (models, terms) are admissible: (models,)."""
        return np.asarray(~self.examine(models).redundant.any(axis=1))

    def spans(self, model: Bools) -> Bools:
        """Mark a model's terms, and those that would add nothing to them: (terms,)."""
        spanned = model.copy()
        for collinear in self.collinear_sets:
            spanned[collinear.terms] = collinear.spans(model[collinear.terms])
        return spanned

    def without_redundant(self, model: Bools, worth: Floats) -> Bools:
        """Return an admissible model of the same span. Terms of the least `worth` leave first."""
        model = model.copy()
        while True:
            redundant = np.flatnonzero(self.examine(model[None]).redundant[0])
            if not len(redundant):
                return model
            model[redundant[worth[redundant].argmin()]] = False

    def null_space(self, model: Bools) -> Floats:
        """Return orthonormal combinations of a model's columns that are zero: (columns, count)."""
        parts = [np.zeros((len(self.term_of), 0))]
        for collinear in self.collinear_sets:
            present = model[collinear.terms]
            aliased, _ = collinear.examine(present[None])
            if aliased.any():
                vectors = collinear.null_space(present)
                part = np.zeros((len(self.term_of), vectors.shape[1]))
                part[collinear.columns] = vectors
                parts.append(part)
        return np.hstack(parts)


def _numerical_rank(gram: Gram, order: Ints, factor: Floats, rows: float) -> int:
    """Count the pivots of a factorisation that are not rounding error.

    Rounding in long sums can leave a pivot as large as `SINGULAR`, and the cube of a year leaves a
    smaller one. The target tells them apart, since rounding error explains none of it.
    """
    pivots = factor.shape[1]
    clear = int((np.diag(factor) ** 2 > SINGULAR).sum())
    if clear == pivots or pivots >= rows:
        return clear
    with_target = gram.with_target[order[:pivots]]
    explained = solve_triangular(factor[:pivots], with_target, lower=True) ** 2
    residual_variance = (gram.target_squares - explained.sum()) / (rows - pivots)
    threshold = max(10 * residual_variance, 100 * SINGULAR * gram.target_squares)
    needed = np.flatnonzero(explained > threshold)
    return max(clear, int(needed.max(initial=-1)) + 1)


def _find_dependencies(order: Ints, factor: Floats, rank: int) -> list[Ints]:
    """List, for each column outside the basis, the basis columns that it needs and then itself."""
    basis, aliased = order[:rank], order[rank:]
    inverse = dtrtri(factor[:rank, :rank], lower=1)[0]
    slopes = factor[rank:, :rank] @ inverse
    # This much of each aliased column would be unexplained without each column of the basis.
    unexplained = slopes**2 / np.einsum("rc,rc->c", inverse, inverse)
    return [
        np.append(basis[shares > _ROUNDING], column)
        for column, shares in zip(aliased, unexplained, strict=True)
    ]

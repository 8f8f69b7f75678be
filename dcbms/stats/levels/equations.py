"""The equations A u = b of the levels' effects, in which A = Z'WZ + diag(1 / theta).

A term's own block of A is diagonal. So the term with most levels, the *head*, is eliminated
exactly. With D its diagonal and C its coupling to the *rest*, that leaves the Schur complement
S = A_rest - C' D^-1 C. A small S is factorised. A large one is solved by conjugate gradients, with
its diagonal as the preconditioner, and needs only products with C. Those may each be a scan.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.sparse import csr_array, issparse

from dcbms.arrays import Floats
from dcbms.limits import LIMITS
from dcbms.stats.levels.sums import Coupling
from dcbms.stats.linalg import mirrored

_RIDGE = 1e-10  # of a level's weight: two absorbed terms share a constant, and so S is singular
_PROBED_LEVELS = 20_000  # in all the random vectors of a trace together
_MOST_PROBES = 8
_PROBE_TOLERANCE = 1e-8


class Solution(NamedTuple):
    """The solutions for several right sides B."""

    effects: dict[str, Floats]  # by term: (levels, right sides)
    explained: Floats  # B' A^-1 B, whose error is of the second order in that of the effects
    converged: bool


@dataclass(frozen=True)
class LevelEquations:
    """A for some terms. Each dictionary is by the name of a term."""

    squares: Mapping[str, Floats]  # the diagonal of Z'WZ
    precisions: Mapping[str, float]  # 1 / theta, which is 0 for an absorbed term
    coupling: Coupling

    @cached_property
    def head(self) -> str:
        return max(self.precisions, key=lambda name: len(self.squares[name]))

    @cached_property
    def rest(self) -> list[str]:
        return [name for name in self.precisions if name != self.head]

    def diagonal(self, name: str) -> Floats:
        """Return a term's part of A's diagonal. An absorbed level without rows gets 1."""
        diagonal = self.squares[name] + self.precisions[name]
        return np.where(diagonal > 0, diagonal, 1.0)

    @cached_property
    def _head_diagonal(self) -> Floats:
        return self.diagonal(self.head)

    @cached_property
    def _rest_diagonal(self) -> Floats:
        return np.concatenate([self.diagonal(name) for name in self.rest])

    @cached_property
    def _to_rest(self) -> Any:
        """C: (the head's levels, the others)."""
        return self.coupling.between([self.head], self.rest)

    @cached_property
    def _among_rest(self) -> Any:
        return self.coupling.between(self.rest, self.rest) if len(self.rest) > 1 else None

    @cached_property
    def _held(self) -> bool:
        return bool(issparse(self._to_rest))

    @cached_property
    def is_exact(self) -> bool:
        """Whether S is factorised, which gives exact traces and the determinant."""
        if not self.rest:
            return True
        if not self._held or len(self._rest_diagonal) > LIMITS.factorised_levels:
            return False
        products = np.square(np.diff(self._to_rest.indptr), dtype=float).sum()
        return bool(products <= LIMITS.factorised_products)

    def _by_term(self, stacked: Floats) -> dict[str, Floats]:
        ends = np.cumsum([len(self.squares[name]) for name in self.rest])
        return dict(zip(self.rest, np.split(stacked, ends[:-1]), strict=True))

    def _with_values(self, values: Floats) -> csr_array:
        """Return a matrix with C's pattern."""
        pattern = self._to_rest
        return csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)

    def _through_head(self, factors: Floats) -> Floats:
        """Return C' diag(factors) C as a dense matrix."""
        pattern = self._to_rest
        scaled = self._with_values(pattern.data * np.repeat(factors, np.diff(pattern.indptr)))
        return np.asarray((csr_array(pattern.T) @ scaled).toarray())

    @cached_property
    def _factor(self) -> tuple[Floats, bool]:
        complement = -self._through_head(1 / self._head_diagonal)
        if self._among_rest is not None:
            complement += self._among_rest.toarray()
        complement[np.diag_indices_from(complement)] += (1 + _RIDGE) * self._rest_diagonal
        return cho_factor(complement.T, overwrite_a=True, check_finite=False)

    @cached_property
    def _inverse(self) -> Floats:
        upper, _ = lapack.dpotri(self._factor[0])
        return mirrored(np.triu(upper))

    @cached_property
    def _complement_diagonal(self) -> Floats:
        """S's diagonal; or A's, where that would take a scan."""
        if not self._held:
            return self._rest_diagonal
        through_head = self._with_values(self._to_rest.data**2).T @ (1 / self._head_diagonal)
        remainder = self._rest_diagonal - through_head
        # Nothing remains of an absorbed level that is just a set of the head's levels.
        return np.where(remainder > _RIDGE * self._rest_diagonal, remainder, self._rest_diagonal)

    def solve(self, right_sides: Mapping[str, Floats], tolerance: float) -> Solution:
        """Solve for right sides (levels, any), until a step gains this share of B' A^-1 B."""
        of_head = right_sides[self.head] / self._head_diagonal[:, None]
        explained: Floats = right_sides[self.head].T @ of_head
        if not self.rest:
            return Solution({self.head: of_head}, explained, True)
        stacked = np.concatenate([right_sides[name] for name in self.rest])
        remainder = stacked - self._to_rest.T @ of_head
        del of_head  # which is large, and quick to work out again
        if self.is_exact:
            of_rest = cho_solve(self._factor, remainder, check_finite=False)
            residual, converged = _RIDGE * self._rest_diagonal[:, None] * of_rest, True
        else:
            sizes = np.diag(explained) + (stacked**2 / self._rest_diagonal[:, None]).sum(axis=0)
            of_rest, residual, converged = self._iterate(remainder, tolerance * sizes)
        explained += of_rest.T @ (remainder + residual)
        of_head = self._to_rest @ -of_rest
        of_head += right_sides[self.head]
        of_head /= self._head_diagonal[:, None]
        effects = {self.head: of_head, **self._by_term(of_rest)}
        return Solution(effects, (explained + explained.T) / 2, converged)

    def _head_response(self, of_rest: Floats) -> Floats:
        """Return D^-1 C v."""
        response: Floats = self._to_rest @ of_rest
        response /= self._head_diagonal[:, None]
        return response

    def _iterate(self, right_sides: Floats, negligible: Floats) -> tuple[Floats, Floats, bool]:
        """Solve S v = b for each column. Return v, b - S v, and whether all have converged.

        The preconditioned residual bounds the error only up to S's least eigenvalue, which is tiny
        where the levels are poorly connected. The longest step so far estimates its inverse.
        """
        preconditioner = 1 / self._complement_diagonal[:, None]
        solution, residual = np.zeros_like(right_sides), right_sides.copy()
        direction = preconditioner * residual
        size, longest = (residual * direction).sum(axis=0), np.ones(len(negligible))
        for _ in range(LIMITS.level_steps if self._held else LIMITS.level_scans):
            unsolved = size * longest > negligible
            if not unsolved.any():
                return solution, residual, True
            product = self._rest_diagonal[:, None] * direction
            product -= self._to_rest.T @ self._head_response(direction)
            if self._among_rest is not None:
                product += self._among_rest @ direction
            curvature = (direction * product).sum(axis=0)
            unsolved &= curvature > 0
            step = np.divide(size, curvature, out=np.zeros_like(size), where=unsolved)
            longest = np.maximum(longest, step)
            solution += step * direction
            residual -= step * product
            preconditioned, before = preconditioner * residual, size
            size = (residual * preconditioned).sum(axis=0) * unsolved
            direction *= np.divide(size, before, out=np.zeros_like(size), where=unsolved)
            direction += preconditioned
        return solution, residual, bool((size * longest <= negligible).all())

    def log_determinant(self) -> float:
        """Return log det A, for equations that are exact."""
        of_rest = 2 * np.log(np.diag(self._factor[0])).sum() if self.rest else 0.0
        return float(np.log(self._head_diagonal).sum() + of_rest)

    def traces(self) -> dict[str, float]:
        """Return the trace of each shrunken term's block of A^-1.

        Without a factorisation it is Hutchinson's estimate, from fixed random signs. Only what lies
        off the diagonal adds to its error, which is small beside so many levels.
        """
        shrunken = [name for name, precision in self.precisions.items() if precision]
        if not self.is_exact:
            return self._estimate_traces(shrunken)
        traces = {self.head: float((1 / self._head_diagonal).sum())}
        if self.rest:
            through_head = self._through_head(self._head_diagonal**-2)
            traces[self.head] += float(np.vdot(self._inverse, through_head))
            for name, own in self._by_term(np.diag(self._inverse)).items():
                traces[name] = float(own.sum())
        return {name: traces[name] for name in shrunken}

    def _estimate_traces(self, names: list[str]) -> dict[str, float]:
        """Give each term vectors of its own, so that no other term's levels add to its error."""
        rng, columns, first = np.random.default_rng(0), {}, 0
        for name in names:
            probes = int(np.clip(_PROBED_LEVELS // len(self.squares[name]), 1, _MOST_PROBES))
            columns[name], first = slice(first, first + probes), first + probes
        signs = {name: np.zeros((len(self.squares[name]), first)) for name in self.precisions}
        for name, own in columns.items():
            signs[name][:, own] = rng.choice([-1.0, 1.0], signs[name][:, own].shape)
        products = np.diag(self.solve(signs, _PROBE_TOLERANCE).explained)
        return {name: float(products[own].mean()) for name, own in columns.items()}

    def variances(self) -> dict[str, Floats]:
        """Approximate the diagonal of A^-1: each level's variance, over sigma^2.

        The head's takes the other levels' errors to be independent. An absorbed level's is that
        with the other terms' levels held still, since only their sums are determined.
        """
        of_head = 1 / self._head_diagonal
        if not self.rest:
            return {self.head: of_head}
        of_rest = 1 / self._complement_diagonal
        if self.is_exact:
            absorbed = np.concatenate(
                [np.full(len(self.squares[name]), not self.precisions[name]) for name in self.rest]
            )
            of_rest = np.where(absorbed, of_rest, np.diag(self._inverse))
        if self._held:
            of_head += self._with_values(self._to_rest.data**2) @ of_rest * of_head**2
        return {self.head: of_head, **self._by_term(of_rest)}

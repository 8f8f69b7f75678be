"""Cross-products that end in the levels of one categorical, which cost little to solve.

No row has two levels, so their products with each other are a diagonal matrix D, and the whole is

    A = | C  B' |
        | B  D  |

The levels can then be eliminated, as fixed effects are by taking out each level's mean. What is
left is the Schur complement S = C - B' D^-1 B, which is only as large as C.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Floats, Ints
from dcbms.stats.linalg import rescale
from dcbms.stats.moments import Moments

_UNCORRELATED = 1e-10  # the sum of a level's cosines with the others, which is rounding error


@dataclass(frozen=True)
class Arrowhead:
    """One such matrix, or a stack of them. Its size is others + levels."""

    corner: Floats  # C: (..., others, others)
    side: Floats  # B: (..., levels, others)
    levels: Floats  # the diagonal of D: (..., levels)

    @classmethod
    def dense(cls, matrices: Floats) -> "Arrowhead":
        """Wrap matrices (..., size, size) that have no levels."""
        return cls(matrices, matrices[..., :0, :], matrices[..., 0, :0])

    @classmethod
    def stack(cls, parts: Sequence["Arrowhead"]) -> "Arrowhead":
        """Stack matrices of one shape."""
        return cls(
            np.array([part.corner for part in parts]),
            np.array([part.side for part in parts]),
            np.array([part.levels for part in parts]),
        )

    @property
    def diagonal(self) -> Floats:
        """The diagonal of A: (..., size)."""
        return np.concatenate([np.einsum("...ii->...i", self.corner), self.levels], axis=-1)

    def _split(self, vectors: Floats) -> tuple[Floats, Floats]:
        others = self.corner.shape[-1]
        return vectors[..., :others], vectors[..., others:]

    def divided_by(self, scale: Floats) -> "Arrowhead":
        """Divide the rows and the columns by `scale` (size,)."""
        others, own = self._split(scale)
        side = self.side / others / own[:, None]
        return Arrowhead(rescale(self.corner, others), side, self.levels / own / own)

    def times(self, vectors: Floats) -> Floats:
        """Multiply each matrix by its own vector (..., size)."""
        others, own = self._split(vectors)
        top = (self.corner @ others[..., None])[..., 0] + (own[..., None, :] @ self.side)[..., 0, :]
        bottom = (self.side @ others[..., None])[..., 0] + self.levels * own
        return np.concatenate([top, bottom], axis=-1)

    def weighted_sum(self, weights: Floats) -> "Arrowhead":
        """Add up a stack, with a weight for each matrix."""
        parts = self.corner, self.side, self.levels
        return Arrowhead(*(np.tensordot(weights, part, 1) for part in parts))

    # The rest is for a single matrix, whose D must be positive.

    def with_diagonal(self, diagonal: Floats) -> "Arrowhead":
        """Replace the diagonal of A by this one (size,)."""
        others, own = self._split(diagonal)
        corner = self.corner.copy()
        np.fill_diagonal(corner, others)
        return Arrowhead(corner, self.side, own)

    def complement(self) -> Floats:
        """Return S, the products of what the levels leave of the others: (others, others)."""
        root = self.side / np.sqrt(self.levels)[:, None]
        return np.asarray(self.corner - root.T @ root)

    def solve(
        self, right_side: Floats, solver: Callable[[Floats, Floats], Floats] = np.linalg.solve
    ) -> Floats:
        """Solve A x = b for a vector b. The `solver` does that for S."""
        others, own = self._split(right_side)
        first = solver(self.complement(), others - (own / self.levels) @ self.side)
        return np.append(first, (own - self.side @ first) / self.levels)

    def inverse(self) -> Floats:
        """Return the inverse of A, which is dense: (size, size)."""
        others = len(self.corner)
        carried = np.vstack([np.eye(others), -self.side / self.levels[:, None]])
        inverse: Floats = carried @ np.linalg.inv(self.complement()) @ carried.T
        of_levels = np.arange(others, len(inverse))
        inverse[of_levels, of_levels] += 1 / self.levels
        return inverse


def are_levels(moments: Moments, columns: Ints, intercept: bool) -> bool:
    """Whether these columns are orthogonal, as a categorical's are.

    Their products are a diagonal matrix if they only rescale a vector of no special direction.
    """
    shift = (moments.mean if intercept else moments.centre)[columns]
    squares = np.diag(moments.cross)[columns] + moments.weight * shift**2
    lengths = np.sqrt(np.where(squares > 0, squares, np.inf))
    vector = np.zeros(len(moments.cross))
    vector[columns] = np.sqrt(np.linspace(1, 2, len(columns))) / lengths
    own = vector[columns]
    products = (moments.cross @ vector)[columns] + moments.weight * shift * (shift @ own)
    return bool((np.abs(products - squares * own) <= _UNCORRELATED * lengths).all())

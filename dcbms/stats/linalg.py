"""Linear algebra on symmetric positive semidefinite matrices, whatever the columns' units.

A matrix A of cross-products is first equilibrated to C = S^-1 A S^-1, where S is the diagonal
matrix of the square roots of A's diagonal. C has a unit diagonal, so a tolerance on its pivots or
eigenvalues is a share of a column's variance, and means the same in any units.
"""

import numpy as np

from dcbms.arrays import Floats

_SMALLEST_VARIANCE = 1e-300


def equilibrate(matrix: Floats) -> tuple[Floats, Floats]:
    """Return C, and the diagonal of S. A column of zeros stays one of zeros."""
    scale = np.sqrt(np.maximum(np.diag(matrix), _SMALLEST_VARIANCE))
    return matrix / scale / scale[:, None], scale


def pseudo_inverse(matrix: Floats, tolerance: float) -> Floats:
    """Invert A in the directions where C's eigenvalue is over `tolerance` times its largest."""
    unit, scale = equilibrate(matrix)
    inverse = np.linalg.pinv(unit, tolerance, hermitian=True)
    return np.asarray(inverse / scale / scale[:, None])

"""Pseudo-inverses of large matrices, from a Cholesky factorisation wherever that is safe.

`linalg` defines these results by eigenvalues, which take ten times as long to find. They are only
needed if some eigenvalue lies near the tolerance. The functions here give the same results, up to
rounding and to a rotation of W, and use the eigenvalues where they cannot be sure of that.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from dcbms.arrays import Floats
from dcbms.stats import linalg

_LARGE = 50  # columns; the eigenvalues of fewer cost next to nothing


def whitening_matrix(matrix: Floats, tolerance: float) -> Floats:
    """Return W (size, rank) for which W'AW is the identity. A's diagonal must be positive."""
    scale = linalg.column_scales(matrix, floor=0)
    root = _root_of_inverse(matrix, scale, 3 * tolerance)
    return linalg.whitening_matrix(matrix, tolerance) if root is None else root


def pseudo_inverse_root(matrix: Floats, tolerance: float) -> Floats:
    """Return W (size, rank) for which W W' is `linalg.pseudo_inverse` of A."""
    scale = linalg.scales_with_spread(matrix)
    root = _root_of_inverse(matrix, scale, tolerance)
    if root is not None:
        return root
    values, vectors = np.linalg.eigh(linalg.rescale(matrix, scale))
    kept = values > tolerance * values.max(initial=0)
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None])


def exceeds(matrix: Floats, least: float) -> bool:
    """Whether every eigenvalue of a symmetric matrix is over `least`."""
    shifted = matrix.copy()
    shifted[np.diag_indices_from(shifted)] -= least
    return not len(matrix) or not dpotrf(shifted.T, lower=1, clean=0, overwrite_a=1)[1]


def inverse_quadratic_form(
    matrix: Floats, vector: Floats, variances: Floats, tolerance: float
) -> tuple[float, int]:
    """Return v' A^-1 v and the rank of A, which is first scaled by `variances` (size,)."""
    scale = np.sqrt(np.where(variances > 0, variances, np.inf))
    root = _root_of_inverse(matrix, scale, tolerance)
    if root is None:
        return linalg.inverse_quadratic_form(matrix, vector, variances, tolerance)
    return float(np.sum((vector @ root) ** 2)), root.shape[1]


def _root_of_inverse(matrix: Floats, scale: Floats, tolerance: float) -> Floats | None:
    """Return W, for which W W' is the pseudo-inverse of C in the units of A; None if in doubt.

    That is unless each eigenvalue of C is surely under `tolerance`, or else surely over that many
    times the largest. The eigenvalues are bounded by norms.
    """
    if len(matrix) < _LARGE:
        return None
    unit = linalg.rescale(matrix, scale)
    least = tolerance * max(float(np.abs(unit).sum(axis=0).max()), 1)
    factor, failed = dpotrf(unit.T, lower=1)
    root = None if failed else dtrtri(factor, lower=1, overwrite_c=1)[0].T
    if root is None or not _is_under(root, 1 / least):
        root = _root_without_null_space(unit, tolerance, max(least, linalg.SINGULAR))
        if root is None or not _is_under(root, 1 / least):
            return None
    root /= scale[:, None]
    return np.asarray(root)


def _root_without_null_space(unit: Floats, tolerance: float, least_pivot: float) -> Floats | None:
    """Invert a basis of the columns, and project that off the directions in which C is zero."""
    order, factor = linalg.pivoted_cholesky(unit, least_pivot)
    size, rank = factor.shape
    if not 0 < rank < size:
        return None
    inverse = dtrtri(factor[:rank], lower=1)[0]
    null, root = np.zeros((size, size - rank)), np.zeros((size, rank))
    null[order] = np.linalg.qr(np.vstack([(factor[rank:] @ inverse).T, -np.eye(size - rank)]))[0]
    if not np.linalg.eigvalsh(null.T @ unit @ null)[-1] < tolerance:
        return None
    root[order[:rank]] = inverse.T
    root -= null @ (null.T @ root)
    return root


def _is_under(root: Floats, limit: float) -> bool:
    """Whether every eigenvalue of R R' is surely under a limit."""
    sizes = np.abs(root)
    with np.errstate(over="ignore"):
        by_sums = sizes.sum(axis=0).max() * sizes.sum(axis=1).max()
        return bool(by_sums < limit or np.einsum("ij,ij", sizes, sizes) < limit)

"""Linear algebra on symmetric positive semidefinite matrices, whatever the columns' units.

A matrix A of cross-products is first equilibrated to C = S^-1 A S^-1, where S is the diagonal
matrix of the square roots of A's diagonal. C has a unit diagonal, so a tolerance on its pivots or
eigenvalues is a share of a column's variance, and means the same in any units. The right tolerance
depends on how much rounding error A holds, so the caller gives it.

An argument named `matrix` is A, which the function equilibrates. One named `unit` is already on a
common scale, and is used as it is.
"""

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpocon, dpotrf, dpotrs, dpstrf

from dcbms.arrays import Bools, Floats, Ints

SINGULAR = 1e-11
"""A column is aliased when others leave less than this share of its variance unexplained."""

_TINY = 1e-300  # stands for zero in a divisor


def column_scales(matrix: Floats, floor: float = _TINY) -> Floats:
    """Return the diagonal of S, after raising A's diagonal to at least `floor`."""
    return np.asarray(np.sqrt(np.maximum(np.diag(matrix), floor)))


def rescale(matrices: Floats, scale: Floats) -> Floats:
    """Divide the rows and the columns of matrices (..., size, size) by `scale` (size,).

    This takes cross-products to unit scale, and takes their inverse back from it.
    """
    return matrices / scale / scale[:, None]


def equilibrate(matrix: Floats, floor: float = _TINY) -> tuple[Floats, Floats]:
    """Return C, and the diagonal of S. With a positive `floor`, a column of zeros stays so."""
    scale = column_scales(matrix, floor)
    return rescale(matrix, scale), scale


def normalise_rows(root: Floats) -> Floats:
    """Scale each row of R to length 1, which equilibrates R R'. A row of zeros stays so."""
    return np.asarray(root / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), _TINY))


def mirrored(triangle: Floats) -> Floats:
    """Return the symmetric matrix of a triangle, whose other half holds zeros."""
    matrix = triangle + triangle.T
    np.fill_diagonal(matrix, np.diag(triangle))
    return matrix


def scales_with_spread(matrix: Floats) -> Floats:
    """Return the diagonal of S, but infinity for a column without spread, which leaves it out.

    Rounding errors could otherwise give such a column a huge weight in an inverse.
    """
    return np.where(np.diag(matrix) > 0, column_scales(matrix), np.inf)


def pseudo_inverse(matrix: Floats, tolerance: float) -> Floats:
    """Invert A in the directions where C's eigenvalue is over `tolerance` times its largest."""
    scale = scales_with_spread(matrix)
    return rescale(np.linalg.pinv(rescale(matrix, scale), tolerance, hermitian=True), scale)


def inverse_quadratic_form(
    matrix: Floats, vector: Floats, variances: Floats, tolerance: float
) -> tuple[float, int]:
    """Return v' A^-1 v and the rank of A, over the eigenvalues that exceed `tolerance`.

    A is scaled by `variances` (size,), which need not be its diagonal: what a regression leaves of
    some columns is judged against what they had before it. A column of variance 0 is left out.
    """
    scale = np.sqrt(np.where(variances > 0, variances, np.inf))
    values, vectors = np.linalg.eigh(rescale(matrix, scale))
    kept = values > tolerance
    coordinates = (vector / scale) @ vectors[:, kept]
    return float((coordinates**2 / values[kept]).sum()), int(kept.sum())


def ridge_solve(matrix: Floats, right_side: Floats, ridge: float) -> Floats:
    """Solve (A + ridge * diag(A)) x = b for a vector b. A small ridge lets A be singular."""
    unit, scale = equilibrate(matrix)
    solution = np.linalg.solve(unit + ridge * np.eye(len(unit)), right_side / scale)
    return np.asarray(solution / scale)


def minimum_norm_solve(unit: Floats, right_side: Floats, tolerance: float) -> tuple[Floats, int]:
    """Return the shortest least-squares solution of C x = b, and the rank of C.

    Eigenvalues under `tolerance` times the largest count as zero.
    """
    solution, _, rank, _ = np.linalg.lstsq(unit, right_side, rcond=tolerance)
    return solution, int(rank)


def truncated_solve(unit: Floats, right_side: Floats, tolerance: float) -> Floats:
    """Solve C x = b in the directions whose eigenvalue is over `tolerance` times the largest.

    Where C is well clear of that, a Cholesky factorisation gives the same far more quickly.
    """
    if not len(unit):
        return right_side
    factor, failed = dpotrf(unit)
    if not failed and dpocon(factor, np.abs(unit).sum(axis=0).max())[0] > 100 * tolerance:
        return np.asarray(dpotrs(factor, right_side)[0])
    return np.asarray(np.linalg.pinv(unit, tolerance, hermitian=True) @ right_side)


def pivoted_solve(unit: Floats, right_side: Floats, tolerance: float) -> tuple[Floats, int]:
    """Return the solution of C x = b that is zero in the aliased columns, and the rank of C."""
    order, factor = pivoted_cholesky(unit, tolerance)
    rank = factor.shape[1]
    solution = np.zeros(len(right_side))
    if rank:
        basis = order[:rank]
        solution[basis] = cho_solve((factor[:rank], True), right_side[basis])
    return solution, rank


def pivoted_cholesky(unit: Floats, tolerance: float) -> tuple[Ints, Floats]:
    """Return an order of the columns with a basis first, and the factor L (size, rank) in it.

    L L' is C in that order. The basis leaves at most `tolerance` of any other column unexplained.
    """
    if not len(unit):
        return np.empty(0, int), unit
    factor, order, rank, _ = dpstrf(unit, tol=tolerance, lower=1)
    return order - 1, np.tril(factor[:, :rank])


def independent_columns(matrix: Floats, tolerance: float) -> Bools:
    """Mark the columns of which the earlier ones leave more than `tolerance` unexplained.

    Unlike a pivoted factorisation, this keeps the columns' order. A's diagonal must be positive.
    """
    unit, _ = equilibrate(matrix, floor=0)
    try:
        if (np.diag(np.linalg.cholesky(unit)) ** 2 > tolerance).all():
            return np.ones(len(unit), bool)
    except np.linalg.LinAlgError:
        pass  # Some column is aliased: find it with a Cholesky factorisation that can skip.
    factor = np.zeros_like(unit)
    independent = np.zeros(len(unit), bool)
    for column in range(len(unit)):
        unexplained = unit[column:, column] - factor[column:, :column] @ factor[column, :column]
        if unexplained[0] > tolerance:
            factor[column:, column] = unexplained / np.sqrt(unexplained[0])
            independent[column] = True
    return independent


def ridge_cholesky(matrix: Floats, ridge: float) -> Floats:
    """Return the upper triangular U with U'U = A + ridge * diag(A), for a positive diagonal."""
    unit, scale = equilibrate(matrix, floor=0)
    return np.asarray(np.linalg.cholesky(unit + ridge * np.eye(len(unit))).T * scale)


def square_root(matrix: Floats) -> Floats:
    """Return a square R with R R' = A, which may be singular."""
    unit, scale = equilibrate(matrix)
    values, vectors = np.linalg.eigh(unit)
    return np.asarray(scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)))


def floored_root(unit: Floats, floor: float) -> Floats:
    """Return a square R for which R R' is C with its eigenvalues raised to at least `floor`."""
    values, vectors = np.linalg.eigh(unit)
    return np.asarray(vectors * np.sqrt(np.maximum(values, floor)))


def whitening_matrix(matrix: Floats, tolerance: float) -> Floats:
    """Return W (size, rank) for which W'AW is the identity, so that W W' inverts A.

    A direction is left out if C's eigenvalue is under `tolerance` times its largest, which is taken
    to be at least 3. A's diagonal must be positive.
    """
    unit, scale = equilibrate(matrix, floor=0)
    values, vectors = np.linalg.eigh(unit)
    kept = values > tolerance * values.max(initial=3)
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None])

"""The scores and coefficient posteriors of given models, by solving each one directly.

A model's estimate solves X'X b = X'y over its own columns, with the prior's ridge if it has one.
Models with equally many columns are solved as one stack. This is the plain way to a score, which
the faster searches are tested against.

Where a model's columns are aliased, the projection P on their null space is added to X'X. That
makes the matrix regular and changes no fit. The estimate is then the shortest of those that fit
equally well, and (X'X + P)^-1 - P is the pseudo-inverse. Neither depends on the columns' order.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.linalg import SINGULAR, mirrored, rescale
from dcbms.stats.posterior import Coefficients
from dcbms.stats.regression import Regression
from dcbms.stats.select.evidence import Evidence

_BATCH_CELLS = 4_000_000
_WIDEST_STACKED = 64  # columns; wider models gain nothing from being solved in one call


@dataclass(frozen=True)
class Solutions:
    """The least-squares solutions of some models that all have `width` columns, at unit scale."""

    indices: Ints  # (models,): their places among the models asked for
    columns: Ints  # (models, width), among the estimable columns
    estimate: Floats  # (models, width)
    inverse: Floats  # (models, width, width): of X'X
    residual: Floats  # (models,), as are the rest; `Evidence` defines this and `log_det`
    log_det: Floats
    regular: Bools  # whether the model is admissible, and the rows support it
    rank: Ints


def solve_models(evidence: Evidence, models: Bools) -> Iterator[Solutions]:
    """Solve these models (models, terms), in batches of one width."""
    data = evidence.regression
    widths = models[:, data.term_of].sum(axis=1)
    basis, redundant = data.aliases.examine(models)
    ranks = basis.sum(axis=1)
    supported = ~redundant.any(axis=1) & (ranks <= data.most_columns)
    for width in np.unique(widths):
        of_width = np.flatnonzero(widths == width)
        batches = min(len(of_width), len(of_width) * width**2 // _BATCH_CELLS + 1)
        for indices in np.array_split(of_width, batches):
            yield _solve_batch(
                evidence, indices, models[indices], ranks[indices], supported[indices]
            )


def _solve_batch(
    evidence: Evidence, indices: Ints, models: Bools, ranks: Ints, supported: Bools
) -> Solutions:
    data, gram = evidence.regression, evidence.gram
    included = models[:, data.term_of]
    width = int(included[0].sum())
    columns = np.nonzero(included)[1].reshape(len(models), width)
    blocks = gram.features[columns[:, :, None], columns[:, None, :]]

    projections = {}
    if not evidence.has_ridge:
        for index in np.flatnonzero(ranks < width):
            null = data.aliases.null_space(models[index])[columns[index]]
            projections[index] = null @ null.T
            blocks[index] += projections[index]
    sides = gram.with_target[columns]
    estimate, inverse, log_det, positive = _by_cholesky(blocks, sides) or _by_lu(blocks, sides)
    for index, projection in projections.items():
        inverse[index] -= projection
    variance_inflation = np.abs(np.einsum("mii->mi", inverse)).max(axis=1, initial=0)

    residual = gram.least_squares_residuals(columns, estimate)
    return Solutions(
        indices=indices,
        columns=columns,
        estimate=estimate,
        inverse=inverse,
        residual=evidence.floor_residual(residual - ~included @ evidence.prior_penalty),
        log_det=log_det - evidence.log_precision[columns].sum(axis=1),
        regular=positive & (variance_inflation < 1e3 / SINGULAR) & supported,
        rank=ranks,
    )


def _by_lu(blocks: Floats, sides: Floats) -> tuple[Floats, Floats, Floats, Bools]:
    """Return a stack's solutions, inverses, log determinants, and which of those are positive."""
    sign, log_det = np.linalg.slogdet(blocks)
    blocks[sign <= 0] += SINGULAR * np.eye(blocks.shape[1])
    # This takes a second solve, since multiplying by the inverse loses digits to collinearity.
    solutions = np.linalg.solve(blocks, sides[..., None])[..., 0]
    return solutions, np.linalg.inv(blocks), log_det, sign > 0


def _by_cholesky(blocks: Floats, sides: Floats) -> tuple[Floats, Floats, Floats, Bools] | None:
    """Do as `_by_lu` does in a quarter of the work. Return None for narrow or singular blocks."""
    if blocks.shape[1] <= _WIDEST_STACKED:
        return None
    solutions, inverses = np.empty_like(sides), np.empty_like(blocks)
    log_det = np.empty(len(blocks))
    for index, block in enumerate(blocks):
        factor, failed = dpotrf(block)
        if failed:
            return None
        solutions[index] = dpotrs(factor, sides[index])[0]
        log_det[index] = 2 * np.log(np.diag(factor)).sum()
        inverses[index] = mirrored(dpotri(factor, overwrite_c=1)[0])
    return solutions, inverses, log_det, np.ones(len(blocks), bool)


def least_squares(data: Regression, model: Bools) -> tuple[float, int]:
    """Return the residual sum of squares of one model (terms,), and its rank."""
    basis = np.flatnonzero(data.aliases.examine(model[None]).basis[0])
    left, _ = data.gram.given(basis, np.empty(0, int))
    return max(left.target_squares, data.floor), len(basis)


def log_scores(evidence: Evidence, models: Bools) -> Floats:
    """Return each model's unnormalised log probability, or minus infinity if it is not regular."""
    scores = np.empty(len(models))
    for batch in solve_models(evidence, models):
        sizes = models[batch.indices].sum(axis=1)
        score = evidence.log_score(batch.residual, batch.rank, batch.log_det, sizes)
        scores[batch.indices] = np.where(batch.regular, score, -np.inf)
    return scores


def posteriors(evidence: Evidence, models: Bools) -> list[Coefficients]:
    """Return the posterior of the coefficients in each of these models (models, terms)."""
    by_model = {}
    for batch in solve_models(evidence, models):
        shrinkage = evidence.shrinkage(batch.residual, batch.rank)
        for index, model in enumerate(batch.indices):
            estimate = batch.estimate[index]
            covariance = shrinkage.spread[index] * batch.inverse[index]
            covariance += shrinkage.factor_variance[index] * np.outer(estimate, estimate)
            by_model[model] = unscale_posterior(
                evidence.regression,
                batch.columns[index],
                shrinkage.factor[index] * estimate,
                covariance,
                shrinkage.residual_variance[index],
            )
    return [by_model[model] for model in range(len(models))]


def unscale_posterior(
    data: Regression, columns: Ints, mean: Floats, covariance: Floats, residual_variance: float
) -> Coefficients:
    """Take a posterior over some estimable columns from unit scale back to the columns' own."""
    scale = data.scale[columns]
    return Coefficients(
        columns=data.estimable[columns],
        mean=mean / scale,
        covariance=rescale(covariance, scale),
        centred_intercept=data.moments.target_mean if data.space.intercept else 0.0,
        residual_variance=float(residual_variance),
    )

"""Scores and coefficient posteriors of given models, by solving each one directly."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.gram import SINGULAR
from dcbms.stats.posterior import Coefficients
from dcbms.stats.regression import Regression
from dcbms.stats.select.evidence import Criterion, Evidence

_BATCH_CELLS = 4_000_000


@dataclass(frozen=True)
class Solved:
    """Least-squares solutions of some models that have the same number of columns.

    Where columns are aliased, the estimate is the shortest of those that fit equally well, and the
    inverse is the pseudo-inverse. Neither depends on the order of the columns.
    """

    which: Ints  # (models,): their places among the models asked for
    columns: Ints  # (models, width), among the live columns
    estimate: Floats  # (models, width)
    inverse: Floats  # (models, width, width)
    residual: Floats
    log_det: Floats
    regular: Bools  # whether the model is admissible, and the rows support it
    rank: Ints


def solve(evidence: Evidence, models: Bools) -> Iterator[Solved]:
    """Solve these models (models, terms), in batches of one width."""
    data, gram = evidence.regression, evidence.gram
    included = models[:, data.term_of]
    widths = included.sum(axis=1)
    with_target = gram.with_target
    basis, redundant = data.aliases.examine(models)
    ranks, admissible = basis.sum(axis=1), ~redundant.any(axis=1)
    supported = admissible & (ranks <= data.most_columns)
    for width in np.unique(widths):
        alike = np.flatnonzero(widths == width)
        for which in np.array_split(
            alike, min(len(alike), len(alike) * width**2 // _BATCH_CELLS + 1)
        ):
            columns = np.nonzero(included[which])[1].reshape(len(which), width)
            blocks = gram.features[columns[:, :, None], columns[:, None, :]]
            projections = {}  # on the null space, which make a block regular and change no fit
            for index in np.flatnonzero(ranks[which] < width) if not evidence.ridged else ():
                null = data.aliases.null_space(models[which[index]])[columns[index]]
                projections[index] = null @ null.T
                blocks[index] += projections[index]
            sign, log_det = np.linalg.slogdet(blocks)
            blocks[sign <= 0] += SINGULAR * np.eye(width)
            inverse = np.linalg.inv(blocks)
            for index, projection in projections.items():
                inverse[index] -= projection
            inflation = np.abs(np.einsum("mii->mi", inverse)).max(axis=1, initial=0)
            # A second solve, since multiplying by the inverse loses digits to collinearity.
            estimate = np.linalg.solve(blocks, with_target[columns][..., None])[..., 0]
            residual = gram.least_squares_residuals(columns, estimate)
            yield Solved(
                which,
                columns,
                estimate,
                inverse,
                evidence.floored(residual - ~included[which] @ evidence.prior_penalty),
                log_det - evidence.log_precision[columns].sum(axis=1),
                (sign > 0) & (inflation < 1e3 / SINGULAR) & supported[which],
                ranks[which],
            )


def least_squares(data: Regression, model: Bools) -> tuple[float, int]:
    """The residual sum of squares of one model (terms,), and its rank."""
    fit = next(solve(Criterion(data, "bic"), model[None]))
    return float(fit.residual[0]), int(fit.rank[0])


def log_scores(evidence: Evidence, models: Bools) -> Floats:
    """Unnormalised log probabilities; minus infinity for models that are not `regular`."""
    scores = np.empty(len(models))
    for part in solve(evidence, models):
        sizes = models[part.which].sum(axis=1)
        score = evidence.log_score(part.residual, part.rank, part.log_det, sizes)
        scores[part.which] = np.where(part.regular, score, -np.inf)
    return scores


def posteriors(evidence: Evidence, models: Bools) -> list[Coefficients]:
    """The posterior of the coefficients in each of these models (models, terms)."""
    found = {}
    for part in solve(evidence, models):
        shrunk = evidence.shrinkage(part.residual, part.rank)
        for index, model in enumerate(part.which):
            estimate = part.estimate[index]
            covariance = shrunk.spread[index] * part.inverse[index]
            covariance += shrunk.factor_variance[index] * np.outer(estimate, estimate)
            found[model] = on_own_scale(
                evidence.regression,
                part.columns[index],
                shrunk.factor[index] * estimate,
                covariance,
                shrunk.residual_variance[index],
            )
    return [found[model] for model in range(len(models))]


def on_own_scale(
    data: Regression, columns: Ints, mean: Floats, covariance: Floats, noise: float
) -> Coefficients:
    """A posterior over some live columns, taken from unit scale back to the columns' own."""
    scale = data.scale[columns]
    offset = data.moments.target_mean if data.space.intercept else 0.0
    covariance = covariance / scale / scale[:, None]
    return Coefficients(data.estimable[columns], mean / scale, covariance, offset, float(noise))

"""The exact posterior over all models.

Models are the leaves of a tree that decides one term at each level. A node holds the Schur
complement of the undecided columns and the target, given the terms it has included. All nodes of a
level are one array with the nodes on its last axis, so a level costs a few NumPy calls. The
matrices shrink as the levels widen: 2^T models take about 6 * 2^T multiplications.

A second pass, from the leaves to the root, back-substitutes the same pivots to give the exact mean
and covariance of the coefficients over all models.

A term that is partly aliased with those above it is pivoted by its pseudo-inverse, and adds only
its rank.
"""

from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.aliases import pivot_tolerance
from dcbms.stats.gram import SINGULAR
from dcbms.stats.posterior import OMITTED_MASS, Selection, best_first
from dcbms.stats.regression import Regression
from dcbms.stats.select.evidence import Evidence, GPrior, Shrinkage
from dcbms.stats.select.models import on_own_scale

_NEGLIGIBLE = 1e-18  # nodes with less probability than this are left out of the second pass


@dataclass(frozen=True)
class _Level:
    """The nodes that leave the term out come first, in their old order; then those that add it."""

    term: int
    without: int  # how many nodes leave it out: all of them, or none
    parents: Ints  # the old node behind each node that adds it
    inverse: Floats  # (width, width, added): of the term's pivot block
    slopes: Floats  # (width, rest + 1, added): the undecided columns and y, regressed on the term


@dataclass(frozen=True)
class _Leaves:
    residual: Floats
    rank: Ints
    log_det: Floats
    size: Ints
    deficient: Bools  # whether the rank is less than the number of columns


def cost(data: Regression) -> float:
    """Roughly how many array cells an enumeration would write; 1e8 take about a second."""
    by_size = np.zeros(data.space.largest + 1)
    by_size[0] = 1
    undecided, cells = len(data.estimable) + 1, 0.0
    for term in _order(data):
        width = int(data.widths[term])
        undecided -= width
        added = np.append(0, by_size[:-1])
        if term not in data.space.dropped:
            by_size = added if data.space.always[term] else by_size + added
        cells += by_size.sum() * ((undecided + width / 2) ** 2 * (1 + width / 30) + 2)
        if cells > 1e15:
            break
    return cells


def enumerate_models(evidence: Evidence, *, average: bool = False) -> Selection:
    """The posterior over all models, and with `average` the exact moments of the coefficients.

    Those are left out where likely models have aliased columns, since the tree's solution for
    them depends on its order.
    """
    data = evidence.regression
    terms = _order(data)
    columns = np.concatenate([np.flatnonzero(data.term_of == term) for term in terms])
    if evidence.ridged and data.aliases:  # a ridge hides aliasing, so a plain tree shows the way
        shape, plain = _grow(GPrior(data), terms, columns)
        levels, leaves = _grow(evidence, terms, columns, shape)
        leaves = replace(leaves, rank=plain.rank, deficient=plain.deficient)
    else:
        levels, leaves = _grow(evidence, terms, columns)
    own = _whole_or(np.flatnonzero(~_redundant(data, levels, leaves)), len(leaves.size))
    score = np.full(len(leaves.size), -np.inf)
    score[own] = evidence.leading_scores(
        leaves.residual[own], leaves.rank[own], leaves.log_det[own], leaves.size[own]
    )
    possible = np.isfinite(score)
    score -= score.max()
    probability = np.exp(np.maximum(score, -700, out=score), out=score)
    probability *= possible
    probability /= probability.sum()

    listed = best_first(probability)
    inclusion, masses = _inclusion(levels, probability)
    coefficients = None
    if average and (evidence.ridged or probability[leaves.deficient].sum() < OMITTED_MASS):
        kept = np.flatnonzero(probability > _NEGLIGIBLE)
        if (
            len(kept) > len(probability) / 4 and possible.all()
        ):  # whole arrays are quicker than most of them
            kept = np.arange(len(probability))
        shrunk = evidence.shrinkage(evidence.floored(leaves.residual[kept]), leaves.rank[kept])
        mean, covariance = _back_substitute(levels, masses, kept, shrunk)
        back = np.argsort(columns)
        noise = float(probability[kept] @ shrunk.residual_variance)
        coefficients = on_own_scale(
            data, columns[back], mean[back], covariance[np.ix_(back, back)], noise
        )
    return Selection(
        "enumeration", inclusion, _trace(levels, listed), probability[listed], average=coefficients
    )


def _order(data: Regression) -> Ints:
    """Forced terms first, parents before interactions, and wide terms while nodes are few."""
    return np.lexsort((-data.widths, data.space.ancestors, ~data.space.always))


def _grow(
    evidence: Evidence, terms: Ints, columns: Ints, shape: list[_Level] | None = None
) -> tuple[list[_Level], _Leaves]:
    """The tree of allowed models, or one with the same nodes as `shape`."""
    data, space = evidence.regression, evidence.regression.space
    gram, decided = evidence.gram.take(columns), slice(0, 0)
    schur = gram.matrix[:, :, None]
    size, used, log_det = np.zeros(1, np.int32), np.zeros(1, np.int32), np.zeros(1)
    has: dict[int, Bools] = {}  # for each parent of an interaction, the nodes that include it
    deficient, inflation = np.zeros(1, bool), np.ones(1)
    levels: list[_Level] = []
    for term in terms:
        width = int(data.widths[term])
        own, columns = columns[:width], columns[width:]
        decided = slice(decided.stop, decided.stop + width)
        aliased = data.aliases.set_of[term] >= 0 and not shape
        tolerance = pivot_tolerance(inflation) if aliased else np.full(1, SINGULAR / 1e3)
        values = _eigenvalues(schur[:width, :width])
        real = values > tolerance
        rank, values = real.sum(axis=0, dtype=np.int32), np.where(real, values, 1.0)
        # A term that adds nothing may still be forced, or be needed by an interaction.
        needed = space.always[term] or term in space.heredity[:, 1]
        allowed = (rank > 0) | needed if aliased else rank == width
        allowed &= (size < space.largest) & (used + rank <= data.most_columns)
        allowed &= term not in space.dropped
        for parent in space.heredity[space.heredity[:, 0] == term, 1]:
            allowed &= has[parent]
        parents = shape[len(levels)].parents if shape else np.flatnonzero(allowed)
        pick = _whole_or(parents, len(size))
        without = 0 if space.always[term] else len(size)

        rest = len(columns) + 1
        grown = np.empty((rest, rest, without + len(parents)))
        if without:
            gram.leave_out(decided, schur, grown[:, :, :without])
            if penalty := evidence.prior_penalty[own].sum():
                grown[-1, -1, :without] -= penalty
        edge = schur[:width, width:, pick]
        inverse = _invert(schur[:width, :width, pick], real[:, pick])
        slopes = _product(inverse, edge)
        explained = _product(edge.swapaxes(0, 1), slopes)
        np.subtract(schur[width:, width:, pick], explained, out=grown[:, :, without:])
        gram.restore_target(decided, slopes)
        levels.append(_Level(int(term), without, parents, inverse, slopes))

        schur = grown
        size = np.append(size[:without], size[pick] + 1)
        used = np.append(used[:without], used[pick] + rank[pick])
        deficient = np.append(deficient[:without], deficient[pick] | (rank[pick] < width))
        if data.aliases:
            own_inflation = 1 / values[:, pick].min(axis=0) if aliased else 1.0
            inflation = np.append(inflation[:without], np.maximum(inflation[pick], own_inflation))
        gain = np.log(values[:, pick]).sum(axis=0) - evidence.log_precision[own].sum()
        log_det = np.append(log_det[:without], log_det[pick] + gain)
        has = {parent: np.append(flag[:without], flag[pick]) for parent, flag in has.items()}
        if term in space.heredity[:, 1]:
            has[term] = np.arange(len(size)) >= without
    return levels, _Leaves(schur[0, 0], used, log_det, size, deficient)


def _redundant(data: Regression, levels: list[_Level], leaves: _Leaves) -> Bools:
    """The leaves that have the same rank as the leaf with one of their terms left out."""
    redundant = np.zeros(len(leaves.size), bool)
    for depth, level in enumerate(levels if leaves.deficient.any() else ()):
        if not data.aliases.replaceable[level.term]:
            continue
        lesser = np.append(np.full(level.without, -1), level.parents)  # -1: there is no such node
        for below in levels[depth + 1 :]:
            child = np.full(len(lesser) + 1, -1)
            child[below.parents] = below.without + np.arange(len(below.parents))
            lesser = np.append(lesser, child[lesser[below.parents]])
        redundant |= (lesser >= 0) & (leaves.rank[lesser] >= leaves.rank)
    return redundant


def _eigenvalues(blocks: Floats) -> Floats:
    """(width, nodes), ascending."""
    if len(blocks) == 1:
        return np.asarray(blocks[0])
    return np.asarray(np.linalg.eigvalsh(np.moveaxis(blocks, -1, 0))).T


def _invert(blocks: Floats, real: Bools) -> Floats:
    """Pseudo-inverses, given which of the blocks' eigenvalues are not zero."""
    if len(blocks) == 1:
        return np.asarray(real / np.where(real, blocks, 1))
    if real.all():
        return np.moveaxis(np.linalg.inv(np.moveaxis(blocks, -1, 0)), 0, -1)
    values, vectors = np.linalg.eigh(np.moveaxis(blocks, -1, 0))
    scaled = vectors * (real.T / np.where(real.T, values, 1))[:, None]
    return np.asarray(np.moveaxis(scaled @ vectors.swapaxes(1, 2), 0, -1))


def _product(left: Floats, right: Floats) -> Floats:
    """Matrix products with the nodes on the last axis."""
    if len(right) == 1:
        return left * right
    if min(len(left), right.shape[1]) == 1:
        return np.asarray(np.einsum("ijn,jkn->ikn", left, right))
    stacks = [np.ascontiguousarray(side.transpose(2, 0, 1)) for side in (left, right)]
    return np.asarray(stacks[0] @ stacks[1]).transpose(1, 2, 0)


def _inclusion(levels: list[_Level], probability: Floats) -> tuple[Floats, list[Floats]]:
    """Inclusion probabilities, and the probability of each node from the leaves up to the root."""
    inclusion, masses = np.zeros(len(levels)), [probability]
    for level in reversed(levels):
        added = masses[-1][level.without :]
        inclusion[level.term] = added.sum() if level.without else 1.0
        mass = masses[-1][: level.without].copy() if level.without else np.zeros(1)
        mass[_whole_or(level.parents, len(mass))] += added
        masses.append(mass)
    return np.minimum(inclusion, 1), masses


def _trace(levels: list[_Level], nodes: Ints) -> Bools:
    models = np.zeros((len(nodes), len(levels)), bool)
    nodes = nodes.copy()
    for level in reversed(levels):
        added = models[:, level.term] = nodes >= level.without
        nodes[added] = level.parents[nodes[added] - level.without]
    return models


def _back_substitute(
    levels: list[_Level], masses: list[Floats], nodes: Ints, leaves: Shrinkage
) -> tuple[Floats, Floats]:
    """Mean and covariance of the coefficients over all models.

    Each node carries the conditional mean and covariance of u = [coefficients of the columns
    below it, minus the shrinkage factor]. Where a term is in, its coefficients are -slopes @ u plus
    independent noise. Merging central moments leaves no difference of large sums.
    """
    mean, covariance, spread = (
        -leaves.factor[None],
        leaves.factor_variance[None, None],
        leaves.spread,
    )
    for level, mass, above in zip(reversed(levels), masses, masses[1:], strict=False):
        width, split = len(level.inverse), int(np.searchsorted(nodes, level.without))
        added = _whole_or(nodes[split:] - level.without, len(level.parents))
        parents = level.parents[added]
        present = np.zeros(len(above), bool)
        present[nodes[:split]] = present[parents] = True
        slot, count = np.cumsum(present) - 1, int(present.sum())
        left, right = _whole_or(slot[nodes[:split]], count), _whole_or(slot[parents], count)
        share = np.zeros((2, count))  # of each parent's two children; zero for a negligible one
        share[0, left], share[1, right] = mass[nodes[:split]], mass[nodes[split:]]
        share /= share.sum(axis=0)

        slopes, size = -level.slopes[:, :, added], width + len(mean)
        out, into = np.zeros((2, size, count))
        out[width:, left], into[width:, right] = mean[:, :split], mean[:, split:]
        into[:width, right] = _product(slopes, mean[:, None, split:])[:, 0]
        gap = (into - out) * np.sqrt(share[0] * share[1])
        merged = gap[:, None] * gap
        merged[width:, width:, left] += covariance[:, :, :split] * share[0, left]
        inside, noise = covariance[:, :, split:] * share[1, right], spread[split:] * share[1, right]
        side = _product(slopes, inside)
        merged[width:, width:, right] += inside
        merged[:width, width:, right] += side
        merged[width:, :width, right] += side.swapaxes(0, 1)
        own = _product(side, slopes.swapaxes(0, 1)) + level.inverse[:, :, added] * noise
        merged[:width, :width, right] += own

        mean, covariance, nodes = share[0] * out + share[1] * into, merged, np.flatnonzero(present)
        share[0, left] *= spread[:split]
        share[0, right] += noise
        spread = share[0]
    return mean[:-1, 0], covariance[:-1, :-1, 0]


def _whole_or(indices: Ints, count: int) -> Ints | slice:
    """A slice where these ascending indices are all there are, which spares a copy."""
    return slice(None) if len(indices) == count else indices

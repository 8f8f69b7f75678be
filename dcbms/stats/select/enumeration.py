"""The exact posterior over all models.

Models are the leaves of a tree that decides one term at each level. A node holds the Schur
complement of the undecided columns and the target, given the terms it has included. All nodes of a
level are one array with the nodes on its last axis, so a level costs a few NumPy calls. The
matrices shrink as the levels widen: 2^T models take about 6 * 2^T multiplications.

A second pass, from the leaves to the root, back-substitutes the same pivots to give the exact mean
and covariance of the coefficients over all models.

A term that is partly aliased with those above it is pivoted by its pseudo-inverse, and adds only
its rank. A term that is certain has no nodes without it, and so halves the work.

The same leaves give every model's residual sum of squares, for the shares and the path.
"""

from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.aliases import pivot_tolerance
from dcbms.stats.linalg import SINGULAR
from dcbms.stats.moments import Gram
from dcbms.stats.posterior import OMITTED_MASS, Coefficients, Selection, best_first
from dcbms.stats.regression import Regression
from dcbms.stats.select.certain_terms import certain_terms
from dcbms.stats.select.evidence import Evidence, GPrior, LeastSquares, Shrinkage
from dcbms.stats.select.models import unscale_posterior

_NEGLIGIBLE = 1e-18  # nodes with less probability than this are left out of the second pass


@dataclass(frozen=True)
class _Level:
    """How one term's level of the tree arises from the level above.

    The nodes that leave the term out come first, in their old order; then those that add it.
    """

    term: int
    without: int  # how many nodes leave it out: all of the old ones, or none
    sources: Ints  # (added,): the old node behind each node that adds it
    inverse: Floats  # (width, width, added): of the term's pivot block
    slopes: Floats  # (width, rest + 1, added): the undecided columns and y, regressed on the term


@dataclass(frozen=True)
class _Nodes:
    """The nodes of one level. Each stands for the model of the terms that it has included."""

    schur: Floats  # (undecided columns + 1, the same, nodes)
    size: Ints  # (nodes,): the number of terms
    rank: Ints
    log_det: Floats
    deficient: Bools  # whether the rank is less than the number of columns
    inflation: Floats  # the largest variance inflation of an aliased term; (1,) without aliases
    includes: dict[int, Bools]  # for each parent of an interaction, the nodes that include it

    @property
    def residual(self) -> Floats:
        """The residual sums of squares, once every term is decided."""
        return np.asarray(self.schur[-1, -1])


def cost(data: Regression) -> float:
    """Return roughly how many array cells an enumeration would write. 1e8 take about a second."""
    nodes_by_size = np.zeros(data.space.max_size + 1)
    nodes_by_size[0] = 1
    undecided = len(data.estimable) + 1
    cells = 0.0
    for term in _order_terms(data, data.space.always):
        width = int(data.widths[term])
        undecided -= width
        added = np.append(0, nodes_by_size[:-1])
        if term not in data.space.dropped:
            nodes_by_size = added if data.space.always[term] else nodes_by_size + added
        cells += nodes_by_size.sum() * ((undecided + width / 2) ** 2 * (1 + width / 30) + 2)
        if cells > 1e15:
            break
    return cells


def enumerate_models(evidence: Evidence, *, average: bool = False) -> Selection:
    """Return the posterior over all models, and with `average` the coefficients' exact moments.

    Those are left out where likely models have aliased columns, since the tree's solution for
    them depends on its order.
    """
    data = evidence.regression
    forced = certain_terms(evidence)
    if evidence.has_ridge and data.aliases:
        # A ridge hides aliasing, so a tree without it says which models there are, and their ranks.
        template, plain = _grow_tree(GPrior(data), forced)
        levels, leaves = _grow_tree(evidence, forced, template)
        leaves = replace(leaves, rank=plain.rank, deficient=plain.deficient)
    else:
        levels, leaves = _grow_tree(evidence, forced)

    probability, all_possible = _leaf_probabilities(evidence, levels, leaves)
    inclusion, node_probabilities = _sum_to_root(levels, probability)
    coefficients = None
    if average and (evidence.has_ridge or probability[leaves.deficient].sum() < OMITTED_MASS):
        kept = np.flatnonzero(probability > _NEGLIGIBLE)
        if all_possible and len(kept) > len(probability) / 4:
            kept = np.arange(len(probability))  # whole arrays are quicker than most of them
        columns = _columns_of(data, [level.term for level in levels])
        coefficients = _average(evidence, columns, levels, leaves, node_probabilities, kept)
    listed = best_first(probability)
    models = _models_of(levels, listed)
    return Selection("enumeration", inclusion, models, probability[listed], average=coefficients)


def all_models(data: Regression) -> tuple[Bools, Floats]:
    """Return every allowed model (models, terms), and its residual sum of squares."""
    levels, leaves = _grow_tree(LeastSquares(data), data.space.always)
    return _models_of(levels, np.arange(len(leaves.size))), leaves.residual


def best_of_each_size(data: Regression) -> Bools:
    """Return the allowed model of each size that has the least residual: (sizes, terms)."""
    levels, leaves = _grow_tree(LeastSquares(data), data.space.always)
    least = np.full(data.space.terms + 1, np.inf)
    np.minimum.at(least, leaves.size, leaves.residual)
    best = np.flatnonzero(leaves.residual == least[leaves.size])
    _, first_of_size = np.unique(leaves.size[best], return_index=True)
    return _models_of(levels, best[first_of_size])


def _columns_of(data: Regression, terms: list[int]) -> Ints:
    return np.concatenate([np.flatnonzero(data.term_of == term) for term in terms])


def _order_terms(data: Regression, forced: Bools) -> Ints:
    """Put forced terms first, parents before interactions, and wide terms while nodes are few."""
    return np.lexsort((-data.widths, data.space.ancestor_counts, ~forced))


def _grow_tree(
    evidence: Evidence, forced: Bools, template: list[_Level] | None = None
) -> tuple[list[_Level], _Nodes]:
    """Return the levels and leaves of the tree of allowed models that have the `forced` terms.

    With a `template`, it has the same nodes as that tree.
    """
    terms = _order_terms(evidence.regression, forced).tolist()
    gram = evidence.gram.take(_columns_of(evidence.regression, terms))
    nodes = _Nodes(
        schur=gram.matrix[:, :, None],
        size=np.zeros(1, np.int32),
        rank=np.zeros(1, np.int32),
        log_det=np.zeros(1),
        deficient=np.zeros(1, bool),
        inflation=np.ones(1),
        includes={},
    )
    levels = []
    span = slice(0, 0)
    for depth, term in enumerate(terms):
        span = slice(span.stop, span.stop + int(evidence.regression.widths[term]))
        sources = template[depth].sources if template else None
        level, nodes = _decide_term(evidence, gram, nodes, term, span, sources, forced=forced[term])
        levels.append(level)
    return levels, nodes


def _decide_term(
    evidence: Evidence,
    gram: Gram,
    nodes: _Nodes,
    term: int,
    span: slice,
    sources: Ints | None,
    *,
    forced: bool,
) -> tuple[_Level, _Nodes]:
    """Split the nodes into those without a term and those with it.

    The term's columns are `span` of `gram`, and the first of the nodes' Schur complements. It is
    added to the nodes `sources` if they are given, and otherwise wherever it is allowed.
    """
    data, space = evidence.regression, evidence.regression.space
    schur, width = nodes.schur, span.stop - span.start
    own_columns = data.term_of == term

    aliased = data.aliases.set_of[term] >= 0 and sources is None
    tolerance = pivot_tolerance(nodes.inflation) if aliased else np.full(1, SINGULAR / 1e3)
    eigenvalues = _eigenvalues(schur[:width, :width])
    nonzero = eigenvalues > tolerance
    eigenvalues = np.where(nonzero, eigenvalues, 1.0)
    added_rank = nonzero.sum(axis=0, dtype=np.int32)
    if sources is None:
        sources = np.flatnonzero(_may_add(data, nodes, term, added_rank))
    adding = _as_slice_if_all(sources, len(nodes.size))
    without = 0 if forced else len(nodes.size)

    rest = len(schur) - width
    new_schur = np.empty((rest, rest, without + len(sources)))
    if without:
        gram.leave_out(span, schur, new_schur[:, :, :without])
        penalty = evidence.prior_penalty[own_columns].sum()
        if penalty:
            new_schur[-1, -1, :without] -= penalty
    cross = schur[:width, width:, adding]
    inverse = _pseudo_inverses(schur[:width, :width, adding], nonzero[:, adding])
    slopes = _multiply(inverse, cross)
    explained = _multiply(cross.swapaxes(0, 1), slopes)
    np.subtract(schur[width:, width:, adding], explained, out=new_schur[:, :, without:])
    gram.restore_target(span, slopes)

    def extend(old: np.ndarray, with_term: np.ndarray) -> np.ndarray:
        return np.append(old[:without], with_term)

    inflation = nodes.inflation
    if data.aliases:
        own_inflation = 1 / eigenvalues[:, adding].min(axis=0) if aliased else 1.0
        inflation = extend(inflation, np.maximum(inflation[adding], own_inflation))
    includes = {parent: extend(has, has[adding]) for parent, has in nodes.includes.items()}
    if term in space.heredity[:, 1]:
        includes[term] = np.arange(without + len(sources)) >= without
    added_log_det = np.log(eigenvalues[:, adding]).sum(axis=0)
    added_log_det -= evidence.log_precision[own_columns].sum()
    return _Level(term, without, sources, inverse, slopes), _Nodes(
        schur=new_schur,
        size=extend(nodes.size, nodes.size[adding] + 1),
        rank=extend(nodes.rank, nodes.rank[adding] + added_rank[adding]),
        log_det=extend(nodes.log_det, nodes.log_det[adding] + added_log_det),
        deficient=extend(nodes.deficient, nodes.deficient[adding] | (added_rank[adding] < width)),
        inflation=inflation,
        includes=includes,
    )


def _may_add(data: Regression, nodes: _Nodes, term: int, added_rank: Ints) -> Bools:
    """Return which nodes may include a term that would add so much to their rank: (nodes,)."""
    space = data.space
    if data.aliases.set_of[term] >= 0:
        # A term that adds nothing may still be forced, or be needed by an interaction.
        needed = space.always[term] or term in space.heredity[:, 1]
        allowed = (added_rank > 0) | needed
    else:
        allowed = added_rank == data.widths[term]
    allowed &= (nodes.size < space.max_size) & (nodes.rank + added_rank <= data.most_columns)
    allowed &= term not in space.dropped
    for parent in space.heredity[space.heredity[:, 0] == term, 1]:
        allowed &= nodes.includes[parent]
    return np.asarray(allowed)


def _leaf_probabilities(
    evidence: Evidence, levels: list[_Level], leaves: _Nodes
) -> tuple[Floats, bool]:
    """Return each leaf's posterior probability, and whether every leaf has a finite score."""
    redundant = _find_redundant(evidence.regression, levels, leaves)
    scored = _as_slice_if_all(np.flatnonzero(~redundant), len(redundant))
    score = np.full(len(redundant), -np.inf)
    score[scored] = evidence.leading_scores(
        leaves.residual[scored], leaves.rank[scored], leaves.log_det[scored], leaves.size[scored]
    )
    possible = np.isfinite(score)
    score -= score.max()
    np.maximum(score, -700, out=score)  # so that exp does not underflow
    probability = np.exp(score, out=score)
    probability *= possible
    probability /= probability.sum()
    return probability, bool(possible.all())


def _find_redundant(data: Regression, levels: list[_Level], leaves: _Nodes) -> Bools:
    """Return which leaves have the same rank as the leaf with one of their terms left out."""
    redundant = np.zeros(len(leaves.size), bool)
    if not leaves.deficient.any():
        return redundant
    for depth, level in enumerate(levels):
        if not data.aliases.replaceable[level.term]:
            continue
        # For each node, this is the node of the same model less this term, or -1 if there is none.
        smaller = np.append(np.full(level.without, -1), level.sources)
        for below in levels[depth + 1 :]:
            with_next_term = np.full(len(smaller) + 1, -1)
            with_next_term[below.sources] = below.without + np.arange(len(below.sources))
            smaller = np.append(smaller, with_next_term[smaller[below.sources]])
        redundant |= (smaller >= 0) & (leaves.rank[smaller] >= leaves.rank)
    return redundant


def _sum_to_root(levels: list[_Level], probability: Floats) -> tuple[Floats, list[Floats]]:
    """Return the inclusion probabilities, and the nodes' probabilities from the leaves upward."""
    inclusion = np.zeros(len(levels))
    node_probabilities = [probability]
    for level in reversed(levels):
        below = node_probabilities[-1]
        with_term = below[level.without :]
        inclusion[level.term] = with_term.sum() if level.without else 1.0
        above = below[: level.without].copy() if level.without else np.zeros(1)
        above[_as_slice_if_all(level.sources, len(above))] += with_term
        node_probabilities.append(above)
    return np.minimum(inclusion, 1), node_probabilities


def _models_of(levels: list[_Level], leaves: Ints) -> Bools:
    """Return the models (leaves, terms) of these leaves, by following each up to the root."""
    models = np.zeros((len(leaves), len(levels)), bool)
    nodes = leaves.copy()
    for level in reversed(levels):
        has_term = nodes >= level.without
        models[:, level.term] = has_term
        nodes[has_term] = level.sources[nodes[has_term] - level.without]
    return models


def _average(
    evidence: Evidence,
    columns: Ints,
    levels: list[_Level],
    leaves: _Nodes,
    node_probabilities: list[Floats],
    kept: Ints,
) -> Coefficients:
    """Return the coefficients' posterior, averaged over the leaves that are `kept`."""
    residual = evidence.floor_residual(leaves.residual[kept])
    shrinkage = evidence.shrinkage(residual, leaves.rank[kept])
    mean, covariance = _back_substitute(levels, node_probabilities, kept, shrinkage)
    residual_variance = float(node_probabilities[0][kept] @ shrinkage.residual_variance)
    order = np.argsort(columns)
    covariance = covariance[np.ix_(order, order)]
    return unscale_posterior(
        evidence.regression, columns[order], mean[order], covariance, residual_variance
    )


def _back_substitute(
    levels: list[_Level], node_probabilities: list[Floats], nodes: Ints, shrinkage: Shrinkage
) -> tuple[Floats, Floats]:
    """Return the mean and covariance of the coefficients over the leaves `nodes`, in tree order.

    Each node carries the conditional mean and covariance of u = [coefficients of the columns
    below it, minus the shrinkage factor]. Where a term is in, its coefficients are -slopes @ u plus
    an independent error, whose covariance is `spread` times the inverse of the pivot block.

    A node above is a mixture of its child without the term (left) and its child with it (right).
    Merging their central moments leaves no difference of large sums.
    """
    mean = -shrinkage.factor[None]
    covariance = shrinkage.factor_variance[None, None]
    spread = shrinkage.spread
    steps = zip(reversed(levels), node_probabilities[:-1], node_probabilities[1:], strict=True)
    for level, probability, probability_above in steps:
        # Find the nodes above, and the places among them of the left and the right children.
        split = int(np.searchsorted(nodes, level.without))
        added = _as_slice_if_all(nodes[split:] - level.without, len(level.sources))
        sources = level.sources[added]
        is_above = np.zeros(len(probability_above), bool)
        is_above[nodes[:split]] = True
        is_above[sources] = True
        count = int(is_above.sum())
        place = np.cumsum(is_above) - 1
        left = _as_slice_if_all(place[nodes[:split]], count)
        right = _as_slice_if_all(place[sources], count)
        share = np.zeros((2, count))  # of the two children; it is zero for a negligible one
        share[0, left] = probability[nodes[:split]]
        share[1, right] = probability[nodes[split:]]
        share /= share.sum(axis=0)

        width = len(level.inverse)
        slopes = -level.slopes[:, :, added]
        left_mean, right_mean = np.zeros((2, width + len(mean), count))
        left_mean[width:, left] = mean[:, :split]
        right_mean[width:, right] = mean[:, split:]
        right_mean[:width, right] = _multiply(slopes, mean[:, None, split:])[:, 0]

        # The covariance is that between the two children, plus each one's own times its share.
        difference = (right_mean - left_mean) * np.sqrt(share[0] * share[1])
        merged = difference[:, None] * difference
        merged[width:, width:, left] += covariance[:, :, :split] * share[0, left]
        right_covariance = covariance[:, :, split:] * share[1, right]
        right_spread = spread[split:] * share[1, right]
        cross = _multiply(slopes, right_covariance)
        merged[width:, width:, right] += right_covariance
        merged[:width, width:, right] += cross
        merged[width:, :width, right] += cross.swapaxes(0, 1)
        own = _multiply(cross, slopes.swapaxes(0, 1)) + level.inverse[:, :, added] * right_spread
        merged[:width, :width, right] += own

        merged_spread = np.zeros(count)
        merged_spread[left] = share[0, left] * spread[:split]
        merged_spread[right] += right_spread
        mean = share[0] * left_mean + share[1] * right_mean
        covariance, spread = merged, merged_spread
        nodes = np.flatnonzero(is_above)
    return mean[:-1, 0], covariance[:-1, :-1, 0]


def _eigenvalues(blocks: Floats) -> Floats:
    """Return the ascending eigenvalues (width, nodes) of symmetric blocks (width, width, nodes)."""
    if len(blocks) == 1:
        return np.asarray(blocks[0])
    return np.asarray(np.linalg.eigvalsh(np.moveaxis(blocks, -1, 0))).T


def _pseudo_inverses(blocks: Floats, nonzero: Bools) -> Floats:
    """Invert blocks (width, width, nodes) in the directions whose eigenvalues are `nonzero`."""
    if len(blocks) == 1:
        return np.asarray(nonzero / np.where(nonzero, blocks, 1))
    if nonzero.all():
        return np.moveaxis(np.linalg.inv(np.moveaxis(blocks, -1, 0)), 0, -1)
    values, vectors = np.linalg.eigh(np.moveaxis(blocks, -1, 0))
    scaled = vectors * (nonzero.T / np.where(nonzero.T, values, 1))[:, None]
    return np.asarray(np.moveaxis(scaled @ vectors.swapaxes(1, 2), 0, -1))


def _multiply(left: Floats, right: Floats) -> Floats:
    """Return the matrix products of (i, j, nodes) and (j, k, nodes), in the quickest way."""
    if len(right) == 1:
        return left * right
    if min(len(left), right.shape[1]) == 1:
        return np.asarray(np.einsum("ijn,jkn->ikn", left, right))
    left_stack = np.ascontiguousarray(left.transpose(2, 0, 1))
    right_stack = np.ascontiguousarray(right.transpose(2, 0, 1))
    return np.asarray(left_stack @ right_stack).transpose(1, 2, 0)


def _as_slice_if_all(indices: Ints, count: int) -> Ints | slice:
    """Return a slice if these ascending indices are all `count` there are, which saves a copy."""
    return slice(None) if len(indices) == count else indices

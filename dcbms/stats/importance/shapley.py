"""Each player's share of the sum of squares that all explain together: its Shapley value.

Let the players enter one by one. A player's share is what it adds when it enters, averaged over all
orders in which each interaction follows its parts. Without interactions this is the measure of
Lindeman, Merenda and Gold (1980), and with them that of Faigle and Kern (1992). The shares are
never negative, and add up to the whole in every order.
"""

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.limits import LIMITS
from dcbms.stats.importance.deviance import residual_squares
from dcbms.stats.linalg import SINGULAR
from dcbms.stats.regression import Regression
from dcbms.stats.select import enumeration
from dcbms.stats.space import ModelSpace

_ERROR = 1e-3  # the standard error at which sampling stops, as a part of what all explain
_PAIRS_AT_ONCE = 16
_MIXING_SWEEPS = 30


def shapley_shares(data: Regression) -> Floats:
    """Return each player's share of the target's sum of squares (players,). None may be forced."""
    space = data.space
    if not len(data.estimable):
        return np.zeros(space.terms)
    gains = None
    # With very wide players, even the fewest sampled orders cost as much as this second part.
    affordable = LIMITS.enumeration_cost + len(data.estimable) ** 3 / 10
    if space.terms <= LIMITS.exact_shares and enumeration.cost(data) <= affordable:
        gains = _mean_over_all_orders(*enumeration.all_models(data))
    if gains is None:
        gains = _mean_over_sampled_orders(data)
    gains = np.maximum(gains, 0)  # but for rounding, they are
    [left] = residual_squares(data, np.ones((1, space.terms), bool))
    return np.asarray(gains / (gains.sum() or 1) * max(1 - left / data.total, 0))


def _mean_over_all_orders(models: Bools, residuals: Floats) -> Floats | None:
    """Weigh each step from one model to the next by the number of orders that take it.

    That is the number of ways to reach the first model, times that of ways on from the second.
    Return None if no order gets to the end, since some player adds nothing to the others.
    """
    players = models.shape[1]
    bits = 1 << np.arange(players)
    codes, sizes = models @ bits, models.sum(axis=1)
    by_size = [codes[sizes == size, None] for size in range(players + 1)]
    ways_to, ways_on, left = np.zeros((3, 2**players))
    ways_to[0] = ways_on[-1] = 1
    left[codes] = residuals
    # Of a model's neighbours, those on the side that has not been reached yet still count zero.
    for rising, falling in zip(by_size[1:], by_size[-2::-1], strict=True):
        ways_to[rising] = ways_to[rising ^ bits].sum(axis=1, keepdims=True)
        ways_on[falling] = ways_on[falling ^ bits].sum(axis=1, keepdims=True)
    if not ways_to[-1]:
        return None
    before, after = codes[:, None], codes[:, None] | bits
    gains = ways_to[before] * ways_on[after] * (left[before] - left[after])
    return np.asarray(gains.sum(axis=0) / ways_to[-1])


def _mean_over_sampled_orders(data: Regression) -> Floats:
    """Sample orders with a fixed seed, until the error is small or the work is spent.

    Each comes with its reverse, as far as heredity allows, which cancels most of the error.
    """
    gram, rng = data.gram, np.random.default_rng(0)
    # The ridge lets aliased columns through, and the corner only keeps the matrix definite.
    rounding = max(-float(np.linalg.eigvalsh(gram.features)[0]), 0) if data.aliases else 0
    matrix = gram.matrix + (SINGULAR + 2 * rounding) * np.eye(len(gram.matrix))
    matrix[-1, :-1] = matrix[:-1, -1] = gram.with_target / np.sqrt(data.total)
    matrix[-1, -1] = 2

    def gains_in_order(keys: Floats) -> Floats:
        """The last row of a Cholesky factor has the root of what each column adds in its turn."""
        order = np.append(np.argsort(keys[data.term_of], kind="stable"), -1)
        added = np.linalg.cholesky(matrix[order][:, order])[-1, :-1] ** 2
        return np.bincount(data.term_of[order[:-1]], added, data.space.terms).astype(float)

    most_pairs = LIMITS.share_work / (2 * (len(matrix) + 100) ** 3)
    pairs: list[Floats] = []
    while True:
        draws = rng.random((_MIXING_SWEEPS, _PAIRS_AT_ONCE, data.space.terms))
        for keys in zip(
            _order_keys(data.space, draws), _order_keys(data.space, 1 - draws), strict=True
        ):
            pairs.append(np.mean([gains_in_order(own) for own in keys], axis=0))
        mean = np.mean(pairs, axis=0)
        error = np.std(pairs, axis=0).max() / np.sqrt(len(pairs) - 1)
        if error <= _ERROR * mean.sum() or len(pairs) >= most_pairs:
            return np.asarray(mean)


def _order_keys(space: ModelSpace, draws: Floats) -> Floats:
    """Turn uniform draws (sweeps, orders, players) into the keys that sort random allowed orders.

    Keys that are uniform, given that each exceeds its parents', make all such orders equally
    likely. A Gibbs sampler draws them, each between its last parent's and its first child's.
    """
    children, parents = space.heredity.T
    linked: Ints = np.unique(space.heredity)
    keys: Floats = draws[0].copy()
    keys[:, linked] = (space.ancestor_counts[linked] + 1) / (space.ancestor_counts.max() + 2)
    for sweep in draws:
        for player in linked:
            low = keys[:, parents[children == player]].max(axis=1, initial=0)
            high = keys[:, children[parents == player]].min(axis=1, initial=1)
            keys[:, player] = low + (high - low) * sweep[:, player]
    return keys

"""How the noise about a robust fit differs from row to row, so that like is judged by like."""

from dataclasses import replace

import numpy as np
from scipy.special import bdtrc, ndtr

from dcbms.arrays import MAD_TO_SD, Bools, Floats
from dcbms.stats.block import Block
from dcbms.stats.groups import group_counts, members_of
from dcbms.stats.screen.harm import CLEAR
from dcbms.stats.screen.rule import NoiseGrowth, Screen, ValueGroup

_SHARES = np.append(0, 4.0 ** np.arange(-10, 1))  # of a usual row's variance, that grows


def with_growth(screen: Screen, block: Block) -> Screen:
    """Let the noise grow with the mean as fast as these rows, which hold no suspect, allow.

    That is the largest rate within two standard errors of the likeliest. The likelihood is
    Laplace's, which a heavy tail does not rule.
    """
    block = block.take(screen.judged(block))
    if not len(block):
        return screen
    low, middle, high = np.quantile(block.target, [0, 0.5, 1])
    side = 1 if middle - low <= high - middle else -1  # a long tail points away from the floor
    growth = NoiseGrowth(floor=float(low if side > 0 else high), side=side)
    eta = screen.eta(block)
    sizes, information = screen.sizes(block, eta), growth.information(screen, block, eta)
    usual = float(np.median(information))
    if not (usual > 0 and sizes.any()):
        return screen
    losses = []
    for share in _SHARES:
        factors = np.sqrt(1 + share * np.maximum(information / usual - 1, 0))
        losses.append(len(sizes) * np.log(np.mean(sizes / factors)) + np.log(factors).sum())
    allowed = np.flatnonzero(losses <= np.min(losses) + 2)
    if screen.family.quadratic and allowed[0] == 0:  # its floor means nothing if nothing grows
        return screen
    share = _SHARES[allowed[-1]]
    return replace(screen, growth=replace(growth, rate=float(share / usual), usual=usual))


def with_group_scales(screen: Screen, block: Block, rows: Bools) -> Screen:
    """Give its own scale to each level, and each side of a flag, that has too many far rows.

    Damage hits rows at random, so a group with clearly more than its share is noisy by nature.
    """
    rows, flags, eta = rows & screen.judged(block), screen.sparse_columns, screen.eta(block)
    sizes = screen.sizes(block, eta) / screen.noise(block, eta)
    far = rows & (sizes > CLEAR)

    def noisy(members: np.ndarray, far_members: np.ndarray) -> Bools:
        elsewhere = (far.sum() - far_members + 0.5) / (rows.sum() - members + 1)
        return np.asarray(bdtrc(far_members - 1, members, elsewhere) < 2 * ndtr(-CLEAR))

    counts, far_counts = group_counts(block, flags, rows), group_counts(block, flags, far)
    group_scale = np.ones(len(counts))
    for column in np.flatnonzero(noisy(counts, far_counts)).tolist():
        group_scale[column] = own_scale(sizes[rows & members_of(block, column)])
    lowered = flags[noisy(rows.sum() - counts[flags], far.sum() - far_counts[flags])]
    groups = [
        ValueGroup(column, 0.0, own_scale(sizes[rows & ~members_of(block, column)]))
        for column in lowered.tolist()
    ]
    return replace(screen, group_scale=group_scale, value_groups=tuple(groups))


def with_filled_values(screen: Screen, block: Block, features: tuple[slice, ...]) -> Screen:
    """Let a row whose feature was filled in miss by as much as that feature can move it.

    `features` are the columns of each such feature, of which the last marks those rows.
    """
    group_scale, groups = screen.group_scale.copy(), list(screen.value_groups)
    for columns in features:
        marker = columns.stop - 1
        numeric = marker < len(block.numeric)
        filled = members_of(block, marker)
        if numeric:  # its origin is 1 if most rows lack the feature
            filled = block.numeric[marker] == block.numeric[marker].max()
        if filled.all() or not filled.any():
            continue
        own = np.zeros(len(group_scale))
        own[columns] = screen.predictor.coef[columns]
        effects, rows = block.dot(own), block.take(filled)
        moves = np.quantile(effects, [0, 1]) - np.median(effects[filled])
        eta = screen.eta(rows)
        scale = max(float(screen.sizes_of_miss(rows, eta, move).max()) for move in moves) / CLEAR
        if numeric and scale > 1:
            groups.append(ValueGroup(marker, float(rows.numeric[marker, 0]), scale))
        elif not numeric:
            group_scale[marker] = max(group_scale[marker], scale)
    return replace(screen, group_scale=group_scale, value_groups=tuple(groups))


def own_scale(sizes: Floats) -> float:
    """Return a group's scale, with CLEAR standard errors added, since a few rows say little."""
    spread = MAD_TO_SD * float(np.quantile(sizes, 0.5, method="lower"))
    return max(spread * (1 + CLEAR / len(sizes) ** 0.5), 1.0)

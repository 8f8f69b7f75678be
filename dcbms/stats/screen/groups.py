"""Groups of rows that are real as a whole, and are judged by a scale of their own.

Sizes here are distances from the fit in robust standard deviations of all rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtrc

from dcbms.arrays import MAD_TO_SD, Bools, Floats, Ints
from dcbms.stats.block import Block
from dcbms.stats.screen.populations import FEWEST_MEMBERS, is_population
from dcbms.stats.screen.robust_fit import RobustFit
from dcbms.stats.screen.rule import Screen, ValueGroup, group_counts

_WIDER = 2.0  # times the scale of all rows
_FAR = 4.0  # robust standard deviations
_CAUTION = 3.0  # standard errors that are added to a group's scale, since a few rows say little
_CHANCE = 1e-3  # that damage spread evenly would hit a group as hard
_SENTINEL, _SENTINEL_ROWS = 0.25, 3  # the share and count of far rows whose target is one value
_WHOLE = 0.9  # of a group
_EXPLAINED = 0.1  # the least share of the lost rows that a shared value must hold
_MUCH = 0.25  # the least share of its own rows that it must lose


@dataclass(frozen=True)
class _Misfit:
    """How the judged rows miss a fit. All arrays are (rows of the block,)."""

    judged: Bools
    sizes: Floats
    far: Bools
    sentinel: Bools  # far, with a target that many far rows share
    unexplained: Floats  # the sizes about the target's median

    @classmethod
    def of(cls, fit: RobustFit, block: Block, judged: Bools) -> "_Misfit":
        sizes = RobustFit.scaled_residuals(fit, block)
        far = judged & (sizes > _FAR)
        values, counts = np.unique(block.target[far], return_counts=True)
        repeated = values[counts >= max(_SENTINEL * far.sum(), _SENTINEL_ROWS)]
        sentinel = far & np.isin(block.target, repeated)
        return cls(
            judged, sizes, far, sentinel, RobustFit.scaled_residuals(fit, block, block.target)
        )

    def scale(self, members: Ints) -> float:
        """A group's own scale if its residuals are clearly wider than the rest's; else 1."""
        members = self._without_damage(members)
        if not len(members):
            return 1.0
        if len(members) == 2 and self.far[members].any():
            # The fit passes through one of a pair, so how odd that one is must stand for a spread.
            typical = self.unexplained[members].min()
        else:
            typical = np.sort(self.sizes[members])[(len(members) - 1) // 2]
        spread = MAD_TO_SD * float(typical)
        return spread * (1 + _CAUTION / len(members) ** 0.5) if spread > _WIDER else 1.0

    def _without_damage(self, members: Ints) -> Ints:
        """Far rows count only if the group has more than its share, and are not a sentinel.

        A value that a whole group has, such as the sales of closed shops, is no sentinel.
        """
        far = self.far[members]
        elsewhere = (self.far.sum() - far.sum()) / max(self.judged.sum() - len(members), 1)
        if len(members) > 2 and bdtrc(far.sum() - 1, len(members), elsewhere) > _CHANCE:
            return members[~far]
        sentinel = self.sentinel[members]
        whole = sentinel.mean() >= _WHOLE and elsewhere ** len(members) < _CHANCE
        return members if whole else members[~sentinel]


def with_group_scales(screen: Screen, block: Block, judged: Bools) -> Screen:
    """Give its own scale to each level, and each side of a flag, whose residuals are wider."""
    misfit = _Misfit.of(screen, block, judged)
    wide = judged & (MAD_TO_SD * misfit.sizes > _WIDER)
    counts, wide_counts = (
        group_counts(block, screen.sparse_columns, rows) for rows in (judged, wide)
    )
    group_scale = np.ones(len(counts))
    for column in np.flatnonzero((2 * wide_counts >= counts) & (counts > 0)).tolist():
        group_scale[column] = misfit.scale(np.flatnonzero(judged & members_of(block, column)))
    lowered = 2 * (wide.sum() - wide_counts) > judged.sum() - counts
    groups = [
        ValueGroup(column, 0.0, misfit.scale(np.flatnonzero(judged & ~members_of(block, column))))
        for column in screen.sparse_columns[lowered[screen.sparse_columns]].tolist()
    ]
    return replace(screen, group_scale=group_scale, value_groups=_wider(groups))


def with_shared_values(
    screen: Screen, block: Block, judged: Bools, lost: Bools, scales: Floats
) -> Screen:
    """Give its own scale to each value of a numeric feature that marks lost rows as a population.

    A feature's values are tested together: in a wrong unit, each of them alone has its own targets.
    `scales` (numeric,) are the features' robust standard deviations.
    """
    if lost.sum() < _MUCH * FEWEST_MEMBERS:
        return screen
    misfit, groups = _Misfit.of(screen, block, judged), list(screen.value_groups)
    for column, values in enumerate(block.numeric):
        if not (shared := list(_values_of_lost_rows(values, judged, lost))):
            continue
        members = np.isin(values, [value for value, _ in shared])
        if is_population(block.take(judged), members[judged], column, screen, scales):
            groups += [
                ValueGroup(column, value, misfit.scale(rows))
                for value, rows in shared
                if len(rows) >= FEWEST_MEMBERS
            ]
    return replace(screen, value_groups=_wider(groups))


def members_of(block: Block, column: int) -> Bools:
    """The rows of the flag or level that is this column of X."""
    if column < len(block.numeric):
        return np.asarray(block.numeric[column] != 0)
    index = int(np.searchsorted(block.starts, column, "right")) - 1
    return np.asarray(block.indicators[index].codes == column - block.starts[index])


def _values_of_lost_rows(
    values: Floats, judged: Bools, lost: Bools
) -> Iterator[tuple[float, Ints]]:
    distinct, counts = np.unique(values[lost], return_counts=True)
    for value in distinct[counts >= max(_EXPLAINED * lost.sum(), _MUCH * FEWEST_MEMBERS)].tolist():
        rows = np.flatnonzero(judged & (values == value))
        if lost[rows].mean() >= _MUCH:
            yield value, rows


def _wider(groups: list[ValueGroup]) -> tuple[ValueGroup, ...]:
    return tuple(group for group in groups if group.scale > 1)

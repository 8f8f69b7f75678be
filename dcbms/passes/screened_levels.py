"""The levels of factors whose rows the screen has discarded for their targets.

The screen's pilot is too small to know such levels' effects. A level that is far from the others
then loses its rows, although it is just what a factor is there to fit.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from dcbms.arrays import Floats, Ints
from dcbms.passes.accumulators import Accumulator
from dcbms.passes.plan import PreparedRows, ScanPlan

_FALSE_ALARMS = 1e-3  # of a fit, in sparing a level that has met with damage by chance
_MOST_PARTS = 50


class ScreenedLevels(NamedTuple):
    """Some levels of one factor, with their discarded rows and the range of those rows' targets."""

    codes: Ints
    rows: Floats
    lowest: Floats
    highest: Floats

    def real(self, kept: Floats) -> Ints:
        """Pick the levels whose rows are too often far for chance, and not all one sentinel.

        `kept` counts the other rows of every level. Chance is damage that strikes rows at random.
        """
        rows = (self.rows + kept[self.codes]).astype(int)
        rate = self.rows.sum() / (self.rows.sum() + kept.sum())
        unlikely = bdtrc(self.rows - 1, rows, rate) < _FALSE_ALARMS / len(kept)
        return self.codes[unlikely & (2 * self.rows > rows) & (self.lowest < self.highest)]


def _joined(parts: list[ScreenedLevels]) -> ScreenedLevels:
    every = ScreenedLevels(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(every.codes, kind="stable")
    codes, starts = np.unique(every.codes[order], return_index=True)
    return ScreenedLevels(
        codes,
        np.add.reduceat(every.rows[order], starts),
        np.minimum.reduceat(every.lowest[order], starts),
        np.maximum.reduceat(every.highest[order], starts),
    )


class ScreenedLevelAccumulator(Accumulator[list[ScreenedLevels], ScreenedLevels | None]):
    """Its keys are the design's factors."""

    def __init__(self, plan: ScanPlan) -> None:
        super().__init__(plan)
        self._held: dict[int, list[ScreenedLevels]] = {}

    @property
    def keys(self) -> int:
        return len(self.plan.design.factors)

    def add(self, rows: PreparedRows) -> Iterable[tuple[int, list[ScreenedLevels]]]:
        far = np.flatnonzero(rows.screened & rows.screen_result.judged)
        far = far[np.isfinite(rows.block.target[far])]
        if len(far):
            targets = rows.block.target[far]
            for key, factor in enumerate(self.plan.design.factors):
                codes = rows.block.factors[factor.name].codes[far]
                own = ScreenedLevels(codes, np.ones(len(far)), targets, targets)
                self._held[key] = self.merge(self._held.get(key, []), [own])
        return ()

    def parts(self) -> Iterator[tuple[int, list[ScreenedLevels]]]:
        for key, parts in self._held.items():
            yield key, [_joined(parts)]

    def merge(
        self, first: list[ScreenedLevels], second: list[ScreenedLevels]
    ) -> list[ScreenedLevels]:
        parts = first + second
        return [_joined(parts)] if len(parts) > _MOST_PARTS else parts

    def result(self, merged: list[ScreenedLevels] | None) -> ScreenedLevels | None:
        return _joined(merged) if merged else None

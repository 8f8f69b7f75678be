"""What the scan subtracts from the rows before it sums their products."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcbms.arrays import MAD_TO_SD, Floats, Ints
from dcbms.stats.block import Block, LinearPredictor, Sums
from dcbms.stats.moments import Moments

_CLOSE_FIT = 3e-3  # of the target's spread; below this, cross-products of y lose too many digits


@dataclass(frozen=True)
class Centring:
    """The origin and the anchor that `Moments` explains."""

    origin: Floats  # (columns + 1,): subtracted from X and y
    anchor: Floats  # (columns,)

    @classmethod
    def of(cls, origin: Floats, pilot: Block, slopes: Floats, noise: float) -> "Centring":
        """Anchored at a rough fit's slopes if they explain nearly all of the pilot's target."""
        spread = MAD_TO_SD * np.median(np.abs(pilot.target) * pilot.root_weight)
        return cls(origin, slopes if noise < _CLOSE_FIT * spread else np.zeros_like(slopes))

    @property
    def close_fit(self) -> bool:
        return bool(self.anchor.any())

    @cached_property
    def no_moments(self) -> Moments:
        """The moments of no rows."""
        size = len(self.origin)
        origin = np.append(self.origin[:-1], self.origin[-1] - self.origin[:-1] @ self.anchor)
        nothing = np.broadcast_to(0.0, (size, size))
        return Moments(0, 0, np.zeros(size), nothing, origin, self.anchor)

    def __getstate__(self) -> dict[str, Floats]:
        """Without the cached matrix, which would travel to every task."""
        return {"origin": self.origin, "anchor": self.anchor}

    def prepare(self, block: Block) -> None:
        """Make a block that is relative to the origin ready for summing, in place."""
        if self.close_fit:
            block.target[:] -= block.dot(self.anchor) * block.ones

    def restore(self, block: Block) -> None:
        """Undo `prepare`."""
        if self.close_fit:
            block.target[:] += block.dot(self.anchor) * block.ones

    def residuals(self, block: Block, predictor: LinearPredictor) -> Floats:
        """Return y - eta, for a block that is relative to the origin."""
        return (
            block.target - block.dot(predictor.coef) + float(self.origin[-1] - predictor.intercept)
        )

    def moments(self, sums: Sums, subset: int = 0) -> Moments:
        """The moments of prepared blocks."""
        return sums.moments(subset, self.no_moments)

    def shifted(self, target: float) -> "Centring":
        """With the target's origin moved by this much."""
        return Centring(np.append(self.origin[:-1], self.origin[-1] + target), self.anchor)

    def spread_over(self, places: Ints, columns: int) -> "Centring":
        """For a wider table, in which today's columns are at `places`."""
        origin, anchor = np.zeros(columns + 1), np.zeros(columns)
        origin[np.append(places, columns)], anchor[places] = self.origin, self.anchor
        return Centring(origin, anchor)

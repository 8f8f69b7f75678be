"""Uniform samples of a table's rows, by bottom-k sampling.

Each row has a random key in [0, 1) that depends only on the seed and on the row's place in the
table. The sample is the k rows with the lowest keys. So it is the same however the table is divided
into tasks, samples are merged by keeping the lowest again, and any prefix of it is a sample too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from dcbms.arrays import Bools, Floats, Ints


class Takes(Protocol):
    """Rows of any form, of which some can be taken."""

    def take(self, rows: Ints, /) -> Self: ...


Rows = TypeVar("Rows", bound=Takes)


@dataclass
class Reservoir(Generic[Rows]):
    """The candidates for a sample of `size` rows, which are thinned from time to time."""

    size: int
    join: Callable[[Sequence[Rows]], Rows]
    threshold: float = 1.0  # a row with a higher key is known not to be among the lowest
    held: int = 0  # the number of candidates
    _parts: list[Rows] = field(default_factory=list)
    _keys: list[Floats] = field(default_factory=list)

    @property
    def sample(self) -> Rows | None:
        """The rows that `thin` left, in the order of their keys; None if none were ever added."""
        return self._parts[0] if self._parts else None

    def add(self, rows: Rows, keys: Floats) -> None:
        """Add candidates. The caller need offer only those with keys up to `threshold`."""
        self._parts.append(rows)
        self._keys.append(keys)
        self.held += len(keys)

    def absorb(self, other: "Reservoir[Rows]") -> None:
        """Add the candidates of other rows of the table."""
        self._parts += other._parts
        self._keys += other._keys
        self.held += other.held

    def thin(self, also_keep: Callable[[Rows, Floats], Bools] | None = None) -> None:
        """Keep the `size` rows with the lowest keys, and any others that `also_keep` marks."""
        if not self._parts:
            return
        rows, keys = self.join(self._parts), np.concatenate(self._keys)
        order = np.argsort(keys)
        if len(order) > self.size:
            kept = np.arange(len(order)) < self.size
            if also_keep:
                kept |= also_keep(rows, keys)[order]
            self.threshold = min(self.threshold, float(keys[order[self.size - 1]]))
            order = order[kept]
        self._parts, self._keys = [rows.take(order)], [keys[order]]
        self.held = len(order)

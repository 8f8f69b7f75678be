"""A new order for some rows, in which adjacent rows can move together.

The scan copies every column into the order of the subsets. NumPy moves a run of four doubles as
quickly as it moves one, so an order that is known to keep such runs costs under half as much.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dcbms.arrays import Ints


class Move(NamedTuple):
    """Cut the `source` rows into runs of equal length, and take the runs with these numbers."""

    source: slice
    run_length: int
    runs: Ints


@dataclass(frozen=True)
class RowOrder:
    """The rows that each move takes, one move after another. Every row is taken once."""

    moves: Sequence[Move]

    @classmethod
    def of(cls, places: Ints) -> "RowOrder":
        """Make the order that takes the rows at these places singly."""
        return cls([Move(slice(None), 1, places)])

    def __len__(self) -> int:
        return sum(move.run_length * len(move.runs) for move in self.moves)

    @cached_property
    def places(self) -> Ints:
        """Where each row was before: (rows,)."""
        return self.apply(np.arange(len(self)))

    def apply(self, values: NDArray[Any], out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Copy values (rows,) into this order. Any `out` must be contiguous."""
        if out is None:
            out = np.empty(len(values), values.dtype)
        end = 0
        for source, length, runs in self.moves:
            start, end = end, end + length * len(runs)
            into = out[start:end].reshape(-1, length)
            values[source].reshape(-1, length).take(runs, 0, into, "wrap")  # "raise" copies first
        return out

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


class Stretch(NamedTuple):
    """A part of the new order: the `source` rows are cut into equal runs, and these are taken."""

    source: slice
    run_length: int
    runs: Ints


@dataclass(frozen=True)
class RowOrder:
    """The rows of one stretch after another. Every row is taken once."""

    stretches: Sequence[Stretch]

    @classmethod
    def of(cls, places: Ints) -> "RowOrder":
        """Make the order that takes the rows at these places singly."""
        return cls([Stretch(slice(None), 1, places)])

    def __len__(self) -> int:
        return sum(each.run_length * len(each.runs) for each in self.stretches)

    @cached_property
    def places(self) -> Ints:
        """Where each row was before: (rows,)."""
        return self.apply(np.arange(len(self)))

    def apply(self, values: NDArray[Any], out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Copy values (rows,) into this order. Any `out` must be contiguous."""
        if out is None:
            out = np.empty(len(values), values.dtype)
        end = 0
        for source, length, runs in self.stretches:
            start, end = end, end + length * len(runs)
            into = out[start:end].reshape(-1, length)
            values[source].reshape(-1, length).take(runs, 0, into, "wrap")  # "raise" copies first
        return out

"""A sample of the same number of rows from every group: each level, cell and flag.

A uniform sample holds next to none of a rare group's rows, though its coefficients rest on them
alone. Here each row has a random key, and is kept if that is among the lowest in any of its groups.
So a small group is held whole, and a row's chance is the highest of its groups' rates.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.block import Block, join_blocks


@dataclass(frozen=True)
class LevelSample:
    """The rows whose keys are below the rate of one of their groups."""

    block: Block
    keys: Floats  # (rows,)
    rates: Floats  # (columns,): 1 for a group that is held whole, and 0 for any other column

    def take(self, rows: Bools) -> "LevelSample":
        """Copy some rows."""
        return LevelSample(self.block.take(rows), self.keys[rows], self.rates)

    def mixed_with(self, uniform: Block, rate: float) -> tuple[Block, Floats]:
        """Replace the rows of a `uniform` sample in the groups where its `rate` is the lower one.

        Return the rows, and each one's chance of being among them.
        """
        own_rates = highest_rates(self.block, self.rates)
        own = (own_rates > rate) & (self.keys < own_rates)
        others = uniform.take(highest_rates(uniform, self.rates) <= rate)
        chances = np.append(np.full(len(others), rate), own_rates[own])
        return join_blocks([others, self.block.take(own)]), chances


def highest_rates(block: Block, rates: Floats) -> Floats:
    """Return the highest of the `rates` (columns,) of each row's groups: (rows,)."""
    highest = np.zeros(len(block))
    for column in np.flatnonzero(rates[: len(block.numeric)]):
        np.maximum(highest, (block.numeric[column] != 0) * rates[column], out=highest)
    for start, part in block.indicator_at.items():
        if part.values is None:
            np.maximum(highest, rates[start + part.codes], out=highest)
    return highest


def rates_for(size: int, block: Block, keys: Floats, flags: Ints) -> Floats:
    """Return the key below which each group has `size` of these rows, or 1: (columns,)."""
    rates = np.zeros(block.starts[-1])
    for columns, codes, own_keys in _groups(block, keys, flags):
        counts = np.bincount(codes, minlength=len(columns))
        ordered = np.append(own_keys[np.lexsort((own_keys, codes))], 1.0)
        rates[columns] = ordered[np.where(counts > size, np.cumsum(counts) - counts + size, -1)]
    return rates


def _groups(block: Block, keys: Floats, flags: Ints) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Yield the columns of each flag and categorical, with its rows' codes and keys."""
    for column in flags:
        own = keys[block.numeric[column] != 0]
        yield np.array([column]), np.zeros(len(own), int), own
    for start, part in block.indicator_at.items():
        if part.values is None:
            yield start + np.arange(part.width), part.codes, keys

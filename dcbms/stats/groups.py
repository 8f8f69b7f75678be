"""The groups of a block's rows: its levels, and its flags where they are raised.

A flag is a numeric column that is mostly one value, its origin. Groups go by their column.
"""

import numpy as np

from dcbms.arrays import Bools, Ints
from dcbms.stats.block import Block


def group_counts(block: Block, flags: Ints, rows: Bools) -> Ints:
    """Count how many of these rows (rows,) each group holds: (columns,)."""
    counts = np.zeros(block.starts[-1], int)
    for column in flags:
        counts[column] = np.count_nonzero((block.numeric[column] != 0) & rows)
    others = np.flatnonzero(~rows)  # in a scan they are few, so it is quicker to take them off
    for start, part in block.indicator_at.items():
        if part.values is None:
            counts[start : start + part.width] = np.bincount(part.codes, minlength=part.width)
            counts[start : start + part.width] -= np.bincount(
                part.codes[others], minlength=part.width
            )
    return counts


def members_of(block: Block, column: int) -> Bools:
    """Mark the rows of the flag or level that is this column of X."""
    if column < len(block.numeric):
        return np.asarray(block.numeric[column] != 0)
    index = int(np.searchsorted(block.starts, column, "right")) - 1
    return np.asarray(block.indicators[index].codes == column - block.starts[index])

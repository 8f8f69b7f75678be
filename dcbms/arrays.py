"""The kinds of array that the statistics pass around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

MAD_TO_SD = 1.482602218505602
"""Turns a median absolute deviation into the standard deviation of a normal distribution."""


def add_at(sums: Floats, cells: Ints, values: Floats) -> None:
    """Add values to these cells of a contiguous array of doubles. Cells may repeat.

    NumPy is 25 times slower unless both dtypes are the very same object. An array that has been
    pickled has a copy of its dtype, and passes that on to whatever is computed from it.
    """
    np.add.at(sums.reshape(-1).view(float), cells, np.asarray(values, float).view(float))

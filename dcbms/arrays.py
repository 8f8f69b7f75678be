"""The types of the arrays that the package passes around, and two small tools for them."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

MAD_TO_SD = 1.482602218505602
"""This factor turns the median absolute deviation of a normal into its standard deviation."""


def add_at(sums: Floats, cells: Ints, values: Floats) -> None:
    """Add values to these cells of a contiguous array of doubles. Cells may repeat.

    NumPy is 25 times slower unless both dtypes are the very same object. An array that has been
    pickled has a copy of its dtype, and passes that on to whatever is computed from it.
    """
    np.add.at(sums.reshape(-1).view(float), cells, np.asarray(values, float).view(float))


def weighted_median(values: Floats, weights: Floats) -> float:
    """Return the value at which the weights of the sorted values reach half their sum."""
    order = np.argsort(values)
    middle = np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)
    return float(values[order][middle])

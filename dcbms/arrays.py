"""Names for the kinds of array that the statistics pass around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

MAD_TO_SD = 1.482602218505602
"""Turns a median absolute deviation into the standard deviation of a normal distribution."""

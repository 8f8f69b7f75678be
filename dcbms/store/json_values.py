"""Python and NumPy values as plain JSON ones."""

import math
from typing import Any

import numpy as np


def encode(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become the strings that `float` reads."""
    if isinstance(value, np.ndarray | np.generic):
        return encode(value.tolist())
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value

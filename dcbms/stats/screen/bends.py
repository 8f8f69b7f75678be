"""Whether rows that leave a fit do so along a curve, as with overtime pay or a cap."""

import numpy as np

from dcbms.arrays import Bools, Floats

_NEAREST = 0.2  # the share of the lost rows that is looked at
_FEWEST_ROWS = 3
_GRADUAL = 0.4  # they lie at under this share of the typical lost row's distance
_FOLLOWED = 0.75  # the share of their neighbours that must have left the fit with them


def is_bend(columns: Floats, residuals: Floats, lost: Bools) -> bool:
    """Whether the lost rows (rows,) leave the fit gradually along one of `columns` (any, rows).

    Then the nearest of them lie well short of the others, and their neighbours in that column miss
    the fit as they do. A cluster of damage has no rows that lead up to it, and scattered damage has
    sound neighbours.
    """
    if _NEAREST * lost.sum() < _FEWEST_ROWS:
        return False
    sizes = np.abs(residuals)
    nearest = lost & (sizes <= np.quantile(sizes[lost], _NEAREST))
    if np.median(sizes[nearest]) > _GRADUAL * np.median(sizes[lost]):
        return False
    for values in columns:
        order = np.argsort(values, kind="stable")
        places = np.flatnonzero(nearest[order][1:-1]) + 1
        ratios = residuals[order[[places - 1, places + 1]]] / residuals[order[places]]
        if len(places) and np.mean((ratios > 0.5) & (ratios < 2)) > _FOLLOWED:
            return True
    return False

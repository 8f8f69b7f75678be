"""What counts as more than chance, and as more than a trifle."""

import numpy as np

CLEAR = 3.5
"""In standard errors: chance goes this far once in 2,000 times."""

TRIFLE = 1e-3
"""A loss of log score, for each row, that no user would notice: 0.1% of a linear fit's RMSE."""


def is_harm(loss: float, rows: int) -> bool:
    """Whether a loss of log score over so many rows is more than chance, and more than a trifle."""
    return bool(loss > max(CLEAR**2 / 2, TRIFLE * rows))


def loss_from_wider_noise(widening: float) -> float:
    """Return a row's loss of log score if its variance is taken to be so many times too large."""
    return float(np.log(widening) + 1 / widening - 1) / 2 if widening > 1 else 0.0

"""Zellner's prior with g = rows, raised where the fit is so close that this would distort it.

The prior adds (explained sum of squares) / (1 + g) to every model's residual. With g = rows that
inflates sigma^2 by R^2 / ((1 - R^2) rows), and hides terms that explain less than it adds. With g
at a model's F statistic it adds one sigma^2 for each column, which is what fitting them took away.
"""

from functools import cached_property

import numpy as np

from dcbms.arrays import Bools
from dcbms.stats.regression import Regression
from dcbms.stats.select.evidence import Evidence, GPrior
from dcbms.stats.select.models import least_squares
from dcbms.stats.select.stepwise import stepwise_search

TOLERATED_INFLATION = 0.05
"""The share by which g = rows may inflate sigma^2 before g is raised."""

_MOST_CLIMBS = 8


class CloseFitPrior(GPrior):
    """The prior that `prior="auto"` stands for."""

    @cached_property
    def g(self) -> float:
        data, rows = self.regression, self.regression.moments.rows
        g = rows
        if data.most_columns == len(data.estimable):
            g = _g_for(data, np.ones(data.space.terms, bool))
            if g == rows or data.rank <= TOLERATED_INFLATION * rows:
                return g
        # With few rows for each column, a model of the main terms is the better guide.
        for _ in range(_MOST_CLIMBS):
            before, g = g, max(g, _g_for(data, stepwise_search(GPrior(data, g)).models[0]))
            if g < 2 * before:
                break
        return g

    def for_main_terms(self) -> Evidence:
        return GPrior(self.regression)


def _g_for(data: Regression, model: Bools) -> float:
    """From rows up to the model's F statistic, without a jump as the inflation grows."""
    residual, rank = least_squares(data, model)
    odds, rows = max(data.total / residual - 1, 0), data.moments.rows
    f_statistic = odds * (data.rows - rank) / max(rank, 1)
    excess = min(odds / rows / TOLERATED_INFLATION, 1e100)
    return max(rows, min(rows * excess**2, f_statistic))

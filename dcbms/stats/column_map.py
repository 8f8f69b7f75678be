"""Widening what a fit has stored, when an update brings new levels or missing values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dcbms.arrays import Floats, Ints
from dcbms.stats.block import LinearPredictor
from dcbms.stats.covariance.sandwich import Meat
from dcbms.stats.moments import Moments
from dcbms.stats.sums import Centring


@dataclass(frozen=True)
class ColumnMap:
    """The places of a fit's scanned columns among those of a wider design.

    Every new column was zero in the old rows, so it gets zeros in all sums and coefficients.
    """

    places: Ints  # (old columns,)
    columns: int  # of the wider design

    def widen(self, values: NDArray[Any]) -> NDArray[Any]:
        """Widen a vector or a square matrix that runs over the old columns.

        One further entry, for the target or the intercept, stays the last.
        """
        places = self.places
        if len(values) > len(places):
            places = np.append(places, self.columns)
        size = self.columns + len(places) - len(self.places)
        wide = np.zeros((size,) * values.ndim, values.dtype)
        wide[np.ix_(*[places] * values.ndim)] = values
        return wide

    def widen_predictor(self, predictor: LinearPredictor) -> LinearPredictor:
        """Return the predictor that gives every old row the same eta."""
        return replace(predictor, coef=self.widen(predictor.coef))

    def widen_centring(self, centring: Centring) -> Centring:
        """Return the centring in which the new columns have an origin and an anchor of zero."""
        return Centring(self.widen(centring.origin), self.widen(centring.anchor))

    def widen_moments(self, moments: Moments, centring: Centring) -> Moments:
        """Return the moments of the same rows. `centring` is the widened one."""
        mean: Floats = self.widen(moments.mean)
        return replace(
            centring.no_moments,
            rows=moments.rows,
            weight=moments.weight,
            mean=mean,
            cross=self.widen(moments.cross),
        )

    def widen_meat(self, meat: Meat) -> Meat:
        """Return the meat of the same rows' scores."""
        return replace(meat, products=self.widen(meat.products))

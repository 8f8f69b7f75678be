"""Least squares on every candidate column, which the noise is measured from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcbms.arrays import Floats, Ints
from dcbms.stats.block import Block, LinearPredictor, Sums
from dcbms.stats.centring import Centring
from dcbms.stats.moments import Moments
from dcbms.stats.regression import constant_columns

_ROUNDING = 1e-14  # of the largest eigenvalue of the columns' correlations


@dataclass(frozen=True)
class FullFit:
    """Its coefficients are the slopes of `columns`, and then the offset at their centre.

    A block's row is z = [all scanned columns, 1], and the same row of the model is `to_model @ z`.
    The Gram matrix of the model's rows is A. Aliased columns get the solution of least length.
    """

    scanned: Moments  # over all scanned columns
    columns: Ints  # the model's, among those
    intercept: bool

    @classmethod
    def of_rows(cls, block: Block, origin: Floats, columns: Ints, intercept: bool) -> "FullFit":
        """The fit of a block on the driver, which is relative to `origin`."""
        sums = Sums(1, block)
        sums.add(block)
        return cls(Centring(origin, np.zeros(len(origin) - 1)).moments(sums), columns, intercept)

    @cached_property
    def moments(self) -> Moments:
        return self.scanned.take(self.columns)

    @cached_property
    def to_model(self) -> Floats:
        """(columns + 1, scanned columns + 1)."""
        matrix: Floats = np.eye(self.scanned.columns + 1)[np.append(self.columns, -1)]
        matrix[:-1, -1] = -self.moments.mean[:-1] if self.intercept else self.moments.origin[:-1]
        return matrix

    @cached_property
    def whitening(self) -> Floats:
        """W (columns + 1, rank), for which W'AW is the identity. The offset's column is last."""
        live = np.flatnonzero(~constant_columns(self.moments, self.intercept))
        gram = self.moments.products(self.intercept)[np.ix_(live, live)]
        scale = np.sqrt(np.diag(gram))
        values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
        seen = values > _ROUNDING * values.max(initial=3)
        whitening = np.zeros((len(self.columns) + 1, seen.sum() + self.intercept))
        whitening[live, : seen.sum()] = vectors[:, seen] / np.sqrt(values[seen]) / scale[:, None]
        if self.intercept:
            whitening[-1, -1] = self.moments.weight**-0.5
        return whitening

    @property
    def slope_whitening(self) -> Floats:
        """The same without the offset: (columns, rank - intercept)."""
        return self.whitening[:-1, : self.rank - self.intercept]

    @cached_property
    def gram(self) -> Floats:
        """A."""
        gram = np.zeros((len(self.columns) + 1,) * 2)
        gram[:-1, :-1] = self.moments.products(self.intercept)[:-1, :-1]
        gram[-1, -1] = self.moments.weight * self.intercept
        return gram

    @property
    def rank(self) -> int:
        return int(self.whitening.shape[1])

    @property
    def df_resid(self) -> float:
        """The residual's degrees of freedom."""
        return self.moments.rows - self.rank

    @cached_property
    def slopes(self) -> Floats:
        gram, whitening = self.moments.gram(self.intercept), self.slope_whitening
        slopes = np.zeros(len(self.columns))
        for _ in range(2):  # the second step restores the digits that a close fit loses
            slopes += whitening @ (gram.residual_products(slopes)[:-1] @ whitening)
        return slopes

    @cached_property
    def residual_squares(self) -> float:
        """The residual sum of squares."""
        return max(float(self.moments.gram(self.intercept).residual_squares(self.slopes)), 0.0)

    @property
    def residual_variance(self) -> float:
        """The unbiased estimate of sigma^2."""
        return self.residual_squares / max(self.df_resid, 1)

    @property
    def coefficients(self) -> Floats:
        return np.append(self.slopes, self.moments.target_mean * self.intercept)

    @property
    def predictor(self) -> LinearPredictor:
        """The fit, as a function of a block's rows."""
        return self.predictor_of(self.coefficients)

    def predictor_of(self, coefficients: Floats) -> LinearPredictor:
        """Turn any coefficients of this model (columns + 1,) into a function of a block's rows."""
        return LinearPredictor.from_vector(coefficients @ self.to_model)

    def coefficients_of(self, predictor: LinearPredictor) -> Floats:
        """The coefficients whose predictions are nearest to those of a predictor."""
        vector = predictor.vector
        own = np.append(vector[self.columns], 0.0)
        own[-1] = (vector[-1] - own @ self.to_model[:, -1]) * self.intercept
        rest = self.to_model @ self.scanned.row_products() @ (vector - own @ self.to_model)
        return np.asarray(own + self.whitening @ (rest @ self.whitening))

    def influence(self, block: Block, directions: Floats) -> Floats:
        """How far each row's residual moves some combinations of the coefficients.

        `directions` (columns + 1, combinations) gives those. Returns (rows, combinations).
        """
        weights = self.to_model.T @ (self.whitening @ (self.whitening.T @ directions))
        return block.times(weights) * block.root_weight[:, None]

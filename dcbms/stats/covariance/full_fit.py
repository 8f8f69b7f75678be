"""Least squares on a given set of columns, and the classical tests of terms, which need no prior.

The *full* fit has every candidate column. Its residuals do not depend on a selection, so the
covariance of the errors is estimated from them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import fdtrc

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.moments import Moments
from dcbms.stats.regression import constant_columns
from dcbms.stats.space import ModelSpace
from dcbms.stats.sums import Centring, Sums
from dcbms.stats.whitening import inverse_quadratic_form, pseudo_inverse_root, whitening_matrix

_FIT_TOLERANCE = 1e-14  # of the largest eigenvalue of the columns' correlations
_TEST_TOLERANCE = 1e-9  # of a column's variance


@dataclass(frozen=True)
class FullFit:
    """A least-squares fit, whose coefficients are the slopes and then the centred intercept.

    A block's row is z = [all scanned columns, 1], and the same row of the model is `to_model @ z`.
    The Gram matrix of the model's rows is A. Aliased columns get the solution of least length.
    """

    scanned: Moments  # over all scanned columns
    columns: Ints  # the model's, among those
    intercept: bool
    tolerance: float = _FIT_TOLERANCE

    @classmethod
    def of_rows(cls, block: Block, origin: Floats, columns: Ints, intercept: bool) -> "FullFit":
        """Fit a block on the driver, which is relative to `origin`."""
        centring = Centring(origin, anchor=np.zeros(len(origin) - 1))
        return cls(centring.moments(Sums.of(block)), columns, intercept)

    def over_dispersion(self, dispersion: float) -> "FullFit":
        """Divide the weights of the rows by a dispersion, which changes no coefficient."""
        if dispersion == 1:
            return self
        lighter = replace(self.scanned.scaled(1 / dispersion), rows=self.scanned.rows)
        return replace(self, scanned=lighter)

    @cached_property
    def moments(self) -> Moments:
        """The moments of the model's own columns."""
        return self.scanned.take(self.columns)

    @cached_property
    def to_model(self) -> Floats:
        """The map from a block's row to the model's: (columns + 1, scanned columns + 1).

        It picks the model's columns, and centres them at their mean, or at zero with no intercept.
        """
        matrix = np.zeros((len(self.columns) + 1, self.scanned.columns + 1))
        matrix[np.arange(len(self.columns)), self.columns] = 1
        matrix[:, -1] = self._row_at_origin
        return matrix

    @property
    def _row_at_origin(self) -> Floats:
        moments = self.moments
        return np.append(-moments.mean[:-1] if self.intercept else moments.origin[:-1], 1.0)

    def on_blocks(self, coefficients: Floats) -> Floats:
        """Return `to_model.T @ coefficients`, for (columns + 1, any), without that product."""
        result = np.zeros((self.scanned.columns + 1, *coefficients.shape[1:]))
        result[self.columns] = coefficients[:-1]
        result[-1] = self._row_at_origin @ coefficients
        return result

    @cached_property
    def gram(self) -> Floats:
        """The Gram matrix A: (columns + 1, columns + 1)."""
        size = len(self.columns) + 1
        gram = np.zeros((size, size))
        gram[:-1, :-1] = self.moments.products(self.intercept)[:-1, :-1]
        gram[-1, -1] = self.moments.weight * self.intercept
        return gram

    @cached_property
    def whitening(self) -> Floats:
        """The W (columns + 1, rank) for which W'AW is the identity, with the intercept's last."""
        varying = np.flatnonzero(~constant_columns(self.moments, self.intercept))
        products = self.moments.products(self.intercept)[np.ix_(varying, varying)]
        of_slopes = whitening_matrix(products, self.tolerance)
        slope_rank = of_slopes.shape[1]
        whitening = np.zeros((len(self.columns) + 1, slope_rank + self.intercept))
        whitening[varying, :slope_rank] = of_slopes
        if self.intercept:
            whitening[-1, -1] = self.moments.weight**-0.5
        return whitening

    @cached_property
    def inverse(self) -> Floats:
        """The pseudo-inverse W W' of A: (columns + 1, columns + 1)."""
        return self.whitening @ self.whitening.T

    def precision_root(self, columns: Ints, tolerance: float) -> Floats:
        """Return R (columns, rank) for which R R' inverts these columns' block of A^-1."""
        key = columns.tobytes(), tolerance
        if key not in self._precision_roots:
            block = self.inverse[np.ix_(columns, columns)]
            self._precision_roots[key] = pseudo_inverse_root(block, tolerance)
        return self._precision_roots[key]

    @cached_property
    def _precision_roots(self) -> dict[tuple[bytes, float], Floats]:
        return {}

    def leverages(self, block: Block) -> Floats:
        """Return the diagonal of the hat matrix, for these rows: (rows,)."""
        return (
            block.quadratic(self.on_blocks(self.on_blocks(self.inverse).T)) * block.root_weight**2
        )

    @property
    def slope_whitening(self) -> Floats:
        """W without the intercept's row and column: (columns, rank - intercept)."""
        return self.whitening[:-1, : self.rank - self.intercept]

    @property
    def rank(self) -> int:
        """The rank of A, which counts the intercept."""
        return int(self.whitening.shape[1])

    @property
    def df_resid(self) -> float:
        """The residual degrees of freedom."""
        return self.moments.rows - self.rank

    @cached_property
    def slopes(self) -> Floats:
        """The solution W W'X'y of the normal equations: (columns,)."""
        gram, whitening = self.moments.gram(self.intercept), self.slope_whitening
        slopes = np.zeros(len(self.columns))
        for _ in range(2):  # the second step restores the digits that a close fit loses
            slopes += whitening @ (gram.residual_products(slopes)[:-1] @ whitening)
        return slopes

    @property
    def explained_squares(self) -> float:
        """The sum of squares that the slopes explain."""
        return float(self.slopes @ self.moments.gram(self.intercept).with_target)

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
        """The slopes and then the centred intercept: (columns + 1,)."""
        return np.append(self.slopes, self.moments.target_mean * self.intercept)

    @property
    def predictor(self) -> LinearPredictor:
        """The fit, as a function of a block's rows."""
        return self.predictor_of(self.coefficients)

    def predictor_of(self, coefficients: Floats) -> LinearPredictor:
        """Turn any coefficients of this model (columns + 1,) into a function of a block's rows."""
        return LinearPredictor.from_vector(self.on_blocks(coefficients))

    def coefficients_of(self, predictor: LinearPredictor) -> Floats:
        """Return the coefficients (columns + 1,) whose predictions are nearest to a predictor's.

        The model's own columns keep their slopes. What the others add is projected on the model.
        """
        copied = np.append(predictor.coef[self.columns], 0.0)
        copied[-1] = (predictor.intercept - copied @ self.to_model[:, -1]) * self.intercept
        remainder = predictor.vector - copied @ self.to_model
        right_side = self.to_model @ self.scanned.row_products() @ remainder
        return np.asarray(copied + self.whitening @ (right_side @ self.whitening))

    def influence(self, block: Block, directions: Floats) -> Floats:
        """Return how far each row's weighted residual moves some combinations of the coefficients.

        `directions` (columns + 1, combinations) gives those. The result is (rows, combinations).
        """
        solved = self.on_blocks(self.whitening @ (self.whitening.T @ directions))
        return block.times(solved) * block.root_weight[:, None]


def wald_statistics(
    moments: Moments, space: ModelSpace, selected: Bools, dispersion: float | None = None
) -> tuple[Floats, Ints]:
    """Test dropping each selected term, and adding each other one, to the selected model.

    Return the chi-square statistics and their degrees of freedom, both (terms,). A statistic is the
    change in the residual sum of squares, over the `dispersion`. If that is not given, it is the
    residual variance of the larger of the two models.
    """
    inside = np.flatnonzero(selected[space.term_of])
    fit = FullFit(moments, inside, space.intercept)
    gram, whitening = moments.gram(space.intercept), fit.slope_whitening
    slopes = np.zeros(moments.columns)
    slopes[inside] = fit.slopes
    with_residual = gram.residual_products(slopes)
    outside = np.flatnonzero(~selected[space.term_of])
    explained = whitening.T @ gram.features[np.ix_(inside, outside)]

    statistics, degrees = np.zeros(space.terms), np.zeros(space.terms, int)
    for term in np.unique(space.term_of):
        own = np.flatnonzero(space.term_of == term)
        residual_squares, df_resid = fit.residual_squares, fit.df_resid
        if selected[term]:  # b' V^-1 b, where V is the term's block of A^-1
            root = whitening[np.searchsorted(inside, own)]
            block = root @ root.T
            change, rank = inverse_quadratic_form(
                block, slopes[own], np.diag(block), _TEST_TOLERANCE
            )
        else:  # e'Z (Z'Z)^-1 Z'e, where Z is what the model leaves of the term's columns
            part = explained[:, np.searchsorted(outside, own)]
            partial = gram.features[np.ix_(own, own)] - part.T @ part
            change, rank = inverse_quadratic_form(
                partial, with_residual[own], gram.features[own, own], _TEST_TOLERANCE
            )
            residual_squares -= change
            df_resid -= rank
        if residual_squares > 0 and df_resid > 0:
            statistics[term] = np.divide(change, dispersion or residual_squares / df_resid)
            degrees[term] = rank
    return statistics, degrees


def p_values(statistics: Floats, degrees: Ints, df_resid: float) -> Floats:
    """Return the p-values of chi-square statistics as F tests on (degrees, df_resid)."""
    degrees = np.maximum(degrees, 1)
    return np.asarray(fdtrc(degrees, np.maximum(df_resid, 1), statistics / degrees))

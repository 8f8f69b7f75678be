"""The dispersion phi of a family whose likelihood is not quadratic: Var(y) = phi * V(mu) / w.

The working rows' weights v = w * information do not hold phi, so it is estimated after the scans,
and a refit can change it. A working residual e has the variance phi / v, which gives two estimates:

- Pearson's, the mean of v e^2. One row whose outcome was all but impossible can rule it.
- The intercept's design effect, sum (v e)^2 / sum v. The largest counts rule that one. It is also
  right for sampling weights, under which Pearson's is not.

So the smaller of the two is taken, and a sandwich adds whatever some coefficient needs beyond it.
Both are proportional to the weights, whose scale therefore cancels from every score and error.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.base import Family, Observations
from dcbms.stats.regression import FEWEST_ROWS

_ROUNDING = 1e-20  # of the mean working weight: a smaller dispersion is that of an exact fit


@dataclass(frozen=True)
class NominalDispersion:
    """What the kind of target and of weights says of phi, before any residual is looked at."""

    counted: bool = False
    """Whether the family counts, and the targets and weights are whole counts. Then phi is 1
    unless the rows clearly say otherwise."""

    effective_weight: float | None = None
    """For a target of zeros and ones, whose variance its mean fixes, phi is just the size of the
    weights: their mean, in which each row counts by its part in the squared residuals."""

    @classmethod
    def of(cls, family: Family, rows: Observations, eta: Floats) -> Self:
        """Look at a sample of the rows, which a rough fit predicts as `eta`."""
        weights, response = rows.prior_weights, rows.response
        whole = _is_whole(weights).all() and _is_whole(weights * response).all()
        counted = bool(whole) and not family.estimates_dispersion
        if not (family.bounded and np.isin(response, (0, 1)).all() and len(response)):
            return cls(counted)
        squares = np.maximum((response - family.link.inverse(eta)) ** 2, 1e-100)
        return cls(counted, float(np.average(weights, weights=weights * squares)))

    @property
    def least(self) -> float:
        """The value below which phi is not taken without a test. It is 0 if nothing is known."""
        return 1.0 if self.counted else self.effective_weight or 0.0

    @property
    def needs_no_residuals(self) -> bool:
        """Whether even a model with a coefficient for each row can be judged."""
        return self.counted and self.effective_weight is None

    def rough(self, family: Family, rows: Observations, eta: Floats) -> float:
        """Estimate phi from a sample of the rows, well enough to tell when IRLS has converged."""
        if self.effective_weight:
            return self.least
        mean = family.link.inverse(eta)
        score, information = family.score_and_information(rows.response, mean)
        weights = rows.prior_weights * information
        squares = weights * (score / information) ** 2
        estimate = min(squares.mean(), np.average(squares, weights=weights))
        return above_rounding(max(float(estimate), self.least), float(weights.mean()))

    def estimate(self, pearson: float, design_effect: float, *, tested: bool) -> float:
        """Combine the two estimates. Only if a test found it may phi be below its least value."""
        if self.effective_weight:
            return self.effective_weight
        if tested and design_effect < self.least:
            return min(pearson, design_effect)
        return max(min(pearson, design_effect), self.least)


class Pearson(NamedTuple):
    """Pearson's estimate of phi."""

    dispersion: float
    df_resid: float
    few_residuals: bool  # whether the full model leaves too few to measure a sandwich with

    @classmethod
    def of(cls, full: FullFit, expanded: Ints) -> Self:
        """Take it from the full fit of the working rows, or if need be from the `expanded` columns.

        Without any residuals it is 1.
        """
        few_residuals = full.df_resid < FEWEST_ROWS
        fit = FullFit(full.moments, expanded, full.intercept) if few_residuals else full
        return cls(fit.residual_variance if fit.df_resid > 0 else 1.0, fit.df_resid, few_residuals)


def above_rounding(dispersion: float, mean_working_weight: float) -> float:
    """Raise the dispersion of an exact fit to its rounding error, so that it can be a divisor."""
    return max(dispersion, _ROUNDING * mean_working_weight)


def _is_whole(values: Floats) -> Bools:
    """Allow for rounding, as in a share times its trials."""
    return np.asarray(np.abs(values - np.rint(values)) <= 1e-9 * values)

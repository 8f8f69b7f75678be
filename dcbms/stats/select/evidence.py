"""How one model is scored, and how its coefficients are shrunk, under each prior and criterion.

The model is y = alpha + X beta + N(0, sigma^2), with a flat prior on the intercept alpha. In every
case the score depends on the rows only through a (penalised) residual sum of squares and a
determinant, and beta is normal about `factor` times the (penalised) least-squares estimate.

In the formulas, N is the number of rows, n is N less one for an intercept, k is a model's rank, RSS
is its residual sum of squares, and TSS is that of the empty model. The priors that take g from the
data are in `g_priors`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from dcbms.arrays import Floats, Ints
from dcbms.stats.regression import Regression


@dataclass(frozen=True)
class Shrinkage:
    """Posterior moments for each of some models. With G the inverse of a model's Gram matrix,

    E[beta] = factor * estimate,  Var[beta] = spread * G + factor_variance * estimate estimate'.
    """

    factor: Floats
    factor_variance: Floats
    spread: Floats
    residual_variance: Floats  # E[sigma^2]


class Evidence(ABC):
    """A regression with a way to score its models.

    The methods take arrays over models: `residual` is RSS, `rank` is k, `size` is the number of
    terms, and `log_det` is the log determinant of the model's block of `gram`, less the sum of its
    columns' `log_precision`.
    """

    bayesian = True
    """Whether the score is a posterior probability. If not, the prior over models is ignored."""

    has_ridge = False
    """Whether the prior adds to the Gram matrix. Only then does the determinant count."""

    def __init__(self, regression: Regression) -> None:
        self.regression = regression
        self.gram = regression.gram
        self.prior_penalty: Floats = np.zeros(len(regression.estimable))
        """What the prior adds to RSS for each column. It is taken off for a model without it."""
        self.log_precision: Floats = np.zeros(len(regression.estimable))
        """The log prior precision of each column."""

    @abstractmethod
    def log_evidence(self, residual: Floats, rank: Ints, log_det: Floats) -> Floats:
        """Return the log marginal likelihood, up to a constant that all models share."""

    @abstractmethod
    def shrinkage(self, residual: Floats, rank: Ints) -> Shrinkage:
        """Return the posterior moments of each model's coefficients and residual variance."""

    def degrees_of_freedom(self, rank: int) -> float:
        """Return the degrees of freedom of the Student t posterior of a model of this rank."""
        return self.regression.rows

    def log_score(self, residual: Floats, rank: Ints, log_det: Floats, size: Ints) -> Floats:
        """Return the unnormalised log posterior probability: the log prior plus log evidence."""
        prior = self.regression.space.log_prior_by_size[size]
        if not self.bayesian:
            prior = np.where(np.isfinite(prior), 0.0, -np.inf)
        return prior + self.log_evidence(self.floor_residual(residual), rank, log_det)

    def leading_scores(self, residual: Floats, rank: Ints, log_det: Floats, size: Ints) -> Floats:
        """Return `log_score`, or minus infinity for a model that is negligible among these."""
        return self.log_score(residual, rank, log_det, size)

    def for_main_terms(self) -> "Evidence":
        """Return the evidence to use where a search only has to name the strongest terms."""
        return self

    def floor_residual(self, residual: Floats) -> Floats:
        """Raise residual sums of squares to their rounding error, so that they have a log."""
        return np.maximum(residual, self.regression.floor)


class GPrior(Evidence):
    """Zellner's prior: beta ~ N(0, g sigma^2 (X'X)^-1) and p(sigma^2) = 1/sigma^2.

    The evidence is proportional to (1 + g)^(-k/2) (1/g + RSS/TSS)^(-n/2), and the least-squares
    estimate is shrunk by g / (1 + g).
    """

    def __init__(self, regression: Regression, g: float | None = None) -> None:
        super().__init__(regression)
        self._g = g

    @cached_property
    def g(self) -> float:
        """The g that was given, or else N, which gives the prior the information of one row."""
        return self._g or self.regression.moments.rows

    def log_evidence(self, residual: Floats, rank: Ints, log_det: Floats) -> Floats:
        data, g = self.regression, self.g
        unexplained = np.log(1 / g + residual / data.total)
        return np.asarray(-rank * (np.log1p(g) / 2) - data.rows / 2 * unexplained)

    def shrinkage(self, residual: Floats, rank: Ints) -> Shrinkage:
        data, g = self.regression, self.g
        factor = np.full_like(residual, g / (1 + g))
        variance = (data.total / (1 + g) + factor * residual) / (data.rows - 2)
        return Shrinkage(factor, np.zeros_like(factor), factor * variance, variance)


@dataclass(frozen=True)
class ConjugatePrior:
    """The paper's prior: beta ~ N(beta0, sigma^2 diag(sigma0)) and sigma^-2 ~ Gamma(a, b)."""

    beta0: Floats  # (all columns,), on the columns' own scale
    sigma0: Floats  # (all columns,); NaN asks for the information of one row
    a: float
    b: float


class Conjugate(Evidence):
    """The evidence under a `ConjugatePrior`.

    The prior enters as one extra row for each column, which makes the fit a ridge regression. With
    that regression's RSS, and D = det(I + diag(sigma0) X'X), the evidence is

        b^a Gamma(a + n/2) / (Gamma(a) (2 pi)^(n/2) D^(1/2) (b + RSS/2)^(a + n/2)).

    On moments scaled by R, this is the paper's Pr(Y_j | X_j) without its factor R^(N/2).
    """

    has_ridge = True

    def __init__(self, regression: Regression, prior: ConjugatePrior) -> None:
        super().__init__(regression)
        self.prior = prior
        variance = prior.sigma0[regression.estimable] * regression.scale**2
        precision = 1 / np.where(np.isnan(variance), regression.moments.rows, variance)
        mean = prior.beta0[regression.estimable] * regression.scale
        self.gram = regression.gram.with_ridge(precision, mean)
        self.prior_penalty = precision * mean**2
        self.log_precision = np.log(precision)

    def log_evidence(self, residual: Floats, rank: Ints, log_det: Floats) -> Floats:
        a, b = self.prior.a, self.prior.b
        half = self.regression.rows / 2
        constant = a * np.log(b) + gammaln(a + half) - gammaln(a) - half * np.log(2 * np.pi)
        return np.asarray(constant - log_det / 2 - (a + half) * np.log(b + residual / 2))

    def shrinkage(self, residual: Floats, rank: Ints) -> Shrinkage:
        variance = (2 * self.prior.b + residual) / (self.degrees_of_freedom(0) - 2)
        return Shrinkage(np.ones_like(variance), np.zeros_like(variance), variance, variance)

    def degrees_of_freedom(self, rank: int) -> float:
        return 2 * self.prior.a + self.regression.rows


class Criterion(Evidence):
    """AIC or BIC with least squares. The score is minus half the criterion.

    The criterion is N (log(2 pi RSS / N) + 1), plus 2 (AIC) or log N (BIC) for each parameter. The
    intercept and sigma^2 count as parameters.
    """

    bayesian = False

    def __init__(self, regression: Regression, name: str) -> None:
        super().__init__(regression)
        self.name = name
        self.penalty = 2.0 if name == "aic" else float(np.log(regression.moments.rows))

    def for_main_terms(self) -> Evidence:
        """Replace AIC by the g-prior, since AIC keeps a sixth of the useless terms."""
        return GPrior(self.regression) if self.name == "aic" else self

    def log_evidence(self, residual: Floats, rank: Ints, log_det: Floats) -> Floats:
        rows = self.regression.moments.rows
        deviance = rows * (np.log(2 * np.pi * residual / rows) + 1)
        parameters = rank + self.regression.space.intercept + 1
        return np.asarray(-(deviance + self.penalty * parameters) / 2)

    def shrinkage(self, residual: Floats, rank: Ints) -> Shrinkage:
        variance = residual / (self.regression.rows - rank)
        return Shrinkage(np.ones_like(variance), np.zeros_like(variance), variance, variance)

    def degrees_of_freedom(self, rank: int) -> float:
        return self.regression.rows - rank


class LeastSquares(Criterion):
    """The maximum likelihood with no penalty, which ranks the models of one size by their RSS."""

    def __init__(self, regression: Regression) -> None:
        super().__init__(regression, "rss")
        self.penalty = 0.0

"""How one model is scored, and how its coefficients are shrunk, under each prior and criterion.

The model is y = alpha + X beta + N(0, sigma^2), with a flat prior on the intercept alpha. In every
case the score depends on the rows only through a (penalised) residual sum of squares and a
determinant, and beta is normal about `factor` times the (penalised) least-squares estimate.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from dcbms.arrays import Floats, Ints
from dcbms.stats.regression import Regression
from dcbms.stats.select import g_mixtures

_HOPELESS = 70.0  # a gap in log score that leaves a billion models under 1e-21 of the probability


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
    """A regression with a way to score its models. Arguments are arrays over models."""

    bayesian = True
    ridged = False
    """Whether the prior adds to the Gram matrix. Only then does the determinant count."""

    def __init__(self, regression: Regression) -> None:
        self.regression = regression
        self.gram = regression.gram
        self.prior_penalty: Floats = np.zeros(len(regression.estimable))
        """What the prior adds to the residual for each column, and a model without it sheds."""
        self.log_precision: Floats = np.zeros(len(regression.estimable))
        """Log prior precision of each column, which the determinant is taken relative to."""

    @abstractmethod
    def log_evidence(self, residual: Floats, columns: Ints, log_det: Floats) -> Floats:
        """Log marginal likelihood, up to a constant that all models share.

        Here and below, `columns` counts a model's independent columns: it is the rank.
        """

    @abstractmethod
    def shrinkage(self, residual: Floats, columns: Ints) -> Shrinkage:
        """The posterior moments of each model's coefficients and noise."""

    def degrees_of_freedom(self, columns: int) -> float:
        """Those of the Student t posterior of a model with this many columns."""
        return self.regression.rows

    def log_score(self, residual: Floats, columns: Ints, log_det: Floats, size: Ints) -> Floats:
        """Unnormalised log posterior probability of models with `size` terms."""
        prior = self.regression.space.log_prior_by_size[size]
        if not self.bayesian:
            prior = np.where(np.isfinite(prior), 0.0, -np.inf)
        return prior + self.log_evidence(self.floored(residual), columns, log_det)

    def leading_scores(
        self, residual: Floats, columns: Ints, log_det: Floats, size: Ints
    ) -> Floats:
        """`log_score`, but it may be minus infinity for models that are hopeless among these."""
        return self.log_score(residual, columns, log_det, size)

    def for_main_terms(self) -> "Evidence":
        """The evidence to use where a search only has to name the main terms."""
        return self

    def floored(self, residual: Floats) -> Floats:
        """Residual sums of squares, raised to their rounding error."""
        return np.maximum(residual, self.regression.floor)


class GPrior(Evidence):
    """Zellner's prior: beta ~ N(0, g sigma^2 (X'X)^-1) and p(sigma^2) = 1/sigma^2."""

    def __init__(self, regression: Regression, g: float | None = None) -> None:
        super().__init__(regression)
        self._g = g

    @cached_property
    def g(self) -> float:
        """The number of rows, unless it was given."""
        return self._g or self.regression.moments.rows

    def log_evidence(self, residual: Floats, columns: Ints, log_det: Floats) -> Floats:
        data, g = self.regression, self.g
        unexplained = np.log(1 / g + residual / data.total)
        return np.asarray(-columns * (np.log1p(g) / 2) - data.rows / 2 * unexplained)

    def shrinkage(self, residual: Floats, columns: Ints) -> Shrinkage:
        data, g = self.regression, self.g
        factor = np.full_like(residual, g / (1 + g))
        noise = (data.total / (1 + g) + factor * residual) / (data.rows - 2)
        return Shrinkage(factor, np.zeros_like(factor), factor * noise, noise)


class GMixture(Evidence):
    """Zellner's prior with a prior on g: "hyper-g" or "jzs"."""

    def __init__(self, regression: Regression, prior: str) -> None:
        super().__init__(regression)
        self._table = g_mixtures.table(prior, regression.moments.rows, regression.rows)

    def for_main_terms(self) -> Evidence:
        return GPrior(self.regression)  # it needs no integrals

    def _odds(self, residual: Floats) -> Floats:
        return np.maximum(self.regression.total / residual - 1, 1e-300)

    def _fit(self, residual: Floats) -> Floats:
        return np.asarray(-self.regression.rows / 2 * np.log(residual / self.regression.total))

    def log_evidence(self, residual: Floats, columns: Ints, log_det: Floats) -> Floats:
        return self._fit(residual) + self._table.look_up(self._odds(residual), columns, 0)

    def leading_scores(
        self, residual: Floats, columns: Ints, log_det: Floats, size: Ints
    ) -> Floats:
        """No mixture beats the best g, so few models need their integrals."""
        data, residual = self.regression, self.floored(residual)
        bound = self._fit(residual) + data.space.log_prior_by_size[size]
        bound += g_mixtures.at_best_g(self._odds(residual), columns, data.rows)

        def exact(which: Ints) -> Floats:
            return self.log_score(residual[which], columns[which], log_det[which], size[which])

        leading = np.flatnonzero(bound >= exact(np.array([bound.argmax()])) - _HOPELESS)
        scores = np.full(len(bound), -np.inf)
        scores[leading] = exact(leading)
        return scores

    def shrinkage(self, residual: Floats, columns: Ints) -> Shrinkage:
        data, odds = self.regression, self._odds(residual)
        # The moments of 1 / (1 + g).
        first, second = (np.exp(self._table.look_up(odds, columns, power)) for power in (1, 2))
        explained = np.maximum(data.total - residual, 0)
        noise = (residual + explained * first) / (data.rows - 2)
        spread = (residual * (1 - first) + explained * (first - second)) / (data.rows - 2)
        return Shrinkage(1 - first, np.maximum(second - first**2, 0), spread, noise)


@dataclass(frozen=True)
class ConjugatePrior:
    """The paper's prior: beta ~ N(beta0, sigma^2 diag(sigma0)) and sigma^-2 ~ Gamma(a, b)."""

    beta0: Floats  # (all columns,), on the columns' own scale
    sigma0: Floats  # (all columns,); NaN asks for the information of one row
    a: float
    b: float


class Conjugate(Evidence):
    """The prior enters as one extra row for each column, which makes the fit a ridge regression.

    On moments scaled by R, `log_evidence` is the paper's Pr(Y_j | X_j) without its factor R^(N/2).
    """

    ridged = True

    def __init__(self, regression: Regression, prior: ConjugatePrior) -> None:
        super().__init__(regression)
        self.prior = prior
        variance = prior.sigma0[regression.estimable] * regression.scale**2
        precision = 1 / np.where(np.isnan(variance), regression.moments.rows, variance)
        mean = prior.beta0[regression.estimable] * regression.scale
        self.gram = regression.gram.with_ridge(precision, mean)
        self.prior_penalty = precision * mean**2
        self.log_precision = np.log(precision)

    def log_evidence(self, residual: Floats, columns: Ints, log_det: Floats) -> Floats:
        a, b, half = self.prior.a, self.prior.b, self.regression.rows / 2
        constant = a * np.log(b) + gammaln(a + half) - gammaln(a) - half * np.log(2 * np.pi)
        return np.asarray(constant - log_det / 2 - (a + half) * np.log(b + residual / 2))

    def shrinkage(self, residual: Floats, columns: Ints) -> Shrinkage:
        noise = (2 * self.prior.b + residual) / (self.degrees_of_freedom(0) - 2)
        return Shrinkage(np.ones_like(noise), np.zeros_like(noise), noise, noise)

    def degrees_of_freedom(self, columns: int) -> float:
        return 2 * self.prior.a + self.regression.rows


class Criterion(Evidence):
    """AIC or BIC with least squares. The score is minus half the criterion."""

    bayesian = False

    def __init__(self, regression: Regression, name: str) -> None:
        super().__init__(regression)
        self.name = name
        self.penalty = 2.0 if name == "aic" else float(np.log(regression.moments.rows))

    def for_main_terms(self) -> Evidence:
        """AIC keeps a sixth of the useless terms."""
        return GPrior(self.regression) if self.name == "aic" else self

    def log_evidence(self, residual: Floats, columns: Ints, log_det: Floats) -> Floats:
        rows = self.regression.moments.rows
        deviance = rows * (np.log(2 * np.pi * residual / rows) + 1)
        parameters = columns + self.regression.space.intercept + 1
        return np.asarray(-(deviance + self.penalty * parameters) / 2)

    def shrinkage(self, residual: Floats, columns: Ints) -> Shrinkage:
        noise = residual / (self.regression.rows - columns)
        return Shrinkage(np.ones_like(noise), np.zeros_like(noise), noise, noise)

    def degrees_of_freedom(self, columns: int) -> float:
        return self.regression.rows - columns

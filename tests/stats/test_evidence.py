import mpmath
import numpy as np
import pytest
from scipy.special import gammaln

from dcbms.stats.moments import Moments
from dcbms.stats.regression import Regression
from dcbms.stats.select.evidence import Conjugate, ConjugatePrior
from dcbms.stats.select.g_priors import GMixture
from dcbms.stats.select.models import log_scores, posteriors
from dcbms.stats.space import ModelSpace


@pytest.mark.parametrize("power", [1, 7])
@pytest.mark.parametrize("model", [[1, 1, 1], [1, 0, 1], [0, 0, 0]])
def test_conjugate_evidence_is_the_papers_formula_with_its_n_by_n_matrix(model, power):
    rng, own = np.random.default_rng(0), np.array(model, bool)
    features = rng.normal(1, 2, (30, 3))
    target = features @ [1, 0, -2] + rng.normal(size=30)
    beta0, sigma0, a, b, total = np.array([0.5, -1, 2]), np.array([2, 0.3, 5]), 2.5, 1.5, 30 * power
    x, prior_covariance = features[:, own], np.diag(sigma0[own])
    sigma_x = np.eye(30) + power * x @ prior_covariance @ x.T
    residual = target - x @ beta0[own]
    expected = (
        total / 2 * np.log(power / (2 * np.pi))
        + a * np.log(b) + gammaln(a + total / 2) - gammaln(a)
        - np.linalg.slogdet(sigma_x)[1] / 2
        - (a + total / 2) * np.log(b + power / 2 * residual @ np.linalg.solve(sigma_x, residual))
    )  # fmt: skip
    space = ModelSpace(
        np.arange(3), np.zeros(3, bool), np.empty((0, 2), int), "uniform", intercept=False
    )
    data = Regression.of(Moments.of(features, target).scaled(power), space)
    evidence = Conjugate(data, ConjugatePrior(beta0, sigma0, a, b))
    assert log_scores(evidence, own[None])[0] + total / 2 * np.log(power) == pytest.approx(
        expected, abs=1e-9
    )
    precision = np.linalg.inv(prior_covariance)
    mu_beta = np.linalg.solve(
        precision + power * x.T @ x, precision @ beta0[own] + power * x.T @ target
    )
    np.testing.assert_allclose(posteriors(evidence, own[None])[0].mean, mu_beta)


@pytest.mark.parametrize("prior", ["hyper-g", "jzs"])
@pytest.mark.parametrize(
    ("rows", "columns", "r_squared"),
    [
        (1e9, 1, 2e-10),
        (1e9, 5, 3e-8),
        (1e9, 3, 0.5),
        (1e9, 300, 4e-7),
        (1e9, 40, 1 - 1e-9),
        (12, 7, 0.999),
        (442, 5, 0.5),
    ],
)
def test_mixtures_of_g_equal_arbitrary_precision_integrals(prior, rows, columns, r_squared):
    moments = Moments(rows, rows, np.zeros(2), np.eye(2), np.zeros(2), np.zeros(1))
    evidence = GMixture(Regression.of(moments, ModelSpace.of_columns(1)), prior)
    arguments = np.array([1 - r_squared]), np.array([columns])
    with mpmath.workdps(40):
        n, left = mpmath.mpf(rows), mpmath.mpf(1 - r_squared)

        def log_integrand(t):
            g = mpmath.exp(t)
            density = (
                (1 + g) ** -1.5 / 2
                if prior == "hyper-g"
                else mpmath.sqrt(n / 2 / mpmath.pi) * g**-1.5 * mpmath.exp(-n / 2 / g)
            )
            fit = (n - 1 - columns) / 2 * mpmath.log1p(g) - (n - 1) / 2 * mpmath.log1p(g * left)
            return fit + mpmath.log(density) + t

        mode = max(np.arange(-5, 60, 0.05), key=log_integrand)
        peak = log_integrand(mode)
        cuts = mode + np.array([-45, -15, -5, -2, -0.5, 0, 0.5, 2, 5, 15, 60])
        total = mpmath.quad(lambda t: mpmath.exp(log_integrand(t) - peak), cuts)
        shrunk = mpmath.quad(
            lambda t: mpmath.exp(log_integrand(t) - peak) / (1 + mpmath.exp(-t)), cuts
        )
        expected, factor = float(peak + mpmath.log(total)), float(shrunk / total)
    assert evidence.log_evidence(*arguments, np.zeros(1))[0] == pytest.approx(
        expected, abs=1e-7, rel=1e-15
    )
    assert evidence.shrinkage(*arguments).factor[0] == pytest.approx(factor, abs=1e-9)

"""Every family is held to its own derivatives, to scipy's densities, and to statsmodels' fits."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families import FAMILIES, Family
from dcbms.stats.families.likelihood import Likelihood
from dcbms.stats.families.links import Log


class LogGamma(Family):
    """Not one of dcbms's: it shows that nothing assumes a canonical link or a dispersion of 1."""

    name = "log-gamma"
    link = Log()

    def natural_parameter(self, eta):
        return -np.exp(-eta)

    def cumulant(self, eta):
        return eta

    def saturated(self, response):
        return -1 - np.log(response)

    def variance(self, mean):
        return mean**2

    def in_support(self, target, sizes):
        return target > 0

    def simulate(self, mean, rng):
        return rng.gamma(1 / self.dispersion, mean * self.dispersion)


# By family: scipy's distribution of a target, from its mean, size and dispersion; and the peer.
PEERS = {
    "gaussian": (lambda mean, _, phi: stats.norm(mean, np.sqrt(phi)), sm.families.Gaussian()),
    "binomial": (lambda mean, trials, _: stats.binom(trials, mean), sm.families.Binomial()),
    "poisson": (lambda mean, *_: stats.poisson(mean), sm.families.Poisson()),
    "log-gamma": (
        lambda mean, _, phi: stats.gamma(1 / phi, scale=mean * phi),
        sm.families.Gamma(sm.families.links.Log()),
    ),
}
CASES = [*FAMILIES.values(), replace(FAMILIES["gaussian"], dispersion=2.5), LogGamma(0.4)]
every_family = pytest.mark.parametrize("family", CASES, ids=repr)

ROWS, TRUTH, ORIGIN = 400, LinearPredictor(np.array([0.6, -0.4]), 0.3), 1.5


def draw(family, seed=0):
    """A weighted block from the family, with trials or exposures where it takes them."""
    rng = np.random.default_rng(seed)
    block = Block.allocate(2, ROWS)
    block.numeric[:] = rng.normal(size=(2, ROWS))
    sizes = rng.integers(1, 6, ROWS).astype(float)
    unit = replace(block, response=np.array([np.ones(ROWS), sizes]))
    unit.target[:] = 0
    mean = family.link.inverse(TRUTH.eta(block) + family.observations(unit, 0).offset)
    target = PEERS[family.name][0](mean, sizes.astype(int), family.dispersion).rvs(random_state=rng)
    block.target[:] = target
    response = family.set_response_aside(block.target, sizes, usual_size=5)
    block.target[:] -= ORIGIN
    return replace(block, weights=rng.uniform(0.5, 2, ROWS), response=response), target, sizes


def derivative(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


def working_fit(family, block, predictor):
    working = family.working_rows(block.take(np.arange(ROWS)), predictor, ORIGIN)
    return FullFit.of_rows(working, np.array([0, 0, ORIGIN]), np.arange(2), intercept=True)


def peer_fit(family, block):
    rows = family.observations(block, ORIGIN)
    features = np.column_stack([block.numeric.T, np.ones(ROWS)])
    peer = PEERS[family.name][1]
    model = sm.GLM(rows.response, features, peer, rows.offset, var_weights=rows.prior_weights)
    return model.fit(scale=float(family.dispersion), tol=1e-13)


@every_family
def test_a_family_agrees_with_its_derivatives_and_with_scipys_deviance(family):
    block, target, sizes = draw(family)
    rows = family.observations(block, ORIGIN)
    eta = TRUTH.eta(block) + rows.offset
    mean = family.link.inverse(eta)
    close = {"rtol": 1e-6, "atol": 1e-8}

    np.testing.assert_allclose([family.link(each) for each in mean], eta, **close)
    slope = derivative(family.link.inverse, eta)
    np.testing.assert_allclose(family.link.mean_slope(mean), slope, **close)
    theta_slope = derivative(family.natural_parameter, eta)
    np.testing.assert_allclose(family.natural_slope(mean), theta_slope, **close)
    np.testing.assert_allclose(derivative(family.cumulant, eta) / theta_slope, mean, **close)
    np.testing.assert_allclose(family.variance(mean), slope / theta_slope, **close)

    score = derivative(lambda at: family.log_likelihoods(rows, at), eta)
    weights = rows.prior_weights / family.dispersion
    np.testing.assert_allclose(score, weights * (rows.response - mean) * theta_slope, **close)

    # Fisher's information is the curvature of the log likelihood where y is its own mean.
    def expected_score(at):
        return derivative(lambda e: -family.unit_deviance(mean, e) / 2, at, 1e-3)

    curvature = -derivative(expected_score, eta, 1e-3)
    information = family.information(mean, family.natural_slope(mean))
    np.testing.assert_allclose(information, curvature, rtol=1e-4)

    def log_density(at_mean):
        law = PEERS[family.name][0](at_mean, sizes.astype(int), family.dispersion)
        return law.logpdf(target) if hasattr(law, "logpdf") else law.logpmf(target)

    lacking = block.weights * (log_density(mean) - log_density(rows.response))
    np.testing.assert_allclose(family.log_likelihoods(rows, eta), lacking, rtol=1e-9, atol=1e-9)
    assert family.deviance(rows, eta) == pytest.approx(-2 * family.dispersion * lacking.sum())
    general = Family.unit_deviance(family, rows.response, eta)
    np.testing.assert_allclose(family.unit_deviance(rows.response, eta), general, atol=1e-9)


@every_family
def test_irls_on_the_working_rows_reaches_statsmodels_fit(family):
    block = draw(family)[0]
    predictor = LinearPredictor(np.zeros(2), 0.0)
    for _ in range(30):
        fit = working_fit(family, block, predictor)
        predictor = fit.predictor
    peer = peer_fit(family, block)
    np.testing.assert_allclose(predictor.vector, peer.params, atol=1e-7)
    # A dispersion that the fit estimates is not in the working weights.
    scale = family.dispersion if family.estimates_dispersion else 1
    covariance = np.linalg.inv(fit.gram)[:2, :2] * scale
    np.testing.assert_allclose(covariance, peer.cov_params()[:2, :2], rtol=1e-6)


@pytest.mark.parametrize("family", [each for each in CASES if not each.quadratic], ids=repr)
@pytest.mark.parametrize(("sampled", "tolerance"), [(ROWS, 1e-6), (ROWS // 2, 0.25)])
def test_the_likelihood_of_a_scan_far_from_the_mode_finds_it(family, sampled, tolerance):
    """With all rows it is exact. With half of them, it goes most of the way."""
    block = draw(family)[0]
    start = LinearPredictor(np.array([0.3, -0.1]), 0.1)
    fit = working_fit(family, block, start)
    likelihood = Likelihood.of(family, fit, start, block.take(np.arange(sampled)), fit)
    mode = likelihood.maximise(np.arange(2))
    found = fit.predictor_of(mode.coefficients)
    peer = peer_fit(family, block).params
    assert np.linalg.norm(found.vector - peer) < tolerance * np.linalg.norm(start.vector - peer)

    rows = family.observations(block, ORIGIN)
    at_mode, at_start = (
        family.log_likelihoods(rows, each.eta(block) + rows.offset).sum() for each in (found, start)
    )
    assert mode.log_likelihood == pytest.approx(at_mode - at_start, rel=tolerance)


@every_family
def test_simulated_targets_have_the_familys_support_mean_and_variance(family):
    mean = family.link.inverse(np.full(200_000, 0.4))
    target = family.simulate(mean, np.random.default_rng(0))
    assert family.in_support(target, np.ones(len(target))).all()
    assert target.mean() == pytest.approx(mean[0], abs=0.015)
    assert target.var() == pytest.approx(family.dispersion * family.variance(mean)[0], rel=0.02)

"""Every family is held to its own derivatives, to scipy's densities, and to statsmodels' fits."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from glms import LOG
from scipy import stats

from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families import FAMILIES, Family
from dcbms.stats.families.likelihood import Likelihood

# By family: scipy's distribution of a target with this mean and size, if it has one; and the peer.
PEERS = {
    "gaussian": lambda _: (lambda mean, _: stats.norm(mean), sm.families.Gaussian()),
    "binomial": lambda _: (lambda mean, n: stats.binom(n, mean), sm.families.Binomial()),
    "poisson": lambda _: (lambda mean, _: stats.poisson(mean), sm.families.Poisson()),
    "gamma": lambda _: (lambda mean, _: stats.expon(scale=mean), sm.families.Gamma(LOG)),
    "tweedie": lambda family: (None, sm.families.Tweedie(LOG, family.power)),
    "negative-binomial": lambda family: (
        lambda mean, _: stats.nbinom(1 / family.alpha, 1 / (1 + family.alpha * mean)),
        sm.families.NegativeBinomial(alpha=family.alpha),
    ),
}
CASES = [
    *FAMILIES.values(),
    *(replace(FAMILIES["tweedie"], power=power) for power in (1, 1.1, 1.9, 2)),
    replace(FAMILIES["negative-binomial"], alpha=4.0),
]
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
    law, _ = PEERS[family.name](family)
    target = (
        law(mean, sizes.astype(int)).rvs(random_state=rng) if law else family.simulate(mean, rng)
    )
    block.target[:] = target
    block = family.set_response_aside(block, sizes, usual_exposure=5)
    block.target[:] -= ORIGIN
    return replace(block, weights=rng.uniform(0.5, 2, ROWS)), target, sizes


def derivative(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


def working_fit(family, block, predictor):
    working = family.working_rows(block.take(np.arange(ROWS)), predictor, ORIGIN)
    return FullFit.of_rows(working, np.array([0, 0, ORIGIN]), np.arange(2), intercept=True)


def peer_fit(family, block):
    rows = family.observations(block, ORIGIN)
    features = np.column_stack([block.numeric.T, np.ones(ROWS)])
    _, peer = PEERS[family.name](family)
    model = sm.GLM(rows.response, features, peer, rows.offset, var_weights=rows.prior_weights)
    return model.fit(scale=1.0, tol=1e-13)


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
    unit_score, information = family.score_and_information(rows.response, mean)
    np.testing.assert_allclose(score, rows.prior_weights * unit_score, **close)

    def score_at(at):
        return family.score_and_information(rows.response, family.link.inverse(at))[0]

    observed = family.observed_information(rows.response, mean)
    np.testing.assert_allclose(observed, -derivative(score_at, eta), **close)
    first, second = family.variance_derivatives(mean)
    np.testing.assert_allclose(first, derivative(family.variance, mean), **close)
    bend = derivative(lambda at: family.variance_derivatives(at)[0], mean)
    np.testing.assert_allclose(second, bend, **close)

    # Fisher's information is the curvature of the log likelihood where y is its own mean.
    def expected_score(at):
        return derivative(lambda e: -family.unit_deviance(mean, e) / 2, at, 1e-3)

    curvature = -derivative(expected_score, eta, 1e-3)
    np.testing.assert_allclose(information, curvature, rtol=1e-4)

    law, peer = PEERS[family.name](family)
    deviance = peer.deviance(rows.response, mean, rows.prior_weights)
    assert family.deviance(rows, eta) == pytest.approx(deviance)
    general = Family.unit_deviance(family, rows.response, eta)
    np.testing.assert_allclose(family.unit_deviance(rows.response, eta), general, atol=1e-9)
    if law is None:
        return

    def log_density(at_mean):
        own = law(at_mean, sizes.astype(int))
        return own.logpdf(target) if hasattr(own, "logpdf") else own.logpmf(target)

    lacking = block.weights * (log_density(mean) - log_density(rows.response))
    np.testing.assert_allclose(family.log_likelihoods(rows, eta), lacking, rtol=1e-9, atol=1e-9)
    unweighted = family.observations(replace(block, weights=None), ORIGIN)
    kurtosis = law(mean, sizes.astype(int)).stats("k")
    np.testing.assert_allclose(family.excess_kurtosis(unweighted, mean), kurtosis, atol=1e-9)


@every_family
def test_irls_on_the_working_rows_reaches_statsmodels_fit(family):
    block = draw(family)[0]
    predictor = LinearPredictor(np.zeros(2), 0.0)
    for _ in range(30):
        fit = working_fit(family, block, predictor)
        predictor = fit.predictor
    peer = peer_fit(family, block)
    np.testing.assert_allclose(predictor.vector, peer.params, atol=1e-7)
    covariance = np.linalg.inv(fit.gram)[:2, :2]
    np.testing.assert_allclose(covariance, peer.cov_params()[:2, :2], rtol=1e-6)


@pytest.mark.parametrize("family", [each for each in CASES if not each.quadratic], ids=repr)
@pytest.mark.parametrize(("sampled", "tolerance"), [(ROWS, 1e-6), (ROWS // 2, 0.25)])
def test_the_likelihood_of_a_scan_far_from_the_mode_finds_it(family, sampled, tolerance):
    """With all rows it is exact. With half of them, it goes most of the way."""
    block = draw(family)[0]
    start = LinearPredictor(np.array([0.3, -0.1]), 0.1)
    fit = working_fit(family, block, start)
    likelihood = Likelihood.of(family, fit, start, block.take(np.arange(sampled)), fit, 0.4)
    mode = likelihood.maximise(np.arange(2))
    found = fit.predictor_of(mode.coefficients)
    peer = peer_fit(family, block).params
    assert np.linalg.norm(found.vector - peer) < tolerance * np.linalg.norm(start.vector - peer)

    rows = family.observations(block, ORIGIN)
    at_mode, at_start = (
        family.log_likelihoods(rows, each.eta(block) + rows.offset).sum() for each in (found, start)
    )
    assert mode.log_likelihood == pytest.approx((at_mode - at_start) / 0.4, rel=tolerance)


@every_family
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_intercept_alone_is_statsmodels_in_any_unit(family, unit):
    rows = family.observations(draw(family)[0], ORIGIN)
    rows = replace(rows, offset=rows.offset + np.linspace(-1, 2, ROWS))
    _, peer = PEERS[family.name](family)
    model = sm.GLM(rows.response, np.ones(ROWS), peer, rows.offset, var_weights=rows.prior_weights)
    [expected] = model.fit(tol=1e-13).params
    found = family.null_intercept(replace(rows, prior_weights=rows.prior_weights * unit))
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("family", [each for each in CASES if not each.quadratic], ids=repr)
def test_the_deviance_keeps_rising_where_the_mean_would_overflow(family):
    response = np.full(4, 0.5)
    for sign in -1, 1:
        deviance = family.unit_deviance(response, sign * np.array([10, 300, 1e4, 1e100]))
        assert np.isfinite(deviance).all()
        assert (np.diff(deviance) > 0).all()


@every_family
def test_simulated_targets_have_the_familys_support_mean_and_variance(family):
    mean = family.link.inverse(np.full(200_000, 0.4))
    target = family.simulate(mean, np.random.default_rng(0))
    assert family.in_support(target, np.ones(len(target))).all()
    assert target.mean() == pytest.approx(mean[0], abs=0.015)
    assert target.var() == pytest.approx(family.variance(mean)[0], rel=0.02)

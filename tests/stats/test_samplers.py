import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from dcbms import progress
from dcbms.stats.moments import Moments
from dcbms.stats.regression import Regression
from dcbms.stats.select.chains import SamplerOptions, diagnose
from dcbms.stats.select.enumeration import enumerate_models
from dcbms.stats.select.evidence import Criterion, GPrior
from dcbms.stats.select.g_priors import GMixture
from dcbms.stats.select.sampler import sample_models
from dcbms.stats.select.spike_slab import SlabPrior, sample_spike_slab, slab_posteriors
from dcbms.stats.select.stepwise import stepwise_search
from dcbms.stats.space import ModelSpace


def correlated(seed, rows, correlation):
    rng = np.random.default_rng(seed)
    covariance = correlation ** np.abs(np.subtract.outer(range(18), range(18)))
    features = rng.multivariate_normal(np.zeros(18), covariance, rows)
    target = features[:, [2, 3, 9, 15]] @ [0.5, -0.3, 0.3, 0.15] + rng.normal(size=rows)
    return Regression.of(Moments.of(features, target), ModelSpace.of_columns(18))


@pytest.mark.parametrize(
    ("evidence", "rows", "correlation"),
    [
        pytest.param(GPrior, 300, 0.9, marks=pytest.mark.slow),
        (GPrior, 3000, 0.995),
        pytest.param(lambda data: Criterion(data, "bic"), 500, 0.8, marks=pytest.mark.slow),
        pytest.param(lambda data: GMixture(data, "jzs"), 2000, 0.9, marks=pytest.mark.slow),
    ],
)
def test_the_model_sampler_agrees_with_enumeration_on_18_correlated_terms(
    evidence, rows, correlation
):
    evidence = evidence(correlated(0, rows, correlation))
    exact = enumerate_models(evidence)
    found = sample_models(evidence, SamplerOptions(), np.random.default_rng(0))
    assert np.abs(found.inclusion - exact.inclusion).max() < 0.02
    assert (found.models[0] == exact.models[0]).all()
    assert found.probability[0] == pytest.approx(exact.probability[0], abs=0.02)
    assert found.convergence.converged


def test_the_model_sampler_crosses_between_twins():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(100_000, 12))
    features[:, 7] = features[:, 1] + 1e-4 * rng.normal(size=100_000)
    data = Regression.of(
        Moments.of(features, features[:, 1] + rng.normal(size=100_000)), ModelSpace.of_columns(12)
    )
    found = sample_models(GPrior(data), SamplerOptions(draws=1000), rng)
    np.testing.assert_allclose(found.inclusion, enumerate_models(GPrior(data)).inclusion, atol=0.02)
    assert 0.3 < found.inclusion[7] < 0.7


def test_no_chain_ever_holds_two_copies():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(600, 3))
    target = features @ [3, -2, 0] + rng.normal(size=600)
    moments = Moments.of(np.tile(features[:, :2], 3) * [1, 1, 2, -1, 4, 0.5], target)
    evidence = GPrior(Regression.of(moments, ModelSpace.of_columns(6)))
    found = sample_models(evidence, SamplerOptions(16, 10, 150), rng)
    np.testing.assert_allclose(found.inclusion, 1 / 3, atol=1e-9)


@pytest.mark.slow
def test_the_model_sampler_crosses_between_the_baselines_of_a_full_set_of_dummies():
    """Three groups of four levels differ, and any one group can be the baseline."""
    rng = np.random.default_rng(0)
    level = np.arange(1200) % 12
    target = level // 4 * 0.45 + rng.normal(size=1200)
    moments = Moments.of(np.column_stack([np.eye(12)[level], rng.normal(size=(1200, 5))]), target)
    evidence = GPrior(Regression.of(moments, ModelSpace.of_columns(17)))
    found = sample_models(evidence, SamplerOptions(), rng)
    np.testing.assert_allclose(found.inclusion, enumerate_models(evidence).inclusion, atol=0.02)


def test_a_sampler_shows_its_progress_and_names_the_setting_that_shortens_it(caplog):
    shares, evidence = [], GPrior(correlated(0, 300, 0.5))
    token = progress.listener.set(shares.append)
    with caplog.at_level("INFO", "dcbms"):
        sample_models(evidence, SamplerOptions(2, 0, 20, quiet=True), np.random.default_rng(0))
        assert not shares + caplog.messages
        found = sample_models(evidence, SamplerOptions(2, 0, 20), np.random.default_rng(0))
    progress.listener.reset(token)
    assert len(shares) > 1
    assert shares == sorted(set(shares))
    assert 0 <= shares[0] < 0.5 < shares[-1] <= 1
    assert "`draws`" in caplog.messages[-1]
    assert (found.convergence.chains, found.convergence.draws) == (2, 20)


def test_diagnostics_tell_stuck_chains_from_mixed_ones():
    mixed = np.random.default_rng(0).random((4, 1000, 1))
    assert diagnose(mixed).converged
    assert diagnose(mixed).error[0] == pytest.approx((1 / 12 / 4000) ** 0.5, rel=0.4)
    assert not diagnose(mixed / 2 + np.array([0, 0, 0, 0.5])[:, None, None]).converged
    assert not diagnose(mixed / 4 + np.linspace(0, 0.75, 1000)[:, None]).converged  # a shared drift


@pytest.mark.parametrize(("term_of", "power"), [([0, 1], 1), ([0, 1], 3), ([0, 0], 1)])
def test_spike_and_slab_equals_exact_integration(term_of, power):
    """beta and w are integrated in closed form, and sigma^2 and both tau^2 by quadrature.

    The prior on sigma^2 pulls it far from 1, so that a wrong power of it would show.
    """
    rng = np.random.default_rng(1)
    features = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 12)
    target = features @ [0.9, 0.3] + rng.normal(size=12)
    prior = SlabPrior(a=6, b=30, a_tau=3, b_tau=20, nu0=0.02)
    terms, rows = max(term_of) + 1, 12 * power

    tall, tall_target = np.tile(features, (power, 1)), np.tile(target, power)
    unit = np.linalg.lstsq(tall, tall_target, rcond=None)[1][0] / (rows - 2)
    scale = np.sqrt((tall**2).mean(axis=0))
    x, y = tall / scale, tall_target * np.sqrt(rows / unit)
    nodes = (np.arange(40) + 0.5) / 40
    tau2 = stats.invgamma.ppf(nodes, prior.a_tau, scale=prior.b_tau)
    sigma2_grid = np.geomspace(0.3, 30, 60)
    sigma2, *slabs = (grid.ravel() for grid in np.meshgrid(sigma2_grid, tau2, tau2))
    log_prior = stats.invgamma.logpdf(sigma2, prior.a, scale=prior.b) + np.log(sigma2)
    models = np.array(list(itertools.product([False, True], repeat=terms)))
    evidence, means, variances = [], [], []
    for model in models:
        delta = np.column_stack(slabs) * np.where(model[term_of], 1, prior.nu0)
        precision = x.T @ x / (rows * sigma2)[:, None, None] + np.eye(2) / delta[:, None]
        side = np.outer(1 / (rows * sigma2), x.T @ y)
        mean = np.linalg.solve(precision, side[..., None])[..., 0]
        logs = log_prior - 0.5 * (
            rows * np.log(sigma2) + np.log(delta).sum(axis=1) + np.linalg.slogdet(precision)[1]
            + y @ y / (rows * sigma2) - (side * mean).sum(axis=1)
        )  # fmt: skip
        evidence.append(logsumexp(logs) + np.log(1 if model.sum() in (0, terms) else 0.5))
        means.append(softmax(logs) @ mean * np.sqrt(unit / rows) / scale)
        variances.append(softmax(logs) @ sigma2 * unit)

    space = ModelSpace(
        np.array(term_of), np.zeros(terms, bool), np.empty((0, 2), int), intercept=False
    )
    data = Regression.of(Moments.of(features, target).scaled(power), space)
    found = sample_spike_slab(data, prior, SamplerOptions(8, 100, 1500), rng)
    np.testing.assert_allclose(found.inclusion, softmax(evidence) @ models, atol=0.012)
    parts = slab_posteriors(data, prior, models, rng, 3000)
    np.testing.assert_allclose([part.mean for part in parts], means, atol=0.012)
    np.testing.assert_allclose([part.residual_variance for part in parts], variances, rtol=0.02)


@pytest.mark.parametrize("shared", [0.0, 0.9])
def test_a_stepwise_search_among_many_true_terms_ends_at_the_planted_model(shared):
    """Where features share a factor, each looks helpful alone, and most must still stay out."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(20_000, 100)) + 3 * shared * rng.normal(size=(20_000, 1))
    planted = np.arange(100) % 4 == 0
    target = features @ planted + rng.normal(size=20_000)
    data = Regression.of(Moments.of(features, target), ModelSpace.of_columns(100))
    assert (stepwise_search(GPrior(data)).models[0] == planted).all()

import itertools
from dataclasses import replace

import numpy as np
import pytest
from helpers import direct_bma
from scipy.special import softmax

from dcbms.stats.moments import Moments
from dcbms.stats.posterior import averaged
from dcbms.stats.regression import Regression
from dcbms.stats.select.enumeration import enumerate_models
from dcbms.stats.select.evidence import Conjugate, ConjugatePrior, Criterion, GMixture, GPrior
from dcbms.stats.select.models import log_scores, posteriors
from dcbms.stats.select.sweep import SweptModel
from dcbms.stats.space import ModelSpace

EVIDENCE = {
    "g": GPrior,
    "jzs": lambda data: GMixture(data, "jzs"),
    "aic": lambda data: Criterion(data, "aic"),
    "conjugate": lambda data: Conjugate(
        data, ConjugatePrior(np.linspace(-1, 1, len(data.live)), np.full(len(data.live), 0.7), 2, 3)
    ),
}


def problem(seed, anchored=False):
    """Six correlated terms of random widths, with weak effects."""
    rng = np.random.default_rng(seed)
    shared, widths = rng.normal(size=(60, 1)), rng.integers(1, 4, 6)
    groups = [shared + rng.normal(size=(60, width)) for width in widths]
    features = np.hstack(groups)
    target = features @ rng.normal(0, 0.2, widths.sum()) + rng.normal(size=60)
    anchor = rng.normal(size=widths.sum()) * anchored
    moments = replace(Moments.of(features, target - features @ anchor), anchor=anchor)
    space = ModelSpace(np.repeat(range(6), widths), np.zeros(6, bool), np.empty((0, 2), int))
    return groups, target, moments, space


@pytest.mark.parametrize("anchored", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_equals_one_least_squares_fit_at_a_time(seed, anchored):
    groups, target, moments, space = problem(seed, anchored)
    space = replace(space, heredity=np.array([[2, 0], [2, 5]]), max_terms=4)
    found = enumerate_models(GPrior(Regression.of(moments, space)), average=True)
    inclusion, mean, covariance = direct_bma(
        groups, target, lambda m: sum(m) <= 4 and (not m[2] or (m[0] and m[5]))
    )
    np.testing.assert_allclose(found.inclusion, inclusion, atol=1e-11)
    np.testing.assert_allclose(found.average.mean, mean, atol=1e-11)
    np.testing.assert_allclose(found.average.covariance, covariance, atol=1e-11)
    assert space.allows(found.models).all()
    assert found.omitted <= 1e-9


@pytest.mark.parametrize("anchored", [False, True])
@pytest.mark.parametrize("name", EVIDENCE)
def test_the_tree_the_sweep_and_direct_solves_agree(name, anchored):
    _, _, moments, space = problem(7, anchored)
    space = replace(space, always=np.arange(6) == 3)
    evidence = EVIDENCE[name](Regression.of(moments, space))
    models = np.array([m for m in itertools.product([False, True], repeat=6) if m[3]])
    scores = log_scores(evidence, models)
    found, direct = (
        enumerate_models(evidence, average=True),
        averaged(posteriors(evidence, models), softmax(scores)),
    )
    np.testing.assert_allclose(found.inclusion, softmax(scores) @ models, atol=1e-10)
    np.testing.assert_allclose(found.average.covariance, direct.covariance, atol=1e-10)

    rng, state = np.random.default_rng(0), SweptModel(evidence, space.always)
    for _ in range(40):
        move = rng.choice([0, 1, 2, 4, 5], rng.integers(1, 3), replace=False)
        promised = state.score + state.gains(move[None])[0]
        state.flip(move)
        assert [promised, state.score] == pytest.approx(
            [log_scores(evidence, state.model[None])[0]] * 2
        )


@pytest.mark.parametrize("prior", ["uniform", "beta-binomial", 2.5])
def test_prior_inclusion_equals_counting_the_models(prior):
    links = np.array([[4, 0], [4, 1], [5, 1], [5, 2]])
    space = ModelSpace(np.arange(7), np.arange(7) == 2, links, prior, 5)
    models = np.array(list(itertools.product([False, True], repeat=7)))
    models = models[space.allows(models)]
    free = models.sum(axis=1) - 1
    binomial = np.array([1, 6, 15, 20, 15])[free]
    weight = {
        "uniform": np.ones(len(free)),
        "beta-binomial": 1 / binomial,
        2.5: 0.25**free * 0.75 ** (6 - free),
    }[prior]
    np.testing.assert_allclose(space.prior_inclusion(), weight @ models / weight.sum())

import itertools
from dataclasses import replace

import numpy as np
import pytest
from helpers import direct_bma
from scipy.special import softmax
from searches import EVIDENCE, assert_chain_states_keep_their_scores

from dcbms.limits import LIMITS
from dcbms.stats.moments import Moments
from dcbms.stats.posterior import average_coefficients
from dcbms.stats.regression import Regression
from dcbms.stats.select.certain_terms import certain_terms
from dcbms.stats.select.chains import SamplerOptions
from dcbms.stats.select.enumeration import enumerate_models
from dcbms.stats.select.evidence import GPrior
from dcbms.stats.select.models import log_scores, posteriors
from dcbms.stats.select.sampler import sample_models
from dcbms.stats.space import ModelSpace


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


def tangled():
    """Ten terms with every kind of aliasing, and a target that leaves all of them in doubt."""
    rng = np.random.default_rng(3)
    state, missing = rng.integers(4, size=90), rng.random(90) < 0.3
    a, b, c, d = rng.normal(size=(4, 90))
    dummies = np.eye(4)[state]
    groups = [
        np.column_stack([a * ~missing, missing]),  # two variables that are missing together
        np.column_stack([b * ~missing, missing]),
        missing[:, None] * 1.0,
        dummies[:, 1:],
        dummies @ [[0], [0], [1], [1]],  # a region, and a trait of the states
        dummies @ [[0.3], [2], [-1], [0.7]],
        c[:, None],
        d[:, None],
        (c + d)[:, None],
        (c * d)[:, None],
    ]
    signal = 0.4 * (a + b) * ~missing + 0.5 * missing + 0.3 * (c + d + c * d + state)
    target = signal + rng.normal(size=90)
    term_of = np.repeat(range(10), [group.shape[1] for group in groups])
    space = ModelSpace(term_of, np.zeros(10, bool), np.array([[9, 6], [9, 7]]))
    return groups, target, Moments.of(np.hstack(groups), target), space


@pytest.mark.parametrize("forced", [[], [5], [6, 7, 8]], ids=str)
def test_aliased_models_are_scored_by_rank_unless_a_term_adds_nothing(forced):
    groups, target, moments, space = tangled()
    space = replace(space, always=np.isin(range(10), forced), prior="uniform")
    features, target = np.hstack(groups) - np.hstack(groups).mean(axis=0), target - target.mean()
    scale = np.linalg.norm(features, axis=0)
    models = np.array(list(itertools.product([False, True], repeat=10)))
    models, fits, scores = models[space.allows(models)], {}, []
    for model in models:
        columns = features / scale * model[space.term_of]
        estimate, _, rank, _ = np.linalg.lstsq(columns, target, rcond=1e-9)
        fits[tuple(model)] = rank, estimate / scale * 90 / 91
    for model in models:
        rank, mean = fits[tuple(model)]
        lesser = [tuple(model & (np.arange(10) != term)) for term in np.flatnonzero(model)]
        redundant = any(fits[other][0] == rank for other in lesser if other in fits)
        score = -rank / 2 * np.log(91) - 89 / 2 * np.log(target @ (target - features @ mean))
        scores.append(-np.inf if redundant else score)
    probability, evidence = softmax(scores), GPrior(Regression.of(moments, space))
    np.testing.assert_allclose(softmax(log_scores(evidence, models)), probability, atol=1e-11)
    found = enumerate_models(evidence)
    np.testing.assert_allclose(found.inclusion, probability @ models, atol=1e-11)
    assert probability @ models[:, :2].all(axis=1) > 0.2
    mean = average_coefficients(posteriors(evidence, found.models), found.probability).slopes(
        len(scale)
    )
    expected = probability @ [mean for _, mean in fits.values()]
    np.testing.assert_allclose(features @ mean, features @ expected, atol=1e-7)
    if not forced:
        np.testing.assert_allclose(mean, expected, atol=1e-7)


@pytest.mark.parametrize("name", EVIDENCE)
def test_all_searches_agree_on_aliased_terms(name):
    _, _, moments, space = tangled()
    evidence = EVIDENCE[name](Regression.of(moments, space))
    models = np.array(list(itertools.product([False, True], repeat=10)))
    models = models[space.allows(models)]
    inclusion = softmax(log_scores(evidence, models)) @ models
    np.testing.assert_allclose(enumerate_models(evidence).inclusion, inclusion, atol=1e-10)
    assert_chain_states_keep_their_scores(evidence)


@pytest.mark.slow
def test_the_sampler_agrees_with_enumeration_on_aliased_terms():
    evidence = GPrior(Regression.of(*tangled()[2:]))
    found = sample_models(evidence, SamplerOptions(warmup=20, draws=2000), np.random.default_rng(0))
    np.testing.assert_allclose(found.inclusion, enumerate_models(evidence).inclusion, atol=0.03)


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
    found = enumerate_models(evidence, average=True)
    direct = average_coefficients(posteriors(evidence, models), softmax(scores))
    np.testing.assert_allclose(found.inclusion, softmax(scores) @ models, atol=1e-10)
    np.testing.assert_allclose(found.average.covariance, direct.covariance, atol=1e-10)

    assert_chain_states_keep_their_scores(evidence)


@pytest.mark.parametrize("prior", ["uniform", "beta-binomial", 2.5])
def test_prior_inclusion_equals_counting_the_models(prior, monkeypatch):
    links = np.array([[4, 0], [4, 1], [5, 1], [5, 2], [3, 4], [3, 0], [3, 1]])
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
    monkeypatch.setattr(LIMITS, "enumerated_parents", 0)
    np.testing.assert_allclose(space.prior_inclusion(), weight @ models / weight.sum(), atol=0.02)


def test_a_parent_may_have_parents():
    groups, target, moments, space = problem(2)
    space = replace(space, heredity=np.array([[3, 5], [1, 3], [1, 5], [0, 1], [0, 3], [0, 5]]))
    evidence = GPrior(Regression.of(moments, space))
    inclusion, _, _ = direct_bma(groups, target, lambda m: m[0] <= m[1] <= m[3] <= m[5])
    np.testing.assert_allclose(enumerate_models(evidence).inclusion, inclusion, atol=1e-11)
    narrow = replace(space, term_of=np.arange(6))
    assert_chain_states_keep_their_scores(GPrior(Regression.of(moments.take(np.arange(6)), narrow)))


@pytest.mark.parametrize("kind", EVIDENCE)
@pytest.mark.parametrize("seed", range(6))
def test_terms_are_certain_only_where_every_model_says_so(seed, kind):
    """Three strong terms, one an interaction, beside near twins and weak terms, or strong ones."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(2000, 11))
    effects, certain = np.ones(11), list(range(9))
    if seed > 1:
        features[:, 5] = features[:, 4] + 0.01 * features[:, 5]
        effects, certain = [1, 0.5, -1, 1, 2, 0, 0, 0.07, 0.2, 0, 1], [0, 1, 7, 8]
    target = features @ effects + rng.normal(size=2000)
    anchor = rng.normal(size=11) * (seed % 2)
    moments = replace(Moments.of(features, target - features @ anchor), anchor=anchor)
    term_of = np.array([0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8])
    prior = ["beta-binomial", "uniform", 2.5][seed % 3]
    space = ModelSpace(term_of, np.zeros(9, bool), np.array([[8, 1], [8, 7]]), prior)
    evidence = EVIDENCE[kind](Regression.of(moments, space))
    assert np.flatnonzero(certain_terms(evidence)).tolist() == (
        [] if evidence.has_ridge else certain
    )

    models = np.array(list(itertools.product([False, True], repeat=9)))
    models = models[space.allows(models)]
    probability = softmax(log_scores(evidence, models))
    found = enumerate_models(evidence, average=True)
    np.testing.assert_allclose(found.inclusion, probability @ models, atol=1e-7)
    direct = average_coefficients(posteriors(evidence, models), probability)
    np.testing.assert_allclose(found.average.mean, direct.mean, atol=1e-6)
    np.testing.assert_allclose(found.average.covariance, direct.covariance, atol=1e-6)

    capped = EVIDENCE[kind](Regression.of(moments, replace(space, max_terms=2)))
    assert not certain_terms(capped).any()

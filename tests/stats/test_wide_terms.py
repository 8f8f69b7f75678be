"""Searches among categoricals of many levels, whose columns are held outside the matrices."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from searches import EVIDENCE, assert_chain_states_keep_their_scores

import dcbms
from dcbms.stats.moments import Moments
from dcbms.stats.regression import Regression
from dcbms.stats.select import sampler
from dcbms.stats.select.chain_states import ONLY_CHAIN, ChainStates
from dcbms.stats.select.chains import SamplerOptions
from dcbms.stats.select.enumeration import enumerate_models
from dcbms.stats.select.evidence import GPrior
from dcbms.stats.select.models import least_squares, log_scores, solve_models
from dcbms.stats.space import ModelSpace
from dcbms.workflow.fit import inference

ROWS = 1500
CITY, STATE, SHOP, TWIN_SHOP, USELESS, X, SLOPES = 0, 1, 3, 4, 5, 6, 9


def dummies(codes):
    return np.eye(codes.max() + 1)[codes][:, 1:]


def shops(noise=1.0):
    """Cities lie in states and have a trait. Two codings of the shops differ in a few rows."""
    rng = np.random.default_rng(0)
    city, shop, useless = (rng.integers(levels, size=ROWS) for levels in (24, 20, 40))
    twin_shop = np.where(np.arange(ROWS) < 3, (shop + 1) % 20, shop)
    trait, (x, z) = rng.normal(size=24)[city], rng.normal(size=(2, ROWS))
    state = dummies(city // 6)
    groups = [dummies(city), state, trait, dummies(shop), dummies(twin_shop), dummies(useless)]
    groups += [x, x + 0.05 * rng.normal(size=ROWS), z, state * x[:, None]]
    groups = [group.reshape(ROWS, -1) for group in groups]
    target = 0.5 * (city // 6) + 0.3 * trait + 0.31 * rng.normal(size=24)[city]
    target += 0.6 * rng.normal(size=20)[shop] + x * (0.3 + 0.13 * (city // 6)) + 0.06 * z
    term_of = np.repeat(range(len(groups)), [group.shape[1] for group in groups])
    heredity = np.array([[SLOPES, STATE], [SLOPES, X]])
    space = ModelSpace(term_of, np.zeros(len(groups), bool), heredity)
    return np.hstack(groups), target + noise * rng.normal(size=ROWS), space


def regression(features, target, space, anchor=None):
    anchor = np.zeros(features.shape[1]) if anchor is None else anchor
    moments = replace(Moments.of(features, target - features @ anchor), anchor=anchor)
    return Regression.of(moments, space)


@pytest.mark.parametrize("anchored", [False, True])
@pytest.mark.parametrize("name", EVIDENCE)
def test_moves_of_held_terms_gain_what_direct_solves_say(name, anchored):
    features, target, space = shops()
    anchor = np.random.default_rng(1).normal(size=features.shape[1]) * anchored
    data = regression(features, target, space, anchor)
    evidence = EVIDENCE[name](data)
    assert ChainStates(evidence, space.always[None]).cells < data.gram.matrix.size / 20
    assert_chain_states_keep_their_scores(evidence)


@pytest.mark.parametrize(
    "limits", [{}, {"max_terms": 4}, {"always": np.arange(10) == USELESS, "prior": "uniform"}]
)
def test_the_sampler_agrees_with_enumeration_on_wide_twins_and_substitutes(limits):
    features, target, space = shops()
    evidence = GPrior(regression(features, target, replace(space, **limits)))
    exact = enumerate_models(evidence)
    found = sampler.sample_models(evidence, SamplerOptions(draws=300), np.random.default_rng(0))
    assert 0.02 < exact.inclusion[TWIN_SHOP] < 0.98
    assert (np.abs(found.inclusion - exact.inclusion) < 4 * found.convergence.error + 1e-3).all()
    assert (found.models[0] == exact.models[0]).all()


@pytest.mark.parametrize("anchored", [False, True])
def test_held_terms_keep_the_digits_of_a_close_fit(anchored):
    features, target, space = shops(noise=1e-4)
    anchor = np.linalg.lstsq(features - features.mean(axis=0), target, rcond=None)[0] * anchored
    evidence = GPrior(regression(features, target, space, anchor), g=1e20)
    best = enumerate_models(evidence).models[:1]
    assert best[0, [CITY, SHOP, X, SLOPES]].all()
    states = ChainStates(evidence, space.always[None])
    states.go_to(ONLY_CHAIN, best)
    neighbours = best ^ np.eye(space.terms, dtype=bool)
    expected = np.where(space.allows(neighbours), log_scores(evidence, neighbours), -np.inf)
    np.testing.assert_allclose(
        states.scores + states.gains(states.single_flips), expected, atol=0.01
    )


def test_a_wide_model_is_solved_as_least_squares_on_its_rows():
    features, target, space = shops()
    data, model = regression(features, target, space), np.ones(space.terms, bool)
    rows = (features - features.mean(axis=0))[:, data.estimable] / data.scale
    inverse = np.linalg.pinv(rows.T @ rows, 1e-10, hermitian=True)
    slopes = inverse @ rows.T @ target
    squares = np.sum((target - target.mean() - rows @ slopes) ** 2)
    [solved] = solve_models(GPrior(data), model[None])
    np.testing.assert_allclose(solved.estimate[0], slopes, atol=1e-7)
    np.testing.assert_allclose(solved.inverse[0], inverse, atol=1e-6)
    assert least_squares(data, model) == (pytest.approx(squares), np.linalg.matrix_rank(rows))


def test_a_sandwich_that_is_measured_again_costs_only_one_long_run(monkeypatch):
    """The useless levels are over a tenth of the rows, so the full model's residuals mislead."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1200, 4)), columns=list("abcd"))
    frame["firm"] = [f"firm {row % 170}" for row in range(1200)]
    frame["y"] = frame.a + 0.1 * frame.b + np.exp(frame.c / 2) * rng.normal(size=1200)
    runs, sample = [], sampler.sample_models

    def counted(evidence, options, rng):
        runs.append(options.quiet)
        return sample(evidence, options, rng)

    monkeypatch.setattr(sampler, "sample_models", counted)
    previewed = dcbms.fit(frame, target="y", search="sample")
    assert runs.count(False) == 1
    monkeypatch.setattr(inference, "_preview_selection", lambda *_, first: None)
    plain = dcbms.fit(frame, target="y", search="sample")
    assert runs.count(False) > 2
    pd.testing.assert_frame_equal(previewed.coefficients, plain.coefficients)


def test_remembered_scores_hold_at_a_billion_rows():
    """The weak effects shrink as the rows are repeated, so that the same terms stay in doubt."""
    features, target, space = shops()
    rows = np.column_stack([features, np.ones(ROWS)])
    fitted = rows @ np.linalg.lstsq(rows, target, rcond=None)[0]
    strong = 30 * features[:, space.term_of == SHOP][:, :5].sum(axis=1)
    moments = Moments.of(features, strong + 1.2e-3 * fitted + target - fitted).scaled(1e6)
    evidence = GPrior(Regression.of(moments, space))
    exact = enumerate_models(evidence).inclusion
    found = sampler.sample_models(evidence, SamplerOptions(draws=300), np.random.default_rng(0))
    assert ((exact > 0.02) & (exact < 0.98)).any()
    assert (np.abs(found.inclusion - exact) < 4 * found.convergence.error + 1e-3).all()

"""Shares and paths from moments, against one least-squares fit for each order or model."""

from collections import Counter
from dataclasses import replace
from itertools import combinations, permutations

import numpy as np
import pytest
from scipy.stats import chisquare

from dcbms.limits import LIMITS
from dcbms.stats.importance import shapley
from dcbms.stats.importance.deviance import Deviances
from dcbms.stats.importance.path import find_path
from dcbms.stats.moments import Moments
from dcbms.stats.regression import Regression
from dcbms.stats.space import ModelSpace

LINKS = [(3, 0), (3, 1), (4, 1), (4, 2)]  # two interactions that share a part


class Problem:
    """Correlated terms of one to three columns, of which some share a column."""

    def __init__(self, seed, terms, links=(), widest=3):
        rng = np.random.default_rng(seed)
        self.term_of = np.repeat(np.arange(terms), rng.integers(1, widest + 1, terms))
        columns = len(self.term_of)
        self.features = rng.normal(size=(300, columns)) + rng.normal(size=(300, 2)) @ rng.normal(
            size=(2, columns)
        )
        if seed % 3 == 2 and (wide := np.flatnonzero(np.bincount(self.term_of) > 1)).size > 1:
            first, second = np.searchsorted(self.term_of, wide[:2])
            self.features[:, second] = self.features[:, first]
        self.target = self.features @ rng.normal(size=columns) + rng.normal(0, 3, 300) + 4
        self.links, self.intercept = list(links), seed % 2 == 0
        space = ModelSpace(
            self.term_of,
            np.zeros(terms, bool),
            np.array(links, int).reshape(-1, 2),
            intercept=self.intercept,
        )
        self.data = Regression.of(Moments.of(self.features, self.target), space)

    def left(self, terms):
        columns = self.features[:, np.isin(self.term_of, list(terms))]
        columns = np.column_stack([columns, np.full(300, self.intercept)])
        return np.sum((self.target - columns @ np.linalg.lstsq(columns, self.target)[0]) ** 2)

    def allows(self, terms):
        return all(parent in terms for child, parent in self.links if child in terms)

    def orders(self):
        every_order = permutations(range(self.data.space.terms))
        return [o for o in every_order if all(o.index(c) > o.index(p) for c, p in self.links)]

    def shares(self):
        shares, orders = np.zeros(self.data.space.terms), self.orders()
        for order in orders:
            shares[list(order)] -= np.diff([self.left(order[:k]) for k in range(len(order) + 1)])
        return shares / len(orders) / self.left([])


@pytest.mark.parametrize("links", [[], LINKS], ids=["free", "with interactions"])
@pytest.mark.parametrize("seed", range(6))
def test_shares_are_the_mean_over_all_allowed_orders(seed, links, monkeypatch):
    problem = Problem(seed, 5, links)
    direct = problem.shares()
    np.testing.assert_allclose(shapley.shapley_shares(problem.data), direct, atol=1e-9)

    monkeypatch.setattr(LIMITS, "exact_shares", 0)
    sampled = shapley.shapley_shares(problem.data)
    np.testing.assert_allclose(sampled, direct, atol=0.005)
    assert sampled.sum() == pytest.approx(direct.sum(), abs=1e-9)
    assert (sampled == shapley.shapley_shares(problem.data)).all()


def test_every_allowed_order_is_sampled_equally_often():
    problem = Problem(0, 5, LINKS)
    draws = np.random.default_rng(0).random((30, 8000, 5))
    counts = Counter(map(tuple, shapley._order_keys(problem.data.space, draws).argsort().tolist()))
    assert set(counts) == set(problem.orders())
    assert chisquare(list(counts.values())).pvalue > 0.001


@pytest.mark.parametrize("rounding", [0, 1e-9])
def test_a_term_that_adds_nothing_to_its_copy_shares_with_it(rounding):
    features = np.random.default_rng(0).normal(size=(200, 3))
    moments = Moments.of(features[:, [0, 0, 1]], features.sum(axis=1))
    moments.cross[[0, 1], [1, 0]] *= 1 + rounding  # as long sums can leave it
    shares = shapley.shapley_shares(Regression.of(moments, ModelSpace.of_columns(3)))
    assert shares[0] == pytest.approx(shares[1], abs=0.005)
    assert shares[0] + shares[1] == pytest.approx(shares[2], abs=0.1)


def path_of(data, reference, *, enumerated):
    model = np.isin(np.arange(data.space.terms), reference)
    return find_path(Deviances(data, None, model), enumerated=enumerated)


@pytest.mark.parametrize("links", [[], LINKS], ids=["free", "with interactions"])
@pytest.mark.parametrize("seed", range(6))
def test_an_enumerated_path_has_the_best_model_of_each_size(seed, links):
    problem = Problem(seed, 7, links)
    forced = [6] if seed > 3 else []
    space = replace(problem.data.space, always=np.isin(np.arange(7), forced))
    path = path_of(Regression.of(problem.data.moments, space), [0, 1, 2, 3, 6], enumerated=True)
    assert path.sizes.tolist() == list(range(6 - len(forced)))
    for size, model, deviance in zip(path.sizes, path.models, path.deviances, strict=True):
        models = ([*forced, *others] for others in combinations(range(7 - len(forced)), size))
        best = min(filter(problem.allows, models), key=problem.left)
        assert np.flatnonzero(model).tolist() == sorted(best)
        assert deviance == pytest.approx(problem.left(best), rel=1e-9)


@pytest.mark.parametrize("widest", [1, 3])
def test_steps_find_nearly_every_best_model(widest, monkeypatch):
    monkeypatch.setattr(LIMITS, "quick_enumeration_cost", 0)
    excess = []
    for seed in range(12):
        data = Problem(seed, 12, LINKS, widest).data
        exact, stepped = (path_of(data, range(12), enumerated=each) for each in (True, False))
        assert data.space.allows(stepped.models).all()
        excess += (stepped.deviances / exact.deviances - 1).tolist()
    assert min(excess) > -1e-9
    assert np.mean(np.array(excess) < 1e-9) > 0.95


def test_steps_escape_a_decoy_and_reach_terms_that_only_work_together():
    features = np.random.default_rng(0).normal(size=(2000, 40))
    features[:, 2] = features[:, :2].sum(axis=1) + 0.5 * features[:, 2]
    target = 2 * features[:, :2].sum(axis=1) + features[:, 4] + 0.2 * features[:, 5:9].sum(axis=1)
    features[:, 4] = features[:, 3] + 0.01 * features[:, 4]
    data = Regression.of(Moments.of(features, target), ModelSpace.of_columns(40))
    path = path_of(data, [0, 1, 3, 4, 5, 6, 7, 8], enumerated=False)
    found = [np.flatnonzero(model).tolist() for model in path.models]
    assert (found[1], found[2], found[4]) == ([2], [0, 1], [0, 1, 3, 4])

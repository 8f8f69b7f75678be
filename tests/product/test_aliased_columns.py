"""Constant columns, copies, and columns that are combinations of others."""

import numpy as np
import pandas as pd
import pytest
from helpers import simulated, warned

import dcbms

BRIEF = {"draws": 60, "warmup": 10}
SEARCHES = [{}, {"search": "sample", **BRIEF}, {"method": "spike-slab", **BRIEF}]


def both_ways(table, **settings):
    return [
        dcbms.fit(part, target="y", subsets=3, **settings) for part in (table, table.iloc[:, ::-1])
    ]


def least_squares(columns, target):
    design = np.column_stack([np.ones(len(target)), columns]).astype(float)
    return design @ np.linalg.lstsq(design, target, rcond=None)[0]


@pytest.mark.parametrize(
    "settings", [*SEARCHES, {"method": "mpm"}, {"method": "bic"}, {"combine": "model"}], ids=str
)
@pytest.mark.slow
def test_constants_are_left_out_and_copies_share_their_probability(settings):
    plain = simulated(600, features=6)
    table = plain.assign(
        same=0.1, one="a", twin=2 * plain["x1"], minus=-plain["x3"], shifted=plain["x3"] + 5
    )
    expected = dcbms.fit(plain, target="y", subsets=3, **settings).predict(plain)["prediction"]
    for fit in both_ways(table, **settings):
        assert sorted(fit.selected) == ["x1", "x3", "x5"]
        chances = fit.terms["inclusion_probability"]
        np.testing.assert_allclose(chances[["x1", "twin"]], 1 / 2, atol=1e-6)
        np.testing.assert_allclose(chances[["x3", "minus", "shifted"]], 1 / 3, atol=1e-6)
        assert (chances[["same", "one"]] == 0).all()
        assert not any({"x1", "twin"} <= set(terms) for terms in fit.models["terms"])
        np.testing.assert_allclose(fit.predict(table)["prediction"], expected, atol=0.05)
        assert warned(fit, "constant-columns", "'one', 'same'")
        assert warned(fit, "copied-terms", "'x1', 'twin'") or warned(
            fit, "copied-terms", "'twin', 'x1'"
        )


@pytest.mark.parametrize("settings", SEARCHES, ids=str)
@pytest.mark.parametrize("truth", [["state"], ["rain", "tax"]], ids=str)
@pytest.mark.slow
def test_a_categorical_or_the_traits_of_its_levels(truth, settings):
    rng = np.random.default_rng(0)
    state, (tax, rain, own) = rng.integers(12, size=900), rng.normal(size=(3, 12))
    table = pd.DataFrame(
        {"state": [f"s{i}" for i in state], "tax": tax[state], "rain": rain[state]}
    )
    table["y"] = (tax + rain + own * (truth == ["state"]))[state] + rng.normal(size=900)
    for fit in both_ways(table, **settings):
        assert sorted(fit.selected) == truth
        assert (fit.terms["inclusion_probability"][truth] > 0.99).all()


@pytest.mark.parametrize("settings", [{}, {"method": "bic"}, {"prior": "conjugate"}], ids=str)
def test_terms_that_share_a_level_are_selected_together(settings):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"roof": rng.choice(["flat", "tile"], 600)})
    table["door"] = rng.choice(["oak", "tin"], 600)
    table.loc[:149, ["roof", "door"]] = "zero"
    dummies = pd.get_dummies(table, dtype=float)
    table["y"] = dummies @ [0, 2, 6, 0, -1, 0] + rng.normal(size=600)
    unseen, expected = table[:1].assign(door="oak"), least_squares(dummies, table["y"])
    fits = both_ways(table, **settings)
    for fit in fits:
        assert sorted(fit.selected) == ["door", "roof"]
        np.testing.assert_allclose(fit.predict(table)["prediction"], expected, atol=0.02)
        assert warned(fit, "aliased-columns")
    pd.testing.assert_frame_equal(*(fit.predict(unseen) for fit in fits), atol=1e-8)


def test_a_full_set_of_dummies_gives_a_regular_model_and_says_that_others_fit_as_well():
    rng = np.random.default_rng(2)
    table = pd.DataFrame(np.eye(4)[rng.integers(4, size=400)], columns=list("abcd"))
    table["y"] = table @ [0, 2, 4, 6] + rng.normal(size=400)
    for fit in both_ways(table, method="mpm"):
        assert sorted(fit.selected) == ["a", "b", "c"]
        np.testing.assert_allclose(fit.terms["inclusion_probability"], 3 / 4, atol=1e-6)
        assert warned(fit, "aliased-terms", "'d'")


def test_a_wide_table_of_low_rank_predicts():
    rng = np.random.default_rng(3)
    factors = rng.normal(size=(112, 3))
    table = pd.DataFrame(factors @ rng.normal(size=(3, 15))).add_prefix("x")
    table["y"] = factors @ [2, -1, 1] + rng.normal(0, 0.1, 112)
    fit = dcbms.fit(table[:12], target="y")
    assert fit.models["size"].max() == 3
    assert fit.predict(table[12:])["residual"].std() < 0.2


def test_powers_of_a_year_are_not_copies_and_are_said_to_cancel():
    year = np.repeat(np.arange(1995.0, 2020), 20)
    powers = ((year - 2007) / 12)[:, None] ** [1, 2, 3]
    table = pd.DataFrame({"year": year, "square": year**2, "cube": year**3})
    table["y"] = powers @ [1, 4, -6] + np.random.default_rng(4).normal(0, 0.3, 500)
    for fit in both_ways(table):
        # The cube keeps 1e-11 of its variance, so its coefficient has two or three digits.
        expected = least_squares(powers, table["y"])
        np.testing.assert_allclose(fit.predict(table)["prediction"], expected, atol=0.06)
        assert warned(fit, "cancelling-effects")
        assert not warned(fit, "copied-terms")

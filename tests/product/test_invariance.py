"""Units, origins and the order of rows and columns change no answer."""

import numpy as np
import pandas as pd
from helpers import shops
from hypothesis import given
from hypothesis import strategies as st

import dcbms

SETTINGS = st.fixed_dictionaries(
    {
        "method": st.sampled_from(["bma", "mpm", "hpm", "aic", "bic", "smallest"]),
        "prior": st.sampled_from(["g", "hyper-g"]),
        "model_prior": st.sampled_from(["beta-binomial", "uniform"]),
    }
)
UNITS = st.builds(
    lambda sign, power: sign * 10.0**power, st.sampled_from([1, -1]), st.integers(-8, 8)
)
SHIFTS = st.floats(-1e5, 1e5)


@st.composite
def tables(draw):
    """A weak term, whose probability is far from 0 and 1, and a few bad rows."""
    table = shops(draw(st.integers(150, 600)), draw(st.integers(0, 1000)))
    table["y"] += 2.5 / len(table) ** 0.5 * table["noise"]
    table.loc[: draw(st.integers(0, 4)), "y"] = 1e4
    return table


def assert_same_answer(first, second, settings, in_first_units=lambda y: y):
    fits = [dcbms.fit(table, target="y", **settings) for table in (first, second)]
    assert fits[0].rows.equals(fits[1].rows)
    chances = [fit.terms["inclusion_probability"].sort_index() for fit in fits]
    pd.testing.assert_series_equal(*chances, rtol=0, atol=1e-6)
    np.testing.assert_allclose(
        fits[0].predict(first)["prediction"],
        in_first_units(fits[1].predict(second)["prediction"].sort_index()),
        atol=1e-6,
    )


@given(tables(), SETTINGS, st.sampled_from(["pooled", "model", "estimate"]), UNITS, SHIFTS)
def test_a_features_unit_and_origin(table, settings, combine, unit, shift):
    moved = table.assign(price=(table["price"] + shift) * unit, noise=table["noise"] / unit)
    assert_same_answer(table, moved, settings | {"combine": combine})


@given(tables(), SETTINGS, UNITS, SHIFTS)
def test_the_targets_unit_and_origin(table, settings, unit, shift):
    moved = table.assign(y=(table["y"] + shift) * unit)
    assert_same_answer(table, moved, settings, lambda y: y / unit - shift)


@given(tables(), SETTINGS, st.integers(0, 1000))
def test_the_order_of_rows(table, settings, seed):
    """It changes the subsets, so this holds only where they are pooled."""
    assert_same_answer(table, table.sample(frac=1, random_state=seed), settings)


@given(tables(), SETTINGS, st.permutations(range(5)))
def test_the_order_of_columns(table, settings, order):
    assert_same_answer(table, table.iloc[:, order], settings)

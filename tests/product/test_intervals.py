"""Prediction intervals where the noise is skewed and grows with the prediction."""

import numpy as np
import pandas as pd
import pytest
from helpers import warned, write_parts
from scipy import stats

import dcbms


def fanning(rows, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.uniform(1, 10, rows), "z": rng.normal(size=rows)})
    return table.assign(y=table["x"] * rng.gamma(4, 0.25, rows))


@pytest.fixture(scope="module")
def fit():
    return dcbms.fit(fanning(60_000), target="y")


AT = pd.DataFrame({"x": [2.0, 5, 9], "z": 0.0})


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_bounds_are_the_noises_own_quantiles(fit, level):
    found = fit.predict(AT, level)
    truth = stats.gamma(4, scale=AT["x"] / 4)
    np.testing.assert_allclose(found[["lower", "upper"]].T, truth.interval(level), rtol=0.08)
    np.testing.assert_allclose(found["prediction_sd"], truth.std(), rtol=0.06)
    assert fit.summary["errors"]["coverage_by_fifth"] == pytest.approx([0.95] * 5, abs=0.008)


def test_draws_agree_with_the_bounds(fit):
    found, draws = fit.predict(AT), fit.draws(10_000, data=AT).iloc[:, -3:]
    np.testing.assert_allclose(draws.std(), found["prediction_sd"], rtol=0.03)
    np.testing.assert_allclose(
        draws.quantile([0.025, 0.975]).T, found[["lower", "upper"]], rtol=0.04
    )


def test_intervals_widen_where_the_fit_extrapolates(fit):
    found = fit.predict(pd.DataFrame({"x": [9.9, 20, 100], "z": 0.0}))
    # The true sd is x / 2. No row shows that out there, so an interval may err on the wide side.
    assert (found["prediction_sd"] / (found["x"] / 2)).between(0.95, 1.3).all()


def test_bands_serve_a_refit_only_while_it_predicts_alike(fit):
    assert fit.refit(method="bic").summary["errors"]["intervals"] == "bands"
    assert fit.refit(errors="classical").summary["errors"]["intervals"] == "normal"
    other = fit.refit(exclude=["x"])
    assert other.summary["errors"]["intervals"] == "normal"
    assert warned(other, "stale-residuals")


def test_an_update_mixes_its_rows_into_the_bands(tmp_path):
    first = dcbms.fit(write_parts(fanning(30_000), tmp_path), target="y")
    calm = fanning(15_000, 1).assign(y=lambda t: t["x"] + 0.1 * (t["y"] - t["x"]))
    updated = first.update(write_parts(calm, tmp_path, 1, 3))
    for level in 0.5, 0.95:
        found = updated.predict(pd.concat([fanning(30_000, 2), calm]), level)
        assert found["y"].between(found["lower"], found["upper"]).mean() == pytest.approx(
            level, abs=0.02
        )

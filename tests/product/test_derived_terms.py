"""Derived terms, curves, a logged target, and the table of a term's effect."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same_fit, notices, shops, simulated, warned, write_parts
from scipy.interpolate import CubicSpline

import dcbms
from dcbms.terms.curves import Curve


def bent(rows=3000, seed=0):
    rng, table = np.random.default_rng(seed), shops(rows, seed)
    table["at"] = pd.to_datetime(rng.integers(0, 3 * 365 * 24, rows) + 480_000, unit="h")
    table["size"] = rng.uniform(0.5, 9, rows)
    table["y"] += 2 * np.log(table["size"]) + table["noise"] ** 2 + table["at"].dt.day_of_week
    return table


def by_hand(table):
    at, size = table["at"].dt, table["size"]
    return table.assign(
        **{"log(size)": np.log(size), "sqrt(size)": size**0.5, "log1p(size)": np.log1p(size)},
        **{
            "year(at)": at.year,
            "month(at)": at.month,
            "weekday(at)": at.day_of_week + 1,
            "hour(at)": at.hour,
        },
    )


DERIVED = [
    "log(size)",
    "sqrt(size)",
    "log1p(size)",
    "year(at)",
    "month(at)",
    "weekday(at)",
    "hour(at)",
]


def test_functions_equal_columns_made_by_hand_through_save_and_update(tmp_path):
    settings = {"target": "y", "features": [*DERIVED, "log(size):city"], "row_screen": "off"}
    settings |= {"errors": "classical", "subsets": 1}
    dcbms.fit(write_parts(bent(), tmp_path / "t"), **settings).save(tmp_path / "fit")
    fit = dcbms.load(tmp_path / "fit").update(write_parts(bent(500, 1), tmp_path / "t", 1, 3))
    whole = by_hand(pd.concat([bent(), bent(500, 1)]))
    expected = dcbms.fit(whole, categorical=DERIVED[-3:], **settings)
    assert_same_fit(fit, expected)
    np.testing.assert_allclose(
        fit.predict(bent(9, 2))["upper"], expected.predict(by_hand(bent(9, 2)))["upper"]
    )


@pytest.mark.parametrize(
    ("term", "formula"),
    [
        ("POLY(noise,3)", "noise + I(noise**2) + I(noise**3)"),
        ("poly(log(size), 2):city", "(np.log(size) + I(np.log(size)**2)) * city"),
        ("price:open:city", "price * open * city"),
    ],
)
def test_polynomials_and_interactions_equal_statsmodels(term, formula):
    table = bent()
    fit = dcbms.fit(
        table,
        target="y",
        features=[],
        always=[term],
        method="bic",
        errors="classical",
        row_screen="off",
    )
    peer, found = smf.ols(f"y ~ {formula}", table).fit(), fit.predict(table)
    np.testing.assert_allclose(
        found[["lower", "upper"]], peer.get_prediction().conf_int(obs=True), rtol=1e-8
    )
    assert fit.predict(table[7:8])["prediction"][7] == pytest.approx(
        found["prediction"][7], rel=1e-12
    )


def test_a_spline_is_scipys_natural_one_and_goes_on_straight():
    values, rng = np.linspace(0, 3, 500) ** 2, np.random.default_rng(0)
    curve = Curve("spline", 5).fitted_to(values)
    truth, inside = CubicSpline(curve.knots, rng.normal(size=6), bc_type="natural"), values[5:-5]

    def columns(at):
        return np.vstack([np.ones(len(at)), at, curve.basis(at)]).T

    slopes = np.linalg.lstsq(columns(inside), truth(inside), rcond=None)[0]
    np.testing.assert_allclose(columns(inside) @ slopes, truth(inside), atol=1e-9)
    for end, step in (curve.knots[0], -50), (curve.knots[-1], 1e4):
        assert columns(np.array([end + step])) @ slopes == pytest.approx(
            truth(end) + step * truth(end, 1)
        )
    assert Curve("spline", 6).fitted_to(np.array([0.0] * 900 + [1, 2] * 50)).columns == 1


def test_curves_bend_only_what_bends_and_a_sentinel_moves_no_knot():
    table = bent().drop(columns="at").assign(y=lambda t: t["y"] - bent()["at"].dt.day_of_week)
    straight, fit = dcbms.fit(table, target="y"), dcbms.fit(table, target="y", curves=True)
    assert [name for name in fit.selected if "(" in name] == ["spline(noise)", "spline(size)"]
    assert fit.sigma == pytest.approx(1, abs=0.05)
    assert fit.rows["used"] == 3000
    assert not warned(fit, "missed-curve")
    [advice] = notices(straight, "missed-curve")
    assert "'noise'" in advice
    assert int(advice.partition("%")[0][-2:]) == pytest.approx(
        100 * (1 - fit.sigma / straight.sigma), abs=5
    )
    dirty = pd.concat([table, table[:400].assign(size=9999)])
    spoilt = dcbms.fit(dirty, target="y", curves=True)
    np.testing.assert_allclose(
        spoilt.predict(table)["prediction"], fit.predict(table)["prediction"], atol=1e-3
    )


@pytest.mark.slow
def test_straight_tables_get_no_curve_and_no_advice():
    for seed in range(4):
        table = simulated(2000, seed, features=5).assign(y=lambda t: t["y"] + 30)
        assert dcbms.fit(table, target="y").warnings == []
        assert dcbms.fit(table, target="y", curves=True).selected == ["x1", "x2", "x3"]


@pytest.mark.parametrize("rows", [600, 20_000])
def test_a_logged_target_is_predicted_on_its_own_scale(rows):
    table = simulated(rows, features=3).assign(
        y=lambda t: np.exp(0.7 * (t["y"] - 2.5 * t["x1"] + 2 * t["x2"] - 1.5 * t["x3"]))
    )
    assert warned(dcbms.fit(table, target="y"), "skewed-target", "target='log(y)'")
    fit, at = (
        dcbms.fit(table, target="log(y)"),
        pd.DataFrame({"x1": [-1.0, 1], "x2": 0.0, "x3": 0.0}),
    )
    found, median = fit.predict(at), np.exp(0.35 * at["x1"])
    truth = np.outer(median, np.exp([0.49 / 2, -1.96 * 0.7, 1.96 * 0.7]))
    np.testing.assert_allclose(found[["prediction", "lower", "upper"]], truth, rtol=4 / rows**0.5)
    np.testing.assert_allclose(
        fit.draws(4000, data=at).iloc[:, -2:].mean(), found["prediction"], rtol=0.03
    )
    rows = fit.predict(table[:5])
    np.testing.assert_allclose(rows["residual"], rows["y"] - rows["prediction"])


def test_a_logarithm_of_zero_is_a_counted_gap():
    table = bent().assign(size=lambda t: t["size"].mask(t.index < 150, 0))
    fit = dcbms.fit(table, target="y", features=["log(size)"])
    assert fit.rows["missing"] == 150
    assert warned(fit, "undefined-logarithm")


def test_date_parts_are_taken_in_the_columns_own_zone():
    table = bent().assign(at=lambda t: t["at"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    fit = dcbms.fit(table, target="y", features=["weekday(at)"])
    assert_same_fit(
        fit,
        dcbms.fit(
            by_hand(table), target="y", features=["weekday(at)"], categorical=["weekday(at)"]
        ),
    )
    as_text = table.assign(at=table["at"].dt.tz_convert("UTC").astype(str))
    np.testing.assert_allclose(fit.predict(as_text)["prediction"], fit.predict(table)["prediction"])
    assert warned(fit, "time-zone", "Asia/Tokyo")


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("splin(size)", "Did you mean 'spline'"),
        ("log(sise)", "no column 'sise'.*'size'"),
        ("poly(size)", "size from 2 to 10"),
        ("month(size)", "needs dates or times"),
        ("log(city)", "'city' is categorical"),
        ("spline(city)", "'city' is text"),
        ("log(y)", "cannot also be a feature"),
        ("size:price:noise:open", "two or three"),
        ("__import__('os')", "is not a function"),
    ],
)
def test_a_wrong_term_is_explained(term, message):
    with pytest.raises(dcbms.DcbmsError, match=message):
        dcbms.fit(bent(200), target="y", features=[term])


def test_the_table_of_an_effect_has_the_planted_shape():
    table = bent(8000)
    features = ["price", "open", "city", "log(size)", "spline(noise)", "weekday(at)", "price:city"]
    fit = dcbms.fit(table, target="y", features=features, always=["price:city"])
    size, noise, city = (fit.effect(name) for name in ("LOG(size)", "spline(noise)", "weekday(at)"))
    np.testing.assert_allclose(
        size["effect"], 2 * (np.log(size.index) - np.log(table["size"]).mean()), atol=0.06
    )
    np.testing.assert_allclose(noise["effect"], noise.index**2 - 1, atol=0.4)
    pd.testing.assert_frame_equal(fit.effect("noise"), noise)
    assert city.index.tolist() == list("1234567")
    known = fit.coefficients.loc["weekday(at)[3]", ["mean", "sd", "lower", "upper"]].tolist()
    assert city.loc["3"].tolist() == pytest.approx(known, rel=1e-4)
    both = fit.effect("city:price")["effect"].unstack()
    np.testing.assert_allclose(both["Genève"] - both["Bern"], 2, atol=0.25)
    assert {"effect of noise", "effect of price:city"} <= fit.plots().keys()
    with pytest.raises(dcbms.DcbmsError, match="Did you mean 'price'"):
        fit.effect("prize")


def test_the_summary_shows_levels_and_puts_serious_warnings_first():
    table = shops().assign(y=lambda t: t["y"].mask(t.index % 8 == 0, 1e5).mask(t.index == 1))
    lines = [" ".join(line.split()) for line in repr(dcbms.fit(table, target="y")).splitlines()]
    starts = [
        "Warnings",
        "- The screen discarded a large",
        "city ",
        "Zug ",
        "(intercept)",
        "Notes",
        "- Dropped 1 row",
    ]
    places = [max(i for i, line in enumerate(lines) if line.startswith(start)) for start in starts]
    assert places == sorted(places)


@pytest.mark.parametrize("share", [0.2, 0.49, 0.8])
@pytest.mark.parametrize("tie", [0, 4, 10])
def test_a_value_that_many_rows_share_takes_no_knots_from_the_others(tie, share):
    rng = np.random.default_rng(0)
    x = np.where(rng.random(6000) < share, tie, rng.uniform(0, 10, 6000))
    table = pd.DataFrame({"x": x, "y": np.sin(x) + rng.normal(0, 0.3, 6000)})
    grid = np.linspace(0.2, 9.8, 50)
    found = dcbms.fit(table, "y", curves=True).predict({"x": grid})["prediction"]
    assert np.sqrt(np.mean((found - np.sin(grid)) ** 2)) < 0.06


@pytest.mark.parametrize("origin", [0, 1950])
def test_the_effect_of_a_part_of_an_interaction_is_at_its_partners_average(origin):
    rng = np.random.default_rng(0)
    age, treated = rng.normal(0, 10, 4000), rng.random(4000) < 0.25
    table = pd.DataFrame({"age": origin + age, "arm": np.where(treated, "new", "control")})
    table["y"] = 0.1 * age + treated * (2 + 0.2 * age) + rng.normal(size=4000)
    fit = dcbms.fit(table, "y", features=["*", "age:arm"])
    assert fit.effect("arm")["effect"].tolist() == pytest.approx([0, 2], abs=0.12)
    by_age = fit.effect("age")["effect"]
    assert np.polyfit(by_age.index, by_age, 1)[0] == pytest.approx(0.1 + 0.2 / 4, abs=0.01)
    spread = np.sqrt(0.25 * 0.75)
    assert fit.terms["effect"].tolist() == pytest.approx([1.5, 2 * spread, 2 * spread], rel=0.08)

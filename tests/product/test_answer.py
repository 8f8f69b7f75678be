"""The answer that a summary opens with, read as its user would, against the fit's predictions."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from glms import draw, normal_table
from helpers import flights, shops

import dcbms


def answer_of(fit):
    """The rows of the notebook's first table: the share, the range and the effect, by name."""
    table = re.search(r'(?s)<table class="answer">.*?</table>', fit._repr_html_())[0]
    rows = [re.findall(r"<td[^>]*>(.*?)</td>", row) for row in table.split("<tr")[2:]]
    return {name: cells for name, *cells in rows}


def numbers_in(text):
    return [float(each.replace(",", "")) for each in re.findall(r"-?\d[\d,.]*", text)]


def mean_prediction(fit, table, **values):
    return fit.predict(table.assign(**values))["prediction"].mean()


def test_the_headline_and_the_shares_account_for_all_of_the_variance():
    table, rng = normal_table(100_000, "abcde")
    table["y"] = table @ [0.03, 1, -2, 0.03, 0] + rng.normal(size=len(table))
    fit = dcbms.fit(table, "y")
    assert repr(fit).startswith("2 terms give 99% of what all 4 explain of y: c and b.\n")
    answer = answer_of(fit)
    assert list(answer) == ["c", "b", "2 other terms", "unexplained"]
    shares = [numbers_in(cells[0])[0] for cells in answer.values()]
    np.testing.assert_allclose(shares, [400 / 6, 100 / 6, 0.03, 100 / 6], atol=0.4)
    assert answer["c"][1] == "-1.3 to 1.3"
    assert numbers_in(answer["c"][2]) == pytest.approx([-2 * 2.6], rel=0.01)
    capped = " ".join(repr(fit.refit(max_terms=2)).split())
    assert "as large as max_terms=2 allows" in capped
    assert "clearly in or clearly out" not in capped


def test_where_many_terms_are_essential_the_few_that_give_most_are_named():
    table, rng = normal_table(50_000, "abcdefgh")
    effects = np.array([0.3, 3, 0.3, -2, 0.3, 0.3, 0.3, 0.3])
    fit = dcbms.fit(table.assign(y=table @ effects + rng.normal(size=len(table))), "y")
    headline, shortcut, *_ = repr(fit).splitlines()
    assert headline.startswith("8 of 8 terms explain y: b, d, ")
    assert re.fullmatch(r"2 terms would give 9\d% of it: b and d\.", shortcut)
    assert numbers_in(shortcut)[1] == pytest.approx(100 * 13 / (effects @ effects), abs=1.1)


@pytest.mark.parametrize(
    ("family", "target"),
    [
        ("gaussian", "y"),
        ("gaussian", "log(y)"),
        ("binomial", "y"),
        ("poisson", "y"),
        ("gamma", "y"),
    ],
)
def test_an_effect_is_the_change_in_the_mean_prediction(family, target):
    table, rng = normal_table(20_000, "ab")
    table["b"] = np.round(30 + 5 * (table["a"] + 2 * table["b"]))
    table["fee"] = rng.uniform(1, 3, len(table)) * (rng.random(len(table)) < 0.06)
    table["kind"] = rng.choice(["usual", "other", "rare"], len(table), p=[0.7, 0.299, 0.001])
    eta = 0.5 * table["a"] - 0.03 * table["b"] + 0.4 * table["fee"]
    eta += table["kind"].map({"usual": 0, "other": -0.6, "rare": 1})
    settings = {"family": family}
    if family == "poisson":
        table["days"], settings["exposure"] = rng.integers(1, 60, len(table)), "days"
        eta += np.log(table["days"])
    table["y"] = draw(family, eta * (3 if family == "binomial" else 1), rng)
    if target != "y":
        table["y"] = np.exp(table["y"])
    fit = dcbms.fit(table, target, **settings)

    answer = answer_of(fit)
    assert answer["kind"][1] == "usual to other"
    assert numbers_in(answer["b"][1]) == table["b"].quantile([0.1, 0.9]).tolist()
    assert numbers_in(answer["fee"][1]) == pytest.approx([0, 2], abs=0.15)
    for name in "a", "b", "fee", "kind":
        _, span, effect = answer[name]
        ends = span.split(" to ") if name == "kind" else numbers_in(span)
        start, end = (mean_prediction(fit, table, **{name: value}) for value in ends)
        change, *ratio = numbers_in(effect)
        assert effect.endswith(" points") == (family == "binomial")
        assert change == pytest.approx((end - start) * (100 if "points" in effect else 1), rel=0.08)
        assert bool(ratio) == (family in ("poisson", "gamma") or target != "y")
        if ratio:
            factor = ratio[0] if "times" in effect else 1 + ratio[0] / 100
            assert factor == pytest.approx(end / start, rel=0.03)


def test_curves_interactions_gaps_times_and_functions_have_their_ranges():
    table, rng = normal_table(20_000, ["hump", "dose", "asked"])
    table["arm"] = rng.choice(["control", "treated"], len(table), p=[0.6, 0.4])
    table["when"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(len(table)) // 20, "D")
    table["size"] = rng.lognormal(4, 1, len(table))
    table["asked"] = table["asked"].mask(rng.random(len(table)) < 0.3)
    table["y"] = (
        -((table["hump"] - 0.3) ** 2)
        + 2 * table["dose"] * (table["arm"] == "treated")
        + 3 * table["asked"].isna()
        + table.index / 5000
        + np.log(table["size"])
        + rng.normal(0, 0.3, len(table))
    )
    features = ["poly(hump, 2)", "dose:arm", "asked", "when", "log(size)"]
    answer = answer_of(dcbms.fit(table, "y", features=features))
    expected = {
        "hump": (r"-1.3 to 0.3, on a curve", 1.6**2),
        "dose:arm": (r"dose -1.3 to 1.3, with arm treated and not control", 2 * 2.6),
        "dose": (r"-1.3 to 1.3", 0.4 * 2 * 2.6),
        "asked": (r"-?1.3 to \(missing\)", 3),
        "when": (r"2024-04-\d\d to 2026-06-\d\d", 3.2),
        "log(size)": (r"size 1\d(\.\d)? to \d\d\d", 2.56),
    }
    for name, (span, change) in expected.items():
        assert re.fullmatch(span, answer[name][1]), answer[name]
        assert numbers_in(answer[name][2]) == pytest.approx([change], rel=0.04), name


def test_terms_that_nearly_cancel_move_only_as_far_as_the_rows_do():
    table = flights().sample(40_000, random_state=0)
    fit = dcbms.fit(table, "y", row_screen="off")
    _, span, effect = answer_of(fit)["air_time"]
    assert span.endswith("more, at the same distance")
    residuals = table["air_time"] - np.polyval(
        np.polyfit(table["distance"], table["air_time"], 1), table["distance"]
    )
    [step], [change] = numbers_in(span), numbers_in(effect)
    assert step == pytest.approx(np.ptp(residuals.quantile([0.1, 0.9])), rel=0.3)
    assert change == pytest.approx(step * fit.coefficients["mean"]["air_time"], rel=0.05)


def test_near_twins_show_the_effect_that_they_have_together():
    table, rng = normal_table(20_000, "ab")
    difference = table["b"]
    table["b"] = table["a"] + 0.001 * difference
    for weight, span in (0, "-1.3 to 1.3"), (1, "-1.3 to 1.3, with [ab] in step"):
        y = 3 * table["a"] + weight * difference + rng.normal(size=len(table))
        [(_, found, effect), *_] = answer_of(dcbms.fit(table.assign(y=y), "y")).values()
        assert re.fullmatch(span, found)
        assert numbers_in(effect) == pytest.approx([3 * 2.6], rel=0.02)


def test_without_stored_percentiles_the_ranges_are_still_of_the_tables_values():
    table, rng = normal_table(8000, "a")
    table["children"] = rng.choice(4, 8000, p=[0.88, 0.07, 0.04, 0.01])
    table["income"] = rng.lognormal(3, 0.8, 8000)
    table["y"] = table @ [1, 1, 0.05] + rng.normal(size=8000)
    record = dcbms.fit(table, "y")._record
    binned = {name: replace(each, typical=()) for name, each in record.diagnostics.binned.items()}
    answer = answer_of(
        dcbms.Fit(replace(record, diagnostics=replace(record.diagnostics, binned=binned)))
    )
    assert answer["children"][1] == "0 to 1"
    percentiles = table["income"].quantile([0.1, 0.9]).tolist()
    assert numbers_in(answer["income"][1]) == pytest.approx(percentiles, rel=0.1)


def test_terms_are_listed_by_share_and_levels_by_their_rows():
    table = shops().drop(index=range(0, 3000, 2)).query("city != 'Bern' or price > 10")
    fit = dcbms.fit(table, "y")
    lines = [line.split() for line in repr(fit).split("95% interval")[1].splitlines()]
    named = [words[0] for words in lines if words and words[0] in fit.selected]
    assert named == fit.terms["importance"].nlargest(3).index.tolist()
    counts = table["city"].value_counts()
    levels = [words[:2] for words in lines if words and words[0] in counts]
    assert levels == [[city, str(rows)] for city, rows in counts.items()]
    axes = fit.plots()["effect of city"].axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == list(counts.index)

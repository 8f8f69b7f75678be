"""Targets as they come: shares, rates, other labels and other spellings. No event is discarded."""

import numpy as np
import pytest
from glms import assert_as, forced, likeliest, normal_table, serious
from helpers import notices, warned, write_parts
from scipy.special import expit

import dcbms


def labelled(no="no", yes="yes", level=-3.0, rows=4000):
    table, rng = normal_table(rows, "ab")
    event = rng.random(rows) < expit(level + table["a"])
    return table.assign(y=np.where(event, yes, no)), event.to_numpy()


@pytest.mark.parametrize("level", [-4.6, 0])
def test_shares_with_their_trials_as_weights_are_the_successes_out_of_them(level):
    table, rng = normal_table(3000, "ab")
    table["n"] = rng.integers(1, 6, 3000)
    successes = rng.binomial(table["n"], expit(level + 0.6 * table["a"]))
    table["y"] = successes / table["n"]
    fit = dcbms.fit(table, family="binomial", weights="n", **forced("a"))
    assert (fit.rows["used"], fit.warnings) == (3000, [])
    assert_as(likeliest(table, "binomial", "a", var_weights=table["n"]), fit)
    with pytest.raises(dcbms.DcbmsError, match="give the trials as `weights`"):
        dcbms.fit(table, "y", family="binomial", trials="n")


@pytest.mark.parametrize("level", [-2.8, -1, 2])
def test_rates_with_their_exposure_as_weights_are_the_counts_with_a_sandwich(level):
    table, rng = normal_table(6000, "ab")
    table["years"] = np.where(rng.random(6000) < 0.4, 1, rng.uniform(0.05, 1, 6000))
    counts = table.assign(y=rng.poisson(table["years"] * np.exp(level + 0.5 * table["a"])))
    peer = likeliest(counts, "poisson", "a", {"cov_type": "HC0"}, exposure=table["years"])
    rates = counts.eval("y = y / years")
    fit = dcbms.fit(rates, family="poisson", weights="years", **forced("a"))
    assert (fit.rows["used"], fit.warnings) == (6000, [])
    assert_as(peer, fit, 1e-3)
    assert dcbms.fit(counts, "y", family="poisson", exposure="years").rows["used"] == 6000


def test_rows_without_exposure_get_no_advice_that_cannot_keep_them():
    table, rng = normal_table(400, "ab")
    table["months"] = rng.choice([0, 10, 11, 12], 400)
    table["y"] = rng.poisson(table["months"] * np.exp(table["a"] / 2 - 3))
    fit = dcbms.fit(table, "y", family="poisson", exposure="months")
    assert warned(fit, "dropped-rows", "a zero in 'months'")
    assert serious(fit) == set()


@pytest.mark.parametrize(
    ("no", "spellings"),
    [("No", ["Yes", "yes"]), ("no", ["Yes", "Y", "TRUE"]), ("Active", ["Left", "LEFT "])],
)
def test_spellings_of_the_event_are_one_outcome(no, spellings):
    table, event = labelled(no)
    table.loc[event, "y"] = np.resize([spellings[0], *spellings], event.sum())
    fit = dcbms.fit(table, **forced("a"))
    assert (fit.summary["event"], fit.warnings) == (spellings[0], [])
    assert_as(likeliest(table.assign(y=event), "binomial", "a"), fit)


@pytest.mark.parametrize(("no", "yes", "positive"), [("no", "yes", None), ("kept", "left", "left")])
def test_a_third_label_commoner_than_the_event_is_named_and_left_out(no, yes, positive):
    table, event = labelled(no, yes, level=-4.5)
    table.loc[:119, "y"] = "unknown"
    fit = dcbms.fit(table, positive=positive, **forced("a"))
    assert fit.summary["event"] == yes
    assert warned(fit, "impossible-targets", "'unknown' 120")
    assert_as(likeliest(table.assign(y=event)[120:], "binomial", "a"), fit)


def test_the_event_is_not_guessed_from_a_close_count():
    table, _ = labelled("kept", "left", level=-4.2)
    table.loc[:119, "y"] = "unknown"
    with pytest.raises(dcbms.DcbmsError, match=r"'unknown' 120, 'left'.*`positive`"):
        dcbms.fit(table, "y")


@pytest.mark.parametrize(
    ("first", "later"),
    [((False, True), (0, 1)), ((0, 1), (False, True)), (("no", "yes"), ("N", "Y"))],
)
def test_later_files_may_write_the_outcomes_otherwise(first, later, tmp_path):
    (table, event), (respelled, _) = labelled(*first), labelled(*later)
    fit = dcbms.fit(write_parts(table[:3000], tmp_path), family="binomial", **forced("a"))
    fit = fit.update(write_parts(respelled[3000:], tmp_path, 1, 3))
    assert (fit.rows["used"], fit.warnings) == (4000, [])
    assert_as(likeliest(table.assign(y=event), "binomial", "a"), fit, 0.1)
    predicted = fit.predict(respelled)
    np.testing.assert_allclose(predicted["prediction"] + predicted["residual"], event, atol=1e-12)


def test_an_update_refuses_a_new_word_for_the_event_and_names_one_beside_it(tmp_path):
    table, event = labelled("kept", "left")
    fit = dcbms.fit(write_parts(table[:3000], tmp_path), "y")
    renamed = table.assign(y=table["y"].replace("left", "churned"))
    with pytest.raises(dcbms.DcbmsError, match="no 'left', but have 'churned'"):
        fit.update(write_parts(renamed[3000:], tmp_path, 1, 3))
    table.loc[event & (table.index % 2 == 0), "y"] = "churned"
    updated = fit.update(write_parts(table[3000:], tmp_path, 1, 3))
    assert serious(updated) == {"impossible-targets"}
    assert "'churned'" in notices(updated, "impossible-targets")[0]

"""Updates that fit the table afresh, and the refusals and notices that name `rescan`."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, notices, warned, write_parts
from nights import DAMAGE, Delta, Folders, blamed, date, sales

import dcbms


@pytest.fixture
def table(tmp_path):
    return Folders(tmp_path)


@pytest.mark.parametrize(
    ("kind", "change"),
    [(Folders, "gone"), (Folders, "corrected"), (Delta, "corrected")],
)
def test_old_rows_that_changed_are_refused_or_rescanned(kind, change, tmp_path):
    table = kind(tmp_path)
    fit = table.started(8)
    table.remove(0) if change == "gone" else table.write(3, sales(33))
    table.write(8, sales(8))
    with pytest.raises(dcbms.DcbmsError, match="`rescan`") as refusal:
        fit.update(table.path)
    assert refusal.value.code == "needs-rescan"
    fit = fit.update(table.path, rescan=True)
    assert_same_fit(fit, table.fit())
    assert fit.summary["update"]["rows"] == len(sales(8)) + len(sales(33)) * (change != "gone")
    table.write(9, sales(9))
    history = fit.update(table.path).history
    assert history["kind"].tolist() == ["fit", "rescan", "update"]
    assert history["error_ratio"][1:].between(0.9, 1.1).all()


def test_a_moving_window_leaves_a_bad_night_out_until_it_is_mended(table):
    def window(last):
        return f"day between '{date(last - 7)}' and '{date(last)}'"

    fit = table.started(8, where=window(7), rescan=True)
    table.write(8, DAMAGE["inverted"](sales(8)))
    with pytest.raises(dcbms.DcbmsError, match=r"100\.000% of the new rows"):
        fit.update(table.path, where=window(8), max_discarded=0.5)
    fit = fit.update(table.path, where=window(8))
    assert warned(fit, "left-out-batches", date(8))
    table.write(9, sales(9))
    fit = fit.update(table.path, where=window(9))
    assert fit.rows["rejected"] == len(sales(8))
    assert fit.coefficients.equals(
        table.fit(where=f"{window(9)} and day != '{date(8)}'").coefficients
    )
    table.write(8, sales(8))
    table.write(10, sales(10))
    fit = fit.update(table.path, where=window(10))
    assert_same_fit(fit, table.fit(where=window(10)))
    assert blamed(fit) == []


def test_a_new_column_is_one_note_and_with_rescan_a_candidate(table):
    fit = table.started(4)
    for number in 4, 5:
        day = sales(number).assign(rain=lambda day: day.index % 3)
        table.write(number, day.assign(y=day["y"] + 0.2 * (day["rain"] - 1)))
        fit = fit.update(table.path)
        assert len(fit.warnings) == 1
        assert warned(fit, "new-columns", "'rain'")
    fit = fit.update(table.path, rescan=True)
    assert "rain" in fit.selected
    assert notices(fit, "new-columns") == []


def test_a_column_that_the_features_do_not_ask_for_is_no_news(table):
    fit = table.started(4, features=["price"], rescan=True)
    table.write(4, sales(4).assign(rain=1.0))
    fit = fit.update(table.path)
    assert (fit.warnings, fit.history["kind"][1]) == ([], "update")


def test_outgrown_knots_are_named_and_a_rescan_follows_the_curve(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"t": np.linspace(0, 10, 6000)})
    truth = 3 * np.sin(rows["t"])
    rows["y"] = truth + rng.normal(0, 0.5, 6000)
    fit = dcbms.fit(write_parts(rows[:3000], tmp_path, 6), "y", features=["spline(t)"])
    write_parts(rows[3000:3050], tmp_path, 1, 6)
    fit = fit.update(tmp_path)
    assert notices(fit, "outgrown-knots") == []
    write_parts(rows[3050:], tmp_path, 1, 7)
    assert warned(fit.update(tmp_path), "outgrown-knots", "'t'")
    fit = fit.update(tmp_path, rescan=True)
    assert fit.rows["used"] == 6000
    assert (fit.predict(rows)["prediction"] - truth).std() < 0.15


def test_a_mode_that_has_moved_is_rescanned(tmp_path):
    settings = {"family": "binomial", "subsets": 1, "row_screen": "off"}
    fit = dcbms.fit(write_parts(sales(0, "binomial", 0.5), tmp_path), "y", **settings)
    write_parts(sales(1, "binomial", rows=3000), tmp_path, 1, 3)
    assert warned(fit.update(tmp_path), "stale-expansion", "`rescan`")
    assert_same_fit(fit.update(tmp_path, rescan=True), dcbms.fit(tmp_path, "y", **settings))


def test_a_table_in_memory_is_scored_whole_and_fitted_afresh():
    fit, later = dcbms.fit(sales(0), "y"), sales(1, slope=-4.0)
    with pytest.raises(dcbms.DcbmsError, match="`rescan`"):
        fit.update(later)
    updated = fit.update(later, rescan=True)
    assert_same_fit(updated, dcbms.fit(later, "y"))
    assert updated.history["error_ratio"][1] == fit.evaluate(later)["error_ratio"][0] > 1.3
    [moved] = [each for each in updated.summary["update"]["moved"] if each["column"] == "price"]
    assert [moved["before"], moved["after"]] == pytest.approx([-2, -4], abs=0.15)


def test_a_rescan_says_so_if_the_old_fit_cannot_score_the_table():
    fit, later = dcbms.fit(sales(0), "y"), sales(1).drop(columns="promo")
    assert warned(fit.update(later, rescan=True), "unscored-rows", "'promo'")
    with pytest.raises(dcbms.DcbmsError, match="could not be scored"):
        fit.update(later, rescan=True, max_error_ratio=2)

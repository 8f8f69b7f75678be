"""Fits with shrunken and absorbed terms, as they are stored, refitted and updated."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, warned, write_parts
from panels import purchases

import dcbms
from dcbms.limits import LIMITS

KINDS = {
    "default": {},
    "absorbed": {"absorb": ["user_id"], "errors": "robust"},
    "slopes": {"features": ["*", "item_id:x"], "shrink": ["user_id", "item_id"]},
    "logistic": {"family": "binomial"},
    "counts": {"family": "poisson", "absorb": ["item_id"]},
}


def table_for(kind, rows=9000):
    table = purchases(rows, 700, 30)
    table["user_id"] = table["user_id"].map("<u{}>".format)
    if kind == "logistic":
        table["y"] = table["y"] > 0
    if kind == "counts":
        table["y"] = np.random.default_rng(0).poisson(np.exp(table["y"] / 3))
    return table


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_fit_is_whole(kind, tmp_path):
    table = table_for(kind, 5000)
    fit = dcbms.fit(table, "y", **KINDS[kind])
    fit.save(tmp_path / "fit")
    stored = dcbms.load(tmp_path / "fit")
    assert repr(stored) == repr(fit)
    pd.testing.assert_frame_equal(stored.predict(table), fit.predict(table))
    assert_same_fit(stored.refit(), fit, 1e-3 if "family" in KINDS[kind] else 1e-8)
    written = pd.read_parquet(tmp_path / "fit/levels.parquet").set_index(["term", "level"])
    columns = ["effect", "sd", "rows"]
    np.testing.assert_allclose(written.loc["user_id", columns], stored.effect("user_id")[columns])
    stored.report(tmp_path / "report.html")
    report = (tmp_path / "report.html").read_text()
    assert "&lt;u0&gt;" in report
    assert "<u0>" not in report


@pytest.mark.parametrize("kind", KINDS)
def test_an_update_with_new_levels_is_as_a_fit_of_all_rows(kind, tmp_path):
    table = table_for(kind)
    late = (table.index >= 6000) | (table["item_id"] == 29)
    if kind != "absorbed":
        table.loc[late & (table.index % 50 == 0), "user_id"] = None
    folder = write_parts(table[~late], tmp_path / "table", 4)
    dcbms.fit(folder, "y", **KINDS[kind]).save(tmp_path / "fit")
    write_parts(table[late], tmp_path / "table", 2, start=4)
    fit, whole = dcbms.load(tmp_path / "fit").update(folder), dcbms.fit(folder, "y", **KINDS[kind])
    assert not fit.summary["serious"]
    assert fit.selected == whole.selected
    ours, theirs = (each.effect("user_id").sort_index() for each in (fit, whole))
    assert ours["rows"].equals(theirs["rows"])
    tolerance = 0.15 if "family" in KINDS[kind] else 0.01
    np.testing.assert_allclose(ours["effect"], theirs["effect"], atol=tolerance)
    np.testing.assert_allclose(*(each.coefficients["sd"]["x"] for each in (fit, whole)), rtol=0.05)


@pytest.mark.parametrize("kind", ["default", "logistic"])
def test_a_damaged_night_is_still_left_out(kind, tmp_path):
    table = table_for(kind, 24_000)
    folder = write_parts(table[:20_000], tmp_path, 10)
    fit = dcbms.fit(folder, "y", **KINDS[kind])
    write_parts(table[20_000:22_000], tmp_path, 1, start=10)
    write_parts(table[22_000:].assign(x=lambda rows: -rows["x"]), tmp_path, 1, start=11)
    assert fit.update(folder).rows["rejected"] == 2000


def test_a_refit_without_a_term_is_as_a_fit_without_it():
    table = table_for("default")
    table["x"] += table["item_id"] % 3
    refit = dcbms.fit(table, "y", errors="robust").refit(exclude=["item_id"])
    fit = dcbms.fit(table, "y", errors="robust", exclude=["item_id"])
    assert refit.selected == fit.selected
    np.testing.assert_allclose(
        *(each.coefficients.loc["x", ["mean", "sd"]].tolist() for each in (refit, fit)), rtol=0.05
    )
    assert warned(fit.refit(combine="model", errors="auto"), "unfitted-levels", "'user_id'")


def test_without_its_pairs_a_fit_must_be_rescanned(tmp_path, monkeypatch):
    monkeypatch.setattr(LIMITS, "level_pairs", 2000)
    table = table_for("default")
    fit = dcbms.fit(write_parts(table[:6000], tmp_path, 2), "y")
    with pytest.raises(dcbms.DcbmsError, match="too many to keep"):
        fit.refit(exclude=["item_id"])
    folder = write_parts(table[6000:], tmp_path, 1, start=2)
    with pytest.raises(dcbms.DcbmsError, match="rescan"):
        fit.update(folder)
    assert fit.update(folder, rescan=True).rows["used"] == len(table)

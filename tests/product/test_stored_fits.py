import hashlib
import json
import os
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from deltalake import write_deltalake
from helpers import ROOT, assert_same_fit, shops, simulated, warned, write_parts

import dcbms
from dcbms.io import parquet
from dcbms.io.storage import redact
from dcbms.result.fit_result import TABLES
from dcbms.store import atomic_output
from dcbms.store.summary_file import encode_summary

FIXTURE = ROOT / "tests/fixtures/format-1"


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"intercept": False, "method": "aic", "row_screen": "off"},
        {"split_by": "open", "search": "sample", "features": ["price:city"]},
    ],
    ids=str,
)
def test_a_fit_comes_back_whole(tmp_path, settings):
    table = shops().assign(y=lambda t: t["y"].mask(t.index == 7, 1e6))
    fit = dcbms.fit(table, target="y", **settings)
    fit.save(tmp_path / "fit")
    loaded = dcbms.load(tmp_path / "fit")
    for name in TABLES:
        pd.testing.assert_frame_equal(
            getattr(loaded, name), getattr(fit, name), check_index_type=False, check_dtype=False
        )
    assert (loaded.summary, loaded.settings, repr(loaded)) == (fit.summary, fit.settings, repr(fit))
    pd.testing.assert_frame_equal(loaded.predict(table), fit.predict(table))
    pd.testing.assert_frame_equal(loaded.draws(5), fit.draws(5))
    assert_same_fit(loaded.refit(prior="jzs"), fit.refit(prior="jzs"))


def test_a_fit_of_format_1_still_opens_predicts_refits_and_updates(tmp_path):
    fit, expected = dcbms.load(FIXTURE / "fit"), pd.read_parquet(FIXTURE / "predictions.parquet")
    assert fit.selected == ["price", "open", "city"]
    pd.testing.assert_frame_equal(fit.predict(FIXTURE / "table")[expected.columns], expected)
    assert_same_fit(fit.refit(), fit)
    fit.report(tmp_path / "report.html")
    shutil.copytree(FIXTURE / "table", tmp_path / "table")
    write_parts(shops(100, 9).assign(w=1.0, day=99), tmp_path / "table", 1, 9)
    assert fit.update(tmp_path / "table").rows["read"] == fit.rows["read"] + 100


def test_a_fit_of_format_1_says_that_an_intervals_unit_may_differ(caplog):
    rows = pd.read_parquet(FIXTURE / "table").dropna()
    fit = dcbms.load(FIXTURE / "fit")
    found = fit.predict(rows.assign(price=pd.to_timedelta(rows["price"], unit="D")))
    assert "'price' is counted in days" in caplog.text
    np.testing.assert_allclose(found["prediction"], fit.predict(rows)["prediction"], atol=1e-8)


@pytest.mark.parametrize(
    ("name", "table", "selected"),
    [
        ("linear", "table", ["price", "noise", "open", "city", "spline(noise)"]),
        ("binomial", "table", ["price", "city"]),
        ("poisson", "delta", ["price"]),
    ],
)
def test_a_fit_of_format_2_still_opens_predicts_refits_and_updates(tmp_path, name, table, selected):
    folder = ROOT / "tests/fixtures/format-2"
    fit, rows = dcbms.load(folder / name), pd.read_parquet(folder / "table")
    expected = pd.read_parquet(folder / f"{name}-predictions.parquet")
    assert fit.selected == fit.refit().selected == selected
    pd.testing.assert_frame_equal(fit.predict(rows[:40])[expected.columns], expected)
    fit.report(tmp_path / "report.html")
    shutil.copytree(folder / table, tmp_path / table)
    new = rows[-90:].assign(day=lambda t: t["day"] + 100)
    if table == "delta":
        write_deltalake(tmp_path / table, new.reset_index(drop=True), mode="append")
    else:
        write_parts(new, tmp_path / table, 1, 9)
    assert fit.update(tmp_path / table).rows["read"] == fit.rows["read"] + 90


def test_newer_and_damaged_fits_are_refused(tmp_path):
    folder = shutil.copytree(FIXTURE / "fit", tmp_path / "fit")
    (folder / "moments.parquet").write_bytes(b"PAR1")
    with pytest.raises(dcbms.DcbmsError, match=r"damaged: moments\.parquet"):
        dcbms.load(folder)
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_bytes(encode_summary(summary | {"format_version": 99}))
    with pytest.raises(dcbms.DcbmsError, match=r"format_version 99.*Upgrade"):
        dcbms.load(folder)
    with pytest.raises(dcbms.DcbmsError, match="no stored fit"):
        dcbms.load(tmp_path)


def rewritten(folder, change):
    """Change a stored fit's summary and scan, as another version of dcbms might have."""
    summary, scan = (json.loads((folder / f"{n}.json").read_text()) for n in ("summary", "scan"))
    change(summary, scan)
    (folder / "scan.json").write_text(json.dumps(scan))
    summary["sha256"]["scan.json"] = hashlib.sha256(json.dumps(scan).encode()).hexdigest()
    del summary["summary_sha256"]
    (folder / "summary.json").write_bytes(encode_summary(summary))
    return folder


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda summary, _: summary["settings"].update(lasso=1), "newer dcbms.*`lasso`"),
        (lambda summary, _: summary["settings"].update(method="lasso"), "newer dcbms.*`method`"),
        (lambda summary, _: summary["settings"].update(chains=-1), "damaged: chains"),
        (lambda _, scan: scan["screen"].update(shape=1), "newer dcbms.*`screen`"),
        (lambda _, scan: scan["origin"].pop(), "damaged.*origin must have 7 entries"),
        (lambda _, scan: scan["design"]["terms"].reverse(), "damaged.*scanned columns"),
    ],
)
def test_what_a_newer_dcbms_added_is_told_from_damage(tmp_path, change, message):
    dcbms.fit(shops(), target="y").save(tmp_path / "fit")
    with pytest.raises(dcbms.DcbmsError, match=message):
        dcbms.load(rewritten(tmp_path / "fit", change))


def test_a_stored_histogram_is_read_by_its_own_edges(tmp_path):
    dcbms.fit(shops(), target="y").save(tmp_path / "fit")
    coarse = {"histogram": [7, 5], "histogram_edges": [1, 1.2, 120]}
    fit = dcbms.load(rewritten(tmp_path / "fit", lambda _, scan: scan["counts"].update(coarse)))
    counts, edges, _ = fit.plots()["residuals"].axes[0].patches[0].get_data()
    assert counts[np.searchsorted(edges, 1.1) - 1] == 7
    assert fit._record.statistics.counts.histogram.sum() == 12


def test_only_our_own_outputs_are_replaced(cli, tmp_path):
    write_parts(shops(), tmp_path / "table")
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/summary.json").write_text("{}")
    fit = dcbms.fit("table", target="y")
    fit.save("fit")
    fit.predict("table", output="new")
    for arguments, message in (
        ("fit table --target y --output fit", "Set `overwrite`"),
        ("fit table --target y --output mine --overwrite", "never replaced"),
        ("fit table --target y --output . --overwrite", "holds the input"),
        ("fit table/* --target y --output table --overwrite", "holds the input"),
        ("predict fit new --output new --overwrite", "holds the input"),
        ("predict fit table --output fit --overwrite", "holds the input"),
        ("fit table --target y --output new --overwrite", "never replaced"),
    ):
        status, _, errors = cli(*arguments.split())
        assert (status, message in errors) == (2, True), errors
    fit.refit(method="bic").save("fit", overwrite=True)
    assert dcbms.load("fit").settings.method == "bic"
    (tmp_path / "fit/notes.txt").write_text("mine")
    with pytest.raises(dcbms.DcbmsError, match=r"notes\.txt"):
        fit.save("fit", overwrite=True)
    assert sorted(os.listdir(tmp_path)) == ["fit", "mine", "new", "table"]


@pytest.mark.parametrize(
    "text",
    [
        "s3a://key:hunter2@bucket/a",
        "abfss://c@a.example/t?sig=hunter2&x=1",
        "sc://h/;token=hunter2",
        "select * from f(password => 'hunter2')",
    ],
)
def test_credentials_are_not_kept(text):
    assert "hunter2" not in redact(text, sql=text.startswith("select"))
    assert redact("/data/sort_key=3/api_token=x") == "/data/sort_key=3/api_token=x"


def test_a_harmless_query_is_kept():
    query = "select * from t where design = 'B' and signal = 'on'"
    assert redact(query, sql=True) == query


def retry_a_look(monkeypatch, seconds, failures):
    """Retry a look that takes so long and fails so often. Returns the looks, and what it gave."""
    spent = []

    def look():
        spent.append(seconds)
        if len(spent) <= failures:
            raise dcbms.DcbmsError("damaged")
        return "the fit"

    clock = SimpleNamespace(monotonic=lambda: sum(spent), sleep=lambda _: None)
    monkeypatch.setattr(atomic_output, "time", clock)
    try:
        found = atomic_output.retry_while_replaced(look)
    except dcbms.DcbmsError as error:
        found = str(error)
    return len(spent), found


def test_a_look_at_a_fit_that_is_being_replaced_is_repeated_but_not_for_long(monkeypatch):
    assert retry_a_look(monkeypatch, seconds=0, failures=5) == (6, "the fit")
    assert retry_a_look(monkeypatch, seconds=5, failures=1) == (2, "the fit")
    quick_looks, quick_outcome = retry_a_look(monkeypatch, seconds=0, failures=10_000)
    slow_looks, slow_outcome = retry_a_look(monkeypatch, seconds=5, failures=10_000)
    assert quick_outcome == slow_outcome == "damaged"
    assert slow_looks < min(5, quick_looks)


@pytest.mark.parametrize(
    "changes",
    [
        {"method": "hpm", "prior": "hyper-g"},
        {"features": ["city", "price"], "baseline": {"city": "Zug"}},
        {"exclude": ["open"], "always": ["noise"], "intercept": False},
        {"combine": "estimate", "max_terms": 2},
    ],
    ids=str,
)
def test_refit_equals_a_fresh_fit(changes):
    refitted = dcbms.fit(shops(), target="y", subsets=6).refit(**changes)
    fresh = dcbms.fit(shops(), target="y", subsets=6, **changes)
    assert sorted(refitted.selected) == sorted(fresh.selected)
    pd.testing.assert_frame_equal(
        refitted.predict(shops(9)).iloc[:, :-1], fresh.predict(shops(9)).iloc[:, :-1]
    )


def test_refit_refuses_what_needs_the_rows():
    fit = dcbms.fit(shops(), target="y", exclude=["noise"])
    with pytest.raises(dcbms.DcbmsError, match="`subsets` shaped the scan"):
        fit.refit(subsets=3)
    with pytest.raises(dcbms.DcbmsError, match="'noise', which is not a term"):
        fit.refit(always=["noise"])


@pytest.mark.parametrize(
    "settings",
    [{"row_screen": "off"}, {}, {"features": ["*", "price:city"], "split_by": "file"}],
    ids=str,
)
def test_update_equals_a_fresh_fit_and_reads_only_new_files(tmp_path, monkeypatch, settings):
    folder = write_parts(shops(), tmp_path / "table")
    settings = settings | {"errors": "classical"}  # a sandwich keeps the old rows' old residuals
    dcbms.fit(folder, target="y", **settings).save(tmp_path / "fit")
    new = shops(6000, 1)
    new["y"] += 0.1 * new["noise"] + 40 * (new.index % 50 == 0)
    new.loc[::50, "city"] = "Aarau"  # a new level, which becomes the baseline
    write_parts(new, tmp_path / "table", 2, 3)
    fresh, opened, read = dcbms.fit(folder, target="y", **settings), set(), parquet.RowGroups.read
    monkeypatch.setattr(
        parquet.RowGroups, "read", lambda self, *a: opened.add(self.file.name) or read(self, *a)
    )

    updated = dcbms.load(tmp_path / "fit").update(folder)
    assert_same_fit(updated, fresh)
    assert opened == {"part-3.parquet", "part-4.parquet"}
    expected = {"files": 2, "rows": 6000, "entered": ["noise"], "left": [], "left_out": []}
    assert updated.summary["update"].items() >= expected.items()
    assert updated.update(folder).summary == updated.summary


def test_update_in_place_twice_changes_nothing(cli, tmp_path):
    write_parts(simulated(), tmp_path / "table")
    dcbms.fit("table", target="y").save("fit")
    write_parts(simulated(1000, 1, outliers=300), tmp_path / "table", 1, 3)
    assert (
        "added 1,000 rows from 1 file"
        in cli("update", "fit", "table", "--output", "fit", "--overwrite")[1]
    )
    assert warned(dcbms.load("fit"), "update-screened-rows", "30% of the rows of 'part-3.parquet'")
    before = {file.name: file.read_bytes() for file in (tmp_path / "fit").iterdir()}
    assert cli("update", "fit", "table", "--output", "fit", "--overwrite")[0] == 0
    assert {file.name: file.read_bytes() for file in (tmp_path / "fit").iterdir()} == before


@pytest.mark.parametrize("as_date", [True, False])
def test_updates_follow_a_drifting_feature(tmp_path, as_date):
    def night(day):
        table = simulated(200, day).assign(day=pd.to_datetime(day, unit="D") if as_date else day)
        return write_parts(table, tmp_path, 1, day)

    for day in range(3):
        night(day)
    fit = dcbms.fit(tmp_path, target="y")
    for day in 10, 20, 40:
        fit = fit.update(night(day))
    assert fit.rows["used"] == 1200


def test_update_names_a_file_that_changed_or_vanished(tmp_path):
    fit = dcbms.fit(write_parts(simulated(), tmp_path), target="y")
    write_parts(simulated().assign(y=lambda t: np.flip(t["y"].to_numpy()))[:1667], tmp_path, 1, 0)
    with pytest.raises(dcbms.DcbmsError, match=r"changed.*'part-0\.parquet'"):
        fit.update(tmp_path)
    (tmp_path / "part-2.parquet").unlink()
    with pytest.raises(dcbms.DcbmsError, match=r"vanished.*'part-2\.parquet'"):
        fit.update(tmp_path)

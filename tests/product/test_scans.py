"""What spares a scan work leaves the answer as it was: runs of rows, and what IRLS keeps."""

import numpy as np
import pandas as pd
import pytest
from glms import draw, limit_samples
from helpers import assert_same_fit, shops, write_parts

import dcbms
from dcbms.engine.base import PieceTable
from dcbms.limits import LIMITS
from dcbms.passes.scan import ScanPass
from dcbms.workflow.plan import subsets


@pytest.fixture
def short_tables_in_runs(monkeypatch):
    monkeypatch.setattr(subsets, "_FEWEST_RUNS", 50)


def run_length(fit):
    return fit._record.statistics.plan.partitioner.run_length


def test_runs_give_the_answer_of_single_rows_in_batches_of_any_size(tmp_path, monkeypatch):
    table = shops(6001).sort_values("y")
    table.iloc[::97, table.columns.get_loc("y")] = 1e6
    folder = write_parts(table, tmp_path, row_group_size=777)
    singly = dcbms.fit(folder, target="y", subsets=10)
    monkeypatch.setattr(subsets, "_FEWEST_RUNS", 50)
    in_runs = dcbms.fit(folder, target="y", subsets=10)
    monkeypatch.setattr(LIMITS, "batch_rows", 333)
    cut_otherwise = dcbms.fit(folder, target="y", subsets=10)

    assert (run_length(singly), run_length(in_runs)) == (1, 4)
    assert in_runs.rows["screened"] == singly.rows["screened"] >= 62
    np.testing.assert_allclose(in_runs.coefficients["mean"], singly.coefficients["mean"], atol=1e-9)
    assert_same_fit(in_runs, cut_otherwise)
    np.testing.assert_allclose(in_runs.subsets["sigma"], cut_otherwise.subsets["sigma"])


@pytest.mark.parametrize(
    "settings", [{"combine": "model"}, {"combine": "estimate"}, {"row_screen": "off"}], ids=str
)
def test_rows_are_dealt_singly_where_a_subset_can_be_outvoted(settings, short_tables_in_runs):
    assert run_length(dcbms.fit(shops(), target="y", subsets=5, **settings)) == 1


@pytest.mark.parametrize(("first_rows", "length"), [(600, 1), (3000, 4)])
def test_a_stored_fit_updates_as_it_was_dealt(first_rows, length, tmp_path, short_tables_in_runs):
    folder = write_parts(shops(first_rows), tmp_path / "table", count=1)
    dcbms.fit(folder, target="y", subsets=5).save(tmp_path / "fit")
    write_parts(shops(4000, seed=1), tmp_path / "table", count=1, start=1)
    updated = dcbms.load(tmp_path / "fit").update(folder)
    fresh = dcbms.fit(folder, target="y", subsets=5)
    assert (run_length(updated), run_length(fresh)) == (length, 4)
    assert np.allclose(updated.subsets["sigma"], fresh.subsets["sigma"]) == (length == 4)


@pytest.mark.parametrize("damaged", [False, True])
@pytest.mark.parametrize("family", ["binomial", "poisson", "negative-binomial"])
def test_later_steps_of_irls_give_the_fit_of_whole_scans(family, damaged, monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=6000), "kind": rng.choice(list("pqr"), 6000)})
    table["y"] = draw(family, 0.7 * table["a"] + (table["kind"] == "q"), rng)
    table.loc[::500, "a"] = 1e7 if damaged else np.nan
    limit_samples(monkeypatch, 1000)
    jobs, run = [], PieceTable.run
    monkeypatch.setattr(PieceTable, "run", lambda *call: jobs.append(call[1]) or run(*call))

    reusing = dcbms.fit(table, target="y", family=family, missing="drop")
    first, *later = (job for job in jobs if isinstance(job, ScanPass))
    assert not first.repeats
    assert {(job.repeats, job.screens) for job in later} == {(True, damaged)}
    assert reusing.rows["screened" if damaged else "missing"] == 12

    monkeypatch.setattr(PieceTable, "repeatable", False)
    whole = dcbms.fit(table, target="y", family=family, missing="drop")
    assert not any(job.repeats for job in jobs[-len(later) :] if isinstance(job, ScanPass))
    assert_same_fit(reusing, whole, 0)
    assert reusing._record.statistics.counts.reach == whole._record.statistics.counts.reach
    assert reusing.summary["held_out"] == whole.summary["held_out"]

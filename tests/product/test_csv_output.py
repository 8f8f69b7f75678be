import csv
import json
import os
import re
import time
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import shops

import dcbms
from dcbms.io.storage import Entry
from dcbms.store.atomic_output import OutputFile

TABLE = shops(200)


@pytest.fixture(scope="module")
def fit():
    return dcbms.fit(TABLE, target="y")


@pytest.mark.parametrize(("name", "sep"), [("o.csv", ","), ("o.TSV", "\t"), ("a/o.csv.gz", ",")])
def test_one_file_holds_the_predictions(fit, tmp_path, name, sep):
    assert fit.predict(TABLE, output=tmp_path / name)["rows"] == 200
    found = pd.read_csv(tmp_path / name, sep=sep)
    pd.testing.assert_frame_equal(found, fit.predict(TABLE), check_dtype=False)
    assert os.listdir((tmp_path / name).parent) == [os.path.basename(name)]


def test_text_cannot_become_a_formula_and_numbers_stay_numbers(fit, tmp_path):
    risky = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1", "\r=1", "a;=1", "a\n=1", "\uff1d1"]
    safe = ["-1.5", "+3", "-", "a-b", "a=b", 'a, "b"']
    rows = TABLE[:16].assign(**{"=name": risky + safe, "kind": pd.Categorical(["@k"] * 16)})
    result = fit.predict(rows, output=tmp_path / "o.csv")
    assert "27 text values" in result["warnings"][0]
    with open(tmp_path / "o.csv", newline="", encoding="utf-8") as file:
        found = list(csv.DictReader(file))
    written = [row["'=name"] for row in found]
    assert written[10:] == safe
    assert [text.replace("'", "") for text in written[:10]] == risky
    assert not any(re.search(r"(^|[;\t\r\n])\s*[-=+@\uff1d]", text) for text in written[:10])
    assert (found[0]["kind"], float(found[0]["y"])) == ("'@k", TABLE["y"][0])


def test_every_type_is_written(fit, tmp_path):
    others = {
        "key": ([2**60 + 1], "1152921504606846977"),
        "local": ([datetime(2026, 1, 31, 10)], "2026-01-31 10:00:00"),
        "instant": ([datetime(2026, 1, 31, 10, 0, 0, 5, UTC)], "2026-01-31 10:00:00.000005Z"),
        "money": ([Decimal("-1.50")], "-1.50"),
        "parts": ([[{"a": "é"}]], '[{"a": "é"}]'),
        "raw": ([b"\xff"], "ff"),
        "nothing": ([None], ""),
    }
    rows = pa.table(TABLE[:1].to_dict("list") | {name: v for name, (v, _) in others.items()})
    fit.predict(rows, output=tmp_path / "o.csv")
    found = pd.read_csv(tmp_path / "o.csv", dtype=str, keep_default_na=False).iloc[0]
    assert found[list(others)].tolist() == [text for _, text in others.values()]
    fit.predict(rows[:0], output=tmp_path / "empty.csv")
    assert list(pd.read_csv(tmp_path / "empty.csv")) == list(found.index)


def test_a_file_is_replaced_only_on_request_and_whole(fit, tmp_path, monkeypatch):
    output = tmp_path / "o.csv"
    output.write_text("old")
    with pytest.raises(dcbms.DcbmsError, match="`overwrite`"):
        fit.predict(TABLE, output=output)

    def fill_the_disk(sink, *_):
        sink.write(b"half")
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patched:
        patched.setattr("dcbms.workflow.predict.output.write_csv", fill_the_disk)
        with pytest.raises(dcbms.DcbmsError, match="No space left"):
            fit.predict(TABLE, output=output, overwrite=True)
    assert (output.read_text(), os.listdir(tmp_path)) == ("old", ["o.csv"])
    fit.predict(TABLE, output=output, overwrite=True)
    assert len(pd.read_csv(output)) == 200


def test_only_scratch_folders_that_were_abandoned_long_ago_are_deleted(fit, tmp_path):
    now = int(time.time())
    abandoned, recent = (f".o.csv.dcbms-scratch-{made}-abc" for made in (now - 30 * 86_400, now))
    for name in abandoned, recent:
        (tmp_path / name).mkdir()
    fit.predict(TABLE, output=tmp_path / "o.csv")
    assert sorted(os.listdir(tmp_path)) == [recent, "o.csv"]


def test_only_a_folder_of_predictions_gives_way_to_the_file(fit, tmp_path):
    fit.predict(TABLE, output=f"{tmp_path}/o.csv/")
    fit.predict(TABLE, output=tmp_path / "o.csv", overwrite=True)
    assert len(pd.read_csv(tmp_path / "o.csv")) == 200
    fit.save(tmp_path / "fit.csv")
    with pytest.raises(dcbms.DcbmsError, match="never replaced"):
        fit.predict(TABLE, output=tmp_path / "fit.csv", overwrite=True)


@pytest.mark.parametrize("given", ["in/t.csv", "in", "in/*.csv", "links/t.csv", "links"])
def test_the_input_is_never_replaced(fit, tmp_path, given):
    for folder in "in", "links":
        (tmp_path / folder).mkdir()
    TABLE.to_csv(tmp_path / "in/t.csv", index=False)
    (tmp_path / "links/t.csv").symlink_to(tmp_path / "in/t.csv")
    with pytest.raises(dcbms.DcbmsError, match="would replace the input"):
        fit.predict(tmp_path / given, output=tmp_path / "in/t.csv", overwrite=True)


@pytest.mark.parametrize("output", ["o.csv", "folder"])
def test_the_command_shows_rows_and_the_rmse(fit, cli, output):
    rows = TABLE.assign(city=TABLE["city"], note="\x1b[31m")
    rows.loc[7, "y"], rows.loc[8, "y"] = 1000, np.nan
    rows.to_csv("t.csv", index=False)
    fit.save("fit")
    errors = (rows["y"] - fit.predict(rows)["prediction"]).dropna()
    status, shown, _ = cli("predict", "fit", "t.csv", "--output", output)
    lines = shown.splitlines()
    assert status == 0
    assert "\x1b" not in shown
    assert lines[2].split()[-7:-4] == ["y", "prediction", "prediction_sd"]
    assert float(lines[3].split()[-6]) == pytest.approx(rows["y"][0] - errors[0], rel=1e-5)
    assert f"RMSE {np.sqrt(np.mean(errors**2)):.4g} on the 199 rows" in shown
    found = json.loads(
        cli("predict", "fit", "t.csv", "--output", output, "--overwrite", "--json")[1]
    )
    assert (found["rows"], found["unpredicted"], found["accuracy"]["screened"]) == (200, 0, 1)
    clean = np.sqrt(np.mean(errors.drop(7) ** 2))
    assert found["accuracy"]["rmse_without_screened"] == pytest.approx(clean)


class Bucket:
    """The files of a remote storage, in a dict."""

    def __init__(self, files):
        self.files, self.write = files, files.__setitem__

    def entry(self, location):
        return Entry(location, False, 0, 0) if location in self.files else None

    def rename(self, old, new):
        if old not in self.files or new in self.files:
            return False
        self.files[new] = self.files.pop(old)
        return True


def test_a_remote_file_is_set_aside_until_the_new_one_is_whole():
    files = {"s3a://b/o.csv": b"old"}
    with OutputFile(Bucket(files), "s3a://b/o.csv", True).stage("s3a://b/.scratch") as sink:
        sink.write(b"new")
        assert files == {"s3a://b/o.csv": b"old"}
    assert files == {"s3a://b/o.csv": b"new", "s3a://b/.scratch/old": b"old"}

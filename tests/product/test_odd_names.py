"""Names of files that are not UTF-8, and names of columns and levels that are huge."""

import logging
import os
from pathlib import Path

import numpy as np
import pytest
from helpers import simulated, write_parts

import dcbms

LATIN = os.fsdecode(b"caf\xe9")
FIT = "fit", "--target", "y"


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize("where", ["in a folder", "a partition", "the path", "a glob"])
def test_a_file_name_that_is_not_utf8_is_named(cli, where, suffix):
    os.mkdir("t")
    for name in "a", "b":
        getattr(simulated(100), f"to_{suffix}")(f"t/{name}.{suffix}", index=False)
    odd = f"t/city={LATIN}/b.{suffix}" if where == "a partition" else f"t/{LATIN}.{suffix}"
    os.renames(f"t/b.{suffix}", odd)
    given = {"the path": odd, "a glob": "t/*"}.get(where, "t")
    status, _, errors = cli(*FIT, given, "--output", "fit")
    assert status == 2
    assert r"caf\xe9" in errors
    assert "is not UTF-8" in errors


def test_such_a_name_stops_only_a_job_that_uses_it(cli):
    write_parts(simulated(300), Path("t"))
    for bystander in LATIN, f"t/.{LATIN}", f"t/{LATIN}.txt":
        Path(bystander).write_text("x")
    assert cli(*FIT, "t/*.parquet", "--output", "fit")[0] == 0
    for words in (
        (*FIT, "t/*.parquet", "--output", f"{LATIN}2"),
        ("fit", "--config", LATIN),
        ("show", LATIN),
        ("evaluate", "fit", "t/*.parquet", "--by", LATIN),
        ("evaluate", "fit", "t/*.parquet", "--where", f"city = '{LATIN}'"),
        ("predict", "fit", "t/*.parquet", "--output", "new", "--prefix", LATIN),
        ("predict", "fit", "t/*.parquet", "--output", f"{LATIN}.csv"),
    ):
        status, _, errors = cli(*words)
        assert (status, "is not UTF-8" in errors) == (2, True), words


def test_a_path_with_a_nul_is_named(cli):
    status, _, errors = cli(*FIT, "a\0b", "--output", "fit")
    assert (status, "NUL character" in errors) == (2, True)


@pytest.mark.parametrize("huge", ["n" * 2**20, "a name " * 150_000], ids=["word", "words"])
def test_a_huge_name_or_level_is_shortened_wherever_it_is_shown(cli, caplog, huge):
    huge = huge.strip()
    table = simulated(300).rename(columns={"x1": huge})
    table = table.assign(**{f"{huge}2": 1.0}, kind=np.where(table["x4"] > 0, huge, "other"))
    write_parts(table.drop(columns="x4"), Path("t"), 1)
    write_parts(table.assign(kind=f"{huge}3"), Path("new"), 1)
    for expected, *words in (
        (0, *FIT, "t", "--output", "fit"),
        (0, "show", "fit", "--all"),
        (0, "predict", "fit", "new", "--output", "out"),
        (2, *FIT, "t", "--output", "other", "--always", f"{huge}4"),
        (2, *FIT, "t", "--output", "other", "--where", f"f('{huge}')", "--engine", "local"),
        (2, *FIT, "t", "--output", "other", "--method", huge, "--json"),
    ):
        status, printed, errors = cli(*words)
        assert status == expected, errors
        assert 0 < len(printed + errors) < 30_000

    fit = dcbms.load("fit")
    assert huge in fit.selected
    assert 0 < max(map(len, fit.warnings)) <= 4000
    with pytest.raises(dcbms.DcbmsError, match="\u2026") as refusal:
        fit.effect(f"{huge}4")
    assert len(str(refusal.value)) <= 4000
    logging.getLogger("dcbms").warning("Column %r is odd.", huge)
    assert caplog.messages[-1].endswith("' is odd.")
    assert max(map(len, caplog.messages)) <= 4000

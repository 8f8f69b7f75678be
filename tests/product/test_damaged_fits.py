"""A stored fit with one bit flipped is called damaged, and may be replaced."""

import os
import re
import shutil

import numpy as np
import pytest
from helpers import ROOT, shops
from panels import purchases

import dcbms
from dcbms.errors import StoredFitError
from dcbms.store import fit_files


@pytest.fixture(scope="module")
def fit():
    return dcbms.fit(shops(300), "y")


def flipped(content, place, bit):
    return content[:place] + bytes([content[place] ^ 1 << bit]) + content[place + 1 :]


def open_flipped(files, name, place, bit):
    """Return the fit that opens after the flip, or else the message of its refusal."""
    changed = files | {name: flipped(files[name], place, bit)}
    try:
        return dcbms.Fit(fit_files.from_files(changed.__getitem__, "fit"))
    except StoredFitError as error:
        return str(error)


def test_every_bit_of_a_summary_is_covered(fit):
    files = fit_files.to_files(fit._record)
    size, refused = len(files["summary.json"]), 0
    for place, bit in np.ndindex(size, 8):
        found = open_flipped(files, "summary.json", place, bit)
        if isinstance(found, str):
            assert "damaged" in found, (place, bit)
            refused += 1
        else:  # such as 1e-5 for 1E-5
            assert found.summary == fit.summary, (place, bit)
    assert refused > 0.99 * 8 * size


def test_a_bit_of_any_other_file_is_noticed():
    fit = dcbms.fit(purchases(500, 40), "y")
    files, rng = fit_files.to_files(fit._record), np.random.default_rng(0)
    assert files.keys() == fit_files.FILES - {"report.html"}
    for name in sorted(files.keys() - {"summary.json"}):
        for place in rng.integers(len(files[name]), size=10):
            assert f"damaged: {name}" in open_flipped(files, name, place, place % 8)


@pytest.mark.parametrize("fixture", ["format-1/fit", "format-2/binomial"])
def test_a_changed_key_or_version_of_an_earlier_format_is_damage(fixture):
    files = {file.name: file.read_bytes() for file in (ROOT / "tests/fixtures" / fixture).iterdir()}
    summary = files["summary.json"]
    keys = re.finditer(rb'"(?!dcbms"|python"|numpy"|scipy"|pyarrow")\w+":', summary)
    flips = [(key.start() + 1, 3) for key in keys]
    flips += [(summary.index(b'"format_version": ') + 18, bit) for bit in range(8)]
    assert len(flips) > 80
    for place, bit in flips:
        found = open_flipped(files, "summary.json", place, bit)
        assert isinstance(found, str), summary[place - 1 : place + 20]
        assert "damaged" in found


def test_other_line_endings_are_no_damage(fit, tmp_path):
    fit.save(tmp_path / "fit")
    summary = tmp_path / "fit/summary.json"
    summary.write_bytes(summary.read_bytes().replace(b"\n", b"\r\n"))
    assert dcbms.load(tmp_path / "fit").summary == fit.summary


@pytest.mark.parametrize("released", [False, True], ids=["format 3", "format 1"])
@pytest.mark.parametrize("at", [b"{", b"dcbms-fit", b"sha256", b"terms.parquet"], ids=str)
def test_a_damaged_fit_is_replaced_only_with_overwrite(fit, tmp_path, at, released):
    folder = tmp_path / "fit"
    if released:
        shutil.copytree(ROOT / "tests/fixtures/format-1/fit", folder)
    else:
        fit.save(folder)
    summary = (folder / "summary.json").read_bytes()
    (folder / "summary.json").write_bytes(flipped(summary, summary.index(at), 0))
    with pytest.raises(StoredFitError, match="damaged"):
        dcbms.load(folder)
    with pytest.raises(dcbms.DcbmsError, match="Set `overwrite`"):
        fit.save(folder)
    fit.save(folder, overwrite=True)
    assert dcbms.load(folder).summary == fit.summary
    assert os.listdir(tmp_path) == ["fit"]


def test_a_folder_with_only_some_names_of_a_fit_is_never_replaced(fit, tmp_path):
    for name in "summary.json", "scan.json", "terms.parquet":
        (tmp_path / name).write_text("mine")
    with pytest.raises(dcbms.DcbmsError, match="never replaced"):
        fit.save(tmp_path, overwrite=True)

"""The product as a user gets it: installed, on a master of its own, and under a memory cap."""

import json
import sys
import sysconfig

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import ROOT, TRUE, assert_same_fit, run, simulated, write_parts

import dcbms


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(tmp_path, source):
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
        [requirement] = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "env")
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        tmp_path / "env/bin/python",
        "install",
        "--no-deps",
        requirement,
    )
    # The dependencies are borrowed. Their folder's own .pth files, which lead here, are not read.
    (next(tmp_path.glob("env/lib/*/site-packages")) / "borrowed.pth").write_text(
        sysconfig.get_path("purelib")
    )
    assert (
        str(tmp_path)
        in run("env/bin/python", "-c", "import dcbms; print(dcbms.__file__)", cwd=tmp_path).stdout
    )
    run("env/bin/dcbms", "simulate", "--output", "table", cwd=tmp_path)
    done = run(
        "env/bin/dcbms", "fit", "table", "--target", "y", "--output", "fit", "--json", cwd=tmp_path
    )
    assert json.loads(done.stdout)["selected"] == TRUE


@pytest.mark.parametrize("cores", [1, 2])
def test_any_number_of_cores_gives_one_answer_and_no_noise(tmp_path, cores):
    table = write_parts(simulated(outliers=5), tmp_path / "table")
    done = run(
        "dcbms",
        "fit",
        table,
        "--target",
        "y",
        "--output",
        tmp_path / "fit",
        "--master",
        f"local[{cores}]",
        "--row-screen",
        "off",
        "--quiet",
    )
    assert done.stderr == ""
    assert done.stdout.startswith("3 of 10 terms")
    assert_same_fit(
        dcbms.load(tmp_path / "fit"), dcbms.fit(table, target="y", row_screen="off"), 1e-10
    )


def capped(*arguments):
    return run(
        "bash",
        "-c",
        'ulimit -v 2097152 && exec dcbms fit "$@" --target y --quiet',
        "-",
        *arguments,
        check=False,
    )


def test_five_million_distinct_strings_under_2_gb(tmp_path):
    table = pa.Table.from_pandas(simulated(5_000_000, features=3))
    pq.write_table(
        table.append_column("note", pa.array(np.arange(5_000_000) * 7919).cast(pa.string())),
        tmp_path / "t.parquet",
    )
    done = capped(tmp_path / "t.parquet", "--output", tmp_path / "fit")
    assert (done.returncode, "Left out 'note'" in done.stdout) == (0, True), done.stderr
    done = capped(tmp_path / "t.parquet", "--output", tmp_path / "no", "--features", "x1,note")
    assert (done.returncode, "like an ID" in done.stderr) == (2, True)


def test_a_hundred_thousand_columns_under_2_gb(tmp_path):
    values = np.random.default_rng(0).normal(size=(100_001, 20))
    pq.write_table(
        pa.table(list(values), ["y", *(f"x{i}" for i in range(100_000))]), tmp_path / "t.parquet"
    )
    done = capped(tmp_path / "t.parquet", "--output", tmp_path / "fit")
    assert (done.returncode, "100,000 columns, and the limit is 4,000" in done.stderr) == (
        2,
        True,
    ), done.stderr
    assert (
        capped(
            tmp_path / "t.parquet", "--output", tmp_path / "fit", "--features", "x1,x99999"
        ).returncode
        == 0
    )


def test_a_thousand_correlated_features():
    table = simulated(100_000, features=1000, true_terms=15, correlation=0.8)
    assert (
        len(set(dcbms.fit(table, target="y").selected) ^ {f"x{1 + 66 * i}" for i in range(15)}) <= 1
    )


@pytest.mark.parametrize("outliers", [0, 5])
@pytest.mark.parametrize(("rows", "seeds"), [(5000, 20), (1_000_000, 4)])
def test_spike_and_slab_finds_the_true_terms(rows, seeds, outliers):
    tables = (simulated(rows, seed, outliers=outliers) for seed in range(seeds))
    assert (
        np.mean([dcbms.fit(t, target="y", method="spike-slab").selected == TRUE for t in tables])
        >= 0.9
    )

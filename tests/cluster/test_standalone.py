import json
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, assert_same_fit, run, shops, write_parts

import dcbms

# Runs in each scan task, and makes it fail part of the way through, once for each fault.
SABOTEUR = """
import os, signal
from dcbms.passes.plan import PreparedRows

prepare, calls = PreparedRows.__init__, 0

def prepare_or_fail(*arguments, **options):
    global calls
    calls += 1
    for fault in ("raise", "kill") if calls > 1 else ():
        try:
            os.rename(f"{folder}/{fault}", f"{folder}/{fault}-done")
        except FileNotFoundError:
            continue
        if fault == "raise":
            raise OSError("a passing fault")
        daemon = open(f"/proc/{os.getppid()}/stat").read().rpartition(")")[2].split()
        os.kill(int(daemon[1]), signal.SIGKILL)  # this worker's own executor
        os._exit(1)
    prepare(*arguments, **options)

PreparedRows.__init__ = prepare_or_fail
"""
FAULTY_JOB = """
import sys
from dcbms.cli import main
from dcbms.engine.spark import tasks

emit = tasks.emit_parts

def sabotaged(job, *task):
    exec({code!r}, {{"folder": {folder!r}}})
    return emit(job, *task)

tasks.emit_parts = sabotaged
sys.exit(main(["fit", *sys.argv[1:]]))
"""


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    rows = shops(200_000).assign(y=lambda t: t["y"].mask(t.index % 999 == 0, 1e5))
    return write_parts(rows, tmp_path_factory.mktemp("table"), 4)


@pytest.fixture
def submit(master, bare_python, tmp_path):
    def submit(job, *arguments, options=(), check=True):
        return run(
            "spark-submit", "--master", master,
            "--properties-file", ROOT / "conf/standalone.properties",
            "--conf", f"spark.pyspark.python={bare_python}", "--conf", "spark.ui.enabled=false",
            "--conf", f"spark.pyspark.driver.python={sys.executable}", *options, job, *arguments,
            cwd=tmp_path, check=check,
        )  # fmt: skip

    return submit


def test_workers_without_dcbms_give_the_local_answer(submit, table, tmp_path):
    done = submit(ROOT / "jobs/fit.py", table, "--target", "y", "--output", "fit", "--json")
    assert json.loads(done.stdout)["reader"] == "pyarrow"
    fit, local = dcbms.load(tmp_path / "fit"), dcbms.fit(table, target="y", engine="local")
    assert_same_fit(fit, local, 1e-10)
    submit(ROOT / "jobs/predict.py", "fit", table, "--output", "new")
    expected = local.predict(pd.read_parquet(table))["upper"]
    np.testing.assert_allclose(pd.read_parquet(tmp_path / "new")["upper"], expected, atol=1e-9)
    done = submit(ROOT / "jobs/evaluate.py", "fit", table, "--json")
    scores = local.evaluate(table, engine="local")
    assert json.loads(done.stdout)["rmse"] == pytest.approx(scores["rmse"][0])


def test_selection_runs_on_executors_from_the_zip(submit, table, tmp_path):
    from dcbms.engine.spark.session import write_package_zip

    write_package_zip(tmp_path / "dcbms.zip")
    (tmp_path / "job.py").write_text(
        "import os, sys, dcbms\n"
        "from dcbms.stats.select.method import Method\n"
        "assert 'dcbms.zip' in dcbms.__file__\n"
        "Method.select_subset = None  # the driver cannot select\n"
        "fit = dcbms.fit(sys.argv[1], target='y', reader='spark')\n"
        "fit.predict(sys.argv[1], reader='spark', output='new')\n"
        "fit.save('fit')\n"
    )
    submit("job.py", table, options=["--py-files", "dcbms.zip"])
    subsets = dcbms.load(tmp_path / "fit").subsets
    assert subsets["selected"].map(lambda terms: {"price", "city"} <= set(terms)).all()
    assert len(pd.read_parquet(tmp_path / "new")) == 200_000


def test_a_failed_task_and_a_killed_executor_change_nothing(submit, table, tmp_path):
    for fault in "raise", "kill":
        (tmp_path / fault).touch()
    (tmp_path / "job.py").write_text(FAULTY_JOB.format(code=SABOTEUR, folder=str(tmp_path)))
    submit("job.py", table, "--target", "y", "--output", "fit")
    assert (tmp_path / "raise-done").exists()
    assert (tmp_path / "kill-done").exists()
    fit, local = dcbms.load(tmp_path / "fit"), dcbms.fit(table, target="y", engine="local")
    assert_same_fit(fit, local, 1e-10)
    assert fit.subsets["rows"].tolist() == local.subsets["rows"].tolist()

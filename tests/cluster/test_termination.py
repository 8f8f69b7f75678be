"""A job that a scheduler ends with SIGTERM while it writes."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest
from helpers import ROOT, environment, simulated, write_parts

import dcbms


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_parts(simulated(2_000_000), folder / "table", 20)
    dcbms.fit(simulated(), "y").save(folder / "fit")
    return folder / "fit", folder / "table"


def is_writing(folder):
    """Spark names a part when it begins it. In process, a part is hidden until it is whole."""
    names = ["*part*", "." + 32 * "[0-9a-f]"]
    return any(any(folder.glob(f".new.dcbms-new-*/**/{name}")) for name in names)


@pytest.mark.parametrize(
    ("engine", "kill"),
    [("local", os.kill), ("spark", os.kill), ("spark", os.killpg)],
    ids=["local", "spark", "spark and its processes"],
)
def test_sigterm_leaves_nothing_behind(inputs, tmp_path, engine, kill):
    (tmp_path / "out").mkdir()
    command = [sys.executable, ROOT / "jobs/predict.py", *inputs, "--output", "out/new", "--json"]
    job = subprocess.Popen(
        [*command, "--engine", engine], cwd=tmp_path, env=environment(), text=True,
        stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True,
    )  # fmt: skip
    try:
        while job.poll() is None and not is_writing(tmp_path / "out"):
            time.sleep(0.01)
        kill(job.pid, signal.SIGTERM)
        printed, errors = job.communicate(timeout=120)  # the JVM holds the pipe until it ends
    finally:
        with suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)
    assert job.returncode == 143, errors
    assert json.loads(printed).items() >= {"status": 143, "code": "terminated"}.items()
    assert "Traceback" not in errors
    assert os.listdir(tmp_path / "out") == []

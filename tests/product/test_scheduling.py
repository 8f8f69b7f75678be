"""What a scheduler relies on: gates, JSON on every exit, and a folder of dated fits."""

import json
import os
import re
import signal
from pathlib import Path
from typing import get_args

import pytest
from helpers import ROOT, shops
from nights import DAMAGE, Folders, date, sales

import dcbms
from dcbms import commands
from dcbms.errors import ErrorCode
from dcbms.io.storage import ArrowStorage


@pytest.fixture
def table(tmp_path):
    return Folders(tmp_path)


@pytest.mark.parametrize("way", ["flag", "job file", "stored"])
@pytest.mark.parametrize(("gate", "value"), [("max_discarded", 0.2), ("max_error_ratio", 1.3)])
def test_a_gate_fails_the_one_bad_night_and_replaces_nothing(gate, value, way, table, cli):
    table.started(12, **({gate: value} if way == "stored" else {})).save("fit")
    Path("job.toml").write_text(f"{gate} = {value}")
    code = gate.replace("_", "-")
    words = {"flag": [f"--{code}", value], "job file": ["--config", "job.toml"], "stored": []}[way]
    update = "update", "fit", "table", "--output", "fit", "--overwrite", "--json", *words
    before = Path("fit/summary.json").read_bytes()

    table.write(12, DAMAGE["shuffled"](sales(12)))
    status, out, errors = cli(*update)
    printed = json.loads(out)
    assert (status, printed["status"], printed["code"]) == (3, 3, code)
    assert printed["batches"] == [f"day={date(12)}"]
    assert printed["message"] in errors
    assert Path("fit/summary.json").read_bytes() == before

    table.write(12, sales(12))
    assert [json.loads(cli(*update)[1])["code"] for _ in range(2)] == ["done", "no-new-files"]


def test_every_exit_prints_one_json_object_with_its_code(table, cli, monkeypatch):
    table.started(8).save("fit")
    table.write(8, DAMAGE["inverted"](sales(8)))

    def outcome(*words):
        status, out, _ = cli(*words, "--json")
        printed = json.loads(out)
        assert printed["status"] == status
        assert printed["message"]
        return status, printed["code"]

    assert outcome("update", "fit", "table", "--output", "a") == (0, "left-out-batches")
    assert outcome("update", "fit", "table", "--output", "a") == (2, "bad-output")
    assert outcome("update", "fit", "table", "--outptu", "b") == (2, "bad-settings")
    assert outcome("update", "fit", "table", "--output", "b", "--min-rows", 0) == (
        2,
        "bad-settings",
    )
    assert outcome("update", "fti", "table", "--output", "b") == (2, "bad-fit")
    assert outcome("update", "fit", "tabel", "--output", "b") == (2, "bad-input")
    assert outcome("refit", "fit", "--output", "b", "--min-rows", 10**6) == (3, "min-rows")
    table.remove(0)
    assert outcome("update", "fit", "table", "--output", "b") == (2, "needs-rescan")

    def fail_with(error):
        monkeypatch.setattr(commands, "run", lambda *_: (_ for _ in ()).throw(error))

    fail_with(MemoryError())
    assert outcome("show", "fit") == (2, "out-of-memory")
    fail_with(KeyboardInterrupt())
    assert outcome("show", "fit") == (130, "interrupted")
    monkeypatch.setattr(commands, "run", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert outcome("show", "fit") == (143, "terminated")


def test_sigterm_leaves_no_staging_folder_and_only_a_command_handles_it(cli, monkeypatch):
    before, handlers, write = signal.getsignal(signal.SIGTERM), [], ArrowStorage.write

    def write_and_terminate(*arguments):
        write(*arguments)
        handlers.append(signal.getsignal(signal.SIGTERM))
        if handlers[-1] != before:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(ArrowStorage, "write", write_and_terminate)
    dcbms.fit(shops(300), "y").save("fit")
    assert set(handlers) == {before}
    assert cli("refit", "fit", "--output", "fit", "--overwrite", "--method", "bic")[0] == 143
    assert (os.listdir(), dcbms.load("fit").settings.method) == (["fit"], "bma")
    assert signal.getsignal(signal.SIGTERM) == before


def test_a_bug_prints_json_and_keeps_its_traceback(cli, capsys, monkeypatch):
    monkeypatch.setattr(commands, "run", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cli("show", "fit", "--json")
    assert json.loads(capsys.readouterr().out).items() >= {"status": 1, "code": "bug"}.items()


def test_the_manual_lists_every_code_of_an_error():
    listed = re.findall(r"(?m)^\| \d+ \| `([a-z-]+)` \|", (ROOT / "docs/nightly.md").read_text())
    assert {*get_args(ErrorCode), "bug", "interrupted", "terminated"} <= set(listed)


def test_the_examples_name_this_version_and_files_that_exist():
    tags = re.findall(r"dcbms-spark:([\d.]+\d)", (ROOT / "conf/kubernetes.properties").read_text())
    assert set(tags) == {dcbms.__version__}
    named = re.findall(r"(?:conf|jobs)/\w+\.\w+", (ROOT / "examples/airflow_dag.py").read_text())
    assert {"conf/yarn.properties", "conf/nightly.toml", "jobs/update.py"} <= set(named)
    assert all((ROOT / name).exists() for name in named)

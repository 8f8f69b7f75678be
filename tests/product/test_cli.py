import json
import os
import pty
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import TRUE, environment, run, shops, write_parts

import dcbms
from dcbms import cli as command_line
from dcbms import commands


def test_simulate_fit_show_predict_refit(cli, tmp_path):
    assert cli("simulate", "--output", "table", "--outliers", 5, "--files", 2)[0] == 0
    status, summary, log = cli(
        "fit", "table", "--target", "y", "--output", "fit", "--exclude", "x9,x10"
    )
    assert status == 0
    assert "3 of 8 terms explain y: x1, x4 and x7." in summary
    assert "Scanning 5,000 rows" in log
    assert "\x1b" not in summary + log
    assert summary.startswith(cli("show", "fit")[1])
    assert json.loads(cli("show", "fit", "--json")[1])["rows"]["screened"] == 5
    assert (tmp_path / "fit/report.html").exists()

    _, printed, _ = cli("predict", "fit", "table", "--output", "new", "--level", 0.5, "--json")
    assert json.loads(printed)["rows"] == 5000
    expected = dcbms.load("fit").predict(pd.read_parquet("table"), 0.5)
    pd.testing.assert_frame_equal(pd.read_parquet("new"), expected, check_dtype=False)
    refitted = json.loads(cli("refit", "fit", "--output", "bic", "--method", "bic", "--json")[1])
    assert (refitted["selected"], refitted["settings"]["method"]) == (TRUE, "bic")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.slow
def test_job_files_take_variables_and_yield_to_flags(cli, tmp_path, encoding):
    write_parts(shops(), tmp_path / "in-2026-01-31")
    job = (
        'input = "in-${day}"\r\noutput = "out/${day}"\r\ntarget = "y"\r\nmethod = "aic"\r\nsubsets'
        ' = 4\r\nbaseline = {city = "Zug"}\r\n'
    )
    (tmp_path / "job.toml").write_bytes(job.encode(encoding))
    assert cli("fit", "--config", "job.toml", "--var", "day=2026-01-31", "--method", "bic")[0] == 0
    settings = dcbms.load("out/2026-01-31").settings
    assert (settings.method, settings.subsets, settings.baseline) == ("bic", 4, {"city": "Zug"})


@pytest.mark.slow
def test_a_job_file_in_another_case_serves_update_and_refit(cli, tmp_path):
    write_parts(shops(), tmp_path / "table")
    (tmp_path / "job.toml").write_text(
        'input = "table"\noutput = "fit"\noverwrite = true\ntarget = "Y"\nexclude = ["OPEN"]\n'
        'categorical = ["City"]\n'
    )
    assert cli("fit", "--config", "job.toml")[0] == 0
    write_parts(shops(1000, 1), tmp_path / "table", 1, 3)
    assert cli("update", "fit", "--config", "job.toml")[0] == 0
    assert cli("refit", "fit", "--config", "job.toml", "--method", "bic")[0] == 0
    fit = dcbms.load("fit")
    assert (fit.rows["read"], fit.settings.method) == (len(shops()) + 1000, "bic")


@pytest.mark.slow
def test_predict_takes_the_job_file_of_its_fit(cli, tmp_path):
    shops(200).to_csv("old.txt", sep=" ", index=False)
    shops(30, 1).to_csv("new.txt", sep=" ", index=False)
    job = 'input = "old.txt"\noutput = "${to}"\noverwrite = true\ntarget = "y"\ndelimiter = " "\n'
    (tmp_path / "job.toml").write_text(job)
    assert cli("fit", "--config", "job.toml", "--var", "to=fit")[0] == 0
    predict = "predict", "fit", "--config", "job.toml"
    assert "--output" in cli(*predict, "--var", "to=fit")[2]
    assert json.loads(cli(*predict, "--output", "a", "--json")[1])["rows"] == 200
    assert "`overwrite`" in cli(*predict, "--output", "a")[2]

    (tmp_path / "job.toml").write_text(job + 'where = "y > 0"')
    _, shown, log = cli(*predict, "new.txt", "--output", "b", "--json")
    assert json.loads(shown)["rows"] == 30
    assert "`where` chose the rows of the fit" in log
    (tmp_path / "job.toml").write_text('input = "new.txt"\noutput = "c"\ndelimiter = " "')
    assert cli(*predict)[0] == 0
    assert len(pd.read_parquet("c")) == 30


def test_update_checks_its_flags_against_its_own_engine(cli, tmp_path, monkeypatch):
    dcbms.fit(write_parts(shops(300), tmp_path / "table"), target="y", engine="local").save("fit")
    used = []

    def update(workspace, record, data, settings):
        used.append((settings.engine, settings.reader))
        return record

    monkeypatch.setattr(commands, "update_result", update)
    command = "update", "fit", "table", "--output", "fit", "--overwrite", "--reader", "spark"
    assert cli(*command)[0] == 0
    assert used == [("auto", "spark")]
    assert "`reader` needs Spark" in cli(*command, "--engine", "local")[2]


@pytest.mark.parametrize(
    ("text", "items"),
    [
        ("poly(x, 3),z", ["poly(x, 3)", "z"]),
        ("a, poly(log(x), 2):spline(w, 6),,b", ["a", "poly(log(x), 2):spline(w, 6)", "b"]),
        ('"a, b","c ""d""",e"f', ["a, b", 'c "d"', 'e"f']),
        ("size (cm,b,poly(x, 3)", ["size (cm", "b", "poly(x, 3)"]),
        ('a),"(b",c)', ["a)", "(b", "c)"]),
    ],
)
def test_lists_are_split_outside_parentheses(text, items):
    _, arguments = command_line._parse_arguments(["fit", "--features", text])
    assert arguments["features"] == items


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("tabel --target y", "no file or folder at.*Did you mean 'table'"),
        ("empty.parquet --target y", "empty"),
        ("table --target why --exclude gap", "no column 'why'"),
        ("table --target y --features prise", "Did you mean 'price'"),
        ("table --target y --metod bic", "Did you mean '--method'"),
        ("table --target y --method lasso", "`method` cannot be 'lasso'"),
        ("table --target y --subsets 0", "`subsets` cannot be '0'"),
        ("table --target y --exclude gap --subsets 900", "cannot fill 900 subsets"),
        ("table --target city", "must be a numeric column, but 'city' holds text"),
        ("table --target one --exclude gap", "'one' is constant"),
        ("table --target y --features price,gap", "'gap' is always null"),
        ("table --target y --exclude gap --weights noise", "must not be negative"),
        ("table --target y --features y", "cannot also be a feature"),
        ("table --target y --exclude gap --baseline city=Berne", "Did you mean 'Bern'"),
        ("table", "`target`"),
        ("cut --target y", "part-1.parquet' is truncated"),
        ("table --target y --engine spark", "needs Java"),
        ("table --target y --engine local --where abs(y)>0", r"`where` needs Spark.*of ABS\(y\)"),
        ("table --config typo.toml", "'subset' is not a key.*'subsets'"),
        ("table --config broken.toml", "not valid TOML.*line 1"),
        ("table --config where.toml", r"\$\{day\}, which has no value"),
        ("table --config where.toml --var day=1'or'1", "could change the meaning"),
    ],
)
def test_a_users_error_is_one_line_and_leaves_nothing(
    cli, tmp_path, monkeypatch, arguments, message
):
    write_parts(shops().assign(gap=np.nan, one=1), tmp_path / "table")
    write_parts(shops(), tmp_path / "cut")
    os.truncate(tmp_path / "cut/part-1.parquet", 5000)
    shops()[:0].to_parquet("empty.parquet")
    for name, text in {
        "typo": "subset = 3",
        "broken": "target = y",
        "where": "where = \"d = '${day}'\"",
    }.items():
        (tmp_path / f"{name}.toml").write_text(text)
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    before = sorted(tmp_path.iterdir())
    status, output, errors = cli("fit", *arguments.split(), "--output", "out/fit", "--quiet")
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert pd.Series([errors]).str.contains(message).all(), errors
    assert sorted(tmp_path.iterdir()) == before


@pytest.mark.parametrize("gate", [("--max-discarded", 0.01), ("--min-rows", 5000)])
def test_a_failed_gate_exits_3_and_leaves_the_old_output(cli, tmp_path, gate):
    cli("simulate", "--output", "table", "--outliers", 100)
    dcbms.fit(shops(), target="y").save("fit")
    status, _, errors = cli(
        "fit", "table", "--target", "y", "--output", "fit", "--overwrite", *gate
    )
    assert status == 3
    assert "quality gate failed" in errors
    assert "city" in dcbms.load("fit").selected


def test_help_and_show_do_not_import_spark(tmp_path):
    dcbms.fit(shops(), target="y").save(tmp_path / "fit")
    for arguments in ["--help"], ["fit", "--help"], ["show", tmp_path / "fit"]:
        imported = run(sys.executable, "-X", "importtime", "-m", "dcbms", *arguments).stderr
        assert "dcbms.cli" in imported
        assert "pyspark" not in imported


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar(tmp_path):
    write_parts(shops(), tmp_path / "table")
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "dcbms", "fit", "table", "--target", "y", "--output", "fit"]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        env=environment(TERM="xterm"),
        stdout=subprocess.DEVNULL,
        stderr=terminal,
    ):
        os.close(terminal)
        shown = b""
        with pytest.raises(OSError, match="Input/output"):  # noqa: PT012 - how a terminal ends
            while True:
                shown += os.read(reader, 4096)
    assert "━" in shown.decode()
    assert "Scanning 3,000 rows" in shown.decode()

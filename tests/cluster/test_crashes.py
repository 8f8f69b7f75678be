"""A writer that dies at each step, and writers that race."""

import itertools
import os
import subprocess
import sys

import pytest
from helpers import environment, run, shops

import dcbms

WRITER = """
import os, signal, sys
import dcbms
from dcbms.store import atomic_output
from dcbms.io.storage import ArrowStorage

source, output, exchange, fatal_step, times = sys.argv[1:]
steps = 0

def fatal(function):
    def step(*arguments):
        global steps
        result = function(*arguments)
        steps += 1
        if steps == int(fatal_step):
            os.kill(os.getpid(), signal.SIGKILL)
        return result
    return step

for name in ("write", "rename", "delete"):
    setattr(ArrowStorage, name, fatal(getattr(ArrowStorage, name)))
atomic_output._exchange = fatal(atomic_output._exchange if exchange == "True" else lambda *_: False)
fit = dcbms.load(source)
for _ in range(int(times)):
    fit.save(output, overwrite=True)
"""


@pytest.fixture
def fits(tmp_path):
    found = {rows: dcbms.fit(shops(rows), target="y") for rows in (500, 700)}
    for rows, fit in found.items():
        fit.save(tmp_path / str(rows))
    found[500].save(tmp_path / "out")
    return found


def whole(fits, folder):
    fit = dcbms.load(folder)
    assert fit.coefficients.equals(fits[fit.rows["read"]].coefficients)
    return fit.rows["read"]


@pytest.mark.parametrize("exchange", [True, False], ids=["exchange", "two renames"])
def test_killed_at_every_step_the_old_or_new_fit_loads_and_a_rerun_succeeds(
    fits, tmp_path, exchange
):
    seen = []
    for step in itertools.chain([1, 6], itertools.count(11)):
        done = run(
            sys.executable,
            "-c",
            WRITER,
            tmp_path / "700",
            tmp_path / "out",
            exchange,
            step,
            1,
            check=False,
        )
        seen.append(whole(fits, tmp_path / "out"))
        fits[500].save(tmp_path / "out", overwrite=True)
        assert whole(fits, tmp_path / "out") == 500
        if done.returncode == 0:
            break
        assert done.returncode == -9, done.stderr
    assert seen == sorted(seen)
    assert min(seen.count(500), seen.count(700)) >= 2


@pytest.mark.parametrize("exchange", [True, False], ids=["exchange", "two renames"])
def test_two_writers_never_damage_the_output(fits, tmp_path, exchange):
    commands = [
        [
            sys.executable,
            "-c",
            WRITER,
            tmp_path / str(rows),
            tmp_path / "out",
            str(exchange),
            "0",
            "60",
        ]
        for rows in fits
    ]
    writers, seen = [subprocess.Popen(command, env=environment()) for command in commands], set()
    while any(writer.poll() is None for writer in writers):
        seen.add(whole(fits, tmp_path / "out"))
    assert [writer.returncode for writer in writers] == [0, 0]
    assert seen | {whole(fits, tmp_path / "out")} == {500, 700}
    assert sorted(os.listdir(tmp_path)) == ["500", "700", "out"]

"""Processes that tests start, and end by their ids."""

import json
import os
import signal
import subprocess
import time
import urllib.request
from contextlib import contextmanager, suppress

from helpers import environment

NO_REST_SERVER = "-Dspark.master.rest.enabled=false"


@contextmanager
def background(command, log, cwd=None):
    with open(log, "w") as output:
        process = subprocess.Popen(
            [str(word) for word in command], cwd=cwd or log.parent, stdout=output, stderr=output,
            env=environment(SPARK_MASTER_OPTS=NO_REST_SERVER, PYTHONPATH=""),
            start_new_session=True,
        )  # fmt: skip
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def wait_for_workers(port, count):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for _ in range(240):
        with (
            suppress(OSError, ValueError),
            direct.open(f"http://127.0.0.1:{port}/json/", timeout=5) as page,
        ):
            if json.load(page)["aliveworkers"] == count:
                return
        time.sleep(0.5)
    raise TimeoutError("the workers did not join the master")

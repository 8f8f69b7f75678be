import os
import sys

import pytest
from hypothesis import settings
from mock_stores import CLOUD_PREFIXES, MOCK_STORES
from threadpoolctl import threadpool_limits

from dcbms.cli import main

# Every process that a test starts inherits these: JVMs, their Python workers, and commands.
for name in [name for name in os.environ if name.startswith(CLOUD_PREFIXES)]:
    del os.environ[name]
os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable, **MOCK_STORES}

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=15)
settings.load_profile("seeded")
threadpool_limits(1)  # tests run side by side, one on each core


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Spark tests run together in one process, where they share a session."""
    for item in items:
        if item.path.parent.name == "spark":
            item.add_marker(pytest.mark.spark)
            item.add_marker(pytest.mark.xdist_group("spark"))
        if item.path.parent.name == "cluster":
            item.add_marker(pytest.mark.slow)
        if item.path.name == "test_standalone.py":  # which share a cluster
            item.add_marker(pytest.mark.xdist_group("standalone"))


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in the test's own folder. Returns its exit status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run

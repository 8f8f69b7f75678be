import sys
import sysconfig
from contextlib import ExitStack
from pathlib import Path

import pytest
from helpers import free_port, run
from processes import background, wait_for_workers

NEEDED = ("numpy", "scipy", "pyarrow", "pandas", "dateutil", "six", "pytz", "tzdata")


@pytest.fixture(scope="session")
def bare_python(tmp_path_factory):
    """A Python with numpy, scipy, pyarrow and pandas, and no dcbms."""
    folder = tmp_path_factory.mktemp("bare")
    run(sys.executable, "-m", "venv", "--without-pip", folder)
    packages = next(folder.glob("lib/*/site-packages"))
    for package in Path(sysconfig.get_path("purelib")).iterdir():
        if package.name.partition(".")[0] in NEEDED:
            (packages / package.name).symlink_to(package)
    assert run(folder / "bin/python", "-Ic", "import dcbms", cwd=folder, check=False).returncode
    return folder / "bin/python"


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    """A standalone master with two workers of one core, on loopback."""
    folder, port, ui = tmp_path_factory.mktemp("cluster"), free_port(), free_port()
    url, deploy = f"spark://127.0.0.1:{port}", "org.apache.spark.deploy"
    with ExitStack() as stack:
        command = [
            "spark-class",
            f"{deploy}.master.Master",
            "--host",
            "127.0.0.1",
            "--port",
            port,
            "--webui-port",
            ui,
        ]
        stack.enter_context(background(command, folder / "master.log"))
        for name in "one", "two":
            command = [
                "spark-class",
                f"{deploy}.worker.Worker",
                url,
                "--host",
                "127.0.0.1",
                "--cores",
                1,
                "--memory",
                "1g",
            ]
            command += ["--webui-port", free_port(), "--work-dir", folder / name]
            stack.enter_context(background(command, folder / f"{name}.log"))
        wait_for_workers(ui, 2)
        yield url

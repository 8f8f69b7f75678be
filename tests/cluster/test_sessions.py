"""Sessions that need a process of their own, and the files that start them."""

import datetime
import runpy
import sys
from types import SimpleNamespace
from unittest import mock

import jinja2
import numpy as np
import pandas as pd
import pyspark
import pytest
from helpers import ROOT, assert_same_fit, free_port, run, shops, write_parts
from processes import background

import dcbms

FIT = "import dcbms; fit = dcbms.fit('table', target='y', engine='spark')"


@pytest.fixture
def folder(tmp_path):
    write_parts(shops(), tmp_path / "table")
    return tmp_path


def test_a_connect_server_in_another_process_without_dcbms(bare_python, folder):
    grpc = pytest.importorskip("grpc")
    address, home = f"127.0.0.1:{free_port()}", folder / "client"
    write_parts(shops(100), home / "table")  # another table of the same name
    server = [
        "env", f"PYSPARK_PYTHON={bare_python}", f"SPARK_HOME={pyspark.__path__[0]}", "spark-submit",
        "--class", "org.apache.spark.sql.connect.service.SparkConnectServer",
        "--master", "local[2]", "--conf", "spark.ui.enabled=false",
        "--conf", "spark.connect.grpc.binding.address=127.0.0.1",
        "--conf", f"spark.connect.grpc.binding.port={address.partition(':')[2]}",
    ]  # fmt: skip
    with background(server, folder / "server.log"), grpc.insecure_channel(address) as channel:
        grpc.channel_ready_future(channel).result(240)
        remote = {"cwd": home, "SPARK_REMOTE": f"sc://{address}"}
        run("dcbms", "fit", "table", "--target", "y", "--output", "fit", **remote)
        run("dcbms", "predict", "fit", "table", "--reader", "spark", "--output", "new", **remote)
    fit, local = dcbms.load(home / "fit"), dcbms.fit(folder / "table", target="y", engine="local")
    assert (fit.engine, fit.reader) == ("spark", "pyarrow")
    assert_same_fit(fit, local, 1e-10)
    found = pd.read_parquet(folder / "new")["upper"]
    np.testing.assert_allclose(sorted(found), sorted(local.predict(shops())["upper"]))


def test_a_users_context_is_left_running_and_a_lost_driver_is_named(folder):
    code = f"""
from pyspark import SparkContext
context = SparkContext("local[1]")
{FIT}
assert context.parallelize([1, 2]).sum() == 3
context._gateway.proc.kill()
context._gateway.proc.wait()
try:
    dcbms.fit('table', target='y', engine='spark')
except dcbms.DcbmsError as error:
    print(error)
"""
    assert run(sys.executable, "-c", code, cwd=folder).stdout.startswith("The connection to Spark")


def test_in_cluster_mode_a_fit_and_its_save_share_one_context(folder):
    code = f"""
from pyspark import SparkContext
SparkContext.setSystemProperty("spark.submit.deployMode", "cluster")
{FIT}
context = SparkContext._active_spark_context
fit.save("fit")
print(context is not None and context is SparkContext._active_spark_context)
"""
    assert run(sys.executable, "-c", code, cwd=folder).stdout == "True\n"


def test_the_documented_command_keeps_the_sites_defaults_and_a_raised_log_level(folder):
    for name in "conf", "site":
        (folder / name).mkdir()
    for name in "local.properties", "log4j2.properties":
        text = (ROOT / "conf" / name).read_text()
        (folder / "conf" / name).write_text(text.replace("level = off", "level = info"))
    (folder / "site/spark-defaults.conf").write_text("spark.sql.session.timeZone Asia/Tokyo\n")
    page = (ROOT / "docs/clusters.md").read_text().splitlines()
    command = next(line for line in page if line.startswith("spark-submit")).split()
    command[command.index("jobs/fit.py")] = ROOT / "jobs/fit.py"
    where = "--where", "current_timezone() = 'Asia/Tokyo'"
    done = run(*command, *where, cwd=folder, SPARK_CONF_DIR=str(folder / "site"))
    assert dcbms.load(folder / "fit").rows["read"] == 3000
    assert "Got job" in done.stdout + done.stderr


@pytest.mark.parametrize("version", [2, 3])
def test_the_dag_updates_to_the_day_just_ended(version):
    """Airflow is not installed, so its two classes are stand-ins, and Jinja fills the templates."""
    airflow = mock.MagicMock()
    names = "airflow", "airflow.providers.apache.spark.operators.spark_submit"
    with mock.patch.dict(sys.modules, dict.fromkeys(names, airflow)):
        runpy.run_path(str(ROOT / "examples/airflow_dag.py"))
    midnight = datetime.datetime(2026, 3, 1, tzinfo=datetime.UTC)
    context = {"dag_run": SimpleNamespace(run_after=midnight)}
    if version == 2:
        context = {"dag_run": SimpleNamespace(), "data_interval_end": midnight}
    update, _predict = airflow.SparkSubmitOperator.call_args_list
    arguments = [
        jinja2.Template(text, undefined=jinja2.StrictUndefined).render(context, macros=datetime)
        for text in update.kwargs["application_args"]
    ]
    fits = "hdfs:///out/sales"
    assert arguments[:4] == [fits, "hdfs:///data/sales", "--output", f"{fits}/2026-02-28"]
    assert arguments[-2:] == ["run_date=2026-02-28", "--json"]

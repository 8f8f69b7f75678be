import os
from importlib.util import find_spec

import pytest
from helpers import free_port
from mock_stores import MOCK_STORES, PORT

CONNECT_PORT = free_port()


@pytest.fixture(scope="package")
def shared_folder(tmp_path_factory):
    """What viewfs://test/data/ shows."""
    return tmp_path_factory.mktemp("viewfs")


@pytest.fixture(scope="package")
def spark(tmp_path_factory, shared_folder):
    from pyspark.sql import SparkSession

    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.session.timeZone": "Pacific/Auckland",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.driver.memory": "3g",
        "spark.driver.maxResultSize": "20m",
        "spark.hadoop.fs.viewfs.mounttable.test.link./data": shared_folder.as_uri(),
        "spark.executorEnv.PYTHONWARNINGS": "ignore",
    }
    if find_spec("grpc"):  # the same JVM serves the tests of Spark Connect
        settings |= {
            "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
            "spark.connect.grpc.binding.address": "127.0.0.1",
            "spark.connect.grpc.binding.port": str(CONNECT_PORT),
        }
    session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="package")
def client(spark):
    pytest.importorskip("grpc")
    from pyspark.sql.connect.session import SparkSession

    session = SparkSession.builder.remote(f"sc://127.0.0.1:{CONNECT_PORT}").create()
    yield session
    session.stop()


@pytest.fixture
def connect(client, monkeypatch):
    """A session of Spark Connect, which is the active one for this test."""
    monkeypatch.setenv("SPARK_CONNECT_MODE_ENABLED", "1")
    return client


@pytest.fixture(params=["spark", pytest.param("connect", marks=pytest.mark.slow)])
def session(request):
    """Each kind of session in turn."""
    return request.getfixturevalue(request.param)


def environment_of_workers(session):
    """The variables of MOCK_STORES, as a Python worker of this session has them."""
    names = list(MOCK_STORES)

    def read_environment(_):
        import pyarrow

        yield pyarrow.record_batch([names, [os.getenv(name, "") for name in names]], ["k", "v"])

    one_task = session.range(1, numPartitions=1)
    return dict(one_task.mapInArrow(read_environment, "k string, v string").collect())


@pytest.fixture
def mock_s3(spark, request):
    """A client of an S3 server on loopback, once every process is seen to be pointed at it."""
    import boto3
    from moto.server import ThreadedMotoServer

    for name, value in MOCK_STORES.items():
        assert os.environ[name] == spark._jvm.System.getenv(name) == value
    clients = [request.getfixturevalue("connect")] if "connect" in request.fixturenames else []
    if "session" in request.fixturenames:
        clients.append(request.getfixturevalue("session"))
    for active in clients or [spark]:
        assert environment_of_workers(active) == MOCK_STORES, "workers would not find the mock"
    server = ThreadedMotoServer("127.0.0.1", PORT, verbose=False)
    server.start()
    yield boto3.client("s3")
    server.stop()

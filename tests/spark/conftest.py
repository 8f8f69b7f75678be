import os
from importlib.util import find_spec
from unittest import mock

import pytest
from helpers import free_port

CONNECT_PORT = free_port()
MOCK_S3 = {
    "AWS_ENDPOINT_URL": f"http://127.0.0.1:{free_port()}",
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}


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
        **{f"spark.executorEnv.{name}": value for name, value in MOCK_S3.items()},
    }
    if find_spec("grpc"):  # the same JVM serves the tests of Spark Connect
        settings |= {
            "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
            "spark.connect.grpc.binding.address": "127.0.0.1",
            "spark.connect.grpc.binding.port": str(CONNECT_PORT),
        }
    # Python workers of Spark Connect ignore `spark.executorEnv`, and have the JVM's environment.
    with mock.patch.dict(os.environ, MOCK_S3):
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
    """The variables of MOCK_S3, as a Python worker of this session has them."""
    names = list(MOCK_S3)

    def read_environment(_):
        import pyarrow

        yield pyarrow.record_batch([names, [os.getenv(name, "") for name in names]], ["k", "v"])

    one_task = session.range(1, numPartitions=1)
    return dict(one_task.mapInArrow(read_environment, "k string, v string").collect())


@pytest.fixture
def mock_s3(spark, monkeypatch, request):
    """A client of an S3 server on loopback, which the driver and the executors are pointed at."""
    import boto3
    from moto.server import ThreadedMotoServer

    for name, value in MOCK_S3.items():
        assert spark._jvm.System.getenv(name) == value, "executors would not find the mock"
        monkeypatch.setenv(name, value)
    active = request.getfixturevalue("connect") if "connect" in request.fixturenames else spark
    assert environment_of_workers(active) == MOCK_S3, "workers would not find the mock"
    server = ThreadedMotoServer(
        "127.0.0.1", int(MOCK_S3["AWS_ENDPOINT_URL"].rpartition(":")[2]), verbose=False
    )
    server.start()
    yield boto3.client("s3", endpoint_url=MOCK_S3["AWS_ENDPOINT_URL"])
    server.stop()

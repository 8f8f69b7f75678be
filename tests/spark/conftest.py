import pytest
from helpers import free_port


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
        "spark.driver.maxResultSize": "20m",
        "spark.hadoop.fs.viewfs.mounttable.test.link./data": shared_folder.as_uri(),
        "spark.executorEnv.PYTHONWARNINGS": "ignore",
        **{f"spark.executorEnv.{name}": value for name, value in MOCK_S3.items()},
    }
    session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    yield session
    session.stop()


MOCK_S3 = {
    "AWS_ENDPOINT_URL": f"http://127.0.0.1:{free_port()}",
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}


@pytest.fixture
def mock_s3(monkeypatch):
    """A client of an S3 server on loopback, which the driver and the executors are pointed at."""
    import boto3
    from moto.server import ThreadedMotoServer

    for name, value in MOCK_S3.items():
        monkeypatch.setenv(name, value)
    server = ThreadedMotoServer(
        "127.0.0.1", int(MOCK_S3["AWS_ENDPOINT_URL"].rpartition(":")[2]), verbose=False
    )
    server.start()
    yield boto3.client("s3", endpoint_url=MOCK_S3["AWS_ENDPOINT_URL"])
    server.stop()

"""Finding or starting a Spark session, and putting the package on its executors."""

import atexit
import os
import re
import shutil
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dcbms.errors import DcbmsError
from dcbms.io.storage import redacted

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_PANDAS_WARNING = "PySpark does not yet fully support pandas"  # in parts that dcbms does not use
_DEFAULTS = {
    "spark.executorEnv.PYTHONWARNINGS": f"ignore:{_PANDAS_WARNING}",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.execution.arrow.maxRecordsPerBatch": "32768",
}


def hide_pandas_warning() -> None:
    warnings.filterwarnings("ignore", message=_PANDAS_WARNING)


def under_spark_submit() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ


def active_session() -> "SparkSession | None":
    """Never imports Spark itself: a program that has not done so has no session."""
    hide_pandas_warning()
    if "pyspark.sql" not in sys.modules:
        return None
    from pyspark.sql import SparkSession

    try:
        session = SparkSession.active()
    except Exception:  # Spark's own error class for "none" differs between versions
        return None
    return session


def require_classic(session: Any) -> None:
    if ".connect." in type(session).__module__:
        raise DcbmsError(
            "This is a Spark Connect session, which has no RDDs for the scan to run on. Run dcbms "
            "with spark-submit or a classic session, or pass a pandas table with engine='local'."
        )


def start_session(master: str | None) -> "SparkSession":
    if (master or "").startswith("sc://") or (not master and "SPARK_REMOTE" in os.environ):
        raise DcbmsError(
            "Spark Connect (a sc:// master, or SPARK_REMOTE) has no RDDs for the scan to run on. "
            "Use spark-submit, or a master such as spark://host:7077, yarn or local[*]."
        )
    if not under_spark_submit():
        _require_java()
    try:
        from pyspark import SparkConf, SparkContext
        from pyspark.sql import SparkSession
    except ImportError:
        raise DcbmsError(
            "This job needs Spark, and the pyspark package is not installed."
        ) from None

    with _launch_output() as complaint:
        try:
            SparkContext._ensure_initialized()
            conf = SparkConf()
            for key, value in _DEFAULTS.items():
                conf.setIfMissing(key, value)
            if not under_spark_submit():
                conf.setAppName("dcbms")
            if master:
                conf.setMaster(master)
            if conf.get("spark.master", "local").startswith("local"):
                os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
                conf.setIfMissing("spark.ui.enabled", "false")
                if "SPARK_LOCAL_IP" not in os.environ:
                    conf.setIfMissing("spark.driver.bindAddress", "127.0.0.1")
                    conf.setIfMissing("spark.driver.host", "127.0.0.1")
            if (
                conf.get("spark.submit.deployMode", "client") == "client"
                and not _has_log_configuration()
            ):
                _silence_log(SparkContext._jvm)
            return SparkSession.builder.config(conf=conf).getOrCreate()
        except Exception as error:
            cause = first_line(error) if hasattr(error, "java_exception") else complaint() or error
            raise DcbmsError(redacted(f"Spark did not start: {cause}")) from error


def _silence_log(jvm: Any) -> None:
    """Errors reach the user as exceptions. Their own log4j2.properties brings the log back."""
    log4j = jvm.org.apache.logging.log4j
    log4j.core.config.Configurator.setRootLevel(log4j.Level.OFF)


def _has_log_configuration() -> bool:
    folder = os.environ.get("SPARK_CONF_DIR") or os.path.join(
        os.environ.get("SPARK_HOME", "/"), "conf"
    )
    return os.path.exists(os.path.join(folder, "log4j2.properties"))


def _require_java() -> None:
    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=os.path.join(home, "bin") if home else None):
        where = (
            f"JAVA_HOME is {home!r}, which has no bin/java" if home else "`java` is not on the PATH"
        )
        raise DcbmsError(
            f"This job needs Spark, and Spark needs Java 17 or later, but {where}. Install Java; or"
            " set engine='local', which reads Parquet and CSV files without it but has no `where`."
        )


@contextmanager
def _launch_output() -> Iterator[Any]:
    """The JVM inherits a file as its standard error, which is read only if it fails to start."""
    if under_spark_submit():
        yield str
        return
    sys.stderr.flush()
    saved = os.dup(2)
    with tempfile.TemporaryFile() as captured:

        def complaint() -> str:
            captured.seek(0)
            return " ".join(captured.read(2000).decode(errors="replace").split())

        if not _has_log_configuration():
            os.dup2(captured.fileno(), 2)
        try:
            yield complaint
        finally:
            os.dup2(saved, 2)
            os.close(saved)


def first_line(error: BaseException) -> str:
    """The gist of an error from the JVM."""
    java = getattr(error, "java_exception", None)
    text = str(java.toString() if java is not None else error).strip()
    return re.sub(r"^([\w$]+\.)+[\w$]+: ", "", text.splitlines()[0] if text else repr(error))


def _delete_at_exit(folder: Path) -> None:
    atexit.register(shutil.rmtree, folder, ignore_errors=True)


def write_package_zip(path: Path) -> None:
    root = Path(__file__).parents[2]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(root.rglob("*")):
            if file.is_file() and "__pycache__" not in file.parts:
                archive.write(file, file.relative_to(root.parent))


def ship_package(session: "SparkSession") -> None:
    """Once for each context. Spark puts a zip on the executors' path, but not a wheel."""
    context = session.sparkContext
    if getattr(context, "_dcbms_shipped", False):
        return
    archive = getattr(__loader__, "archive", None)  # type: ignore[name-defined]
    if archive is None:
        archive = Path(tempfile.mkdtemp(prefix="dcbms-")) / "dcbms-shipped.zip"
        write_package_zip(archive)
        _delete_at_exit(archive.parent)
    if os.path.basename(archive) not in (context._python_includes or ()):
        path = list(sys.path)
        context.addPyFile(str(archive))
        sys.path[:] = path  # the driver keeps the copy that it is running
    context._dcbms_shipped = True  # type: ignore[attr-defined]

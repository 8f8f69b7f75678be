"""Finding or starting a Spark session, and putting the package on its executors.

A session that the user owns is used as it is. One that dcbms starts is quiet, keeps its times in
UTC and, on a local master, listens only on loopback, unless the user's own settings say otherwise.

Executors need not have dcbms installed, since they are sent it as a zip. PySpark is imported only
within functions, so a job that needs no Spark does not wait for it.
"""

import atexit
import io
import os
import re
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dcbms.engine.spark.errors import PANDAS_WARNING, first_line, hide_pandas_warning, spark_errors
from dcbms.errors import DcbmsError
from dcbms.io.storage import redact

if TYPE_CHECKING:
    from pyspark import SparkConf
    from pyspark.sql import SparkSession

_CONNECT_MODE = "SPARK_CONNECT_MODE_ENABLED"
_CONNECT_SECONDS = 20
_TIME_ZONE = "spark.sql.session.timeZone"
_DEFAULTS = {
    "spark.executorEnv.PYTHONWARNINGS": f"ignore:{PANDAS_WARNING}",
    "spark.ui.showConsoleProgress": "false",
    _TIME_ZONE: "UTC",
    "spark.sql.execution.arrow.maxRecordsPerBatch": "32768",
}


def under_spark_submit() -> bool:
    """Return whether spark-submit started this program."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def active_session() -> "SparkSession | None":
    """Return the program's session, if any. One that has not imported PySpark has none."""
    hide_pandas_warning()
    if "pyspark.sql" not in sys.modules:
        return None
    from pyspark.sql import SparkSession

    try:
        return SparkSession.active()
    except Exception:  # Spark's own error class for "none" differs between versions
        return None


def is_connect(session: object) -> bool:
    """Return whether this is a session of Spark Connect."""
    return ".connect." in type(session).__module__


def is_stopped(session: Any) -> bool:
    """Return whether a session of either kind has been stopped."""
    if is_connect(session):
        return bool(getattr(session, "is_stopped", False))
    return session.sparkContext._jsc is None


def runs_on(session: Any, master: str) -> bool:
    """Return whether a session is the one that `master` would give."""
    if not is_connect(session):
        return bool(master == session.sparkContext.master)
    return bool(master.removeprefix("sc://").startswith(session.client.host))


def is_local_master(master: str) -> bool:
    """Return whether a master, such as local[4], runs its tasks in the driver's own JVM."""
    return re.fullmatch(r"local(\[.*\])?", master) is not None


def connect_url(master: str | None) -> str | None:
    """Return the URL of the Spark Connect server that `master`, or else the environment, names."""
    if master:
        return master if master.startswith("sc://") else None
    return os.environ.get("SPARK_REMOTE") or None


def has_context() -> bool:
    """Return whether the program has made a SparkContext, which a new session would share."""
    context = getattr(sys.modules.get("pyspark"), "SparkContext", None)
    return getattr(context, "_active_spark_context", None) is not None


@contextmanager
def new_session(master: str | None) -> Iterator["SparkSession"]:
    """Start a session, and stop it after the block, unless its context must outlive it."""
    url = connect_url(master)
    with ExitStack() as stack:
        if url:
            session = _connect(url, stack)
        elif has_context():
            from pyspark.sql import SparkSession

            with spark_errors():
                session = SparkSession.builder.getOrCreate()
        else:
            session = _start_classic(master)
            # On YARN, a driver in cluster mode can make one context in its life.
            if session.sparkContext.getConf().get("spark.submit.deployMode") == "cluster":
                atexit.register(_stop, session)
            else:
                stack.callback(_stop, session)
        yield session


def _stop(session: "SparkSession") -> None:
    with suppress(Exception):  # if Spark has died, the job's own error says so
        session.stop()


def _connect(url: str, stack: ExitStack) -> "SparkSession":
    """Open a session of Spark Connect, which `stack` stops.

    PySpark notes in the environment that Connect is in use, and `stack` takes that back too.
    """
    try:
        import grpc  # type: ignore[import-untyped]
        import pyspark.sql.connect.session  # noqa: F401
        from pyspark.sql import SparkSession
    except ImportError as error:
        raise DcbmsError(
            f"Spark Connect needs more packages ({first_line(error)}). Install dcbms[connect]."
        ) from None
    if _CONNECT_MODE not in os.environ:
        stack.callback(os.environ.pop, _CONNECT_MODE, None)
    shown = url.partition(";")[0]  # its parameters may hold a token
    try:
        if url.startswith("sc://"):
            session = SparkSession.builder.remote(url).create()
        else:  # such as local[2], for which PySpark starts a server
            _require_java()
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
            builder = SparkSession.builder.config("spark.connect.grpc.binding.address", "127.0.0.1")
            with _capture_launch_output():
                session = builder.config("spark.ui.enabled", "false").getOrCreate()
    except Exception as error:
        cause = first_line(error).replace(url, shown)
        raise DcbmsError(redact(f"Cannot connect to Spark at {shown}: {cause}")) from error
    try:  # PySpark itself would keep trying for ten minutes
        grpc.channel_ready_future(session.client._channel).result(_CONNECT_SECONDS)
    except grpc.FutureTimeoutError:
        vars(session)["release_session_on_close"] = False
        raise DcbmsError(
            redact(f"No Spark Connect server answers at {shown}. Check `master` or SPARK_REMOTE.")
        ) from None
    finally:
        stack.callback(_stop, session)
    with suppress(Exception):  # a managed service may refuse
        if not session.conf.get(_TIME_ZONE, None):
            session.conf.set(_TIME_ZONE, _DEFAULTS[_TIME_ZONE])
    return session


def _start_classic(master: str | None) -> "SparkSession":
    if not under_spark_submit():
        _require_java()
    try:
        from pyspark import SparkConf, SparkContext
        from pyspark.sql import SparkSession
    except ImportError:
        raise DcbmsError(
            "This job needs Spark, and the pyspark package is not installed."
        ) from None

    with _capture_launch_output() as read_output:
        try:
            SparkContext._ensure_initialized()
            conf = SparkConf()
            _configure(conf, master)
            if (
                conf.get("spark.submit.deployMode", "client") == "client"
                and not _has_log_configuration()
                and not _names_log_configuration(SparkContext._jvm)
            ):
                _silence_log(SparkContext._jvm)
            return SparkSession.builder.config(conf=conf).getOrCreate()
        except Exception as error:
            if hasattr(error, "java_exception"):
                cause = first_line(error)
            else:  # the JVM itself did not start, and may have printed why
                cause = read_output() or str(error)
            raise DcbmsError(redact(f"Spark did not start: {cause}")) from error


def _configure(conf: "SparkConf", master: str | None) -> None:
    """Set the master, and add dcbms's defaults where the user has set nothing."""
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


def _silence_log(jvm: Any) -> None:
    """Turn Spark's log off, since its errors reach the user as exceptions.

    A log4j2.properties of the user's own brings the log back.
    """
    log4j = jvm.org.apache.logging.log4j
    log4j.core.config.Configurator.setRootLevel(log4j.Level.OFF)


def _names_log_configuration(jvm: Any) -> bool:
    """Return whether the JVM was started with a file of log settings."""
    names = "log4j2.configurationFile", "log4j.configurationFile"
    return "LOG4J_CONFIGURATION_FILE" in os.environ or any(map(jvm.System.getProperty, names))


def _has_log_configuration() -> bool:
    """Return whether Spark's folder of settings holds a log4j2.properties."""
    usual = os.path.join(os.environ.get("SPARK_HOME", "/"), "conf")
    folder = os.environ.get("SPARK_CONF_DIR") or usual
    return os.path.exists(os.path.join(folder, "log4j2.properties"))


def _require_java() -> None:
    home = os.environ.get("JAVA_HOME")
    if shutil.which("java", path=os.path.join(home, "bin") if home else None):
        return
    cause = f"JAVA_HOME is {home!r}, which has no bin/java" if home else "`java` is not on the PATH"
    raise DcbmsError(
        f"This job needs Spark, and Spark needs Java 17 or later, but {cause}. Install Java; or"
        " set engine='local', which reads Parquet and CSV files without it but has no `where`."
    )


@contextmanager
def _capture_launch_output() -> Iterator[Callable[[], str]]:
    """Give a JVM that starts in this block a file as its standard error.

    The block gets a function that reads the file, which is wanted only if the JVM fails to start.
    """
    if under_spark_submit():  # the JVM is running already
        yield lambda: ""
        return
    sys.stderr.flush()
    standard_error = os.dup(2)
    with tempfile.TemporaryFile() as captured:

        def read_output() -> str:
            captured.seek(0)
            return " ".join(captured.read(2000).decode(errors="replace").split())

        if not _has_log_configuration():
            os.dup2(captured.fileno(), 2)
        try:
            yield read_output
        finally:
            os.dup2(standard_error, 2)
            os.close(standard_error)


def _running_archive() -> str | None:
    """Return the path of the zip from which dcbms was imported, if it came from one."""
    return getattr(__loader__, "archive", None)  # type: ignore[name-defined]


@cache
def package_zip() -> bytes:
    """Return the package as a zip. The same files always give the same bytes."""
    archive = _running_archive()
    if archive:
        return Path(archive).read_bytes()
    package = Path(__file__).parents[2]
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as zipped:
        for file in sorted(package.rglob("*")):
            if file.is_file() and "__pycache__" not in file.parts:
                name = zipfile.ZipInfo(file.relative_to(package.parent).as_posix())
                zipped.writestr(name, file.read_bytes(), zipfile.ZIP_DEFLATED)
    return content.getvalue()


def write_package_zip(path: Path | str) -> None:
    """Write the package as a zip, which spark-submit takes in `--py-files`."""
    Path(path).write_bytes(package_zip())


def ship_package(session: "SparkSession") -> None:
    """Send the package to a classic session's executors, once for each context.

    It goes as a zip, which Spark puts on the executors' path, as it does not a wheel.
    """
    context = session.sparkContext
    if getattr(context, "_dcbms_shipped", False):
        return
    archive = _running_archive()
    if archive is None:
        folder = tempfile.mkdtemp(prefix="dcbms-")
        archive = os.path.join(folder, "dcbms-shipped.zip")
        write_package_zip(archive)
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if os.path.basename(archive) not in (context._python_includes or ()):
        search_path = list(sys.path)
        context.addPyFile(archive)
        sys.path[:] = search_path  # the driver keeps the copy that it is running
    context._dcbms_shipped = True  # type: ignore[attr-defined]

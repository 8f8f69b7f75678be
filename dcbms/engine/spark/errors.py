"""Spark's errors, as messages that a user can act on."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from py4j.protocol import Py4JError, Py4JJavaError
from pyspark.errors import PySparkException

from dcbms.engine.spark import tasks as on_executor
from dcbms.engine.spark.session import first_line, hide_pandas_warning
from dcbms.errors import DcbmsError
from dcbms.io.storage import redacted

_CHANGED = "The table changed while it was being read, so run the job again"
_KILLED = "That is most often a lack of memory: allow 1 GB of overhead for each core"
_AGAIN = "The session has ended, so start a new one and run the job again"
_UNREACHABLE = r"RETRIES_EXCEEDED|StatusCode\.UNAVAILABLE|UNAVAILABLE: |closed channel"
_ADVICE = {
    r"ModuleNotFoundError: No module named '\w+'": (
        "Executors need numpy, scipy, pyarrow and pandas"
    ),
    r"Python in worker has different version[^\n]*": (
        "Set PYSPARK_PYTHON to the driver's Python version"
    ),
    r"Total size of serialized results[^\n]*": (
        "Raise spark.driver.maxResultSize, or use fewer columns"
    ),
    r"java\.lang\.OutOfMemoryError[^\n]*": "Give Spark more memory",
    r"Master removed our application[^\n]*|All masters are unresponsive": "Check `master`",
    r"File [^\n]* does not exist\. It is possible the underlying files have been updated": _CHANGED,
    r"FileNotFoundException: (?![^\n]*(blockmgr|shuffle))[^\n]*": _CHANGED,
    r"Python worker exited unexpectedly[^\n.]*": _KILLED,
    r"ExecutorLostFailure[^\n]*": _KILLED,
    r"SparkContext (was|has been) shut ?down|methods on a stopped SparkContext": _AGAIN,
    r"INVALID_HANDLE\.SESSION_\w+|NO_ACTIVE_SESSION": _AGAIN,
}

LOST_CONNECTION = Py4JError, ConnectionError
"""What a call to a JVM that has gone raises."""


@contextmanager
def unlogged_queries() -> Iterator[None]:
    """PySpark 4 logs a query's error as a page of JSON, even one that is caught and explained."""
    thread = threading.get_ident()

    def from_others(record: logging.LogRecord) -> bool:
        return record.thread != thread

    with ExitStack() as stack:
        with suppress(ImportError):
            from pyspark.logger import PySparkLogger

            for name in "SQLQueryContextLogger", "DataFrameQueryContextLogger":
                PySparkLogger.getLogger(name).addFilter(from_others)
                stack.callback(PySparkLogger.getLogger(name).removeFilter, from_others)
        yield


@contextmanager
def spark_errors() -> Iterator[None]:
    """Bring out the errors that a user can mend from the stack traces that Spark wraps them in."""
    hide_pandas_warning()
    try:
        with unlogged_queries():
            yield
    except (Py4JJavaError, PySparkException) as error:
        if (message := _explained(error)) is None:
            raise
        raise DcbmsError(message) from error
    except Exception as error:
        # A Py4JError with a trace is a call that Java does not know: a bug.
        by_py4j = isinstance(error, LOST_CONNECTION) and "Trace:" not in str(error)
        if not by_py4j and not re.search(_UNREACHABLE, f"{error} {error.__cause__}"):
            raise
        raise DcbmsError(_lost(error)) from error


def _explained(error: Exception) -> str | None:
    """One line, or None if dcbms's own code failed in a task, which is a bug."""
    try:
        text = str(error)
    except LOST_CONNECTION as lost:  # the text of an error is fetched from the JVM
        return _lost(lost)
    if found := re.search(on_executor.ERROR_MARK + "([0-9a-f]+)", text):
        return bytes.fromhex(found[1]).decode()
    if re.search(_UNREACHABLE, text.partition("\n\n")[0]):
        return _lost(error)
    for pattern, advice in _ADVICE.items():
        if found := re.search(pattern, text):
            return redacted(f"Spark failed: {found[0].rstrip('.')}. {advice}.")
    if re.search(r'File "[^"]*dcbms[^"]*[/\\](engine|passes|terms|io|stats)[/\\]', text):
        return None
    coded = re.search(r"\[[A-Z_.]{8,}\] [^\n]*", text)
    return redacted(f"Spark failed: {coded[0] if coded else first_line(error)}")


def _lost(error: Exception) -> str:
    return redacted(
        f"The connection to Spark was lost ({first_line(error).rstrip('.')}). Check that Spark is"
        " running and has enough memory, and run the job again."
    )

"""Spark's errors, as messages that a user can act on.

Spark wraps every failure in pages of Python and Java stack traces. `spark_errors` finds the cause
in them and raises it as a `DcbmsError` of one line, with advice where the cause is a common one.
A failure of dcbms's own code is a bug, and keeps its traceback.

PySpark is imported only within functions, since this module also serves jobs that never start it.
"""

import logging
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from dcbms.errors import DcbmsError
from dcbms.io.storage import redact

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

PANDAS_WARNING = "PySpark does not yet fully support pandas"  # in parts that dcbms does not use

_USER_ERROR_MARK = "dcbms-error:"
_OWN_CODE = r'File "[^"]*dcbms[^"]*[/\\](engine|passes|terms|io|stats)[/\\]'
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


def hide_pandas_warning() -> None:
    """Hide PySpark's warning that it does not support this version of pandas."""
    warnings.filterwarnings("ignore", message=PANDAS_WARNING)


def first_line(error: BaseException) -> str:
    """Return the first line of an error's message, without the name of a Java class before it."""
    java = getattr(error, "java_exception", None)
    text = str(error if java is None else java.toString()).strip()
    line = text.splitlines()[0] if text else repr(error)
    return re.sub(r"^([\w$]+\.)+[\w$]+: ", "", line)


def encode_user_error(error: DcbmsError) -> RuntimeError:
    """Wrap a user's error in a task, so that the driver can recover its exact message.

    The driver gets only the text of a traceback, so the message goes after a mark, in hexadecimal.
    """
    return RuntimeError(_USER_ERROR_MARK + str(error).encode(errors="replace").hex())


def analyse_frame(frame: "DataFrame") -> "DataFrame":
    """Raise a frame's errors at once, and return it. Spark Connect would wait until it is used."""
    _ = frame.select("*").schema  # a filtered frame only repeats its parent's schema
    return frame


@contextmanager
def unlogged_queries() -> Iterator[None]:
    """Keep this thread's failed queries out of the log.

    PySpark 4 logs a query's error as a page of JSON, even one that is caught and explained.
    """
    thread = threading.get_ident()

    def is_from_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    with ExitStack() as stack:
        with suppress(ImportError):
            from pyspark.logger import PySparkLogger

            for name in "SQLQueryContextLogger", "DataFrameQueryContextLogger":
                logger = PySparkLogger.getLogger(name)
                logger.addFilter(is_from_another_thread)
                stack.callback(logger.removeFilter, is_from_another_thread)
        yield


@contextmanager
def spark_errors() -> Iterator[None]:
    """Turn the errors of Spark that a user can mend into a `DcbmsError`."""
    hide_pandas_warning()
    from py4j.protocol import Py4JError, Py4JJavaError
    from pyspark.errors import PySparkException

    try:
        with unlogged_queries():
            yield
    except (Py4JJavaError, PySparkException) as error:
        try:
            message = _explain_error(error)
        except (Py4JError, ConnectionError) as lost:  # an error's text is fetched from the JVM
            message = _describe_lost_connection(lost)
        if message is None:
            raise
        raise DcbmsError(message) from error
    except Exception as error:
        # A Py4JError with a trace is a call that Java does not know: a bug.
        jvm_is_gone = isinstance(error, Py4JError | ConnectionError) and "Trace:" not in str(error)
        if jvm_is_gone or re.search(_UNREACHABLE, f"{error} {error.__cause__}"):
            raise DcbmsError(_describe_lost_connection(error)) from error
        raise


def _explain_error(error: Exception) -> str | None:
    """Return one line, or None if dcbms's own code failed in a task, which is a bug."""
    text = str(error)
    user_error = re.search(_USER_ERROR_MARK + "([0-9a-f]+)", text)
    if user_error:
        return bytes.fromhex(user_error[1]).decode()
    first_paragraph = text.partition("\n\n")[0]
    if re.search(_UNREACHABLE, first_paragraph):
        return _describe_lost_connection(error)
    for pattern, advice in _ADVICE.items():
        cause = re.search(pattern, text)
        if cause:
            return redact(f"Spark failed: {cause[0].rstrip('.')}. {advice}.")
    if re.search(_OWN_CODE, text):
        return None
    with_error_class = re.search(r"\[[A-Z_.]{8,}\] [^\n]*", text)  # such as [PATH_NOT_FOUND]
    summary = with_error_class[0] if with_error_class else first_line(error)
    return redact(f"Spark failed: {summary}")


def _describe_lost_connection(error: Exception) -> str:
    return redact(
        f"The connection to Spark was lost ({first_line(error).rstrip('.')}). Check that Spark is"
        " running and has enough memory, and run the job again."
    )

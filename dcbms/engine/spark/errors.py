"""Spark's errors, as messages that a user can act on."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException

from dcbms.engine.spark import tasks as on_executor
from dcbms.engine.spark.session import first_line, hide_pandas_warning
from dcbms.errors import DcbmsError
from dcbms.io.storage import redacted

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
}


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
        text = str(error)
        if found := re.search(on_executor.ERROR_MARK + "([0-9a-f]+)", text):
            raise DcbmsError(bytes.fromhex(found[1]).decode()) from None
        for pattern, advice in _ADVICE.items():
            if found := re.search(pattern, text):
                raise DcbmsError(f"Spark failed: {found[0].rstrip('.')}. {advice}.") from error
        if re.search(r'File "[^"]*dcbms[^"]*[/\\](engine|passes|terms|io|stats)[/\\]', text):
            raise  # our own code failed in a task: a bug
        coded = re.search(r"\[[A-Z_.]{8,}\] [^\n]*", text)
        raise DcbmsError(
            redacted(f"Spark failed: {coded[0] if coded else first_line(error)}")
        ) from error

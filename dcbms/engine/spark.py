"""The Spark engine."""

import logging
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark import RDD, StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from dcbms import progress
from dcbms.engine import tasks as on_executor
from dcbms.engine.base import Item, Result, Task
from dcbms.engine.session import first_line, hide_pandas_warning, ship_package
from dcbms.errors import DcbmsError
from dcbms.table.scan import ScanJob, SubsetResult
from dcbms.table.storage import redacted
from dcbms.table.survey import Findings, Survey
from dcbms.table.tally import Tally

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
        if re.search(r'File "[^"]*dcbms[^"]*[/\\](engine|table|inference)[/\\]', text):
            raise  # our own code failed in a task: a bug
        coded = re.search(r"\[[A-Z_.]{8,}\] [^\n]*", text)
        raise DcbmsError(
            redacted(f"Spark failed: {coded[0] if coded else first_line(error)}")
        ) from error


class SparkEngine:
    name = "spark"

    def __init__(self, session: SparkSession) -> None:
        self.session, self.context = session, session.sparkContext
        ship_package(session)

    @property
    def cores(self) -> int:
        """On a cluster, executors may still be joining, so there are never very few tasks."""
        return max(self.context.defaultParallelism, 1 if self.is_local else 16)

    @property
    def is_local(self) -> bool:
        return re.fullmatch(r"local(\[.*\])?", str(self.context.master)) is not None

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        with self.watched():
            return self._spread(items).map(partial(on_executor.call, function)).collect()

    def survey(self, tasks: Sequence[Task], survey: Survey) -> Findings:
        return self.merge(self._spread(tasks).map(partial(on_executor.call, survey.run)), survey)

    def scan(self, tasks: Sequence[Task], job: ScanJob) -> list[SubsetResult | Tally]:
        return self.select(self._spread(tasks).flatMap(partial(on_executor.emit, job)), job)

    def _spread(self, items: Sequence[Item]) -> "RDD[Item]":
        return self.context.parallelize(items, max(len(items), 1))

    def merge(self, findings: "RDD[Findings]", survey: Survey) -> Findings:
        with self.watched():
            return findings.treeAggregate(Findings(), survey.merge, survey.merge)

    def select(self, parts: "RDD[tuple[int, Any]]", job: ScanJob) -> list[SubsetResult | Tally]:
        """Shuffle by subset, and select on the executors.

        There is a partition for each subset when cores allow. With fewer cores, subsets share
        partitions, since a task costs more to start than a small selection takes.
        """
        limit = self._result_limit()
        large = job.shuffles_rows or job.result_bytes > limit / 4
        partitions = job.keys if large else min(job.keys - 1, self.cores)
        shuffled = parts.partitionBy(partitions, int)
        results = shuffled.mapPartitionsWithIndex(partial(on_executor.finish, job, partitions))
        with self.watched():
            if not large:
                return [result for _, result in sorted(results.collect(), key=lambda r: r[0])]
            # The limit is on each job's results, so these are made together and fetched one by one.
            results.persist(StorageLevel.DISK_ONLY)
            try:
                results.count()
                return [result for _, result in results.toLocalIterator()]
            finally:
                results.unpersist()

    def _result_limit(self) -> float:
        setting = self.context.getConf().get("spark.driver.maxResultSize", "1g")
        utilities = self.context._jvm.org.apache.spark.network.util.JavaUtils  # type: ignore[union-attr]
        return float(utilities.byteStringAsBytes(setting)) or float("inf")

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Report finished tasks to the progress bar, if there is one."""
        listener, over = progress.listener.get(), threading.Event()

        def poll(report: Callable[[float], None]) -> None:
            tracker = self.context.statusTracker()
            while not over.wait(0.25):
                for stage in filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds())):
                    report(stage.numCompletedTasks / max(stage.numTasks, 1))

        thread = threading.Thread(target=poll, args=[listener], daemon=True)
        if listener:
            thread.start()
        try:
            with spark_errors():
                yield
        finally:
            over.set()
            if listener:
                thread.join()

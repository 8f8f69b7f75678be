"""The engine of a classic Spark session, which runs passes on RDDs."""

import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from pyspark import RDD, StorageLevel
from pyspark.sql import SparkSession

from dcbms import progress
from dcbms.engine.spark import tasks as on_executor
from dcbms.engine.spark.errors import spark_errors
from dcbms.engine.spark.session import ship_package
from dcbms.passes.base import Item, Part, Pass, Result


class SparkEngine:
    """Runs a task in each partition, and shuffles the parts by key."""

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

    def run(self, job: Pass[Item, Any, Result], tasks: Sequence[Iterable[Item]]) -> list[Result]:
        spread = self.context.parallelize(tasks, max(len(tasks), 1))
        return self.finish(job, spread.mapPartitionsWithIndex(partial(on_executor.emit, job)))

    def finish(self, job: Pass[Any, Part, Result], parts: "RDD[tuple[int, Part]]") -> list[Result]:
        """Merge a pass's parts, and finish each key."""
        if not job.light:
            return self._finish_on_executors(job, parts)
        steps = partial(on_executor.add_part, job), partial(on_executor.add_parts, job)
        with self.watched():
            merged: dict[int, Part] = parts.treeAggregate({}, *steps)
        return [job.finish(key, merged.get(key)) for key in range(job.keys)]

    def _finish_on_executors(
        self, job: Pass[Any, Part, Result], parts: "RDD[tuple[int, Part]]"
    ) -> list[Result]:
        """Small keys share partitions, since a task costs more to start than they take."""
        large = job.bulky or job.result_bytes > self._result_limit() / 4
        partitions = job.keys if large else min(job.keys, self.cores)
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

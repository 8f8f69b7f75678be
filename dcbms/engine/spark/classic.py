"""The engine of a classic Spark session, which runs passes on RDDs.

Each task is one partition. The parts of a light pass are merged in a tree and finished on the
driver. Those of any other pass are shuffled by key, then merged and finished on the executors.
"""

import math
import pickle
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from operator import itemgetter
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark import RDD, StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from dcbms import progress
from dcbms.engine.spark import tasks as on_executor
from dcbms.engine.spark.base import FEWEST_CLUSTER_CORES, Shared, SparkEngine, Unpack, plan_nodes
from dcbms.engine.spark.errors import spark_errors
from dcbms.engine.spark.jvm import SQL, Values, java_class, method
from dcbms.engine.spark.session import is_local_master, ship_package
from dcbms.io.source import Batch, batch_rows
from dcbms.passes.base import Item, Part, Pass, Result

_BATCH_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"
_BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_ROW_BY_ROW = {"Project", "Filter", "SubqueryAlias", "View", "Union", "Relation", "RelationV2"}
_SETTINGS_LOCK = threading.Lock()
_POLL_SECONDS = 0.25


class ClassicEngine(SparkEngine):
    """The engine of a session that has a SparkContext, and so a JVM that Python can call."""

    def __init__(self, session: SparkSession) -> None:
        self.session = session
        self.context = session.sparkContext
        with spark_errors():
            ship_package(session)

    @property
    def cores(self) -> int:
        with spark_errors():
            fewest = 1 if is_local_master(str(self.context.master)) else FEWEST_CLUSTER_CORES
            return max(self.context.defaultParallelism, fewest)

    def run(self, job: Pass[Item, Any, Result], tasks: Sequence[Iterable[Item]]) -> list[Result]:
        with spark_errors():
            partitions = self.context.parallelize(tasks, max(len(tasks), 1))
            parts = partitions.mapPartitionsWithIndex(partial(on_executor.emit_parts, job))
            return self._finish(job, parts)

    def run_frame(
        self, job: Pass[Batch, Any, Result], frame: DataFrame, unpack: Unpack, width: int
    ) -> list[Result]:
        step = partial(on_executor.run_step, partial(_emit_pickled_parts, job, unpack))
        with spark_errors():
            with _without_byte_limit(frame, width):
                rows = frame.mapInArrow(step, "result binary").rdd
            return self._finish(job, rows.map(_unpickle_part))

    def make_frame(
        self,
        function: Callable[[int, Item], Iterable[pa.RecordBatch]],
        items: Sequence[Item],
        schema: StructType | str,
    ) -> DataFrame:
        numbers = self.session.range(len(items), numPartitions=max(len(items), 1))
        step = partial(_apply_to_shared_items, function, self.share(items))
        return numbers.mapInArrow(partial(on_executor.run_step, step), schema)

    def share(self, value: Item) -> Shared[Item]:
        return self.context.broadcast(value)

    def rows(self, frame: DataFrame) -> list[tuple[Any, ...]]:
        return [tuple(row) for row in frame.collect()]

    def plan(self, frame: DataFrame) -> str:
        # A frame keeps its first plan, which knows nothing of a cache that was made since.
        return str(frame.select("*")._jdf.queryExecution().withCachedData().treeString())

    def changed_settings(self) -> dict[str, str]:
        pairs = Values(self.session._jsparkSession.conf().getAll())
        keys, values = (pairs.map(method("scala.Tuple2", part)).texts() for part in ("_1", "_2"))
        defaults = java_class(SQL + "internal.SQLConf")()

        def is_default(key: str, value: str) -> bool:
            with suppress(Py4JError, PySparkException):  # if Spark does not know the key
                return bool(str(defaults.getConfString(key)).lower() == value.lower())
            return False

        return {
            key: value
            for key, value in zip(keys, values, strict=True)
            if not (key.startswith("spark.sql.") and is_default(key, value))
        }

    def input_files(self, frame: DataFrame) -> list[str]:
        # The URIs are joined in the JVM, since PySpark's `inputFiles` fetches them one by one.
        jvm: Any = self.context._jvm
        uris = jvm.org.apache.hadoop.util.StringUtils.join(" ", frame._jdf.inputFiles())
        return str(uris).split()  # a URI has no spaces

    def heads(self, frame: DataFrame, rows: int) -> DataFrame | None:
        # Spark's own `limit` reads only the first partitions. Its plan is a global limit above a
        # limit on each partition, so the lower of those two steps is made a frame of its own.
        if not plan_nodes(self.plan(frame)) <= _ROW_BY_ROW:
            return None
        jvm: Any = self.context._jvm
        package = jvm.org.apache.spark.sql
        execution = frame._jdf.queryExecution()
        with suppress(Py4JError, TypeError):  # a Spark that is built differently samples instead
            partitions = max(execution.toRdd().getNumPartitions(), 1)
            limited = frame.limit(math.ceil(rows / partitions))
            local_limit = limited._jdf.queryExecution().analyzed().child()
            dataset = package.Dataset if self.session.version < "4" else package.classic.Dataset
            heads = dataset.ofRows(frame._jdf.sparkSession(), local_limit)
            return DataFrame(heads, frame.sparkSession).coalesce(self.cores)
        return None

    def query(self, text: str) -> DataFrame:
        parser = self.session._jsparkSession.sessionState().sqlParser()
        parser.parseQuery(text)  # which refuses a command
        return self.session.sql(text)

    @contextmanager
    def track_jobs(self) -> Iterator[None]:
        listener = progress.listener.get()
        ended = threading.Event()
        thread = threading.Thread(target=self._poll_stages, args=[listener, ended], daemon=True)
        if listener:
            thread.start()
        try:
            with spark_errors():
                yield
        finally:
            ended.set()
            if listener:
                thread.join()

    def _poll_stages(self, listener: Callable[[float], None], ended: threading.Event) -> None:
        """Report the finished share of each running stage, until `ended` is set."""
        with suppress(Py4JError, ConnectionError):  # the job's own thread reports a lost JVM
            tracker = self.context.statusTracker()
            while not ended.wait(_POLL_SECONDS):
                for stage_id in tracker.getActiveStageIds():
                    stage = tracker.getStageInfo(stage_id)
                    if stage:
                        listener(stage.numCompletedTasks / max(stage.numTasks, 1))

    def _finish(self, job: Pass[Any, Part, Result], parts: "RDD[tuple[int, Part]]") -> list[Result]:
        """Merge a pass's parts, and finish each key."""
        if not job.light:
            return self._finish_on_executors(job, parts)
        with self.track_jobs():
            merged: dict[int, Part] = parts.treeAggregate(
                {}, partial(on_executor.add_part, job), partial(on_executor.add_parts, job)
            )
        return [job.finish(key, merged.get(key)) for key in range(job.keys)]

    def _finish_on_executors(
        self, job: Pass[Any, Part, Result], parts: "RDD[tuple[int, Part]]"
    ) -> list[Result]:
        large = job.bulky or job.result_bytes > self._result_limit() / 4
        # Small keys share partitions, since a task costs more to start than they take.
        partitions = job.keys if large else min(job.keys, self.cores)
        shuffled = parts.partitionBy(partitions, partitionFunc=int)
        results = shuffled.mapPartitionsWithIndex(partial(on_executor.finish_keys, job, partitions))
        with self.track_jobs():
            if not large:
                return [result for _, result in sorted(results.collect(), key=itemgetter(0))]
            # The limit is on each job's results, so these are made together and fetched one by one.
            results.persist(StorageLevel.DISK_ONLY)
            try:
                results.count()
                return [result for _, result in results.toLocalIterator()]
            finally:
                results.unpersist()

    def _result_limit(self) -> float:
        """Return the most bytes that one job may bring the driver. A setting of 0 means any.

        The JVM holds several copies of them, and can hang if its heap runs out while it does.
        """
        setting = self.context.getConf().get("spark.driver.maxResultSize", "1g")
        jvm: Any = self.context._jvm
        limit = jvm.org.apache.spark.network.util.JavaUtils.byteStringAsBytes(setting)
        return float(min(limit or math.inf, jvm.java.lang.Runtime.getRuntime().maxMemory() / 2))


def _without_byte_limit(frame: DataFrame, width: int) -> AbstractContextManager[None]:
    """Limit the Arrow batches of RDDs made in this block by rows alone, where that is safe.

    To keep to a limit in bytes, Spark 4 measures every column after every row, which doubles the
    cost of the transfer. An RDD keeps the settings that it was made under, so the session's can be
    put back at once. The limit stays if the user set it, or for the frame's own Python steps.
    """
    rows = int(frame.sparkSession.conf.get(_BATCH_ROWS) or 0)
    plan = frame._jdf.queryExecution().optimizedPlan().treeString()
    if 0 < rows <= batch_rows(width) and not re.search("Python|Pandas|Arrow", plan):
        return unlimited(frame.sparkSession, _BATCH_BYTES)
    return nullcontext()


@contextmanager
def unlimited(session: SparkSession, key: str) -> Iterator[None]:
    """Lift one of Spark's limits within this block, unless the user has set it."""
    with _SETTINGS_LOCK:
        is_unset = session.conf.get(key, None) is None
        if is_unset:
            session.conf.set(key, str(2**31 - 1))
        try:
            yield
        finally:
            if is_unset:
                session.conf.unset(key)


def _emit_pickled_parts(
    job: Pass[Batch, Any, Any], unpack: Unpack, task: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Yield each keyed part of a frame's partition as one row that holds its pickle."""
    for keyed in job.emit(task, unpack(task, batches)):
        yield pa.record_batch([pa.array([pickle.dumps(keyed)], pa.binary())], ["result"])


def _unpickle_part(row: Any) -> Any:
    return pickle.loads(row[0])


def _apply_to_shared_items(
    function: Callable[[int, Item], Iterable[pa.RecordBatch]],
    items: Shared[Sequence[Item]],
    _: int,
    numbers: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    """Yield the rows that a function makes of the items whose numbers are in this partition."""
    for (number,) in on_executor.iterate_rows(numbers):
        yield from function(number, items.value[number])

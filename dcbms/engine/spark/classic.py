"""The engine of a classic Spark session, which runs passes on RDDs."""

import pickle
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark import RDD, StorageLevel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from dcbms import progress
from dcbms.engine.spark import tasks as on_executor
from dcbms.engine.spark.base import FEWEST_CLUSTER_CORES, Shared, SparkEngine, Unpack
from dcbms.engine.spark.chunks import rows_of
from dcbms.engine.spark.errors import LOST_CONNECTION, spark_errors
from dcbms.engine.spark.session import is_local_master, ship_package
from dcbms.io.source import Batch, batch_rows
from dcbms.passes.base import Item, Part, Pass, Result

_BATCH_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"
_BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_ROW_BY_ROW = {"Project", "Filter", "SubqueryAlias", "View", "Union", "Relation", "RelationV2"}
_SETTING = threading.Lock()


class ClassicEngine(SparkEngine):
    """Runs a task in each partition, and shuffles the parts by key."""

    def __init__(self, session: SparkSession) -> None:
        self.session, self.context = session, session.sparkContext
        with spark_errors():
            ship_package(session)

    @property
    def cores(self) -> int:
        with spark_errors():
            fewest = 1 if is_local_master(str(self.context.master)) else FEWEST_CLUSTER_CORES
            return max(self.context.defaultParallelism, fewest)

    def run(self, job: Pass[Item, Any, Result], tasks: Sequence[Iterable[Item]]) -> list[Result]:
        with spark_errors():
            spread = self.context.parallelize(tasks, max(len(tasks), 1))
            return self._finish(job, spread.mapPartitionsWithIndex(partial(on_executor.emit, job)))

    def run_frame(
        self, job: Pass[Batch, Any, Result], frame: DataFrame, unpack: Unpack, width: int
    ) -> list[Result]:
        step = partial(on_executor.run_step, partial(_pickled_parts, job, unpack))
        with spark_errors():
            with _without_byte_limit(frame, width):
                parts = frame.mapInArrow(step, "result binary").rdd
            return self._finish(job, parts.map(_unpickled))

    def frame_of(
        self,
        function: Callable[[int, Item], Iterable[pa.RecordBatch]],
        items: Sequence[Item],
        schema: StructType | str,
    ) -> DataFrame:
        numbers = self.session.range(len(items), numPartitions=max(len(items), 1))
        step = partial(_of_numbers, function, self.share(items))
        return numbers.mapInArrow(partial(on_executor.run_step, step), schema)

    def share(self, value: Item) -> Shared[Item]:
        return self.context.broadcast(value)

    def rows(self, frame: DataFrame) -> list[tuple[Any, ...]]:
        return list(map(tuple, frame.collect()))

    def plan(self, frame: DataFrame) -> str:
        return str(frame._jdf.queryExecution().withCachedData().treeString())

    def input_files(self, frame: DataFrame) -> list[str]:
        """Joined in the JVM, since PySpark's `inputFiles` fetches them one by one."""
        jvm: Any = self.context._jvm
        uris = jvm.org.apache.hadoop.util.StringUtils.join(" ", frame._jdf.inputFiles())
        return str(uris).split()  # a URI has no spaces

    def heads(self, frame: DataFrame, rows: int) -> DataFrame | None:
        """Spark's own `limit` reads the first partitions only, so this plans its local step."""
        nodes = set(re.findall(r"^[ :+-]*(\w+)", self.plan(frame), re.MULTILINE))
        if not nodes <= _ROW_BY_ROW:
            return None
        jvm: Any = self.context._jvm
        package, execution = jvm.org.apache.spark.sql, frame._jdf.queryExecution()
        with suppress(Py4JError, TypeError):  # a Spark that is built differently samples instead
            each = -(-rows // max(execution.toRdd().getNumPartitions(), 1))
            limit = frame.limit(each)._jdf.queryExecution().analyzed().child()
            kind = package.Dataset if self.session.version < "4" else package.classic.Dataset
            heads = DataFrame(kind.ofRows(frame._jdf.sparkSession(), limit), frame.sparkSession)
            return heads.coalesce(self.cores)
        return None

    def query(self, text: str) -> DataFrame:
        self.session._jsparkSession.sessionState().sqlParser().parseQuery(text)
        return self.session.sql(text)

    def _finish(self, job: Pass[Any, Part, Result], parts: "RDD[tuple[int, Part]]") -> list[Result]:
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
        listener, over = progress.listener.get(), threading.Event()

        def poll(report: Callable[[float], None]) -> None:
            with suppress(*LOST_CONNECTION):  # the job's own thread reports that
                tracker = self.context.statusTracker()
                while not over.wait(0.25):
                    for stage in filter(
                        None, map(tracker.getStageInfo, tracker.getActiveStageIds())
                    ):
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


@contextmanager
def _without_byte_limit(frame: DataFrame, width: int) -> Iterator[None]:
    """RDDs made within have their Arrow batches limited by rows alone, where that is safe.

    To keep to a limit in bytes, Spark 4 measures every column after every row, which doubles the
    cost of the transfer. An RDD keeps the settings that it was made under, so the session's can be
    put back at once. The limit stays if the user set it, or for the frame's own Python steps.
    """
    conf = frame.sparkSession.conf
    plan = frame._jdf.queryExecution().optimizedPlan().treeString()
    with _SETTING:
        safe = (
            conf.get(_BATCH_BYTES, None) is None
            and 0 < int(conf.get(_BATCH_ROWS) or 0) <= batch_rows(width)
            and not re.search("Python|Pandas|Arrow", plan)
        )
        if safe:
            conf.set(_BATCH_BYTES, str(2**31 - 1))  # Spark's mark for no limit
        try:
            yield
        finally:
            if safe:
                conf.unset(_BATCH_BYTES)


def _pickled_parts(
    job: Pass[Batch, Any, Any], unpack: Unpack, task: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for keyed in job.emit(task, unpack(task, batches)):
        yield pa.record_batch([pa.array([pickle.dumps(keyed)], pa.binary())], ["result"])


def _unpickled(row: Any) -> Any:
    return pickle.loads(row[0])


def _of_numbers(
    function: Callable[[int, Item], Iterable[pa.RecordBatch]],
    items: Shared[Sequence[Item]],
    _: int,
    batches: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    for (number,) in rows_of(batches):
        yield from function(number, items.value[number])

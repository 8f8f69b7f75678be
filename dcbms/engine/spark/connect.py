"""The engine of a Spark Connect session, which runs passes with DataFrame calls only."""

import hashlib
import pickle
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel, cloudpickle
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.types import StructType

from dcbms import progress
from dcbms.engine.spark import chunks
from dcbms.engine.spark import tasks as on_executor
from dcbms.engine.spark.base import FEWEST_CLUSTER_CORES, Shared, SparkEngine, Unpack
from dcbms.engine.spark.errors import spark_errors, unlogged_queries
from dcbms.engine.spark.session import is_local_master, package_zip
from dcbms.io.source import Batch
from dcbms.passes.base import Item, Pass, Result

_CLOSURE_BYTES = 16 * 2**20  # a plan holds its closures, and may not pass 128 MB
_MERGERS = 8  # the most parts of one key of a light pass that reach the client


@dataclass(frozen=True)
class _Parcel:
    """A pickle that travels in a closure, or the name of the artifact that holds it."""

    content: bytes | str

    @cached_property
    def value(self) -> Any:
        if isinstance(self.content, bytes):
            return pickle.loads(self.content)
        from pyspark import SparkFiles

        return pickle.loads(Path(SparkFiles.get(self.content)).read_bytes())


class ConnectEngine(SparkEngine):
    """Tasks emit their parts as rows, which Spark shuffles by key to be finished."""

    def __init__(self, session: SparkSession) -> None:
        self.session = session
        self.facts: dict[str, Any] = vars(session).setdefault("_dcbms_facts", {})
        """What is known of the session, which lasts longer than this engine."""
        self._upload(package_zip(), ".zip", pyfile=True)

    def _upload(self, content: bytes, suffix: str, **kind: bool) -> str:
        """The server refuses other bytes under a name that it knows, so the name holds a hash."""
        name = f"dcbms-{hashlib.sha256(content).hexdigest()[:20]}{suffix}"
        if name not in self.facts:
            with tempfile.TemporaryDirectory() as folder, spark_errors():
                (path := Path(folder, name)).write_bytes(content)
                self.session.addArtifacts(str(path), **kind)
            self.facts[name] = True
        return name

    @property
    def cores(self) -> int:
        return self.facts.get("cores") or self._cores

    @cached_property
    def _cores(self) -> int:
        """A range is split into as many partitions as there are cores."""
        with spark_errors():
            partitions = self.session.range(2**14).select(sql.spark_partition_id())
            cores = len(set(self.rows(partitions)))
        if not is_local_master(self.setting("spark.master", "")):
            return max(cores, FEWEST_CLUSTER_CORES)
        return int(self.facts.setdefault("cores", cores))

    def share(self, value: Item) -> Shared[Item]:
        content = cloudpickle.dumps(value)  # type: ignore[no-untyped-call]
        large = len(content) > _CLOSURE_BYTES
        return _Parcel(self._upload(content, ".pickle", file=True) if large else content)

    def run(self, job: Pass[Item, Any, Result], tasks: Sequence[Iterable[Item]]) -> list[Result]:
        direct = job.light and len(tasks) <= _MERGERS
        steps = self._steps(job, 1 if direct else None)
        with self.watched():
            parts = self.frame_of(steps.emit, tasks, chunks.SCHEMA)
            return self._finish_here(job, parts) if direct else self._finish(job, steps, parts)

    def run_frame(
        self, job: Pass[Batch, Any, Result], frame: DataFrame, unpack: Unpack, width: int
    ) -> list[Result]:
        steps = self._steps(job)
        with self.watched():
            parts = _mapped(frame, partial(_emit_unpacked, steps, unpack))
            return self._finish(job, steps, parts)

    def frame_of(
        self,
        function: Callable[[int, Item], Iterable[pa.RecordBatch]],
        items: Sequence[Item],
        schema: StructType | str,
    ) -> DataFrame:
        contents, partitions = list(map(cloudpickle.dumps, items)), max(len(items), 1)
        if sum(map(len, contents)) <= _CLOSURE_BYTES:
            numbers = self.session.range(len(items), numPartitions=partitions)
            return _mapped(numbers, partial(_of_numbers, function, contents), schema)
        labels = chunks.partition_labels(partitions)
        rows = [chunks.split(content, labels[i], i) for i, content in enumerate(contents)]
        frame = self.session.createDataFrame(pa.Table.from_batches(rows).to_pandas(), chunks.SCHEMA)
        return _mapped(_shuffled(frame, partitions), partial(_of_chunks, function), schema)

    def _steps(self, job: Pass[Any, Any, Any], partitions: int | None = None) -> chunks.Steps:
        """Small keys share partitions, since a task costs more to start than they take."""
        if partitions is None and job.light:
            partitions = min(self.cores, _MERGERS)
        elif partitions is None:
            partitions = job.keys if job.bulky else min(job.keys, self.cores)
        load = partial(attrgetter("value"), self.share(job))
        return chunks.Steps(load, chunks.partition_labels(partitions))

    def _finish(
        self, job: Pass[Any, Any, Result], steps: chunks.Steps, parts: DataFrame
    ) -> list[Result]:
        parts = _shuffled(parts, len(steps.labels))
        if job.light:
            return self._finish_here(job, _mapped(parts, steps.merge))
        results = {
            result.key: pickle.loads(result.content)
            for frame in self._within_result_limit(job, _mapped(parts, steps.finish))
            for result in self._fetched(frame)
        }
        return [
            results[key] if key in results else job.finish(key, None) for key in range(job.keys)
        ]

    def _finish_here(self, job: Pass[Any, Any, Result], parts: DataFrame) -> list[Result]:
        merged = {key: part for key, _, part in chunks.merged(job, self._fetched(parts))}
        return [job.finish(key, merged.get(key)) for key in range(job.keys)]

    def _fetched(self, frame: DataFrame) -> Iterator[chunks.Packed]:
        return chunks.joined(sorted(self.rows(frame), key=lambda row: row[1:5]))

    def _within_result_limit(self, job: Pass[Any, Any, Any], results: DataFrame) -> list[DataFrame]:
        """The limit is on each query, so large results are kept and fetched a few keys at a time.

        A service that keeps no DataFrame is asked for all of them at once.
        """
        queries = int(4 * job.result_bytes / self._result_limit) + 1 if job.result_bytes else 1
        if queries == 1:
            return [results]
        try:
            with unlogged_queries():
                results = results.localCheckpoint(False, StorageLevel.DISK_ONLY)
        except Exception:
            return [results]
        results.count()
        queries = min(queries, job.keys)
        return [results.where(f"key % {queries} = {query}") for query in range(queries)]

    @cached_property
    def _result_limit(self) -> float:
        setting = self.setting("spark.driver.maxResultSize", "1g").lower()
        size = re.fullmatch(r"\s*(\d+)([kmgtp]?)b?\s*", setting)
        limit = int(size[1]) * 1024 ** " kmgtp".index(size[2] or " ") if size else 2**30
        return float(limit) or float("inf")

    def rows(self, frame: DataFrame) -> list[tuple[Any, ...]]:
        if hasattr(type(frame), "toArrow"):  # unlike `collect`, it asks for no setting
            return list(chunks.rows_of(frame.toArrow().to_batches()))
        return list(map(tuple, frame.collect()))

    def plan(self, frame: DataFrame) -> str:
        with suppress(Exception), unlogged_queries():
            text = frame._explain_string(extended=True)  # type: ignore[operator]
            return str(text.split("== Optimized Logical Plan ==")[1].split("\n== Physical")[0])
        return ""

    def input_files(self, frame: DataFrame) -> list[str]:
        with suppress(Exception), unlogged_queries():
            return frame.inputFiles()
        return []

    def query(self, text: str) -> DataFrame:
        return self.session.sql(f"select * from (\n{text}\n)")

    @contextmanager
    def watched(self) -> Iterator[None]:
        listener = progress.listener.get()

        def report(stages: Any, *_: object, **__: object) -> None:
            for stage in stages or ():
                if listener and not stage.done:
                    listener(stage.num_completed_tasks / max(stage.num_tasks, 1))

        with ExitStack() as stack, spark_errors():
            if listener and hasattr(type(self.session), "registerProgressHandler"):
                session: Any = self.session
                session.registerProgressHandler(report)
                stack.callback(session.removeProgressHandler, report)
            yield


def _mapped(
    frame: DataFrame, step: on_executor.Step, schema: StructType | str = chunks.SCHEMA
) -> DataFrame:
    return frame.mapInArrow(partial(on_executor.run_step, step), schema)


def _shuffled(rows: DataFrame, partitions: int) -> DataFrame:
    return rows.repartition(partitions, "label").sortWithinPartitions(*chunks.ORDER)


def _emit_unpacked(
    steps: chunks.Steps, unpack: Unpack, task: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    return steps.emit(task, unpack(task, batches))


def _of_numbers(
    function: Callable[[int, Any], Iterable[pa.RecordBatch]],
    contents: list[bytes],
    _: int,
    batches: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    for (number,) in chunks.rows_of(batches):
        yield from function(number, pickle.loads(contents[number]))


def _of_chunks(
    function: Callable[[int, Any], Iterable[pa.RecordBatch]],
    _: int,
    batches: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    for item in chunks.joined(chunks.rows_of(batches)):
        yield from function(item.key, pickle.loads(item.content))

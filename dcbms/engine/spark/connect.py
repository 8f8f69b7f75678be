"""The engine of a Spark Connect session, which runs passes with DataFrame calls only.

Tasks emit their parts as rows of pickled chunks, as `tasks` describes, and Spark shuffles the rows
by key to be merged and finished. The client has no RDDs, broadcasts or JVM, and a managed service
may refuse to show a setting or to keep a DataFrame, so each such request has a fallback.
"""

import hashlib
import math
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
from dcbms.engine.spark.base import FEWEST_CLUSTER_CORES, Shared, SparkEngine, Unpack
from dcbms.engine.spark.errors import spark_errors, unlogged_queries
from dcbms.engine.spark.session import is_local_master, package_zip
from dcbms.engine.spark.tasks import (
    CHUNK_ORDER,
    CHUNK_SCHEMA,
    Chunk,
    ChunkSteps,
    Pickled,
    Step,
    iterate_rows,
    join_chunks,
    merge_pickles,
    run_step,
    split_pickle,
)
from dcbms.io.source import Batch
from dcbms.passes.base import Item, Pass, Result

_CLOSURE_BYTES = 16 * 2**20  # a plan holds its closures, and may not pass 128 MB
_MOST_FETCHED_PARTS = 8  # of one key of a light pass, which the client merges
_UNIT_BYTES = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40, "p": 2**50}


@dataclass(frozen=True)
class _SharedPickle:
    """A pickle that travels in a closure, or the name of the artifact that holds it."""

    content: bytes | str

    @cached_property
    def value(self) -> Any:
        if isinstance(self.content, bytes):
            return pickle.loads(self.content)
        from pyspark import SparkFiles

        return pickle.loads(Path(SparkFiles.get(self.content)).read_bytes())


class ConnectEngine(SparkEngine):
    """The engine of a session whose driver is a server, perhaps on another machine."""

    def __init__(self, session: SparkSession) -> None:
        self.session = session
        # What has been learned of the server is kept on the session, which outlasts this engine.
        self.facts: dict[str, Any] = vars(session).setdefault("_dcbms_facts", {})
        self._upload(package_zip(), ".zip", pyfile=True)

    def _upload(self, content: bytes, suffix: str, **kind: bool) -> str:
        """Send the server an artifact, once, and return its name.

        The server refuses other bytes under a name that it knows, so the name holds a hash.
        """
        name = f"dcbms-{hashlib.sha256(content).hexdigest()[:20]}{suffix}"
        if name not in self.facts:
            with tempfile.TemporaryDirectory() as folder, spark_errors():
                path = Path(folder, name)
                path.write_bytes(content)
                self.session.addArtifacts(str(path), **kind)
            self.facts[name] = True
        return name

    @property
    def cores(self) -> int:
        return self.facts.get("cores") or self._measured_cores

    @cached_property
    def _measured_cores(self) -> int:
        """Spark splits a range into as many partitions as there are cores, so count those."""
        with spark_errors():
            partitions = self.session.range(2**14).select(sql.spark_partition_id())
            cores = len(set(self.rows(partitions)))
        if not is_local_master(self.setting("spark.master", "")):
            return max(cores, FEWEST_CLUSTER_CORES)
        return int(self.facts.setdefault("cores", cores))  # a local master's never change

    def run(self, job: Pass[Item, Any, Result], tasks: Sequence[Iterable[Item]]) -> list[Result]:
        skip_shuffle = job.light and len(tasks) <= _MOST_FETCHED_PARTS
        steps = self._make_steps(job, 1 if skip_shuffle else self._count_partitions(job))
        with self.track_jobs():
            parts = self.make_frame(steps.emit, tasks, CHUNK_SCHEMA)
            if skip_shuffle:
                return self._finish_on_client(job, parts)
            return self._finish(job, steps, parts)

    def run_frame(
        self, job: Pass[Batch, Any, Result], frame: DataFrame, unpack: Unpack, width: int
    ) -> list[Result]:
        steps = self._make_steps(job, self._count_partitions(job))
        with self.track_jobs():
            parts = _map_step(frame, partial(_unpack_and_emit, steps, unpack))
            return self._finish(job, steps, parts)

    def make_frame(
        self,
        function: Callable[[int, Item], Iterable[pa.RecordBatch]],
        items: Sequence[Item],
        schema: StructType | str,
    ) -> DataFrame:
        pickles: list[bytes] = list(map(cloudpickle.dumps, items))
        partitions = max(len(items), 1)
        if sum(map(len, pickles)) <= _CLOSURE_BYTES:
            numbers = self.session.range(len(items), numPartitions=partitions)
            return _map_step(numbers, partial(_apply_to_pickles, function, pickles), schema)
        # The items are too large for a closure, so they travel as rows, each under its number.
        labels = partition_labels(partitions)
        batches = [
            split_pickle(content, label=labels[number], key=number)
            for number, content in enumerate(pickles)
        ]
        rows = pa.Table.from_batches(batches).to_pandas()
        chunks = _shuffle_chunks(self.session.createDataFrame(rows, CHUNK_SCHEMA), partitions)
        return _map_step(chunks, partial(_apply_to_chunks, function), schema)

    def share(self, value: Item) -> Shared[Item]:
        content = cloudpickle.dumps(value)  # type: ignore[no-untyped-call]
        if len(content) > _CLOSURE_BYTES:
            return _SharedPickle(self._upload(content, ".pickle", file=True))
        return _SharedPickle(content)

    def rows(self, frame: DataFrame) -> list[tuple[Any, ...]]:
        if hasattr(type(frame), "toArrow"):  # unlike `collect`, it asks for no setting
            return list(iterate_rows(frame.toArrow().to_batches()))
        return [tuple(row) for row in frame.collect()]

    def plan(self, frame: DataFrame) -> str:
        with suppress(Exception), unlogged_queries():
            text = frame._explain_string(extended=True)  # type: ignore[operator]
            optimized = text.split("== Optimized Logical Plan ==")[1]
            return str(optimized.partition("\n== Physical")[0])
        return ""

    def changed_settings(self) -> dict[str, str]:
        with suppress(Exception), unlogged_queries():
            return dict(self.rows(self.session.sql("set")))
        return {}

    def input_files(self, frame: DataFrame) -> list[str]:
        with suppress(Exception), unlogged_queries():
            return frame.inputFiles()
        return []

    def query(self, text: str) -> DataFrame:
        return self.session.sql(f"select * from (\n{text}\n)")  # a command is no subquery

    @contextmanager
    def track_jobs(self) -> Iterator[None]:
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

    def _count_partitions(self, job: Pass[Any, Any, Any]) -> int:
        """Return the number of partitions into which a pass's parts are shuffled."""
        if job.light:
            return min(self.cores, _MOST_FETCHED_PARTS)
        if job.bulky:
            return job.keys
        # Small keys share partitions, since a task costs more to start than they take.
        return min(job.keys, self.cores)

    def _make_steps(self, job: Pass[Any, Any, Any], partitions: int) -> ChunkSteps:
        load_job = partial(attrgetter("value"), self.share(job))
        return ChunkSteps(load_job, partition_labels(partitions))

    def _finish(
        self, job: Pass[Any, Any, Result], steps: ChunkSteps, parts: DataFrame
    ) -> list[Result]:
        """Shuffle and merge a pass's parts, and finish each key."""
        parts = _shuffle_chunks(parts, len(steps.labels))
        if job.light:
            return self._finish_on_client(job, _map_step(parts, steps.merge))
        results = {}
        for frame in self._split_results(job, _map_step(parts, steps.finish)):
            for result in self._fetch_pickles(frame):
                results[result.key] = pickle.loads(result.content)
        return [
            results[key] if key in results else job.finish(key, None) for key in range(job.keys)
        ]

    def _finish_on_client(self, job: Pass[Any, Any, Result], parts: DataFrame) -> list[Result]:
        merged = {key: part for key, _, part in merge_pickles(job, self._fetch_pickles(parts))}
        return [job.finish(key, merged.get(key)) for key in range(job.keys)]

    def _fetch_pickles(self, frame: DataFrame) -> Iterator[Pickled]:
        chunks = map(Chunk._make, self.rows(frame))
        return join_chunks(sorted(chunks, key=attrgetter(*CHUNK_ORDER)))

    def _split_results(self, job: Pass[Any, Any, Any], results: DataFrame) -> list[DataFrame]:
        """Split a pass's results into queries that each stay under the driver's limit.

        Large results are kept on the executors and fetched a few keys at a time. A service that
        keeps no DataFrame is asked for all of them at once.
        """
        if not job.result_bytes:
            return [results]
        queries = int(4 * job.result_bytes / self._result_limit) + 1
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
        """The most bytes that one query may bring the driver. A setting of 0 means any."""
        setting = self.setting("spark.driver.maxResultSize", "1g").lower()
        size = re.fullmatch(r"\s*(?P<number>\d+)(?P<unit>[kmgtp]?)b?\s*", setting)
        limit = int(size["number"]) * _UNIT_BYTES[size["unit"]] if size else _UNIT_BYTES["g"]
        return float(limit) if limit else math.inf


def partition_labels(partitions: int) -> list[int]:
    """Find, for each partition, a number that `repartition` sends there.

    Spark places a row by the hash of its label, so plain key numbers would collide and leave some
    partitions empty. These labels keep the load even.
    """
    labels: dict[int, int] = {}
    number = 0
    while len(labels) < partitions:
        labels.setdefault(_murmur3(number) % partitions, number)
        number += 1
    return [labels[partition] for partition in range(partitions)]


def _murmur3(number: int) -> int:
    """Return Spark's `hash` of a 32-bit integer: MurmurHash3_x86_32 with a seed of 42."""

    def rotate_left(bits: int, places: int) -> int:
        bits %= 2**32
        return ((bits << places) | (bits >> (32 - places))) % 2**32

    block = rotate_left(number * 0xCC9E2D51, 15) * 0x1B873593
    state = (rotate_left(42 ^ block, 13) * 5 + 0xE6546B64) % 2**32
    state ^= 4  # the input's length in bytes
    state = (state ^ (state >> 16)) * 0x85EBCA6B % 2**32
    state = (state ^ (state >> 13)) * 0xC2B2AE35 % 2**32
    state ^= state >> 16
    return state - 2**32 if state >= 2**31 else state  # Java's integers are signed


def _map_step(frame: DataFrame, step: Step, schema: StructType | str = CHUNK_SCHEMA) -> DataFrame:
    return frame.mapInArrow(partial(run_step, step), schema)


def _shuffle_chunks(chunks: DataFrame, partitions: int) -> DataFrame:
    return chunks.repartition(partitions, "label").sortWithinPartitions(*CHUNK_ORDER)


def _unpack_and_emit(
    steps: ChunkSteps, unpack: Unpack, task: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    return steps.emit(task, unpack(task, batches))


def _apply_to_pickles(
    function: Callable[[int, Any], Iterable[pa.RecordBatch]],
    pickles: list[bytes],
    _: int,
    numbers: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    """Yield the rows that a function makes of the items whose numbers are in this partition."""
    for (number,) in iterate_rows(numbers):
        yield from function(number, pickle.loads(pickles[number]))


def _apply_to_chunks(
    function: Callable[[int, Any], Iterable[pa.RecordBatch]],
    _: int,
    chunks: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    """Yield the rows that a function makes of the items whose chunks are in this partition."""
    for item in join_chunks(iterate_rows(chunks)):
        yield from function(item.key, pickle.loads(item.content))

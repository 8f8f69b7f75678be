"""The steps of a pass as they run inside Spark's tasks.

A pass emits keyed parts, merges the parts of each key, and finishes each key. On a classic session
the parts are the elements of an RDD. Spark Connect has only DataFrames, so there each step is a
function for `mapInArrow`, and the parts travel pickled in rows. Connect cannot return a row of over
128 MB, so each pickle is cut into chunks, one to a row.

Executors import this module, so it needs no more than NumPy and pyarrow.
"""

import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import chain, groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dcbms.engine.spark.errors import encode_user_error
from dcbms.errors import DcbmsError
from dcbms.passes.base import Item, Merger, Part, Pass, Result

Step = Callable[[int, Iterable[pa.RecordBatch]], Iterable[pa.RecordBatch]]
"""A function for `mapInArrow` that is also given its partition's number."""

CHUNK_SCHEMA = "label int, key int, task int, part int, chunk int, data binary"
CHUNK_ORDER = ["key", "task", "part", "chunk"]
_CHUNK_BYTES = 2**15  # Spark 3.5 puts 10,000 rows in an Arrow batch, whatever their size
_ROWS_AT_ONCE = 256  # so that only a few chunks are copied at a time


@cache
def _cap_threads() -> None:
    """Hold Arrow and BLAS to the task's cores.

    Spark gives their number in OMP_NUM_THREADS, but Arrow and some BLAS builds need telling.
    """
    cores = int(os.environ.get("OMP_NUM_THREADS", "1").split(",")[0])
    pa.set_cpu_count(cores)
    try:
        from threadpoolctl import threadpool_limits
    except ImportError:
        return
    threadpool_limits(cores)


@contextmanager
def in_task() -> Iterator[None]:
    """Cap the threads of a task, and mark a user's error so that the driver can find it."""
    _cap_threads()
    try:
        yield
    except DcbmsError as error:
        raise encode_user_error(error) from None


def run_step(step: Step, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Run a step on the partition that `mapInArrow` hands this task."""
    from pyspark import TaskContext

    with in_task():
        context = TaskContext.get()
        yield from step(context.partitionId() if context else 0, batches)


def iterate_rows(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[Any, ...]]:
    """Yield the rows of Arrow batches as tuples."""
    for batch in batches:
        for start in range(0, len(batch), _ROWS_AT_ONCE):
            columns = batch.slice(start, _ROWS_AT_ONCE).columns
            yield from zip(*(column.to_pylist() for column in columns), strict=True)


# Parts as the elements of an RDD.


def emit_parts(
    job: Pass[Item, Part, Any], task: int, partition: Iterable[Iterable[Item]]
) -> Iterator[tuple[int, Part]]:
    """Yield the keyed parts of a partition, which holds one task."""
    with in_task():
        yield from job.emit(task, chain.from_iterable(partition))


def add_part(
    job: Pass[Any, Part, Any], merged: dict[int, Part], keyed: tuple[int, Part]
) -> dict[int, Part]:
    """Merge one keyed part into `merged`, as a step of a tree aggregation."""
    key, part = keyed
    merged[key] = job.merge(merged[key], part) if key in merged else part
    return merged


def add_parts(
    job: Pass[Any, Part, Any], merged: dict[int, Part], more: dict[int, Part]
) -> dict[int, Part]:
    """Merge the parts of another branch of a tree aggregation into `merged`."""
    for keyed in more.items():
        add_part(job, merged, keyed)
    return merged


def finish_keys(
    job: Pass[Any, Part, Result], partitions: int, index: int, parts: Iterable[tuple[int, Part]]
) -> Iterator[tuple[int, Result]]:
    """Merge and finish the keys of one partition. For the scan, this runs the selection."""
    with in_task():
        merger = Merger(job)
        for key, part in parts:
            merger.add(key, part)
        for key in range(index, job.keys, partitions):
            yield key, merger.finish(key)


# Parts as pickles in the rows of a DataFrame.


class Chunk(NamedTuple):
    """A row of CHUNK_SCHEMA. The columns of CHUNK_ORDER identify it."""

    label: int  # chooses the row's partition in the next step
    key: int
    task: int
    part: int  # counts the parts of the task
    chunk: int  # counts the chunks of the part
    data: bytes


class Pickled(NamedTuple):
    """A whole pickle, with its key and the task that it came from."""

    key: int
    task: int
    content: bytearray


def split_pickle(
    content: bytes, *, label: int, key: int, task: int = 0, part: int = 0
) -> pa.RecordBatch:
    """Cut a pickle into rows of CHUNK_SCHEMA, without copying it."""
    offsets = np.append(np.arange(0, len(content), _CHUNK_BYTES), len(content)).astype(np.int32)
    rows = len(offsets) - 1
    columns = [pa.array(np.full(rows, number, np.int32)) for number in (label, key, task, part)]
    columns.append(pa.array(np.arange(rows, dtype=np.int32)))
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(content)]
    columns.append(pa.Array.from_buffers(pa.binary(), rows, buffers))
    return pa.record_batch(columns, list(Chunk._fields))


def join_chunks(rows: Iterable[tuple[Any, ...]]) -> Iterator[Pickled]:
    """Put the pickles together again from rows that are sorted by CHUNK_ORDER."""
    chunks = map(Chunk._make, rows)
    for (key, task, _), group in groupby(chunks, attrgetter("key", "task", "part")):
        content = bytearray()
        for chunk in group:
            content += chunk.data
        yield Pickled(key, task, content)


def merge_pickles(
    job: Pass[Any, Part, Any], parts: Iterable[Pickled]
) -> Iterator[tuple[int, int, Part]]:
    """Merge parts that are sorted by key, and yield each key, its last task and its merged part."""
    for key, group in groupby(parts, attrgetter("key")):
        merger = Merger(job)
        for part in group:
            merger.add(key, pickle.loads(part.content))
        yield key, part.task, merger.parts.pop(key)


@dataclass(frozen=True)
class ChunkSteps:
    """The steps of one pass, each of which yields rows of CHUNK_SCHEMA.

    The parts of a light pass are spread over the partitions by task, and the others by key.
    """

    load_job: Callable[[], Pass[Any, Any, Any]]
    labels: list[int]  # for each partition, a label that Spark sends there

    def emit(self, task: int, items: Iterable[Any]) -> Iterator[pa.RecordBatch]:
        """Yield the parts of one task."""
        job = self.load_job()
        for number, (key, part) in enumerate(job.emit(task, items)):
            spread_by = task if job.light else key
            label = self.labels[spread_by % len(self.labels)]
            yield split_pickle(pickle.dumps(part), label=label, key=key, task=task, part=number)

    def merge(self, _: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Yield one merged part for each key of a partition."""
        job = self.load_job()
        for key, task, part in merge_pickles(job, join_chunks(iterate_rows(batches))):
            yield split_pickle(pickle.dumps(part), label=0, key=key, task=task)

    def finish(self, _: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Yield the result of each key of a partition. For the scan, this runs the selection."""
        job = self.load_job()
        for key, _task, part in merge_pickles(job, join_chunks(iterate_rows(batches))):
            yield split_pickle(pickle.dumps(job.finish(key, part)), label=0, key=key)

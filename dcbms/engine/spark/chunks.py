"""A pass as steps of `mapInArrow`, whose parts travel pickled in rows. This runs on executors.

Spark Connect cannot return a row of over 128 MB, so each pickle is cut into chunks, one to a row.
"""

import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import count, groupby
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dcbms.passes.base import Merger, Pass

ORDER = ["key", "task", "part", "chunk"]
SCHEMA = "label int, key int, task int, part int, chunk int, data binary"
"""`label` chooses a row's partition in the next step, and the columns of ORDER identify it."""

CHUNK_BYTES = 2**15  # Spark 3.5 puts 10,000 rows in an Arrow batch, whatever their size


class Packed(NamedTuple):
    """A whole pickle, and where it came from."""

    key: int
    task: int
    content: bytearray


def split(content: bytes, label: int, key: int, task: int = 0, part: int = 0) -> pa.RecordBatch:
    """The rows of one pickle."""
    edges = np.append(np.arange(0, len(content), CHUNK_BYTES), len(content)).astype(np.int32)
    rows = len(edges) - 1
    buffers = [None, pa.py_buffer(edges), pa.py_buffer(content)]
    columns = [np.full(rows, number, np.int32) for number in (label, key, task, part)]
    columns.append(np.arange(rows, dtype=np.int32))
    data = pa.Array.from_buffers(pa.binary(), rows, buffers)
    return pa.record_batch([*map(pa.array, columns), data], ["label", *ORDER, "data"])


def rows_of(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[Any, ...]]:
    """The rows of Arrow batches, as tuples."""
    for batch in batches:
        for start in range(0, len(batch), 256):  # so that only a few chunks are copied at a time
            columns = batch.slice(start, 256).columns
            yield from zip(*(column.to_pylist() for column in columns), strict=True)


def joined(rows: Iterable[tuple[Any, ...]]) -> Iterator[Packed]:
    """The pickles in rows that are sorted by ORDER."""
    for (key, task, _), chunks in groupby(rows, lambda row: row[1:4]):
        content = bytearray()
        for row in chunks:
            content += row[-1]
        yield Packed(key, task, content)


def merged(job: Pass[Any, Any, Any], parts: Iterable[Packed]) -> Iterator[tuple[int, int, Any]]:
    """Each key of these sorted parts, with the last task that had a part, and the merged part."""
    for key, own in groupby(parts, lambda part: part.key):
        merger = Merger(job)
        for part in own:
            merger.add(key, pickle.loads(part.content))
        yield key, part.task, merger.parts.pop(key)


def partition_labels(partitions: int) -> list[int]:
    """For each partition, a number that `repartition` sends there, so that the load is even."""
    labels: dict[int, int] = {}
    numbers = count()
    while len(labels) < partitions:
        number = next(numbers)
        labels.setdefault(_murmur3(number) % partitions, number)
    return [labels[partition] for partition in range(partitions)]


def _murmur3(number: int) -> int:
    """Spark's `hash` of a 32-bit integer."""

    def rotated(bits: int, places: int) -> int:
        bits %= 2**32
        return (bits << places | bits >> (32 - places)) % 2**32

    state = rotated(42 ^ rotated(number * 0xCC9E2D51, 15) * 0x1B873593, 13)
    state = (state * 5 + 0xE6546B64) % 2**32 ^ 4
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1):
        state = (state ^ state >> shift) * factor % 2**32
    return state - 2**32 * (state >= 2**31)


@dataclass(frozen=True)
class Steps:
    """The steps of one pass. Light passes are spread by task, and the others by key."""

    load_job: Callable[[], Pass[Any, Any, Any]]
    labels: list[int]

    def emit(self, task: int, items: Iterable[Any]) -> Iterator[pa.RecordBatch]:
        """The rows of one task's parts."""
        job = self.load_job()
        for number, (key, part) in enumerate(job.emit(task, items)):
            label = self.labels[(task if job.light else key) % len(self.labels)]
            yield split(pickle.dumps(part), label, key, task, number)

    def merge(self, _: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """One part for each key of a partition."""
        for key, task, part in merged(self.load_job(), joined(rows_of(batches))):
            yield split(pickle.dumps(part), 0, key, task)

    def finish(self, _: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """The result of each key of a partition. For the scan, this runs the selection."""
        job = self.load_job()
        for key, _task, part in merged(job, joined(rows_of(batches))):
            yield split(pickle.dumps(job.finish(key, part)), 0, key)

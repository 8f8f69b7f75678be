"""What wraps dcbms's functions inside a Spark task."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, partial, reduce
from itertools import chain
from typing import Any

import pyarrow as pa

from dcbms.errors import DcbmsError
from dcbms.passes.base import Item, Merger, Part, Pass, Result

ERROR_MARK = "dcbms-error:"
"""Precedes a user's error, in hexadecimal, within the traceback that Spark brings the driver."""

Step = Callable[[int, Iterable[pa.RecordBatch]], Iterable[pa.RecordBatch]]
"""A function for `mapInArrow` that is also given its partition's number."""


@cache
def _cap_threads() -> None:
    """Spark sets OMP_NUM_THREADS to the task's cores. Arrow and some BLAS builds need telling."""
    cores = int(os.environ.get("OMP_NUM_THREADS", "1").split(",")[0])
    pa.set_cpu_count(cores)
    try:
        from threadpoolctl import threadpool_limits
    except ImportError:
        return
    threadpool_limits(cores)


@contextmanager
def in_task() -> Iterator[None]:
    """Caps the threads of a task, and marks a user's error so that the driver can find it."""
    _cap_threads()
    try:
        yield
    except DcbmsError as error:
        raise RuntimeError(ERROR_MARK + str(error).encode(errors="replace").hex()) from None


def run_step(step: Step, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """What `mapInArrow` calls."""
    from pyspark import TaskContext

    with in_task():
        yield from step(context.partitionId() if (context := TaskContext.get()) else 0, batches)


def emit(
    job: Pass[Item, Part, Any], task: int, items: Iterable[Iterable[Item]]
) -> Iterator[tuple[int, Part]]:
    """The parts of a partition, which holds one task."""
    with in_task():
        yield from job.emit(task, chain.from_iterable(items))


def add_part(
    job: Pass[Any, Part, Any], merged: dict[int, Part], keyed: tuple[int, Part]
) -> dict[int, Part]:
    """One step of a tree aggregation."""
    key, part = keyed
    merged[key] = job.merge(merged[key], part) if key in merged else part
    return merged


def add_parts(
    job: Pass[Any, Part, Any], merged: dict[int, Part], more: dict[int, Part]
) -> dict[int, Part]:
    return reduce(partial(add_part, job), more.items(), merged)


def finish(
    job: Pass[Any, Part, Result], partitions: int, index: int, parts: Iterable[tuple[int, Part]]
) -> Iterator[tuple[int, Result]]:
    """Merge and finish the keys of one partition. For the scan, this runs the selection."""
    with in_task():
        merger = Merger(job)
        for key, part in parts:
            merger.add(key, part)
        for key in range(index, job.keys, partitions):
            yield key, merger.finish(key)

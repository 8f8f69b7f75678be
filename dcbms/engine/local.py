"""The engine that runs passes in this process, on a pool of threads.

Threads are enough because NumPy and Arrow release the interpreter lock. BLAS is held to one thread
meanwhile, since the tasks already fill the cores.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

from dcbms import progress
from dcbms.engine.threads import one_blas_thread
from dcbms.io.source import Batch
from dcbms.limits import LIMITS
from dcbms.passes.base import Item, Merger, Part, Pass, Result


class LocalEngine:
    """An engine that runs each task on a thread, and merges and finishes on the caller's."""

    name = "local"

    def __init__(self) -> None:
        self._stop = threading.Event()

    @property
    def cores(self) -> int:
        """The number of cores that this process may use, up to `LIMITS.local_threads`."""
        if hasattr(os, "sched_getaffinity"):
            usable = len(os.sched_getaffinity(0))
        else:
            usable = os.cpu_count() or 1
        return min(usable, LIMITS.local_threads)

    def run(self, job: Pass[Item, Part, Result], tasks: Sequence[Iterable[Item]]) -> list[Result]:
        """Run a pass, and return the result of each key.

        Parts are merged in the tasks' order, so that a rerun gives the same bits. Only those of a
        bulky pass, which are too large to hold, are merged as they come.
        """
        merger = Merger(job)
        locks = [threading.Lock() for _ in range(job.keys)]

        def run_task(numbered: tuple[int, Iterable[Item]]) -> list[tuple[int, Part]]:
            number, items = numbered
            if not job.bulky:
                return list(job.emit(number, items))
            for key, part in job.emit(number, items):
                with locks[key]:
                    merger.add(key, part)
            return []

        numbered_tasks = list(enumerate(self._track_tasks(tasks)))
        for parts in self._map_on_threads(run_task, numbered_tasks):
            for key, part in parts:
                merger.add(key, part)
        # Finishing is mostly small NumPy calls, for which threads would only fight over the lock.
        with nullcontext() if job.light else one_blas_thread():
            return [merger.finish(key) for key in range(job.keys)]

    def _map_on_threads(
        self, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> Iterator[Result]:
        self._stop.clear()
        if len(items) == 1:
            yield function(items[0])
            return
        with one_blas_thread(), ThreadPoolExecutor(self.cores) as pool:
            try:
                yield from pool.map(function, items)
            finally:
                self._stop.set()  # after an error or an interrupt, running tasks end early

    def _track_tasks(self, tasks: Sequence[Iterable[Item]]) -> list[Iterator[Item]]:
        """Wrap the tasks so that they report the rows that they have read, and can be stopped."""
        listener = progress.listener.get()
        total_rows = sum(getattr(task, "rows", 0) for task in tasks)
        rows_read = 0

        def track(task: Iterable[Item]) -> Iterator[Item]:
            nonlocal rows_read
            for item in task:
                if self._stop.is_set():
                    return
                yield item
                if listener and total_rows and isinstance(item, Batch):
                    rows_read += len(item.positions)
                    listener(min(rows_read / total_rows, 1))

        return [track(task) for task in tasks]

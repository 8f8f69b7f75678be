"""The in-process engine: a pool of threads. NumPy and Arrow release the interpreter lock."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

from threadpoolctl import threadpool_limits

from dcbms import progress
from dcbms.io.source import Batch
from dcbms.limits import LIMITS
from dcbms.passes.base import Item, Merger, Part, Pass, Result


class LocalEngine:
    """Runs each task on a thread, and merges and finishes on the caller's."""

    name = "local"

    def __init__(self) -> None:
        self._stop = threading.Event()

    @property
    def cores(self) -> int:
        usable = (
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        )
        return min(usable or 1, LIMITS.local_threads)

    def run(self, job: Pass[Item, Part, Result], tasks: Sequence[Iterable[Item]]) -> list[Result]:
        merger, locks = Merger(job), [threading.Lock() for _ in range(job.keys)]

        def run_task(task: tuple[int, Iterable[Item]]) -> list[tuple[int, Part]]:
            if not job.bulky:  # merged below in task order, so that a rerun gives the same bits
                return list(job.emit(*task))
            for key, part in job.emit(*task):
                with locks[key]:
                    merger.add(key, part)
            return []

        for parts in self._on_threads(run_task, list(enumerate(self._watched(tasks)))):
            for key, part in parts:
                merger.add(key, part)
        # Finishing is mostly small NumPy calls, for which threads would only fight over the lock.
        with nullcontext() if job.light else threadpool_limits(1):
            return [merger.finish(key) for key in range(job.keys)]

    def _on_threads(
        self, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> Iterator[Result]:
        self._stop.clear()
        if len(items) == 1:
            yield function(items[0])
            return
        with threadpool_limits(1), ThreadPoolExecutor(self.cores) as pool:
            try:
                yield from pool.map(function, items)
            finally:
                self._stop.set()  # after an error or an interrupt, running tasks end early

    def _watched(self, tasks: Sequence[Iterable[Item]]) -> list[Iterator[Item]]:
        """The same tasks, which report the rows that they have read and can be stopped."""
        listener, done = progress.listener.get(), 0
        total = sum(getattr(task, "rows", 0) for task in tasks)

        def items(task: Iterable[Item]) -> Iterator[Item]:
            nonlocal done
            for item in task:
                if self._stop.is_set():
                    return
                yield item
                if listener and total and isinstance(item, Batch):
                    done += len(item.positions)
                    listener(min(done / total, 1))

        return [items(task) for task in tasks]

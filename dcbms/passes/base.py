"""The pass, which is the one kind of work that an engine runs.

A pass is a map and a reduce by key, in three steps:

1. `emit` turns the items of one task, usually batches of a table's rows, into keyed parts.
2. `merge` joins two parts of one key. An engine may merge them in any order and grouping.
3. `finish` turns a key's merged part into its result.

In the scan, for example, a subset of the rows is a key, and its moments are the parts. The pass
holds the statistics, and the engine decides only where each step runs.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import pyarrow as pa

from dcbms.io.source import Batch

Item = TypeVar("Item")
Part = TypeVar("Part")
Result = TypeVar("Result")


class Pass(ABC, Generic[Item, Part, Result]):
    """One read of the rows. Its items are batches, unless its tasks are not a table's.

    Any of its steps may run on an executor, so a pass must pickle. Its properties tell the engine
    what it reads and how large its parts are.
    """

    @property
    def columns(self) -> Sequence[str]:
        """The table's columns that the batches must have."""
        return ()

    @property
    def keys(self) -> int:
        """The number of keys, which run from 0."""
        return 1

    @property
    def light(self) -> bool:
        """Whether the driver can afford to merge and finish, which spares Spark a shuffle."""
        return False

    @property
    def bulky(self) -> bool:
        """Whether a task's parts are too large to be held until the task ends."""
        return False

    @property
    def task_rows(self) -> int:
        """The fewest rows that a task should read, for its parts to be small beside them."""
        return 0

    @property
    def enlargement(self) -> int:
        """How many times the usual rows a batch may have, where the pass makes little of each."""
        return 1

    @property
    def result_bytes(self) -> int:
        """The rough size of all results together, or 0 if they are sure to be small."""
        return 0

    @abstractmethod
    def emit(self, task: int, items: Iterable[Item]) -> Iterator[tuple[int, Part]]:
        """Yield the keyed parts of one task. Tasks are numbered from 0 in the table's order."""

    @abstractmethod
    def merge(self, first: Part, second: Part) -> Part:
        """Join two parts of one key into one. This may change `first`."""

    @abstractmethod
    def finish(self, key: int, merged: Part | None) -> Result:
        """Return a key's result. `merged` is None if no task had a part for it."""


class Merger(Generic[Part, Result]):
    """The parts of a pass that have arrived in one place, merged by key."""

    def __init__(self, job: Pass[Any, Part, Result]) -> None:
        self._job = job
        self.parts: dict[int, Part] = {}

    def add(self, key: int, part: Part) -> None:
        """Merge a part into those of its key that have come before."""
        if key in self.parts:
            part = self._job.merge(self.parts[key], part)
        self.parts[key] = part

    def finish(self, key: int) -> Result:
        """Return a key's result, and let go of its merged part."""
        return self._job.finish(key, self.parts.pop(key, None))


@dataclass(frozen=True)
class Apply(Pass[Item, dict[int, list[Result]], list[Result]]):
    """A pass that applies a function to each item.

    A part holds the function's values by task, so the one result can list them in the items' order.
    """

    function: Callable[[Item], Result]
    light = True

    def emit(
        self, task: int, items: Iterable[Item]
    ) -> Iterator[tuple[int, dict[int, list[Result]]]]:
        yield 0, {task: [self.function(item) for item in items]}

    def merge(
        self, first: dict[int, list[Result]], second: dict[int, list[Result]]
    ) -> dict[int, list[Result]]:
        return first | second

    def finish(self, key: int, merged: dict[int, list[Result]] | None) -> list[Result]:
        if merged is None:
            return []
        return [value for task in sorted(merged) for value in merged[task]]


class NewColumns(Protocol):
    """Columns that are worked out row by row, which Spark can add to a lazy DataFrame."""

    @property
    def columns(self) -> Sequence[str]:
        """The table's columns from which the new ones are made."""

    @property
    def fields(self) -> pa.Schema:
        """The names and types of the new columns."""

    def compute(self, data: pa.RecordBatch, counts: Counter[str]) -> list[pa.Array]:
        """Compute the new columns for a batch, and add whatever must be reported to `counts`."""


@dataclass(frozen=True)
class CountNew(Pass[Batch, Counter[str], Counter[str]]):
    """A pass that works out some new columns only for their counts, and keeps no values."""

    new: NewColumns
    light = True

    @property
    def columns(self) -> Sequence[str]:
        """The inputs. If there are none, it reads a new column, which the table must have."""
        return self.new.columns or self.new.fields.names[:1]

    def emit(self, task: int, items: Iterable[Batch]) -> Iterator[tuple[int, Counter[str]]]:
        counts: Counter[str] = Counter()
        for batch in items:
            self.new.compute(batch.data, counts)
        yield 0, counts

    def merge(self, first: Counter[str], second: Counter[str]) -> Counter[str]:
        return first + second

    def finish(self, key: int, merged: Counter[str] | None) -> Counter[str]:
        return merged or Counter()

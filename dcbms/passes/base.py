"""The one kind of work that an engine runs."""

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

    Each task's items are turned into keyed parts. The parts of one key are brought together and
    merged, and each key is then finished. All of it runs on executors, so a pass must pickle.
    """

    @property
    def columns(self) -> Sequence[str]:
        """The table's columns that the batches must have."""
        return ()

    @property
    def keys(self) -> int:
        """Keys run from 0 to below this."""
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
    def result_bytes(self) -> int:
        """About the size of all results together, where that can be large."""
        return 0

    @abstractmethod
    def emit(self, task: int, items: Iterable[Item]) -> Iterator[tuple[int, Part]]:
        """The keyed parts of one task. Tasks are numbered from 0 in the table's order."""

    @abstractmethod
    def merge(self, first: Part, second: Part) -> Part:
        """Two parts of one key as one. It may change `first`."""

    @abstractmethod
    def finish(self, key: int, merged: Part | None) -> Result:
        """A key's result. `merged` is None if no task had a part for it."""


class Merger(Generic[Part, Result]):
    """The parts of a pass that have arrived in one place, merged by key."""

    def __init__(self, job: Pass[Any, Part, Result]) -> None:
        self._job = job
        self.parts: dict[int, Part] = {}

    def add(self, key: int, part: Part) -> None:
        known = key in self.parts
        self.parts[key] = self._job.merge(self.parts[key], part) if known else part

    def finish(self, key: int) -> Result:
        return self._job.finish(key, self.parts.pop(key, None))


@dataclass(frozen=True)
class Apply(Pass[Item, dict[int, list[Result]], list[Result]]):
    """A function of each item. The one result lists the function's values in the items' order."""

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
        return [value for _, values in sorted((merged or {}).items()) for value in values]


class NewColumns(Protocol):
    """Columns that are worked out row by row, which Spark can add to a lazy DataFrame."""

    @property
    def columns(self) -> Sequence[str]:
        """The table's columns that they are made from."""

    @property
    def fields(self) -> pa.Schema:
        """Their names and types."""

    def compute(self, data: pa.RecordBatch, counts: Counter[str]) -> list[pa.Array]:
        """Their values for a batch. Whatever must be reported is added to `counts`."""


@dataclass(frozen=True)
class CountNew(Pass[Batch, Counter[str], Counter[str]]):
    """The counts that working out some new columns gives, without the columns."""

    new: NewColumns
    light = True

    @property
    def columns(self) -> Sequence[str]:
        """With no inputs, the table must have the new columns already."""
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

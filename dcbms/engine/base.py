"""What the workflow asks of an engine and of a table, and the table that any engine can read."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from dcbms.io.source import Batch, FileRecord, Piece, Source, TableVersion
from dcbms.limits import LIMITS
from dcbms.notices import Notice
from dcbms.passes.base import Apply, Item, Pass, Result

_GLIMPSED_PIECES = 48


class Engine(Protocol):
    """Runs passes."""

    name: str

    @property
    def cores(self) -> int:
        """How many tasks can run at once."""

    def run(self, job: Pass[Item, Any, Result], tasks: Sequence[Iterable[Item]]) -> list[Result]:
        """Run a pass on these tasks. There is a result for each key, in order."""


@dataclass(frozen=True)
class Task:
    """Some columns of some pieces."""

    pieces: Sequence[Piece]
    schema: pa.Schema
    quick_sample: int | None = None

    @property
    def rows(self) -> int:
        """The rows of the pieces, or an estimate of them."""
        return sum(piece.size for piece in self.pieces)

    def __iter__(self) -> Iterator[Batch]:
        for piece in self.pieces:
            yield from piece.read(self.schema, self.quick_sample)


@dataclass(frozen=True)
class QuickSample:
    """About this many rows from across a table, chosen to be cheap to read."""

    rows: int
    seed: int


class Table(ABC):
    """Rows where an engine can reach them."""

    engine: Engine
    reader: str
    schema: pa.Schema
    files: list[FileRecord]
    notes: list[Notice]
    version: TableVersion | None = None  # of a Delta or Iceberg table

    @property
    @abstractmethod
    def knows_files(self) -> bool:
        """Whether each batch names the file that it came from."""

    @abstractmethod
    def count(self) -> int | None:
        """The number of rows, or None where only a survey can tell."""

    @abstractmethod
    def head(self, column: str) -> pa.Array:
        """The first values of a column."""

    @abstractmethod
    def run(
        self, job: Pass[Batch, Any, Result], quick_sample: QuickSample | None = None
    ) -> list[Result]:
        """Run a pass on every row, or only on a glimpse of them."""

    def fields(self, columns: Iterable[str]) -> pa.Schema:
        """The names and types of these columns."""
        return pa.schema([self.schema.field(name).remove_metadata() for name in columns])


class PieceTable(Table):
    """A table whose pieces the tasks read by themselves."""

    def __init__(self, source: Source, engine: Engine) -> None:
        self.source, self.engine = source, engine
        self.reader, self.schema = source.reader, source.schema
        self.files, self.notes = source.files, source.notes

    @property
    def knows_files(self) -> bool:
        return bool(self.source.files)

    def count(self) -> int | None:
        return self.source.rows

    def head(self, column: str) -> pa.Array:
        batches = (b for p in self.source.pieces[:20] for b in p.read(self.fields([column]), 1000))
        heads = (batch.data.column(0).drop_null() for batch in batches)
        return next(
            (head for head in heads if len(head)), pa.nulls(0, self.schema.field(column).type)
        )

    def run(
        self, job: Pass[Batch, Any, Result], quick_sample: QuickSample | None = None
    ) -> list[Result]:
        if quick_sample is None:  # even an empty table has a task, so that an output has a file
            tasks = self.tasks(job.columns, job.task_rows) or [Task([], self.fields(job.columns))]
            return self.engine.run(job, tasks)
        # Pieces at even steps through the rows, so that a large one counts as much as it should.
        ends = np.cumsum([piece.size for piece in self.source.pieces])
        steps = (np.arange(_GLIMPSED_PIECES) + 0.5) / _GLIMPSED_PIECES * ends[-1]
        pieces = [self.source.pieces[i] for i in np.unique(np.searchsorted(ends, steps))]
        each, count = -(-quick_sample.rows // len(pieces)), min(self.engine.cores, len(pieces))
        tasks = [Task(pieces[i::count], self.fields(job.columns), each) for i in range(count)]
        return self.engine.run(job, tasks)

    def tasks(self, columns: Sequence[str], fewest_rows: int = 0) -> list[Task]:
        """Runs of consecutive pieces, of about equal size: a whole number of waves of the cores."""
        pieces, cores = self.source.pieces, self.engine.cores
        sizes = np.array([piece.size for piece in pieces], float)
        count = cores * int(np.ceil(sizes.sum() * len(columns) / LIMITS.task_cells / cores))
        if fewest_rows:
            most = max(int(sizes.sum() // fewest_rows), 1)
            count = min(count, most - most % cores or most)
        owner = ((np.cumsum(sizes) - sizes / 2) / max(sizes.sum(), 1) * count).astype(int)
        edges = [*np.flatnonzero(np.diff(owner, prepend=-1)).tolist(), len(pieces)]
        return [Task(pieces[a:b], self.fields(columns)) for a, b in pairwise(edges)]


def apply_to_each(
    engine: Engine, function: Callable[[Item], Result], items: Sequence[Item]
) -> list[Result]:
    """A function of each of many small items, with one task for each core."""
    size = max(-(-len(items) // engine.cores), 1)
    chunks = [items[start : start + size] for start in range(0, len(items), size)]
    return engine.run(Apply(function), chunks)[0]

"""What the workflow asks of an engine and of a table, and the tables that any engine can read.

An engine runs a pass on a list of tasks. A table knows how to cut its rows into such tasks. A
`PieceTable` hands each task some pieces, such as Parquet row groups or byte ranges of a CSV file,
and the task reads them by itself, so the same table serves threads and Spark's executors alike.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Protocol, Self, cast

import numpy as np
import pyarrow as pa

from dcbms.io.condition import Condition, MatchingRows
from dcbms.io.source import Batch, FileRecord, Piece, Source, TableVersion
from dcbms.limits import LIMITS
from dcbms.notices import Notice
from dcbms.passes.base import Apply, Item, Pass, Result

_QUICK_SAMPLE_PIECES = 48  # the most pieces that a quick sample opens
_HEAD_PIECES = 20  # the most pieces in which `head` looks for a value
_HEAD_ROWS = 1000  # read from each of those


class Engine(Protocol):
    """An engine runs passes, in this process or on a cluster."""

    name: str

    @property
    def cores(self) -> int:
        """The number of tasks that can run at once."""

    def run(self, job: Pass[Item, Any, Result], tasks: Sequence[Iterable[Item]]) -> list[Result]:
        """Run a pass on these tasks, and return the result of each key, in the keys' order."""


@dataclass(frozen=True)
class Task:
    """Some columns of some pieces. Iterating over a task reads them as batches."""

    pieces: Sequence[Piece]
    schema: pa.Schema
    quick_sample: int | None = None  # about how many rows to read from each piece; None for all
    enlargement: int = 1  # of its batches

    @property
    def rows(self) -> int:
        """The number of rows in the pieces, or an estimate of it."""
        return sum(piece.size for piece in self.pieces)

    def __iter__(self) -> Iterator[Batch]:
        for piece in self.pieces:
            yield from piece.read(self.schema, self.quick_sample, self.enlargement)


@dataclass(frozen=True)
class QuickSample:
    """A request for about `rows` rows from across a table, chosen to be cheap to read."""

    rows: int
    seed: int


class Table(ABC):
    """A table's rows, together with the engine that can reach them."""

    engine: Engine
    reader: str
    reader_reason: str | None = None  # why Spark reads or filters the rows, if it does
    schema: pa.Schema
    files: list[FileRecord]
    notes: list[Notice]
    version: TableVersion | None = None  # of a Delta or Iceberg table
    repeatable = False  # whether every pass is sure to get the same rows in the same places

    @property
    @abstractmethod
    def knows_files(self) -> bool:
        """Whether each batch names the file that it came from."""

    @abstractmethod
    def file_times(self) -> dict[str, int]:
        """Name the files that the rows come from, if known, with when each was written, or 0."""

    def file_rows(self) -> Counter[str]:
        """Estimate the rows of each of those files, where that is known without reading them."""
        return Counter()

    @abstractmethod
    def only(self, files: Collection[str]) -> Self:
        """Return the table of the rows in these of its files."""

    @abstractmethod
    def count(self) -> int | None:
        """Return the number of rows, or None where only a pass over them can tell."""

    @abstractmethod
    def head(self, column: str) -> pa.Array:
        """Return the first values of a column that are not null."""

    @abstractmethod
    def run(
        self, job: Pass[Batch, Any, Result], quick_sample: QuickSample | None = None
    ) -> list[Result]:
        """Run a pass on every row, or only on a quick sample of the rows."""

    def fields(self, columns: Iterable[str]) -> pa.Schema:
        """Return the names and types of these columns, without their metadata."""
        return pa.schema([self.schema.field(name).remove_metadata() for name in columns])


class PieceTable(Table):
    """A table whose pieces the tasks read by themselves."""

    repeatable = True  # a piece refuses a file that has changed

    def __init__(self, source: Source, engine: Engine) -> None:
        self.source = source
        self.engine = engine
        self.reader = source.reader
        self.schema = source.schema
        self.files = source.files
        self.notes = source.notes

    @property
    def knows_files(self) -> bool:
        return bool(self.source.files)

    def file_times(self) -> dict[str, int]:
        return {file.name: file.modified for file in self.source.files} | self.source.written

    def file_rows(self) -> Counter[str]:
        rows: Counter[str] = Counter()
        for piece in self.source.pieces:
            rows[piece.file_name] += piece.size
        return rows

    def only(self, files: Collection[str]) -> Self:
        table, source = copy.copy(self), self.source
        pieces = [piece for piece in source.pieces if piece.file_name in files]
        table.files = [file for file in self.files if file.name in files]
        table.source = replace(
            source,
            pieces=pieces,
            rows=None if source.rows is None else sum(piece.size for piece in pieces),
            files=[file for file in source.files if file.name in files],
            written={name: time for name, time in source.written.items() if name in files},
        )
        return table

    def count(self) -> int | None:
        return self.source.rows

    def head(self, column: str) -> pa.Array:
        for piece in self.source.pieces[:_HEAD_PIECES]:
            for batch in piece.read(self.fields([column]), _HEAD_ROWS):
                values = batch.data.column(0).drop_null()
                if len(values):
                    return values
        return pa.nulls(0, self.schema.field(column).type)

    def run(
        self, job: Pass[Batch, Any, Result], quick_sample: QuickSample | None = None
    ) -> list[Result]:
        if quick_sample is not None:
            return self.engine.run(job, self._sample_tasks(job.columns, quick_sample.rows))
        tasks = [
            replace(task, enlargement=job.enlargement)
            for task in self.tasks(job.columns, job.task_rows)
        ]
        if not tasks:  # even an empty table has a task, so that an output has a file
            tasks = [Task([], self.fields(job.columns))]
        return self.engine.run(job, tasks)

    def tasks(self, columns: Sequence[str], fewest_rows: int = 0) -> list[Task]:
        """Cut the table into runs of consecutive pieces, of about equal size.

        A task reads up to about `LIMITS.task_cells` cells, or more if it needs them to reach
        `fewest_rows` rows. The number of tasks is a multiple of the cores where that is possible,
        so that no core idles during the last wave.
        """
        pieces, cores = self.source.pieces, self.engine.cores
        sizes = np.array([piece.size for piece in pieces], float)
        rows = sizes.sum()
        waves = math.ceil(rows * len(columns) / LIMITS.task_cells / cores)
        count = waves * cores
        if fewest_rows:
            most = max(int(rows // fewest_rows), 1)
            if most > cores:
                most -= most % cores
            count = min(count, most)
        # Each piece goes to the task in whose share of the rows its middle row lies.
        middles = np.cumsum(sizes) - sizes / 2
        task_of_piece = (middles / max(rows, 1) * count).astype(int)
        starts = np.flatnonzero(np.diff(task_of_piece, prepend=-1)).tolist()
        bounds = pairwise([*starts, len(pieces)])
        return [Task(pieces[start:end], self.fields(columns)) for start, end in bounds]

    def _sample_tasks(self, columns: Sequence[str], rows: int) -> list[Task]:
        """Make tasks that read about this many rows in all, from pieces across the table.

        The pieces lie at even steps through the rows, so a large one counts as much as it should.
        """
        ends = np.cumsum([piece.size for piece in self.source.pieces])
        steps = (np.arange(_QUICK_SAMPLE_PIECES) + 0.5) / _QUICK_SAMPLE_PIECES * ends[-1]
        pieces = [self.source.pieces[i] for i in np.unique(np.searchsorted(ends, steps))]
        rows_per_piece = math.ceil(rows / len(pieces))
        count = min(self.engine.cores, len(pieces))
        return [Task(pieces[i::count], self.fields(columns), rows_per_piece) for i in range(count)]


class FilteredTable(PieceTable):
    """The rows of a source that meet a condition, which the tasks apply by themselves.

    Counting the rows also drops the pieces that have none, so later passes skip them.
    """

    def __init__(self, source: Source, engine: Engine, condition: Condition) -> None:
        super().__init__(source, engine)
        tested = self.fields(sorted(condition.columns))
        pieces = [MatchingRows(piece, condition, tested, piece.size) for piece in source.pieces]
        self._needs_count = source.rows is not None  # a CSV file is not read just to count it
        self.source = replace(source, pieces=[*pieces], rows=None)

    def count(self) -> int | None:
        if self._needs_count:
            pieces = cast(list[MatchingRows], self.source.pieces)
            sizes = apply_to_each(self.engine, MatchingRows.count, pieces) if pieces else []
            kept: list[Piece] = [
                replace(piece, size=size) for piece, size in zip(pieces, sizes, strict=True) if size
            ]
            self.source = replace(self.source, pieces=kept, rows=sum(sizes))
            self._needs_count = False
        return self.source.rows

    def head(self, column: str) -> pa.Array:
        self.count()
        return super().head(column)

    def run(
        self, job: Pass[Batch, Any, Result], quick_sample: QuickSample | None = None
    ) -> list[Result]:
        if quick_sample:
            self.count()
        return super().run(job, quick_sample)


def apply_to_each(
    engine: Engine, function: Callable[[Item], Result], items: Sequence[Item]
) -> list[Result]:
    """Apply a function to each of many small items, with one task for each core."""
    size = max(math.ceil(len(items) / engine.cores), 1)
    tasks = [items[start : start + size] for start in range(0, len(items), size)]
    [values] = engine.run(Apply(function), tasks)
    return values

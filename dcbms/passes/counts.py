"""The counts of the rows that a scan read and discarded."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from dcbms.arrays import Bools, Ints
from dcbms.stats.moments import Moments, merged
from dcbms.stats.screen import tails

WORST_ROWS, FARTHEST_KEPT = 100, 20


@dataclass(frozen=True, order=True)
class DiscardedRow:
    """A row that the screen discarded. Rows sort by how far out they are."""

    size: float  # of the residual, in robust standard deviations
    file: str
    row: int  # from 0, within the file
    target: float
    residual: float  # from the screen's rough fit
    cause: str  # the column that gave it away


@dataclass(frozen=True, order=True)
class KeptRow:
    """A far row that the screen let through, which can get its whole subset rejected."""

    size: float  # of the weighted residual, in robust standard deviations of all rows
    file: str
    row: int  # from 0, within the file
    target: float
    subset: int


@dataclass
class RowCounts:
    """Counts of rows. Arrays with a first axis of 3 hold: read, missing, screened."""

    groups: Ints  # (3, split_by's listed groups + 1); the last is for any others
    complete_by_column: Ints  # (scanned columns,): the complete rows of each level and flag
    screened_by_column: Ints  # likewise, those of them that were screened
    files: dict[str, Ints] = field(default_factory=dict)  # (3,)
    missing: Counter[str] = field(default_factory=Counter)  # by column; a row can be in several
    causes: Counter[str] = field(default_factory=Counter)  # screened rows by column, once each
    histogram: Ints = field(default_factory=lambda: np.zeros(tails.BINS, int))  # of judged rows
    worst: list[DiscardedRow] = field(default_factory=list)
    screened_moments: Moments | None = None  # of those that are small enough to square
    farthest_kept: list[KeptRow] = field(default_factory=list)

    @classmethod
    def empty(cls, groups: int, columns: int) -> "RowCounts":
        return cls(np.zeros((3, groups + 1), int), np.zeros(columns, int), np.zeros(columns, int))

    @property
    def totals(self) -> Ints:
        """The rows read, missing and screened."""
        return np.asarray(sum(self.files.values(), np.zeros(3, int)))

    @property
    def mostly_screened(self) -> Bools:
        """The levels and flags that lost most of their rows, by scanned column."""
        return np.asarray(2 * self.screened_by_column > self.complete_by_column)

    def count(self, file: str, counts: Ints) -> None:
        self.files[file] = self.files.get(file, 0) + counts

    def note_worst(self, rows: list[DiscardedRow]) -> None:
        self.worst = sorted(self.worst + rows, reverse=True)[:WORST_ROWS]

    def note_kept(self, rows: list[KeptRow]) -> None:
        self.farthest_kept = sorted(self.farthest_kept + rows, reverse=True)[:FARTHEST_KEPT]

    def absorb(self, other: "RowCounts") -> None:
        """Add the counts of other rows to these."""
        self.groups = self.groups + other.groups
        self.complete_by_column = self.complete_by_column + other.complete_by_column
        self.screened_by_column = self.screened_by_column + other.screened_by_column
        self.histogram = self.histogram + other.histogram
        for file, counts in other.files.items():
            self.count(file, counts)
        self.missing.update(other.missing)
        self.causes.update(other.causes)
        self.note_worst(other.worst)
        self.note_kept(other.farthest_kept)
        moments = [each.screened_moments for each in (self, other) if each.screened_moments]
        self.screened_moments = merged(moments) if moments else None

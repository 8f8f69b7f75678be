"""The counts of the rows that a scan read and discarded, so that none is lost in silence."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dcbms.arrays import Bools, Ints
from dcbms.stats.moments import Moments, merged
from dcbms.stats.screen import tails

WORST_ROWS = 100
FARTHEST_KEPT = 20

LARGE_SHARE = 0.05
"""Discarding a larger share of the rows than this puts a fit in doubt."""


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


class Reach(NamedTuple):
    """How far the kept rows reach on the link's scale, less any offset. The default is no rows."""

    lowest_eta: float = np.inf
    highest_eta: float = -np.inf
    highest_target: float = -np.inf

    def joined(self, other: "Reach") -> "Reach":
        return Reach(
            min(self.lowest_eta, other.lowest_eta),
            max(self.highest_eta, other.highest_eta),
            max(self.highest_target, other.highest_target),
        )


UNKNOWN_REACH = Reach(-np.inf, np.inf, np.inf)


class RowTotals(NamedTuple):
    """The rows that were read, and those of them that had missing values or were screened out."""

    read: int
    missing: int
    screened: int

    @property
    def complete(self) -> int:
        return self.read - self.missing

    @property
    def kept(self) -> int:
        """The rows that went into the subsets' moments."""
        return self.complete - self.screened


@dataclass
class RowCounts:
    """Counts of rows. An axis of length 3 holds those read, missing and screened."""

    groups: Ints  # (3, listed groups of `split_by` + 1); the last is for all others
    complete_by_column: Ints  # (scanned columns,): the complete rows of a level or sparse column
    screened_by_column: Ints  # likewise, those of them that were screened out
    files: dict[str, Ints] = field(default_factory=dict)  # each (3,)
    missing: Counter[str] = field(default_factory=Counter)  # by variable; a row can lack several
    causes: Counter[str] = field(default_factory=Counter)  # screened rows by column, once each
    histogram: Ints = field(default_factory=lambda: np.zeros(tails.BINS, int))  # of residuals
    worst: list[DiscardedRow] = field(default_factory=list)
    screened_moments: Moments | None = None  # of the screened rows that are small enough to square
    farthest_kept: list[KeptRow] = field(default_factory=list)
    undefined: Counter[str] = field(default_factory=Counter)  # of `missing`, such as the log of 0
    reach: Reach = field(default_factory=Reach)  # measured only where predictions can run away

    @classmethod
    def empty(cls, groups: int, columns: int) -> "RowCounts":
        """Return the counts of no rows, for so many listed groups and scanned columns."""
        return cls(np.zeros((3, groups + 1), int), np.zeros(columns, int), np.zeros(columns, int))

    @property
    def totals(self) -> RowTotals:
        return RowTotals(*sum(self.files.values(), np.zeros(3, int)).tolist())

    @property
    def kept_by_column(self) -> Ints:
        """The rows of each level and sparse column that went into the moments."""
        return self.complete_by_column - self.screened_by_column

    @property
    def mostly_screened(self) -> Bools:
        """The levels and sparse columns that lost most of their rows, by scanned column."""
        return np.asarray(2 * self.screened_by_column > self.complete_by_column)

    def add_to_file(self, file: str, counts: Ints) -> None:
        """Add rows that were read, missing and screened (3,) to those of a file."""
        self.files[file] = self.files.get(file, 0) + counts

    def add_discarded(self, rows: list[DiscardedRow]) -> None:
        """Keep those of these rows that are among the worst."""
        self.worst = sorted(self.worst + rows, reverse=True)[:WORST_ROWS]

    def add_kept(self, rows: list[KeptRow]) -> None:
        """Keep those of these rows that are among the farthest."""
        self.farthest_kept = sorted(self.farthest_kept + rows, reverse=True)[:FARTHEST_KEPT]

    def absorb(self, other: "RowCounts") -> None:
        """Add the counts of other rows to these."""
        self.groups = self.groups + other.groups
        self.complete_by_column = self.complete_by_column + other.complete_by_column
        self.screened_by_column = self.screened_by_column + other.screened_by_column
        self.histogram = self.histogram + other.histogram
        for file, counts in other.files.items():
            self.add_to_file(file, counts)
        self.missing.update(other.missing)
        self.undefined.update(other.undefined)
        self.reach = self.reach.joined(other.reach)
        self.causes.update(other.causes)
        self.add_discarded(other.worst)
        self.add_kept(other.farthest_kept)
        moments = [each.screened_moments for each in (self, other) if each.screened_moments]
        self.screened_moments = merged(moments) if moments else None

"""What a fit remembers of its batches, to judge later ones by and to draw them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.io.batch_names import named_period, natural_order
from dcbms.io.source import FileRecord
from dcbms.limits import LIMITS
from dcbms.stats.batches.changes import Change
from dcbms.stats.batches.distances import Scales, medians, quantiles
from dcbms.stats.batches.figures import FIRST_COLUMN, Figures

_NO_SPREAD = 1e-4  # of a column's usual standard deviation: less is rounding


@dataclass(frozen=True, kw_only=True)
class BatchRecord:
    """One batch. A file that comes late to a partition makes a second one of the same name."""

    name: str
    period: str  # the same for batches of one day; empty if their order in time is not known
    read: int
    missing: int
    screened: int
    error: float  # the root mean square of its Pearson residuals
    last_subset: int  # with `split_by`, the highest subset that has any of its rows
    far: bool = False
    begins_change: bool = False
    left_out: tuple[tuple[FileRecord, int], ...] = ()  # if it is: its files, each with its rows


@dataclass(frozen=True)
class LastingChange:
    """A change among the batches of a log, and whether it could be real and not a lasting fault."""

    change: Change
    real: bool


@dataclass(frozen=True, kw_only=True)
class BatchLog:
    """The latest batches in order of time, and all that are left out."""

    records: tuple[BatchRecord, ...] = ()
    columns: tuple[str, ...] = ()  # the scanned columns whose slopes are among the figures
    figures: Figures = field(default_factory=lambda: Figures(*np.empty((4, 0, FIRST_COLUMN))))
    # (batches, columns): each one's own, if only that column's differs; NaN where it has no meaning
    coefficients: Floats = field(default_factory=lambda: np.empty((0, 0)))
    means: Floats = field(default_factory=lambda: np.empty((0, 0)))  # (batches, columns)

    def __len__(self) -> int:
        return len(self.records)

    @property
    def is_left_out(self) -> Bools:
        """Marks the batches whose rows the fit does not use: (batches,)."""
        return np.array([bool(record.left_out) for record in self.records], bool)

    @property
    def is_far(self) -> Bools:
        """Marks those, and the batches that a first fit has named: (batches,)."""
        return np.array([record.far for record in self.records], bool)

    @property
    def kept_rows(self) -> Floats:
        """The rows of each batch that are neither missing nor screened: (batches,)."""
        return np.array([each.read - each.missing - each.screened for each in self.records], float)

    @cached_property
    def left_out_files(self) -> dict[FileRecord, int]:
        """The files that are left out, each with the number of its rows."""
        return {file: rows for record in self.records for file, rows in record.left_out}

    def take(self, batches: Ints | Bools) -> "BatchLog":
        """Pick some batches."""
        places = np.arange(len(self))[batches]
        return replace(
            self,
            records=tuple(self.records[place] for place in places),
            figures=self.figures.take(places),
            coefficients=self.coefficients[places],
            means=self.means[places],
        )

    def latest(self) -> "BatchLog":
        """Forget the oldest batches that are used, past the limit."""
        return self.take(self.is_left_out | (np.arange(len(self)) >= len(self) - LIMITS.batches))

    def order_in_time(self) -> Ints:
        """Order the batches by the periods in their names, or if any has none, as they came."""
        periods = [named_period(record.name) for record in self.records]
        if not all(periods):
            return np.arange(len(self))
        return np.array(sorted(range(len(self)), key=lambda i: natural_order(periods[i])), int)

    def between_shares(self) -> Floats:
        """Return the share of each column's variance that lies between the batches, or NaN."""
        sd = self.figures.size[:, FIRST_COLUMN:]
        weights = self.kept_rows[:, None] * ~np.isnan(self.means + sd)

        def average(values: Floats) -> Floats:
            return np.asarray(np.nansum(weights * values, axis=0) / weights.sum(axis=0))

        with np.errstate(all="ignore"):
            between = average((self.means - average(self.means)) ** 2)
            return between / (between + average(sd**2))

    def stuck_column(self, peers: "BatchLog", scales: Scales) -> str | None:
        """Find the column of most effect that varies in nearly all `peers`, and in none of these.

        A feed that fails often fills its column with one value. The effect must be material.
        """
        usual_sd = quantiles(peers.figures.size, 0.1)[FIRST_COLUMN:]
        stuck = self.figures.size[:, FIRST_COLUMN:].max(axis=0) < _NO_SPREAD * usual_sd
        effects = np.nan_to_num(np.abs(medians(peers.coefficients)) * usual_sd * stuck)
        return self.columns[effects.argmax()] if effects.max(initial=0) > scales.material else None

    def with_taken_in(self, change: Change) -> "BatchLog":
        """Note where a real change begins, and mark the batches that agree on it as used."""
        records = [
            replace(record, far=False, left_out=()) if taken else record
            for record, taken in zip(self.records, change.agreeing, strict=True)
        ]
        records[change.start] = replace(records[change.start], begins_change=True)
        return replace(self, records=tuple(records))

    def with_columns(self, columns: Sequence[str]) -> "BatchLog":
        """Give it the slopes of these columns. Those that it did not have are unknown."""
        known = {name: place for place, name in enumerate(self.columns)}
        places = np.array([known.get(name, len(known)) for name in columns], int)

        def pick(values: Floats, first: int) -> Floats:
            padded = np.column_stack([values, np.full(len(values), np.nan)])
            return padded[:, np.append(np.arange(first), first + places)]

        arrays = (getattr(self.figures, each.name) for each in fields(Figures))
        return replace(
            self,
            columns=tuple(columns),
            figures=Figures(*(pick(each, FIRST_COLUMN) for each in arrays)),
            coefficients=pick(self.coefficients, 0),
            means=pick(self.means, 0),
        )

    def followed_by(self, later: "BatchLog") -> "BatchLog":
        """Add later batches, whose columns are kept."""
        earlier = self.with_columns(later.columns)
        return replace(
            later,
            records=earlier.records + later.records,
            figures=Figures.join([earlier.figures, later.figures]),
            coefficients=np.vstack([earlier.coefficients, later.coefficients]),
            means=np.vstack([earlier.means, later.means]),
        )

"""The stored counts of rows, and the files or the table version that a fit has read."""

from collections import Counter
from dataclasses import asdict
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from dcbms.io.source import FileRecord, TableVersion
from dcbms.passes.counts import UNKNOWN_REACH, DiscardedRow, KeptRow, Reach, RowCounts
from dcbms.result.statistics import Provenance
from dcbms.stats.moments import Moments
from dcbms.stats.screen import tails
from dcbms.store.schema import Stored, require_lengths

_ReadMissingScreened = tuple[int, int, int]


class StoredRow(Stored):
    """A `DiscardedRow`."""

    size: float
    file: str
    row: int
    target: float
    residual: float
    cause: str

    @classmethod
    def of(cls, row: DiscardedRow) -> Self:
        return cls(
            size=row.size,
            file=row.file,
            row=row.row,
            target=row.target,
            residual=row.residual,
            cause=row.cause,
        )

    def restore(self) -> DiscardedRow:
        return DiscardedRow(self.size, self.file, self.row, self.target, self.residual, self.cause)


class StoredKeptRow(Stored):
    """A `KeptRow`."""

    size: float
    file: str
    row: int
    target: float
    subset: int

    @classmethod
    def of(cls, row: KeptRow) -> Self:
        return cls(size=row.size, file=row.file, row=row.row, target=row.target, subset=row.subset)

    def restore(self) -> KeptRow:
        return KeptRow(self.size, self.file, self.row, self.target, self.subset)


class StoredCounts(Stored):
    """`RowCounts`, but for the screened rows' moments, which are in `moments.parquet`."""

    by_file: dict[str, _ReadMissingScreened]
    by_group: list[_ReadMissingScreened]
    complete_by_column: list[int]
    screened_by_column: list[int]
    missing_by_variable: dict[str, int]
    screened_by_cause: dict[str, int]
    histogram: list[int]
    histogram_edges: list[float]
    worst: list[StoredRow]
    farthest_kept: tuple[StoredKeptRow, ...] = ()
    undefined_by_variable: dict[str, int] = Field(default_factory=dict)
    reach: tuple[float, float, float] = UNKNOWN_REACH

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_lengths("the histogram's edges", len(self.histogram) + 1, self.histogram_edges)
        return self

    @classmethod
    def of(cls, counts: RowCounts) -> Self:
        return cls(
            by_file={name: own.tolist() for name, own in counts.files.items()},
            by_group=counts.groups.T.tolist(),
            complete_by_column=counts.complete_by_column.tolist(),
            screened_by_column=counts.screened_by_column.tolist(),
            missing_by_variable=counts.missing,
            screened_by_cause=counts.causes,
            histogram=counts.histogram.tolist(),
            histogram_edges=tails.EDGES.tolist(),
            worst=list(map(StoredRow.of, counts.worst)),
            farthest_kept=tuple(map(StoredKeptRow.of, counts.farthest_kept)),
            undefined_by_variable=counts.undefined,
            reach=counts.reach,
        )

    def restore(self, screened: Moments | None) -> RowCounts:
        """Each stored bin is counted in the bin of today's histogram that holds its middle."""
        edges = np.array(self.histogram_edges)
        bins = np.searchsorted(tails.EDGES[1:-1], np.sqrt(edges[:-1] * edges[1:]))
        return RowCounts(
            groups=np.array(self.by_group).T,
            complete_by_column=np.array(self.complete_by_column),
            screened_by_column=np.array(self.screened_by_column),
            files={name: np.array(own) for name, own in self.by_file.items()},
            missing=Counter(self.missing_by_variable),
            causes=Counter(self.screened_by_cause),
            histogram=np.bincount(bins, self.histogram, tails.BINS).astype(int),
            worst=[row.restore() for row in self.worst],
            screened_moments=screened,
            farthest_kept=[row.restore() for row in self.farthest_kept],
            undefined=Counter(self.undefined_by_variable),
            reach=Reach(*self.reach),
        )


class StoredFile(Stored):
    """A `FileRecord`."""

    name: str
    size: int
    modified: int
    digest: str

    def restore(self) -> FileRecord:
        return FileRecord(self.name, self.size, self.modified, self.digest)


class StoredVersion(Stored):
    """A `TableVersion`."""

    format: Literal["delta", "iceberg"]
    table_id: str
    number: int
    columns: dict[str, str]
    files: list[StoredFile]

    def restore(self) -> TableVersion:
        files = [file.restore() for file in self.files]
        return TableVersion(self.format, self.table_id, self.number, self.columns, files)


class StoredProvenance(Stored):
    """A `Provenance`."""

    files: list[StoredFile]
    inputs: list[str]
    engine: str
    reader: str
    version: StoredVersion | None = None
    columns: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    reader_reason: str | None = None

    @classmethod
    def of(cls, source: Provenance) -> Self:
        return cls.model_validate(asdict(source))

    def restore(self) -> Provenance:
        files = [file.restore() for file in self.files]
        version = self.version.restore() if self.version else None
        fields: dict[str, Any] = dict(self) | {"files": files, "version": version}
        return Provenance(**fields)

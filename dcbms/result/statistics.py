"""The second stage of a fit: what its scans gathered, which is enough for a refit or an update."""

from dataclasses import dataclass

from dcbms.io.source import FileRecord, TableVersion
from dcbms.notices import Notice
from dcbms.passes.counts import RowCounts
from dcbms.passes.plan import ScanPlan
from dcbms.stats.moments import Moments


@dataclass(frozen=True)
class Provenance:
    """Which rows a fit has read, and what read them."""

    files: list[FileRecord]
    inputs: list[str]
    engine: str
    reader: str
    version: TableVersion | None = None  # of a Delta or Iceberg table; `files` is then empty


@dataclass(frozen=True, kw_only=True)
class IrlsState:
    """How the scans came to the mode. The defaults are those of a quadratic likelihood."""

    scans: int = 1  # the steps of the last fit or update
    converged: bool = True
    drift: float = 0.0  # how far updates have moved eta since the first rows were scanned
    terms: tuple[str, ...] | None = None  # of the model whose mode it is; None for all candidates
    separated: bool = False  # whether that model has no mode, and the scans stopped short of one


@dataclass(frozen=True, kw_only=True)
class Statistics:
    """The sufficient statistics of all rows that a fit has seen, and the plan that gave them."""

    plan: ScanPlan
    moments: list[Moments]  # of each subset's working rows, over the scanned columns
    counts: RowCounts
    provenance: Provenance
    irls: IrlsState
    notices: tuple[Notice, ...] = ()  # of the scans that were just run

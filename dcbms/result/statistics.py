"""The second stage of a fit: what its scans gathered, which is enough for a refit or an update."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dcbms.arrays import Bools
from dcbms.io.source import FileRecord, TableVersion
from dcbms.notices import Notice
from dcbms.passes.counts import RowCounts
from dcbms.passes.plan import ScanPlan
from dcbms.result.batches import BatchLog
from dcbms.stats.block import LinearPredictor
from dcbms.stats.levels.sums import LevelSums
from dcbms.stats.moments import Moments
from dcbms.terms.design import Design


class Reader(str):
    """The name of a reader, which equals that plain text. `reason` says why Spark's was used."""

    reason: str | None = None

    def __repr__(self) -> str:
        return super().__repr__() + (f" ({self.reason})" if self.reason else "")


@dataclass(frozen=True)
class Provenance:
    """Which rows a fit has read, and what read them."""

    files: list[FileRecord]
    inputs: list[str]
    engine: str
    reader: str
    version: TableVersion | None = None  # of a Delta or Iceberg table; `files` is then empty
    columns: tuple[str, ...] = ()  # the table's, at the first fit
    left_out: tuple[str, ...] = ()  # the files of far batches, which are not among those read
    reader_reason: str | None = None  # why Spark read or filtered the rows, if it did

    def summary(self) -> dict[str, Any]:
        """Return its part of a fit's summary."""
        version = self.version and {"format": self.version.format, "version": self.version.number}
        return {
            "engine": self.engine,
            "reader": self.reader,
            "reader_reason": self.reader_reason,
            "inputs": self.inputs,
            "table_version": version,
        }


class MarginalFit(NamedTuple):
    """The mode of a likelihood without its factors, by which batches are judged.

    The factors' effects would flatter the batches that they were fitted to, beside any later one.
    """

    predictor: LinearPredictor
    variance: float  # of a working residual of weight 1


@dataclass(frozen=True, kw_only=True)
class IrlsState:
    """How the scans came to the mode. The defaults are those of a quadratic likelihood."""

    scans: int = 1  # the steps of the last fit or update
    converged: bool = True
    drift: float = 0.0  # root mean square distance in eta from where each row was expanded
    mean_predictor: LinearPredictor | None = None  # of those points; None before any update
    scatter: float = 0.0  # their mean squared distance from it
    terms: tuple[str, ...] | None = None  # of the model whose mode it is; None for all candidates
    separated: bool = False  # whether that model has no mode, and the scans stopped short of one
    weighty_dispersion: float = 0.0  # with shrunken terms: phi, with each row counted by its weight
    marginal: MarginalFit | None = None  # None without factors


def expanded_terms(design: Design, irls: IrlsState) -> Bools:
    """Mark the candidates that are in the model at whose mode the scans ended: (terms,)."""
    return np.array([irls.terms is None or term.name in irls.terms for term in design.terms])


@dataclass(frozen=True, kw_only=True)
class Statistics:
    """The sufficient statistics of all rows that a fit has seen, and the plan that gave them."""

    plan: ScanPlan
    moments: list[Moments]  # of each subset's working rows, over the scanned columns
    counts: RowCounts
    provenance: Provenance
    irls: IrlsState
    level_sums: LevelSums | None = None  # of the factors, in the subsets that are not rejected
    batches: BatchLog = field(default_factory=BatchLog)
    notices: tuple[Notice, ...] = ()  # of the scans that were just run

"""The whole of `scan.json`."""

from typing import Self

import numpy as np
from pydantic import Field, PositiveInt, model_validator

from dcbms.arrays import Floats
from dcbms.errors import Serious
from dcbms.passes.partition import Partitioner
from dcbms.passes.plan import ScanPlan
from dcbms.result.expansion import IrlsState
from dcbms.result.fit_result import BinnedResiduals, FitResult, Statistics
from dcbms.stats.centring import Centring
from dcbms.stats.covariance.sandwich import Meat
from dcbms.stats.moments import Moments
from dcbms.store.schema.base import Stored, require_lengths
from dcbms.store.schema.counts import StoredCounts
from dcbms.store.schema.design import StoredDesign
from dcbms.store.schema.noise import StoredNoise
from dcbms.store.schema.provenance import StoredProvenance
from dcbms.store.schema.screen import StoredScreen


class StoredSubsets(Stored):
    count: PositiveInt
    seed: int
    column: str | None
    by_file: bool
    groups: tuple[str, ...]
    subset_of_group: tuple[int, ...]

    @classmethod
    def of(cls, partitioner: Partitioner) -> Self:
        return cls(
            count=partitioner.subsets,
            seed=partitioner.seed,
            column=partitioner.column,
            by_file=partitioner.by_file,
            groups=partitioner.groups,
            subset_of_group=partitioner.subset_of_group,
        )

    def restore(self) -> Partitioner:
        return Partitioner(
            self.count, self.seed, self.column, self.by_file, self.groups, self.subset_of_group
        )


class StoredPosterior(Stored):
    """What the rows of `posterior.parquet` share."""

    centre: list[float]
    offset_weight: float
    degrees_of_freedom: float
    bayesian: bool
    groups: int | None = None
    banded: bool = False  # whether predictions use the bands under `noise`
    dispensable_terms: tuple[int, ...] = ()
    empty_columns: tuple[int, ...] = ()


class StoredExpansion(Stored):
    line: list[float]
    scans: int
    converged: bool
    drift: float
    wald_corrections: dict[str, float]

    @classmethod
    def of(cls, expansion: IrlsState, line: Floats) -> Self:
        return cls(
            line=line.tolist(),
            scans=expansion.scans,
            converged=expansion.converged,
            drift=expansion.drift,
            wald_corrections=expansion.wald_corrections,
        )

    def restore(self) -> IrlsState:
        return IrlsState(self.scans, self.converged, self.drift, self.wald_corrections)


class StoredShape(Stored):
    grid: tuple[float, ...]
    bin_centres: tuple[float, ...]
    bin_residuals: tuple[float, ...]

    @classmethod
    def of(cls, shape: BinnedResiduals) -> Self:
        return cls(grid=shape.grid, bin_centres=shape.centres, bin_residuals=shape.residuals)

    def restore(self) -> BinnedResiduals:
        return BinnedResiduals(self.grid, self.bin_centres, self.bin_residuals)


class StoredScan(Stored):
    design: StoredDesign
    scanned_columns: list[str]
    origin: list[float]
    anchor: list[float]
    screen: StoredScreen
    subsets: StoredSubsets
    counts: StoredCounts
    provenance: StoredProvenance
    notes: list[str]
    posterior: StoredPosterior
    serious_notes: tuple[str, ...] = ()
    shapes: dict[str, StoredShape] = Field(default_factory=dict)
    noise: StoredNoise | None = None
    expansion: StoredExpansion | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        columns, groups = len(self.scanned_columns), len(self.subsets.groups)
        by_column = self.counts.complete_by_column, self.counts.screened_by_column
        require_lengths("arrays by column", columns, self.anchor, self.screen.slopes, *by_column)
        require_lengths("the origin", columns + 1, self.origin)
        require_lengths("the groups' subsets", groups, self.subsets.subset_of_group)
        require_lengths("the counts by group", groups + 1, self.counts.by_group)
        if self.design.restore().scanned_names != self.scanned_columns:
            raise ValueError("the terms do not give the scanned columns")
        return self

    @classmethod
    def of(cls, record: FitResult) -> Self:
        scanned, plan, posterior = record.statistics, record.statistics.plan, record.posterior
        return cls(
            design=StoredDesign.of(plan.design),
            scanned_columns=plan.design.scanned_names,
            origin=plan.centring.origin.tolist(),
            anchor=plan.centring.anchor.tolist(),
            screen=StoredScreen.of(plan.screen),
            subsets=StoredSubsets.of(plan.partitioner),
            counts=StoredCounts.of(scanned.counts),
            provenance=StoredProvenance.of(scanned.provenance),
            notes=scanned.notes,
            serious_notes=tuple(note for note in scanned.notes if isinstance(note, Serious)),
            shapes={name: StoredShape.of(shape) for name, shape in scanned.shapes.items()},
            posterior=StoredPosterior(
                centre=posterior.centre.tolist(),
                offset_weight=posterior.intercept_weight,
                degrees_of_freedom=posterior.degrees_of_freedom,
                bayesian=posterior.bayesian,
                groups=posterior.clusters,
                banded=posterior.residual_quantiles is not None,
                dispensable_terms=posterior.dispensable,
                empty_columns=posterior.empty_columns,
            ),
            noise=StoredNoise.of(scanned.noise) if scanned.noise else None,
            expansion=StoredExpansion.of(scanned.expansion, np.asarray(plan.line))
            if scanned.expansion
            else None,
        )

    def restore(self, moments: list[Moments], meats: tuple[Meat, ...]) -> Statistics:
        """From the rows of `moments.parquet`: each subset's, and then any of the screened rows."""
        subsets = self.subsets.count
        return Statistics(
            self.restore_plan(),
            moments[:subsets],
            self.counts.restore(moments[subsets] if len(moments) > subsets else None),
            self.provenance.restore(),
            [Serious(note) if note in self.serious_notes else note for note in self.notes],
            self.noise.restore(meats) if self.noise else None,
            self.expansion.restore() if self.expansion else None,
            {name: shape.restore() for name, shape in self.shapes.items()},
        )

    def restore_plan(self) -> ScanPlan:
        centring = Centring(np.array(self.origin), np.array(self.anchor))
        line = np.array(self.expansion.line) if self.expansion else None
        return ScanPlan(
            self.design.restore(), self.subsets.restore(), self.screen.restore(), centring, line
        )

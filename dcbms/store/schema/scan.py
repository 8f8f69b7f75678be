"""The whole of `scan.json`."""

from typing import Self

import numpy as np
from pydantic import PositiveInt, model_validator

from dcbms.passes.dealing import Dealer
from dcbms.passes.plan import ScanPlan
from dcbms.result.record import Record
from dcbms.stats.centring import Centring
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
    def of(cls, dealer: Dealer) -> Self:
        return cls(
            count=dealer.subsets,
            seed=dealer.seed,
            column=dealer.column,
            by_file=dealer.by_file,
            groups=dealer.groups,
            subset_of_group=dealer.homes,
        )

    def restore(self) -> Dealer:
        return Dealer(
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
    noise: StoredNoise | None = None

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
    def of(cls, record: Record) -> Self:
        scanned, plan, posterior = record.scanned, record.scanned.plan, record.posterior
        return cls(
            design=StoredDesign.of(plan.design),
            scanned_columns=plan.design.scanned_names,
            origin=plan.centring.origin.tolist(),
            anchor=plan.centring.anchor.tolist(),
            screen=StoredScreen.of(plan.screen),
            subsets=StoredSubsets.of(plan.dealer),
            counts=StoredCounts.of(scanned.counts),
            provenance=StoredProvenance.of(scanned.provenance),
            notes=scanned.notes,
            posterior=StoredPosterior(
                centre=posterior.centre.tolist(),
                offset_weight=posterior.offset_weight,
                degrees_of_freedom=posterior.degrees_of_freedom,
                bayesian=posterior.bayesian,
                groups=posterior.groups,
                banded=posterior.bands is not None,
                dispensable_terms=posterior.dispensable,
                empty_columns=posterior.empty_columns,
            ),
            noise=StoredNoise.of(scanned.noise) if scanned.noise else None,
        )

    def restore_plan(self) -> ScanPlan:
        centring = Centring(np.array(self.origin), np.array(self.anchor))
        return ScanPlan(
            self.design.restore(), self.subsets.restore(), self.screen.restore(), centring
        )

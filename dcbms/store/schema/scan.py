"""The whole of `scan.json`."""

from typing import Self, cast

import numpy as np
from pydantic import Field, model_validator

from dcbms.notices import Code, Notice
from dcbms.passes.plan import ScanPlan
from dcbms.result.batches import BatchLog
from dcbms.result.fit_result import FitResult
from dcbms.result.inference import Diagnostics, Support
from dcbms.result.statistics import IrlsState, MarginalFit, Statistics
from dcbms.stats.block import LinearPredictor
from dcbms.stats.covariance.sandwich import Meat
from dcbms.stats.families.secant import SampledMoments
from dcbms.stats.moments import Moments
from dcbms.stats.posterior import Posterior
from dcbms.stats.sums import Centring
from dcbms.store.schema import Stored, require_lengths
from dcbms.store.schema.diagnostics import StoredNoise, StoredShape
from dcbms.store.schema.levels import StoredLevels
from dcbms.store.schema.plan import StoredDesign, StoredScreen, StoredSubsets
from dcbms.store.schema.statistics import StoredCounts, StoredProvenance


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
    eta_range: tuple[float, float] | None = None

    @classmethod
    def of(cls, posterior: Posterior) -> Self:
        return cls(
            centre=posterior.centre.tolist(),
            offset_weight=posterior.intercept_weight,
            degrees_of_freedom=posterior.degrees_of_freedom,
            bayesian=posterior.bayesian,
            groups=posterior.clusters,
            banded=posterior.residual_quantiles is not None,
            dispensable_terms=posterior.dispensable,
            empty_columns=posterior.empty_columns,
            eta_range=posterior.eta_range,
        )


class StoredExpansion(Stored):
    """Where the likelihood was expanded, and how IRLS came there. `line` is the predictor."""

    line: list[float]
    scans: int
    converged: bool
    drift: float
    wald_corrections: dict[str, float]
    terms: tuple[str, ...] | None = None
    separated: bool = False
    one_outcome_columns: tuple[str, ...] = ()
    separating_terms: tuple[str, ...] = ()
    mean_line: list[float] | None = None
    scatter: float = 0.0
    deviance: tuple[float, float] = (0.0, 0.0)
    eta_slices: list[float] = Field(default_factory=list)
    rough_sample: bool = False
    weighty_dispersion: float = 0.0
    marginal: tuple[list[float], float] | None = None  # its line, and its variance

    @classmethod
    def of(cls, result: FitResult) -> Self:
        irls, sampled = result.statistics.irls, result.diagnostics.sampled
        return cls(
            line=result.statistics.plan.predictor.vector.tolist(),
            scans=irls.scans,
            converged=irls.converged,
            drift=irls.drift,
            wald_corrections=result.diagnostics.wald_corrections,
            terms=irls.terms,
            separated=irls.separated,
            one_outcome_columns=result.diagnostics.one_outcome_columns,
            separating_terms=result.diagnostics.separating_terms,
            mean_line=irls.mean_predictor.vector.tolist() if irls.mean_predictor else None,
            scatter=irls.scatter,
            weighty_dispersion=irls.weighty_dispersion,
            deviance=result.diagnostics.deviance,
            eta_slices=sampled.eta.tolist() if sampled else [],
            rough_sample=bool(sampled and sampled.rough),
            marginal=irls.marginal
            and (irls.marginal.predictor.vector.tolist(), irls.marginal.variance),
        )


class StoredScan(Stored):
    """All that a refit, an update and a prediction need, but for the matrices."""

    design: StoredDesign
    scanned_columns: list[str]
    origin: list[float]
    anchor: list[float]
    expansion: StoredExpansion
    screen: StoredScreen
    subsets: StoredSubsets
    counts: StoredCounts
    provenance: StoredProvenance
    posterior: StoredPosterior
    notes: list[str]
    note_codes: list[str]  # a code that only a newer dcbms knows is passed on as it is
    serious_notes: tuple[str, ...] = ()
    shapes: dict[str, StoredShape] = Field(default_factory=dict)
    noise: StoredNoise | None = None
    batch_columns: tuple[str, ...] = ()  # those whose slopes `batches.parquet` has
    target_origin: float | None = None  # without it, that is the last of `origin`
    levels: StoredLevels | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        columns, groups = len(self.scanned_columns), len(self.subsets.groups)
        by_column = self.counts.complete_by_column, self.counts.screened_by_column
        require_lengths("arrays by column", columns, self.anchor, self.screen.slopes, *by_column)
        require_lengths("the origin", columns + 1, self.origin)
        require_lengths("the point of expansion", columns + 1, self.expansion.line)
        require_lengths("the groups' subsets", groups, self.subsets.subset_of_group)
        require_lengths("the counts by group", groups + 1, self.counts.by_group)
        require_lengths("the notes' codes", len(self.notes), self.note_codes)
        if self.design.restore().scanned_names != self.scanned_columns:
            raise ValueError("the terms do not give the scanned columns")
        return self

    @classmethod
    def of(cls, result: FitResult) -> Self:
        plan, diagnostics = result.statistics.plan, result.diagnostics
        return cls(
            design=StoredDesign.of(plan.design),
            scanned_columns=plan.design.scanned_names,
            origin=plan.centring.origin.tolist(),
            target_origin=plan.target_origin,
            anchor=plan.centring.anchor.tolist(),
            expansion=StoredExpansion.of(result),
            screen=StoredScreen.of(plan.screen),
            subsets=StoredSubsets.of(plan.partitioner),
            counts=StoredCounts.of(result.statistics.counts),
            provenance=StoredProvenance.of(result.statistics.provenance),
            posterior=StoredPosterior.of(result.posterior),
            levels=StoredLevels.of(result),
            batch_columns=result.statistics.batches.columns,
            notes=[notice.text for notice in diagnostics.notices],
            note_codes=[notice.code for notice in diagnostics.notices],
            serious_notes=tuple(notice.text for notice in diagnostics.notices if notice.serious),
            shapes={name: StoredShape.of(binned) for name, binned in diagnostics.binned.items()},
            noise=StoredNoise.of(diagnostics) if diagnostics.measures_residuals else None,
        )

    def restore_plan(self) -> ScanPlan:
        design = self.design.restore()
        return ScanPlan(
            design=design,
            partitioner=self.subsets.restore(),
            screen=self.screen.restore(design.family),
            centring=Centring(np.array(self.origin), np.array(self.anchor)),
            target_origin=self.origin[-1] if self.target_origin is None else self.target_origin,
            predictor=LinearPredictor.from_vector(np.array(self.expansion.line)),
        )

    def restore_statistics(
        self, plan: ScanPlan, moments: list[Moments], batches: BatchLog
    ) -> Statistics:
        """Take the rows of `moments.parquet`: each subset's, and then any of the screened rows."""
        subsets, expansion = self.subsets.count, self.expansion
        mean_line = np.array(expansion.mean_line) if expansion.mean_line else None
        marginal = None
        if expansion.marginal:
            line, variance = expansion.marginal
            marginal = MarginalFit(LinearPredictor.from_vector(np.array(line)), variance)
        return Statistics(
            plan=plan,
            moments=moments[:subsets],
            counts=self.counts.restore(moments[subsets] if len(moments) > subsets else None),
            provenance=self.provenance.restore(),
            irls=IrlsState(
                scans=expansion.scans,
                converged=expansion.converged,
                drift=expansion.drift,
                terms=expansion.terms,
                separated=expansion.separated,
                mean_predictor=None
                if mean_line is None
                else LinearPredictor.from_vector(mean_line),
                scatter=expansion.scatter,
                marginal=marginal,
                weighty_dispersion=expansion.weighty_dispersion,
            ),
            batches=batches,
        )

    def restore_diagnostics(self, meats: tuple[Meat, ...], moments: list[Moments]) -> Diagnostics:
        """Take the rows of `sandwich.parquet` and of `sampled.parquet`."""
        noise, sampled = self.noise or StoredNoise(), None
        if moments:
            plain, secant = moments
            eta, rough = np.array(self.expansion.eta_slices), self.expansion.rough_sample
            sampled = SampledMoments(plain=plain, secant=secant, eta=eta, rough=rough)
        return Diagnostics(
            measures_residuals=self.noise is not None,
            sandwich=noise.sandwich.restore(meats) if noise.sandwich else None,
            residuals=noise.residuals.restore() if noise.residuals else None,
            intraclass={term: stored.restore() for term, stored in noise.shared.items()},
            thin_support={term: Support(*each) for term, each in noise.thin_support.items()},
            binned={name: shape.restore() for name, shape in self.shapes.items()},
            deviance=self.expansion.deviance,
            sampled=sampled,
            wald_corrections=self.expansion.wald_corrections,
            one_outcome_columns=self.expansion.one_outcome_columns,
            separating_terms=self.expansion.separating_terms,
            notices=tuple(
                Notice(cast(Code, code), text, serious=text in self.serious_notes)
                for code, text in zip(self.note_codes, self.notes, strict=True)
            ),
        )

"""The stored parts of a fit's `Diagnostics`. The sandwich's meats are in `sandwich.parquet`."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from dcbms.result.inference import BinnedResiduals, Diagnostics, IntraclassCorrelation, Residuals
from dcbms.stats.block import LinearPredictor
from dcbms.stats.covariance.sandwich import Meat, Sandwich
from dcbms.stats.residuals import ResidualHistogram, ResidualQuantiles
from dcbms.store.schema import Stored, require_lengths


class StoredSandwich(Stored):
    """A `Sandwich`, but for its meats."""

    noise: float
    rank: int
    rows: float
    sampled: float
    unequal: bool
    clustered: bool
    widening: float = 1.0

    @classmethod
    def of(cls, sandwich: Sandwich) -> Self:
        return cls(
            noise=sandwich.residual_variance,
            rank=sandwich.rank,
            rows=sandwich.rows,
            sampled=sandwich.sampled,
            unequal=sandwich.heteroscedastic,
            clustered=sandwich.clustered,
            widening=sandwich.widening,
        )

    def restore(self, meats: tuple[Meat, ...]) -> Sandwich:
        return Sandwich(
            meats,
            self.noise,
            self.rank,
            self.rows,
            self.sampled,
            self.unequal,
            self.clustered,
            self.widening,
        )


class StoredBands(Stored):
    """`ResidualQuantiles`."""

    centres: list[float]
    normal_scores: list[float]
    quantiles: list[list[float]]
    rows: list[float]
    log_means: list[float]
    low: float
    high: float
    needed: bool

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_lengths(
            "arrays by band", len(self.centres), self.quantiles, self.rows, self.log_means
        )
        require_lengths("a band's quantiles", len(self.normal_scores), *self.quantiles)
        return self

    @classmethod
    def of(cls, bands: ResidualQuantiles) -> Self:
        return cls(
            centres=bands.centres.tolist(),
            normal_scores=bands.scores.tolist(),
            quantiles=bands.quantiles.tolist(),
            rows=bands.rows.tolist(),
            log_means=bands.log_means.tolist(),
            low=bands.low,
            high=bands.high,
            needed=bands.non_normal,
        )

    def restore(self) -> ResidualQuantiles:
        return ResidualQuantiles(
            np.array(self.centres),
            np.array(self.normal_scores),
            np.array(self.quantiles),
            np.array(self.rows),
            np.array(self.log_means),
            self.low,
            self.high,
            self.needed,
        )


class StoredResiduals(Stored):
    """`Residuals`. `line` is the vector of their predictor."""

    line: list[float]
    bands: StoredBands | None
    prediction_edges: list[float]
    residual_edges: list[float]
    counts: list[list[int]]
    coverage_by_fifth: list[float]
    level_terms: tuple[str, ...] = ()

    @classmethod
    def of(cls, residuals: Residuals) -> Self:
        histogram = residuals.histogram
        return cls(
            line=residuals.predictor.vector.tolist(),
            bands=StoredBands.of(residuals.quantiles) if residuals.quantiles else None,
            prediction_edges=histogram.prediction_edges.tolist(),
            residual_edges=histogram.residual_edges.tolist(),
            counts=histogram.counts.tolist(),
            coverage_by_fifth=histogram.coverage.tolist(),
            level_terms=residuals.level_terms,
        )

    def restore(self) -> Residuals:
        histogram = ResidualHistogram(
            np.array(self.prediction_edges),
            np.array(self.residual_edges),
            np.array(self.counts),
            np.array(self.coverage_by_fifth),
        )
        predictor = LinearPredictor.from_vector(np.array(self.line))
        return Residuals(
            predictor, self.bands.restore() if self.bands else None, histogram, self.level_terms
        )


class StoredSharedNoise(Stored):
    """An `IntraclassCorrelation`."""

    factor: float
    variable: str
    column: str | None

    @classmethod
    def of(cls, correlation: IntraclassCorrelation) -> Self:
        return cls(
            factor=correlation.moulton_factor,
            variable=correlation.variable,
            column=correlation.column,
        )

    def restore(self) -> IntraclassCorrelation:
        return IntraclassCorrelation(self.factor, self.variable, self.column)


class StoredNoise(Stored):
    """What `Diagnostics` holds of the standard errors and the prediction intervals."""

    sandwich: StoredSandwich | None = None
    residuals: StoredResiduals | None = None
    shared: dict[str, StoredSharedNoise] = Field(default_factory=dict)
    thin_support: dict[str, tuple[str, bool]] = Field(default_factory=dict)

    @classmethod
    def of(cls, diagnostics: Diagnostics) -> Self:
        sandwich, residuals = diagnostics.sandwich, diagnostics.residuals
        return cls(
            sandwich=StoredSandwich.of(sandwich) if sandwich else None,
            residuals=StoredResiduals.of(residuals) if residuals else None,
            shared={
                term: StoredSharedNoise.of(correlation)
                for term, correlation in diagnostics.intraclass.items()
            },
            thin_support={
                term: (support.basis, support.serious)
                for term, support in diagnostics.thin_support.items()
            },
        )


class StoredShape(Stored):
    """`BinnedResiduals`."""

    grid: tuple[float, ...]
    bin_centres: tuple[float, ...]
    bin_residuals: tuple[float, ...]
    typical: tuple[float, ...] = ()

    @classmethod
    def of(cls, shape: BinnedResiduals) -> Self:
        return cls(
            grid=shape.grid,
            bin_centres=shape.centres,
            bin_residuals=shape.residuals,
            typical=shape.typical,
        )

    def restore(self) -> BinnedResiduals:
        return BinnedResiduals(self.grid, self.bin_centres, self.bin_residuals, self.typical)

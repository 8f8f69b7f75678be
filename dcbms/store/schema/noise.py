"""The stored measurements of the noise. The meats' matrices are in `sandwich.parquet`."""

from typing import Self

import numpy as np
from pydantic import model_validator

from dcbms.result.noise import MeasuredNoise, Residuals, SharedNoise
from dcbms.stats.covariance.residual_histogram import ResidualPicture
from dcbms.stats.covariance.residual_quantiles import ResidualQuantiles
from dcbms.stats.covariance.sandwich import Meat, Sandwich
from dcbms.store.schema.base import Stored, require_lengths


class StoredSandwich(Stored):
    noise: float
    rank: int
    rows: float
    sampled: float
    unequal: bool
    clustered: bool

    @classmethod
    def of(cls, sandwich: Sandwich) -> Self:
        return cls(
            noise=sandwich.residual_variance,
            rank=sandwich.rank,
            rows=sandwich.rows,
            sampled=sandwich.sampled,
            unequal=sandwich.heteroscedastic,
            clustered=sandwich.clustered,
        )

    def restore(self, meats: tuple[Meat, ...]) -> Sandwich:
        return Sandwich(
            meats, self.noise, self.rank, self.rows, self.sampled, self.unequal, self.clustered
        )


class StoredBands(Stored):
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
            needed=bands.needed,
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
    line: list[float]
    bands: StoredBands | None
    prediction_edges: list[float]
    residual_edges: list[float]
    counts: list[list[int]]
    coverage_by_fifth: list[float]

    @classmethod
    def of(cls, residuals: Residuals) -> Self:
        picture = residuals.picture
        return cls(
            line=residuals.line.tolist(),
            bands=StoredBands.of(residuals.bands) if residuals.bands else None,
            prediction_edges=picture.prediction_edges.tolist(),
            residual_edges=picture.residual_edges.tolist(),
            counts=picture.counts.tolist(),
            coverage_by_fifth=picture.coverage.tolist(),
        )

    def restore(self) -> Residuals:
        picture = ResidualPicture(
            np.array(self.prediction_edges),
            np.array(self.residual_edges),
            np.array(self.counts),
            np.array(self.coverage_by_fifth),
        )
        return Residuals(np.array(self.line), self.bands.restore() if self.bands else None, picture)


class StoredSharedNoise(Stored):
    factor: float
    variable: str
    column: str | None


class StoredNoise(Stored):
    sandwich: StoredSandwich | None
    residuals: StoredResiduals | None
    shared: dict[str, StoredSharedNoise]

    @classmethod
    def of(cls, noise: MeasuredNoise) -> Self:
        return cls(
            sandwich=StoredSandwich.of(noise.sandwich) if noise.sandwich else None,
            residuals=StoredResiduals.of(noise.residuals) if noise.residuals else None,
            shared={
                term: StoredSharedNoise(factor=s.factor, variable=s.variable, column=s.column)
                for term, s in noise.shared.items()
            },
        )

    def restore(self, meats: tuple[Meat, ...]) -> MeasuredNoise:
        return MeasuredNoise(
            self.sandwich.restore(meats) if self.sandwich else None,
            self.residuals.restore() if self.residuals else None,
            {term: SharedNoise(s.factor, s.variable, s.column) for term, s in self.shared.items()},
        )

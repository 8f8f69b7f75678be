"""What `scan.json` holds of shrunken and absorbed terms. Their arrays are in `store.levels`."""

from typing import Self

from dcbms.result.fit_result import FitResult
from dcbms.store.schema import Stored


class StoredLevelTerm(Stored):
    """A `SolvedTerm`."""

    name: str
    start: int | None
    variance_ratio: float
    df: float


class StoredLevelFit(Stored):
    """A `LevelFit`."""

    terms: list[StoredLevelTerm]
    probabilities: dict[str, float]
    columns: list[int]
    described_terms: tuple[str, ...]
    intercept_variance: float
    dispersion: float
    optimism: float
    converged: bool


class StoredLevels(Stored):
    """That, and what the factors' sums share."""

    fit: StoredLevelFit | None
    rejected_subsets: tuple[int, ...]
    pairs: list[tuple[str, str]] | None  # the two terms of each block; None if they are not held

    @classmethod
    def of(cls, result: FitResult) -> Self | None:
        levels, sums = result.levels, result.statistics.level_sums
        if levels is None and sums is None:
            return None
        fit = None
        if levels:
            terms = [
                StoredLevelTerm(
                    name=each.name, start=each.start, variance_ratio=each.ratio, df=each.df
                )
                for each in levels.terms
            ]
            fit = StoredLevelFit(
                terms=terms,
                probabilities=levels.probabilities,
                columns=levels.columns.tolist(),
                described_terms=levels.described_terms,
                intercept_variance=levels.intercept_variance,
                dispersion=levels.dispersion,
                optimism=levels.optimism,
                converged=levels.converged,
            )
        return cls(
            fit=fit,
            rejected_subsets=sums.rejected if sums else (),
            pairs=list(sums.pairs.blocks) if sums and sums.pairs else None,
        )

"""The third stage of a fit: all that was concluded from its statistics, before it is worded."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.notices import Notice
from dcbms.passes.scan import Vote
from dcbms.result.statistics import Statistics
from dcbms.settings import Settings
from dcbms.stats.block import LinearPredictor
from dcbms.stats.combine.estimate import CombinedEstimate, HeldOutAccuracy
from dcbms.stats.covariance.sandwich import RobustErrors, Sandwich
from dcbms.stats.families.secant import SampledMoments
from dcbms.stats.levels.fit import LevelFit
from dcbms.stats.moments import Moments
from dcbms.stats.residuals import ResidualHistogram, ResidualQuantiles
from dcbms.stats.select.method import Method
from dcbms.terms.design import Design

CLEARLY_OUT = 0.1
"""A term with a lower inclusion probability is called out, and one above 1 minus this in."""

TYPICAL_TAIL = 0.1
"""The share of a number's values that lie beyond each end of its typical range."""


@dataclass(frozen=True)
class Residuals:
    """The residuals of one predictor. They serve any fit that predicts nearly as it does."""

    predictor: LinearPredictor
    quantiles: ResidualQuantiles | None  # None if there were too few rows
    histogram: ResidualHistogram
    level_terms: tuple[str, ...] = ()  # the shrunken and absorbed terms that it had


@dataclass(frozen=True)
class IntraclassCorrelation:
    """Rows with one value of a variable have alike residuals, which a term's variance ignores."""

    moulton_factor: float  # how many times too small that variance is
    variable: str
    column: str | None = None  # the table's column whose clusters those rows seem to be


@dataclass(frozen=True)
class Support:
    """The few rows, or the one cluster, without which a term would not be selected."""

    basis: str  # in words
    serious: bool  # the other rows contradict them, or cannot check them


@dataclass(frozen=True)
class BinnedResiduals:
    """What a sample showed of one variable. A categorical's values are the places of its levels."""

    grid: tuple[float, ...]  # values across its range
    centres: tuple[float, ...] = ()  # the mean value in each of some bins
    residuals: tuple[float, ...] = ()  # and the fit's mean residual there
    typical: tuple[float, ...] = ()  # the ends of a number's typical range


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """What was learnt from the rows themselves, which the moments do not hold.

    A refit has no rows, and an update only the new ones, so both start from the stored record. The
    defaults are those of a fit that has seen no rows yet.
    """

    measures_residuals: bool = True  # False for a fit that began in format 1, which kept none
    levels: LevelFit | None = None  # None if no candidate is shrunken or absorbed
    sandwich: Sandwich | None = None  # None if the full model leaves no residuals to measure
    residuals: Residuals | None = None
    intraclass: dict[str, IntraclassCorrelation] = field(default_factory=dict)  # by term
    thin_support: dict[str, Support] = field(default_factory=dict)  # by term, from the sample
    binned: dict[str, BinnedResiduals] = field(default_factory=dict)  # by variable
    deviance: tuple[float, float] = (0.0, 0.0)  # of the rows used, and their weight, if not linear
    sampled: SampledMoments | None = None  # None in a linear fit
    wald_corrections: dict[str, float] = field(default_factory=dict)  # by term, where not 1
    one_outcome_columns: tuple[str, ...] = ()  # the levels and flags whose rows have one outcome
    separating_terms: tuple[str, ...] = ()  # those that separate the rows in the selected model
    notices: tuple[Notice, ...] = ()  # of the last run, and those of earlier ones that still hold


@dataclass(frozen=True, kw_only=True)
class Inference:
    """The answer of a fit as arrays, and all that its tables and notices are made from."""

    statistics: Statistics
    diagnostics: Diagnostics
    settings: Settings
    method: Method
    subset_moments: Sequence[Moments]  # over the model's columns
    used_moments: Moments  # of the subsets that were not rejected, over the scanned columns
    row_moments: Moments  # of the near subsets at the rows' own weights, over the model's columns
    votes: Sequence[Vote]
    estimate: CombinedEstimate
    reduced_from: Bools | None  # (terms,): the model that `smallest` made smaller
    predictor: LinearPredictor  # the posterior mean
    robust_errors: RobustErrors | None  # None for classical ones
    current_residuals: Residuals | None  # None if those measured are of another predictor
    effects: Floats  # (terms,): the standard deviation of each term's part of eta
    residual_squares: float  # of the selected model's least-squares fit
    dispersion: float  # phi, as the scores and the classical errors take it; 1 in a linear fit
    pearson_dispersion: float
    held_out: HeldOutAccuracy | None  # of a linear fit
    held_out_metrics: dict[str, Any] | None  # of any other, as `sample_metrics` are
    sample_metrics: dict[str, Any] | None  # the family's, on the rows that were just scanned
    prior_sensitive: dict[str, float]  # the p-values of terms that are out only by the prior
    overturned: dict[str, IntraclassCorrelation]  # the terms that clustered errors would drop
    thin_support: dict[str, Support]  # of the selected terms that have it
    leaks: dict[str, float]  # what each term that nearly gives the target away explains alone

    @property
    def design(self) -> Design:
        return self.statistics.plan.design

    @property
    def levels(self) -> LevelFit | None:
        return self.diagnostics.levels

    @property
    def term_names(self) -> np.ndarray:
        """The candidates' names, as an array that a mask over terms can index."""
        return np.array([term.name for term in self.design.terms], object)

"""What a fit has measured of its noise, and keeps for refits and updates."""

from dataclasses import dataclass, field

from dcbms.arrays import Floats
from dcbms.stats.covariance.residual_histogram import ResidualPicture
from dcbms.stats.covariance.residual_quantiles import ResidualQuantiles
from dcbms.stats.covariance.sandwich import Sandwich


@dataclass(frozen=True)
class SharedNoise:
    """Rows with one value of a variable have alike residuals, which a term's variance ignores."""

    factor: float  # how many times too small that variance is
    variable: str
    column: str | None = None  # the table's column whose groups those rows seem to be


@dataclass(frozen=True)
class Residuals:
    """The residuals from one line. They serve any fit that predicts nearly as it does."""

    line: Floats  # (scanned columns + 1,)
    bands: ResidualQuantiles | None  # None if there were too few rows
    picture: ResidualPicture


@dataclass(frozen=True)
class MeasuredNoise:
    sandwich: Sandwich | None = None  # None if the full model leaves no noise to measure
    residuals: Residuals | None = None
    shared: dict[str, SharedNoise] = field(default_factory=dict)  # by term

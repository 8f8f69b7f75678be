"""Everything that a fit consists of."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dcbms.io.storage import redacted
from dcbms.passes.counts import RowCounts
from dcbms.passes.plan import ScanPlan
from dcbms.result.expansion import IrlsState
from dcbms.result.noise import MeasuredNoise
from dcbms.result.statistics import Provenance
from dcbms.settings import Settings
from dcbms.stats.moments import Moments
from dcbms.stats.posterior import Posterior

FORMAT, FORMAT_VERSION = "dcbms-fit", 2

TABLES = {
    "terms": "term",
    "coefficients": "column",
    "models": "rank",
    "subsets": "subset",
    "files": "file",
    "groups": "group",
    "discarded": "rank",
}
"""Each table of a fit, and its index."""


@dataclass(frozen=True)
class BinnedResiduals:
    """What a sample showed of one variable. A categorical's values are the places of its levels."""

    grid: tuple[float, ...]  # values across its range
    centres: tuple[float, ...] = ()  # the mean value in each of some bins
    residuals: tuple[float, ...] = ()  # and the fit's mean residual there


@dataclass(frozen=True)
class Statistics:
    """What the scan leaves: enough for a refit or an update."""

    plan: ScanPlan
    moments: list[Moments]
    counts: RowCounts
    provenance: Provenance
    notes: list[str]
    noise: MeasuredNoise | None  # None if the fit began with a release that measured none
    expansion: IrlsState | None = None  # of a binomial or Poisson fit
    shapes: dict[str, BinnedResiduals] = field(default_factory=dict)  # by variable


@dataclass(frozen=True)
class FitResult:
    """A finished fit, as it is stored and shown."""

    settings: Settings
    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    posterior: Posterior
    statistics: Statistics

    def public_summary(self) -> dict[str, Any]:
        """The summary with the settings, and without any credentials in them."""
        settings = self.settings.model_dump(mode="json")
        for name in "master", "sql":
            settings[name] = settings[name] and redacted(settings[name], sql=True)
        heading = {"format": FORMAT, "format_version": FORMAT_VERSION}
        return {**heading, **self.summary, "settings": settings}

"""The last stage of a fit: what is stored and shown."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import pandas as pd

from dcbms.io.storage import redact
from dcbms.result.inference import Diagnostics
from dcbms.result.statistics import Statistics
from dcbms.settings import Settings
from dcbms.stats.families import Family
from dcbms.stats.levels.fit import LevelFit
from dcbms.stats.posterior import Posterior
from dcbms.terms.design import Design

FORMAT = "dcbms-fit"
FORMAT_VERSION = 3

TABLES = {
    "terms": "term",
    "coefficients": "column",
    "models": "rank",
    "subsets": "subset",
    "files": "file",
    "groups": "group",
    "discarded": "rank",
    "history": "run",
}
"""The name of each table of a fit, and of its index."""

_Value = TypeVar("_Value")


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """A finished fit. Users read `summary` and `tables`; the rest predicts, refits and updates."""

    settings: Settings
    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    posterior: Posterior
    statistics: Statistics
    diagnostics: Diagnostics
    _cache: dict[object, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def cached(self, work_out: Callable[["FitResult"], _Value]) -> _Value:
        """Call a function of this fit only once. A changed copy of the fit starts afresh."""
        if work_out not in self._cache:
            self._cache[work_out] = work_out(self)
        return cast(_Value, self._cache[work_out])

    @property
    def design(self) -> Design:
        return self.statistics.plan.design

    @property
    def family(self) -> Family:
        return self.design.family

    @property
    def levels(self) -> LevelFit | None:
        return self.diagnostics.levels

    @property
    def model_coefficients(self) -> pd.DataFrame:
        """The rows of the table `coefficients` that are of the model's columns."""
        first = int(self.settings.intercept)
        return self.tables["coefficients"].iloc[first : first + len(self.posterior.centre)]

    def public_summary(self) -> dict[str, Any]:
        """Return the summary with its format and the settings, without any credentials in them."""
        settings = self.settings.model_dump(mode="json")
        for name in "master", "sql":
            if settings[name]:
                settings[name] = redact(settings[name], sql=True)
        heading = {"format": FORMAT, "format_version": FORMAT_VERSION}
        return {**heading, **self.summary, "settings": settings}

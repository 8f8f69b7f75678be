"""All that the statistics found for a fit, and what follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtrc

from dcbms.arrays import Floats, Ints
from dcbms.passes.scan import Vote
from dcbms.result.fit_result import Statistics
from dcbms.result.noise import Residuals, SharedNoise
from dcbms.settings import Settings
from dcbms.stats.combine.estimate import CombinedEstimate
from dcbms.stats.combine.holdout import Accuracy
from dcbms.stats.covariance.sandwich import RobustErrors
from dcbms.stats.covariance.term_tests import p_values, wald_statistics
from dcbms.stats.moments import Moments, merged
from dcbms.stats.select.evidence import Criterion
from dcbms.stats.select.method import Method
from dcbms.stats.select.models import solve

OUT = 0.1
"""A term with a lower inclusion probability is called out, and one above 1 - OUT in."""

_FALSE_ALARMS = 0.005  # for a fit, of calling a term that is out supported by the data
_LEAST_FACTOR = 1.5  # a smaller Moulton factor overturns only terms that were in doubt anyway


@dataclass(frozen=True)
class Inference:
    """All that the statistics found, before it is named and worded."""

    scanned: Statistics
    settings: Settings
    method: Method
    moments: Sequence[Moments]  # over the model's columns
    votes: Sequence[Vote]
    answer: CombinedEstimate
    accuracy: Accuracy | None
    errors: RobustErrors | None  # None for classical ones
    scoring: Moments | None  # what the models were scored on, under those
    residuals: Residuals | None  # None if none are known from a line like this fit's
    family_figures: dict[str, Any] | None  # of the rows just scanned, in a family

    @cached_property
    def used(self) -> Moments:
        """The moments of the subsets that were not rejected, over all scanned columns."""
        parts = zip(self.scanned.moments, self.answer.rejected, strict=True)
        return merged(part for part, rejected in parts if not rejected)

    @cached_property
    def residual(self) -> float:
        """The residual sum of squares of the selected model's least-squares fit."""
        fit = next(solve(Criterion(self.answer.regression, "bic"), self.answer.selected[None]))
        return float(fit.residual[0])

    @property
    def term_names(self) -> np.ndarray:
        return np.array([term.name for term in self.scanned.plan.design.terms], object)

    @cached_property
    def effects(self) -> Floats:
        """The standard deviation of each term's part in the prediction."""
        space, moments = self.method.space, self.answer.regression.moments
        slopes, squares = self.answer.posterior.average.slopes(len(space.term_of)), []
        for term in range(space.terms):
            own = np.flatnonzero(space.term_of == term)
            squares.append(slopes[own] @ moments.cross[np.ix_(own, own)] @ slopes[own])
        return np.sqrt(np.maximum(squares, 0) / moments.weight)

    def squared_error(self, rows: Moments) -> float:
        """The fit's sum of squared errors in some rows."""
        posterior = self.answer.posterior
        slopes = posterior.average.slopes(rows.columns)
        return rows.squared_error(slopes, posterior.centre, posterior.average.centred_intercept)

    @cached_property
    def _tests(self) -> tuple[Floats, Ints]:
        moments = self.scoring or self.answer.regression.moments
        known = 1.0 if self.scanned.expansion else None
        return wald_statistics(moments, self.method.space, self.answer.selected, known)

    @cached_property
    def prior_sensitive(self) -> dict[str, float]:
        """The terms that are out although an F test clearly supports them, and its p-values."""
        answer, space = self.answer, self.method.space
        if self.settings.combine != "pooled" or self.residual <= 10 * answer.regression.floor:
            return {}
        rows = answer.posterior.clusters or answer.regression.rows - int(
            answer.regression.widths @ answer.selected
        )
        found = p_values(*self._tests, rows - 1)
        supported = (found < _FALSE_ALARMS / max(space.terms, 5)) & (
            answer.selection.inclusion < OUT
        )
        terms = np.flatnonzero(supported & ~answer.selected)
        terms = terms[space.allows(answer.selected | (np.arange(space.terms) == terms[:, None]))]
        return dict(zip(self.term_names[terms], found[terms].tolist(), strict=True))

    @cached_property
    def overturned(self) -> dict[str, SharedNoise]:
        """The selected terms that would lose their evidence if shared noise were allowed for."""
        noise, answer = self.scanned.noise, self.answer
        if not noise or not noise.shared or self.settings.combine != "pooled":
            return {}
        statistics, degrees = self._tests
        threshold, overturned = chdtrc(1, np.log(answer.regression.moments.rows)), {}
        for term in np.flatnonzero(answer.selected & self.method.space.free & (degrees > 0)):
            shared = noise.shared.get(self.term_names[term])
            material = shared and shared.factor > _LEAST_FACTOR
            if (
                shared
                and material
                and chdtrc(degrees[term], statistics[term] / shared.factor) > threshold
            ):
                overturned[self.term_names[term]] = shared
        return overturned

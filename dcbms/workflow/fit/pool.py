"""The rows of the near subsets as a search sees them, once any levels have been solved for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcbms.arrays import Bools
from dcbms.errors import NeedsRescanError
from dcbms.result.inference import Diagnostics
from dcbms.result.statistics import Statistics
from dcbms.settings import Settings
from dcbms.stats.block import LinearPredictor
from dcbms.stats.combine.estimate import CombinedEstimate, HeldOutAccuracy
from dcbms.stats.levels.fit import LevelFit, ratios_of
from dcbms.stats.levels.reml import Components
from dcbms.stats.moments import Moments, merged_except
from dcbms.stats.space import ModelSpace
from dcbms.terms.design import Design
from dcbms.workflow.fit.levels import LevelTerms, used_level_sums
from dcbms.workflow.fit.reduction import reduced_plan
from dcbms.workflow.fit.scans import Scan, UsedRows


def far_as_summed(statistics: Statistics, far: Bools, scan: Scan | None) -> Bools:
    """Keep out the subsets that earlier sums by level lack, and only those of the earlier ones."""
    if statistics.level_sums is None:
        return far
    rejected = np.isin(np.arange(len(far)), statistics.level_sums.rejected)
    if scan is None:
        return rejected
    parts = zip(statistics.moments, scan.moments, strict=True)
    if (far & ~rejected & [whole.rows > new.rows for whole, new in parts]).any():
        raise NeedsRescanError("A subset whose rows are in the sums by level has become far.")
    return far | rejected


@dataclass(frozen=True, kw_only=True)
class Pool:
    """The near subsets. Without shrunken or absorbed terms in the model, it changes nothing."""

    statistics: Statistics  # whose design says which categoricals are shrunken
    levels: LevelFit | None
    terms: LevelTerms
    whole_rows: UsedRows | None  # those that were just scanned

    @classmethod
    def of(
        cls,
        statistics: Statistics,
        earlier: Diagnostics,
        settings: Settings,
        scan: Scan | None,
        far: Bools,
    ) -> "Pool":
        """Choose and fit the shrunken terms. A likelihood's scans have chosen its candidates."""
        design = statistics.plan.design
        terms = LevelTerms(
            settings=settings,
            moments=merged_except(statistics.moments, far),
            sums=used_level_sums(statistics.level_sums, scan, far),
            rows_by_column=statistics.counts.kept_by_column,
            scan=scan,
            far=far,
            earlier=earlier.levels,
            expanded=statistics.irls.terms,
            weighty_dispersion=statistics.irls.weighty_dispersion,
        )
        if design.family.quadratic:
            design = terms.with_helpful_shrinking(design)
        else:
            design = terms.with_allowed_shrinking(design)
        levels = None
        if design.level_terms:
            none = Components({}, {term.name: 0.0 for term in design.level_terms}, True)
            levels = terms.fit(design, None if settings.combine == "pooled" else none)
        plan = replace(statistics.plan, design=design)
        return cls(
            statistics=replace(statistics, plan=plan, level_sums=terms.sums),
            levels=levels,
            terms=terms,
            whole_rows=scan.used_rows(far) if scan else None,
        )

    @property
    def design(self) -> Design:
        return self.statistics.plan.design

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the shrunken and absorbed terms that are in the model."""
        return self.levels.names if self.levels else ()

    @property
    def level_terms(self) -> Bools:
        """Mark them: (terms,)."""
        return np.array([term.name in self.names for term in self.design.terms])

    @property
    def moments(self) -> Moments:
        """Those of the reduced rows, over the scanned columns."""
        return self.levels.moments if self.levels and self.names else self.terms.moments

    @cached_property
    def rows(self) -> UsedRows | None:
        """The rows that were just scanned, reduced."""
        if self.whole_rows and self.levels and self.names:
            return self.whole_rows.reduced_by(self.levels)
        return self.whole_rows

    @cached_property
    def reduced(self) -> Statistics:
        """The statistics with the plan that reads reduced rows."""
        if not (self.levels and self.names):
            return self.statistics
        return replace(self.statistics, plan=reduced_plan(self.statistics.plan, self.levels))

    def completed(self, predictor: LinearPredictor) -> LinearPredictor:
        """Turn a predictor of the reduced rows into one of the rows themselves."""
        return self.levels.completed(predictor) if self.levels else predictor

    def carry_over(self, earlier: Diagnostics) -> Diagnostics:
        """Give earlier diagnostics these levels. A refit with others keeps design effects."""
        sandwich, before = earlier.sandwich, earlier.levels
        if sandwich and not self.terms.scan and set(ratios_of(before)) != set(self.names):
            old = before.moments if before and before.terms else self.terms.moments
            sandwich = sandwich.carried_over(old, self.moments)
        return replace(earlier, levels=self.levels, sandwich=sandwich)

    def with_slopes_forced(self, space: ModelSpace) -> ModelSpace:
        """Keep in every model a number that each level has a slope of."""
        terms = self.design.terms
        numbers = {term.slope.name for term in terms if term.slope and term.name in self.names}
        always = space.always | (space.free & [term.name in numbers for term in terms])
        most = space.max_terms and max(space.max_terms, int(always.sum()))
        return replace(space, always=always, max_terms=most)

    def keeping(self, model: Bools) -> "Pool":
        """Solve again with only the terms of a smaller model. All of them stay described."""
        if self.levels is None:
            return self
        kept = {term.name for term, own in zip(self.design.terms, model, strict=True) if own}
        ratios = {name: ratio for name, ratio in ratios_of(self.levels).items() if name in kept}
        whole = self.levels
        levels = self.terms.fit(self.design, Components(ratios, whole.probabilities, True))
        levels = replace(levels, described=whole.described, described_terms=whole.described_terms)
        return replace(self, levels=levels)

    def described_at(self, predictor: LinearPredictor) -> LevelFit | None:
        """Return the levels, with their terms described at the fit's own slopes."""
        if self.levels is None or self.levels.described_terms != self.names:
            return self.levels
        return self.terms.described_at(self.design, self.levels, predictor.coef)

    def joined_to(self, estimate: CombinedEstimate) -> CombinedEstimate:
        """Add the shrunken and absorbed terms to the models that were searched given them."""
        if self.levels is None:
            return estimate
        selection, probabilities = estimate.selection, self.levels.probabilities
        terms = zip(self.design.terms, selection.inclusion, strict=True)
        inclusion = np.array([probabilities.get(term.name, own) for term, own in terms])
        described = [term.name in self.levels.described_terms for term in self.design.terms]
        selection = replace(
            selection,
            inclusion=inclusion,
            models=selection.models | described,
            probability=selection.probability * self.levels.probability,
        )
        return replace(estimate, selection=selection, selected=estimate.selected | self.level_terms)

    def held_out_accuracy(self, estimate: CombinedEstimate, squares: float) -> HeldOutAccuracy:
        """Work out a linear fit's error in rows left out one at a time, from the leverages.

        `squares` are the residual ones of its selected model.
        """
        regression, whole = estimate.regression, self.terms.moments
        df_resid = max(regression.rows - regression.rank_of(estimate.selected), 1)
        optimism = (self.levels.optimism if self.levels else 1) * regression.moments.rows / df_resid
        expected = squares / df_resid * optimism * whole.rows
        total = max(float(whole.take(np.empty(0, int)).cross[0, 0]), 1e-300)
        return HeldOutAccuracy(float(np.sqrt(expected / whole.weight)), 1 - expected / total, False)

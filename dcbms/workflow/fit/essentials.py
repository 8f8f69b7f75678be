"""An inference's part in what matters: its sampled moments, the model of `smallest`, and leaks."""

from dataclasses import dataclass, field, replace

import numpy as np

from dcbms.analysis.submodels import Submodels
from dcbms.arrays import Bools
from dcbms.result.inference import Diagnostics
from dcbms.result.statistics import Statistics, expanded_terms
from dcbms.settings import Settings
from dcbms.stats.families.likelihood import Likelihood
from dcbms.stats.families.secant import SampledMoments
from dcbms.stats.posterior import Selection
from dcbms.workflow.fit.diagnostics import add_deviance
from dcbms.workflow.fit.full_model import FullModel
from dcbms.workflow.fit.scans import UsedRows

_GIVES_AWAY = 0.6  # of the deviance, which for a normal feature is an AUC of about 0.95


@dataclass(frozen=True)
class Essentials:
    """Judges the models that an inference arrives at, in the subsets that are not `far`."""

    statistics: Statistics
    earlier: Diagnostics
    settings: Settings
    far: Bools
    full: FullModel
    rows: UsedRows | None  # as the table has them, and not reduced
    settled: Bools | None = None  # the essential terms, if they are known already
    _sampled: dict[bytes, SampledMoments] = field(default_factory=dict)
    _smallest: dict[bytes, Bools] = field(default_factory=dict)

    def sampled_moments(self, model: Bools) -> SampledMoments | None:
        """Add to the earlier ones those of any new rows, with the secant to this model's mode."""
        earlier = self.earlier.sampled
        if self.rows is None or self.full.likelihood is None:
            return earlier
        if self.settings.max_terms:  # a refit may lift the cap
            model = model | expanded_terms(self.statistics.plan.design, self.statistics.irls)
        if model.tobytes() not in self._sampled:
            new = self._measure(model, self.rows, self.full.likelihood)
            self._sampled[model.tobytes()] = earlier + new if earlier else new
        return self._sampled[model.tobytes()]

    def _measure(self, model: Bools, rows: UsedRows, likelihood: Likelihood) -> SampledMoments:
        plan, design = self.statistics.plan, self.statistics.plan.design
        columns = np.flatnonzero(model[design.term_of])
        mode = likelihood.fit.predictor_of(likelihood.mode_of(columns).coefficients)
        levels = self.earlier.levels
        rate = min(len(rows.sample) / rows.moments.rows, 1)
        sample, chances = rows.sample, np.full(len(rows.sample), rate)
        if rows.levels:
            sample, chances = rows.levels.mixed_with(sample, rate)
        return SampledMoments.of(
            plan.family,
            sample,
            plan.observations(sample),
            chances=chances,
            rows=rows.moments.rows,
            centring=plan.centring,
            mode=levels.completed(mode) if levels else mode,
            columns=design.model_columns[columns],
            intercept=self.settings.intercept,
        )

    @property
    def _level_terms(self) -> Bools:
        """Mark the shrunken and absorbed terms that the rows support, of which no search knows."""
        names = self.earlier.levels.described_terms if self.earlier.levels else ()
        return np.array([term.name in names for term in self.statistics.plan.design.terms])

    def _submodels(self, model: Bools, *, enumerated: bool) -> Submodels:
        sampled, corrections = self.sampled_moments(model), self.full.wald_corrections
        earlier, plan = self.earlier, self.statistics.plan
        if earlier.levels:
            predictor = earlier.levels.completed(self.full.fit.predictor)
            earlier = replace(
                earlier, deviance=add_deviance(earlier.deviance, plan, self.rows, predictor)
            )
        return Submodels(
            statistics=self.statistics,
            diagnostics=replace(earlier, sampled=sampled, wald_corrections=corrections),
            settings=self.settings,
            far=self.far,
            reference=model | self._level_terms,
            enumerated=enumerated,
        )

    def reduce(self, model: Bools, selection: Selection) -> Bools:
        """Return the essential terms of a model that this selection gave, but for level terms."""
        return self.essential(model, selection) & ~self._level_terms

    def essential(self, model: Bools, selection: Selection) -> Bools:
        """Return them with the shrunken and absorbed terms that are essential."""
        if self.settled is not None:
            return self.settled
        if (model | self._level_terms).any() and model.tobytes() not in self._smallest:
            submodels = self._submodels(model, enumerated=selection.search == "enumeration")
            self._smallest[model.tobytes()] = submodels.essential()
        return self._smallest.get(model.tobytes(), model)

    def find_leaks(self, selected: Bools) -> dict[str, float]:
        """Find the selected terms that alone explain most of a yes-or-no target, and how much."""
        design = self.statistics.plan.design
        notices = (*self.earlier.notices, *self.statistics.notices)
        zeros_and_ones = any(notice.code == "binary-target" for notice in notices)
        terms = np.flatnonzero(
            (selected | self._level_terms)
            & [term.is_main_effect and term.width > 0 for term in design.terms]
        )
        if not len(terms) or (design.event is None and not zeros_and_ones):
            return {}
        submodels = self._submodels(selected, enumerated=False)
        alone = submodels.explained_by(submodels.base_of == terms[:, None])
        return {
            design.terms[term].name: float(share)
            for term, share in zip(terms, alone, strict=True)
            if share > _GIVES_AWAY
        }

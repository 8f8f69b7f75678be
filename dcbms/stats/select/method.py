"""A selection method: what runs on one set of moments, be it a subset's or the pooled rows'."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.limits import LIMITS
from dcbms.stats.moments import Moments
from dcbms.stats.posterior import LISTED_MODELS, Coefficients, Selection, representatives
from dcbms.stats.regression import FEWEST_ROWS, Regression
from dcbms.stats.select import enumeration, sampler, spike_slab, stand_ins
from dcbms.stats.select.chains import SamplerOptions
from dcbms.stats.select.evidence import (
    Evidence,
    GPrior,
)
from dcbms.stats.select.models import log_scores, posteriors
from dcbms.stats.select.spike_slab import SlabPrior
from dcbms.stats.select.stepwise import stepwise_search
from dcbms.stats.space import ModelSpace

_COMPONENT_CELLS = 400  # models with a larger covariance matrix are represented by fewer
_QUICK_GIBBS_COLUMNS = 50
_HALF = 0.5 - 1e-12
_NEVER_VISITED = -700.0  # about the lowest log probability that a double holds


@dataclass(frozen=True)
class Combination:
    """How the subsets become one answer. The fields are the settings of the same names."""

    name: str = "pooled"  # or "model", or "estimate"
    metric: str = "euclidean"
    power_selection: bool = False


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A posterior over models, and the rule that makes an estimate of it."""

    space: ModelSpace
    rule: Literal["average", "median", "best"] = "average"
    combination: Combination = field(default_factory=Combination)
    sampler_options: SamplerOptions = field(default_factory=SamplerOptions)
    seed: int = 0

    @property
    def averages(self) -> bool:
        return self.rule == "average"

    def rng(self, *stream: int) -> np.random.Generator:
        """The generator that the seed and these numbers fix."""
        return np.random.default_rng([self.seed, *stream])

    @property
    @abstractmethod
    def closed_form(self) -> "ClosedForm":
        """The nearest method whose models can be scored one by one: this one, if it is such."""

    @abstractmethod
    def select(self, data: Regression, rng: np.random.Generator, *, average: bool) -> Selection:
        """The posterior over models, with the exact average of coefficients if wanted and known."""

    @abstractmethod
    def select_quickly(self, data: Regression, rng: np.random.Generator) -> Selection:
        """A rough selection, which only has to name the main terms."""

    @abstractmethod
    def log_scores(self, data: Regression, selection: Selection, models: Bools) -> Floats:
        """Unnormalised log probabilities of `models`, in the rows that gave `selection`."""

    @abstractmethod
    def posteriors(
        self, data: Regression, models: Bools, rng: np.random.Generator, sweeps: int = 20
    ) -> list[Coefficients]:
        """The posterior of the coefficients in each model. A sampler runs for `sweeps`."""

    @abstractmethod
    def _affordable_models(self, selection: Selection, most: int) -> int:
        """How many models' posteriors to work out, up to `most`: fewer when they are wide."""

    def select_subset(self, moments: Moments, subset: int, subsets: int) -> Selection | None:
        """Runs on an executor. None for a subset with too few rows to select anything.

        The pooled combination only needs each subset's main terms, so it spends less here.
        """
        if moments.rows < FEWEST_ROWS:
            return None
        pooled = self.combination.name == "pooled" or subsets == 1
        power = subsets if self.combination.power_selection and not pooled else 1
        data = Regression.of(moments.scaled(power), self.space)
        if data.widths[self.space.always].sum() > moments.rows - FEWEST_ROWS + 1:
            return None
        if pooled:
            return self.select_quickly(data, self.rng(1, subset))
        quiet = replace(self, sampler_options=replace(self.sampler_options, quiet=True))
        found, listed = quiet.select(data, self.rng(1, subset), average=False), slice(LISTED_MODELS)
        return replace(found, models=found.models[listed], probability=found.probability[listed])

    def chosen(self, selection: Selection, data: Regression | None = None) -> Bools:
        """The best model, or the terms with inclusion probability of 1/2 or more.

        Given the `data`, aliased terms pool their probability, and only enough of them are chosen.
        """
        best = np.asarray(selection.models[0])
        if data is None or not data.aliases:
            return best if self.rule == "best" else self.majority(selection.inclusion)
        if self.rule == "best":
            both = np.array([best, stand_ins.preferred(data, best, selection)])
            scores = self.log_scores(data, selection, both)
            return np.asarray(both[int(scores[1] >= scores[0] - 1e-3 - 1e-9 * abs(scores[0]))])
        support = stand_ins.support(data, selection)
        supported = self._with_parents(support >= _HALF)
        return self.majority(support * stand_ins.preferred(data, supported, selection))

    def _with_parents(self, model: Bools) -> Bools:
        """The model, less the interactions that lack a parent."""
        for child, parent in self.space.heredity:
            model[child] &= model[parent]
        return model

    def majority(self, support: Floats) -> Bools:
        """Terms with half the support or more, as far as `max_terms` and heredity allow."""
        ranked = np.lexsort((self.space.ancestors, -support, ~self.space.always))[
            : self.space.largest
        ]
        model = np.zeros(self.space.terms, bool)
        model[ranked] = support[ranked] >= _HALF
        return self._with_parents(model)

    def mixture(
        self, selection: Selection, most: int, data: Regression | None = None
    ) -> tuple[Bools, Floats]:
        """The models that the estimate is made of, and their weights."""
        if not self.averages:
            return self.chosen(selection, data)[None], np.ones(1)
        count = self._affordable_models(selection, most)
        picked, weights = representatives(selection.probability, count)
        return selection.models[picked], weights


@dataclass(frozen=True, kw_only=True)
class ClosedForm(Method):
    """A method whose evidence for a model is a formula: a prior that integrates, or a criterion."""

    evidence: Callable[[Regression], Evidence] = GPrior
    always_sample: bool = False

    @property
    def closed_form(self) -> "ClosedForm":
        return self

    def select(self, data: Regression, rng: np.random.Generator, *, average: bool) -> Selection:
        if not self.always_sample and enumeration.cost(data) <= LIMITS.enumeration_cost:
            return enumeration.enumerate_models(self.evidence(data), average=average)
        return sampler.sample_models(self.evidence(data), self.sampler_options, rng)

    def select_quickly(self, data: Regression, rng: np.random.Generator) -> Selection:
        evidence = self.evidence(data).for_main_terms()
        if enumeration.cost(data) <= LIMITS.quick_enumeration_cost:
            return enumeration.enumerate_models(evidence)
        return stepwise_search(evidence)

    def log_scores(self, data: Regression, selection: Selection, models: Bools) -> Floats:
        return log_scores(self.evidence(data), models)

    def posteriors(
        self, data: Regression, models: Bools, rng: np.random.Generator, sweeps: int = 20
    ) -> list[Coefficients]:
        return posteriors(self.evidence(data), models)

    def _affordable_models(self, selection: Selection, most: int) -> int:
        widths = np.bincount(self.space.term_of, minlength=self.space.terms)
        width = int((selection.models[:64] @ widths).max()) + 1
        return int(np.clip(most * _COMPONENT_CELLS // width**2, 16, most))


@dataclass(frozen=True, kw_only=True)
class SpikeAndSlab(Method):
    """The paper's spike-and-slab model, whose posterior only a Gibbs sampler can give."""

    prior: SlabPrior

    @property
    def closed_form(self) -> ClosedForm:
        return ClosedForm(space=self.space, combination=self.combination, seed=self.seed)

    def select(self, data: Regression, rng: np.random.Generator, *, average: bool) -> Selection:
        return spike_slab.sample_spike_slab(data, self.prior, self.sampler_options, rng)

    def select_quickly(self, data: Regression, rng: np.random.Generator) -> Selection:
        if len(data.estimable) > _QUICK_GIBBS_COLUMNS:
            return self.closed_form.select_quickly(data, rng)
        brief = SamplerOptions(chains=2, warmup=5, draws=20, quiet=True)
        return spike_slab.sample_spike_slab(data, self.prior, brief, rng)

    def log_scores(self, data: Regression, selection: Selection, models: Bools) -> Floats:
        """There is no formula, so visit frequencies stand for the scores."""
        visited = map(np.ndarray.tobytes, selection.models)
        scores = dict(zip(visited, np.log(selection.probability), strict=True))
        return np.array([scores.get(model.tobytes(), _NEVER_VISITED) for model in models])

    def posteriors(
        self, data: Regression, models: Bools, rng: np.random.Generator, sweeps: int = 20
    ) -> list[Coefficients]:
        return spike_slab.slab_posteriors(data, self.prior, models, rng, sweeps)

    def _affordable_models(self, selection: Selection, most: int) -> int:
        width = len(self.space.term_of) + 1  # even a spike has a coefficient
        return int(np.clip(most * _COMPONENT_CELLS // width**2, 4, most))

"""A selection method: what runs on one set of moments, be it a subset's or the pooled rows'.

A method finds a posterior over models, and then makes an estimate of it by one of four rules:

    "average"    the mixture of all models, each weighted by its probability
    "median"     the model of the terms whose inclusion probability is at least 1/2
    "smallest"   the fewest terms that predict nearly as well as those
    "best"       the model with the highest score

Aliased terms split their probability. Three copies of a true term are each in a third of the
models, so the median model would have none of them. So where one model is chosen, a term also
counts as present in the models that span it, and only enough of such terms are kept. Near
twins split it too. If none of a set of `alternatives` reaches 1/2, its likeliest may be added.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.limits import LIMITS
from dcbms.stats.moments import Moments
from dcbms.stats.posterior import LISTED_MODELS, Coefficients, Selection, representatives
from dcbms.stats.regression import FEWEST_ROWS, Regression
from dcbms.stats.select import enumeration, sampler, spike_slab
from dcbms.stats.select.alternatives import find_alternatives
from dcbms.stats.select.chains import SamplerOptions
from dcbms.stats.select.evidence import Evidence, GPrior
from dcbms.stats.select.models import log_scores, posteriors
from dcbms.stats.select.spike_slab import SlabPrior
from dcbms.stats.select.stepwise import stepwise_search
from dcbms.stats.space import ModelSpace

_COMPONENT_CELLS = 400  # models with a larger covariance matrix are represented by fewer
_QUICK_GIBBS_COLUMNS = 50  # with more, a quick selection does without the Gibbs sampler
_HALF = 0.5 - 1e-12
_NEVER_VISITED = -700.0  # about the lowest log probability that a double holds
_SPAN_MODELS = 256  # that are examined for the terms which they span
_SAMPLED_TIE, _EXACT_TIE = 0.05, 1e-6  # inclusion probabilities this close count as equal


@dataclass(frozen=True)
class Combination:
    """How the subsets become one answer. The fields hold the settings."""

    name: str = "pooled"  # the setting `combine`; or "model", or "estimate"
    metric: str = "euclidean"
    power_selection: bool = False


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A way to find the posterior over models, and the rule that makes an estimate of it."""

    space: ModelSpace
    rule: Literal["average", "median", "smallest", "best"] = "average"
    resolves_twins: bool = False
    reduce: Callable[[Bools, Selection], Bools] | None = None
    """Finds the smallest model from the median one. Only the driver's last estimate has it."""
    combination: Combination = field(default_factory=Combination)
    sampler_options: SamplerOptions = field(default_factory=SamplerOptions)
    seed: int = 0

    @property
    def averages(self) -> bool:
        """Whether the estimate is an average over models, and not that of one model."""
        return self.rule == "average"

    def rng(self, *stream: int) -> np.random.Generator:
        """Return the generator that the seed and these numbers fix."""
        return np.random.default_rng([self.seed, *stream])

    @property
    @abstractmethod
    def closed_form(self) -> "ClosedForm":
        """The nearest method whose models can be scored one by one, which may be this one."""

    @abstractmethod
    def select(self, data: Regression, rng: np.random.Generator, *, average: bool) -> Selection:
        """Return the posterior over models.

        With `average`, it holds the exact average of the coefficients, if the search can give that.
        """

    @abstractmethod
    def select_quickly(self, data: Regression, rng: np.random.Generator) -> Selection:
        """Return a rough selection, which only has to name the strongest terms."""

    @abstractmethod
    def log_scores(self, data: Regression, selection: Selection, models: Bools) -> Floats:
        """Return the models' unnormalised log probabilities, in the rows that gave `selection`."""

    @abstractmethod
    def posteriors(
        self, data: Regression, models: Bools, rng: np.random.Generator, sweeps: int = 20
    ) -> list[Coefficients]:
        """Return the posterior of the coefficients in each model. A sampler runs for `sweeps`."""

    @abstractmethod
    def _affordable_models(self, selection: Selection, most: int) -> int:
        """Return how many models' posteriors to work out: `most`, or fewer if they are wide."""

    def select_subset(self, moments: Moments, subset: int, subsets: int) -> Selection | None:
        """Return one subset's own selection, or None if it has too few rows to select anything.

        This runs on an executor. The pooled combination only needs each subset's strongest terms,
        so it selects quickly.
        """
        if moments.rows < FEWEST_ROWS:
            return None
        pooled = self.combination.name == "pooled" or subsets == 1
        power = subsets if self.combination.power_selection and not pooled else 1
        data = Regression.of(moments.scaled(power), self.space)
        if data.widths[self.space.always].sum() > moments.rows - FEWEST_ROWS + 1:
            return None
        rng = self.rng(1, subset)
        if pooled:
            return self.select_quickly(data, rng)
        quiet_options = replace(self.sampler_options, quiet=True)
        selection = replace(self, sampler_options=quiet_options).select(data, rng, average=False)
        return replace(
            selection,
            models=selection.models[:LISTED_MODELS],
            probability=selection.probability[:LISTED_MODELS],
        )

    def mixture(
        self, selection: Selection, most: int, data: Regression | None = None
    ) -> tuple[Bools, Floats]:
        """Return the models that the estimate is made of (models, terms), and their weights."""
        if not self.averages:
            return self.choose_model(selection, data)[None], np.ones(1)
        count = self._affordable_models(selection, most)
        picked, weights = representatives(selection.probability, count)
        return selection.models[picked], weights

    def choose_model(self, selection: Selection, data: Regression | None = None) -> Bools:
        """Return the best model under the rule "best", and otherwise the median model: (terms,).

        Given the `data`, aliased terms pool their probability, and only enough of them are chosen.
        Only then are twins resolved, and is the model reduced.
        """
        model = self._choose_among_aliases(selection, data)
        if data is None or self.rule == "best":
            return model
        if self.resolves_twins:
            for twins in find_alternatives(selection, data.moments, self.space):
                larger = model | (np.arange(len(model)) == twins.terms[0])
                possible = self.space.allows(larger[None]) & data.aliases.admits(larger[None])
                supported = data.rank_of(larger) <= data.most_columns
                if not model[twins.terms].any() and possible[0] and supported:
                    model = larger
        return self.reduce(model, selection) if self.reduce else model

    def _choose_among_aliases(self, selection: Selection, data: Regression | None) -> Bools:
        best = np.asarray(selection.models[0])
        if data is None or not data.aliases:
            return best if self.rule == "best" else self.median_model(selection.inclusion)
        if self.rule == "best":
            preferred = _preferred_equivalent(data, best, selection)
            scores = self.log_scores(data, selection, np.array([best, preferred]))
            as_good = scores[1] >= scores[0] - 1e-3 - 1e-9 * abs(scores[0])
            return preferred if as_good else best.copy()
        probability = _probability_spanned(data, selection)
        likely = self._drop_orphans(probability >= _HALF)
        return self.median_model(probability * _preferred_equivalent(data, likely, selection))

    def median_model(self, inclusion: Floats) -> Bools:
        """Return the terms of probability 1/2 or more, as far as `max_terms` and heredity allow."""
        space = self.space
        order = np.lexsort((space.ancestor_counts, -inclusion, ~space.always))
        likeliest = order[: space.max_size]
        model = np.zeros(space.terms, bool)
        model[likeliest] = inclusion[likeliest] >= _HALF
        return self._drop_orphans(model)

    def _drop_orphans(self, model: Bools) -> Bools:
        """Take the interactions that lack a parent out of the model, in place, and return it."""
        for child, parent in self.space.heredity:
            model[child] &= model[parent]
        return model


@dataclass(frozen=True, kw_only=True)
class ClosedForm(Method):
    """A method whose evidence for a model is a formula: a prior that integrates, or a criterion.

    It enumerates the models where that is affordable, and otherwise samples them.
    """

    evidence: Callable[[Regression], Evidence] = GPrior
    always_sample: bool = False

    @property
    def closed_form(self) -> "ClosedForm":
        return self

    def samples(self, data: Regression) -> bool:
        """Whether the models of this regression are sampled, and not enumerated."""
        return self.always_sample or enumeration.cost(data) > LIMITS.enumeration_cost

    def select(self, data: Regression, rng: np.random.Generator, *, average: bool) -> Selection:
        if not self.samples(data):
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
        """Return the logs of the models' visit frequencies, since there is no formula."""
        visited = [model.tobytes() for model in selection.models]
        scores = dict(zip(visited, np.log(selection.probability), strict=True))
        return np.array([scores.get(model.tobytes(), _NEVER_VISITED) for model in models])

    def posteriors(
        self, data: Regression, models: Bools, rng: np.random.Generator, sweeps: int = 20
    ) -> list[Coefficients]:
        return spike_slab.slab_posteriors(data, self.prior, models, rng, sweeps)

    def _affordable_models(self, selection: Selection, most: int) -> int:
        width = len(self.space.term_of) + 1  # even a spike has a coefficient
        return int(np.clip(most * _COMPONENT_CELLS // width**2, 4, most))


def _probability_spanned(data: Regression, selection: Selection) -> Floats:
    """Return each term's probability of being in the model, or spanned by it: (terms,)."""
    only_spanned = np.zeros(data.space.terms)
    if not data.saturated:
        picked, weights = representatives(selection.probability, _SPAN_MODELS)
        models = selection.models[picked]
        for collinear in data.aliases.collinear_sets:
            patterns, pattern_of = np.unique(
                models[:, collinear.terms], axis=0, return_inverse=True
            )
            spanned = np.array([collinear.spans(pattern) & ~pattern for pattern in patterns])
            only_spanned[collinear.terms] = np.bincount(pattern_of.ravel(), weights) @ spanned
    probability = np.minimum(selection.inclusion + only_spanned * data.aliases.replaceable, 1)
    for copies in data.aliases.copies:
        any_copy = min(selection.inclusion[copies].sum(), 1)
        probability[copies] = max(probability[copies].max(), any_copy)
    return np.asarray(probability)


def _preferred_equivalent(data: Regression, model: Bools, selection: Selection) -> Bools:
    """Return an admissible model with the same span as this one, made of the likelier terms.

    Among terms that are equally likely, the space's `precedence` decides. The redundant terms leave
    first. Then each term that the model spans may replace a worse one of its collinear set.
    """
    aliases, space, inclusion = data.aliases, data.space, selection.inclusion
    places = np.array(space.precedence or range(space.terms))
    tie = _SAMPLED_TIE if selection.convergence else _EXACT_TIE
    model = aliases.without_redundant(model, np.round(inclusion, 7) - 1e-8 * places / len(places))
    candidates = aliases.spans(model) & aliases.replaceable
    rank = data.rank_of(model)
    for _ in range(space.terms):
        changed = False
        absent = np.flatnonzero(candidates & ~model)
        for entering in absent[np.argsort(places[absent])]:
            lead = inclusion[entering] - inclusion
            is_worse = (lead > tie) | ((lead >= -tie) & (places > places[entering]))
            in_same_set = aliases.set_of == aliases.set_of[entering]
            worse = np.flatnonzero(is_worse & in_same_set & model & aliases.replaceable)
            swapped = _swap_term(data, model, rank, entering, worse[np.argsort(-places[worse])])
            if swapped is not None:
                model, changed = swapped, True
        if not changed:
            break
    return model


def _swap_term(
    data: Regression, model: Bools, rank: int, entering: int, leaving: Ints
) -> Bools | None:
    """Put a term in the place of the first of `leaving` that gives an admissible model of `rank`.

    Return the new model, or None if there is no such term.
    """
    for term in leaving:
        swapped = model.copy()
        swapped[term] = False
        swapped[entering] = True
        possible = data.space.allows(swapped[None])[0] and data.aliases.admits(swapped[None])[0]
        if possible and data.rank_of(swapped) == rank:
            return swapped
    return None

"""An estimate: a selection, and the posterior of the coefficients that follows from it."""

from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.combine.outlying import SubsetComparison
from dcbms.stats.posterior import Coefficients, Posterior, Selection, averaged
from dcbms.stats.regression import Regression
from dcbms.stats.select.method import Method

_SWEEP_CELLS = 3e9  # the work that a sampler may spend on all the models' coefficients


@dataclass(frozen=True)
class Estimate:
    selection: Selection
    selected: Bools  # (terms,)
    posterior: Posterior


def estimate(method: Method, data: Regression, selection: Selection, most: int) -> Estimate:
    """Apply the method's rule to a selection, with at most `most` models standing for all."""
    models, weights = method.mixture(selection, most, data)
    sweeps = int(np.clip(_SWEEP_CELLS / (len(models) * len(data.estimable) ** 3 + 1), 10, 200))
    components = method.posteriors(data, models, method.rng(2), sweeps)
    posterior = as_posterior(method, data, components, weights)
    if selection.average is not None:
        posterior = replace(posterior, average=selection.average)
    selected = method.chosen(selection, data) if method.averages else models[0]
    return Estimate(
        led_by(selection, selected) if method.rule == "best" else selection, selected, posterior
    )


def led_by(selection: Selection, best: Bools) -> Selection:
    """With this model first in the list, in place of one that is just as good."""
    models = selection.models.copy()
    models[(models == best).all(axis=1)] = models[0].copy()
    models[0] = best
    return replace(selection, models=models)


def as_posterior(
    method: Method, data: Regression, components: list[Coefficients], weights: Floats
) -> Posterior:
    """The mixture of these components, with the method's degrees of freedom."""
    evidence, intercept = method.closed_form.evidence(data), method.space.intercept
    columns = components[0].columns
    model = np.isin(np.arange(data.space.terms), data.space.term_of[columns])
    spare = int(data.widths @ model) - data.rank_of(model)
    return Posterior(
        averaged(components, weights),
        components,
        weights,
        data.moments.centre[:-1] * intercept,
        data.moments.weight if intercept else np.inf,
        evidence.degrees_of_freedom(len(columns) - spare),
        evidence.bayesian,
    )


@dataclass(frozen=True)
class CombinedEstimate(Estimate):
    """The estimate from all subsets, and what each had to do with it."""

    regression: Regression  # of the subsets that are not far
    comparison: SubsetComparison
    shares: Floats  # (subsets,): each one's share in the answer
    rejected: Bools  # (subsets,)
    medians_converged: bool

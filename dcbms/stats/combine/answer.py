"""From R subset posteriors to one answer. Runs on the driver."""

from collections.abc import Sequence

import numpy as np

from dcbms.stats.combine import median_combination
from dcbms.stats.combine.estimate import CombinedEstimate, estimate
from dcbms.stats.combine.outlying import SubsetComparison, compare
from dcbms.stats.moments import Moments, merged, merged_except
from dcbms.stats.posterior import Selection
from dcbms.stats.regression import Regression
from dcbms.stats.select.evidence import GPrior
from dcbms.stats.select.method import Method
from dcbms.stats.select.stepwise import stepwise_search

_COMPONENTS = 256


def pooled_near(
    method: Method, subsets: Sequence[Moments], comparison: SubsetComparison
) -> Regression:
    """The rows of the subsets that are not far from the median."""
    return Regression.of(merged_except(subsets, comparison.far), method.space)


def combine(
    method: Method,
    subsets: Sequence[Moments],
    selections: Sequence[Selection | None],
    comparison: SubsetComparison,
    scoring: Moments | None = None,
) -> CombinedEstimate:
    """One answer, by pooling the near subsets or by the paper's medians.

    When pooling, `scoring` stands for the near subsets' moments in the models' scores.
    """
    data = pooled_near(method, subsets, comparison)
    if method.combination.name != "pooled" and sum(each is not None for each in selections) > 1:
        votes = median_combination.Votes.of(method, subsets, selections, data, comparison)
        return votes.by_model() if method.combination.name == "model" else votes.by_estimate()
    if scoring is None:
        selection = method.select(data, method.rng(0), average=method.averages)
    else:
        selection = method.select(
            Regression.of(scoring, method.space), method.rng(0), average=False
        )
    found = estimate(method, data, selection, _COMPONENTS)
    shares = np.array([part.rows for part in subsets]) * ~comparison.far / data.moments.rows
    return CombinedEstimate(
        selection,
        found.selected,
        found.posterior,
        data,
        comparison,
        shares,
        comparison.far,
        comparison.converged,
    )


def compare_subsets(
    method: Method, subsets: Sequence[Moments], selections: Sequence[Selection | None]
) -> SubsetComparison:
    """Compare the subsets on the union of the terms that they select.

    The terms that all rows together select join in: one that is constant within each subset, like
    the weekday when subsets are days, explains differences that no subset can see by itself.
    """
    space = method.space
    votes = sum((each.inclusion >= 0.5 for each in selections if each), np.zeros(space.terms))
    everything = Regression.of(merged(subsets), space)
    votes = votes + len(subsets) / 2 * stepwise_search(GPrior(everything)).models[0]
    ranked = np.argsort(-votes, kind="stable")[: np.count_nonzero(votes)]
    # Leave the typical subset half of its rows to measure its noise with.
    room = np.median([part.rows for part in subsets if part.rows]) / 2
    terms, used = [], 0
    for term in ranked:
        if used + everything.widths[term] <= room:
            terms.append(term)
            used += everything.widths[term]
    return compare(subsets, np.flatnonzero(np.isin(space.term_of, terms)), space.intercept)

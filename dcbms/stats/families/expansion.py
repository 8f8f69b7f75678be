"""The model at whose mode the likelihood is expanded. The search scores all others from there.

That is the full model wherever it can be, since every other is then a restriction of it. It cannot
be if the rows do not support it: 100 columns separate any 80 rows, and at that mode no row has any
information left. Nor should it be if the models that matter are so far from it that the expansion
misjudges them. Then a smaller model takes its place, which grows until the expansion at its own
mode favours no further term.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.dispersion import NominalDispersion
from dcbms.stats.families.likelihood import Likelihood, Maximum
from dcbms.stats.families.selection import PenalisedLikelihood, with_residual_variance
from dcbms.stats.posterior import Selection
from dcbms.stats.regression import FEWEST_ROWS, Regression
from dcbms.stats.select.stepwise import stepwise_search
from dcbms.stats.space import ModelSpace

_MISJUDGED = 3.0  # in log likelihood, or a factor of 20 in a model's probability
_TRIED_TERMS = 10  # that are added one at a time, the best by their score tests


def is_too_wide(fit: FullFit, nominal: NominalDispersion) -> bool:
    """Whether the full model has more columns than rows, or leaves too few for the dispersion."""
    if nominal.needs_no_residuals:
        return fit.df_resid <= 0 and len(fit.columns) + fit.intercept > fit.rank
    return fit.df_resid < FEWEST_ROWS


def is_supported(mode: Maximum, fit: FullFit) -> bool:
    """Whether the rows have a unit of information, such as one rare event, for each coefficient."""
    return mode.information >= fit.rank


@dataclass(frozen=True)
class Expansion:
    """What the expansion of one scan makes of the models (terms,), beside their own likelihood."""

    likelihood: Likelihood
    space: ModelSpace
    known_dispersion: bool
    dispersion_at: Callable[[Floats], float]
    """The dispersion about some coefficients, as a share of the one that the likelihood has."""

    @cached_property
    def _evidence(self) -> PenalisedLikelihood:
        """BIC without `max_terms`, so that the expansion also serves a refit that lifts the cap."""
        fit = self.likelihood.fit
        moments = with_residual_variance(fit, 1.0).take(fit.columns)
        regression = Regression.of(moments, replace(self.space, max_terms=None))
        return PenalisedLikelihood(regression, "bma", 1.0)

    @cached_property
    def _stepwise(self) -> Selection:
        return stepwise_search(self._evidence)

    @property
    def favoured(self) -> Bools:
        """The model that a stepwise search on the expansion finds."""
        return np.asarray(self._stepwise.models[0])

    def maximise(self, model: Bools) -> Maximum:
        """Fit one model by its own likelihood."""
        columns = np.flatnonzero(model[self.space.term_of])
        return self.likelihood.mode_of(columns)

    def misjudges(self, model: Bools) -> bool:
        """Whether the quadratic is far off at this model's maximum."""
        likelihood, fit = self.likelihood, self.likelihood.fit
        own = FullFit(fit.moments, np.flatnonzero(model[self.space.term_of]), fit.intercept)
        step = fit.coefficients - likelihood.start
        approximate = (step @ fit.gram @ step - own.residual_squares + fit.residual_squares) / 2
        return bool(abs(self.maximise(model).log_likelihood - approximate) > _MISJUDGED)

    def grow(self, model: Bools) -> Bools:
        """Add the favoured terms, or else the best single term, if their own likelihood agrees.

        The dispersion of a model that lacks a strong term can be so large that it hides the term.
        So unless it is known, some terms that are not favoured are tried too.
        """
        start, union = self.maximise(model), model | self.favoured
        if (union != model).any() and self._gain(model, start, union) > 0:
            return union
        order = np.argsort(-self._stepwise.inclusion, kind="stable")
        tried = order[~model[order] & (union[order] | (not self.known_dispersion))]
        larger = model | (np.arange(len(model)) == tried[:, None])
        larger = larger[self._evidence.regression.space.allows(larger)][:_TRIED_TERMS]
        gains = [self._gain(model, start, each) for each in larger]
        return larger[np.argmax(gains)] if max(gains, default=0) > 0 else model

    def _gain(self, model: Bools, maximum: Maximum, larger: Bools) -> float:
        """Return the change in log score from a model, whose `maximum` is known, to a larger one.

        As in an F test, the dispersion is the larger model's.
        """
        regression = self._evidence.regression
        rank, prior = regression.rank_of(larger), regression.space.log_prior_by_size
        added_rank = rank - regression.rank_of(model)
        if not added_rank or rank > regression.most_columns:
            return -np.inf
        own = self.maximise(larger)
        gain = (own.log_likelihood - maximum.log_likelihood) / self.dispersion_at(own.coefficients)
        penalty = self._evidence.penalty * added_rank / 2
        return float(gain - penalty + prior[larger.sum()] - prior[model.sum()])

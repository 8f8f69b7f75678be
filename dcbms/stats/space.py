"""The candidate models and their prior probabilities.

A model is a boolean vector over terms, and many models are an array (models, terms). A model is
allowed if it has every forced term, no dropped term, at most `max_terms` terms, and the parents of
each of its interactions (strong heredity). The other terms are *free*. An allowed model with k of
the p free terms has a prior probability proportional to

    "beta-binomial"       B(1 + k, 1 + p - k), which makes every size equally likely
    "uniform"             1
    an expected size m    w^k (1 - w)^(p - k), where w = (m - forced terms) / p
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import betaln, gammaln, logsumexp

from dcbms.arrays import Bools, Floats, Ints
from dcbms.limits import LIMITS

_SAMPLED_PARENT_SETS = 20_000


@dataclass(frozen=True)
class ModelSpace:
    """The terms, the columns of each, and which sets of terms are allowed."""

    term_of: Ints  # (columns,), ascending: a term's columns are adjacent
    always: Bools  # (terms,): the forced terms
    heredity: Ints  # (links, 2): a term, and a parent that it needs; all ancestors are listed
    prior: str | float = "beta-binomial"  # or "uniform", or an expected size
    max_terms: int | None = None
    intercept: bool = True
    needs_residuals: bool = True  # whether a model must leave some rows to estimate a variance with
    dropped: tuple[int, ...] = ()  # terms that are in no model
    # Each term's place in the order that breaks ties. If this is empty, it is the terms' own order.
    precedence: tuple[int, ...] = ()

    @classmethod
    def of_columns(cls, columns: int, *, intercept: bool = True) -> "ModelSpace":
        """Return the space in which each column is a term, and every model is allowed."""
        no_links = np.empty((0, 2), int)
        return cls(np.arange(columns), np.zeros(columns, bool), no_links, intercept=intercept)

    @property
    def terms(self) -> int:
        """The number of terms, including the forced and the dropped ones."""
        return len(self.always)

    @property
    def max_size(self) -> int:
        """The most terms that a model may have."""
        usable = self.terms - len(self.dropped)
        return usable if self.max_terms is None else min(usable, self.max_terms)

    @cached_property
    def free(self) -> Bools:
        """The terms that selection decides on, being neither forced nor dropped: (terms,)."""
        return ~self.always & ~np.isin(np.arange(self.terms), self.dropped)

    @cached_property
    def ancestor_counts(self) -> Ints:
        """How many terms each term needs: (terms,). Sorting by this puts parents first."""
        return np.bincount(self.heredity[:, 0], minlength=self.terms)

    def without(self, terms: Bools) -> "ModelSpace":
        """Return the space in which these terms never appear. All terms keep their numbers."""
        return replace(
            self,
            always=self.always & ~terms,
            heredity=self.heredity[~terms[self.heredity].any(axis=1)],
            dropped=tuple(np.flatnonzero(terms).tolist()),
        )

    @cached_property
    def log_prior_by_size(self) -> Floats:
        """The unnormalised log prior of one model of each size from 0 to terms + 2.

        It is minus infinity at a size that is not allowed. The two sizes past the end let a search
        look up a move of two terms without checking its bounds.
        """
        forced, free = int(self.always.sum()), int(self.free.sum())
        chosen = np.arange(self.max_size - forced + 1)
        prior = np.full(self.terms + 3, -np.inf)
        if self.prior == "beta-binomial":
            prior[forced + chosen] = betaln(1 + chosen, 1 + free - chosen)
        elif self.prior == "uniform" or not free:
            prior[forced + chosen] = 0
        else:
            share = min((float(self.prior) - forced) / free, 1 - 1e-9)
            prior[forced + chosen] = chosen * np.log(share) + (free - chosen) * np.log1p(-share)
        return prior

    def allows(self, models: Bools) -> Bools:
        """Return which of these models (models, terms) are in the space."""
        lacks_parent = models[:, self.heredity[:, 0]] & ~models[:, self.heredity[:, 1]]
        small_enough = models.sum(axis=1) <= self.max_size
        keeps_fixed_terms = (models == self.always)[:, ~self.free].all(axis=1)
        return np.asarray(small_enough & keeps_fixed_terms & ~lacks_parent.any(axis=1))

    def prior_inclusion(self) -> Floats:
        """Return each term's prior inclusion probability, given `max_terms` and heredity.

        Once it is known which parents are in, all other terms that may enter are exchangeable. So
        only the sets of parents are listed, and the sum over the others is one over their number.
        """
        parents = np.setdiff1d(self.heredity[:, 1], np.flatnonzero(self.always))
        if len(parents) <= LIMITS.enumerated_parents:
            bases, log_weight = self._list_parent_sets(parents)
        else:
            bases, log_weight = self._sample_parent_sets(parents)
        optional = self._has_parents(bases) & ~bases & self.free
        optional[:, parents] = False

        # Bases of one size, with equally many optional terms, have the same sum.
        counts = np.column_stack([bases.sum(axis=1), optional.sum(axis=1)])
        kinds, kind_of = np.unique(counts, axis=0, return_inverse=True)
        kind_of = kind_of.ravel()
        log_total = np.full(len(kinds), -np.inf)
        optional_inclusion = np.zeros(len(kinds))
        for kind, (size, options) in enumerate(kinds):
            if size > self.max_size:
                continue
            added = np.arange(options + 1)
            log_prior = self.log_prior_by_size[size + added] + _log_choose(options, added)
            log_total[kind] = logsumexp(log_prior)
            optional_inclusion[kind] = np.exp(log_prior - log_total[kind]) @ added / max(options, 1)

        log_weight = log_weight + log_total[kind_of]
        weight = np.exp(log_weight - logsumexp(log_weight))
        inclusion: Floats = weight @ bases + (weight * optional_inclusion[kind_of]) @ optional
        return np.clip(inclusion, 0, 1)

    def _list_parent_sets(self, parents: Ints) -> tuple[Bools, Floats]:
        """Return every model of forced terms and some `parents`, and its log weight.

        The weight is 1, or 0 where a parent lacks a parent of its own.
        """
        bits = (np.arange(2 ** len(parents))[:, None] >> np.arange(len(parents))) & 1
        models = np.tile(self.always, (len(bits), 1))
        models[:, parents] = bits == 1
        breaks_heredity = (models & ~self._has_parents(models)).any(axis=1)
        return models, np.where(breaks_heredity, -np.inf, 0.0)

    def _sample_parent_sets(self, parents: Ints) -> tuple[Bools, Floats]:
        """Return a sample of the models of forced terms and some `parents`, and their log weights.

        A weight is one over the probability of the draw, which is 1 / ((n + 1) choose(n, k)) for k
        of n parents. A parent that lacks its own is left out whatever was drawn, so it is not in n.
        """
        rng = np.random.default_rng(0)
        shares = rng.random((_SAMPLED_PARENT_SETS, 1))
        models = np.tile(self.always, (_SAMPLED_PARENT_SETS, 1))
        models[:, parents] = rng.random((_SAMPLED_PARENT_SETS, len(parents))) < shares
        eligible = self._has_parents(models)
        models &= eligible
        candidates = eligible[:, parents].sum(axis=1)
        chosen = models[:, parents].sum(axis=1)
        return models, np.log(candidates + 1) + _log_choose(candidates, chosen)

    def _has_parents(self, models: Bools) -> Bools:
        """Return whether each model has all the parents of each term: (models, terms)."""
        has_parents = np.ones(models.shape, bool)
        for child, parent in self.heredity:
            has_parents[:, child] &= models[:, parent]
        return has_parents


def _log_choose(total: int | Ints, chosen: Ints) -> Floats:
    return np.asarray(gammaln(total + 1) - gammaln(chosen + 1) - gammaln(total - chosen + 1))

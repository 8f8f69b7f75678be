"""The candidate models and their prior probabilities.

A model is a boolean vector over terms; many models are an array (models, terms).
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
    """Terms, the columns of each, and which sets of terms are allowed."""

    term_of: Ints  # (columns,), ascending: a term's columns are adjacent
    always: Bools  # (terms,)
    heredity: Ints  # (links, 2): a term, and a parent that it needs; all ancestors are listed
    prior: str | float = "beta-binomial"  # or "uniform", or an expected size
    max_terms: int | None = None
    intercept: bool = True
    dropped: tuple[int, ...] = ()  # terms that are in no model
    precedence: tuple[
        int, ...
    ] = ()  # each term's place, where equal terms need a first; or its own

    @classmethod
    def of_columns(cls, columns: int, *, intercept: bool = True) -> "ModelSpace":
        """Each column is a term, and every model is allowed."""
        no_links = np.empty((0, 2), int)
        return cls(np.arange(columns), np.zeros(columns, bool), no_links, intercept=intercept)

    @property
    def terms(self) -> int:
        return len(self.always)

    @property
    def largest(self) -> int:
        usable = self.terms - len(self.dropped)
        return usable if self.max_terms is None else min(usable, self.max_terms)

    @cached_property
    def free(self) -> Bools:
        """The terms that selection decides on."""
        return ~self.always & ~np.isin(np.arange(self.terms), self.dropped)

    @cached_property
    def ancestors(self) -> Ints:
        """(terms,): how many terms each one needs, which is more than any of those needs."""
        return np.bincount(self.heredity[:, 0], minlength=self.terms)

    def without(self, terms: Bools) -> "ModelSpace":
        """The space in which these terms never appear. All terms keep their numbers."""
        return replace(
            self,
            always=self.always & ~terms,
            heredity=self.heredity[~terms[self.heredity].any(axis=1)],
            dropped=tuple(np.flatnonzero(terms).tolist()),
        )

    @cached_property
    def log_prior_by_size(self) -> Floats:
        """Unnormalised log prior of one model of each size from 0 to terms + 2."""
        forced, free = int(self.always.sum()), int(self.free.sum())
        chosen = np.arange(self.largest - forced + 1)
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
        orphans = models[:, self.heredity[:, 0]] & ~models[:, self.heredity[:, 1]]
        fits = models.sum(axis=1) <= self.largest
        settled = (models == self.always)[:, ~self.free].all(axis=1)
        return np.asarray(fits & settled & ~orphans.any(axis=1))

    def prior_inclusion(self) -> Floats:
        """Each term's prior inclusion probability, given `always`, `max_terms` and heredity.

        Once the parents are settled, all terms that may then enter are exchangeable, so only sets
        of parents are listed: all of them, or past 16 parents a weighted sample.
        """
        parents = np.setdiff1d(self.heredity[:, 1], np.flatnonzero(self.always))
        listed = len(parents) <= LIMITS.enumerated_parents
        if listed:
            chosen = (np.arange(2 ** len(parents))[:, None] >> np.arange(len(parents))) & 1 == 1
        else:
            rng = np.random.default_rng(0)
            shares = rng.random((_SAMPLED_PARENT_SETS, 1))
            chosen = rng.random((_SAMPLED_PARENT_SETS, len(parents))) < shares
        settled = np.tile(self.always, (len(chosen), 1))
        settled[:, parents] = chosen
        eligible = np.ones(settled.shape, bool)
        for child, parent in self.heredity:
            eligible[:, child] &= settled[:, parent]
        if listed:
            log_weight: Floats = np.where((settled & ~eligible).any(axis=1), -np.inf, 0.0)
        else:  # one over the chance of the draw, in which a parent without its own had no say
            settled &= eligible
            drawn = eligible[:, parents].sum(axis=1)
            log_weight = np.log(drawn + 1) + _log_choose(drawn, settled[:, parents].sum(axis=1))
        available = eligible & ~settled & self.free
        available[:, parents] = False

        counts = np.column_stack([settled.sum(axis=1), available.sum(axis=1)])
        kinds, kind_of = np.unique(counts, axis=0, return_inverse=True)
        log_mass, share = np.full(len(kinds), -np.inf), np.zeros(len(kinds))
        for kind, (size, spare) in enumerate(kinds):
            added = np.arange(spare + 1)
            logs = self.log_prior_by_size[size + added] + _log_choose(spare, added)
            if size <= self.largest:
                log_mass[kind] = logsumexp(logs)
                share[kind] = np.exp(logs - log_mass[kind]) @ added / max(spare, 1)
        kind_of = kind_of.ravel()
        log_weight = log_weight + log_mass[kind_of]
        weight = np.exp(log_weight - logsumexp(log_weight))
        inclusion: Floats = weight @ settled + (weight * share[kind_of]) @ available
        return np.clip(inclusion, 0, 1)


def _log_choose(total: int | Ints, chosen: Ints) -> Floats:
    return np.asarray(gammaln(total + 1) - gammaln(chosen + 1) - gammaln(total - chosen + 1))

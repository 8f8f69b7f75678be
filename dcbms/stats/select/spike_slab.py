"""The paper's rescaled spike-and-slab model (after Ishwaran and Rao), sampled from moments.

With columns scaled so that x'x = N, and Y' = sqrt(N / s^2) Y where s^2 is the full model's
unbiased noise estimate:

    Y' ~ N(X beta, N sigma^2 I)      sigma^-2 ~ Gamma(a, b)
    beta_d ~ N(0, J_d tau_d^2)       tau_d^-2 ~ Gamma(a_tau, b_tau)
    J_d = 1 with probability w, else nu0;  w ~ Uniform(0, 1)

So beta is measured in standard errors. The columns of one term share a J. Two steps differ from
the paper's sampler and leave its posterior unchanged: w is integrated out, which gives the
beta-binomial model prior, and J is drawn with beta integrated out, without which a wide slab and a
narrow spike would never trade places. Models with a redundant term have no prior probability.
Chains are the first axis of every array.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.posterior import Coefficients, Selection
from dcbms.stats.regression import Regression
from dcbms.stats.select.chains import (
    SamplerOptions,
    Trace,
    distinct,
    run_chains,
    share_among_copies,
)
from dcbms.stats.select.evidence import GPrior
from dcbms.stats.select.models import least_squares, on_own_scale
from dcbms.stats.select.stepwise import local_mode, stepwise_search

_SPIKE_VARIANCE = 0.05  # in squared standard errors: the paper's nu0 * b_tau / a_tau
_WORK = 3e10  # about 20 seconds, in matrix operations; an open-ended run stops growing here
_SWEEP_OVERHEAD = 2e6
_SWAPS = 4  # offers in a sweep to exchange aliased terms


@dataclass(frozen=True)
class SlabPrior:
    a: float
    b: float
    a_tau: float
    b_tau: float | None = None  # None: as wide as Y', so it grows with N
    nu0: float | None = None  # None: the spike keeps the paper's width, whatever the slab's


def sample_spike_slab(
    data: Regression, prior: SlabPrior, effort: SamplerOptions, rng: np.random.Generator
) -> Selection:
    """The posterior over models, by Gibbs sampling."""
    starts = np.tile(data.space.always, (effort.chains, 1))
    starts[0], rivals = local_mode(GPrior(data), data.space.always, np.empty((0, 2), int))
    jumps = rivals ^ starts[0]
    for start in starts[1:]:
        for term in rng.permutation(len(start))[: min(len(start) // 2, data.most_columns // 2)]:
            start[term] = True
            start[term] = data.space.allows(start[None])[0] and data.aliases.admits(start[None])[0]
    if len(jumps):  # a chain could not leave a poor choice among these
        starts[:] = starts[0]
    gibbs = Gibbs(data, prior, starts, rng)
    sweeps = 0

    def advance(count: int, report: Callable[[int], None]) -> Trace:
        nonlocal sweeps
        sweeps += count
        models = np.empty((effort.chains, count, data.space.terms), bool)
        chances = np.empty(models.shape)
        for index in range(count):
            chances[:, index] = gibbs.draw_models()
            gibbs.exchange_aliased(jumps)
            models[:, index] = gibbs.models
            gibbs.draw_rest()
            report(index)
        share_among_copies(chances, data)
        return Trace(models, chances)

    each = effort.chains * len(data.estimable) ** 3 / 5 + _SWEEP_OVERHEAD
    trace, convergence = run_chains(advance, effort, lambda: 2 * sweeps * each / _WORK)
    models, visits = distinct(trace.models.reshape(-1, data.space.terms))
    inclusion = trace.chances.mean(axis=(0, 1))
    return Selection("gibbs", inclusion, models, visits / visits.sum(), convergence)


def slab_posteriors(
    data: Regression, prior: SlabPrior, models: Bools, rng: np.random.Generator, sweeps: int
) -> list[Coefficients]:
    """Each model's coefficient posterior, Rao-Blackwellised over a chain that holds its J."""
    gibbs = Gibbs(data, prior, models, rng)
    for _ in range(10):
        gibbs.draw_rest()
    means, within, noise = [], np.zeros_like(gibbs.covariance), np.zeros(len(models))
    for _ in range(sweeps):
        gibbs.draw_rest()
        means.append(gibbs.mean)
        within += gibbs.covariance / sweeps
        noise += gibbs.expected_noise / sweeps
    mean = np.mean(means, axis=0)
    steps = (np.array(means) - mean).swapaxes(0, 1)
    covariance = within + steps.swapaxes(1, 2) @ steps / sweeps
    unit, columns = gibbs.unit_variance, np.arange(len(data.estimable))
    return [
        on_own_scale(data, columns, mean[i] * np.sqrt(unit), covariance[i] * unit, noise[i] * unit)
        for i in range(len(models))
    ]


class Gibbs:
    """The chains' state. `mean` and `covariance` are those of beta given everything else."""

    def __init__(
        self, data: Regression, prior: SlabPrior, models: Bools, rng: np.random.Generator
    ) -> None:
        self.data, self.prior, self.rng, self.models = data, prior, rng, models.copy()
        self.unit_variance = _full_model_noise(data)
        self.b_tau = prior.b_tau or prior.a_tau * data.total / self.unit_variance
        self.nu0 = prior.nu0 or min(_SPIKE_VARIANCE * prior.a_tau / self.b_tau, 0.5)
        # Where columns are aliased, a wide slab alone would leave the precision singular.
        ridge = 1e-8 if data.aliases else 0.0
        self._gram = data.gram.features + ridge * np.eye(len(data.estimable))  # X'X / N
        self._z = data.gram.with_target / np.sqrt(self.unit_variance)  # X'Y'/N
        starts = np.cumsum(data.widths) - data.widths
        self._columns = [start + np.arange(w) for start, w in zip(starts, data.widths, strict=True)]
        self._narrow = np.flatnonzero(data.widths == 1)
        self._narrow_columns = starts[self._narrow]
        self._barred: dict[bytes, Bools] = {}
        self.noise = self.expected_noise = np.ones(len(models))  # sigma^2
        self.tau2 = np.full((len(models), len(data.estimable)), self.b_tau / prior.a_tau)
        self._condition()

    def _j(self) -> Floats:
        return np.where(self.models[:, self.data.term_of], 1.0, self.nu0)

    def _precision(self) -> Floats:
        """Delta^-1 + X'X / (N sigma^2)."""
        precision = self._gram / self.noise[:, None, None]
        np.einsum("cii->ci", precision)[:] += 1 / (self._j() * self.tau2)
        return precision

    def _condition(self) -> None:
        """Sigma is the inverse of the precision, and mu = Sigma X'Y' / (N sigma^2)."""
        self.covariance = np.linalg.inv(self._precision())
        self.mean = self.covariance @ self._z / self.noise[:, None]

    def draw_rest(self) -> None:
        """Draw beta, sigma^2 and tau^2 from the paper's full conditionals."""
        data, prior, rng = self.data, self.prior, self.rng
        # With precision = L L', Sigma L z has covariance Sigma.
        normal = np.linalg.cholesky(self._precision()) @ rng.standard_normal((*self.mean.shape, 1))
        beta = self.mean + (self.covariance @ normal)[..., 0]
        slopes = beta * np.sqrt(self.unit_variance)
        residual = np.maximum(data.gram.residual_squares(slopes), data.floor)
        shape, rate = prior.a + data.rows / 2, prior.b + residual / self.unit_variance / 2
        self.noise, self.expected_noise = (
            rate / rng.gamma(shape, size=len(beta)),
            rate / (shape - 1),
        )
        rate = self.b_tau + beta**2 / (2 * self._j())
        self.tau2 = rate / rng.gamma(prior.a_tau + 0.5, size=beta.shape)
        self._condition()

    def draw_models(self) -> Floats:
        """Draw each J in turn. Returns the conditional inclusion probabilities at the end."""
        hurdles = self.rng.logistic(size=self.models.shape)
        while True:
            gains = np.where(self._inadmissible(), -np.inf, self._gains())
            taken = gains > hurdles
            if not taken.any():
                return np.asarray(expit(np.where(self.models, -gains, gains)))
            for chain, term in enumerate(taken.argmax(axis=1)):
                if taken[chain, term]:
                    self._flip(chain, term)
                    hurdles[chain, : term + 1] = np.inf

    def _inadmissible(self) -> Bools:
        """The flips that would leave a model with a redundant term: (chains, terms)."""
        aliases, barred = self.data.aliases, np.zeros(self.models.shape, bool)
        if not aliases:
            return barred
        related = aliases.set_of >= 0
        related[self.data.space.heredity[:, 0]] = True
        for own, model in zip(barred, self.models, strict=True):
            if (key := model[related].tobytes()) not in self._barred:
                # A term of one column is redundant if the model spans it. Others need a look.
                found = aliases.spans(model) & ~model
                doubtful = related & ~found & (self.data.widths > 1)
                doubtful[self.data.space.heredity[:, 0]] = True
                flips = np.flatnonzero(doubtful)[:, None] == np.arange(len(model))
                found[doubtful] = ~aliases.admits(model ^ flips)
                self._barred[key] = found
            own[:] = self._barred[key]
        return barred

    def exchange_aliased(self, jumps: Bools) -> None:
        """Offer to swap aliased terms, and to flip each of these sets (sets, terms) at once."""
        data, rng = self.data, self.rng
        family = np.where(data.space.free, data.aliases.set_of, -1)
        for chain, model in enumerate(self.models if data.aliases else ()):
            for jump in jumps:
                self._offer(chain, np.flatnonzero(jump))
            for _ in range(_SWAPS):
                # A swap keeps the number of a family's terms that are in, so this is symmetric.
                if len(inside := np.flatnonzero(model & (family >= 0))):
                    old = rng.choice(inside)
                    if len(outside := np.flatnonzero(~model & (family == family[old]))):
                        self._offer(chain, np.array([old, rng.choice(outside)]))

    def _offer(self, chain: int, terms: Ints) -> None:
        """A joint flip. Terms enter before others leave, which keeps each step's gain modest."""
        space, model = self.data.space, self.models[chain].copy()
        other = model ^ np.isin(np.arange(len(model)), terms)
        if not (space.allows(other[None])[0] and self.data.aliases.admits(other[None])[0]):
            return
        before = self.covariance[chain].copy(), self.mean[chain].copy()
        gain = space.log_prior_by_size[other.sum()] - space.log_prior_by_size[model.sum()]
        for term in terms[np.argsort(model[terms])]:
            gain += self._evidence_gains()[chain, term]
            self._flip(chain, term)
        if gain <= self.rng.logistic():
            self.models[chain], (self.covariance[chain], self.mean[chain]) = model, before

    def _change(self) -> Floats:
        """What flipping its term would add to each column's prior precision."""
        sign = np.where(self.models[:, self.data.term_of], 1, -1)
        return np.asarray(sign * (1 / self.nu0 - 1) / self.tau2)

    def _evidence_gains(self) -> Floats:
        """The log Bayes factor of flipping each J, with beta integrated out: (chains, terms)."""
        change = self._change()
        sign = np.where(self.models, -1, 1)
        gains = sign * self.data.widths * (np.log(self.nu0) / 2)
        own = self._narrow_columns
        ratio = np.maximum(1 + change[:, own] * self.covariance[:, own, own], 1e-300)
        gains[:, self._narrow] -= (
            np.log(ratio) + change[:, own] * self.mean[:, own] ** 2 / ratio
        ) / 2
        for term in np.flatnonzero(self.data.widths > 1):
            own = self._columns[term]
            ratio = np.eye(len(own)) + change[:, own, None] * self.covariance[:, own[:, None], own]
            pulled = np.linalg.solve(ratio, (change[:, own] * self.mean[:, own])[..., None])[..., 0]
            gains[:, term] -= (
                np.linalg.slogdet(ratio)[1] + (self.mean[:, own] * pulled).sum(1)
            ) / 2
        return np.asarray(gains)

    def _gains(self) -> Floats:
        """The log odds of flipping each J: (chains, terms)."""
        space, gains = self.data.space, self._evidence_gains()
        size, sign = self.models.sum(axis=1, keepdims=True), np.where(self.models, -1, 1)
        gains += space.log_prior_by_size[size + sign] - space.log_prior_by_size[size]
        gains[:, ~space.free] = -np.inf
        for child, parent in space.heredity:
            gains[~self.models[:, parent], child] = -np.inf
            gains[self.models[:, child], parent] = -np.inf
        return np.asarray(gains)

    def _flip(self, chain: int, term: int) -> None:
        """Woodbury's update, a column at a time."""
        own: Ints = self._columns[term]
        covariance, mean = self.covariance[chain], self.mean[chain]
        changes = self._change()[chain, own]
        self.models[chain, term] ^= True
        for column, change in zip(own, changes, strict=True):
            edge = covariance[column].copy()
            ratio = 1 + change * edge[column]
            if not 1e-6 < ratio < 1e6:  # the update would cancel too many digits
                self._condition()
                return
            mean -= edge * (change / ratio * mean[column])
            covariance -= np.outer(edge * (change / ratio), edge)


def _full_model_noise(data: Regression) -> float:
    """s^2. Where the rows cannot support the full model, a greedily chosen one stands in."""
    supported = len(data.estimable) <= data.most_columns
    model = (
        np.ones(data.space.terms, bool) if supported else stepwise_search(GPrior(data)).models[0]
    )
    residual, rank = least_squares(data, model)
    return residual / (data.rows - rank)

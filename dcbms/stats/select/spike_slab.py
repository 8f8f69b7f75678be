"""The paper's rescaled spike-and-slab model (after Ishwaran and Rao), sampled from moments.

With columns scaled so that x'x = N, and Y' = sqrt(N / s^2) Y where s^2 is the full model's
unbiased estimate of the residual variance:

    Y' ~ N(X beta, N sigma^2 I)      sigma^-2 ~ Gamma(a, b)
    beta_d ~ N(0, J_d tau_d^2)       tau_d^-2 ~ Gamma(a_tau, b_tau)
    J_d = 1 with probability w, else nu0;  w ~ Uniform(0, 1)

So beta is measured in standard errors. Given everything else it is N(mu, Sigma), where

    Sigma^-1 = X'X / (N sigma^2) + diag(1 / (J_d tau_d^2)),    mu = Sigma X'Y' / (N sigma^2).

The columns of one term share a J, and the term is in the model when that is 1. Two steps differ
from the paper's sampler and leave its posterior unchanged: w is integrated out, which gives the
beta-binomial model prior, and J is drawn with beta integrated out, without which a wide slab and a
narrow spike would never trade places. Models with a redundant term have no prior probability.
Chains are the first axis of every array.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.posterior import Coefficients, Selection
from dcbms.stats.regression import Regression
from dcbms.stats.select.chains import (
    SamplerOptions,
    Trace,
    average_over_copies,
    count_models,
    run_chains,
)
from dcbms.stats.select.evidence import GPrior
from dcbms.stats.select.models import least_squares, unscale_posterior
from dcbms.stats.select.stepwise import conditional_inclusion, local_mode, stepwise_search

_SPIKE_VARIANCE = 0.05  # in squared standard errors: the paper's nu0 * b_tau / a_tau
_MOST_WORK = 3e10  # about 20 seconds, in matrix operations; an open-ended run stops growing here
_SWEEP_OVERHEAD = 2e6  # in the same units
_SWAPS = 4  # proposals in a sweep to exchange two terms of a collinear set
_FIXED_MODEL_WARMUP = 10  # sweeps


@dataclass(frozen=True)
class SlabPrior:
    """The hyperparameters of the spike-and-slab model, by the paper's names."""

    a: float
    b: float
    a_tau: float
    b_tau: float | None = None  # None: the slab is as wide as Y', so it grows with N
    nu0: float | None = None  # None: the spike keeps the paper's width, whatever the slab's


def sample_spike_slab(
    data: Regression, prior: SlabPrior, options: SamplerOptions, rng: np.random.Generator
) -> Selection:
    """Sample the posterior over models. A model's probability is its share of the draws."""
    starts, jumps = _choose_starts(data, options.chains, rng)
    gibbs = _GibbsSampler(data, prior, starts, rng)
    sweeps_done = 0
    sweep_work = options.chains * len(data.estimable) ** 3 / 5 + _SWEEP_OVERHEAD

    def advance(sweeps: int, report: Callable[[int], None]) -> Trace:
        nonlocal sweeps_done
        sweeps_done += sweeps
        models = np.empty((options.chains, sweeps, data.space.terms), bool)
        inclusion = np.empty(models.shape)
        for sweep in range(sweeps):
            inclusion[:, sweep] = gibbs.draw_models()
            gibbs.exchange_aliased_terms(jumps)
            models[:, sweep] = gibbs.models
            gibbs.draw_parameters()
            report(sweep)
        average_over_copies(inclusion, data)
        return Trace(models, inclusion)

    def share_of_work_done() -> float:
        return 2 * sweeps_done * sweep_work / _MOST_WORK

    trace, convergence = run_chains(advance, options, share_of_work_done)
    models, visits = count_models(trace.visited)
    return Selection("gibbs", trace.inclusion, models, visits / visits.sum(), convergence)


def _choose_starts(data: Regression, chains: int, rng: np.random.Generator) -> tuple[Bools, Bools]:
    """Return the chains' first models, and the sets of terms (jumps, terms) to flip together.

    The first chain starts at a local mode under the g-prior, and the others at random. A jump leads
    from that mode to one of its rivals.
    """
    space = data.space
    mode, rivals = local_mode(GPrior(data), space.always, np.empty((0, 2), int))
    starts = np.tile(space.always, (chains, 1))
    starts[0] = mode
    tries = min(space.terms // 2, data.most_columns // 2)
    for start in starts[1:]:
        for term in rng.permutation(space.terms)[:tries]:
            start[term] = True
            if not _is_possible(data, start):
                start[term] = False
    if len(rivals):  # a chain could not leave a poor choice among these
        starts[:] = mode
    return starts, rivals ^ mode


def slab_posteriors(
    data: Regression, prior: SlabPrior, models: Bools, rng: np.random.Generator, sweeps: int
) -> list[Coefficients]:
    """Return each model's coefficient posterior, from a chain that holds its J fixed.

    The mean is that of mu over the sweeps, and the covariance is the mean of Sigma plus the
    covariance of mu (Rao-Blackwellisation).
    """
    gibbs = _GibbsSampler(data, prior, models, rng)
    for _ in range(_FIXED_MODEL_WARMUP):
        gibbs.draw_parameters()
    means = []
    within = np.zeros_like(gibbs.covariance)
    sigma2 = np.zeros(len(models))
    for _ in range(sweeps):
        gibbs.draw_parameters()
        means.append(gibbs.mean)
        within += gibbs.covariance / sweeps
        sigma2 += gibbs.expected_sigma2 / sweeps
    mean = np.mean(means, axis=0)
    deviations = (np.array(means) - mean).swapaxes(0, 1)
    covariance = within + deviations.swapaxes(1, 2) @ deviations / sweeps

    s2, columns = gibbs.s2, np.arange(len(data.estimable))
    return [
        unscale_posterior(data, columns, mean[i] * np.sqrt(s2), covariance[i] * s2, sigma2[i] * s2)
        for i in range(len(models))
    ]


class _GibbsSampler:
    """The state of all chains. `mean` and `covariance` are mu and Sigma, and are kept current."""

    def __init__(
        self, data: Regression, prior: SlabPrior, models: Bools, rng: np.random.Generator
    ) -> None:
        self.data, self.prior, self.rng = data, prior, rng
        self.s2 = _full_model_variance(data)
        self.b_tau = prior.b_tau or prior.a_tau * data.total / self.s2
        self.nu0 = prior.nu0 or min(_SPIKE_VARIANCE * prior.a_tau / self.b_tau, 0.5)
        # Where columns are aliased, a wide slab alone would leave the precision singular.
        ridge = 1e-8 if data.aliases else 0.0
        self._xx = data.gram.features + ridge * np.eye(len(data.estimable))  # X'X / N
        self._xy = data.gram.with_target / np.sqrt(self.s2)  # X'Y' / N

        starts = np.cumsum(data.widths) - data.widths
        self._columns_of = [np.flatnonzero(data.term_of == term) for term in range(len(starts))]
        self._narrow_terms = np.flatnonzero(data.widths == 1)
        self._narrow_columns = starts[self._narrow_terms]
        self._known_inadmissible: dict[bytes, Bools] = {}

        self.models = models.copy()
        self.sigma2 = np.ones(len(models))
        self.expected_sigma2 = np.ones(len(models))  # given the last draw of beta
        self.tau2 = np.full((len(models), len(data.estimable)), self.b_tau / prior.a_tau)
        self._compute_conditional()

    def draw_parameters(self) -> None:
        """Draw beta, sigma^2 and tau^2 from the paper's full conditionals."""
        data, prior, rng = self.data, self.prior, self.rng
        # With the precision L L' and a standard normal z, Sigma L z has the covariance Sigma.
        normal = np.linalg.cholesky(self._precision()) @ rng.standard_normal((*self.mean.shape, 1))
        beta = self.mean + (self.covariance @ normal)[..., 0]

        residual = np.maximum(data.gram.residual_squares(beta * np.sqrt(self.s2)), data.floor)
        shape = prior.a + data.rows / 2
        rate = prior.b + residual / self.s2 / 2
        self.sigma2 = rate / rng.gamma(shape, size=len(beta))
        self.expected_sigma2 = rate / (shape - 1)

        tau_rate = self.b_tau + beta**2 / (2 * self._j())
        self.tau2 = tau_rate / rng.gamma(prior.a_tau + 0.5, size=beta.shape)
        self._compute_conditional()

    def draw_models(self) -> Floats:
        """Draw each J in turn, and return the conditional inclusion probabilities at the end.

        A term flips if its log odds exceed a logistic random number. Most do not, so all terms are
        scored at once, the first to pass is flipped, and those after it are scored again.
        """
        thresholds = self.rng.logistic(size=self.models.shape)
        while True:
            gains = np.where(self._inadmissible_flips(), -np.inf, self._flip_log_odds())
            passed = gains > thresholds
            if not passed.any():
                return conditional_inclusion(self.models, gains)
            for chain, term in enumerate(passed.argmax(axis=1)):
                if passed[chain, term]:
                    self._flip(chain, term)
                    thresholds[chain, : term + 1] = np.inf

    def exchange_aliased_terms(self, jumps: Bools) -> None:
        """Propose each of the `jumps` (jumps, terms), and some swaps within a collinear set."""
        data, rng = self.data, self.rng
        if not data.aliases:
            return
        collinear_set = np.where(data.space.free, data.aliases.set_of, -1)
        for chain, model in enumerate(self.models):
            for jump in jumps:
                self._propose_joint_flip(chain, np.flatnonzero(jump))
            for _ in range(_SWAPS):
                # A swap keeps the number of a set's terms that are in, so this is symmetric.
                present = np.flatnonzero(model & (collinear_set >= 0))
                if not len(present):
                    continue
                leaving = rng.choice(present)
                absent = np.flatnonzero(~model & (collinear_set == collinear_set[leaving]))
                if len(absent):
                    self._propose_joint_flip(chain, np.array([leaving, rng.choice(absent)]))

    def _propose_joint_flip(self, chain: int, terms: Ints) -> None:
        """Flip these terms one by one, and undo it all unless the total gain is accepted.

        Terms enter before others leave, which keeps each step's gain modest.
        """
        model = self.models[chain].copy()
        proposed = model ^ np.isin(np.arange(len(model)), terms)
        if not _is_possible(self.data, proposed):
            return
        mean, covariance = self.mean[chain].copy(), self.covariance[chain].copy()
        log_prior = self.data.space.log_prior_by_size
        gain = log_prior[proposed.sum()] - log_prior[model.sum()]
        for term in terms[np.argsort(model[terms])]:
            gain += self._flip_log_bayes_factors()[chain, term]
            self._flip(chain, term)
        if gain <= self.rng.logistic():
            self.models[chain] = model
            self.mean[chain] = mean
            self.covariance[chain] = covariance

    def _j(self) -> Floats:
        """Return each column's J: (chains, columns)."""
        return np.where(self.models[:, self.data.term_of], 1.0, self.nu0)

    def _precision(self) -> Floats:
        """Return Sigma^-1: (chains, columns, columns)."""
        precision = self._xx / self.sigma2[:, None, None]
        diagonals = np.einsum("cii->ci", precision)  # a view
        diagonals += 1 / (self._j() * self.tau2)
        return precision

    def _compute_conditional(self) -> None:
        """Compute mu and Sigma afresh."""
        self.covariance = np.linalg.inv(self._precision())
        self.mean = self.covariance @ self._xy / self.sigma2[:, None]

    def _precision_changes(self) -> Floats:
        """Return what a flip of its term adds to a column's prior precision: (chains, columns)."""
        sign = np.where(self.models[:, self.data.term_of], 1, -1)
        return np.asarray(sign * (1 / self.nu0 - 1) / self.tau2)

    def _flip_log_bayes_factors(self) -> Floats:
        """Return the log Bayes factor of flipping each J, with beta integrated out.

        If a flip adds the diagonal D to the prior precision of a term's columns, this is minus half
        of log det(I + D Sigma) + mu' (I + D Sigma)^-1 D mu over those columns, plus half the change
        in their log prior precisions. The result is (chains, terms).
        """
        changes = self._precision_changes()
        sign = np.where(self.models, -1, 1)
        factors = sign * self.data.widths * (np.log(self.nu0) / 2)

        columns = self._narrow_columns
        change, mean = changes[:, columns], self.mean[:, columns]
        ratio = np.maximum(1 + change * self.covariance[:, columns, columns], 1e-300)
        factors[:, self._narrow_terms] -= (np.log(ratio) + change * mean**2 / ratio) / 2

        for term in np.flatnonzero(self.data.widths > 1):
            columns = self._columns_of[term]
            change, mean = changes[:, columns], self.mean[:, columns]
            covariance = self.covariance[:, columns[:, None], columns]
            ratio = np.eye(len(columns)) + change[:, :, None] * covariance
            solved = np.linalg.solve(ratio, (change * mean)[..., None])[..., 0]
            factors[:, term] -= (np.linalg.slogdet(ratio)[1] + (mean * solved).sum(axis=1)) / 2
        return np.asarray(factors)

    def _flip_log_odds(self) -> Floats:
        """Return the log posterior odds of flipping each J: (chains, terms)."""
        space = self.data.space
        size = self.models.sum(axis=1, keepdims=True)
        new_size = size + np.where(self.models, -1, 1)
        log_odds = self._flip_log_bayes_factors()
        log_odds += space.log_prior_by_size[new_size] - space.log_prior_by_size[size]
        log_odds[:, ~space.free] = -np.inf
        for child, parent in space.heredity:
            log_odds[~self.models[:, parent], child] = -np.inf
            log_odds[self.models[:, child], parent] = -np.inf
        return np.asarray(log_odds)

    def _inadmissible_flips(self) -> Bools:
        """Return which flips would leave a model with a redundant term: (chains, terms)."""
        aliases = self.data.aliases
        inadmissible = np.zeros(self.models.shape, bool)
        if not aliases:
            return inadmissible
        children = self.data.space.heredity[:, 0]
        relevant = aliases.set_of >= 0
        relevant[children] = True
        for chain, model in enumerate(self.models):
            key = model[relevant].tobytes()
            if key not in self._known_inadmissible:
                # A term of one column is redundant if the model spans it. For a wider term or an
                # interaction, the flipped model has to be examined.
                barred = aliases.spans(model) & ~model
                doubtful = relevant & ~barred & (self.data.widths > 1)
                doubtful[children] = True
                flips = np.flatnonzero(doubtful)[:, None] == np.arange(len(model))
                barred[doubtful] = ~aliases.admits(model ^ flips)
                self._known_inadmissible[key] = barred
            inadmissible[chain] = self._known_inadmissible[key]
        return inadmissible

    def _flip(self, chain: int, term: int) -> None:
        """Flip one J, and update mu and Sigma by Sherman and Morrison's formula for each column."""
        columns = self._columns_of[term]
        covariance, mean = self.covariance[chain], self.mean[chain]
        changes = self._precision_changes()[chain, columns]
        self.models[chain, term] ^= True
        for column, change in zip(columns, changes, strict=True):
            row = covariance[column].copy()
            ratio = 1 + change * row[column]
            if not 1e-6 < ratio < 1e6:  # the update would cancel too many digits
                self._compute_conditional()
                return
            mean -= row * (change / ratio * mean[column])
            covariance -= np.outer(row * (change / ratio), row)


def _is_possible(data: Regression, model: Bools) -> bool:
    """Return whether a model (terms,) is in the model space and has no redundant term."""
    return bool(data.space.allows(model[None])[0] and data.aliases.admits(model[None])[0])


def _full_model_variance(data: Regression) -> float:
    """Return s^2. Where the rows cannot support the full model, a stepwise one takes its place."""
    if len(data.estimable) <= data.most_columns:
        model = np.ones(data.space.terms, bool)
    else:
        model = stepwise_search(GPrior(data)).models[0]
    residual, rank = least_squares(data, model)
    return residual / (data.rows - rank)

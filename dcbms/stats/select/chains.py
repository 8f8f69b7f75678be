"""Running several Markov chains over models, and judging whether they agree.

A draw is one sweep over the terms. It records the model, and each term's probability of being in
given the other terms. The mean of those conditional probabilities estimates the inclusion
probability with less variance than the share of models that have the term (Rao-Blackwellisation),
so convergence is judged on them too.

Unless the number of draws is set, a run is lengthened until every term has a split R-hat of at most
1.01 and a Monte Carlo error of at most 0.005, or until it reaches a limit on its draws or its work.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcbms import progress
from dcbms.arrays import Bools, Floats
from dcbms.stats.posterior import Convergence
from dcbms.stats.regression import Regression

_FIRST_DRAWS, _MOST_DRAWS = 250, 8000
_WANTED_R_HAT = 1.01
WANTED_ERROR = 0.005
"""The Monte Carlo error of an inclusion probability at which a run may stop."""


@dataclass(frozen=True)
class SamplerOptions:
    """How many chains a sampler runs, and for how many sweeps."""

    chains: int = 4
    warmup: int = 100
    draws: int | None = None  # None: lengthen the run until the chains agree closely
    quiet: bool = False  # whether to show no progress


@dataclass(frozen=True)
class Trace:
    """The draws of all chains. Both arrays are (chains, draws, terms)."""

    models: Bools
    conditional_inclusion: Floats

    @property
    def inclusion(self) -> Floats:
        """The estimate of each term's inclusion probability: (terms,)."""
        return np.asarray(self.conditional_inclusion.mean(axis=(0, 1)))

    @property
    def visited(self) -> Bools:
        """The models of all chains together: (chains * draws, terms)."""
        return self.models.reshape(-1, self.models.shape[2])


def run_chains(
    advance: Callable[[int, Callable[[int], None]], Trace],
    options: SamplerOptions,
    share_of_work_done: Callable[[], float],
) -> tuple[Trace, Convergence]:
    """Warm the chains up, and return their draws with the diagnostics of those.

    `advance` takes a number of sweeps, and a callback for how many of them are done. A run of open
    length ends at the latest when `share_of_work_done` reaches 1.
    """
    listener = None if options.quiet else progress.listener.get()

    def run(sweeps: int, stage: str) -> Trace:
        def report(done: int) -> None:
            if listener:
                listener(done / sweeps)

        if not options.quiet:
            progress.log.info("%s (a lower `draws` or `max_terms` is quicker)", stage)
        return advance(sweeps, report)

    run(options.warmup, "Warming up the sampler")
    trace = run(options.draws or _FIRST_DRAWS, "Sampling models")
    while True:
        convergence = diagnose(trace.conditional_inclusion)
        draws, error = convergence.draws, convergence.error.max()
        agree = convergence.r_hat.max() <= _WANTED_R_HAT and error <= WANTED_ERROR
        if options.draws or agree or draws >= _MOST_DRAWS or share_of_work_done() >= 1:
            return trace, convergence
        growth = 3 if error > 2 * WANTED_ERROR else 1  # to halve an error takes 4 times the draws
        more = run(
            min(growth * draws, _MOST_DRAWS - draws),
            f"Sampling on from {draws:,} draws with an error of {error:.3f}",
        )
        trace = Trace(
            np.hstack([trace.models, more.models]),
            np.hstack([trace.conditional_inclusion, more.conditional_inclusion]),
        )


def diagnose(values: Floats) -> Convergence:
    """Return split R-hat, and the Monte Carlo error by batch means, of (chains, draws, terms).

    Both variances in R-hat get 1e-4 added, so that a probability that is 1e-9 in one chain and 1e-7
    in another does not count as disagreement. Each chain is cut into five batches.
    """
    chains, draws, terms = values.shape
    half = draws // 2
    halves = values[:, : 2 * half].reshape(2 * chains, half, terms)
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    pooled = within * (half - 1) / half + halves.mean(axis=1).var(axis=0, ddof=1)
    r_hat = np.sqrt((pooled + 1e-4) / (within + 1e-4))

    length = draws // 5
    batch_means = values[:, : 5 * length].reshape(5 * chains, length, terms).mean(axis=1)
    error = batch_means.std(axis=0, ddof=1) / np.sqrt(len(batch_means))
    return Convergence(chains, draws, r_hat, error)


def average_over_copies(inclusion: Floats, data: Regression) -> None:
    """Give terms that are exact copies their mean probability (..., terms), in place.

    Symmetry makes their true probabilities equal, unless heredity tells them apart.
    """
    for copies in data.aliases.copies:
        exchangeable = np.setdiff1d(copies, data.space.heredity)
        if len(exchangeable):
            inclusion[..., exchangeable] = inclusion[..., exchangeable].mean(axis=-1, keepdims=True)


def model_keys(models: Bools) -> np.ndarray:
    """Return one string of bytes for each of these models (models, terms): (models,)."""
    packed = np.ascontiguousarray(np.packbits(models, axis=1))
    return packed.view(f"V{packed.shape[1]}").ravel()


def count_models(models: Bools, weights: Floats | None = None) -> tuple[Bools, Floats]:
    """Return the different models among these with their counts or total weights, largest first."""
    _, first, key_of = np.unique(model_keys(models), return_index=True, return_inverse=True)
    totals = np.bincount(key_of, weights).astype(float)
    order = np.argsort(-totals, kind="stable")
    return models[first[order]], totals[order]

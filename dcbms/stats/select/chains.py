"""Running several Markov chains over models, and judging whether they agree."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcbms import progress
from dcbms.arrays import Bools, Floats
from dcbms.stats.posterior import Convergence
from dcbms.stats.regression import Regression

_FIRST_DRAWS, _MOST_DRAWS = 250, 8000
_AIM_R_HAT, AIM_ERROR = 1.01, 0.005


@dataclass(frozen=True)
class SamplerOptions:
    chains: int = 4
    warmup: int = 100
    draws: int | None = None  # None: lengthen the run until the chains agree closely
    quiet: bool = False  # whether to show no progress


@dataclass(frozen=True)
class Trace:
    models: Bools  # (chains, draws, terms)
    chances: Floats  # (chains, draws, terms): each term's conditional inclusion probability


def run_chains(
    advance: Callable[[int, Callable[[int], None]], Trace],
    effort: SamplerOptions,
    spent: Callable[[], float],
) -> tuple[Trace, Convergence]:
    """Warm up and draw. A run of open length also ends once it has `spent` all of its work.

    `advance` takes a number of sweeps, and a callback for how many of them are done.
    """
    listener = None if effort.quiet else progress.listener.get()

    def run(sweeps: int, stage: str) -> Trace:
        if not effort.quiet:
            progress.log.info("%s (a lower `draws` or `max_terms` is quicker)", stage)
        return advance(sweeps, lambda done: listener(done / sweeps) if listener else None)

    run(effort.warmup, "Warming up the sampler")
    trace = run(effort.draws or _FIRST_DRAWS, "Sampling models")
    while True:
        state = diagnose(trace.chances)
        close = state.r_hat.max() <= _AIM_R_HAT and state.error.max() <= AIM_ERROR
        if effort.draws or close or state.draws >= _MOST_DRAWS or spent() >= 1:
            return trace, state
        stage = f"Sampling on from {state.draws:,} draws with an error of {state.error.max():.3f}"
        growth = 3 if state.error.max() > 2 * AIM_ERROR else 1  # halving an error takes four times
        more = run(min(growth * state.draws, _MOST_DRAWS - state.draws), stage)
        trace = Trace(
            np.hstack([trace.models, more.models]), np.hstack([trace.chances, more.chances])
        )


def share_among_copies(chances: Floats, data: Regression) -> None:
    """Give exact copies their mean chance (..., terms), in place: symmetry makes them equal."""
    for copies in data.aliases.copies:
        alike = np.setdiff1d(copies, data.space.heredity)
        if len(alike):
            chances[..., alike] = chances[..., alike].mean(axis=-1, keepdims=True)


def diagnose(chances: Floats) -> Convergence:
    """Split R-hat, and the Monte Carlo error by batch means, of (chains, draws, terms).

    Both variances in R-hat get 1e-4 added, so that a probability that is 1e-9 in one chain and 1e-7
    in another does not count as disagreement.
    """
    chains, draws, terms = chances.shape
    half = draws // 2
    halves = chances[:, : 2 * half].reshape(2 * chains, half, terms)
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    pooled = within * (half - 1) / half + halves.mean(axis=1).var(axis=0, ddof=1)
    batches = chances[:, : draws // 5 * 5].reshape(5 * chains, draws // 5, terms).mean(axis=1)
    error = batches.std(axis=0, ddof=1) / np.sqrt(len(batches))
    return Convergence(chains, draws, np.sqrt((pooled + 1e-4) / (within + 1e-4)), error)


def distinct(models: Bools, weights: Floats | None = None) -> tuple[Bools, Floats]:
    """The different models among these, heaviest first, with their total weights (or counts)."""
    packed = np.ascontiguousarray(np.packbits(models, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    totals = np.bincount(which, weights).astype(float)
    order = np.argsort(-totals, kind="stable")
    return models[first[order]], totals[order]

"""Running several Markov chains over models, and judging whether they agree."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.posterior import Convergence

_FIRST_DRAWS, _MOST_DRAWS = 250, 8000
_AIM_R_HAT, _AIM_ERROR = 1.01, 0.005


@dataclass(frozen=True)
class Effort:
    chains: int = 4
    warmup: int = 100
    draws: int | None = None  # None: double the run until the chains agree closely


@dataclass(frozen=True)
class Trace:
    models: Bools  # (chains, draws, terms)
    chances: Floats  # (chains, draws, terms): each term's conditional inclusion probability


def run_chains(
    advance: Callable[[int], Trace], effort: Effort, affordable: Callable[[], bool]
) -> tuple[Trace, Convergence]:
    """Warm up and draw. A run of open length also ends when more is not `affordable`."""
    advance(effort.warmup)
    trace = advance(effort.draws or _FIRST_DRAWS)
    while True:
        state = diagnose(trace.chances)
        close = state.r_hat.max() <= _AIM_R_HAT and state.error.max() <= _AIM_ERROR
        if effort.draws or close or state.draws >= _MOST_DRAWS or not affordable():
            return trace, state
        more = advance(state.draws)
        trace = Trace(
            np.hstack([trace.models, more.models]), np.hstack([trace.chances, more.chances])
        )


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

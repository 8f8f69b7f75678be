"""Warnings about the search over models."""

from collections.abc import Iterator

import numpy as np

from dcbms.errors import Serious
from dcbms.result.inference import Inference


def about_search(outcome: Inference) -> Iterator[str]:
    selection = outcome.answer.selection
    if selection.search == "sampler":
        yield (
            "The models were searched by a sampler, not enumerated: probabilities carry Monte Carlo"
            " error, and a better model may exist. `draws` sets how long it runs."
        )
    if (state := selection.convergence) and not state.converged:
        worst = outcome.scanned.plan.design.terms[int(np.argmax(state.r_hat + state.error))].name
        yield Serious(
            f"The chains did not converge (split R-hat {state.r_hat.max():.3f}, Monte Carlo error "
            f"{state.error.max():.3f}, worst for {worst!r}). Raise `draws` above {state.draws:,}, "
            "lower `max_terms`, or leave out nearly collinear terms."
        )
    omitted = [vote.selection.omitted for vote in outcome.votes if vote.selection]
    if outcome.settings.combine == "model" and len(omitted) > 1 and np.median(omitted) > 0.05:
        yield (
            f"A typical subset spreads {np.median(omitted):.0%} of its probability over models too"
            " many to list, which the median leaves out. Set `max_terms`, or use combine='pooled'."
        )

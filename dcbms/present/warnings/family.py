"""Warnings about the Newton steps of a binomial or Poisson fit."""

from collections.abc import Iterator

import numpy as np

from dcbms.errors import Serious
from dcbms.result.inference import Inference
from dcbms.stats.block import LinearPredictor

_FAR_FROM_THE_MODE = 0.3  # in eta; the expansion's weights are then off by about as much


def about_family(outcome: Inference) -> Iterator[str]:
    plan, expansion = outcome.scanned.plan, outcome.scanned.expansion
    if expansion is None:
        return
    if not expansion.converged:
        yield Serious(
            f"Newton's method did not settle in {expansion.scans} scans, so the coefficients are"
            " rough. Leave out features with wild values, or terms that nearly separate the rows."
        )
    line = outcome.answer.posterior.linear_predictor(
        plan.design.model_columns, plan.centring.origin
    )[0].vector
    refitted = outcome.family_figures is None
    moved = (
        LinearPredictor.from_vector(line).distance(
            LinearPredictor.from_vector(np.asarray(plan.line)), outcome.used
        )
        * refitted
        + expansion.drift
    )
    if moved > _FAR_FROM_THE_MODE:
        yield Serious(
            f"This fit rests on an expansion of the likelihood at an earlier one, from which its"
            f" linear prediction is {moved:.2f} away. That is too far: fit the table again."
        )

"""A sample, adjusted so that its information and its gradient are those of all rows.

A scan gives both exactly. A sample that is left as it was drawn misses them most in rare levels,
and a maximum that trusts it there can be anywhere. The rarest get stand-ins, and the other sampled
rows are made to agree with what those leave.
"""

import numpy as np

from dcbms.arrays import Floats
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.base import Family
from dcbms.stats.families.stand_ins import StandIns, Targets

LEAST_SAMPLED = 0.05
"""A direction with less than this share of its information in the sample stays quadratic."""

_ABSENT = 1e-10  # the share in the sample of a direction that none of its rows has


def calibrate(
    family: Family, sample: Block, targets: Targets, sampled: FullFit, predictor: LinearPredictor
) -> tuple[Floats, Targets]:
    """Return rows of X that speak for all `sampled` rows, and their targets.

    The work is done in coordinates in which the information of all those rows is the identity.
    """
    to_whitened = sampled.to_model.T @ sampled.whitening
    stand_ins = StandIns.of(family, sample, targets, sampled.scanned, predictor)
    made_rows, made = stand_ins.rows @ to_whitened, stand_ins.targets
    if not family.canonical:
        mean = family.link.inverse(made.eta)
        ratio = _ratio_to_mean(made.response / mean - 1, stand_ins.leverage)
        made = made._replace(response=mean * ratio)
    made = made._replace(weights=made.weights * (1 - stand_ins.leverage))

    scores, information = made.scores_and_information(family)
    step = sampled.coefficients - sampled.coefficients_of(predictor)
    seen = ~stand_ins.replaced
    seen_rows, seen_targets = _match(
        family,
        sample.take(seen).times(to_whitened),
        targets.take(seen),
        gram=np.eye(sampled.rank) - made_rows.T @ (made_rows * information[:, None]),
        gradient=step @ sampled.gram @ sampled.whitening - scores @ made_rows,
    )
    rows = np.vstack([seen_rows, made_rows]) @ (sampled.gram @ sampled.whitening).T
    return rows, seen_targets.joined(made)


def _match(
    family: Family, rows: Floats, targets: Targets, *, gram: Floats, gradient: Floats
) -> tuple[Floats, Targets]:
    """Mix some rows so that their information is `gram`, and give their targets the `gradient`."""
    scores, information = targets.scores_and_information(family)
    values, vectors = np.linalg.eigh(gram)
    left = values > LEAST_SAMPLED
    whitening = vectors[:, left] / np.sqrt(values[left])
    own_gram = rows.T @ (rows * information[:, None])
    shares, vectors = np.linalg.eigh(whitening.T @ own_gram @ whitening)
    axes = whitening @ vectors  # on each, `gram` is 1 and the rows have their share of that
    coordinates = rows @ axes
    stretched = coordinates / np.sqrt(np.maximum(shares, LEAST_SAMPLED))
    # A row with a high leverage cannot speak for the others like it. Trusted fully, it could leave
    # the estimate without a maximum.
    leverage = np.minimum(information * np.einsum("rc,rc->r", stretched, stretched), 1)

    response = targets.response
    if not family.canonical:
        # Targets shrink where the sample's are too high. Where they are too low, a part of the mean
        # is added, since they may all be zero. So none becomes negative.
        own_step = coordinates @ (scores @ coordinates / np.maximum(shares, _ABSENT))
        found = np.maximum(1 + own_step, 0)
        wanted = _ratio_to_mean(coordinates @ (gradient @ axes), leverage)
        kept = np.divide(wanted, found, out=np.ones(len(rows)), where=found > wanted)
        response = response * kept + family.link.inverse(targets.eta) * np.maximum(
            wanted - found, 0
        )
    matched = targets._replace(response=response, weights=targets.weights * (1 - leverage))
    return stretched @ (gram @ axes).T, matched


def _ratio_to_mean(newton_step: Floats, leverage: Floats) -> Floats:
    """Return the ratio of target to mean that gives rows this step of eta, under a log link.

    The rows must carry the whole of a rise, whatever weight their leverage takes from them.
    """
    rise = newton_step / np.maximum(1 - leverage, LEAST_SAMPLED)
    return np.asarray(np.maximum(1 + np.maximum(newton_step, rise), 0))

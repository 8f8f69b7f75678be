"""A sample, adjusted so that its information and its gradient are those of all rows.

A scan gives both exactly. A sample that is left as it was drawn misses them most in rare levels,
and a maximum that trusts it there can be anywhere. The rarest are known whole or by a stand-in, and
the other sampled rows are made to agree with what those leave.
"""

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.base import Family
from dcbms.stats.families.separation import rows_in_groups
from dcbms.stats.families.stand_ins import LEAST_LEVERAGE, StandIns, Targets

LEAST_SAMPLED = 0.05
"""A direction with less than this share of its information in the sample stays quadratic."""

_ABSENT = 1e-10  # the share in the sample of a direction that none of its rows has


def calibrate(
    family: Family,
    sample: Block,
    targets: Targets,
    sampled: FullFit,
    predictor: LinearPredictor,
    *,
    whole_groups: Bools,
) -> tuple[Floats, Targets]:
    """Return rows of X that speak for all `sampled` rows, and their targets.

    The sample has all the rows of the `whole_groups` (columns,). The work is done in coordinates in
    which the information of all rows is the identity.
    """
    to_whitened = sampled.on_blocks(sampled.whitening)
    rows = sample.times(to_whitened)
    stand_ins = StandIns.of(family, sample, targets, sampled.scanned, predictor, whole_groups)
    whole = rows_in_groups(sample, whole_groups) & ~stand_ins.replaced
    drawn = ~(whole | stand_ins.replaced)

    known_rows = np.vstack([rows[whole], stand_ins.rows @ to_whitened])
    known = targets.take(whole).joined(stand_ins.targets)
    leverage = np.append(np.full(np.count_nonzero(whole), LEAST_LEVERAGE), stand_ins.leverage)
    if not family.canonical:
        mean = family.link.inverse(known.eta)
        known = known._replace(response=mean * _ratio_to_mean(known.response / mean - 1, leverage))
    known = known._replace(weights=known.weights * (1 - leverage))

    scores, information = known.scores_and_information(family)
    step = sampled.coefficients - sampled.coefficients_of(predictor)
    matched_rows, matched = _match(
        family,
        rows[drawn],
        targets.take(drawn),
        gram=np.eye(sampled.rank) - known_rows.T @ (known_rows * information[:, None]),
        gradient=step @ sampled.gram @ sampled.whitening - scores @ known_rows,
    )
    rows = np.vstack([matched_rows, known_rows]) @ (sampled.gram @ sampled.whitening).T
    return rows, matched.joined(known)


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

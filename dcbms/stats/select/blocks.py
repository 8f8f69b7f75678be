"""Joint proposals for terms that enter and leave together, learnt from the sweeps so far.

Some modes differ in many terms, as when a full set of dummies changes its baseline, and flips of
one or two cross between them slowly. A block proposes all its terms afresh, from the patterns that
the chains have shown. It stays fixed for a stretch of the run, and Metropolis and Hastings' ratio
corrects for it, so the posterior is unchanged.
"""

from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.select.chains import AIM_ERROR, Trace, diagnose

_MOST_BLOCKS, _MOST_TERMS = 3, 12
_RELATED = 0.12  # the correlation of two terms' presence
_FLATTENING = 0.85  # a mode that the chains have seldom found is proposed more often than that


@dataclass(frozen=True)
class Block:
    terms: Ints  # the slowest is last, so that evenly spread draws are most even in it
    chance: Floats  # (2 ** terms,): of proposing each pattern, read as a binary number

    def propose(self, models: Bools, uniform: Floats) -> tuple[Bools, Floats]:
        """New models (chains, terms), and the gain in log score that each needs to be taken.

        `uniform` holds two random numbers for each chain.
        """
        powers, proposed = 1 << np.arange(len(self.terms)), models.copy()
        old = models[:, self.terms] @ powers
        new = np.cumsum(self.chance)[:-1].searchsorted(uniform[:, 0], "right")
        proposed[:, self.terms] = new[:, None] & powers > 0
        with np.errstate(divide="ignore"):
            ratio = np.log(self.chance[new]) - np.log(self.chance[old])
        return proposed, np.where(new == old, np.inf, ratio + np.log(uniform[:, 1]))


def learn_blocks(trace: Trace) -> list[Block]:
    """A block around each of the terms with the largest Monte Carlo errors."""
    error, blocks = diagnose(trace.chances).error, []
    visited = trace.models.reshape(-1, len(error))
    centred = visited - visited.mean(axis=0)
    centred /= np.linalg.norm(centred, axis=0) + 1e-100
    for _ in range(_MOST_BLOCKS):
        if error.max() <= AIM_ERROR:
            break
        slowest = error.argmax()
        related = np.abs(centred[:, slowest] @ centred)
        terms = np.argsort(-related)[: min(int((related > _RELATED).sum()), _MOST_TERMS)][::-1]
        error[terms] = error[slowest] = 0
        if len(terms) > 1:
            patterns = visited[:, terms] @ (1 << np.arange(len(terms)))
            weight = np.bincount(patterns, minlength=2 ** len(terms)) ** _FLATTENING
            blocks.append(Block(terms, weight / weight.sum()))
    return blocks

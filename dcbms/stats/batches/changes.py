"""A lasting change: a run of batches at the end that agree, and differ from those before them.

Damage strikes a night or two, and seldom twice alike. So the run must span three periods, such as
days, and must begin with a step. A run is more evidence than one batch, so each of its batches need
be only half as far. The run may be most of the table: the old batches are then not the odd ones.
"""

from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.batches.distances import Peers, Scales, is_far, medians
from dcbms.stats.batches.figures import FIRST_COLUMN, Figures
from dcbms.stats.combine.outlying import FAR
from dcbms.stats.linalg import ridge_solve

FEWEST_PERIODS = 3

_MOST_OF_THE_RUN = 0.7  # of its batches, which leaves room for a bad night within it
_GROWTH = 1.4  # from one length of run that is tried to the next
_MOST_MOVED = 3  # columns that are named
_ALIASED = 0.95  # of a column's variance


@dataclass(frozen=True)
class Change:
    """The batches from `start` on differ from those before."""

    start: int
    agreeing: Bools  # (batches,): those of the run that are like its latest ones
    before: Peers


def find_change(
    batches: Figures, periods: Ints, scales: Scales, *, known: Ints, far: Bools, most_peers: int
) -> Change | None:
    """Find the latest change in batches that are in order of time, if there is one.

    The start is unknown, and peers that reach past it would hide it. So some guesses at it are
    tried, and each start that one of them suggests is then tested against all that precede it.

    A start that is `known` from an earlier run holds while it still shows. The fit's own move
    toward it makes steps in the figures too, so a later start must have been `far` on arrival.
    """
    count = len(batches)
    if count < 2 * FEWEST_PERIODS:
        return None

    def peers_before(start: int) -> Peers:
        return Peers.of(batches.take(slice(max(start - most_peers, 0), start)), scales)

    steps = np.arange(np.log(count / FEWEST_PERIODS) / np.log(_GROWTH))
    lengths = (FEWEST_PERIODS * _GROWTH**steps).astype(int)
    guesses = np.clip(np.append(lengths, count - lengths), FEWEST_PERIODS, count - FEWEST_PERIODS)
    starts: set[int] = set()
    for guess in np.unique(guesses).tolist():
        starts |= _run_starts(batches, peers_before(guess))
    showing = [
        at for at in known.tolist() if _still_shows(batches.take(slice(at, None)), peers_before(at))
    ]
    if showing:
        starts = {start for start in starts if start > showing[-1] and far[start]}
    for start in sorted(starts, reverse=True):
        before, run = peers_before(start), batches.value[start:]
        # A fit that takes the run in moves toward it, so the figures slide between these two.
        ends = np.array([medians(run[:FEWEST_PERIODS]), medians(run[-FEWEST_PERIODS:])])
        agreeing = ~is_far(before.distances(batches, ends)) & (np.arange(count) >= start)
        lasts = agreeing[-1] and len(np.unique(periods[agreeing])) >= FEWEST_PERIODS
        if lasts and start in _run_starts(batches, before):
            return Change(start, agreeing, before)
    if showing:
        start = showing[-1]
        return Change(start, ~far & (np.arange(count) >= start), peers_before(start))
    return None


def _run_starts(batches: Figures, peers: Peers) -> set[int]:
    """Find, for each figure, where a run begins that stays half far on one side to the end."""
    if not (np.abs(peers.distances(batches.take(slice(-1, None)))) > FAR / 2).any():
        return set()
    distances = peers.distances(batches) * (peers.count >= FEWEST_PERIODS)
    off = distances * np.sign(distances[-1]) > FAR / 2
    starts = set()
    for column in off.T[off[-1]]:
        # The run that gains most, if each batch that is off gains and each that is not loses.
        gains = np.cumsum(column[::-1] - _MOST_OF_THE_RUN)
        length = int(np.argmax(gains)) + 1
        if length >= FEWEST_PERIODS:
            starts.add(len(column) - length)
    return starts


def _still_shows(run: Figures, before: Peers) -> bool:
    """Whether a run's latest batches are still a spread off, on the side on which it began.

    Each batch is measured against the fit of its night. That follows a change which it has taken
    in, so the distances fade as the old period becomes a small part of the table.
    """
    distances = before.distances(run)
    first, latest = medians(distances[:FEWEST_PERIODS]), medians(distances[-FEWEST_PERIODS:])
    return bool(((np.abs(first) > FAR / 2) & (latest * np.sign(first) > 1)).any())


def moved_slopes(batches: Figures, peers: Peers, cross: Floats) -> dict[int, float]:
    """Say which columns' slopes are other in these batches than in the peers, and by how much.

    A batch's slopes are on one column at a time, so one that moves also shows in those that are
    correlated with it. With `cross`, the columns' cross-products in the fit, columns are taken in
    turn by the most that they explain, and their slopes are solved together: a Newton step.
    """
    shifts = np.nan_to_num(medians(batches.value) - peers.centre)[FIRST_COLUMN:]
    spreads = medians(peers.spreads(batches))[FIRST_COLUMN:]
    sizes = np.nan_to_num(medians(batches.size))[FIRST_COLUMN:]
    squares = np.maximum(np.diag(cross), 1e-300)
    chosen: list[int] = []
    slopes: Floats = np.empty(0)
    left = shifts
    while len(chosen) < _MOST_MOVED:
        clear = np.abs(left) > FAR / 2 * spreads
        for column in np.flatnonzero(clear) if chosen else ():  # which the chosen must not explain
            with_chosen = cross[chosen, column]
            explained = with_chosen @ ridge_solve(cross[np.ix_(chosen, chosen)], with_chosen, 1e-6)
            clear[column] = explained < _ALIASED * squares[column]
        if not clear.any():
            break
        chosen.append(int(np.argmax(np.abs(left) * sizes * clear)))
        slopes = ridge_solve(cross[np.ix_(chosen, chosen)], (shifts * squares)[chosen], 1e-6)
        left = shifts - cross[:, chosen] @ slopes / squares
    return dict(zip(chosen, slopes.tolist(), strict=True))

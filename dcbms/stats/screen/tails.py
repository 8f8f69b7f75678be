"""Where a distribution's own tail ends and damage begins.

A heavy tail thins out steadily. Damage shows as a second mode behind a valley, or as values past an
empty stretch. Both are read from a histogram of sizes in half octaves.
"""

import numpy as np

from dcbms.arrays import Floats, Ints

BINS = 160
EDGES = 2 ** ((np.arange(BINS + 1) - 20) / 2)
"""Bin i holds sizes from EDGES[i] to EDGES[i + 1]. The first and last also hold all beyond them."""

_EMPTY_STRETCH = 3


def histogram(sizes: Floats) -> Ints:
    """Counts by half octave. The exponent bits of a square are its root's half octave."""
    with np.errstate(over="ignore"):
        exponent = (sizes * sizes).view(np.int64) >> 52
    counts = np.bincount(exponent & 0x7FF, minlength=2048)
    first = 1023 - 20
    inside = counts[first : first + BINS].copy()
    inside[0] += counts[:first].sum()
    inside[-1] += counts[first + BINS :].sum()
    return inside


def damage_begins(counts: Ints, least: float) -> int | None:
    """The first edge, at `least` or above, past which the histogram shows damage."""
    floor = first = max(int(np.searchsorted(EDGES, least)) - 1, 0)
    for index in range(first, int(np.flatnonzero(counts).max(initial=0)) + 1):
        if not counts[index : index + _EMPTY_STRETCH].any():
            return index + 1
        if counts[index] > 1.5 * counts[floor] + 4 * np.sqrt(counts[floor] + 1):
            return floor + 1
        if counts[index] < counts[floor]:
            floor = index
    return None


def cutoff(counts: Ints, least: float, unseen: float) -> float:
    """The size past which values are damage, in a table `unseen` times as large as these counts.

    Without a valley to go by, it lies where the tail, extended as a power law, would end in ten
    such tables.
    """
    edge = damage_begins(counts, least)
    body = counts[:edge]
    if edge is not None and body[-1]:
        return float(EDGES[edge])
    beyond = np.cumsum(body[::-1])[::-1]
    top = int(np.count_nonzero(beyond))
    rank = min(100, max(beyond[0] // 4, 2))
    bins_per_decade = (top - np.count_nonzero(beyond >= rank)) / np.log10(rank)
    reach = top + max(_EMPTY_STRETCH, int(np.ceil(bins_per_decade * np.log10(10 * unseen))))
    if edge is not None:
        reach = max(min(reach, edge + int(np.flatnonzero(counts[edge:])[0]) - 1), edge)
    return float(EDGES[min(max(reach, int(np.searchsorted(EDGES, least))), BINS - 1)])

"""Where a distribution's own tail ends, and suspect values begin.

A heavy tail thins out steadily. Damage shows as a second mode behind a valley, or as values past a
gap. Valleys are read from a histogram of sizes in half octaves, which a scan can count for every
row. Where all the sizes are at hand, the gaps between them are measured exactly.
"""

from collections.abc import Iterator

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.screen.harm import CLEAR

BINS = 160
EDGES = 2 ** ((np.arange(BINS + 1) - 20) / 2)
"""Bin i holds sizes from EDGES[i] to EDGES[i + 1]. The first and last also hold all beyond them."""

_RISE = 2.5  # from a valley to a mode. A cap on a tail as heavy as 1 / x piles up 2.4 times a bin.
_GAP_BINS = 3  # a gap before a single value spans so many bins, and no gap spans under two
_GAP_SPACINGS = 4.0  # a steady tail has a gap this many times its usual one with chance exp(-4)
_TAIL_ROWS = 100  # the most rows that a tail's rate of decay is read from


def histogram(sizes: Floats) -> Ints:
    """Count by half octave. The exponent bits of a square are its root's half octave."""
    with np.errstate(over="ignore"):
        bits = (sizes * sizes).view(np.int64)
    bits >>= 52
    bits &= 0x7FF
    counts = np.bincount(bits, minlength=2048)
    first = 1023 - 20
    inside = counts[first : first + BINS].copy()
    inside[0] += counts[:first].sum()
    inside[-1] += counts[first + BINS :].sum()
    return inside


def first_edge(sizes: Floats, least: float) -> float:
    """Return the size, `least` or more, of the first valley or gap among sizes; else infinity."""
    if not (sizes >= least).any():
        return np.inf
    gap = _gap(sizes, least)
    valley = _valley(histogram(sizes[sizes < gap]), least)
    return gap if valley is None else float(EDGES[valley])


def suspects(sizes: Floats, counted: Bools, least: float) -> Iterator[tuple[float, Bools]]:
    """Yield each valley or gap of the `counted` sizes, with the rows from there to the next."""
    edge = first_edge(sizes[counted], least)
    while edge < np.inf:
        beyond = sizes[counted & (sizes >= edge)]
        gap = _gap(sizes[counted], 1.001 * beyond.min())
        mode = np.median(beyond[beyond < gap])
        following = min(gap, first_edge(sizes[counted], 1.001 * float(mode)))
        yield edge, (sizes >= edge) & (sizes < following)
        edge = following


def reach(counts: Ints, sampling_weight: float) -> float:
    """Return where a histogram's tail, extended as a power law, would end in ten such tables."""
    beyond = np.cumsum(counts[::-1])[::-1]
    top = int(np.count_nonzero(beyond))
    rank = min(_TAIL_ROWS, max(beyond[0] // 4, 2))
    bins_per_decade = (top - np.count_nonzero(beyond >= rank)) / np.log10(rank)
    extension = int(np.ceil(bins_per_decade * np.log10(10 * sampling_weight)))
    return float(EDGES[min(top + max(_GAP_BINS, extension), BINS - 1)])


def damage_begins(counts: Ints, least: float) -> int | None:
    """Return the place in EDGES, at `least` or above, of a histogram's first valley or gap."""
    gap = None
    for index in range(_first_bin(least), int(np.flatnonzero(counts).max(initial=0))):
        if not counts[index : index + _GAP_BINS].any():
            gap = index + 1
            break
    return _valley(counts[:gap], least) or gap


def _first_bin(least: float) -> int:
    return max(int(np.searchsorted(EDGES, least)) - 1, 0)


def _valley(counts: Ints, least: float) -> int | None:
    """Return the upper edge of the lowest bin before the counts clearly rise again."""
    floor = _first_bin(least)
    for index in range(floor, int(np.flatnonzero(counts).max(initial=0)) + 1):
        if counts[index] > _RISE * counts[floor] + CLEAR * np.sqrt(counts[floor] + 1):
            return floor + 1
        if counts[index] < counts[floor]:
            floor = index
    return None


def _gap(sizes: Floats, least: float) -> float:
    """Return a size within the first gap that the tail below it would not leave by chance.

    In a power-law tail, k times the log ratio of the k-th largest value to the next is exponential,
    with a mean that Hill's estimator gives. So a heavy tail needs a wide gap, and many values past
    it need a narrower one than a single value does. Only those before the next gap count, or far
    damage would cost the end of a real tail.
    """
    far = np.sort(sizes[~(sizes <= least / 2)])
    if len(far) and far[0] < least and (far[1:] / 1.99 < far[:-1]).all():
        return np.inf  # no gap spans an octave, which most sizes need not be sorted to tell
    octaves = np.log2(np.sort(np.nan_to_num(sizes, nan=np.inf).clip(1, EDGES[-1])))
    gaps = np.diff(octaves)
    wide = np.flatnonzero((gaps > 1) & (octaves[1:] > np.log2(least)))
    for last, count in zip(wide, np.diff(wide, append=len(gaps)), strict=True):
        tail = octaves[max(last - _TAIL_ROWS, 3 * last // 4) : last + 1]
        spacing = float(np.mean(tail - tail[0]))
        if count * gaps[last] > max(_GAP_SPACINGS * spacing, _GAP_BINS / 2):
            return max(float(2 ** (octaves[last + 1] - 0.5)), least)
    return np.inf

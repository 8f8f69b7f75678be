"""Where a distribution's own tail ends and damage begins.

A heavy tail thins out steadily. Damage shows as a second mode behind a valley, or as values past an
empty stretch. Both are read from a histogram of sizes in half octaves, which a scan can count for
every row. Where all the sizes are at hand, the gaps between them are measured exactly.
"""

import numpy as np

from dcbms.arrays import Floats, Ints

BINS = 160
EDGES = 2 ** ((np.arange(BINS + 1) - 20) / 2)
"""Bin i holds sizes from EDGES[i] to EDGES[i + 1]. The first and last also hold all beyond them."""

_EMPTY_STRETCH = 3  # bins
_RISE, _RISE_ERRORS = (
    1.5,
    4.0,
)  # a second mode is this many times a valley, and standard errors more
_GAP, _LONE_GAP = 2.0, 3.0  # the least ratio of the sizes across a gap; and before a single one
_GAP_SPACINGS = 4.0  # a steady tail has a gap this many times its usual one with chance exp(-4)
_TAIL_ROWS = 100  # the most rows that a tail's rate of decay is read from
_SPARE_TABLES = 10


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
    stretch = _empty_stretch(counts, least)
    return _valley(counts[:stretch], least) or stretch


def cutoff(counts: Ints, least: float, unseen: float) -> float:
    """The size past which values are damage, in a table `unseen` times as large as these counts."""
    edge = damage_begins(counts, least)
    if edge is not None and counts[edge - 1]:
        return float(EDGES[edge])
    reach = _tail_end(counts[:edge], unseen)
    if edge is not None and counts[edge:].any():
        reach = max(min(reach, edge + int(np.flatnonzero(counts[edge:])[0]) - 1), edge)
    return float(EDGES[min(max(reach, int(np.searchsorted(EDGES, least))), BINS - 1)])


def cutoff_of(sizes: Floats, least: float, unseen: float) -> float:
    """As `cutoff`, from the sizes (rows,) themselves: all of the table's if `unseen` is 1."""
    if unseen > 1:
        return cutoff(histogram(sizes), least, unseen)
    edge = damage_edge(sizes, least)
    reach = _tail_end(histogram(sizes[sizes < edge]), unseen)
    return max(min(edge, float(EDGES[min(reach, BINS - 1)])), least)


def damage_edge(sizes: Floats, least: float) -> float:
    """The size, `least` or more, of the first valley or gap among sizes (rows,); else infinity."""
    gap = _gap(sizes, least)
    valley = _valley(histogram(sizes[sizes < gap]), least)
    return gap if valley is None else float(EDGES[valley])


def _first_bin(least: float) -> int:
    return max(int(np.searchsorted(EDGES, least)) - 1, 0)


def _valley(counts: Ints, least: float) -> int | None:
    """The upper edge of the lowest bin before the counts clearly rise again."""
    floor = _first_bin(least)
    for index in range(floor, int(np.flatnonzero(counts).max(initial=0)) + 1):
        if counts[index] > _RISE * counts[floor] + _RISE_ERRORS * np.sqrt(counts[floor] + 1):
            return floor + 1
        if counts[index] < counts[floor]:
            floor = index
    return None


def _empty_stretch(counts: Ints, least: float) -> int | None:
    """The upper edge of the first bin of an empty stretch that has values past it."""
    for index in range(_first_bin(least), int(np.flatnonzero(counts).max(initial=0))):
        if not counts[index : index + _EMPTY_STRETCH].any():
            return index + 1
    return None


def _gap(sizes: Floats, least: float) -> float:
    """A size within the first gap that the tail below it would not leave by chance.

    In a power-law tail, k times the log ratio of the k-th largest value to the next is exponential,
    with a mean that Hill's estimator gives. So a heavy tail needs a wide gap, and many values past
    it need a narrower one than a single value does. Only those before the next gap count, or far
    damage would cost the end of a real tail.
    """
    logs = np.log(np.sort(np.nan_to_num(sizes, nan=np.inf).clip(1, EDGES[-1])))
    gaps = np.diff(logs)
    wide = np.flatnonzero((gaps > np.log(_GAP)) & (logs[1:] > np.log(least)))
    for last, count in zip(wide, np.diff(wide, append=len(gaps)), strict=True):
        tail = logs[max(last - _TAIL_ROWS, 3 * last // 4) : last + 1]
        spacing = float(np.mean(tail - tail[0]))
        if count * gaps[last] > max(_GAP_SPACINGS * spacing, np.log(_LONE_GAP)):
            return max(float(np.exp(logs[last + 1]) / np.sqrt(_GAP)), least)
    return np.inf


def _tail_end(body: Ints, unseen: float) -> int:
    """The edge where the tail, extended as a power law, would end in several such tables."""
    beyond = np.cumsum(body[::-1])[::-1]
    top = int(np.count_nonzero(beyond))
    rank = min(_TAIL_ROWS, max(beyond[0] // 4, 2))
    bins_per_decade = (top - np.count_nonzero(beyond >= rank)) / np.log10(rank)
    extension = int(np.ceil(bins_per_decade * np.log10(_SPARE_TABLES * unseen)))
    return top + max(_EMPTY_STRETCH, extension)

"""Errors that the user can mend, and helpers for wording them."""

import difflib
from collections import Counter
from collections.abc import Iterable


class DcbmsError(Exception):
    """Base of every error that the user can mend."""


class QualityGateError(DcbmsError):
    """The fit ran, but fell short of a quality gate that the user set."""


class Serious(str):
    """A warning that puts the answer in doubt. It is shown first, and says what to do."""

    __slots__ = ()


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests the known name most like `name`; empty if none is close."""
    folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def listed(names: Iterable[str], most: int = 8) -> str:
    """Quoted names for a message, cut short after `most`."""
    every = list(names)
    shown = ", ".join(repr(name) for name in every[:most])
    return shown + (f" and {len(every) - most:,} more" if len(every) > most else "")


def by_column(counts: Counter[str], most: int = 6) -> str:
    """The largest counts, each after its column's quoted name."""
    shown = ", ".join(f"{name!r} {count:,}" for name, count in counts.most_common(most))
    return shown + (f" and {len(counts) - most:,} more" if len(counts) > most else "")


def counted(number: float, noun: str) -> str:
    """A number and its noun, in the plural where that is due."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def percent(share: float) -> str:
    return "under 0.01%" if 0 < share < 1e-4 else f"{share:.2%}"

"""The wording of messages: names, lists and counts, and users' text made safe to show."""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Iterable

_REORDERING = {
    *map(chr, range(0x202A, 0x202F)),
    *map(chr, range(0x2066, 0x206A)),
    "\ufffe",
    "\uffff",
}


def printable(text: object, most: int | None = None) -> str:
    """With control characters written as escapes, and the middle cut out past `most` characters."""
    shown = "".join(
        (
            char.encode("unicode_escape").decode()
            if unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") or char in _REORDERING
            else char
        )
        for char in str(text)
    )
    if most and len(shown) > most:
        return shown[: most // 2] + "\u2026" + shown[len(shown) - (most - 1) // 2 :]
    return shown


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

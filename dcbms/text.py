"""The wording of messages: names, lists and counts, and users' text made safe to show."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

_LONGEST_WORD = 500
_LONGEST_MESSAGE = 4000
_LONG_WORD = re.compile(rf"(?<!\S)\S{{{_LONGEST_WORD},}}")
_COMPARED_CHARACTERS = 200  # of a name: the time of a comparison grows as their square

# Control characters, lone surrogates, and the separators of lines and paragraphs.
_UNPRINTABLE_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")
_UNPRINTABLE_CHARACTERS = {
    *map(chr, range(0x202A, 0x202F)),  # these two ranges reorder the text around them
    *map(chr, range(0x2066, 0x206A)),
    "\ufffe",  # and these two are not characters at all
    "\uffff",
}


def shortened(text: str) -> str:
    """Cut the middle out of each very long word, and then out of the text if it is still too long.

    Every error, notice and line of the log passes through here, so no message need guard against
    a huge name, level, path or condition.
    """
    text = _LONG_WORD.sub(lambda word: _cut_middle(word[0], _LONGEST_WORD), text)
    return _cut_middle(text, _LONGEST_MESSAGE)


def printable(text: object, most: int | None = None) -> str:
    """Shorten text, write its control characters as escapes, and keep it to `most` characters."""
    shown = "".join(map(_escape_if_unprintable, shortened(str(text))))
    return _cut_middle(shown, most) if most else shown


def _cut_middle(text: str, most: int) -> str:
    if len(text) <= most:
        return text
    head_length, tail_length = most // 2, (most - 1) // 2
    return text[:head_length] + "\u2026" + text[len(text) - tail_length :]


def _escape_if_unprintable(char: str) -> str:
    if unicodedata.category(char) in _UNPRINTABLE_CATEGORIES or char in _UNPRINTABLE_CHARACTERS:
        return char.encode("unicode_escape").decode()
    return char


def is_utf8(text: str) -> bool:
    """Tell whether text lacks the surrogates in which Python keeps the stray bytes of a name."""
    return text.isascii() or not re.search("[\ud800-\udfff]", text)


def nearest(name: str, known: Iterable[str]) -> str:
    """Suggest the known name most like `name`, in a sentence that is empty if none is close."""
    folded = {candidate[:_COMPARED_CHARACTERS].casefold(): candidate for candidate in known}
    wanted = name[:_COMPARED_CHARACTERS].casefold()
    close = difflib.get_close_matches(wanted, folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def listed(names: Iterable[str], most: int = 8) -> str:
    """List the first `most` names in quotes, and count the rest: 'a', 'b' and 3 more."""
    names = list(names)
    shown = ", ".join(repr(name) for name in names[:most])
    if len(names) > most:
        shown += f" and {len(names) - most:,} more"
    return shown


def by_column(counts: Counter[str], most: int = 6) -> str:
    """List the `most` largest counts, each after its column's name: 'a' 1,200, 'b' 7 and 3 more."""
    shown = ", ".join(f"{name!r} {count:,}" for name, count in counts.most_common(most))
    if len(counts) > most:
        shown += f" and {len(counts) - most:,} more"
    return shown


def counted(number: float, noun: str) -> str:
    """Write a number and its noun, in the plural where that is due: 1 row, 1,200 rows."""
    ending = "" if number == 1 else "s"
    return f"{number:,.0f} {noun}{ending}"


def percent(share: float) -> str:
    """Write a share as a percentage, which never reads as zero unless it is."""
    return "under 0.01%" if 0 < share < 1e-4 else f"{share:.2%}"

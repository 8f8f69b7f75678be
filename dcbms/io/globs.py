"""Globs, with the meaning that Hadoop's `globStatus` gives them.

`*`, `?` and `[a-c]` match within one name. `{a,b}` gives alternatives, which may nest and hold
slashes. A backslash takes the next character as it is written.
"""

import fnmatch
import glob
import math
import re
from functools import cache

from dcbms.io.storage import Entry, Storage, child, parent_and_name
from dcbms.limits import LIMITS, require_within

_SPECIAL = re.compile(r"[*?\[{\\]")
_TOKEN = re.compile(r"\\.|\[[^\]/]+\]|.", re.DOTALL)  # an escape, a set, or one character
_ADVICE = "Use `*`, or name a folder and set `where`."


def is_glob(location: str) -> bool:
    """Tell whether a location has a character that is special in a glob."""
    return _SPECIAL.search(location) is not None


def fixed_part(location: str) -> str:
    """Return the folder above the first wildcard, or the whole location if it has none."""
    found = _SPECIAL.search(location)
    if not found:
        return location
    return location[: location.rfind("/", 0, found.start())] or "/"


def expand(storage: Storage, location: str) -> list[Entry]:
    """Find the entries that a glob matches. As much of its start as exists is taken as written."""
    start = location
    while not (top := storage.entry(start)):
        if not is_glob(start):
            return []
        start = parent_and_name(start)[0]
    children = cache(storage.children)
    found: dict[str, Entry] = {}
    for pattern in _expand_braces(_TOKEN.findall(location[len(start) :])):
        entries = [top]
        for part in filter(None, pattern.split("/")):
            folders = [entry.location for entry in entries if entry.folder]
            if len(folders) == 1 and not is_glob(part):
                named = storage.entry(child(folders[0], part))
                entries = [named] if named else []
            else:
                matcher = _compile_name(part)
                entries = [entry for entry in children(*folders) if matcher.match(entry.name)]
        found |= {entry.location: entry for entry in entries}
    return list(found.values())


def _expand_braces(tokens: list[str]) -> list[str]:
    """Return a pattern without braces for each choice among the alternatives.

    A brace that is never closed is taken as written, with all that follows it.
    """
    end = _first_unclosed_brace(tokens)
    # For each open brace: the patterns before it, and those of its finished alternatives.
    opened: list[tuple[list[str], list[str]]] = []
    patterns, text = [""], ""  # `text` is still to be added to each of the patterns
    for token in tokens[:end]:
        if token != "{" and not (opened and token in ",}"):
            text += token
            continue
        if text:
            patterns, text = [pattern + text for pattern in patterns], ""
        if token == "{":
            opened.append((patterns, []))
            patterns = [""]
            continue
        before, choices = opened[-1]
        choices += patterns
        count = math.prod(len(each) for each, _ in opened) * len(choices)
        require_within(count, LIMITS.glob_patterns, "A path", "choices among its braces", _ADVICE)
        patterns = [""]
        if token == "}":
            opened.pop()
            patterns = [start + choice for start in before for choice in choices]
    text += "".join(tokens[end:])
    return [pattern + text for pattern in patterns]


def _first_unclosed_brace(tokens: list[str]) -> int:
    """Return the place of the first brace that is never closed, or else the number of tokens."""
    opened = []
    for place, token in enumerate(tokens):
        if token == "{":
            opened.append(place)
        elif token == "}" and opened:
            opened.pop()
    return opened[0] if opened else len(tokens)


def _compile_name(part: str) -> re.Pattern[str]:
    """Compile the glob of one name. `fnmatch` lacks two of Hadoop's forms: escapes, and `[^a]`."""
    tokens = []
    for token in _TOKEN.findall(part):
        if token[0] == "\\":
            tokens.append(glob.escape(token[-1]))
        else:
            tokens.append(re.sub(r"^\[\^", "[!", token))
    return re.compile(fnmatch.translate("".join(tokens)))

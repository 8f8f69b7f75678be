"""Globs, with the meaning that Hadoop's `globStatus` gives them.

`*`, `?` and `[a-c]` match within one name. `{a,b}` gives alternatives, which may nest and hold
slashes. A backslash takes the next character as it is written.
"""

import fnmatch
import glob
import re
from functools import cache
from itertools import pairwise

from dcbms.io.storage import Entry, Storage, child, parent_and_name

_SPECIAL = re.compile(r"[*?\[{\\]")
_TOKEN = re.compile(r"\\.|\[[^\]/]+\]|.", re.DOTALL)  # an escape, a set, or one character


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
    """Return a pattern without braces for each choice among the alternatives."""
    marks = _first_braces(tokens)
    if not marks:
        return ["".join(tokens)]
    before, after = tokens[: marks[0]], tokens[marks[-1] + 1 :]
    patterns = []
    for start, stop in pairwise(marks):
        patterns += _expand_braces(before + tokens[start + 1 : stop] + after)
    return patterns


def _first_braces(tokens: list[str]) -> list[int]:
    """Return the places of the first outer pair of braces, with those of its commas between."""
    opened: list[list[int]] = []  # for each open brace, its place and those of its commas
    for place, token in enumerate(tokens):
        if token == "{":
            opened.append([place])
        elif token == "," and opened:
            opened[-1].append(place)
        elif token == "}" and opened:
            marks = opened.pop()
            if not opened:
                return [*marks, place]
    return []


def _compile_name(part: str) -> re.Pattern[str]:
    """Compile the glob of one name. `fnmatch` lacks two of Hadoop's forms: escapes, and `[^a]`."""
    tokens = []
    for token in _TOKEN.findall(part):
        if token[0] == "\\":
            tokens.append(glob.escape(token[-1]))
        else:
            tokens.append(re.sub(r"^\[\^", "[!", token))
    return re.compile(fnmatch.translate("".join(tokens)))

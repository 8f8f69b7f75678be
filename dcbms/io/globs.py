"""Globs, with the meaning that Hadoop's `globStatus` gives them."""

import fnmatch
import glob
import re
from functools import cache

from dcbms.io.storage import Entry, Storage, child, parent_and_name

_SPECIAL = re.compile(r"[*?\[{\\]")
_TOKEN = re.compile(r"\\.|\[[^\]/]+\]|.", re.DOTALL)  # an escape, a set, or one character


def is_glob(location: str) -> bool:
    return _SPECIAL.search(location) is not None


def fixed_part(location: str) -> str:
    """The folder above the first wildcard."""
    found = _SPECIAL.search(location)
    return location[: location.rfind("/", 0, found.start())] or "/" if found else location


def expand(storage: Storage, location: str) -> list[Entry]:
    """The entries that a glob matches. As much of its start as exists is taken as it is written."""
    start = location
    while not (top := storage.entry(start)):
        if not is_glob(start):
            return []
        start = parent_and_name(start)[0]
    children = cache(storage.children)
    found: dict[str, Entry] = {}
    for pattern in _without_braces(_TOKEN.findall(location[len(start) :])):
        entries = [top]
        for part in filter(None, pattern.split("/")):
            folders = [entry.location for entry in entries if entry.folder]
            if len(folders) == 1 and not is_glob(part):
                entries = list(filter(None, [storage.entry(child(folders[0], part))]))
            else:
                matcher = _matcher(part)
                entries = [entry for entry in children(*folders) if matcher.match(entry.name)]
        found |= {entry.location: entry for entry in entries}
    return list(found.values())


def _without_braces(tokens: list[str]) -> list[str]:
    """A pattern for each choice among the alternatives, which may nest and hold slashes."""
    opened: list[list[int]] = []  # for each open brace, its place and those of its commas
    for place, token in enumerate(tokens):
        if token == "{":
            opened.append([place])
        elif token == "," and opened:
            opened[-1].append(place)
        elif token == "}" and opened:
            marks = opened.pop()
            if not opened:
                before, after = tokens[: marks[0]], tokens[place + 1 :]
                return [
                    pattern
                    for start, stop in zip(marks, [*marks[1:], place], strict=True)
                    for pattern in _without_braces(before + tokens[start + 1 : stop] + after)
                ]
    return ["".join(tokens)]


def _matcher(part: str) -> re.Pattern[str]:
    """For one name. Hadoop has two spellings that `fnmatch` lacks: escapes, and `[^a]`."""
    tokens = (
        glob.escape(token[-1]) if token[0] == "\\" else re.sub(r"^\[\^", "[!", token)
        for token in _TOKEN.findall(part)
    )
    return re.compile(fnmatch.translate("".join(tokens)))

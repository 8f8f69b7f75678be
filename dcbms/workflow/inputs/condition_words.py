"""Which columns a SQL condition may use.

The condition is not parsed, since this must hold for those that only Spark understands too.
"""

import re

_TOKEN = re.compile(
    r"""
    \br'[^']*+' | '(?:[^'\\]++|\\.)*+' | --[^\r\n]*+ | /\*.*?(?:\*/|\Z) | \d++\b
    | `(?P<quoted>(?:[^`]++|``)++)`
    | "(?P<text>(?:[^"\\]++|\\.)*+)"  # which some sessions take for a name
    | (?P<word>\w++)
    """,
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)


def names_in(condition: str | None) -> frozenset[str]:
    """Return every word of a condition that may be the name of a column."""
    found = _TOKEN.findall(condition or "")
    names = (quoted.replace("``", "`") or text or word for quoted, text, word in found)
    return frozenset(filter(None, names))


def lower_names_in(condition: str | None) -> set[str]:
    """Return those words in lower case, as Spark compares them."""
    return set(map(str.lower, names_in(condition)))


def has_star(condition: str | None) -> bool:
    """Tell whether a SQL condition uses all columns at once, as `hash(*)` does."""
    if not condition or "*" not in condition:
        return False
    from dcbms.workflow.inputs.condition_text import find_stars

    return bool(find_stars(condition))

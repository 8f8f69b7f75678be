"""Refusing a setting that is too large or too deep, before any parser or Spark sees it.

Each check takes time in proportion to the value's size, and none calls itself without a bound.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from dcbms.errors import SettingsError
from dcbms.limits import LIMITS, require_within
from dcbms.text import is_utf8

_RUN = re.compile(r"\s{2,}|\d{2,}")
_SQL_TOKEN = re.compile(
    r"""
    (?P<skipped> \br'[^']*+'? | \br"[^"]*+"? | '(?:[^'\\]++|\\.)*+'? | "(?:[^"\\]++|\\.)*+"?
        | `[^`]*+`? | --[^\r\n]*+ | /\*.*?(?:\*/|\Z) )
    | (?P<opening> [(\[] | \bCASE\b )
    | (?P<closing> [)\]] | \bEND\b )
    | (?P<conjunction> \bAND\b )
    | (?P<joint> \b(?:OR|UNION|INTERSECT|EXCEPT|JOIN)\b )
    | (?P<separator> ,(?:\s*+\w*+\s*+,)*+  # a run of plain items, in one step
        | \b(?:SELECT|WHERE|WHEN|THEN|ELSE)\b )
    | (?P<operator> \|\| | :: | [<>=!]= | [-+*/%~!^&|<>=] | \.(?!\d) | \b(?:NOT|DIV|IS)\b )
    """,
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)


def require_small_value(setting: str, value: object) -> None:
    """Refuse a value with too many items, characters or levels, or with a huge whole number.

    Text that is not UTF-8 is refused on the way, since neither Arrow nor Spark can be given it.
    """
    subject, characters = f"`{setting}`", 0
    for count, item in enumerate(items_within(value, subject), 1):
        require_within(count, LIMITS.list_items, subject, "items")
        if isinstance(item, str):
            characters += len(item)
            require_within(characters, LIMITS.text_characters, subject, "characters")
            if not is_utf8(item):
                raise SettingsError(f"{subject} cannot be {item!r}, which is not UTF-8 text.")
        elif isinstance(item, int):
            require_within(item.bit_length(), LIMITS.number_bits, subject, "binary digits")


def items_within(value: object, subject: str, depth: int = 0) -> Iterator[object]:
    """Yield the plain values in nested lists and dicts, keys too. An error names `subject`."""
    if isinstance(value, Mapping):
        value = [part for pair in value.items() for part in pair]
    if isinstance(value, list | tuple | set | frozenset):
        require_within(depth + 1, LIMITS.nesting, subject, "levels of nesting")
        for item in value:
            yield from items_within(item, subject, depth + 1)
    else:
        yield value


def require_short_runs(setting: str, value: object) -> None:
    """Refuse the name of a term with more spaces or digits in a row than any real one has."""
    subject = f"A name in `{setting}`"
    for name in items_within(value, subject):
        longest = max(map(len, _RUN.findall(str(name))), default=0)
        require_within(longest, LIMITS.name_run, subject, "spaces or digits in a row")


@dataclass
class _Bracket:
    """An open parenthesis, square bracket or CASE, and what has been counted in it so far."""

    is_case: bool = False
    operators: int = 0  # of the latest expression, with those of the expressions around it
    outer_operators: int = 0
    conjunctions: int = 0  # in the latest chain


def require_shallow_sql(setting: str, text: str, *, for_spark: bool) -> None:
    """Refuse SQL whose tree would be too deep for a parser, which calls itself at each level.

    Brackets and operators each add a level. The items of a list add none, however many they are.
    A chain of ANDs does so only `for_spark`.
    """
    subject, brackets, joints = f"`{setting}`", [_Bracket()], 0
    advice = "Use IN for a list of values, or join a table of them."
    for token in _SQL_TOKEN.finditer(text):
        kind, inner = token.lastgroup, brackets[-1]
        if kind in ("opening", "operator"):
            inner.operators += 1
            units = "operators in one expression"
            require_within(inner.operators, LIMITS.sql_operators, subject, units)
        if kind == "opening":
            require_within(len(brackets), LIMITS.sql_brackets, subject, "levels of brackets")
            is_case = token[0].isalpha()
            brackets.append(_Bracket(is_case, inner.operators, outer_operators=inner.operators))
        elif kind == "closing":
            # Without a CASE before it, END is a column's name.
            if len(brackets) > 1 and (inner.is_case or not token[0].isalpha()):
                brackets.pop()
        elif kind in ("conjunction", "joint", "separator"):
            inner.operators = inner.outer_operators
            is_chained = for_spark and kind == "conjunction"
            inner.conjunctions = inner.conjunctions + 1 if is_chained else 0
            units = "ANDs in one chain for Spark"
            require_within(inner.conjunctions, LIMITS.sql_conjunctions, subject, units, advice)
            if kind != "separator":
                joints += 1
                units = "uses of AND, OR, UNION and JOIN"
                require_within(joints, LIMITS.sql_joints, subject, units, advice)

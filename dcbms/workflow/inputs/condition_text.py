"""The text of `where`: its parts, by which files are pruned, and its stars.

The results go to Spark, so they are cut from the user's text, and never written anew from sqlglot's
tree.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import sqlglot
from sqlglot import Token, TokenType, exp

from dcbms.errors import DcbmsError

_DEPTH_CHANGE = {
    TokenType.L_PAREN: 1,
    TokenType.L_BRACKET: 1,
    TokenType.R_PAREN: -1,
    TokenType.R_BRACKET: -1,
}
_QUERY_STARTS = TokenType.SELECT, TokenType.WITH, TokenType.FROM


@lru_cache(maxsize=64)
def parse_tree(text: str) -> exp.Expr | None:
    """Return the tree of a condition, or None if it has none. It is shared, so never change it."""
    try:
        return sqlglot.parse_one(text, dialect="spark", into=exp.Condition)
    except (sqlglot.errors.SqlglotError, RecursionError):
        return None


def split_conjuncts(where: str) -> list[str]:
    """Return the parts that AND joins. A condition that cannot be split for certain stays whole.

    A stored fit lists the files that these parts have kept. A finer split would keep fewer, and an
    update of that fit would take the others for deleted.
    """
    tree = parse_tree(where)
    if not isinstance(tree, exp.And):
        return [where.strip()]
    trees = list(tree.flatten(unnest=False))
    parts: list[str] = []
    start = depth = 0
    for token in sqlglot.tokenize(where, dialect="spark"):
        kind = token.token_type
        depth += _DEPTH_CHANGE.get(kind, 0)
        if token.comments or _may_start_raw_string(token) or (kind == TokenType.CASE and not depth):
            return [where.strip()]
        if kind == TokenType.AND and not depth:
            part = where[start : token.start].strip()
            if parse_tree(part) == trees[len(parts)]:  # which the AND of a BETWEEN does not give
                parts.append(part)
                start = token.end + 1
    return [*parts, where[start:].strip()]


def _may_start_raw_string(token: Token) -> bool:
    is_mark = token.token_type == TokenType.VAR and token.text.lower() == "r"
    return is_mark or token.token_type == TokenType.RAW_STRING


def overlap_condition(condition: str) -> tuple[str, str] | None:
    """Restate a test of a column against quoted constants as a test of that column's bounds.

    Return the column's name, and a condition on `low` and `high` that fails only if no value
    between them passes: `at < '2026-01-31'` gives `low < '2026-01-31'`. Return None for any
    condition but one such comparison or BETWEEN.
    """
    tree = parse_tree(condition)
    if not isinstance(tree, exp.LT | exp.LTE | exp.GT | exp.GTE | exp.EQ | exp.Between):
        return None
    if not isinstance(tree.this, exp.Column) or tree.this.table:
        return None
    _, operator, *rest = sqlglot.tokenize(condition, dialect="spark")
    if isinstance(tree, exp.Between):
        kinds = [token.token_type for token in rest]
        middle = kinds.index(TokenType.AND) if TokenType.AND in kinds else 0
        least = _quoted_constant(condition, rest[:middle])
        most = _quoted_constant(condition, rest[middle + 1 :])
    else:
        least = most = _quoted_constant(condition, rest)
    if least is None or most is None:
        return None
    if isinstance(tree, exp.LT | exp.LTE):
        return tree.this.name, f"low {operator.text} {most}"
    if isinstance(tree, exp.GT | exp.GTE):
        return tree.this.name, f"high {operator.text} {least}"
    return tree.this.name, f"high >= {least} AND low <= {most}"


def _quoted_constant(text: str, tokens: list[Token]) -> str | None:
    """Return the text of these tokens if they are `'...'` or `TYPE '...'`, without escapes."""
    if len(tokens) not in (1, 2) or tokens[-1].token_type != TokenType.STRING:
        return None
    constant = text[tokens[0].start : tokens[-1].end + 1]
    stated_type, *quoted = constant.split("'")
    is_plain = len(quoted) == 2 and "\\" not in constant
    is_typed = stated_type.strip().isidentifier()
    return constant if is_plain and (is_typed or not stated_type) else None


def find_stars(where: str) -> list[int]:
    """Return the place of each `*` that stands for all of the table's columns, as in `hash(*)`."""
    if "*" not in where:
        return []
    try:
        tokens = sqlglot.tokenize(where, dialect="spark")
    except sqlglot.errors.SqlglotError:
        raise DcbmsError("`where` has a quote or a comment that does not end.") from None
    stars = []
    in_query = [False]  # outside any parentheses, and then within each open one
    for before, token in pairwise(tokens):
        if before.token_type == TokenType.L_PAREN:
            in_query.append(in_query[-1] or token.token_type in _QUERY_STARTS)
        elif before.token_type == TokenType.R_PAREN and len(in_query) > 1:
            in_query.pop()
        is_argument = before.token_type in (TokenType.L_PAREN, TokenType.COMMA)
        if token.token_type == TokenType.STAR and is_argument and not in_query[-1]:
            stars.append(token.start)
    return stars


def spell_out_stars(where: str, columns: Sequence[str]) -> str:
    """Write the columns in place of each star, for a frame that has others beside them."""
    names = ", ".join("`" + name.replace("`", "``") + "`" for name in columns)
    for place in reversed(find_stars(where)):
        rest = where[place + 1 :]
        if rest.lstrip().lower().startswith("except"):
            raise DcbmsError("`where` cannot have `* EXCEPT` for this table. Name the columns.")
        where = where[:place] + names + rest
    return where

"""When a table must be left to Spark's reader, and how that is said."""

import logging
from collections.abc import Iterable

from dcbms.engine.base import Table
from dcbms.io.allow_list import Doubt, NeedsSparkError, Stake
from dcbms.io.storage import redact
from dcbms.progress import log
from dcbms.settings import Settings
from dcbms.text import printable
from dcbms.workflow.inputs.condition_words import has_star, lower_names_in


def require_direct_reader(settings: Settings) -> None:
    """Raise `NeedsSparkError` if the settings ask for Spark's reader."""
    if settings.reader == "spark":
        raise NeedsSparkError("`reader` is 'spark'")


def where_needs_spark_error(why: NeedsSparkError) -> NeedsSparkError:
    """Turn the reason for which a condition has no translation into a reason of its own."""
    return NeedsSparkError(f"Arrow cannot apply `where`, because {why}")


def left_to_spark(table: Table, why: object, level: int = logging.INFO) -> Table:
    """Record on a table why Spark reads it, which is slower, and say so in the log."""
    table.reader_reason = describe_reason(why)
    log.log(level, "Spark's reader is used: %s.", table.reader_reason)
    return table


def describe_reason(why: object) -> str:
    """Make a reason, which may quote `where`, safe to show and to store."""
    return printable(redact(str(why), sql=True).rstrip("."))


def decisive_doubt(doubts: Iterable[Doubt], where: str | None) -> str | None:
    """Give the reason of a doubt for which pyarrow may not read a table even if Spark cannot."""
    tested = lower_names_in(where)
    for doubt in doubts:
        if doubt.stake is Stake.VALUES:
            return doubt.reason
        if doubt.stake is Stake.COMPARISONS and (doubt.column in tested or has_star(where)):
            return f"{doubt.reason}, and `where` uses it"
    return None

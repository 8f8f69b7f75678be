"""How a running job reports its progress.

Each stage is announced on `log` at the level INFO. Within a stage, the work reports to `listener`,
which the command line sets where it has a terminal to draw a bar on.
"""

import logging
from collections.abc import Callable
from contextvars import ContextVar

from dcbms.text import shortened


def _shorten_record(record: logging.LogRecord) -> bool:
    """Shorten a message before any handler gets it, the user's own ones too."""
    message = record.getMessage()
    short = shortened(message)
    if short != message:
        record.msg, record.args = short, ()
    return True


log = logging.getLogger("dcbms")
log.addFilter(_shorten_record)

listener: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)
"""A callback that takes the finished share of a stage, from 0 to 1."""

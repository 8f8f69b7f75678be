"""Ending a command on SIGTERM as it ends on Ctrl-C. Only the command line uses this."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType


class Terminated(BaseException):
    """A command was sent SIGTERM, and has cleaned up."""


@contextmanager
def interrupt_on_sigterm() -> Iterator[None]:
    """Turn SIGTERM into a KeyboardInterrupt within the block, and into `Terminated` after it.

    Whatever error leaves the block is then put down to the signal, since a scheduler may have
    ended Spark's processes along with this one.
    """
    earlier = signal.getsignal(signal.SIGTERM)
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or earlier in (signal.SIG_IGN, None):  # None was set outside Python
        yield
        return
    received, disabled_level = False, logging.root.manager.disable

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal received
        if received:  # a second signal must not cut the cleaning short
            return
        received = True
        logging.disable()  # Py4J would log each call that is cut short, with a traceback
        # PySpark's handler of Ctrl-C cancels the tasks, which might else go on writing.
        on_ctrl_c = signal.getsignal(signal.SIGINT)
        if callable(on_ctrl_c):
            with suppress(Exception):
                on_ctrl_c(signal.SIGINT, frame)
        raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    except BaseException:
        if received:
            raise Terminated from None
        raise
    finally:
        signal.signal(signal.SIGTERM, earlier)
        logging.disable(disabled_level)

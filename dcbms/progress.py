"""Stages of a job: logged, and shown as a bar where the command line has a terminal."""

import logging
from collections.abc import Callable
from contextvars import ContextVar

log = logging.getLogger("dcbms")

listener: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)
"""A callback that takes the finished share of a stage, from 0 to 1."""

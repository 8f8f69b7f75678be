"""Noticing that a CSV file changes while a job reads it, without reading it once more.

A CSV file has no footer that sums up its content, so its size and the time of its last change
stand for that. They are noted before its layout is detected, and compared before and after every
read. The listing's time is not used, since Hadoop may have given it, while tasks ask pyarrow.
"""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from dcbms.errors import DcbmsError
from dcbms.io.storage import (
    ArrowStorage,
    Entry,
    changed_file_error,
    file_errors,
    is_remote,
    vanished_file_error,
)

# The steps to which file systems and their clients round a time, in nanoseconds.
_TIME_STEPS = (100, 10**3, 10**6, 10**9, 2 * 10**9)


@dataclass(frozen=True)
class FileStamp:
    """A file as it was when the job was planned. Times are in nanoseconds since 1970."""

    storage: ArrowStorage
    location: str
    size: int
    changed: int
    host: str  # that looked at the file
    taken: int  # by that host's clock

    @classmethod
    def take(cls, storage: ArrowStorage, listed: Entry) -> "FileStamp":
        """Note the time of a file, which must keep the size that it was listed with."""
        taken = time.time_ns()
        _, changed = _size_and_time(storage, listed.location)
        return cls(storage, listed.location, listed.size, changed, socket.gethostname(), taken)

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Refuse the file if it has changed before the block, or by its end.

        A change also explains any fault that the block finds in the file, so it is told instead.
        """
        self._require_unchanged()
        try:
            yield
        except DcbmsError:
            self._require_unchanged()
            raise
        self._require_unchanged()

    def _require_unchanged(self) -> None:
        size, changed = _size_and_time(self.storage, self.location)
        if size != self.size or not (_same_time(changed, self.changed) or self._is_copy(changed)):
            raise changed_file_error(self.location)

    def _is_copy(self, changed: int) -> bool:
        """Tell whether this machine may have its own copy of the file, made before the job."""
        elsewhere = not is_remote(self.location) and socket.gethostname() != self.host
        return elsewhere and changed < self.taken


def _size_and_time(storage: ArrowStorage, location: str) -> tuple[int, int]:
    """Return a file's size, and the time of its last change.

    For a local file that counts the change of its status too, which `cp -p` cannot set back.
    """
    if is_remote(location):
        entry = storage.entry(location)
        if entry is None:
            raise vanished_file_error(location)
        return entry.size, entry.modified * 10**6
    with file_errors("read", location):
        try:
            status = os.stat(location)
        except FileNotFoundError:
            raise vanished_file_error(location) from None
    return status.st_size, max(status.st_mtime_ns, status.st_ctime_ns)


def _same_time(first: int, second: int) -> bool:
    """Tell whether two times are equal, or one is the other rounded up or down."""
    return first == second or any(
        abs(first - second) < step and (first % step == 0 or second % step == 0)
        for step in _TIME_STEPS
    )

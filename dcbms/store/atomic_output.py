"""Putting an output folder in place whole or not at all, and finding one after a crash.

A job writes into a hidden sibling folder. On Linux that is then exchanged with the old output in
one step. Elsewhere the old output is first renamed to another hidden sibling, where `find_output`
looks if the job died before its second rename.

An object store renames a folder by copying its files, so a job that dies can leave a torn output,
which has only some of them. Readers pass over a torn output, and the next job discards it.
"""

import ctypes
import json
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from dcbms.errors import DcbmsError
from dcbms.io.listing import fixed_part
from dcbms.io.storage import (
    ArrowStorage,
    Entry,
    Storage,
    child,
    is_remote,
    parent_and_name,
    redacted,
)
from dcbms.passes.base import Result
from dcbms.store import fit_files
from dcbms.text import listed

MARKER = "_dcbms.json"
"""In an output that is a table. Its name makes Spark and pyarrow pass over it."""

_DONE = "_SUCCESS"
_ABANDONED_AFTER = 24 * 3600 * 1000  # milliseconds since a staging folder was last written to
_PART = re.compile(r"part-.*\.parquet|_SUCCESS|_dcbms\.json|_(committed|started)_.*")


def retry_while_replaced(look: Callable[[], Result]) -> Result:
    """Another job may be replacing the output just now, so a failed look is repeated briefly."""
    deadline = time.monotonic() + 1
    for attempt in range(20):
        with suppress(DcbmsError):
            return look()
        if attempt and time.monotonic() > deadline:  # a look at a large fit reads all of it
            break
        time.sleep(0.01)
    return look()


@dataclass(frozen=True)
class Output:
    """A folder that a job is to write."""

    storage: Storage
    location: str
    kind: str  # "fit", "predictions" or "simulation"
    overwrite: bool

    def require_writable(self, sources: Sequence[str] = ()) -> None:
        """Fails at once if the output could not be written in the end, or holds any `sources`."""
        location = self.location
        for source in sources:
            for place in {resolved(source), resolved(fixed_part(source))}:
                if (place + "/").startswith(location.rstrip("/") + "/"):
                    raise DcbmsError(
                        f"The output {redacted(location)!r} holds the input. Choose another folder."
                    )
        if not parent_and_name(location)[0]:
            raise DcbmsError(
                f"The output must be a folder below the root, not {redacted(location)!r}."
            )
        retry_while_replaced(self._require_replaceable)
        if isinstance(self.storage, ArrowStorage) and not is_remote(location):
            above = parent_and_name(location)[0]
            while not os.path.exists(above):
                above = os.path.dirname(above)
            if not os.path.isdir(above) or not os.access(above, os.W_OK):
                raise DcbmsError(
                    f"Cannot write {location!r}: {above!r} is not a folder that may be written to."
                )
            if os.path.ismount(location):
                raise DcbmsError(
                    f"{location!r} is a mount point, which cannot be replaced whole. Name a folder"
                    " in it."
                )

    def _require_replaceable(self) -> None:
        entry, shown = self.storage.entry(self.location), redacted(self.location)
        if entry is not None and not entry.folder:
            raise DcbmsError(f"The output must be a folder, and {shown!r} is a file.")
        names = _names(self.storage, self.location) if entry else []
        if not names:
            return
        if self._is_torn(names):
            if not _siblings(self.storage, self.location, "old"):
                return  # there has never been a whole output
        elif not self._is_ours(names):
            raise DcbmsError(
                f"{shown!r} exists and is not a dcbms {self.kind} output, so it is never replaced."
                " Choose another folder."
            )
        if not self.overwrite:
            raise DcbmsError(f"{shown!r} exists. Set `overwrite` (--overwrite) to replace it.")
        if foreign := self._foreign(names):
            raise DcbmsError(
                f"{shown!r} also holds {listed(foreign)}, which replacing it would delete. Move"
                " that away first."
            )

    def _foreign(self, names: list[str]) -> list[str]:
        is_own = fit_files.FILES.__contains__ if self.kind == "fit" else _PART.fullmatch
        return [name for name in names if not is_own(name)]

    def _is_torn(self, names: list[str]) -> bool:
        """Whether these files are only a part of an output, which a killed job left."""
        storage, location = self.storage, self.location
        if not names or self._foreign(names):
            return False
        if _is_whole_fit(storage, location) if self.kind == "fit" else _DONE in names:
            return False
        if _siblings(storage, location, "old"):
            return True
        staged = _siblings(storage, location, "new")
        if self._is_ours(names):
            return bool(staged)
        return any(set(names) <= set(_names(storage, other.location)) for other in staged)

    def _is_ours(self, names: list[str]) -> bool:
        marker = fit_files.SUMMARY if self.kind == "fit" else MARKER
        try:
            content = (
                json.loads(self.storage.read(child(self.location, marker)))
                if marker in names
                else {}
            )
        except ValueError:
            return False
        return isinstance(content, dict) and content.get("format") == f"dcbms-{self.kind}"

    def _sibling(self, role: str) -> str:
        folder, name = parent_and_name(self.location)
        return child(folder, f".{name}.dcbms-{role}-{time.time_ns()}-{uuid.uuid4().hex[:8]}")

    @contextmanager
    def staged(self) -> Iterator[str]:
        """A folder to write into, which becomes the output if the block succeeds."""
        staging = self._sibling("new")
        try:
            yield staging
            self._commit(staging)
        except BaseException:
            with suppress(DcbmsError):  # the first error says more
                # Beside a torn output, this folder is what shows that its files are dcbms's own.
                if not self._is_torn(_names(self.storage, self.location)):
                    self.storage.delete(staging)
            raise
        self.storage.delete(staging)
        self._tidy()

    def mark(self, staging: str, details: dict[str, object]) -> None:
        """Mark a staged table as dcbms's own, and as complete."""
        if self.storage.entry(staging) is None and self.kind == "predictions":
            raise DcbmsError(
                f"Spark wrote to {redacted(self.location)!r}, but its files cannot be seen there."
                " Write to a shared file system."
            )
        content = json.dumps({"format": f"dcbms-{self.kind}", **details}, indent=1)
        self.storage.write(child(staging, MARKER), content.encode())
        self.storage.write(child(staging, _DONE), b"")

    def _commit(self, staging: str) -> None:
        """On an object store `_SUCCESS` is the first file to go, and the last to arrive."""
        storage, location = self.storage, self.location
        done_last = self.kind != "fit" and is_remote(location)
        if done_last:
            storage.delete(child(staging, _DONE))
        for _ in range(20):  # another run may be taking the same steps
            if storage.rename(staging, location):
                if done_last:
                    storage.write(child(location, _DONE), b"")
                return
            retry_while_replaced(self._require_replaceable)
            if isinstance(storage, ArrowStorage) and _exchange(staging, location):
                return
            if done_last:
                storage.delete(child(location, _DONE))
            storage.rename(location, self._sibling("old"))
        raise DcbmsError(f"Could not move the new output to {redacted(location)!r}.")

    def _tidy(self) -> None:
        """Delete replaced outputs, and what killed runs left long ago."""
        for entry in _siblings(self.storage, self.location, "old"):
            # Renamed first, so that `find_output` never meets one that is half deleted.
            if self.storage.entry(self.location):
                self.storage.rename(entry.location, self._sibling("gone"))
        stale = time.time() * 1000 - _ABANDONED_AFTER
        staged = _siblings(self.storage, self.location, "new")
        abandoned = [entry for entry in staged if _last_written(self.storage, entry) < stale]
        for entry in abandoned + _siblings(self.storage, self.location, "gone"):
            self.storage.delete(entry.location)


class UnstagedOutput(Output):
    """A new table that Spark writes in place, where folders cannot be renamed."""

    def _require_replaceable(self) -> None:
        if self.storage.entry(self.location):
            raise DcbmsError(
                f"{redacted(self.location)!r} exists, and over Spark Connect it cannot be replaced"
                " safely. Choose a new folder."
            )

    @contextmanager
    def staged(self) -> Iterator[str]:
        yield self.location

    def mark(self, staging: str, details: dict[str, object]) -> None:
        """Spark's own `_SUCCESS` is the only mark."""


def find_output(storage: Storage, location: str) -> str:
    """The stored fit, or the earlier one if a job died in the middle of replacing it."""
    if not parent_and_name(location)[0] or _is_whole_fit(storage, location):
        return location
    with suppress(DcbmsError):  # the folder above may be closed to us
        for old in sorted((e.location for e in _siblings(storage, location, "old")), reverse=True):
            if _is_whole_fit(storage, old):
                return old
    return location


def _is_whole_fit(storage: Storage, folder: str) -> bool:
    """Whether a folder has a summary, and every file that this lists."""
    try:
        names = json.loads(storage.read(child(folder, fit_files.SUMMARY)))["sha256"]
        return set(names) <= set(_names(storage, folder))
    except (DcbmsError, KeyError, TypeError, ValueError):
        return False


def _names(storage: Storage, folder: str) -> list[str]:
    return [e.name for e in storage.children(folder) if not e.name.endswith((".crc", ".DS_Store"))]


def _last_written(storage: Storage, staging: Entry) -> int:
    """In milliseconds. An object store's folders have no date, but their names and files do."""
    made = int(staging.name.split("-")[-2]) // 10**6
    if not is_remote(staging.location):
        return staging.modified or made
    return max([made, *(e.modified for e in storage.children(staging.location) if not e.folder)])


def _siblings(storage: Storage, location: str, role: str) -> list[Entry]:
    folder, name = parent_and_name(location)
    pattern = re.compile(re.escape(f".{name}.dcbms-{role}-") + r"\d+-\w+")
    return [entry for entry in storage.children(folder) if pattern.fullmatch(entry.name)]


def resolved(location: str) -> str:
    """Without symbolic links."""
    return location if is_remote(location) else os.path.realpath(location)


def _exchange(first: str, second: str) -> bool:
    """Linux's renameat2 with RENAME_EXCHANGE. False where the system or file system lacks it."""
    try:
        return bool(
            ctypes.CDLL(None).renameat2(-100, os.fsencode(first), -100, os.fsencode(second), 2) == 0
        )
    except (AttributeError, OSError, TypeError):
        return False

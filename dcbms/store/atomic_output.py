"""Putting an output folder in place whole or not at all, and finding one after a crash.

A job writes into a hidden sibling folder. On Linux that is then exchanged with the old output in
one step. Elsewhere the old output is first renamed to another hidden sibling, where `find_output`
looks if the job died before its second rename.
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

from dcbms.errors import DcbmsError, listed
from dcbms.io.listing import fixed_part
from dcbms.io.storage import Entry, Storage, child, is_remote, parent_and_name, redacted
from dcbms.passes.base import Result
from dcbms.store import fit_files

MARKER = "_dcbms.json"
"""In an output that is a table. Its name makes Spark and pyarrow pass over it."""

_ABANDONED_AFTER = 24 * 3600 * 1000  # milliseconds without a write to a staging folder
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
        if not is_remote(location):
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
        inside = self.storage.children(self.location) if entry else []
        names = [e.name for e in inside if not e.name.endswith((".crc", ".DS_Store"))]
        if not names:
            return
        if not self._is_ours(names):
            raise DcbmsError(
                f"{shown!r} exists and is not a dcbms {self.kind} output, so it is never replaced."
                " Choose another folder."
            )
        if not self.overwrite:
            raise DcbmsError(f"{shown!r} exists. Set `overwrite` (--overwrite) to replace it.")
        if foreign := [
            n
            for n in names
            if not (n in fit_files.FILES if self.kind == "fit" else _PART.fullmatch(n))
        ]:
            raise DcbmsError(
                f"{shown!r} also holds {listed(foreign)}, which replacing it would delete. Move"
                " that away first."
            )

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
        finally:
            self.storage.delete(staging)
        self._tidy()

    def mark(self, staging: str, details: dict[str, object]) -> None:
        """Mark a staged table as dcbms's own, and as complete."""
        content = json.dumps({"format": f"dcbms-{self.kind}", **details}, indent=1)
        self.storage.write(child(staging, MARKER), content.encode())
        self.storage.write(child(staging, "_SUCCESS"), b"")

    def _commit(self, staging: str) -> None:
        for _ in range(20):  # another run may be taking the same steps
            if self.storage.rename(staging, self.location):
                return
            retry_while_replaced(self._require_replaceable)
            if not is_remote(staging) and _exchange(staging, self.location):
                return
            self.storage.rename(self.location, self._sibling("old"))
        raise DcbmsError(f"Could not move the new output to {redacted(self.location)!r}.")

    def _tidy(self) -> None:
        """Delete replaced outputs, and what killed runs left long ago."""
        for entry in _siblings(self.storage, self.location, "old"):
            # Renamed first, so that `find_output` never meets one that is half deleted.
            if self.storage.entry(self.location):
                self.storage.rename(entry.location, self._sibling("gone"))
        stale = time.time() * 1000 - _ABANDONED_AFTER
        abandoned = [
            e for e in _siblings(self.storage, self.location, "new") if 0 < e.modified < stale
        ]
        for entry in abandoned + _siblings(self.storage, self.location, "gone"):
            self.storage.delete(entry.location)


def find_output(storage: Storage, location: str) -> str:
    """The output, or the earlier one if a job died in the middle of replacing it."""
    if storage.entry(location) or not parent_and_name(location)[0]:
        return location
    return max((entry.location for entry in _siblings(storage, location, "old")), default=location)


def _siblings(storage: Storage, location: str, role: str) -> list[Entry]:
    folder, name = parent_and_name(location)
    return [
        entry
        for entry in storage.children(folder)
        if entry.name.startswith(f".{name}.dcbms-{role}-")
    ]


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

"""Putting an output, a folder or one file, in place whole or not at all.

A job writes into a hidden sibling of the output, named `.NAME.dcbms-ROLE-TIME-RANDOM`, and then
moves what it wrote into place. The roles are:

- "new": a folder that is being written;
- "old": a folder that has been set aside for a new one;
- "gone": an old folder that is being deleted;
- "scratch": the working folder of a file, which holds both the new file and the old one.

A local file is replaced in one step, and on Linux so is a local folder. Elsewhere the old output is
first set aside. If the job dies before its second rename, `find_output` finds an old fit there.

An object store renames a folder by copying its files, so a job that dies can leave a torn output,
which has only some of them. Readers pass over a torn output, and the next job discards it.
"""

import ctypes
import json
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import pyarrow as pa

from dcbms.errors import DcbmsError, OutputError
from dcbms.io.globs import fixed_part
from dcbms.io.storage import (
    ArrowStorage,
    Entry,
    Storage,
    child,
    file_errors,
    is_remote,
    parent_and_name,
    redact,
)
from dcbms.passes.base import Result
from dcbms.store import fit_files
from dcbms.store.summary_file import SUMMARY
from dcbms.text import listed

MARKER = "_dcbms.json"
"""The file that marks a table as dcbms's output. Its name makes Spark and pyarrow pass over it."""

_SUCCESS = "_SUCCESS"
_TABLE_FILE = re.compile(r"part-.*\.parquet|_SUCCESS|_dcbms\.json|_(committed|started)_.*")
_ATTEMPTS = 20

# What a killed job left is deleted once it is this old, in seconds.
_STAGING_LIFETIME = 24 * 3600  # since it was last written to
_SCRATCH_LIFETIME = 7 * 24 * 3600  # since it was made


@dataclass(frozen=True)
class _Destination:
    """The place of an output, and the hidden siblings through which it is replaced."""

    storage: Storage
    location: str

    def name_sibling(self, role: str, now: int | None = None) -> str:
        """Return a new sibling's location. Its time is in nanoseconds, unless `now` is given."""
        folder, name = parent_and_name(self.location)
        made = time.time_ns() if now is None else now
        return child(folder, f".{name}.dcbms-{role}-{made}-{uuid.uuid4().hex[:8]}")

    def list_siblings(self, role: str) -> list[Entry]:
        """List the siblings of one role, whichever job made them."""
        folder, name = parent_and_name(self.location)
        pattern = re.compile(re.escape(f".{name}.dcbms-{role}-") + r"\d+-\w+")
        return [entry for entry in self.storage.children(folder) if pattern.fullmatch(entry.name)]

    def _exists_error(self) -> DcbmsError:
        shown = redact(self.location)
        return OutputError(f"{shown!r} exists. Set `overwrite` (--overwrite) to replace it.")

    def _move_error(self) -> DcbmsError:
        return OutputError(f"Could not move the new output to {redact(self.location)!r}.")


@dataclass(frozen=True)
class OutputFolder(_Destination):
    """A folder that a job is to write. It replaces only dcbms's own output of the same kind."""

    kind: str  # "fit", "predictions" or "simulation"
    overwrite: bool

    def require_writable(self, sources: Sequence[str] = ()) -> None:
        """Raise at once if the output could not be written in the end, or holds any `sources`."""
        location, shown = self.location, redact(self.location)
        for source in sources:
            for place in resolve_links(source), resolve_links(fixed_part(source)):
                if is_within(place, location):
                    raise OutputError(
                        f"The output {shown!r} holds the input. Choose another folder."
                    )
        parent, _ = parent_and_name(location)
        if not parent:
            raise OutputError(f"The output must be a folder below the root, not {shown!r}.")
        retry_while_replaced(self._require_replaceable)
        if isinstance(self.storage, ArrowStorage) and not is_remote(location):
            _require_local_access(location)

    @contextmanager
    def stage(self) -> Iterator[str]:
        """Yield a folder to write into, which becomes the output if the block succeeds."""
        staging = self.name_sibling("new")
        try:
            yield staging
            self._commit(staging)
        except BaseException:
            with suppress(DcbmsError):  # the first error says more
                # Beside a torn output, this folder is what shows that its files are dcbms's own.
                if not self._is_torn(_list_names(self.storage, self.location)):
                    self.storage.delete(staging)
            raise
        self.storage.delete(staging)  # after an exchange, it holds the old output
        self._delete_leftovers()

    def mark(self, staging: str, details: dict[str, object]) -> None:
        """Mark a staged table as dcbms's own, and as complete."""
        if self.storage.entry(staging) is None and self.kind == "predictions":
            raise OutputError(
                f"Spark wrote to {redact(self.location)!r}, but its files cannot be seen there."
                " Write to a shared file system."
            )
        content = json.dumps({"format": f"dcbms-{self.kind}", **details}, indent=1)
        self.storage.write(child(staging, MARKER), content.encode())
        self.storage.write(child(staging, _SUCCESS), b"")

    def _require_replaceable(self) -> None:
        """Raise unless the place is free, or holds only an output that may be replaced."""
        entry, shown = self.storage.entry(self.location), redact(self.location)
        if entry is None:
            return
        if not entry.folder:
            raise OutputError(f"The output must be a folder, and {shown!r} is a file.")
        names = _list_names(self.storage, self.location)
        if not names:
            return
        if self._is_torn(names):
            if not self.list_siblings("old"):
                return  # there has never been a whole output
        elif not self._is_ours(names):
            raise OutputError(
                f"{shown!r} exists and is not a dcbms {self.kind} output, so it is never replaced."
                " Choose another folder."
            )
        if not self.overwrite:
            raise self._exists_error()
        foreign = self._foreign_names(names)
        if foreign:
            raise OutputError(
                f"{shown!r} also holds {listed(foreign)}, which replacing it would delete. Move"
                " that away first."
            )

    def _foreign_names(self, names: list[str]) -> list[str]:
        """Return the names that no output of this kind has."""
        if self.kind == "fit":
            return [name for name in names if name not in fit_files.FILES]
        return [name for name in names if not _TABLE_FILE.fullmatch(name)]

    def _is_ours(self, names: list[str]) -> bool:
        """Return whether the folder, which has these files, is an output of this kind.

        It says so itself, or else has all the files of a fit, whose summary is then damaged.
        """
        if self.kind == "fit" and fit_files.FILES_OF_EVERY_FORMAT.issubset(names):
            return True
        marker = SUMMARY if self.kind == "fit" else MARKER
        if marker not in names:
            return False
        try:
            content = json.loads(self.storage.read(child(self.location, marker)))
        except ValueError:
            return False
        return isinstance(content, dict) and content.get("format") == f"dcbms-{self.kind}"

    def _is_torn(self, names: list[str]) -> bool:
        """Return whether these files are only a part of an output, which a killed job left.

        A sibling must bear that out, or they could be files of the user's own.
        """
        storage = self.storage
        if not names or self._foreign_names(names):
            return False
        whole = _is_whole_fit(storage, self.location) if self.kind == "fit" else _SUCCESS in names
        if whole:
            return False
        if self.list_siblings("old"):
            return True
        staged = self.list_siblings("new")
        if self._is_ours(names):
            return bool(staged)
        return any(set(names) <= set(_list_names(storage, other.location)) for other in staged)

    def _commit(self, staging: str) -> None:
        """Move a staged folder into place.

        On an object store, a table's `_SUCCESS` is the first file to go and the last to arrive.
        """
        storage, location = self.storage, self.location
        success_last = self.kind != "fit" and is_remote(location)
        if success_last:
            storage.delete(child(staging, _SUCCESS))
        for _ in range(_ATTEMPTS):  # another run may be taking the same steps
            if storage.rename(staging, location):
                if success_last:
                    storage.write(child(location, _SUCCESS), b"")
                return
            retry_while_replaced(self._require_replaceable)
            if isinstance(storage, ArrowStorage) and _exchange(staging, location):
                return
            if success_last:
                storage.delete(child(location, _SUCCESS))
            storage.rename(location, self.name_sibling("old"))
        raise self._move_error()

    def _delete_leftovers(self) -> None:
        """Delete replaced outputs, and what killed runs left long ago."""
        for entry in self.list_siblings("old"):
            # Renamed first, so that `find_output` never meets one that is half deleted.
            if self.storage.entry(self.location):
                self.storage.rename(entry.location, self.name_sibling("gone"))
        oldest_kept = (time.time() - _STAGING_LIFETIME) * 1000
        staged = self.list_siblings("new")
        abandoned = [entry for entry in staged if self._last_written(entry) < oldest_kept]
        for entry in abandoned + self.list_siblings("gone"):
            self.storage.delete(entry.location)

    def _last_written(self, staging: Entry) -> int:
        """Return when a staging folder was last written to, in milliseconds since 1970.

        An object store's folders have no date, but their names and files do.
        """
        made = _time_in_name(staging) // 10**6
        if not is_remote(staging.location):
            return staging.modified or made
        files = [entry for entry in self.storage.children(staging.location) if not entry.folder]
        return max([made, *(file.modified for file in files)])


class UnstagedOutput(OutputFolder):
    """A new table that Spark writes in place, where folders cannot be renamed."""

    @contextmanager
    def stage(self) -> Iterator[str]:
        yield self.location

    def mark(self, staging: str, details: dict[str, object]) -> None:
        """Write nothing: Spark's own `_SUCCESS` is the only mark."""

    def _require_replaceable(self) -> None:
        if self.storage.entry(self.location):
            raise OutputError(
                f"{redact(self.location)!r} exists, and over Spark Connect it cannot be replaced"
                " safely. Choose a new folder."
            )


@dataclass(frozen=True)
class OutputFile(_Destination):
    """One file that a job is to write, such as a report or a CSV file of predictions."""

    overwrite: bool

    def require_writable(self) -> None:
        """Raise at once if the file could not be written in the end.

        A folder of this name may be replaced only if it holds dcbms's own predictions.
        """
        entry = self.storage.entry(self.location)
        if entry is None or entry.folder:
            folder = OutputFolder(self.storage, self.location, "predictions", self.overwrite)
            folder.require_writable()
        elif not self.overwrite:
            raise self._exists_error()

    def write(self, content: bytes) -> None:
        """Put this content in place, whole or not at all."""
        with self.scratch_folder() as scratch, self.stage(scratch) as sink:
            sink.write(content)

    @contextmanager
    def scratch_folder(self) -> Iterator[str]:
        """Yield a working folder, then delete it and those that killed jobs left long ago."""
        scratch = self.name_sibling("scratch", now=int(time.time()))
        try:
            if not is_remote(scratch):
                with file_errors("write", self.location):
                    os.makedirs(scratch)
            yield scratch
        except BaseException:
            with suppress(DcbmsError):  # the first error says more
                self.storage.delete(scratch)
            raise
        self.storage.delete(scratch)
        for entry in self.list_siblings("scratch"):
            if _time_in_name(entry) < time.time() - _SCRATCH_LIFETIME:
                self.storage.delete(entry.location)

    @contextmanager
    def stage(self, scratch: str) -> Iterator[pa.NativeFile]:
        """Yield a stream that becomes the file if the block succeeds.

        A local file is written in the folder `scratch`, and a remote one is first kept in memory.
        """
        staging = child(scratch, "new")
        with file_errors("write", self.location):
            if is_remote(scratch):
                with pa.BufferOutputStream() as sink:
                    yield sink
                self.storage.write(staging, sink.getvalue().to_pybytes())
            else:
                with pa.OSFile(staging, "wb") as sink:
                    yield sink
                with open(staging, "rb") as file:
                    os.fsync(file.fileno())
            self.require_writable()
            self._commit(staging, aside=child(scratch, "old"))

    def _commit(self, staging: str, aside: str) -> None:
        """Move a staged file into place.

        No reader looks for a file that was set aside, so it is put back if the move fails.
        """
        if not is_remote(staging) and not os.path.isdir(self.location):
            with suppress(OSError):  # there may be no old file, or no permissions on this disk
                shutil.copymode(self.location, staging)
            os.replace(staging, self.location)
            return
        try:
            self.storage.rename(self.location, aside)
            if not self.storage.rename(staging, self.location):
                raise self._move_error()
        except BaseException:
            self.storage.rename(aside, self.location)
            raise


def find_output(storage: Storage, location: str) -> str:
    """Return the folder of a stored fit: its own, or the old one if a job died replacing it."""
    parent, _ = parent_and_name(location)
    if not parent or _is_whole_fit(storage, location):
        return location
    with suppress(DcbmsError):  # the folder above may be closed to us
        set_aside = _Destination(storage, location).list_siblings("old")
        for folder in sorted((entry.location for entry in set_aside), reverse=True):
            if _is_whole_fit(storage, folder):
                return folder
    return location


def retry_while_replaced(look: Callable[[], Result]) -> Result:
    """Call `look`, and repeat it briefly if it fails: another job may be replacing the output."""
    deadline = time.monotonic() + 1
    for attempt in range(_ATTEMPTS):
        with suppress(DcbmsError):
            return look()
        if attempt > 0 and time.monotonic() > deadline:  # a look at a large fit reads all of it
            break
        time.sleep(0.01)
    return look()


def resolve_links(location: str) -> str:
    """Return a local path without symbolic links, and a URI as it is."""
    return location if is_remote(location) else os.path.realpath(location)


def is_within(location: str, folder: str) -> bool:
    """Return whether a location is the folder itself, or lies below it."""
    return (location + "/").startswith(folder.rstrip("/") + "/")


def _require_local_access(location: str) -> None:
    """Raise unless this process could put a folder at a local path."""
    above, _ = parent_and_name(location)
    while not os.path.exists(above):
        above = os.path.dirname(above)
    if not os.path.isdir(above) or not os.access(above, os.W_OK):
        raise OutputError(
            f"Cannot write {location!r}: {above!r} is not a folder that may be written to."
        )
    if os.path.ismount(location):
        raise OutputError(
            f"{location!r} is a mount point, which cannot be replaced whole. Name a folder in it."
        )


def _is_whole_fit(storage: Storage, folder: str) -> bool:
    """Return whether a folder has all the files of a fit, whether or not they are damaged.

    A fit of an earlier format has fewer, which its summary lists.
    """
    try:
        names = set(_list_names(storage, folder))
        if fit_files.FILES - {fit_files.REPORT} <= names:
            return True
        return set(json.loads(storage.read(child(folder, SUMMARY)))["sha256"]) <= names
    except (DcbmsError, KeyError, TypeError, ValueError):
        return False


def _list_names(storage: Storage, folder: str) -> list[str]:
    """List a folder's names, but not those of the files that Hadoop and macOS add by themselves."""
    names = [entry.name for entry in storage.children(folder)]
    return [name for name in names if not name.endswith((".crc", ".DS_Store"))]


def _time_in_name(sibling: Entry) -> int:
    """Return the time at which a sibling was named, in the unit that it was named in."""
    _, made, _ = sibling.name.rsplit("-", 2)
    return int(made)


def _exchange(first: str, second: str) -> bool:
    """Swap two local paths in one step, with Linux's renameat2, and return whether that worked.

    It does not where the system or the file system lacks the call.
    """
    at_fdcwd, rename_exchange = -100, 2  # as Linux's headers define them
    try:
        status = ctypes.CDLL(None).renameat2(
            at_fdcwd, os.fsencode(first), at_fdcwd, os.fsencode(second), rename_exchange
        )
    except (AttributeError, OSError, TypeError):
        return False
    return bool(status == 0)

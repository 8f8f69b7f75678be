"""Putting one output file in place whole or not at all."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pyarrow as pa

from dcbms.errors import DcbmsError
from dcbms.io.storage import Storage, child, file_errors, is_remote, parent_and_name, redacted
from dcbms.store.atomic_output import Output

_ABANDONED_AFTER = 7 * 24 * 3600  # seconds since a scratch folder was made


@dataclass(frozen=True)
class OutputFile:
    """A file of predictions that a job is to write."""

    storage: Storage
    location: str
    overwrite: bool

    def require_writable(self) -> None:
        """A folder of this name may be replaced only if it holds dcbms's own predictions."""
        entry = self.storage.entry(self.location)
        if entry is None or entry.folder:
            Output(self.storage, self.location, "predictions", self.overwrite).require_writable()
        elif not self.overwrite:
            raise DcbmsError(
                f"{redacted(self.location)!r} exists. Set `overwrite` (--overwrite) to replace it."
            )

    @contextmanager
    def scratch(self) -> Iterator[str]:
        """A hidden folder beside the file. Those that killed jobs left long ago go with it."""
        folder, name = parent_and_name(self.location)
        start = f".{name}.dcbms-scratch-"
        scratch = child(folder, f"{start}{int(time.time())}-{uuid.uuid4().hex[:8]}")
        try:
            if not is_remote(scratch):
                with file_errors("write", self.location):
                    os.makedirs(scratch)
            yield scratch
        finally:
            self.storage.delete(scratch)
        for entry in self.storage.children(folder):
            made = entry.name.removeprefix(start).partition("-")[0]
            old = made.isdecimal() and int(made) < time.time() - _ABANDONED_AFTER
            if entry.name.startswith(start) and old:
                self.storage.delete(entry.location)

    @contextmanager
    def staged(self, scratch: str) -> Iterator[pa.NativeFile]:
        """A stream that becomes the file if the block succeeds. A remote one is kept in memory."""
        staging, remote = child(scratch, "new"), is_remote(scratch)
        with file_errors("write", self.location):
            with pa.BufferOutputStream() if remote else pa.OSFile(staging, "wb") as sink:
                yield sink
            if remote:
                self.storage.write(staging, sink.getvalue().to_pybytes())
            else:
                with open(staging, "rb") as file:
                    os.fsync(file.fileno())
            self.require_writable()
            self._commit(staging, child(scratch, "old"))

    def _commit(self, staging: str, aside: str) -> None:
        if not is_remote(staging) and not os.path.isdir(self.location):
            os.replace(staging, self.location)
            return
        self.storage.rename(self.location, aside)  # only a local file is replaced in one step
        try:
            if not self.storage.rename(staging, self.location):
                raise DcbmsError(f"Could not move the new output to {redacted(self.location)!r}.")
        except DcbmsError:
            self.storage.rename(aside, self.location)
            raise

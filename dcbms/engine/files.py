"""Work on a table's files that runs wherever they can be seen: on the driver, or in a task.

A client of Spark Connect may be on another machine than the files. So each function here takes the
storage as its first argument, and `ExecutorStorage.call` can run it in a task instead.
"""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyarrow import fs

from dcbms.engine.base import Engine
from dcbms.errors import DcbmsError
from dcbms.io import listing
from dcbms.io.listing import Listing, ManagedTable
from dcbms.io.storage import ArrowStorage, Entry, Storage, child, file_errors, is_remote
from dcbms.passes.base import Apply, Result


def find_table(
    storage: Storage, locations: Sequence[str], kind: str | None, infer_types: bool
) -> Listing | ManagedTable:
    """List the files at these paths, unless a table's log there says which of them count."""
    roots = [entry for location in locations for entry in listing.matches(storage, location)]
    managed = listing.managed_table(storage, roots, kind)
    return managed or listing.list_table(storage, locations, roots, infer_types=infer_types)


def first_bytes(storage: ArrowStorage, location: str, count: int) -> bytes:
    """Read up to `count` bytes from the start of a file."""
    with file_errors("read", location), storage.open(location) as file:
        return bytes(file.read(count))


def identify_location(storage: ArrowStorage, location: str) -> tuple[object, ...]:
    """Return facts that two processes share only if a location is the same place for both.

    For a local path, these are the inode and change time of the nearest part of it that exists.
    For a URI, they are the names, sizes and dates of the file, or of the files in the table's log.
    """
    if not is_remote(location):
        while not os.path.exists(location):
            location = os.path.dirname(location)
        status = os.stat(location)
        return location, status.st_ino, status.st_ctime_ns
    entry = storage.entry(location)
    if entry is None:
        return ()
    entries = [entry]
    if entry.folder:
        entries = storage.children(child(location, "_delta_log"), child(location, "metadata"))
    files = [entry for entry in entries if not entry.folder]
    return tuple(sorted((file.location, file.size, file.modified) for file in files))


class WritableStorage(ArrowStorage):
    """pyarrow's storage, extended to change object stores too.

    Executors use it on behalf of a client that has no Hadoop.
    """

    def write(self, location: str, content: bytes) -> None:
        if not is_remote(location):
            super().write(location, content)
            return
        with file_errors("write", location):
            system, path = self._resolve(location)
            with system.open_output_stream(path, compression=None) as file:
                file.write(content)

    def rename(self, old: str, new: str) -> bool:
        if not is_remote(old):
            return super().rename(old, new)
        if self.entry(new) or not self.entry(old):
            return False
        with file_errors("replace", new):
            system, source = self._resolve(old)
            _, target = self._resolve(new)
            if system.type_name not in ("s3", "gcs"):
                system.move(source, target)
                return True
            # These two cannot move a folder, so its files are copied one by one.
            files = [entry.location for entry in self.children(old) if not entry.folder]
            for file in sorted(files):
                name = file.removeprefix(old)
                system.copy_file(source + name, target + name)
            system.delete_dir(source)
        return True

    def delete(self, location: str) -> None:
        if not is_remote(location):
            super().delete(location)
            return
        with suppress(OSError):
            system, path = self._resolve(location)
            if system.get_file_info(path).type == fs.FileType.File:
                system.delete_file(path)
            else:
                system.delete_dir(path)


@dataclass(frozen=True)
class ExecutorStorage:
    """The files as pyarrow sees them on an executor. Each call is a Spark job."""

    engine: Engine
    direct: ArrowStorage  # the same storage as this process would reach it

    def call(self, function: Callable[..., Result], *arguments: object) -> Result:
        """Run `function(storage, *arguments)` in a task, with the executor's own storage."""
        storage = WritableStorage(self.direct.s3_endpoint)
        job: Apply[Any, Any] = Apply(partial(_result_or_error, function, storage))
        [[result]] = self.engine.run(job, [[arguments]])
        if isinstance(result, DcbmsError):
            raise result
        return result  # type: ignore[no-any-return]

    def entry(self, location: str) -> Entry | None:
        return self.call(WritableStorage.entry, location)

    def children(self, *folders: str) -> list[Entry]:
        return self.call(WritableStorage.children, *folders)

    def read(self, location: str) -> bytes:
        return self.call(WritableStorage.read, location)

    def write(self, location: str, content: bytes) -> None:
        self.call(WritableStorage.write, location, content)

    def rename(self, old: str, new: str) -> bool:
        return self.call(WritableStorage.rename, old, new)

    def delete(self, location: str) -> None:
        self.call(WritableStorage.delete, location)


def _result_or_error(
    function: Callable[..., Result], storage: ArrowStorage, arguments: Sequence[object]
) -> Result | DcbmsError:
    """Call a function, and return a user's error, since Spark would try a failed task again."""
    try:
        return function(storage, *arguments)
    except DcbmsError as error:
        return DcbmsError(str(error))

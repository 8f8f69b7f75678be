"""Work on a table's files that runs wherever they can be seen: on the driver, or in a task."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress

from pyarrow import fs

from dcbms.errors import DcbmsError
from dcbms.io import listing as listings
from dcbms.io.listing import Listing, ManagedTable
from dcbms.io.storage import ArrowStorage, Entry, Storage, child, file_errors, is_remote
from dcbms.passes.base import Result


def find_table(
    storage: Storage, locations: Sequence[str], kind: str | None, infer_types: bool
) -> Listing | ManagedTable:
    """The files at these paths, or else the table whose log says which of them count."""
    roots = [entry for location in locations for entry in listings.matches(storage, location)]
    return listings.managed_table(storage, roots, kind) or listings.list_table(
        storage, locations, roots, infer_types=infer_types
    )


def first_bytes(storage: ArrowStorage, location: str, count: int) -> bytes:
    with file_errors("read", location), storage.open(location) as file:
        return bytes(file.read(count))


def identity(storage: ArrowStorage, location: str) -> tuple[object, ...]:
    """Facts that two processes share only if a location is the same place for both.

    For a local path, these are of the nearest part of it that exists. For a URI, they are of the
    file, or of the table's log.
    """
    if is_remote(location):
        logs = [child(location, name) for name in ("_delta_log", "metadata")]
        entry = storage.entry(location)
        entries = storage.children(*logs) if entry and entry.folder else filter(None, [entry])
        return tuple(sorted((e.location, e.size, e.modified) for e in entries if not e.folder))
    while not os.path.exists(location):
        location = os.path.dirname(location)
    status = os.stat(location)
    return location, status.st_ino, status.st_ctime_ns


def result_or_error(
    function: Callable[..., Result], storage: ArrowStorage, arguments: Sequence[object]
) -> Result | DcbmsError:
    """An error is returned, since Spark would try a failed task again."""
    try:
        return function(storage, *arguments)
    except DcbmsError as error:
        return DcbmsError(str(error))


class WritableStorage(ArrowStorage):
    """Also writes to object stores. Executors use it for a client that has no Hadoop."""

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
            (system, source), (_, target) = self._resolve(old), self._resolve(new)
            if system.type_name not in ("s3", "gcs"):
                system.move(source, target)
                return True
            for file in sorted(self._files(old), key=lambda entry: entry.location):
                name = file.location.removeprefix(old)
                system.copy_file(source + name, target + name)
            system.delete_dir(source)
        return True

    def _files(self, folder: str) -> list[Entry]:
        return [entry for entry in self.children(folder) if not entry.folder]

    def delete(self, location: str) -> None:
        if not is_remote(location):
            super().delete(location)
            return
        with suppress(OSError):
            system, path = self._resolve(location)
            is_file = system.get_file_info(path).type == fs.FileType.File
            (system.delete_file if is_file else system.delete_dir)(path)

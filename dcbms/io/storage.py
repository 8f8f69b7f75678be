"""File systems, as far as listing tables and publishing outputs need them.

A location is an absolute local path or a URI. `Storage` is what dcbms asks of a file system, and
`ArrowStorage` provides it through pyarrow. A location may hold a password, so it passes through
`redact` before it appears in a message.
"""

import errno
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from dcbms.errors import DcbmsError
from dcbms.limits import LIMITS, require_within
from dcbms.text import is_utf8

_URI = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+):(?://([^/]*)|(?=/))(.*)", re.DOTALL)
_SECRET_WORD = r"password|passwd|pwd|secret|token|credential|key|signature|sig(?![a-z])"
# These three go over no stretch of text more than a few times, however it is made.
_SECRET_NAME = rf"(?<![\w.-])(?=[\w.-]*?(?i:{_SECRET_WORD}))[\w.-]++"
_USER_AND_PASSWORD = re.compile(r"(?<=://)[^/\s:@]*+:[^\s@]*+(@?)")  # without the @, it is a port
_SECRET_PARAMETER = re.compile(rf"([?&;]{_SECRET_NAME}=)[^\s&;'\"]+")  # of a URI
_SECRET_IN_SQL = re.compile(rf"({_SECRET_NAME}['\"]?(?:\s*+=>?\s*+|\s++))('[^']*+'|\"[^\"]*+\")")
_LOCAL = fs.LocalFileSystem()
_REQUESTS_AT_ONCE = 16
ARROW_SCHEMES = ("s3", "s3a", "s3n", "gs", "hdfs", "abfs", "abfss")


def redact(text: str, *, sql: bool = False) -> str:
    """Hide whatever looks like a password or a key, for messages and stored fits."""
    text = _USER_AND_PASSWORD.sub(lambda found: "***@" if found[1] else found[0], text)
    text = _SECRET_PARAMETER.sub(r"\1***", text)
    if sql:
        text = _SECRET_IN_SQL.sub(r"\1'***'", text)
    return text


def scheme(location: str) -> str:
    """Return a URI's scheme in lower case, or an empty string for a plain path."""
    found = _URI.fullmatch(location)
    return found[1].lower() if found else ""


def is_remote(location: str) -> bool:
    """Tell whether a location is outside the local file system."""
    return scheme(location) not in ("", "file")


def require_usable_path(location: str) -> None:
    """Refuse a path that pyarrow and Spark cannot be given."""
    require_within(len(location), LIMITS.path_characters, "A path", "characters")
    if "\0" in location:
        raise DcbmsError(f"The path {redact(location)!r} has a NUL character, which no name can.")
    if not is_utf8(location):
        shown = redact(location).encode(errors="backslashreplace").decode().replace(r"\udc", r"\x")
        raise DcbmsError(f"The name '{shown}' is not UTF-8, which dcbms needs. Rename it.")


def normalise_path(location: str) -> str:
    """Return an absolute local path, or a remote URI without a slash at its end."""
    require_usable_path(location)
    found = _URI.fullmatch(location)
    if found and is_remote(location):
        return location.rstrip("/") if found[3].strip("/") else location
    if found:  # Hadoop takes a file URI as written, and most other tools escape it
        location = found[3] if os.path.exists(found[3]) else unquote(found[3])
    return os.path.abspath(os.path.expanduser(location))


def parent_and_name(location: str) -> tuple[str, str]:
    """Split a location into its folder and its name. Both are empty at a file system's root."""
    found = _URI.fullmatch(location)
    path = found[3] if found else location
    folder, _, name = path.rstrip("/").rpartition("/")
    if not name:
        return "", ""
    return location.removesuffix(path) + (folder or "/"), name


def common_folder(paths: Iterable[str]) -> str:
    """Return the longest start that these paths share, up to and including a slash."""
    prefix = os.path.commonprefix(list(paths))  # noqa: RUF071 - URIs too, and cut at a slash below
    return prefix[: prefix.rfind("/") + 1]


def child(folder: str, name: str) -> str:
    """Return the location of a name within a folder."""
    return folder + name if folder.endswith("/") else f"{folder}/{name}"


@dataclass(frozen=True, slots=True)
class Entry:
    """A file or folder, as a listing shows it."""

    location: str
    folder: bool
    size: int  # bytes
    modified: int  # milliseconds since 1970

    @property
    def name(self) -> str:
        """The last part of the location."""
        return self.location.rpartition("/")[2] or self.location

    @property
    def parent(self) -> str:
        """The location of the folder that holds this entry."""
        return parent_and_name(self.location)[0]


class Storage(Protocol):
    """A file system."""

    def entry(self, location: str) -> Entry | None:
        """Return the file or folder at a location, or None if there is none."""

    def children(self, *folders: str) -> list[Entry]:
        """List all these folders. One call for many is much faster than many calls."""

    def read(self, location: str) -> bytes:
        """Return the whole content of a file."""

    def write(self, location: str, content: bytes) -> None:
        """Write a file, and create the folders above it."""

    def rename(self, old: str, new: str) -> bool:
        """Move a folder. Return False if it has gone, or if `new` is taken."""

    def delete(self, location: str) -> None:
        """Remove a folder with all that it holds."""


@lru_cache(maxsize=16)
def _remote_file_system(root: str, endpoint: str) -> tuple[fs.FileSystem, str]:
    """Return pyarrow's file system for a bucket or host, and the path at which it starts."""
    if endpoint:
        return fs.S3FileSystem(endpoint_override=endpoint), root.partition("://")[2]
    system, path = fs.FileSystem.from_uri(re.sub("^s3[an]:", "s3:", root))
    return system, path.rstrip("/")


@contextmanager
def file_errors(action: str, location: str) -> Iterator[None]:
    """Turn what the file system or a decoder raises into an error that names the file."""
    try:
        yield
    except (OSError, EOFError, pa.ArrowException) as error:
        if isinstance(error, MemoryError):
            raise
        cause = getattr(error, "strerror", None) or str(error).strip()
        raise DcbmsError(redact(f"Cannot {action} {location!r}: {cause}")) from error


def changed_file_error(location: str) -> DcbmsError:
    """Make the error for a file that is no longer as the job first saw it."""
    return DcbmsError(f"{redact(location)!r} changed while it was being read. Run the job again.")


def vanished_file_error(location: str) -> DcbmsError:
    """Make the error for a file that was listed, and that a reader does not find."""
    return DcbmsError(
        f"{redact(location)!r} vanished while it was being read, or is not on a file system that"
        " all machines share. Run the job again, or move the table."
    )


@dataclass(frozen=True)
class ArrowStorage:
    """The `Storage` of local files and of the object stores that pyarrow reaches.

    Executors use it too.
    """

    s3_endpoint: str = ""

    def endpoint(self, location: str) -> str:
        """Return the S3 server that was set, if any. Without it, Amazon is asked for the bucket."""
        if not scheme(location).startswith("s3"):
            return ""
        from_environment = os.getenv("AWS_ENDPOINT_URL_S3") or os.getenv("AWS_ENDPOINT_URL")
        return self.s3_endpoint or from_environment or ""

    def _resolve(self, location: str) -> tuple[fs.FileSystem, str]:
        require_usable_path(location)
        found = _URI.fullmatch(location)
        if not found:
            return _LOCAL, location
        system, root = _remote_file_system(
            f"{found[1]}://{found[2] or ''}", self.endpoint(location)
        )
        return system, root + found[3]

    def open(self, location: str) -> pa.NativeFile:
        """Open a file for reading at any position."""
        system, path = self._resolve(location)
        return system.open_input_file(path)

    def tail(self, file: Entry, count: int) -> bytes:
        """Read the last bytes of a file, which must still have the size that it was listed with."""
        location, count = file.location, min(count, file.size)
        require_usable_path(location)
        try:
            # Python opens a local file in a third of the time that pyarrow takes.
            with open(location, "rb", 0) if location[0] == "/" else self.open(location) as handle:
                same_size = handle.seek(0, os.SEEK_END) == file.size
                handle.seek(file.size - count if same_size else 0)
                content = bytes(handle.read(count))
        except (OSError, pa.ArrowException):
            with file_errors("read", location):
                raise
        if not same_size:
            raise changed_file_error(location)
        return content

    def entry(self, location: str) -> Entry | None:
        with file_errors("reach", location):
            system, path = self._resolve(location)
            info = system.get_file_info(path)
        return None if info.type == fs.FileType.NotFound else _make_entry(location, info)

    def children(self, *folders: str) -> list[Entry]:
        if len(folders) < 2 or not is_remote(folders[0]):
            return [entry for folder in folders for entry in self._children(folder)]
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            return [entry for entries in pool.map(self._children, folders) for entry in entries]

    def _children(self, folder: str) -> list[Entry]:
        with file_errors("list", folder):
            system, path = self._resolve(folder)
            infos = system.get_file_info(fs.FileSelector(path, allow_not_found=True))
        start = child(folder, "")
        named = [(_name_of(info), info) for info in infos]
        return [_make_entry(start + name, info) for name, info in named if name]

    def read(self, location: str) -> bytes:
        with file_errors("read", location), self.open(location) as file:
            return bytes(file.read())

    def write(self, location: str, content: bytes) -> None:
        if is_remote(location):
            raise DcbmsError(
                f"Writing to {redact(location)!r} needs Hadoop's connector for"
                f" {scheme(location)}://, which this Spark lacks. Add it, or write to a local"
                " folder."
            )
        with file_errors("write", location):
            os.makedirs(os.path.dirname(location), exist_ok=True)
            with open(location, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())

    def rename(self, old: str, new: str) -> bool:
        with file_errors("replace", new):
            try:
                os.rename(old, new)
            except OSError as error:
                if error.errno not in (errno.ENOENT, errno.EEXIST, errno.ENOTEMPTY):
                    raise
                return False
        return True

    def delete(self, location: str) -> None:
        if not is_remote(location):
            shutil.rmtree(location, ignore_errors=True)


def _name_of(info: fs.FileInfo) -> str:
    """Return a listed name. One that is not UTF-8 is refused only if its file comes to be used."""
    try:
        return str(info.base_name)
    except UnicodeDecodeError as error:
        return error.object.decode(errors="surrogateescape")


def _make_entry(location: str, info: fs.FileInfo) -> Entry:
    is_folder = not info.is_file and info.type == fs.FileType.Directory  # `type` is slow
    return Entry(location, is_folder, info.size or 0, (info.mtime_ns or 0) // 10**6)

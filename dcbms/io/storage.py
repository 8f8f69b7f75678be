"""File systems, as far as listing tables and publishing outputs need them."""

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

_URI = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+):(?://([^/]*)|(?=/))(.*)", re.DOTALL)
_SECRET_WORD = r"password|passwd|pwd|secret|token|credential|key|signature|sig(?![a-z])"
_SECRET_NAME = rf"(?i:[\w.-]*(?:{_SECRET_WORD})[\w.-]*)"
_SECRETS = (
    (re.compile(r"(?<=://)[^/\s:@]*:[^\s@]*@"), "***@"),  # user:password@host
    (re.compile(rf"([?&;]{_SECRET_NAME}=)[^\s&;'\"]+"), r"\1***"),  # a URI's parameter
    (
        re.compile(rf"\b({_SECRET_NAME}['\"]?\s*(?:=>|=|\s)\s*)('[^']*'|\"[^\"]*\")"),
        r"\1'***'",
    ),  # in SQL
)
_LOCAL = fs.LocalFileSystem()
_REQUESTS_AT_ONCE = 16
ARROW_SCHEMES = ("s3", "s3a", "s3n", "gs", "hdfs", "abfs", "abfss")


def redacted(text: str, *, sql: bool = False) -> str:
    """Without what looks like a password or key: for messages and stored fits."""
    for pattern, replacement in _SECRETS if sql else _SECRETS[:-1]:
        text = pattern.sub(replacement, text)
    return text


def scheme(location: str) -> str:
    """Empty for a plain path."""
    found = _URI.fullmatch(location)
    return found[1].lower() if found else ""


def is_remote(location: str) -> bool:
    return scheme(location) not in ("", "file")


def normalised(location: str) -> str:
    """An absolute local path, or a URI without a slash at its end."""
    found = _URI.fullmatch(location)
    if found and is_remote(location):
        return location.rstrip("/") if found[3].strip("/") else location
    if found:  # Hadoop takes a file URI as written, and most other tools escape it
        location = found[3] if os.path.exists(found[3]) else unquote(found[3])
    return os.path.abspath(os.path.expanduser(location))


def parent_and_name(location: str) -> tuple[str, str]:
    """The parent is empty at the root of a file system."""
    found = _URI.fullmatch(location)
    path = found[3] if found else location
    folder, _, name = path.rstrip("/").rpartition("/")
    return (location[: len(location) - len(path)] + (folder or "/") if name else ""), name


def common_folder(paths: Iterable[str]) -> str:
    """The longest start that these share, up to and including a slash."""
    prefix = os.path.commonprefix(list(paths))  # noqa: RUF071 - URIs too, and cut at a slash below
    return prefix[: prefix.rfind("/") + 1]


def child(folder: str, name: str) -> str:
    return folder + name if folder.endswith("/") else f"{folder}/{name}"


@dataclass(frozen=True, slots=True)
class Entry:
    location: str
    folder: bool
    size: int
    modified: int  # milliseconds since 1970

    @property
    def name(self) -> str:
        return self.location.rpartition("/")[2] or self.location

    @property
    def parent(self) -> str:
        return parent_and_name(self.location)[0]


class Storage(Protocol):
    def entry(self, location: str) -> Entry | None: ...

    def children(self, *folders: str) -> list[Entry]:
        """The entries of all these folders. One call for many is much faster than many calls."""

    def read(self, location: str) -> bytes: ...

    def write(self, location: str, content: bytes) -> None:
        """Creates the folders above it too."""

    def rename(self, old: str, new: str) -> bool:
        """Move a folder. False if it has gone, or if `new` is taken."""

    def delete(self, location: str) -> None: ...


@lru_cache(maxsize=16)
def _remote(root: str, endpoint: str) -> tuple[fs.FileSystem, str]:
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
        raise DcbmsError(redacted(f"Cannot {action} {location!r}: {cause}")) from error


@dataclass(frozen=True)
class ArrowStorage:
    """Local files, and the object stores that pyarrow reaches. Executors use it too."""

    s3_endpoint: str = ""

    def endpoint(self, location: str) -> str:
        """The S3 server that was set, if any. Without it, Amazon is asked where the bucket is."""
        given = self.s3_endpoint, *map(os.getenv, ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"))
        return next(filter(None, given), "") if scheme(location).startswith("s3") else ""

    def _resolve(self, location: str) -> tuple[fs.FileSystem, str]:
        found = _URI.fullmatch(location)
        if not found:
            return _LOCAL, location
        system, root = _remote(f"{found[1]}://{found[2] or ''}", self.endpoint(location))
        return system, root + found[3]

    def open(self, location: str) -> pa.NativeFile:
        system, path = self._resolve(location)
        return system.open_input_file(path)

    def tail(self, file: Entry, count: int) -> bytes:
        """The last bytes of a file, which must still have the size that it was listed with."""
        location, count = file.location, min(count, file.size)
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
            raise DcbmsError(f"{redacted(location)!r} changed while it was being read.")
        return content

    def entry(self, location: str) -> Entry | None:
        with file_errors("reach", location):
            system, path = self._resolve(location)
            info = system.get_file_info(path)
        return None if info.type == fs.FileType.NotFound else _entry(location, info)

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
        return [_entry(start + name, info) for info in infos if (name := info.base_name)]

    def read(self, location: str) -> bytes:
        with file_errors("read", location), self.open(location) as file:
            return bytes(file.read())

    def write(self, location: str, content: bytes) -> None:
        if is_remote(location):
            raise DcbmsError(
                f"Writing to {redacted(location)!r} needs Hadoop's connector for"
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


def _entry(location: str, info: fs.FileInfo) -> Entry:
    is_folder = not info.is_file and info.type == fs.FileType.Directory  # `type` is slow
    return Entry(location, is_folder, info.size or 0, (info.mtime_ns or 0) // 10**6)

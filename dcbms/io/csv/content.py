"""A CSV file's bytes: decompressed, and sampled at their start and end."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa

from dcbms.errors import DcbmsError
from dcbms.io.storage import ArrowStorage, file_errors, redacted
from dcbms.limits import LIMITS

_TAIL_BYTES = 1 << 18
_FEWEST_LINES = 10
_OTHER_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"ARROW1\0\0": "a Feather file",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"SQLite format 3\0": "an SQLite database",
    b"\x89HDF": "an HDF5 file",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "a pickle",
}


@dataclass(frozen=True)
class Excerpts:
    """The parts of a file that detection looks at."""

    head: bytes
    whole: bool  # the head is all that there is
    tail: (
        bytes | None
    )  # from a multiple of 4 bytes on; None if it is too far into a compressed file
    foreign: bytes  # the first block after the head that is not UTF-8, if one was met


def long_line_error(location: str) -> DcbmsError:
    return DcbmsError(
        f"{redacted(location)!r} has a line longer than the limit of"
        f" {LIMITS.csv_line_bytes >> 20} MB. Check"
        " that it is a CSV file with a line for each row, or save the table as Parquet."
    )


@contextmanager
def open_bytes(storage: ArrowStorage, location: str) -> Iterator[IO[bytes]]:
    """The file's content, decompressed according to its first bytes."""
    with file_errors("read", location), ExitStack() as stack:
        stream: Any = stack.enter_context(storage.open(location))
        start = stream.read_at(16, 0)
        for mark, what in _OTHER_FORMATS.items():
            if start.startswith(mark):
                raise DcbmsError(
                    f"{redacted(location)!r} is {what}. Save the table as Parquet or CSV."
                )
        stream.seek(0)
        try:
            if start.startswith(b"PK\x03\x04"):
                stream = _only_member(stream, redacted(location))
            elif start.startswith(b"\x28\xb5\x2f\xfd"):
                stream = pa.CompressedInputStream(stream, "zstd")
            for mark, reader in (
                (b"\x1f\x8b", gzip.open),
                (b"BZh", bz2.open),
                (b"\xfd7zX", lzma.open),
            ):
                if start.startswith(mark):
                    stream = reader(stream)
            yield stream
        except (zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise OSError(f"it is truncated or damaged ({error})") from error


def _only_member(stream: IO[bytes], shown: str) -> IO[bytes]:
    try:
        archive = zipfile.ZipFile(stream)
        inside = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/", n)]
        if len(inside) != 1:
            what = "a spreadsheet" if "[Content_Types].xml" in inside else "a zip of several files"
            raise DcbmsError(f"{shown!r} is {what}. Save the table as one CSV file.")
        return archive.open(inside[0])
    except NotImplementedError:
        raise DcbmsError(
            f"{shown!r} is zipped by a method that Python cannot undo, such as the Deflate64 that"
            " Windows uses for large files. Unzip it first."
        ) from None
    except RuntimeError:
        raise DcbmsError(f"{shown!r} is a zip with a password. Unzip it first.") from None
    except (ValueError, OverflowError) as error:
        raise zipfile.BadZipFile(error) from error


def excerpts(storage: ArrowStorage, location: str, reach: int) -> Excerpts:
    """Reads about `reach` bytes at most, and then skips to the end of an uncompressed file."""
    with open_bytes(storage, location) as stream:
        head = more = stream.read(LIMITS.csv_head_bytes)
        while more and len(head) <= LIMITS.csv_line_bytes and _line_ends(head) < _FEWEST_LINES:
            head += (more := stream.read(len(head)))
        size, tail, foreign = len(head), head[-_TAIL_BYTES:], b""
        decoder = codecs.getincrementaldecoder("utf-8")()
        checking = _decodes(decoder, head)
        while block := stream.read(LIMITS.csv_head_bytes):
            if checking and not _decodes(decoder, block):
                checking, foreign = False, tail[-100:] + block
            size, tail = size + len(block), (tail + block)[-_TAIL_BYTES:]
            if size > len(head) + reach:
                if not (isinstance(stream, pa.NativeFile) and stream.seekable()):
                    return Excerpts(head, False, None, foreign)
                size = stream.size()
                tail = stream.read_at(min(size, _TAIL_BYTES), max(size - _TAIL_BYTES, 0))
                break
    return Excerpts(head, size == len(head), tail[(len(tail) - size) % 4 :], foreign)


def _line_ends(content: bytes) -> int:
    return content.count(b"\n") + content.count(b"\r")


def _decodes(decoder: codecs.IncrementalDecoder, block: bytes) -> bool:
    try:
        decoder.decode(block)
    except UnicodeDecodeError:
        return False
    return True

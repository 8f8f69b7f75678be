"""A CSV file's bytes: how they are compressed, and which encoding turns them into text.

Compression is recognised by a file's first bytes, whatever its name. The encoding is judged from
excerpts of the file. Unicode shows itself, by a byte-order mark, by its zero bytes or by being
valid UTF-8. A code page can only be assumed, so the user is shown a word that depends on it.
"""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

import pyarrow as pa

from dcbms.errors import DcbmsError
from dcbms.io.storage import ArrowStorage, file_errors, redact
from dcbms.limits import LIMITS

_TAIL_BYTES = 1 << 18
_FEWEST_HEAD_LINES = 10
_OTHER_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"ARROW1\0\0": "a Feather file",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"SQLite format 3\0": "an SQLite database",
    b"\x89HDF": "an HDF5 file",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "a pickle",
}

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_LATIN_CODE_PAGES = ("cp1252", "cp1250")
# A code page, the part of it that everyday text keeps to, and a pattern for a word in its script.
_NON_LATIN_CODE_PAGES = (
    ("cp1251", "cp1251", "[\u0400-\u042f\u0490]*[\u0430-\u045f\u0491]*"),
    ("cp932", "cp932", "[\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e]+"),
    ("cp949", "euc_kr", "[\uac00-\ud7a3]+"),
    ("gbk", "gb2312", "[\u3000-\u303f\u4e00-\u9fff\uff01-\uff5e]+"),
    ("cp950", "big5", "[\u3000-\u303f\u4e00-\u9fff\uff01-\uff5e]+"),
)
_CP1252_FALLBACK = "dcbms.cp1252"  # the name of the error handler below


def _decode_as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Read the stray bytes in a UTF-8 file as cp1252."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return bytes(error.object[error.start : error.end]).decode("cp1252"), error.end


codecs.register_error(_CP1252_FALLBACK, _decode_as_cp1252)


@dataclass(frozen=True)
class Excerpts:
    """The parts of a file, after decompression, from which its layout is detected."""

    head: bytes
    complete: bool  # the head is the whole file
    # The tail starts at a multiple of 4 bytes, so that UTF-16 and UTF-32 stay aligned. It is None
    # if it lies too far into a compressed file.
    tail: bytes | None
    non_utf8: bytes  # the first block after the head that is not UTF-8, if one was met


@dataclass(frozen=True)
class Encoding:
    """The arguments of `bytes.decode` that turn a file into text."""

    name: str
    errors: str = "strict"
    example: str = ""  # if the encoding is only assumed, a word that depends on the assumption

    @property
    def description(self) -> str:
        """The encoding as a message names it."""
        return "UTF-8 mixed with cp1252" if self.errors == _CP1252_FALLBACK else self.name


@contextmanager
def open_bytes(storage: ArrowStorage, location: str) -> Iterator[IO[bytes]]:
    """Open a file as a stream of decompressed bytes, and refuse one of another known format."""
    with file_errors("read", location), ExitStack() as stack:
        stream: Any = stack.enter_context(storage.open(location))
        start = stream.read_at(16, 0)
        for signature, what in _OTHER_FORMATS.items():
            if start.startswith(signature):
                raise DcbmsError(
                    f"{redact(location)!r} is {what}. Save the table as Parquet or CSV."
                )
        stream.seek(0)
        try:
            if start.startswith(b"PK\x03\x04"):
                stream = _open_zip_member(stream, location)
            elif start.startswith(b"\x28\xb5\x2f\xfd"):
                stream = pa.CompressedInputStream(stream, "zstd")
            elif start.startswith(b"\x1f\x8b"):
                stream = stack.enter_context(gzip.open(stream))
            elif start.startswith(b"BZh"):
                stream = stack.enter_context(bz2.open(stream))
            elif start.startswith(b"\xfd7zX"):
                stream = stack.enter_context(lzma.open(stream))
            yield stream
        except (zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise OSError(f"it is truncated or damaged ({error})") from error


def _open_zip_member(stream: IO[bytes], location: str) -> IO[bytes]:
    """Open the one file in a zip archive. Folders and macOS's metadata do not count."""
    shown = redact(location)
    try:
        archive = zipfile.ZipFile(stream)
        members = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
        if len(members) != 1:
            what = "a spreadsheet" if "[Content_Types].xml" in members else "a zip of several files"
            raise DcbmsError(f"{shown!r} is {what}. Save the table as one CSV file.")
        return archive.open(members[0])
    except NotImplementedError:
        raise DcbmsError(
            f"{shown!r} is zipped by a method that Python cannot undo, such as the Deflate64 that"
            " Windows uses for large files. Unzip it first."
        ) from None
    except RuntimeError:
        raise DcbmsError(f"{shown!r} is a zip with a password. Unzip it first.") from None
    except (ValueError, OverflowError) as error:
        raise zipfile.BadZipFile(error) from error


def read_excerpts(storage: ArrowStorage, location: str, lookahead_bytes: int) -> Excerpts:
    """Read a file's head, about `lookahead_bytes` more, and its tail.

    The tail of a longer file is reached by a seek, which a compressed file does not allow.
    """
    with open_bytes(storage, location) as stream:
        head = _read_head(stream)
        size = len(head)
        tail = head[-_TAIL_BYTES:]
        non_utf8 = b""
        decoder = codecs.getincrementaldecoder("utf-8")()
        utf8_so_far = _can_decode(decoder, head)
        while block := stream.read(LIMITS.csv_head_bytes):
            if utf8_so_far and not _can_decode(decoder, block):
                utf8_so_far = False
                non_utf8 = tail[-100:] + block
            size += len(block)
            tail = (tail + block)[-_TAIL_BYTES:]
            if size > len(head) + lookahead_bytes:
                if not (isinstance(stream, pa.NativeFile) and stream.seekable()):
                    return Excerpts(head, complete=False, tail=None, non_utf8=non_utf8)
                size = stream.size()
                tail = stream.read_at(min(size, _TAIL_BYTES), max(size - _TAIL_BYTES, 0))
                break
    unaligned = (len(tail) - size) % 4
    return Excerpts(head, complete=size == len(head), tail=tail[unaligned:], non_utf8=non_utf8)


def _read_head(stream: IO[bytes]) -> bytes:
    """Read the first block, and double it until it has several lines or one that is too long."""
    head = stream.read(LIMITS.csv_head_bytes)
    while len(head) <= LIMITS.csv_line_bytes:
        if head.count(b"\n") + head.count(b"\r") >= _FEWEST_HEAD_LINES:
            break
        more = stream.read(len(head)) if head else b""
        if not more:
            break
        head += more
    return head


def _can_decode(decoder: codecs.IncrementalDecoder, block: bytes) -> bool:
    try:
        decoder.decode(block)
    except UnicodeDecodeError:
        return False
    return True


def detect_encoding(excerpts: Excerpts, given: str | None) -> Encoding:
    """Find a file's encoding. A byte-order mark comes before the one that the user has `given`."""
    marked = _marked_encoding(excerpts.head)
    if marked and (given or marked != "utf-8"):
        return Encoding(marked)
    if given:
        return Encoding(given.removesuffix("-sig"))
    wide = _wide_encoding(excerpts.head[:1000])
    if wide:
        return Encoding(wide)

    # Only whole lines are judged, since an excerpt may cut a character in two.
    parts = [excerpts.head if excerpts.complete else _without_last_line(excerpts.head)]
    for part in (excerpts.non_utf8, excerpts.tail):
        if part:
            parts.append(_without_last_line(_without_first_line(part)))
    return _utf8_or_code_page(b"\n".join(parts), marked_as_utf8=marked == "utf-8")


def _marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark declares, if there is one."""
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    return None


def _wide_encoding(start: bytes) -> str | None:
    """Recognise UTF-32 and UTF-16 by the zero bytes with which they pad ASCII characters."""
    if start[1:4] == b"\0\0\0" or (start[:3] == b"\0\0\0" and any(start[3:4])):
        return "utf-32-le" if start[0] else "utf-32-be"
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(start) / 5:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _without_first_line(content: bytes) -> bytes:
    line_end = re.search(b"[\r\n]", content)
    return content[line_end.end() :] if line_end else b""


def _without_last_line(content: bytes) -> bytes:
    return content[: max(content.rfind(b"\n"), content.rfind(b"\r"), 0)]


def _utf8_or_code_page(content: bytes, marked_as_utf8: bool) -> Encoding:
    """Choose the likeliest encoding that decodes the content, or UTF-8 if there is none."""
    utf8 = Encoding("utf-8")
    if _try_decode(content, utf8) is not None:
        return utf8
    text = content.decode("utf-8", "surrogateescape")
    stray_bytes = len(re.findall("[\udc80-\udcff]", text))
    utf8_characters = len(re.findall("[^\0-\x7f]", text)) - stray_bytes
    mixed = Encoding("utf-8", _CP1252_FALLBACK)
    if marked_as_utf8 or utf8_characters >= stray_bytes:
        candidates = [mixed]
    else:
        candidates = _non_latin_candidates(content)
        if utf8_characters:
            candidates.append(mixed)
        candidates += [Encoding(name) for name in _LATIN_CODE_PAGES]
    for encoding in candidates:
        decoded = _try_decode(content, encoding)
        if decoded is not None:
            return replace(encoding, example=_first_non_ascii_word(decoded))
    return utf8


def _non_latin_candidates(content: bytes) -> list[Encoding]:
    """List the code pages under which most of the content's words belong to one other script.

    Latin text has its accents among ASCII letters, while other scripts have whole words of bytes
    beyond ASCII.
    """
    beside_ascii = len(re.findall(rb"(?<=[A-Za-z])[\x80-\xff]|[\x80-\xff](?=[A-Za-z]{2})", content))
    in_runs = sum(len(run) for run in re.findall(rb"[\x80-\xff]{3,}", content))
    if in_runs <= beside_ascii:
        return []
    candidates = []
    for name, everyday_part, word_pattern in _NON_LATIN_CODE_PAGES:
        text = _try_decode(content, Encoding(everyday_part)) or ""
        words = re.findall("[^\0-\x7f]+", text)
        in_script = [word for word in words if re.fullmatch(word_pattern, word)]
        if len(in_script) > 0.8 * len(words):
            candidates.append(Encoding(name))
    return candidates


def _try_decode(content: bytes, encoding: Encoding) -> str | None:
    try:
        return content.decode(encoding.name, encoding.errors)
    except UnicodeDecodeError:
        return None


def _first_non_ascii_word(text: str) -> str:
    character = re.search("[^\0-\x7f\ufeff]", text)
    index = character.start() if character else 0
    before = re.split(r"\W", text[max(index - 15, 0) : index])[-1]
    after = re.split(r"\W", text[index + 1 : index + 15])[0]
    return before + text[index] + after


def encoding_error(location: str, encoding: str, where: str) -> DcbmsError:
    """Make the error for a file that cannot be decoded at the place that `where` describes."""
    return DcbmsError(
        f"{redact(location)!r} is not valid {encoding.upper()} ({where}). "
        "Set `encoding` to the one it was saved in: cp1252 for most Western Windows programs."
    )

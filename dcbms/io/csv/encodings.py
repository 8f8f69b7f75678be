"""Which encoding a file has. Unicode shows itself; a code page can only be assumed."""

import codecs
import re
from dataclasses import dataclass

from dcbms.errors import DcbmsError
from dcbms.io.csv.content import Excerpts
from dcbms.io.storage import redacted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_SCRIPTS = (  # a code page, the part of it that everyday text keeps to, and what its words are like
    ("cp1251", "cp1251", "[\u0400-\u042f\u0490]*[\u0430-\u045f\u0491]*"),
    ("cp932", "cp932", "[\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e]+"),
    ("cp949", "euc_kr", "[\uac00-\ud7a3]+"),
    ("gbk", "gb2312", "[\u3000-\u303f\u4e00-\u9fff\uff01-\uff5e]+"),
    ("cp950", "big5", "[\u3000-\u303f\u4e00-\u9fff\uff01-\uff5e]+"),
)
_LATIN = ("cp1252", "cp1250")
_STRAY_BYTES = "dcbms.cp1252"


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return bytes(error.object[error.start : error.end]).decode("cp1252"), error.end


codecs.register_error(_STRAY_BYTES, _as_cp1252)


@dataclass(frozen=True)
class Encoding:
    name: str
    errors: str = "strict"
    example: str = ""  # if the encoding is assumed: a word that depends on that

    @property
    def assumed(self) -> str:
        return "UTF-8 mixed with cp1252" if self.errors == _STRAY_BYTES else self.name


def encoding_error(location: str, encoding: str, where: str) -> DcbmsError:
    return DcbmsError(
        f"{redacted(location)!r} is not valid {encoding.upper()} ({where}). "
        "Set `encoding` to the one it was saved in: cp1252 for most Western Windows programs."
    )


def detect_encoding(seen: Excerpts, given: str | None) -> Encoding:
    """A byte-order mark comes before what the user has `given`."""
    marked = next((name for mark, name in _MARKS if seen.head.startswith(mark)), None)
    if marked not in (None, "utf-8") or given:
        return Encoding(marked or str(given).removesuffix("-sig"))
    start = seen.head[:1000]
    if start[1:4] == b"\0\0\0" or (start[:3] == b"\0\0\0" and any(start[3:4])):
        return Encoding("utf-32-le" if start[0] else "utf-32-be")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 5:
        return Encoding("utf-16-be" if even > odd else "utf-16-le")
    parts = [seen.head if seen.whole else _without_last_line(seen.head)]
    parts += [_without_last_line(_without_first_line(p)) for p in (seen.foreign, seen.tail) if p]
    return _code_page(b"\n".join(parts), bool(marked)) or Encoding("utf-8")


def _without_first_line(content: bytes) -> bytes:
    end = re.search(b"[\r\n]", content)
    return content[end.end() :] if end else b""


def _without_last_line(content: bytes) -> bytes:
    return content[: max(content.rfind(b"\n"), content.rfind(b"\r"), 0)]


def _code_page(content: bytes, marked_as_utf8: bool) -> Encoding | None:
    """None if the content is UTF-8, or if no code page fits it."""
    if _decoded(content, Encoding("utf-8")) is not None:
        return None
    text = content.decode("utf-8", "surrogateescape")
    stray = len(re.findall("[\udc80-\udcff]", text))
    valid = len(re.findall("[^\0-\x7f]", text)) - stray
    mixed = [Encoding("utf-8", _STRAY_BYTES)]
    if marked_as_utf8 or valid >= stray:
        candidates = mixed
    else:
        candidates = [*_other_scripts(content), *mixed * bool(valid), *map(Encoding, _LATIN)]
    for encoding in candidates:
        if (decoded := _decoded(content, encoding)) is not None:
            return Encoding(encoding.name, encoding.errors, _example(decoded))
    return None


def _other_scripts(content: bytes) -> list[Encoding]:
    """Latin text has its accents among plain letters. Other scripts have whole words of them."""
    beside_plain = len(re.findall(rb"(?<=[A-Za-z])[\x80-\xff]|[\x80-\xff](?=[A-Za-z]{2})", content))
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", content)))
    if in_runs <= beside_plain:
        return []
    found = []
    for name, everyday, word in _SCRIPTS:
        words = re.findall("[^\0-\x7f]+", _decoded(content, Encoding(everyday)) or "")
        if sum(bool(re.fullmatch(word, each)) for each in words) > 0.8 * len(words):
            found.append(Encoding(name))
    return found


def _decoded(content: bytes, encoding: Encoding) -> str | None:
    try:
        return content.decode(encoding.name, encoding.errors)
    except UnicodeDecodeError:
        return None


def _example(text: str) -> str:
    """The first word with a character beyond ASCII."""
    found = re.search("[^\0-\x7f\ufeff]", text)
    at = found.start() if found else 0
    before = re.split(r"\W", text[max(at - 15, 0) : at])[-1]
    return before + text[at] + re.split(r"\W", text[at + 1 : at + 15])[0]

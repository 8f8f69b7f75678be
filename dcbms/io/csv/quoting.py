"""Quotes as other programs write them, rewritten as the standard ones that parsers expect.

Spark puts a backslash before a quote inside a value, where the standard doubles the quote. People
put spaces before an opening quote, and fixed-width exports put NULs after a value.
"""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass

from dcbms.limits import LIMITS

_DOUBLED, _BACKSLASHED = r'(?:[^"]++|"")*+', r'(?:[^"\\]++|\\.)*+'


@dataclass(frozen=True)
class Quoting:
    """Each method takes text that starts at the start of a row."""

    delimiter: str

    @property
    def _spaces(self) -> str:
        return " \t".replace(self.delimiter, "")

    @property
    def _ends(self) -> str:
        return rf"{re.escape(self.delimiter)}\r\n"

    @property
    def _opening(self) -> str:
        return f'(?<![^{self._ends}])[{self._spaces}]*+"'

    def _field(self, inside: str) -> re.Pattern[str]:
        """A well-formed quoted field. Its one group is what the quotes hold."""
        return re.compile(
            rf'{self._opening}({inside})"[{self._spaces}\0]*+(?![^{self._ends}])', re.DOTALL
        )

    def _inside(self, text: str) -> str:
        """Backslashes are escapes only where that leaves fewer quotes unexplained."""
        if '\\"' not in text:
            return _DOUBLED
        return min(
            _DOUBLED, _BACKSLASHED, key=lambda way: self._field(way).sub("", text).count('"')
        )

    def unclosed(self, text: str) -> str | None:
        """The start of a quoted value that is still open at the end of the text, if any is."""
        if '"' not in text or (text.count('"') % 2 == 0 and '\\"' not in text):
            return None
        inside = self._inside(text)
        rest = self._field(inside).sub("", text)
        found = re.search(rf"{self._opening}{inside}\Z", rest, re.DOTALL)
        return found and found[0][:60]

    def standard(self, text: str) -> str:
        if "\0" in text:
            text = re.sub(f'(?<!\0)\0++(?![^{self._ends}"])', "", text)
        if '"' not in text:
            return text
        if self._inside(text) == _BACKSLASHED:
            return self._field(_BACKSLASHED).sub(_with_doubled_quotes, text)
        if any(space + '"' in text for space in self._spaces):
            return self._field(_DOUBLED).sub(r'"\1"', text)
        return text

    def records(self, lines: Iterable[str]) -> list[tuple[int, list[str]]]:
        """The trimmed fields of each row that has any text, with the number of its last line."""
        text = self.standard("".join(lines))
        reader = csv.reader(split_lines(text), delimiter=self.delimiter)
        limit = csv.field_size_limit(4 * LIMITS.csv_line_bytes)
        try:
            rows = [
                (reader.line_num, [cell.strip().strip("\ufeff\u200b\x1a") for cell in row])
                for row in reader
            ]
        finally:
            csv.field_size_limit(limit)
        return [(line, row) for line, row in rows if any(row)]


def split_lines(text: str) -> list[str]:
    """With their ends. `str.splitlines` would also split at form feeds and the like."""
    return list(io.StringIO(text, newline=""))


def _with_doubled_quotes(field: re.Match[str]) -> str:
    return '"' + re.sub(r'\\(["\\])', r"\1", field[1]).replace('"', '""') + '"'

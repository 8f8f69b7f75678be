"""The rows of one CSV file, as a stream of batches of text."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dcbms.errors import DcbmsError
from dcbms.io.csv import content
from dcbms.io.csv.encodings import encoding_error
from dcbms.io.csv.layout import Layout
from dcbms.io.csv.margins import Body, find_footer
from dcbms.io.csv.quoting import Quoting, split_lines
from dcbms.io.storage import ArrowStorage, redacted
from dcbms.limits import LIMITS
from dcbms.text import counted

_END = 1 << 16  # characters in which to look for totals
_WIDE = 1000  # columns


@dataclass(frozen=True)
class TextRows:
    storage: ArrowStorage
    location: str
    layout: Layout

    def read(self, places: list[int]) -> Iterator[pa.RecordBatch]:
        """The trimmed fields at these places, each named by its place. Empty rows are left out."""
        layout, wanted = self.layout, list(dict.fromkeys(map(str, [0, *places])))
        with content.open_bytes(self.storage, self.location) as stream:
            try:
                text = io.TextIOWrapper(stream, layout.encoding.name, layout.encoding.errors, "")
                for block in self._without_footer(self._blocks(text)):
                    if block.strip("\r\n\ufeff\0"):
                        yield from self._split(Quoting(layout.delimiter).standard(block), wanted)
            except UnicodeError as error:
                where = "past its first lines"
                raise encoding_error(self.location, layout.encoding.name, where) from error

    def _blocks(self, text: IO[str]) -> Iterator[str]:
        """What follows the header, in blocks that end where a row does."""
        quoting = Quoting(self.layout.delimiter)

        def whole_lines(size: int) -> str:
            start, end = text.read(size), text.readline(LIMITS.csv_line_bytes)
            if len(end) == LIMITS.csv_line_bytes:
                raise content.long_line_error(self.location)
            return start + end

        for _ in range(self.layout.header_lines):
            text.readline()
        while block := whole_lines(
            max(
                LIMITS.csv_block_characters,
                min(8 * self.layout.longest_line, 8 * LIMITS.csv_block_characters),
            )
        ):
            extra = 0
            while value := quoting.unclosed(block):
                if extra > LIMITS.csv_line_bytes or not (more := whole_lines(3 * extra)):
                    raise DcbmsError(
                        f"{redacted(self.location)!r} has a quote that is never closed, at"
                        f" {value!r}. Close it, or check that the file is complete."
                    )
                block, extra = block + more, extra + len(more)
            yield block

    def _without_footer(self, blocks: Iterator[str]) -> Iterator[str]:
        footer, held = self.layout.footer, ""
        for block in blocks:
            if len(block) < max(
                LIMITS.csv_block_characters, footer.characters if footer else 0
            ):  # so, the last
                held += block
            else:
                yield held
                held = block
        if footer is None:
            self._refuse_footer(held)
        yield held[: len(held) - footer.characters] if footer else held

    def _refuse_footer(self, end: str) -> None:
        """For a file whose end was not seen in time for a note on it."""
        lines, layout = split_lines(end[-_END:])[1:], self.layout
        body = Body([], frozenset([""]))
        if totals := find_footer(lines, Quoting(layout.delimiter), len(layout.names), body).totals:
            raise DcbmsError(
                f"{redacted(self.location)!r} ends in a row of totals, {totals[0]!r}. Remove the"
                " row, or decompress the file, which lets dcbms find the row and skip it."
            )

    def _split(self, block: str, wanted: list[str]) -> Iterator[pa.RecordBatch]:
        delimiter, ragged = self.layout.delimiter, []

        def on_ragged(row: csv.InvalidRow) -> str:
            if not row.text.replace(delimiter, "").strip(' \t"\x1a\0\u00a0'):
                return "skip"
            ragged.append(row)
            return "error"

        every = [str(index) for index in range(len(self.layout.names))]
        kept = wanted if len(every) > _WIDE else every  # all of them tell an empty row from a gap
        encoded = block.encode()
        try:
            table = csv.read_csv(
                pa.BufferReader(encoded),
                csv.ReadOptions(use_threads=False, block_size=len(encoded) + 4, column_names=every),
                csv.ParseOptions(
                    delimiter=delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
                ),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(kept, pa.string()), include_columns=kept
                ),
            )
        except pa.ArrowInvalid:
            if not ragged:
                raise
            row = ragged[0]
            raise DcbmsError(
                f"A row of {redacted(self.location)!r} has {counted(row.actual_columns, 'field')} "
                f"where the header has {row.expected_columns}: {row.text[:120]!r}. Remove the "
                f"line if it is a note, put quotes around values that hold {delimiter!r}, or set "
                "`delimiter` or `header_line`."
            ) from None
        for data in table.to_batches():
            text = pa.record_batch({name: pc.utf8_trim_whitespace(data[name]) for name in wanted})
            if pc.any(pc.equal(text["0"], "")).as_py():
                filled = (pc.not_equal(pc.utf8_trim_whitespace(c), "") for c in data.columns)
                text = text.filter(reduce(pc.or_, filled))
            if len(text):
                yield text

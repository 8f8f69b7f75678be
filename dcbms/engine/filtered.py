"""The rows of a source that meet a condition which tasks apply by themselves."""

from dataclasses import replace
from typing import Any

import pyarrow as pa

from dcbms.engine.base import Engine, PieceTable, QuickSample, apply_to_each
from dcbms.io.condition import Condition, Filtered
from dcbms.io.source import Batch, Source
from dcbms.passes.base import Pass, Result


class FilteredTable(PieceTable):
    """Counting its rows also drops the pieces that have none, so later passes skip them."""

    def __init__(self, source: Source, engine: Engine, condition: Condition) -> None:
        super().__init__(source, engine)
        tested = self.fields(sorted(condition.columns))
        self._pieces = [Filtered(piece, condition, tested, piece.size) for piece in source.pieces]
        self._uncounted = source.rows is not None  # a CSV file is not read just to count it
        self.source = replace(source, pieces=[*self._pieces], rows=None)

    def count(self) -> int | None:
        if self._uncounted:
            sizes = apply_to_each(self.engine, Filtered.count, self._pieces) if self._pieces else []
            kept = [replace(p, size=n) for p, n in zip(self._pieces, sizes, strict=True) if n]
            self.source = replace(self.source, pieces=[*kept], rows=sum(sizes))
            self._uncounted = False
        return self.source.rows

    def head(self, column: str) -> pa.Array:
        self.count()
        return super().head(column)

    def run(
        self, job: Pass[Batch, Any, Result], quick_sample: QuickSample | None = None
    ) -> list[Result]:
        if quick_sample:
            self.count()
        return super().run(job, quick_sample)

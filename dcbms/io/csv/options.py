"""What the settings and an earlier fit say about how to read CSV files."""

from dataclasses import dataclass, field

from dcbms.io.csv.cells import MISSING
from dcbms.io.csv.dates import DateStyle


@dataclass(frozen=True)
class CsvOptions:
    """None leaves a thing to be detected."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    na_values: tuple[str, ...] | None = None
    text_columns: frozenset[str] = frozenset()
    typed_columns: frozenset[str] | None = None  # if given, all others pass through as text
    number_columns: frozenset[str] = frozenset()  # never codes, whatever their leading zeros
    excluded_columns: frozenset[str] = frozenset()  # not worth a note, or a look past the sample
    dates: DateStyle = field(default_factory=DateStyle)

    @property
    def missing(self) -> frozenset[str]:
        return frozenset(MISSING if self.na_values is None else ("", *self.na_values))

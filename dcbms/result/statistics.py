"""Where a fit's rows came from."""

from dataclasses import dataclass

from dcbms.io.source import FileRecord, TableVersion


@dataclass(frozen=True)
class Provenance:
    """Which rows a fit has read, and what read them."""

    files: list[FileRecord]
    inputs: list[str]
    engine: str
    reader: str
    version: TableVersion | None = None  # of a Delta or Iceberg table; `files` is then empty

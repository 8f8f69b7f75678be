"""Where a fit's rows came from."""

from dataclasses import dataclass

from dcbms.io.source import FileRecord


@dataclass(frozen=True)
class Provenance:
    """Which rows a fit has read, and what read them."""

    files: list[FileRecord]
    inputs: list[str]
    engine: str
    reader: str

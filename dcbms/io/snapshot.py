"""One version of a Delta or Iceberg table, in terms that both formats share."""

import hashlib
import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pyarrow as pa

from dcbms.arrays import Ints
from dcbms.errors import DcbmsError
from dcbms.io.listing import DataFile
from dcbms.io.source import FileRecord, TableVersion
from dcbms.io.storage import redacted, scheme

FIELD_ID = b"PARQUET:field_id"
"""Key of a field's metadata: its ID, which stays when it is renamed."""

Fields = Sequence[pa.Field]


class UnreadableTableError(DcbmsError):
    """The table cannot be read without Spark's own reader of its format."""


@dataclass(frozen=True)
class DeletedRows:
    """Positions of rows, as a compressed bitmap, so that very many fit on the driver."""

    bitmap: bytes

    @classmethod
    def at(cls, positions: Ints) -> Self | None:
        """None if there are no positions."""
        if not len(positions):
            return None
        mask = np.zeros(positions.max() + 1, bool)
        mask[positions] = True
        return cls(zlib.compress(np.packbits(mask).tobytes(), 1))

    def positions(self) -> Ints:
        """In rising order."""
        return np.flatnonzero(np.unpackbits(np.frombuffer(zlib.decompress(self.bitmap), np.uint8)))

    def digest(self) -> str:
        return hashlib.sha256(zlib.decompress(self.bitmap)).hexdigest()[:16]


@dataclass(frozen=True)
class LiveFile(DataFile):
    """A data file with what the log says of it. Its partition values override its columns."""

    deleted: DeletedRows | None = None
    bounds: dict[str, tuple[pa.Scalar, pa.Scalar]] = field(default_factory=dict)  # inclusive

    def record(self, digest: str = "") -> FileRecord:
        """Data files never change, so only deletes can make one differ from an earlier record."""
        deletes = self.deleted.digest() if self.deleted else ""
        return FileRecord(redacted(self.name), self.entry.size, 0, deletes)


class Snapshot(ABC):
    """Lives on the driver. Tasks get only its files."""

    format: str
    table_id: str
    number: int
    schema: pa.Schema  # today's names and types, with the metadata that `stored_fields` needs
    defaults: dict[str, pa.Scalar]  # of columns in files that were written before them
    files: list[LiveFile]

    @abstractmethod
    def column_key(self, column: pa.Field) -> str:
        """What stays the same when a column is renamed, and differs when it is added anew."""

    @abstractmethod
    def stored_fields(self, columns: Fields, stored: Fields) -> list[pa.Field | None]:
        """Which of a file's fields holds each column. It serves for a struct's fields too."""

    @abstractmethod
    def appended_since(self, number: int) -> list[LiveFile]:
        """The files that appends wrote after that version, even if they were since compacted."""

    def version(self, files: Sequence[LiveFile]) -> TableVersion:
        """The record of a fit that has read the rows of these live files."""
        columns = {column.name: self.column_key(column) for column in self.schema}
        records = [file.record() for file in files]
        return TableVersion(self.format, self.table_id, self.number, columns, records)


def field_id(column: pa.Field, key: bytes = FIELD_ID) -> int | None:
    found = (column.metadata or {}).get(key)
    return None if found is None else int(found)


def location_of(path: str) -> str:
    """A local file's URI as a plain path. Nothing is unescaped."""
    return "/" + path.partition(":")[2].lstrip("/") if scheme(path) == "file" else path


def rows_changed(change: str) -> DcbmsError:
    return DcbmsError(
        f"Rows of the table were deleted or overwritten since the fit read it, by {change}. An"
        " update can only add rows, so fit the table again."
    )


def history_lost(version: str) -> DcbmsError:
    return DcbmsError(
        f"Files that the fit has read are no longer in the table, and the table's history does not"
        f" lead back to {version}, so new rows cannot be told from old. Fit the table again."
    )

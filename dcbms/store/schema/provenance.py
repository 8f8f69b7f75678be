"""The stored record of the files, or the table version, that a fit has read."""

from dataclasses import asdict
from typing import Literal, Self

from dcbms.io.source import FileRecord, TableVersion
from dcbms.result.statistics import Provenance
from dcbms.store.schema.base import Stored


class StoredFile(Stored):
    name: str
    size: int
    modified: int
    digest: str

    def restore(self) -> FileRecord:
        return FileRecord(self.name, self.size, self.modified, self.digest)


class StoredVersion(Stored):
    format: Literal["delta", "iceberg"]
    table_id: str
    number: int
    columns: dict[str, str]
    files: list[StoredFile]

    def restore(self) -> TableVersion:
        files = [file.restore() for file in self.files]
        return TableVersion(self.format, self.table_id, self.number, self.columns, files)


class StoredProvenance(Stored):
    files: list[StoredFile]
    inputs: list[str]
    engine: str
    reader: str
    version: StoredVersion | None = None

    @classmethod
    def of(cls, source: Provenance) -> Self:
        return cls.model_validate(asdict(source))

    def restore(self) -> Provenance:
        files = [file.restore() for file in self.files]
        version = self.version.restore() if self.version else None
        return Provenance(files, self.inputs, self.engine, self.reader, version)

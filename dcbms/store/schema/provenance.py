"""The stored record of the files that a fit has read."""

from typing import Self

from dcbms.io.source import FileRecord
from dcbms.result.provenance import Provenance
from dcbms.store.schema.base import Stored


class StoredFile(Stored):
    name: str
    size: int
    modified: int
    digest: str


class StoredProvenance(Stored):
    files: list[StoredFile]
    inputs: list[str]
    engine: str
    reader: str

    @classmethod
    def of(cls, source: Provenance) -> Self:
        files = [
            StoredFile(name=file.name, size=file.size, modified=file.modified, digest=file.digest)
            for file in source.files
        ]
        return cls(files=files, inputs=source.inputs, engine=source.engine, reader=source.reader)

    def restore(self) -> Provenance:
        files = [FileRecord(f.name, f.size, f.modified, f.digest) for f in self.files]
        return Provenance(files, self.inputs, self.engine, self.reader)

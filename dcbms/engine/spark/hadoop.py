"""Any file system that Spark reaches, through Hadoop's classes on the driver."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import Any
from urllib.parse import urlsplit

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from dcbms.engine.spark.errors import spark_errors
from dcbms.engine.spark.hadoop_listing import list_folders
from dcbms.engine.spark.session import first_line
from dcbms.errors import DcbmsError
from dcbms.io.storage import Entry, child, parent_and_name, redacted, scheme

_CHUNK = 1 << 23


class HadoopStorage:
    def __init__(self, session: SparkSession) -> None:
        jvm: Any = session._jvm
        self._jvm = jvm
        self._systems = jvm.org.apache.hadoop.fs.FileSystem
        self._path = jvm.org.apache.hadoop.fs.Path
        self.conf: Any = session._jsparkSession.sessionState().newHadoopConf()

    @spark_errors()
    def knows(self, location: str) -> bool:
        """Whether a connector for the location's scheme is installed."""
        try:
            self._systems.getFileSystemClass(scheme(location), self.conf)
        except Py4JJavaError:
            return False
        return True

    @spark_errors()
    def qualified(self, location: str) -> str:
        """A plain path as Spark takes it: on the default file system, where that is not local."""
        if scheme(location) or scheme(self.conf.get("fs.defaultFS")) in ("", "file"):
            return location
        with self._at("reach", location) as (system, path):
            return str(system.makeQualified(path).toString())

    @spark_errors()
    def s3_endpoint(self, location: str) -> str:
        """Hadoop's, so that pyarrow does not look for the same bucket name somewhere else."""
        bucket = location.partition("://")[2].partition("/")[0]
        given = self.conf.get(f"fs.s3a.bucket.{bucket}.endpoint") or self.conf.get(
            "fs.s3a.endpoint"
        )
        return "" if given in (None, "s3.amazonaws.com") else str(given)  # Spark 3.5's own default

    @contextmanager
    def _at(self, action: str, location: str) -> Iterator[tuple[Any, Any]]:
        with spark_errors():  # for a lost connection
            try:
                path = self._path(location)
                yield path.getFileSystem(self.conf), path
            except (Py4JJavaError, PySparkException) as error:
                raise DcbmsError(
                    redacted(f"Cannot {action} {location!r}: {first_line(error)}")
                ) from error

    def entry(self, location: str) -> Entry | None:
        with self._at("reach", location) as (system, path):
            return _entry(location, system.getFileStatus(path)) if system.exists(path) else None

    def children(self, *folders: str) -> list[Entry]:
        entries: list[Entry] = []
        for _, group in groupby(folders, lambda folder: urlsplit(folder).netloc):
            together = list(group)  # of one bucket or name node
            with self._at("list", together[0]) as (system, path):
                if len(together) > 1 or system.exists(path):
                    entries += list_folders(self._jvm, system, together)
        return entries

    def read(self, location: str) -> bytes:
        with self._at("read", location) as (system, path):
            stream, chunks = system.open(path), []
            try:
                while chunk := stream.readNBytes(_CHUNK):
                    chunks.append(bytes(chunk))
            finally:
                stream.close()
        return b"".join(chunks)

    def write(self, location: str, content: bytes) -> None:
        with self._at("write", location) as (system, path):
            stream = system.create(path, True)
            try:
                for start in range(0, len(content), _CHUNK):
                    stream.write(content[start : start + _CHUNK])
            finally:
                stream.close()

    def rename(self, old: str, new: str) -> bool:
        with self._at("replace", new) as (system, target):
            source = self._path(old)
            if (
                not system.exists(source)
                or system.exists(target)
                or not system.rename(source, target)
            ):
                return False
            # Had another run just taken the name, Hadoop would have moved our folder into theirs.
            nested = self._path(child(new, parent_and_name(old)[1]))
            if system.exists(nested):
                system.rename(nested, source)
                return False
        return True

    def delete(self, location: str) -> None:
        with self._at("delete", location) as (system, path):
            system.delete(path, True)


def _entry(location: str, status: Any) -> Entry:
    return Entry(location, status.isDirectory(), status.getLen(), status.getModificationTime())

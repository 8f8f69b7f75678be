"""The cluster's files, for a client of Spark Connect, which may be on another machine."""

import os
import posixpath
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame

from dcbms.engine import files
from dcbms.engine.spark.connect import ConnectEngine
from dcbms.engine.spark.errors import spark_errors, unlogged_queries
from dcbms.engine.spark.frame import analysed
from dcbms.engine.spark.to_frame import spark_path, without_scheme
from dcbms.errors import DcbmsError
from dcbms.io.globs import fixed_part
from dcbms.io.storage import (
    ARROW_SCHEMES,
    ArrowStorage,
    Entry,
    Storage,
    child,
    is_remote,
    normalised,
    parent_and_name,
    redacted,
    scheme,
)
from dcbms.passes.base import Apply, Result

_LOGS = "_delta_log", ".hoodie", "_spark_metadata", "metadata"
_CHUNK = 2**24


@dataclass(frozen=True)
class ExecutorStorage:
    """Files as pyarrow sees them on an executor. Each call is a Spark job."""

    engine: ConnectEngine
    direct: ArrowStorage

    def call(self, function: Callable[..., Result], *arguments: object) -> Result:
        """A function of the executor's own storage and of these arguments."""
        storage = files.WritableStorage(self.direct.s3_endpoint)
        job: Apply[Any, Any] = Apply(partial(files.result_or_error, function, storage))
        [[result]] = self.engine.run(job, [[arguments]])
        if isinstance(result, DcbmsError):
            raise result
        return result  # type: ignore[no-any-return]

    def entry(self, location: str) -> Entry | None:
        return self.call(files.WritableStorage.entry, location)

    def children(self, *folders: str) -> list[Entry]:
        return self.call(files.WritableStorage.children, *folders)

    def read(self, location: str) -> bytes:
        return self.call(files.WritableStorage.read, location)

    def write(self, location: str, content: bytes) -> None:
        self.call(files.WritableStorage.write, location, content)

    def rename(self, old: str, new: str) -> bool:
        return self.call(files.WritableStorage.rename, old, new)

    def delete(self, location: str) -> None:
        self.call(files.WritableStorage.delete, location)


class SparkStorage:
    """Files that only Spark can reach, read through its `binaryFile` format. It cannot write.

    That format lists all that is below a folder. So this knows only of the places that it was told
    to `reach`, and of the logs of tables.
    """

    def __init__(self, engine: ConnectEngine) -> None:
        self._engine = engine
        self._entries: dict[str, Entry] = {}
        self._children: dict[str, dict[str, Entry]] = {}
        self._tops: dict[str, bool] = {}

    def _frame(self, location: str) -> DataFrame | None:
        reader = self._engine.session.read.format("binaryFile").option("recursiveFileLookup", True)
        with spark_errors():
            try:
                return analysed(reader.load(spark_path(location)))
            except AnalysisException as error:
                if "PATH_NOT_FOUND" not in str(error):
                    raise
        return None

    def exists(self, location: str) -> bool:
        return self._frame(location) is not None

    def reach(self, top: str) -> bool:
        """List a file or folder, and say whether it exists."""
        if top in self._tops:
            return self._tops[top]
        frame = self._frame(top)
        self._tops[top] = frame is not None
        if frame is None:
            return False
        self._add(Entry(top, True, 0, 0))
        with spark_errors():
            facts = frame.selectExpr("path", "length", "unix_millis(modificationTime)")
            rows = self._engine.rows(facts.coalesce(self._engine.cores))
        for path, size, modified in rows:
            location = top + without_scheme(path).removeprefix(without_scheme(top))
            self._add(Entry(location, False, size, modified))
            while len(location := parent_and_name(location)[0]) > len(top):
                self._add(Entry(location, True, 0, 0))
        return True

    def _add(self, entry: Entry) -> None:
        self._entries[entry.location] = entry
        self._children.setdefault(entry.parent, {})[entry.name] = entry

    def entry(self, location: str) -> Entry | None:
        if parent_and_name(location)[1] in _LOGS:
            self.reach(location)
        return self._entries.get(location)

    def children(self, *folders: str) -> list[Entry]:
        for folder in folders:
            if folder in self._tops or folder not in self._entries:
                for log in _LOGS:
                    self.reach(child(folder, log))
        return [entry for folder in folders for entry in self._children.get(folder, {}).values()]

    def read(self, location: str) -> bytes:
        if (frame := self._frame(location)) is None:
            raise DcbmsError(f"There is no file at {redacted(location)!r}.")
        with spark_errors():
            starts = f"explode(sequence(1, greatest(length, 1), {_CHUNK})) as start"
            parts = frame.selectExpr("content", starts)
            parts = parts.selectExpr("start", f"substring(content, start, {_CHUNK})")
            return b"".join(content for _, content in sorted(self._engine.rows(parts)))

    def write(self, location: str, content: bytes) -> None:
        raise unwritable(location)

    def rename(self, old: str, new: str) -> bool:
        raise unwritable(new)

    def delete(self, location: str) -> None:
        raise unwritable(location)


def unwritable(location: str) -> DcbmsError:
    return DcbmsError(
        f"Over Spark Connect only a table can be written to {redacted(location)!r}, since executors"
        " cannot reach it with pyarrow. Give a plain path, which is on this machine."
    )


class ClusterFiles:
    """Chooses how a location is reached: by this process, by executors, or by Spark alone."""

    def __init__(self, engine: ConnectEngine) -> None:
        self._engine = engine
        self.sees = cache(self._sees)
        self.storage = cache(self._storage)

    def qualified(self, location: str) -> str:
        """A path as the server takes it: from its own working folder, on its own file system."""
        if scheme(location) or not (home := self._working_folder()):
            return normalised(location)
        path = posixpath.normpath(posixpath.join(without_scheme(home), location))
        return home.removesuffix(without_scheme(home)) + path if is_remote(home) else path

    def _working_folder(self) -> str:
        """Spark shows it only in the error for a path that does not exist. Empty if it does not."""
        if "folder" not in self._engine.facts:
            name, found = f"dcbms-{uuid.uuid4().hex}", None
            with spark_errors():
                try:
                    with unlogged_queries():
                        analysed(self._engine.session.read.format("binaryFile").load(name))
                except Exception as error:
                    found = re.search(rf"does not exist: (.*/){name}", str(error))
            self._engine.facts["folder"] = found[1] if found else ""
        return str(self._engine.facts["folder"])

    def s3_endpoint(self, location: str) -> str:
        """Hadoop's, so that pyarrow does not look for the same bucket name somewhere else."""
        if not scheme(location).startswith("s3"):
            return ""
        bucket = location.partition("://")[2].partition("/")[0]
        names = f"fs.s3a.bucket.{bucket}.endpoint", "fs.s3a.endpoint"
        keys = [prefix + name for name in names for prefix in ("", "spark.hadoop.")]
        given = next(filter(None, (self._engine.setting(key, "") for key in keys)), "")
        return "" if given == "s3.amazonaws.com" else given

    def _on_executors(self, location: str) -> ExecutorStorage:
        return ExecutorStorage(self._engine, ArrowStorage(self.s3_endpoint(location)))

    def _sees(self, location: str) -> bool:
        """Whether a location is proved to be the same place here as it is on the executors."""
        if not is_remote(location) and "SPARK_LOCAL_REMOTE" in os.environ:
            return True  # the server runs in this process's own JVM
        if is_remote(location) and scheme(location) not in ARROW_SCHEMES:
            return False
        executors, top = self._on_executors(location), fixed_part(location)
        with suppress(DcbmsError, OSError):
            theirs = executors.call(files.identity, top)
            return bool(theirs) and theirs == files.identity(executors.direct, top)
        return False

    def _storage(self, location: str) -> Storage:
        if not is_remote(location) and self.sees(location):
            return ArrowStorage()
        spark, executors = SparkStorage(self._engine), self._on_executors(location)
        top, also = fixed_part(location), ""
        if not is_remote(location) or scheme(location) in ARROW_SCHEMES:
            try:
                if executors.entry(top) or not _exists_for(spark, top):
                    return executors
            except DcbmsError as error:
                also = f" Executors tried pyarrow too. {error}"
        try:
            if not spark.reach(location):
                spark.reach(top)
        except DcbmsError as error:
            raise DcbmsError(f"{str(error).rstrip('.')}.{also}") from error
        return spark


def _exists_for(spark: SparkStorage, location: str) -> bool:
    with suppress(DcbmsError):  # Spark may lack the file system's connector
        return spark.exists(location)
    return False

"""The file systems that a Spark session reaches.

A classic session reaches any of them through Hadoop's classes on the driver: `HadoopStorage`.

A client of Spark Connect has no Hadoop, and may be on another machine than the files. For each
location, `ClusterFiles` chooses the first of three ways that works: this process itself, pyarrow on
an executor (`files.ExecutorStorage`), or Spark's own reader (`SparkStorage`), which cannot write.
"""

import os
import posixpath
import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from itertools import groupby
from typing import Any
from urllib.parse import urlsplit

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession

from dcbms.engine.files import ExecutorStorage, identify_location
from dcbms.engine.spark.base import spark_path, without_scheme
from dcbms.engine.spark.connect import ConnectEngine
from dcbms.engine.spark.errors import analyse_frame, first_line, spark_errors, unlogged_queries
from dcbms.engine.spark.jvm import Values, method
from dcbms.errors import DcbmsError
from dcbms.io.globs import fixed_part
from dcbms.io.storage import (
    ARROW_SCHEMES,
    ArrowStorage,
    Entry,
    Storage,
    child,
    is_remote,
    normalise_path,
    parent_and_name,
    redact,
    scheme,
)

_JVM_CALL_BYTES = 2**23  # of a file, in one call to the JVM
_ROW_BYTES = 2**24  # of a file, in one row of a DataFrame
_SEPARATOR = "\0"
_STATUS = "org.apache.hadoop.fs.FileStatus"
_TABLE_LOGS = "_delta_log", ".hoodie", "_spark_metadata", "metadata"


def _find_s3_endpoint(location: str, setting: Callable[[str], str | None]) -> str:
    """Return the S3 server that Hadoop's settings name for a location's bucket, or "" for Amazon.

    pyarrow is given it, so that it does not look for the same bucket name somewhere else.
    """
    bucket = location.partition("://")[2].partition("/")[0]
    endpoint = setting(f"fs.s3a.bucket.{bucket}.endpoint") or setting("fs.s3a.endpoint")
    if not endpoint or endpoint == "s3.amazonaws.com":  # Spark 3.5's own default
        return ""
    return endpoint


class HadoopStorage:
    """Any file system for which a classic session has a Hadoop connector."""

    def __init__(self, session: SparkSession) -> None:
        jvm: Any = session._jvm
        self._jvm = jvm
        self._systems = jvm.org.apache.hadoop.fs.FileSystem
        self._path = jvm.org.apache.hadoop.fs.Path
        self.conf: Any = session._jsparkSession.sessionState().newHadoopConf()

    @spark_errors()
    def knows(self, location: str) -> bool:
        """Return whether a connector for the location's scheme is installed."""
        try:
            self._systems.getFileSystemClass(scheme(location), self.conf)
        except Py4JJavaError:
            return False
        return True

    @spark_errors()
    def qualify(self, location: str) -> str:
        """Put a plain path on Spark's default file system, where that is not the local one."""
        if scheme(location) or scheme(self.conf.get("fs.defaultFS")) in ("", "file"):
            return location
        with self._resolve("reach", location) as (system, path):
            return str(system.makeQualified(path).toString())

    @spark_errors()
    def s3_endpoint(self, location: str) -> str:
        """Return the server at which Spark looks for a location's bucket, or "" for Amazon."""
        return _find_s3_endpoint(location, self.conf.get)

    @contextmanager
    def _resolve(self, action: str, location: str) -> Iterator[tuple[Any, Any]]:
        """Yield a location's Hadoop file system and path, and name it in the block's errors."""
        with spark_errors():  # for a lost connection
            try:
                path = self._path(location)
                yield path.getFileSystem(self.conf), path
            except (Py4JJavaError, PySparkException) as error:
                message = f"Cannot {action} {location!r}: {first_line(error)}"
                raise DcbmsError(redact(message)) from error

    def entry(self, location: str) -> Entry | None:
        with self._resolve("reach", location) as (system, path):
            if not system.exists(path):
                return None
            file = system.getFileStatus(path)
            return Entry(location, file.isDirectory(), file.getLen(), file.getModificationTime())

    def children(self, *folders: str) -> list[Entry]:
        entries: list[Entry] = []
        for _, group in groupby(folders, lambda folder: urlsplit(folder).netloc):
            together = list(group)  # of one bucket or name node
            with self._resolve("list", together[0]) as (system, path):
                if len(together) > 1 or system.exists(path):
                    entries += _list_folders(self._jvm, system, together)
        return entries

    def read(self, location: str) -> bytes:
        chunks = []
        with self._resolve("read", location) as (system, path):
            stream = system.open(path)
            try:
                while chunk := stream.readNBytes(_JVM_CALL_BYTES):
                    chunks.append(bytes(chunk))
            finally:
                stream.close()
        return b"".join(chunks)

    def write(self, location: str, content: bytes) -> None:
        with self._resolve("write", location) as (system, path):
            stream = system.create(path, True)
            try:
                for start in range(0, len(content), _JVM_CALL_BYTES):
                    stream.write(content[start : start + _JVM_CALL_BYTES])
            finally:
                stream.close()

    def rename(self, old: str, new: str) -> bool:
        with self._resolve("replace", new) as (system, target):
            source = self._path(old)
            if not system.exists(source) or system.exists(target):
                return False
            if not system.rename(source, target):
                return False
            # Had another run just taken the name, Hadoop would have moved our folder into theirs.
            _, name = parent_and_name(old)
            nested = self._path(child(new, name))
            if system.exists(nested):
                system.rename(nested, source)
                return False
        return True

    def delete(self, location: str) -> None:
        with self._resolve("delete", location) as (system, path):
            system.delete(path, True)


def _list_folders(jvm: Any, system: Any, folders: Sequence[str]) -> list[Entry]:
    """List folders that exist on a Hadoop file system, in a fixed number of calls to the JVM.

    `FileStatus.toString` would not do: it asks for the owner, for which some file systems start a
    process.
    """
    names = jvm.java.util.regex.Pattern.compile(_SEPARATOR).split(_SEPARATOR.join(folders))
    paths = jvm.org.apache.hadoop.util.StringUtils.stringToPath(names)
    statuses = system.listStatus(paths)
    if not len(statuses):
        return []
    # Hadoop tidies paths, and may add a host or a port, but entries are named as the folders were.
    tidied = [without_scheme(path).rstrip("/") for path in Values.of_array(paths).texts()]
    as_given = dict(zip(tidied, folders, strict=True))
    getters = "getPath", "isDirectory", "getLen", "getModificationTime"
    columns = [Values.of_array(statuses).map(method(_STATUS, name)).texts() for name in getters]
    entries = []
    for path, is_folder, size, modified in zip(*columns, strict=True):
        parent, _, name = path.rpartition("/")
        folder = folders[0] if len(folders) == 1 else as_given[without_scheme(parent).rstrip("/")]
        entries.append(Entry(child(folder, name), is_folder == "true", int(size), int(modified)))
    return entries


class SparkStorage:
    """Files that only Spark can reach, read through its `binaryFile` format. It cannot write.

    That format lists all that is below a folder. So this knows only of the places that were given
    to `list_tree`, and of the logs of tables.
    """

    def __init__(self, engine: ConnectEngine) -> None:
        self._engine = engine
        self._entries: dict[str, Entry] = {}
        self._children: dict[str, dict[str, Entry]] = {}
        self._listed: dict[str, bool] = {}  # whether each place given to `list_tree` exists

    def _load_files(self, location: str) -> DataFrame | None:
        """Return a frame with a row for each file at or below a location, if that exists."""
        reader = self._engine.session.read.format("binaryFile").option("recursiveFileLookup", True)
        with spark_errors():
            try:
                return analyse_frame(reader.load(spark_path(location)))
            except AnalysisException as error:
                if "PATH_NOT_FOUND" not in str(error):
                    raise
        return None

    def finds(self, location: str) -> bool:
        """Return whether Spark finds anything at a location."""
        try:
            return self._load_files(location) is not None
        except DcbmsError:  # Spark may lack the file system's connector
            return False

    def list_tree(self, top: str) -> bool:
        """List a file, or all that is below a folder, and return whether it exists."""
        if top in self._listed:
            return self._listed[top]
        frame = self._load_files(top)
        self._listed[top] = frame is not None
        if frame is None:
            return False
        self._add(Entry(top, True, 0, 0))
        with spark_errors():
            files = frame.selectExpr("path", "length", "unix_millis(modificationTime)")
            rows = self._engine.rows(files.coalesce(self._engine.cores))
        for path, size, modified in rows:
            location = top + without_scheme(path).removeprefix(without_scheme(top))
            self._add(Entry(location, False, size, modified))
            folder, _ = parent_and_name(location)
            while len(folder) > len(top):
                self._add(Entry(folder, True, 0, 0))
                folder, _ = parent_and_name(folder)
        return True

    def _add(self, entry: Entry) -> None:
        self._entries[entry.location] = entry
        self._children.setdefault(entry.parent, {})[entry.name] = entry

    def entry(self, location: str) -> Entry | None:
        _, name = parent_and_name(location)
        if name in _TABLE_LOGS:
            self.list_tree(location)
        return self._entries.get(location)

    def children(self, *folders: str) -> list[Entry]:
        for folder in folders:
            if folder in self._listed or folder not in self._entries:
                for log in _TABLE_LOGS:
                    self.list_tree(child(folder, log))
        return [entry for folder in folders for entry in self._children.get(folder, {}).values()]

    def read(self, location: str) -> bytes:
        frame = self._load_files(location)
        if frame is None:
            raise DcbmsError(f"There is no file at {redact(location)!r}.")
        with spark_errors():
            starts = f"explode(sequence(1, greatest(length, 1), {_ROW_BYTES})) as start"
            chunks = frame.selectExpr("content", starts)
            chunks = chunks.selectExpr("start", f"substring(content, start, {_ROW_BYTES})")
            return b"".join(content for _, content in sorted(self._engine.rows(chunks)))

    def write(self, location: str, content: bytes) -> None:
        raise unwritable_error(location)

    def rename(self, old: str, new: str) -> bool:
        raise unwritable_error(new)

    def delete(self, location: str) -> None:
        raise unwritable_error(location)


def unwritable_error(location: str) -> DcbmsError:
    """Make the error for writing anything but a table to a place that only Spark reaches."""
    return DcbmsError(
        f"Over Spark Connect only a table can be written to {redact(location)!r}, since executors"
        " cannot reach it with pyarrow. Give a plain path, which is on this machine."
    )


class ClusterFiles:
    """The cluster's files, as a client of Spark Connect reaches them.

    `sees` and `storage` each cost Spark jobs, so their answers are kept for each location.
    """

    def __init__(self, engine: ConnectEngine) -> None:
        self._engine = engine
        self.sees = cache(self._sees)
        self.storage = cache(self._choose_storage)

    def qualify(self, location: str) -> str:
        """Resolve a plain path as the server would: from its working folder, on its file system."""
        home = "" if scheme(location) else self._working_folder()
        if not home:
            return normalise_path(location)
        home_path = without_scheme(home)
        path = posixpath.normpath(posixpath.join(home_path, location))
        return home.removesuffix(home_path) + path if is_remote(home) else path

    def _working_folder(self) -> str:
        """Return the server's working folder, or "" if it cannot be found.

        Spark shows it only in the error for a relative path that does not exist.
        """
        if "folder" not in self._engine.facts:
            name = f"dcbms-{uuid.uuid4().hex}"
            found = None
            with spark_errors():
                try:
                    with unlogged_queries():
                        analyse_frame(self._engine.session.read.format("binaryFile").load(name))
                except Exception as error:
                    found = re.search(rf"does not exist: (.*/){name}", str(error))
            self._engine.facts["folder"] = found[1] if found else ""
        return str(self._engine.facts["folder"])

    def s3_endpoint(self, location: str) -> str:
        """Return the server at which Spark looks for a location's bucket, or "" for Amazon."""
        if not scheme(location).startswith("s3"):
            return ""
        return _find_s3_endpoint(location, self._hadoop_setting)

    def _hadoop_setting(self, name: str) -> str:
        return self._engine.setting(name, "") or self._engine.setting(f"spark.hadoop.{name}", "")

    def _executor_storage(self, location: str) -> ExecutorStorage:
        return ExecutorStorage(self._engine, ArrowStorage(self.s3_endpoint(location)))

    def _sees(self, location: str) -> bool:
        """Return whether a location is proved to be the same place here as on the executors."""
        if not is_remote(location) and "SPARK_LOCAL_REMOTE" in os.environ:
            return True  # the server runs in this process's own JVM
        if is_remote(location) and scheme(location) not in ARROW_SCHEMES:
            return False
        executors = self._executor_storage(location)
        top = fixed_part(location)
        with suppress(DcbmsError, OSError):
            theirs = executors.call(identify_location, top)
            return bool(theirs) and theirs == identify_location(executors.direct, top)
        return False

    def _choose_storage(self, location: str) -> Storage:
        """Choose what reaches a location: this process, the executors, or Spark alone."""
        if not is_remote(location) and self.sees(location):
            return ArrowStorage()
        spark = SparkStorage(self._engine)
        executors = self._executor_storage(location)
        top = fixed_part(location)
        earlier_failure = ""
        if not is_remote(location) or scheme(location) in ARROW_SCHEMES:
            try:
                if executors.entry(top) or not spark.finds(top):
                    return executors
            except DcbmsError as error:
                earlier_failure = f" Executors tried pyarrow too. {error}"
        try:
            if not spark.list_tree(location):
                spark.list_tree(top)
        except DcbmsError as error:
            raise DcbmsError(f"{str(error).rstrip('.')}.{earlier_failure}") from error
        return spark

"""The Spark session and file systems of one job. Spark starts only when something needs it."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

import pyarrow as pa

from dcbms.engine.spark import session
from dcbms.errors import DcbmsError
from dcbms.io import allow_list
from dcbms.io.allow_list import NeedsSparkError
from dcbms.io.condition import Condition
from dcbms.io.storage import ARROW_SCHEMES, ArrowStorage, Storage, is_remote, normalise_path, scheme
from dcbms.progress import log
from dcbms.store.atomic_output import OutputFolder, UnstagedOutput, resolve_links
from dcbms.text import listed

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from dcbms.engine.spark.base import SparkEngine
    from dcbms.engine.spark.storage import ClusterFiles, HadoopStorage

_SITE_SETTINGS = "SPARK_HOME", "SPARK_CONF_DIR", "PYSPARK_SUBMIT_ARGS"


class Workspace:
    """The Spark session and the file systems of one job, as a context manager.

    A session that it starts is stopped on exit. One that the user owns is left as it was.
    """

    def __init__(self, engine: str = "auto", master: str | None = None) -> None:
        self.engine, self.master = engine, master
        self._started = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._started.close()

    @property
    def on_spark(self) -> bool:
        """Whether the job is a Spark job whatever its input, or has become one."""
        if self.engine != "auto":
            return self.engine == "spark"
        asked = self.master or session.under_spark_submit() or self.over_connect
        return bool(asked or "session" in vars(self) or session.active_session())

    @property
    def over_connect(self) -> bool:
        """Whether the job's session is, or would be, one of Spark Connect."""
        if self.engine == "local":
            return False
        known = vars(self).get("session") or session.active_session()
        if known:
            return session.is_connect(known)
        return session.connect_url(self.master) is not None

    @cached_property
    def session(self) -> "SparkSession":
        """The active session, or else a new one."""
        active = session.active_session()
        if active is None:
            log.info("Connecting to Spark" if self.over_connect else "Starting Spark")
            running = session.has_context() and not self.over_connect
            active = self._started.enter_context(session.new_session(self.master))
            if not running:
                return active
        if self.master and not session.runs_on(active, self.master):
            log.warning("`master` is ignored: a session on another master is already running.")
        return active

    @cached_property
    def unlisted_settings(self) -> list[str]:
        """The session's changed settings that are not on the allow-list."""
        from dcbms.engine.spark.errors import spark_errors

        with spark_errors():
            return allow_list.unlisted_settings(self.spark.changed_settings())

    def require_listed_settings(self) -> None:
        """Raise `NeedsSparkError` if the session may read or compare values in its own way."""
        if self.unlisted_settings:
            raise NeedsSparkError(f"the session has set {listed(self.unlisted_settings)}")

    def parse_condition(self, where: str, schema: pa.Schema) -> Condition | None:
        """Return what Arrow applies for `where`, if anything, or raise `NeedsSparkError`."""
        zone: str | None
        if self.on_spark:
            self.require_listed_settings()
            if not self.over_connect:
                from dcbms.engine.spark.plans import resolve_condition

                return resolve_condition(self.session, where, schema)
            zone = self.spark.setting("spark.sql.session.timeZone", "")
        else:
            # A session that dcbms starts is in UTC, unless the site's settings say otherwise.
            site = self.engine != "local" and any(map(os.environ.get, _SITE_SETTINGS))
            zone = None if site else "UTC"
        from dcbms.workflow.inputs.conditions import parse_condition

        return parse_condition(where, schema, zone)

    def keep_session(self) -> None:
        """Leave the session running on exit, for a DataFrame that outlives the call."""
        self._started.pop_all()

    @cached_property
    def spark(self) -> "SparkEngine":
        """The engine that runs passes in the job's session."""
        if session.is_connect(self.session):
            from dcbms.engine.spark.connect import ConnectEngine

            return ConnectEngine(self.session)
        from dcbms.engine.spark.classic import ClassicEngine

        return ClassicEngine(self.session)

    @cached_property
    def hadoop(self) -> "HadoopStorage":
        """The file systems that the JVM of a classic session reaches."""
        started = self.session
        from dcbms.engine.spark.errors import spark_errors
        from dcbms.engine.spark.storage import HadoopStorage

        with spark_errors():
            return HadoopStorage(started)

    @cached_property
    def _cluster(self) -> "ClusterFiles":
        engine: Any = self.spark
        from dcbms.engine.spark.storage import ClusterFiles

        return ClusterFiles(engine)

    def sees(self, location: str) -> bool:
        """Tell whether this process may open a table's files by itself."""
        return not self.over_connect or self._cluster.sees(location)

    def s3_endpoint(self, location: str) -> str:
        """Return where Spark looks for the location's bucket: an empty string for Amazon."""
        return (self._cluster if self.over_connect else self.hadoop).s3_endpoint(location)

    def locate_table(self, location: str) -> tuple[Storage, str]:
        """Do as `locate` does for rows that Spark reads or writes, which are the cluster's."""
        if not location or not self.over_connect:
            return self.locate(location)
        location = self._cluster.qualify(location)
        return self._cluster.storage(location), location

    def locate(self, location: str) -> tuple[Storage, str]:
        """Return the storage that reaches a path, and the path in full.

        Over Spark Connect, a plain path to a fit, a report or a job file is on this machine.
        """
        if not location:
            raise DcbmsError(
                "A path is empty. If it comes from a variable, check that this is set."
            )
        if self.over_connect and is_remote(location):
            return self.locate_table(location)
        if self.on_spark and not self.over_connect:
            location = self.hadoop.qualify(location)
        location = normalise_path(location)
        if not is_remote(location):
            return ArrowStorage(), location
        if self.engine != "local" and self.hadoop.knows(location):
            return self.hadoop, location
        if scheme(location) in ARROW_SCHEMES:
            return ArrowStorage(), location
        remedy = (
            "Set engine='spark'" if self.engine == "local" else "Add its Hadoop connector to Spark"
        )
        raise DcbmsError(f"No file system is known for {scheme(location)}://. {remedy}.")

    def output(
        self, path: str, kind: str, overwrite: bool, inputs: Sequence[str] = ()
    ) -> OutputFolder:
        """Return the output at a path, once it is clear that it can be written."""
        locate = self.locate_table if kind == "predictions" else self.locate
        storage, location = locate(path)
        output = OutputFolder(storage, location, kind, overwrite)
        if isinstance(storage, ArrowStorage):
            output = replace(output, location=resolve_links(location))
        elif self.over_connect:
            from dcbms.engine.spark.storage import SparkStorage, unwritable_error

            if isinstance(storage, SparkStorage):
                if kind != "predictions":
                    raise unwritable_error(location)
                output = UnstagedOutput(storage, location, kind, overwrite)
        output.require_writable([locate(given)[1] for given in inputs])
        return output

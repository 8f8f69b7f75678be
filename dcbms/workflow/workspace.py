"""The Spark session and file systems of one job. Spark starts only when something needs it."""

from collections.abc import Sequence
from functools import cached_property
from types import TracebackType
from typing import TYPE_CHECKING, Self

from dcbms.engine.spark import session
from dcbms.errors import DcbmsError
from dcbms.io.storage import ARROW_SCHEMES, ArrowStorage, Storage, is_remote, normalised, scheme
from dcbms.progress import log
from dcbms.store.atomic_output import Output, resolved

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from dcbms.engine.spark.classic import SparkEngine
    from dcbms.engine.spark.hadoop import HadoopStorage


class Workspace:
    """A session that this starts is stopped on exit. One that the user owns is left as it was."""

    def __init__(self, engine: str = "auto", master: str | None = None) -> None:
        self.engine, self.master = engine, master
        self._started: SparkSession | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._started is not None:
            self._started.stop()

    @property
    def on_spark(self) -> bool:
        """Whether the job is a Spark job whatever its input."""
        if self.engine != "auto":
            return self.engine == "spark"
        return bool(self.master or session.under_spark_submit() or session.active_session())

    @cached_property
    def session(self) -> "SparkSession":
        active = session.active_session()
        if active is None:
            log.info("Starting Spark")
            self._started = session.start_session(self.master)
            return self._started
        session.require_classic(active)
        if self.master and self.master != active.sparkContext.master:
            log.warning(
                "`master` is ignored: a session on %s is already running.",
                active.sparkContext.master,
            )
        return active

    def keep_session(self) -> None:
        """For a DataFrame that outlives the call."""
        self._started = None

    @cached_property
    def spark(self) -> "SparkEngine":
        started = self.session
        from dcbms.engine.spark.classic import SparkEngine

        return SparkEngine(started)

    @cached_property
    def hadoop(self) -> "HadoopStorage":
        started = self.session
        from dcbms.engine.spark.hadoop import HadoopStorage

        return HadoopStorage(started)

    def locate(self, location: str) -> tuple[Storage, str]:
        """The storage that reaches a path, and the path in full."""
        if not location:
            raise DcbmsError(
                "A path is empty. If it comes from a variable, check that this is set."
            )
        if self.on_spark and ".connect." not in type(session.active_session()).__module__:
            location = self.hadoop.qualified(location)
        location = normalised(location)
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

    def output(self, path: str, kind: str, overwrite: bool, inputs: Sequence[str] = ()) -> Output:
        """The output at a path, once it is clear that it can be written."""
        storage, location = self.locate(path)
        output = Output(storage, resolved(location), kind, overwrite)
        output.require_writable([self.locate(given)[1] for given in inputs])
        return output

"""What the two kinds of Spark session, classic and Connect, have in common.

`SparkEngine` is what both offer the rest of dcbms. The functions below it translate between dcbms's
locations and the URIs that Spark takes and reports.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeVar
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from dcbms.io.source import Batch
from dcbms.io.storage import scheme
from dcbms.passes.base import Item, Pass, Result

Value = TypeVar("Value", covariant=True)

Unpack = Callable[[int, Iterable[pa.RecordBatch]], Iterator[Batch]]
"""A function that turns what `mapInArrow` hands a numbered task into batches, on an executor."""

FEWEST_CLUSTER_CORES = 16
"""On a cluster, executors may still be joining, so there are never very few tasks."""

_SCHEME_AND_HOST = re.compile(r"^[\w+.-]+:(//[^/]*)?")


class Shared(Protocol[Value]):
    """A handle to a value that executors can read, however large the value is."""

    @property
    def value(self) -> Value: ...


class SparkEngine(ABC):
    """An engine that runs passes on a session's executors, which are sent the package first."""

    name = "spark"
    session: SparkSession

    @property
    @abstractmethod
    def cores(self) -> int:
        """The number of tasks that can run at once."""

    @abstractmethod
    def run(self, job: Pass[Item, Any, Result], tasks: Sequence[Iterable[Item]]) -> list[Result]:
        """Run a pass on tasks that read their items by themselves."""

    @abstractmethod
    def run_frame(
        self, job: Pass[Batch, Any, Result], frame: DataFrame, unpack: Unpack, width: int
    ) -> list[Result]:
        """Run a pass with a task for each partition of a frame whose rows hold `width` numbers."""

    @abstractmethod
    def make_frame(
        self,
        function: Callable[[int, Item], Iterable[pa.RecordBatch]],
        items: Sequence[Item],
        schema: StructType | str,
    ) -> DataFrame:
        """Make a lazy frame whose partition i holds the rows of `function(i, items[i])`."""

    @abstractmethod
    def share(self, value: Item) -> Shared[Item]:
        """Make a value available to the closures of a lazy DataFrame."""

    @abstractmethod
    def rows(self, frame: DataFrame) -> list[tuple[Any, ...]]:
        """Fetch the rows of a small frame of numbers, text, bytes or arrays."""

    @abstractmethod
    def plan(self, frame: DataFrame) -> str:
        """Return a frame's logical plan, in which cached data shows, or "" if it is hidden."""

    @abstractmethod
    def changed_settings(self) -> dict[str, str]:
        """Return the session's settings that can be seen, without those known to be defaults."""

    @abstractmethod
    def input_files(self, frame: DataFrame) -> list[str]:
        """List the URIs of the files that a frame reads, or none if the session hides them."""

    @abstractmethod
    def query(self, text: str) -> DataFrame:
        """Return a query's rows. Spark runs a command as soon as it sees one, so it gets none."""

    @abstractmethod
    def track_jobs(self) -> AbstractContextManager[None]:
        """Within this block, finished tasks move the progress bar, and errors are explained."""

    def heads(self, frame: DataFrame, rows: int) -> DataFrame | None:
        """Take about this many rows from the starts of a frame's partitions.

        The result is None where that would save no reading, or cannot be planned.
        """
        return None

    @property
    def is_case_sensitive(self) -> bool:
        """Whether the session tells apart names that differ only in upper and lower case."""
        return self.setting("spark.sql.caseSensitive", "false").lower() == "true"

    def setting(self, key: str, default: str) -> str:
        """Return a setting of the session, or `default`: managed services hide most settings."""
        conf = self.session.conf
        try:
            # Spark knows the defaults of its SQL settings, and would refuse ours as a value.
            return str(conf.get(key) if key.startswith("spark.sql.") else conf.get(key, default))
        except Exception:
            return default


def plan_nodes(plan: str) -> set[str]:
    """Return the kinds of node, such as "Filter", in the text of a query plan."""
    return set(re.findall(r"^[ :+-]*(\w+)", plan, re.MULTILINE))


def as_uri(location: str) -> str:
    """Write a local path as a file URI, and leave a URI as it is."""
    return location if scheme(location) else "file://" + location


def spark_path(location: str) -> str:
    """Write a location as a URI in which Spark's reader takes no character for a wildcard."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", as_uri(location))


def without_scheme(location: str) -> str:
    """Return the path within a URI, without the scheme and the host."""
    return _SCHEME_AND_HOST.sub("", location)


def decode_path(uri: str) -> str:
    """Return the path within one of the URIs that Spark reports, which are percent-encoded."""
    return unquote(without_scheme(uri))

"""What the two kinds of Spark session, classic and Connect, offer the rest of dcbms."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from dcbms.io.source import Batch
from dcbms.passes.base import Item, Pass, Result

Value = TypeVar("Value", covariant=True)

Unpack = Callable[[int, Iterable[pa.RecordBatch]], Iterator[Batch]]
"""Turns what `mapInArrow` hands a numbered task into batches. It runs on executors."""

FEWEST_CLUSTER_CORES = 16
"""On a cluster, executors may still be joining, so there are never very few tasks."""


class Shared(Protocol[Value]):
    """A value that executors can read, however large."""

    @property
    def value(self) -> Value: ...


class SparkEngine(ABC):
    """Runs passes on the executors of a session, which are sent the package first."""

    name = "spark"
    session: SparkSession

    @property
    @abstractmethod
    def cores(self) -> int:
        """How many tasks can run at once."""

    @abstractmethod
    def run(self, job: Pass[Item, Any, Result], tasks: Sequence[Iterable[Item]]) -> list[Result]:
        """Run a pass on tasks that read their items by themselves."""

    @abstractmethod
    def run_frame(
        self, job: Pass[Batch, Any, Result], frame: DataFrame, unpack: Unpack, width: int
    ) -> list[Result]:
        """Run a pass with a task for each partition of a frame whose rows hold `width` numbers."""

    @abstractmethod
    def frame_of(
        self,
        function: Callable[[int, Item], Iterable[pa.RecordBatch]],
        items: Sequence[Item],
        schema: StructType | str,
    ) -> DataFrame:
        """The lazy rows that executors make of each numbered item, a partition for each."""

    @abstractmethod
    def share(self, value: Item) -> Shared[Item]:
        """A value for the closures of a lazy DataFrame."""

    @abstractmethod
    def rows(self, frame: DataFrame) -> list[tuple[Any, ...]]:
        """The rows of a small frame of numbers, text, bytes or arrays."""

    @abstractmethod
    def plan(self, frame: DataFrame) -> str:
        """A frame's logical plan, in which cached data shows. Empty if the session hides it."""

    @abstractmethod
    def input_files(self, frame: DataFrame) -> list[str]:
        """The URIs of the files that a frame reads. Empty if the session hides them."""

    @abstractmethod
    def query(self, text: str) -> DataFrame:
        """The rows of a query. Spark runs a command as soon as it sees one, so none gets there."""

    @abstractmethod
    def watched(self) -> AbstractContextManager[None]:
        """Within this, finished tasks move the progress bar, and errors are explained."""

    def heads(self, frame: DataFrame, rows: int) -> DataFrame | None:
        """About this many rows from the starts of a frame's partitions, if that saves reading."""
        return None

    def setting(self, key: str, default: str) -> str:
        """A setting of the session. Managed services refuse to show most of them."""
        try:
            return str(self.session.conf.get(key, default))
        except Exception:
            return default

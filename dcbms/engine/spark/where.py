"""Conditions that Spark applies: to a DataFrame, to a table's partitions, or to decoded pieces."""

import json
import re
from collections.abc import Collection, Sequence

import pyarrow as pa
from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from dcbms.engine.spark.base import SparkEngine
from dcbms.engine.spark.column_types import spark_type
from dcbms.engine.spark.errors import analyse_frame, first_line, spark_errors
from dcbms.engine.spark.frame import ROW, FrameTable
from dcbms.engine.spark.piece_frames import piece_frame
from dcbms.errors import DcbmsError
from dcbms.io.listing import Listing
from dcbms.io.source import Source

_ABOUT_THE_FILE = re.compile(r"\binput_file_\w+", re.IGNORECASE)


def filter_frame(frame: DataFrame, where: str | None) -> DataFrame:
    """Keep the rows that meet a condition, and raise at once if it is not valid for them."""
    if where is None:
        return frame
    with spark_errors():
        analyse_frame(frame)  # so that the frame's own errors are not blamed on `where`
        try:
            return analyse_frame(frame.where(sql.expr(where)))
        except (AnalysisException, ParseException) as error:
            cause = first_line(error)
            raise DcbmsError(f"`where` is not a condition on this table: {cause}") from None


def _depends_on_values_only(frame: DataFrame, where: str) -> bool:
    """Tell whether a condition is valid, and neither random nor about where a row is stored."""
    try:
        analyse_frame(frame.agg(sql.max(sql.expr(where))))  # an aggregate refuses all others
    except (AnalysisException, ParseException):
        return False
    return True


def prune_listing(
    engine: SparkEngine, listing: Listing, where: str, stored: Collection[str]
) -> Listing | None:
    """Keep the files that meet a condition on partition columns, or return None if it needs more.

    Spark tests a small frame that has one row for each partition. That frame has each of the
    `stored` columns twice, so that a use of one is an error, and is never taken for a function.
    """
    fields = listing.partitions
    keys = [tuple(file.partition.values()) for file in listing.files]
    distinct = list(dict.fromkeys(keys))
    rows = [[value.cast(pa.string()).as_py() for value in key] for key in distinct]
    with spark_errors():
        texts = sql.from_json(sql.lit(json.dumps(rows)), "array<array<string>>")
        frame = engine.session.range(1, numPartitions=1).select(sql.posexplode(texts))
        frame = frame.select(
            frame.pos.alias(ROW),
            *(frame.col[i].cast(spark_type(f.type)).alias(f.name) for i, f in enumerate(fields)),
            *(sql.lit(None).alias(name) for name in [*stored, *stored]),
        )
        if not _depends_on_values_only(frame, where):
            return None
        kept = {distinct[index] for (index,) in engine.rows(filter_frame(frame, where).select(ROW))}
    return listing.only(
        [file for file, key in zip(listing.files, keys, strict=True) if key in kept]
    )


class FilteredPieces(FrameTable):
    """The rows of a source that meet a condition which only Spark can apply.

    The frame has columns for the rows' places too, so the condition must not hold a `*`.
    """

    def __init__(self, source: Source, engine: SparkEngine, where: str) -> None:
        self._source = source
        self._where = where
        whole = piece_frame(engine, source)
        frame = filter_frame(whole, where)
        with spark_errors():
            self._is_random = not _depends_on_values_only(whole, where)
        about_the_file = _ABOUT_THE_FILE.search(where) if self._is_random else None
        if about_the_file:
            raise DcbmsError(
                f"`where` cannot use {about_the_file[0]}(), since Spark does not read these rows"
                " from files. Choose the files with a glob, or pass a DataFrame."
            )
        super().__init__(
            frame, engine, root="", schema=source.schema, files=source.files, notes=source.notes
        )

    def frame_with(self, columns: Sequence[str]) -> DataFrame:
        if self._is_random:  # another frame would have another seed, or other partitions
            return self.frame
        # Spark cannot tell Python which columns it needs, so the others are left out here.
        names, text = set(columns), self._where.lower()

        def is_needed(name: str) -> bool:
            return name in names or name.lower().replace("`", "``") in text

        return piece_frame(self.engine, self._source, is_needed).where(sql.expr(self._where))

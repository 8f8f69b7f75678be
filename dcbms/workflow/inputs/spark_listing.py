"""The files at a user's paths, and their partition values, as the job's Spark session sees them.

dcbms lists the paths first in any case, to find a table's log, to name its files, and to say what
is skipped. A classic session then has the last word on which files count, how often, and with which
values. Our own listing stands over Spark Connect, where Spark cannot open the paths, and where
Spark would take long.
"""

import json
import posixpath
from dataclasses import replace

import pyarrow as pa
from pyspark.sql import functions as sql

from dcbms.engine.spark.base import SparkEngine, without_scheme
from dcbms.engine.spark.errors import spark_errors
from dcbms.engine.spark.plans import list_paths
from dcbms.engine.spark.readers import FEW_PATHS
from dcbms.io.allow_list import NeedsSparkError
from dcbms.io.listing import DataFile, Listing
from dcbms.io.storage import is_remote
from dcbms.limits import LIMITS
from dcbms.notices import Notice
from dcbms.progress import log
from dcbms.text import counted, listed
from dcbms.workflow.inputs.workspace import Workspace

_INSTANT, _WALL_CLOCK = pa.timestamp("us", "UTC"), pa.timestamp("us")


def as_spark_lists(workspace: Workspace, ours: Listing) -> Listing:
    """Return Spark's own listing of the same paths, or else ours with the session's types."""
    is_quick = len(ours.files) <= LIMITS.spark_listed_files and len(ours.roots) <= FEW_PATHS
    first = ours.roots[0]
    if is_quick and not workspace.over_connect:
        try:
            if not is_remote(first) or workspace.hadoop.knows(first):
                return _named_as_ours(list_paths(workspace.session, ours.roots), ours)
        except NeedsSparkError as why:
            log.info("dcbms lists the files by itself, because %s.", why)
    return _in_the_sessions_zone(workspace.spark, ours)


def _named_as_ours(sparks: Listing, ours: Listing) -> Listing:
    """Give Spark's files the locations and names that they have with every other engine."""
    by_path = {posixpath.normpath(without_scheme(f.entry.location)): f for f in ours.files}
    paths = [without_scheme(file.entry.location) for file in sparks.files]
    unseen = sorted(by_path[path].name for path in by_path.keys() - paths)
    if not paths or not "".join(unseen).isascii():  # a JVM without a locale loses such names
        raise NeedsSparkError(f"Spark does not find {listed(unseen)}")
    some = ours.files[0]
    top = some.entry.location.removesuffix(some.name)
    files = []
    for file, path in zip(sparks.files, paths, strict=True):
        name = path.removeprefix(without_scheme(top))
        own = by_path.get(path) or DataFile(
            replace(file.entry, location=top + name), name, some.base
        )
        files.append(replace(own, partition=file.partition))
    notes = list(ours.notes)
    if unseen:
        text = (
            f"Skipped {counted(len(unseen), 'file')} that this Spark session does not list:"
            f" {listed(unseen)}. With engine='local', every file is read."
        )
        notes.append(Notice("unlisted-files", text))
    return Listing(files, sparks.partitions, notes, ours.roots)


def _in_the_sessions_zone(engine: SparkEngine, listing: Listing) -> Listing:
    """Turn the times in folders' names into the instants that Spark takes them for."""
    names = [field.name for field in listing.partitions if field.type == _WALL_CLOCK]
    if not names or engine.setting("spark.sql.timestampType", "").lower() == "timestamp_ntz":
        return listing
    folders = {id(file.partition): file.partition for file in listing.files}
    times = list({values[name] for values in folders.values() for name in names})
    with spark_errors():
        texts = json.dumps([time.cast(pa.string()).as_py() for time in times])
        micros = sql.transform(
            sql.from_json(sql.lit(texts), "array<string>"),
            lambda text: sql.unix_micros(text.cast("timestamp")),
        )
        [(counts,)] = engine.rows(engine.session.range(1, numPartitions=1).select(micros))
    instants = dict(zip(times, pa.array(counts, _INSTANT), strict=True))
    for key, values in folders.items():
        folders[key] = values | {name: instants[values[name]] for name in names}
    return replace(
        listing,
        files=[replace(file, partition=folders[id(file.partition)]) for file in listing.files],
        partitions=pa.schema(
            field.with_type(_INSTANT) if field.name in names else field
            for field in listing.partitions
        ),
    )

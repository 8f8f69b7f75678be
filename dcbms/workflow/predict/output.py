"""Writing predictions as a Parquet folder or as one CSV file, and reviewing what was written.

Tasks always write Parquet. For a CSV file they write it into a scratch folder, and the driver then
joins their files in order. The review reads the Parquet files back, so it needs no second pass over
the input.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from dcbms.engine.base import Table
from dcbms.errors import DcbmsError
from dcbms.io import listing
from dcbms.io.storage import child, file_errors, is_remote, redact
from dcbms.limits import LIMITS
from dcbms.passes.predict import Predictor
from dcbms.progress import log
from dcbms.store.atomic_output import OutputFile, OutputFolder, is_within, resolve_links
from dcbms.store.csv_text import write_csv
from dcbms.text import counted
from dcbms.workflow.inputs.workspace import Workspace
from dcbms.workflow.predict.accuracy import measure_accuracy
from dcbms.workflow.predict.predictions import write_predictions

_TEXT_FILE = re.compile(r"(?i)\.(csv|tsv)(\.gz)?$")
_PART_FILE = re.compile(r"part-.*\.parquet")
_CSV_BATCH_ROWS = 8192
_SHOWN_ROWS = 5


@dataclass(frozen=True)
class Review:
    """The first rows that were written, and the predictions' errors where the target is known."""

    head: pa.Table | None = None
    accuracy: dict[str, Any] = field(default_factory=dict)


def open_output(
    workspace: Workspace, path: str, overwrite: bool, inputs: Sequence[str]
) -> OutputFolder | OutputFile:
    """Return the output at a path, once it is clear that it can be written.

    It is one file if its name ends in .csv or .tsv, with or without .gz, and otherwise a folder.
    """
    if not _TEXT_FILE.search(path):
        return workspace.output(path, "predictions", overwrite, inputs)
    storage, location = workspace.locate(path)
    output = OutputFile(storage, resolve_links(location), overwrite)
    if storage.entry(output.location):
        for given in inputs:
            for entry in listing.matches(*workspace.locate(given)):
                source = resolve_links(entry.location)
                if is_within(output.location, source) or is_within(source, output.location):
                    raise _input_error(output)
    output.require_writable()
    return output


def write_output(
    workspace: Workspace,
    table: Table,
    predictor: Predictor,
    output: OutputFolder | OutputFile,
    *,
    review: bool = False,
) -> tuple[dict[str, Any], Review]:
    """Write a table's rows with their predictions.

    Return the counts of rows with any warnings, and a review. That is empty unless it was asked for
    and is cheap to make.
    """
    if isinstance(output, OutputFolder):
        result = write_predictions(workspace, table, predictor, output)
        return result, _review_folder(output, predictor, result["rows"]) if review else Review()
    _require_not_linked(output, table)
    with output.scratch_folder() as scratch:
        parts = OutputFolder(output.storage, child(scratch, "parts"), "predictions", False)
        result = write_predictions(workspace, table, predictor, parts)
        log.info("Writing the CSV file")
        with output.stage(scratch) as sink:
            escaped = _join_as_text(parts, sink, output.location.lower())
        if escaped:
            result["warnings"].append(
                f"Put an apostrophe in {counted(escaped, 'text value')}, where a spreadsheet would"
                " see a formula. A Parquet output keeps text as it is."
            )
        return result, _review_folder(parts, predictor, result["rows"]) if review else Review()


def _require_not_linked(output: OutputFile, table: Table) -> None:
    """Raise if the table reads the output through a link, which shows in its size and date."""
    existing = output.storage.entry(output.location)
    if existing is None:
        return
    for file in table.files:
        if (file.size, file.modified) == (existing.size, existing.modified):
            raise _input_error(output)


def _input_error(output: OutputFile) -> DcbmsError:
    return DcbmsError(
        f"The output {redact(output.location)!r} would replace the input. Choose another name."
    )


def _join_as_text(parts: OutputFolder, sink: pa.NativeFile, name: str) -> int:
    """Write Parquet files in the form that `name` ends in, and count the values it escaped."""
    schema = next(_open_parts(parts)).schema_arrow
    batches = (batch for file in _open_parts(parts) for batch in file.iter_batches(_CSV_BATCH_ROWS))
    delimiter = "\t" if name.removesuffix(".gz").endswith(".tsv") else ","
    zipped = name.endswith(".gz")
    with pa.CompressedOutputStream(sink, "gzip") if zipped else nullcontext(sink) as stream:
        return write_csv(stream, schema, batches, delimiter)


def _open_parts(folder: OutputFolder) -> Iterator[pq.ParquetFile]:
    """Open a folder's Parquet files one at a time, in the order of their rows."""
    storage = folder.storage
    parts = [part for part in storage.children(folder.location) if _PART_FILE.fullmatch(part.name)]
    for part in sorted(parts, key=lambda part: (len(part.name), part.name)):
        if is_remote(part.location):
            content = pa.BufferReader(storage.read(part.location))
        else:
            content = pa.OSFile(part.location)
        with content:
            yield pq.ParquetFile(content, coerce_int96_timestamp_unit="us")


def _review_folder(folder: OutputFolder, predictor: Predictor, rows: int) -> Review:
    """Read a local output back. A remote one would have to be fetched whole, and is not."""
    if is_remote(folder.location):
        return Review()
    try:
        with file_errors("read", folder.location):
            return Review(_read_head(folder), _measure_accuracy(folder, predictor, rows))
    except DcbmsError:  # another job may have replaced the output already
        return Review()


def _read_head(folder: OutputFolder) -> pa.Table | None:
    for file in _open_parts(folder):
        for batch in file.iter_batches(_SHOWN_ROWS):
            return pa.table(batch)
    return None


def _measure_accuracy(folder: OutputFolder, predictor: Predictor, rows: int) -> dict[str, Any]:
    if rows > LIMITS.reviewed_rows or not predictor.has_target:
        return {}

    def read(columns: list[str]) -> Iterator[pa.RecordBatch]:
        for file in _open_parts(folder):
            yield from file.iter_batches(columns=columns)

    return measure_accuracy(read, predictor)

"""Writing predictions as a Parquet folder or as one CSV file, and a look at what was written."""

import re
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dcbms.engine.base import Table
from dcbms.errors import DcbmsError
from dcbms.io import listing
from dcbms.io.storage import Storage, child, file_errors, is_remote, redacted
from dcbms.limits import LIMITS
from dcbms.passes.predictor import Predictor
from dcbms.progress import log
from dcbms.store.atomic_file import OutputFile
from dcbms.store.atomic_output import Output, resolved
from dcbms.store.csv_text import write_csv
from dcbms.text import counted
from dcbms.workflow.inputs.workspace import Workspace
from dcbms.workflow.predict.predictions import write_predictions

_TEXT_FILE = re.compile(r"(?i)\.(csv|tsv)(\.gz)?$")
_SHOWN_ROWS = 5


@dataclass(frozen=True)
class Review:
    """The first rows that were written, and the errors where the target is known."""

    head: pa.Table | None = None
    accuracy: dict[str, Any] = field(default_factory=dict)


def open_output(
    workspace: Workspace, path: str, overwrite: bool, inputs: Sequence[str]
) -> Output | OutputFile:
    """The output at a path, once it is clear that it can be written."""
    if not _TEXT_FILE.search(path):
        return workspace.output(path, "predictions", overwrite, inputs)
    storage, location = workspace.locate(path)
    output = OutputFile(storage, resolved(location), overwrite)
    if storage.entry(output.location):
        for given in inputs:
            for entry in listing.matches(*workspace.locate(given)):
                ours, theirs = output.location + "/", resolved(entry.location).rstrip("/") + "/"
                if ours.startswith(theirs) or theirs.startswith(ours):
                    raise _input_error(output)
    output.require_writable()
    return output


def _input_error(output: OutputFile) -> DcbmsError:
    return DcbmsError(
        f"The output {redacted(output.location)!r} would replace the input. Choose another name."
    )


def write_output(
    workspace: Workspace,
    table: Table,
    predictor: Predictor,
    output: Output | OutputFile,
    *,
    review: bool = False,
) -> tuple[dict[str, Any], Review]:
    """Returns the counts of rows and any warnings, and if it is asked for and cheap, a review."""
    if isinstance(output, Output):
        result = write_predictions(workspace, table, predictor, output)
        return result, _review(output, predictor, result["rows"]) if review else Review()
    there = output.storage.entry(output.location)
    if there and any((f.size, f.modified) == (there.size, there.modified) for f in table.files):
        raise _input_error(output)  # which reaches it through a link
    with output.scratch() as scratch:
        # The executors write Parquet as for any output, and the driver joins their files.
        parts = Output(output.storage, child(scratch, "parts"), "predictions", False)
        result = write_predictions(workspace, table, predictor, parts)
        log.info("Writing the CSV file")
        with output.staged(scratch) as sink:
            guarded = _write_text(parts, sink, output.location.lower())
        if guarded:
            result["warnings"].append(
                f"Put an apostrophe in {counted(guarded, 'text value')}, where a spreadsheet would"
                " see a formula. A Parquet output keeps text as it is."
            )
        return result, _review(parts, predictor, result["rows"]) if review else Review()


def _write_text(parts: Output, sink: pa.NativeFile, name: str) -> int:
    schema = next(_parquet_files(parts.storage, parts.location)).schema_arrow
    files = _parquet_files(parts.storage, parts.location)
    batches = (batch for file in files for batch in file.iter_batches(8192))
    delimiter = "\t" if name.removesuffix(".gz").endswith(".tsv") else ","
    zipped = name.endswith(".gz")
    with pa.CompressedOutputStream(sink, "gzip") if zipped else nullcontext(sink) as stream:
        return write_csv(stream, schema, batches, delimiter)


def _parquet_files(storage: Storage, folder: str) -> Iterator[pq.ParquetFile]:
    """In the order of their rows."""
    parts = [e for e in storage.children(folder) if re.fullmatch(r"part-.*\.parquet", e.name)]
    for entry in sorted(parts, key=lambda e: (len(e.name), e.name)):
        place = entry.location
        content = pa.BufferReader(storage.read(place)) if is_remote(place) else pa.OSFile(place)
        with content:
            yield pq.ParquetFile(content, coerce_int96_timestamp_unit="us")


def _review(folder: Output, predictor: Predictor, rows: int) -> Review:
    """Reads a local output back. A remote one would have to be fetched whole, and is not."""
    if is_remote(folder.location):
        return Review()
    try:
        with file_errors("read", folder.location):
            return Review(_head(folder), _accuracy(folder, predictor, rows))
    except DcbmsError:  # another job may have replaced the output already
        return Review()


def _head(folder: Output) -> pa.Table | None:
    for file in _parquet_files(folder.storage, folder.location):
        for batch in file.iter_batches(_SHOWN_ROWS):
            return pa.table(batch)
    return None


def _accuracy(folder: Output, predictor: Predictor, rows: int) -> dict[str, Any]:
    """The RMSE of the rows that have a residual, and of those that the screen would keep."""
    names = [predictor.prefix + name for name in ("residual", "screened")]
    if rows > LIMITS.reviewed_rows or not set(names) <= set(predictor.fields.names):
        return {}
    counts, squares = np.zeros(2, int), np.zeros(2)  # of the kept rows, and of the screened
    for file in _parquet_files(folder.storage, folder.location):
        for batch in file.iter_batches(columns=names):
            residual = batch[names[0]].to_numpy(zero_copy_only=False)
            screened = batch[names[1]].fill_null(False).to_numpy(zero_copy_only=False)
            known = np.abs(residual) < 1e150  # not null, and small enough to square
            counts += np.bincount(screened[known], minlength=2)
            squares += np.bincount(screened[known], residual[known] ** 2, minlength=2)
    if not counts.any():
        return {}
    return {
        "rows": int(counts.sum()),
        "rmse": float(np.sqrt(squares.sum() / counts.sum())),
        "screened": int(counts[1]),
        "rmse_without_screened": float(np.sqrt(squares[0] / counts[0])) if counts[0] else None,
    }

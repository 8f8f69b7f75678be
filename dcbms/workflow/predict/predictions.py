"""Predictions for each kind of table, which are returned as that kind, or written to a folder."""

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from dcbms.engine.base import FilteredTable, PieceTable, Table
from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.io.memory import is_pandas_frame
from dcbms.io.source import PROBLEM, Batch
from dcbms.io.storage import ArrowStorage, is_remote
from dcbms.passes.average_rows import AverageRow
from dcbms.passes.predict import (
    ALL_ROWS,
    PARTS,
    REMARKS,
    UNPREDICTED,
    Predictor,
    PredictPass,
    prediction_warnings,
)
from dcbms.progress import log
from dcbms.result.fit_result import FitResult
from dcbms.setting_sizes import require_small_value
from dcbms.settings import Settings
from dcbms.stats.moments import merged_except
from dcbms.store.atomic_output import OutputFolder
from dcbms.workflow.inputs.opener import opener_for, paths_in
from dcbms.workflow.inputs.workspace import Workspace

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from dcbms.engine.spark.frame import FrameTable

_PANDAS_TYPES = {pa.bool_(): pd.BooleanDtype()}  # or nulls would turn the column into objects


def open_for_prediction(
    workspace: Workspace,
    result: FitResult,
    data: object,
    settings: Settings,
    coverage: float,
    prefix: str,
    unknown: str = "null",
) -> tuple[Table, Predictor]:
    """Open the table, and match its columns to the fit's."""
    require_small_value("level", coverage)
    require_small_value("prefix", prefix)
    if not isinstance(coverage, float) or not 0 < coverage < 1:
        raise DcbmsError(f"`level` must lie between 0 and 1, such as 0.95, but it is {coverage!r}.")
    table = open_for_fit(workspace, result, data, settings, predicting=True)
    return table, make_predictor(result, table, coverage, prefix, unknown)


def open_for_fit(
    workspace: Workspace, result: FitResult, data: object, settings: Settings, *, predicting: bool
) -> Table:
    """Open another table than the fit's, with the fit's columns read as they were for it."""
    table = opener_for(workspace, result.design, settings, predicting=predicting).open(data)
    for note in table.notes:
        log.warning("%s", note.text)
    return table


def make_predictor(
    result: FitResult, table: Table, coverage: float, prefix: str, unknown: str
) -> Predictor:
    """Match a table's columns to the fit's."""
    if unknown not in ("null", "average"):
        raise DcbmsError(f"`unknown` must be 'null' or 'average', but it is {unknown!r}.")
    plan = result.statistics.plan
    moments = result.statistics.moments
    usual_weight = sum(part.weight for part in moments) / sum(part.rows for part in moments)
    predictor = Predictor.of(
        plan, result.posterior, usual_weight, table.schema, coverage, prefix, result.levels
    )
    if unknown == "average" or plan.design.averages_missing:
        used = merged_except(moments, result.tables["subsets"]["rejected"].to_numpy())
        average = AverageRow.of(plan.design, used, predictor.mean)
        predictor = replace(predictor, average=average, averages_unseen_levels=unknown == "average")
    return predictor


def predict_table(workspace: Workspace, data: Any, table: Table, predictor: Predictor) -> Any:
    """Return the table with its predictions, as the same kind of table as `data`.

    A path gives a lazy Spark DataFrame on Spark, and otherwise a pandas one.
    """
    filtered = isinstance(table, FilteredTable)
    if table.engine.name == "spark" and (table.reader != "memory" or filtered):
        from dcbms.engine.spark.new_columns import with_columns

        workspace.keep_session()
        frame = _as_spark_frame(workspace, table)
        return with_columns(workspace.spark, frame, predictor, _LiveWarning())
    counts: Counter[str] = Counter()
    if paths_in(data):
        predicted = _predict_files(table, predictor, counts)
    else:
        predicted = _predict_in_memory(data, table, predictor, counts)
    for text in prediction_warnings(counts):
        log.warning("%s", text)
    return predicted


def _predict_files(table: Table, predictor: Predictor, counts: Counter[str]) -> pd.DataFrame:
    columns = _readable_columns(table)
    parts = [predictor.append_to(batch.data, counts) for batch in read_batches(table, columns)]
    return _as_pandas(pa.Table.from_batches(parts, predictor.output_schema(table.fields(columns))))


def _predict_in_memory(data: Any, table: Table, predictor: Predictor, counts: Counter[str]) -> Any:
    """Add the new columns to the user's own pandas or Arrow table, whose others are not touched."""
    parts, positions = [], [np.empty(0, int)]
    for batch in read_batches(table, predictor.columns or _readable_columns(table)[:1]):
        parts.append(
            pa.record_batch(predictor.compute(batch.data, counts), schema=predictor.fields)
        )
        positions.append(batch.positions)
    if isinstance(table, FilteredTable):
        data = data.take(np.concatenate(positions))
    new = pa.Table.from_batches(parts, predictor.fields)
    if not is_pandas_frame(data):
        return pa.table([*data.columns, *new.columns], pa.schema([*data.schema, *new.schema]))
    frame = new.to_pandas(types_mapper=_PANDAS_TYPES.get)
    return data.assign(**{name: values.array for name, values in frame.items()})


class _LiveWarning:
    """Logs the warnings of a lazy DataFrame each time that the rows they count have doubled."""

    def __init__(self) -> None:
        self._logged = 0

    def __call__(self, counts: Counter[str]) -> None:
        rows = sum(counts[key] for key in (UNPREDICTED, *REMARKS))
        if rows.bit_length() > self._logged.bit_length():
            self._logged = rows
            log.warning("So far: %s", " ".join(prediction_warnings(counts)))


def read_batches(table: Table, columns: list[str]) -> Iterable[Batch]:
    """Read some columns of a table in this process."""
    if not isinstance(table, PieceTable):
        raise TypeError("only Spark can read a table without pieces")
    return (batch for task in table.tasks(columns) for batch in task)


def _as_pandas(rows: pa.Table) -> pd.DataFrame:
    """Give each column a type that holds its values. NumPy's would round integers beside a null."""

    def convert(values: pa.ChunkedArray) -> "pd.Series[Any]":
        kind = values.type
        mapper: Any = _PANDAS_TYPES.get
        if pa.types.is_integer(kind) and values.null_count:
            name = "UInt" if pa.types.is_unsigned_integer(kind) else "Int"
            mapper = {kind: pd.api.types.pandas_dtype(f"{name}{kind.bit_width}")}.get
        try:
            found = values.to_pandas(types_mapper=mapper, integer_object_nulls=True)
        except pa.ArrowException:  # such as a time of day in nanoseconds
            found = values.to_pandas(types_mapper=pd.ArrowDtype)
        return cast("pd.Series[Any]", found)

    return pd.DataFrame(dict(zip(rows.column_names, map(convert, rows.columns), strict=True)))


def _readable_columns(table: Table) -> list[str]:
    """Name the table's columns that go into the output, which are all that can be read."""
    names = []
    for field in table.schema:
        problem = (field.metadata or {}).get(PROBLEM)
        if problem and not arrow_types.is_text(field.type):
            log.warning("Column %r is left out of the output: %s.", field.name, problem.decode())
        else:
            names.append(field.name)
    return names


def _as_spark_frame(workspace: Workspace, table: Table) -> "DataFrame":
    from dcbms.engine.spark.frame import FILE, ROW
    from dcbms.engine.spark.piece_frames import piece_frame

    if isinstance(table, PieceTable):
        frame = piece_frame(workspace.spark, table.source)
    else:
        frame = cast("FrameTable", table).frame
    kept = set(frame.columns)
    lost = [name for name in table.schema.names if name not in kept]
    if lost:
        log.warning("Spark cannot carry these columns, which are left out of the output: %s.", lost)
    return frame.drop(FILE, ROW)


def write_predictions(
    workspace: Workspace, table: Table, predictor: Predictor, output: OutputFolder
) -> dict[str, Any]:
    """Write the table with its predictions. Return the counts of rows, and any warning."""
    if not isinstance(table, PieceTable) and cast("FrameTable", table).frame.isStreaming:
        raise DcbmsError(
            "A streaming DataFrame cannot be written to `output`. Leave that out, and call"
            " writeStream on the result."
        )
    log.info("Predicting")
    with output.stage() as staging:
        on_this_disk = isinstance(output.storage, ArrowStorage) and not is_remote(staging)
        if isinstance(table, PieceTable) and on_this_disk:
            counts = _write_pieces(table, predictor, staging)
        else:
            from dcbms.engine.spark.new_columns import write_frame

            counts = write_frame(
                workspace.spark, _as_spark_frame(workspace, table), predictor, staging
            )
        written = {
            "rows": counts[ALL_ROWS],
            "unpredicted": counts[UNPREDICTED],
            "warnings": prediction_warnings(counts),
        }
        output.mark(staging, dict(written))
    return written


def _write_pieces(table: PieceTable, predictor: Predictor, staging: str) -> Counter[str]:
    """Let each task write one file, so that the output keeps the input's order."""
    os.makedirs(staging)
    fields = table.fields(_readable_columns(table)).with_metadata(table.schema.metadata or {})
    [counts] = table.run(PredictPass(predictor, fields, staging))
    for name in os.listdir(staging):
        if name.startswith("."):  # left by an attempt that Spark repeated
            os.remove(os.path.join(staging, name))
    if len(os.listdir(staging)) != counts.pop(PARTS):
        raise DcbmsError(
            "The executors do not share this folder with the driver. Write to a shared file system."
        )
    return counts

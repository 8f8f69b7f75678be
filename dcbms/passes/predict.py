"""The pass that writes a table with its predictions, as one Parquet file for each task."""

import os
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from dcbms.io import arrow_types
from dcbms.io.parquet.spark_types import schema_to_write, special_fields
from dcbms.io.source import Batch
from dcbms.io.storage import file_errors
from dcbms.limits import LIMITS
from dcbms.passes.base import Pass
from dcbms.passes.predictor import Predictor

PARTS = "parts"


def predicted(predictor: Predictor, data: pa.RecordBatch, problems: Counter[str]) -> pa.RecordBatch:
    """The rows with the new columns."""
    columns = [*arrow_types.decoded(data).columns, *predictor.compute(data, problems)]
    return pa.RecordBatch.from_arrays(columns, [*data.schema.names, *predictor.fields.names])


def output_schema(predictor: Predictor, fields: pa.Schema) -> pa.Schema:
    return pa.schema([(field.name, field.type) for field in (*fields, *predictor.fields)])


@dataclass(frozen=True)
class PredictPass(Pass[Batch, Counter[str], Counter[str]]):
    """Its result counts the rows, the causes of null predictions, and the files under PARTS."""

    predictor: Predictor
    fields: pa.Schema  # the table's columns that go into the output
    folder: str
    light = True

    @property
    def columns(self) -> list[str]:
        return list(self.fields.names)

    def emit(self, task: int, items: Iterable[Batch]) -> Iterator[tuple[int, Counter[str]]]:
        """The file is named only when it is whole, so a task that is run again does no harm."""
        counts = Counter({PARTS: 1})
        schema = output_schema(self.predictor, self.fields)
        stored = schema_to_write(schema, special_fields(self.fields))
        repetitive = [field.name for field in schema if not pa.types.is_floating(field.type)]
        partial = os.path.join(self.folder, f".{uuid.uuid4().hex}")
        with file_errors("write to", self.folder):
            with pq.ParquetWriter(partial, stored, use_dictionary=repetitive) as writer:
                group: list[pa.RecordBatch] = []
                for batch in items:
                    group.append(predicted(self.predictor, batch.data, counts))
                    if len(group) * group[0].nbytes > LIMITS.output_row_group_bytes:
                        writer.write_table(pa.Table.from_batches(group, schema).cast(stored))
                        group.clear()
                if group:
                    writer.write_table(pa.Table.from_batches(group, schema).cast(stored))
            os.replace(partial, os.path.join(self.folder, f"part-{task:05}.parquet"))
        yield 0, counts

    def merge(self, first: Counter[str], second: Counter[str]) -> Counter[str]:
        return first + second

    def finish(self, key: int, merged: Counter[str] | None) -> Counter[str]:
        return merged or Counter()

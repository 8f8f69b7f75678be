"""The stored form of a fit: JSON and Parquet files, and nothing pickled. See docs/format.md."""

import hashlib
import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import ValidationError

from dcbms import __version__
from dcbms.errors import StoredFitError
from dcbms.result.fit_result import TABLES, FitResult
from dcbms.settings import Settings
from dcbms.store.batches import batches_from, batches_table
from dcbms.store.levels import LEVEL_TABLES, level_tables, with_levels
from dcbms.store.matrices import (
    meats_from,
    meats_table,
    moments_from,
    moments_table,
    posterior_from,
    posterior_table,
)
from dcbms.store.migrations import Contents, migrate
from dcbms.store.rough_sample import with_rough_sample
from dcbms.store.schema.scan import StoredScan
from dcbms.store.summary_file import (
    SUMMARY,
    UNSEALED_VERSIONS,
    changed_summary_error,
    decode_summary,
    encode_summary,
    has_released_shape,
)

REPORT = "report.html"
_SCAN = "scan.json"
_PARQUET = (*TABLES, "moments", "posterior", "sandwich", "batches", "sampled", *LEVEL_TABLES)
_ADDED_LATER = ("sandwich", "history", "batches", "sampled", *LEVEL_TABLES)
FILES = {SUMMARY, REPORT, _SCAN, *(f"{name}.parquet" for name in _PARQUET)}
FILES_OF_EVERY_FORMAT = FILES - {REPORT, *(f"{name}.parquet" for name in _ADDED_LATER)}

_NAMES = pa.list_(pa.string())
_LIST_COLUMNS = {
    "models": ("terms",),
    "subsets": ("groups", "selected"),
    "history": ("left_out", "warnings"),
}


def to_files(result: FitResult) -> dict[str, bytes]:
    """Return each file's content by its name. The summary is last, with the others' checksums."""
    statistics, sandwich = result.statistics, result.diagnostics.sandwich
    moments = list(statistics.moments)
    if statistics.counts.screened_moments:
        moments.append(statistics.counts.screened_moments)
    tables = {name: _as_arrow(name, table) for name, table in result.tables.items()}
    tables["moments"] = moments_table(moments, len(statistics.moments))
    tables["posterior"] = posterior_table(result.posterior)
    tables["sandwich"] = meats_table(sandwich.meats if sandwich else ())
    tables["batches"] = batches_table(statistics.batches)
    sampled = result.diagnostics.sampled
    tables["sampled"] = moments_table([sampled.plain, sampled.secant] if sampled else [], 0)
    tables |= level_tables(result)

    files = {f"{name}.parquet": _as_parquet(table) for name, table in tables.items()}
    files[_SCAN] = json.dumps(as_json_values(StoredScan.of(result).model_dump())).encode()
    checksums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    summary = {**result.public_summary(), "sha256": checksums}
    files[SUMMARY] = encode_summary(as_json_values(summary))
    return files


def as_json_values(value: Any) -> Any:
    """Turn Python and NumPy values into plain JSON ones.

    JSON has no NaN or infinity, so those become the strings that `float` reads.
    """
    if isinstance(value, np.ndarray | np.generic):
        return as_json_values(value.tolist())
    if isinstance(value, dict):
        return {key: as_json_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json_values(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value


def from_files(read: Callable[[str], bytes], shown: str) -> FitResult:
    """Open a fit of any released format. `read` reads a file by name; errors name `shown`."""
    summary, version = decode_summary(read(SUMMARY), shown)
    try:
        contents = migrate(_read_contents(summary, read, shown), version)
        if version in UNSEALED_VERSIONS and not has_released_shape(contents.summary):
            raise changed_summary_error(shown)
        return with_rough_sample(_restore(contents))
    except ValidationError as error:
        # In a fit whose checksums hold, a name or a choice that is not known here was added later.
        for problem in error.errors():
            unknown = problem["type"] in ("extra_forbidden", "literal_error")
            if unknown and version not in UNSEALED_VERSIONS:
                raise StoredFitError(
                    f"The fit at {shown!r} was stored by a newer dcbms: this one ({__version__})"
                    f" does not know its `{problem['loc'][0]}`. Upgrade dcbms to open it."
                ) from None
        cause = f"{'.'.join(map(str, problem['loc']))} {problem['msg']}".strip()
        raise StoredFitError(f"The fit at {shown!r} is damaged: {cause}.") from None
    except (KeyError, TypeError, ValueError):
        raise changed_summary_error(shown) from None


def _read_contents(summary: dict[str, Any], read: Callable[[str], bytes], shown: str) -> Contents:
    checksums = summary.pop("sha256")
    files = {name: read(name) for name in sorted(FILES.intersection(checksums))}
    for name, content in files.items():
        if hashlib.sha256(content).hexdigest() != checksums[name]:
            raise StoredFitError(f"The fit at {shown!r} is damaged: {name} is not what was stored.")
    tables = {
        name: pq.ParquetFile(pa.BufferReader(files[f"{name}.parquet"])).read(use_threads=False)
        for name in _PARQUET
        if f"{name}.parquet" in files  # an earlier format has fewer
    }
    return Contents(summary, json.loads(files[_SCAN]), tables)


def _restore(contents: Contents) -> FitResult:
    summary, tables = dict(contents.summary), contents.tables
    settings = Settings(**summary.pop("settings"))
    stored = StoredScan(**contents.scan)
    plan = stored.restore_plan()
    diagnostics = stored.restore_diagnostics(
        meats_from(tables["sandwich"], len(stored.origin)),
        moments_from(tables.get("sampled", pa.table({})), plan.centring),
    )
    quantiles = diagnostics.residuals.quantiles if diagnostics.residuals else None
    result = FitResult(
        settings=settings,
        summary=summary,
        tables={name: _as_pandas(name, tables[name]) for name in TABLES},
        posterior=posterior_from(tables["posterior"], stored.posterior, quantiles),
        statistics=stored.restore_statistics(
            plan,
            moments_from(tables["moments"], plan.centring),
            batches_from(tables["batches"], stored.batch_columns),
        ),
        diagnostics=diagnostics,
    )
    return with_levels(result, stored.levels, tables) if stored.levels else result


def _as_parquet(table: pa.Table) -> bytes:
    content = pa.BufferOutputStream()
    pq.write_table(table, content, use_dictionary=False, compression="zstd")
    return bytes(content.getvalue())


def _as_arrow(name: str, table: pd.DataFrame) -> pa.Table:
    columns = {str(column): values for column, values in table.reset_index().items()}
    types = dict.fromkeys(_LIST_COLUMNS.get(name, ()), _NAMES)
    return pa.table(
        {column: pa.array(values, types.get(column)) for column, values in columns.items()}
    )


def _as_pandas(name: str, table: pa.Table) -> pd.DataFrame:
    frame: pd.DataFrame = table.to_pandas()
    for column in _LIST_COLUMNS.get(name, ()):  # as lists, and not as arrays
        frame[column] = pd.Series(table[column].to_pylist(), dtype=object)
    return frame.set_index(TABLES[name])

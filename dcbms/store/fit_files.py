"""The stored form of a fit: JSON and Parquet files, and nothing pickled. See docs/format.md."""

import hashlib
import json
from collections.abc import Callable
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import ValidationError

from dcbms import __version__
from dcbms.errors import DcbmsError
from dcbms.result.fit_result import FORMAT, FORMAT_VERSION, TABLES, FitResult
from dcbms.settings import Settings
from dcbms.store import json_values
from dcbms.store.matrices import (
    meats_from,
    meats_table,
    moments_from,
    moments_table,
    posterior_from,
    posterior_table,
)
from dcbms.store.migrations import Contents, migrated
from dcbms.store.schema.scan import StoredScan

SUMMARY, REPORT = "summary.json", "report.html"
_SCAN = "scan.json"
_PARQUET = (*TABLES, "moments", "posterior", "sandwich")
FILES = {SUMMARY, REPORT, _SCAN, *(f"{name}.parquet" for name in _PARQUET)}

_NAMES = pa.list_(pa.string())
_LIST_COLUMNS = {"models": ("terms",), "subsets": ("groups", "selected")}


def to_files(record: FitResult) -> dict[str, bytes]:
    """The summary comes last, and holds the others' checksums."""
    scanned, posterior = record.statistics, record.posterior
    files = {
        f"{name}.parquet": _parquet(_as_arrow(name, table)) for name, table in record.tables.items()
    }
    screened = [scanned.counts.screened_moments] if scanned.counts.screened_moments else []
    files["moments.parquet"] = _parquet(
        moments_table([*scanned.moments, *screened], len(scanned.moments))
    )
    files["posterior.parquet"] = _parquet(posterior_table(posterior))
    sandwich = scanned.noise and scanned.noise.sandwich
    files["sandwich.parquet"] = _parquet(meats_table(sandwich.meats if sandwich else ()))
    files[_SCAN] = json.dumps(json_values.encode(StoredScan.of(record).model_dump())).encode()
    checksums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    files[SUMMARY] = json.dumps(
        json_values.encode({**record.public_summary(), "sha256": checksums}), indent=1
    ).encode()
    return files


def from_files(read: Callable[[str], bytes], shown: str) -> FitResult:
    """A fit of any released format, from a function that reads its files by name."""
    try:
        summary = json.loads(read(SUMMARY))
    except ValueError:
        summary = None
    if not isinstance(summary, dict) or summary.pop("format", None) != FORMAT:
        raise DcbmsError(
            f"{shown!r} is not a stored fit: its {SUMMARY} is damaged, or not dcbms's."
        )
    version = summary.pop("format_version", None)
    if version not in range(1, FORMAT_VERSION + 1):
        raise DcbmsError(
            f"The fit at {shown!r} has format_version {version}, and this dcbms reads up to "
            f"{FORMAT_VERSION}. Upgrade dcbms to open it."
        )
    try:
        return _restored(migrated(_checked_contents(summary, read, shown), version))
    except ValidationError as error:
        # A name or a choice that is not known here was added later; anything else is damage.
        for problem in error.errors():
            if problem["type"] in ("extra_forbidden", "literal_error"):
                raise DcbmsError(
                    f"The fit at {shown!r} was stored by a newer dcbms: this one ({__version__})"
                    f" does not know its `{problem['loc'][0]}`. Upgrade dcbms to open it."
                ) from None
        cause = f"{'.'.join(map(str, problem['loc']))} {problem['msg']}".strip()
        raise DcbmsError(f"The fit at {shown!r} is damaged: {cause}.") from None
    except (KeyError, TypeError, ValueError):
        raise DcbmsError(f"The fit at {shown!r} is damaged: its {SUMMARY} was changed.") from None


def _checked_contents(
    summary: dict[str, Any], read: Callable[[str], bytes], shown: str
) -> Contents:
    checksums = summary.pop("sha256")
    files = {name: read(name) for name in sorted(FILES.intersection(checksums))}
    for name, content in files.items():
        if hashlib.sha256(content).hexdigest() != checksums[name]:
            raise DcbmsError(f"The fit at {shown!r} is damaged: {name} is not what was stored.")
    tables = {
        name: pq.ParquetFile(pa.BufferReader(files[f"{name}.parquet"])).read(use_threads=False)
        for name in _PARQUET
        if f"{name}.parquet" in files  # an earlier format has fewer
    }
    return Contents(summary, json.loads(files[_SCAN]), tables)


def _restored(contents: Contents) -> FitResult:
    summary, tables = dict(contents.summary), contents.tables
    settings, stored = Settings(**summary.pop("settings")), StoredScan(**contents.scan)
    moments = moments_from(tables["moments"], stored.restore_plan().centring)
    scanned = stored.restore(moments, meats_from(tables["sandwich"], len(stored.origin)))
    residuals = scanned.noise and scanned.noise.residuals
    bands = residuals.bands if residuals else None
    return FitResult(
        settings,
        summary,
        {name: _as_pandas(name, tables[name]) for name in TABLES},
        posterior_from(tables["posterior"], stored.posterior, bands),
        scanned,
    )


def _parquet(table: pa.Table) -> bytes:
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
    lists = {column: table[column].to_pylist() for column in _LIST_COLUMNS.get(name, ())}
    frame: pd.DataFrame = table.to_pandas()
    return frame.assign(**{k: pd.Series(v, dtype=object) for k, v in lists.items()}).set_index(
        TABLES[name]
    )

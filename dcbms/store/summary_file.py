"""A stored fit's summary.json, and how damage to it is told from the work of a newer dcbms.

From format 3 on, the summary carries a checksum of all its other values, its format's version among
them. Every later format must keep that rule, so that a reader can check a summary before it
believes the version. Formats 1 and 2 have no such checksum. Of theirs, only the shape can be
checked.
"""

import hashlib
import json
from typing import Any

from dcbms.errors import StoredFitError
from dcbms.result.fit_result import FORMAT, FORMAT_VERSION

SUMMARY = "summary.json"
UNSEALED_VERSIONS = (1, 2)

_SEAL = "summary_sha256"

# What the summary of format 2 has, and that of format 1 once it is migrated.
_UNSEALED_KEYS = {
    *("target", "selected", "family", "event", "sigma", "prior_sensitive", "search", "warnings"),
    *("serious", "engine", "reader", "inputs", "table_version", "created", "versions"),
}
_UNSEALED_RECORDS = {
    "rows": {"read", "missing", "screened", "rejected", "used"},
    "errors": {"kind", "groups", "rows", "intervals", "coverage_by_fifth"},
    "subsets": {"count", "rejected"},
    "screen": {"scale", "cutoff"},
    "convergence": {"converged", "chains", "draws", "r_hat", "monte_carlo_error"},
    "update": {"files", "rows", "entered", "left"},
}
_UNSEALED_METRICS = {
    *("rmse", "r_squared", "rmse_all_rows", "exact"),
    *("rows", "log_loss", "auc", "deviance", "deviance_explained", "calibration"),
}


def encode_summary(summary: dict[str, Any]) -> bytes:
    """Write a summary of plain JSON values, with its checksum as the last of them."""
    return json.dumps({**summary, _SEAL: _checksum(summary)}, indent=1).encode()


def decode_summary(content: bytes, shown: str) -> tuple[dict[str, Any], int]:
    """Return a summary without its heading, and its format's version. Errors name `shown`."""
    try:
        summary = json.loads(content)
    except (ValueError, RecursionError):
        summary = None
    if not isinstance(summary, dict) or summary.get("format") != FORMAT:
        raise StoredFitError(
            f"{shown!r} is not a stored fit: its {SUMMARY} is damaged, or not dcbms's."
        )
    version = summary.get("format_version")
    if _SEAL in summary or version not in UNSEALED_VERSIONS:
        seal = summary.pop(_SEAL, None)
        if seal != _checksum(summary):
            raise changed_summary_error(shown)
    if version not in range(1, FORMAT_VERSION + 1):
        raise StoredFitError(
            f"The fit at {shown!r} has format_version {version}, and this dcbms reads up to "
            f"{FORMAT_VERSION}. Upgrade dcbms to open it."
        )
    del summary["format"]
    return summary, summary.pop("format_version")


def has_released_shape(summary: dict[str, Any]) -> bool:
    """Tell whether a migrated summary of format 1 or 2 has the right keys, choices and totals."""
    if not summary.keys() >= {*_UNSEALED_KEYS, *_UNSEALED_RECORDS, "held_out", "in_sample"}:
        return False
    for name, keys in _UNSEALED_RECORDS.items():
        if summary[name] is not None and not keys <= set(summary[name]):
            return False
    for metrics in filter(None, (summary["held_out"], summary["in_sample"])):
        if not set(metrics) <= _UNSEALED_METRICS:
            return False
        if "calibration" in metrics and set(metrics["calibration"]) != {"predicted", "observed"}:
            return False
    rows = summary["rows"]
    return (
        rows["read"] == rows["missing"] + rows["screened"] + rows["rejected"] + rows["used"]
        and summary["search"] in ("enumeration", "sampler", "gibbs")
        and summary["errors"]["kind"] in ("classical", "robust", "clustered")
        and summary["target"] == summary["settings"]["target"]
    )


def changed_summary_error(shown: str) -> StoredFitError:
    """Make the error for a summary that is not what dcbms stored."""
    return StoredFitError(f"The fit at {shown!r} is damaged: its {SUMMARY} was changed.")


def _checksum(summary: dict[str, Any]) -> str:
    """Hash the values, and not the file's bytes, so that other line endings do no harm."""
    return hashlib.sha256(json.dumps(summary).encode()).hexdigest()

"""From each released format to the next. These work on plain values, and on no class of today's."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import pyarrow as pa


@dataclass(frozen=True)
class Contents:
    """A stored fit's files, parsed but not yet validated."""

    summary: dict[str, Any]
    scan: dict[str, Any]
    tables: dict[str, pa.Table]  # by the name of the Parquet file, without its suffix


def migrate(contents: Contents, version: int) -> Contents:
    """Bring contents of this format version to the current one."""
    for step in _STEPS[version - 1 :]:
        contents = step(contents)
    return contents


def _rename_keys(values: dict[str, Any], **old_names: str) -> dict[str, Any]:
    kept = {name: value for name, value in values.items() if name not in old_names.values()}
    return kept | {new: values[old] for new, old in old_names.items()}


def _from_1_to_2(contents: Contents) -> Contents:
    old = contents.scan["scan"]
    plan, counts = old["plan"], old["tally"]
    design = _rename_keys(plan["design"], terms="scanned")
    scan = {
        "design": design | {"terms": [term["variables"] for term in design["terms"]]},
        "scanned_columns": contents.scan["scanned_columns"],
        "origin": plan["origin"],
        "anchor": plan["anchor"],
        "screen": _rename_keys(
            plan["screen"],
            offset="level",
            lowest_cutoff="least",
            group_scale="leeway",
            common_target="common",
        ),
        "subsets": _rename_keys(plan["dealer"], count="subsets", subset_of_group="homes"),
        "counts": {
            "by_file": counts["files"],
            "by_group": list(zip(*counts["groups"], strict=True)),
            "complete_by_column": counts["levels"][0],
            "screened_by_column": counts["levels"][1],
            "missing_by_variable": counts["missing"],
            "screened_by_cause": counts["causes"],
            "histogram": counts["histogram"],
            "histogram_edges": [2 ** ((edge - 20) / 2) for edge in range(161)],
            "worst": counts["worst"],
        },
        "provenance": {name: old[name] for name in ("files", "inputs", "engine", "reader")},
        "notes": old["notes"],
        "posterior": _rename_keys(contents.scan["posterior"], offset_weight="level_weight"),
    }
    # Format 1 had none of these settings, and always did what these values now ask for.
    settings = contents.summary["settings"] | {"errors": "classical", "missing": "drop"}
    errors: dict[str, Any] = {
        "kind": "classical",
        "groups": {},
        "rows": None,
        "intervals": "normal",
    }
    summary: dict[str, Any] = contents.summary | {
        "settings": settings,
        "errors": errors | {"coverage_by_fifth": []},
        "family": "gaussian",
        "event": None,
        "serious": contents.summary["warnings"],
        "in_sample": None,
        "table_version": None,
        "prior_sensitive": [],
    }
    terms = contents.tables["terms"]
    place = terms.column_names.index("subset_support") + 1
    terms = terms.add_column(place, "design_effect", pa.repeat(1.0, len(terms)))
    return Contents(summary, scan, contents.tables | {"terms": terms, "sandwich": pa.table({})})


def _from_2_to_3(contents: Contents) -> Contents:
    scan, summary = contents.scan, contents.summary
    # In format 2, a Gaussian fit had no family and no point of expansion.
    design = scan["design"] | {
        "family": summary["family"],
        "terms": [[_name_argument(each) for each in term] for term in scan["design"]["terms"]],
    }
    if design.get("size"):  # its `fill` held the usual exposure
        design["usual_exposure"] = design["size"].get("fill") or 1.0
        design["size"] = design["size"] | {"fill": 0.0}
    expansion = scan.get("expansion") or {
        "line": [0.0] * len(scan["origin"]),
        "scans": 1,
        "converged": True,
        "drift": 0.0,
        "wald_corrections": {},
    }
    # Its warnings had no codes, and it kept no dispersion and no reason for its reader.
    codes = ["unclassified"] * len(scan["notes"])
    notices = [
        {
            "code": "unclassified",
            "severity": "serious" if text in summary["serious"] else "note",
            "text": text,
        }
        for text in summary["warnings"]
    ]
    # It shrank no categorical, and its refits and updates go on in that way.
    summary = summary | {"settings": summary["settings"] | {"shrink": []}}
    return Contents(
        summary
        | {"notices": notices, "dispersion": None, "reader_reason": None, "reduced_from": None},
        scan | {"design": design, "expansion": expansion, "note_codes": codes},
        contents.tables | {"history": _history_so_far(summary), "batches": pa.table({})},
    )


def _history_so_far(summary: dict[str, Any]) -> pa.Table:
    """Write one row for all that a fit of format 2 has read, since it kept no history."""
    rows, names = summary["rows"], pa.list_(pa.string())
    when = datetime.fromisoformat(summary["created"])
    return pa.table(
        {
            "run": [0],
            "when": pa.array([when], pa.timestamp("us", "UTC")),
            "kind": ["fit"],
            "rows": [rows["read"]],
            **{fate: [rows[fate]] for fate in ("missing", "screened", "rejected")},
            "left_out": pa.array([[]], names),
            "error_ratio": [float("nan")],
            "warnings": pa.array([summary["warnings"]], names),
        }
    )


def _name_argument(variable: dict[str, Any]) -> dict[str, Any]:
    """Give a curve the name of the variable that it is of, which format 2 read from its own."""
    call = re.fullmatch(r"(?s)\s*\w+\s*\(\s*(.*?)\s*(?:,\s*\d+\s*)?\)\s*", variable["name"])
    return variable | {"argument": call[1]} if call and variable.get("curve") else variable


_STEPS: list[Callable[[Contents], Contents]] = [_from_1_to_2, _from_2_to_3]

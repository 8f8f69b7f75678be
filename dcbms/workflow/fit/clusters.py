"""Which column of a table names the groups that a feature is constant within."""

import numpy as np
import pyarrow as pa

from dcbms.arrays import Ints
from dcbms.engine.base import QuickSample, Table
from dcbms.errors import DcbmsError
from dcbms.io.source import PROBLEM
from dcbms.passes.profile import ProfilePass
from dcbms.terms.labels import group_ids
from dcbms.terms.variable import Variable, kind_of
from dcbms.workflow.plan.planner import is_small

_MOST_COLUMNS, _ROWS = 100, 20_000
_FEWEST_REPEATS = 30
_STRAYS = 0.01  # the share of a column's repeats in which the feature may still differ


def likely_groups(table: Table, variables: list[Variable], seed: int) -> dict[str, str]:
    """By variable: the coarsest column of labels, whole numbers or times that settles its value."""
    fields = [f for f in table.schema if kind_of(f.type) and PROBLEM not in (f.metadata or {})]
    columns = [f.name for f in fields if not _is_measurement(f, table)][:_MOST_COLUMNS]
    variables = [v for v in variables if not v.element and not v.function]
    if not variables or not columns:
        return {}
    job = ProfilePass((), (), _ROWS, seed, also=(*columns, *(v.column for v in variables)))
    try:
        [found] = table.run(
            job, None if is_small(table, len(columns)) else QuickSample(_ROWS, seed)
        )
    except DcbmsError:  # a column that the fit does not use never stops it
        return {}
    columns = [name for name in columns if _is_whole(found.sample[name])]
    codes = {name: _codes(found.sample[name]) for name in job.columns}
    likely = {}
    for variable in variables:
        own = codes[variable.column]
        settling = [n for n in columns if n != variable.column and _settles(codes[n], own)]
        if settling:
            likely[variable.name] = min(settling, key=lambda name: codes[name].max())
    return likely


def _is_measurement(field: pa.Field, table: Table) -> bool:
    """A CSV file's whole numbers are read as floats, so there only the values can tell."""
    return bool(pa.types.is_floating(field.type)) and table.reader != "csv"


def _is_whole(values: pa.Array) -> bool:
    return not pa.types.is_floating(values.type) or not np.any(np.asarray(values.drop_null()) % 1)


def _codes(values: pa.Array) -> Ints:
    return np.unique(group_ids(values), return_inverse=True)[1]


def _settles(groups: Ints, values: Ints) -> bool:
    count = groups.max() + 1
    repeats, split = len(groups) - count, len(np.unique(groups * len(values) + values)) - count
    return bool(repeats >= _FEWEST_REPEATS and split <= _STRAYS * repeats and count > values.max())

"""A quick check that a file is laid out like an earlier one, which spares it the whole search.

Only the lines that are sampled for the columns' formats are split into fields, and the last one.
The check passes if they show the earlier file's header, rows of its width, and a last row that is
certainly data. It never decides a doubt: such a file is searched as if it were the only one.
"""

import math
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcbms.errors import DcbmsError
from dcbms.io.csv.headers_and_footers import CsvHeader, find_header, may_be_footer
from dcbms.io.csv.rows import Row, parse_block, parse_numbered_rows, parse_rows
from dcbms.io.csv.values import decimal_marks, parse_numbers

_FEWEST_ROWS = 60  # more than a row of units is judged by
_NEARLY = 2e-3  # twice what a total may differ from its sum by


def rows_under_same_header(
    lines: list[str],
    delimiter: str,
    known: CsvHeader,
    wanted: int,
    header_line: int | None,
    missing: frozenset[str],
) -> tuple[CsvHeader, list[Row], bool] | None:
    """Return a file's header, its first `wanted` rows or more, and whether `lines` has no others.

    The result is None unless the header is the `known` one, but for the words of its title.
    """
    wanted = max(wanted, _FEWEST_ROWS)
    count = known.lines + wanted + 1
    numbered = parse_numbered_rows("".join(lines[:count]), delimiter)
    while count < len(lines) and len(numbered) <= known.lines + wanted:
        count *= 2  # some lines are blank, or belong to one value
        numbered = parse_numbered_rows("".join(lines[:count]), delimiter)
    if count < len(lines):
        numbered.pop()  # it may be cut short
    rows = [row.fields for row in numbered if row.line > known.lines]
    width = len(known.names)
    if width < 2 or not rows or may_be_footer(rows[0]) or any(len(row) != width for row in rows):
        return None
    if not any(row.line <= known.lines and tuple(row.fields) == known.names for row in numbered):
        return None  # names that had to be aligned with the rows depend on all of those
    try:
        header = find_header(numbered, header_line, missing, complete=False, location="")
    except DcbmsError:
        return None
    if replace(header, title=known.title) != known:
        return None
    return header, rows, count >= len(lines)


def ends_in_data(
    lines: list[str], delimiter: str, first: list[Row], missing: frozenset[str], *, complete: bool
) -> bool:
    """Tell whether a file's last row is certainly neither a note nor a total.

    `lines` are the last ones, or if `complete` all below the header. `first` are rows above it.
    A total without a label repeats no value, and needs a blank or else sums in all its columns.
    """
    last_line = next((line for line in reversed(lines) if line.strip()), "")
    rows = parse_rows(last_line, delimiter)
    if len(rows) != 1 or not first or len(rows[0]) != len(first[0]) or may_be_footer(rows[0]):
        return False
    [last] = rows
    filled = [(column, text) for column, text in enumerate(last) if text not in missing]
    if any(row[column] == text for column, text in filled for row in first):
        return True
    if not complete:
        return len(filled) == len(last)
    column = next((column for column, text in filled if decimal_marks(text)), None)
    return column is not None and _is_no_sum("".join(lines), delimiter, last, column, missing)


def _is_no_sum(body: str, delimiter: str, last: Row, column: int, missing: frozenset[str]) -> bool:
    """Tell whether the last number of a column is certainly not the sum of those above it."""
    try:
        batches = list(parse_block(body, delimiter, len(last), [column], ""))
        texts = pa.concat_arrays([batch[str(column)] for batch in batches])
        texts = texts.filter(pc.invert(pc.is_in(texts, pa.array(list(missing), pa.string()))))
        readings = [np.asarray(parse_numbers(texts, mark)) for mark in decimal_marks(last[column])]
    except (DcbmsError, ValueError):
        return False
    return not any(
        math.isclose(values[-1], values[:-1][np.isfinite(values[:-1])].sum(), rel_tol=_NEARLY)
        for values in readings
    )

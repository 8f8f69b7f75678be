"""CSV files as the settings describe them."""

import re

from dcbms.io.csv.layout import CsvOptions
from dcbms.settings import Settings


def csv_options(
    s: Settings, text_columns: frozenset[str], typed_columns: frozenset[str] | None
) -> CsvOptions:
    """`text_columns` are read as written, and so are all but `typed_columns` if those are given."""
    delimiter = s.delimiter or ("\t" if s.format == "tsv" else None)
    text = text_columns | {*s.categorical, *s.cluster_by, *filter(None, [s.split_by])}
    return CsvOptions(
        delimiter, s.decimal, s.encoding, s.header_line, s.na_values, text, typed_columns
    )


def names_in(condition: str | None) -> frozenset[str]:
    """Every word of a SQL condition that may be the name of a column."""
    found = re.findall(r"`([^`]+)`|(\w+)", condition or "")
    return frozenset(quoted or plain for quoted, plain in found)

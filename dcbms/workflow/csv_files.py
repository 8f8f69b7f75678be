"""CSV files as the settings describe them."""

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

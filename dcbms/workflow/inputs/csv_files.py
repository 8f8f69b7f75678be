"""CSV files as the settings describe them."""

import re

from dcbms.errors import DcbmsError
from dcbms.io.csv.dates import DateStyle
from dcbms.io.csv.options import CsvOptions
from dcbms.settings import Settings


def csv_options(
    s: Settings, text_columns: frozenset[str], typed_columns: frozenset[str] | None
) -> CsvOptions:
    """`text_columns` are read as written, and so are all but `typed_columns` if those are given."""
    delimiter = s.delimiter or ("\t" if s.format == "tsv" else None)
    text = text_columns | {*s.categorical, *s.cluster_by, *filter(None, [s.split_by])}
    # The first argument of a term such as log(x) is a number too.
    arguments = re.findall(r"\(\s*([^,()]*[^,()\s])", ",".join([s.target, *(s.features or ())]))
    return CsvOptions(
        delimiter,
        s.decimal,
        s.encoding,
        s.header_line,
        s.na_values,
        text_columns=text,
        typed_columns=typed_columns,
        number_columns=frozenset(filter(None, [s.target, s.weights, *arguments])),
        excluded_columns=frozenset(s.exclude) - names_in(s.where),
        dates=_date_style(s.date_format),
    )


def _date_style(date_format: str | None) -> DateStyle:
    try:
        return DateStyle.of_format(date_format) if date_format else DateStyle()
    except ValueError as error:
        raise DcbmsError(
            f"`date_format` cannot be {date_format!r}: {error}. Use the codes of Python's strptime,"
            " such as '%d/%m/%Y' for 31/01/2026."
        ) from None


def names_in(condition: str | None) -> frozenset[str]:
    """Every word of a SQL condition that may be the name of a column."""
    found = re.findall(r"`([^`]+)`|(\w+)", condition or "")
    return frozenset(quoted or plain for quoted, plain in found)

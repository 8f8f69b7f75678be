"""Finding the columns of a stored fit in another table, to predict it or to add it to the fit."""

import pyarrow as pa

from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.io.source import PROBLEM, speller
from dcbms.progress import log
from dcbms.terms.bases import Binary, Variable
from dcbms.terms.columns import kind_of
from dcbms.text import nearest


def matching_column(variable: Variable, schema: pa.Schema) -> str:
    """Name the table's column for a variable. It must hold what it held in the fit."""
    name = variable.column
    if schema.get_field_index(name) < 0:
        name = speller(schema.names)(name)
    if schema.get_field_index(name) < 0:
        raise DcbmsError(
            f"The table has no column {name!r}, which the fit uses.{nearest(name, schema.names)}"
        )
    field = schema.field(name)
    problem = (field.metadata or {}).get(PROBLEM)
    if problem:
        raise DcbmsError(f"Column {name!r} cannot be used: {problem.decode()}.")

    kind = kind_of(field.type)
    if variable.element:
        wanted, suits = "a vector", arrow_types.is_vector(field.type)
    elif variable.labelled or isinstance(variable, Binary):
        wanted, suits = "categorical", kind is not None
    elif variable.kind == "time":  # text is read as ISO dates
        wanted, suits = "a time", kind in ("time", "text")
        own = arrow_types.plain(field.type)
        zoneless = kind == "text" or (pa.types.is_timestamp(own) and not own.tz)
        if zoneless and variable.time_zone != "UTC" and not variable.nonlinear:
            log.warning(
                "%r has no time zone here, so it is read as UTC, and %r is taken in %s as in the"
                " fit. If these are local times, give the column that zone first.",
                name,
                variable.name,
                variable.time_zone,
            )
    elif variable.kind is None:  # format 1 does not record it
        wanted, suits = "a number or a time", arrow_types.is_number(field.type)
        if kind == "duration":
            log.warning(
                "%r is counted in days. If the first release read it from a Parquet file of Spark"
                " intervals, it counted microseconds: then fit the table again.",
                name,
            )
    else:  # the unit of a number that stands for a time cannot be known
        wanted, suits = f"a {variable.kind}", kind == variable.kind
    if not suits and not pa.types.is_null(field.type):
        raise DcbmsError(
            f"Column {name!r} was {wanted} in the fit, but here it is {field.type}."
            " Convert it first."
        )
    return name

"""What a name in the settings stands for: a column, a function of one, or an interaction.

A first fit reads names against the table's schema, with `TermNames`. A finished fit has no table,
and looks them up among its own terms, with `terms.design.terms_named`. Before either, `spelled_as`
puts the names in the table's own case.
"""

import json
import re
from collections.abc import Iterable
from dataclasses import replace

import pyarrow as pa

from dcbms.engine.base import Table
from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.io.source import CATEGORICAL, ELEMENT_NAMES, PROBLEM, speller
from dcbms.limits import LIMITS, require_within
from dcbms.settings import Settings
from dcbms.terms import functions
from dcbms.terms.bases import Categorical, Nonlinear, Numeric, Variable
from dcbms.terms.columns import kind_of, vector_lengths
from dcbms.terms.curves import SPLINE_SIZE, Curve
from dcbms.terms.design import Term
from dcbms.terms.factors import Factor
from dcbms.terms.functions import Call
from dcbms.text import listed, nearest

_MOST_FACTORS = 3
_LARGEST_CURVE = {"poly": 10, "spline": 20}
_SETTINGS_THAT_NAME_COLUMNS = (
    *("target", "weights", "split_by", "cluster_by", "trials", "exposure", "offset"),
    *("features", "exclude", "categorical", "always", "shrink", "absorb"),
    *("baseline", "beta0", "sigma0"),
)


def spelled_as(columns: Iterable[str], settings: Settings) -> Settings:
    """Rewrite the settings' names in the case of these columns, and calls in one spelling."""
    known = set(columns)
    spell_column = speller(known)

    def spell_factor(name: str) -> str:
        call = None if spell_column(name) in known else Call.parse(name)
        if call and call.function.lower() in functions.FUNCTIONS:
            return str(Call(call.function.lower(), spell_factor(call.argument), call.size))
        return spell_column(name)

    def spell(value: object, setting: str) -> object:
        if isinstance(value, tuple):
            return tuple(spell(name, setting) for name in value)
        if isinstance(value, dict):
            return {spell(name, setting): each for name, each in value.items()}
        if not isinstance(value, str):
            return value
        if spell_column(value) in known:
            return spell_column(value)
        marks = value.count("(") + value.count(":")
        require_within(marks, LIMITS.term_marks, f"A term in `{setting}`", "parentheses and colons")
        return ":".join(map(spell_factor, value.split(":")))

    spelled = {name: spell(getattr(settings, name), name) for name in _SETTINGS_THAT_NAME_COLUMNS}
    return settings.model_copy(update=spelled)


def require_width(columns: int) -> None:
    """Refuse more columns than a fit can have."""
    if columns > LIMITS.columns:
        raise DcbmsError(
            f"The candidate terms have {columns:,} columns, and the limit is {LIMITS.columns:,}."
            " Name fewer with `features` or `exclude`, or pool rare levels with a lower"
            " `max_levels`."
        )


class TermNames:
    """Reads names against a table's schema. A column's own name wins over any other reading.

    The argument `setting` of its methods is the setting that an error should name.
    """

    def __init__(self, table: Table, settings: Settings) -> None:
        self._table = table
        self._settings = settings
        self._variables: dict[str, list[Variable]] = {}
        self.fields: dict[str, pa.Field] = {field.name: field for field in table.schema}
        self._vectors = [name for name, f in self.fields.items() if arrow_types.is_vector(f.type)]
        self._not_products: set[str] = set()  # so that no ending of a name is tried twice

    def field(self, name: str, setting: str) -> pa.Field:
        """Return the column with this name, which must exist and be readable."""
        if name not in self.fields:
            hint = nearest(name, self.fields) or f" It has {listed(self.fields, 12)}."
            raise DcbmsError(f"The table has no column {name!r}, which `{setting}` names.{hint}")
        field = self.fields[name]
        problem = (field.metadata or {}).get(PROBLEM, b"").decode()
        if problem:
            if setting == "features" and "`" not in problem:  # it names no remedy of its own
                problem += ". Mend it, or leave it out with `exclude`"
            raise DcbmsError(f"Column {name!r} cannot be used: {problem}.")
        return field

    def require_levels(self, name: str, setting: str) -> None:
        """Refuse a column whose values cannot be labels."""
        column_type = self.field(name, setting).type
        if not (kind_of(column_type) or pa.types.is_null(column_type)):
            raise DcbmsError(
                f"Column {name!r} of `{setting}` is {column_type}, which has no levels."
            )

    def number(self, name: str, setting: str) -> Numeric:
        """Return the variable of a column that must hold numbers."""
        column_type = self.field(name, setting).type
        if not (arrow_types.is_number(column_type) or pa.types.is_null(column_type)):
            held = "text" if arrow_types.is_text(column_type) else column_type
            raise DcbmsError(f"`{setting}` must be a numeric column, but {name!r} holds {held}.")
        return Numeric(name, name, kind=kind_of(column_type))

    def number_or_logarithm(self, name: str, setting: str) -> Numeric:
        """Return the variable of a numeric column, or of the logarithm of one."""
        call = None if name in self.fields else Call.parse(name)
        if call is None:
            return self.number(name, setting)
        if call.function not in ("log", "log1p") or call.size is not None:
            raise DcbmsError(
                f"`{setting}` may be a column y, log(y) or log1p(y), but not {name!r}."
            )
        return replace(self.number(call.argument, setting), name=name, function=call.function)

    def of_column(self, name: str) -> list[Variable]:
        """List a column's variables: none if it cannot be a feature, and many for a vector."""
        if name not in self._variables:
            self._variables[name] = self._make_variables(self.field(name, "features"))
        return self._variables[name]

    def terms(self, name: str, setting: str) -> list[Term]:
        """List the terms that a name stands for: one, or one for each element of a vector."""
        if name in self.fields:
            return [Term((variable,)) for variable in self._require_variables(name)]
        variables = self._parse_product(name)
        if not variables:
            raise self._unknown_name_error(name, setting)
        if len(variables) > _MOST_FACTORS:
            raise DcbmsError(
                f"{name!r} in `{setting}` is not a term: an interaction has two or three columns."
            )
        if any(each.base.categorical and variables.count(each) > 1 for each in variables):
            raise DcbmsError(
                f"{name!r} in `{setting}` is a categorical times itself, which adds nothing."
            )
        return [Term(variables)]

    def _make_variables(self, field: pa.Field) -> list[Variable]:
        name, kind = field.name, kind_of(field.type)
        declared = kind is not None and CATEGORICAL in (field.metadata or {})
        if name in (*(self._settings.shrink or ()), *self._settings.absorb):
            return [Factor(name, name, kind=kind, absorbed=name in self._settings.absorb)]
        if kind == "text" or declared or name in self._settings.categorical:
            return [Categorical(name, name, kind=kind)]
        if kind or pa.types.is_null(field.type):
            return [Numeric(name, name, kind=kind)]
        if arrow_types.is_vector(field.type):
            return self._make_elements(field)
        return []

    def _make_elements(self, field: pa.Field) -> list[Variable]:
        """Make a variable of each element of a vector, by the names in Spark ML's metadata."""
        lengths = set(vector_lengths(self._table.head(field.name)).tolist())
        if len(lengths) != 1:
            return []
        [length] = lengths
        require_width(length)
        given = json.loads((field.metadata or {}).get(ELEMENT_NAMES, "{}"))
        if len(set(given.values())) < length:
            given = {}
        names = [given.get(str(index), f"{field.name}[{index}]") for index in range(length)]
        return [Numeric(name, field.name, element=(i, length)) for i, name in enumerate(names)]

    def _require_variables(self, name: str) -> list[Variable]:
        variables = self.of_column(name)
        if not variables:
            raise DcbmsError(
                f"Column {name!r} is {self.fields[name].type}, which cannot be a feature: that "
                "takes a number, text, a time, or vectors of one length."
            )
        return variables

    def _parse_product(self, name: str) -> tuple[Variable, ...]:
        """Return the variables that a name multiplies; empty if it cannot be read as any.

        A column's name may itself hold a colon, so every colon is tried in turn.
        """
        if name in self._not_products:
            return ()
        variable = self._parse_variable(name)
        if variable:
            return (variable,)
        for colon in re.finditer(":", name):
            first = self._parse_variable(name[: colon.start()])
            if first:
                rest = self._parse_product(name[colon.end() :])
                if rest:
                    return first, *rest
        self._not_products.add(name)
        return ()

    def _parse_variable(self, name: str) -> Variable | None:
        """Read a name as a column, a call of a function, or an element of a vector."""
        if name in self.fields:
            if arrow_types.is_vector(self.fields[name].type):
                return None
            return self._require_variables(name)[0]
        call = Call.parse(name)
        if call and call.function in functions.FUNCTIONS:
            argument = self._parse_variable(call.argument)
            return self._derive(call, argument) if argument else None
        for column in self._vectors:
            for element in self.of_column(column):
                if element.name == name:
                    return element
        return None

    def _derive(self, call: Call, argument: Variable) -> Variable:
        name, function = str(call), call.function
        is_curve = function in functions.CURVES
        if argument.nonlinear or (argument.function and not is_curve):
            raise DcbmsError(f"{name!r} is not a term: only poly and spline take a function.")
        if call.size is not None and not is_curve:
            raise DcbmsError(f"{name!r} is not a term: {function} takes one argument.")
        if function in functions.OF_TIMES:
            return self._derive_from_time(name, function, argument)
        # Text may yet turn out to hold dates, which can have a curve.
        if argument.by_level or (
            argument.categorical and not (is_curve and argument.kind == "text")
        ):
            raise DcbmsError(f"{name!r} needs numbers, and {argument.name!r} is categorical.")
        if not is_curve:
            return replace(argument, name=name, function=function)
        size = SPLINE_SIZE if call.size is None and function == "spline" else call.size
        if size is None or not 2 <= size <= _LARGEST_CURVE[function]:
            raise DcbmsError(
                f"{name!r} needs a size from 2 to {_LARGEST_CURVE[function]}, as in"
                f" {function}({argument.name}, 3)."
            )
        return Nonlinear.of(argument, name, Curve("poly" if function == "poly" else "spline", size))

    def _derive_from_time(self, name: str, function: str, argument: Variable) -> Variable:
        """Make the year a number, and the parts of a time that repeat categoricals."""
        if argument.kind not in ("time", "text"):
            raise DcbmsError(f"{name!r} needs dates or times, and {argument.name!r} has none.")
        column_type = arrow_types.plain(self.fields[argument.column].type)
        zone = getattr(column_type, "tz", None) or "UTC"
        make = Numeric if function == "year" else Categorical
        return make(name, argument.column, kind="time", function=function, time_zone=zone)

    def _unknown_name_error(self, name: str, setting: str) -> DcbmsError:
        """Make the error for the first part of a name that stands for nothing."""
        part = next((part for part in name.split(":") if not self._parse_variable(part)), name)
        call = Call.parse(part)
        if call and call.function in functions.FUNCTIONS:
            return self._unknown_name_error(call.argument, setting)
        if call:
            hint = nearest(call.function, functions.FUNCTIONS)
            return DcbmsError(
                f"{name!r} in `{setting}` is not a column, and {call.function!r} is not a function."
                + (hint or f" The functions are {listed(functions.FUNCTIONS, 12)}.")
            )
        if not re.search(r"[*,+]", part):  # it does not look like a formula or a list
            self.field(part, setting)
        return DcbmsError(
            f"{name!r} in `{setting}` is not a column. Give a list of terms, in which `a:b` is an"
            " interaction."
        )

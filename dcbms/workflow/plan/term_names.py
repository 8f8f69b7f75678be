"""What a name in the settings stands for: a column, a function of one, or an interaction."""

import json
import re
from collections.abc import Collection
from dataclasses import replace

import pyarrow as pa

from dcbms.engine.base import Table
from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.io.source import CATEGORICAL, ELEMENT_NAMES, PROBLEM
from dcbms.limits import LIMITS
from dcbms.terms import functions
from dcbms.terms.curves import SPLINE_SIZE, Curve
from dcbms.terms.design import Term
from dcbms.terms.functions import Call
from dcbms.terms.variable import Variable, kind_of
from dcbms.terms.vectors import vector_lengths
from dcbms.text import listed, nearest

_MOST_FACTORS = 3
_LARGEST_CURVE = {"poly": 10, "spline": 20}


def require_width(columns: int) -> None:
    """Refuse more columns than a fit can have."""
    if columns > LIMITS.columns:
        raise DcbmsError(
            f"The candidate terms have {columns:,} columns, and the limit is {LIMITS.columns:,}."
            " Name"
            " fewer with `features` or `exclude`, or pool rare levels with a lower `max_levels`."
        )


class TermNames:
    """Resolves names against a table. A column's own name wins over any other reading."""

    def __init__(self, table: Table, categorical: Collection[str]) -> None:
        self._table, self._categorical = table, categorical
        self._variables: dict[str, list[Variable]] = {}
        self.fields: dict[str, pa.Field] = {field.name: field for field in table.schema}

    def field(self, name: str, setting: str) -> pa.Field:
        """The column that a setting names, if it can be read."""
        if name not in self.fields:
            hint = nearest(name, self.fields) or f" It has {listed(self.fields, 12)}."
            raise DcbmsError(f"The table has no column {name!r}, which `{setting}` names.{hint}")
        field = self.fields[name]
        if problem := (field.metadata or {}).get(PROBLEM):
            advice = (
                ""
                if b"`" in problem or setting != "features"
                else ". Mend it, or leave it out with `exclude`"
            )
            raise DcbmsError(f"Column {name!r} cannot be used: {problem.decode()}{advice}.")
        return field

    def require_levels(self, name: str, setting: str) -> None:
        kind = self.field(name, setting).type
        if not (kind_of(kind) or pa.types.is_null(kind)):
            raise DcbmsError(f"Column {name!r} of `{setting}` is {kind}, which has no levels.")

    def number(self, name: str, setting: str) -> Variable:
        """A column that must hold numbers."""
        kind = self.field(name, setting).type
        if not (arrow_types.is_number(kind) or pa.types.is_null(kind)):
            held = "text" if arrow_types.is_text(kind) else kind
            raise DcbmsError(f"`{setting}` must be a numeric column, but {name!r} holds {held}.")
        return Variable(name, name, kind=kind_of(kind))

    def target(self, name: str) -> Variable:
        """A numeric column, or its logarithm."""
        if name in self.fields or not (call := Call.parse(name)):
            return self.number(name, "target")
        if call.function not in ("log", "log1p") or call.size is not None:
            raise DcbmsError(f"`target` may be a column y, log(y) or log1p(y), but not {name!r}.")
        return replace(self.number(call.argument, "target"), name=name, function=call.function)

    def of_column(self, name: str) -> list[Variable]:
        """A column's variables: none if its type cannot be a feature, and many for a vector."""
        if name not in self._variables:
            field, found = self.field(name, "features"), []
            kind, declared = kind_of(field.type), CATEGORICAL in (field.metadata or {})
            if kind == "text" or (kind and declared) or name in self._categorical:
                found = [Variable(name, name, levels=(), kind=kind)]
            elif kind or pa.types.is_null(field.type):
                found = [Variable(name, name, kind=kind)]
            elif arrow_types.is_vector(field.type):
                found = self._elements(field)
            self._variables[name] = found
        return self._variables[name]

    def _elements(self, field: pa.Field) -> list[Variable]:
        lengths = set(vector_lengths(self._table.head(field.name)).tolist())
        if len(lengths) != 1:
            return []
        require_width(length := lengths.pop())
        given = json.loads((field.metadata or {}).get(ELEMENT_NAMES, "{}"))
        if len(set(given.values())) < length:
            given = {}
        names = [given.get(str(i), f"{field.name}[{i}]") for i in range(length)]
        return [Variable(name, field.name, (i, length)) for i, name in enumerate(names)]

    def terms(self, name: str, setting: str) -> list[Term]:
        """One term, or one for each element of a vector column."""
        if name in self.fields:
            return [Term((variable,)) for variable in self._usable(name)]
        if not (variables := self._factors(name)):
            raise self._unknown(name, setting)
        if len(variables) > _MOST_FACTORS:
            raise DcbmsError(
                f"{name!r} in `{setting}` is not a term: an interaction has two or three columns."
            )
        if any(v.categorical and variables.count(v) > 1 for v in variables):
            raise DcbmsError(
                f"{name!r} in `{setting}` is a categorical times itself, which adds nothing."
            )
        return [Term(variables)]

    def _usable(self, name: str) -> list[Variable]:
        if not (variables := self.of_column(name)):
            raise DcbmsError(
                f"Column {name!r} is {self.fields[name].type}, which cannot be a feature: that "
                "takes a number, text, a time, or vectors of one length."
            )
        return variables

    def _factors(self, name: str) -> tuple[Variable, ...]:
        """The variables that a name multiplies; empty if it cannot be read as any."""
        if variable := self._variable(name):
            return (variable,)
        for colon in re.finditer(":", name):
            first = self._variable(name[: colon.start()])
            if first and (rest := self._factors(name[colon.end() :])):
                return first, *rest
        return ()

    def _variable(self, name: str) -> Variable | None:
        if name in self.fields:
            vector = arrow_types.is_vector(self.fields[name].type)
            return None if vector else self._usable(name)[0]
        call = Call.parse(name)
        if call and call.function in functions.FUNCTIONS:
            argument = self._variable(call.argument)
            return argument and self._derived(call, argument)
        vectors = (n for n, field in self.fields.items() if arrow_types.is_vector(field.type))
        return next((v for n in vectors for v in self.of_column(n) if v.name == name), None)

    def _derived(self, call: Call, argument: Variable) -> Variable:
        name, function = str(call), call.function
        if argument.curve or (argument.function and function not in functions.CURVES):
            raise DcbmsError(f"{name!r} is not a term: only poly and spline take a function.")
        if call.size is not None and function not in functions.CURVES:
            raise DcbmsError(f"{name!r} is not a term: {function} takes one argument.")
        if function in functions.OF_TIMES:
            if argument.kind not in ("time", "text"):
                raise DcbmsError(f"{name!r} needs dates or times, and {argument.name!r} has none.")
            zone = getattr(arrow_types.plain(self.fields[argument.column].type), "tz", None)
            levels = None if function == "year" else ()
            return Variable(
                name,
                argument.column,
                levels=levels,
                kind="time",
                function=function,
                time_zone=zone or "UTC",
            )
        if argument.categorical and (argument.kind != "text" or function not in functions.CURVES):
            raise DcbmsError(f"{name!r} needs numbers, and {argument.name!r} is categorical.")
        if function in functions.OF_NUMBERS:
            return replace(argument, name=name, function=function)
        size = SPLINE_SIZE if call.size is None and function == "spline" else call.size
        if size is None or not 2 <= size <= _LARGEST_CURVE[function]:
            raise DcbmsError(
                f"{name!r} needs a size from 2 to {_LARGEST_CURVE[function]}, as in"
                f" {function}({argument.name}, 3)."
            )
        return replace(
            argument, name=name, curve=Curve("poly" if function == "poly" else "spline", size)
        )

    def _unknown(self, name: str, setting: str) -> DcbmsError:
        """The error for the first part of a name that stands for nothing."""
        part = next((part for part in name.split(":") if not self._variable(part)), name)
        if call := Call.parse(part):
            if call.function in functions.FUNCTIONS:
                return self._unknown(call.argument, setting)
            hint = nearest(call.function, functions.FUNCTIONS)
            return DcbmsError(
                f"{name!r} in `{setting}` is not a column, and {call.function!r} is not a function."
                + (hint or f" The functions are {listed(functions.FUNCTIONS, 12)}.")
            )
        if not re.search(r"[*,+]", part):
            self.field(part, setting)
        return DcbmsError(
            f"{name!r} in `{setting}` is not a column. Give a list of terms, in which `a:b` is an"
            " interaction."
        )

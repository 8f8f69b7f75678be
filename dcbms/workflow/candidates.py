"""Which terms the settings and the table's schema make candidates, before any row is read."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import pyarrow as pa

from dcbms.engine.base import Table
from dcbms.errors import DcbmsError, counted, listed, nearest
from dcbms.io import arrow_types
from dcbms.io.csv.reader import READ_AS_MISSING
from dcbms.io.parquet.reader import MISSING_FROM
from dcbms.io.source import CATEGORICAL, ELEMENT_NAMES, PROBLEM
from dcbms.settings import MOST_COLUMNS, Settings
from dcbms.terms.design import Design, Term
from dcbms.terms.variable import Variable
from dcbms.terms.vectors import vector_lengths

_PANDAS_INDEX = re.compile(r"__index_level_\d+__|Unnamed: 0")


@dataclass(frozen=True)
class Candidates:
    design: Design  # its categoricals have no levels yet
    named: frozenset[str]  # variables that the user asked for by name
    split_column: str | None
    notes: list[str]


def require_width(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise DcbmsError(
            f"The candidate terms have {columns:,} columns, and the limit is {MOST_COLUMNS:,}. Name"
            " fewer with `features` or `exclude`, or pool rare levels with a lower `max_levels`."
        )


def column_notes(table: Table, columns: list[str]) -> Iterator[str]:
    """What the reader has to say about columns that are used."""
    for name in columns:
        metadata = table.schema.field(name).metadata or {}
        if files := metadata.get(MISSING_FROM):
            yield f"Column {name!r} is not in {files.decode()}, so it counts as missing there."
        if words := metadata.get(READ_AS_MISSING):
            yield (
                f"In the text column {name!r}, {words.decode()} counts as missing. Set `na_values`"
                " if it is a level."
            )


def split_term(name: str, known: "set[str] | dict[str, Variable]") -> tuple[str, ...] | None:
    """The variables of a term's name. A column whose own name has a colon comes first."""
    if name in known:
        return (name,)
    halves = ((name[: colon.start()], name[colon.end() :]) for colon in re.finditer(":", name))
    return next((pair for pair in halves if all(half in known for half in pair)), None)


def choose_candidates(table: Table, settings: Settings) -> Candidates:
    return _Chooser(table, settings).choose()


class _Chooser:
    def __init__(self, table: Table, settings: Settings) -> None:
        self.table, self.settings = table, settings
        self.fields: dict[str, pa.Field] = {field.name: field for field in table.schema}
        self.notes = list(table.notes)
        self._variables: dict[str, list[Variable]] = {}

    def choose(self) -> Candidates:
        settings = self.settings
        target = self._number(settings.target, "target")
        weights = self._number(settings.weights, "weights") if settings.weights else None
        split = settings.split_by
        if split == "file" and split not in self.fields:
            split = None
            if not self.table.knows_files:
                raise DcbmsError(
                    "split_by='file' cannot work here: the rows come from no files, or Spark no"
                    " longer knows which. Split by a column."
                )
        for setting, names in (
            ("split_by", filter(None, [split])),
            ("categorical", settings.categorical),
        ):
            for name in names:
                kind = self._field(name, setting).type
                if not (
                    arrow_types.is_text(kind)
                    or arrow_types.is_number(kind)
                    or pa.types.is_null(kind)
                ):
                    raise DcbmsError(
                        f"Column {name!r} of `{setting}` is {kind}, which has no levels."
                    )

        asked = [*(["*"] if settings.features is None else settings.features), *settings.always]
        terms: list[Term] = []
        named: set[str] = set()
        for name in asked:
            if name == "*" and name not in self.fields:
                terms += self._every_usable(
                    {target.column, settings.weights, split, *settings.exclude}
                )
                continue
            for term in self._terms(name, "always" if name in settings.always else "features"):
                terms += [*(Term((parent,)) for parent in term.variables), term]
                named |= {variable.name for variable in term.variables}
        terms = self._without_excluded(terms)
        if any(v.column == target.column for term in terms for v in term.variables):
            raise DcbmsError(f"The target {target.name!r} cannot also be a feature.")
        if not terms:
            raise DcbmsError(" ".join(["No column is left to be a feature.", *self.notes]))
        require_width(len(terms))
        design = Design(target, tuple(terms), weights)
        self.notes += column_notes(self.table, design.table_columns)
        return Candidates(design, frozenset(named), split, self.notes)

    def _field(self, name: str, setting: str) -> pa.Field:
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

    def _number(self, name: str, setting: str) -> Variable:
        kind = self._field(name, setting).type
        if not (arrow_types.is_number(kind) or pa.types.is_null(kind)):
            held = "text" if arrow_types.is_text(kind) else kind
            raise DcbmsError(f"`{setting}` must be a numeric column, but {name!r} holds {held}.")
        return Variable(name, name)

    def _of_column(self, name: str) -> list[Variable]:
        """Empty if the column's type cannot be a feature."""
        if name not in self._variables:
            field, found = self._field(name, "features"), []
            declared = CATEGORICAL in (field.metadata or {}) and arrow_types.is_number(field.type)
            if arrow_types.is_text(field.type) or declared or name in self.settings.categorical:
                found = [Variable(name, name, levels=())]
            elif arrow_types.is_number(field.type) or pa.types.is_null(field.type):
                found = [Variable(name, name)]
            elif arrow_types.is_vector(field.type):
                found = self._elements(field)
            self._variables[name] = found
        return self._variables[name]

    def _elements(self, field: pa.Field) -> list[Variable]:
        lengths = set(vector_lengths(self.table.head(field.name)).tolist())
        if len(lengths) != 1:
            return []
        require_width(length := lengths.pop())
        given = json.loads((field.metadata or {}).get(ELEMENT_NAMES, "{}"))
        if len(set(given.values())) < length:
            given = {}
        names = [given.get(str(i), f"{field.name}[{i}]") for i in range(length)]
        return [Variable(name, field.name, (i, length)) for i, name in enumerate(names)]

    def _every_usable(self, taken: set[str | None]) -> list[Term]:
        names = [name for name in self.fields if name not in taken]
        require_width(len(names))
        found = {n: [] if _PANDAS_INDEX.fullmatch(n) else self._of_column(n) for n in names}
        if unusable := [name for name in names if not found[name]]:
            self.notes.append(
                f"Left out {counted(len(unusable), 'column')} that cannot be a feature (an index,"
                f" or not a number, text, time or vector of one length): {listed(unusable)}."
            )
        # A vector assembled from columns that are still there would repeat them.
        own = [
            v for name in names for v in found[name] if not v.element or v.name not in self.fields
        ]
        return [Term((variable,)) for variable in own]

    def _terms(self, name: str, setting: str) -> list[Term]:
        if name in self.fields:
            if not (variables := self._of_column(name)):
                raise DcbmsError(
                    f"Column {name!r} is {self.fields[name].type}, which cannot be a feature: that "
                    "takes a number, text, a time, or vectors of one length."
                )
            return [Term((variable,)) for variable in variables]
        plain = {n for n, field in self.fields.items() if not arrow_types.is_vector(field.type)}
        elements: dict[str, Variable] = {}
        if not (parts := split_term(name, plain)):
            elements = {v.name: v for n in self.fields.keys() - plain for v in self._of_column(n)}
            parts = split_term(name, plain | elements.keys())
        if not parts:
            unknown = next((part for part in name.split(":") if part not in self.fields), None)
            if unknown is None:
                raise DcbmsError(
                    f"{name!r} in `{setting}` is not a term: an interaction has two columns."
                )
            if re.search(r"[*,+]", unknown):
                raise DcbmsError(
                    f"{name!r} in `{setting}` is not a column. Give a list of terms, in which `a:b`"
                    " is an interaction."
                )
            self._field(unknown, setting)
        variables = [
            elements.get(part) or self._terms(part, setting)[0].variables[0] for part in parts or ()
        ]
        if len(variables) == 2 and variables[0] == variables[1] and variables[0].categorical:
            raise DcbmsError(
                f"{name!r} in `{setting}` is a categorical times itself, which adds nothing."
            )
        return [Term(tuple(variables))]

    def _without_excluded(self, terms: list[Term]) -> list[Term]:
        out = set(self.settings.exclude)
        for name in sorted(out - self.fields.keys() - {term.name for term in terms}):
            self._field(name, "exclude")
        if both := out.intersection(self.settings.always):
            raise DcbmsError(f"{listed(sorted(both))} cannot be in both `always` and `exclude`.")
        kept: dict[tuple[str, ...], Term] = {}
        for term in terms:
            if term.name not in out and not any({v.name, v.column} & out for v in term.variables):
                kept.setdefault(tuple(sorted(v.name for v in term.variables)), term)
        return list(kept.values())


def with_variables(design: Design, variables: dict[str, Variable]) -> Design:
    """The design with each variable replaced by its namesake. Terms that lack one go."""
    terms = [
        Term(tuple(variables[v.name] for v in term.variables))
        for term in design.scanned
        if all(v.name in variables for v in term.variables)
    ]
    return replace(design, scanned=tuple(terms))

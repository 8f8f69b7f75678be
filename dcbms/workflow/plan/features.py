"""Which terms the settings and the table's schema make candidates, before any row is read."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from dcbms.engine.base import Table
from dcbms.errors import DcbmsError
from dcbms.io.csv.reader import READ_AS_MISSING
from dcbms.io.parquet.reader import MISSING_FROM
from dcbms.settings import Settings
from dcbms.terms.design import Design, Term
from dcbms.terms.variable import Variable
from dcbms.text import counted, listed
from dcbms.workflow.plan.model_space import aliases
from dcbms.workflow.plan.target import family_and_target
from dcbms.workflow.plan.term_names import TermNames, require_width

_PANDAS_INDEX = re.compile(r"__index_level_\d+__|Unnamed: 0")


@dataclass(frozen=True)
class Candidates:
    """The terms that a plan starts from."""

    design: Design  # its categoricals have no levels yet
    named: frozenset[str]  # variables that the user asked for by name
    split_column: str | None
    notes: list[str]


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


def choose_candidates(table: Table, settings: Settings) -> Candidates:
    """The terms that the settings ask for, or a clear error if the table cannot give them."""
    return _Chooser(table, settings).choose()


class _Chooser:
    def __init__(self, table: Table, settings: Settings) -> None:
        self.table, self.settings = table, settings
        self.names = TermNames(table, settings.categorical)
        self.notes = [note.text for note in table.notes]

    def choose(self) -> Candidates:
        settings, names = self.settings, self.names
        family, target, size = family_and_target(names, settings)
        weights = names.number(settings.weights, "weights") if settings.weights else None
        split = self._split_column()
        for setting in "categorical", "cluster_by":
            for name in getattr(settings, setting):
                names.require_levels(name, setting)

        asked = [*(["*"] if settings.features is None else settings.features), *settings.always]
        taken = {target.column, settings.weights, split, *settings.cluster_by, *settings.exclude}
        taken |= {settings.trials, settings.exposure}
        terms: list[Term] = []
        named: set[str] = set()
        for name in asked:
            if name == "*" and name not in names.fields:
                terms += self._every_usable(taken)
                continue
            for term in names.terms(name, "always" if name in settings.always else "features"):
                terms += [*term.ancestors(), term]
                named |= {each for v in term.variables for each in (v.name, v.line.name)}
        terms = self._without_excluded(terms)
        if any(v.column == target.column for term in terms for v in term.variables):
            raise DcbmsError(f"The target {target.column!r} cannot also be a feature.")
        if not terms:
            raise DcbmsError(" ".join(["No column is left to be a feature.", *self.notes]))
        require_width(len(terms))
        design = Design(
            target, tuple(terms), weights, clusters=settings.cluster_by, family=family, size=size
        )
        self.notes += column_notes(self.table, design.scan_columns)
        self.notes += [
            f"{v.name!r} is taken in its column's time zone, {v.time_zone}."
            for v in design.variables
            if v.time_zone != "UTC"
        ]
        return Candidates(design, frozenset(named), split, self.notes)

    def _split_column(self) -> str | None:
        split = self.settings.split_by
        if split == "file" and split not in self.names.fields:
            if not self.table.knows_files:
                raise DcbmsError(
                    "split_by='file' cannot work here: the rows come from no files, or Spark no"
                    " longer knows which. Split by a column."
                )
            return None
        if split:
            self.names.require_levels(split, "split_by")
        return split

    def _every_usable(self, taken: set[str | None]) -> list[Term]:
        fields = self.names.fields
        names = [name for name in fields if name not in taken]
        require_width(len(names))
        found = {n: [] if _PANDAS_INDEX.fullmatch(n) else self.names.of_column(n) for n in names}
        if unusable := [name for name in names if not found[name]]:
            self.notes.append(
                f"Left out {counted(len(unusable), 'column')} that cannot be a feature (an index,"
                f" or not a number, text, time or vector of one length): {listed(unusable)}."
            )
        # A vector assembled from columns that are still there would repeat them.
        own = [v for name in names for v in found[name] if not v.element or v.name not in fields]
        return [Term((variable,)) for variable in own]

    def _without_excluded(self, terms: list[Term]) -> list[Term]:
        """Without repeats, excluded terms, and the terms that need those."""
        out = set(self.settings.exclude)
        for name in sorted(out.difference(self.names.fields, *map(aliases, terms))):
            self.names.terms(name, "exclude")
        if both := out.intersection(self.settings.always):
            raise DcbmsError(f"{listed(sorted(both))} cannot be in both `always` and `exclude`.")
        kept: dict[tuple[str, ...], Term] = {}
        for term in terms:
            if not any(aliases(each) & out for each in (term, *term.ancestors())):
                kept.setdefault(term.key, term)
        return list(kept.values())


def with_variables(design: Design, variables: dict[str, Variable]) -> Design:
    """The design with each variable replaced by its namesake. Terms that lack one go."""
    terms = [
        Term(tuple(variables[v.name] for v in term.variables))
        for term in design.scanned
        if all(v.name in variables for v in term.variables)
    ]
    return replace(design, scanned=tuple(terms))

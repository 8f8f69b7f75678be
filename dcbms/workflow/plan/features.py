"""Which terms the settings and the table's schema make candidates, before any row is read."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from dcbms.engine.base import Table
from dcbms.errors import DcbmsError
from dcbms.io.csv.reader import READ_AS_MISSING
from dcbms.io.source import MISSING_FROM
from dcbms.notices import Notice
from dcbms.settings import Settings
from dcbms.terms.design import Design, Term
from dcbms.text import counted, listed
from dcbms.workflow.plan.target import resolve_target
from dcbms.workflow.plan.term_names import TermNames, require_width

_PANDAS_INDEX = re.compile(r"__index_level_\d+__|Unnamed: 0")


@dataclass(frozen=True, kw_only=True)
class Candidates:
    """The terms that a plan starts from."""

    design: Design  # its categoricals have no levels yet, and its curves no knots
    named: frozenset[str]  # the variables that the user asked for by name
    split_column: str | None  # that of `split_by`, unless the rows are split by file
    notices: tuple[Notice, ...]


def choose_candidates(table: Table, settings: Settings) -> Candidates:
    """Find the terms that the settings ask for, or say why the table cannot give them."""
    names = TermNames(table, settings)
    family, target, size = resolve_target(names, settings)
    weights = names.number(settings.weights, "weights") if settings.weights else None
    offset = names.number_or_logarithm(settings.offset, "offset") if settings.offset else None
    split_column = _split_column(table, names, settings)
    for setting in "categorical", "cluster_by", "shrink", "absorb":
        for name in getattr(settings, setting) or ():
            names.require_levels(name, setting)

    roles = {variable.column for variable in (target, weights, size, offset) if variable}
    not_features = {*roles, split_column, *settings.cluster_by, *settings.exclude}
    features = ["*"] if settings.features is None else settings.features
    terms: list[Term] = []
    named: set[str] = set()
    notices = list(table.notes)
    always, by_level = set(settings.always), [*(settings.shrink or ()), *settings.absorb]
    for name in dict.fromkeys([*features, *settings.always, *by_level]):
        if name == "*" and name not in names.fields:
            columns = [column for column in names.fields if column not in not_features]
            usable, unusable = _every_usable_column(names, columns)
            terms += usable
            notices += unusable
            continue
        for term in names.terms(name, "always" if name in always else "features"):
            terms += term.lineage()
            named.update(term.key, term.base.key)

    terms = _without_excluded(terms, names, settings)
    if any(variable.column == target.column for term in terms for variable in term.variables):
        raise DcbmsError(f"The target {target.column!r} cannot also be a feature.")
    if offset and offset.column == target.column:
        raise DcbmsError(f"The target {target.column!r} cannot also be the `offset`.")
    if not terms:
        reasons = [notice.text for notice in notices]
        raise DcbmsError(" ".join(["No column is left to be a feature.", *reasons]))
    require_width(len(terms))
    design = Design(
        family=family,
        target=target,
        scanned=tuple(terms),
        weights=weights,
        size=size,
        offset=offset,
        clusters=settings.cluster_by,
    )
    notices += column_notices(table, design.scan_columns)
    notices += _time_zone_notices(design)
    return Candidates(
        design=design, named=frozenset(named), split_column=split_column, notices=tuple(notices)
    )


def column_notices(table: Table, columns: list[str]) -> Iterator[Notice]:
    """Yield what the table's reader has to say about these columns, which the fit uses."""
    for name in columns:
        metadata = table.schema.field(name).metadata or {}
        if MISSING_FROM in metadata:
            files = metadata[MISSING_FROM].decode()
            yield Notice(
                "column-not-in-files",
                f"Column {name!r} is not in {files}, so it counts as missing there.",
            )
        if READ_AS_MISSING in metadata:
            words = metadata[READ_AS_MISSING].decode()
            yield Notice(
                "csv-missing-words",
                f"In the text column {name!r}, {words} counts as missing. Set `na_values` if it is"
                " a level.",
            )


def _time_zone_notices(design: Design) -> Iterator[Notice]:
    for variable in design.variables:
        if variable.time_zone != "UTC":
            yield Notice(
                "time-zone",
                f"{variable.name!r} is taken in its column's time zone, {variable.time_zone}.",
            )


def _split_column(table: Table, names: TermNames, settings: Settings) -> str | None:
    split = settings.split_by
    if split == "file" and split not in names.fields:
        if not table.knows_files:
            raise DcbmsError(
                "split_by='file' cannot work here: the rows come from no files, or Spark no"
                " longer knows which. Split by a column."
            )
        return None
    if split:
        names.require_levels(split, "split_by")
    return split


def _every_usable_column(names: TermNames, columns: list[str]) -> tuple[list[Term], list[Notice]]:
    """Return the terms that `*` stands for among these columns, and a notice of any others."""
    require_width(len(columns))
    terms, unusable = [], []
    for column in columns:
        variables = [] if _PANDAS_INDEX.fullmatch(column) else names.of_column(column)
        if not variables:
            unusable.append(column)
        for variable in variables:
            # A vector that was assembled from columns that are still there would repeat them.
            if not (variable.element and variable.name in names.fields):
                terms.append(Term((variable,)))
    if not unusable:
        return terms, []
    text = (
        f"Left out {counted(len(unusable), 'column')} that cannot be a feature (an index, or not a"
        f" number, text, time or vector of one length): {listed(unusable)}."
    )
    return terms, [Notice("unusable-columns", text)]


def _without_excluded(terms: list[Term], names: TermNames, settings: Settings) -> list[Term]:
    """Leave out repeats, the excluded terms, and the terms that need those."""
    excluded = set(settings.exclude)
    for name in sorted(excluded.difference(names.fields, *(term.aliases for term in terms))):
        names.terms(name, "exclude")  # refuses a name that stands for nothing
    for setting in "always", "absorb":
        forced = sorted(excluded.intersection(getattr(settings, setting)))
        if forced:
            raise DcbmsError(f"{listed(forced)} cannot be in both `{setting}` and `exclude`.")
    kept: dict[tuple[str, ...], Term] = {}
    for term in terms:
        if not any(needed.aliases & excluded for needed in term.lineage()):
            kept.setdefault(term.key, term)
    return list(kept.values())

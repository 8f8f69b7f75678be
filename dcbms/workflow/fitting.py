"""A fit from a table, and what can be had from a finished fit without the table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from dcbms.errors import DcbmsError
from dcbms.result.effects import effect_table
from dcbms.result.record import Record
from dcbms.settings import REFITTABLE, Settings
from dcbms.terms.design import Design, Term
from dcbms.workflow.column_names import changed_settings, spelled_as
from dcbms.workflow.finishing import build_result
from dcbms.workflow.model_space import aliases, terms_named
from dcbms.workflow.new_files import provenance_of
from dcbms.workflow.opening import Opener
from dcbms.workflow.scanning import scan_table
from dcbms.workflow.workspace import Workspace


def fit_table(workspace: Workspace, data: object, settings: Settings) -> Record:
    """Open the table, scan it, and combine its subsets."""
    table = Opener(workspace, settings).open(data)
    settings = spelled_as(table.schema.names, settings)
    scanned, votes, new = scan_table(table, settings, provenance_of(workspace, data, table))
    return build_result(scanned, settings, table.engine, votes, new)


def refit(record: Record, changes: Mapping[str, Any]) -> Record:
    """The fit that changed settings give on the same moments."""
    old, settings = record.settings, changed_settings(record, changes)
    for name in changes:
        if name not in REFITTABLE and getattr(settings, name) != getattr(old, name):
            raise DcbmsError(
                f"`{name}` shaped the scan, so a refit cannot change it. Fit the table again."
            )
    plan = record.scanned.plan
    if changes.keys() & {"features", "exclude", "always"}:
        design = replace(plan.design, excluded=_set_aside(plan.design, settings, old))
        plan = replace(plan, design=design)
    return build_result(replace(record.scanned, plan=plan), settings, None)


def _set_aside(design: Design, settings: Settings, old: Settings) -> tuple[str, ...]:
    """The scanned terms that these settings no longer make candidates."""

    asked = {*(["*"] if settings.features is None else settings.features), *settings.always}
    named = list(terms_named(design.scanned, sorted(asked - {"*"}), "features"))
    named += [t for t in design.scanned if "*" in asked or (settings.curves and _bends(t, named))]
    wanted = {each.key for term in named for each in (term, *term.ancestors())}
    never_scanned = set(old.exclude).difference(*map(aliases, design.scanned))
    unwanted = terms_named(design.scanned, sorted(set(settings.exclude) - never_scanned), "exclude")
    wanted -= {term.key for term in unwanted}
    aside = tuple(
        term.name
        for term in design.scanned
        if not wanted.issuperset(each.key for each in (term, *term.ancestors()))
    )
    if len(aside) == len(design.scanned):
        raise DcbmsError("`features` and `exclude` leave no term to select from.")
    return aside


def _bends(term: Term, lines: list[Term]) -> bool:
    """Whether a term is a curve of one of these."""
    return len(term.variables) == 1 and any(
        line.name == term.variables[0].line.name for line in lines
    )


def effect(record: Record, name: str) -> pd.DataFrame:
    """The table of the effect of the term with this name."""
    [spelled] = changed_settings(record, {"always": [name]}).always
    term, *others = terms_named(record.scanned.plan.design.terms, [spelled], "term")
    if others:
        raise DcbmsError(f"{name!r} is a vector. Name one of its elements, such as {term.name!r}.")
    return effect_table(record, term)

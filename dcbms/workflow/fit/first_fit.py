"""A fit from a table, and what can be had from a finished fit without the table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from dcbms.analysis.effects import effect_table
from dcbms.errors import DcbmsError
from dcbms.result.fit_result import FitResult
from dcbms.settings import REFITTABLE, Settings
from dcbms.terms.design import Design, Term
from dcbms.workflow.fit.inference import build_result
from dcbms.workflow.fit.scans import scan_table
from dcbms.workflow.inputs.new_files import provenance_of
from dcbms.workflow.inputs.opener import Opener
from dcbms.workflow.inputs.workspace import Workspace
from dcbms.workflow.plan.model_space import aliases, terms_named
from dcbms.workflow.plan.spelling import changed_settings, spelled_as


def fit_table(workspace: Workspace, data: object, settings: Settings) -> FitResult:
    """Open the table, scan it, and combine its subsets."""
    table = Opener(workspace, settings).open(data)
    settings = spelled_as(table.schema.names, settings)
    scanned, votes, new = scan_table(table, settings, provenance_of(workspace, data, table))
    return build_result(scanned, settings, table.engine, votes, new)


def refit_result(record: FitResult, changes: Mapping[str, Any]) -> FitResult:
    """The fit that changed settings give on the same moments."""
    old, settings = record.settings, changed_settings(record, changes)
    for name in changes:
        if name not in REFITTABLE and getattr(settings, name) != getattr(old, name):
            raise DcbmsError(
                f"`{name}` shaped the scan, so a refit cannot change it. Fit the table again."
            )
    plan = record.statistics.plan
    if changes.keys() & {"features", "exclude", "always"}:
        design = replace(plan.design, excluded=_set_aside(plan.design, settings, old))
        plan = replace(plan, design=design)
    return build_result(replace(record.statistics, plan=plan), settings, None)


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


def named_effect(record: FitResult, name: str) -> pd.DataFrame:
    """The table of the effect of the term with this name."""
    [spelled] = changed_settings(record, {"always": [name]}).always
    term, *others = terms_named(record.statistics.plan.design.terms, [spelled], "term")
    if others:
        raise DcbmsError(f"{name!r} is a vector. Name one of its elements, such as {term.name!r}.")
    return effect_table(record, term)

"""What a finished fit gives without its table: a fit with other settings, and a term's effect."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from dcbms.analysis.effects import fitted_effects
from dcbms.command_settings import REFITTABLE
from dcbms.errors import DcbmsError
from dcbms.result.fit_result import FitResult
from dcbms.settings import Settings
from dcbms.terms.design import Design, terms_named
from dcbms.workflow.fit.result import build_result
from dcbms.workflow.gates import check_fit
from dcbms.workflow.plan.term_names import spelled_as


def refit_result(result: FitResult, changes: Mapping[str, Any]) -> FitResult:
    """Return the fit that changed settings give on the same statistics."""
    settings = changed_settings(result, changes)
    for name in changes:
        if name not in REFITTABLE and getattr(settings, name) != getattr(result.settings, name):
            raise DcbmsError(
                f"`{name}` shaped the scan, so a refit cannot change it. Fit the table again."
            )
    design = result.design
    if changes.keys() & {"features", "exclude", "always"}:
        design = replace(design, excluded=_excluded_terms(design, settings, result.settings))
    plan = replace(result.statistics.plan, design=design)
    refit = build_result(replace(result.statistics, plan=plan), result.diagnostics, settings)
    return check_fit(replace(refit, tables={**refit.tables, "history": result.tables["history"]}))


def named_effect(result: FitResult, name: str) -> pd.DataFrame:
    """Return the table of the effect of the term with this name, in any case or spelling."""
    [spelled] = changed_settings(result, {"always": [name]}).always
    term, *others = terms_named(result.design.terms, [spelled], "term")
    if others:
        raise DcbmsError(f"{name!r} is a vector. Name one of its elements, such as {term.name!r}.")
    return fitted_effects(result).table(term)


def changed_settings(result: FitResult, changes: Mapping[str, Any]) -> Settings:
    """Change a fit's settings, and spell their names as the columns that the fit knows of."""
    old = result.settings
    named = [*old.exclude, *old.categorical, *(old.features or ())]
    return spelled_as([*result.statistics.plan.table_columns, *named], old.changed(changes))


def _excluded_terms(design: Design, settings: Settings, old: Settings) -> tuple[str, ...]:
    """Name the scanned terms that are not candidates under the new settings."""
    scanned = design.scanned
    names = {*(["*"] if settings.features is None else settings.features), *settings.always}
    asked = list(terms_named(scanned, sorted(names - {"*"}), "features"))
    asked += [term for term in scanned if term.absorbed]
    if "*" in names:
        asked = list(scanned)
    elif settings.curves:
        named = {term.name for term in asked}
        asked += [term for term in scanned if len(term.variables) == 1 and term.base.name in named]
    wanted = {needed.key for term in asked for needed in term.lineage()}

    never_scanned = set(old.exclude).difference(*(term.aliases for term in scanned))
    unwanted = terms_named(scanned, sorted(set(settings.exclude) - never_scanned), "exclude")
    wanted -= {term.key for term in unwanted}
    excluded = tuple(
        term.name for term in scanned if any(needed.key not in wanted for needed in term.lineage())
    )
    if len(excluded) == len(scanned):
        raise DcbmsError("`features` and `exclude` leave no term to select from.")
    return excluded

"""The summary's table of terms, with the levels of its categoricals and the intercept."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import pandas as pd

from dcbms.present.sentences import chance, number, ranked_terms
from dcbms.result.fit_result import FitResult
from dcbms.result.inference import OUT
from dcbms.terms.design import Term
from dcbms.text import counted, printable

_LEVELS = 4  # shown for each term, unless everything is asked for
_UNSELECTED = 5
_FEWEST_TERMS = 12


@dataclass(frozen=True)
class Row:
    """One line of the table, as text."""

    name: str
    probability: str = ""
    effect: str = ""
    value: str = ""  # the coefficient, or in a family its ratio
    interval: str = ""
    selected: bool = True
    detail: bool = False  # it belongs to the term above it


def value_heading(record: FitResult) -> str:
    family = record.statistics.plan.design.family
    return f"{family.ratio} ratio" if family else "coefficient"


def term_rows(record: FitResult, most: int | None) -> list[Row]:
    """The leading terms, up to `most`, with their largest levels; or with None, everything."""
    design, ranked = record.statistics.plan.design, ranked_terms(record)
    coefficients, terms = record.tables["coefficients"], {t.name: t for t in design.terms}
    selected = len(record.summary["selected"])
    shown = (
        ranked
        if most is None
        else ranked.head(min(max(selected + _UNSELECTED, _FEWEST_TERMS), most))
    )
    slopes, rows = coefficients.iloc[int(record.settings.intercept) :], []
    for name, term in shown.iterrows():
        own, chosen = slopes[slopes["term"] == name], bool(term["selected"])
        head = printable(name), chance(term["inclusion_probability"])
        if not (chosen or term["inclusion_probability"] > OUT) or not own["sd"].any():
            rows.append(Row(*head, selected=chosen))
            continue
        effect = number(float(f"{term['effect']:.3g}"))
        value = (
            _value(record, own.iloc[0]) if own.index[0] == name else (_kind(terms[str(name)]), "")
        )
        rows.append(Row(*head, effect, *value, selected=chosen))
        if chosen or most is None:
            rows += _details(record, terms[str(name)], own[own.index != name], most and _LEVELS)
    if record.settings.intercept:
        place = next((i for i, row in enumerate(rows) if not row.selected), len(rows))
        rows.insert(place, Row("(intercept)", "", "", *_value(record, coefficients.iloc[0])))
    if len(shown) < len(ranked):
        rows.append(Row(f"and {counted(len(ranked) - len(shown), 'more term')}", selected=False))
    return rows


def _kind(term: Term) -> str:
    if any(variable.curve for variable in term.variables):
        return "a curve"
    return counted(term.width, "level" if len(term.variables) == 1 else "cell")


def _value(record: FitResult, column: "pd.Series[float]") -> tuple[str, str]:
    values, error = [column[key] for key in ("mean", "lower", "upper")], column["sd"]
    if record.statistics.plan.design.family:
        values = [math.exp(min(value, 700)) for value in values]
        error *= values[0]
    mean, lower, upper = (number(value, error) for value in values)
    return mean, f"{lower} to {upper}"


def _details(
    record: FitResult, term: Term, columns: pd.DataFrame, most: int | None
) -> Iterator[Row]:
    """A categorical's baseline and levels, or a number's gap. A curve's columns say nothing."""
    if any(variable.curve for variable in term.variables):
        return
    first, prefix = term.variables[0], f"{term.name}[" if len(term.variables) == 1 else None
    if prefix and first.baseline is not None:
        yield Row(printable(first.baseline), value="baseline", detail=True)
    columns = columns[columns["sd"] > 0]
    ranks = (columns["mean"].abs() * columns["column_sd"]).rank(method="first", ascending=False)
    kept = (ranks <= most) if most and len(columns) > most + 1 else ranks > 0
    for name, column in compress(columns.iterrows(), kept):
        label = str(name)[len(prefix) : -1] if prefix else str(name)
        yield Row(printable(label), "", "", *_value(record, column), detail=True)
    if not kept.all():
        yield Row(f"and {(~kept).sum():,} more", detail=True)
